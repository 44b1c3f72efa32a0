"""The readings of a calibration, from a table or from points, and the curves through them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ocp.errors import InputError, located
from ocp.files.columns import Choice, Finder, Wanted
from ocp.files.quantities import converts, split_quantity
from ocp.files.tables import Column, read_table
from ocp.lab.calibration import ROUND_OFF, Calibration, Fit
from ocp.lab.monotone import Part, Turn, monotonic_parts
from ocp.lab.signals import Signal
from ocp.statement.declarations import Array
from ocp.statement.entries import number
from ocp.statement.statement import Interval

ROLES = ("drive", "signal")
_ERRORS = ("error", "err", "sigma", "std", "stdev", "uncertainty", "residual", "noise", "width")
_MONITORS = ("monitor", "mon", "photodiode", "pd", "pickoff", "readback", "sense", "measured")
_DRIVE = Wanted(
    "drive",
    "V",
    aliases=("voltage", "volts", "control_voltage", "v"),
    shunned=_ERRORS + _MONITORS,
)


@dataclass(frozen=True)
class Readings:
    """Each monotonic part of them is a calibration. Clean readings have one."""

    parts: Sequence[Calibration]  # the widest first
    turns: Sequence[tuple[Interval, str]] = ()  # the signal's values in each, and its description
    extent: Interval = (0.0, 0.0)  # of the signal over all readings, if there are turns
    source: str = ""  # the table, and the columns that were used

    def covering(self, needed: Interval) -> list[Calibration]:
        return [part for part in self.parts if part.covers(*needed)]

    def check_no_turn(self, needed: Interval, signal: Signal) -> None:
        """For a ramp that no part covers: if a turn is why, say so."""
        if self.turns and self.extent[0] <= needed[0] and needed[1] <= self.extent[1]:
            _, text = max(
                self.turns, key=lambda t: min(t[0][1], needed[1]) - max(t[0][0], needed[0])
            )
            raise InputError(
                f"the ramp needs {' to '.join(map(signal.show, needed))}, and {text} Correct or "
                f"remove the rows at fault, or keep the ramp to one side with limits.{signal.name}."
            )


def from_points(points: object, signal: Signal) -> Readings:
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
    return _fitted(np.reshape(rows, (-1, 2)), labels, signal)


def from_file(path: Path, signal: Signal, choices: Mapping[str, Choice]) -> Readings:
    """From a table. A column is the one chosen, or else known by its name, or else by its unit."""
    table = read_table(path)
    names = (signal.name, *signal.aliases)
    wanted = [Wanted("signal", signal.unit, signal.kind, names, signal.shown_unit, _ERRORS), _DRIVE]
    finder = Finder(table, choices, lambda example: _as_keys(example, choices))
    for search in (finder.named, finder.by_unit, finder.by_unit):  # one find may settle the other
        for quantity in wanted:
            search(quantity)
    volts, values = finder.with_units(wanted[::-1])
    rows = np.column_stack([volts.numbers("V"), values.numbers(signal.unit, signal.kind)])
    with located(path):
        readings = _fitted(rows, [f"line {line}" for line in table.lines], signal)
    source = f"{path.name}: drive from {_named(volts)}; {signal.name} from {_named(values)}"
    return replace(readings, source=source)


def _named(column: Column) -> str:
    heading = f", {column.heading!r}" if column.heading else ""
    return f"column {column.number}{heading}" + (f", in {column.unit}" if column.unit else "")


def _as_keys(example: Mapping[str, Choice], given: Mapping[str, Choice]) -> str:
    """Whole lines for the channel file, which keep what it says already."""
    lines = []
    for key, part in (("columns", "column"), ("units", "unit")):
        entries = {
            role: value
            for role in ROLES
            for choices in (example, given)
            if (value := getattr(choices.get(role), part, None)) is not None
        }
        if entries:
            pairs = (f"{role} = {json.dumps(value)}" for role, value in entries.items())
            lines.append(f"{key} = {{{', '.join(pairs)}}}")
    return "\n  ".join(lines)


def _fitted(rows: Array, labels: Sequence[str], signal: Signal) -> Readings:
    rows, origins = np.unique(rows, axis=0, return_index=True)  # sorted, and without repeats
    if len(rows) < 2:
        raise InputError("a calibration needs at least two different points. Add one.")
    volts, values = rows.T
    steps = np.diff(values)
    if np.diff(volts).all() and ((steps > 0).all() or (steps < 0).all()):
        return Readings([Calibration(volts, values)])

    def described(turn: Turn) -> tuple[Interval, str]:
        ends = [turn.first, turn.last]
        pair = " and ".join(
            f"{labels[origins[k]]} ({volts[k]:.8g} V, {signal.show(values[k])})" for k in ends
        )
        text = f"the calibration is not monotonic between {pair}, by more than its noise."
        if volts[turn.first] == volts[turn.last]:
            text = f"{pair} give one voltage two values, so the calibration is not monotonic."
        return (values[ends].min(), values[ends].max()), text

    parts, turns = monotonic_parts(volts, values)
    if not parts:
        _, text = described(turns[0] if turns else Turn(0, len(volts) - 1))
        raise InputError(f"{text} Correct or remove one of them.")
    curves = [_curve(part, volts, values) for part in parts]
    return Readings(curves, list(map(described, turns)), (values.min(), values.max()))


def _curve(part: Part, volts: Array, values: Array) -> Calibration:
    x, y = part.x, part.y
    if len(x) == 2 and len(np.unique(volts)) > 2:  # two points would be extended
        x, y = (np.insert(ends, 1, ends.mean()) for ends in (x, y))
    curve = Calibration(x, y)
    misses = curve.signal_at(np.clip(volts[part.rows], x[0], x[-1])) - values[part.rows]
    # The fit passes through every reading that is in order, so its misses understate the noise.
    scatter = max(part.noise, float(np.sqrt(np.mean(misses**2))))
    scatter *= scatter > ROUND_OFF * float(np.ptp(y))
    return replace(curve, fit=Fit(len(part.rows), len(volts), scatter))
