"""Feshbach cooling of a uniform gas by a p-wave resonance of finite width.

This is derived here, and is not in the paper. With hbar Gamma(E) = A (E / 1 uK)^(3/2),

I_k   = integral over E > 0 of (E / k_B T)^k exp(-E / k_B T) hbar Gamma(E) / (2 pi)
                               / ((E - E_res)^2 + hbar^2 (Gamma(E) + Gamma_0)^2 / 4) dE
gamma = 2 sqrt(2) Gamma_0 psd I_0
dT/dt = -2 sqrt(2) Gamma_0 psd (I_1/3 - I_0/2) T + heating
"""

import math

import casadi as ca
import numpy as np

import ocp

from . import _resonance as shared
from ._gas import HBAR, K_B, Expr, show_gas

_POINTS = 48  # on each side of the peak
_TAIL = 45.0  # k_B T above the resonance, where the Boltzmann factor is 3e-20
_LOWEST = 1e-6  # eta; the quadrature needs the peak above threshold


def line_integrals(eta: Expr, elastic: Expr, decay: Expr) -> tuple[Expr, Expr]:
    """I_0 and I_1, with energies over k_B T: the elastic width at x is elastic x^(3/2).

    x - eta = half-width sinh(s) flattens the peak however narrow it is, and Gauss-Legendre in s
    on each side of it keeps the sum smooth in eta. Below the peak the points also crowd towards
    x = 0, which removes the branch point of x^(3/2).
    """
    nodes, weights = np.polynomial.legendre.leggauss(_POINTS)
    r, dr = ca.DM((nodes + 1) / 2), ca.DM(weights / 2)
    eta = ca.fmax(eta, _LOWEST)
    half = (elastic * eta**1.5 + decay) / 2
    below, above = ca.asinh(eta / half), ca.asinh(_TAIL / half)
    s = ca.vertcat(-below * (1 - r**2), above * r)
    ds = ca.vertcat(below * 2 * r * dr, above * dr)
    rising = ca.exp(s)  # one exponential serves for sinh and cosh
    detuning, stretch = half / 2 * (rising - 1 / rising), half / 2 * (rising + 1 / rising)
    x = eta + detuning
    width = elastic * x * ca.sqrt(x)
    line = width / math.tau / (detuning**2 + (width + decay) ** 2 / 4)
    terms = ca.exp(-x) * line * stretch * ds
    return ca.sum1(terms), ca.dot(x, terms)


model = ocp.Model("feshbach_wide", "Feshbach cooling by a p-wave resonance of finite width")

gas = shared.declare_uniform_gas(model)
a = model.parameter("width", unit="K", kind="energy", positive=True, help="hbar Gamma at 1 uK")
eta, temperature = gas.resonance.eta, gas.temperature
elastic = a * (temperature / 1e-6) ** 1.5 / temperature
decay = HBAR / K_B * gas.resonance.decay_rate / temperature

i0, i1 = line_integrals(eta, elastic, decay)
rates = gas.strength * i0, gas.strength * (i1 / 3 - i0 / 2)
shared.uniform_dynamics(model, gas.density, temperature, rates, gas.losses)

model.valid(
    elastic * ca.fmax(eta, 0) ** 1.5 / decay,
    min=5,
    code="thermalisation",
    message="Gamma(E_res) falls below 5 Gamma_0, so the gas may not stay thermal",
)
shared.show_resonance(model, 9 / 2, "analytic: 9/2 for a narrow resonance")
show_gas(model, gas.kept)
