"""Shapes, bounds and rates, confirmed by an independent replay."""

import numpy as np
import pytest
from independent import control, lab_psd, scaled, scaled_psd

import ocp

FINE = np.linspace(0, 1, 100_001)


def shape(kind, segments):
    return {"shape": {"kind": kind, "segments": segments}}


def limit(**ends):
    return {"limits": {"resonance_energy": ends}}


@pytest.mark.parametrize(
    ("options", "at_least"),
    [
        (shape("steps", 8), 3.599996),
        (shape("linear", 4), 4.72041),
        (shape("linear", 1), 3.89664),
        (limit(rate=0.5), 4.00793),
        (limit(min=0.15), 3.87411),
        # SciPy's SLSQP over the knots or steps gives 3.9665673012 and 3.5379238971.
        (limit(rate=0.5) | shape("linear", 4), 3.9665672),
        (limit(min=0.15) | shape("steps", 8), 3.5379238),
    ],
)
def test_restricted_optima(options, at_least):
    solution = ocp.solve(scaled(1.58, **options))
    assert solution.objective >= at_least
    assert not solution.warnings
    replayed = scaled_psd(control(solution), np.linspace(0, 1.58, 9))
    assert replayed == pytest.approx(solution.objective, rel=1e-7)
    energy, ends = (
        solution.at(1.58 * FINE)["resonance_energy"],
        options.get("limits", {}).get("resonance_energy", {}),
    )
    assert energy.min() >= ends.get("min", 0)
    assert np.abs(np.diff(energy)).max() / 1.58e-5 <= 1.001 * ends.get("rate", np.inf)


def test_eight_steps_are_steps():
    solution = ocp.solve(ocp.load("paper_monte_carlo"))
    levels = solution.at(1.58 * (np.arange(8)[:, None] + [0.001, 0.5, 0.999]) / 8)[
        "resonance_energy"
    ]
    assert solution.objective == pytest.approx(3.599996, abs=1e-6)
    assert np.ptp(levels, axis=1) == pytest.approx(0, abs=1e-14)
    assert levels[[0, -1], 0] == pytest.approx([0.91676, 0.12046], abs=1e-5)


@pytest.mark.parametrize("slope", [1, -1])
@pytest.mark.parametrize("extra", [{}, {"shape.kind": "linear", "shape.segments": 3}])
def test_a_slow_coil(slope, extra):
    nearest = {"min": "198.833 G"} if slope > 0 else {"max": "198.773 G"}
    changes = {
        "limits.field": {"rate": "0.25 G/s", **nearest},
        "parameters.resonance_slope": 0.0855 * slope,
    }
    solution = ocp.solve(ocp.load("slow_coil", changes | extra))
    detuning = slope * (1e4 * solution.at(2 * FINE)["field"] - 198.803)
    assert detuning.min() >= 0.03 - 1e-5 * np.ptp(detuning)
    assert np.abs(np.diff(detuning)).max() / 2e-5 == pytest.approx(0.25, rel=1e-3)
    assert lab_psd(control(solution), 2) == pytest.approx(solution.objective, rel=1e-6)


def test_a_limit_on_eta_has_a_closed_form():
    """At constant eta, 1/psd falls at the rate (eta/2 - 7/4) exp(9/2 - eta)."""
    solution = ocp.solve(scaled(1.58, limits={"eta": {"max": 4.2}}))
    assert solution.objective == pytest.approx(1 / (1 - 1.58 * 0.35 * np.exp(0.3)), rel=1e-8)


@pytest.mark.parametrize(
    ("name", "goal", "rate"), [("temperature", "psd", 0.6), ("eta", {"temperature": -1}, 1)]
)
def test_rates_of_states_and_outputs(name, goal, rate):
    solution = ocp.solve(scaled(1.4, maximize=goal, limits={name: {"rate": rate}}))
    assert np.abs(np.diff(solution.at(1.4 * FINE)[name])).max() / 1.4e-5 == pytest.approx(
        rate, rel=1e-3
    )
    assert not solution.warnings


def test_a_shape_can_have_an_optimum_past_the_runaway():
    solution = ocp.solve(scaled(2.5, **shape("steps", 8)))
    assert scaled_psd(control(solution), np.linspace(0, 2.5, 9)) == pytest.approx(
        solution.objective, rel=1e-7
    )


def test_steps_cannot_obey_a_rate():
    with pytest.raises(ocp.InputError, match="jumps at every step"):
        ocp.solve(scaled(1.58, **shape("steps", 8), **limit(rate=1)))
