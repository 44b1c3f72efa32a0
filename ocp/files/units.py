"""Unit text to a size and dimensions.

Products and powers are read here, by a grammar that has no numbers and no recursion. pint is
asked about one symbol at a time, so its expression evaluator never sees what a user typed.
"""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from ocp.errors import InputError

_PREFIXES = ("", "f", "p", "n", "u", "m", "c", "k", "M", "G", "T")
_LONG_PREFIXES = ("", "u", "nano", "micro", "milli", "centi", "kilo", "mega", "giga")
# No laboratory means megakelvin by MK or megagauss by MG: those are slips of the shift key.
_LARGE_PREFIXES = ("mega", "giga", "tera")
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
    registry = _registry()
    readings = sorted(registry.parse_unit_name(symbol))  # one without a prefix comes first
    if not readings:
        return None
    prefix, name, _ = readings[0]
    if prefix in _LARGE_PREFIXES and name not in _MAY_BE_LARGE:
        return None
    size, _ = registry.get_root_units(prefix + name)
    powers = registry.get_dimensionality(prefix + name)
    return Unit(Fraction(size), {key: Fraction(power) for key, power in powers.items()})


def _respell(symbol: str) -> Unit:
    """The unit that differs from `symbol` only in case, if its size cannot be mistaken."""
    spellings = _spellings()
    meant = {text: unit for text in spellings.get(symbol.lower(), ()) if (unit := _look_up(text))}
    if meant:
        first, unit = next(iter(meant.items()))
        mega_or_milli = symbol[0] == "M" and first[1:] in _names() and first not in _names()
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
def _names() -> tuple[str, ...]:
    """The defined names, without the prefixed ones that pint adds as it meets them."""
    registry = _registry()
    return tuple(n for n in registry if any(not p for p, _, _ in registry.parse_unit_name(n)))


@cache
def _spellings() -> dict[str, list[str]]:
    """Every name with its usual prefixes and its plural, keyed by its lower case."""
    spellings: dict[str, list[str]] = {}
    for name in _names():
        short = len(name) <= 3
        texts = [prefix + name for prefix in (_PREFIXES if short else _LONG_PREFIXES)]
        for text in texts + [text + "s" for text in texts if len(name) > 2]:
            spellings.setdefault(text.lower(), []).append(text)
    return spellings


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry(str(Path(__file__).with_name("units.txt")), non_int_type=Fraction)
