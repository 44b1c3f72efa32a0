"""The paper's dimensionless form of `feshbach`.

n and T start at 1, time is tau = 2 sqrt(2) exp(-9/2) Gamma_0 psd_0 t, and E_res is in units of
4.5 k_B T_0. The losses are rates per unit tau. Three-body loss goes beyond the paper.
"""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

import ocp

from . import _resonance as resonance

model = ocp.Model("feshbach_scaled", "The same gas in the paper's dimensionless form")

g, g_2, g_3 = (
    model.parameter(f"{name}_loss", 0, bounds=(0, None), help="rate per unit tau, at n = 1")
    for name in ("background", "two_body", "three_body")
)
n = model.state("density", 1, log=True)
T = model.state("temperature", 1, log=True)
E_res = model.control("resonance_energy", (0, None), scale=1)

eta = resonance.declare_eta(model, E_res / (T / 4.5), lambda eta: eta * (T / 4.5))
psd = model.output("psd", n / T**1.5)

gamma_in = math.exp(9 / 2) * psd * ca.exp(-eta)
model.dynamics(
    density=-(gamma_in + (g + (g_2 + g_3 * n) * n)) * n,
    temperature=-(gamma_in * (eta / 3 - 1 / 2)) * T,
)

model.display("resonance_energy", "E_res / 4.5 k_B T_0", aliases=resonance.ENERGY_HEADINGS)
model.display(
    "eta",
    "eta = E_res / k_B T",
    reference=9 / 2,
    reference_label="analytic: 9/2 for psd with background loss only",
)
model.display("density", "n / n_0", log=True)
model.display("temperature", "T / T_0", log=True)
model.display("psd", "psd / psd_0", log=True)
model.report("atoms kept", 100 * n, "%")


@model.closed_form
def optimum(p: Mapping[str, float], exponents: Mapping[str, float], tau: Any) -> Any:
    """The paper's best path for the psd: exp(g tau) n = T = s^2."""
    if not resonance.closed_form_applies(p, exponents, "density", 3 / 2):
        return None
    g = p["background_loss"]
    s = 1 + np.expm1(-g * tau) / (2 * g) if g else 1 - tau / 2
    survival = np.exp(-g * tau)
    return {
        "eta": np.full_like(tau, 9 / 2),
        "density": survival * s**2,
        "temperature": s**2,
        "psd": survival / s,
    }
