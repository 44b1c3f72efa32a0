"""The trajectories from which a search starts, the most promising first."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp.methods.collocation.refusals import Runaway
from ocp.methods.collocation.sketch import Sketch, aimed, tilted
from ocp.methods.collocation.trial import Trial
from ocp.scheme.mesh import Trajectory
from ocp.scheme.point import FREE
from ocp.statement.declarations import Array

_WEIGHT = 5.0  # of a miss, against the logarithm of the objective


def starts(sketch: Sketch) -> Iterator[Trajectory]:
    """Each is made only if it is asked for."""
    statement, states = sketch.form.statement, sketch.form.player.physics.states
    reach = statement.phases[-1].reach | statement.reach
    drawn = any(name in statement.guess for name in states)
    if drawn:
        yield sketch.trial().drawn()
    first = _towards_the_goal(sketch) if reach else sketch
    yield _levelled(first.trial()).simulated()
    if not drawn and any(name in reach for name in states):
        yield sketch.trial().drawn()
    for factor in (8, 1 / 8):
        duration = float(np.clip(factor * first.duration, *statement.duration))
        if duration != first.duration:
            yield replace(first, duration=duration).trial().simulated()
    yield tilted(sketch, 1).trial().simulated()


def _towards_the_goal(sketch: Sketch) -> Sketch:
    """The guess; or, if it is only a default and leaves the state at rest, a push either way."""
    form, statement = sketch.form, sketch.form.statement
    if statement.fixed_duration and (statement.guess or sketch.feedback.any()):
        return sketch
    if found := aimed(sketch):
        return found
    run = sketch.run(np.linspace(0, sketch.duration, 3), steps=60)[0]
    at_rest = not run.states[:, np.isin(form.player.physics.states, [*statement.reach])].any()
    for sign in (
        (1, -1) if not statement.guess and (at_rest or not statement.fixed_duration) else ()
    ):
        if found := aimed(tilted(sketch, sign, slope=0.0 if statement.reach else 1.0)):
            return found
    return sketch


def _levelled(trial: Trial) -> Trial:
    """Raise or lower each coordinate by the constant that serves the goal best.

    A few simulations cost less than one round, and near a singularity they save several.
    """
    form, point = trial.form, trial.form.point
    free = not any(r.key for r in form.statement.requirements) and (point.kinds == FREE).all()
    plain = free and not form.statement.robust
    if not form.log_cost and form.statement.powers.keys() != {"duration"}:
        return trial
    if not plain and (form.statement.guess or len(form.statement.phases) > 1):
        return trial
    scales = form.declared_scales(trial.arguments(np.zeros((1, point.ny)), np.zeros(1)), 0)[0]
    if plain and form.log_cost:
        _check_runaway(trial)
    for j in np.flatnonzero(point.local.all(axis=0)):
        level = _best_shift if plain and form.log_cost else _fairest_shift
        trial = level(trial, np.eye(point.nv)[j] * scales[j])
    return trial


def _shifted(guess: Trial, shift: Array) -> Trial:
    return replace(guess, controls=lambda places: guess.controls(places) + shift)


def _fairest_shift(guess: Trial, direction: Array) -> Trial:
    """Walk towards where the conditions are nearest to being met, at a good cost."""
    best = _merit(guess)
    for sign in (1, -1):
        start = best
        for shift in (0.8, 1.6, 2.6, 4.0):
            if not (other := _merit(_shifted(guess, sign * shift * direction)))[0] < best[0]:
                break
            best = other
        if best is not start:
            break
    return best[1]


def _merit(trial: Trial) -> tuple[float, Trial]:
    """Its cost plus what it breaks, and the trial, at the best duration that it may have."""
    form, point, statement = trial.form, trial.form.point, trial.form.statement
    free = not (statement.fixed_duration or statement.duration_guess) and bool(statement.reach)
    longer = replace(trial, duration=min(trial.duration * (1 + free), statement.duration[1]))
    run = longer.run(np.linspace(0, 1, 17 if free else 5))
    z = longer.arguments(run.states, run.times / longer.duration)
    terms, costs = form.at(z)
    values = np.hstack([form.limited(z, 0), terms])
    sizes = [
        1.0 if c.log else upper if c.kind == "rate" else np.ptp(column) or np.inf
        for c, upper, column in zip(point.conditions, form.upper, values.T, strict=True)
    ]
    misses = np.log1p(np.fmax(np.maximum(form.lower - values, values - form.upper) / sizes, 0))
    misses[:, : point.paths] = np.maximum.accumulate(misses[:, : point.paths])
    misses[:, [c.kind == "start" for c in point.conditions]] = 0
    cost = costs.max(axis=1) if form.log_cost else np.log(run.times)
    merits = np.nan_to_num(cost + _WEIGHT * misses.sum(axis=1), nan=np.inf)
    allowed = run.times >= (max(statement.duration[0], 0.1 * trial.duration) if free else np.inf)
    allowed[-1] |= run.complete
    k = int(np.argmin(np.where(allowed, merits, np.inf)))
    if not allowed[k]:
        return np.inf, trial
    return float(merits[k]), replace(trial, duration=float(run.times[k])) if free else trial


def _check_runaway(trial: Trial) -> None:
    """A trial that nothing forbids, and whose objective diverges in time, is proof enough."""
    run, statement = trial.outline, trial.form.statement
    if run.complete or trial.ratings[1].any() or len(statement.phases) > 1:
        return
    costs, weight = trial.ratings[0], sum(map(abs, statement.powers.values()))
    late = np.searchsorted(run.times, run.times[-1] * (1 - 1e-6))  # it must still be gaining
    if costs[-1] < min(costs[late] - weight, costs[0] - 5 * weight):
        raise Runaway(statement)


def _best_shift(guess: Trial, direction: Array) -> Trial:
    """Walk downhill until the minimum is bracketed, then close in by parabolas."""
    trials, costs = {0.0: guess}, {0.0: guess.cost}

    def attempt(shift: float) -> None:
        trials[shift] = _shifted(guess, shift * direction)
        _check_runaway(trials[shift])
        costs[shift] = trials[shift].cost

    attempt(-0.8)
    for _ in range(8):
        shifts = sorted(costs)
        ratings = np.array([costs[shift] for shift in shifts])
        if not np.isfinite(ratings).all():
            break
        i = int(np.argmin(ratings))
        if i in (0, len(shifts) - 1):
            if abs(shifts[i]) > 4:
                break
            attempt(shifts[i] + 0.8 * (1 if i else -1) * max(abs(shifts[i]), 1))
            continue
        # The objective's reciprocal stays smooth where the objective has a pole.
        (a, b, c), (fa, fb, fc) = shifts[i - 1 : i + 2], np.exp(ratings[i - 1 : i + 2] - ratings[i])
        left, right = (fb - fa) / (b - a), (fc - fb) / (c - b)
        curvature = (right - left) / (c - a)
        vertex = (a + b) / 2 - left / (2 * curvature)
        if not curvature * (vertex - b) ** 2 > 0.01:
            if not max(fa, fc) > 4 or min(fa, fc) < 1.01:
                break
            vertex = b + (a - b if fa > fc else c - b) / 4  # too steep to trust the parabola
        attempt(vertex)
    return trials[
        min(costs, key=lambda shift: costs[shift] if np.isfinite(costs[shift]) else np.inf)
    ]
