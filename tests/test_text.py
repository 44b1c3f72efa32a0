import json
import re
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocp.errors import InputError
from ocp.files.text import read_text, read_toml


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "gas.toml"

    def save(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", *WIDE, "cp1252", "cp437", "cp850"]
)
def test_encodings_and_line_ends(saved, encoding, end):
    text = '# Müller\nt = "1 µK"\ng = "9.8 m/s²"\n'
    assert read_text(saved(text.replace("\n", end).encode(encoding))) == text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("# Kræmer\n1 µK", "cp1252"),
        ("2 × 10 cm³/s", "cp850"),
        ("1 µK", "mac_roman"),
        ("1 μK", "cp1253"),
        ("# 温度\n1 μK", "cp932"),
        ("# 温度\n1 μK", "gbk"),
        ('description = "ランプの表"', "cp932"),
    ],
)
def test_code_pages(saved, text, encoding):
    assert read_text(saved(text.encode(encoding))) == text


def test_a_file_that_two_editors_touched(saved):
    assert read_text(saved("1 µK\n".encode("utf-8-sig") + b"2 \xb5K\x1a")) == "1 µK\n2 µK"
    assert read_text(saved("µK, cm⁻³ ".encode() + b"\xb5s")) == "µK, cm⁻³ µs"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04rest", "spreadsheet"),
        (b"\x89PNG\r\n\x1a\n\0\0", "binary"),
        ("abc".encode("utf-16")[:-1], "damaged"),
        (b"a = 1\n" + bytes(50), "damaged"),
        (b"x" * 101, "larger than the limit"),
    ],
)
def test_files_that_are_not_text(saved, content, message):
    path = saved(content)
    with pytest.raises(InputError, match=f"^{re.escape(str(path))}: .*{message}"):
        read_text(path, limit=100)


def test_missing_file_and_folder(tmp_path):
    (tmp_path / "gas.toml.txt").touch()
    with pytest.raises(InputError, match=r"no such file. Did you mean 'gas.toml.txt'"):
        read_text(tmp_path / "gas.toml")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="cannot be read"):
        read_text(tmp_path / "a\0b")


@pytest.mark.parametrize(
    "text",
    [
        "t = “1 uK”\nn = −2",
        't = "1 uK”\nn = -2 # it’s "fine',
        "t = „1 uK“\nn = –2",
        "\u00a0t\u00a0=\u2009‘1 uK’\nn\u200b = -2",
    ],
)
def test_typography_is_mended(saved, text):
    assert read_toml(saved(text)) == {"t": "1 uK", "n": -2}


def test_a_description_may_have_lines_and_end_in_a_files_name(saved):
    assert read_toml(saved(r'description = "Run 2\nsee log.txt"')) == {
        "description": "Run 2\nsee log.txt"
    }


def test_valid_strings_are_left_alone(saved):
    text = 'a = """\n“x” = −1 [[ "\n"""\nb = \'C:\\temp\\new.dat\'\nc = "C:\\\\temp\\\\new.dat"'
    path = r"C:\temp\new.dat"
    assert read_toml(saved(text)) == {"a": '“x” = −1 [[ "\n', "b": path, "c": path}


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("t = 1 uK", 't = "1 uK"'),
        ("model = feshbach # mine", 'model = "feshbach"'),
        (r'c = "C:\Users\lab\coil.dat"', "single quotes"),
        (r'c = "data\new.dat"', "single quotes"),
        (r'c = "lab data\new coil.dat"', "single quotes"),
        (r'c = "..\run 2\trap 1.mp4"', "single quotes"),
        (r'c = "\\nas\our group\ramp.csv"', "single quotes"),
        (r'c = "coil #2\old table.dat"', "single quotes"),
        (r"c = D:\lab data\coil.dat", "single quotes"),
        ("a = 2", "only once"),
        ("x = 0,5", "decimal point"),
        ("x = .5", "decimal point"),
        ("x = True", "x = true"),
        ("x =", "Give a value"),
        ('x = "1 s', "Close every quote"),
        ("x: 1", "key = "),
        ("decay rate = 1", "one word"),
        ("x = {max = 2 s}", "in quotes"),
    ],
)
def test_syntax_errors_give_line_and_remedy(saved, line, remedy):
    with pytest.raises(InputError, match=r"gas.toml: line 2: ") as caught:
        read_toml(saved(f"a = 1\n{line}\nz = 1\n"))
    assert remedy in str(caught.value)
    assert line.partition("= ")[2] in str(caught.value)


@pytest.mark.parametrize(
    "text",
    ["a = " + "[" * 5000, "a = " + "{a=" * 5000, "a." * 50_000 + "a = 1", '"a".' * 99 + "a = 1"],
    ids=["arrays", "tables", "keys", "quoted keys"],
)
def test_absurd_nesting(saved, text):
    with pytest.raises(InputError, match="nested more than"):
        read_toml(saved(text))


@pytest.mark.parametrize("piece", ['\\"', '"\\”', '"""\\'])
def test_a_file_full_of_open_quotes_is_refused(saved, piece):
    with pytest.raises(InputError, match="line 1"):
        read_toml(saved("a = " + piece * 50_001))


@given(st.text(st.characters(codec="utf-8", min_codepoint=128) | st.sampled_from("\"'#[.= a")))
def test_any_string_survives(saved, text):
    text = text.replace("\ufeff", "")
    document = f"a = {json.dumps(text, ensure_ascii=False)} # {text}"
    assert read_toml(saved(document)) == {"a": text}


@given(st.binary() | st.text("ab=\"'“”[]{}.,#\\\n 1").map(str.encode))
def test_any_bytes_are_read_or_refused(saved, content):
    with suppress(InputError):
        assert "\r" not in read_text(saved(content))
        assert isinstance(read_toml(saved(content)), dict)
