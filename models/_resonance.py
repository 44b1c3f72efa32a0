"""What the Feshbach models share: parameters, warnings and displays, and no equation."""

import math
from collections.abc import Callable, Mapping

import ocp

from ._gas import HBAR, K_B, Expr

ETA_GUESS = 5.0  # a round number, which is the optimum of no bundled problem
ENERGY_HEADINGS = ("e_res", "eres", "energy", "e")
FIELD_HEADINGS = ("b", "bfield", "b_field", "magnetic_field")


def declare_resonance(model: ocp.Model) -> tuple[Expr, Expr, Expr, Expr]:
    """Gamma_0, the field at which E_res = 0, dE_res/dB, and the error in the field."""
    return (
        model.parameter("decay_rate", unit="1/s", kind="linewidth", positive=True, help="Gamma_0"),
        model.parameter(
            "resonance_field", unit="T", optional=True, help="the field at which E_res = 0"
        ),
        model.parameter(
            "resonance_slope",
            unit="K/T",
            kind="energy",
            optional=True,
            help="dE_res/dB, of either sign",
        ),
        model.parameter("field_offset", 0, "T", help="true field minus the field asked for"),
    )


def declare_energy(model: ocp.Model, initial_temperature: Expr) -> Expr:
    """The control, E_res / k_B."""
    scale = 4.5 * initial_temperature
    return model.control("resonance_energy", (0, None), "K", kind="energy", scale=scale)


def declare_eta(model: ocp.Model, eta: Expr, energy: Callable[[Expr], Expr]) -> Expr:
    """Where E_res >> k_B T nothing happens, so eta is the better unknown. `energy` undoes it."""
    return model.coordinate("eta", eta, control="resonance_energy", inverse=energy, guess=ETA_GUESS)


def warn_of_resonance(model: ocp.Model, decay_rate: Expr, temperature: Expr, eta: Expr) -> None:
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


def warn_unless_thermal(model: ocp.Model, elastic_over_lossy: Expr) -> None:
    model.valid(
        elastic_over_lossy,
        min=5,
        code="thermalisation",
        message="Gamma(E_res) falls below 5 Gamma_0, so the gas may not stay thermal",
    )


def show_resonance(model: ocp.Model, best_eta: float, label: str) -> None:
    model.display("resonance_energy", "E_res / k_B", "nK", aliases=ENERGY_HEADINGS)
    model.display("field", "magnetic field", "G", aliases=FIELD_HEADINGS)
    model.display("eta", "eta = E_res / k_B T", reference=best_eta, reference_label=label)


def closed_form_applies(
    parameters: Mapping[str, float], exponents: Mapping[str, float], amount: str, power: float
) -> bool:
    """Whether psd = amount / T^power is what is maximised, with background loss at most."""
    psd = exponents.get("psd", 0.0)
    a, b = exponents.get(amount, 0.0) + psd, power * psd - exponents.get("temperature", 0.0)
    others = ("two_body_loss", "three_body_loss", "heating", "width")
    return (
        exponents.keys() <= {"psd", amount, "temperature"}
        and a > 0
        and math.isclose(b, power * a)
        and not any(parameters.get(name) for name in others)
    )
