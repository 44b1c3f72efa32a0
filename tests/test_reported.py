"""Problems that users and laboratories pose, which must be neither refused nor answered wrongly."""

import numpy as np
import pytest
from independent import DECAY

import ocp
from benchmarks import lab_problems
from benchmarks.lab import replay
from benchmarks.lab.gases import GASES
from benchmarks.lab.rate_limited import RATE_LIMITED
from benchmarks.public import PUBLIC
from benchmarks.reported import REPORTED

# Every model, kind of goal, shape and spread is among these.
SEEDS = (0, 1, 2, 4, 5, 7, 9, 11, 12, 14, 23, 29)


@pytest.mark.parametrize("name", REPORTED)
def test_reported_problems(name):
    case = REPORTED[name]
    try:
        solution = ocp.solve(case.build())
    except (ocp.SolveError, ocp.InputError) as refusal:
        if name != "absolute_fuel":
            raise
        assert "fabs" in str(refusal)
    else:
        assert case.off(solution) <= case.tolerance
        assert case.off(solution) <= 10 * solution.error + case.uncertainty


def test_a_flight_with_eighteen_arcs():
    case = PUBLIC["ducted_fan"]
    solution = ocp.solve(case.build(), tolerance=1e-5)
    assert solution.objective == pytest.approx(case.optimum, rel=case.tolerance)


@pytest.mark.parametrize("name", RATE_LIMITED)
def test_a_rate_limit_beside_other_conditions(name):
    arguments, attained = RATE_LIMITED[name]
    solution = ocp.solve(ocp.Problem(**arguments))
    assert replay.faults_of(arguments, solution, attained) == []
    assert replay.advantage(arguments, solution.objective, attained) > -1e-6


@pytest.mark.parametrize("seed", SEEDS)
def test_seeded_lab_problems(seed):
    verdict = lab_problems.judge(seed)
    assert (verdict.status, verdict.remarks) == ("right", "")


# The judge of the laboratory problems


def test_the_judges_line_integrals():
    p = {"width": 47.5e-9, "decay_rate": DECAY}
    moments = GASES["feshbach_wide"].moments(p, np.array([4.5]), np.array([1e-6]), np)
    assert np.ravel(moments) == pytest.approx([0.011610346762, 0.048309587684], rel=1e-9)


@pytest.mark.parametrize(
    ("condition", "fault"),
    [
        ({"limits": {"resonance_energy": {"min": 0.25, "rate": 1}}, "reach": {"psd": 2}}, None),
        ({"limits": {"resonance_energy": {"min": 0.251}}}, "limits.resonance_energy"),
        ({"limits": {"resonance_energy": {"rate": 0.99}}}, "limits.resonance_energy.rate"),
        ({"limits": {"eta": {"max": 4.499}}}, "limits.eta"),
        ({"reach": {"psd": {"min": 2.0001}}}, "reach.psd"),
        ({"duration": {"max": 0.999}}, "duration"),
        ({"shape": {"kind": "linear", "segments": 4}}, "shape"),
    ],
)
def test_the_judge_sees_each_kind_of_fault(condition, fault):
    """E_res = (1 - tau/2)^2 holds eta at 9/2, and doubles psd by tau = 1."""
    problem = {"model": "feshbach_scaled", "parameters": {}, "maximize": "psd"} | condition
    ramp = replay.Ramp(np.array([0, 1.0]), [np.polynomial.chebyshev.chebpow([3 / 4, -1 / 4], 2)])
    value, faults = replay.assess(problem, ramp)
    assert value == pytest.approx(2, rel=1e-9)
    assert [fault in text for text in faults] == [True] * bool(fault)
