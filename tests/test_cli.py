"""The command line, and scenarios as people write them."""

import json
import os
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ocp
from ocp.cli import solve as solve_command
from ocp.cli.main import main

COMMANDS = ("list", "show", "solve", "compare", "benchmark", "simulate", "sweep", "export")


def test_solve_writes_its_three_files_and_only_when_asked(ocp_cli, tmp_path):
    code, out, _ = ocp_cli("solve", "no_loss")
    assert (code, list(tmp_path.iterdir())) == (0, [])
    for words in (
        "0.9563507287",
        "(nK)",
        "(cm^-3)",
        "(G)",
        "atoms kept: 4.85 %",
        "closed form",
        "error",
    ):
        assert words in out
    code, out, _ = ocp_cli("solve", "two_body", "--out", "run", "--json")
    result = json.loads(out, parse_constant=pytest.fail)
    assert result == json.loads((tmp_path / "run" / "result.json").read_text())
    assert (result["format"], result["method"], result["units"]["density"]) == (
        1,
        "collocation",
        "m^-3",
    )
    assert result["problem"]["parameters"]["two_body_loss"] == 2e-20
    assert result["series"]["psd"][-1] == pytest.approx(0.5976529415, rel=1e-9)
    header, *lines = (tmp_path / "run" / "schedule.csv").read_text().splitlines()
    assert header.startswith("time (s),resonance_energy (K),")
    assert np.loadtxt(lines, delimiter=",")[:, 0].tolist() == result["time"]
    assert (tmp_path / "run" / "schedule.png").read_bytes().startswith(b"\x89PNG")


def test_a_shown_scenario_can_be_edited_and_solved(ocp_cli, tmp_path):
    text = (
        ocp_cli("show", "two_body")[1].replace('"2e-14 cm^3/s"', '"0 cm³/s"').replace("1 uK", "1µK")
    )
    (tmp_path / "mine.toml").write_text(text, encoding="utf-16", newline="\r\n")
    assert "0.9563507287" in ocp_cli("solve", "mine.toml")[1]
    assert "two_body_loss" in ocp_cli("show", "feshbach")[1]
    assert {"two_body", "evaporation"} <= set(ocp_cli("list")[1].split())


@pytest.mark.parametrize("page", ["cp932", "cp1252", "ascii"])
def test_a_shown_scenario_is_toml_under_any_code_page(page, tmp_path, monkeypatch):
    (tmp_path / "mine.toml").write_text('description = "冷却 at 1 µK"  # ±5 %\n', "utf-8")
    with (tmp_path / "copy.toml").open("w", encoding=page) as file, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", file)
        assert main(["show", str(tmp_path / "mine.toml")]) == 0
    copy = (tmp_path / "copy.toml").read_bytes().decode()
    assert tomllib.loads(copy) == {"description": "冷却 at 1 µK"}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("initial_density =", "inital_density =", ["parameters", "Did you mean 'initial_density'"]),
        ("[goal]", "[gaol]", ["Did you mean 'goal'"]),
        ("[goal]", "", ["maximize", "[goal]"]),
        ('"1e13 cm^-3"', "1e13", ["parameters.initial_density", "no unit"]),
        ('"1 uK"', '"1 ms"', ["parameters.initial_temperature", "does not convert"]),
        ('"1 uK"', '"-1 uK"', ["parameters.initial_temperature", "negative"]),
        ('"1 uK"', "nan", ["parameters.initial_temperature", "finite"]),
        ('"1 uK"', "1 uK", ["line"]),
        ('"0.9 nK"', '"18.75 Hz"', ["parameters.decay_rate", "2 pi", "117.8"]),
        ('"2 s"', "2", ["goal.duration", "no unit"]),
        ('"2 s"', '{min = "3 s", max = "2 s"}', ["goal.duration", "above max"]),
        ('"psd"', '"pds"', ["goal.maximize", "Did you mean 'psd'"]),
        ('"feshbach"', '"feshback"', ["Did you mean 'feshbach'"]),
        ('"feshbach"', '"absent.py"', ["absent.py"]),
        ('species = "40K"', "", ["parameters.mass", "or give species"]),
        ('species = "40K"', 'species = "40K"\nmass = "40 u"', ["Keep one"]),
        ('resonance_slope = "8.55 uK/G"', 'field_offset = "1 mG"', ["resonance_slope"]),
        ('"8.55 uK/G"', '"0 uK/G"', ["resonance_slope"]),
        ("[goal]", '[shape]\nkind = "steps"\nsegments = 1e9\n[goal]', ["shape", "2000"]),
    ],
)
def test_bad_scenarios_exit_2_and_name_the_file_and_the_cause(old, new, words, ocp_cli, tmp_path):
    (tmp_path / "mine.toml").write_text(ocp_cli("show", "two_body")[1].replace(old, new, 1))
    code, out, err = ocp_cli("solve", "mine.toml", "--out", "run")
    assert (code, out, (tmp_path / "run").exists()) == (2, "", False)
    for word in ["mine.toml", *words]:
        assert word in err


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("solve absent.toml", "absent.toml"),
        ("solve two_bdy", "Did you mean 'two_body'"),
        ("sovle two_body", "Did you mean 'solve'"),
        ("show feshbch", "Did you mean 'feshbach'"),
        ("solve two_body --method shoting", "Did you mean 'shooting'"),
        ("solve two_body --solver snopt", "ipopt"),
        ("solve two_body --tolerance nan", "tolerance"),
        ("solve two_body --steps 5", "monte-carlo"),
        ("solve two_body --method monte-carlo --steps 0", "at least 1"),
        ("solve two_body --set goal.duration", "KEY=VALUE"),
        ("solve two_body --set goal.duration=2", "no unit"),
        ("solve two_body --set initial_density=1", "Did you mean 'parameters.initial_density'"),
    ],
)
def test_bad_commands_exit_2(words, expected, ocp_cli):
    code, _, err = ocp_cli(*words.split())
    assert code == 2
    assert expected in err


def test_set_replaces_the_other_of_an_either_or_pair(ocp_cli):
    settings = [
        "goal.minimize=temperature",
        "goal.duration=1.8 s",
        "parameters.mass=39.963998166 u",
    ]
    out = ocp_cli("solve", "no_loss", "--json", *(x for s in settings for x in ("--set", s)))[1]
    assert json.loads(out)["objective"] == pytest.approx(
        ocp.solve(ocp.load("coldest")).objective, rel=1e-7, abs=0
    )


def test_no_answer_exits_3_and_ctrl_c_130(ocp_cli, tmp_path, monkeypatch):
    code, out, err = ocp_cli(
        "solve", "no_loss", "--set", "goal.duration=3 s", "--out", "run", "--json"
    )
    assert (code, json.loads(out)["status"], list(tmp_path.iterdir())) == (3, "unbounded", [])
    assert "unbounded" in err

    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(solve_command, "solve", interrupted)
    assert ocp_cli("solve", "no_loss")[0] == 130


def test_a_users_model_file_is_found_beside_its_scenario_and_its_errors_give_the_line(
    ocp_cli, tmp_path
):
    (tmp_path / "work").mkdir()
    (tmp_path / "work" / "s.toml").write_text(
        'model = "m.py"\n[goal]\nmaximize = "x"\nduration = 2\n'
    )
    lines = ["import ocp", "model = ocp.Model('m')", "x = model.state('x', 0)"]
    (tmp_path / "work" / "m.py").write_text("\n".join([*lines, "model.dynamics(x=u)"]))
    code, _, err = ocp_cli("solve", "work/s.toml")
    assert (code, "m.py, line 4: NameError" in err) == (2, True)
    (tmp_path / "work" / "m.py").write_text(
        "\n".join([*lines, "print('hello')", "model.dynamics(x=model.control('u', (0, 3)))"])
    )
    assert json.loads(ocp_cli("solve", "work/s.toml", "--json")[1])["objective"] == pytest.approx(6)


def test_users_text_stays_text_on_a_console_that_is_not_utf8(tmp_path):
    text = r"$\bad{ [red] 冷却 η"
    words = ["solve", "no_loss", "--set", f"description={text}", "--out", "run"]
    done = subprocess.run(
        [sys.executable, "-m", "ocp", *words],
        cwd=tmp_path, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(rb"$\bad{ [red] ")
    assert text in repr(ocp.read(tmp_path / "run"))


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_every_help_has_an_example(command, ocp_cli, capsys):
    with pytest.raises(SystemExit, match="0"):
        ocp_cli(*command.split(), "--help")
    assert f"example:\n  ocp {command}" in capsys.readouterr().out


JUNK = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.text(max_size=8)
    | st.sampled_from(["1 s", "psd", "5 %"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["min", "max", "rate", "psd", "kind", "eta"]), inner)
    ),
    max_leaves=4,
)
KEYS = """description model goal goal.maximize goal.duration goal.reach goal.reach.psd goal.robust
parameters parameters.species parameters.heating limits limits.eta shape guess guess.eta
uncertainty.mass"""


@pytest.mark.parametrize("key", KEYS.split())
@given(value=JUNK)
def test_any_value_under_any_key_is_taken_or_refused_by_name(key, value):
    try:
        assert isinstance(ocp.load("two_body", {key: value}), ocp.Problem)
    except ocp.InputError as error:
        assert str(error).startswith("two_body: ")
