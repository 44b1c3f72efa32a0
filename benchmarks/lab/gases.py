"""The rate equations of the bundled models, written again, and typical gases for each.

To add a model, write a subclass of Gas and list it in GASES.
"""

import math
from typing import ClassVar

import numpy as np
from scipy.constants import atomic_mass, hbar, k
from scipy.optimize import brentq

from benchmarks.lab import crossed

MASSES = {
    "6Li": 6.0151228874,
    "7Li": 7.016003434,
    "23Na": 22.989769282,
    "40K": 39.963998166,
    "87Rb": 86.909180529,
    "174Yb": 173.938867546,
}
LOSSES = ("background_loss", "two_body_loss", "three_body_loss", "heating")


def rounded(value, digits=3):
    return float(f"{value:.{digits}g}")


def between(rng, low, high, chance=1.0):
    """A round number, even in its logarithm; or 0, if the chance is missed."""
    return rounded(low * (high / low) ** rng.random()) * (rng.random() < chance)


def pick(rng, choices, weights=None):
    choices = list(choices)
    return choices[rng.choice(len(choices), p=weights)]


def peak_density(p, atoms, temperature, omega):
    return atoms * (p["mass"] * omega**2 / (math.tau * k * temperature)) ** 1.5


class Gas:
    """A model whose state y is the logarithms of an amount and a warmth, each over its start.

    `p` holds parameters by name, and `u` is the control. `xp` is NumPy, where each value may be an
    array over shots, or CasADi.
    """

    control: str
    states = 2  # any more start at 0
    starts_at_ceiling = False  # whether the model demands that of its control
    amount: str  # the quantity that counts atoms
    etas: tuple[float, float]  # where a sensible ramp holds eta
    least_gain: float  # of psd, for a ramp to be worth its time
    spreads: ClassVar[dict[str, float]]  # the widest half-ranges, in per cent
    defaults: ClassVar[dict[str, float]] = dict.fromkeys((*LOSSES, "field_offset"), 0.0)
    own_limits: ClassVar[dict[str, dict[str, float]]] = {}
    moved_by_control: tuple[str, ...] = ()  # quantities that a goal names only with a rate or shape

    def values(self, parameters):
        """All parameters as numbers."""
        p = self.defaults | parameters
        if "species" in p:
            p["mass"] = MASSES[p.pop("species")] * atomic_mass
        return p

    def quantities(self, p, y, u, xp=np):
        raise NotImplementedError

    def rates(self, p, y, u, xp=np):
        raise NotImplementedError

    def control_at(self, p, y, eta):
        """The control that gives this eta."""
        raise NotImplementedError

    def ceiling(self, p):
        return math.inf

    def runaway(self, p):
        """A time before which no schedule makes psd infinite."""
        return math.inf

    def draw(self, rng):
        """Parameters, always with some background loss, and a typical duration."""
        raise NotImplementedError


class Feshbach(Gas):
    control, amount, etas, least_gain = "resonance_energy", "density", (4.2, 6.0), 1.2
    spreads: ClassVar = {"initial_density": 10, "initial_temperature": 5, "decay_rate": 10}

    def quantities(self, p, y, u, xp=np):
        temperature, slope = p["initial_temperature"] * xp.exp(y[1]), p["resonance_slope"]
        return self.cloud(p, xp.exp(y[0]), temperature) | {
            "temperature": temperature,
            "resonance_energy": u,
            "field": p["resonance_field"] + u / slope,
            "eta": (u + slope * p["field_offset"]) / temperature,
        }

    def cloud(self, p, kept, temperature):
        n = p["initial_density"] * kept
        return {"density": n, "psd": n * (math.tau * hbar**2 / k / p["mass"] / temperature) ** 1.5}

    def rates(self, p, y, u, xp=np):
        q = self.quantities(p, y, u, xp)
        strength, n = self.strength(p) * q["psd"], q["density"]
        i0, i1 = self.moments(p, q["eta"], q["temperature"], xp)
        loss = p["background_loss"] + p["two_body_loss"] * n + p["three_body_loss"] * n**2
        return -strength * i0 - loss, p["heating"] / q["temperature"] - strength * (i1 / 3 - i0 / 2)

    def strength(self, p):
        return 8**0.5 * p["decay_rate"]

    def moments(self, p, eta, temperature, xp):
        boltzmann = xp.exp(-eta)
        return boltzmann, eta * boltzmann

    def control_at(self, p, y, eta):
        return eta * p["initial_temperature"] * np.exp(y[1])

    def runaway(self, p):
        """With no loss, 1 / psd falls at a constant rate at best. Losses only slow that."""
        return 2 * math.exp(4.5) / (self.strength(p) * self.quantities(p, (0, 0), 0)["psd"])

    def draw(self, rng):
        parameters = self.draw_cloud(rng) | {
            "decay_rate": between(rng, 60, 400),
            "resonance_field": 0.0198803,
            "resonance_slope": pick(rng, (0.0855, -0.0855), (0.8, 0.2)),
        }
        p = self.values(parameters)
        time, n = self.runaway(p), self.quantities(p, (0, 0), 0)["density"]
        return parameters | {
            "background_loss": between(rng, 0.02 / time, 0.4 / time),
            "two_body_loss": between(rng, 0.02 / time / n, 0.4 / time / n, 0.5),
            "three_body_loss": between(rng, 0.01 / time / n**2, 0.3 / time / n**2, 0.4),
            "heating": between(rng, *np.array([1e-3, 3e-2]) * p["initial_temperature"] / time, 0.2),
        }, time

    def draw_cloud(self, rng, species=("40K", "6Li"), hottest=1e-5):
        cloud = {"species": pick(rng, species), "initial_temperature": between(rng, 5e-7, hottest)}
        each = self.cloud(
            self.values(cloud) | {"initial_density": 1}, 1, cloud["initial_temperature"]
        )
        return cloud | {"initial_density": rounded(between(rng, 0.02, 0.2) / each["psd"])}


class Scaled(Feshbach):
    spreads: ClassVar = {"background_loss": 50, "two_body_loss": 50, "three_body_loss": 50}

    def quantities(self, p, y, u, xp=np):
        n, temperature = xp.exp(y[0]), xp.exp(y[1])
        return {
            "density": n,
            "temperature": temperature,
            "psd": n / temperature**1.5,
            "resonance_energy": u,
            "eta": 4.5 * u / temperature,
        }

    def strength(self, p):
        return math.exp(4.5)

    def control_at(self, p, y, eta):
        return eta * np.exp(y[1]) / 4.5

    def draw(self, rng):
        return {
            "background_loss": between(rng, 0.01, 0.2),
            "two_body_loss": between(rng, 0.01, 0.3, 0.6),
            "three_body_loss": between(rng, 0.005, 0.15, 0.4),
        }, 2.0


class Trap(Feshbach):
    amount, etas = "atoms", (5.6, 7.5)
    spreads: ClassVar = {"initial_atoms": 10, "initial_temperature": 3, "trap_frequency": 3}

    def cloud(self, p, kept, temperature):
        atoms, omega = p["initial_atoms"] * kept, math.tau * p["trap_frequency"]
        return {
            "atoms": atoms,
            "density": peak_density(p, atoms, temperature, omega),
            "psd": atoms * (hbar / k * omega / temperature) ** 3,
        }

    def rates(self, p, y, u, xp=np):
        q = self.quantities(p, y, u, xp)
        gamma = p["decay_rate"] * q["psd"] * xp.exp(-q["eta"])
        g2 = p["two_body_loss"] * q["density"] / 2**1.5
        g3 = p["three_body_loss"] * q["density"] ** 2 / 3**1.5
        warming = g2 / 4 + g3 / 3 + p["heating"] / q["temperature"]
        return -gamma - p["background_loss"] - g2 - g3, warming - gamma * (q["eta"] / 6 - 1 / 2)

    def runaway(self, p):
        return 2 * math.exp(6) / (p["decay_rate"] * self.quantities(p, (0, 0), 0)["psd"])

    def draw_cloud(self, rng):
        atoms, temperature = between(rng, 2e5, 5e6), between(rng, 5e-7, 5e-6)
        omega = k * temperature / hbar * (between(rng, 0.05, 0.25) / atoms) ** (1 / 3)
        return {
            "species": pick(rng, ("40K", "6Li")),
            "initial_atoms": atoms,
            "initial_temperature": temperature,
            "trap_frequency": rounded(omega / math.tau),
        }


class Wide(Feshbach):
    NODES, WEIGHTS = (x[:, None] for x in np.polynomial.legendre.leggauss(40))

    def moments(self, p, eta, temperature, xp):
        """I_0 and I_1, as integrals over the momentum v = sqrt(E / k_B T), which has no cusp."""
        nodes, weights = (x if xp is np else xp.DM(x) for x in (self.NODES, self.WEIGHTS))
        elastic = p["width"] * xp.sqrt(temperature / 1e-6) / 1e-6
        decay = hbar / k * p["decay_rate"] / temperature
        peak = xp.sqrt(xp.fmax(eta, 1e-6))
        half = (elastic * peak**3 + decay) / (4 * peak)
        i0 = i1 = 0
        for distance, sign in ((peak, -1), (xp.sqrt(peak**2 + 40) - peak, 1)):
            span = xp.arcsinh(distance / half) / 2
            s = span * (nodes + 1)
            v = peak + sign * half * xp.sinh(s)
            width = elastic * v**3
            line = width / math.tau / ((v**2 - peak**2) ** 2 + (width + decay) ** 2 / 4)
            terms = xp.exp(-(v**2)) * line * 2 * v * half * xp.cosh(s) * span
            i0, i1 = i0 + (weights.T @ terms)[0], i1 + (weights.T @ (terms * v**2))[0]
        return i0, i1

    def draw_cloud(self, rng):
        return super().draw_cloud(rng, ("40K",), 2.5e-6) | {"width": between(rng, 2e-8, 6e-8)}


class Evaporation(Gas):
    """The warmth is T / omega. There is no runaway if omega falls as depth^(1/3) or faster."""

    control, amount, etas, least_gain = "depth", "atoms", (7.5, 10.0), 3.0
    spreads: ClassVar = {"initial_atoms": 15, "initial_temperature": 4, "trap_frequency": 5}
    defaults: ClassVar = Gas.defaults | {"frequency_exponent": 0.5}
    own_limits: ClassVar = {"eta": {"min": 4.0}}
    moved_by_control = ("temperature", "density")
    # The scattering length, and the three-body coefficient
    SPECIES: ClassVar = {
        "7Li": (7.94e-9, 1e-39),
        "23Na": (2.86e-9, 2e-42),
        "87Rb": (5.19e-9, 4.3e-41),
        "174Yb": (5.56e-9, 4e-41),
    }

    def quantities(self, p, y, u, xp=np):
        opening = (u / p["initial_depth"]) ** p["frequency_exponent"]
        atoms = p["initial_atoms"] * xp.exp(y[0])
        omega = math.tau * p["trap_frequency"] * opening
        temperature = p["initial_temperature"] * xp.exp(y[1]) * opening
        return {
            "atoms": atoms,
            "temperature": temperature,
            "density": peak_density(p, atoms, temperature, omega),
            "psd": atoms * (hbar / k * omega / temperature) ** 3,
            "depth": u,
            "eta": u / temperature,
        }

    def collisions(self, p, q, xp=np):
        speed = xp.sqrt(8 * k / math.pi / p["mass"] * q["temperature"])
        return q["density"] * 8 * math.pi * p["scattering_length"] ** 2 * speed

    def rates(self, p, y, u, xp=np):
        q = self.quantities(p, y, u, xp)
        eta, g3 = q["eta"], p["three_body_loss"] * q["density"] ** 2 / 3**1.5
        c = self.collisions(p, q, xp) * xp.exp(-eta)
        return (
            -c * (eta - 4) - p["background_loss"] - g3,
            (g3 - c * ((eta - 4) * (eta - 3) + eta - 5)) / 3 + p["heating"] / q["temperature"],
        )

    def control_at(self, p, y, eta):
        fraction = eta * p["initial_temperature"] * np.exp(y[1]) / p["initial_depth"]
        return p["initial_depth"] * min(fraction, 0.99) ** (1 / (1 - p["frequency_exponent"]))

    def ceiling(self, p):
        return p["initial_depth"]

    def draw(self, rng):
        species = pick(rng, self.SPECIES)
        atoms, temperature = between(rng, 1e6, 1e7), between(rng, 7e-6, 1e-4)
        omega = k * temperature / hbar * (between(rng, 1e-4, 5e-3) / atoms) ** (1 / 3)
        parameters = {
            "species": species,
            "initial_atoms": atoms,
            "initial_temperature": temperature,
            "initial_depth": rounded(temperature * rng.uniform(8, 11)),
            "trap_frequency": rounded(omega / math.tau),
            "frequency_exponent": pick(rng, (0.5, 0.4, 0.35), (0.6, 0.2, 0.2)),
            "scattering_length": self.SPECIES[species][0],
            "three_body_loss": self.SPECIES[species][1] * (rng.random() < 0.8),
        }
        p = self.values(parameters)
        time = between(rng, 1e3, 2e4) / self.collisions(
            p, self.quantities(p, (0, 0), self.ceiling(p))
        )
        return parameters | {
            "background_loss": between(rng, 0.02 / time, 0.5 / time),
            "heating": between(rng, 1e-4 * temperature / time, 5e-3 * temperature / time, 0.15),
        }, time


class Optical(Gas):
    """Like beams. The limit on the period's rate leaves no runaway."""

    control, amount, etas, least_gain = "power", "atoms", (6.0, 8.0), 3.0
    states, starts_at_ceiling = 3, True
    spreads: ClassVar = {"initial_atoms": 15, "initial_temperature": 4, "waist": 2}
    defaults: ClassVar = Gas.defaults | {"wavelength": 1064e-9, "gravity": 9.81, "spin_states": 1}
    own_limits: ClassVar = {"eta": {"min": 5.0}, "period": {"rate": 0.05}}
    moved_by_control = ("temperature", "density")
    POLARIZABILITY: ClassVar = {"7Li": 270, "23Na": 237, "87Rb": 687, "174Yb": 160}

    def quantities(self, p, y, u, xp=np):
        return crossed.cloud(p, y, u, xp)[2]

    def rates(self, p, y, u, xp=np):
        return crossed.rates(p, y, u, xp)

    def control_at(self, p, y, eta):
        def miss(power):
            return self.quantities(p, y, power)["eta"] - eta

        ends = 1.01 * crossed.load(p, 2 * crossed.light_depth(p, 1)), self.ceiling(p)
        if miss(ends[0]) * miss(ends[1]) > 0:
            return ends[int(miss(ends[1]) < 0)]
        return brentq(miss, *ends, rtol=1e-3)

    def ceiling(self, p):
        return p["initial_power"]

    def draw(self, rng):
        species = pick(rng, self.POLARIZABILITY)
        parameters = {
            "species": species,
            "polarizability": self.POLARIZABILITY[species],
            "scattering_length": Evaporation.SPECIES[species][0],
            "three_body_loss": Evaporation.SPECIES[species][1],
            "waist": between(rng, 30e-6, 100e-6),
            "crossing_angle": math.radians(pick(rng, (90, 60, 20), (0.5, 0.2, 0.3))),
            "initial_atoms": between(rng, 3e5, 5e6),
        }
        depth = between(rng, 8e-5, 5e-4)
        parameters["initial_power"] = rounded(k * depth / crossed.light_depth(parameters, 1))
        parameters["initial_temperature"] = rounded(depth / rng.uniform(8, 11))
        p = self.values(parameters)
        first = self.quantities(p, (0, 0), self.ceiling(p))
        time = between(rng, 2e3, 3e4) / Evaporation().collisions(p, first)
        return parameters | {"background_loss": between(rng, 0.02 / time, 0.5 / time)}, time


GASES = {
    "feshbach": Feshbach(),
    "feshbach_scaled": Scaled(),
    "feshbach_trap": Trap(),
    "feshbach_wide": Wide(),
    "evaporation": Evaporation(),
    "optical_trap": Optical(),
}
