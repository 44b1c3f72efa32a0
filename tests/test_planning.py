"""Sensitivities, the spread of shots, and robust schedules."""

import itertools

import numpy as np
import pytest
from independent import CLOCK, codes, control, lab_psd

import ocp

CORNERS = [(1, 1, 0), *itertools.product((0.9, 1.1), (0.9, 1.1), (-5 * 8.55e-9, 5 * 8.55e-9))]


def test_sensitivities_without_loss_have_a_closed_form():
    """psd = psd_0 / s, where 1 - s = tau / 2 is proportional to Gamma_0 psd_0."""
    s = 1 - CLOCK
    expected = {
        "decay_rate": 1 / s - 1,
        "initial_density": 1 / s,
        "resonance_field": 0,
        "resonance_slope": 0,
    }
    expected |= {"mass": -1.5 / s, "initial_temperature": -1.5 / s}
    assert dict(ocp.solve(ocp.load("no_loss")).sensitivities) == pytest.approx(
        expected, rel=1e-6, abs=1e-9
    )


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("two_body", {"parameters.background_loss": 0.05, "parameters.heating": 1e-8}),
        ("two_body", {"limits.field.min": "198.9 G", "parameters.field_offset": "3 mG"}),
        ("two_body", {"limits.field.rate": "0.2 G/s", "shape": {"kind": "linear", "segments": 3}}),
        ("least_time", {}),
        ("evaporation_atoms", {}),  # initial_depth bounds the control
    ],
)
def test_sensitivities_against_finite_differences(name, overrides):
    problem = ocp.load(name, overrides)
    sensitivities = ocp.solve(problem).sensitivities
    values = {key: value for key, value in problem._statement.values.items() if value}
    assert sensitivities.keys() == values.keys()
    for key, value in values.items():
        step = 2e-7 if key == "resonance_field" else 3e-4  # k_B T is 1e-4 of the field
        changed = [overrides | {f"parameters.{key}": value * np.exp(x)} for x in (step, -step)]
        up, down = (ocp.solve(ocp.load(name, x), tolerance=1e-10).objective for x in changed)
        assert sensitivities[key] == pytest.approx(
            np.log(up / down) / (2 * step), rel=1e-5, abs=1e-6
        ), key


def test_the_spread_of_the_nominal_schedule():
    solution = ocp.solve(ocp.load("robust", {"goal.robust": None}))
    fate = solution._content.facts.spread.schedule
    assert solution.objective == pytest.approx(0.9563507287, rel=1e-8)
    assert fate.worst_corner == pytest.approx(0.12776, abs=1e-5)
    assert fate.worst_corner < fate.worst_unseen < fate.low < fate.median < fate.high
    assert "0.1278" in repr(solution)
    assert solution.plot().axes[-1].collections


def test_the_worst_corner_is_raised_and_unseen_shots_confirm_it():
    solution = ocp.solve(ocp.load("robust"))
    energy = control(solution)
    assert solution.objective >= 0.419
    assert min(lab_psd(energy, 2, *corner) for corner in CORNERS) == pytest.approx(
        solution.objective, rel=1e-7
    )
    for n, temperature, shift in np.random.default_rng(0).uniform(-1, 1, (5, 3)):
        assert (
            lab_psd(energy, 2, 1 + n / 10, 1 + temperature / 10, 4.275e-8 * shift)
            > solution.objective
        )
    assert solution._content.facts.spread.nominal.worst_corner == pytest.approx(0.12776, abs=1e-5)
    assert "nominal schedule" in repr(solution)


def test_the_mean_is_geometric_and_beats_the_nominal_schedule():
    solution = ocp.solve(ocp.load("robust", {"goal.robust": "mean"}))
    logs = [np.log(lab_psd(control(solution), 2, *corner)) for corner in CORNERS]
    assert solution.objective == pytest.approx(np.exp(np.mean(logs)), rel=1e-7)
    assert solution.objective > solution._content.facts.spread.nominal.mean_corner


def test_a_robust_condition_holds_on_every_corner():
    changes = {
        "parameters.two_body_loss": 0,
        "goal.reach.psd": {"min": 0.5},
        "uncertainty.initial_temperature": "5 %",
    }
    solution = ocp.solve(ocp.load("least_time", changes | {"goal.robust": "worst"}))
    reached = [lab_psd(control(solution), solution.duration, 1, x) for x in (0.95, 1, 1.05)]
    assert min(reached) == pytest.approx(0.5, rel=1e-6)
    assert codes(ocp.solve(ocp.load("least_time", changes))) == ["spread"]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (
            {f"uncertainty.{x}": "1 %" for x in ("mass", "decay_rate", "resonance_slope")},
            "the limit is 5",
        ),
        ({"uncertainty.initial_density": "120 %"}, "must be positive"),
        ({"uncertainty.field_offset": "5 %"}, "percentage of zero"),
        ({"uncertainty": None}, "nothing varies"),
        ({"goal.reach.psd": 1}, "every shot to the same psd"),
        ({"goal.robust": "wrost"}, "Did you mean 'worst'"),
    ],
)
def test_bad_spreads(overrides, words):
    with pytest.raises(ocp.InputError, match=words):
        ocp.load("robust", overrides)
