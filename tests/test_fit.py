"""`ocp.fit` finds the minimum, and its errors mean what they say."""

import math

import casadi as ca
import numpy as np
import pytest
from decays import TIMES, decay, noisy
from hypothesis import given, settings
from hypothesis import strategies as st
from independent import codes
from scipy.optimize import least_squares
from scipy.stats import linregress

import ocp
from benchmarks.fitting import nist
from benchmarks.fitting.errors import far_starts
from benchmarks.fitting.peer import RAMPED, SPECTRUM, evaporated, ramp

TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


def listed(by_name):
    return list(by_name.values())


@pytest.mark.parametrize("study", [RAMPED, SPECTRUM], ids=["ramp", "spectrum"])
def test_values_and_errors_agree_with_scipy(study):
    shots = study.shots(20)
    values, errors = study.theirs(shots, 1e-12, diff_step=1e-7, **TIGHT)
    fit = study.ours(shots)
    assert listed(fit.values) == pytest.approx(values, rel=1e-6, abs=0)
    assert listed(fit.errors) == pytest.approx(errors, rel=1e-4, abs=0)
    assert not {"misfit", "undetermined", "outlier", "bound"} & set(codes(fit))


@pytest.mark.parametrize(("study", "corner"), [(RAMPED, 0), (RAMPED, 11), (SPECTRUM, 8)])
def test_a_start_that_is_off_by_a_factor_of_three(study, corner):
    fit = study.ours(study.shots(12, noise=0), list(far_starts(study))[corner])
    assert np.abs(listed(fit.values)) == pytest.approx(listed(study.truth), rel=1e-6, abs=0)


def test_many_shots_on_one_ramp_are_interpolated_exactly():
    fit = RAMPED.ours(RAMPED.shots(400, noise=0))
    assert listed(fit.values) == pytest.approx(listed(RAMPED.truth), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("name", "formula", "truth", "start", "span"),
    [
        ("Misra1a", lambda t, a, b: a * -np.expm1(-b * t), (240, 5.5e-4), (500, 1e-4), (70, 760)),
        ("BoxBOD", lambda t, a, b: a * -np.expm1(-b * t), (214, 0.55), (1, 1), (1, 10)),
        (
            *("MGH10", lambda t, a, b, c: a * np.exp(b / (t + c))),
            *((5.6e-3, 6181, 345), (2, 4e5, 2.5e4), (50, 125)),
        ),
    ],
)
def test_nists_far_starts_on_simulated_data(name, formula, truth, start, span):
    t = np.linspace(*span, 14)
    y = formula(t, *truth) + np.random.default_rng(0).normal(0, 0.5, len(t))
    best = least_squares(lambda x: formula(t, *(x * truth)) - y, np.ones(len(truth)), **TIGHT)
    assert nist.fit(name, start, {"time": t, "y": y})[0] == pytest.approx(best.x * truth, rel=1e-6)


@settings(max_examples=12)
@given(st.integers(0, 999), st.floats(0.1, 10), st.floats(-9, 9))
def test_a_decay_is_a_linear_regression_in_the_logarithm(seed, rate, decades):
    x = noisy(seed, rate) * 10**decades
    line = linregress(TIMES, np.log(x))
    fit = ocp.fit(decay(x0=10**decades), {"time": TIMES, "x": x}, ["a", "x0"])
    x0, r = math.exp(line.intercept), line.intercept + line.slope * TIMES - np.log(x)
    assert listed(fit.values) == pytest.approx([-line.slope, x0], rel=1e-6, abs=0)
    errors = [line.stderr, x0 * line.intercept_stderr]
    assert listed(fit.errors) == pytest.approx(errors, rel=1e-4, abs=0)
    assert fit.correlation["a"]["x0"] == pytest.approx(TIMES.mean() / np.mean(TIMES**2) ** 0.5)
    assert fit.rms["x"] == pytest.approx(np.mean(r**2) ** 0.5)


def test_stated_errors_weigh_the_shots_and_are_not_scaled():
    x, sigma, shape = noisy(), np.linspace(0.2, 0.05, len(TIMES)), np.exp(-1.5 * TIMES)
    fit = ocp.fit(decay(a=1.5), {"time": TIMES, "x": x, "x_error": sigma}, ["x0"])
    weight = np.sum((shape / sigma) ** 2)
    assert fit.values["x0"] == pytest.approx(np.sum(x * shape / sigma**2) / weight, rel=1e-8)
    assert fit.errors["x0"] == pytest.approx(weight**-0.5, rel=1e-8)


def test_absolute_residuals_accept_negative_data():
    shape = np.exp(-1.5 * TIMES)
    x = 2 * shape + np.random.default_rng(3).normal(0, 0.6, len(TIMES))
    assert x.min() < 0
    fit = ocp.fit(decay(a=1.5), {"time": TIMES, "x": x}, ["x0"], residuals="absolute")
    best = x @ shape / (shape @ shape)
    scatter = np.sum((x - best * shape) ** 2) / (len(x) - 1)
    assert fit.values["x0"] == pytest.approx(best, rel=1e-8)
    assert fit.errors["x0"] == pytest.approx((scatter / (shape @ shape)) ** 0.5, rel=1e-8)


def unseen(x, seen):
    line = linregress(TIMES[seen], np.log(x[seen]))
    return (line.intercept + line.slope * TIMES - np.log(x))[~seen]


def test_one_run_holds_out_its_last_third():
    x, order = noisy(), np.random.default_rng(0).permutation(len(TIMES))
    fit = ocp.fit(decay(), {"time": TIMES[order], "x": x[order]}, ["a", "x0"])
    r = unseen(x, np.arange(30) < 20)
    assert fit.held_out["x"] == pytest.approx(np.mean(r**2) ** 0.5, rel=1e-3)
    assert ocp.fit(decay(), {"time": TIMES[:3], "x": x[:3]}, ["a", "x0"]).held_out == {}


def test_several_runs_are_held_out_in_turn():
    x, odd = noisy(), np.arange(30) % 2 == 1
    fit = ocp.fit(decay(), [{"time": TIMES[k], "x": x[k]} for k in (odd, ~odd)], ["a", "x0"])
    r = np.append(unseen(x, odd), unseen(x, ~odd))
    assert fit.held_out["x"] == pytest.approx(np.mean(r**2) ** 0.5, rel=1e-3)


def test_runs_on_different_ramps():
    ramps, scan = [ramp(4, 0.6), ramp(7, 1.2)], RAMPED.scan(5)
    runs = [scan | evaporated(RAMPED.truth, scan, own, 1e-12) for own in ramps]
    fit = ocp.fit(RAMPED.problem(), runs, list(RAMPED.truth), ramps)
    assert listed(fit.values) == pytest.approx(listed(RAMPED.truth), rel=1e-7, abs=0)


def test_a_column_sets_a_parameter_for_each_shot():
    x0 = np.linspace(1, 5, len(TIMES))
    fit = ocp.fit(decay(), {"time": TIMES, "x0": x0, "x": x0 * np.exp(-0.7 * TIMES)}, ["a"])
    assert fit.values["a"] == pytest.approx(0.7, rel=1e-9)


def test_a_stage_keeps_its_own_parameters_even_among_dense_shots():
    stages = [{"name": "one", "duration": 1}, {"name": "two", "parameters": {"b": 3}}]
    t = np.linspace(0, 2, 90)
    data = {"time": t, "x": 2 * np.exp(-0.5 * (t + 2 * np.maximum(t - 1, 0)))}
    assert ocp.fit(decay(stages=stages), data, ["a"]).values["a"] == pytest.approx(0.5, rel=1e-9)


def test_the_time_of_a_switch_is_found_though_its_derivative_is_zero():
    model = ocp.Model("switch")
    x, off = model.state("x", 1), model.parameter("off", 0.6)
    model.dynamics(x=ca.if_else(model.time < off, -x, 0))
    t = np.linspace(0.1, 2, 8)
    fit = ocp.fit(ocp.Problem(model), {"time": t, "x": np.exp(-np.minimum(t, 1.1))}, ["off"])
    assert fit.values["off"] == pytest.approx(1.1, rel=1e-6)


def test_a_start_that_runs_away_before_the_last_shots():
    model = ocp.Model("runaway")
    x = model.state("x", 1)
    model.dynamics(x=model.parameter("a", 1.2, positive=True) * x**2)
    fit = ocp.fit(ocp.Problem(model), {"time": TIMES, "x": 1 / (1 - 0.4 * TIMES)}, ["a"])
    assert fit.values["a"] == pytest.approx(0.4, rel=1e-8)


def test_a_result_is_a_schedule_and_the_fitted_problem_solves():
    planned, t = ocp.solve(ocp.load("no_loss")), np.linspace(0.2, 2, 6)
    # At eta = 4.5 the gas has T / T_0 = (1 - t / 2.564863 s)^2.
    data = {"time": t, "temperature": 1e-6 * (1 - t / 2.564863) ** 2}
    start = ocp.load("no_loss", {"parameters.decay_rate": "0.3 nK"})
    fit = ocp.fit(start, data, ["decay_rate"], planned)
    assert ocp.solve(fit.problem).objective == pytest.approx(0.9563507287, rel=1e-5)
