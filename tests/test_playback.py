"""The curves of a played schedule are right between its rows, however fast the model is."""

import casadi as ca
import numpy as np
import pytest
from independent import codes
from scipy.signal import lsim

import ocp

TIMES = np.linspace(0, 1, 2003)
ON = {"time": [0, 1], "u": [1, 1]}


def play(model, u, schedule):
    model.integral("effort", u**2)
    problem = ocp.Problem(model, minimize="effort", duration=1)
    return ocp.simulate(problem, schedule, timeout=1e-6)  # the optimum is of no interest here


def oscillator(hertz):
    model = ocp.Model("oscillator")
    x, v, u = model.state("x", 1), model.state("v", 0), model.control("u", (-1, 1))
    model.dynamics(x=2 * np.pi * hertz * v, v=-2 * np.pi * hertz * u * x)
    return model, u


def filter_of(rate, drive):
    model = ocp.Model("filter")
    x, u = model.state("x", 1), model.control("u", (-1, 1))
    model.dynamics(x=rate * (u * drive(model.time) - x))
    return model, u


@pytest.mark.parametrize("hertz", [30, 300])
def test_many_swings_in_one_row(hertz):
    played = play(*oscillator(hertz), ON)
    assert played.at(TIMES)["x"] == pytest.approx(np.cos(2 * np.pi * hertz * TIMES), abs=1e-8)


def test_too_many_swings_are_refused_as_such():
    with pytest.raises(ocp.SolveError, match="too fast to follow"):
        play(*oscillator(1e7), ON)


@pytest.mark.parametrize(("k", "w"), [(1e3, 40), (1e6, 4)])
def test_a_stiff_filter_follows_its_drive(k, w):
    played = play(*filter_of(k, lambda t: ca.cos(w * t)), ON)
    steady = k * (k * np.cos(w * TIMES) + w * np.sin(w * TIMES))
    exact = (steady + w**2 * np.exp(-k * TIMES)) / (k**2 + w**2)
    assert played.at(TIMES)["x"] == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("rate", [5.0, 1000.0])
def test_a_table_of_noise(rate):
    noise = np.random.default_rng(0).uniform(-1, 1, len(TIMES))
    played = play(*filter_of(rate, lambda t: 1), {"time": TIMES, "u": noise})
    exact = lsim((-rate, rate, 1.0, 0.0), noise, TIMES, X0=[1.0])[1]
    assert played.at(TIMES)["x"] == pytest.approx(exact, abs=1e-9)


def test_a_timeout_costs_only_the_comparison(ocp_cli, tmp_path):
    (tmp_path / "ramp.csv").write_text("time (s),resonance_energy (uK)\n0,4.3\n2,1\n")
    played = ocp.simulate(ocp.load("no_loss"), tmp_path / "ramp.csv", timeout="1 us")
    assert (codes(played), played.shortfall) == (["no_optimum"], None)
    words = "simulate", "no_loss", "--schedule", str(tmp_path / "ramp.csv"), "--timeout", "1 us"
    code, out, err = ocp_cli(*words)
    assert code == 0
    assert "no optimum to compare with" in out + err
    assert ocp_cli(*words, "--particles", "2000")[0] == 2
