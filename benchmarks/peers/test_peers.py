"""The benchmark's own yardsticks. Run with `pytest benchmarks/peers`; installs nothing."""

import math
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from .cases import CASES, P2, P3, P4
from .processes import Reply
from .reference import optimum
from .sides import opti
from .tables import Timing, judge, ratio, relative_error


@pytest.mark.parametrize(
    ("case", "value", "last_digit"),
    [
        (P2, 2.751576783, 1e-9),
        (P3, 22.707245446, 1e-9),
        (replace(P3, duration=1.95), 3753.504661, 1e-6),
    ],
)
def test_reference_rounds_to_known_optima(case, value, last_digit):
    assert abs(optimum(case) - value) <= last_digit / 2


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.floats(0.1, 1.999))
def test_reference_matches_the_closed_form(duration):
    exact = 1 / (1 - duration / 2)
    assert optimum(replace(P4, duration=duration)) == pytest.approx(exact, rel=1e-11)


def test_any_answer_past_the_runaway_is_wrong():
    assert relative_error(1e9, optimum(replace(P4, duration=2.1))) == math.inf


@pytest.mark.parametrize("case", CASES)
def test_hand_written_collocation_agrees_with_shooting(case):
    assert opti.solve(case) == pytest.approx(optimum(case), rel=1e-8)


@pytest.mark.parametrize(
    "bad", [Reply(2 + 1e-7), Reply(math.nan), Reply(None), Reply([]), Reply(failure="crashed")]
)
def test_one_bad_run_forfeits_the_time(bad):
    assert judge([Reply(2.0, 1), bad, Reply(2.0, 1)], [2.0]).seconds is None


def test_ratio_is_of_medians_and_to_the_fastest_accurate_peer():
    ours = judge([Reply(2.0, seconds) for seconds in (1, 50, 3)], [2.0])
    assert ratio(ours, [Timing(12), Timing(verdict="failed"), Timing(6)]) == 0.5
