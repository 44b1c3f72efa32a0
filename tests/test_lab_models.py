"""`feshbach_trap`, `feshbach_wide` and `evaporation`, against SciPy and closed forms."""

import functools
import itertools
import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ocp.models.feshbach_wide import line_integrals
from scipy import constants
from scipy.integrate import quad, solve_ivp

import ocp
from benchmarks.exponential_ramp import DEEPEST, Ramp, best_ramp
from ocp.cli.main import main

HBAR, K_B = constants.hbar, constants.k
POTASSIUM, RUBIDIUM = (mass * constants.atomic_mass for mass in (39.96399817, 86.90918053))
DECAY = 0.9e-9 * K_B / HBAR
OMEGA = math.tau * 100  # of the scenario `trap`
TRAP_PSD = 2e6 * (HBAR * OMEGA / (K_B * 1e-6)) ** 3
SIGMA = 8 * math.pi * (98 * constants.value("Bohr radius")) ** 2


def problem(scenario, changes=None, **parameters):
    named = {f"parameters.{name}": value for name, value in parameters.items()}
    return ocp.load(scenario, named | (changes or {}))


@functools.cache
def solved(scenario, **parameters):
    return ocp.solve(problem(scenario, **parameters))


def along(solution, name):
    return solution.at(np.linspace(0, solution.duration, 201))[name]


def codes(solution):
    return {warning.code for warning in solution.warnings}


def integrated(rates, start, duration):
    """The end of a path, given the logarithmic derivatives of its positive states."""
    run = solve_ivp(
        lambda t, y: rates(t, *np.exp(y)), (0, duration), np.log(start), "DOP853",
        rtol=1e-11, atol=1e-11,
    )  # fmt: skip
    return np.exp(run.y[:, -1])


def uniform_psd(n, temperature):
    return n * (math.tau * HBAR**2 / (POTASSIUM * K_B * temperature)) ** 1.5


# The harmonic trap


def test_trap_reference_values():
    lossless = solved("trap", background_loss=0, two_body_loss=0)
    assert lossless.objective == pytest.approx(0.62398971, abs=1e-8)
    assert solved("trap").objective == pytest.approx(0.37103110, abs=1e-8)
    assert along(solved("trap"), "eta")[[0, -1]] == pytest.approx([5.930693, 6], abs=2e-6)


@settings(max_examples=8)
@given(st.just(0.0) | st.floats(1e-3, 0.05), st.floats(1, 27))
def test_the_trap_holds_eta_at_six_and_follows_the_closed_form(loss, duration):
    """d(1/psd)/dt = loss / psd - Gamma_0 exp(-eta) (eta - 5) / 2, which is least at eta = 6.

    There d ln T = -gamma dt / 2, and d ln N = -(gamma + loss) dt.
    """
    changes = {"goal.duration": duration}
    solution = ocp.solve(problem("trap", changes, background_loss=loss, two_body_loss=0))
    t = np.linspace(0, duration, 201)
    elapsed = -np.expm1(-loss * t) / loss if loss else t
    s = 1 - DECAY * TRAP_PSD * math.exp(-6) * elapsed / 2
    assert along(solution, "eta") == pytest.approx(6, abs=1e-5)
    assert along(solution, "psd") == pytest.approx(TRAP_PSD * np.exp(-loss * t) / s, rel=1e-7)
    assert along(solution, "temperature") == pytest.approx(1e-6 * s, rel=1e-6, abs=0)
    assert along(solution, "atoms") == pytest.approx(2e6 * np.exp(-loss * t) * s**2, rel=1e-6)


def test_a_trap_cools_more_slowly_than_a_box_by_a_fixed_factor():
    def speed(solution):
        return (1 / solution.at(0)["psd"] - 1 / solution.objective) / solution.duration

    ratio = speed(solved("no_loss")) / speed(solved("trap", background_loss=0, two_body_loss=0))
    assert ratio == pytest.approx(2 * math.sqrt(2) * math.exp(1.5), rel=1e-7)
    assert round(ratio, 1) == 12.7


@pytest.mark.parametrize(
    ("one", "two", "three"), [(0, 0, 0), (0.05, 0, 0), (0, 2e-20, 0), (0, 0, 3e-39)]
)
def test_the_trap_is_the_uniform_gas_averaged_over_the_cloud(one, two, three):
    """Add up the atoms and the energy that each shell loses. The cloud's energy is 3 N k_B T."""
    x, weights = np.polynomial.legendre.leggauss(60)
    radius = 4.5 * (x + 1)  # in units of the cloud's width
    potential = radius**2 / 2

    def rates(t, atoms, temperature):
        width = math.sqrt(K_B * temperature / POTASSIUM) / OMEGA
        shells = 4 * math.pi * radius**2 * 4.5 * weights * width**3
        n = atoms * np.exp(-potential) / (shells @ np.exp(-potential))
        eta = (5.5e-6 - 0.3e-6 * t) / temperature
        gamma = 2 * math.sqrt(2) * DECAY * uniform_psd(n, temperature) * math.exp(-eta)
        dn = -(gamma + one + two * n + three * n**2) * n
        energy = (1.5 + potential) * dn - 1.5 * n * gamma * (eta / 3 - 1 / 2)  # over k_B T
        return shells @ dn / atoms, shells @ (energy / 3 - dn) / atoms + 2e-9 / temperature

    losses = {"background_loss": one, "two_body_loss": two, "three_body_loss": three}
    gas = problem("trap", {"goal.duration": 5}, heating="2 nK/s", **losses)
    final = ocp.simulate(gas, {"time": [0, 5], "resonance_energy": [5.5e-6, 4e-6]}).final
    expected = integrated(rates, [2e6, 1e-6], 5)
    assert [final["atoms"], final["temperature"]] == pytest.approx(expected, rel=1e-7, abs=0)


# The resonance of finite width


def widths(temperature):
    """Potassium's elastic width at E = k_B T, and its decay width, over k_B T."""
    return 47.5e-9 * (temperature / 1e-6) ** 1.5 / temperature, 0.9e-9 / temperature


def by_quad(eta, elastic, decay):
    def integrand(x, k):
        width = elastic * x**1.5
        return x**k * math.exp(-x) * width / math.tau / ((x - eta) ** 2 + (width + decay) ** 2 / 4)

    reach = (elastic * eta**1.5 + decay) * np.array([1, 10, 100])
    edges = np.unique(np.clip([0, *(eta - reach), eta, *(eta + reach), 90], 0, 90))
    pieces = list(itertools.pairwise(edges))
    return [
        sum(quad(integrand, a, b, (k,), epsabs=1e-16, epsrel=1e-12)[0] for a, b in pieces)
        for k in (0, 1)
    ]


def by_model(eta, elastic, decay):
    return [float(integral) for integral in line_integrals(eta, elastic, decay)]


def test_wide_reference_values():
    assert by_model(4.5, *widths(1e-6)) == pytest.approx(
        [0.011610346762, 0.048309587684], abs=1e-12
    )
    assert solved("wide").objective == pytest.approx(0.543084, abs=1e-6)
    assert along(solved("wide"), "eta") == pytest.approx(4.57, abs=0.005)


@pytest.mark.parametrize("temperature", [1e-8, 1e-7, 1e-6, 1e-5])
@settings(max_examples=15)
@given(st.floats(0.5, 15))
def test_the_line_integrals_against_quad(temperature, eta):
    line = eta, *widths(temperature)
    assert by_model(*line) == pytest.approx(by_quad(*line), rel=1e-10, abs=0)


def test_the_wide_optimum_replayed_with_quad():
    solution = solved("wide")

    def rates(t, n, temperature):
        i0, i1 = by_quad(solution.at(t)["resonance_energy"] / temperature, *widths(temperature))
        strength = 2 * math.sqrt(2) * DECAY * uniform_psd(n, temperature)
        return -strength * i0, -strength * (i1 / 3 - i0 / 2)

    final = integrated(rates, [1e19, 1e-6], 2)
    assert uniform_psd(*final) == pytest.approx(solution.objective, rel=1e-7)


def test_a_narrow_line_gives_the_papers_rates():
    for width in (1e-3, 1e-5, 1e-7):
        narrow = math.exp(-4.5) * np.array([1, 4.5])
        assert by_model(4.5, width, width**2) == pytest.approx(narrow, rel=5 * width)


def test_the_narrow_limit_is_the_papers_optimum():
    """Both widths shrink, Gamma_0 the faster, and the duration grows to keep tau_f."""
    gaps = []
    for shrink in (1e-2, 1e-4):
        changes = {"goal.duration": 2 / shrink**2}
        gas = problem("wide", changes, width=47.5e-9 * shrink, decay_rate=DECAY * shrink**2)
        solution = ocp.solve(gas)
        gaps.append(1 - solution.objective / solved("no_loss").objective)
    assert 0 < gaps[1] < gaps[0] / 90 < 2e-4
    assert along(solution, "eta") == pytest.approx(4.5, abs=1e-3)


# Evaporation


def collision_rate(atoms, temperature, omega):
    """n_0 sigma vbar, and the peak density n_0."""
    peak = atoms * (RUBIDIUM * omega**2 / (math.tau * K_B * temperature)) ** 1.5
    return peak * SIGMA * math.sqrt(8 * K_B * temperature / (math.pi * RUBIDIUM)), peak


def test_evaporation_reference_values():
    fixed, free = solved("evaporation_psd"), solved("evaporation_atoms")
    assert fixed.objective == pytest.approx(0.9667361, abs=1e-7)
    assert fixed.at(0)["eta"] == pytest.approx(9.8076, abs=1e-4)
    assert fixed.final["eta"] == pytest.approx(6.726, abs=1e-3)
    assert free.objective == pytest.approx(553_719, abs=1)
    assert free.duration == pytest.approx(2.58609, abs=1e-5)
    assert free.final["psd"] == pytest.approx(1, abs=1e-8)
    assert free.at([0, 0.005])["depth"] == pytest.approx(300e-6, rel=1e-6)


def test_the_summary_gives_the_atoms_kept_and_the_efficiency():
    solution = solved("evaporation_psd")
    kept, gain = solution.final["atoms"] / 2e6, solution.objective / solution.at(0)["psd"]
    assert f"atoms kept: {100 * kept:.4g} %" in repr(solution)
    assert f"-d ln psd / d ln N: {-math.log(gain) / math.log(kept):.4g}" in repr(solution)


@pytest.mark.parametrize("nu", [0.3, 0.5])
def test_evaporation_against_the_energy_balance(nu):
    """In N and T, with the work of the opening trap, rather than in the model's T / w."""

    def rates(t, atoms, temperature):
        depth, slope = 300e-6 - 250e-6 * t, -250e-6
        collisions, peak = collision_rate(atoms, temperature, math.tau * 800 * (depth / 3e-4) ** nu)
        eta, g3 = depth / temperature, 4.3e-41 * peak**2 / 3**1.5
        escape = collisions * (eta - 4) * math.exp(-eta)
        carried = escape * (eta + (eta - 5) / (eta - 4)) + 3 * 0.1 + 2 * g3  # k_B T an atom
        loss = escape + 0.1 + g3
        return -loss, loss - carried / 3 + nu * slope / depth + 1e-7 / temperature

    gas = problem("evaporation_psd", {"goal.duration": 1}, frequency_exponent=nu, heating=1e-7)
    final = ocp.simulate(gas, {"time": [0, 1], "depth": [300e-6, 50e-6]}).final
    expected = integrated(rates, [2e6, 30e-6], 1)
    assert [final["atoms"], final["temperature"]] == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("eta", [8, 10])
def test_oharas_ramp_holds_eta_and_obeys_the_scaling_law(eta):
    primed, temperature = eta + (eta - 5) / (eta - 4), 300e-6 / eta
    collisions = collision_rate(2e6, temperature, math.tau * 800)[0]
    tau = 3 / (collisions * math.exp(-eta) * (eta - 4) * primed)
    stretch = np.geomspace(1, 20, 2001)
    t, depth = tau * (stretch - 1), stretch ** (-2 * (primed - 3) / primed)
    lossless = {"background_loss": 0, "three_body_loss": 0, "initial_temperature": temperature}
    gas = problem("evaporation_psd", {"goal.duration": t[-1]}, **lossless)
    run = ocp.simulate(gas, {"time": t, "depth": 300e-6 * depth}).at(t)
    assert run["eta"] == pytest.approx(eta, rel=1e-5)
    assert run["atoms"] / 2e6 == pytest.approx(depth ** (3 / (2 * (primed - 3))), rel=1e-5)


def test_a_rate_limit_does_not_tie_the_start_to_the_initial_depth():
    changes = {"limits.depth.rate": "200 uK/s"}
    start = ocp.solve(problem("evaporation_psd", changes)).at(0)
    assert start["depth"] < 0.9 * 300e-6
    assert start["temperature"] == pytest.approx(30e-6 * math.sqrt(start["depth"] / 300e-6))


def test_the_best_exponential_ramp_is_a_maximum_below_the_optimum():
    gas = problem("evaporation_psd")
    best = best_ramp(gas, 2, DEEPEST, ["constant"]).constant
    fast, top, slow = (Ramp(best * k, DEEPEST, 0).play(gas, 2).objective for k in (0.99, 1, 1.01))
    assert max(fast, slow) < top < solved("evaporation_psd").objective


# Warnings


@pytest.mark.parametrize("scenario", ["trap", "wide", "evaporation_psd", "evaporation_atoms"])
def test_the_bundled_scenarios_stay_in_their_valid_range(scenario):
    assert solved(scenario).warnings == []


@pytest.mark.parametrize(
    ("scenario", "duration", "parameters", "expected"),
    [
        ("trap", 27, {"background_loss": 0, "two_body_loss": 0}, {"degenerate"}),
        ("trap", 0.01, {"decay_rate": "200 nK"}, {"decay_width"}),
        ("wide", 0.1, {"initial_density": "5e13 cm^-3"}, {"degenerate"}),
        ("wide", 0.001, {"decay_rate": "120 nK", "width": "80 nK"}, {"decay_width"}),
        ("wide", 1, {"width": "0.3 nK"}, {"thermalisation"}),
        ("evaporation_psd", 3, {}, {"degenerate"}),
        ("evaporation_psd", 0.1, {"initial_temperature": "55 uK"}, {"shallow"}),
    ],
)
def test_warnings(scenario, duration, parameters, expected):
    solution = ocp.solve(problem(scenario, {"goal.duration": duration}, **parameters))
    assert codes(solution) == expected


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [("trap", {"below_threshold"}), ("wide", {"below_threshold", "thermalisation"})],
)
def test_a_field_offset_below_threshold_is_warned_of(scenario, expected):
    gas = problem(scenario, {"goal.duration": 1e-3}, field_offset="-20 mG")
    played = ocp.simulate(gas, {"time": [0, 1e-3], "resonance_energy": [1e-7, 1e-7]})
    assert codes(played) == expected


# The framework's features, through the command line

CONTROLS = {"trap": "resonance_energy", "wide": "resonance_energy", "evaporation_psd": "depth"}
each_model = pytest.mark.parametrize("scenario", CONTROLS)


def command(*words):
    assert main([str(word) for word in words]) == 0


def solve_with(folder, scenario, *changes):
    command("solve", scenario, "--out", folder, *(f"--set={change}" for change in changes))
    return ocp.read(folder)


@each_model
def test_limits(tmp_path, scenario):
    control, free = CONTROLS[scenario], solved(scenario)
    low, high = 1.2 * free.final[control], 0.9 * free.at(0)[control]
    limits = f"limits.{control}.min={low} K", f"limits.{control}.max={high} K"
    solution = solve_with(tmp_path, scenario, *limits)
    path = along(solution, control)
    assert (path.min(), path.max()) == pytest.approx((low, high), rel=1e-5, abs=0)
    t = np.linspace(0, free.duration, 201)
    clipped = {"time": t, control: np.clip(along(free, control), low, high)}
    assert ocp.simulate(problem(scenario), clipped).objective < solution.objective < free.objective


@each_model
def test_shapes(tmp_path, scenario):
    solution = solve_with(tmp_path, scenario, "shape.kind=linear", "shape.segments=4")
    path = along(solution, CONTROLS[scenario])
    assert path == pytest.approx(np.interp(range(201), range(0, 201, 50), path[::50]), abs=1e-13)
    assert solution.at(0)["psd"] < solution.objective < solved(scenario).objective


@each_model
def test_sweeps(tmp_path, scenario):
    command("sweep", scenario, "--vary", "parameters.heating=0 nK/s:4 nK/s:3", "--out", tmp_path)
    table = np.genfromtxt(
        tmp_path / "sweep.csv", delimiter=",", names=True, dtype=None, encoding="utf-8"
    )
    ends = [solved(scenario).objective, solved(scenario, heating="4 nK/s").objective]
    assert table["objective"][[0, 2]] == pytest.approx(ends, rel=1e-7)
    assert (np.diff(table["objective"]) < 0).all()


@each_model
def test_uncertainty(scenario, capsys):
    command("solve", scenario, "--set", "uncertainty.initial_temperature=2 %", "--json")
    fate = json.loads(capsys.readouterr().out)["spread"]["schedule"]
    nominal = solved(scenario)
    warm = problem(scenario, initial_temperature=1.02 * (30e-6 if "evap" in scenario else 1e-6))
    assert fate["centre"] == pytest.approx(nominal.objective, rel=1e-7)
    assert fate["worst_corner"] == pytest.approx(ocp.simulate(warm, nominal).objective, rel=1e-6)
    assert fate["worst_corner"] <= fate["low"] < fate["median"] < fate["high"]


@each_model
def test_simulate_and_export(tmp_path, scenario, capsys):
    solution, control = solve_with(tmp_path / "run", scenario), CONTROLS[scenario]
    command("simulate", scenario, "--schedule", tmp_path / "run/schedule.csv", "--out", tmp_path)
    assert ocp.read(tmp_path).objective == pytest.approx(solution.objective, rel=1e-4)

    rate, full = 1000 / solution.duration, 1.25 * solution.at(0)[control]
    (tmp_path / "channel.toml").write_text(
        f'signal = "{control}"\nrate = "{rate} Hz"\nrange = ["0 V", "10 V"]\n'
        f'points = [["0 V", "0 K"], ["10 V", "{full} K"]]\n'
    )
    capsys.readouterr()
    channel = "--channel", tmp_path / "channel.toml"
    command("export", tmp_path / "run", "--to", "csv", *channel, "--out", tmp_path / "ramp.csv")
    assert abs(float(capsys.readouterr().out.split("cooling lost:")[1].split()[0])) < 0.1
    t, volts = np.loadtxt(tmp_path / "ramp.csv", delimiter=",", skiprows=1)[:-1].T
    assert volts == pytest.approx(10 * solution.at(t + 0.5 / rate)[control] / full, rel=1e-6)
