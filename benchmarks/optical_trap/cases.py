"""Seeded traps, gases and ramps, and the model as a plain function to play them on."""

import functools
import math
from dataclasses import dataclass

import casadi as ca
import numpy as np
from ocp.models.optical_trap import SHALLOW, Fitted, declare
from scipy import constants
from scipy.optimize import brentq

import ocp

BOHR = constants.value("Bohr radius")
# Polarizability near 1064 nm (au), spin states, a range of a (bohr), three-body loss (m^6/s).
# They need only be typical.
SPECIES = {
    "6Li": (270, 2, (250, 900), 0),
    "7Li": (270, 1, (100, 300), 0),
    "23Na": (237, 1, (52, 60), 2e-42),
    "39K": (599, 1, (60, 200), 1e-41),
    "40K": (599, 2, (150, 200), 0),
    "84Sr": (240, 1, (120, 125), 1e-41),
    "87Rb": (687, 1, (98, 99), 4.3e-41),
    "133Cs": (1163, 1, (200, 300), 1e-39),
    "174Yb": (160, 1, (104, 106), 4e-42),
}
SHOWN = ("atoms", "temperature", "density", "arm_fraction", "eta", "psd", "depth", "period")
SHOWN += ("trap_frequency",)
STEPS = 1000  # of RK4; an arm empties at up to some hundreds a second
PHASE = 25_000  # radians of the fastest oscillation, which is what particles cost


@dataclass(frozen=True)
class Case:
    parameters: dict  # SI, by the model's names
    kind: str
    time: np.ndarray
    power: np.ndarray

    def __str__(self):
        p = self.parameters
        angle = math.degrees(p["crossing_angle"])
        return f"{p['mass'] / constants.u:3.0f} u, {1e6 * p['waist']:3.0f} um, {angle:2.0f} deg"


@functools.cache
def equations():
    """The parameters' names; and as functions, the start and (dx/dt, SHOWN), with `Fitted` free."""
    model = ocp.Model("free")
    free = Fitted(*(model.parameter(name) for name in Fitted._fields))
    declare(model, free)
    names = list(model._parameters)[len(free) :]
    symbol = {name: x.expression for name, x in model._quantities.items()}
    p = ca.vcat([x.symbol for x in model._parameters.values()])
    x = ca.vcat([symbol[name] for name in model._states])
    rates = ca.vcat([model._rates[name] for name in model._states])
    shown = ca.vcat([symbol[name] for name in SHOWN])
    start = ca.Function("start", [p], [ca.vcat([s.initial for s in model._states.values()])])
    return names, start, ca.Function("f", [x, symbol["power"], p], [rates, shown], {"cse": True})


def vector(parameters, fitted=None):
    return [*(Fitted() if fitted is None else fitted), *map(parameters.get, equations()[0])]


@functools.cache
def stepper():
    """(x, the power at a step's start, middle and end, p, its length) -> the next x."""
    f = equations()[2]
    x, p, u, h = f.sx_in(0), f.sx_in(2), ca.SX.sym("u", 3), ca.SX.sym("h")
    k1 = f(x, u[0], p)[0]
    k2 = f(x + h / 2 * k1, u[1], p)[0]
    k3 = f(x + h / 2 * k2, u[1], p)[0]
    k4 = f(x + h * k3, u[2], p)[0]
    after = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    step = ca.Function("step", [x, u, p, h], [after], {"cse": True})
    return step, step.mapaccum(STEPS)


def predicted(case, fitted=None):
    """The rate equations at 101 even times, by name."""
    (_, start, f), p = equations(), vector(case.parameters, fitted)
    power = np.interp(np.linspace(0, case.time[-1], 2 * STEPS + 1), case.time, case.power)
    stages = np.array([power[:-1:2], power[1::2], power[2::2]])
    x = ca.horzcat(start(p), stepper()[1](start(p), stages, p, case.time[-1] / STEPS))
    shown = f(x[:, :: STEPS // 100], power[None, :: STEPS // 50], p)[1]
    return dict(zip(SHOWN, shown.full(), strict=True))


def at_first(parameters, power):
    (_, start, f), p = equations(), vector(parameters)
    return dict(zip(SHOWN, f(start(p), power, p)[1].elements(), strict=True))


def in_si(given):
    """Every parameter as a number, the defaults included."""
    problem = ocp.Problem("optical_trap", parameters=given, maximize="psd", duration=1)
    return dict(problem._statement.values)


def log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def gas(species, rng):
    """A random trap and gas, or None if no laboratory would evaporate it."""
    alpha, spins, lengths, three_body = SPECIES[species]
    waist = log_uniform(rng, 25e-6, 160e-6)
    per_watt = 4 * BOHR**3 * alpha / (constants.c * constants.k * waist**2)
    given = {
        "species": species,
        "polarizability": alpha,
        "spin_states": spins,
        "scattering_length": log_uniform(rng, *lengths) * BOHR,
        "three_body_loss": three_body,
        "background_loss": log_uniform(rng, 0.02, 0.2),
        "waist": waist,
        "crossing_angle": math.radians(rng.choice([90, 90, 60, 35, 20, 15])),
        "power_ratio": rng.choice([1, 1, 1, 0.9, 0.7, 0.5]),
        "gravity": 0 if rng.random() < 0.1 else 9.81,
        "initial_power": log_uniform(rng, 20e-6, 400e-6) / per_watt,
        "initial_atoms": log_uniform(rng, 2e5, 6e6),
        "initial_temperature": 1e-12,
    }
    if given["initial_power"] > 120:
        return None
    try:
        p = in_si(given)
    except ocp.InputError:  # gravity spills it
        return None
    p["initial_temperature"] = at_first(p, p["initial_power"])["depth"] / rng.uniform(4.6, 11)
    first = at_first(p, p["initial_power"])
    speed = math.sqrt(constants.k * p["initial_temperature"] / p["mass"])
    collisions = first["density"] * 8 * math.pi * (p["scattering_length"] / spins) ** 2 * 2 * speed
    usable = first["depth"] > 10e-6 and first["psd"] < 0.1 and 100 < collisions < 3 * omega(p)
    return p if usable and three_body * first["density"] ** 2 < 3 else None


def omega(p):
    """The fastest oscillation at the start, if there were no gravity."""
    light = 4 * BOHR**3 * p["polarizability"] * p["initial_power"] * (1 + p["power_ratio"])
    return 2 * math.sqrt(light / (constants.c * p["mass"])) / p["waist"] ** 2


def ordinary(p, kind, rng):
    """A ramp from a sequencer's library, to a depth 8 to 100 times lower."""
    first, along = p["initial_power"], np.linspace(0, 1, 401)
    depth = at_first(p, first)["depth"] / log_uniform(rng, 8, 100)
    last = brentq(lambda x: at_first(p, x)["depth"] - depth, 1e-6 * first, first)
    if kind == "exponential":
        power = last + (first - last) * np.exp(-along * rng.uniform(4, 8))
    else:
        beta = rng.uniform(1, 2)
        power = first * (1 + along * ((first / last) ** (1 / beta) - 1)) ** -beta
    return along * log_uniform(rng, 0.8, 8), power


def steered(p, rng):
    """A ramp of the kind that an optimiser finds: it steers eta, and ends with a dive."""
    (_, start, f), v = equations(), vector(p)
    x, time, power = start(v), [0.0], [p["initial_power"]]
    etas, gain = [rng.uniform(6, 8.5), rng.uniform(5, 7.5)], log_uniform(rng, 20, 200)
    first, left = at_first(p, power[0])["psd"], 40
    while left and time[-1] < 8:
        rates, shown = f(x, power[-1], v)
        now = dict(zip(SHOWN, shown.elements(), strict=True))
        done = math.log(now["psd"] / first) / math.log(gain)
        diving = done >= 1 or left < 40 or now["atoms"] < 0.05 * p["initial_atoms"]
        aim, left = (4.8, left - 1) if diving else (np.interp(done, [0, 1], etas), left)
        h = min(0.004, 0.004 / max(abs(float(rates[1] / x[1])), 1e-9))
        most = min(0.05, 0.1 * h / now["period"])
        after = min(power[0], power[-1] * math.exp(np.clip(0.03 * (aim - now["eta"]), -most, most)))
        x = stepper()[0](x, [power[-1], (power[-1] + after) / 2, after], v, h)
        time.append(time[-1] + h)
        power.append(after)
    even = np.linspace(0, time[-1], 401)
    return even, np.interp(even, time, power)


def case(family, number, kinds=("exponential", "power law", "steered", "steered")):
    """Two families share no trap. A ramp is kept if the model gives no warning for half of it."""
    rng, kind = np.random.default_rng([family, number]), kinds[number % len(kinds)]
    while True:
        if not (p := gas(list(SPECIES)[number % len(SPECIES)], rng)):
            continue
        found = Case(p, kind, *(steered(p, rng) if kind == "steered" else ordinary(p, kind, rng)))
        phase = omega(p) * np.mean(np.sqrt(found.power / p["initial_power"])) * found.time[-1]
        if phase < PHASE and in_range(predicted(found))[50]:
            return found


def in_range(series, lowest=SHALLOW):
    """Up to the first time at which the model warns that it is `shallow`."""
    return np.minimum.accumulate(series["eta"]) >= lowest
