"""What every model of a classical gas shares: constants, parameters, warnings and displays.

The equations themselves stand in each model's own file. Energies are held as E / k_B, in kelvin.
"""

import math
from typing import Any

import casadi as ca

import ocp

Expr = Any  # a CasADi expression, or a number

HBAR = 6.62607015e-34 / math.tau  # J s
K_B = 1.380649e-23  # J / K
BOHR = 5.29177210544e-11  # m
LIGHT = 299792458.0  # m / s
DALTON = 1.66053906892e-27  # kg

# The fermions that are laser-cooled, by mass in daltons. A model sees only the mass.
_FERMIONS = {
    **{"2H": 2.0141, "3He": 3.0160, "6Li": 6.0151, "21Ne": 20.9938, "25Mg": 24.9858},
    **{"40K": 39.9640, "43Ca": 42.9588, "53Cr": 52.9406, "83Kr": 82.9141, "87Sr": 86.90888},
    **{"111Cd": 110.9042, "113Cd": 112.9044, "129Xe": 128.9048, "131Xe": 130.9051},
    **{"135Ba": 134.9057, "137Ba": 136.9058, "161Dy": 160.9269, "163Dy": 162.9287},
    **{"167Er": 166.9321, "171Yb": 170.9363, "173Yb": 172.9382},
    **{"199Hg": 198.9683, "201Hg": 200.9703},
}
# How near a mass must be where a boson weighs almost the same: 40Ca, 87Rb and 113In.
_NEAR = {"40K": 7e-4, "87Sr": 1e-4, "113Cd": 1e-4}


def declare_atoms(model: ocp.Model) -> tuple[Expr, Expr]:
    """The mass and the initial temperature."""
    return (
        model.parameter("mass", unit="kg", positive=True, isotope="species"),
        model.parameter("initial_temperature", unit="K", positive=True),
    )


def declare_trap(model: ocp.Model) -> tuple[Expr, Expr]:
    """The initial number of atoms, and the trap's frequency in Hz."""
    return (
        model.parameter("initial_atoms", positive=True),
        model.parameter("trap_frequency", unit="Hz", positive=True, help="geometric mean"),
    )


def declare_losses(model: ocp.Model, two_body: bool = True) -> tuple[Expr, Expr, Expr, Expr]:
    """The coefficients of one-, two- and three-body loss, and the heating. All default to 0."""

    def loss(name: str, unit: str, help: str) -> Expr:
        return model.parameter(name, 0, unit, bounds=(0, None), help=help)

    return (
        loss("background_loss", "1/s", "one-body loss rate"),
        loss("two_body_loss", "m^3/s", "non-resonant loss coefficient") if two_body else 0,
        loss("three_body_loss", "m^6/s", "recombination coefficient"),
        model.parameter("heating", 0, "K/s", kind="energy", bounds=(0, None), help="dT/dt"),
    )


def is_fermion(mass: Expr) -> Expr:
    """1 for the mass of a fermion that is laser-cooled, and otherwise 0."""
    daltons = mass / DALTON
    return sum(ca.fabs(daltons - m) < _NEAR.get(name, 0.1) for name, m in _FERMIONS.items())


def warn_if_degenerate(model: ocp.Model, psd: Expr) -> None:
    model.valid(
        psd,
        max=1,
        code="degenerate",
        message="psd passes 1, and the classical kinetics of this model no longer hold",
    )


def show_gas(model: ocp.Model, kept: Expr, cold: str = "nK", trapped: bool = False) -> None:
    if trapped:
        model.display("atoms", log=True)
    model.display("density", "peak density" if trapped else "density", "cm^-3", log=True)
    model.display("temperature", unit=cold, log=True)
    model.display("psd", "phase-space density", log=True)
    model.report("atoms kept", 100 * kept, "%")


def show_efficiency(model: ocp.Model, psd_gain: Expr, kept: Expr) -> None:
    model.report("efficiency, -d ln psd / d ln N", -ca.log(psd_gain) / ca.log(kept))
