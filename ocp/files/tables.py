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

from ocp.errors import InputError, located
from ocp.files.layout import Layout, cell_text, find_layout, is_number, split_heading
from ocp.files.numerals import NUMBER, decimal_mark, to_float
from ocp.files.quantities import Kind, normal_unit, unit_factor
from ocp.files.text import read_text

_SAMPLE = 300  # cells from which a column's kind is judged
_TWO_WAY = re.compile(r"^ *[-+]?[1-9]\d{0,2}[.,]\d{3} *$", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Column:
    """A column whose cells stay text until asked for, so that one nobody uses may hold anything."""

    name: str  # in lower case, with _ between its words; empty if it has no heading
    unit: str | None
    number: int  # from 1
    _path: Path = field(repr=False)
    _layout: Layout = field(repr=False)

    @property
    def heading(self) -> str:
        return self._layout.headings[self.number - 1]

    @property
    def label(self) -> str:
        return f"column {self.name!r}" if self.name else f"column {self.number}"

    @property
    def first(self) -> str:
        """Its first cell that is not empty."""
        return next(filter(None, map(cell_text, self._cells)), "")

    @property
    def numeric(self) -> bool:
        return any(map(is_number, self._cells[:_SAMPLE]))

    @property
    def unique(self) -> bool:
        """Whether no other column has its name."""
        names = [normal_name(split_heading(text)[0]) for text in self._layout.headings]
        return names.count(self.name) == 1

    @property
    def counts_rows(self) -> bool:
        """Whether it runs 0, 1, 2 or 1, 2, 3, in a table with a header."""
        cells = list(map(cell_text, self._cells[:_SAMPLE]))
        counts = ([str(start + i) for i in range(len(cells))] for start in (0, 1))
        return any(self._layout.headings) and cells in counts

    @property
    def _cells(self) -> list[str]:
        return self._layout.columns[self.number - 1]

    def numbers(
        self, unit: str, kind: Kind = "plain", *, gaps: bool = False
    ) -> NDArray[np.float64]:
        """The column in `unit`, in file order. It is finite, but NaN in empty cells if `gaps`."""
        with located(f"{self._path}: {self.label}"):
            if self.unit is None and normal_unit(unit):
                example = heading(self.name or "name", unit)
                raise InputError(f"there is no unit. Give it in brackets, like `{example}`.")
            factor = unit_factor(self.unit or "", unit, kind)
        with np.errstate(over="ignore"):
            values = self._values(gaps) * factor
        for row in np.flatnonzero(np.isinf(values))[:1]:
            cell = self._cells[row].strip()
            raise self._fault(int(row), f"{cell!r} is too large. Check its exponent.")
        return values

    def _values(self, gaps: bool) -> NDArray[np.float64]:
        cells = self._cells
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
                values[row] = np.nan if gaps and not cell_text(cell) else _cell_value(cell, marks)
            except InputError as error:
                raise self._fault(row, str(error)) from None
        return values

    def _fault(self, row: int, message: str) -> InputError:
        line = self._layout.lines[row]
        return InputError(f"{self._path}: line {line}: {self.label}: {message}")


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of a file, and the line number of each row."""

    path: Path
    columns: tuple[Column, ...]
    lines: Sequence[int] = field(repr=False)


def read_table(path: Path) -> Table:
    """Read a table of numbers, with a header or without, however it is delimited and encoded."""
    text = read_text(path)
    with located(path):
        layout = find_layout(text)
    columns = tuple(
        Column(normal_name(name), None if unit is None else normal_unit(unit), number, path, layout)
        for number, (name, unit) in enumerate(map(split_heading, layout.headings), 1)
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


def normal_name(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def _cell_value(cell: str, marks: dict[str, str | None]) -> float:
    text = cell_text(cell)
    if not text:
        raise InputError("the cell is empty. Fill it in or remove the row.")
    if not (number := NUMBER.fullmatch(text)):
        remedy = "Correct it, or start the line with # to skip it."
        if re.fullmatch(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)? ?(?![eE])[^\W\d]{1,3}", text):
            remedy = "If that is a unit, put it in the heading, as in `time (ms)`."
        raise InputError(f"{cell.strip()[:40]!r} is not a finite number. {remedy}")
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
