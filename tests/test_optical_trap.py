"""`optical_trap`: its geometry against SciPy, its limits in closed form, and what it refuses."""

import functools
import math

import numpy as np
import pytest
from beams import ATOMS, RAMP, RUBIDIUM, TEMPERATURES, TIMES, geometry, need_numba
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.constants import atomic_mass, hbar, k
from test_lab_models import along, codes, integrated

import ocp
from ocp.methods.answer import played
from ocp.result.describe import describe
from ocp.tasks.schedules import read_schedule
from ocp.verification.playback import Player

AXES = ("weak_frequency", "strong_frequency", "vertical_frequency")


def replay(ramp, **changes):
    """`ocp.simulate`, without its search for an optimum to compare with."""
    duration = ramp["time"][-1]
    problem = ocp.Problem(
        "optical_trap", parameters=RUBIDIUM | changes, maximize="psd", duration=duration
    )
    player = Player(problem._statement)
    with np.errstate(all="ignore"):
        answer = played(player, read_schedule(player, ramp, None)[0])
        return ocp.Solution(describe(problem, answer, "simulate", None, unchecked=True))


def hold(duration=1e-6, power=4, **changes):
    return replay({"time": [0, duration], "power": [power] * 2}, initial_power=power, **changes)


@functools.cache
def optimum():
    return ocp.solve(ocp.load("crossed_trap"))


@settings(max_examples=25)
@given(st.floats(10, 170), st.floats(0.4, 2.5), st.floats(0.06, 1), st.sampled_from([0, 9.81]))
def test_the_depth_and_the_frequencies_are_those_of_the_potential(degrees, ratio, power, gravity):
    trap = {"crossing_angle": math.radians(degrees), "power_ratio": ratio, "gravity": gravity}
    assume(power * (1 + ratio) > 0.21)  # gravity spills it at 0.186 W
    depth, frequencies = geometry(RUBIDIUM | trap, power)
    first = hold(power=power, initial_temperature=depth / 9, **trap).at(0)
    assert first["depth"] == pytest.approx(depth, rel=5e-3)
    assert [first[axis] for axis in AXES] == pytest.approx(frequencies, rel=5e-3)
    assert first["trap_frequency"] == pytest.approx(frequencies.prod() ** (1 / 3), rel=5e-3)
    assert [first["temperature"], first["atoms"]] == pytest.approx([depth / 9, 1e6], rel=1e-9)


def test_the_rubidium_run_of_other_particle_programs():
    found = replay(RAMP).at(TIMES)
    assert found["atoms"] == pytest.approx(ATOMS, rel=0.05)
    assert found["temperature"] == pytest.approx(TEMPERATURES, rel=0.05)


def test_a_deep_trap_is_harmonic():
    """Opening it keeps T / omega, and the losses are those of a Gaussian cloud."""
    gas = {"initial_temperature": 2e-8, "initial_atoms": 100, "gravity": 0, "heating": 1e-8}
    omega = math.tau * geometry(RUBIDIUM | gas, 4)[1].prod() ** (1 / 3)

    def rates(t, atoms, temperature):
        share = 1 - 0.75 * t
        peak = atoms * (RUBIDIUM["mass"] * omega**2 * share / (math.tau * k * temperature)) ** 1.5
        three = 1e-40 * peak**2 / 3**1.5
        return -0.1 - three, three / 3 + 1e-8 / temperature - 0.75 / share / 2

    final = replay({"time": [0, 1], "power": [4, 1]}, three_body_loss=1e-40, **gas).final
    atoms, temperature = integrated(rates, [100, 2e-8], 1)
    assert [final["atoms"], final["temperature"]] == pytest.approx([atoms, temperature], rel=2e-3)
    exact = atoms * (hbar * omega / 2 / (k * temperature)) ** 3
    assert [final["psd"], final["peak_psd"]] == pytest.approx([exact, exact], rel=5e-3)


def test_two_spin_states_collide_a_quarter_as_often_and_each_has_half_the_psd():
    mixture, bosons = replay(RAMP, spin_states=2).final, replay(RAMP, rate_factor=0.25).final
    assert mixture["atoms"] == pytest.approx(bosons["atoms"], rel=1e-9)
    assert mixture["psd"] == pytest.approx(bosons["psd"] / 2, rel=1e-9)


@pytest.mark.parametrize(("species", "spins", "sign"), [("40K", 2, -1), ("87Rb", 1, 1)])
def test_a_time_of_flight_shows_the_energy_of_an_ideal_quantum_gas(species, spins, sign):
    """In a harmonic well psd = +-Li_3(+-z), and E / 3 N k T = Li_4(+-z) / Li_3(+-z)."""
    mass = {"40K": 39.963998, "87Rb": 86.909181}[species] * atomic_mass
    cold = {"mass": mass, "spin_states": spins, "initial_temperature": 5e-6}
    n = np.arange(1, 40)
    third, fourth = (sign * np.sum((sign * 0.2) ** n / n**power) for power in (3, 4))
    atoms = 1e6 * third / hold(**cold).at(0)["psd"]
    first = hold(initial_atoms=atoms, **cold).at(0)
    excess = first["release_temperature"] / first["temperature"] - 1
    assert excess == pytest.approx(fourth / third - 1, rel=0.05)  # the next order in the psd


def test_a_depth_factor_is_a_deeper_trap_with_the_same_frequencies():
    """Four times the depth in twice the waist, and with the same Rayleigh length in waists."""
    wider = {"waist": 120e-6, "polarizability": 16 * 687, "wavelength": 2128e-9, "gravity": 19.62}
    scaled, real = replay(RAMP, depth_factor=4).final, replay(RAMP, **wider).final
    for name in ("atoms", "temperature", "eta", "trap_frequency"):
        assert scaled[name] == pytest.approx(real[name], rel=1e-8)
    assert scaled["depth"] == pytest.approx(real["depth"] / 4)


@settings(max_examples=12)
@given(
    st.lists(st.sampled_from([0, 0.01, 0.09, 4]) | st.floats(0, 4), min_size=2, max_size=5),
    st.floats(1e-3, 2),
    st.sampled_from([0, 9.81]),
    st.floats(2e-6, 35e-6),
)
def test_no_ramp_creates_atoms(powers, duration, gravity, temperature):
    ramp = {"time": np.linspace(0, duration, len(powers)), "power": powers}
    losses = {"background_loss": 0, "three_body_loss": 0}
    solution = replay(ramp, gravity=gravity, initial_temperature=temperature, **losses)
    in_arms = along(solution, "arm_fraction")
    total = along(solution, "atoms") / 1e6 + in_arms
    assert total[0] == pytest.approx(1) and in_arms.min() > -1e-9
    assert np.diff(total).max() < 1e-9


def test_a_spilled_trap_loses_its_gas():
    solution = replay({"time": [0, 1, 1.2], "power": [4, 0.08, 0.08]})
    assert {"spilled", "shallow"} <= codes(solution)
    assert solution.final["atoms"] < 1e3 and solution.final["depth"] < 1e-10


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, set()),
        ({"initial_temperature": 30e-6}, {"shallow"}),
        ({"initial_atoms": 1e7}, {"hydrodynamic"}),
        ({"mass": "39.964 u"}, {"fermion"}),
        ({"mass": "39.964 u", "spin_states": 2}, set()),
        ({"crossing_angle": "5 deg"}, {"single_beam"}),
        ({"power_ratio": 3}, {"single_beam"}),
    ],
)
def test_warnings(changes, expected):
    assert codes(hold(**changes)) == expected


@pytest.mark.parametrize(
    "ramp", [{"time": [0, 0.1], "power": [3, 3]}, {"time": [0, 0.002], "power": [4, 2]}]
)
def test_a_ramp_that_the_trap_cannot_follow_is_warned_of(ramp):
    assert "limit" in codes(replay(ramp))


@pytest.mark.parametrize("power", [0.3, 0.05])
def test_a_trap_that_does_not_hold_the_gas_is_refused_with_its_depth(ocp_cli, power):
    code, _, err = ocp_cli("solve", "crossed_trap", "--set", f"parameters.initial_power={power} W")
    depth = geometry(RUBIDIUM, power)[0] if power > 0.1 else 0
    assert code == 2 and "initial_power" in err
    assert float(err.partition(" uK deep")[0].split()[-1]) == pytest.approx(1e6 * depth, abs=0.02)


def test_spin_states_are_whole():
    with pytest.raises(ocp.InputError, match=r"spin_states.*1\.5"):
        hold(spin_states=1.5)


def test_the_optimum_does_only_what_the_trap_can():
    solution, t = optimum(), np.linspace(0, optimum().duration, 2001)
    power = solution.at(t)["power"]
    assert power[0] == pytest.approx(4, rel=1e-6) and solution.final["psd"] == pytest.approx(0.5)
    assert np.abs(np.gradient(solution.at(t)["period"], t)).max() < 0.0501
    depths = [geometry(RUBIDIUM, x)[0] for x in power[::200]]
    assert min(depths / solution.at(t[::200])["temperature"]) > 4.95
    assert solution.objective > ATOMS[-1]  # the exponential ramp, which ends near that psd


def test_particles_keep_the_optimums_promise():
    need_numba()
    found = ocp.simulate(ocp.load("crossed_trap"), optimum(), particles=4000)
    assert found.final["atoms"] == pytest.approx(optimum().objective, rel=0.2)
    assert found.final["psd"] == pytest.approx(0.5, rel=0.3)
    assert codes(found) == set()


def test_the_summary_gives_what_a_laboratory_can_check():
    depth, frequencies = geometry(RUBIDIUM, 4)
    text = repr(optimum())
    assert f"{1e6 * depth:.1f}" in text or f"{1e6 * depth:.2f}" in text
    assert all(f"{frequency:.4g} Hz" in text for frequency in frequencies)
