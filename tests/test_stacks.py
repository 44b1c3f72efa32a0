"""Points of a sweep are checked many at once. None may fare otherwise than on its own."""

from dataclasses import fields, is_dataclass, replace

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from independent import scaled

import ocp
from ocp.methods.collocation import continuation
from ocp.methods.collocation.rounds import examined
from ocp.methods.collocation.search import optimise
from ocp.methods.collocation.stack import checked
from ocp.methods.collocation.trail import Trail
from ocp.solvers.newton import newton
from ocp.solvers.nlp import Iterate, Outcome
from ocp.tasks import legs

WARM = "parameters.initial_temperature"
KINDS = ["two_body", "least_time", "stages", "robust", "slow_coil", "exponentials", "crossed_trap"]


def varied(name, factors):
    """Values of the scenario's initial temperature, which bears on everything."""
    return [ocp.load(name)._statement.values["initial_temperature"] * x for x in factors]


def alike(found, expected, where=""):
    if is_dataclass(expected):
        for field in fields(expected):
            alike(getattr(found, field.name), getattr(expected, field.name), field.name)
    elif where not in ("best", "peak", "side", "decay"):  # round-off decides among equal places
        size = np.abs(np.asarray(expected, float)).max(initial=0)
        assert np.shape(found) == np.shape(expected), where
        assert np.allclose(found, expected, rtol=0, atol=1e-4 * size + 1e-7), where


@pytest.mark.parametrize("name", [*KINDS, "evaporation_atoms"])
@np.errstate(all="ignore")
def test_right_and_wrong_members_get_the_estimate_and_verdict_that_they_get_alone(name):
    first = optimise(ocp.load(name)._statement, 1e-8)
    scheme, forms, minima = first.scheme, [], []
    for k, value in enumerate(varied(name, [1, 1.03, 1.0003, 0.99, 0.9997])):
        forms.append(first.form.renumbered(ocp.load(name, {WARM: value})._statement))
        data = replace(scheme.data(forms[-1], 1.0), gradient=first.minimum.data.gradient)
        # Every other member keeps the first one's solution, which is wrong for it.
        iterate = first.iterate if k % 2 else newton(scheme.nlp, data, first.iterate)
        minima.append(replace(first.minimum, outcome=Outcome(iterate, iterate, True), data=data))
    optima, together = checked(forms, scheme, minima, 1e-8)
    assert together
    for k, (found, form, minimum) in enumerate(zip(optima, forms, minima, strict=True)):
        alone = examined(form, scheme, minimum, 1e-8).judged()
        alike(found.estimate, alone.estimate)
        alike(found.outlook, alone.outlook)
        ours, its = found.verdict, alone.verdict
        assert ours.objective == pytest.approx(its.objective, rel=1e-9)
        assert (ours.drift, ours.retreat) == pytest.approx((its.drift, its.retreat), abs=1e-8)
        assert [x.requirement.label for x in ours.breaches] == [
            x.requirement.label for x in its.breaches
        ]
        assert ours.misses.keys() == its.misses.keys()
        for key, (value, miss) in its.misses.items():
            assert ours.misses[key] == pytest.approx((value, miss), abs=1e-8 * abs(value))
        assert (ours.earlier is None) == (its.earlier is None)
        assert bool(found.objection(1e-8)) == bool(alone.objection(1e-8)) >= bool(k % 2)
        (schedule, states), (own, wanted) = found.undone, alone.undone
        assert (schedule.joints, schedule.chosen) == (own.joints, pytest.approx(own.chosen))
        alike(states[-1], wanted[-1])


@pytest.fixture
def stacks(monkeypatch):
    """For each stack of a sweep: how many points it had, and whether they were played as one."""
    seen = []

    def counted(*arguments):
        optima, together = checked(*arguments)
        seen.append((len(optima), together is not None))
        return optima, together

    monkeypatch.setattr(continuation, "checked", counted)
    return seen


@pytest.mark.parametrize("name", KINDS)
def test_a_point_deep_in_a_stack_is_what_a_fresh_solve_gives(name, stacks):
    values = varied(name, np.linspace(1, 1.02, 12))
    point = ocp.sweep(ocp.load(name), {WARM: values})[-2]
    fresh = ocp.solve(ocp.load(name, {WARM: values[-2]}))
    assert stacks and all(together for _, together in stacks)
    assert point.objective == pytest.approx(fresh.objective, rel=2e-8)
    assert point.duration == pytest.approx(fresh.duration, rel=1e-5)
    assert point.final["psd"] == pytest.approx(fresh.final["psd"], rel=1e-5)
    assert [x.code for x in point.warnings] == [
        x.code for x in fresh.warnings if x.code != "spread"
    ]


def regulator(rate, initial=lambda a: 1, log=False):
    model = ocp.Model("regulator")
    a = model.parameter("a", 1)
    x, u = model.state("x", 1), model.control("u")
    model.dynamics(x=u)
    model.state("other", initial(a), log=log)
    model.dynamics(other=rate(model, x, model._quantities["other"].expression))
    model.integral("cost", a**2 * x**2 + u**2)
    return ocp.Problem(model, minimize="cost", duration=1)


@pytest.mark.parametrize(
    "rate",
    [lambda model, x, z: ca.cos(model.time), lambda model, x, z: 1e5 * (x - z)],
    ids=["timed", "stiff"],
)
def test_members_that_cannot_share_steps_are_played_one_by_one(rate, stacks):
    a = np.linspace(1, 1.01, 6)
    points = ocp.sweep(regulator(rate), {"parameters.a": a})
    assert [p.objective for p in points] == pytest.approx(a * np.tanh(a), rel=1e-8)
    assert stacks and not any(together for _, together in stacks)


@pytest.mark.parametrize("timed", [False, True])
def test_bad_input_inside_a_stack_is_named_by_its_own_point(timed):
    problem = regulator(lambda m, x, z: -z * (1 + timed * m.time), lambda a: 1.075 - a, log=True)
    with pytest.raises(ocp.InputError, match=r"^parameters.a = 1.08: .*starts at -0.005"):
        ocp.sweep(problem, {"parameters.a": [round(1 + k / 100, 2) for k in range(12)]})


def test_a_refusal_inside_a_stack_spoils_no_neighbour():
    durations = np.linspace(0.5, 0.6, 12)
    durations[7] = 2.1
    points = ocp.sweep(scaled(1), {"goal.duration": durations})
    assert points.pop(7).status == "unbounded"
    expected = 1 / (1 - np.delete(durations, 7) / 2)
    assert [p.objective for p in points] == pytest.approx(expected, rel=1e-8)


def test_a_limit_that_starts_to_press_inside_a_stack_is_kept():
    model = ocp.Model("coasting")
    model.state("x", 0)
    u = model.control("u")
    model.dynamics(x=u - u**2 / 2)
    tops = np.linspace(1.2, 0.8, 21)
    points = ocp.sweep(ocp.Problem(model, maximize="x", duration=1), {"limits.u.max": tops})
    best = np.minimum(tops, 1)
    assert [p.objective for p in points] == pytest.approx(best - best**2 / 2, rel=1e-8)


@pytest.fixture
def fresh_solves(monkeypatch):
    seen = []
    monkeypatch.setattr(legs, "optimise", lambda *x: seen.append(x) or optimise(*x))
    return seen


def test_a_long_step_is_taken_in_parts(fresh_solves):
    model = ocp.Model("far")
    aim, u = model.parameter("aim", 1), model.control("u", scale=1)
    model.state("x", 0)
    model.dynamics(x=ca.cosh(u - aim) + aim)
    aims = [1, 2.5, 4]
    points = ocp.sweep(ocp.Problem(model, minimize="x", duration=1), {"parameters.aim": aims})
    assert [p.objective for p in points] == pytest.approx(np.add(aims, 1), rel=1e-8)
    assert len(fresh_solves) == 2  # at its ends


def test_a_map_is_followed_from_row_to_row_and_returned_in_order(fresh_solves):
    a, durations = np.linspace(1, 1.1, 3), np.linspace(0.6, 1.2, 9)
    points = ocp.sweep(regulator(lambda *_: 0), {"parameters.a": a, "goal.duration": durations})
    expected = a[:, None] * np.tanh(np.outer(a, durations))
    assert [p.objective for p in points] == pytest.approx(expected.ravel(), rel=1e-8)
    assert len(fresh_solves) == 4  # at the start, and at the end of each row


def test_a_last_key_with_one_value_does_not_make_every_point_a_row(fresh_solves):
    a = np.linspace(1, 1.1, 9)
    points = ocp.sweep(regulator(lambda *_: 0), {"parameters.a": a, "goal.duration": [0.7]})
    assert [p.objective for p in points] == pytest.approx(a * np.tanh(0.7 * a), rel=1e-8)
    assert len(fresh_solves) == 2


def two_wells():
    """With a constant speed u the cost is a quartic in u. Which well is deeper turns on `tilt`."""
    model = ocp.Model("wells")
    tilt, price = model.parameter("tilt", 1), model.parameter("price", 0.1)
    x, u = model.state("x", 0), model.control("u")
    model.dynamics(x=u)
    effort = model.integral("effort", u**2)
    model.output("cost", 2 + (x**2 - 1) ** 2 + tilt * x + price * effort)
    return ocp.Problem(model, minimize="cost", duration=1)


@pytest.mark.parametrize("tilts", [[-0.9, 0.9], [0.9, -0.9, 0.8], np.linspace(-2, 2, 20)])
def test_an_optimum_that_is_overtaken_on_the_way_is_given_up(tilts):
    values = {"parameters.price": [0.1, 0.101], "parameters.tilt": tilts}
    for point in ocp.sweep(two_wells(), values):
        price, tilt = point.values.values()
        cost = np.poly1d([1, 0, price - 2, tilt, 3])
        assert point.objective == pytest.approx(cost(cost.deriv().roots.real).min(), rel=1e-8)


def test_a_goal_that_vanishes_at_one_point_is_a_row_like_any_other():
    model = ocp.Model("faint")
    a, x, u = model.parameter("a", 1), model.state("x", 1, log=True), model.control("u")
    model.dynamics(x=x * (u - u**2))
    model.output("signal", a**2 * x)
    points = ocp.sweep(
        ocp.Problem(model, maximize="signal", duration=1), {"parameters.a": [1, 0, 2]}
    )
    assert [p.objective for p in points] == pytest.approx(np.exp(0.25) * np.array([1, 0, 4]), 1e-8)


@given(st.lists(st.floats(0.01, 0.05), min_size=9, max_size=14), st.sampled_from([1, -1, 1e-50]))
def test_a_trail_predicts_a_smooth_curve_and_forgets_it_at_a_turn(steps, direction):
    def at(position):
        x = position / direction
        return Iterate(np.exp([x, -x]), np.array([2 + x**3]), np.zeros(2))

    first, *others, last = direction * np.cumsum(steps)
    trail = Trail.starting(first, at(first))
    for x in others:
        trail = trail.extended(x, at(x))
    assert trail.predicted(last).w == pytest.approx(at(last).w, abs=1e-7)
    assert trail.predicted(last).on_rows == pytest.approx(at(last).on_rows, abs=1e-7)
    assert trail.predicted(first) is trail.last
    assert trail.extended(first, at(first)).positions == [first]
