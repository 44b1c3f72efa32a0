"""Forced evaporation from a harmonic trap, by the usual rate equations for large eta.

These are not in the paper. They know neither gravity nor the shape of a real trap: `optical_trap`
does. T / omega does not change when the trap opens slowly, so with it as the state dU/dt never
appears. Energies are held as E / k_B.
"""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca

import ocp

from . import _gas as gas
from ._gas import HBAR, K_B

model = ocp.Model("evaporation", "Forced evaporation in an optical trap")

m, T_0 = gas.declare_atoms(model)
N_0, frequency = gas.declare_trap(model)
U_0 = model.parameter("initial_depth", unit="K", kind="energy", positive=True)
nu = model.parameter(
    "frequency_exponent", 0.5, bounds=(0, 0.9), help="trap frequency goes as depth to this power"
)
a = model.parameter("scattering_length", unit="m")
gamma_bg, _, gamma_3, heating = gas.declare_losses(model, two_body=False)
omega_0 = 2 * math.pi * frequency

N = model.state("atoms", N_0, log=True)
T_over_omega = model.state("temperature_over_omega", T_0 / omega_0, "K*s", log=True)
U = model.control("depth", (0, U_0), "K", kind="energy", scale=U_0, initial=U_0)

omega = omega_0 * (U / U_0) ** nu
T = model.output("temperature", T_over_omega * omega, "K")
peak = model.output("density", N * (m * omega**2 / (2 * math.pi * K_B * T)) ** 1.5, "m^-3")
psd = model.output("psd", N * (HBAR / K_B / T_over_omega) ** 3)
eta = model.coordinate(
    "eta",
    U / T,
    control="depth",
    inverse=lambda eta: U_0 * (eta * T_over_omega * omega_0 / U_0) ** (1 / (1 - nu)),
    bounds=(4, None),  # below it the equations create atoms
    guess=ca.fmin(U_0 / T_0, 9),
)

mean_speed = ca.sqrt(8 * K_B * T / (math.pi * m))
c = peak * 8 * math.pi * a**2 * mean_speed * ca.exp(-eta)  # sigma = 8 pi a^2: identical bosons
g_3 = gamma_3 * peak**2 / 3**1.5  # it takes atoms from the centre, so it heats
cooling = -c * ((eta - 4) * (eta - 3) + eta - 5) / 3
model.dynamics(
    atoms=-(c * (eta - 4) + (gamma_bg + g_3)) * N,
    temperature_over_omega=(cooling + (g_3 / 3 + heating / T)) * T_over_omega,
)

gas.warn_if_degenerate(model, psd)
model.valid(
    eta, min=6, code="shallow", message="eta falls below 6, where the large-eta rates are wrong"
)
model.valid(
    eta, min=4, code="unphysical", message="eta falls below 4, where these equations create atoms"
)
model.valid(
    N / N_0,
    max=1,
    code="unphysical",
    message="the gas has more atoms than it began with, since these equations create them where "
    "eta is below 4. Keep the depth above 6 k_B T",
    fatal=True,
)
model.valid(
    gas.is_fermion(m),
    max=0.5,
    code="fermion",
    message="the species is a fermion, but this model collides its atoms as identical bosons. "
    "Two spin states collide a quarter as often, and one not at all: use optical_trap with "
    "spin_states = 2",
)
model.display("depth", "trap depth / k_B", "uK", log=True, aliases=("u", "trap_depth"))
model.display("eta", "eta = depth / k_B T")
gas.show_gas(model, kept=N / N_0, cold="uK", trapped=True)
gas.show_efficiency(model, psd / (N_0 * (HBAR / K_B / (T_0 / omega_0)) ** 3), kept=N / N_0)


@model.particles
def particles(p: Mapping[str, float], count: int, rng: Any) -> Any:
    from ._round_particles import evaporation  # it needs numba, which is an extra

    return evaporation(p, count, rng)
