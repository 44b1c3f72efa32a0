"""Unknowns beside the schedule: chosen parameters, and models with no control."""

import json
import math
import re

import numpy as np
import pytest
from independent import codes
from lab_bench import export, solved
from toys import TIMES, decays, free_start, papers_psd, shape, trip, uncertain_gain

import ocp

# Chosen parameters


@pytest.mark.parametrize("first", [0, -3, 40])
def test_a_free_initial_state(first):
    solution = ocp.solve(free_start(parameters={"x0": first}))
    assert solution.objective == pytest.approx(0.5, rel=1e-8)
    assert type(solution.chosen["x0"]) is float
    assert [solution.chosen["x0"], solution.at(0)["x"]] == pytest.approx([0.5, 0.5], abs=1e-6)
    assert solution.at(TIMES)["u"] == pytest.approx(0.5, abs=1e-5)
    assert not solution.warnings


def test_the_best_decay_rate_of_a_wide_resonance():
    solution = ocp.solve(ocp.load("wide", {"goal.duration": "50 ms", "choose.decay_rate": {}}))
    assert solution.objective == pytest.approx(0.66824507, rel=3e-8)
    assert solution.chosen["decay_rate"] == pytest.approx(19_959, rel=1e-4)


@pytest.mark.parametrize(
    ("ends", "x0"),
    [({"max": 0.2}, 0.2), ({"min": 0.9}, 0.9), ({"min": -1, "max": 0.51}, 0.5)],
    ids=["max", "min", "inside"],
)
def test_a_chosen_parameter_on_its_bound_is_pointed_out(ends, x0):
    solution = ocp.solve(free_start(choose={"x0": ends}, parameters={"x0": ends.get("min", 0)}))
    assert solution.chosen["x0"] == pytest.approx(x0, abs=1e-6)
    assert solution.objective == pytest.approx(x0**2 + (1 - x0) ** 2, rel=1e-7)
    assert codes(solution) == ["bound"] * (x0 != 0.5)
    assert all("x0" in notice.message for notice in solution.warnings)


def test_a_cycle():
    """x' = u follows cos t best with x = cos t / 2."""
    model = ocp.Model("cycle")
    x0 = model.parameter("x0", 0)
    x, u = model.state("x", x0), model.control("u")
    model.dynamics(x=u)
    model.output("gained", x - x0)
    model.integral("cost", (x - np.cos(model.time)) ** 2 + u**2)
    solution = ocp.solve(trip(model, duration=math.tau, reach={"gained": 0}, choose={"x0": {}}))
    assert solution.objective == pytest.approx(math.pi / 2, rel=1e-8)
    assert solution.at(math.tau * TIMES)["x"] == pytest.approx(
        np.cos(math.tau * TIMES) / 2, abs=1e-5
    )


def test_a_chosen_bound_of_a_control_with_a_free_duration():
    """A motor of top speed s costs s^2, and then takes 2 / s."""
    model = ocp.Model("motor")
    size = model.parameter("size", 3, positive=True)
    model.state("x", 0)
    model.dynamics(x=model.control("u", (-size, size)))
    model.output("cost", model.time + size**2)
    solution = ocp.solve(trip(model, duration={}, reach={"x": 2}, choose={"size": {}}))
    assert solution.objective == pytest.approx(3, rel=1e-8)
    assert [solution.chosen["size"], solution.duration] == pytest.approx([1, 2], rel=1e-5)


@pytest.mark.parametrize(
    ("options", "x0", "cost"),
    [
        ({"limits": {"x": {"min": 0.6}}}, 0.6, 0.52),
        ({"limits": {"u": {"max": 0.3}}}, 0.7, 0.58),
        ({"start": {"x": {"min": 0.6}}}, 0.6, 0.52),
        ({"start": {"x": 0.25}}, 0.25, 0.625),
        ({"start": {"u": 0}} | shape("steps", 2), 2 / 3, 2 / 3),
        (uncertain_gain("worst"), 1 / 1.64, 1 / 1.64),
        (uncertain_gain("mean"), 1 / 1.64, 1 / 1.64),
    ],
)
def test_a_chosen_parameter_with_other_conditions(options, x0, cost):
    solution = ocp.solve(free_start(**options))
    assert solution.objective == pytest.approx(cost, rel=1e-7)
    assert solution.chosen["x0"] == pytest.approx(x0, abs=1e-5)


def test_sensitivities_with_a_chosen_parameter():
    solution = ocp.solve(free_start(parameters={"weight": 3}))
    assert solution.objective == pytest.approx(3 / 4, rel=1e-8)
    assert solution.sensitivities["weight"] == pytest.approx(1 / 4, rel=1e-5)
    assert solution.sensitivities["gain"] == pytest.approx(-3 / 2, rel=1e-5)
    assert solution.sensitivities.get("x0", 0) == pytest.approx(0, abs=1e-5)


def test_a_sweep_chooses_anew_at_each_point():
    weights, tops = np.array([0.5, 1, 4]), np.array([0.1, 0.3, 0.7])
    points = ocp.sweep(free_start(), {"parameters.weight": weights})
    assert [point.objective for point in points] == pytest.approx(weights / (1 + weights), rel=1e-7)
    points = ocp.sweep(free_start(), {"choose.x0.max": tops})
    assert [point.objective for point in points] == pytest.approx([0.82, 0.58, 0.5], rel=1e-7)
    assert [codes(point) for point in points] == [["bound"], ["bound"], []]


def test_a_solution_is_played_with_what_it_chose():
    played = ocp.simulate(free_start(), ocp.solve(free_start()))
    assert played.objective == pytest.approx(0.5, rel=1e-7)
    assert played.final["x"] == pytest.approx(1, rel=1e-7)
    assert played.shortfall == pytest.approx(0, abs=1e-7)


def test_a_table_is_played_with_the_parameters_as_given():
    played = ocp.simulate(free_start(parameters={"x0": 0.25}), {"time": [0, 1], "u": [0.75, 0.75]})
    assert [played.objective, played.shortfall] == pytest.approx([0.625, 0.25], rel=1e-7)


DENSER = ("goal.duration", "1.5 s"), ("choose.initial_density.max", "1.2e13 cm^-3")


def test_choosing_on_the_command_line(ocp_cli, tmp_path):
    settings = [word for key, value in DENSER for word in ("--set", f"{key}={value}")]
    code, out, _ = ocp_cli("solve", "no_loss", *settings, "--out", "run")
    assert code == 0
    assert re.search(r"initial_density.*\b1\.20*e\+?1[39]", out)
    result = json.loads((tmp_path / "run" / "result.json").read_text("utf-8"))
    assert result["chosen"] == pytest.approx({"initial_density": 1.2e19}, rel=1e-7)
    again = ocp.read(tmp_path / "run")
    assert dict(again.chosen) == result["chosen"]
    assert again.objective == pytest.approx(papers_psd(1.5, 1.2), rel=1e-7)
    assert codes(again) == ["bound"]
    code, out, _ = ocp_cli(
        "simulate", "no_loss", *settings, "--schedule", "run/result.json", "--json"
    )
    assert (code, json.loads(out)["objective"]) == (
        0,
        pytest.approx(papers_psd(1.5, 1.2), rel=1e-6),
    )


@pytest.mark.parametrize("client", ["csv", "cicero", "labscript", "artiq", "mloop"])
def test_an_export_replays_the_gas_that_was_chosen(client, tmp_path):
    outcome = export(tmp_path, solved("no_loss", *DENSER), client, rate="1 kHz")
    assert outcome.code == 0
    # M-LOOP gets a few straight ramps. The gas as first given could reach 0.51, and not 0.85.
    close = 1e-2 if client == "mloop" else 1e-4
    assert outcome.row("psd")[:2] == pytest.approx([papers_psd(1.5, 1.2)] * 2, rel=close)


# No control


def throw():
    model = ocp.Model("throw")
    angle, speed = model.parameter("angle", 0.3), model.parameter("speed", 10)
    model.state("x", 0)
    model.state("y", 0)
    rise = model.state("rise", speed * np.sin(angle))
    model.dynamics(x=speed * np.cos(angle), y=rise, rise=-10)
    options = {
        "duration": {"min": 0.1},
        "reach": {"y": 0},
        "choose": {"angle": {"min": 0, "max": 1.5}},
    }
    return ocp.Problem(model, maximize="x", **options)


def test_the_longest_throw(tmp_path):
    solution = ocp.solve(throw())
    assert solution.objective == pytest.approx(10, rel=1e-8)
    assert [solution.chosen["angle"], solution.duration] == pytest.approx(
        [math.pi / 4, 2**0.5], rel=1e-5
    )
    assert solution.sensitivities["speed"] == pytest.approx(2, rel=1e-5)
    assert not solution.warnings
    assert "angle" in repr(solution)
    assert solution.plot().axes
    solution.save(tmp_path / "r.json")
    assert ocp.read(tmp_path / "r.json").at(0.5**0.5)["y"] == pytest.approx(2.5, rel=1e-5)
    assert ocp.simulate(throw(), solution).objective == pytest.approx(10, rel=1e-7)


def test_with_nothing_to_decide_the_answer_is_the_trajectory():
    solution = ocp.solve(decays(maximize="parent", duration=1))
    assert solution.objective == pytest.approx(math.exp(-2), rel=1e-8)
    assert solution.sensitivities["rate"] == pytest.approx(-2, rel=1e-5)
    with pytest.raises(ocp.SolveError, match="parent") as refusal:
        ocp.solve(decays(maximize="daughter", duration=1, reach={"parent": {"min": 0.5}}))
    assert refusal.value.reason == "infeasible"


def test_only_the_duration_is_free():
    solution = ocp.solve(decays(maximize="daughter", duration={}))
    assert solution.objective == pytest.approx(1 / 2, rel=1e-8)
    assert solution.duration == pytest.approx(math.log(2), rel=1e-4)


def test_one_chosen_value_serves_every_shot():
    """Each shot alone could be aimed exactly. Together the best aim is the middle."""
    model = ocp.Model("aim")
    aim, wind = model.parameter("aim", 0), model.parameter("wind", 2)
    x = model.state("x", aim)
    model.dynamics(x=wind)
    model.output("cost", 1 + x**2)
    options = {"choose": {"aim": {}}, "uncertainty": {"wind": 0.5}, "robust": "worst"}
    solution = ocp.solve(trip(model, reach=None, **options))
    assert [solution.objective, solution.chosen["aim"]] == pytest.approx([1.25, -2], rel=1e-7)
