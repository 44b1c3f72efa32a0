"""What the Feshbach models share: the resonance, the rate equations and their closed form.

The equations are those of Nuske, Tiesinga and Mathey, "Optimization of collisional Feshbach
cooling of an ultracold nondegenerate gas".
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

import ocp

from ._gas import HBAR, K_B, Expr, Losses, declare_atoms, declare_losses, declare_psd, uniform_psd

ETA_GUESS = 5.0  # a round number, which is the optimum of no bundled problem
ENERGY_HEADINGS = ("e_res", "eres", "energy", "e")
FIELD_HEADINGS = ("b", "bfield", "b_field", "magnetic_field")


def narrow_rates(strength: Expr, eta: Expr) -> tuple[Expr, Expr]:
    """The paper's -d ln n / dt and -d ln T / dt, for strength = 2 sqrt(2) Gamma_0 psd."""
    gamma = strength * ca.exp(-eta)
    return gamma, gamma * (eta / 3 - 1 / 2)


def uniform_dynamics(
    model: ocp.Model, n: Expr, temperature: Expr, rates: tuple[Expr, Expr], losses: Losses
) -> None:
    gamma, cooling = rates
    model.dynamics(
        density=-(gamma + losses.uniform(n)) * n,
        temperature=-cooling * temperature + losses.heating,
    )


def declare_eta(model: ocp.Model, energy: Expr, thermal: Expr, shift: Expr = 0) -> Expr:
    """eta = E_res / k_B T. Where E_res >> k_B T nothing happens, so eta is the better unknown."""
    return model.coordinate(
        "eta",
        (energy + shift) / thermal,
        control="resonance_energy",
        inverse=lambda eta: eta * thermal - shift,
        guess=ETA_GUESS,
    )


@dataclass(frozen=True)
class Resonance:
    decay_rate: Expr
    eta: Expr


def declare_resonance(model: ocp.Model, temperature: Expr, initial_temperature: Expr) -> Resonance:
    """The control in laboratory units, and the magnetic field that sets it."""
    decay_rate = model.parameter(
        "decay_rate", unit="1/s", kind="linewidth", positive=True, help="Gamma_0"
    )
    centre = model.parameter(
        "resonance_field", unit="T", optional=True, help="the field at which E_res = 0"
    )
    slope = model.parameter(
        "resonance_slope",
        unit="K/T",
        kind="energy",
        optional=True,
        help="dE_res/dB, of either sign",
    )
    offset = model.parameter("field_offset", 0, "T", help="true field minus the field asked for")
    energy = model.control(
        "resonance_energy", (0, None), "K", kind="energy", scale=4.5 * initial_temperature
    )
    eta = declare_eta(model, energy, temperature, slope * offset)
    model.output("field", centre + energy / slope, "T")
    model.valid(
        HBAR / K_B * decay_rate / temperature,
        max=0.1,
        code="decay_width",
        message="hbar Gamma_0 exceeds 0.1 k_B T, so the resonance no longer picks one energy",
    )
    model.valid(
        eta,
        min=0,
        code="below_threshold",
        message="the field offset puts the resonance below threshold, where these rates are wrong",
    )
    return Resonance(decay_rate, eta)


def show_resonance(model: ocp.Model, best_eta: float, label: str) -> None:
    model.display("resonance_energy", "E_res / k_B", "nK", aliases=ENERGY_HEADINGS)
    model.display("field", "magnetic field", "G", aliases=FIELD_HEADINGS)
    model.display("eta", "eta = E_res / k_B T", reference=best_eta, reference_label=label)


@dataclass(frozen=True)
class UniformGas:
    density: Expr
    temperature: Expr
    kept: Expr
    strength: Expr  # 2 sqrt(2) Gamma_0 psd
    resonance: Resonance
    losses: Losses


def declare_uniform_gas(model: ocp.Model) -> UniformGas:
    """Everything about a uniform gas in laboratory units, except its dynamics."""
    mass, t0 = declare_atoms(model)
    n0 = model.parameter("initial_density", unit="m^-3", positive=True)
    n = model.state("density", n0, "m^-3", log=True)
    temperature = model.state("temperature", t0, "K", log=True)
    resonance = declare_resonance(model, temperature, t0)
    psd = declare_psd(model, uniform_psd(n, temperature, mass))
    strength = 2 * math.sqrt(2) * resonance.decay_rate * psd
    return UniformGas(n, temperature, n / n0, strength, resonance, declare_losses(model))


def closed_form_applies(
    parameters: Mapping[str, float], exponents: Mapping[str, float], amount: str, power: float
) -> bool:
    """Whether psd = amount / T^power is what is maximised, with background loss at most."""
    psd = exponents.get("psd", 0.0)
    a, b = exponents.get(amount, 0.0) + psd, power * psd - exponents.get("temperature", 0.0)
    return (
        exponents.keys() <= {"psd", amount, "temperature"}
        and a > 0
        and math.isclose(b, power * a)
        and not any(parameters.get(x) for x in ("two_body_loss", "three_body_loss", "heating"))
    )


def survival_time(t: NDArray[np.float64], loss: float) -> NDArray[np.float64]:
    """The integral of exp(-loss t): background loss slows the cooling as this slows the clock."""
    return -np.expm1(-loss * t) / loss if loss else t


def uniform_optimum(
    tau: NDArray[np.float64], loss: float, n0: float = 1, t0: float = 1, psd0: float = 1
) -> dict[str, NDArray[np.float64]]:
    """The paper's optimum for the psd, with background loss per unit tau."""
    s, survival = 1 - survival_time(tau, loss) / 2, np.exp(-loss * tau)
    return {
        "eta": np.full_like(tau, 9 / 2),
        "density": n0 * survival * s**2,
        "temperature": t0 * s**2,
        "psd": psd0 * survival / s,
    }
