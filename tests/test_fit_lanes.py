"""Shots that are integrated side by side give what each would alone, in closed form."""

import math
import re

import casadi as ca
import numpy as np
import pytest
from independent import codes
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import linregress

import ocp
from ocp.fitting.steps import NODES, Stepper

HELD = np.linspace(0, 3, 31)


def loss():
    """dn/dt = -k u^e n."""
    model = ocp.Model("loss")
    k, e, n0 = (model.parameter(name, 1, positive=True) for name in ("k", "e", "n0"))
    n, u = model.state("n", n0, log=True), model.control("u", (0, 5))
    model.dynamics(n=-k * u**e * n)
    return model, n, u


def message(fit, code):
    (text,) = (notice.message for notice in fit.warnings if notice.code == code)
    return text


def test_a_step_is_of_order_eight_and_knows_its_error():
    y, v, t, p = (ca.SX.sym(name) for name in "yvtp")
    stepper = Stepper(ca.Function("f", [y, v, t, p], [p * (v + t) * (1 + y)]), steady=False)
    misses = []
    for count in (5, 10):
        spans = np.linspace(0, 2, count + 1)[np.arange(count)[:, None] + np.arange(2)]
        inputs = np.cos(spans[:, :1] + np.diff(spans) * NODES)
        after, _, error = stepper(spans, inputs, np.ones((count, 1)))
        misses.append(abs(after[-1, 0] - math.expm1(math.sin(2) + 2)))
        assert misses[-1] < 10 * error.sum() < 1e-3
    assert math.log2(misses[0] / misses[1]) == pytest.approx(8, abs=0.5)


def test_a_power_of_a_control_that_is_held_at_zero():
    data = {"time": 1, "u": HELD, "n": np.exp(-0.7 * HELD**1.5)}
    fit = ocp.fit(ocp.Problem(loss()[0]), data, ["k", "e"])
    assert fit.values == pytest.approx({"k": 0.7, "e": 1.5}, rel=1e-9)


def test_each_shot_has_its_own_time_and_start():
    times, first = np.linspace(0.1, 2, 20), np.random.default_rng(0).uniform(1, 2, 20)
    data = {"time": times, "n0": first, "n": first * np.exp(-0.7 * times**2.5 / 2.5)}
    fit = ocp.fit(ocp.Problem(loss()[0]), data, ["k", "e"], {"time": [0, 2], "u": [0, 2]})
    assert fit.values == pytest.approx({"k": 0.7, "e": 1.5}, rel=1e-9)


def test_many_times_at_each_of_several_settings_in_two_stages():
    times, u = (x.ravel() for x in np.meshgrid(np.linspace(0, 2, 41), [0.5, 1, 2]))
    exposure = 0.7 * np.minimum(times, 1) + 0.2 * np.maximum(times - 1, 0)
    stages = [{"name": "a", "duration": 1}, {"name": "b", "duration": 1, "parameters": {"k": 0.2}}]
    data = {"time": times, "u": u, "n": np.exp(-exposure * u**1.5)}
    fit = ocp.fit(ocp.Problem(loss()[0], stages=stages), data, ["k", "e"])
    assert fit.values == pytest.approx({"k": 0.7, "e": 1.5}, rel=1e-9)


def test_a_ramp_with_a_jump_is_converted_by_each_shots_own_parameter():
    model, _, u = loss()
    model.output("volts", model.parameter("gain", 1, positive=True) * ca.sqrt(u))
    gains = np.linspace(1, 2, 5)
    ramp = {"time": [0, 0.5, 0.5, 1], "volts": [1, 2, 1.5, 1.5]}
    data = {"time": 1, "gain": gains, "n": np.exp(-0.7 * (7 / 6 + 9 / 8) / gains**2)}
    assert ocp.fit(ocp.Problem(model), data, ["k"], ramp).values["k"] == pytest.approx(0.7, 1e-9)


def test_one_stiff_shot_among_easy_ones():
    model = ocp.Model("chain")
    k, u = model.parameter("k", 1, positive=True), model.control("u", (0, None))
    a, b = model.state("a", 1), model.state("b", 0)
    model.dynamics(a=-k * a, b=k * a - u * b)
    held = np.array([0.1, 1, 3, 3e4])
    exact = [expm(np.array([[-0.7, 0], [0.7, -x]]))[1, 0] for x in held]
    fit = ocp.fit(ocp.Problem(model), {"time": 1, "u": held, "b": exact}, ["k"])
    assert fit.values["k"] == pytest.approx(0.7, rel=1e-7)


def test_some_shots_blow_up_from_the_start():
    model = ocp.Model("growth")
    k, u, x = model.parameter("k", 1, positive=True), model.control("u"), model.state("x", 1)
    model.dynamics(x=k * u * x**2)
    held = HELD[1::4]
    fit = ocp.fit(ocp.Problem(model), {"time": 1, "u": held, "x": 1 / (1 - 0.3 * held)}, ["k"])
    assert fit.values["k"] == pytest.approx(0.3, rel=1e-9)


def test_the_first_shot_of_a_spectrum_that_earns_a_warning_is_named():
    model, n, _ = loss()
    model.valid(n, min=0.2, code="few", message="few are left")
    model.limit("n", min=0.1)
    fit = ocp.fit(ocp.Problem(model), {"time": 1, "u": HELD, "n": np.exp(-HELD)}, ["k"])
    assert message(fit, "few").startswith(f"data: row 18: at t = {math.log(5) / 1.7:.5g},")
    assert message(fit, "limit").startswith("data: row 25:")  # u = 2.4 is the first above ln 10


def test_a_rate_that_only_some_shots_exceed():
    model, *_ = loss()
    model.limit("n", rate=2.5)
    held = np.array([1, 2, 4, 5])
    fit = ocp.fit(ocp.Problem(model), {"time": 1, "u": held, "n": np.exp(-held)}, ["k"])
    assert message(fit, "limit").startswith("data: row 3:")


def test_the_time_of_a_warning_on_a_long_table():
    model, n, _ = loss()
    model.valid(n, min=0.2, code="few", message="few are left")
    rows, times = np.linspace(0, 3, 201), np.array([1.0, 2, 3])
    data = {"time": times, "n": np.exp(-(times**2) / 2)}
    fit = ocp.fit(ocp.Problem(model), data, ["k"], {"time": rows, "u": rows})
    when = float(re.search(r"t = ([\d.]+)", message(fit, "few"))[1])
    assert when == pytest.approx(math.sqrt(2 * math.log(5)), abs=1e-4)


def test_an_unknown_whose_best_value_is_infinite():
    """The rate saturates at 1, and the data fall faster."""
    model = ocp.Model("saturated")
    k, n0 = (model.parameter(name, 1, positive=True) for name in ("k", "n0"))
    model.dynamics(n=-model.state("n", n0, log=True) / (1 + 1 / ca.sqrt(k)))
    times = np.linspace(0, 2, 12)
    logs = np.random.default_rng(0).normal(-1.05 * times, 0.05)
    assert linregress(times, logs).slope < -1
    fit = ocp.fit(ocp.Problem(model), {"time": times, "n": np.exp(logs)}, ["k", "n0"])
    assert codes(fit) == ["undetermined"]
    assert "k: the fit only gets better as it grows" in message(fit, "undetermined")
    assert 1e6 < fit.values["k"] < 1e15
    assert fit.values["n0"] == pytest.approx(np.exp(np.mean(logs + times)), rel=1e-4)


def test_exact_data_give_a_sum_of_decays_to_eight_digits():
    """Lanczos's example, which magnifies any error of the integration a million times."""
    truth = {"a0": 0.0951, "k0": 1, "a1": 0.8607, "k1": 3, "a2": 1.5576, "k2": 5}
    model, times = ocp.Model("three"), np.linspace(0, 1.15, 24)
    p = {name: model.parameter(name, 1.1 * x) for name, x in truth.items()}
    parts = [model.state(f"x{i}", p[f"a{i}"]) for i in range(3)]
    model.dynamics(**{f"x{i}": -p[f"k{i}"] * x for i, x in enumerate(parts)})
    model.output("y", sum(parts))
    y = sum(truth[f"a{i}"] * np.exp(-truth[f"k{i}"] * times) for i in range(3))
    fit = ocp.fit(ocp.Problem(model), {"time": times, "y": y}, list(truth), residuals="absolute")
    assert fit.values == pytest.approx(truth, rel=1e-8)


def test_the_errors_of_a_stiff_model_agree_with_an_implicit_integration():
    """Robertson's reactions."""

    def rates(a, b, c, k):
        return -k * a + 1e4 * b * c, k * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2

    def logs(k):
        options = {"rtol": 1e-10, "atol": 1e-16}
        run = solve_ivp(lambda _, y: rates(*y, k), (0, 4), [1, 0, 0], "LSODA", times, **options)
        return np.log(run.y[2])

    model, times = ocp.Model("robertson"), np.array([2.0, 4.0])
    states = model.state("a", 1), model.state("b", 0), model.state("c", 0)
    k = model.parameter("k", 0.05, positive=True)
    model.dynamics(**dict(zip("abc", rates(*states, k), strict=True)))
    data = logs(0.04) + np.array([0.02, -0.02])
    fit = ocp.fit(ocp.Problem(model), {"time": times, "c": np.exp(data)}, ["k"])
    best = fit.values["k"]
    r, slope = logs(best) - data, (logs(1.001 * best) - logs(0.999 * best)) / (0.002 * best)
    assert r @ slope == pytest.approx(0, abs=1e-5 * np.linalg.norm(slope))
    assert fit.errors["k"] == pytest.approx(np.linalg.norm(r) / np.linalg.norm(slope), rel=1e-4)


@pytest.mark.parametrize("off", [5, -20])
def test_a_narrow_line_is_found_from_many_widths_away(off):
    centre, width, model = 0.054325, 1e-6, ocp.Model("line")
    start = model.parameter("centre", centre + off * width)
    line = ca.exp(-(((model.control("field") - start) / model.parameter("width", 0.7e-6)) ** 2) / 2)
    atoms = model.state("atoms", 1, log=True)
    model.dynamics(atoms=-model.parameter("rate", 2, positive=True) * line * atoms)
    x = np.linspace(-40, 60, 101)
    data = {"time": 0.5 + 0 * x, "field": centre + x * width}
    data["atoms"] = np.exp(-1.5 * np.exp(-(x**2) / 2))
    fit = ocp.fit(ocp.Problem(model), data, ["centre", "width", "rate"])
    assert fit.values["centre"] == pytest.approx(centre, abs=1e-5 * width)
    assert fit.values["rate"] == pytest.approx(3, rel=1e-6)
