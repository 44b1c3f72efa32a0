"""What every method hands on: a schedule, the states that it gives, and its objective."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ocp.methods.optimum import Optimum
from ocp.statement.declarations import Array
from ocp.statement.resolve import Statement
from ocp.transcription.physics import Physics
from ocp.transcription.polynomials import Piecewise
from ocp.verification.playback import Player, Schedule


@dataclass(frozen=True)
class Notice:
    """A warning about an answer. The code is stable, and the message is for people."""

    code: str
    message: str


@dataclass(frozen=True)
class Improvement:
    """A new best value of a Monte-Carlo run."""

    move: int
    seconds: float
    objective: float


@dataclass(frozen=True)
class Answer:
    statement: Statement
    physics: Physics
    schedule: Schedule
    state: Piecewise  # in the solver's coordinates; the first columns are the nominal shot's
    objective: float
    error: float
    notices: list[Notice] = field(default_factory=list)
    costates: Callable[[Array], Array] | None = None  # places -> d objective / d state
    sensitivities: Callable[[], dict[str, float]] = dict
    history: list[Improvement] = field(default_factory=list)


def played(player: Player, schedule: Schedule) -> Answer:
    """The answer that a given schedule is."""
    objective, error = player.objective_and_error(schedule)
    state = player.follow(schedule)
    return Answer(player.statement, player.physics, schedule, state, objective, error)


def from_optimum(optimum: Optimum, tolerance: float) -> Answer:
    """Undo the solver's coordinates and sign."""
    form, path = optimum.form, optimum.path
    physics, count = form.physics, len(form.initial)

    def costates(places: Array) -> Array:
        assert path.costate is not None
        starts = np.concatenate([physics.constants(p)[0] for p in form.shots])
        by_state = path.costate(places) / np.where(form.log, starts * np.exp(path.state(places)), 1)
        # For a robust goal, the same change is made to every shot.
        total: Array = by_state.reshape(len(places), -1, count).sum(axis=1)
        return total * form.sign * (optimum.objective if form.log_cost else 1.0)

    notices = []
    if not (optimum.settled and optimum.error <= tolerance):
        rough = "" if optimum.settled else " Parts of the schedule may be less exact than that."
        message = (
            f"the solver's limits were reached short of the tolerance {tolerance:.0e}. "
            f"The objective's estimated relative error is {optimum.error:.1e}.{rough}"
        )
        notices.append(Notice("accuracy", message))
    if optimum.idle.any() and form.conditions:
        message = (
            "many schedules reach this objective, and this is only one of them. "
            "To choose among them, make the objective a condition and optimise something else."
        )
        notices.append(Notice("not_unique", message))
    if optimum.estimate.vanishes and abs(optimum.objective) > 1e-15 * optimum.estimate.size:
        bound = abs(optimum.objective) + optimum.error * optimum.estimate.size
        message = (
            f"the objective is zero to within {bound:.0e}, so the error given is relative to its "
            "scale and not to itself. If it is meant to be tiny but positive, declare its state "
            "with log=True."
        )
        notices.append(Notice("accuracy", message))
    if not optimum.open_loop:
        message = (
            "the system is so unstable that any error grows without feedback. The schedule was "
            "verified piece by piece, and cannot be played open loop."
        )
        notices.append(Notice("unstable", message))
    return Answer(
        form.statement,
        physics,
        optimum.schedule,
        path.state,
        optimum.objective,
        optimum.error,
        notices,
        costates,
        lambda: _sensitivities(optimum),
    )


def _sensitivities(optimum: Optimum) -> dict[str, float]:
    """d ln objective / d ln parameter. By the envelope theorem, the optimal cost changes with a
    parameter as the Lagrangian does at fixed variables and multipliers."""
    form, nlp, iterate = optimum.form, optimum.nlp, optimum.round.outcome.iterate
    statement, z = form.statement, nlp.arguments(iterate.w)
    if optimum.objective == 0:
        return {}
    by_shot = form.by_parameter.each(len(z), z, form.p, nlp.adjoints(iterate))[0].sum(axis=0)
    by_shot = by_shot.reshape(form.shots.shape)
    factor = nlp.scales.cost * form.sign / (1.0 if form.log_cost else optimum.objective)
    result = {}
    for i, name in enumerate(form.physics.parameters):
        if value := statement.values.get(name):
            relative = name not in statement.spread or statement.spread[name].relative
            change = (by_shot[:, i] * (form.shots[:, i] if relative else value)).sum()
            if form.physics.bounds_depend_on[i]:
                change -= _through_bounds(optimum, name)
            result[name] = float(factor * change) + 0.0
    return result


def _through_bounds(optimum: Optimum, name: str, step: float = 1e-6) -> float:
    """multipliers . d bounds / d ln parameter, where a control's bound contains the parameter."""
    statement, iterate = optimum.form.statement, optimum.round.outcome.iterate
    multipliers, totals = np.append(iterate.on_bounds, iterate.on_rows), []
    for factor in (1 + step, 1 - step):
        values = statement.values | {name: statement.values[name] * factor}
        form = optimum.form.rebound(replace(statement, values=values)) or optimum.form
        data = optimum.nlp.data(form)
        upper, lower = np.append(data.upper, data.row_upper), np.append(data.lower, data.row_lower)
        totals.append(np.nan_to_num(np.where(multipliers > 0, upper, lower), posinf=0, neginf=0))
    return float(multipliers @ (totals[0] - totals[1])) / (2 * step)
