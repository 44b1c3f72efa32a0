"""The settled signal as a function of the voltage, and its inverse.

Two points give a straight line, which is extended. More are joined by monotone cubics (Fritsch and
Butland's slopes, as in SciPy's PchipInterpolator), which are never extended.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ocp.errors import InputError, located
from ocp.files.quantities import Kind, split_quantity, unit_factor
from ocp.files.tables import Column, Table, heading, read_table
from ocp.lab.signals import Signal
from ocp.statement.declarations import Array, Indices
from ocp.statement.resolve import Interval, number

_VOLTAGE_HEADINGS = ("voltage", "volts", "control_voltage", "v")


@dataclass(frozen=True)
class Calibration:
    volts: Array  # rising
    values: Array  # strictly rising or strictly falling

    @property
    def straight(self) -> bool:
        return len(self.volts) == 2

    @property
    def span(self) -> Interval:
        """The voltages at which the signal is known."""
        return (-math.inf, math.inf) if self.straight else (self.volts[0], self.volts[-1])

    def signal_at(self, volts: Array) -> Array:
        if self.straight:
            return _line(self.volts, self.values, volts)
        piece = np.searchsorted(self.volts[1:-1], volts)
        sigma = (volts - self.volts[piece]) / np.diff(self.volts)[piece]
        values: Array = self.values[piece] + _rise(self._cubics(piece), sigma)
        return values

    def volts_for(self, values: Array) -> Array:
        """The inverse of `signal_at`, for values that the calibration covers."""
        if self.straight:
            return _line(self.values, self.volts, values)
        sign = np.sign(self.values[-1] - self.values[0])
        piece = np.searchsorted(sign * self.values[1:-1], sign * values)
        cubics, wanted = sign * self._cubics(piece), sign * (values - self.values[piece])
        sigma = np.zeros(len(values))
        for bit in 0.5 ** np.arange(1, 53):  # bisection, since a slope at an end may be zero
            sigma += bit * (_rise(cubics, sigma + bit) <= wanted)
        volts: Array = self.volts[piece] + sigma * np.diff(self.volts)[piece]
        return volts

    def _cubics(self, piece: Indices) -> Array:
        """The coefficients of sigma, sigma^2 and sigma^3 in each of these pieces."""
        widths, rises = np.diff(self.volts), np.diff(self.values)
        slopes = _slopes(widths, rises / widths)
        left, right = widths * slopes[:-1], widths * slopes[1:]
        return np.array([left, 3 * rises - 2 * left - right, left + right - 2 * rises])[:, piece]


def _line(x: Array, y: Array, at: Array) -> Array:
    values: Array = y[0] + (at - x[0]) * ((y[1] - y[0]) / (x[1] - x[0]))
    return values


def _rise(cubics: Array, sigma: Array) -> Array:
    values: Array = sigma * (cubics[0] + sigma * (cubics[1] + sigma * cubics[2]))
    return values


def _slopes(h: Array, secants: Array) -> Array:
    """A weighted harmonic mean inside; at each end a parabola's slope, unless it turns back."""
    before, after = 2 * h[1:] + h[:-1], h[1:] + 2 * h[:-1]
    inner = (before + after) / (before / secants[:-1] + after / secants[1:])
    last, near = [0, -1], [1, -2]
    ends = secants[last] + (secants[last] - secants[near]) * h[last] / (h[last] + h[near])
    ends[np.sign(ends) != np.sign(secants[last])] = 0
    return np.concatenate([ends[:1], inner, ends[1:]])


def converts(given: str | None, unit: str, kind: Kind = "plain") -> bool:
    try:
        unit_factor(given or "", unit, kind)
    except InputError:
        return False
    return True


def from_points(points: object, signal: Signal) -> Calibration:
    """From pairs of a voltage and the signal, in a channel file."""
    if not (isinstance(points, list) and all(isinstance(p, list) and len(p) == 2 for p in points)):
        raise InputError(
            f"expected pairs of a voltage and the {signal.name}, like "
            f'[["0 V", "... {signal.shown_unit}"], ["5 V", "... {signal.shown_unit}"]].'
        )
    labels, rows = [f"point {i + 1}" for i in range(len(points))], []
    for label, pair in zip(labels, points, strict=True):
        with located(label):
            in_volts = [isinstance(x, str) and converts(split_quantity(x)[1], "V") for x in pair]
            volts, value = pair[::-1] if in_volts == [False, True] else pair
            rows.append((number(volts, "V"), number(value, signal.unit, signal.kind)))
    return _checked(np.reshape(rows, (-1, 2)), labels, signal)


def from_file(path: Path, signal: Signal) -> Calibration:
    """From a table. Its two columns are known by their names, or else by their units."""
    table = read_table(path)
    named = table.find(signal.name, *signal.aliases)
    volts = _column(table, _VOLTAGE_HEADINGS, "V", "plain", named)
    values = named or _column(table, (signal.name,), signal.unit, signal.kind, volts)
    rows = np.column_stack([volts.numbers("V"), values.numbers(signal.unit, signal.kind)])
    with located(path):
        return _checked(rows, [f"line {line}" for line in table.lines], signal)


def _column(
    table: Table, names: Sequence[str], unit: str, kind: Kind, taken: Column | None
) -> Column:
    free = [column for column in table.columns if column is not taken]
    if (named := table.find(*names)) and named is not taken:
        return named
    fitting = [column for column in free if converts(column.unit, unit, kind)]
    if len(fitting) == 1:
        return fitting[0]
    headings = ", ".join(repr(heading(c.name, c.unit or "")) for c in table.columns)
    raise InputError(
        f"{table.path}: it is unclear which column holds the {names[0]}, among {headings}. "
        f"Head one like `{heading(names[0], unit)}`, with the unit that it is in."
    )


def _checked(rows: Array, labels: Sequence[str], signal: Signal) -> Calibration:
    rows, origins = np.unique(rows, axis=0, return_index=True)  # sorted, and without repeats
    if len(rows) < 2:
        raise InputError("a calibration needs at least two different points. Add one.")
    volts, values = rows.T

    def pair(i: int) -> str:
        return " and ".join(
            f"{labels[origins[k]]} ({volts[k]:.8g} V, {signal.show(values[k])})" for k in (i, i + 1)
        )

    for i in np.flatnonzero(np.diff(volts) == 0).tolist():
        raise InputError(
            f"{pair(i)} give one voltage two values, so the calibration is not monotonic. "
            "Keep one, or their mean."
        )
    trend = np.sign(np.sign(np.diff(values)).sum() or values[-1] - values[0])
    for i in np.flatnonzero(np.diff(values) * trend <= 0).tolist():
        raise InputError(
            f"the calibration is not monotonic between {pair(i)}, so a {signal.name} there has no "
            "single voltage. Correct or remove one of them."
        )
    return Calibration(volts, values)
