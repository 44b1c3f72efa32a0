"""Sweeps: in a row, in processes, on a cluster, and across a kill."""

import csv
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from independent import CLOCK, PSD0, scaled

import ocp

MODEL = """
import ocp
model = ocp.Model("mine")
weight = model.parameter("weight", 1)
x, u = model.state("x", 1), model.control("u")
model.dynamics(x=u)
model.integral("cost", weight**2 * x**2 + u**2)
"""
SCENARIO = 'model = "mine.py"\n[goal]\nminimize = "cost"\nduration = 1\n'
WEIGHTS = ("sweep", "mine.toml", "--vary", "parameters.weight=0.1:10:18:log", "--json")


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("order", [1, -1])
def test_across_the_runaway(order):
    durations = np.linspace(1.5, 2.49, 34)[::order]
    points = ocp.sweep(scaled(1), {"goal.duration": durations})
    assert [point.values["goal.duration"] for point in points] == list(durations)
    for duration, point in zip(durations, points, strict=True):
        assert point.status == ("ok" if duration < 2 else "unbounded")
        assert point.objective == (
            pytest.approx(1 / (1 - duration / 2), rel=1e-8) if duration < 2 else None
        )


def test_a_grid_with_units_in_order():
    losses, durations = [0, 0.1, 0.2], [0.5, 1, 2.2]
    values = {"parameters.background_loss": losses, "goal.duration": ["500 ms", "1 s", "2.2 s"]}
    points = ocp.sweep(ocp.load("no_loss"), values)
    for point, (g, t) in zip(points, [(g, t) for g in losses for t in durations], strict=True):
        s = 1 - CLOCK * (-np.expm1(-g * t) / g if g else t) / 2
        assert list(point.values.values()) == [g, t]
        assert point.final["psd"] == pytest.approx(PSD0 * np.exp(-g * t) / s, rel=1e-7)
        assert [x.code for x in point.warnings] == ["degenerate"] * (point.objective > 1)


@pytest.mark.parametrize(
    ("name", "key", "values"),
    [
        (
            "no_loss",
            "limits.field.min",
            ["198.81 G", "198.85 G", "198.851 G", "198.9 G", "198.81 G"],
        ),
        ("least_time", "goal.reach.psd", [0.5, 0.51, 0.52, 1]),
        ("no_loss", "shape", [{"kind": "steps", "segments": n} for n in (2, 3)]),
        ("two_body", "parameters.species", ["40K", "41K", "87Rb"]),
    ],
)
def test_warm_starts_give_what_fresh_solves_give(name, key, values):
    fresh = [ocp.solve(ocp.load(name, {key: value})).objective for value in values]
    assert [p.objective for p in ocp.sweep(ocp.load(name), {key: values})] == pytest.approx(
        fresh, rel=2e-8
    )


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(MODEL)
    (tmp_path / "mine.toml").write_text(SCENARIO)
    weights = np.geomspace(0.1, 10, 18)
    return pytest.approx(weights * np.tanh(weights), rel=1e-8)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_users_model_in_processes(jobs, mine, ocp_cli):
    code, out, _ = ocp_cli(*WEIGHTS, "--jobs", jobs)
    assert code == 0
    assert [point["objective"] for point in json.loads(out)] == mine


CLUSTER = """
import sys
from distributed import LocalCluster
from ocp.cli.main import main
if __name__ == "__main__":
    with LocalCluster(n_workers=2, threads_per_worker=2, host="127.0.0.1", scheduler_port=0,
                      dashboard_address="127.0.0.1:0") as cluster:
        code = main([*sys.argv[1:], "--scheduler", cluster.scheduler_address])
    sys.exit(code)
"""


def test_a_users_model_on_a_dask_cluster(mine, tmp_path):
    if os.environ.get("OCP_REQUIRE_EXTRAS") != "1":
        pytest.importorskip("distributed")
    (tmp_path / "cluster.py").write_text(CLUSTER)
    done = subprocess.run(
        [sys.executable, "cluster.py", *WEIGHTS],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    assert [point["objective"] for point in json.loads(done.stdout)] == mine


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_a_killed_sweep_resumes_with_no_row_lost_or_doubled(jobs, ocp_cli, tmp_path):
    words = ["sweep", "no_loss", "--vary", "goal.duration=0.2 s:2.4 s:1200", "--out", "map"]
    record = tmp_path / "map" / "sweep.jsonl"
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(
        [sys.executable, "-m", "ocp", *words, "--jobs", jobs], **quiet
    ) as process:
        while process.poll() is None and not (
            record.exists() and record.read_bytes().count(b"\n") > 20
        ):
            time.sleep(0.005)
        process.kill()
    before = record.read_bytes().split(b"\n")[:-1]
    assert 20 < len(before) < 1201
    with record.open("ab") as file:
        file.write(b'{"number": 5')  # as if cut off in the middle of a row
    code, _, err = ocp_cli(*words)
    assert code == 0
    assert f"{len(before) - 1} of 1200 points are done" in err
    assert set(before) < set(record.read_bytes().splitlines())
    table, t = rows(tmp_path / "map" / "sweep.csv"), np.linspace(0.2, 2.4, 1200)
    assert [float(row["goal.duration (s)"]) for row in table] == pytest.approx(t)
    assert [float(row["objective"]) for row in table] == pytest.approx(
        PSD0 / (1 - CLOCK * t / 2), rel=1e-7
    )
    assert (tmp_path / "map" / "sweep.png").stat().st_size > 10_000


def test_a_changed_scenario_or_model_is_never_mixed_with_old_rows(mine, ocp_cli, tmp_path):
    assert ocp_cli(*WEIGHTS, "--out", "map")[0] == 0
    kept = (tmp_path / "map" / "sweep.csv").read_bytes()
    (tmp_path / "mine.py").write_text(MODEL + "# a comment changes nothing\n")
    assert "18 of 18" in ocp_cli(*WEIGHTS, "--out", "map")[2]
    assert "changed: problem" in ocp_cli(*WEIGHTS, "--out", "map", "--set", "goal.duration=2")[2]
    (tmp_path / "mine.py").write_text(MODEL.replace("+ u**2", "+ 1.00000001 * u**2"))
    code, _, err = ocp_cli(*WEIGHTS, "--out", "map")
    assert code == 2
    assert "changed: equations" in err
    assert (tmp_path / "map" / "sweep.csv").read_bytes() == kept


def test_the_kept_record_of_format_1_resumes(ocp_cli, tmp_path):
    (tmp_path / "map").mkdir()
    sample = Path(__file__).with_name("samples") / "sweep-1.jsonl"
    (tmp_path / "map" / "sweep.jsonl").write_bytes(sample.read_bytes())
    scenario = sample.with_name("scenario-1") / "spring.toml"
    code, out, err = ocp_cli(
        "sweep", scenario, "--vary", "goal.duration=1 s:3 s:3", "--out", "map", "--json"
    )
    assert (code, "2 of 3 points are done" in err) == (0, True)
    assert [point["objective"] for point in json.loads(out)] == pytest.approx(
        np.tanh([1, 2, 3]), rel=1e-8
    )


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ("goal.duration=1:2:3", "no unit"),
        ("goal.duration=1:2 s:3", "one end has no unit"),
        ("goal.duration=1 s:2 s", "START:STOP:COUNT"),
        ("goal.duration=1 s:2 s:1000000", "100,000"),
        ("goal.duration=0 s:2 s:3:log", "zero"),
        ("goal.duration=1 s:-2 s:3", "negative"),
        ("parameters.heatng=0:1 nK/s:3", "Did you mean 'heating'"),
        ("duration=1 s:2 s:3", "Did you mean 'goal.duration'"),
    ],
)
def test_bad_axes_are_refused_before_anything_is_written(vary, words, ocp_cli, tmp_path):
    code, _, err = ocp_cli("sweep", "no_loss", "--vary", vary, "--out", "map")
    assert (code, list(tmp_path.iterdir())) == (2, [])
    assert words in err


def test_a_shrinking_answer_is_not_judged_by_the_scales_of_the_first_point():
    model = ocp.Model("shrinking")
    x, u = model.state("x", model.parameter("start", 1)), model.control("u")
    model.dynamics(x=u)
    model.integral("cost", x**2 + u**2)
    problem, starts = ocp.Problem(model, minimize="cost", duration=1), np.geomspace(1, 1e-7, 80)
    points = ocp.sweep(problem, {"parameters.start": starts})
    assert [p.objective for p in points] == pytest.approx(starts**2 * np.tanh(1), rel=1e-8, abs=0)
    assert not [p.warnings for p in points if p.warnings]
