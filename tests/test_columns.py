"""Which column holds what: by name, by unit, or as the user says, and never by a guess."""

import json
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from independent import codes, lab_psd, scaled, scaled_psd
from lab_bench import export, opened, rows, solved, with_table, write_channel

import ocp
from ocp import InputError

VOLTS, GAUSS = [0, 1, 3], [190, 192, 199]


def lines(*columns, gap=","):
    return "".join(gap.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def check(channel):
    assert channel.calibration.volts == pytest.approx(VOLTS)
    assert 1e4 * channel.calibration.values == pytest.approx(GAUSS)


BOTH = {"columns": {"drive": 2, "signal": 1}, "units": {"drive": "V", "signal": "G"}}


def test_the_kept_sample_with_columns_and_units_opens():
    calibration = opened(Path(__file__).parent / "samples/channel-1/columns.toml").calibration
    assert calibration.volts_for(np.array([0.01992])) == pytest.approx([1.5])  # 1.8 G/V


@pytest.mark.parametrize("gap", [",", ";", "\t", "   ", " | "])
@pytest.mark.parametrize(
    "above",
    [
        "",
        "Coil 2\n",
        "3\n",
        "# taken with the old supply\n",
        "# 1 probe\n# 2 dial\n",
        "probe dial\n",
    ],
)
def test_columns_by_number_whatever_stands_above_them(tmp_path, above, gap):
    check(with_table(tmp_path, above + lines(np.array(GAUSS, float), VOLTS, gap=gap), **BOTH))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("190\t\t0\n192\t\t\t1\n199\t3\n", BOTH),
        ("|190|0|\n|192|1|\n|199|3|\n", BOTH),
        ("190,0,n/a\n192,1,5\n199,3,6\n", BOTH),
        ("# voltage (V) vs field (G)\n" + lines(GAUSS, VOLTS, gap=" "), BOTH),
        ("# first: probe (G)\n# second: dial (V)\n# when: noon (h)\n" + lines(GAUSS, VOLTS), BOTH),
        ("b (g),dial (v)\n" + lines(GAUSS, VOLTS), BOTH),
        (",0,1\n" + lines([0, 1, 2], GAUSS, VOLTS), BOTH | {"columns": {"drive": 3, "signal": 2}}),
        (
            "New coil\n\n#dial probe\n" + lines(VOLTS, GAUSS, gap=" "),
            BOTH | {"columns": {"drive": "dial"}},
        ),
        ("B (probe),set (DAC)\n" + lines(GAUSS, VOLTS), BOTH),
        ("B (Gauss),set (volt)\n" + lines(GAUSS, VOLTS), BOTH),
        ("Set Point,B (G)\n" + lines(VOLTS, GAUSS), {"units": {"drive": "V"}}),
        ("u (V),U (V),B (G)\n" + lines(GAUSS, VOLTS, GAUSS), {"columns": {"drive": "U"}}),
        ("u (mV),u (V),B (G)\n" + lines(GAUSS, VOLTS, GAUSS), {"columns": {"drive": "u (V)"}}),
        ("(V),(G)\n" + lines(VOLTS, GAUSS), {}),
        ("voltage_mV,B/G\n" + lines([0, 1000, 3000], GAUSS), {}),
        ("coil in V,field_G\n" + lines(VOLTS, GAUSS), {}),
        (",U (V),probe (G)\n" + lines([0, 1, 2], VOLTS, GAUSS), {}),
        ("gain,voltage (V),b (mm),field (G)\n" + lines(GAUSS, VOLTS, VOLTS, GAUSS), {}),
    ],
)
def test_tables_that_say_enough(tmp_path, text, keys):
    check(with_table(tmp_path, text, **keys))


@pytest.mark.parametrize(
    "header",
    [
        "dial,photodiode (mV),B (G)",
        "dial,other (mV),B (G)",
        "current (A),monitor (V),B (G)",
        "control voltage (V),voltage (mV),B (G)",
        "V,voltage (mV),B (G)",
        "voltage (V),B (G),bfield (mT)",
        "voltage (V),hall,probe (G)",
        "voltage (V),current (A),error (mG)",
        "# field (G) against voltage (V)",
    ],
)
def test_when_two_could_be_meant_the_refusal_shows_the_columns_and_the_line(tmp_path, header):
    with pytest.raises(InputError, match=r"coil\.dat: it is unclear") as refusal:
        with_table(tmp_path, f"{header}\n0.25,1.5,2.5\n3.5,4.5,5.5\n")
    message = str(refusal.value)
    for number, first in enumerate(("0.25", "1.5", "2.5"), 1):
        assert f"{number}  " in message and f": {first}\n" in message
    assert "columns" in tomllib.loads(message.rpartition(":\n")[2])


@given(st.permutations(["dial", "monitor (mV)", "B (G)", "shot", "note"]))
def test_a_monitor_is_never_played_and_the_advice_mends_the_channel(tmp_path_factory, order):
    folder = tmp_path_factory.mktemp("monitor")
    cells = {"dial": VOLTS, "monitor (mV)": [5, 110, 320], "B (G)": GAUSS}
    cells |= {"shot": [1, 2, 3], "note": "abc"}
    text = lines(*([name, *cells[name]] for name in order))
    with pytest.raises(InputError) as refusal:
        with_table(folder, text)
    check(with_table(folder, text, **tomllib.loads(str(refusal.value).rpartition(":\n")[2])))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": {"drive": "diall"}}, "unknown heading 'diall'. Did you mean 'dial'"),
        ({"columns": {"drive": 0}}, "no column 0. They are counted from 1"),
        ({"columns": {"drive": 9}}, "no column 9"),
        ({"columns": {"drive": 1.5}}, "columns: drive: give a heading"),
        ({"columns": {"drive": True}}, "columns: drive: give a heading"),
        ({"columns": {"driver": 1}}, "columns: unknown key 'driver'. Did you mean 'drive'"),
        ({"columns": ["dial", "B"]}, "columns: expected"),
        ({"columns": {"drive": 3, "signal": "B"}}, "given for both"),
        ({"columns": {"drive": "x"}}, "2 columns are headed 'x'"),
        ({"columns": {"drive": "dial"}}, r"no unit for column 'dial'(?s:.*)drive = .V"),
        ({"columns": {"drive": 2}}, "A does not convert to V"),
        ({"columns": {"drive": 2}, "units": {"drive": "V"}}, "is in A, but the unit given"),
        ({"columns": {"drive": 1}, "units": {"drive": "V", "signal": "mG"}}, "is in G, but"),
        ({"columns": {"drive": 1}, "units": {"drive": "G"}}, "for the drive: G does not convert"),
        ({"units": {"drive": 1}}, "units: drive: give a unit"),
    ],
)
def test_bad_choices_are_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=f"coil.toml: .*{message}"):
        with_table(tmp_path, "dial,coil (A),B (G),x,x\n0,1,2,3,4\n5,6,7,8,9\n", **keys)


@pytest.mark.parametrize("row", ["n/a,-1", "#DIV/0!,-1", ",-1", "188?,-1", "188,oops"])
def test_a_bad_first_row_is_not_taken_for_a_title(tmp_path, row):
    with pytest.raises(InputError, match=r"coil\.dat: line 1: column"):
        with_table(tmp_path, f"{row}\n" + lines(GAUSS, VOLTS), **BOTH)


def test_columns_without_a_table_are_refused(tmp_path):
    with pytest.raises(InputError, match="columns: this describes a table"):
        opened(write_channel(tmp_path, columns={"drive": 1}))


def test_the_summary_names_the_columns_and_the_volts_are_the_drives(tmp_path):
    dial = np.arange(3.0, 8)
    text = "monitor (mV),dial,B (G)\n" + lines(90 * dial, dial, 197 + dial / 2)
    (tmp_path / "coil.dat").write_text(text)
    keys = {"columns": {"drive": "dial"}, "units": {"drive": "V"}, "points": None}
    outcome = export(tmp_path, solved("no_loss"), "csv", calibration="coil.dat", **keys)
    assert "drive from column 2, 'dial', in V; field from column 3, 'B (G)'" in outcome.out
    assert rows(tmp_path)[1][-1] == pytest.approx(2e4 * solved("no_loss").final["field"] - 394)


TIMES, ENERGIES = [250, 1000, 2000], [4.0, 1.7, 0.4]
HELD = lab_psd(lambda t: 1e-6 * np.interp(t, [0.25, 1, 2], ENERGIES), 2)


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("# 0 clock\n# 1 shutter\n# 2 energy", '"time=1 ms" "resonance_energy=3 uK"'),
        (
            "wall clock,shutter,above edge",
            '"time=wall clock ms" "resonance_energy=above edge [uK]"',
        ),
        ("clock (ms),field (G),x (uK)", "time=clock resonance_energy=x"),
        ("t_ms,T,E_res/uK", ""),
        ("time (ms),T,E (uK)", ""),
    ],
)
def test_a_ramp_by_its_columns_is_held_until_its_first_row(header, options, ocp_cli, tmp_path):
    (tmp_path / "ramp.dat").write_text(f"{header}\n" + lines(TIMES, [1, 1, 0], ENERGIES))
    words = [word for option in shlex.split(options) for word in ("--column", option)]
    code, out, err = ocp_cli("simulate", "no_loss", "--schedule", "ramp.dat", "--json", *words)
    if header.startswith("t_ms"):  # a bare T could be the time as well
        assert (code, "--column" in err) == (2, True)
        code, out, err = ocp_cli(
            "simulate", "no_loss", "--schedule", "ramp.dat", "--json", "--column", "time=t_ms"
        )
    assert json.loads(out)["objective"] == pytest.approx(HELD, rel=1e-7)
    assert "warning (late_start): the schedule starts at t = 0.25" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], '--column "time=1 s"'),
        (["time"], "write QUANTITY=COLUMN"),
        (["time=1 ms", "time=2 ms"], "given twice"),
        (["time=1 ms", "feild=2 G"], "Did you mean 'field'"),
        (["time=1 ms", "field=2 G", "resonance_energy=3 uK"], "are one control"),
        (["time=1", "field=2 G"], "no unit for column 1"),
        (["time=0 ms", "field=2 G"], "counted from 1"),
        (["time=1 G", "field=2 G"], "G does not convert to s"),
    ],
)
def test_bad_column_options(options, message, ocp_cli, tmp_path):
    (tmp_path / "ramp.dat").write_text("0 199.3 4\n2000 199 2\n")
    words = [word for option in options for word in ("--column", option)]
    code, out, err = ocp_cli("simulate", "no_loss", "--schedule", "ramp.dat", *words)
    assert (code, out, message in err) == (2, "", True)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("0 1\n1 0.5\n", {"time": 1, "resonance_energy": 2}),
        ("0 1\n1000 0.5\n", {"time": "1 ms", "resonance_energy": "2"}),
        ("time (ms),resonance_energy\n0,1\n1000,0.5\n", None),
        ("tau,resonance_energy\n0,1\n1,0.5\n", None),
    ],
)
def test_a_model_without_units_takes_its_time_with_one_or_without(text, columns, tmp_path):
    (tmp_path / "ramp.dat").write_text(text)
    played = ocp.simulate(scaled(1), tmp_path / "ramp.dat", columns=columns)
    assert played.objective == pytest.approx(scaled_psd(lambda t: 1 - t / 2, [0, 1]), rel=1e-8)
    assert codes(played) == []
