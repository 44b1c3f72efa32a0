"""Small problems, and replays with SciPy that share no code with the product."""

import itertools

import numpy as np
from scipy import constants
from scipy.integrate import solve_ivp

import ocp

# The paper's gas
MASS, N0, T0 = 39.963998166 * constants.atomic_mass, 1e19, 1e-6
DECAY = 0.9e-9 * constants.k / constants.hbar
PSD0 = N0 * (2 * np.pi * constants.hbar**2 / (MASS * constants.k * T0)) ** 1.5
CLOCK = 8**0.5 * np.exp(-4.5) * DECAY * PSD0


def scaled(duration, **options):
    goal = {} if "minimize" in options else {"maximize": "psd"}
    return ocp.Problem("feshbach_scaled", duration=duration, **goal | options)


def integrate(rates, start, edges):
    for span in itertools.pairwise(edges):
        start = solve_ivp(rates, span, start, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    return start


def scaled_psd(energy, edges, two_body=0.0):
    """The final psd of the scaled gas, for E_res(tau) that is smooth between the edges."""

    def rates(tau, y):
        n, temperature = np.exp(y)
        eta = 4.5 * energy(tau) / temperature
        gamma = n / temperature**1.5 * np.exp(4.5 - eta)
        return [-gamma - two_body * n, -gamma * (eta / 3 - 0.5)]

    ln_n, ln_t = integrate(rates, [0.0, 0.0], edges)
    return np.exp(ln_n - 1.5 * ln_t)


def lab_psd(energy, duration, density=1.0, temperature=1.0, shift=0.0):
    """The same for the paper's gas, with its density and temperature multiplied. Energies in K."""
    psd0 = PSD0 * density / temperature**1.5
    clock = CLOCK * psd0 / PSD0

    def scaled_energy(tau):
        return (energy(min(tau / clock, duration)) + shift) / (4.5 * T0 * temperature)

    return psd0 * scaled_psd(scaled_energy, [0, clock * duration])


def control(solution, name="resonance_energy"):
    return lambda t: solution.at(t)[name]


def one_state(rate, cost, start=1, bounds=(None, None), **options):
    """Least integral of cost(x, u, t) with x' = rate(x, u, t)."""
    model = ocp.Model("one_state")
    x, u = model.state("x", start), model.control("u", bounds)
    model.dynamics(x=rate(x, u, model.time))
    model.integral("cost", cost(x, u, model.time))
    return ocp.Problem(model, minimize="cost", **options)


def cart(start=(1, 0), bounds=(-1, 1)):
    """x'' = u, and the integral of u^2 / 2."""
    model = ocp.Model("cart")
    _, v, u = model.state("x", start[0]), model.state("v", start[1]), model.control("u", bounds)
    model.dynamics(x=v, v=u)
    model.integral("effort", u**2 / 2)
    return model


def variation(solution, name):
    """The total variation of a quantity over its range: 1 if monotonic, more if it rings."""
    values = solution.at(np.linspace(0, solution.duration, 20001))[name]
    return np.abs(np.diff(values)).sum() / np.ptp(values)


def codes(solution):
    return [notice.code for notice in solution.warnings]
