"""The paper's problems in its scaled units, and its Euler-Lagrange paths from any eta_0."""

import functools
from contextlib import suppress

import casadi as ca
import numpy as np

import ocp

CLOCK = 0.7702933805  # the paper's d tau / dt, in 1/s
DURATIONS = tuple(CLOCK * seconds for seconds in (0.5, 1, 1.5, 2))
LOSS = 0.2 / CLOCK  # gamma_bg, and also n_0 gamma_2
COLD_DURATIONS = (0.2, 0.8, 1.4)
OBJECTIVES = {"n/T": (1, 1), "psd": (1, 1.5), "n/T^2": (1, 2), "1/T": (0, 1)}  # n^a / T^b


@functools.cache
def optimum(duration, objective="psd", **losses):
    a, b = OBJECTIVES[objective]
    goal = {"density": a, "temperature": -b} if a else {"temperature": -b}
    return ocp.solve(
        ocp.Problem("feshbach_scaled", parameters=losses, maximize=goal, duration=duration)
    )


def best_start(duration, objective="psd", **losses):
    return optimum(duration, objective, **losses).at(0)["eta"]


@functools.cache
def _model():
    """The paper's equations for n, T and eta. They leave nothing to choose but eta_0."""
    model = ocp.Model("euler_lagrange")
    background, two_body = (model.parameter(f"{x}_loss", 0) for x in ("background", "two_body"))
    n = model.state("density", 1, log=True)
    temperature = model.state("temperature", 1, log=True)
    eta = model.state("eta", model.parameter("eta_0"))
    gamma = model.output("psd", n / temperature**1.5) * ca.exp(4.5 - eta)
    model.dynamics(
        density=-(gamma + background + two_body * n) * n,
        temperature=-gamma * (eta / 3 - 1 / 2) * temperature,
        eta=(eta - 4.5) * gamma / 2 + (eta - 2.5) * two_body * n,
    )
    model.integral("effort", model.control("idle") ** 2)  # a problem needs a control and a goal
    return model


def _play(eta_0, duration, losses):
    parameters = {"eta_0": eta_0, **losses}
    problem = ocp.Problem(_model(), parameters=parameters, minimize="effort", duration=duration)
    return ocp.simulate(problem, {"time": [0, duration], "idle": [0, 0]})


def finals(starts, durations, quantity, **losses):
    """The final psd or 1/T, for each duration (rows, rising) and each eta_0 (columns).

    Well below 9/2, eta runs to minus infinity in a finite time and takes both to 0. Such a path
    cannot be played to its end, and counts as 0.
    """
    table = np.zeros((len(durations), len(starts)))
    for column, eta_0 in enumerate(starts):
        for count in range(len(durations), 0, -1):
            with suppress(ocp.SolveError):
                gas = _play(eta_0, durations[count - 1], losses).at(durations[:count])
                table[:count, column] = {"psd": gas["psd"], "1/T": 1 / gas["temperature"]}[quantity]
                break
    return table
