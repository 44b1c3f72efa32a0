"""What a fit says when it should not be believed, and the numerics beneath that."""

import math

import numpy as np
import pytest
from decays import TIMES, decay, noisy
from hypothesis import given
from hypothesis import strategies as st
from independent import codes
from scipy import stats
from scipy.optimize import lsq_linear

import ocp
from benchmarks.fitting.peer import RAMPED
from ocp.fitting.dense import grid
from ocp.fitting.levenberg import bounded_step
from ocp.fitting.statistics import f_tail


def fitted(x, free=("a", "x0"), **more):
    return ocp.fit(decay(), {"time": TIMES, "x": x} | more, free)


def test_only_a_product_is_fixed():
    fit, alone = fitted(noisy(), ["a", "b", "x0"]), fitted(noisy())
    assert codes(fit) == ["undetermined"]
    assert "only in the combination a * b." in fit.warnings[0].message
    assert fit.values["a"] * fit.values["b"] == pytest.approx(alone.values["a"])
    assert fit.errors["a"] == fit.errors["b"] == math.inf
    assert fit.errors["x0"] == pytest.approx(alone.errors["x0"])


def test_a_parameter_that_changes_nothing():
    fit = fitted(noisy(), ["a", "idle"])
    assert codes(fit) == ["undetermined"] and fit.values["idle"] == 1
    assert "do not fix idle: no datum depends on it" in fit.warnings[0].message


def test_a_wrong_model_is_a_misfit():
    assert codes(fitted(noisy())) == []
    assert codes(fitted(noisy() + 0.2)) == ["misfit"]


def test_errors_that_are_stated_too_small_are_a_misfit():
    assert codes(fitted(noisy(), x_error=0.02 * noisy())) == []
    assert "times the stated errors" in fitted(noisy(), x_error=0.008 * noisy()).warnings[0].message


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_errors_that_are_worked_out_from_the_data_are_no_misfit(power):
    t = np.linspace(0, 1, 400)
    exact = 2 * np.exp(-1.5 * t)
    x = exact + np.random.default_rng(0).normal(0, 0.05 * exact**power)
    fit = ocp.fit(decay(), {"time": t, "x": x, "x_error": 0.05 * x**power}, ["a", "x0"])
    assert codes(fit) == []


def test_a_failed_shot_is_named_and_kept():
    x = noisy()
    x[7] /= 20
    fit = fitted(x)
    assert codes(fit) == ["outlier"] and fit.warnings[0].message.startswith("data: row 8: x is")
    assert fit.values["a"] == pytest.approx(-stats.linregress(TIMES, np.log(x)).slope)
    clean = -stats.linregress(np.delete(TIMES, 7), np.delete(np.log(x), 7)).slope
    header, row = (line.split() for line in str(fit).splitlines()[3:5])
    assert header[-2:] == ["without", "outliers"]
    assert float(row[-1]) == pytest.approx(clean, abs=0.005)


def test_a_bound_holds():
    fit = fitted(noisy(), {"a": {"max": 1.2}})
    assert fit.values["a"] == 1.2 and "bound" in codes(fit)


def test_a_positive_parameter_stays_positive_when_the_data_grow():
    fit = fitted(noisy(rate=-0.5), ["a"])
    assert 0 < fit.values["a"] < 1e-3 and "bound" in codes(fit)


def test_quantities_that_are_not_on_one_scale():
    shots = RAMPED.shots(6)
    shots["atoms_error"] = 0.03 * shots["atoms"]
    fit = ocp.fit(RAMPED.problem(RAMPED.truth), shots, ["background_loss"], RAMPED.schedule)
    assert "weights" in codes(fit)


def test_the_models_own_warning_names_the_shot():
    model = ocp.Model("rising")
    x = model.state("x", 1)
    model.dynamics(x=model.parameter("a", 1))
    model.valid(x, max=4, code="large", message="x is large")
    model.report("one", 1)
    fit = ocp.fit(ocp.Problem(model), {"time": [1, 2], "x": [3, 5]}, ["a"])
    assert [x.message for x in fit.warnings] == ["data: row 2: at t = 1.5, x is large."]
    assert codes(ocp.fit(ocp.Problem(model), {"time": [1, 2], "x": [2, 3]}, ["a"])) == []


def test_a_model_that_never_reaches_the_shots_is_refused():
    model = ocp.Model("runaway")
    x = model.state("x", 1)
    model.dynamics(x=x**2)
    model.output("y", model.parameter("gain", 1) * x)
    with pytest.raises(ocp.SolveError, match="row 3: the model runs away") as caught:
        ocp.fit(ocp.Problem(model), {"time": [0.1, 0.5, 2], "y": [1, 2, 3]}, ["gain"])
    assert caught.value.reason == "unverified"


@given(st.floats(0.01, 50), st.integers(1, 40), st.integers(1, 3000))
def test_fishers_distribution(f, above, below):
    assert f_tail(f, above, below) == pytest.approx(
        stats.f.sf(f, above, below), rel=1e-8, abs=1e-99
    )


@given(st.integers(0, 9999), st.integers(1, 5))
def test_a_bounded_step_is_the_best_in_its_box(seed, count):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(8, count)), rng.normal(size=8)
    box = rng.uniform(0, 0.4, (2, count)) * [[-1], [1]]
    best = lsq_linear(a, -b, box, "bvls", tol=1e-14).x
    assert bounded_step(a, b, 0.0, box) == pytest.approx(best, abs=1e-9)


@given(st.integers(0, 9999), st.integers(1, 200))
def test_dense_output_is_exact_for_a_polynomial(seed, count):
    rng = np.random.default_rng(seed)
    times, y = rng.integers(0, 101, count) / 100, np.polynomial.Polynomial(rng.normal(size=9))
    stops = grid(times, np.union1d([0, times.max()], times[:2]))
    rates = y.deriv()(stops.edges[stops.nodes])[..., None]
    states, errors = stops.states(y(stops.edges)[:, None], rates)
    assert states[:, 0] == pytest.approx(y(times), abs=1e-11) and (errors < 1e-11).all()
