"""From a statement to its program, in the user's own variables."""

from collections.abc import Hashable
from functools import reduce

import casadi as ca
import numpy as np

from ocp.errors import InputError
from ocp.program.program import (
    Alternative,
    Condition,
    Control,
    Numbers,
    Phase,
    Program,
    Term,
    Undo,
    Variable,
)
from ocp.statement.declarations import Expression
from ocp.statement.statement import Requirement, Statement, unbounded
from ocp.verification.physics import Physics

_PLACES = {"limit": "path", "rate": "path", "start": "start", "reach": "end"}


def structure(statement: Statement) -> Hashable:
    """All of a statement, apart from its model, that is not a mere number to its program."""
    s = statement
    return (
        *(s.maximize, tuple(s.powers.items()), s.robust, tuple(s.spread) * bool(s.robust)),
        tuple((name, lower > 0) for name, (lower, _) in s.choose.items()),
        tuple((stage.shape, tuple(stage.values)) for stage in s.phases),
        tuple(
            (r.key, r.stage, unbounded(r.lower), unbounded(r.upper), r.lower == r.upper)
            for r in s.requirements
            if r.key
        ),
    )


def build(statement: Statement, physics: Physics) -> Program:
    model = statement.model
    quantity = {name: q.expression for name, q in model._quantities.items()}
    controls = []
    for name, c in zip(physics.controls, physics.coordinates, strict=True):
        other = Alternative(c.name, quantity[c.name], c.inverse, c.range.scale) if c else None
        scale = model._controls[name].scale
        controls.append(Control(name, quantity[name], ca.SX.sym(f"d_{name}"), scale, other))
    phase = Phase(tuple(controls), tuple(model._rates[name] for name in physics.states))
    conditions, ends = _conditions(statement, quantity)
    live = physics.parameters
    parameters = Numbers(
        tuple(model._parameters[name].symbol for name in live),
        lambda s: [s.values.get(name, np.nan) for name in live],
    )
    program = Program(
        states=tuple(Variable(n, quantity[n], x.initial, x.log) for n, x in model._states.items()),
        phases=(phase,) * len(statement.phases),
        conditions=conditions,
        goal=(tuple(quantity.get(name, model.time) for name in statement.powers),),
        numbers=(parameters, ends),
        time=model.time,
        along=ca.SX.sym("along"),
        length=ca.SX.sym("length"),
    )
    # A term whose parameter is zero vanishes, along with whatever else it needed.
    zeros = [(p.symbol, 0) for name, p in model._parameters.items() if name not in live]
    return Undo((zeros,) * len(program.phases)).rewrite(program)


def _conditions(
    statement: Statement, quantity: dict[str, Expression]
) -> tuple[tuple[Condition, ...], Numbers]:
    """One condition for all the requirements of a kind on a quantity in a stage."""
    symbols: dict[tuple[int, str], Expression] = {}
    groups: dict[tuple[str, str, int], tuple[list[Expression], list[Expression]]] = {}
    for i, r in enumerate(statement.requirements):
        sides = groups.setdefault((r.kind, r.name, r.stage), ([], []))
        for side, ends in zip(("lower", "upper"), sides, strict=True):
            if not unbounded(end := getattr(r, side)):
                ends.append(symbols.setdefault((i, side), ca.SX.sym(side)) if r.key else end)
    conditions = tuple(
        Condition(
            *(kind, name, (Term(stage, _PLACES[kind], quantity[name]),)),  # type: ignore[arg-type]
            lower=reduce(ca.fmax, lowers) if lowers else -np.inf,
            upper=reduce(ca.fmin, uppers) if uppers else np.inf,
        )
        for (kind, name, stage), (lowers, uppers) in groups.items()
    )
    return conditions, Numbers(
        tuple(symbols.values()), lambda s: [getattr(s.requirements[i], side) for i, side in symbols]
    )


def check_jumps(statement: Statement, physics: Physics) -> None:
    """A control that may jump obeys no rate, and sets any value at a single time for free."""
    last = len(statement.phases) - 1
    goal = [
        Requirement("reach", n, last, 0, 0, "goal") for n in statement.powers if n != "duration"
    ]
    for k, stage in enumerate(statement.phases):
        own = [r for r in (*statement.requirements, *goal) if r.stage == k]
        steps = stage.shape and stage.shape.kind == "steps" and stage.shape.segments > 1
        steady = np.full(len(physics.controls), bool(stage.shape))
        for r in own:
            controls = physics.on_control[physics.column[r.name]]
            if r.kind == "rate" and steps and controls.any():
                raise InputError(
                    f"{r.label}: {r.name} jumps at every step, so no rate can hold. Use "
                    f'shape.kind = "linear"{", or drop the rate" * bool(r.key)}.'
                )
            if r.kind == "rate" or (r.kind == "limit" and r.key and r.lower == r.upper):
                steady |= controls
        for r in own:
            jumping = physics.on_control[physics.column[r.name]] & ~steady
            if r.kind in ("start", "reach") and jumping.any():
                control = physics.controls[int(np.argmax(jumping))]
                when = ("initial", "first") if r.kind == "start" else ("final", "last")
                raise InputError(
                    f"{r.label}: the {when[0]} {r.name} can be set at no cost by a jump of "
                    f"{control} in the {when[1]} instant. Give limits.{control} a rate, or give "
                    "a shape."
                )
