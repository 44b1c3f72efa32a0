"""Columns by name, from a file or from a mapping. Each remembers which columns were not used."""

import numbers
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ocp.errors import InputError, located
from ocp.files.columns import Choice, Finder, Wanted, choices_in
from ocp.files.layout import split_heading
from ocp.files.quantities import normal_unit, to_si, unit_factor
from ocp.files.tables import Table
from ocp.statement.declarations import Array
from ocp.statement.model import Model
from ocp.tasks.schedules import wanted_in

IGNORE = "-"  # in place of a column: the table's column of that name is not what it seems
SUFFIX = "_error"


def wanted(model: Model, name: str) -> Wanted:
    """How to know the column of the time, a quantity, a parameter or a quantity's error."""
    if name != "time" and name not in model._quantities and name not in model._parameters:
        own = wanted(model, name.removesuffix(SUFFIX))
        return replace(own, name=name, aliases=tuple(alias + SUFFIX for alias in own.aliases))
    own, taken = wanted_in(model, name), {other.lower() for other in model._parameters}
    return replace(own, aliases=tuple(alias for alias in own.aliases if alias not in taken))


class FileSheet:
    noun = "line"

    def __init__(self, model: Model, table: Table, columns: Mapping[str, str | int]) -> None:
        self.label, self.lines = str(table.path), np.array(table.lines, np.intp)
        self.chosen = {name for name, text in columns.items() if text != IGNORE}
        self._model, self._table, self._used = model, table, dict[str, int]()
        self._absent = set(columns) - self.chosen
        choices = choices_in(table, {name: columns[name] for name in self.chosen})
        # Headings are read in any case, unless that is all that tells two names apart.
        names = ["time", *model._quantities, *model._parameters]
        folded = [name.lower() for name in names]
        for name in (n for n in names if folded.count(n.lower()) > 1 and n not in columns):
            exact = [c for c in table.columns if split_heading(c.heading)[0] == name]
            if len(exact) == 1:
                choices[name] = Choice(exact[0].number)
            elif not exact:
                self._absent.add(name)
        self._finder = Finder(table, choices)

    def has(self, name: str) -> bool:
        return name not in self._absent and bool(self._finder.named(wanted(self._model, name)))

    def numbers(self, name: str, unit: str | None = None) -> Array:
        """In the model's unit, or in `unit`. A missing column is refused."""
        own = wanted(self._model, name)
        self._finder.named(own)
        own = own if unit is None else replace(own, unit=unit, kind="plain")
        column = self._finder.with_units([own])[0]
        self._used[name] = column.number
        return column.numbers(own.unit, own.kind, gaps=True)

    def in_percent(self, name: str) -> bool:
        own = replace(wanted(self._model, name), unit="%", kind="plain")
        if name in self._absent or not (self.has(name) or self._finder.named(own)):
            return False
        try:
            return self._finder.with_units([own])[0].unit in ("%", "percent")
        except InputError:
            return False

    def unused(self, dropped: Collection[str] = ()) -> list[str]:
        used = {number for name, number in self._used.items() if name not in dropped}
        left = [c for c in self._table.columns if c.number not in used and (c.heading or c.first)]
        return [c.heading or f"column {c.number}" for c in left]


class MappingSheet:
    """A key is a name, or a heading with its unit. None and NaN are empty cells."""

    noun = "row"

    def __init__(self, model: Model, label: str, given: Mapping[Any, Any]) -> None:
        self.label, self.chosen = label, set[str]()
        self._model, self._given, self._used = model, given, set[str]()
        self._keys: dict[str, list[Any]] = {}
        for key in given:
            self._keys.setdefault(split_heading(str(key))[0], []).append(key)
        known = [n for n in self._keys if n == "time" or n in model._quantities]
        lengths = [len(x) for name in known if (x := self._cells(name)) is not None]
        self.lines = np.arange(1, 1 + (lengths[0] if lengths else 1))

    def has(self, name: str) -> bool:
        return name in self._keys

    def in_percent(self, name: str) -> bool:
        return self.has(name) and self._unit(name) in ("%", "percent")

    def numbers(self, name: str, unit: str | None = None) -> Array:
        if not self.has(name):
            raise InputError(f"{self.label}: no {name} among {list(self._given)}. Add it.")
        own, cells = wanted(self._model, name), self._cells(name)
        unit, kind = (own.unit, own.kind) if unit is None else (unit, "plain")
        self._used.add(name)
        cells = [self._given[self._keys[name][0]]] * len(self.lines) if cells is None else cells
        with located(f"{self.label}: {name}"):
            if len(cells) != len(self.lines):
                raise InputError(
                    f"it has {len(cells)} values for {len(self.lines)} shots. Give each shot one, "
                    "with None where there is none."
                )
            factor = unit_factor(self._unit(name) or unit, unit, kind)
        if all(isinstance(cell, float) for cell in cells) and not np.isinf(cells).any():
            return np.asarray(np.multiply(cells, factor), float)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            text = isinstance(cell, str)
            if cell is None or (not cell.strip() if text else _is_nan(cell)):
                continue
            with located(f"{self.label}: row {row + 1}: {name}"):
                values[row] = to_si(cell, unit, kind) * (1.0 if text else factor)
        return values

    def unused(self, dropped: Collection[str] = ()) -> list[str]:
        used = self._used.difference(dropped)
        return [str(key) for name, keys in self._keys.items() if name not in used for key in keys]

    def _unit(self, name: str) -> str:
        return normal_unit(split_heading(str(self._keys[name][0]))[1] or "")

    def _cells(self, name: str) -> list[Any] | None:
        """None if one value serves all shots."""
        if len(self._keys[name]) > 1:
            raise InputError(f"{self.label}: {name} is given twice. Keep one.")
        column = self._given[self._keys[name][0]]
        single = isinstance(column, str) or getattr(column, "ndim", 1) == 0
        return None if single or not isinstance(column, Collection) else list(column)


def _is_nan(cell: object) -> bool:
    return isinstance(cell, numbers.Real) and cell != cell


Sheet = FileSheet | MappingSheet
