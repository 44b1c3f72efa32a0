"""An M-LOOP config for the knots of a linear ramp, and the way from its parameters to a ramp.

The parameters are the signal at equally spaced times, in the unit in which it is shown, and then
the duration if the scenario leaves it free. Bounds cannot express a rate limit. Under one, every
knot but the first is an aim, which the ramp gets as near to as the limit allows, and its name says
so. M-LOOP reads its files with `eval`; here only literals are written, and only numbers and names
are read.
"""

import math
import re
from pathlib import Path

import numpy as np

from ocp.errors import InputError, located
from ocp.files.quantities import to_si
from ocp.files.text import MAX_TOML_BYTES, read_text
from ocp.lab.box import Box, box_around, followed
from ocp.lab.channel import Channel
from ocp.lab.knots import Knots, signal_rates, stated_rates
from ocp.lab.replay import Steering
from ocp.lab.signals import Signal, find_signal
from ocp.methods.answer import Notice
from ocp.result.content import Content
from ocp.statement.declarations import Array

_TRUST_REGION = 0.1  # of each parameter's range
_DURATION, _AIM = "duration_s", "_aim"
_NOTICEABLE = 1e-3  # of a rate limit, by which a slope may pass it unremarked


def config(
    knots: Knots,
    content: Content,
    signal: Signal,
    steering: Steering | None,
    channel: Channel | None,
) -> tuple[str, list[Notice]]:
    """A config that starts from these knots, and whose every point can be played."""
    rates = signal_rates(content, signal.name)
    box = box_around(knots, content, signal, steering, channel, min([math.inf, *rates.values()]))
    notices = [
        Notice("bounds", f"nothing keeps limits.{name}.rate, unless the signal is {name}.")
        for name in stated_rates(content.facts)
        if name not in rates
    ]
    return _text(box, signal, bool(rates)), notices


def _names(signal: Signal, knots: int, aims: bool) -> list[str]:
    stem = re.sub(r"\W+", "_", f"{signal.name} {signal.shown_unit}".strip(), flags=re.ASCII)
    return [f"{stem}_{k}" + _AIM * (aims and k > 0) for k in range(knots)]


def _text(box: Box, signal: Signal, aims: bool) -> str:
    count = len(box.first)
    factors = np.where(np.arange(count) < box.knots, signal.factor, 1.0)
    entries = {
        "interface_type": "file",
        "controller_type": "gaussian_process",
        "num_params": count,
        "param_names": [*_names(signal, box.knots, aims), _DURATION][:count],
        "min_boundary": (box.lower * factors).tolist(),
        "max_boundary": (box.upper * factors).tolist(),
        "first_params": (box.first * factors).tolist(),
        "trust_region": _TRUST_REGION,
    }
    return "".join(f"{key} = {value!r}\n" for key, value in entries.items())


def tuned(config_file: Path, parameters_file: Path, content: Content) -> tuple[str, Knots]:
    """The signal that a config tunes, and the ramp that M-LOOP's parameters stand for."""
    settings, text = (read_text(path, MAX_TOML_BYTES) for path in (config_file, parameters_file))
    with located(config_file):
        names = [name.strip("'\"") for name in _list(settings, "param_names")]
        knots = len(names) - (names[-1] == _DURATION)
        aims, facts = names[knots - 1].endswith(_AIM), content.facts
        signals = (find_signal(name, facts, None) for name in facts.final)
        signal = next((s for s in signals if _names(s, knots, aims) == names[:knots]), None)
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
        ramp = Knots(duration, places, levels, None, [])
        if not aims:
            _check_rate(ramp, signal, stated_rates(facts).get(signal.name, math.inf))
    return signal.name, _aimed(ramp, signal, signal_rates(content, signal.name)) if aims else ramp


def _aimed(aims: Knots, signal: Signal, rates: dict[str, float]) -> Knots:
    most = min([math.inf, *rates.values()]) * aims.duration / (len(aims.values) - 1)
    values, notices = followed(aims.values, most), []
    if np.abs(values - aims.values).max() > _NOTICEABLE * most:
        message = (
            f"limits.{min(rates, key=rates.__getitem__)}.rate keeps the ramp from some of its "
            f"aims. Its knots are {', '.join(map(signal.show, values))}."
        )
        notices.append(Notice("rate", message))
    return Knots(aims.duration, aims.places, values, None, notices)


def _check_rate(ramp: Knots, signal: Signal, rate: float) -> None:
    """For a config whose parameters are the knots themselves."""
    times = ramp.places * ramp.duration
    slopes = np.abs(np.diff(ramp.values)) / np.diff(times)
    for k in np.flatnonzero(slopes > (1 + _NOTICEABLE) * rate):
        raise InputError(
            f"from t = {times[k]:.6g} s, {signal.name} moves at {signal.show(slopes[k], 4)}/s, and "
            f"limits.{signal.name}.rate is {signal.show(rate, 4)}/s. Skip this shot, and tell "
            "M-LOOP `bad = True`. In a config that is exported anew, every shot keeps the rate."
        )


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
