"""Feshbach cooling in a harmonic trap: the paper's rates, averaged over a thermal cloud.

This is derived here, and is not in the paper. A lost pair carries off its relative energy and
3 k_B T, and the cloud holds 3 k_B T an atom. Energies are held as E / k_B.
"""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

import ocp

from . import _gas as gas
from . import _resonance as resonance
from ._gas import HBAR, K_B
from .feshbach_wide import line_integrals

model = ocp.Model("feshbach_trap", "Feshbach cooling in a harmonic trap")

m, T_0 = gas.declare_atoms(model)
N_0, frequency = gas.declare_trap(model)
Gamma_0, B_0, dE_dB, field_offset = resonance.declare_resonance(model)
gamma_bg, gamma_2, gamma_3, heating = gas.declare_losses(model)
A = model.parameter(
    "width", 0, "K", kind="energy", bounds=(0, None), help="hbar Gamma at 1 uK; 0 is narrow"
)

N = model.state("atoms", N_0, log=True)
T = model.state("temperature", T_0, "K", log=True)
E_res = resonance.declare_energy(model, T_0)

shift = dE_dB * field_offset
eta = resonance.declare_eta(model, (E_res + shift) / T, lambda eta: eta * T - shift)
model.output("field", B_0 + E_res / dE_dB, "T")

omega = 2 * math.pi * frequency
peak = model.output("density", N * (m * omega**2 / (2 * math.pi * K_B * T)) ** 1.5, "m^-3")
psd = model.output("psd", N * (HBAR / K_B / (T / omega)) ** 3)

# The line's Boltzmann weight, and a lost pair's mean relative energy over k_B T. For a narrow
# line they are exp(-eta) and eta; `feshbach_wide` defines I_0 and I_1.
elastic, decay = A * (T / 1e-6) ** 1.5 / T, HBAR / K_B * Gamma_0 / T
I_0, I_1 = line_integrals(eta, elastic, decay)
weight, carried = ca.if_else(A > 0, I_0, ca.exp(-eta)), ca.if_else(A > 0, I_1 / I_0, eta)

gamma = Gamma_0 * psd * weight
# These take atoms from the centre, where the potential energy is low, so they heat.
g_2, g_3 = gamma_2 * peak / 2**1.5, gamma_3 * peak**2 / 3**1.5
model.dynamics(
    atoms=-(gamma + (gamma_bg + g_2 + g_3)) * N,
    temperature=(-gamma * (carried / 6 - 1 / 2) + (g_2 / 4 + g_3 / 3 + heating / T)) * T,
)

resonance.warn_of_resonance(model, Gamma_0, T, eta)
gas.warn_if_degenerate(model, psd)
# With no width, the gas is taken to be thermal, as in the paper.
resonance.warn_unless_thermal(
    model, ca.if_else(A > 0, elastic * ca.fmax(eta, 0) ** 1.5 / decay, 1e3)
)
resonance.show_resonance(model, 6, "analytic: 6 for psd with background loss only")
gas.show_gas(model, kept=N / N_0, trapped=True)


@model.closed_form
def optimum(p: Mapping[str, float], exponents: Mapping[str, float], t: Any) -> Any:
    """At eta = 6, d ln T = -gamma/2 dt and d ln psd = (gamma/2 - gamma_bg) dt."""
    if not resonance.closed_form_applies(p, exponents, "atoms", 3):
        return None
    N_0, T_0, loss = p["initial_atoms"], p["initial_temperature"], p["background_loss"]
    psd_0 = N_0 * (HBAR * 2 * math.pi * p["trap_frequency"] / (K_B * T_0)) ** 3
    clock = -np.expm1(-loss * t) / loss if loss else t  # background loss slows the cooling
    s = 1 - p["decay_rate"] * psd_0 * math.exp(-6) * clock / 2
    return {
        "eta": np.full_like(t, 6),
        "atoms": N_0 * np.exp(-loss * t) * s**2,
        "temperature": T_0 * s,
        "psd": psd_0 * np.exp(-loss * t) / s,
    }


@model.particles
def particles(p: Mapping[str, float], count: int, rng: Any) -> Any:
    if not p["width"]:
        raise ocp.InputError(
            "parameters.width: particles need the width of the resonance, since its elastic "
            'collisions keep them thermal. Give it, as in "47.5 nK" for potassium-40.'
        )
    from ._round_particles import feshbach_trap  # it needs numba, which is an extra

    return feshbach_trap(p, count, rng)
