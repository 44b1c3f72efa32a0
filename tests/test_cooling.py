"""The uniform gas, against closed forms, reference values and the paper's equation for eta."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from independent import CLOCK, N0, PSD0, T0, codes, control, lab_psd, scaled

import ocp
from benchmarks import pontryagin, random_problems
from ocp.statement.catalog import bundled_scenarios


@pytest.mark.parametrize("guess", [2, 5.5, 8, 40])
@pytest.mark.parametrize(
    ("name", "loss", "psd"), [("no_loss", 0, 0.9563507287), ("background", 0.2, 0.3951186845)]
)
def test_closed_forms(name, loss, psd, guess):
    solution = ocp.solve(ocp.load(name, {"guess.eta": guess}))
    t = np.linspace(0, 2, 1001)
    s = 1 - CLOCK * (-np.expm1(-loss * t) / loss if loss else t) / 2
    path = solution.at(t)
    assert solution.objective == pytest.approx(psd, rel=1e-9)
    assert path["eta"] == pytest.approx(4.5, abs=1e-5)
    assert path["temperature"] == pytest.approx(T0 * s**2, rel=2e-7, abs=0)
    assert path["density"] == pytest.approx(N0 * np.exp(-loss * t) * s**2, rel=2e-7)
    assert path["field"] == pytest.approx(1e-4 * (198.803 + 4.5 * s**2 / 8.55), rel=1e-9)
    assert not solution.warnings


ALL_LOSSES = {
    "parameters.background_loss": "0.05 1/s",
    "parameters.two_body_loss": "1e-14 cm^3/s",
    "parameters.three_body_loss": "5e-28 cm^6/s",
    "parameters.heating": "10 nK/s",
}


@pytest.mark.parametrize(
    ("name", "overrides", "objective", "printed", "duration", "etas"),
    [
        ("two_body", {}, 0.5976529415, 1e-10, 2, (4.283313, 4.5)),
        ("two_body", ALL_LOSSES, 0.47309344, 1e-8, 2, (4.36913, 4.5)),
        ("least_time", {"parameters.two_body_loss": 0}, 2.02465587, 1e-8, 2.02465587, (4.5, 4.5)),
        ("least_time", {}, 2.3660636, 1e-7, 2.3660636, None),
        ("most_atoms", {}, 2.190981e18, 1e12, 6.04069, (5.9955, 7.2471)),
    ],
)
def test_reference_values_in_laboratory_units(name, overrides, objective, printed, duration, etas):
    solution = ocp.solve(ocp.load(name, overrides))
    assert solution.objective == pytest.approx(objective, abs=printed)
    assert solution.duration == pytest.approx(duration, abs=1e-5)
    if etas:
        assert solution.at([0, solution.duration])["eta"] == pytest.approx(etas, abs=1e-4)
    assert not solution.warnings


@pytest.mark.parametrize(
    ("a", "b", "duration", "loss", "objective", "first_eta"),
    [
        (1, 1.5, 1.58, 0, 1 / 0.21, 4.5),
        (1, 1.5, 1.541, 0.26, 2.751576783, 4.2809245),
        (0, 1, 1.4, 0, 22.707245446, 4.2671207),
        (1, 1.5, 1.99, 0, 200, 4.5),
        (0, 1, 1.95, 0, 3753.504661, 4.4831453),
        (1, 1, 1.4, 0, 1.2835916041, 5.1255069),
        (1, 2, 1.4, 0, 12.38796067, 4.3905015),
    ],
)
def test_scaled_optima_obey_the_papers_equation_for_eta(a, b, duration, loss, objective, first_eta):
    goal = {"density": a, "temperature": -b}
    solution = ocp.solve(scaled(duration, maximize=goal, parameters={"two_body_loss": loss}))
    t = np.linspace(0, duration, 2001)
    eta = solution.at(t)["eta"]
    assert solution.objective == pytest.approx(objective, rel=1e-9)
    assert (eta[0], eta[-1]) == pytest.approx((first_eta, 2.5 + 3 * a / b), abs=1e-5)
    reference = pontryagin.optimum(pontryagin.Gas(two_body=loss), duration, a, b)
    assert eta == pytest.approx(reference.path(t)[2], abs=1e-5)


def test_a_hair_from_the_runaway():
    solution = ocp.solve(scaled(1.9999))
    assert solution.objective == pytest.approx(20_000, rel=1e-8)
    assert solution.at(1.9999 * (1 - np.logspace(-7, 0, 200)))["eta"] == pytest.approx(
        4.5, abs=1e-4
    )


def test_the_coldest_gas_is_the_papers_inverse_temperature():
    reference = pontryagin.optimum(pontryagin.Gas(), 1.8 * CLOCK, 0, 1)
    solution = ocp.solve(ocp.load("coldest"))
    assert solution.objective == pytest.approx(
        T0 * np.exp(-reference.log_objective), rel=1e-7, abs=0
    )


def test_the_degenerate_warning_gives_the_time_of_the_crossing():
    solution = ocp.solve(ocp.load("no_loss", {"goal.duration": "2.2 s"}))
    assert codes(solution) == ["degenerate"]
    assert f"t = {2 * (1 - PSD0) / CLOCK:.5g} s" in solution.warnings[0].message


@pytest.mark.parametrize("slope", [8.55, -8.55])
def test_a_known_field_offset_moves_the_field_and_not_the_optimum(slope):
    changes = {"parameters.resonance_slope": f"{slope} uK/G", "parameters.field_offset": "-5 mG"}
    solution = ocp.solve(ocp.load("no_loss", changes))
    assert solution.objective == pytest.approx(0.9563507287, rel=1e-9)
    assert 1e4 * solution.at(0)["field"] == pytest.approx(198.803 + 4.5 / slope + 0.005, abs=1e-6)
    shift = -5e-9 * slope
    assert lab_psd(control(solution), 2, shift=shift) == pytest.approx(0.9563507287, rel=1e-7)


@pytest.mark.parametrize("name", bundled_scenarios())
def test_every_bundled_scenario_is_verified_without_a_warning(name):
    solution = ocp.solve(ocp.load(name))
    assert solution.error <= 1e-8
    assert codes(solution) == ["degenerate"] * (name == "robust")  # its best corner passes psd = 1
    assert len(repr(solution).splitlines()) <= 32


@pytest.mark.parametrize("seed", range(24))
def test_random_problems_against_independent_shooting(seed):
    verdict = random_problems.judge(seed)
    assert (verdict.status, verdict.honest, verdict.warned) == ("right", True, False)


@settings(max_examples=20)
@given(st.floats(0.01, 1.95), st.floats(0, 3), st.floats(0.5, 15))
def test_background_loss_never_moves_eta(duration, loss, guess):
    problem = scaled(duration, parameters={"background_loss": loss}, guess={"eta": guess})
    solution = ocp.solve(problem)
    s = 1 - (-np.expm1(-loss * duration) / loss if loss > 1e-12 else duration) / 2
    assert solution.objective == pytest.approx(np.exp(-loss * duration) / s, rel=1e-8)
    assert solution.at(np.linspace(0, duration, 50))["eta"] == pytest.approx(4.5, abs=1e-5)
