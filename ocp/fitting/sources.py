"""From what the user names to open tables: the runs, their schedules, and whose `columns` are."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import casadi as ca

from ocp.errors import InputError, located, unknown
from ocp.files.columns import Finder, choices_in
from ocp.files.tables import Table, read_table
from ocp.fitting.sheets import IGNORE, SUFFIX, wanted
from ocp.result.solution import Solution, read
from ocp.statement.catalog import bundled_tables
from ocp.statement.model import Model


@dataclass(eq=False)
class Source:
    label: str
    content: Table | Mapping[Any, Any] | Solution
    columns: dict[str, str | int] = field(default_factory=dict)


def open_runs(
    model: Model, data: object, schedule: object, columns: object
) -> list[tuple[Source, Source | None]]:
    """Each run's data and schedule. A schedule that serves several runs is one Source."""
    tables = _listed("data", data)
    if not tables or any(item is None for _, item in tables):
        raise InputError("data: give a file's path or a mapping of columns, or a list of these.")
    given = _listed("schedule", schedule)
    if len(given) not in (1, len(tables)):
        raise InputError(
            f"schedule: there are {len(given)} for {len(tables)} runs. Give one for all, or one "
            "for each, with None for a run that needs none."
        )
    runs = [_opened(label, item, results=False) for label, item in tables]
    ramps = [None if x is None else _opened(label, x, results=True) for label, x in given]
    _share_columns(model, runs, [ramp for ramp in ramps if ramp], columns)
    return list(zip(runs, ramps * (len(runs) // len(ramps)), strict=True))


def _listed(key: str, given: object) -> list[tuple[str, object]]:
    if isinstance(given, list | tuple):
        return [(f"{key}[{i}]", item) for i, item in enumerate(given)]
    return [(key, given)]


def _opened(label: str, given: Any, results: bool) -> Source:
    if isinstance(given, str | os.PathLike):
        name = str(given)
        if results and name.lower().endswith(".json"):
            return Source(name, read(given))
        path = Path(given) if os.path.isfile(given) else bundled_tables().get(name, Path(given))  # noqa: PTH113
        return Source(name, read_table(path))
    if results and isinstance(given, Solution):
        return Source(label, given)
    if hasattr(given, "keys"):  # a DataFrame is no Mapping
        return Source(label, dict(given))
    raise InputError(f"{label}: give a file's path or a mapping of columns, not {given!r:.60}.")


def _share_columns(model: Model, runs: list[Source], ramps: list[Source], columns: object) -> None:
    """Give each choice of a column to the tables that it is meant for.

    A heading is meant for the tables that have it. A number is meant for those whose headings do
    not say; if all do, for the data. A name may also start with `data.` or `schedule.`.
    """
    if not isinstance(columns, Mapping | None):
        raise InputError('columns: give them by quantity, as in {"time": "1 ms"}.')
    names = ["time", *model._quantities, *model._parameters]
    names += [name + SUFFIX for name in model._quantities]
    for key, text in (columns or {}).items():
        side, _, name = str(key).rpartition(".")
        with located("--column"):
            if side not in ("", "data", "schedule"):
                raise unknown("table", side, ("data", "schedule"))
            if name not in names:
                raise unknown("quantity", name, names)
        if side:
            sources = runs if side == "data" else ramps
        elif text == IGNORE or not (name == "time" or _drives(model, name)):
            sources = runs
        else:
            sources = runs + ramps if name == "time" else ramps or runs
        files = {s: s.content for s in sources if isinstance(s.content, Table)}
        if not files:
            raise InputError(
                f"--column {key}: it is for a table's file, and there is none. Drop it."
            )
        if text == IGNORE:
            meant = [source for source in files if source in runs]
        elif str(text).strip().partition(" ")[0].isdecimal():
            meant = [s for s, table in files.items() if not _says(model, table, name)]
        else:
            meant = [s for s, table in files.items() if _has_heading(table, name, text)]
        for source in meant or [s for s in files if s in runs] or files:
            if side or name not in source.columns:
                source.columns[name] = text


def _drives(model: Model, name: str) -> bool:
    """Whether a quantity is made of controls and parameters, so that a schedule may hold it."""
    if name not in model._quantities:
        return False
    expression = ca.SX(model._quantities[name].expression)
    on = [
        n
        for n in (*model._controls, *model._states)
        if ca.depends_on(expression, model._quantities[n].expression)
    ]
    return len(on) == 1 and on[0] in model._controls


def _says(model: Model, table: Table, name: str) -> bool:
    finder, own = Finder(table, {}), wanted(model, name)
    try:
        return bool(finder.named(own) and finder.with_units([own]))
    except InputError:
        return False


def _has_heading(table: Table, name: str, text: object) -> bool:
    try:
        return bool(Finder(table, choices_in(table, {name: text})))
    except InputError:
        return False
