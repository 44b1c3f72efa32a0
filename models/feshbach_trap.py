"""Feshbach cooling in a harmonic trap: the paper's rates, averaged over a thermal cloud.

This is derived here, and is not in the paper. A lost pair carries off E_res + 3 k_B T.

psd   = N (hbar w / k_B T)^3          gamma = Gamma_0 psd exp(-eta)
dN/dt = -(gamma + gamma_bg + g2 + g3) N
dT/dt = (-gamma (eta/6 - 1/2) + g2/4 + g3/3) T + heating
"""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

import ocp

from . import _gas as gas
from . import _resonance as shared

model = ocp.Model("feshbach_trap", "Feshbach cooling in a harmonic trap")

mass, t0 = gas.declare_atoms(model)
n0, omega = gas.declare_trap(model)
atoms = model.state("atoms", n0, log=True)
temperature = model.state("temperature", t0, "K", log=True)
resonance = shared.declare_resonance(model, temperature, t0)
peak = model.output("density", gas.peak_density(atoms, temperature, omega, mass), "m^-3")
psd = gas.declare_psd(model, gas.trapped_psd(atoms, temperature / omega))

gamma = resonance.decay_rate * psd * ca.exp(-resonance.eta)
loss, warming = gas.declare_losses(model).trapped(peak, temperature)
model.dynamics(
    atoms=-(gamma + loss) * atoms,
    temperature=(-gamma * (resonance.eta / 6 - 1 / 2) + warming) * temperature,
)

shared.show_resonance(model, 6, "analytic: 6 for psd with background loss only")
gas.show_gas(model, atoms / n0, trapped=True)


@model.closed_form
def optimum(p: Mapping[str, float], exponents: Mapping[str, float], t: Any) -> Any:
    """At eta = 6, d ln T = -gamma/2 dt and d ln psd = (gamma/2 - gamma_bg) dt."""
    if not shared.closed_form_applies(p, exponents, "atoms", 3):
        return None
    n0, t0, loss = p["initial_atoms"], p["initial_temperature"], p["background_loss"]
    psd0 = gas.trapped_psd(n0, t0 / (math.tau * p["trap_frequency"]))
    s = 1 - p["decay_rate"] * psd0 * math.exp(-6) * shared.survival_time(t, loss) / 2
    return {
        "eta": np.full_like(t, 6),
        "atoms": n0 * np.exp(-loss * t) * s**2,
        "temperature": t0 * s,
        "psd": psd0 * np.exp(-loss * t) / s,
    }
