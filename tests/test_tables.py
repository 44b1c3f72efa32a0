import csv
import io
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocp.errors import InputError
from ocp.files import layout
from ocp.files.columns import Finder, Wanted
from ocp.files.tables import csv_line, heading, read_table


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "coil.dat"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_table(path)

    return read


def numbers(table, name, unit):
    finder, wanted = Finder(table, {}), Wanted(name, unit)
    finder.named(wanted)
    return finder.with_units([wanted])[0].numbers(unit)


HEAD = "voltage (V),field (G)\n"
ROWS = "-1.5,198.25\n2,209\n"
FORMS = {
    "comma": HEAD + ROWS,
    "comma and space": "voltage (V), field (G)\n-1.5, 198.25\n2, 209",
    "comma and tab": "voltage (V),\tfield (G)\n-1.5,\t198.25\n2,\t209",
    "semicolon": "voltage (V);field (G)\n-1,5;198,25\n2;209\n",
    "semicolon with points": "voltage (V);field (G)\n-1.5;198.25\n2;209\n",
    "sep line": "sep=;\nvoltage (V);field (G)\n-1,5;198,25\n2;209\n",
    "quoted decimal commas": '"voltage (V)","field (G)"\n"-1,5","198,25"\n"2","209"\n',
    "lab script": "#voltage(V)\tfield(G)\r\n-1.5\t198.25\r\n2\t209\r\n",
    "tabs over spaces": "#voltage(V)\tfield(G)\n-1.5   198.25\n 2     209\n",
    "spaces over commas": "# voltage (V) field (G)\n" + ROWS,
    "commas over spaces": "# voltage (V), field (G)\n-1.5 198.25\n2 209\n",
    "aligned by tabs": "voltage (V)\tfield (G)\n-1.5\t\t198.25\n2\t\t\t209\n",
    "spaces": "  voltage [V]   field [G]\n  -1.5   198.25\n  2   209\n",
    "single spaces": "voltage (V) field (G)\n-1.5 198.25\n2 209\n",
    "spaces with decimal commas": "voltage (V) field (G)\n-1,5 198,25\n2 209\n",
    "names of two words": "run no (-) voltage (V) field (G)\n1 -1.5 198.25\n2 2 209\n",
    "notes between spaces": "voltage(V) field(G) note\n-1.5 198.25 too warm\n2 209 ok\n",
    "dates": "when  voltage(V)  field(G)\n1.2.24 9:00  -1.5  198.25\n1.2.24 9:05  2  209\n",
    "markdown": "| voltage (V) | field (G) |\n|---|---|\n| -1.5 | 198.25 |\n| 2 | 209 |\n",
    "titles": "Coil 2 (new), upper\nGain,2.5\nRange,-10,10\n2024\n\n" + HEAD + ROWS,
    "title over comment header": "Coil calibration\n# voltage(V) field(G)\n-1.5 198.25\n2 209",
    "comments": "# a, b\n#" + HEAD + "# by hand, twice\n-1.5,198.25 # warm\n# 1,1\n2,209\n",
    "matlab": "% voltage(V) field(G)\n-1.5 198.25 # warm\n2 209\n",
    "empty rows": "\n,\n" + HEAD + ",\n-1.5,198.25\n\n  \n2,209\n,\n",
    "empty columns": ",voltage (V),,field (G),\n,-1.5,,198.25,\n,2,,209,\n",
    "index column": ",voltage (V),field (G)\n0,-1.5,198.25\n1,2,209\n",
    "extra columns": 'note,FIELD [G],n,Voltage [v]\n"a, b",198.25,nan,-1.5\n,209,#N/A,2\n',
    "optional note": "voltage (V),field (G),note\n-1.5,198.25\n2,209,hot\n",
    "note with no heading": HEAD + "-1.5,198.25,check this\n2,209\n",
    "cells of two lines": '"voltage\n(V)",field (G),note\n-1.5,198.25,"a\n1,2"\n2,209,\n',
    "ditto marks": 'voltage (V),field (G),note\n-1.5,198.25,"\n2,209,"\n',
    "row of units": "voltage,field\nV,G\n" + ROWS,
    "row of bracketed units": "# voltage field\n# [V] [G]\n-1.5 198.25\n2 209\n",
    "some units twice": "voltage,field (G),n\nV,G,-\n-1.5,198.25,1\n2,209,1\n",
    "label before the header": "# Columns: voltage (V), field (G)\n" + ROWS,
    "units twice": HEAD + "V,G\n" + ROWS,
    "full-width brackets": "voltage（V）,field［G］\n" + ROWS,
    "joined files": HEAD + "-1.5,198.25\n" + HEAD + "2,209\n",
    "typeset": HEAD + "−1.5,1.9825×10²\n+2.,\u00a02.09D+02\n",
    "other units": "voltage (mV),field (mT)\n-1500,19.825\n2000,20.9\n",
    "grouped": 'voltage (mV),field (mG)\n"-1,500.0","198,250.0"\n"2,000","209,000"\n',
    "grouped by spaces": "voltage (mV);field (mG)\n-1 500;198 250,0\n2\u202f000;209 000\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(table, form):
    read = table(FORMS[form])
    assert numbers(read, "voltage", "V") == pytest.approx([-1.5, 2], rel=1e-15)
    assert numbers(read, "field", "T") == pytest.approx([0.019825, 0.0209], rel=1e-15)


def test_names_units_and_lines(table):
    read = table("title\nResonance Energy [µK];PSD;x (-)\n\n3;1;1\n# skipped\n1;2;1\n", "cp850")
    described = [(column.name, column.unit) for column in read.columns]
    assert described == [("resonance_energy", "uK"), ("psd", None), ("x", "")]
    assert list(read.lines) == [4, 6]
    assert numbers(read, "Resonance energy", "uK").tolist() == [3, 1]


def test_empty_cells_may_be_gaps(table):
    read = table("t (s)\tN\tT (uK)\n1\t\t3,5\n2\t5\t\n3\t6\t2,5\n4\t7\n")
    found = [column.numbers(column.unit or "", gaps=True) for column in read.columns]
    expected = [[1, 2, 3, 4], [np.nan, 5, 6, 7], [3.5, np.nan, 2.5, np.nan]]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        (HEAD, "no rows of numbers"),
        (ROWS, "unclear which column holds the voltage"),
        ("voltage,field\n" + ROWS, "there is no unit for column 'voltage'"),
        ("voltage (s),field (G)\n" + ROWS, "s does not convert to V"),
        ("voltag (V),field (G)\n" + ROWS, r"unclear.*\n +1  voltag \(V\): -1.5"),
        ("voltage (V),Voltage (mV)\n" + ROWS, "unclear which column holds the voltage"),
        (HEAD + "oops,1\n" + ROWS, "line 2: column 'voltage': 'oops'"),
        (HEAD + "n/a,n/a\n" + ROWS, "line 2: column 'voltage': 'n/a'"),
        (HEAD + ROWS + "nan,1\n", "line 4: .*'nan' is not a finite"),
        (HEAD + ROWS + "#DIV/0!,1\n", "line 4: .*'#DIV/0!'"),
        (HEAD + ROWS + "1e999,1\n", "line 4: .*too large"),
        (HEAD + ROWS + "#voltage (mV),field (G)\n" + ROWS, "line 4: a second header"),
        (HEAD + ROWS + "field (G),voltage (V)\n" + ROWS, "line 4: a second header"),
        (HEAD + ",1\n" + HEAD + ROWS, "line 2: .*empty"),
        (HEAD + ROWS + ",1\n", "line 4: .*empty"),
        (HEAD + ROWS + "1,5,200\n", "line 4: .*3 cells under 2 headings"),
        (HEAD + "1,5,198,2\n2,5,199,1\n", "Decimal commas need"),
        ("voltage(V) field(G)\n1 2\n3 4\n5\n", "line 4: .*1 cells under 2"),
        ("voltage (V);field (G)\n1,234;5\n", "line 2: .*could be 1.234 or 1234"),
        ("voltage (V);field (G)\n1.234;5\n", "could be 1.234 or 1234"),
        ("voltage (V);field (G)\n1.234;5,5\n", "could be 1.234 or 1234"),
        ("voltage (V)\tfield (G)\n950\t5\n1.050\t6\n", "line 3: .*could be"),
        (HEAD + '"1,234",5.5\n', "could be 1.234 or 1234"),
    ],
)
def test_faults_are_named(table, text, message):
    with pytest.raises(InputError, match=f"coil.dat: .*{message}"):
        numbers(table(text), "voltage", "V")


@pytest.mark.parametrize(
    ("rows", "first"),
    [
        ("1,234;0,5", 1.234),
        ("1,234;1\n2,25;1", 1.234),
        ("1.234;1.234,5", 1234),
        ("1.234\t198.803", 1.234),
    ],
)
def test_other_numbers_settle_the_decimal_mark(table, rows, first):
    header = "a;b\n" if ";" in rows else "a\tb\n"
    assert numbers(table(header + rows), "a", "")[0] == first


def test_too_many_lines(table, monkeypatch):
    monkeypatch.setattr(layout, "MAX_LINES", 10)
    with pytest.raises(InputError, match="more than 10 lines"):
        table(HEAD + ROWS * 6)


FLOATS = st.floats(allow_nan=False, allow_infinity=False)


@given(st.lists(st.tuples(FLOATS, FLOATS, FLOATS), min_size=1, max_size=8))
def test_written_tables_read_back_exactly(table, rows):
    units = {"time": "s", "psd": "", "density": "m^-3"}
    header = csv_line(heading(*item) for item in units.items())
    assert header == "time (s),psd,density (m^-3)\n"
    read = table(header + "".join(csv_line(np.array(row)) for row in rows))
    columns = [numbers(read, name, unit) for name, unit in units.items()]
    assert list(zip(*columns, strict=True)) == rows


@given(
    st.lists(st.tuples(*[st.integers(-(10**8), 10**8)] * 2), min_size=1, max_size=6),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    st.sampled_from(["", "#", "Title\n\n", "# note\n# "]),
    st.sampled_from(["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp437"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_dialects_agree(table, rows, dialect, lead, encoding, end):
    delimiter, mark = dialect
    lines = [lead + f"a (µs){delimiter}b [V]"]
    lines += [delimiter.join(f"{n / 100:.2f}".replace(".", mark) for n in row) for row in rows]
    read = table("\n".join(lines).replace("\n", end), encoding)
    assert numbers(read, "a", "us").tolist() == [a / 100 for a, _ in rows]
    assert numbers(read, "b", "V").tolist() == [b / 100 for _, b in rows]


@given(
    st.lists(st.sampled_from([*'01.,;\t \n\n"#()e-²', "a (s)", "1,5", "2.5\n"]), max_size=40),
    st.sampled_from(["a (s),b\n", ""]),
)
def test_any_text_is_read_or_refused(table, pieces, header):
    with suppress(InputError):
        read = table(header + "".join(pieces))
        for column in read.columns:
            values = column.numbers(column.unit or "")
            assert np.isfinite(values).all() and len(values) == len(read.lines)


def test_csv_line():
    cells = [-0.1, np.float64(1e19), np.int64(-3), None, "=1+1", "-x", "a;=b", 'say "hi"']
    assert csv_line(cells) == '-0.1,1e+19,-3,,\'=1+1,\'-x,"a;=b","say ""hi"""\n'


@given(st.text(st.sampled_from('=+-@\t\r\n ,;"#a1')))
def test_text_stays_text(text):
    ((_, cell),) = csv.reader(io.StringIO(csv_line([1, text]), newline=""))
    assert cell in (text, "'" + text)
    assert not cell.lstrip().startswith(tuple("=+-@"))
