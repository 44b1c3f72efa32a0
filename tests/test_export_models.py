"""`ocp export` of other models and signals, and of results whose model is a user's code."""

import runpy

import numpy as np
import pytest
from lab_bench import export, rows, solved

import ocp

# The least effort from rest to rest: push = 6 - 12 t and pull = 1, for an effort of 13.
MODEL = """
from pathlib import Path
import ocp

Path(__file__).with_name("ran").touch()
model = ocp.Model("cart")
x, v, z = model.state("x", 0, "m"), model.state("v", 0, "m/s"), model.state("z", 0, "m")
push, pull = model.control("push", unit="m/s^2"), model.control("pull", unit="m/s")
model.dynamics(x=v, v=push, z=pull)
model.output("winch", 500 * (pull + pull**3), "mV")
model.integral("effort", 1 * push**2 + pull**2)
"""
GOAL = {"minimize": "effort", "duration": 1, "reach": {"x": 1, "v": 0, "z": 1}}
PUSH = {"signal": "push", "points": [["0 V", "0 m/s^2"], ["1 V", "1 m/s^2"]], "bits": None}


@pytest.fixture
def cart(tmp_path):
    (tmp_path / "cart.py").write_text(MODEL)
    solution = ocp.solve(ocp.Problem(tmp_path / "cart.py", **GOAL))
    (tmp_path / "ran").unlink()
    return solution


@pytest.mark.parametrize("client", ["csv", "mloop"])
def test_a_model_file_does_not_run_unasked(tmp_path, cart, client):
    outcome = export(tmp_path, cart, client)
    assert outcome.code == 2
    assert str(tmp_path / "cart.py") in outcome.err
    assert not (tmp_path / "out").exists()
    outcome = export(tmp_path, cart, client, "--no-replay", **PUSH)
    assert (outcome.code, (tmp_path / "out").exists()) == (0, True)
    assert "not checked" in outcome.out
    assert not (tmp_path / "ran").exists()


def test_one_control_of_two_against_the_closed_form(tmp_path, cart):
    outcome = export(tmp_path, cart, "csv", "--run-model", **PUSH, rate="4 Hz")
    assert f"running the model {tmp_path / 'cart.py'}" in outcome.err
    assert rows(tmp_path)[1] == pytest.approx([4.5, 1.5, -1.5, -4.5, -6], abs=1e-6)
    # The midpoint rule falls short of both integrals by the square of its step.
    assert outcome.row("effort")[:2] == pytest.approx([13, 1 + 12 * 15 / 16])
    assert outcome.row("final x") == pytest.approx([1, 15 / 16, 6.25])
    assert outcome.row("final v")[2] == outcome.row("final z")[2] == 0
    assert outcome.lost == 6.25


def test_a_nonlinear_output_in_volts_needs_no_calibration(tmp_path, cart):
    channel = {"signal": "winch", "points": None, "range": ["0 V", "2.5 V"], "bits": 2}
    outcome = export(tmp_path, cart, "csv", "--run-model", **channel)
    assert rows(tmp_path)[1] == pytest.approx(1, abs=1e-6)
    pull = np.roots([1, 0, 1, -2.5]).real.max()  # the DAC gives 1.25 V
    assert outcome.row("final z")[1] == pytest.approx(pull)


def test_a_changed_model_is_noticed(tmp_path, cart):
    assert "warning" not in export(tmp_path, cart, "csv", "--run-model").err
    (tmp_path / "cart.py").write_text(MODEL.replace("1 * push", "2 * push"))
    outcome = export(tmp_path, cart, "csv", "--run-model")
    assert "now gives effort = 25, not 13" in outcome.err
    (tmp_path / "cart.py").write_text(MODEL.replace('"pull"', '"tug"'))
    assert export(tmp_path, cart, "csv", "--run-model").code == 2


def test_a_model_that_has_moved(tmp_path, cart):
    moved = (tmp_path / "cart.py").rename(tmp_path / "moved.py")
    assert "new path with --model" in export(tmp_path, cart, "csv", "--run-model").err
    assert export(tmp_path, cart, "csv", "--model", moved).lost == 0


def test_a_python_object_is_replayed_only_from_a_named_file(tmp_path, cart):
    model = runpy.run_path(str(tmp_path / "cart.py"))["model"]
    solution = ocp.solve(ocp.Problem(model, **GOAL))
    outcome = export(tmp_path, solution, "labscript", **PUSH)
    assert outcome.code == 0
    assert "not replayed" in outcome.err
    outcome = export(tmp_path, solution, "csv", "--model", tmp_path / "cart.py")
    assert outcome.row("effort") == pytest.approx([13, 13, 0])


def test_a_control_that_rides_on_both_ends_of_the_range(tmp_path):
    (tmp_path / "cart.py").write_text(MODEL.replace('"push", unit', '"push", (-10, 10), unit'))
    problem = ocp.Problem(tmp_path / "cart.py", **GOAL | {"reach": {"x": 2.3, "v": 0}})
    outcome = export(tmp_path, ocp.solve(problem), "csv", "--run-model", **PUSH, rate="5 kHz")
    volts = rows(tmp_path)[1]
    assert (volts.min(), volts.max()) == pytest.approx((-10, 10), abs=1e-5)
    assert np.abs(volts).max() <= 10
    assert abs(outcome.lost) < 0.01


def test_a_state_has_nothing_to_replay(tmp_path):
    solution = solved("two_body")
    outcome = export(tmp_path, solution, "csv", "--signal", "density")
    times, density = rows(tmp_path)
    assert density == pytest.approx(solution.at(times)["density"], rel=1e-9)
    assert "nothing to replay" in outcome.out


def test_a_signal_that_depends_on_the_state(tmp_path):
    outcome = export(tmp_path, solved("no_loss"), "csv", "--signal", "eta")
    assert rows(tmp_path)[1] == pytest.approx(4.5, abs=1e-5)
    assert outcome.lost == 0
    assert "assumes no feedback" in outcome.err


def test_a_field_needs_the_resonance(tmp_path):
    solution = solved("two_body", ("parameters.resonance_field", None))
    outcome = export(tmp_path, solution, "csv", rate="1 kHz")
    assert outcome.code == 2
    assert "Give resonance_field and resonance_slope" in outcome.err


def test_the_depth_of_an_optical_trap(tmp_path):
    solution = solved("evaporation_psd")
    channel = {"signal": "depth", "points": [["0 V", "0 K"], ["10 V", "500 uK"]]}
    outcome = export(tmp_path, solution, "csv", **channel, range=["0 V", "10 V"], rate="1 kHz")
    times, volts = rows(tmp_path)
    assert 50e-6 * volts[:-1] == pytest.approx(solution.at(times[:-1] + 5e-4)["depth"], rel=1e-8)
    assert abs(outcome.lost) < 0.1
    (tmp_path / "out").unlink()
    outcome = export(tmp_path, solution, "csv", **channel, bits=4)  # the trap turns off
    assert (outcome.code, (tmp_path / "out").exists()) == (3, False)
    assert "--no-replay" in outcome.err


def test_a_dimensionless_time_is_taken_as_seconds_with_a_warning(tmp_path):
    channel = {"signal": "resonance_energy", "points": [["0 V", 0], ["5 V", 1]]}
    outcome = export(tmp_path, solved("paper_monte_carlo"), "csv", **channel, rate="400 Hz")
    assert rows(tmp_path)[0][-1] == 1.58
    assert abs(outcome.lost) < 0.01
    assert "taken as seconds" in outcome.err
