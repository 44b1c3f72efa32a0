"""Say when a runaway happens, and what can be asked instead."""

from contextlib import suppress
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.errors import InputError, SolveError
from ocp.methods.collocation.refusals import Runaway
from ocp.methods.collocation.rounds import Effort
from ocp.methods.collocation.search import optimise
from ocp.statement.statement import Statement
from ocp.verification.physics import physics_of

_FAR = 1e5  # a quantity that has changed by this factor is as good as gone


def explained(runaway: Runaway, statement: Statement, deadline: float) -> SolveError:
    """Solves for the least time to the edge of the model's valid range, or else to the runaway."""
    model, physics = statement.model, physics_of(statement)
    clock = f" {model._clock}".rstrip()
    if statement.stages or statement.choose:
        advice = "Shorten the stages, bound the chosen parameters, or add limits."
        return SolveError("unbounded", f"{runaway.message} {advice}")
    y = np.zeros((1, len(physics.states)))
    start = physics.evaluate(y, 1.0, 0.0, physics.vector(statement.values)).quantities[0]
    steady = [name for name in physics.names if not physics.on_control[physics.column[name]].any()]
    advice = "Ask for a shorter duration, or add limits."
    for rule in model._validity:
        for name in steady:
            if not ca.is_equal(model._quantities[name].expression, rule.expression):
                continue
            value = start[physics.column[name]]
            if not rule.lower < value < rule.upper:
                advice = f"The model is outside its valid range from the start: {rule.message}."
            for edge in filter(np.isfinite, (rule.upper, rule.lower)):
                if rule.lower < value < rule.upper and (
                    time := _least_time(statement, name, edge, deadline)
                ):
                    return SolveError(
                        "unbounded",
                        f"{runaway.message} It can leave the model's valid range at t = "
                        f"{time:.4g}{clock}, when {rule.message}. Ask for a shorter duration, or "
                        f'for the least time (minimize = "duration") or another goal with '
                        f"reach = {{{name} = {edge:g}}} and a free duration.",
                    )
    for name, power in statement.powers.items():
        if name in steady and (value := start[physics.column[name]]) > 0:
            far = value * _FAR ** np.sign(power if statement.maximize else -power)
            if time := _least_time(statement, name, far, deadline):
                advice = (
                    f"It does so near t = {time:.4g}{clock}, beyond any valid range. Ask for a "
                    'shorter duration, or for the least time (minimize = "duration") to reach a '
                    "given value."
                )
                break
    return SolveError("unbounded", f"{runaway.message} {advice}")


def _least_time(statement: Statement, name: str, value: float, deadline: float) -> float | None:
    question = replace(
        statement,
        maximize=False,
        powers={"duration": 1.0},
        duration=(0.0, statement.duration[1]),
        duration_guess=None,
        reach={name: (value, value)},
        robust=None,
    )
    with suppress(SolveError, InputError):
        return float(optimise(question, 1e-5, Effort(deadline=deadline), attempts=1).path.duration)
    return None
