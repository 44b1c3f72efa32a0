"""The mass of an isotope, from any usual way of writing its name."""

import difflib
import re
from functools import lru_cache
from typing import Any

from ocp.errors import InputError
from ocp.files.numerals import plain_text

_DALTON = 1.66053906892e-27  # kg, CODATA 2022
_NAME = re.compile(r"(?:(\d{1,3})[ _-]?)?([A-Za-z]{1,20})(?:[ _-]?(\d{1,3}))?", re.ASCII)
_OTHER_NAMES = {"caesium": "cesium", "aluminium": "aluminum", "sulphur": "sulfur"}
_HEAVY_HYDROGEN = {"d": "2", "deuterium": "2", "t": "3", "tritium": "3"}


@lru_cache(maxsize=64)
def isotope_mass(text: str) -> float:
    """The atomic mass in kg of "40K", "K-40", "⁴⁰K", "potassium 40" and the like."""
    plain = re.sub(r"[\^()\[\]*]", "", plain_text(text[:100])).strip()  # He* weighs as He does
    match = _NAME.fullmatch(plain)
    if match is None or (match[1] and match[3]):
        raise InputError(f'{text[:40]!r} is not an isotope. Write it like "40K" or "87Rb".')
    digits = match[1] or match[3] or ""
    name, heavy = match[2], _HEAVY_HYDROGEN.get(match[2].lower())
    if heavy and digits in ("", heavy) and not match[3]:  # D2 is a molecule
        name, digits = "H", heavy
    element = _element(name, digits)
    natural = [number for number in element.isotopes if element[number].abundance]
    choices = " or ".join(f'"{number}{element.symbol}"' for number in natural)
    remedy = f"Write {choices}." if natural else "Give its mass number, or the mass itself."
    if not digits and len(natural) != 1:
        raise InputError(f"{text!r} is ambiguous: {element.name} has several isotopes. {remedy}")
    number = int(digits) if digits else natural[0]
    if number not in element.isotopes:
        raise InputError(f"{element.name} has no isotope {number}. {remedy}")
    return float(element[number].mass) * _DALTON


def _element(name: str, digits: str) -> Any:
    import periodictable

    elements = {
        key.lower(): element
        for element in periodictable.elements
        for key in (element.symbol, element.name)
        if element.number > 0
    }
    key = _OTHER_NAMES.get(name.lower(), name.lower())
    if key in elements:
        return elements[key]
    number = int(digits or 0)
    natural = [k for k, e in elements.items() if number in e.isotopes and e[number].abundance]
    symbols = re.findall("[A-Z][a-z]?", name)
    if len(symbols) > 1 and all(symbol.lower() in elements for symbol in symbols):
        raise InputError(f"{name!r} is not one element. For a molecule, give the mass itself.")
    # A slip keeps the first letter, and one letter alone is no clue.
    alike = [k for k in elements if k[0] == key[0] and len(key) > 1]
    close = difflib.get_close_matches(key, [k for k in alike if k in natural], n=1, cutoff=0.5)
    close = close or difflib.get_close_matches(key, alike, n=1)
    hint = 'Write it like "40K", or give the mass itself.'
    if close:
        hint = f'Did you mean "{digits}{elements[close[0]].symbol}"?'
    raise InputError(f"unknown element {name!r}. {hint}")
