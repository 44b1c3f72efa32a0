"""The one door for quantities: a number with its unit in, a float in the declared unit out."""

import math
import numbers
import re
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache
from typing import Literal

from ocp.errors import InputError
from ocp.files.isotopes import isotope_mass
from ocp.files.numerals import NUMBER, decimal_mark, plain_text, to_float
from ocp.files.units import Unit, foreign_symbols, parse_unit

__all__ = [
    "Kind",
    "converts",
    "isotope_mass",
    "normal_unit",
    "split_quantity",
    "to_si",
    "unit_factor",
]

Kind = Literal["plain", "energy", "linewidth"]

MAX_LENGTH = 100

_TURNS = {"[angle]", "[cycle]"}
_ALSO: dict[Kind, str] = {
    "plain": "",
    "energy": " An energy may be a temperature, a frequency (E/h), joules or eV.",
    "linewidth": " A linewidth may also be the energy hbar Gamma, as a temperature or in joules.",
}


def to_si(value: object, unit: str = "", kind: Kind = "plain", *, bare: bool = True) -> float:
    """A number, or a string that carries its unit, as a finite float in `unit`.

    A number is taken to be in `unit` already. Unless `bare`, that holds only for 0 and where
    there is no unit.
    """
    if isinstance(value, str):
        return _text_in(value, unit, kind)
    return _converted(_finite(value), unit if bare else "", unit, kind, value)


@lru_cache(maxsize=1024)  # a sweep reads the same scenario again at every point
def _text_in(text: str, unit: str, kind: Kind) -> float:
    return _converted(*split_quantity(text), unit, kind, text)


def _converted(number: float, given: str, unit: str, kind: Kind, value: object) -> float:
    if given == unit or (not given and (number == 0 or not normal_unit(unit))):
        return number
    if not given:
        raise InputError(
            f"{number:.9g} has no unit. Write the number and its unit together in quotes: "
            f'"{number:.9g} {unit}" if it is in {unit}.'
        )
    return _round(Fraction(repr(number)) * _ratio(given, unit, kind, number), value)


def split_quantity(text: str) -> tuple[float, str]:
    """The number in `text`, and its unit in normal spelling ("" if it has none)."""
    plain = plain_text(_short(text))
    match = NUMBER.match(plain)
    if match is None:
        if re.match(r"[-+]?(nan|inf|∞)", plain, re.IGNORECASE):
            raise InputError(f"{text!r} is not a finite number. Give a finite value.")
        raise InputError(f'{text!r} does not start with a number. Write it like "1.5 ms" or 0.25.')
    rest = plain[match.end() :]
    _refuse_misreading(text, match[0], rest)
    digits = match["digits"] or "1"
    # A point is a decimal point here; only a comma can be read two ways.
    number = to_float(match, decimal_mark(match) if "," in digits else ".")
    if math.isinf(number) or (number == 0 and re.search("[1-9]", digits)):
        raise InputError(f"{text!r} is beyond the range of numbers. Check its exponent.")
    return number, normal_unit(rest.lstrip(" *"))


def unit_factor(given: str, unit: str, kind: Kind = "plain") -> float:
    """The factor that takes numbers in `given` to `unit`."""
    return _round(_ratio(given, unit, kind, 1.0), given)


def converts(given: str | None, unit: str, kind: Kind = "plain") -> bool:
    try:
        unit_factor(given or "", unit, kind)
    except InputError:
        return False
    return True


def normal_unit(text: str) -> str:
    """A unit in ASCII, without needless spaces: "μK / G" is "uK/G", and "1" or "-" is ""."""
    text = plain_text(_short(text))
    for pattern, replacement in (
        (r"^\[(.*)\]$|^\(([^()]*)\)$", r"\1\2"),
        (r"μ ?|Μ(?=[SK]\b)", "u"),  # the second is micro in a header set in capitals
        (r"(?i)\b(nano|micro|milli|kilo)[ -]", r"\1"),
        (r"\bper ?cent\b", "%"),
        (r"\bper\b", "/"),
        (r"(?i)\bbohr (magneton|radi)(?:s|us|i)?\b", r"bohr_\1"),
        (r"\bbohr_radi\b", "bohr"),
        (r"°(?![CFK])", "deg"),
        (r" ?([*/^]) ?", r"\1"),
        (r"(?<=[a-z]) (?=-\d)|(?<=[(-]) | (?=\))|(?<=[a-z])\.$", ""),
        (r"\^\(([-+]?\d+)\)", r"^\1"),
        (r"^/", "1/"),
    ):
        text = re.sub(pattern, replacement, text).strip()
    return "" if text in ("1", "-") else text


def _short(text: str) -> str:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{text[:20]!r}... is longer than {MAX_LENGTH} characters. Give a number and a unit."
        )
    return text


def _finite(value: object) -> float:
    if getattr(value, "shape", None) == () and hasattr(value, "dtype"):
        value = value.item()  # type: ignore[attr-defined]
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(
            f'expected a number or a quantity like "1.5 ms", not {value!r:.60} '
            f"({type(value).__name__})."
        )
    try:
        number = float(value)
    except OverflowError:
        raise InputError("the value is beyond the range of numbers. Check its size.") from None
    if not math.isfinite(number):
        raise InputError(f"{number} is not a finite number. Give a finite value.")
    return number


def _round(exact: Fraction, source: object) -> float:
    with suppress(OverflowError):
        if float(exact) or not exact:
            return float(exact)
    raise InputError(f"{source!r} is beyond the range of numbers once converted. Check its size.")


def _refuse_misreading(text: str, number: str, rest: str) -> None:
    """Refuse arithmetic, and powers of ten whose superscript was flattened by pasting."""
    flat = re.match(r"[*xX] ?10([1-9]\d?)(?![\d.,])", rest.lstrip())
    # A unit like cm-3 shows that superscripts were lost, so 1013 before it was 10^13.
    alone = re.match(r"10(-[1-9]\d?|[1-3]\d)[ /]*[a-z/]*m-?\d", number + rest)
    if lost := flat or alone:
        raise InputError(
            f"{text!r} looks like a power of ten that lost its superscript. If so write "
            f"{number if flat else 1}e{lost[1]}; if not, give one number, and powers with ^."
        )
    if re.match(r" ?(?:[-+^,.:(±]\s?[\d/-]|[*/xX]? ?(?:\d(?! ?/ ?[^\d ])|pi\b|π)|\^)", rest):
        raise InputError(
            f"{text!r} is not one number with a unit. Arithmetic, ranges and error bars are not "
            "evaluated: write the value itself."
        )


def _ratio(given: str, unit: str, kind: Kind, number: float) -> Fraction:
    """given / unit, exactly. `number` serves only to word a refusal."""
    if given == unit or (given := normal_unit(given)) == (unit := normal_unit(unit)):
        return Fraction(1)
    try:
        foreign = foreign_symbols(unit)
    except InputError:
        raise InputError(f"cannot convert {given!r} to {unit!r}. Give it in {unit}.") from None
    ratio = parse_unit(given, foreign).times(parse_unit(unit, foreign), -1)
    if kind == "linewidth" and ratio.powers == {"[cycle]": 1}:
        rate = _round(Fraction(number) * ratio.size, given)
        raise InputError(
            f'{number:g} {given} is ambiguous by 2 pi. Write "{rate:.7g} {unit}" if it is the '
            f'rate Gamma, or "{math.tau * rate:.7g} {unit}" if it is Gamma / 2 pi.'
        )
    if ratio.powers.keys() == _TURNS:
        raise InputError(
            f"{given} and {unit} differ by 2 pi, which is easily lost. Give it in {unit}: "
            f"1 Hz is {math.tau:.7g} rad/s."
        )
    if not ratio.powers or (given and ratio.powers.keys() <= _TURNS):
        return ratio.size
    if size := _as_energy(ratio, kind):
        return size
    raise InputError(_mismatch(ratio, given, unit, kind))


def _as_energy(ratio: Unit, kind: Kind) -> Fraction | None:
    """The size of `ratio` once the constants that this kind allows make it a pure number."""
    if kind == "plain":
        return None
    k_b, h = parse_unit("k_B"), parse_unit("planck_constant")
    if kind == "energy":
        constants = [k_b, h, h.times(k_b, -1)]
    else:
        hbar = h.times(Unit(Fraction(math.tau), {"[cycle]": Fraction(-1)}), -1)
        constants = [hbar, hbar.times(k_b, -1)]
    for constant in constants:
        for power in (1, -1):
            if not (pure := ratio.times(constant, power)).powers:
                return pure.size
    return None


def _mismatch(ratio: Unit, given: str, unit: str, kind: Kind) -> str:
    powers = {key: power for key, power in ratio.powers.items() if key not in _TURNS}
    if kind == "energy" and _as_energy(Unit(powers=powers | {"[cycle]": Fraction(1)}), kind):
        return (
            f"an energy in {given} is ambiguous by 2 pi (E/h or E/hbar). "
            "Give E/h in Hz, or give a temperature."
        )
    if not unit:
        return f"this is a pure number, so it cannot be in {given}. Leave the unit out."
    if not given:
        return f"there is no unit. Give one that converts to {unit}."
    if re.search(r"\b[mku]?g\b", given) and "T" in unit:
        return f"{given} does not convert to {unit}: g is gram. Write G for gauss."
    return f"{given} does not convert to {unit}. Give a unit that does.{_ALSO[kind]}"
