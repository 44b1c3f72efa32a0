"""The parts of the search that only some problems need, each on a problem that needs it."""

import ast
import logging
import math
from pathlib import Path

import casadi as ca
import pytest

import ocp
from benchmarks import lab_problems, random_problems
from benchmarks.lab import replay
from benchmarks.lab.drawing import draw
from benchmarks.public import PUBLIC
from benchmarks.reported import bloch_vector
from ocp.methods.collocation import trust


def centre_of(seed):
    """The witness meets its conditions on every shot, and so on the centre alone."""
    return {k: v for k, v in draw(seed).arguments.items() if k not in ("uncertainty", "robust")}


def test_the_judge_knows_no_pass_scheme_or_method():
    for path in (Path(ocp.__file__).parent / "verification").glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        used = {
            x.module.split(".")[1]
            for x in nodes
            if isinstance(x, ast.ImportFrom) and x.module.startswith("ocp.")
        }
        assert used <= {"errors", "interrupts", "numerics", "statement", "verification"}, path


@pytest.mark.parametrize("duration", [1e-5, 3.0])
def test_a_target_at_an_extreme_with_a_free_control(duration):
    """On resonance, the least energy for half a turn is pi^2 / duration."""
    model = bloch_vector(0, math.inf, "1/s")
    solution = ocp.solve(ocp.Problem(model, minimize="energy", duration=duration, reach={"z": -1}))
    off = abs(solution.objective * duration / math.pi**2 - 1)
    assert off <= solution.error < 1e-5


def test_a_bang_bang_problem_with_two_ways_to_turn():
    case = PUBLIC["planar_lander"]
    assert ocp.solve(case.build()).objective == pytest.approx(case.optimum, rel=case.tolerance)


@pytest.mark.parametrize(
    "seed",
    [71, 164, 187, 1212, 1235, 1313, 2061, 100_017, 1972],
    ids=[
        "leaves a limit",
        "starts on a limit",
        "far guess",
        "two rates leave one slope",
        "and then swap",
        "a free arc would swallow one that is held",
        "corners share a rate at the start",
        "optical trap",
        "a nudge breaks many limits",
    ],
)
def test_a_lab_problem_takes_a_few_rounds(seed, caplog):
    with caplog.at_level(logging.DEBUG, "ocp"):
        verdict = lab_problems.judge(seed)
    assert (verdict.status, verdict.warned) == ("right", False)
    assert 0 < len(caplog.records) <= 8


@pytest.mark.parametrize(
    "seed",
    [100_051, 100_066, 100_113],
    ids=["one rate cuts another short", "the same, with a density", "a sharp bend is no arc"],
)
def test_short_arcs_are_read_from_the_first_survey(seed, caplog):
    arguments = centre_of(seed)
    with caplog.at_level(logging.DEBUG, "ocp"):
        solution = ocp.solve(ocp.Problem(**arguments))
    assert not replay.faults_of(arguments, solution, draw(seed).attained)
    assert solution.error < 1e-8
    assert 0 < len(caplog.records) <= 7


@pytest.mark.parametrize("seed", [872, 1159])
def test_a_guess_at_which_nothing_happens_close_to_the_runaway(seed):
    assert random_problems.judge(seed).status == "right"


def test_a_shape_whose_free_optimum_would_switch_the_cooling_off():
    assert lab_problems.judge(194).status == "right"


@pytest.mark.parametrize("kind", ["steps", "linear"])
def test_the_sensitivity_to_a_bound_that_the_ramp_starts_on(kind):
    """The start stays at 300 uK, so the trap can be made deeper and no shallower."""
    shape = {"shape": {"kind": kind, "segments": 4}}
    here, deeper = (
        ocp.solve(ocp.load("exponentials", shape | {"parameters.initial_depth": f"{depth} uK"}))
        for depth in (300, 300.03)
    )
    slope = math.log(deeper.objective / here.objective) / 1e-4
    assert here.sensitivities["initial_depth"] == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("segments", [2, 4, 8])
def test_steps_that_must_start_far_from_the_free_optimum(segments, caplog):
    """The first step holds 300 uK, where the best free ramp would drop to a third at once."""
    problem = ocp.load("exponentials", {"shape": {"kind": "steps", "segments": segments}})
    with caplog.at_level(logging.DEBUG, "ocp"):
        solution = ocp.solve(problem)
    assert solution.at(0.0)["depth"] == pytest.approx(300e-6, rel=1e-9)
    assert not any("missed" in record.getMessage() for record in caplog.records)


def test_equal_steps_are_not_refuted_by_fewer_of_them():
    """The gas is coldest as the last step begins, but no ramp of that shape ends there."""
    assert lab_problems.judge(2039).status == "right"


def test_an_overrun_junction_is_moved_back(caplog):
    with caplog.at_level(logging.DEBUG, "ocp"):
        assert lab_problems.judge(29).status == "right"
    assert 0 < len(caplog.records) <= 3


@pytest.mark.parametrize(
    ("seed", "most"),
    [(100_012, 1), (1804, 0)],
    ids=["the duration is at its max", "a smooth junction wanders"],
)
def test_newtons_method_carries_arcs_to_a_finer_mesh(seed, most, monkeypatch):
    runs, minimise = [], trust._minimise
    monkeypatch.setattr(trust, "_minimise", lambda *a: runs.append(a[0].mesh) or minimise(*a))
    solution = ocp.solve(ocp.Problem(**centre_of(seed)))
    assert not replay.faults_of(centre_of(seed), solution, draw(seed).attained)
    assert sum(mesh.arcs is not None for mesh in runs) <= most


def test_slivers_within_an_arc_are_not_chased():
    verdict = lab_problems.judge(100_081)
    assert (verdict.status, verdict.warned) == ("right", False)


def test_a_control_that_does_better_the_further_it_goes():
    """The best resonance is out of the way altogether, so no schedule quite attains the optimum."""
    verdict = lab_problems.judge(448)
    assert (verdict.status, verdict.warned) == ("right", True)


@pytest.mark.parametrize(
    "name",
    ["terminal_bunt", "obstacles", "tracking_robot"],
    ids=["the conditions come first", "flat, but no simple shape", "the first arcs use up the cap"],
)
def test_a_public_problem_that_needs_a_detour(name):
    case = PUBLIC[name]
    assert ocp.solve(case.build()).objective == pytest.approx(case.optimum, rel=case.tolerance)


def test_a_rate_limited_control_is_not_left_where_it_has_no_effect():
    model = ocp.Model("well")
    model.integral("gain", ca.exp(-20 * (model.control("u", (-4, 4)) - 1) ** 2))
    options = {"limits": {"u": {"rate": 100}}, "guess": {"u": [1, 1, -3, -3]}}
    solution = ocp.solve(ocp.Problem(model, maximize="gain", duration=1, **options))
    assert solution.objective == pytest.approx(1, rel=1e-8)
