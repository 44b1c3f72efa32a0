"""Problems that have nothing to do with cooling, through the public interface on its defaults."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from independent import cart, codes, integrate, one_state, scaled, variation
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import ocp
from benchmarks.classic import CLASSICS
from ocp.methods.collocation import rounds
from ocp.numerics.integrator import Integrator


@pytest.mark.parametrize("name", CLASSICS)
def test_classic_problems(name):
    case = CLASSICS[name]
    solution = ocp.solve(case.build())
    assert solution.objective == pytest.approx(case.optimum, rel=case.tolerance)
    # The reactor's singular arc is so flat that its mesh settles only to the published digits.
    allowed = ["accuracy"] if name == "bioreactor_day" else []
    assert [notice.code for notice in solution.warnings if notice.code not in allowed] == []
    assert solution.error <= max(case.tolerance, 1e-8)


def test_the_lander_switches_once_at_the_right_time():
    solution = ocp.solve(CLASSICS["moon_lander"].build())
    assert solution.at([0.239258, 0.239260])["thrust"] == pytest.approx([0, 1.227], abs=1e-12)
    assert variation(solution, "thrust") == pytest.approx(1)


def test_singular_arcs_do_not_ring():
    catalyst = ocp.solve(CLASSICS["catalyst_mixing"].build())
    # Jackson's singular control a (1 + a) / (b + (1 + a)^2), with a = sqrt(1/10) and b = 1/10
    a = math.sqrt(0.1)
    assert catalyst.at(np.linspace(0.14, 0.72, 99))["u"] == pytest.approx(
        a * (1 + a) / (0.1 + (1 + a) ** 2), abs=1e-4
    )
    assert variation(catalyst, "u") == pytest.approx(1, abs=1e-3)
    rocket = ocp.solve(CLASSICS["goddard_rocket"].build())
    thrust = rocket.at(np.linspace(0, rocket.duration, 5000))["thrust"]
    assert np.count_nonzero(np.diff(np.sign(np.diff(thrust)[np.abs(np.diff(thrust)) > 1e-9]))) == 2


@pytest.mark.parametrize(
    ("options", "time"),
    [
        ({}, 2),
        ({"limits": {"v": {"min": -0.43}}}, 0.43 + 1 / 0.43),
        ({"shape": {"kind": "steps", "segments": 6}}, 2),
    ],
)
def test_least_time_of_a_cart(options, time):
    solution = ocp.solve(
        ocp.Problem(cart(), minimize="duration", reach={"x": 0, "v": 0}, **options)
    )
    assert (solution.objective, solution.duration) == pytest.approx((time, time), rel=1e-8)
    assert variation(solution, "u") == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(("limit", "effort"), [(0.2, 2 + 6 * (1 - 0.8) ** 2), (0.12, 4 / 1.08)])
def test_a_state_limit_holds_between_the_nodes(limit, effort):
    """Bryson and Denham's closed forms: a touch, and an arc along the limit."""
    model, limits = cart((0, 1), (None, None)), {"x": {"max": limit}}
    solution = ocp.solve(
        ocp.Problem(model, minimize="effort", duration=1, reach={"x": 0, "v": -1}, limits=limits)
    )
    assert solution.objective == pytest.approx(effort, rel=1e-7)
    assert solution.at(np.linspace(0, 1, 20001))["x"].max() <= limit * (1 + 1e-5)


def test_corners_of_a_rate_limited_control_are_found():
    """Turning from -1 to 1 in one second, and not at once, loses 1/12 of the distance."""
    limits = {"u": {"rate": 2}}
    solution = ocp.solve(
        ocp.Problem(cart(), minimize="duration", reach={"x": 0, "v": 0}, limits=limits)
    )
    assert solution.objective == pytest.approx(2 * math.sqrt(13 / 12), rel=1e-8)


@pytest.mark.parametrize("when", [0.37, 0.5, 0.0021, 0.81234])
def test_a_step_in_time_cannot_hide_beside_a_break(when):
    """Against the Riccati equation, in which the step is a drift."""

    def cost(x, u, t):
        return (u - ca.if_else(t > when, 1, 0)) ** 2 + x**2

    def value(_, y):  # V = a x^2 + b x + c, backwards in time
        a, b, _ = y
        return [1 - a * a, -a * b + 2 * a * drift, -b * b / 4 + b * drift]

    coefficients = [0, 0, 0]
    for drift, length in ((1, 1 - when), (0, when)):  # noqa: B007
        coefficients = integrate(value, coefficients, [0, length])
    solution = ocp.solve(one_state(lambda x, u, t: u, cost, duration=1))
    assert solution.objective == pytest.approx(sum(coefficients), rel=1e-8)


def test_two_controls_and_a_coast():
    model = ocp.Model("fuel")
    _, v = model.state("x", 1), model.state("v", 0)
    push, pull = model.control("push", (0, 1)), model.control("pull", (0, 1))
    model.dynamics(x=v, v=push - pull)
    model.integral("fuel", push + pull)
    solution = ocp.solve(ocp.Problem(model, minimize="fuel", duration=3, reach={"x": 0, "v": 0}))
    assert solution.objective == pytest.approx(3 - math.sqrt(5), rel=1e-8)


@settings(max_examples=15)
@given(st.floats(-20, 20), st.floats(-8, 8), st.floats(-6, 6), st.floats(0.1, 5))
def test_the_answer_does_not_depend_on_units(cost, length, clock, horizon):
    c, x0, tick = 10.0**cost, 10.0**length, 10.0**clock
    problem = one_state(
        lambda x, u, t: u / tick,
        lambda x, u, t: c * (x**2 + u**2) / tick,
        x0,
        duration=horizon * tick,
    )
    solution = ocp.solve(problem)
    assert solution.objective / (c * x0**2) == pytest.approx(math.tanh(horizon), rel=1e-8)
    t = np.linspace(0, horizon, 9)
    x = x0 * np.cosh(horizon - t) / np.cosh(horizon)
    costate = solution.costate(t * tick)
    assert costate["x"] / (c * x0) == pytest.approx(2 * np.tanh(horizon - t) * x / x0, abs=1e-5)
    assert costate["cost"] == pytest.approx(1, abs=1e-8)


def test_costates_are_in_the_users_units_and_sign():
    """The value from (n, T) at time t is psd / (1 - psd (tau_f - t) / 2)."""
    t = np.linspace(0, 1.5, 7)
    s = 1 - t / 2
    by_log_psd = 16 * s
    for goal, sign in (({"maximize": "psd"}, 1), ({"minimize": {"psd": -1}}, -1 / 16)):
        costate = ocp.solve(scaled(1.5, **goal)).costate(t)
        assert costate["density"] == pytest.approx(sign * by_log_psd / s**2, rel=1e-5)
        assert costate["temperature"] == pytest.approx(-1.5 * sign * by_log_psd / s**2, rel=1e-5)


def raw_gas(log):
    """A user's own copy of the gas, with no coordinate: E is the unknown, and it can stall."""
    model = ocp.Model("raw")
    n, temperature = model.state("n", 1, log=log), model.state("T", 1, log=log)
    eta = model.output("eta", 4.5 * model.control("E", (0, None)) / temperature)
    gamma = model.output("psd", n / temperature**1.5) * ca.exp(4.5 - eta)
    model.dynamics(n=-gamma * n, T=-gamma * (eta / 3 - 0.5) * temperature)
    return model


@pytest.mark.parametrize(
    ("log", "guess", "duration"),
    [(True, 1.1, 1.58), (True, 50, 1.58), (False, 3, 1.58), (True, 1, 1.9)],
)
def test_a_stall_where_the_control_has_no_effect_is_not_taken_for_an_optimum(log, guess, duration):
    solution = ocp.solve(
        ocp.Problem(raw_gas(log), maximize="psd", duration=duration, guess={"E": guess})
    )
    assert solution.objective == pytest.approx(1 / (1 - duration / 2), rel=1e-8)
    assert solution.at(np.linspace(0, duration, 200))["eta"] == pytest.approx(4.5, abs=1e-4)


def test_the_control_jumps_to_the_deeper_of_two_wells():
    def cost(x, u, t):
        return (u**2 - 1) ** 2 + (t - 0.4) * u + 1

    def least(t):
        side = (0, 2) if t < 0.4 else (-2, 0)
        return minimize_scalar(lambda u: cost(0, u, t), bounds=side, options={"xatol": 1e-9}).fun

    solution = ocp.solve(one_state(lambda x, u, t: u, cost, 0, (-2, 2), duration=1, guess={"u": 1}))
    assert solution.objective == pytest.approx(quad(least, 0, 1, points=[0.4])[0], rel=1e-8)
    assert variation(solution, "u") == pytest.approx(1, abs=0.02)


def test_a_saddle_point_is_not_an_answer():
    """u = 0 is stationary and minimises H, but past T = pi/2 any sine does better."""
    solution = ocp.solve(
        one_state(lambda x, u, t: u, lambda x, u, t: u**2 - x**2, 0, (-1, 1), duration=2)
    )
    assert solution.objective < 2 - 8 / 3  # what u = 1 gives


def test_an_unbounded_angle_comes_back_without_whole_turns():
    """Bryson and Ho's orbit raising."""
    model = ocp.Model("orbit")
    r, a, b, u = model.state("r", 1), model.state("a", 0), model.state("b", 1), model.control("u")
    push = 0.1405 / (1 - 0.0749 * model.time)
    model.dynamics(r=a, a=b**2 / r - 1 / r**2 + push * ca.sin(u), b=-a * b / r + push * ca.cos(u))
    model.output("circular", b * ca.sqrt(r))
    solution = ocp.solve(
        ocp.Problem(model, maximize="r", duration=3.32, reach={"a": 0, "circular": 1})
    )
    assert solution.objective == pytest.approx(1.525, abs=5e-4)
    assert variation(solution, "u") == pytest.approx(1, abs=1e-3)


def test_a_guess_that_explodes_does_not_set_the_scale_of_the_answer():
    solution = ocp.solve(one_state(lambda x, u, t: x + u, lambda x, u, t: x**2 + u**2, duration=50))
    assert solution.objective == pytest.approx(1 + math.sqrt(2), rel=1e-8)
    assert codes(solution) == ["unstable"]


@pytest.mark.parametrize("start", [0, 4.5])
def test_a_state_that_never_moves_and_a_control_that_cannot(start):
    model = ocp.Model("still")
    x, y = model.state("x", start), model.state("y", 1, log=True)
    model.control("fixed", (0, 0))
    model.dynamics(x=(x - start) * y, y=y**2 * (x - start + 1) / 2)
    model.integral("effort", (model.control("u") - 1) ** 2 + y)
    solution = ocp.solve(ocp.Problem(model, minimize="effort", duration=1.5))
    assert solution.objective == pytest.approx(2 * math.log(4), rel=1e-8)


@pytest.mark.parametrize(
    ("distance", "push", "duration"),
    [(62_500, 1, {}), (1e-6, 1e6, {"max": 10}), (1, 1, {"max": 1e6})],
)
def test_a_least_time_far_from_the_first_guess(distance, push, duration):
    model = cart((1e4 * distance, 0), (-push, push))
    reach = {"x": 10_001 * distance, "v": 0}
    solution = ocp.solve(ocp.Problem(model, minimize="duration", duration=duration, reach=reach))
    assert solution.objective == pytest.approx(2 * math.sqrt(distance / push), rel=1e-8, abs=0)


def test_a_goal_that_is_barely_off_the_start_or_far_from_it():
    near = scaled(None, minimize="duration", reach={"psd": 1.001})
    assert ocp.solve(near).objective == pytest.approx(2 * (1 - 1 / 1.001), rel=1e-8)
    far = ocp.Problem(cart((0, 0), None), minimize="effort", duration=1, reach={"x": 1e4, "v": 0})
    assert ocp.solve(far).objective == pytest.approx(6e8, rel=1e-8)


def test_a_ledge_is_not_an_answer():
    """At u = 0, the first and second derivatives of the cost vanish."""
    problem = one_state(lambda x, u, t: u, lambda x, u, t: 1 + x**3, 0, (-1, 1), duration=1)
    assert ocp.solve(problem).objective == pytest.approx(0.75, rel=1e-8)


def test_a_pulse_between_the_samples_is_found():
    def rate(x, u, t):
        return u + ca.exp(-(((t - 2.1) / 0.003) ** 2)) / (0.003 * math.sqrt(math.pi))

    problem = one_state(rate, lambda x, u, t: u**2, duration=10, reach={"x": 0})
    assert ocp.solve(problem).objective == pytest.approx(0.4, rel=1e-8)


def test_a_small_objective_keeps_an_honest_relative_error():
    model = ocp.Model("decay")
    model.dynamics(x=-model.state("x", 1) * model.control("u", (0, 1)))
    solution = ocp.solve(ocp.Problem(model, minimize="x", duration=17))
    assert abs(solution.objective * math.exp(17) - 1) <= 10 * solution.error < 1e-4


def test_bang_arcs_between_arcs_on_limits():
    """A battery buys for one unit of time around each cheap hour, and sells at each dear one."""
    options = {"duration": 4 * math.pi, "limits": {"x": {"min": 0, "max": 1}}}
    problem = one_state(
        lambda x, u, t: u, lambda x, u, t: u * (2 + ca.cos(t)), 0, (-1, 1), **options
    )
    assert ocp.solve(problem).objective == pytest.approx(-6 * math.sin(0.5) - math.sin(1), rel=1e-8)


def test_an_optimum_of_zero():
    solution = ocp.solve(
        one_state(lambda x, u, t: u, lambda x, u, t: (u - ca.sin(t)) ** 2, duration=3)
    )
    t = np.linspace(0, 3, 50)
    assert solution.objective == pytest.approx(0, abs=1e-12)
    assert solution.at(t)["u"] == pytest.approx(np.sin(t), abs=1e-6)


def test_an_objective_held_at_a_limit_gives_a_simple_schedule_and_says_so():
    solution = ocp.solve(ocp.load("no_loss", {"goal.duration": 3, "limits.psd.max": 1}))
    assert solution.objective == pytest.approx(1, rel=1e-8)
    assert codes(solution) == ["not_unique"]
    assert variation(solution, "resonance_energy") < 1.5


def test_guesses_of_states_and_lists_are_accepted():
    guess = {"x": [1, 0.5, 0], "v": -0.5, "u": [-1, 1]}
    problem = ocp.Problem(
        cart(), minimize="effort", duration=4, reach={"x": 0, "v": 0}, guess=guess
    )
    assert ocp.solve(problem).objective == pytest.approx(6 / 4**3, rel=1e-8)


def test_at_a_cap_a_good_enough_answer_comes_with_a_warning_and_a_poor_one_is_refused(monkeypatch):
    problem = scaled(1.58, limits={"resonance_energy": {"min": 0.15}})
    exact = ocp.solve(problem).objective
    monkeypatch.setattr(rounds, "TUNING", replace(rounds.TUNING, rounds=2))
    rough = ocp.solve(problem, tolerance=1e-12)
    assert codes(rough) == ["accuracy"]
    assert abs(rough.objective / exact - 1) <= 10 * rough.error <= 1e-3
    monkeypatch.setattr(rounds, "TUNING", replace(rounds.TUNING, rounds=1))
    with pytest.raises(ocp.SolveError, match="limit on rounds") as refusal:
        ocp.solve(CLASSICS["hypersensitive"].build())
    assert refusal.value.reason == "unverified"


def test_a_replay_that_disagrees_is_never_an_answer(monkeypatch):
    run = Integrator.run

    def biased(self, edges, *arguments, **options):
        return run(self, edges * 1.001, *arguments, **options)

    monkeypatch.setattr(Integrator, "run", biased)
    with pytest.raises(ocp.SolveError, match="replay"):
        ocp.solve(scaled(1.0))
