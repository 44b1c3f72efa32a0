"""Feshbach cooling of a uniform gas by a p-wave resonance of finite width.

This is derived here, and is not in the paper. With hbar Gamma(E) = A (E / 1 uK)^(3/2),

I_k = integral over E > 0 of (E / k_B T)^k exp(-E / k_B T) hbar Gamma(E) / (2 pi)
                             / ((E - E_res)^2 + hbar^2 (Gamma(E) + Gamma_0)^2 / 4) dE

take the places of the paper's exp(-eta) and eta exp(-eta). Energies are held as E / k_B.
"""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

import ocp

from . import _gas as gas
from . import _resonance as resonance
from ._gas import HBAR, K_B, Expr

_POINTS = 32  # on each side of the peak; good to 1e-9 for widths down to 1e-5 k_B T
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

m, T_0 = gas.declare_atoms(model)
n_0 = model.parameter("initial_density", unit="m^-3", positive=True)
Gamma_0, B_0, dE_dB, field_offset = resonance.declare_resonance(model)
gamma_bg, gamma_2, gamma_3, heating = gas.declare_losses(model)
A = model.parameter("width", unit="K", kind="energy", positive=True, help="hbar Gamma at 1 uK")

n = model.state("density", n_0, "m^-3", log=True)
T = model.state("temperature", T_0, "K", log=True)
E_res = resonance.declare_energy(model, T_0)

shift = dE_dB * field_offset
eta = resonance.declare_eta(model, (E_res + shift) / T, lambda eta: eta * T - shift)
model.output("field", B_0 + E_res / dE_dB, "T")
psd = model.output("psd", n * (2 * math.pi * HBAR**2 / K_B / (m * T)) ** 1.5)

elastic, decay = A * (T / 1e-6) ** 1.5 / T, HBAR / K_B * Gamma_0 / T
I_0, I_1 = line_integrals(eta, elastic, decay)
strength = 2 * math.sqrt(2) * Gamma_0 * psd
model.dynamics(
    density=-(strength * I_0 + (gamma_bg + (gamma_2 + gamma_3 * n) * n)) * n,
    temperature=-(strength * (I_1 / 3 - I_0 / 2)) * T + heating,
)

resonance.warn_of_resonance(model, Gamma_0, T, eta)
gas.warn_if_degenerate(model, psd)
resonance.warn_unless_thermal(model, elastic * ca.fmax(eta, 0) ** 1.5 / decay)
resonance.show_resonance(model, 9 / 2, "analytic: 9/2 for a narrow resonance")
gas.show_gas(model, kept=n / n_0)


@model.particles
def particles(p: Mapping[str, float], count: int, rng: Any) -> Any:
    from ._round_particles import feshbach_box  # it needs numba, which is an extra

    return feshbach_box(p, count, rng)
