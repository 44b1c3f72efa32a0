"""A shape: on each piece of a phase, a control is a step, a line or an exponential.

An exponential from a to b, with s the fraction of the piece and k its length over tau, is

    u = a + (b - a) phi(s),        phi(s) = (1 - exp(-k s)) / (1 - exp(-k))

which is the line through the same ends plus (b - a) (phi - s). So the unknowns are those of a line
and one k for each piece, and k = 0 is no special case.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.program.program import Control, Program, Undo
from ocp.statement.declarations import Array, Expression
from ocp.statement.statement import Statement

_STEEPEST = 200.0  # k; beyond it the piece is a jump


def shape(program: Program, statement: Statement) -> tuple[Program, Undo]:
    phases, changes = [], []
    for phase, stage in zip(program.phases, statement.phases, strict=True):
        changes.append(list[tuple[Expression, Expression]]())
        if stage.shape:
            controls = [_shaped(u, int(stage.shape.kind != "steps")) for u in phase.controls]
            for u in controls[:] if stage.shape.kind == "exponential" else ():
                k = _curvature(u.name)
                bend = program.along * (_growth(-k.symbol * program.along) / _growth(-k.symbol) - 1)
                changes[-1].append((u.symbol, u.symbol + u.slope * program.length * bend))
                controls.append(k)
            count, free = stage.shape.segments, stage.shape.spacing == "free"
            phase = replace(phase, controls=tuple(controls), pieces=count, free_pieces=free)
        phases.append(phase)
    undo = Undo(tuple(changes))
    shaped = undo.rewrite(replace(program, phases=tuple(phases)))
    # An exponential is monotonic, so a bound on the control holds if it does on the line.
    conditions = tuple(
        old if old.kind == "limit" and old.name in statement.model._controls else new
        for old, new in zip(program.conditions, shaped.conditions, strict=True)
    )
    return replace(shaped, conditions=conditions), undo


def _shaped(u: Control, degree: int) -> Control:
    """The shape binds the control itself. Its coordinate only says what change matters."""
    if other := u.alternative:
        scale = other.scale / ca.fabs(ca.jacobian(other.expression, u.symbol))
        u = replace(u, scale=ca.densify(scale), local=True, alternative=None)
    return replace(u, degree=degree, continuous=degree > 0)


def _curvature(name: str) -> Control:
    symbols = ca.SX.sym(f"k_{name}"), ca.SX.sym(f"d_k_{name}")
    return Control(name, *symbols, 2.0, lower=-_STEEPEST, upper=_STEEPEST, degree=0, seed=_through)


def _through(first: Array, middle: Array, last: Array) -> Array:
    """k, from phi(1/2) = 1 / (1 + exp(-k/2))."""
    phi = np.clip(np.nan_to_num((middle - first) / (last - first), nan=0.5), 0.01, 0.99)
    k: Array = 2 * np.log(phi / (1 - phi))
    return k


def _growth(x: Expression) -> Expression:
    """(exp(x) - 1) / x, whose derivatives cancel near 0. There its series serves."""
    small, series = ca.fabs(x) < 0.1, 1
    for n in range(11, 1, -1):
        series = 1 + x * series / n
    safe = ca.if_else(small, 1, x)
    return ca.if_else(small, series, (ca.exp(safe) - 1) / safe)
