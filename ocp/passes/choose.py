"""A chosen parameter becomes a static unknown s, which starts at 0.

It is start exp(s) if it cannot be negative, and start + size s otherwise.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.errors import InputError
from ocp.program.program import Condition, Numbers, Program, Undo, Variable, contains
from ocp.statement.statement import Statement


def choose(program: Program, statement: Statement) -> tuple[Program, Undo]:
    if not statement.choose:
        return program, Undo()
    statics, change, symbols = [], [], []
    for name in statement.choose:
        s, start = ca.SX.sym(name), statement.model._parameters[name].symbol
        size, lower, upper = own = [ca.SX.sym(x) for x in ("size", "lower", "upper")]
        log = _is_log(statement, name)
        change.append((start, start * ca.exp(s) if log else start + size * s))
        statics.append(Variable(name, s, 0.0, log, lower, upper))
        symbols += own
    numbers = Numbers(tuple(symbols), lambda s: [x for n in s.choose for x in _numbers(s, n)])
    undo = Undo((change,) * len(program.phases))
    program = undo.rewrite(program)
    unknowns = [x.symbol for x in statics]
    conditions = tuple(part for c in program.conditions for part in _unbounded(c, unknowns))

    used = [x for phase in program.phases for x in phase.rates]
    used += [t.expression for c in conditions for t in c.terms] + [*program.goal[0]]
    for x in statics:
        if not contains(ca.vcat(used), [x.symbol]):
            raise InputError(
                f"choose.{x.name}: neither the equations, the goal nor a condition uses it here, "
                "so no value is best. Drop it from choose."
            )
    return replace(
        program, statics=tuple(statics), conditions=conditions, numbers=(*program.numbers, numbers)
    ), undo


def _is_log(statement: Statement, name: str) -> bool:
    """Zero must stay within reach, unless the model forbids it."""
    return statement.choose[name][0] > 0 or statement.model._parameters[name].positive


def _numbers(statement: Statement, name: str) -> list[float]:
    """The size, and the bounds of s."""
    start, ends = statement.values[name], np.array(statement.choose[name])
    if _is_log(statement, name):
        return [1.0, *np.log(ends / start)]
    finite = np.abs(ends[np.isfinite(ends)])
    size = min(abs(start) or finite.max(initial=0) or 1.0, np.ptp(ends) or 1.0)
    return [size, *((ends - start) / size)]


def _unbounded(c: Condition, unknowns: list[ca.SX]) -> list[Condition]:
    """A bound that is unknown goes over to the other side."""
    below, above = contains(c.lower, unknowns), contains(c.upper, unknowns)
    if not (below or above):
        return [c]
    x = c.terms[0].expression
    if below and above and ca.is_equal(c.lower, c.upper):
        return [replace(c.of(x - c.lower), lower=0.0, upper=0.0)]
    return [
        replace(c.of(x - c.lower), lower=0.0, upper=np.inf) if below else replace(c, upper=np.inf),
        replace(c.of(x - c.upper), lower=-np.inf, upper=0.0)
        if above
        else replace(c, lower=-np.inf),
    ]
