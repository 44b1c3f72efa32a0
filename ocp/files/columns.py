"""Which column of a table holds what. When two could be meant, the user must say."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from ocp.errors import InputError, located, unknown
from ocp.files.layout import is_unit, split_heading
from ocp.files.quantities import Kind, converts, normal_unit, unit_factor
from ocp.files.tables import Column, Table, normal_name

_SHOWN = 12  # columns in a message
_SUFFIX = re.compile(r"\s*/\s*|_|\s+in\s+|\s+")  # t/ms, time_ms, time in ms
_COUNTERS = ("", "index", "i", "n", "no", "nr", "row", "run", "shot", "point")


@dataclass(frozen=True)
class Wanted:
    """A quantity to look for. Its numbers are returned in `unit`."""

    name: str
    unit: str
    kind: Kind = "plain"
    aliases: tuple[str, ...] = ()
    usual_unit: str = ""  # for the example in a message
    shunned: tuple[str, ...] = ()  # words in the heading of a column that only looks like it
    bare: bool = False  # whether a column with no unit is taken to be in `unit`


@dataclass(frozen=True)
class Choice:
    """What the user says of a quantity: its column, by heading or by number from 1, and unit."""

    column: str | int | None = None
    unit: str | None = None


# The words that tell a user how to give these choices, in a channel file or on a command line.
Advice = Callable[[Mapping[str, Choice]], str]


def as_options(choices: Mapping[str, Choice]) -> str:
    """The Advice of a command that takes --column."""
    words = (f"{name}={c.column} {c.unit or ''}".strip() for name, c in choices.items())
    return " ".join(f'--column "{word}"' for word in words)


def choices_in(table: Table, given: Mapping[str, object]) -> dict[str, Choice]:
    """From "COLUMN [UNIT]" by quantity. Both may hold spaces, so the table settles the cut."""
    choices = {}
    for name, text in given.items():
        if isinstance(text, bool) or not isinstance(text, str | int) or not str(text).strip():
            raise InputError(
                f"--column {name}: give a heading or a number from 1, and then any unit, as in "
                f'"{name}=2".'
            )
        words = str(text).split()
        cuts = (n for n in range(len(words), 0, -1) if _matching(table, " ".join(words[:n])))
        cut = next(cuts, 1 if words[0].isdecimal() else len(words))
        choices[name] = Choice(" ".join(words[:cut]), " ".join(words[cut:]) or None)
    return choices


class Finder:
    """Finds columns in one table, and never gives the same one for two quantities."""

    def __init__(
        self, table: Table, choices: Mapping[str, Choice], advice: Advice = as_options
    ) -> None:
        self._table, self._choices, self._advice = table, choices, advice
        self._found: dict[str, Column] = {}
        for name, choice in choices.items():
            if choice.column is not None:
                self._found[name] = self._chosen(name, choice.column)

    def named(self, wanted: Wanted) -> Column | None:
        """The column that the user chose, or else the one whose heading names the quantity."""
        if wanted.name not in self._found:
            names = {normal_name(name) for name in (wanted.name, *wanted.aliases)}
            called = [c for c in self._free() if _reading(c, wanted)[0] in names]
            rivals = [c for c in called if _may_hold(c, wanted)]
            own = [c for c in rivals if split_heading(c.heading)[0] == wanted.name]
            if len(own) == 1 and _has_unit(own[0], wanted):  # `time (s)` beats a bare `T`
                rivals = [c for c in rivals if c in own or _reading(c, wanted)[1]]
            if len(rivals) > 1:
                raise self._unclear([wanted], rivals)
            if not rivals:
                return None
            self._found[wanted.name] = rivals[0]
        return self._found[wanted.name]

    def likeliest(self, options: Sequence[Wanted]) -> Wanted:
        """Of quantities that could stand for each other, the one to ask the user about."""
        return max(options, key=lambda w: any(_has_unit(c, w) for c in self._rivals(w)))

    def by_unit(self, wanted: Wanted) -> Column | None:
        """The only column left that can hold the quantity. One with no unit can hold anything."""
        rivals = [] if wanted.name in self._found else self._rivals(wanted)
        if len(rivals) == 1 and not _shunned(rivals[0], wanted):
            self._found[wanted.name] = rivals[0]
        return self._found.get(wanted.name)

    def with_units(self, wanted: Sequence[Wanted]) -> list[Column]:
        """The columns of these quantities, each with its unit settled. All must have been found."""
        if missing := [w for w in wanted if w.name not in self._found]:
            for quantity, column in itertools.product(missing, self._free()):
                if column.name in map(
                    normal_name, (quantity.name, *quantity.aliases[:1])
                ):  # its unit may be what is wrong
                    self._check_unit(column, quantity)
            raise self._unclear(missing)
        columns = [self._with_unit(self._found[w.name], w) for w in wanted]
        bare = [(w, c) for w, c in zip(wanted, columns, strict=True) if w.unit and not c.unit]
        if bare:
            example = {w.name: Choice(_reference(c), w.usual_unit or w.unit) for w, c in bare}
            raise InputError(
                f"{self._table.path}: there is no unit for "
                f"{' or '.join(c.label for _, c in bare)}, and none is guessed. Put it in brackets "
                f"in the heading, or add this with the right unit:\n  {self._advice(example)}"
            )
        return columns

    def _unclear(self, wanted: Sequence[Wanted], rivals: Sequence[Column] = ()) -> InputError:
        """The refusal that shows the table's columns, and what to add."""
        example, used = {}, list[Column]()
        for quantity in wanted:
            left = [c for c in rivals or self._rivals(quantity) if c not in used]
            likely = sorted(left, key=lambda c: (_shunned(c, quantity), not _has_unit(c, quantity)))
            used += likely[:1]
            known = _has_unit(likely[0], quantity) if likely else not quantity.unit
            unit = None if known else quantity.usual_unit or quantity.unit
            example[quantity.name] = Choice(_reference(likely[0]) if likely else "COLUMN", unit)
        names = " and which the ".join(quantity.name for quantity in wanted)
        return InputError(
            f"{self._table.path}: it is unclear which column holds the {names}. {self._listing()}\n"
            f"Say which, in this form. The columns and units here are only examples:\n"
            f"  {self._advice(example)}"
        )

    def _listing(self) -> str:
        columns = [c for c in self._table.columns if c.heading or c.first]
        lines = [
            f"\n  {c.number:>2}  {_printable(c.heading) or '(no heading)'}: {_printable(c.first)}"
            for c in columns[:_SHOWN]
        ]
        more = f"\n  and {len(columns) - _SHOWN} more" if len(columns) > _SHOWN else ""
        return f"Its columns, with their first values:{''.join(lines)}{more}"

    def _free(self) -> list[Column]:
        return [c for c in self._table.columns if c not in self._found.values()]

    def _rivals(self, wanted: Wanted) -> list[Column]:
        return [c for c in self._free() if _may_hold(c, wanted) and c.numeric and not _counts(c)]

    def _chosen(self, name: str, reference: str | int) -> Column:
        matches, path = _matching(self._table, reference), self._table.path
        if len(matches) != 1:
            cause = f"{len(matches)} columns are headed {reference!r}. Give the number of one."
            if not matches and str(reference).isdecimal():
                cause = f"there is no column {reference}. They are counted from 1."
            elif not matches:
                headings = [c.name for c in self._table.columns if c.name][:_SHOWN]
                cause = str(unknown("heading", reference, headings)).partition(" Choose from")[0]
            raise InputError(f"{path}: for the {name}, {cause} {self._listing()}")
        for other, column in self._found.items():
            if column is matches[0]:
                raise InputError(
                    f"{path}: {column.label} is given for both the {other} and the {name}. "
                    "Give each its own."
                )
        return matches[0]

    def _check_unit(self, column: Column, wanted: Wanted) -> None:
        try:
            unit_factor(column.unit or wanted.unit, wanted.unit, wanted.kind)
        except InputError as error:
            remedy = ""
            if _may_hold(column, wanted):
                choice = Choice(_reference(column), wanted.usual_unit or wanted.unit)
                remedy = (
                    f" Or add this, with the right unit:\n  {self._advice({wanted.name: choice})}"
                )
            raise InputError(f"{self._table.path}: {column.label}: {error}{remedy}") from None

    def _with_unit(self, column: Column, wanted: Wanted) -> Column:
        given = self._choices.get(wanted.name, Choice()).unit
        if given is None:
            self._check_unit(column, wanted)
            unit = _reading(column, wanted)[1]
            return replace(column, unit=unit or wanted.unit if wanted.bare else unit)
        with located(f"{self._table.path}: the unit given for the {wanted.name}"):
            factor = unit_factor(given, wanted.unit, wanted.kind)
        own = column.unit or ""
        fits = converts(own, wanted.unit, wanted.kind)
        other = is_unit(own) and own.lower() != given.lower()  # a header may be all in one case
        if own and (unit_factor(own, wanted.unit, wanted.kind) != factor if fits else other):
            raise InputError(
                f"{self._table.path}: {column.label} is in {own}, but the unit given for the "
                f"{wanted.name} is {given}. Check the column, or leave the unit out."
            )
        return replace(column, unit=normal_unit(given))


def _matching(table: Table, reference: str | int) -> list[Column]:
    """The columns with this number or heading. The closest spelling wins."""
    text = str(reference).strip()
    if text.isdecimal():
        return [c for c in table.columns if str(c.number) == text.lstrip("0")]
    spellings: list[Callable[[Column], bool]] = [
        lambda c: text in (c.heading, split_heading(c.heading)[0]),
        lambda c: normal_name(text) in {c.name, normal_name(c.heading)} - {""},
    ]
    return next(filter(None, (list(filter(same, table.columns)) for same in spellings)), [])


def _reading(column: Column, wanted: Wanted) -> tuple[str, str | None]:
    """A column's name and unit. An ending counts as the unit only if it is one that fits."""
    if column.unit is None and wanted.unit:
        for gap in _SUFFIX.finditer(column.heading[:100]):
            name, unit = column.heading[: gap.start()], column.heading[gap.end() :]
            if name and converts(unit, wanted.unit, wanted.kind):
                return normal_name(name), normal_unit(unit)
    return column.name, column.unit


def _may_hold(column: Column, wanted: Wanted) -> bool:
    """Unless its unit says otherwise. Brackets may hold something else, as in "set (DAC)"."""
    unit = column.unit
    return not unit or converts(unit, wanted.unit, wanted.kind) or not is_unit(unit)


def _has_unit(column: Column, wanted: Wanted) -> bool:
    unit = _reading(column, wanted)[1]
    return converts(unit, wanted.unit, wanted.kind) or (wanted.bare and not unit)


def _shunned(column: Column, wanted: Wanted) -> bool:
    return not set(column.name.split("_")).isdisjoint(wanted.shunned)


def _counts(column: Column) -> bool:
    """Whether it only numbers the rows, as the first column that pandas writes."""
    return column.name in _COUNTERS and not column.unit and column.counts_rows


def _reference(column: Column) -> str | int:
    plain = re.fullmatch(r"[A-Za-z]\w*", name := split_heading(column.heading)[0], re.ASCII)
    return name if plain and column.unique else column.number


def _printable(text: str) -> str:
    return text[:40] if text.isprintable() else ascii(text[:40])
