"""The compiled loops of direct simulation Monte Carlo: flight, and collisions within cells.

Positions `r` and velocities `v` have one row for each axis and one column for each test particle.
Everything is SI. The loops release the interpreter's lock, so clouds run side by side in threads.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
_F = TypeVar("_F", bound=Callable[..., object])


def _compiled(function: _F) -> _F:
    jit = numba.njit(nogil=True, fastmath=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # if no folder can be written, each run compiles anew
        jit.enable_caching()
    return cast(_F, jit)


class Law(NamedTuple):
    """How a pair of relative speed g collides. The resonance's energies are given as g^2."""

    cross_section: float = 0.0  # s-wave: sigma = cross_section / (1 + unitarity g^2)
    unitarity: float = 0.0
    strength: float = 0.0  # resonance: see `coefficients`
    resonance: float = 0.0
    width: float = 0.0  # hbar Gamma = width g^3
    decay: float = 0.0


class Cells(NamedTuple):
    """A cell's sides, and what turns a rate coefficient K into a pair's chance in one round."""

    x: float
    y: float
    z: float
    ceiling: float  # no K is larger
    chance: float  # at K = ceiling; at most 1


class Beams(NamedTuple):
    """Two horizontal beams at +-angle / 2 to the x axis. Gravity is along -z."""

    cos: float  # of angle / 2
    sin: float
    waist: float
    rayleigh: float
    ratio: float  # the second beam's power over the first's
    gravity: float


@_compiled
def coefficients(law: Law, g2: float) -> tuple[float, float]:
    """sigma g for scattering, and for the loss of both atoms."""
    g = math.sqrt(g2)
    if law.strength == 0:
        return law.cross_section * g / (1 + law.unitarity * g2), 0.0
    width = law.width * g * g2
    line = (
        law.strength * law.width * g2 / ((g2 - law.resonance) ** 2 + (width + law.decay) ** 2 / 4)
    )
    return line * width, line * law.decay


@_compiled
def highest(law: Law, speed: float) -> float:
    """A ceiling on sigma g in a gas of this sqrt(k_B T / m). 2 pairs in 1e5 are faster than 7."""
    top = 0.0
    for i in range(1, 201):
        top = max(top, sum(coefficients(law, (7 * speed * i / 200) ** 2)))
    if 0 < law.resonance < (10 * speed) ** 2:  # a narrow peak would fall between those speeds
        half = (law.width * law.resonance**1.5 + law.decay) / 2
        for i in range(-20, 21):
            top = max(top, sum(coefficients(law, abs(law.resonance + half * i / 20))))
    return 1.02 * top


@_compiled
def _meet(v: Array, alive: Mask, i: int, j: int, law: Law, ceiling: float, rng: Generator) -> int:
    """Accept a candidate pair with the chance K / ceiling. Returns 1 if it scatters."""
    g2 = (v[0, i] - v[0, j]) ** 2 + (v[1, i] - v[1, j]) ** 2 + (v[2, i] - v[2, j]) ** 2
    elastic, lossy = coefficients(law, g2)
    draw = rng.random() * ceiling
    if draw >= elastic + lossy or not (alive[i] and alive[j]):
        return 0
    if draw < lossy:
        alive[i] = alive[j] = False
        return 0
    a = b = s = 1.0
    while s >= 1:  # Marsaglia's point on a sphere
        a, b = 2 * rng.random() - 1, 2 * rng.random() - 1
        s = a * a + b * b
    g, across = math.sqrt(g2), math.sqrt(g2 * (1 - s))
    for axis, half in enumerate((a * across, b * across, g * (0.5 - s))):
        centre = (v[axis, i] + v[axis, j]) / 2
        v[axis, i], v[axis, j] = centre + half, centre - half
    return 1


@_compiled
def _collide(
    r: Array, v: Array, alive: Mask, law: Law, cells: Cells, work: NDArray[np.int64], rng: Generator
) -> int:
    """One round, in which each pair that shares a cell is a candidate with `cells.chance`.

    Cells are hashed, so space has no edge. Each particle pairs with those that came before it in
    its bucket, and the gaps between candidates are drawn, so the cost is linear in the particles.
    """
    n, buckets = r.shape[1], work.shape[1]
    key, bucket, previous, last, count = work[0], work[1], work[2], work[3], work[4]
    # A fresh offset leaves no trace of the grid. The 2^20 makes truncation a floor.
    x0, y0, z0 = rng.random() + 2**20, rng.random() + 2**20, rng.random() + 2**20
    x, y, z = r[0], r[1], r[2]
    for i in range(n):
        cell = int(x[i] / cells.x + x0) + (int(y[i] / cells.y + y0) << 21)
        key[i] = cell + (int(z[i] / cells.z + z0) << 42)
        bucket[i] = (key[i] * 0x1E3779B97F4A7C15 >> 42) & (buckets - 1)
    count[:] = 0
    spacing = -1 / math.log1p(-min(max(cells.chance, 1e-12), 1 - 1e-12))
    gap, scattered = int(-math.log(1 - rng.random()) * spacing), 0
    for i in range(n):
        b = bucket[i]
        before, previous[i] = count[b], last[b]
        count[b], last[b] = before + 1, i
        j, passed = previous[i], 0
        while gap < before:
            for _ in range(gap - passed):
                j = previous[j]
            passed = gap
            if key[j] == key[i]:
                scattered += _meet(v, alive, i, j, law, cells.ceiling, rng)
            gap += 1 + int(-math.log(1 - rng.random()) * spacing)
        gap -= before
    return scattered


@_compiled
def _gaussian(q: float) -> float:
    """exp(-q) to 1e-9, as arithmetic that vectorises. A call of exp is five times slower."""
    x = -min(q, 40.0) / 64
    e = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720)))))
    for _ in range(6):
        e *= e
    return e


@_compiled
def _pull(along: float, across: float, z: float, beams: Beams) -> tuple[float, float]:
    """For one beam of unit depth: the force along it, and that across it over the distance."""
    focus = 1 / (1 + (along / beams.rayleigh) ** 2)  # (w / w(s))^2
    q = 2 / beams.waist**2 * focus * (across * across + z * z)
    common = focus * focus * _gaussian(q)
    return -2 / beams.rayleigh**2 * along * (1 - q) * common, -4 / beams.waist**2 * common


@_compiled
def _accelerate(r: Array, a: Array, depth: float, beams: Beams) -> None:
    c, s, x, y, z, ax, ay, az = beams.cos, beams.sin, r[0], r[1], r[2], a[0], a[1], a[2]
    second = depth * beams.ratio
    for i in range(len(x)):
        y1, y2 = c * y[i] - s * x[i], c * y[i] + s * x[i]
        f1, k1 = _pull(c * x[i] + s * y[i], y1, z[i], beams)
        f2, k2 = _pull(c * x[i] - s * y[i], y2, z[i], beams)
        f1, k1, f2, k2 = depth * f1, depth * k1, second * f2, second * k2
        ax[i] = c * (f1 + f2) + s * (k2 * y2 - k1 * y1)
        ay[i] = s * (f1 - f2) + c * (k1 * y1 + k2 * y2)
        az[i] = (k1 + k2) * z[i] - beams.gravity


@_compiled
def _add(total: Array, rate: Array, dt: float) -> None:
    for axis in range(3):
        row, change = total[axis], rate[axis]
        for i in range(len(row)):
            row[i] += change[i] * dt


@_compiled
def run_beams(
    r: Array,
    v: Array,
    alive: Mask,
    depths: Array,
    dt: float,
    stride: int,
    beams: Beams,
    law: Law,
    cells: Cells,
    work: NDArray[np.int64],
    rng: Generator,
) -> int:
    """Velocity Verlet, with a round of collisions every `stride` steps. Returns their number.

    `depths` is the first beam's depth over the mass, at the start and after each step.
    """
    a, scattered = np.empty_like(r), 0
    _accelerate(r, a, depths[0], beams)
    for step in range(1, len(depths)):
        _add(v, a, dt / 2)
        _add(r, v, dt)
        _accelerate(r, a, depths[step], beams)
        _add(v, a, dt / 2)
        if step % stride == 0:
            scattered += _collide(r, v, alive, law, cells, work, rng)
    return scattered


@_compiled
def run_harmonic(
    r: Array,
    v: Array,
    alive: Mask,
    omegas: Array,
    depths: Array,
    dt: float,
    law: Law,
    cells: Cells,
    work: NDArray[np.int64],
    rng: Generator,
) -> int:
    """Exact flight in a round trap, and then collisions, at each of `omegas`.

    An atom whose energy over its mass passes `depths` is lost. Each is also mirrored at random,
    which the cloud's symmetry allows: two that have just met would otherwise meet again.
    """
    scattered = 0
    for step in range(len(omegas)):
        omega = omegas[step]
        cos, sin = math.cos(omega * dt), math.sin(omega * dt)
        for i in range(r.shape[1]):
            signs, twice = int(8 * rng.random()), 0.0
            for axis in range(3):
                sign = 1 - 2 * (signs >> axis & 1)
                x, u = sign * r[axis, i], sign * v[axis, i]
                r[axis, i], v[axis, i] = cos * x + sin / omega * u, cos * u - sin * omega * x
                twice += u * u + (omega * x) ** 2
            alive[i] &= twice < 2 * depths[step]
        scattered += _collide(r, v, alive, law, cells, work, rng)
    return scattered


@_compiled
def run_box(v: Array, alive: Mask, pairs: int, law: Law, ceiling: float, rng: Generator) -> int:
    """A uniform gas is one cell, in which any two particles may be a candidate pair."""
    n, scattered = v.shape[1], 0
    for _ in range(pairs):
        i, j = int(n * rng.random()), int((n - 1) * rng.random())
        scattered += _meet(v, alive, i, j + (j >= i), law, ceiling, rng)
    return scattered
