"""Stages: each phase gets its own parameters, and a control that cannot jump runs on."""

from dataclasses import replace

import casadi as ca

from ocp.program.program import Condition, Numbers, Program, Term, Undo, contains
from ocp.statement.declarations import Expression
from ocp.statement.statement import Statement


def stages(program: Program, statement: Statement) -> tuple[Program, Undo]:
    if not statement.stages:
        return program, Undo()
    parameters = statement.model._parameters
    changes = tuple(
        [(parameters[name].symbol, ca.SX.sym(name)) for name in stage.values]
        for stage in statement.stages
    )
    own = Numbers(
        tuple(new for change in changes for _, new in change),
        lambda s: [value for stage in s.stages for value in stage.values.values()],
    )

    def steady(k: int, control: Expression) -> bool:
        shape = statement.phases[k].shape
        return (shape is not None and shape.kind != "steps") or any(
            c.kind == "rate" and c.phase == k and contains(c.terms[0].expression, [control])
            for c in program.conditions
        )

    links = [
        Condition("link", u.name, (Term(k, "end", u.symbol), Term(k + 1, "start", -u.symbol)), 0, 0)
        for k, phase in enumerate(program.phases[:-1])
        for u in phase.controls
        if steady(k, u.symbol) and steady(k + 1, u.symbol)
    ]
    conditions, undo = (*program.conditions, *links), Undo(changes)
    return undo.rewrite(
        replace(program, conditions=conditions, numbers=(*program.numbers, own))
    ), undo
