"""The M-LOOP config, and the way from its parameters back to a ramp."""

import ast
import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lab_bench import IDEAL, export, final_psd, rows, solved

import ocp
from ocp.lab.box import _within_reach, followed
from ocp.lab.ramp import sample
from ocp.lab.signals import polyline


def seeded(folder, solution, *words, **channel):
    outcome = export(folder, solution, "mloop", *words, **channel)
    text = (folder / "out").replace(folder / "config.txt").read_text()
    pairs = (line.split(" = ") for line in text.splitlines())
    return outcome, {key: ast.literal_eval(value) for key, value in pairs}


def tuned(folder, solution, parameters, *words, **channel):
    text = parameters if isinstance(parameters, str) else f"params={np.array(parameters)!r}"
    (folder / "input.txt").write_text(text)
    files = folder / "config.txt", folder / "input.txt"
    return export(folder, solution, "csv", "--tuned", *files, *words, **channel)


def psd_of(knots, duration=2.0):
    return final_psd(np.linspace(0, duration, len(knots)), knots, two_body=2e-20, joined=True)


def test_the_first_point_is_the_best_linear_ramp(tmp_path):
    outcome, config = seeded(tmp_path, solved("two_body"), "--knots", "3", "--signal", "field")
    assert config["param_names"] == ["field_G_0", "field_G_1", "field_G_2"]
    first = np.array(config["first_params"])
    best = psd_of(first)
    assert best == pytest.approx(outcome.row("psd")[1], rel=2e-6)
    assert all(psd_of(first + change) < best for change in 2e-3 * np.r_[np.eye(3), -np.eye(3)])


def test_parameters_come_back_as_a_table_that_simulate_plays(tmp_path):
    solution, knots = solved("two_body"), [199.25, 199.05, 198.84]
    seeded(tmp_path, solution, "--knots", "3", rate="200 Hz")
    outcome = tuned(tmp_path, solution, knots)
    assert rows(tmp_path) == pytest.approx(np.array([[0, 1, 2], 1e-4 * np.array(knots)]))
    played = ocp.simulate(ocp.load("two_body"), tmp_path / "out").objective
    assert [played, outcome.row("psd")[1]] == pytest.approx([psd_of(knots)] * 2, rel=2e-6)


def test_a_free_duration_is_a_parameter(tmp_path):
    solution = solved("least_time")
    _, config = seeded(tmp_path, solution, "--signal", "field")
    *knots, duration = config["first_params"]
    assert (config["num_params"], config["param_names"][-1]) == (6, "duration_s")
    assert psd_of(knots, duration) == pytest.approx(1, rel=2e-6)
    outcome = tuned(tmp_path, solution, [*knots, 2.2])
    assert rows(tmp_path)[0][-1] == 2.2
    assert outcome.row("final psd")[1] == pytest.approx(psd_of(knots, 2.2), rel=2e-6)


@pytest.mark.parametrize("slope", ["8.55 uK/G", "-8.55 uK/G"])
def test_every_corner_of_the_bounds_is_safe(tmp_path, slope):
    solution, sign = solved("two_body", ("parameters.resonance_slope", slope)), float(slope[:-5])
    points = [["0 V", "198.803 G"], ["10 V", f"{198.803 + 0.56 * np.sign(sign)} G"]]
    channel = {"points": points, "range": ["0 V", "10 V"], "lag": "20 ms"}
    _, config = seeded(tmp_path, solution, "--knots", "3", **channel)
    lower, first, upper = (config[k] for k in ("min_boundary", "first_params", "max_boundary"))
    assert (np.diff([lower, first, upper], axis=0) > 0).all()
    for corner in itertools.product(*zip(lower, upper, strict=True)):
        assert (sign * (np.array(corner) - 198.803) > 0).all()
        assert tuned(tmp_path, solution, corner, "--no-replay", **channel).code == 0


def test_a_limit_on_the_field_bounds_the_energy_too(tmp_path):
    outcome, config = seeded(tmp_path, solved("slow_coil"))
    assert config["param_names"][0] == "resonance_energy_nK_0"
    assert min(config["min_boundary"]) == pytest.approx(30 * 8.55, rel=1e-5)  # 30 mG
    assert outcome.err == f"wrote {tmp_path / 'out'}\n"
    zigzag = [config[("max", "min")[k % 2] + "_boundary"][k] for k in range(5)]
    assert tuned(tmp_path, solved("slow_coil"), zigzag).code == 0
    times, energies = rows(tmp_path)
    assert np.abs(np.diff(energies) / np.diff(times)).max() == pytest.approx(0.25 * 8.55e-6)


def test_a_rate_that_the_signal_cannot_keep_is_warned_of(tmp_path):
    solution = solved("two_body", ("limits.eta.rate", "20 1/s"))
    assert "nothing keeps limits.eta.rate" in seeded(tmp_path, solution, "--no-replay")[0].err


FREE = ("limits.field.rate", "0.22 G/s"), ("goal.reach.psd", 0.5)


@pytest.mark.parametrize(
    ("scenario", "changes", "rate"), [("slow_coil", (), 0.25), ("least_time", FREE, 0.22)]
)
def test_every_shot_within_the_bounds_is_played_and_keeps_the_rate(
    tmp_path, scenario, changes, rate
):
    solution = solved(scenario, *changes)
    outcome, config = seeded(tmp_path, solution, "--signal", "field")
    lower, first, upper = (
        np.array(config[k]) for k in ("min_boundary", "first_params", "max_boundary")
    )
    assert config["param_names"][:2] == ["field_G_0", "field_G_1_aim"]
    assert (upper - lower)[:5].min() > 0.05
    again = tuned(tmp_path, solution, f"params={first.tolist()}")
    assert 1e4 * rows(tmp_path)[1] == pytest.approx(first[:5], abs=1e-6)
    assert (again.lost, "warning (rate)" in again.err) == (outcome.lost, False)
    for along in np.random.default_rng(0).uniform(-0.3, 1.3, (20, len(first))).clip(0, 1):
        aims = lower + along * (upper - lower)
        shot = tuned(tmp_path, solution, aims, "--no-replay")
        times, fields = rows(tmp_path) * [[1], [1e4]]
        slopes, missed = np.abs(np.diff(fields) / np.diff(times)), np.abs(fields - aims[:5]) > 1e-6
        assert (shot.code, slopes.max() <= rate * (1 + 1e-9)) == (0, True)
        assert slopes[missed[1:]] == pytest.approx(rate)  # an aim is missed only at full speed
        assert ("warning (rate)" in shot.err) == (np.abs(fields - aims[:5]).max() > 2e-4)
        assert fields.min() >= min(lower[:5]) - 1e-9


RUNAWAY = """
import ocp
model = ocp.Model("runaway")
x, u = model.state("x", 1), model.control("u")
model.dynamics(x=u * x**2)
model.integral("cost", 1 + (u - 0.9) ** 2)
"""


def test_a_shot_that_the_model_cannot_follow_is_still_played(tmp_path):
    (tmp_path / "runaway.py").write_text(RUNAWAY)
    solution = ocp.solve(ocp.Problem(tmp_path / "runaway.py", minimize="cost", duration=1))
    highest = seeded(tmp_path, solution, "--run-model")[1]["max_boundary"]
    assert min(highest) > 1  # so x = 1 / (1 - u t) is infinite before t = 1
    outcome = tuned(tmp_path, solution, highest, "--run-model")
    assert (outcome.code, "warning (not_replayed)" in outcome.err) == (0, True)
    assert rows(tmp_path)[1] == pytest.approx(highest)


def test_a_config_of_plain_knots_keeps_its_meaning_under_a_rate(tmp_path):
    kept = Path(__file__).with_name("samples") / "mloop-1.txt"
    (tmp_path / "config.txt").write_bytes(kept.read_bytes())
    solution, knots = solved("slow_coil"), [199.26, 199.14, 199.02, 198.905, 198.835]
    assert tuned(tmp_path, solution, knots, "--no-replay").code == 0
    assert 1e4 * rows(tmp_path)[1] == pytest.approx(knots)
    refused = tuned(tmp_path, solution, [199.3, *knots[1:]], "--no-replay")
    assert (refused.code, "limits.field.rate is 0.25 G/s" in refused.err) == (2, True)


@settings(max_examples=25)
@given(
    st.lists(st.floats(-0.9, 0.9), min_size=2, max_size=4),
    st.floats(0.001, 0.8),
    st.sampled_from([np.inf, 1.0, 1.5]),
)
def test_bounds_leave_room_for_the_lag_however_near_the_ends(levels, lag, headroom):
    levels, places = np.array(levels), np.linspace(0, 1, len(levels))
    slopes = np.diff(levels) / np.diff(places)
    rate = headroom * max(np.abs(slopes).max(), 0.1)
    most = max(np.abs(x + lag * slopes).max() for x in (levels[1:], levels[:-1]))
    most = max(most, np.abs(levels).max()) + 0.01
    channel = replace(IDEAL, range=(-most, most), lag=lag)
    first = np.append(levels, 1.0)
    bounds = _within_reach(first, np.array([first - 0.25, first + 0.25]), channel, rate)
    assert (bounds[0] <= first).all() and (first <= bounds[1]).all()
    assert (np.diff(bounds, axis=0) > 0).all()
    for *aims, duration in itertools.product(*bounds.T):
        knots = followed(np.array(aims), rate * duration * places[1])
        assert np.abs(sample(polyline(duration, places, knots), channel).outputs).max() <= most


def test_bad_parameters_are_refused(tmp_path):
    solution = solved("slow_coil")
    _, config = seeded(tmp_path, solution, "--signal", "field")
    first = config["first_params"]
    for parameters, message in [
        (first[:4], "4 values for 5 names"),
        ([*first[:4], 198.81], "field_G_4_aim = 198.81 is outside its bounds"),
        ([*first[:4], np.nan], "not all finite numbers"),
        ("params=[1, 2, 3, 4, print('run')]", "not all finite numbers"),
        ("cost = 1", "params: missing"),
    ]:
        outcome = tuned(tmp_path, solution, parameters)
        assert (outcome.code, outcome.out, (tmp_path / "out").exists()) == (2, "", False)
        assert message in outcome.err
    assert tuned(tmp_path, solution, f"num_params=5\nbest_params=array({first})").code == 0
    assert "one signal" in tuned(tmp_path, solution, first, "--signal", "eta").err
    assert "not knots of a signal" in tuned(tmp_path, solved("evaporation_psd"), first).err


def test_without_the_model_the_knots_are_read_off_the_result(tmp_path):
    solution = solved("two_body")
    outcome, config = seeded(tmp_path, solution, "--no-replay", "--signal", "field")
    fields = 1e4 * solution.at(np.linspace(0, 2, 5))["field"]
    assert config["first_params"] == pytest.approx(fields, abs=1e-8)
    assert min(config["min_boundary"]) == pytest.approx(fields[-1], abs=1e-8)
    assert "not optimised" in outcome.err
