"""Test particles in a box or in a round harmonic trap, for the models that idealise the trap."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from numpy.random import Generator

from . import _cloud as shared
from ._cloud import Advance, Cloud, Grid, Parameters
from ._dsmc import Array, Law, highest, run_box, run_harmonic
from ._gas import HBAR, K_B

_ROUNDS = 500  # in one block, at most
_PAIRS = 2000  # candidates for each particle in one block of a box, at most

# The control -> the trap's omega and depth / k_B, for an array of it, or the law, for one value.
Shape = Callable[[Array], tuple[Array, Array]]
Collisions = Callable[[float], Law]


def resonant(p: Parameters, energy: float) -> Law:
    """The loss whose thermal average is 2 sqrt(2) Gamma_0 psd I_0, and its elastic partner.

    K(E) = 2 sqrt(2) Gamma_0 (2 pi hbar^2 / m)^(3/2) sqrt(pi / 4 E) L(E), where L is the line in
    the integrand of I_0. A pair scatters Gamma(E) / Gamma_0 times as often as it is lost.
    """
    c = p["mass"] / (4 * K_B)  # E / k_B = c g^2
    volume = (math.tau * HBAR**2 / (p["mass"] * K_B * c)) ** 1.5
    return Law(
        strength=volume * K_B * c / (HBAR * math.sqrt(math.tau)),
        resonance=(energy + p.get("resonance_slope", 0.0) * p["field_offset"]) / c,
        width=p["width"] * math.sqrt(c) / 1e-6**1.5,
        decay=HBAR * p["decay_rate"] / (K_B * c),
    )


def _eta(cloud: Cloud, law: Law) -> float:
    return law.resonance * cloud.mass / (4 * K_B * cloud.temperature())


def feshbach_box(p: Parameters, count: int, rng: Generator) -> Advance:
    v = shared.thermal(count, math.sqrt(K_B * p["initial_temperature"] / p["mass"]), rng)
    cloud = Cloud(np.zeros_like(v), v, p["initial_density"] / count, p["mass"], rng)

    def advance(p: Parameters, ramp: Mapping[str, Array]) -> dict[str, float]:
        times, energies = ramp["time"], ramp["resonance_energy"]
        for now, end in shared.spans(times, energies, 0.01 * p["initial_temperature"]):
            while now < end and cloud.size:
                if 2 * cloud.size <= count:
                    cloud.split()
                law = resonant(p, float(np.interp((now + end) / 2, times, energies)))
                now = _box_block(cloud, p, law, now, end)
        density, temperature = cloud.weight * cloud.size, cloud.temperature()
        return {
            "density": density,
            "temperature": temperature,
            "psd": cloud.psd(density, temperature),
            "eta": _eta(cloud, resonant(p, energies[-1])),
        }

    return advance


def _box_block(cloud: Cloud, p: Parameters, law: Law, now: float, end: float) -> float:
    """Returns the time reached. Losses that are blind to energy only lighten the particles."""

    def loss() -> float:
        n = cloud.weight * cloud.size
        return p["background_loss"] + (p["two_body_loss"] + p["three_body_loss"] * n) * n

    ceiling = highest(law, cloud.speed())
    pace = max(loss() / shared.CHANGE, cloud.weight * cloud.size * ceiling / _PAIRS)
    until = shared.block_end(now, end, 1 / pace)
    time, alive = until - now, np.ones(cloud.size, bool)
    cloud.weight /= 1 + loss() * time / 2
    pairs = cloud.rng.poisson(cloud.size * (cloud.size - 1) / 2 * cloud.weight * ceiling * time)
    cloud.scattered += cloud.weight * run_box(cloud.v, alive, pairs, law, ceiling, cloud.rng)
    cloud.keep(alive)
    cloud.weight *= 1 - loss() * time / 2
    cloud.heat(p["heating"] * time)
    return until


def feshbach_trap(p: Parameters, count: int, rng: Generator) -> Advance:
    cloud = load(p, count, rng)

    def advance(p: Parameters, ramp: Mapping[str, Array]) -> dict[str, float]:
        omega, energies = math.tau * p["trap_frequency"], ramp["resonance_energy"]

        def shape(energies: Array) -> tuple[Array, Array]:
            return np.full_like(energies, omega), np.full_like(energies, 1.0)  # no atom has 1 K

        floor = 0.01 * p["initial_temperature"]
        play(cloud, p, ramp["time"], energies, floor, shape, lambda x: resonant(p, x), count)
        return measure(cloud, omega) | {"eta": _eta(cloud, resonant(p, energies[-1]))}

    return advance


def evaporation(p: Parameters, count: int, rng: Generator) -> Advance:
    """As that model assumes, an atom leaves at once if its energy passes the depth."""
    cloud = load(p, count, rng)

    def advance(p: Parameters, ramp: Mapping[str, Array]) -> dict[str, float]:
        depths, floor = ramp["depth"], 1e-6 * p["initial_depth"]

        def shape(depths: Array) -> tuple[Array, Array]:
            share = np.maximum(depths, floor) / p["initial_depth"]
            return math.tau * p["trap_frequency"] * share ** p["frequency_exponent"], depths

        play(cloud, p, ramp["time"], depths, floor, shape, lambda _: shared.s_wave(p), count)
        found = measure(cloud, shape(depths)[0][-1])
        return found | {"eta": depths[-1] / found["temperature"]}

    return advance


def load(p: Parameters, count: int, rng: Generator) -> Cloud:
    speed = math.sqrt(K_B * p["initial_temperature"] / p["mass"])
    r = shared.thermal(count, speed / (math.tau * p["trap_frequency"]), rng)
    return Cloud(r, shared.thermal(count, speed, rng), p["initial_atoms"] / count, p["mass"], rng)


def play(
    cloud: Cloud,
    p: Parameters,
    times: Array,
    control: Array,
    floor: float,
    shape: Shape,
    collisions: Collisions,
    count: int,
) -> None:
    """Follow a ramp, and split the particles whenever half of `count` are gone."""
    for now, end in shared.spans(times, control, floor):
        middle = np.interp([(now + end) / 2], times, control)
        omega, law = shape(middle)[0][0], collisions(float(middle[0]))
        while now < end and cloud.size:
            if 2 * cloud.size <= count:
                cloud.split()
            speed = cloud.speed()
            grid = Grid.fitting(np.full(3, speed / omega), cloud.size, cloud.weight)
            ceiling = highest(law, speed)
            # Few pairs are resonant, so there a round may take every pair as a candidate.
            longest = grid.longest_round(ceiling) if law.strength else grid.usual_round(ceiling)
            step = min(1 / omega, longest)
            until = shared.block_end(now, end, min(_ROUNDS * step, grid.longest_block(p)))
            rounds = math.ceil((until - now) / step)
            dt, alive = (until - now) / rounds, np.ones(cloud.size, bool)
            omegas, depths = shape(np.interp(now + dt * (np.arange(rounds) + 0.5), times, control))
            cloud.scattered += cloud.weight * run_harmonic(
                *(cloud.r, cloud.v, alive, omegas, K_B / cloud.mass * depths, dt, law),
                *(grid.cells(ceiling, dt), cloud.work(), cloud.rng),
            )
            cloud.keep(alive)
            cloud.lose_and_heat(p, grid.cell, until - now)
            now = until


def measure(cloud: Cloud, omega: float) -> dict[str, float]:
    """The density and the psd are those of a thermal cloud with these atoms and temperature."""
    atoms, temperature = cloud.weight * cloud.size, cloud.temperature()
    density = atoms and atoms * (omega / cloud.speed()) ** 3 / math.tau**1.5
    psd = cloud.psd(density, temperature)
    return {"atoms": atoms, "temperature": temperature, "density": density, "psd": psd}
