"""Find the delimiter, the header and the rows in the text of a table.

Everything is decided from the first lines, and later rows are held to that decision.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest

from ocp.errors import InputError
from ocp.files.numerals import NUMBER, plain_text
from ocp.files.units import foreign_symbols

MAX_LINES = 2_000_000
MAX_COLUMNS = 1000
MAX_CELLS = 30_000_000

_SAMPLE = 300
_MAX_LINE_LENGTH = 100_000
_SPACES = " "
_DELIMITERS = ("\t", ";", ",", "|", _SPACES)  # the first wins a tie
_EXAMPLE = "as in `time (s), voltage (V)`"
# A spreadsheet's #N/A or #DIV/0! is a bad cell, and must not hide its row as a comment would.
_HASH = r"#(?!N/?[AV]\b|[A-Z/0]+[!?]|#+[,;\t])"
_COMMENT = re.compile(rf"\s*(?:{_HASH}|%|//)")
_REMARK = re.compile(rf"\s{_HASH}.*")
_BLANK = re.compile(r'```\w*|[\s,;|"]*|[\s,;|:+]*[-=_*]{3}[-\s,;|:+=_*]*')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"(?:[^"]|"")++$')
_BRACKETS = r"\((?:[^()]|\([^()]*\))*+\)|\[[^][]*\]"
_HEADING = re.compile(rf"(.*?)\s*({_BRACKETS})")
_WORD = re.compile(rf'"[^"]*"|[^\s(\[]+(?:\s*(?:{_BRACKETS}))?|{_BRACKETS}')
_TITLE = re.compile(r"(?i)(?<=\S) +(?:vs\.?|versus|against|as a function of) +(?=[^\s(\[,;|])")
_NO_WORD = re.compile(r"(?i)|-+|n/?a|#.*|.*\d.*")
_FULL_WIDTH = str.maketrans("（）［］", "()[]")

Line = tuple[int, str]


@dataclass(frozen=True)
class Layout:
    """A table cut into text cells. `lines` holds the line number of each row.

    Without a header, every heading is empty.
    """

    delimiter: str
    headings: list[str]
    lines: list[int]
    columns: list[list[str]]


@dataclass(frozen=True)
class _Header:
    """Headings, and the lines that they span: units may have a row of their own."""

    first: int
    last: int
    headings: list[str]


def find_layout(text: str) -> Layout:
    lines = _lines(text)
    sample = [line for line in lines[: 10 * _SAMPLE] if not _COMMENT.match(line[1])][:_SAMPLE]
    delimiter = max(_DELIMITERS, key=lambda mark: sum(_merit(s, mark) for _, s in sample))
    first, width, needed = _first_row(sample, delimiter)
    above = [line for line in lines[: 10 * _SAMPLE] if line[0] < first]
    widest = max(len(_split(line, delimiter)) for number, line in sample if number >= first)
    header = _header(above, delimiter, width, needed, widest)
    header = header or _no_header(sample, delimiter, first, width)
    headings = header.headings
    if len(headings) > MAX_COLUMNS or len(headings) * len(lines) > MAX_CELLS:
        raise InputError(
            f"more than {MAX_COLUMNS} columns or {MAX_CELLS:,} cells. Keep only what is needed."
        )
    numbers: list[int] = []
    cells: list[str] = []
    for number, row in _rows(lines, header, delimiter):
        numbers.append(number)
        split = _split(row, delimiter)
        if len(split) != len(headings):
            split = _fit(number, row, delimiter, headings)
        cells += split
    columns = [cells[index :: len(headings)] for index in range(len(headings))]
    if delimiter == "|" and not (headings[0] or "".join(columns[0]).strip()):  # a drawn border
        headings, columns = headings[1:], columns[1:]
    return Layout(delimiter, headings, numbers, columns)


def split_heading(heading: str) -> tuple[str, str | None]:
    """The name in a heading, and what its closing brackets hold, if it has them."""
    match = _HEADING.fullmatch(heading) if len(heading) <= 100 else None
    return (match[1], match[2][1:-1]) if match else (heading, None)


def cell_text(cell: str) -> str:
    """A cell as it would be typed, without a remark after it."""
    text = _REMARK.sub("", cell).strip()
    return plain_text(text) if len(text) <= 200 else text[:200] + "..."


def _lines(text: str) -> list[Line]:
    """The lines that hold anything, with their numbers."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"more than {MAX_LINES:,} lines. Keep fewer rows.")
    lines = text.split("\n")
    if max(map(len, lines)) > _MAX_LINE_LENGTH:
        raise InputError(f"a line is over {_MAX_LINE_LENGTH:,} characters. Is this a table?")
    if '"' in text:
        _join_quoted(lines)
    return [
        (number, line)
        for number, line in enumerate(lines, 1)
        if line[:1].isalnum() or not _BLANK.fullmatch(line)
    ]


def _join_quoted(lines: list[str]) -> None:
    """Put a quoted cell that runs over several lines on the first of them."""
    for start, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_QUOTE.search(line) and not _COMMENT.match(line):
            for end in range(start + 1, min(start + 20, len(lines))):
                if lines[end].count('"') % 2:
                    if re.match(r'(?:[^"]|"")*+(?<![,;\t])"(?:[,;\t]|$)', lines[end]):
                        lines[start] = " ".join(lines[start : end + 1])[:_MAX_LINE_LENGTH]
                        lines[start + 1 : end + 1] = [""] * (end - start)
                    break


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACES:
        line = _REMARK.sub("", line) if "#" in line else line
        if '"' in line:
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
        return line.split()
    if '"' in line:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.split(delimiter)


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells[: MAX_COLUMNS + 1]]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_number(cell: str) -> bool:
    text = cell_text(cell)
    return bool(NUMBER.fullmatch(text)) or text.lower().lstrip("+-") in ("nan", "inf")


def _merit(line: str, delimiter: str) -> int:
    """How well a delimiter cuts a line: it should free numbers, and leave none stuck together."""
    cells = _split(line[:2000], delimiter)[:50]
    # Between commas, the "25 100" of "1,25 100,50" is two halves and not 25100.
    others = [c for c in cells if not is_number(c) or (delimiter == "," and " " in cell_text(c))]
    stuck = any(re.fullmatch(r"[-+\d.eE]*\d[\s,;|][-+\d.eE\s,;|]*", c.strip()) for c in others)
    stuck |= any(cell.strip() in _DELIMITERS for cell in others)
    return min(len(cells) - len(others), 2) - stuck


def _first_row(sample: list[Line], delimiter: str) -> tuple[int, int, int]:
    """The first typical row: its line, its width, and its width up to its last number."""
    rows = {number: _trimmed(_split(line, delimiter)) for number, line in sample}
    places = {
        number: tuple(index for index, cell in enumerate(cells) if is_number(cell))
        for number, cells in rows.items()
    }
    counts = Counter(place for place in places.values() if place)
    if not counts:
        raise InputError(
            f"no rows of numbers. A table is a header with units, {_EXAMPLE}, "
            "then rows of plain numbers."
        )
    typical = max(counts, key=lambda place: (len(place) > 1, counts[place], len(place)))
    first = next(number for number, place in places.items() if place == typical)
    if delimiter.isspace():  # gaps that align the columns, or lie within a date, add cells
        return first, len(rows[first]), len(typical)
    return first, len(rows[first]), typical[-1] + 1


def _header(
    above: list[Line], delimiter: str, width: int, needed: int, widest: int
) -> _Header | None:
    """The header among the titles and comments: the one with most units, and then the last."""
    found: list[_Header] = []
    for number, line in above[-_SAMPLE:]:
        cells = _headings(line, delimiter, width, needed)
        # A sentence has more words than the table has columns, or says what is against what.
        wordy = cells and len(cells) > widest and (delimiter == _SPACES or delimiter not in line)
        legend = cells and any(cell.endswith((":", "=")) for cell in cells[:-1])
        if cells and not (wordy or _TITLE.search(line) or (legend and _COMMENT.match(line))):
            if found and (merged := _with_units(found[-1].headings, cells)):
                found[-1] = _Header(found[-1].first, number, merged)
            else:
                found.append(_Header(number, number, cells))
    if not found:
        return None
    comments = {number for number, line in above if _COMMENT.match(line)}
    nearest = max((header.first for header in found if header.first not in comments), default=0)

    def merit(header: _Header) -> tuple[int, int]:
        units = sum(split_heading(cell)[1] is not None for cell in header.headings)
        if header.first == nearest:  # with no units and an empty line below, it may be a title
            return min(units, 2) + bool(units or header.last + 1 in dict(above)), header.first
        return (min(units, 2) if units > 1 or header.first in comments else -1), header.first

    best = max(found, key=merit)
    # The same names over earlier rows: the table starts there, and those rows must not be lost.
    rows = [number for number, _ in above if number not in comments and number < best.first]
    for header in found:
        if _names(header.headings) == _names(best.headings) and rows and header.last < rows[-1]:
            return header
    return best


def _no_header(sample: list[Line], delimiter: str, first: int, width: int) -> _Header:
    """Empty headings, just above the first line that is not a title."""
    rows = [_trimmed(_split(line, delimiter)) for _, line in sample]
    start = typical = [number for number, _ in sample].index(first)
    while start and _damaged_row(rows[start - 1], rows[typical]):
        start -= 1
    whole = all(re.fullmatch(r"[-+]?\d+", cell) for cell in rows[typical])
    if delimiter == "," and whole and start and 1 < len(rows[start - 1]) < width:
        raise InputError(
            f"line {first}: no header above this row names its {width} columns. Add one with "
            f"units, {_EXAMPLE}. Decimal commas need semicolons or tabs between columns."
        )
    filled = {sum(map(bool, row)) for row in rows[start:]}
    if delimiter == "\t" and len(filled) == 1 and len(set(map(len, rows[start:]))) > 1:
        width = filled.pop()  # the tabs only align
    above = sample[start][0] - 1
    return _Header(above, above, [""] * width)


def _damaged_row(cells: list[str], typical: list[str]) -> bool:
    """Whether a line is a row with a bad cell, which must be named and not skipped."""
    if cells == ["", *map(str, range(len(cells) - 1))]:  # what pandas writes for no header
        return False
    lead = next(i for i, cell in enumerate(typical) if is_number(cell))
    if len(cells) > lead + 1 and is_number(cells[lead]):
        return True
    return len(cells) == len(typical) and all(map(_NO_WORD.fullmatch, cells))


def _names(headings: list[str]) -> list[str]:
    return sorted(split_heading(heading)[0].lower() for heading in headings)


def _rows(lines: list[Line], header: _Header, delimiter: str) -> Iterator[Line]:
    """The rows under a header. It may recur, where files were joined, but it may not change."""
    width = len(header.headings)
    word = _names(header.headings)[-1].partition(" ")[0]
    for number, line in lines:
        if number <= header.last:
            continue
        suspect = any(header.headings) and not line[0].isdigit() and word in line.lower()
        if suspect and (again := _headings(line, delimiter, width, width)):
            if again == header.headings:
                continue
            if _names(again) == _names(header.headings):
                raise InputError(
                    f"line {number}: a second header differs from that on line {header.first}. "
                    "Keep one table in a file."
                )
        if not _COMMENT.match(line):
            yield number, line


def _headings(line: str, delimiter: str, width: int, needed: int) -> list[str] | None:
    """The line cut into one heading a column, if it can be. It may have its own delimiter."""
    line = re.sub(r'^( *"?)(?:#+|%+|//) *', r"\1", line).translate(_FULL_WIDTH)
    line = re.sub(r"(?i)^ *columns? *: *", "", line)
    if delimiter == _SPACES:
        line = line.strip()
    short = line[:2000]
    cuts = [
        *([] if delimiter == _SPACES else [_split(line, delimiter)]),
        *(_split(short, mark) for mark in _DELIMITERS[:-1] if mark in short),
        re.split(r"\s{2,}", short.strip()),
        [word.strip('"') for word in _WORD.findall(short)],
        re.split(r"(?<=[)\]])\s+", short.strip()),
    ]
    if delimiter != _SPACES and delimiter in line:
        cuts = cuts[:1]
    fitting = [
        cells
        for cells in map(_trimmed, cuts)
        if len(cells) >= needed and not any(map(is_number, cells))
    ]
    return min(fitting, key=lambda cells: len(cells) != width, default=None)


def _with_units(names: list[str], units: list[str]) -> list[str] | None:
    """Headings from a row of names over a row of units, or None if that is not what they are."""
    if len(names) < len(units):
        return None
    merged = []
    for name, cell in zip_longest(names, units, fillvalue=""):
        own, unit = split_heading(name)[1], cell[1:-1] if re.fullmatch(_BRACKETS, cell) else cell
        if own is not None and unit not in ("", "-", own):  # the row may only repeat a unit
            return None
        if own is None and unit == cell and unit not in ("", "-") and not is_unit(unit):
            return None
        merged.append(f"{name} [{unit}]" if unit and own is None else name)
    return merged


def is_unit(text: str) -> bool:
    try:
        return len(text) < 20 and not foreign_symbols(plain_text(text).replace("μ", "u"))
    except InputError:
        return False


def _fit(number: int, row: str, delimiter: str, headings: list[str]) -> list[str]:
    """A row of another width cut to fit, if no number can land under the wrong heading."""
    cells, width = _split(row, delimiter), len(headings)
    if delimiter == _SPACES:
        if len(aligned := re.split(r"\s{2,}|\t", row.strip())) == width:
            return aligned
        if len(cells) > width and not is_number(cells[width - 1]):  # a note of several words
            return [*cells[: width - 1], " ".join(cells[width - 1 :])]
    elif delimiter == "\t" and len(filled := [c for c in cells if c.strip()]) == width:
        return filled
    elif not any(map(is_number, cells[width:])):
        return (cells + [""] * width)[:width]
    raise InputError(
        f"line {number}: `{row.strip()[:80]}` has {len(cells)} cells under {width} headings. "
        "Give each column one heading and one value, or start the line with # to skip it."
    )
