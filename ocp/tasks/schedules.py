"""A user's own schedule, from a table, a mapping or a result, made ready to play."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ocp.errors import InputError, located, unknown
from ocp.files.columns import Choice, Finder, Wanted, as_options, choices_in
from ocp.files.quantities import to_si
from ocp.files.tables import Table, read_table
from ocp.methods.answer import Notice
from ocp.numerics.polynomials import locate
from ocp.result.solution import Solution, read
from ocp.statement.catalog import find_table
from ocp.statement.declarations import Array, Indices
from ocp.statement.model import Model
from ocp.verification.physics import Physics
from ocp.verification.playback import Player, Schedule

MAX_ROWS = 200_000
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Rows:
    times: Array
    signals: dict[str, Array]  # one for each control, in order


def read_schedule(
    player: Player, given: object, columns: Mapping[str, str | int] | None = None
) -> tuple[Schedule, list[Notice]]:
    """From a table's path, a result's path, a mapping of columns, or a Solution.

    `columns` holds "COLUMN [UNIT]" by quantity, for a table whose headings do not say.
    """
    if not isinstance(columns, Mapping | None):
        raise InputError('columns: give them by quantity, as in {"time": "1 ms"}.')
    if isinstance(given, str | os.PathLike) and str(given).lower().endswith(".json"):
        given = read(given)
    if columns and not isinstance(given, str | os.PathLike):
        raise InputError("--column is for a schedule that is a table's file. Leave it out.")
    with np.errstate(all="ignore"):
        return _schedule(player, given, columns or {})


def _schedule(
    player: Player, given: object, columns: Mapping[str, str | int]
) -> tuple[Schedule, list[Notice]]:
    physics = player.physics
    if isinstance(given, Solution):
        curves, end = given._content.curves, given.duration
        with located("schedule"):
            for name in physics.controls:
                if name not in curves.names:
                    raise unknown("control", name, curves.names)
            duration, notices = _duration(player, 0.0, end)
        breaks = np.append(curves.breaks[curves.breaks < duration / end] * end / duration, 1.0)

        def controls(places: Array) -> Array:
            series = curves(np.minimum(places * (duration / end), 1.0))
            return np.array([series[n] for n in physics.controls]).reshape(-1, len(places)).T

        chosen = {n: x for n, x in given.chosen.items() if n in player.statement.choose}
        with located("schedule"):
            joints = _joints(player, duration, given)
        return Schedule(duration, np.union1d(breaks, joints), controls, joints, chosen), notices
    if isinstance(given, Mapping):
        with located("schedule"):
            return _joined(player, rows_of_mapping(physics, given))
    if not isinstance(given, str | os.PathLike):
        raise InputError("schedule: give a file's path, a Solution, or a mapping of columns.")
    rows = rows_of_table(physics, read_table(find_table(given)), columns)
    with located(given):
        return _joined(player, rows)


def _joints(player: Player, duration: float, result: Solution | None = None) -> tuple[float, ...]:
    """Where the stages meet. One of free duration takes its time from the result, or the rest."""
    stages = player.statement.stages
    if not stages:
        return ()
    solved = {x.name: x.end - x.start for x in (result.stages if result else ())}
    lengths = np.array(
        [
            x.duration[0] if x.duration[0] == x.duration[1] else solved.get(x.name, np.nan)
            for x in stages
        ]
    )
    if (free := np.isnan(lengths)).sum() > 1:
        name = stages[int(np.argmax(free))].name
        raise InputError(
            f"it does not say when the stage {name!r} ends. Give stages.{name}.duration, or play "
            "the result.json of a solve."
        )
    lengths[free] = duration - np.nansum(lengths)
    ends = np.cumsum(lengths) / duration
    if (lengths <= 0).any() or (ends[:-1] >= 1).any():
        raise InputError(f"it ends at t = {duration:.8g}, before the last stage. Extend it.")
    return tuple(ends[:-1].tolist())


def wanted_in(model: Model, name: str) -> Wanted:
    """How to know the column of "time", or of a quantity or a parameter of this model."""
    if name == "time":  # a model that names no unit at all takes it with seconds or without
        wanted = Wanted(name, "s", aliases=("t", "tau"), bare=not model._clock)
    else:
        declared = model._quantities.get(name) or model._parameters[name]
        usual = model._displays[name].unit if name in model._displays else ""
        wanted = Wanted(name, declared.unit, declared.kind, model._aliases.get(name, ()), usual)
    taken = {other.lower() for other in model._quantities}
    return replace(wanted, aliases=tuple(a for a in wanted.aliases if a.lower() not in taken))


def _groups(physics: Physics, controls: Sequence[int] | None) -> list[list[str]]:
    """The names by which each of these controls may be given; by default, of every control."""
    numbers = range(len(physics.controls)) if controls is None else controls
    return [physics.stand_ins(j) for j in numbers]


def rows_of_table(
    physics: Physics,
    table: Table,
    columns: Mapping[str, str | int],
    controls: Sequence[int] | None = None,
) -> Rows:
    model, path, groups = physics.model, table.path, [["time"], *_groups(physics, controls)]
    for name in columns:
        if not any(name in group for group in groups):
            _check_present(physics, path, name)
            with located("--column"):
                raise unknown("quantity", name, [name for group in groups for name in group])

    def advice(example: Mapping[str, Choice]) -> str:
        others = (" or ".join(g) for g in groups if len(g) > 1 and set(g) & set(example))
        return as_options(example) + "".join(f"\nThe table may give {x}." for x in others)

    finder, wanted = Finder(table, choices_in(table, columns), advice), []
    for group in groups:
        if len(chosen := [name for name in group if name in columns]) > 1:
            raise InputError(f"--column: {' and '.join(chosen)} are one control. Keep one.")
        options = [wanted_in(model, name) for name in chosen or group]
        # A control comes before the outputs that stand for it, as our own tables hold them all.
        found = next((option for option in options if finder.named(option)), None)
        if found is None and group != ["time"]:
            for name in sorted(set(model._quantities) - set(physics.names)):
                if finder.named(wanted_in(model, name)):
                    _check_present(physics, path, name)
        wanted.append(found or finder.likeliest(options))
    pairs = zip(wanted, finder.with_units(wanted), strict=True)
    values = {quantity.name: c.numbers(quantity.unit, quantity.kind) for quantity, c in pairs}
    return Rows(values.pop("time"), values)


def _check_present(physics: Physics, path: Path, name: str) -> None:
    if name in physics.model._quantities and name not in physics.names:
        absent = ", ".join(n for n, p in physics.model._parameters.items() if p.optional)
        raise InputError(f"{path}: to play a {name}, the scenario must give {absent}.")


def rows_of_mapping(
    physics: Physics, given: Mapping[str, Any], controls: Sequence[int] | None = None
) -> Rows:
    def column(names: list[str]) -> tuple[str, Array]:
        name = next((name for name in names if name in given), None)
        if name is None:
            raise InputError(f"no {' or '.join(names)} among {list(given)}. Add it.")
        quantity = physics.model._quantities.get(name)
        unit, kind = (quantity.unit, quantity.kind) if quantity else ("s", "plain")
        with located(name):
            if not isinstance(given[name], list | tuple | np.ndarray):
                raise InputError("expected a list of values, one for each time.")
            return name, np.array([to_si(x, unit, kind) for x in given[name]])

    times = column(["time"])[1]
    signals = dict(map(column, _groups(physics, controls)))
    for name, values in signals.items():
        if len(values) != len(times):
            raise InputError(f"{name} has {len(values)} values for {len(times)} times.")
    return Rows(times, signals)


def _duration(player: Player, first: float, last: float) -> tuple[float, list[Notice]]:
    statement = player.statement
    duration = statement.duration[0] if statement.fixed_duration else last
    span = f"the schedule runs from t = {first:.8g} to {last:.8g}"
    if last <= 0 or first >= duration:
        raise InputError(f"{span}, so none of it is played. Start it at t = 0.")
    if last < duration * (1 - 1e-6):
        raise InputError(
            f"{span}, but goal.duration is {duration:.8g}. Extend it, or set that key."
        )
    notices = []
    if first > _ROUND_OFF * duration:
        message = f"the schedule starts at t = {first:.8g}, and its first value is held until then."
        notices.append(Notice("late_start", message))
    if first < -_ROUND_OFF * duration or last > duration * (1 + 1e-6):
        notices.append(Notice("truncated", f"{span}, and only 0 to {duration:.8g} is played."))
    elif not statement.duration[0] <= duration <= statement.duration[1]:
        notices.append(Notice("limit", f"{span}, which goal.duration does not allow."))
    return duration, notices


def in_time_order(rows: Rows) -> tuple[Array, Array]:
    """The times, and the signals as (row, signal)."""
    if not 2 <= len(rows.times) <= MAX_ROWS:
        raise InputError(f"it has {len(rows.times)} rows. Give from 2 to {MAX_ROWS:,}.")
    steps = np.diff(rows.times)
    in_order = (steps >= 0).all()
    order = np.argsort(rows.times, kind="stable")
    times, values = (
        rows.times[order],
        np.array([*rows.signals.values()]).reshape(-1, len(order)).T[order],
    )
    jumps = (np.diff(times) == 0) & (np.diff(values, axis=0) != 0).any(axis=1)
    if jumps.any() and not in_order:
        raise InputError(
            f"two rows at t = {times[1:][jumps][0]:.8g} differ, and the rows are not in order, so "
            "it is unclear which comes first. Sort the rows by time."
        )
    return times, values


def _joined(player: Player, rows: Rows) -> tuple[Schedule, list[Notice]]:
    """Straight lines between the rows, in the quantities that the user gave."""
    times, values = in_time_order(rows)
    duration, notices = _duration(player, times[0], times[-1])
    if added := int(times[0] > _ROUND_OFF * duration):
        times, values = np.append(0.0, times), np.vstack([values[:1], values])
    starts = np.flatnonzero(np.diff(times) > 0)
    corners = np.append(times[starts], times[-1]) / duration
    physics, vectors, joints = player.physics, player.vectors({}), _joints(player, duration)
    lowers, uppers, scale, _ = np.array([physics.constants(p)[1] for p in vectors]).transpose(
        1, 0, 2
    )
    near = np.clip(np.where(scale > 0, scale, 1.0), lowers, uppers)

    def unclipped(signals: Array, stage: Indices | int) -> Array:
        u = np.broadcast_to(near[stage], (len(signals), near.shape[1]))
        y = np.zeros((len(signals), len(physics.states)))
        for name, wanted in zip(rows.signals, signals.T, strict=True):
            u = player.controls_for(name, wanted, y, u, np.zeros(len(u)), vectors[stage])
        return u

    # A row on a joint ends the earlier stage, unless it is the second of a jump.
    later = np.append(False, np.diff(times) == 0)
    stage = np.searchsorted(joints, times / duration + np.where(later, 1e-12, -1e-12))
    u, lower, upper = unclipped(values, stage), lowers[stage], uppers[stage]
    slack = _ROUND_OFF * np.nanmax(np.abs(u), axis=0, initial=0)
    outside = ~((u >= lower - slack) & (u <= upper + slack))
    outside[:added] = False  # a fault is named by the user's own row
    for row, j in np.argwhere(outside):
        name, control = list(rows.signals)[j], physics.controls[j]
        quantities = physics.model._quantities
        raise InputError(
            f"at t = {times[row]:.8g}, {name} = {values[row, j]:.8g} {quantities[name].unit} puts "
            f"{control} outside its range, {lower[row, j]:g} to {upper[row, j]:g} "
            f"{quantities[control].unit}. Check that row and the column's unit."
        )

    def controls(places: Array) -> Array:
        piece, sigma = locate(corners, places)
        first, along = starts[piece], sigma[:, None]
        signals = values.take(first, 0) * (1 - along) + values.take(first + 1, 0) * along
        own = np.searchsorted(joints, places, "right") if joints else 0
        clipped: Array = np.clip(unclipped(signals, own), lowers[own], uppers[own])
        return clipped

    inner = corners[(corners > 1e-13) & (corners < 1 - 1e-13)]
    return Schedule(duration, np.union1d([0.0, *joints, 1.0], inner), controls, joints), notices
