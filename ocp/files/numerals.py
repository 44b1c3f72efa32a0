"""Numbers as people and their programs write them, turned into what `float` reads."""

import re
import unicodedata

from ocp.errors import InputError

_SUPERSCRIPT = re.compile("[⁺⁻−–-]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_ASCII = str.maketrans(
    dict.fromkeys("−–—‐‑‒", "-")
    | dict.fromkeys("×·⋅∙•∗✕", "*")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\u00ad\ufeff${}")
    | {"⁄": "/", "∕": "/", "’": "'", "ˆ": "^", "~": " "}
)
# The first two are UTF-8 that some program read as Windows text and saved again.
_SPELT_OUT = {
    "Âµ": "μ",
    "Î¼": "μ",
    "\\mu": "μ",
    "\\times": "*",
    "\\cdot": "*",
    "\\mathrm": "",
    "\\,": " ",
    "\\%": "%",
    "**": "^",
}
_TEN_TO = r"10 ?(?:\^ ?(?:\([-+]?\d+\)|[-+]? ?\d+)(?![.,]?\d)"
NUMBER = re.compile(
    rf"(?P<sign>[-+]?) ?(?:(?P<alone>{_TEN_TO}))"
    r"|(?P<digits>(?:\d{1,3}(?:[ '_]\d{3})+(?!\d)|\d+|(?=[.,]\d))(?:[.,]\d+)*\.?)"
    rf"(?:[eEdD](?P<exponent>[-+]?\d+)| ?[*xX] ?(?P<times>{_TEN_TO}|-\d+(?![.,]?\d))))?)",
    re.ASCII,
)


def plain_text(text: str) -> str:
    """Typeset text as it would be typed: 10⁻³ is 10^-3, × is *, and any gap is one space."""
    if not text.isascii():
        text = _SUPERSCRIPT.sub(r"^\g<0>", text)
    for spelling, sign in _SPELT_OUT.items():
        text = text.replace(spelling, sign)
    text = unicodedata.normalize("NFKC", text.translate(_ASCII)).translate(_ASCII)
    return " ".join(text.split())


def decimal_mark(number: re.Match[str]) -> str | None:
    """The decimal mark that a match of NUMBER proves; None if it has none or reads two ways."""
    digits = number["digits"] or ""
    marks: list[str] = re.findall("[.,]", digits)
    scientific = number["exponent"] or number["times"]
    if not marks or (re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits) and not scientific):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:  # 1,000,000
        return "." if marks[0] == "," else ","
    return marks[-1]


def to_float(number: re.Match[str], mark: str | None) -> float:
    """The value of a match of NUMBER with this decimal mark; None if the mark is not known."""
    digits = re.sub("[ '_]", "", number["digits"] or "1")
    if mark is None and re.search("[.,]", digits):
        whole = re.sub("[.,]", "", digits)
        raise InputError(
            f"{number[0]!r} could be {digits.replace(',', '.')} or {whole}. "
            f"Write {digits}0 for the first, or {whole} for the second."
        )
    whole, _, fraction = digits.partition(mark or ".")
    if not re.fullmatch(r"\d*|[1-9]\d{0,2}(?:[.,]\d{3})+", whole) or re.search(r"\D", fraction):
        raise InputError(
            f"{number[0]!r} is not a number with {mark!r} as its decimal mark. "
            "Use one decimal mark throughout, and no thousands separator."
        )
    power = (number["alone"] or number["times"] or "10")[2:]
    exponent = number["exponent"] or re.sub("[ ^()]", "", power) or "0"
    return float(f"{number['sign']}{re.sub('[.,]', '', whole)}.{fraction}e{exponent}")
