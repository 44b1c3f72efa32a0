"""A field that starts or ends so far from the resonance that it has no effect there."""

import numpy as np
import pytest
from independent import CLOCK, PSD0, scaled_psd

import ocp

RESONANCE, SLOPE = 198.803, 8.55e-6  # in G and K/G
GAS = {
    "species": "40K",
    "initial_density": "1e13 cm^-3",
    "initial_temperature": "1 uK",
    "decay_rate": "0.9 nK",
    "resonance_field": f"{RESONANCE} G",
    "resonance_slope": "8.55 uK/G",
}
LINE = {"kind": "linear", "segments": 1}


def psd(field, duration):
    edges = CLOCK * np.linspace(0, duration, 41)
    return PSD0 * scaled_psd(lambda tau: SLOPE * (field(tau / CLOCK) - RESONANCE) / 4.5e-6, edges)


def dash(first, last, rate, duration):
    """The psd of this witness: in at full speed, along the paper's ramp, and out at full speed."""
    arrival = (first - RESONANCE - 4.5e-6 / SLOPE) / rate

    def field(t):
        ramp = RESONANCE + 4.5e-6 / SLOPE * (1 - CLOCK * max(t - arrival, 0) / 2) ** 2
        return max(ramp, first - rate * t, last - rate * (duration - t))

    return psd(field, duration)


def parked(first, last, rate, **options):
    reach = options.pop("reach", {}) | ({"field": f"{last} G"} if last else {})
    limits, start = {"field": {"rate": f"{rate} G/s"}}, {"field": f"{first} G"}
    return ocp.Problem(
        "feshbach", parameters=GAS, start=start, reach=reach, limits=limits, **options
    )


@pytest.mark.parametrize(("first", "last", "rate"), [(205, 205, 20), (210, 0, 16), (220, 220, 52)])
def test_the_field_goes_to_the_resonance_and_back(first, last, rate):
    """To stay where it is parked is a local optimum, and a useless one."""
    solution = ocp.solve(parked(first, last, rate, maximize="psd", duration=1.6))
    assert 1 <= solution.objective / dash(first, last, rate, 1.6) < 1.001
    assert not solution.warnings


def test_the_least_time_includes_the_way_there():
    target = {"psd": {"min": dash(202, 0, 2.5, 2.1)}}
    solution = ocp.solve(parked(202, 0, 2.5, minimize="duration", reach=target))
    assert 2.08 < solution.duration <= 2.1


def test_a_short_last_stage_parks_the_field():
    cool = {"name": "cool", "duration": 1.9, "limits": {"field": {"rate": "0.5 G/s"}}}
    away = {"name": "away", "duration": 0.1, "shape": LINE, "reach": {"field": "200.5 G"}}
    away["limits"] = {"field": {"rate": "50 G/s"}}
    solution = ocp.solve(
        ocp.Problem("feshbach", parameters=GAS, maximize="psd", stages=[cool, away])
    )

    def ramp(t):  # the paper's, whose slope is at most 0.41 G/s
        return RESONANCE + 4.5e-6 / SLOPE * (1 - CLOCK * t / 2) ** 2

    def witness(t):
        return ramp(t) if t < 1.9 else np.interp(t, [1.9, 2], [ramp(1.9), 200.5])

    assert psd(witness, 2) <= solution.objective < psd(ramp, 2)


def test_a_rate_of_eta_brings_it_in_too():
    """Eta falls at 150 /s from 53, stays at 4.5, and returns in time to wherever 205 G then is."""
    ends = {"field": "205 G"}
    conditions = {"start": ends, "reach": ends, "limits": {"eta": {"rate": 150}}}
    problem = ocp.Problem("feshbach", parameters=GAS, maximize="psd", duration=1.6, **conditions)
    # At a constant eta, 1 / psd falls at a constant rate. After 0.6 s of it, 205 G is eta = 90.
    assert ocp.solve(problem).objective > PSD0 / (1 - CLOCK * 0.6 / 2)
