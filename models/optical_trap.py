"""Evaporation from two crossed Gaussian beams under gravity, from what a laboratory knows.

This is derived here. An atom leaves the crossing along either beam, or downwards. To leave, it
must be given the energy by a collision, and then find the exit. Those that leave along a beam may
stay in that arm, and come back. Energies are held as E / k_B.

The form of each term is from kinetic theory. The numbers in `Fitted` are not: they are fitted to
particle simulations, by `python -m benchmarks.optical_trap fit`.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca

import ocp

from . import _beams as beams
from . import _gas as gas
from ._gas import BOHR, HBAR, K_B, LIGHT, Expr

HELD = 3.0  # eta at the start. Below it, most of a thermal cloud would not be in the trap.
SHALLOW = 4.5  # eta, below which the gas is no longer near thermal
LOWEST = 5.0  # eta, for an optimum: a margin above that
OPENING = 0.05  # the largest change of the longest period, per unit time


class Fitted(NamedTuple):
    softening: Expr = 4.24  # of a Gaussian well, as it shows in the entropy
    swelling: Expr = 4.27  # and in the cloud's volume
    refill_arm: Expr = 0.866  # the collisions that lift atoms to an exit
    refill_down: Expr = 2.08
    refill_angle: Expr = 0.259  # they rise at a small angle, which mixes the axes
    excess_arm: Expr = -1.31  # the energy that an atom takes, beyond the barrier and its share
    excess_down: Expr = -2.02
    excess_flux: Expr = 2.09  # more, where the exit and not the collisions sets the rate
    transit: Expr = 1.16  # the time in an arm, in half periods along it
    entry: Expr = 0.828  # the share of an arm's depth that holds an atom as it enters
    stay: Expr = 2.12  # and that holds it afterwards


def unbound(x: Expr) -> Expr:
    """The share of a thermal gas in a harmonic well that has more energy than x k_B T."""
    return ca.exp(-x) * (1 + x + x**2 / 2)


def declare(model: ocp.Model, c: Fitted) -> None:
    new = model.parameter
    m, T_0 = gas.declare_atoms(model)
    N_0 = new("initial_atoms", positive=True, help="in all spin states")
    P_0 = new("initial_power", unit="W", positive=True, help="of the first beam; also its maximum")
    ratio = new("power_ratio", 1, positive=True, help="the second beam's power over the first's")
    w = new("waist", unit="m", positive=True, help="1/e^2 radius of both beams")
    wavelength = new("wavelength", "1064 nm", "m", positive=True)
    angle = new("crossing_angle", "90 deg", "rad", positive=True, bounds=(0, math.pi))
    alpha = new("polarizability", unit="au", positive=True, help="au is 4 pi epsilon_0 bohr^3")
    g = new("gravity", 9.81, "m/s^2", bounds=(0, None), help="0 if levitated")
    a = new("scattering_length", unit="m")
    spins = new("spin_states", 1, bounds=(1, 2), help="1: identical bosons; 2: an equal mixture")
    gamma_bg, _, gamma_3, heating = gas.declare_losses(model, two_body=False)
    depth_factor = new("depth_factor", 1, positive=True, help="to fit: times the depth in eta")
    rate_factor = new("rate_factor", 1, positive=True, help="to fit: times the elastic rate")

    # The trap. U = alpha (I_1 + I_2) / (2 epsilon_0 c), with I = 2 P / (pi w^2).
    a_1, a_2 = ca.fmax(ratio, 1) / (1 + ratio), ca.fmin(ratio, 1) / (1 + ratio)
    divergence = wavelength / (math.pi * w)
    weak, strong = beams.horizontal(a_1, a_2, angle, divergence)
    U_0 = 4 * BOHR**3 / (LIGHT * K_B) * alpha * (1 + ratio) * P_0 / w**2
    omega_0, tilt_0 = 2 / w * ca.sqrt(K_B * U_0 / m), m * g * w / (K_B * U_0)

    def trap(share: Expr) -> tuple[list[beams.Well], list[Expr], Expr, Expr]:
        """At this share of the power: the crossing and the arms, the barriers to leaving
        downwards and by each arm, what the sag leaves of omega^3, and the mean omega."""
        crossing, *arms = (beams.well(light, tilt_0 / share) for light in (1, a_1, a_2))
        barriers = [crossing.depth, *(arm.floor - crossing.floor for arm in arms)]
        sag = crossing.light * ca.sqrt(crossing.light * crossing.stiffness)
        omega = omega_0 * ca.sqrt(share) * (ca.sqrt(weak * strong) * sag) ** (1 / 3)
        return [crossing, *arms], [U_0 * share * x for x in barriers], sag, omega

    def frequencies(share: Expr, crossing: beams.Well) -> dict[str, Expr]:
        curvatures = {"weak": weak, "strong": strong, "vertical": crossing.stiffness}
        return {
            axis: omega_0 / math.tau * ca.sqrt(share * crossing.light * k)
            for axis, k in curvatures.items()
        }

    # Theta = T (1 + softening T / U) is the temperature of a harmonic trap with the same entropy.
    # Theta / omega does not change when the trap opens slowly, so dP/dt never appears.
    (first, *_), first_barriers, first_sag, first_omega = trap(1)
    S_0 = T_0 * (1 + c.softening * T_0 / (depth_factor * U_0 * first_sag)) / first_omega
    N = model.state("atoms", N_0, log=True)
    S = model.state("theta_over_omega", S_0, "K*s", log=True)
    in_arms = model.state("arm_fraction", 0)  # of the initial atoms
    P = model.control("power", (0, P_0), "W", scale=P_0)
    share = model.output("power_fraction", P / P_0) + 1e-12  # with no light, still a number

    (crossing, *arms), barriers, sag, omega = trap(share)
    U, omega_beam = depth_factor * U_0 * share, omega_0 * ca.sqrt(share)
    T = 2 * S * omega / (1 + ca.sqrt(1 + 4 * c.softening * S * omega / (U * sag)))
    eta_down, *eta_arms = (depth_factor * barrier / T for barrier in barriers)
    speed2 = K_B * T / m
    volume = 1 + c.swelling * T / (U * sag)
    peak = N * (omega**2 / (math.tau * speed2)) ** 1.5 / volume

    # Of two spin states, half of all pairs collide, with half the cross-section of bosons.
    sigma = rate_factor * 8 * math.pi * a**2 / spins**2
    collisions = peak * sigma * ca.sqrt(8 / math.pi * speed2)

    def way_out(eta: Expr, flux: Expr, refill: Expr, excess: Expr) -> tuple[Expr, Expr, Expr]:
        """The rate of leaving, the energy taken over k_B T, and the share of the flux that flows.

        `flux` is the thermal flux over the barrier, and `supply` what collisions can feed it, both
        without exp(-eta). The slower sets the rate, as in the fall-off of a unimolecular reaction.
        """
        k2 = 2 * eta * speed2 * (m / (2 * HBAR)) ** 2  # k^2 of a collision that lifts an atom there
        supply = refill * collisions / (1 + k2 * a**2) / ca.sin(angle) ** c.refill_angle
        flows, rare = supply / (supply + ca.sqrt(supply * flux) + flux), ca.exp(-eta)
        return flows * flux * rare, (eta + excess + c.excess_flux * flows) * (1 - rare), flows

    # Transition-state theory: omega^3 / (2 pi), over the two frequencies across the exit. An arm
    # has two ends. Below the crossing the light is faint, and the beams' size limits the exit.
    flux = omega_beam * sag / math.tau
    exits = [
        way_out(eta, flux * ca.sqrt(weak * strong) * 2 / light, c.refill_arm, c.excess_arm)
        for eta, light in zip(eta_arms, (a_1, a_2), strict=True)
    ]
    down = way_out(eta_down, flux / (crossing.lip_light + T / U / 4), c.refill_down, c.excess_down)
    leaving = sum(rate for rate, _, _ in [*exits, down])
    cooling = sum(rate * taken for rate, taken, _ in [*exits, down])

    # An atom in an arm swings back through the crossing, unless the arm's own lip lets it go. By
    # detailed balance, it is caught there with the chance `flows`, and returns what it took.
    lips, (_, taken, flows) = [U * arm.depth / T for arm in arms], exits[0]
    entering = sum(x[0] * (1 - unbound(c.entry * lip)) for x, lip in zip(exits, lips, strict=True))
    swings = omega_beam * ca.sqrt(a_1 / 2) * divergence / (math.pi * c.transit)
    escapes = unbound(c.stay * lips[0])
    caught, dropped = swings * flows * (1 - escapes), 5 * swings * escapes
    returning = caught * in_arms * N_0 / N

    # Where gravity outweighs the steepest light, the gas falls two waists, but for its last atom.
    spilling = tilt_0 / beams.STEEPEST  # the share of the power at which that starts
    over = ca.fmax(spilling / share - 1, 0)
    smooth_root = over**3 / (over**2 + 1e-4) ** 1.25
    falling = omega_beam * math.sqrt(beams.STEEPEST) / 4 * smooth_root * N / (N + 1)

    # Three-body loss takes atoms from the centre, with 2 k_B T each, so it heats.
    anharmonic = S * omega / T
    g_3 = gamma_3 * peak**2 / 3**1.5 / anharmonic
    warming = returning * taken + g_3 * (1.5 * anharmonic - 0.5) + 3 * heating / T
    model.dynamics(
        atoms=(returning - leaving - falling - gamma_bg - g_3) * N,
        theta_over_omega=(warming - cooling) / 3 * S,
        arm_fraction=entering * N / N_0 - (caught + dropped + gamma_bg) * in_arms,
    )

    model.output("temperature", T, "K")
    model.output("density", peak, "m^-3")
    psd = model.output("psd", N / spins * (HBAR * omega / (K_B * T)) ** 3)
    model.output("peak_psd", psd / volume)
    # A time of flight shows the kinetic energy. To first order in the psd, an ideal quantum gas in
    # a harmonic well has 1 + psd / 16 times a classical one's if fermions, and less if bosons.
    fermion, quantum = gas.is_fermion(m), 1 + psd / 16
    model.output("release_temperature", T * ca.if_else(fermion, quantum, 1 / quantum), "K")
    depth = model.output("depth", beams.lower(*barriers[:2]), "K", kind="energy")
    eta = model.output("eta", depth_factor * depth / T)
    model.output("trap_frequency", omega / math.tau, "Hz")
    axes = {
        n: model.output(f"{n}_frequency", f, "Hz") for n, f in frequencies(share, crossing).items()
    }
    model.output("period", 1 / axes["weak"], "s")

    # eta, if the depth were linear in the power above that which spills: this has an inverse.
    unit = S * omega_0 * (weak * strong) ** (1 / 6) / (depth_factor * a_2 * U_0)
    model.coordinate(
        "rough_eta",
        (share - spilling) / (ca.sqrt(share) * unit),
        control="power",
        inverse=lambda x: (
            P_0 * ((x * unit + ca.sqrt((x * unit) ** 2 + 4 * spilling)) ** 2 / 4 - 1e-12)
        ),
        bounds=(0.5, None),
        guess=ca.fmin(depth_factor * a_2 * U_0 * (1 - spilling) / (S_0 * first_omega), 5),
    )

    first_depth = beams.lower(*first_barriers[:2])
    refuse(model, spins, first_depth, T_0 / depth_factor, P_0 * spilling)
    model.limit("power", start=P_0)
    model.limit("period", rate=OPENING)
    model.limit("eta", min=ca.fmin(LOWEST, 0.95 * depth_factor * first_depth / T_0))

    gas.warn_if_degenerate(model, psd)
    warn(model, eta, spilling / share, collisions / omega_beam, fermion * (2 - spins))
    warn_of_geometry(model, angle, a_2 / a_1)
    show(model, frequencies(1, first))
    gas.show_gas(model, kept=N / N_0, cold="uK", trapped=True)
    model.display("peak_psd", "psd at the true peak", log=True)
    first_psd = N_0 / spins * (HBAR * first_omega / (K_B * T_0)) ** 3
    gas.show_efficiency(model, psd / first_psd, kept=N / N_0)


def refuse(model: ocp.Model, spins: Expr, depth: Expr, T_0: Expr, spilling_power: Expr) -> None:
    model.require(
        "spin_states",
        ca.floor(spins) == spins,
        "{n:g} is not a whole number. Give 1 or 2.",
        n=spins,
    )
    model.require(
        "initial_power",
        depth >= HELD * T_0,
        "the trap does not hold the gas at the start. It is {depth:.3g} uK deep, and this gas "
        "needs {needed:.3g} uK; gravity spills it altogether below {spills:.3g} W. Raise the "
        "power, or check the waist, the polarizability and initial_temperature.",
        depth=ca.floor(1e10 * depth) / 1e4,  # a spilled trap shows 0, and not its rounded edge
        needed=1e6 * HELD * T_0,
        spills=spilling_power,
    )


def warn(model: ocp.Model, eta: Expr, load: Expr, opacity: Expr, lone_fermion: Expr) -> None:
    model.valid(
        eta,
        min=SHALLOW,
        code="shallow",
        message=f"eta falls below {SHALLOW}, where the gas is no longer near thermal. Check this "
        "ramp with particles",
    )
    model.valid(
        load, max=1, code="spilled", message="the beams no longer hold the atoms against gravity"
    )
    model.valid(
        opacity,
        max=3,
        code="hydrodynamic",
        message="an atom collides over 3 times in a radian of its fastest oscillation, which is "
        "more than in any gas that these rates were checked on",
    )
    model.valid(
        lone_fermion,
        max=0.5,
        code="fermion",
        message="the species is a fermion, and in one spin state it would not collide. For a "
        "mixture, set spin_states = 2",
    )


def warn_of_geometry(model: ocp.Model, angle: Expr, balance: Expr) -> None:
    model.valid(
        ca.fmin(ca.sin(angle) / math.sin(math.radians(10)), balance / 0.4),
        min=1,
        code="single_beam",
        message="the beams cross at under 10 degrees, or one has under 0.4 of the other's power. "
        "That is nearer to a single beam than any trap that these rates were checked on",
    )


def show(model: ocp.Model, first_frequencies: Mapping[str, Expr]) -> None:
    model.display("power", "first beam's power", "W", log=True, aliases=("p",))
    model.display("depth", "trap depth / k_B", "uK", log=True)
    model.display("trap_frequency", "mean trap frequency", log=True)
    model.display("eta", "eta = depth / k_B T")
    for axis, frequency in first_frequencies.items():
        name = axis if axis == "vertical" else f"{axis} horizontal"
        model.report(f"{name} frequency at the start", frequency, "Hz")


model = ocp.Model("optical_trap", "Evaporation from two crossed beams, with gravity")
declare(model, Fitted())


@model.particles
def particles(p: Mapping[str, float], count: int, rng: Any) -> Any:
    from ._beam_particles import start  # it needs numba, which is an extra

    return start(p, count, rng)
