"""The paper's dimensionless form of `feshbach`.

n and T start at 1, time is tau = 2 sqrt(2) exp(-9/2) Gamma_0 psd_0 t, psd = n / T^(3/2), and
E_res is in units of 4.5 k_B T_0. The losses are rates per unit tau.
"""

import math
from collections.abc import Mapping
from typing import Any

import ocp

from . import _resonance as shared
from ._gas import Losses

model = ocp.Model("feshbach_scaled", "The same gas in the paper's dimensionless form")

background, two_body, three_body = (
    model.parameter(f"{name}_loss", 0, bounds=(0, None), help="rate per unit tau, at n = 1")
    for name in ("background", "two_body", "three_body")
)
n = model.state("density", 1, log=True)
temperature = model.state("temperature", 1, log=True)
energy = model.control("resonance_energy", (0, None), scale=1)
eta = shared.declare_eta(model, energy, temperature / 4.5)
psd = model.output("psd", n / temperature**1.5)

rates = shared.narrow_rates(math.exp(9 / 2) * psd, eta)
shared.uniform_dynamics(model, n, temperature, rates, Losses(background, two_body, three_body, 0))

model.display("resonance_energy", "E_res / 4.5 k_B T_0", aliases=shared.ENERGY_HEADINGS)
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
    if not shared.closed_form_applies(p, exponents, "density", 3 / 2):
        return None
    return shared.uniform_optimum(tau, p["background_loss"])
