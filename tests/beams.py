"""Two crossed beams, written out from their intensity, and the geometry that SciPy finds."""

import math
import os

import numpy as np
import pytest
from scipy import constants
from scipy.optimize import minimize_scalar

BOHR = constants.value("Bohr radius")
RUBIDIUM = {
    "mass": 86.90918053 * constants.u, "polarizability": 687, "scattering_length": 98 * BOHR,
    "initial_atoms": 1e6, "initial_temperature": 12e-6, "background_loss": 0.1,
    "three_body_loss": 4.3e-41, "heating": 0, "initial_power": 4, "power_ratio": 1, "waist": 60e-6,
    "wavelength": 1064e-9, "crossing_angle": math.pi / 2, "gravity": 9.81, "spin_states": 1,
    "depth_factor": 1, "rate_factor": 1,
}  # fmt: skip
# Two other particle programs, which agree to 1 %, on P = 0.2 W + 3.8 W exp(-t / 0.5 s).
TIMES = np.array([0.5, 1, 2, 3])
ATOMS = np.array([8.54e5, 7.05e5, 4.77e5, 3.45e5])
TEMPERATURES = np.array([5.84e-6, 2.81e-6, 0.967e-6, 0.580e-6])
RAMP = {"time": np.linspace(0, 3, 151), "power": 0.2 + 3.8 * np.exp(-np.linspace(0, 6, 151))}


def need_numba():
    if os.environ.get("OCP_REQUIRE_EXTRAS") != "1":
        pytest.importorskip("numba", reason="needs the `particles` extra")


def potential(p, power, x, y, z):
    """In joules. The beams run at +-angle / 2 to the x axis."""
    alpha = p["polarizability"] * constants.value("atomic unit of electric polarizability")
    energy = p["mass"] * p["gravity"] * z
    for watts, turn in ((power, 0.5), (power * p["power_ratio"], -0.5)):
        cos, sin = math.cos(turn * p["crossing_angle"]), math.sin(turn * p["crossing_angle"])
        along, across = x * cos + y * sin, y * cos - x * sin
        w2 = p["waist"] ** 2 + (along * p["wavelength"] / (math.pi * p["waist"])) ** 2
        intensity = 2 * watts / (math.pi * w2) * np.exp(-2 * (across**2 + z**2) / w2)
        energy = energy - alpha * intensity / (2 * constants.epsilon_0 * constants.c)
    return energy


def geometry(p, power):
    """The depth in kelvin, and the three frequencies: the horizontal ones in order, then z."""
    w = p["waist"]

    def extreme(q, sign, span):
        def energy(s):
            return sign * potential(q, power, 0, 0, s * w) / constants.k

        found = minimize_scalar(energy, bounds=span, options={"xatol": 1e-9})
        return found.x * w, sign * found.fun

    (z, bottom), (_, lip) = extreme(p, 1, (-0.5, 0.1)), extreme(p, -1, (-6, -0.5))
    stronger = p["polarizability"] * max(1, p["power_ratio"])
    _, arm = extreme(p | {"power_ratio": 0, "polarizability": stronger}, 1, (-0.5, 0.1))
    h, centre = 1e-3 * w * np.eye(3), np.array([0, 0, z])

    def second(a, b):
        corners = ((a + b, 1), (-a - b, 1), (a - b, -1), (b - a, -1))
        return sum(s * potential(p, power, *(centre + d)) for d, s in corners) / (2e-3 * w) ** 2

    hessian = np.array([[second(a, b) for a in h] for b in h])
    curvatures = np.append(np.linalg.eigvalsh(hessian[:2, :2]), hessian[2, 2])
    return min(lip, arm) - bottom, np.sqrt(curvatures / p["mass"]) / math.tau
