"""`ocp benchmark`: rows for what succeeds, refuses, hangs and crashes, and the profile."""

import csv
import json
import multiprocessing

import numpy as np
import pytest

from ocp.tasks.benchmark import Run, ratios
from ocp.tasks.charts import profile_chart

# The cost of x' = u is x^2 + u^2, whose optimum is tanh(1). The callback runs in the solve.
MODEL = """
import os, time
import casadi as ca
import ocp
class Weight(ca.Callback):
    def eval(self, given):
        os.write(1, b"chatter")
        {}
        return given
weight = Weight()
weight.construct("weight", {{"enable_fd": True}})
model = ocp.Model("mine")
x, u = model.state("x", 1), model.control("u")
model.dynamics(x=u)
model.integral("cost", weight(model.parameter("w", 1)) * x**2 + u**2)
"""


def scenario(folder, name, action):
    (folder / f"{name}.py").write_text(MODEL.format(action))
    text = f'model = "{name}.py"\n[goal]\nminimize = "cost"\nduration = 1\n'
    (folder / f"{name}.toml").write_text(text)
    return f"{name}.toml"


def test_a_crash_is_a_row_and_the_rest_goes_on(ocp_cli, tmp_path):
    names = scenario(tmp_path, "dies", "os._exit(7)"), scenario(tmp_path, "=fine", "pass")
    words = "--solver", "ipopt", "--repeats", "2", "--json", "--out", "bench"
    code, out, err = ocp_cli("benchmark", *names, *words)
    crashed, fine = json.loads(out)
    assert list(fine) == ["scenario", "solver", "status", "objective", "iterations", "seconds"]
    assert (code, crashed["status"], crashed["objective"]) == (0, "crashed", None)
    assert (fine["status"], fine["objective"]) == ("ok", pytest.approx(np.tanh(1), rel=1e-8))
    assert "dies.toml, ipopt: its process ended with code 7" in err
    with (tmp_path / "bench" / "benchmark.csv").open(encoding="utf-8") as file:
        table = [(row["scenario"], row["status"]) for row in csv.DictReader(file)]
    assert table == [("dies.toml", "crashed"), ("'=fine.toml", "ok")]
    assert (tmp_path / "bench" / "profile.png").read_bytes().startswith(b"\x89PNG")


def test_a_hang_is_a_row_and_leaves_no_process(ocp_cli, tmp_path):
    name, others = scenario(tmp_path, "hangs", "time.sleep(600)"), multiprocessing.active_children()
    code, out, _ = ocp_cli("benchmark", name, "--solver", "ipopt", "--timeout", "300 ms")
    assert (code, out.splitlines()[1].split()) == (0, [name, "ipopt", "timeout", "0.300"])
    assert multiprocessing.active_children() == others


def test_a_refusal_is_a_row_with_its_reason(ocp_cli, tmp_path):
    text = 'model = "feshbach_scaled"\n[goal]\nmaximize = "psd"\nduration = 3\n'  # past tau = 2
    (tmp_path / "long.toml").write_text(text)
    out = ocp_cli("benchmark", "long.toml", "--solver", "ipopt", "--json")[1]
    assert [row["status"] for row in json.loads(out)] == ["unbounded"]


def test_ctrl_c_keeps_the_finished_rows(ocp_cli, monkeypatch):
    def run_pair(scenario, solver, *_):
        if scenario == "two_body":
            raise KeyboardInterrupt
        return Run(scenario, solver, "ok", 1.0 + (solver != "ipopt"), 5, 0.1)

    monkeypatch.setattr("ocp.cli.benchmark.run_pair", run_pair)
    words = "no_loss", "two_body", "--solver", "ipopt", "--solver", "sqpmethod", "--json"
    code, out, err = ocp_cli("benchmark", *words)
    assert (code, [row["solver"] for row in json.loads(out)]) == (130, ["ipopt", "sqpmethod"])
    assert "no_loss: the objectives differ" in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("two_bdy", "Did you mean 'two_body'"),
        ("no_loss absent.toml", "absent.toml: no such file"),
        ("--solver ipopp", "ipopt"),
        ("--repeats 0", "at least 1"),
        ("--timeout 0", "--timeout: it must be positive"),
        ("--timeout 2G", "--timeout: G does not convert"),
    ],
)
def test_bad_input_is_refused_before_any_work(words, message, ocp_cli):
    code, out, err = ocp_cli("benchmark", *words.split())
    assert (code, out, message in err, "pairs" in err) == (2, "", True, False)


def test_the_profile_is_the_share_of_scenarios_within_each_factor_of_the_best():
    seconds = {"a": [1, 8, None, None], "b": [3, 2, 5, None]}
    runs = [
        Run(f"p{i}", solver, "timeout" if x is None else "ok", seconds=x or 0.5)
        for solver, times in seconds.items()
        for i, x in enumerate(times)
    ]
    found = {solver: ratio.tolist() for solver, ratio in ratios(runs, "seconds").items()}
    assert found == {"a": [1, 4, np.inf, np.inf], "b": [3, 1, 1, np.inf]}
    (axes,) = profile_chart(runs).axes
    for line, shares in zip(axes.lines, ([25, 25, 50], [50, 75, 75]), strict=True):
        x, y = line.get_data()
        assert y[np.searchsorted(x, [1, 3.5, 4], "right") - 1].tolist() == shares
