"""The one door for text: any common encoding and line end in, a clean string out."""

import codecs
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from ocp.errors import InputError, located

MAX_BYTES = 200_000_000
MAX_TOML_BYTES = 1_000_000
MAX_NESTING = 20

_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOCUMENTS = {
    b"PK\x03\x04": "a spreadsheet or another zipped document",
    b"\xd0\xcf\x11\xe0": "an Excel or Word document",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "a rich-text document",
}
_SAVE_AS = "Save it as plain text or CSV, in UTF-8."
_CONTROLS = bytes([*range(9), *range(14, 27), *range(28, 32)])
# Western Windows, DOS, Mac, Greek, Japanese, Chinese and Korean. The first wins a tie.
_CODE_PAGES = ("cp1252", "cp850", "mac_roman", "cp1253", "cp932", "gbk", "cp949")
_SIGNS_IN_PLACE = re.compile(
    r"(?<![^\W\d])(?:[µμ](?:[KGTVAWsm]|sec)|(?:c?m|s)[²³])(?!\w)|\d ?× ?10|\d ?°(?!\w)"
)


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """The text of a file of at most `limit` bytes, with "\\n" line ends and no byte-order mark."""
    with located(path):
        text = _decode(_read_bytes(path, limit))
        text = text.replace("\ufeff", "").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
        if len(raw := text.encode()) != len(raw.translate(None, _CONTROLS)):
            raise InputError(f"this is a binary or damaged file, not text. {_SAVE_AS}")
    # Python's csv module writes CR CR LF on Windows unless told not to.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        if path.is_dir():
            raise InputError("this is a folder. Give the name of a file in it.")
        if path.stat().st_size <= limit:
            with path.open("rb") as file:
                if len(data := file.read(limit + 1)) <= limit:  # a pipe has no size
                    return data
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"no such file. {_missing_hint(path)}") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read: {cause}. Check its name and permissions.") from None
    raise InputError(f"larger than the limit of {limit / 1e6:g} MB. Is it the right file?")


def _missing_hint(path: Path) -> str:
    with suppress(OSError):
        for other in sorted(path.parent.iterdir()):  # Notepad adds .txt, and Explorer hides it
            if path.name.lower() in (other.name.lower(), other.stem.lower()) and other != path:
                return f"Did you mean {other.name!r}?"
    return "Check the name and the folder."


def _decode(data: bytes) -> str:
    for signature, what in _DOCUMENTS.items():
        if data.startswith(signature):
            raise InputError(f"this is {what}, not plain text. {_SAVE_AS}")
    if encoding := _wide_encoding(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(f"this is a binary or damaged file, not text. {_SAVE_AS}") from None
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return _decode_legacy(data.removeprefix(codecs.BOM_UTF8))


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, known by its mark or by where mostly ASCII text leaves zero bytes."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    zeros = tuple(head[start::4].count(0) > len(head[start::4]) / 2 for start in range(4))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def _decode_legacy(data: bytes) -> str:
    """Decode with the code page that puts most signs such as micro where they make sense.

    A wrong choice can garble a comment but not change a value: it leaves a foreign letter in
    the unit, which is then refused. Lines that are valid UTF-8 stay so, as in a file that two
    editors have touched.
    """
    lines = data.decode("utf-8", "surrogateescape").split("\n")
    stray = re.compile("[\udc80-\udcff]")
    legacy = {
        index: line.encode("utf-8", "surrogateescape")
        for index, line in enumerate(lines)
        if not line.isascii() and stray.search(line)
    }
    sample = b"\n".join(legacy.values())[:100_000]

    def merit(page: str) -> tuple[int, bool, bool]:
        text = sample.decode(page, "replace")
        # In any other page, half of a Japanese letter can be a backslash, and so an escape.
        kana = page == "cp932" and bool(re.search("[ぁ-ヿ]{2}", text))
        return len(_SIGNS_IN_PLACE.findall(text)), "\ufffd" not in text, kana

    page = max(_CODE_PAGES, key=merit)
    for index, line in legacy.items():
        rest, strays = stray.subn(
            lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode(page, "replace"), lines[index]
        )
        mostly_utf8 = sum(not sign.isascii() for sign in rest) > 3 * strays
        lines[index] = rest if mostly_utf8 else line.decode(page, "replace")
    return "\n".join(lines)


# Strings and comments are matched whole, so that nothing inside them is taken for syntax.
_TOML_PIECE = re.compile(
    r'''"""(?:[^\\]|\\[\s\S])*?(?:"{3,5}|\\?\Z)|\'\'\'[\s\S]*?(?:'{3,5}|\Z)|\#.*'''
    r"""|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*'"""
    r"""|(?:"(?![^"\n]*+")|[“”„«])(?P<double>[^"“”„«»\n]*)["“”»]"""
    r"""|['‘’‚](?P<single>[^'‘’‚\n]*)['‘’]"""
    r"""|".*|(?P<sign>[^\x00-\x7f]|[\f\v])"""
)
_WINDOWS_PATH = re.compile(r'"(?:[A-Za-z]:\\.*|\S*\.[A-Za-z]{1,4})"')
_PATH_WITH_SPACES = re.compile(r'"[^"]+\.[A-Za-z]\w{0,3}"')  # prose may end like this too
_PATH_REMEDY = "In double quotes a backslash is an escape: write a path with / or in single quotes."


def toml_text(path: Path) -> str:
    """The text of a TOML file. Quotes, spaces and minus signs from a PDF are mended."""
    return _TOML_PIECE.sub(_mend, read_text(path, MAX_TOML_BYTES))


def read_toml(path: Path) -> dict[str, Any]:
    text = toml_text(path)
    with located(path):
        _check_escapes(text)
        _check_nesting(text)
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise _syntax_error(str(error), text) from None
        except ValueError:
            raise InputError("a number has too many digits. Write it like 1e13.") from None


def _mend(piece: re.Match[str]) -> str:
    """The ASCII for typography that stands where TOML allows none; valid TOML is unchanged."""
    if piece["double"] is not None:
        return f'"{piece["double"]}"'
    if piece["single"] is not None:
        return f"'{piece['single']}'"
    if sign := piece["sign"]:
        return " " if sign.isspace() or sign == "\u200b" else "-" if sign in "−–‑" else sign
    return piece[0]


def _check_escapes(text: str) -> None:
    r"""Refuse "C:\temp\new.dat", which is valid TOML but holds a tab and a line end."""
    for piece in _TOML_PIECE.finditer(text):
        string = piece[0].replace("\\\\", "/")
        if not re.search(r"\\[btnfr]", string):
            continue
        prose = re.search(r"description\W*$", text[max(piece.start() - 40, 0) : piece.start()])
        if _WINDOWS_PATH.fullmatch(string) or (_PATH_WITH_SPACES.fullmatch(string) and not prose):
            number = text.count("\n", 0, piece.start()) + 1
            raise InputError(f"line {number}: {piece[0][:80]} is misread. {_PATH_REMEDY}")


def _check_nesting(text: str) -> None:
    """Refuse what would exhaust the parser's stack, or take it minutes."""
    depth = 0
    for mark in re.findall(r"[][{}]|[^][{}=,\n]+", _TOML_PIECE.sub("", text)):
        depth = max(0, depth + (mark in "[{") - (mark in "]}"))
        if depth + mark.count(".") > MAX_NESTING:
            raise InputError(f"nested more than {MAX_NESTING} levels deep. Is it the right file?")


def _syntax_error(message: str, text: str) -> InputError:
    lines = text.rstrip().split("\n")
    cause, _, place = message.rpartition(" (at ")
    number = min(int(at[1]), len(lines)) if (at := re.match(r"line (\d+)", place)) else len(lines)
    line = lines[number - 1].strip()
    shown = line if len(line) <= 80 else line[:77] + "..."
    cause = cause[:1].lower() + cause[1:100]
    return InputError(f"line {number}: {cause} in `{shown}`. {_remedy(cause, line)}")


def _remedy(cause: str, line: str) -> str:
    key, equals, value = (part.strip() for part in line.partition("#")[0][:200].partition("="))
    if "overwrite" in cause or "twice" in cause or "duplicate" in cause:
        return "A key or a [section] may appear only once: remove one of the two."
    if re.search(r'= *"[^"]*\\', line) or ("\\" in value and '"' in value):
        return _PATH_REMEDY
    closed = value.endswith(("]", "}")) and "unclosed" in cause
    if (cause.startswith(("unclosed", "unterminated")) and not closed) or value.count('"') % 2:
        return "Close every quote and bracket, on this line or an earlier one."
    if not equals or key.startswith(("%", "//", ";")):
        return 'A line is a [section], a key = "value", or a comment that starts with #.'
    if not value:
        return "Give a value after the =, or remove the line."
    if not re.fullmatch(r"""[\w.-]+|["'].*""", key, re.ASCII):
        return "A key is one word, with _ in place of spaces."
    if value in ("True", "False"):
        return f"Write {key} = {value.lower()}"
    if re.fullmatch(r"[-+]?\d*[.,]?\d*(?:[eE][-+]?\d+)?", value):
        return "Write a number like 0.5, 2 or 1e13: a decimal point, with a digit on each side."
    if value[0] not in "\"'[{" and "\\" in value:
        return f"A path with backslashes needs single quotes: {key} = '{value}'"
    if value[0] not in "\"'[{":
        return f'Text and quantities need quotes: {key} = "{value}"'
    return 'Put text and quantities in quotes and commas between items, as in {max = "2 s"}.'
