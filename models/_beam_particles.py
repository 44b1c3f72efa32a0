"""Test particles in two crossed beams: the full potential, with gravity and the beams' arms.

Nothing here comes from the rate equations of `optical_trap`, which it is there to judge.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from . import _cloud as shared
from ._cloud import Cloud, Grid, Parameters
from ._dsmc import Array, Beams, Mask, highest, run_beams
from ._gas import BOHR, HBAR, K_B, LIGHT

PHASE = 0.25  # of the fastest oscillation, in one step
REGION = 2.2  # waists: the atoms that count as in the crossing
GONE = 3.0  # local waists from both beams, where the light is 1e-8 of that on the axis
FAR = 20.0  # Rayleigh lengths, where a beam is 400 times shallower
_BLOCK = 2000  # steps at most, so that the cells keep up with the cloud
_STRIDE = 12  # steps at most between rounds of collisions: half a period


@dataclass(frozen=True)
class Trap:
    """Energies are over the mass. `depth` arguments are the first beam's, at its focus."""

    beams: Beams
    per_watt: float

    @classmethod
    def of(cls, p: Parameters) -> "Trap":
        """`depth_factor` f makes the potential f U(r / sqrt f): deeper, at the same frequencies."""
        w, half, stretch = p["waist"], p["crossing_angle"] / 2, math.sqrt(p["depth_factor"])
        lengths = stretch * w, stretch * math.pi * w**2 / p["wavelength"]
        beams = Beams(
            math.cos(half), math.sin(half), *lengths, p["power_ratio"], stretch * p["gravity"]
        )
        # alpha I / (2 epsilon_0 c), with I = 2 P / (pi w^2)
        per_watt = 4 * BOHR**3 * p["polarizability"] / (LIGHT * w**2)
        return cls(beams, stretch**2 * per_watt / p["mass"])

    def from_axes(self, r: Array) -> tuple[Array, Array]:
        """For each beam: the distance along it, and the square of that from its axis."""
        c, s = self.beams.cos, np.array([[1.0], [-1.0]]) * self.beams.sin
        return c * r[0] + s * r[1], (c * r[1] - s * r[0]) ** 2 + r[2] ** 2

    def potential(self, r: Array, depth: float) -> Array:
        b, (along, across) = self.beams, self.from_axes(r)
        focus = 1 / (1 + (along / b.rayleigh) ** 2)
        light = focus * np.exp(-2 * focus * across / b.waist**2)
        energy: Array = b.gravity * r[2] - depth * (light[0] + b.ratio * light[1])
        return energy

    def inside(self, r: Array) -> Mask:
        b = self.beams
        square: Array = 2 * (b.sin * r[0]) ** 2 + 2 * (b.cos * r[1]) ** 2 + r[2] ** 2
        return square < (REGION * b.waist) ** 2

    def near_a_beam(self, r: Array) -> Mask:
        b, (along, across) = self.beams, self.from_axes(r)
        spread = 1 + (along / b.rayleigh) ** 2
        near = (across < (GONE * b.waist) ** 2 * spread) & (spread < FAR**2)
        return np.asarray(near[0] | near[1])

    def omegas(self, depth: float) -> Array:
        """Along x, y and z, were there no gravity."""
        b = self.beams
        axes = np.array([b.sin, b.cos, 1.0]) ** 2
        curvature = 4 * axes / b.waist**2 + 2 * (1 - axes) / b.rayleigh**2
        return np.asarray(np.sqrt(depth * (1 + b.ratio) * curvature))

    def vertical(self, light: float, beyond: bool = False) -> tuple[float, float]:
        """z and U at the bottom, or the lip `beyond` it, of a vertical cut through some light.

        Where the light cannot hold an atom, both are at its steepest point.
        """
        w, g = self.beams.waist, self.beams.gravity
        weak, steep = 6.0 if beyond else 0.0, 0.5  # waists below the axis
        for _ in range(30):
            s = (weak + steep) / 2
            holds = 4 * light * s * math.exp(-2 * s * s) > g * w
            weak, steep = (weak, s) if holds else (s, steep)
        return -s * w, -light * math.exp(-2 * s * s) - g * s * w

    def mean_omega(self, depth: float) -> float:
        """The geometric mean at the sagged bottom, from second differences of the potential."""
        bottom = np.array([[0.0], [0.0], [self.vertical(depth * (1 + self.beams.ratio))[0]]])
        h = 1e-3 * self.beams.waist
        one, other = np.repeat(h * np.eye(3), 3, axis=1), np.tile(h * np.eye(3), 3)
        corners = [one + other, -one - other, one - other, other - one]
        u = self.potential(bottom + np.hstack(corners), depth).reshape(4, 3, 3)
        return float(abs(np.linalg.det((u[0] + u[1] - u[2] - u[3]) / (4 * h * h))) ** (1 / 6))

    def barrier(self, depth: float) -> float:
        """From the bottom to the lowest way out: over the lip below, or along the stronger beam."""
        both, stronger = depth * (1 + self.beams.ratio), depth * max(1.0, self.beams.ratio)
        way_out = min(self.vertical(both, beyond=True)[1], self.vertical(stronger)[1])
        return max(way_out - self.vertical(both)[1], 0.0)


def load(p: Parameters, count: int, rng: Generator) -> Cloud:
    """A thermal gas in the crossing's own well, by Metropolis moves of every particle."""
    trap, variance = Trap.of(p), K_B * p["initial_temperature"] / p["mass"]
    depth = trap.per_watt * p["initial_power"]
    both = depth * (1 + trap.beams.ratio)
    (z, bottom), lip = trap.vertical(both), trap.vertical(both, beyond=True)[0]
    top, radii = bottom + trap.barrier(depth), math.sqrt(variance) / trap.omegas(depth)[:, None]
    r, energy = np.tile([[0.0], [0.0], [z]], count), np.full(count, bottom)
    for _ in range(100):  # ten times what a particle needs to forget its start
        trial = r + 1.3 * radii * rng.normal(size=r.shape)
        new = trap.potential(trial, depth)
        taken = new - energy < variance * rng.exponential(size=count)
        taken &= (new < top) & (trial[2] > lip) & trap.inside(trial)
        r, energy = np.where(taken, trial, r), np.where(taken, new, energy)
    v = shared.thermal(count, math.sqrt(variance), rng)
    return Cloud(r, v, p["initial_atoms"] / count, p["mass"], rng)


def play(cloud: Cloud, p: Parameters, ramp: Mapping[str, Array], count: int) -> None:
    """Follow the ramp, and split the particles whenever half of `count` have left the crossing."""
    trap, law, times = Trap.of(p), shared.s_wave(p), ramp["time"]
    depths, faint = trap.per_watt * ramp["power"], 1e-6 * trap.per_watt * p["initial_power"]
    for now, end in shared.spans(times, depths, faint):
        omegas = trap.omegas(np.interp((now + end) / 2, times, depths) + faint)
        while now < end and cloud.size:
            inside = trap.inside(cloud.r)
            held = int(inside.sum())
            if 0 < 2 * held <= count and cloud.size <= 1.5 * count:
                cloud.split()
                continue
            speed = cloud.speed(inside if held else ~inside)
            radii = np.minimum(speed / omegas, trap.beams.waist * omegas[2] / omegas)
            grid = Grid.fitting(radii, held, cloud.weight)
            ceiling = highest(law, speed)
            step = min(PHASE / omegas[2], grid.longest_round(ceiling))
            stride = int(np.clip(grid.usual_round(ceiling) / step, 1, _STRIDE))
            until = shared.block_end(now, end, min(_BLOCK * step, grid.longest_block(p)))
            steps = stride * math.ceil((until - now) / (stride * step))
            dt, alive = (until - now) / steps, np.ones(cloud.size, bool)
            # Just inside the block, so that a jump at either end of it is not felt early or late.
            instants = np.linspace(now + 1e-6 * dt, until - 1e-6 * dt, steps + 1)
            cloud.scattered += cloud.weight * run_beams(
                *(cloud.r, cloud.v, alive, np.interp(instants, times, depths), dt, stride),
                *(trap.beams, law, grid.cells(ceiling, stride * dt), cloud.work(), cloud.rng),
            )
            cloud.keep(trap.near_a_beam(cloud.r))
            cloud.lose_and_heat(p, grid.cell, until - now)
            now = until


def measure(cloud: Cloud, p: Parameters, power: float) -> dict[str, float]:
    trap = Trap.of(p)
    inside, depth = trap.inside(cloud.r), trap.per_watt * power
    temperature, barrier = cloud.temperature(inside), trap.barrier(depth)
    variance, density, omega = K_B * temperature / cloud.mass, 0.0, 0.0
    atoms = cloud.weight * int(inside.sum())
    each = atoms / p["spin_states"]
    if inside.any() and barrier > 0:
        z, bottom = trap.vertical(depth * (1 + trap.beams.ratio))
        r, radii = cloud.r[:, inside], math.sqrt(variance) / trap.omegas(depth)
        offsets = (((r - [[0.0], [0.0], [z]]) / radii[:, None]) ** 2).sum(axis=0)
        energies = (trap.potential(r, depth) - bottom) / variance
        density = cloud.peak_density(offsets, energies, float(radii.prod()))
        omega = trap.mean_omega(depth)
    return {
        "atoms": atoms,
        "arm_fraction": cloud.weight * int((~inside).sum()) / p["initial_atoms"],
        "temperature": temperature,
        "density": density,
        "psd": each and each * (HBAR * omega / (K_B * temperature)) ** 3,
        "peak_psd": cloud.psd(density / p["spin_states"], temperature),
        "eta": barrier / variance,
    }


def start(p: Parameters, count: int, rng: Generator) -> shared.Advance:
    cloud = load(p, count, rng)

    def advance(p: Parameters, ramp: Mapping[str, Array]) -> dict[str, float]:
        play(cloud, p, ramp, count)
        return measure(cloud, p, ramp["power"][-1])

    return advance
