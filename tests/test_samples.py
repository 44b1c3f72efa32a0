"""Files that a release wrote open whole. Those with added keys are of 1.1, and the rest of 1.0."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import ocp

SAMPLES = Path(__file__).with_name("samples")
ADDED = SAMPLES / "scenario-1" / "added_keys.toml"


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("result-*.json")), ids=lambda x: x.stem)
def test_a_kept_result_loses_nothing(path, tmp_path):
    kept, solution = json.loads(path.read_text("utf-8")), ocp.read(path)
    solution.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text("utf-8"))
    for key in kept.keys() - {"versions", "time", "series", "curves", "costates"}:
        assert again[key] == kept[key], key
    time = np.array(kept["time"])
    alone = np.diff(time, prepend=-1) * np.diff(time, append=np.inf) > 0  # a jump has two rows
    for name, values in ocp.read(tmp_path / "again.json").at(time[alone]).items():
        rows = np.array(kept["series"][name])[alone]
        assert values == pytest.approx(rows, rel=0, abs=1e-7 * np.abs(rows).max()), name


@pytest.mark.parametrize("name", ["monte-carlo", "simulate", "added-keys"])
def test_a_kept_result_exports_and_its_model_still_gives_its_objective(name, ocp_cli):
    path = SAMPLES / f"result-1-{name}.json"
    code, out, err = ocp_cli("export", path, "--to", "csv", "--out", "ramp.csv")
    assert (code, "warning" in out + err) == (0, False)
    replayed = float(re.search(r"(?m)^ +psd +\S+ +(\S+)", out)[1])
    assert replayed == pytest.approx(json.loads(path.read_text("utf-8"))["objective"], rel=1e-4)


def test_the_added_keys_of_a_scenario():
    statement = ocp.load(ADDED)._statement
    hold, ramp = statement.stages
    assert statement.choose == {"trap_frequency": (300, 500)}
    assert statement.start["depth"] == hold.limits["depth"] == pytest.approx((300e-6, 300e-6))
    assert (hold.name, hold.duration, hold.values) == ("hold", (0.1, 0.1), {"background_loss": 0.2})
    assert (ramp.shape.kind, ramp.shape.segments, ramp.shape.spacing) == ("exponential", 2, "free")
    assert ramp.start == {"eta": (7, np.inf)}
    assert ramp.reach["depth"] == pytest.approx((-np.inf, 60e-6))


def test_the_added_keys_of_a_result():
    solution = ocp.read(SAMPLES / "result-1-added-keys.json")
    assert solution.chosen["trap_frequency"] == pytest.approx(500)
    assert [(x.name, round(x.end, 9)) for x in solution.stages] == [("hold", 0.1), ("ramp", 0.5)]
    assert solution.particles.count == 100
    (start, end), tau = solution.knots[2:], solution.time_constants["depth"][2]
    first, middle, last = solution.at(np.linspace(start, end, 3))["depth"]
    assert (last - middle) / (middle - first) == pytest.approx(np.exp((start - end) / 2 / tau))


def test_a_sweep_with_the_added_keys_resumes(ocp_cli, tmp_path, monkeypatch):
    monkeypatch.setattr("ocp.cli.sweep.png", lambda _: b"")
    identity, *rows = (SAMPLES / "sweep-1-added-keys.jsonl").read_text("utf-8").splitlines()
    (tmp_path / "map").mkdir()
    (tmp_path / "map" / "sweep.jsonl").write_text(f"{identity}\n{rows[0]}\n", "utf-8")
    vary = "stages.hold.duration=0.1 s:0.2 s:2"
    code, out, err = ocp_cli("sweep", ADDED, "--vary", vary, "--out", "map", "--json")
    assert (code, "1 of 2 points are done" in err) == (0, True)
    kept = [json.loads(row)["objective"] for row in rows]
    assert [point["objective"] for point in json.loads(out)] == pytest.approx(kept, rel=1e-7)


def test_a_result_whose_whole_numbers_gained_a_point_opens(tmp_path):
    path = SAMPLES / "result-1-monte-carlo.json"
    record = json.loads(path.read_text("utf-8"), parse_int=float)
    (tmp_path / "result.json").write_text(json.dumps(record), "utf-8")
    assert repr(ocp.read(tmp_path).history) == repr(ocp.read(path).history)
