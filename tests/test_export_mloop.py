"""The M-LOOP config, and the way from its parameters back to a ramp."""

import ast
import itertools

import numpy as np
import pytest
from lab_bench import export, final_psd, rows, solved

import ocp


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
    assert "unless the signal is field" in outcome.err


def test_bad_parameters_are_refused(tmp_path):
    solution = solved("slow_coil")
    _, config = seeded(tmp_path, solution, "--signal", "field")
    first = config["first_params"]
    for parameters, message in [
        (first[:4], "4 values for 5 names"),
        ([*first[:4], 198.81], "field_G_4 = 198.81 is outside its bounds"),
        ([*first[:4], np.nan], "not all finite numbers"),
        ([first[0] + 0.05, *first[1:]], "limits.field.rate is 0.25 G/s"),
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
