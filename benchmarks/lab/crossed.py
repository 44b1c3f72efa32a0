"""The equations of `optical_trap`, written again in SI, for like beams and unit factors.

The state is ln(atoms), ln(Theta / omega), each over its start, and the share of atoms in the arms.
"""

import math
from types import SimpleNamespace

from scipy.constants import c, hbar, k, value

BOHR = value("Bohr radius")
ANHARMONIC, SWELLING = 4.24, 4.27
REFILL, EXCESS = {"arm": 0.866, "down": 2.08}, {"arm": -1.31, "down": -2.02}
MIXING, FLUX_EXCESS = 0.259, 2.09
TRANSIT, ENTRY, STAY = 1.16, 0.828, 2.12


def light_depth(p, power):
    """Of one beam, in joules, were there no gravity."""
    return 4 * BOHR**3 * p["polarizability"] * power / (c * p["waist"] ** 2)


def load(p, light):
    """The weight of an atom over the largest force of this much light."""
    return p["mass"] * p["gravity"] * p["waist"] * math.sqrt(math.e) / (2 * light)


def cut(p, light, xp):
    """The vertical well, by the model's own approximations to the two branches of Lambert's W."""
    x = load(p, light) ** 2
    held = 2 * x / (1 + x + xp.sqrt((1 - x) ** 2 + 4e-4 * x**2))
    root, log = xp.sqrt(2 * (1 - held)), -xp.log(held + 1e-30)
    sag = xp.sqrt(held / (1 + 1 / (1 / root + 1 / (math.e - 1) - math.sqrt(0.5)))) / 2
    lip = xp.sqrt(1 + log + xp.log(1 + xp.sqrt(2 * log) + log / 1.5)) / 2
    near, far = xp.exp(-2 * sag**2), xp.exp(-2 * lip**2)
    return SimpleNamespace(
        bottom=-light * near - p["mass"] * p["gravity"] * p["waist"] * sag,
        depth=light * (near - far - 2 * xp.sqrt(held / math.e) * (lip - sag)),
        near=near,
        far=far,
        softness=near**1.5 * xp.sqrt(1 - 4 * sag**2),
    )


def trap(p, power, xp):
    light = 2 * light_depth(p, power + 1e-12 * p["initial_power"])
    both, one = cut(p, light, xp), cut(p, light / 2, xp)
    divergence = p["wavelength"] / (math.pi * p["waist"])
    trace = 1 + divergence**2 / 2
    determinant = (math.sin(p["crossing_angle"]) * (1 - trace / 2)) ** 2 + trace - 1
    weak = 2 * determinant / (trace + xp.sqrt(trace**2 - 4 * determinant + 1e-12))
    fastest = xp.sqrt(4 * light / p["mass"]) / p["waist"]
    return SimpleNamespace(
        light=light / k,
        scale=light / k * both.softness,
        barrier={"arm": (one.bottom - both.bottom) / k, "down": both.depth / k},
        arm_depth=one.depth / k,
        far=both.far,
        flux=fastest * both.softness / math.tau,
        aperture=4 * xp.sqrt(determinant),
        fastest=fastest,
        omega=fastest * (xp.sqrt(determinant) * both.softness) ** (1 / 3),
        period=math.tau / (fastest * xp.sqrt(both.near * weak)),
        swings=fastest * divergence / (math.tau * TRANSIT),
        overload=xp.fmax(load(p, light) - 1, 0),
    )


def cloud(p, y, power, xp):
    """The trap, Theta over the temperature, and the quantities by name."""
    first, now, start = (
        trap(p, p["initial_power"], xp),
        trap(p, power, xp),
        p["initial_temperature"],
    )
    theta = (start + ANHARMONIC * start**2 / first.scale) * xp.exp(y[1]) * now.omega / first.omega
    ratio = 0.5 + xp.sqrt(0.25 + ANHARMONIC * theta / now.scale)
    atoms, temperature = p["initial_atoms"] * xp.exp(y[0]), theta / ratio
    a, b = now.barrier.values()
    depth = 2 * a * b / (a + b + xp.sqrt((a - b) ** 2 + 6e-5 * a * b))
    swollen = 1 + SWELLING * temperature / now.scale
    radius = xp.sqrt(math.tau * k * temperature / p["mass"]) / now.omega
    quantities = {
        "power": power,
        "atoms": atoms,
        "temperature": temperature,
        "density": atoms / radius**3 / swollen,
        "psd": atoms / p["spin_states"] * (hbar / k * now.omega / temperature) ** 3,
        "eta": depth / temperature,
        "period": now.period,
    }
    return now, ratio, quantities


def rates(p, y, power, xp):
    now, ratio, q = cloud(p, y, power, xp)
    temperature, a, kept = q["temperature"], p["scattering_length"], xp.exp(y[0])
    speed = xp.sqrt(8 * k * temperature / (math.pi * p["mass"]))
    elastic = q["density"] * speed * 8 * math.pi * (a / p["spin_states"]) ** 2
    elastic = elastic / math.sin(p["crossing_angle"]) ** MIXING
    apertures = {"arm": now.aperture, "down": 1 / (now.far + temperature / (4 * now.light))}
    rate, energy, flowing = {}, {}, {}
    for way, barrier in now.barrier.items():
        eta, flux = barrier / temperature, now.flux * apertures[way]
        unitarity = 1 + p["mass"] * k * barrier / 2 * (a / hbar) ** 2
        starved = flux * unitarity / (REFILL[way] * elastic)
        flowing[way] = 1 / (1 + xp.sqrt(starved) + starved)
        rate[way] = (2 if way == "arm" else 1) * flux * flowing[way] * xp.exp(-eta)
        energy[way] = (eta + EXCESS[way] + FLUX_EXCESS * flowing[way]) * (1 - xp.exp(-eta))

    def bound(share):
        x = share * now.arm_depth / temperature
        return 1 - (1 + x * (1 + x / 2)) * xp.exp(-x)

    back = now.swings * flowing["arm"] * bound(STAY) * y[2]
    dropped = 5 * now.swings * (1 - bound(STAY)) + p["background_loss"]
    three = p["three_body_loss"] * q["density"] ** 2 / math.sqrt(27) / ratio
    fall = now.fastest * now.overload**3 / (now.overload**2 + 1e-4) ** 1.25 / (64 * math.e) ** 0.25
    lost = sum(rate.values()) + three + p["background_loss"] + fall / (1 + 1 / q["atoms"])
    gained = back / kept * energy["arm"] + three * (3 * ratio - 1) / 2
    return (
        back / kept - lost,
        (gained - sum(rate[way] * energy[way] for way in rate)) / 3 + p["heating"] / temperature,
        rate["arm"] * bound(ENTRY) * kept - back - dropped * y[2],
    )
