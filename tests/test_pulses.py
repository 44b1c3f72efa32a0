"""Equations that hold a step or a pulse in time, and shots that lie on a jump or far apart."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from independent import codes
from scipy.special import erf

import ocp
from ocp.numerics.timeline import Timeline

TIMES, START = np.linspace(0, 3, 11), 1.234
STILL = {"time": [0, 3], "u": [0, 0]}
PULSES = {  # each of unit area, and its integral
    "compared": (lambda t, w: (t > START) * (t < START + w) / w, lambda t, w: 1.0 * (t > START)),
    "fabs": (lambda t, w: (ca.fabs(t - START) < w / 2) / w, lambda t, w: 1.0 * (t > START)),
    "periodic": (
        lambda t, w: (ca.fmod(t + 0.25, 0.7) < w) / w,
        lambda t, w: np.floor((t + 0.25) / 0.7 - 1e-3),
    ),
    "smooth": (
        lambda t, w: ca.exp(-(((t - START) / w) ** 2)) / w / np.sqrt(np.pi),
        lambda t, w: (1 + erf((t - START) / w)) / 2,
    ),
}
CASES = [
    ("compared", 1e-3),
    ("compared", 1e-7),
    ("fabs", 1e-7),
    ("periodic", 1e-5),
    ("smooth", 5e-4),
]


def kicked(kind, width, **values):
    model = ocp.Model("kicked")
    a, b = (model.parameter(name, positive=True) for name in "ab")
    atoms, u = model.state("atoms", 1, log=True), model.control("u", (-1, 1))
    model.dynamics(atoms=-(a + u**2 + b * PULSES[kind][0](model.time, width)) * atoms)
    return ocp.Problem(model, parameters=values, maximize="atoms", duration=3)


def left(kind, width):
    return np.exp(-0.2 * TIMES - 0.5 * PULSES[kind][1](TIMES, width))


@pytest.mark.parametrize(("kind", "width"), CASES)
def test_a_simulation_feels_the_pulse(kind, width):
    played = ocp.simulate(kicked(kind, width, a=0.2, b=0.5), STILL, timeout=1e-6)
    assert played.at(TIMES)["atoms"] == pytest.approx(left(kind, width), rel=1e-7)


@pytest.mark.parametrize(("kind", "width"), CASES)
def test_a_fit_feels_it(kind, width):
    data = {"time": TIMES, "atoms": left(kind, width)}
    fit = ocp.fit(kicked(kind, width, a=0.5, b=1), data, ["a", "b"], STILL)
    assert fit.values == pytest.approx({"a": 0.2, "b": 0.5}, rel=1e-6)


@pytest.mark.parametrize(("kind", "width"), CASES[:3])
def test_a_solve_feels_it(kind, width):
    solution = ocp.solve(kicked(kind, width, a=0.2, b=0.5))
    assert solution.objective == pytest.approx(left(kind, width)[-1], rel=1e-7)


def test_a_stiff_model_feels_a_smooth_one():
    model = ocp.Model("stiff")
    x, u = model.state("x", 0), model.control("u", (-1, 1))
    model.dynamics(x=1e6 * (1 + u + PULSES["smooth"][0](model.time, 5e-4) - x))
    model.integral("area", x)
    played = ocp.simulate(ocp.Problem(model, maximize="area", duration=3), STILL, timeout=1e-6)
    assert played.objective == pytest.approx(4 - 1e-6, rel=1e-9)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(0.01, 0.9), st.floats(-12, -2), st.floats(-9, 9))
def test_both_ends_of_any_pulse_are_found(start, decades, unit):
    y, v, t, p = (ca.SX.sym(name, size) for name, size in zip("yvtp", (1, 1, 1, 2), strict=True))
    timeline = Timeline(ca.Function("f", [y, v, t, p], [(t >= p[0]) * (t < p[1]) * ca.fabs(y + t)]))
    ends = 10**unit * np.array([start, start + 10**decades])
    assert timeline.events(0, 10**unit, ends).tolist() == ends.tolist()


@pytest.mark.parametrize("scanned", [False, True])
def test_a_fast_drive_that_is_switched_on_late(scanned):
    """It sets states going from rest, at one time or at another in each shot."""
    model = ocp.Model("rabi")
    on = model.time >= model.parameter("delay", 1e-3)
    drive = 2 * np.pi * model.parameter("rabi", 2.1e4, positive=True) * on
    v, w = model.state("v", 0), model.state("w", -1)
    model.dynamics(v=-drive * w, w=drive * v)
    pulses = np.linspace(5e-6, 1e-4, 20)
    data = (
        {"time": 2e-3 + 0 * pulses, "delay": 2e-3 - pulses} if scanned else {"time": 1e-3 + pulses}
    )
    data["w"] = -np.cos(2 * np.pi * 2e4 * pulses)
    fit = ocp.fit(ocp.Problem(model), data, ["rabi"], residuals="absolute")
    assert fit.values["rabi"] == pytest.approx(2e4, rel=1e-7)


def test_a_shot_on_a_jump_is_after_it_in_any_unit():
    model = ocp.Model("lit")
    atoms, u = model.state("atoms", 1, log=True), model.control("u")
    model.dynamics(atoms=-model.parameter("a", 2, positive=True) * atoms)
    model.output("light", atoms * u)
    times = np.array([0, 0.35, 0.7, 1.05, 1.4])
    data = {"time": times, "light": np.exp(-times) * np.where(times >= 0.7, 1.2, 1)}
    schedule = {"time": ["0 ms", "700 ms", "700 ms", "1400 ms"], "u": [1, 1, 1.2, 1.2]}
    assert ocp.fit(ocp.Problem(model), data, ["a"], schedule).values["a"] == pytest.approx(1)


@pytest.mark.parametrize(("shots", "start", "warnings"), [(30, 80, []), (12, 101, ["aliased"])])
def test_a_trap_frequency_is_the_one_that_the_shots_resolve(shots, start, warnings):
    model = ocp.Model("sloshing")
    omega = 2 * np.pi * model.parameter("hertz", start, positive=True)
    x, v = model.state("x", 1), model.state("v", 0)
    model.dynamics(x=omega * v, v=-omega * x)
    times = np.linspace(0, 0.1, shots)
    noise = 0.01 * np.random.default_rng(0).normal(size=shots)
    data = {"time": times, "x": np.cos(2 * np.pi * 103 * times) + noise}
    fit = ocp.fit(ocp.Problem(model), data, ["hertz"], residuals="absolute")
    assert codes(fit) == warnings
    assert fit.values["hertz"] == pytest.approx(103, abs=0.1)
