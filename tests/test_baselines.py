"""Monte Carlo, shooting, the SQP solver, and their comparison."""

import json
import tracemalloc

import numpy as np
import pytest
from independent import cart, codes, control, one_state, scaled, scaled_psd

import ocp

PAPER = ocp.load("paper_monte_carlo")
SMOOTH = {
    **{name: ocp.load(name) for name in ("no_loss", "background", "two_body")},
    "P2": scaled(1.541, parameters={"two_body_loss": 0.26}),
    "P3": scaled(1.4, maximize={"temperature": -1}),
}
# Closed forms, and Pontryagin shooting in SciPy
OPTIMA = dict(
    zip(SMOOTH, (0.9563507287, 0.3951186845, 0.5976529415, 2.751576783, 22.707245446), strict=True)
)


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("options", [{"method": "shooting"}, {"solver": "sqpmethod"}])
def test_methods_agree(name, options):
    ours, other = ocp.solve(SMOOTH[name]), ocp.solve(SMOOTH[name], **options)
    t = np.linspace(0, ours.duration, 50)
    assert [ours.objective, other.objective] == pytest.approx([OPTIMA[name]] * 2, rel=1e-8)
    assert other.at(t)["eta"] == pytest.approx(ours.at(t)["eta"], abs=1e-4)
    assert dict(other.sensitivities) == pytest.approx(dict(ours.sensitivities), rel=1e-5)


@pytest.mark.parametrize(
    ("problem", "words", "optimum"),
    [
        (PAPER, "a shape", 3.599996),
        (ocp.load("least_time"), "duration is free", 2.3660636),
        (scaled(1, limits={"eta": {"max": 4.2}}), "limits", 1 / (1 - 0.35 * np.exp(0.3))),
        (ocp.Problem(cart(), maximize="x", duration=1), "linearly", 1 + 1 / 2),
    ],
)
def test_shooting_says_what_is_out_of_its_reach(problem, words, optimum):
    with pytest.raises(ocp.InputError, match=f"{words}.*Use collocation"):
        ocp.solve(problem, "shooting")
    assert ocp.solve(problem).objective == pytest.approx(optimum, rel=3e-7)


@pytest.mark.parametrize(
    "problem",
    [scaled(2.01), one_state(lambda x, u, t: u, lambda x, u, t: u**2 - x**2, 0, duration=2)],
)
def test_shooting_returns_no_extremal_that_is_not_a_minimum(problem):
    with pytest.raises(ocp.SolveError):
        ocp.solve(problem, "shooting")


def test_monte_carlo_approaches_the_best_steps_from_below():
    solution = ocp.solve(PAPER, "monte-carlo", steps=20_000, seed=1)
    assert 3.599996 * (1 - 1e-3) < solution.objective < 3.599997
    assert solution.objective == pytest.approx(
        scaled_psd(control(solution), np.linspace(0, 1.58, 9)), rel=1e-8
    )
    best = [entry.objective for entry in solution.history]
    assert best[0] == pytest.approx(1.461647, abs=1e-6)
    assert best == sorted(best)
    assert best[-1] == solution.objective
    assert "not known to be optimal" in repr(solution)


def test_monte_carlo_is_seeded_and_relative_to_the_controls_scale():
    def run(problem, seed):
        return ocp.solve(problem, "monte-carlo", steps=400, seed=seed)

    first, lab = run(scaled(2 * 0.77976866), 3), run(ocp.load("no_loss"), 3)
    assert lab.objective / 0.2106184047 == pytest.approx(first.objective, rel=1e-6)
    assert run(scaled(2 * 0.77976866), 4).objective != first.objective


@pytest.mark.parametrize(
    ("problem", "options", "best"),
    [
        (scaled(1.58), {"polynomial": 2}, 1 / 0.21),
        (scaled(1.58, shape={"kind": "linear", "segments": 1}), {}, 3.896642),
        (one_state(lambda x, u, t: u, lambda x, u, t: 1 + (u - 1) ** 2, duration=1), {}, 1),
    ],
)
def test_monte_carlo_on_other_schedules_and_models(problem, options, best):
    solution = ocp.solve(problem, "monte-carlo", steps=30_000, **options)
    assert solution.objective == pytest.approx(best, rel=2e-3)


def test_monte_carlo_keeps_to_limits():
    problem = scaled(
        1.58, limits={"resonance_energy": {"rate": 0.5}}, shape={"kind": "linear", "segments": 1}
    )
    solution = ocp.solve(problem, "monte-carlo", steps=5000)
    assert np.ptp(solution.at([0, 1.58])["resonance_energy"]) <= 0.5 * 1.58 * (1 + 1e-9)
    assert solution.objective == pytest.approx(ocp.solve(problem).objective, rel=5e-3)


def test_ctrl_c_reports_the_best_so_far_in_flat_memory():
    peaks = []

    def progress(done, total):
        assert total == 10**7
        peaks.append((done, tracemalloc.get_traced_memory()[0]))
        if done > 100_000:
            raise KeyboardInterrupt

    tracemalloc.start()
    try:
        solution = ocp.solve(PAPER, "monte-carlo", progress=progress)
    finally:
        tracemalloc.stop()
    assert codes(solution) == ["interrupted"]
    assert solution.objective > 3.59
    assert np.ptp([size for done, size in peaks if done > 60_000]) < 100_000


def test_compare(ocp_cli, tmp_path):
    code, out, _ = ocp_cli("compare", "two_body", "--steps", "1e4", "--json", "--out", "c")
    rows = {(row["method"], row["solver"], row["shape"]): row for row in json.loads(out)}
    assert code == 0
    for key in [("collocation", "ipopt"), ("collocation", "sqpmethod"), ("shooting", None)]:
        assert rows[*key, "free"]["objective"] == pytest.approx(0.5976529415, rel=1e-8)
    steps, chain = rows["collocation", "ipopt", "8 steps"], rows["monte-carlo", None, "8 steps"]
    assert steps["gap"] > 0.05
    assert steps["gap_in_shape"] == 0 < chain["gap_in_shape"] < 1e-3
    assert 0 < chain["seconds_to_close"] < chain["seconds"]
    assert {path.name for path in (tmp_path / "c").iterdir()} == {"compare.csv", "compare.png"}


def test_a_failing_method_is_a_row(ocp_cli):
    code, out, _ = ocp_cli("compare", "least_time")
    assert code == 0
    assert out.count("not applicable") == 2
    assert "2.36606" in out
