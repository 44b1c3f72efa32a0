"""States become y = ln(x / x(0)) if they are positive, and y = x - x(0) if not.

So every trajectory starts at y = 0, and a free initial value is one more chosen parameter. A
product of powers of positive states is linear in y once its logarithm is taken, so that is taken
of such conditions and of such a goal.
"""

from collections.abc import Collection
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.program.program import Condition, Program, Undo
from ocp.statement.statement import Statement
from ocp.verification.playback import Player

_PROBES = np.array([0.37, -0.61, 0.83, 0.29, -0.47, 0.71, 0.53])  # any unrelated numbers


def logarithm(
    program: Program, statement: Statement, positive: Collection[str] = ()
) -> tuple[Program, Undo]:
    """`positive` are the quantities of which the logarithm may be taken."""
    ys = [ca.SX.sym(x.name) for x in program.states]
    change = [
        (x.symbol, x.initial * ca.exp(y) if x.log else x.initial + y)
        for x, y in zip(program.states, ys, strict=True)
    ]
    phases = []
    for phase in program.phases:
        rates = zip(phase.rates, program.states, strict=True)
        phases.append(replace(phase, rates=tuple(f / x.symbol if x.log else f for f, x in rates)))
    names = list(statement.powers)
    monomial = names != ["duration"] and all(n in positive or n == "duration" for n in names)
    undo = Undo((change,) * len(phases))
    program = replace(
        program,
        states=tuple(replace(x, symbol=y, initial=0.0) for x, y in zip(program.states, ys)),  # noqa: B905
        phases=tuple(phases),
        conditions=tuple(_logged(c) if c.name in positive else c for c in program.conditions),
        log_cost=monomial or statement.robust == "mean",
    )
    return undo.rewrite(program), undo


def _logged(c: Condition) -> Condition:
    if c.kind == "rate":
        return c
    lower, upper = (ca.log(ca.fmax(end, 0)) for end in (c.lower, c.upper))
    return replace(c.of(ca.log(c.terms[0].expression)), lower=lower, upper=upper, log=True)


def monomials(player: Player) -> frozenset[str]:
    """The quantities that are positive products of powers of log states, with these numbers.

    This is found by sampling. If it errs, a logarithm fails or the judge objects: it cannot make
    the range of a condition smaller than it is without a NaN on the way.
    """
    statement, physics = player.statement, player.physics
    signless = [name for name, (lower, _) in statement.choose.items() if lower <= 0]
    signless = [name for name in signless if not statement.model._parameters[name].positive]
    others = physics.on_control.any(axis=1) | physics.on_state[:, ~physics.log].any(axis=1)
    if signless:
        others |= physics.on_parameter[:, np.isin(physics.parameters, signless)].any(axis=1)
    a, b = (np.resize(probes, len(physics.states)) for probes in (_PROBES, _PROBES[::-1] / 2))
    p = np.concatenate([player.vectors({}, shot) for shot in statement.shots()])
    y = np.tile([0 * a, a, b, a + b], (len(p), 1))
    values = physics.evaluate(y, 0.0, 0.0, np.repeat(p, 4, axis=0)).quantities
    additive = np.abs(np.array([1, -1, -1, 1]) @ np.log(values.reshape(len(p), 4, -1))) < 1e-10
    pure = additive.all(axis=0) & ~others & ~physics.on_time
    return frozenset(name for name, column in physics.column.items() if pure[column])
