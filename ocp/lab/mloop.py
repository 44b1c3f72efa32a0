"""An M-LOOP config for the knots of a linear ramp, and the way from its parameters to a ramp.

The parameters are the signal at equally spaced times, in the unit in which it is shown, and then
the duration if the scenario leaves it free. M-LOOP reads its files with `eval`; here only literals
are written, and only numbers and names are read.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ocp.errors import InputError, SolveError, located
from ocp.files.quantities import to_si
from ocp.files.text import MAX_TOML_BYTES, read_text
from ocp.lab.channel import Channel
from ocp.lab.replay import Steering, bounds_and_limits
from ocp.lab.signals import Course, Signal, course_in, find_signal, polyline
from ocp.methods.answer import Notice
from ocp.result.content import Content, Facts
from ocp.statement.declarations import Array
from ocp.statement.problem import assemble
from ocp.tasks.solve import solve

_FREEDOM = 0.25  # how far a knot may move, as a fraction of the ramp's range; so may the duration
_TRUST_REGION = 0.1  # of each parameter's range
_DURATION = "duration_s"


@dataclass(frozen=True)
class Box:
    """A first point and its bounds, in SI. A free duration comes after the knots."""

    knots: int
    first: Array
    lower: Array
    upper: Array


def seed(
    content: Content,
    signal: Signal,
    knots: int,
    steering: Steering | None,
    channel: Channel | None,
) -> tuple[Course, Box, list[Notice]]:
    """The best linear ramp, and bounds within which every ramp is safe."""
    places, notices = np.linspace(0, 1, knots), []
    if steering and steering.steers:
        linear = _solved_again(steering, knots)
        values, duration = course_in(linear, signal.name).at(places), linear.facts.duration
        lower, upper = _room(steering, linear, places)
        shortest, longest = steering.player.statement.duration
    else:
        course = course_in(content, signal.name)
        values, duration = course.at(places), course.duration
        lower, upper = _visited(course, signal, values)
        shortest = longest = duration
        message = "the knots are read off the result's schedule, and were not optimised."
        notices.append(Notice("not_optimised", message))
    shortest = min(max(shortest, duration * (1 - _FREEDOM)), duration)
    longest = max(min(longest, duration * (1 + _FREEDOM)), duration)
    if channel:
        steepest = np.maximum(upper[1:] - lower[:-1], upper[:-1] - lower[1:]).max()
        lead = channel.lag * steepest * (knots - 1) / shortest
        least, most = _reach(channel)
        lower, upper = np.maximum(lower, least + lead), np.minimum(upper, most - lead)
        if lead and not least + lead <= values.min() <= values.max() <= most - lead:
            message = (
                "the ramp is so near the channel's ends that making up for the lag may take some "
                "points within the bounds out of range. --tuned refuses those."
            )
            notices.append(Notice("bounds", message))
    rows = np.array([values, np.minimum(lower, values), np.maximum(upper, values)])
    if shortest < longest:
        rows = np.column_stack([rows, [duration, shortest, longest]])
    for name in _rates(content.facts):
        guard = "--tuned refuses a ramp that breaks it."
        if name != signal.name:
            guard = f"Nothing checks it, unless the signal is {name}."
        notices.append(Notice("bounds", f"bounds cannot express limits.{name}.rate. {guard}"))
    return polyline(duration, places, values), Box(knots, *rows), notices


def _solved_again(steering: Steering, knots: int) -> Content:
    shape = {"kind": "linear", "segments": knots - 1}
    model = steering.player.statement.model
    scenario = steering.content.facts.problem | {"model": model, "shape": shape}
    try:
        return solve(assemble(scenario, model, ""))._content
    except SolveError as error:
        message = f"for a linear ramp of {knots} knots (see --knots), {error.message}"
        raise SolveError(error.reason, message) from None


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


def _visited(course: Course, signal: Signal, values: Array) -> tuple[Array, Array]:
    """Without the model, only values that the result itself takes are known to be allowed."""
    seen = np.append(course.at(course.breaks), values)
    if not (width := _FREEDOM * np.ptp(seen)) > 1e-9 * np.abs(seen).max():
        raise InputError(
            f"{signal.name} does not vary in this result, so there are no bounds to give M-LOOP. "
            "Export a control, and let the model run."
        )
    return np.maximum(values - width, seen.min()), np.minimum(values + width, seen.max())


def _reach(channel: Channel) -> tuple[float, float]:
    """The lowest and highest signal that the channel gives, with a DAC's step to spare."""
    spans = np.array([channel.calibration.span, channel.range or (-math.inf, math.inf)])
    step = channel.dac.step if channel.dac else 0.0
    ends = np.array([spans[:, 0].max() + step, spans[:, 1].min() - step])
    values = channel.calibration.signal_at(ends)
    return values.min(), values.max()


def _rates(facts: Facts) -> dict[str, float]:
    limits = facts.problem.get("limits")
    entries = limits.items() if isinstance(limits, dict) else ()
    return {n: to_si(x["rate"]) for n, x in entries if isinstance(x, dict) and "rate" in x}


def _names(signal: Signal, knots: int) -> list[str]:
    stem = re.sub(r"\W+", "_", f"{signal.name} {signal.shown_unit}".strip(), flags=re.ASCII)
    return [f"{stem}_{k}" for k in range(knots)]


def config(box: Box, signal: Signal) -> str:
    count = len(box.first)
    factors = np.where(np.arange(count) < box.knots, signal.factor, 1.0)
    entries = {
        "interface_type": "file",
        "controller_type": "gaussian_process",
        "num_params": count,
        "param_names": [*_names(signal, box.knots), _DURATION][:count],
        "min_boundary": (box.lower * factors).tolist(),
        "max_boundary": (box.upper * factors).tolist(),
        "first_params": (box.first * factors).tolist(),
        "trust_region": _TRUST_REGION,
    }
    return "".join(f"{key} = {value!r}\n" for key, value in entries.items())


def tuned(config_file: Path, parameters_file: Path, facts: Facts) -> tuple[str, Course]:
    """The signal that a config tunes, and the ramp that M-LOOP's parameters stand for."""
    settings, text = (read_text(path, MAX_TOML_BYTES) for path in (config_file, parameters_file))
    with located(config_file):
        names = [name.strip("'\"") for name in _list(settings, "param_names")]
        knots = len(names) - (names[-1] == _DURATION)
        signals = (find_signal(name, facts, None) for name in facts.final)
        signal = next((s for s in signals if _names(s, knots) == names[:knots]), None)
        if signal is None or knots < 2:
            raise InputError(
                "param_names: these are not knots of a signal of this result. "
                "Give the config that `ocp export --to mloop` wrote."
            )
        lower, upper = (_numbers(settings, names, key) for key in ("min_boundary", "max_boundary"))
    with located(parameters_file):
        given = _numbers(text, names, "params", "best_params", "first_params")
        values = np.clip(given, lower, upper)
        # M-LOOP writes eight decimals, so a value on a bound may be rounded across it.
        for k in np.flatnonzero(np.abs(values - given) > 1e-8 * np.maximum(np.abs(given), 1)):
            raise InputError(
                f"{names[k]} = {given[k]:.10g} is outside its bounds, {lower[k]:.10g} to "
                f"{upper[k]:.10g}. Check that these parameters belong to {config_file}."
            )
        duration = float(values[-1]) if knots < len(names) else facts.duration
        if duration <= 0:
            raise InputError(f"{_DURATION} is {duration:g}. Raise its lower bound above zero.")
        places, levels = np.linspace(0, 1, knots), values[:knots] / signal.factor
        slopes = np.abs(np.diff(levels)) * (knots - 1) / duration
        rate = _rates(facts).get(signal.name, math.inf)
        for k in np.flatnonzero(slopes > 1.001 * rate):
            raise InputError(
                f"from t = {places[k] * duration:.6g} s, {signal.name} moves at "
                f"{signal.show(slopes[k], 4)}/s, and limits.{signal.name}.rate is "
                f"{signal.show(rate, 4)}/s. Skip this shot, and tell M-LOOP `bad = True`."
            )
    return signal.name, polyline(duration, places, levels)


def _list(text: str, *keys: str) -> list[str]:
    for key in keys:
        if found := re.search(rf"(?m)^[ \t]*{key} *= *(?:array\()?\[([^\]]*)\]", text):
            return [word.strip() for word in found[1].strip().rstrip(",").split(",")]
    raise InputError(f"{keys[0]}: missing. Expected a line like {keys[0]} = [..., ...].")


def _numbers(text: str, names: list[str], *keys: str) -> Array:
    words = _list(text, *keys)
    with located(keys[0]):
        if len(words) != len(names):
            raise InputError(f"{len(words)} values for {len(names)} names. Give one for each.")
        try:
            return np.array([to_si(float(word)) for word in words])
        except ValueError:
            raise InputError("these are not all finite numbers. Give plain numbers.") from None
