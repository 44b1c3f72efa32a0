"""`ocp fit` on files as laboratories keep them, and the files that it writes."""

import json
import math
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import ocp
from benchmarks.fitting.peer import RAMPED, SPECTRUM

MODEL = """import ocp
model = ocp.Model("cloud")
loss = model.parameter("loss", unit="1/s", positive=True)
x = model.state("atoms", model.parameter("initial_atoms", positive=True), log=True)
u = model.control("drive", (0, 2), "V")
model.dynamics(atoms=-(loss + u) * x)
"""
SCENARIO = """model = "cloud.py"  # beside this file
[parameters]
loss = "6 1/min"   # a guess
initial_atoms = 1e6
[goal]
maximize = "atoms"
duration = "2 s"
"""
RAMP = "time (s),drive (V)\n0,0\n2,1\n"
FIT = ("fit", "lab.toml", "--data", "shots.csv", "--schedule", "ramp.csv", "--free", "loss")
TIMES = (1.5, 0.5, 2, 1, 0.5, 2)


def atoms(t):
    return 1e6 * math.exp(-0.3 * t - t**2 / 4)


def rows(line="{t},{atoms}"):
    return "".join(line.format(t=t, ms=1e3 * t, atoms=atoms(t)) + "\n" for t in TIMES)


@pytest.fixture
def lab(ocp_cli):
    """Writes the shots, and runs `ocp fit` on them."""
    for name, text in {"cloud.py": MODEL, "lab.toml": SCENARIO, "ramp.csv": RAMP}.items():
        Path(name).write_text(text, "utf-8")

    def run(shots, *more, encoding="utf-8"):
        Path("shots.csv").write_text(shots, encoding)
        return ocp_cli(*FIT, *more)

    return run


@pytest.mark.parametrize(
    ("shots", "more", "encoding"),
    [
        ("time (s),atoms\n" + rows(), (), "utf-8-sig"),
        ("Run 7\n\nAtoms;time_ms\n" + rows("{atoms};{ms}").replace(".", ","), (), "utf-16"),
        ("note,time (µs),atoms\n" + rows("é =1,{t}e6,{atoms}") + "lost,1e6,\n", (), "cp1252"),
        (rows("{ms} {atoms}"), ("--column", "time=1 ms", "--column", "atoms=2"), "utf-8"),
        ("hold,N\n" + rows(), ("--column", "time=hold s", "--column", "atoms=N"), "utf-8"),
        ("time (s),atoms,atoms_error (%)\n" + rows("{t},{atoms},3"), (), "utf-8"),
    ],
    ids=["bom", "excel", "gaps", "no header", "other names", "errors"],
)
def test_the_spelling_of_a_table_changes_nothing(lab, shots, more, encoding):
    code, out, _ = lab(shots, "--json", *more, encoding=encoding)
    record = json.loads(out)
    assert code == 0 and record["values"] == {"loss": pytest.approx(0.3, rel=1e-9)}
    assert list(record) == ["values", "errors", "correlation", "rms", "held_out", "warnings"]


def test_a_column_that_only_logs_the_ramp_is_ignored_and_listed_once(lab):
    lines = [f"{t},{atoms(t)},{t / 2},{i}\n" for i, t in enumerate(TIMES)]
    _, out, err = lab("time (s),atoms,drive (V),shot\n" + "".join(lines), "--json")
    assert json.loads(out)["values"]["loss"] == pytest.approx(0.3, rel=1e-9)
    assert err == "ignored columns: drive (V), shot\n"


@pytest.mark.parametrize(
    ("last", "more", "message"),
    [
        ("2.5,1e5", (), "line 8: t = 2.5 is outside the schedule.*Extend the schedule"),
        ("-1,1e5", (), "line 8: t = -1 is before the start"),
        (",1e5", (), "line 8: the time is empty"),
        ("1,0", (), "line 8: atoms is 0.*--residuals absolute"),
        ("1,lost", (), "line 8.*lost"),
        ("", ("--free", "los"), "free.*'los'.*loss"),
        ("", ("--residuals", "log"), "relative"),
        ("", ("--column", "atom=2"), "--column.*atoms"),
        ("", ("--schedule", "ramp.csv"), "follows no --data"),
    ],
)
def test_bad_input_gets_one_message_and_no_files(lab, last, more, message):
    code, out, err = lab(f"time (s),atoms\n{rows()}{last}\n", "--out", "fit", *more)
    assert (code, out) == (2, "") and re.search(message, err) and err.count("\n") == 1
    assert not list(Path().glob("fit/*"))


@pytest.mark.parametrize(
    ("data", "free", "message"),
    [
        ({"time": [], "atoms": []}, ["heating"], "no shots"),
        ({"time": [1], "atoms": [1e6]}, ["heating"], "too few values"),
        ({"time": [1, 2], "atoms": [1e6]}, ["heating"], "1 values for 2 shots"),
        ({"time": [1, 2], "N_total": [2, 1]}, ["heating"], "no column holds a measured"),
        ({"time": [1, 2], "atoms": [2, 1], "atoms_error": [1, 0]}, ["heating"], "row 2: atoms_e"),
        ({"time": [1, 2], "atoms": [2, 1], "heating": 0}, ["heating"], "nothing to fit"),
        ({"time": [1, 2], "atoms": [2, 1], "depth": 1e-4}, ["heating"], "would not be played"),
        ({"time": [1, 2], "atoms": [2, 1], "depth": 300}, ["heating"], "outside its range"),
        ({"time": [1, 2], "atoms": [2, 1]}, [], "at least one"),
        ({"time": [1, 2], "atoms": [2, 1]}, {"initial_atoms": {"max": -1}}, "no room"),
    ],
)
def test_bad_input_from_python(data, free, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.fit(RAMPED.problem(), data, free, RAMPED.schedule)


def test_a_control_must_be_given():
    with pytest.raises(ocp.InputError, match="nothing says what depth was"):
        ocp.fit(RAMPED.problem(), RAMPED.shots(4), ["heating"])


def test_the_next_step_is_one_command(lab, ocp_cli):
    noise = np.exp(np.random.default_rng(0).normal(0, 0.01, len(TIMES)))
    lines = [f"{t},{atoms(t) * x}\n" for t, x in zip(TIMES, noise, strict=True)]
    code, out, _ = lab("time (s),atoms\n" + "".join(lines), "--out", "fit")
    loss = 0.3 - np.log(noise) @ TIMES / np.dot(TIMES, TIMES)
    assert code == 0 and Path("fit/fit.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads(Path("fit/fit.json").read_bytes())["values"]["loss"] == pytest.approx(loss)

    text = Path("fit/fitted.toml").read_text("utf-8")
    number = re.search(r'loss = "(\S+) 1/min"', text)[1]
    assert float(number) == pytest.approx(60 * loss)
    assert text == SCENARIO.replace('"6 ', f'"{number} ').replace("cloud.py", "../cloud.py")
    solved = json.loads(ocp_cli("solve", "fit/fitted.toml", "--json")[1])
    assert solved["objective"] == pytest.approx(1e6 * math.exp(-2 * loss), rel=1e-6)

    # The optimum leaves the drive at 0, and the ramp's integral is 1.
    assert "optimum is 2.72 times as high" in " ".join(out.split())
    table = out[out.index("[uncertainty]") :]
    error = json.loads(Path("fit/fit.json").read_bytes())["errors"]["loss"]
    assert tomllib.loads(table) == {"uncertainty": {"loss": f"{60 * error:.2g} 1/min"}}
    Path("fit/fitted.toml").write_text(text + table, "utf-8")
    assert ocp_cli("solve", "fit/fitted.toml")[0] == 0


def test_a_scenario_needs_no_goal_and_keeps_what_was_set(lab, ocp_cli):
    Path("lab.toml").write_text(SCENARIO.partition("[goal]")[0].replace("1e6", "5"), "utf-8")
    lab("time (s),atoms\n" + rows(), "--set", "parameters.initial_atoms=1e6", "--out", ".")
    written = tomllib.loads(Path("fitted.toml").read_text("utf-8"))["parameters"]
    assert written["initial_atoms"] == 1e6 and float(written["loss"][:-6]) == pytest.approx(18)
    code, _, err = ocp_cli("solve", "fitted.toml")
    assert code == 2 and "goal" in err


def test_a_loss_spectrum_in_gauss(ocp_cli):
    shots = SPECTRUM.shots(12, noise=0)
    lines = [f"500,{1e4 * b},{n}\n" for b, n in zip(shots["field"], shots["atoms"], strict=True)]
    Path("loss.csv").write_text("time (ms),field (G),atoms\n" + "".join(lines), "utf-8")
    _, out, _ = ocp_cli(
        *("fit", "trap", "--data", "loss.csv", "--free", "resonance_field,decay_rate", "--json"),
        *("--set", "parameters.resonance_field=199 G", "--set", "parameters.decay_rate=0.3 nK"),
    )
    expected = {"resonance_field": 198.803e-4, "decay_rate": 117.8}
    assert json.loads(out)["values"] == pytest.approx(expected, rel=1e-7)


def test_the_bundled_shots_give_the_gas_that_the_particles_had(ocp_cli):
    _, out, _ = ocp_cli(
        *("fit", "crossed_trap", "--data", "simulated_shots", "--schedule", "simulated_ramp"),
        *("--free", "waist,background_loss", "--json"),
    )
    record = json.loads(out)
    assert record["values"]["waist"] == pytest.approx(64e-6, rel=0.02) and not record["warnings"]
    assert record["values"]["background_loss"] == pytest.approx(0.16, rel=0.1)
    assert ocp_cli("show", "simulated_shots")[1].startswith("# Simulated, not measured")


def test_the_plot_shows_the_data_both_models_and_the_residuals(lab):
    Path("$x_{$.csv").write_text("time (s),atoms\n" + rows(), "utf-8")
    figure = ocp.fit(ocp.load("lab.toml"), ["$x_{$.csv"] * 2, ["loss"], "ramp.csv").plot()
    figure.draw_without_rendering()  # a file's name is text, and not mathematics
    upper, lower = figure.axes
    (t, before), (_, after), (_, data) = (line.get_data() for line in upper.lines[:3])
    assert before == pytest.approx(1e6 * np.exp(-0.1 * t - t**2 / 4), rel=1e-6)
    assert after == pytest.approx([atoms(x) for x in t], rel=1e-6)
    assert list(data) == pytest.approx([atoms(x) for x in TIMES])
    assert lower.lines[0].get_ydata() == pytest.approx(np.zeros(6), abs=1e-6)
