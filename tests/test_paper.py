"""The paper's claims and printed numbers, and the code that redraws its figures."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.image import imread

from benchmarks import pontryagin
from benchmarks.paper import printed
from benchmarks.paper.__main__ import main
from benchmarks.paper.paths import DURATIONS, LOSS, OBJECTIVES, best_start, finals, optimum

SPAN = (0.2, 0.8, 1.4, 1.8)


@pytest.mark.parametrize("loss", [0, LOSS])
def test_the_best_start_for_psd_is_nine_halves_at_every_duration(loss):
    starts = [best_start(duration, background_loss=loss) for duration in SPAN]
    assert starts == pytest.approx([4.5] * len(SPAN), abs=1e-5)


@pytest.mark.parametrize("objective", ["n/T", "n/T^2", "1/T"])
def test_the_best_start_for_any_other_objective_depends_on_the_duration(objective):
    starts = np.array([best_start(duration, objective) for duration in SPAN])
    assert (np.diff(np.abs(starts - 4.5)) < -0.05).all()
    # With no loss, eta - 9/2 = x / (1 - exp(-x) tau / 2), and it must end at 3 a / b - 2.
    (a, b), x = OBJECTIVES[objective], starts - 4.5
    assert x / (1 - np.exp(-x) * np.array(SPAN) / 2) == pytest.approx(3 * a / b - 2, abs=1e-3)


def test_two_body_loss_lowers_the_start_and_more_so_for_longer():
    starts = [best_start(duration, two_body_loss=LOSS) for duration in DURATIONS]
    gas = pontryagin.Gas(two_body=LOSS)
    shot = [pontryagin.optimum(gas, duration).path(0)[2] for duration in DURATIONS]
    assert starts == pytest.approx(shot, abs=1e-5)
    assert (np.diff([4.5, *starts]) < 0).all()


@settings(max_examples=15)
@given(st.floats(3, 7), st.floats(0.1, 1.8))
def test_a_path_from_any_start_against_its_closed_form(eta_0, duration):
    x = eta_0 - 4.5
    s = 1 - math.exp(-x) * duration / 2
    expected = math.exp(x / s - x) / s if s > 0 else 0
    assert finals([eta_0], [duration], "psd")[0, 0] == pytest.approx(expected, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize(
    ("objective", "losses"),
    [("1/T", {}), ("psd", {"background_loss": LOSS}), ("psd", {"two_body_loss": LOSS})],
)
def test_collocation_finds_the_top_of_the_papers_curves(objective, losses):
    starts = round(best_start(1.4, objective, **losses), 6) + np.array([-0.01, 0, 0.01])
    below, top, above = finals(starts, [1.4], objective, **losses)[0]
    assert top == pytest.approx(optimum(1.4, objective, **losses).objective, rel=1e-8)
    assert max(below, above) < top


def test_the_papers_clock_is_that_of_forty_proton_masses():
    clock, time = printed.clock_rows()
    assert (clock.ours, time.ours) == pytest.approx((0.77976866, 2.02465587), rel=1e-8)
    assert clock.reproduced == pytest.approx(clock.printed, rel=1e-7)
    assert round(time.reproduced, 1) == time.printed != round(time.ours, 1)


def test_the_monte_carlo_figure_mixes_two_durations():
    initial, final, optimal = rows = printed.monte_carlo_rows()
    assert [row.ours for row in rows] == pytest.approx([1.461647, 3.599996, 1 / 0.21], abs=1e-6)
    assert initial.reproduced == pytest.approx(initial.printed, rel=1e-6)
    assert optimal.reproduced == pytest.approx(optimal.printed, rel=1e-6)
    # No 8 steps can give the printed value at the stated duration. At the other, a chain can.
    assert final.ours < final.printed < final.reproduced < final.printed * (1 + 1e-4)


def test_the_two_body_maxima_are_those_of_slightly_shorter_runs():
    rows = printed.two_body_rows()
    exact = [1.133703, 1.375816, 1.816623, 2.751477]
    assert [row.ours for row in rows] == pytest.approx(exact, abs=1e-6)
    assert [row.reproduced for row in rows] == pytest.approx([r.printed for r in rows], rel=2e-5)


def test_the_coldest_gas_is_close_to_the_printed_one():
    rows = printed.coldest_rows()
    exact = [1.510173, 4.661074, 22.707245, 3.219609, 3.923640, 4.267121]
    assert [row.ours for row in rows] == pytest.approx(exact, abs=2e-6)
    for row in rows[:3]:
        assert row.printed < row.reproduced < row.ours < row.printed * 1.0013


def test_the_command_draws_five_figures_and_prints_the_table(tmp_path, capsys):
    main(["--quick", "--out", str(tmp_path / "new")])
    names = ["background", "monte-carlo", "no-loss", "objectives", "two-body"]
    files = sorted((tmp_path / "new").iterdir())
    assert [file.name for file in files] == [f"paper-{name}.png" for name in names]
    for file in files:
        assert (np.ptp(imread(file)[..., :3], axis=2) > 0.5).mean() > 0.002  # coloured curves
    out = capsys.readouterr().out
    assert "| Monte Carlo, final | 3.61615504 | 3.599996 |" in out
    assert "below collocation's 3.5999960" in out
