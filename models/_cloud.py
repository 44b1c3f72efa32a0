"""A cloud of test particles: what is done to it between runs of the compiled loops."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ._dsmc import Array, Cells, Law, Mask
from ._gas import HBAR, K_B

Parameters = Mapping[str, float]
Advance = Callable[[Parameters, Mapping[str, Array]], dict[str, float]]

OCCUPANCY = 4.0  # of the central cell. More blurs the density; fewer repeats the same pairs.
COLLISIONS = 0.3  # at most, for an atom at the centre in one round, if flight allows a choice
CHANGE = 0.03  # the largest relative change of a control, and the largest loss, in one block
CORE = 1.6  # the radius in which the peak density is measured, in thermal radii: half the cloud


@dataclass
class Cloud:
    r: Array
    v: Array
    weight: float  # the atoms that one particle stands for; in a box, their density
    mass: float
    rng: Generator
    scattered: float = 0.0  # elastic collisions so far, counted with that weight

    @property
    def size(self) -> int:
        return len(self.v[0])

    def temperature(self, among: Mask | slice = slice(None)) -> float:
        v = self.v[:, among]
        return self.mass * float(np.mean(v * v)) / K_B if v.size else math.nan

    def psd(self, density: float, temperature: float) -> float:
        return density and density * (math.tau * HBAR**2 / (self.mass * K_B * temperature)) ** 1.5

    def speed(self, among: Mask | slice = slice(None)) -> float:
        return math.sqrt(K_B * self.temperature(among) / self.mass)

    def keep(self, kept: Mask) -> None:
        if not kept.all():
            self.r, self.v = self.r.compress(kept, axis=1), self.v.compress(kept, axis=1)

    def split(self) -> None:
        """Halve the weight. Every trap here is unchanged by half a turn about the vertical."""
        turn = np.array([[-1.0], [-1.0], [1.0]])
        self.r, self.v = np.hstack([self.r, turn * self.r]), np.hstack([self.v, turn * self.v])
        self.weight /= 2

    def heat(self, rise: float) -> None:
        """Random kicks that raise the kinetic temperature by this much."""
        if rise:
            self.v += self.rng.normal(0, math.sqrt(K_B * rise / self.mass), self.v.shape)

    def lose_and_heat(self, p: Parameters, cell: Array, time: float) -> None:
        """What happens in a trap whatever the control does."""
        two, three = p.get("two_body_loss", 0.0), p["three_body_loss"]
        if two or three:
            index = np.floor(self.r / cell[:, None] + self.rng.random((3, 1))).astype(np.int64)
            keys = index[0] + (index[1] << 21) + (index[2] << 42)
            _, where, counts = np.unique(keys, return_inverse=True, return_counts=True)
            # For k others in the cell, k and k (k - 1) estimate n and n^2 without bias.
            k, unit = counts[where] - 1, self.weight / cell.prod()
            rate = k * unit * (two + three * (k - 1) * unit)
            self.keep(self.rng.random(self.size) >= rate * time)
        self.weight *= math.exp(-p["background_loss"] * time)
        self.heat(2 * p["heating"] * time)  # half of it becomes potential energy

    def peak_density(self, offsets: Array, energies: Array, volume: float) -> float:
        """The density at the trap's bottom, from the particles near it.

        `offsets` are squared distances from there in thermal radii, whose product is `volume`.
        Each particle counts with its Boltzmann factor undone: `energies` are U / k_B T.
        """
        total = float(np.exp(energies[offsets < CORE**2]).sum())
        return self.weight * total / (4 / 3 * math.pi * CORE**3 * volume)

    def work(self) -> NDArray[np.int64]:
        """Room for the hashed cells: a power of two, so that few share a bucket."""
        return np.zeros((5, 1 << self.size.bit_length() + 1), np.int64)


def thermal(count: int, spread: float, rng: Generator) -> Array:
    """Gaussian vectors with exactly this rms on an axis. A real gas has no noise to speak of."""
    sample = rng.normal(size=(3, count))
    sample -= sample.mean(axis=1, keepdims=True)
    return spread / math.sqrt(np.mean(sample**2)) * sample


def s_wave(p: Parameters) -> Law:
    """Of two spin states, half of all pairs collide, with half the cross-section of bosons."""
    a, states = p["scattering_length"], p.get("spin_states", 1.0)
    area = p.get("rate_factor", 1.0) * 8 * math.pi * a**2 / states**2
    return Law(area, (a * p["mass"] / (2 * HBAR)) ** 2)  # k = m g / (2 hbar)


@dataclass(frozen=True)
class Grid:
    """Cells that fit a cloud, and how often its particles must be paired."""

    cell: Array
    density: float  # at the centre
    unit: float  # the density of one particle in a cell

    @classmethod
    def fitting(cls, radii: Array, count: int, weight: float) -> "Grid":
        volume = math.tau**1.5 * float(radii.prod())
        # A cell is never wider than the cloud, however few particles are left.
        cell = radii * min(1.0, (OCCUPANCY * math.tau**1.5 / max(count, 1)) ** (1 / 3))
        return cls(cell, weight * count / volume, weight / float(cell.prod()))

    def longest_round(self, ceiling: float) -> float:
        """The time in which a pair's chance reaches 1."""
        return 1 / (ceiling * self.unit) if ceiling else math.inf

    def usual_round(self, ceiling: float) -> float:
        """The time in which an atom at the centre collides COLLISIONS times, at K = ceiling / 3."""
        return 3 * COLLISIONS / OCCUPANCY * self.longest_round(ceiling)

    def longest_block(self, p: Parameters) -> float:
        n = self.density
        rate = (p.get("two_body_loss", 0.0) + p["three_body_loss"] * n) * n + p["background_loss"]
        return CHANGE / rate if rate else math.inf

    def cells(self, ceiling: float, time: float) -> Cells:
        x, y, z = self.cell.tolist()
        return Cells(x, y, z, ceiling, ceiling * self.unit * time)


def spans(times: Array, control: Array, floor: float) -> Iterator[tuple[float, float]]:
    """Cut a ramp where the control has changed by CHANGE, of itself or else of `floor`."""
    travelled = np.append(0, np.abs(np.diff(np.log(np.abs(control) + floor))).cumsum())
    marks = np.linspace(0, travelled[-1], math.ceil(travelled[-1] / CHANGE) + 1)[1:-1]
    edges = np.unique([times[0], *np.interp(marks, travelled, times), times[-1]]).tolist()
    return itertools.pairwise(edges)


def block_end(now: float, end: float, longest: float) -> float:
    """The end of the first of some equal blocks, none too long, that fill the time left."""
    blocks = math.ceil((end - now) / longest)
    return end if blocks <= 1 else now + (end - now) / blocks
