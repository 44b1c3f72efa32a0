"""Unit text to a size and dimensions.

Products and powers are read by a grammar that has no numbers and no recursion, so nothing that a
user types is evaluated. The symbols are defined in units.txt. pint could look them up, but it takes
longer to import than a whole solve takes to run.
"""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache, lru_cache
from pathlib import Path

from ocp.errors import InputError

_PREFIXES = ("", "f", "p", "n", "u", "m", "c", "k", "M", "G", "T")
_LONG_PREFIXES = ("", "u", "nano", "micro", "milli", "centi", "kilo", "mega", "giga")
# No laboratory means megakelvin by MK or megagauss by MG: those are slips of the shift key.
_MAY_BE_LARGE = ("hertz", "electronvolt", "watt", "ohm", "pascal")

_MAX_POWER = 9
_POWER = r"(?:\^\(-?\d/[1-9]\)|\^[-+]?\d\d?(?:\.\d\d?)?|-?[1-9])(?!\d)"
_FACTOR = re.compile(
    rf"[ *.]?(?P<over>/)?(?:\((?P<group>[^()]+)\)|(?P<symbol>a_?0|[^\W\d]+|%|1(?![\d.])))"
    rf"(?P<power>{_POWER})?"
)


@dataclass(frozen=True)
class Unit:
    """A size in SI base units, exact so that 1e13 cm^-3 is 1e19 m^-3 to the last digit."""

    size: Fraction = Fraction(1)
    powers: Mapping[str, Fraction] = field(default_factory=dict)

    def times(self, other: "Unit", power: Fraction | int = 1) -> "Unit":
        powers = dict(self.powers)
        for name, exponent in other.powers.items():
            powers[name] = powers.get(name, Fraction(0)) + exponent * power
        size = self.size * Fraction(other.size**power)
        return Unit(size, {name: exponent for name, exponent in powers.items() if exponent})


def parse_unit(text: str, foreign: Collection[str] = ()) -> Unit:
    """The meaning of normalised unit text. Each `foreign` symbol is a dimension of its own."""
    unit = Unit()
    for symbol, power in _factors(text):
        if symbol in foreign:
            factor = Unit(powers={symbol: Fraction(1)})
        else:
            factor = _look_up(symbol) or _respell(symbol)
        if abs(power) > _MAX_POWER:
            raise InputError(f"the powers in {text!r} are too large. Check them.")
        unit = unit.times(factor, power)
    return unit


def foreign_symbols(text: str) -> set[str]:
    """The symbols in a declared unit that are not defined, such as a model's own "widgets"."""
    return {symbol for symbol, _ in _factors(text) if _look_up(symbol) is None}


def _factors(text: str) -> Iterator[tuple[str, Fraction]]:
    position = 0
    while position < len(text):
        factor = _FACTOR.match(text, position)
        if factor is None or (factor["symbol"] == "1" and factor["power"]):
            lost = "?" in text or "\ufffd" in text
            hint = "A character was lost in saving: write u for micro. " if lost else ""
            raise InputError(
                f"cannot read the unit {text!r}. {hint}Write units like uK, cm^-3 or cm^3/s."
            )
        power = Fraction((factor["power"] or "1").strip("^()")) * (-1 if factor["over"] else 1)
        if factor["group"]:  # it holds no brackets, so this goes one level deep
            yield from ((symbol, inner * power) for symbol, inner in _factors(factor["group"]))
        elif factor["symbol"] != "1":
            yield factor["symbol"].replace("%", "percent"), power
        position = factor.end()


@lru_cache(maxsize=1024)
def _look_up(symbol: str) -> Unit | None:
    return _reading(symbol, *_definitions())


def _reading(
    symbol: str, prefixes: Mapping[str, Fraction], units: Mapping[str, Unit]
) -> Unit | None:
    """A defined name, perhaps with a prefix and a plural s. The plainest reading wins."""
    for prefix, size in {"": Fraction(1), **prefixes}.items():
        name = symbol.removeprefix(prefix) if symbol.startswith(prefix) else ""
        singular = name.removesuffix("s") if len(name) > 2 else name
        if unit := units.get(name) or units.get(singular):
            if size > 1000 and not any(unit is units[large] for large in _MAY_BE_LARGE):
                return None
            return Unit(size * unit.size, unit.powers)
    return None


def _respell(symbol: str) -> Unit:
    """The unit that differs from `symbol` only in case, if its size cannot be mistaken."""
    spellings = _spellings()
    meant = {text: unit for text in spellings.get(symbol.lower(), ()) if (unit := _look_up(text))}
    if meant:
        first, unit = next(iter(meant.items()))
        mega_or_milli = (
            symbol[0] == "M" and first[1:] in _definitions()[1] and first not in _definitions()[1]
        )
        shouted = symbol.isupper() and first.islower()  # MS is ms in capitals; MK may be meant
        if all(other == unit for other in meant.values()) and (shouted or not mega_or_milli):
            return unit
        raise InputError(
            f"the unit {symbol!r} is unclear, as capitals matter (m is milli, M is mega). "
            f"Did you mean {' or '.join(map(repr, meant))}?"
        )
    close = difflib.get_close_matches(symbol.lower(), spellings, cutoff=0.75)
    known = [text for key in close for text in spellings[key] if _look_up(text)]
    hint = f"Did you mean {known[0]!r}?" if known else "Write units like uK, mG, ms or cm^3/s."
    raise InputError(f"unknown unit {symbol!r}. {hint}")


@cache
def _spellings() -> dict[str, list[str]]:
    """Every name with its usual prefixes and its plural, keyed by its lower case."""
    spellings: dict[str, list[str]] = {}
    for name in sorted(_definitions()[1]):
        short = len(name) <= 3
        texts = [prefix + name for prefix in (_PREFIXES if short else _LONG_PREFIXES)]
        for text in texts + [text + "s" for text in texts if len(name) > 2]:
            spellings.setdefault(text.lower(), []).append(text)
    return spellings


@cache
def _definitions() -> tuple[dict[str, Fraction], dict[str, Unit]]:
    """The prefixes and the units, by each of their names."""
    prefixes: dict[str, Fraction] = {}
    units: dict[str, Unit] = {}
    for line in Path(__file__).with_name("units.txt").read_text("utf-8").splitlines():
        if not line or line.startswith("#"):
            continue
        name, meaning, *aliases = line.split(" = ")
        size, _, product = meaning.partition(" ")
        if name.endswith("-"):
            prefixes |= {alias.removesuffix("-"): Fraction(size) for alias in (name, *aliases)}
        elif size.startswith("["):
            units |= dict.fromkeys((name, *aliases), Unit(powers={size: Fraction(1)}))
        else:
            unit = Unit(Fraction(size))
            for symbol, power in _factors(product):
                unit = unit.times(units[symbol], power)
            units |= dict.fromkeys((name, *aliases), unit)
    return prefixes, units
