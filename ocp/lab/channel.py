"""A channel file: one analog output, and the apparatus behind it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ocp.errors import InputError, located
from ocp.files.quantities import Kind, unit_factor
from ocp.files.text import read_toml
from ocp.lab.calibration import Calibration, converts, from_file, from_points
from ocp.lab.signals import Signal, find_signal
from ocp.result.content import Facts
from ocp.statement.declarations import Array
from ocp.statement.model import Model
from ocp.statement.resolve import Interval, number, table
from ocp.statement.scenario import as_written

FORMAT = 1
MAX_BITS = 32
_KEYS = ("format", "signal", "calibration", "points", "range", "bits", "rate", "lag")
_REQUIRED = {"signal": 'signal = "NAME", a control or output', "rate": 'rate = "1 kHz" or the like'}


@dataclass(frozen=True)
class Dac:
    """2^bits equal steps up from `bottom`. The highest code is one step short of `top`."""

    bottom: float
    top: float
    bits: int

    @property
    def step(self) -> float:
        return math.ldexp(self.top - self.bottom, -self.bits)

    def codes(self, volts: Array) -> Array:
        """The nearest codes, whether or not the DAC has them."""
        return np.rint((volts - self.bottom) / self.step)

    def output(self, volts: Array) -> Array:
        codes: Array = np.minimum(self.codes(volts), 2**self.bits - 1)
        return self.bottom + self.step * codes


@dataclass(frozen=True)
class Channel:
    files: tuple[Path, ...]  # the channel file, and then any table that it names
    signal: Signal
    calibration: Calibration
    unit: str  # of the output: volts, or the signal's own if there is no calibration
    range: Interval | None
    dac: Dac | None
    rate: float
    lag: float

    def show(self, output: float) -> str:
        return f"{output:.8g} {self.unit}".strip()


def read_channel(path: Path, facts: Facts, model: Model | None) -> Channel:
    data = as_written(read_toml(path))
    with located(path):
        _check_format(data.get("format", FORMAT))
        data = table(data, _KEYS)
        for key, example in _REQUIRED.items():
            if key not in data:
                raise InputError(f"{key}: missing. Add {example}.")
        with located("signal"):
            signal = find_signal(data["signal"], facts, model)
        calibration, unit, files = _calibration(data, path, signal)
        with located("range"):
            span = _range(data.get("range"), signal, unit)
        with located("bits"):
            dac = _dac(data.get("bits"), span)
        with located("rate"):
            if (rate := number(data["rate"], "Hz")) <= 0:
                raise InputError("it must be positive. Give the samples a second, like '1 kHz'.")
        with located("lag"):
            if (lag := number(data.get("lag", 0), "s")) < 0:
                raise InputError("it is negative. Give the 1/e time of the response to a step.")
    return Channel(files, signal, calibration, unit, span, dac, rate, lag)


def _check_format(version: object) -> None:
    if isinstance(version, float) and version > FORMAT and version.is_integer():
        raise InputError(
            f"format: {version:g} is for a newer feshbach-ocp, and this one reads up to format "
            f"{FORMAT}. Upgrade it."
        )
    if version not in (FORMAT, str(FORMAT)) or version is True:
        raise InputError(f"format: {version!r:.40} is no format. Write format = {FORMAT}.")


def _calibration(
    data: dict[str, Any], path: Path, signal: Signal
) -> tuple[Calibration, str, tuple[Path, ...]]:
    if "calibration" in data and "points" in data:
        raise InputError("calibration and points both give the calibration. Keep one.")
    if "points" in data:
        with located("points"):
            return from_points(data["points"], signal), "V", (path,)
    if "calibration" in data:
        with located("calibration"):
            if not (isinstance(name := data["calibration"], str) and name.strip()):
                raise InputError("expected a table's file name. For pairs of values, use `points`.")
            return from_file(path.parent / name, signal), "V", (path, path.parent / name)
    unit, ends = "V" if converts(signal.unit, "V") else signal.unit, np.array([0.0, 1.0])
    return Calibration(ends, ends * unit_factor(unit, signal.unit)), unit, (path,)


def _range(given: object, signal: Signal, unit: str) -> Interval | None:
    if given is None:
        return None
    if not (isinstance(given, list) and len(given) == 2):
        raise InputError('expected the lowest and the highest output, like ["-10 V", "10 V"].')
    kind: Kind = "plain" if unit == "V" else signal.kind
    try:
        lower, upper = (number(end, unit, kind) for end in given)
    except InputError as error:
        if unit == "V":
            raise
        raise InputError(
            f"{error} The output is the {signal.name} itself, unless you add `calibration` or "
            "`points`."
        ) from None
    if not 0 < upper - lower < math.inf:
        raise InputError(f"{given[0]!r} to {given[1]!r} is no range. Give the lower end first.")
    return lower, upper


def _dac(given: object, span: Interval | None) -> Dac | None:
    if given is None:
        return None
    if (bits := number(given)) % 1 or not 1 <= bits <= MAX_BITS:
        raise InputError(f"give a whole number from 1 to {MAX_BITS}, not {bits:g}.")
    if span is None:
        raise InputError('they divide the range, which is missing. Add range = ["-10 V", "10 V"].')
    return Dac(*span, int(bits))
