"""The one door for tables: columns of numbers with units in, and CSV lines out."""

import math
import numbers
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ocp.errors import InputError, located, unknown
from ocp.files.layout import Layout, cell_text, find_layout, split_heading
from ocp.files.numerals import NUMBER, decimal_mark, to_float
from ocp.files.quantities import Kind, normal_unit, unit_factor
from ocp.files.text import read_text

_TWO_WAY = re.compile(r"^ *[-+]?[1-9]\d{0,2}[.,]\d{3} *$", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Column:
    """A column whose cells stay text until asked for, so that one nobody uses may hold anything."""

    name: str
    unit: str | None
    _path: Path = field(repr=False)
    _layout: Layout = field(repr=False)
    _index: int = field(repr=False)

    def numbers(self, unit: str, kind: Kind = "plain") -> NDArray[np.float64]:
        """The column in `unit`, in file order. Every value is finite."""
        layout = self._layout
        with located(f"{self._path}: line {layout.header_line}: column {self.name!r}"):
            if self.unit is None and normal_unit(unit):
                raise InputError(
                    f"there is no unit. Give it in brackets, like `{heading(self.name, unit)}`."
                )
            factor = unit_factor(self.unit or "", unit, kind)
        with np.errstate(over="ignore"):
            values = self._values() * factor
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            cell = layout.columns[self._index][row].strip()
            raise self._fault(int(row), f"{cell!r} is too large. Check its exponent.")
        return values

    def _values(self) -> NDArray[np.float64]:
        cells = self._layout.columns[self._index]
        text = "\n".join(cells)
        marks = _two_way_marks(text, self._layout)
        for mark in ".,":  # the usual case, at the speed of float()
            usual = not re.search(rf"[^-+0-9eE \n{mark}]", text)
            if usual and marks.get(mark, mark) == mark:
                with suppress(ValueError):
                    plain = cells if mark == "." else text.replace(",", ".").split("\n")
                    return np.fromiter(map(float, plain), float, len(cells))
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = _cell_value(cell, marks)
            except InputError as error:
                raise self._fault(row, str(error)) from None
        return values

    def _fault(self, row: int, message: str) -> InputError:
        line = self._layout.lines[row]
        return InputError(f"{self._path}: line {line}: column {self.name!r}: {message}")


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of a file, and the line number of each row."""

    path: Path
    columns: tuple[Column, ...]
    lines: Sequence[int] = field(repr=False)

    def find(self, *names: str) -> Column | None:
        """The first of these columns that exists, whatever its letter case."""
        for name in map(_normal_name, names):
            found = [column for column in self.columns if column.name == name]
            if len(found) > 1:
                raise InputError(
                    f"{self.path}: {len(found)} columns are named {name!r}. Rename all but one."
                )
            if found:
                return found[0]
        return None

    def column(self, *names: str) -> Column:
        """As `find`, but one of them must exist."""
        if column := self.find(*names):
            return column
        present = [column.name for column in self.columns]
        raise InputError(
            f"{self.path}: {unknown('column', names[0], present)} Head one column "
            f"{' or '.join(map(repr, names))}, with any unit after it in brackets."
        )


def read_table(path: Path) -> Table:
    """Read a table of numbers under a header, however it is delimited and encoded."""
    text = read_text(path)
    with located(path):
        layout = find_layout(text)
    columns = tuple(
        Column(_normal_name(name), None if unit is None else normal_unit(unit), path, layout, index)
        for index, (name, unit) in enumerate(map(split_heading, layout.headings))
        if _normal_name(name)
    )
    return Table(path, columns, layout.lines)


def heading(name: str, unit: str) -> str:
    """A column's heading as `read_table` reads it: "time (s)", or "psd"."""
    return f"{name} ({unit})" if unit else name


def csv_line(cells: Iterable[object]) -> str:
    """One row of CSV. Floats read back exactly, and no text becomes a spreadsheet formula."""
    return ",".join(map(_csv_cell, cells)) + "\n"


def _csv_cell(cell: object) -> str:
    if isinstance(cell, float | np.floating) and math.isfinite(cell):
        return repr(float(cell))
    if isinstance(cell, numbers.Integral):
        return str(cell)
    text = "" if cell is None else str(cell)
    if text.lstrip().startswith(tuple("=+-@＝＋－＠")) or text.startswith(("\t", "\r")):
        text = "'" + text
    # Semicolons and tabs too: some spreadsheets cut there, and a formula could follow.
    if re.search(r'[",;\t\r\n]|^\s*(?:#|%|//)', text):
        return '"' + text.replace('"', '""') + '"'
    return text


def _normal_name(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def _cell_value(cell: str, marks: dict[str, str | None]) -> float:
    text = cell_text(cell)
    if not text:
        raise InputError("the cell is empty. Fill it in or remove the row.")
    if not (number := NUMBER.fullmatch(text)):
        raise InputError(
            f"{cell.strip()[:40]!r} is not a finite number. "
            "Correct it, or start the line with # to skip it."
        )
    sign = "," if "," in text else "."
    return to_float(number, decimal_mark(number) or marks.get(sign, "." if sign == "." else None))


def _two_way_marks(column: str, layout: Layout) -> dict[str, str | None]:
    """For "." and ",": the decimal mark if it is the sign in 1.234 or 1,234; None if unclear.

    Other numbers settle it: those of the same column, or else those of the whole table.
    """
    if not _TWO_WAY.search(column.replace("−", "-")) and column.isascii():
        return {}
    decimal, grouping = _evidence(column)
    if not decimal | grouping:
        decimal, grouping = _evidence("\n".join(map("\n".join, layout.columns)))
    if not decimal | grouping:
        # A point is a decimal point, except in the style of countries where it may not be:
        # between semicolons, or where 950 stands beside 1.050.
        hundreds = layout.delimiter != "," and re.search(r"(?m)^ *-?[1-9]\d\d *$", column)
        fractions = re.search(r"(?m)^ *-?[1-9]\.\d{3} *$", column)
        decimal = set() if layout.delimiter == ";" or (hundreds and fractions) else {"."}
    marks: dict[str, str | None] = {".": None, ",": None}
    for sign, other in (".,", ",."):
        if decimal == {sign} and sign not in grouping:
            marks[sign] = sign
        elif sign in grouping and sign not in decimal:
            marks[sign] = other
    return marks


def _evidence(cells: str) -> tuple[set[str], set[str]]:
    """The signs that some cell can only be using as a decimal mark, and to group thousands."""
    decimal, grouping = set(), set()
    for sign, other in (".,", ",."):
        if sign not in cells:
            continue
        mark = re.escape(sign)
        fraction = rf"(?:\d{{4,}}|0?){mark}\d+|\d+{mark}(?:\d\d?|\d{{4,}}|\d+[eE][-+]?\d+)"
        groups = rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+(?:{mark}\d{{3}}|[{other}]\d+)"
        if re.search(rf"(?m)^ *[-+−]?(?:{fraction}) *$", cells):
            decimal.add(sign)
        if re.search(rf"(?m)^ *[-+−]?{groups} *$", cells):
            grouping.add(sign)
    return decimal, grouping
