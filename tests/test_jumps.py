"""Jumps of a model: solved where they stay put, and refused where an unknown would move them."""

import math

import casadi as ca
import numpy as np
import pytest
from independent import codes, one_state
from scipy.optimize import minimize_scalar

import ocp

FULL = {"time": [0, 1], "u": [1, 1]}


def mover():
    model = ocp.Model("mover")
    x, u = model.state("x", 0), model.control("u")
    model.output("cost", model.integral("effort", u**2) + model.time / 2)
    return model, x, u


def refused(problem):
    with pytest.raises(ocp.SolveError, match=r"unverified.*jumps at t = .*new stage") as caught:
        ocp.solve(problem)
    return str(caught.value)


def test_a_kick_within_a_free_duration():
    goal = {"minimize": "cost", "duration": {"min": 0.6, "max": 5}, "reach": {"x": 1}}
    model, x, u = mover()
    model.dynamics(x=u - x + 2 * (model.time >= 0.4) * (model.time < 0.5))
    assert "t = 0.4, in the rate of x" in refused(ocp.Problem(model, **goal))

    def cost(end):
        drift = 2 * (math.exp(0.5 - end) - math.exp(0.4 - end))
        return 2 * (1 - drift) ** 2 / (1 - math.exp(-2 * end)) + end / 2

    model, x, u = mover()
    model.dynamics(x=u - x + model.parameter("kick", 0))
    stages = [{"duration": 0.4}, {"duration": 0.1, "parameters": {"kick": 2}}, {}]
    best = minimize_scalar(cost, bounds=(0.6, 5), options={"xatol": 1e-10}).fun
    assert ocp.solve(ocp.Problem(model, stages=stages, **goal)).objective == pytest.approx(best)


def test_a_gain_that_doubles_halfway_there():
    """The halves cost 1 / (4 t) and 1 / (16 (1 - t)), which is least at t = 2/3."""
    goal = {"minimize": "effort", "duration": 1, "reach": {"x": 1}}
    model, x, u = mover()
    model.dynamics(x=u * ca.if_else(x < 0.5, 1, 2))
    refused(ocp.Problem(model, **goal))
    model, x, u = mover()
    model.dynamics(x=u * model.parameter("gain", 1))
    stages = [{"reach": {"x": 0.5}}, {"parameters": {"gain": 2}}]
    assert ocp.solve(ocp.Problem(model, stages=stages, **goal)).objective == pytest.approx(9 / 16)


def test_a_chosen_time():
    model = ocp.Model("switch")
    x, _, early = (
        model.state("x", 0),
        model.state("y", 0),
        model.time < model.parameter("when", 0.5),
    )
    model.dynamics(x=1.0 * early, y=x * (1 - early))
    choose = {"when": {"min": 0.05, "max": 0.95}}
    assert "with when" in refused(ocp.Problem(model, maximize="y", duration=1, choose=choose))


def test_a_clock_that_is_a_state_moves_nothing():
    model, _, u = mover()
    model.dynamics(x=u * ca.if_else(model.state("clock", 0) < 0.5, 1, 2), clock=1)
    solution = ocp.solve(ocp.Problem(model, minimize="effort", duration=1, reach={"x": 1}))
    assert solution.objective == pytest.approx(1 / 2.5, rel=1e-6)


def test_branches_that_meet_are_no_jump():
    """The cost is 1 / T + T + (T - 1/2)^2."""

    def cost(x, u, t):
        return u**2 + 1 + ca.if_else(t < 0.5, 0, 2 * (t - 0.5))

    problem = one_state(lambda x, u, t: u, cost, 0, duration={"max": 3}, reach={"x": 1})
    best = minimize_scalar(lambda t: 1 / t + t + (t - 0.5) ** 2, bounds=(0.5, 3)).fun
    assert ocp.solve(problem).objective == pytest.approx(best, rel=1e-7)


def test_twenty_pulses_and_the_sensitivities_that_can_be_had():
    model, _, u = mover()
    period, low = model.parameter("period", 0.05), model.parameter("low", 0.3)
    model.dynamics(x=u * ca.if_else(ca.fmod(model.time, period) < 0.4 * period, 1, low))
    solution = ocp.solve(ocp.Problem(model, minimize="effort", duration=1, reach={"x": 1}))
    gain = 0.4 + 0.6 * 0.3**2
    assert solution.objective == pytest.approx(1 / gain, rel=1e-8)
    assert solution.sensitivities == pytest.approx({"low": -2 * 0.6 * 0.3**2 / gain})


@pytest.mark.parametrize(
    "window",
    [
        lambda t: ca.fabs(t - 0.6137) < 1e-6,
        lambda t: (t - 0.6137) ** 2 < 1e-12,
        lambda t: ca.exp(-(((t - 0.6137) / 5e-4) ** 2)),
    ],
)
def test_a_limit_is_broken_in_a_short_window(window):
    model, x, u = mover()
    model.dynamics(x=u)
    model.output("gap", x - 2 + 1.7 * window(model.time))
    problem = ocp.Problem(model, minimize="effort", duration=1, limits={"gap": {"max": 0}})
    assert "limit" in codes(ocp.simulate(problem, FULL, timeout=1e-6))


def test_a_result_file_keeps_a_short_window(tmp_path):
    model, _, u = mover()
    model.dynamics(x=u)
    model.output("lit", 1.0 * (ca.fabs(model.time - 0.6137) < 1e-4))
    ocp.solve(ocp.Problem(model, minimize="effort", duration=1, reach={"x": 1})).save(
        tmp_path / "r"
    )
    assert ocp.read(tmp_path / "r").at(np.array([0.6, 0.6137]))["lit"] == pytest.approx([0, 1])


def test_a_corner_overshoots_between_even_times():
    """x = A (1 - cos) is 0 at each of 49 even times, and reaches 2.4 on a corner."""
    model, x, u = mover()
    model.dynamics(
        x=model.state("v", 0), v=(48 * math.tau) ** 2 * (model.parameter("A", 1) * u - x)
    )
    conditions = {"limits": {"x": {"max": 2.1}}, "uncertainty": {"A": "20 %"}}
    problem = ocp.Problem(model, minimize="effort", duration=1, **conditions)
    assert "spread" in codes(ocp.simulate(problem, FULL, timeout=1e-6))
