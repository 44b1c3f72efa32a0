"""The controller's dead ends. Few problems reach them, so real rounds get altered counters."""

from dataclasses import replace

import pytest

import ocp
from benchmarks.lab.drawing import draw
from ocp.methods.collocation import rounds
from ocp.methods.collocation.controller import Stop, next_step
from ocp.methods.collocation.tuning import TUNING


def recorded(problem):
    """Each round's state and report."""
    seen = []

    def watched(state, report):
        seen.append((state, report))
        return next_step(state, report)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rounds, "next_step", watched)
        try:
            ocp.solve(problem)
        except ocp.SolveError as refusal:
            assert refusal.reason == "infeasible"
    return seen


@pytest.fixture(scope="module")
def on_arcs():
    """A first round on arcs whose junction is wrong, and the last one, which is verified."""
    found = [x for x in recorded(ocp.Problem(**draw(29).arguments)) if x[0].survey]
    return found[0], found[-1]


@pytest.fixture(scope="module")
def out_of_reach():
    model = ocp.Model("cart")
    model.state("x", 0)
    u = model.control("u", (-1, 1))
    model.dynamics(x=u)
    model.integral("effort", u**2)
    found = recorded(ocp.Problem(model, minimize="effort", duration=1, reach={"x": 2}))
    return next(x for x in found if x[1].optimum.violated and not x[1].optimum.minimum.boxed)


def test_a_verified_round_ends_the_search(on_arcs):
    stop = next_step(*on_arcs[1])
    assert (stop.reason, stop.optimum) == ("verified", on_arcs[1][1].optimum)


def test_arcs_that_an_earlier_round_beat_are_given_up_but_kept(on_arcs):
    state, report = on_arcs[1]
    step = next_step(replace(state, ceiling=report.optimum.estimate.cost - 1e-3), report)
    assert step.mesh is state.survey.mesh
    assert any(x is report.optimum for x in step.kept)


def test_an_answer_is_not_pushed_out_by_rounds_that_no_replay_would_confirm(on_arcs):
    state, report = on_arcs[1]
    sound = report.optimum.estimate
    drifting = replace(sound, state_error=sound.state_error + 1e-3, residual_error=0 * sound.decay)
    unsettled = [replace(x, roughness=x.roughness + 100) for x in (drifting, sound)]
    rival, answer = (replace(report.optimum, estimate=x, verdict=None) for x in unsettled)
    step = next_step(replace(state, kept=(rival,) * 4), replace(report, optimum=answer))
    assert rival.error < answer.error
    assert step.kept[0] is answer


def test_arcs_that_take_too_many_rounds_give_way_to_the_survey(on_arcs):
    state, report = on_arcs[0]
    assert next_step(state, report).mesh.arcs
    assert next_step(replace(state, arc_rounds=TUNING.arc_rounds), report).mesh is state.survey.mesh


def test_a_junction_is_moved_only_so_often(on_arcs):
    state, report = on_arcs[0]
    found = report.optimum.path.mesh
    moved, fenced = (next_step(replace(state, moves=n), report).mesh for n in (0, TUNING.moves))
    assert moved.ends(moved.span)[1] < found.ends(found.span)[1] == fenced.ends(fenced.span)[1]
    assert len(fenced) > len(found)


def test_a_broken_condition_raises_the_penalty_up_to_its_limit(out_of_reach):
    state, report = out_of_reach
    assert next_step(state, report).penalty > state.penalty
    stop = next_step(replace(state, penalty=TUNING.highest_penalty), report)
    assert isinstance(stop, Stop)
    assert (stop.reason, stop.why) == ("stuck", "the conditions could not be held")


def test_arcs_that_break_a_condition_give_way_to_the_survey(out_of_reach, on_arcs):
    (state, report), survey = out_of_reach, on_arcs[0][0].survey
    late = replace(state, survey=survey, arc_rounds=TUNING.arc_rounds)
    assert next_step(late, report).mesh is survey.mesh


def test_a_mesh_that_would_grow_too_large_is_named_in_the_refusal(monkeypatch):
    monkeypatch.setattr(rounds, "TUNING", replace(TUNING, nodes=5))
    with pytest.raises(ocp.SolveError, match="the limit on the size of the mesh"):
        ocp.solve(ocp.load("no_loss"))
