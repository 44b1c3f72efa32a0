"""Bounds on the knots of a ramp, such that every ramp within them can be played."""

import math
from dataclasses import dataclass

import numpy as np

from ocp.errors import InputError
from ocp.lab.channel import Channel
from ocp.lab.knots import Knots
from ocp.lab.replay import Steering, bounds_and_limits
from ocp.lab.signals import Signal, course_in
from ocp.result.content import Content
from ocp.statement.declarations import Array

_FREEDOM = 0.25  # how far a knot may move, as a fraction of the ramp's range; so may the duration
_GROWTH = (*[1 / 8] * 8, *0.5 ** np.arange(4, 13))  # even steps first, so that all bounds share


@dataclass(frozen=True)
class Box:
    """A first point and its bounds, in SI. A free duration comes after the knots."""

    knots: int
    first: Array
    lower: Array
    upper: Array


def followed(aims: Array, most: float) -> Array:
    """The knots of a ramp that gets as near to each aim as a change of at most `most` allows."""
    knots = aims.copy()
    for k in range(1, len(knots)):
        knots[k] = min(max(aims[k], knots[k - 1] - most), knots[k - 1] + most)
    return knots


def box_around(
    knots: Knots,
    content: Content,
    signal: Signal,
    steering: Steering | None,
    channel: Channel | None,
    rate: float,
) -> Box:
    """`rate` is the signal's own limit, which the ramp keeps by following its aims."""
    first, count = np.append(knots.values, knots.duration), len(knots.values)
    if steering and knots.solved:
        lower, upper = _room(steering, knots.solved, knots.places)
        shortest, longest = steering.player.statement.duration
    else:
        lower, upper = _visited(content, signal, knots.values)
        shortest = longest = knots.duration
    lower = np.append(lower, max(shortest, knots.duration * (1 - _FREEDOM)))
    upper = np.append(upper, min(longest, knots.duration * (1 + _FREEDOM)))
    # An aim that no ramp can reach would only repeat another's shot.
    most = rate * upper[-1] / (count - 1)
    for k in range(1, count):
        lower[k], upper[k] = max(lower[k], lower[k - 1] - most), min(upper[k], upper[k - 1] + most)
    bounds = np.array([np.minimum(lower, first), np.maximum(upper, first)])
    if channel:
        bounds = _within_reach(first, bounds, channel, rate)
    for k in np.flatnonzero(bounds[0, :-1] >= bounds[1, :-1]).tolist():
        raise InputError(
            f"at t = {knots.places[k] * knots.duration:.6g} s, the limits and the channel leave "
            f"{signal.name} no room to move, and M-LOOP needs some. Widen one of them."
        )
    rows = np.vstack([first, bounds])
    return Box(count, *rows[:, : count + (bounds[0, -1] < bounds[1, -1])])


def _room(steering: Steering, linear: Content, places: Array) -> tuple[Array, Array]:
    """The signal at each knot when its control moves either way, as far as limits allow."""
    physics, series = steering.player.physics, linear.curves(places)
    column, p = physics.column[steering.name], physics.vector(steering.player.statement.values)
    j = int(np.argmax(physics.on_control[column]))
    u, y = np.column_stack([series[name] for name in physics.controls]), steering.state(places)
    limits = {
        physics.column[name]: interval
        for name, interval in bounds_and_limits(steering.player).items()
        if physics.on_control[physics.column[name], j]
        and (name == steering.name or not physics.on_state[physics.column[name]].any())
    }

    def moved(change: Array) -> Array:
        """NaN where it is not allowed."""
        shifted = u + np.outer(change, np.arange(u.shape[1]) == j)
        values = physics.evaluate(y, shifted, places * linear.facts.duration, p).quantities
        kept = [(low <= values[:, i]) & (values[:, i] <= high) for i, (low, high) in limits.items()]
        return np.where(np.all(kept, axis=0), values[:, column], np.nan)

    size = np.abs(u[:, j]).max() or 1.0
    width = _FREEDOM * (np.ptp(u[:, j]) if np.ptp(u[:, j]) > 1e-3 * size else size)
    ends = [series[steering.name]]
    for bound in physics.constants(p)[1][:2, j]:
        # Half-way at most to the model's own bound, where a trap may be off altogether.
        change, furthest = np.zeros(len(places)), np.clip((bound - u[:, j]) / 2, -width, width)
        for step in np.outer(0.5 ** np.arange(1, 31), furthest):
            change += step * np.isfinite(moved(change + step))
        ends.append(moved(change))
    return np.nanmin(ends, axis=0), np.nanmax(ends, axis=0)


def _visited(content: Content, signal: Signal, values: Array) -> tuple[Array, Array]:
    """Without the model, only values that the result itself takes are known to be allowed."""
    course = course_in(content, signal.name)
    seen = np.append(course.at(course.breaks), values)
    if not (width := _FREEDOM * np.ptp(seen)) > 1e-9 * np.abs(seen).max():
        raise InputError(
            f"{signal.name} does not vary in this result, so there are no bounds to give M-LOOP. "
            "Export a control, and let the model run."
        )
    return np.maximum(values - width, seen.min()), np.minimum(values + width, seen.max())


def _within_reach(first: Array, bounds: Array, channel: Channel, rate: float) -> Array:
    """The bounds, drawn in where the command for some ramp would leave the channel's reach."""
    least, most = _reach(channel)
    bounds = np.column_stack([np.clip(bounds[:, :-1], least, most), bounds[:, -1]])
    bounds = np.array([np.minimum(bounds[0], first), np.maximum(bounds[1], first)])
    if not channel.lag:
        return bounds

    def excess(trial: Array) -> Array:
        lower, upper, step = trial[0, :-1], trial[1, :-1], trial[0, -1] / (len(first) - 2)
        # A ramp that cannot keep up with its aims may lie outside their bounds.
        lower = np.minimum(lower, followed(lower, rate * step))
        upper = np.maximum(upper, followed(upper, rate * step))
        lead = channel.lag / step, channel.lag * rate
        above, below = _highest(lower, upper, *lead), _highest(-upper, -lower, *lead)
        return np.append(above - most, below + least)

    grown = np.array([first, first])
    allowed = np.maximum(excess(grown), 0)  # the first point is checked when it is sampled
    if (excess(bounds) <= allowed).all():
        return bounds
    for fraction in _GROWTH:
        for k, side in np.ndindex(len(first), 2):
            trial = grown.copy()
            trial[side, k] += fraction * (bounds[side, k] - first[k])
            trial = np.clip(trial, *bounds)
            if (excess(trial) <= allowed).all():
                grown = trial
    return grown


def _highest(lower: Array, upper: Array, lead: float, most: float) -> Array:
    """The highest of s + lag ds/dt at each knot, and at the start and the end of each segment.

    `lead` is the lag over a segment's time, and `most` the lag times the rate limit.
    """
    start = upper[:-1] if lead <= 1 else lower[:-1]
    starts = np.minimum(start + lead * (upper[1:] - start), upper[:-1] + most)
    ends = upper[1:] + np.minimum(lead * (upper[1:] - lower[:-1]), most)
    return np.concatenate([upper, starts, ends])


def _reach(channel: Channel) -> tuple[float, float]:
    """The lowest and highest signal that the channel gives, with a DAC's step to spare."""
    spans = np.array([channel.calibration.span, channel.range or (-math.inf, math.inf)])
    step = channel.dac.step if channel.dac else 0.0
    ends = np.array([spans[:, 0].max() + step, spans[:, 1].min() - step])
    values = channel.calibration.signal_at(ends)
    return values.min(), values.max()
