"""Feshbach cooling of a uniform gas by a narrow resonance, in laboratory units.

psd   = n (2 pi hbar^2 / (m k_B T))^(3/2)          eta = E_res / k_B T
gamma = 2 sqrt(2) Gamma_0 psd exp(-eta)
dn/dt = -(gamma + gamma_bg + gamma_2 n + gamma_3 n^2) n
dT/dt = -gamma (eta/3 - 1/2) T + heating

The three-body loss and the heating go beyond the paper.
"""

import math
from collections.abc import Mapping
from typing import Any

import ocp

from . import _resonance as shared
from ._gas import show_gas, uniform_psd

model = ocp.Model("feshbach", "Feshbach cooling of a uniform gas, in laboratory units")

gas = shared.declare_uniform_gas(model)
rates = shared.narrow_rates(gas.strength, gas.resonance.eta)
shared.uniform_dynamics(model, gas.density, gas.temperature, rates, gas.losses)

shared.show_resonance(model, 9 / 2, "analytic: 9/2 for psd with background loss only")
show_gas(model, gas.kept)


@model.closed_form
def optimum(p: Mapping[str, float], exponents: Mapping[str, float], t: Any) -> Any:
    if not shared.closed_form_applies(p, exponents, "density", 3 / 2):
        return None
    n0, t0 = p["initial_density"], p["initial_temperature"]
    psd0 = uniform_psd(n0, t0, p["mass"])
    clock = 2 * math.sqrt(2) * math.exp(-9 / 2) * p["decay_rate"] * psd0  # d tau / dt
    return shared.uniform_optimum(clock * t, p["background_loss"] / clock, n0, t0, psd0)
