"""What every model of a classical gas shares: constants, losses, and how a gas is shown.

Energies are held as E / k_B, in kelvin.
"""

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca

import ocp

Expr = Any  # a CasADi expression, or a number

HBAR = 6.62607015e-34 / math.tau  # J s
K_B = 1.380649e-23  # J / K


@dataclass(frozen=True)
class Losses:
    """What happens to the gas whatever the control does."""

    background: Expr
    two_body: Expr
    three_body: Expr
    heating: Expr

    def uniform(self, density: Expr) -> Expr:
        """The loss rate of an atom in a uniform gas. It does not depend on the atom's energy."""
        return self.background + (self.two_body + self.three_body * density) * density

    def trapped(self, peak: Expr, temperature: Expr) -> tuple[Expr, Expr]:
        """The loss rate and d ln T / dt in a harmonic trap.

        Collisions happen near the centre, where atoms have little potential energy, so they heat.
        """
        g2 = self.two_body * peak / 2**1.5
        g3 = self.three_body * peak**2 / 3**1.5
        return self.background + g2 + g3, g2 / 4 + g3 / 3 + self.heating / temperature


def declare_losses(model: ocp.Model, two_body: bool = True) -> Losses:
    def loss(name: str, unit: str, help: str) -> Expr:
        return model.parameter(name, 0, unit, bounds=(0, None), help=help)

    return Losses(
        loss("background_loss", "1/s", "one-body loss rate"),
        loss("two_body_loss", "m^3/s", "non-resonant loss coefficient") if two_body else 0,
        loss("three_body_loss", "m^6/s", "recombination coefficient"),
        model.parameter("heating", 0, "K/s", kind="energy", bounds=(0, None), help="dT/dt"),
    )


def declare_atoms(model: ocp.Model) -> tuple[Expr, Expr]:
    """The mass and the initial temperature."""
    return (
        model.parameter("mass", unit="kg", positive=True, isotope="species"),
        model.parameter("initial_temperature", unit="K", positive=True),
    )


def declare_trap(model: ocp.Model) -> tuple[Expr, Expr]:
    """The initial number of atoms, and the trap's angular frequency."""
    atoms = model.parameter("initial_atoms", positive=True)
    frequency = model.parameter("trap_frequency", unit="Hz", positive=True, help="geometric mean")
    return atoms, math.tau * frequency


def uniform_psd(density: Expr, temperature: Expr, mass: Expr) -> Expr:
    return density * (math.tau * HBAR**2 / K_B / (mass * temperature)) ** 1.5


def trapped_psd(atoms: Expr, temperature_over_omega: Expr) -> Expr:
    return atoms * (HBAR / K_B / temperature_over_omega) ** 3


def peak_density(atoms: Expr, temperature: Expr, omega: Expr, mass: Expr) -> Expr:
    return atoms * (mass * omega**2 / (math.tau * K_B * temperature)) ** 1.5


def declare_psd(model: ocp.Model, psd: Expr) -> Expr:
    model.output("psd", psd)
    model.valid(
        psd,
        max=1,
        code="degenerate",
        message="psd passes 1, and the classical kinetics of this model no longer hold",
    )
    return psd


def show_gas(model: ocp.Model, kept: Expr, cold: str = "nK", trapped: bool = False) -> None:
    if trapped:
        model.display("atoms", log=True)
    model.display("density", "peak density" if trapped else "density", "cm^-3", log=True)
    model.display("temperature", unit=cold, log=True)
    model.display("psd", "phase-space density", log=True)
    model.report("atoms kept", 100 * kept, "%")


def efficiency(psd_gain: Expr, kept: Expr) -> Expr:
    """-d ln psd / d ln N, over the whole ramp."""
    return -ca.log(psd_gain) / ca.log(kept)
