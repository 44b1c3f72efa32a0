"""The first guess, and the starts that are made from it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp.errors import SolveError
from ocp.methods.trial import Trial
from ocp.numerics.integrator import Integrator
from ocp.statement.declarations import Array
from ocp.transcription.formulation import Formulation
from ocp.transcription.mesh import Trajectory


def first_guess(form: Formulation, integrator: Integrator) -> Trial:
    """The user's guess or else the model's, once the model has been seen to work at its start."""
    physics, statement, guess = form.physics, form.statement, form.statement.guess
    columns, feedback = [], np.zeros(form.nu, bool)
    for j, (name, coordinate) in enumerate(zip(physics.controls, physics.coordinates, strict=True)):
        lower, upper = form.control_bounds[:, j]
        values, declared = guess.get(name), form.coordinate_range[3, j]
        if values is None and coordinate and (coordinate.name in guess or np.isfinite(declared)):
            values, feedback[j] = guess.get(coordinate.name, np.array([declared])), True
            lower, upper = (form.bounds if form.in_coordinate[j] else form.coordinate_range)[:2, j]
        if values is None:
            scale, declared = form.control_range[2:, j]
            inside = _inside(lower, upper, scale if scale > 0 else 1.0)
            values = np.array([declared if np.isfinite(declared) else inside])
        columns.append(np.minimum(np.maximum(values, lower), upper))
    grids = [np.arange(len(values)) / max(len(values) - 1, 1) for values in columns]

    def controls(places: Array) -> Array:
        return np.array([np.interp(places, *line) for line in zip(grids, columns, strict=True)]).T

    lower, upper = statement.duration
    trial = Trial(form, integrator, controls, feedback, 1.0)
    pace = np.abs(_checked_start(trial)[physics.log]).max(initial=0.0)
    # Failing a guess, the time in which the log states change by a good deal.
    natural = 2 / pace if pace else upper / 2 if upper < np.inf else 1.0
    return replace(trial, duration=statement.duration_guess or min(max(natural, lower), upper))


def _inside(lower: float, upper: float, step: float) -> float:
    if upper - lower < np.inf:
        return (lower + upper) / 2
    return lower + step if lower >= 0 else upper - step if upper <= 0 else 0.0


def _checked_start(trial: Trial) -> Array:
    """The rates at t = 0. Names what is not a number there, and any limit that is broken."""
    form, physics = trial.form, trial.form.physics
    y, t = np.zeros((1, len(form.initial))), np.zeros(1)
    u = trial.physical(y, t)
    physics.check_finite(u, len(y[0]) + len(physics.column), "at the start")
    values = physics.evaluate(y, u, t, form.shots[0])
    physics.check_finite(np.hstack([values.rates, values.quantities]), 0, "at the start")
    for j, coordinate in enumerate(physics.coordinates):
        if coordinate:  # there and back again
            there = np.where(
                np.arange(form.nu) == j, values.quantities[0, physics.column[coordinate.name]], u
            )
            back = physics.evaluate(y, there, t, form.shots[0]).inverses[0, j]
            if not abs(back - u[0, j]) <= 1e-6 * abs(back) + 1e-300:
                raise physics.error(
                    f"the inverse of {coordinate.name!r} does not undo it: {physics.controls[j]} = "
                    f"{u[0, j]:g} comes back as {back:g}. "
                    "It must give the control from the coordinate."
                )
    for i, condition in enumerate(form.conditions):
        if condition.kind == "limit" and not form.mixed[i]:
            start = physics.evaluate(y, u, t, form.shots[condition.shot]).quantities[0]
            value = start[physics.column[condition.name]]
            shown = np.log(value) if condition.log else value
            if not form.lower[i] - 1e-9 * abs(shown) <= shown <= form.upper[i] + 1e-9 * abs(shown):
                raise SolveError(
                    "infeasible",
                    f"{condition.key} cannot be met: {condition.name} starts outside it, "
                    f"at {value:.6g}. Widen the limit, or change the initial state.",
                )
    rates: Array = values.rates[0]
    return rates


def starts(guess: Trial) -> Iterator[Trajectory]:
    """The most promising start first. The others are made only if they are asked for."""
    form, statement = guess.form, guess.form.statement
    drawn = any(name in statement.guess for name in form.physics.states)
    if drawn:
        yield guess.drawn()
    yield _levelled(_aimed(guess)).simulated()
    if not drawn and any(name in statement.reach for name in form.physics.states):
        yield guess.drawn()
    for factor in (8, 1 / 8):
        duration = float(np.clip(factor * guess.duration, *statement.duration))
        if duration != guess.duration:
            yield replace(guess, duration=duration).simulated()
    yield tilted(guess, 1).simulated()


def _aimed(guess: Trial) -> Trial:
    """End a free duration where the guess comes nearest to the final conditions."""
    statement = guess.form.statement
    if not statement.reach or statement.duration_guess or statement.fixed_duration:
        return guess
    run = guess.run(np.linspace(0, 1, 41))
    misses = guess.rate(run.states, run.times)[1]
    unmet = misses[0] > 0
    total = np.nan_to_num(misses[:, unmet] / misses[0, unmet], nan=np.inf).sum(axis=1)
    if not total.min() < 0.7 * total[0]:
        return guess
    return replace(guess, duration=max(float(run.times[np.argmin(total)]), statement.duration[0]))


def _levelled(guess: Trial) -> Trial:
    """Raise or lower each coordinate by the constant that serves the goal best.

    A few simulations cost less than one round, and near a singularity they save several.
    """
    form = guess.form
    if form.conditions or form.statement.restricted or not form.log_cost:
        return guess
    for j in np.flatnonzero(guess.feedback):
        guess = _best_shift(guess, np.eye(form.nu)[j] * form.coordinate_range[2, j])
    return guess


def _best_shift(guess: Trial, direction: Array) -> Trial:
    """Walk downhill until the minimum is bracketed, then close in by parabolas."""
    trials, costs = {0.0: guess}, {0.0: guess.rating()}

    def attempt(shift: float) -> None:
        def controls(places: Array) -> Array:
            return guess.form.clip(guess.controls(places) + shift * direction)

        trials[shift] = replace(guess, controls=controls)
        costs[shift] = trials[shift].rating()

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


def tilted(guess: Trial, sign: int) -> Trial:
    """Off any symmetry that the guess may sit on, where nothing moves to first order."""
    form = guess.form
    lower, upper = np.where(guess.feedback, form.coordinate_range[:2], form.control_bounds)
    size = np.where(guess.feedback, form.coordinate_range[2], form.control_range[2])
    size = np.where(size > 0, size, np.where(upper - lower < np.inf, (upper - lower) / 2, 1.0))

    def controls(places: Array) -> Array:
        moved: Array = np.clip(
            guess.controls(places) + sign * size * (0.9 - places[:, None]), lower, upper
        )
        return moved

    return replace(guess, controls=controls)
