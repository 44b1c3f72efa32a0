"""A sweep's folder holds the rows of one sweep and one set of equations, whatever happens."""

import errno
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ocp.files.lock import held

SAMPLES = Path(__file__).with_name("samples")
# x' = u with the cost w^2 x^2 + u^2, whose optimum is w tanh w. The weight w is given below.
MODEL = """
import casadi as ca
import ocp
model = ocp.Model("mine")
dial = model.parameter("dial", 1)
x, u = model.state("x", 1), model.control("u")
model.dynamics(x=u)
{}
model.integral("cost", weight**2 * x**2 + u**2)
"""
TABLE = 'weight = ca.interpolant("table", "linear", [[0, 1, 2, 3]], [0, 1, 2, {}])(dial)'
NESTED = """
m = ca.MX.sym("m")
inner = ca.interpolant("table", "bspline", [[0, 1, 2, 3]], [0, 1, 2, {}])
weight = ca.Function("outer", [m], [inner(m)], {{"never_inline": True}})(dial)
"""
CALLBACK = """
class Dial(ca.Callback):
    def eval(self, given):
        return [given[0] * {} / 3]
python = Dial()
python.construct("python", {{"enable_fd": True}})
weight = python(dial)
"""
DIALS = ("sweep", "mine.toml", "--vary", "parameters.dial=1:3:3", "--json", "--out", "map")


@pytest.fixture
def sweep(ocp_cli, tmp_path, monkeypatch):
    (tmp_path / "mine.toml").write_text(
        'model = "mine.py"\n[goal]\nminimize = "cost"\nduration = 1'
    )
    monkeypatch.setattr("ocp.cli.sweep.png", lambda _: b"")  # drawing takes longer than solving

    def run(weight):
        (tmp_path / "mine.py").write_text(MODEL.format(weight))
        return ocp_cli(*DIALS)

    return run


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("weight", [TABLE, NESTED, CALLBACK], ids=["table", "nested", "callback"])
def test_the_data_of_a_called_function_are_part_of_the_equations(weight, sweep, tmp_path):
    code, out, _ = sweep(weight.format(3))
    expected = pytest.approx([w * np.tanh(w) for w in (1, 2, 3)], rel=1e-8)
    assert (code, [point["objective"] for point in json.loads(out)]) == (0, expected)
    before = files(tmp_path / "map")
    assert sorted(before) == ["sweep.csv", "sweep.jsonl", "sweep.png"]
    code, _, err = sweep(weight.format(3))
    assert (code, "3 of 3" in err, "solved again" in err) == (0, True, weight is CALLBACK)
    code, out, err = sweep(weight.format(3.001))  # in a table, only the last row feels this
    assert (code, out, "changed: equations" in err) == (2, "", True)
    assert files(tmp_path / "map") == before


def test_a_models_own_limits_are_part_of_its_equations(sweep):
    assert sweep('weight = dial\nmodel.limit("x", max=5)')[0] == 0
    assert "3 of 3" in sweep('weight = dial\nmodel.limit("x", max=5)')[2]
    for limit in ("", 'model.limit("x", max=6)', 'model.limit("x", min=-5, max=5)'):
        assert "changed: equations" in sweep(f"weight = dial\n{limit}")[2]


@pytest.fixture
def released(ocp_cli, tmp_path):
    """Resumes two rows of three, which the first release wrote, after changing the second."""

    def run(**changes):
        kept = (SAMPLES / "sweep-1-evaporation.jsonl").read_text()
        identity, *rows = map(json.loads, kept.splitlines())
        rows[1] |= {key: change(rows[1][key]) for key, change in changes.items()}
        record = tmp_path / "map" / "sweep.jsonl"
        record.parent.mkdir()
        record.write_text("".join(json.dumps(line) + "\n" for line in (identity, *rows)))
        before = files(record.parent)
        words = "sweep", "evaporation_psd", "--vary", "goal.duration=1 s:2 s:3", "--out", "map"
        code, out, err = ocp_cli(*words, "--json")
        if code:
            assert files(record.parent) == before
            return rows, None, err
        assert "solved again" not in ocp_cli(*words)[2]
        return rows, json.loads(out), err

    return run


def test_a_released_sweep_of_a_bundled_model_resumes_once_its_rows_are_confirmed(released):
    rows, points, err = released(warnings=lambda _: [{"code": "stale", "message": ""}])
    assert "2 stored rows are solved again" in err and "2 of 3 points are done" in err
    assert [p["objective"] for p in points[:2]] == pytest.approx([r["objective"] for r in rows])
    assert ("stale" in str(points[1]["warnings"]), points[2]["status"]) == (False, "ok")


def test_a_released_row_that_does_not_come_out_again_refuses_the_sweep(released):
    _, points, err = released(objective=lambda x: x * (1 + 1e-5))
    assert points is None
    assert "changed: equations; at goal.duration = 1.5 the objective was" in err


HOLDER = """
import pathlib, sys
from ocp.files.lock import held
with held(pathlib.Path("map/sweep.lock"), ""):
    print("held", flush=True)
    sys.stdin.read()
"""


def test_a_second_sweep_is_refused_and_a_killed_one_blocks_nothing(sweep, tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER], cwd=tmp_path, **pipes) as first:
        assert first.stdout.readline().strip() == b"held"
        code, _, err = sweep("weight = dial")
        first.kill()
    assert (code, "another sweep is running" in err) == (2, True)
    assert list(files(tmp_path / "map")) == ["sweep.lock"]
    assert sweep("weight = dial")[0] == 0


def test_a_drive_without_locks_is_used_all_the_same(tmp_path, monkeypatch):
    def unsupported(_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("ocp.files.lock._lock", unsupported)
    with held(tmp_path / "lock", "busy") as locked:
        assert not locked
