"""A timeout stops the search, and is never passed over."""

import json
import math
import re

import pytest
from independent import codes, scaled

import ocp
from benchmarks.lab import replay
from benchmarks.lab.rate_limited import RATE_LIMITED


def test_a_timeout_that_is_not_reached_changes_nothing(ocp_cli):
    solution = ocp.solve(scaled(1), timeout=3600)
    assert solution.objective == pytest.approx(2, rel=1e-8)
    assert not solution.warnings
    code, out, _ = ocp_cli("solve", "no_loss", "--timeout", "3600 s", "--json")
    assert code == 0
    assert json.loads(out)["objective"] == pytest.approx(0.9563507287, rel=1e-8)


def test_a_timeout_that_is_reached_is_never_passed_over():
    """No machine solves this in a microsecond, so the outcome must say that it was cut short."""
    arguments, attained = RATE_LIMITED["robust_sodium"]
    try:
        solution = ocp.solve(ocp.Problem(**arguments), timeout=1e-6)
    except ocp.SolveError as refusal:
        assert refusal.reason == "unverified"
        assert re.search("timeout|time limit|out of time", refusal.message)
    else:
        assert "accuracy" in codes(solution)
        assert replay.faults_of(arguments, solution, attained) == []


def test_a_timeout_on_the_command_line(ocp_cli):
    code, out, _ = ocp_cli("solve", "robust", "--timeout", "1 us", "--json")
    result = json.loads(out)
    outcome = [notice["code"] for notice in result["warnings"]] if code == 0 else result["status"]
    assert (code, outcome) == (3, "unverified") or (code == 0 and "accuracy" in outcome)


@pytest.mark.parametrize("timeout", [-1, math.nan, "soon", "3 kg"])
def test_a_bad_timeout(timeout, ocp_cli):
    with pytest.raises(ocp.InputError, match="timeout"):
        ocp.solve(scaled(1), timeout=timeout)
    code, _, err = ocp_cli("solve", "no_loss", f"--timeout={timeout}")
    assert code == 2
    assert "timeout" in err
