"""A robust goal: a copy of the states for each corner of the spread, under the same controls."""

from dataclasses import replace

import casadi as ca

from ocp.program.program import Numbers, Program, Undo, contains, substitute
from ocp.statement.statement import Statement


def corners(program: Program, statement: Statement) -> tuple[Program, Undo]:
    """The centre keeps the old symbols, so there is nothing to undo. Bounds are the centre's."""
    if not statement.robust:
        return program, Undo()
    uncertain = [statement.model._parameters[name].symbol for name in statement.spread]
    sizes = [(ca.SX.sym("relative"), ca.SX.sym("absolute")) for _ in uncertain]
    halves = [a * ca.fabs(p) + b for p, (a, b) in zip(uncertain, sizes, strict=True)]
    old = [x.symbol for x in program.states]
    varying = [c for c in program.conditions if contains(c.terms[0].expression, old + uncertain)]
    originals = [x.initial for x in program.states] + [c.terms[0].expression for c in varying]
    originals += [*program.goal[0], *(x for phase in program.phases for x in phase.rates)]

    states, conditions, goal = list(program.states), list(program.conditions), list(program.goal)
    # Corners that differ only in what a condition does not feel would repeat its rows.
    feels = [[contains(c.terms[0].expression, [*old, p]) for p in uncertain] for c in varying]
    seen: set[tuple[int, tuple[float, ...]]] = set()
    rates = [list(phase.rates) for phase in program.phases]
    for shot, corner in enumerate(statement.corners()[1:], 1):
        new = [ca.SX.sym(f"{x.name}_{shot}") for x in program.states]
        moved = [p + side * half for p, side, half in zip(uncertain, corner, halves, strict=True)]
        copy = iter(substitute(originals, list(zip(old + uncertain, new + moved, strict=True))))
        states += [replace(x, symbol=s, initial=next(copy)) for x, s in zip(program.states, new)]  # noqa: B905
        for i, c in enumerate(varying):
            condition = replace(c.of(next(copy)), shot=shot)
            key = i, tuple(side * felt for side, felt in zip(corner, feels[i], strict=True))
            conditions += [condition] * (key not in seen)
            seen.add(key)
        goal.append(tuple(next(copy) for _ in goal[0]))
        for own in rates:
            own += [next(copy) for _ in old]

    spread = Numbers(
        tuple(x for pair in sizes for x in pair),
        lambda s: [h.size * (h.relative == x) for h in s.spread.values() for x in (True, False)],
    )
    return replace(
        program,
        states=tuple(states),
        phases=tuple(replace(x, rates=tuple(r)) for x, r in zip(program.phases, rates)),  # noqa: B905
        conditions=tuple(conditions),
        goal=tuple(goal),
        numbers=(*program.numbers, spread),
    ), Undo()
