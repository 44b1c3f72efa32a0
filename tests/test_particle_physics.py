"""The particles against what is known exactly. Bounds on noise are four standard deviations."""

import math

import numpy as np
import pytest
from beams import BOHR, RUBIDIUM, need_numba, potential
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.constants import hbar, k
from scipy.integrate import quad, solve_ivp
from test_lab_models import DECAY, POTASSIUM, by_quad, integrated, uniform_psd, widths

need_numba()

from ocp.models import _beam_particles as beams  # noqa: E402
from ocp.models import _cloud, _dsmc  # noqa: E402
from ocp.models import _round_particles as round_traps  # noqa: E402

MASS = RUBIDIUM["mass"]
QUIET = RUBIDIUM | {"background_loss": 0, "three_body_loss": 0}
# At eta = 550 the crossing is harmonic, and no atom leaves.
DEEP = QUIET | {"initial_temperature": 0.2e-6, "initial_atoms": 2e3, "gravity": 0}
RESONANT = {
    "mass": POTASSIUM, "initial_temperature": 1e-6, "initial_density": 1e19, "decay_rate": DECAY,
    "width": 47.5e-9, "field_offset": 0, "background_loss": 0, "two_body_loss": 0,
    "three_body_loss": 0, "heating": 0,
}  # fmt: skip


def rng():
    return np.random.default_rng(0)


def ramp(duration, **controls):
    time = np.linspace(0, duration, 201)
    return {"time": time} | {name: f(time) + 0 * time for name, f in controls.items()}


def energies(cloud, p):
    return MASS / 2 * (cloud.v**2).sum(axis=0) + potential(p, p["initial_power"], *cloud.r)


def mean_omega(p):
    """Of like beams with no gravity."""
    depth = -potential(p, p["initial_power"], 0, 0, 0)
    vertical = math.sqrt(4 * depth / MASS) / p["waist"]
    return vertical * (math.sin(p["crossing_angle"]) / 2) ** (1 / 3)


def peak(p, atoms, temperature):
    return atoms * (MASS * mean_omega(p) ** 2 / (math.tau * k * temperature)) ** 1.5


@settings(max_examples=15)
@given(st.floats(10, 170), st.floats(0.3, 3), st.floats(5e-6, 1e-4), st.integers(0, 99))
def test_the_force_is_the_gradient_of_the_potential(degrees, ratio, waist, seed):
    p = QUIET | {"crossing_angle": math.radians(degrees), "power_ratio": ratio, "waist": waist}
    trap, random = beams.Trap.of(p), np.random.default_rng(seed)
    r = waist * random.normal(size=(3, 40))
    r[:2] += np.outer([trap.beams.cos, trap.beams.sin], waist * np.geomspace(0.1, 300, 40))
    found, h = np.empty_like(r), 1e-5 * waist * np.eye(3)[..., None]
    _dsmc._accelerate(r, found, 4 * trap.per_watt, trap.beams)
    slopes = [(potential(p, 4, *(r - d)) - potential(p, 4, *(r + d))) / 2e-5 / waist for d in h]
    assert MASS * found == pytest.approx(np.array(slopes), abs=1e-7 * np.abs(slopes).max())


def test_a_flight_is_newtons():
    p = QUIET | {"scattering_length": 0, "crossing_angle": 0.6}
    cloud, power = beams.load(p, 4, rng()), lambda t: 4 - 1e3 * t

    def newton(t, y):
        r, h = y[:3], 1e-10 * np.eye(3)
        pull = [potential(p, power(t), *(r - d)) - potential(p, power(t), *(r + d)) for d in h]
        return [*y[3:], *(np.array(pull) / 2e-10 / MASS)]

    exact = solve_ivp(newton, (0, 2e-3), [*cloud.r[:, 0], *cloud.v[:, 0]], rtol=1e-8, atol=1e-13)
    size = np.abs(exact.y[:3]).max()
    beams.play(cloud, p, ramp(2e-3, power=power), 4)
    # Verlet's phase is off by (omega dt)^2 / 24 in each of these 8 radians.
    assert cloud.r[:, 0] == pytest.approx(exact.y[:3, -1], abs=8 * beams.PHASE**2 / 24 * size)


@pytest.mark.parametrize("scattering_length", [0, 98 * BOHR])
def test_energy_is_conserved(scattering_length):
    """Over 230 periods, and with collisions some 150 of them an atom."""
    p = QUIET | {"scattering_length": scattering_length, "initial_temperature": 6e-6}
    p["initial_atoms"] = 1e5
    cloud = beams.load(p, 1000, rng())
    before = energies(cloud, p)
    beams.play(cloud, p, ramp(0.3, power=lambda t: 4), 1000)
    change = (energies(cloud, p) - before) / (k * 6e-6)
    assert abs(change.mean()) < 3e-3
    assert (change.std() > 1) if scattering_length else (change.std() < beams.PHASE**2 / 4)


@pytest.mark.parametrize(("spins", "bohrs", "factor"), [(1, 98, 1), (2, 200, 1), (1, 3000, 0.01)])
def test_a_thermal_cloud_collides_at_the_rate_of_kinetic_theory(spins, bohrs, factor):
    a, speed = bohrs * BOHR, math.sqrt(2 * k * 0.2e-6 / MASS)  # of the relative motion
    p = DEEP | {"spin_states": spins, "scattering_length": a, "rate_factor": factor}
    sigma = factor * (8 if spins == 1 else 4 / 2) * math.pi * a**2  # half the atoms are unlike

    def flux(x):
        unitarity = 1 + (MASS / 2 * x * speed / hbar * a) ** 2
        return sigma / unitarity * x * speed * math.sqrt(2 / math.pi) * x**2 * math.exp(-(x**2) / 2)

    cloud = beams.load(p, 16000, rng())
    beams.play(cloud, p, ramp(0.01, power=lambda t: 4), 16000)
    exact = peak(p, 2e3, 0.2e-6) / 2**1.5 * quad(flux, 0, 12)[0]
    # The sample's own mean density is uncertain by 1 %.
    assert 2 * cloud.scattered / 2e3 / 0.01 == pytest.approx(exact, rel=0.04)


def test_an_anisotropy_relaxes_at_four_fifths_of_the_collision_rate():
    """That is p / viscosity for hard spheres. The end is Maxwell's distribution."""
    n, random, law = 100_000, rng(), _dsmc.Law(cross_section=1.0)
    v = _cloud.thermal(n, 1.0, random) * np.sqrt([[1.4], [0.8], [0.8]])

    def excess():
        return np.mean(v[0] ** 2) / np.mean(v**2) - 1

    before, alive = excess(), np.ones(n, bool)
    each = 2 * _dsmc.run_box(v, alive, 3 * n // 2, law, 8.0, random) / n
    assert math.log(before / excess()) / each == pytest.approx(0.8, abs=0.08)
    v = random.choice([-1.0, 1.0], (3, n // 5))
    _dsmc.run_box(v, alive, 4 * n, law, 8.0, random)
    assert np.mean(v**2) == pytest.approx(1, rel=1e-12)
    assert np.mean(v**4) == pytest.approx(3, abs=4 * math.sqrt(24 / v.size))


def test_a_kicked_cloud_shares_its_energy_among_the_axes():
    p = DEEP | {"crossing_angle": 1.0}
    cloud = beams.load(p, 4000, rng())
    cloud.v[2] *= 2
    bottom = potential(p, 4, 0, 0, 0)
    final = (energies(cloud, p).mean() - bottom) / 3  # k_B T
    beams.play(cloud, p, ramp(0.1, power=lambda t: 4), 4000)
    assert MASS * np.mean(cloud.v**2, axis=1) == pytest.approx(final, rel=4 * math.sqrt(2 / 4000))
    assert final / k == pytest.approx(0.2e-6 * 9 / 6, rel=0.04)


def test_a_slow_opening_keeps_the_phase_space_density():
    advance = beams.start(DEEP, 4000, rng())
    before = advance(DEEP, ramp(0, power=lambda t: 4))
    after = advance(DEEP, ramp(0.1, power=lambda t: 4 / 9 ** (t / 0.1)))
    assert after["atoms"] == 2e3
    assert after["temperature"] == pytest.approx(0.2e-6 / 3, rel=0.04)
    exact = 2e3 * (hbar * mean_omega(DEEP) / (k * 0.2e-6)) ** 3
    assert before["psd"] == pytest.approx(exact, rel=1e-3)
    assert before["density"] == pytest.approx(peak(DEEP, 2e3, 0.2e-6), rel=0.08)
    assert after["peak_psd"] == pytest.approx(exact, rel=0.15)


def test_losses_and_heating_in_a_harmonic_well():
    p = DEEP | {"background_loss": 2, "three_body_loss": 1.5e-38, "heating": 0.3e-6}

    def rates(t, atoms, temperature):
        three = 1.5e-38 * peak(p, atoms, temperature) ** 2 / 3**1.5
        return -2 - three, three / 3 + 0.3e-6 / temperature

    found = beams.start(p, 8000, rng())(p, ramp(0.1, power=lambda t: 4))
    exact = integrated(rates, [2e3, 0.2e-6], 0.1)
    assert exact[0] < 0.6 * 2e3 * math.exp(-0.2)  # so that three-body loss is what is tested
    assert [found["atoms"], found["temperature"]] == pytest.approx(exact, rel=0.04, abs=0)


def test_a_depth_factor_deepens_the_trap_and_keeps_its_frequencies():
    plain, deeper = (beams.Trap.of(QUIET | {"depth_factor": f}) for f in (1, 2.5))
    depths = 0.3 * plain.per_watt, 0.3 * deeper.per_watt
    assert deeper.barrier(depths[1]) == pytest.approx(2.5 * plain.barrier(depths[0]))
    assert deeper.mean_omega(depths[1]) == pytest.approx(plain.mean_omega(depths[0]))


@settings(max_examples=10)
@given(st.floats(5e-8, 3e-6), st.floats(1, 9))
def test_the_resonant_loss_has_the_thermal_average_of_the_wide_model(temperature, eta):
    law, g2 = round_traps.resonant(RESONANT, eta * temperature), 4 * k * temperature / POTASSIUM
    (elastic, decay), speed = widths(temperature), math.sqrt(g2 / 4)

    def weighted(x):
        scatters, loses = _dsmc.coefficients(law, x * g2)
        assert scatters / loses == pytest.approx(elastic * x**1.5 / decay)
        assert x > 12 or scatters + loses <= ceiling
        return loses * 2 * math.sqrt(x / math.pi) * math.exp(-x)

    ceiling = _dsmc.highest(law, speed)
    exact = 2**1.5 * DECAY * uniform_psd(1, temperature) * by_quad(eta, elastic, decay)[0]
    found = quad(weighted, 0, 50, points=[eta], epsabs=0, epsrel=1e-6, limit=200)[0]
    assert found == pytest.approx(exact, rel=1e-5, abs=0)


def test_a_resonant_gas_in_a_box_follows_its_rate_equations():
    p = RESONANT | {"background_loss": 0.2, "two_body_loss": 3e-20, "heating": 1e-7}

    def rates(t, n, temperature):
        i0, i1 = by_quad((4.5e-6 - 2e-6 * t) / temperature, *widths(temperature))
        strength = 2**1.5 * DECAY * uniform_psd(n, temperature)
        return -strength * i0 - 0.2 - 3e-20 * n, 1e-7 / temperature - strength * (i1 / 3 - i0 / 2)

    advance = round_traps.feshbach_box(p, 10_000, rng())
    found = advance(p, ramp(0.5, resonance_energy=lambda t: 4.5e-6 - 2e-6 * t))
    exact = integrated(rates, [1e19, 1e-6], 0.5)
    assert [found["density"], found["temperature"]] == pytest.approx(exact, rel=0.04, abs=0)


def test_a_resonant_gas_in_a_trap_follows_its_rate_equations():
    p = RESONANT | {"initial_atoms": 2e6, "trap_frequency": 100, "decay_rate": 10 * DECAY}

    def rates(t, atoms, temperature):
        elastic, decay = widths(temperature)
        i0, i1 = by_quad(5e-6 / temperature, elastic, 10 * decay)
        strength = 10 * DECAY * atoms * (hbar * math.tau * 100 / (k * temperature)) ** 3
        return -strength * i0, strength * (i0 / 2 - i1 / 6)

    found = round_traps.feshbach_trap(p, 4000, rng())(p, ramp(0.2, resonance_energy=lambda t: 5e-6))
    exact = integrated(rates, [2e6, 1e-6], 0.2)
    assert exact[0] < 1.6e6
    assert [found["atoms"], found["temperature"]] == pytest.approx(exact, rel=0.05, abs=0)


def test_a_truncated_harmonic_trap_keeps_the_atoms_below_its_depth():
    """With no collisions, a share P(3, eta) stays, and its kinetic temperature is P(4) / P(3)."""
    p = QUIET | {"trap_frequency": 500, "initial_depth": 48e-6, "frequency_exponent": 0.5}
    p["scattering_length"] = 0
    found = round_traps.evaporation(p, 40_000, rng())(p, ramp(2e-3, depth=lambda t: 48e-6))
    three, four = 1 - 13 * math.exp(-4), 1 - (13 + 64 / 6) * math.exp(-4)
    assert found["atoms"] == pytest.approx(1e6 * three, rel=0.012)
    assert found["temperature"] == pytest.approx(12e-6 * four / three, rel=0.02)
