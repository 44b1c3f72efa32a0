"""A channel file: one analog output, and the apparatus behind it."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ocp.errors import InputError, located
from ocp.files.columns import Choice
from ocp.files.quantities import Kind, converts, unit_factor
from ocp.files.text import read_toml
from ocp.lab.calibration import Calibration
from ocp.lab.readings import ROLES, Readings, from_file, from_points
from ocp.lab.signals import Signal, find_signal
from ocp.methods.answer import Notice
from ocp.result.content import Facts
from ocp.statement.declarations import Array
from ocp.statement.entries import number, table
from ocp.statement.model import Model
from ocp.statement.scenario import as_written
from ocp.statement.statement import Interval

FORMAT = 1
MAX_BITS = 32
_SCATTER = 0.03  # of the ramp's range; a calibration that scatters more gives a warning
_KEYS = (
    "format",
    "signal",
    "calibration",
    "columns",
    "units",
    "points",
    "range",
    "bits",
    "rate",
    "lag",
)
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
    readings: Readings | None = None  # `calibration` is one of their parts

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
        readings, unit, files = _calibration(data, path, signal)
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
    return Channel(files, signal, readings.parts[0], unit, span, dac, rate, lag, readings)


def calibrated(channel: Channel, needed: Array, usual: Array) -> tuple[Channel, list[Notice]]:
    """The channel on the part of its calibration that gives the values `needed`.

    A part that gives the `usual` values too comes first, so that tuned shots keep to one part.
    """
    readings, signal, notices = channel.readings, channel.signal, []
    ends = float(needed.min()), float(needed.max())
    if readings is None or not (parts := readings.covering(ends)):
        if readings:
            with located(channel.files[-1]):
                readings.check_no_turn(ends, signal)
        return channel, []  # sampling says when the ramp leaves the table
    lowest, highest = channel.range or (-math.inf, math.inf)
    widest = np.ptp(parts[0].values)

    def demerit(part: Calibration) -> tuple[bool, bool, bool, float]:
        volts = part.volts_for(np.array(ends))
        return (
            not lowest <= volts.min() <= volts.max() <= highest,
            not part.covers(usual.min(), usual.max()),
            bool(np.ptp(part.values) < widest / 2),
            np.abs(volts).max(),
        )

    part = min(parts, key=demerit)
    if len(parts) > 1:
        message = (
            f"the calibration turns back, and {len(parts)} of its parts give this ramp. The one "
            f"from {channel.show(part.volts[0])} to {channel.show(part.volts[-1])} is used. "
            "For another, keep only its rows."
        )
        notices.append(Notice("calibration", message))
    if part.fit and part.fit.scatter > _SCATTER * np.ptp(needed) > 0:
        message = (
            f"the calibration scatters by {signal.show(part.fit.scatter, 2)}, and the whole ramp "
            f"spans {signal.show(np.ptp(needed), 3)}. The replay takes the fit as exact. "
            "Measure that range more closely."
        )
        notices.append(Notice("calibration", message))
    return replace(channel, calibration=part), notices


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
) -> tuple[Readings, str, tuple[Path, ...]]:
    for key in ("columns", "units"):
        if key in data and "calibration" not in data:
            raise InputError(f"{key}: this describes a table. Add `calibration`, or remove it.")
    if "calibration" in data and "points" in data:
        raise InputError("calibration and points both give the calibration. Keep one.")
    if "points" in data:
        with located("points"):
            return from_points(data["points"], signal), "V", (path,)
    if "calibration" in data:
        choices = _choices(data.get("columns"), data.get("units"))
        with located("calibration"):
            if not (isinstance(name := data["calibration"], str) and name.strip()):
                raise InputError("expected a table's file name. For pairs of values, use `points`.")
            return from_file(path.parent / name, signal, choices), "V", (path, path.parent / name)
    unit, ends = "V" if converts(signal.unit, "V") else signal.unit, np.array([0.0, 1.0])
    return Readings([Calibration(ends, ends * unit_factor(unit, signal.unit))]), unit, (path,)


def _choices(given_columns: object, given_units: object) -> dict[str, Choice]:
    with located("columns"):
        columns = table(given_columns, ROLES)
        for role, column in columns.items():
            if isinstance(column, float) and column.is_integer():
                columns[role] = int(column)
            elif not (isinstance(column, str) and column.strip()):
                raise InputError(f"{role}: give a heading in quotes, or a whole number from 1.")
    with located("units"):
        units = table(given_units, ROLES)
        for role, unit in units.items():
            if not isinstance(unit, str):
                raise InputError(f'{role}: give a unit in quotes, like "V".')
    return {role: Choice(columns.get(role), units.get(role)) for role in ROLES}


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
