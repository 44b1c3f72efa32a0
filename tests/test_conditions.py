"""Conditions at the start, held quantities and a model's own limits."""

import json
import math
import re

import numpy as np
import pytest
from independent import CLOCK, PSD0, codes, lab_psd, scaled
from toys import TIMES, limited, mover, papers_psd, rising, shape, trip, uncertain_gain

import ocp

# Conditions at the start


@pytest.mark.parametrize(
    ("options", "first", "cost"),
    [
        ({"start": {"u": 0}} | shape("linear", 1), 0, 4 / 3),
        ({"start": {"u": {"max": 0.5}}} | shape("linear", 1), 0.5, 13 / 12),
        ({"start": {"u": {"min": 0.5}}} | shape("linear", 1), 1, 1),
        ({"start": {"lead": 1}} | shape("linear", 1), 0.5, 13 / 12),
        ({"start": {"u": 0}} | shape("steps", 2), 0, 2),
        ({"start": {"u": 0}, "limits": {"u": {"rate": 4}}}, 0, rising(4)[1]),
        ({"start": {"u": 0}} | shape("linear", 1) | uncertain_gain(), 0, 4 / 3 / 0.64),
    ],
)
def test_a_control_starts_where_it_is_told(options, first, cost):
    solution = ocp.solve(trip(**options))
    assert solution.objective == pytest.approx(cost, rel=1e-6)
    assert solution.at(0)["u"] == pytest.approx(first, abs=1e-5)


def test_a_start_in_laboratory_units(ocp_cli):
    """The closed form has E_res / k_B = 4.5 uK at first, so to start there costs nothing."""
    best = 198.803 + 4.5 / 8.55
    words = "no_loss", "--set", "limits.field.rate=1 G/s", "--set", "goal.duration=1 s", "--json"
    code, out, _ = ocp_cli("sweep", *words, "--vary", f"goal.start.field=199.2 G:{best!r} G:2")
    low, exact = (point["objective"] for point in json.loads(out))
    assert (code, exact) == (0, pytest.approx(papers_psd(1), rel=1e-7))

    def catching_up(t):
        return min(8.55e-6 * (0.397 + t), 4.5e-6 * (1 - CLOCK * t / 2) ** 2)

    assert lab_psd(catching_up, 1) <= low < exact * (1 - 1e-4)


def test_a_schedule_that_starts_elsewhere_gets_a_warning():
    problem = trip(start={"u": 0}, **shape("linear", 1))
    assert not ocp.simulate(problem, {"time": [0, 1], "u": [0, 2]}).warnings
    (notice,) = ocp.simulate(problem, {"time": [0, 1], "u": [1, 1]}).warnings
    assert "start" in notice.message


# Held quantities


def held_psd(eta, tau):
    """At constant eta, 1 / psd falls at a constant rate."""
    return 1 / (1 - tau * (eta / 2 - 7 / 4) * np.exp(4.5 - eta))


@pytest.mark.parametrize("eta", [4.2, 5])
def test_a_held_eta(eta):
    solution = ocp.solve(ocp.load("no_loss", {"limits.eta": eta}))
    gain = held_psd(eta, 2 * CLOCK)
    assert solution.objective == pytest.approx(PSD0 * gain, rel=1e-7)
    assert solution.at(2 * TIMES)["eta"] == pytest.approx(eta, rel=1e-5)
    assert solution.sensitivities["decay_rate"] == pytest.approx(gain - 1, rel=1e-5)


def test_a_held_field(ocp_cli):
    code, out, _ = ocp_cli("solve", "no_loss", "--set", "limits.field=199.1 G", "--json")
    result = json.loads(out)
    assert code == 0
    assert result["objective"] == pytest.approx(lab_psd(lambda t: 0.297 * 8.55e-6, 2), rel=1e-7)
    assert result["series"]["field"] == pytest.approx([199.1e-4] * len(result["time"]), rel=1e-9)


def test_a_sweep_of_a_held_value():
    etas = np.array([4, 4.5, 6])
    points = ocp.sweep(scaled(1, limits={"eta": 4}), {"limits.eta": etas})
    assert [point.objective for point in points] == pytest.approx(held_psd(etas, 1), rel=1e-7)


@pytest.mark.parametrize(
    ("held", "u", "w"), [({"w": 0.25}, 0.75, 0.25), ({"balance": 0}, 2 / 3, 1 / 3)], ids=str
)
def test_what_is_not_held_is_optimised(held, u, w):
    model = ocp.Model("pair")
    model.state("x", 0)
    first, second = model.control("u"), model.control("w")
    model.dynamics(x=first + second)
    model.output("balance", first - 2 * second)
    model.integral("cost", first**2 + second**2)
    problem = trip(model, limits=held)
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(u**2 + w**2, rel=1e-8)
    assert solution.at(TIMES)["w"] == pytest.approx(w, abs=1e-5)
    assert not solution.warnings
    assert not ocp.simulate(problem, solution).warnings
    even = {"time": [0, 1], "u": [0.5, 0.5], "w": [0.5, 0.5]}
    assert codes(ocp.simulate(problem, even)) == ["limit"]


def test_a_held_control_across_a_spread():
    options = {"limits": {"u": 2}, "uncertainty": {"gain": "20 %"}, "robust": "worst"}
    solution = ocp.solve(ocp.Problem(mover(), maximize="x", duration=1, **options))
    assert solution.objective == pytest.approx(1.6, rel=1e-8)


# A model's own limits


@pytest.mark.parametrize(("scenario", "top"), [(None, 1), ({"max": 2}, 1), ({"max": 0.5}, 0.5)])
def test_the_tighter_of_two_limits_holds(scenario, top):
    problem = ocp.Problem(limited(min=-1, max=1), maximize="x", duration=1, limits={"u": scenario})
    assert ocp.solve(problem).objective == pytest.approx(top, rel=1e-8)


def test_a_models_limit_on_a_state_holds_on_every_shot():
    options = {
        "uncertainty": {"gain": "20 %"},
        "robust": "worst",
        "limits": {"u": {"min": 0, "max": 2}},
    }
    problem = ocp.Problem(
        limited("x", max=1), maximize="x", duration=1, **options, **shape("steps", 1)
    )
    assert ocp.solve(problem).objective == pytest.approx(0.8 / 1.2, rel=1e-7)


def test_a_models_rate_and_start_may_depend_on_parameters():
    model = mover()
    model.limit("u", rate=model.parameter("slew", 4), start=model.parameter("idle", 0))
    solution, (level, cost) = ocp.solve(trip(model)), rising(4)
    assert solution.objective == pytest.approx(cost, rel=1e-6)
    assert solution.at(TIMES)["u"] == pytest.approx(np.minimum(4 * TIMES, level), abs=5e-3)
    slope = math.log(rising(4 * 1.0001)[1] / rising(4 / 1.0001)[1]) / (2 * math.log(1.0001))
    assert solution.sensitivities["slew"] == pytest.approx(slope, rel=1e-3)
    points = ocp.sweep(trip(model), {"parameters.slew": [3, 6]})
    assert [p.objective for p in points] == pytest.approx([rising(3)[1], rising(6)[1]], rel=1e-6)


@pytest.mark.parametrize(
    ("ends", "warned"),
    [
        ({"min": 0, "max": 2, "rate": 3, "start": 0}, False),
        ({"min": 0.5}, True),
        ({"max": 1.5}, True),
        ({"rate": 1}, True),
        ({"rate": 2, "start": 1}, True),
    ],
    ids=str,
)
def test_a_schedule_that_breaks_a_models_limit_is_played_with_a_warning(ends, warned):
    played = ocp.simulate(trip(limited(**ends)), {"time": [0, 1], "u": [0, 2]})
    assert played.objective == pytest.approx(4 / 3, rel=1e-8)
    assert [bool(re.search(r"\bu\b", notice.message)) for notice in played.warnings] == [
        True
    ] * warned
