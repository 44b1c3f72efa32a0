"""Feshbach cooling of a uniform gas by a narrow resonance, in laboratory units.

The paper is Nuske, Tiesinga and Mathey, "Optimization of collisional Feshbach cooling of an
ultracold nondegenerate gas". Energies are held as E / k_B. Three-body loss, heating and the
magnetic field go beyond the paper.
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

model = ocp.Model("feshbach", "Feshbach cooling of a uniform gas, in laboratory units")

m, T_0 = gas.declare_atoms(model)
n_0 = model.parameter("initial_density", unit="m^-3", positive=True)
Gamma_0, B_0, dE_dB, field_offset = resonance.declare_resonance(model)
gamma_bg, gamma_2, gamma_3, heating = gas.declare_losses(model)

n = model.state("density", n_0, "m^-3", log=True)
T = model.state("temperature", T_0, "K", log=True)
E_res = resonance.declare_energy(model, T_0)

shift = dE_dB * field_offset  # 0 in the paper
eta = resonance.declare_eta(model, (E_res + shift) / T, lambda eta: eta * T - shift)
model.output("field", B_0 + E_res / dE_dB, "T")


def varpi(n: Expr, T: Expr, m: Expr) -> Expr:
    """The phase-space density, (2 pi hbar)^3 n / (2 pi m k_B T)^(3/2)."""
    return n * (2 * math.pi * HBAR**2 / K_B / (m * T)) ** 1.5


psd = model.output("psd", varpi(n, T, m))

# The paper's Eqs. (1) to (3), with the two losses of its last section.
gamma_in = 2 * math.sqrt(2) * Gamma_0 * psd * ca.exp(-eta)
model.dynamics(
    density=-(gamma_in + (gamma_bg + (gamma_2 + gamma_3 * n) * n)) * n,
    temperature=-(gamma_in * (eta / 3 - 1 / 2)) * T + heating,
)

resonance.warn_of_resonance(model, Gamma_0, T, eta)
gas.warn_if_degenerate(model, psd)
resonance.show_resonance(model, 9 / 2, "analytic: 9/2 for psd with background loss only")
gas.show_gas(model, kept=n / n_0)


@model.closed_form
def optimum(p: Mapping[str, float], exponents: Mapping[str, float], t: Any) -> Any:
    """The paper's best path for the psd: exp(g tau) n / n_0 = T / T_0 = s^2."""
    if not resonance.closed_form_applies(p, exponents, "density", 3 / 2):
        return None
    n_0, T_0 = p["initial_density"], p["initial_temperature"]
    psd_0 = varpi(n_0, T_0, p["mass"])
    dtau_dt = 2 * math.sqrt(2) * math.exp(-9 / 2) * p["decay_rate"] * psd_0
    tau, g = dtau_dt * t, p["background_loss"] / dtau_dt
    s = 1 + np.expm1(-g * tau) / (2 * g) if g else 1 - tau / 2
    return {
        "eta": np.full_like(tau, 9 / 2),
        "density": n_0 * np.exp(-g * tau) * s**2,
        "temperature": T_0 * s**2,
        "psd": psd_0 * np.exp(-g * tau) / s,
    }
