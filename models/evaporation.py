"""Forced evaporation in an optical trap, by the usual rate equations for large eta.

These are not in the paper. With depth U, eta = U / k_B T and w = w_0 (U / U_0)^nu,

c     = n0 sigma vbar exp(-eta)       sigma = 8 pi a^2       vbar = sqrt(8 k_B T / (pi m))
dN/dt = -(c (eta - 4) + gamma_bg + g3) N
d ln(T / w) / dt = -c ((eta - 4)(eta - 3) + eta - 5) / 3 + g3 / 3 + heating / T

n0 is the peak density. T / w does not change when the trap opens slowly, so with it as the state
dU/dt never appears.
"""

import math

import casadi as ca

import ocp

from . import _gas as gas

model = ocp.Model("evaporation", "Forced evaporation in an optical trap")

mass, t0 = gas.declare_atoms(model)
n0, omega0 = gas.declare_trap(model)
u0 = model.parameter("initial_depth", unit="K", kind="energy", positive=True)
nu = model.parameter(
    "frequency_exponent", 0.5, bounds=(0, 0.9), help="trap frequency goes as depth to this power"
)
a = model.parameter("scattering_length", unit="m")
losses = gas.declare_losses(model, two_body=False)

atoms = model.state("atoms", n0, log=True)
invariant = model.state("temperature_over_omega", t0 / omega0, "K*s", log=True)
depth = model.control("depth", (0, u0), "K", kind="energy", scale=u0)

omega = omega0 * (depth / u0) ** nu
temperature = model.output("temperature", invariant * omega, "K")
peak = model.output("density", gas.peak_density(atoms, temperature, omega, mass), "m^-3")
psd = gas.declare_psd(model, gas.trapped_psd(atoms, invariant))
eta = model.coordinate(
    "eta",
    depth / temperature,
    control="depth",
    inverse=lambda eta: u0 * (eta * invariant * omega0 / u0) ** (1 / (1 - nu)),
    bounds=(4, None),  # below it the equations create atoms
    guess=ca.fmin(u0 / t0, 9),
)

speed = ca.sqrt(8 * gas.K_B * temperature / (math.pi * mass))
collisions = peak * 8 * math.pi * a**2 * speed
c = collisions * ca.exp(-eta)
loss, warming = losses.trapped(peak, temperature)
model.dynamics(
    atoms=-(c * (eta - 4) + loss) * atoms,
    temperature_over_omega=(-c * ((eta - 4) * (eta - 3) + eta - 5) / 3 + warming) * invariant,
)

model.valid(
    eta, min=6, code="shallow", message="eta falls below 6, where the large-eta rates are wrong"
)
model.valid(
    eta, min=4, code="unphysical", message="eta falls below 4, where these equations create atoms"
)
model.display("depth", "trap depth / k_B", "uK", log=True, aliases=("u", "trap_depth"))
model.display("eta", "eta = depth / k_B T")
gas.show_gas(model, atoms / n0, cold="uK", trapped=True)
model.report(
    "efficiency, -d ln psd / d ln N",
    gas.efficiency(psd / gas.trapped_psd(n0, t0 / omega0), atoms / n0),
)
