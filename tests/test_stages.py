"""Consecutive stages of one model, against closed forms and SciPy."""

import json
import math
import re

import numpy as np
import pytest
from independent import CLOCK, PSD0, cart, codes, lab_psd, scaled
from lab_bench import export, final_psd, solved
from matplotlib.text import Text
from scipy.optimize import minimize, minimize_scalar
from toys import EXPONENTIAL, LINEAR, SCENARIO, STEPS, around, edges, geared, shifting, two_rates

import ocp


@pytest.fixture
def scenario(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(SCENARIO, "utf-8")
    return path


# The paper's gas


def test_two_decay_rates(scenario):
    solution = ocp.solve(ocp.load(scenario))
    assert solution.objective == pytest.approx(0.9563507287, rel=1e-8)
    assert solution.at(np.linspace(0, 1.5, 301))["eta"] == pytest.approx(4.5, abs=1e-5)
    assert [stage.name for stage in solution.stages] == ["brisk", "gentle"]
    assert [*edges(solution), solution.duration] == pytest.approx([0, 0.5, 1.5, 1.5], rel=1e-12)
    assert not solution.warnings
    gain = two_rates() / PSD0
    assert solution.sensitivities["initial_density"] == pytest.approx(gain, rel=1e-5)
    # The scenario's own decay rate acts only in the stage that does not override it.
    assert solution.sensitivities["decay_rate"] == pytest.approx(gain * CLOCK / 2, rel=1e-5)
    assert solution.costate(0)["density"] * 1e19 == pytest.approx(PSD0 * gain**2, rel=1e-5)


def test_a_held_stage_and_a_free_one():
    """At constant eta, 1 / psd falls at the rate (eta/2 - 7/4) exp(9/2 - eta)."""
    stages = [{"name": "held", "duration": 0.6, "limits": {"eta": 4}}, {"name": "free"}]
    solution = ocp.solve(scaled(1.5, stages=stages))
    assert 1 / solution.objective == pytest.approx(1 - 0.15 * math.exp(0.5) - 0.45, rel=1e-8)
    assert around(solution, 0.6, "eta") == pytest.approx([4, 4.5], abs=1e-4)


def test_the_bundled_hold_and_ramp():
    def psd(fields):
        return final_psd([0, 0.3, 1.15, 2], [199.25, 199.25, *fields], joined=True)

    best = minimize(lambda x: -psd(x), [198.97, 198.83], options={"eps": 1e-7, "gtol": 1e-3})
    solution = solved("stages")
    assert solution.objective == pytest.approx(-best.fun, rel=1e-6)
    fields = 1e4 * solution.at([0, 0.15, 0.3, 1.15, 2])["field"]
    assert fields == pytest.approx([199.25] * 3 + list(best.x), abs=1e-4)
    assert edges(solution) == pytest.approx([0, 0.3, 2])
    assert not solution.warnings


# Durations


@pytest.mark.parametrize(
    ("duration", "shift"),
    [(None, 1 / 3), ({}, 1 / 3), ({"max": 0.25}, 0.25), ({"min": 0.5}, 0.5), (0.6, 0.6)],
    ids=str,
)
def test_stages_share_the_total_duration(duration, shift):
    solution = ocp.solve(shifting(duration))
    assert solution.objective == pytest.approx(1 / shift + 4 / (1 - shift), rel=1e-8)
    assert edges(solution) == pytest.approx([0, shift, 1], abs=1e-5)
    assert solution.at(solution.stages[0].end)["x"] == pytest.approx(1, rel=1e-7)
    assert solution.sensitivities["gain"] == pytest.approx(-2, rel=1e-5)


@pytest.mark.parametrize("total", [None, {"max": 10}], ids=str)
def test_the_least_total_duration(total):
    problem = shifting(total=total, minimize="duration", limits={"u": {"min": 0, "max": 1}})
    solution = ocp.solve(problem)
    assert [solution.objective, *edges(solution)] == pytest.approx([3, 0, 1, 3], rel=1e-7)


def test_the_total_is_free_if_it_is_not_given():
    """Push for 1 and then brake until at rest: that covers 1/2 + 1/4."""
    stages = [
        {"name": "push", "duration": 1, "limits": {"u": 1}},
        {"name": "brake", "limits": {"u": -2}},
    ]
    solution = ocp.solve(ocp.Problem(cart((0, 0), (-2, 1)), maximize="x", stages=stages))
    assert solution.objective == pytest.approx(3 / 4, rel=1e-8)
    assert edges(solution) == pytest.approx([0, 1, 1.5], abs=1e-5)


def test_one_stage_is_the_plain_problem():
    solution = ocp.solve(scaled(1, stages=[{"name": "all"}]))
    assert [solution.objective, *edges(solution)] == pytest.approx([2, 0, 1], rel=1e-8)


def test_stages_with_no_control():
    """x decays at the rate 1 and then at the rate 3, and must halve in the first stage."""
    model = ocp.Model("decay")
    x = model.state("x", 1)
    model.dynamics(x=-model.parameter("rate", 1) * x)
    stages = [
        {"name": "slow", "reach": {"x": {"max": 0.5}}},
        {"name": "fast", "parameters": {"rate": 3}},
    ]
    solution = ocp.solve(ocp.Problem(model, minimize="x", duration=1, stages=stages))
    assert solution.objective == pytest.approx(4 * math.exp(-3), rel=1e-8)
    assert edges(solution) == pytest.approx([0, math.log(2), 1], rel=1e-7)


# What runs on from one stage to the next


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {}),
        (STEPS, STEPS),
        (LINEAR, {}),
        (STEPS, LINEAR),
        ({"limits": {"u": {"rate": 2}}}, {}),
    ],
    ids=["free", "steps", "linear on one side", "steps and linear", "rate on one side"],
)
def test_a_control_may_jump_between_stages(first, second):
    solution = ocp.solve(geared(first, second))
    assert solution.objective == pytest.approx(5, rel=1e-8)
    assert around(solution, 1) == pytest.approx([1, 2], abs=1e-4)
    assert around(solution, 1, "x") == pytest.approx([1, 1], abs=1e-5)
    assert not solution.warnings


@pytest.mark.parametrize(
    "problem",
    [
        lambda: geared(LINEAR, LINEAR),
        lambda: geared(**LINEAR),
        lambda: geared(second={"limits": {"u": {"rate": 50}}} | LINEAR, **LINEAR),
    ],
    ids=["each stage's", "the scenario's", "with a rate"],
)
def test_straight_ramps_join(problem):
    """With knots v, the cost is v M v, and x is w v."""
    mass, w = np.array([[2, 1, 0], [1, 4, 1], [0, 1, 2]]) / 6, np.array([1 / 2, 3 / 2, 1])
    direction = np.linalg.solve(mass, w)
    solution, knots = ocp.solve(problem()), 5 * direction / (w @ direction)
    assert solution.objective == pytest.approx(knots @ mass @ knots, rel=1e-8)
    assert solution.at([0, 1 - 1e-8, 1 + 1e-8, 2])["u"] == pytest.approx(
        knots[[0, 1, 1, 2]], abs=1e-5
    )


RATE = {"limits": {"u": {"rate": 2}}}


@pytest.mark.parametrize("problem", [lambda: geared(RATE, RATE), lambda: geared(**RATE)])
def test_a_rate_on_both_sides_spreads_the_jump(problem):
    """u climbs from a to 2 a in the time a / 2, centred on the change. Then x = 5 a - a^2 / 16."""
    a, t = 40 - math.sqrt(1520), np.linspace(0, 2, 2001)
    solution = ocp.solve(problem())
    assert solution.objective == pytest.approx(5 * a**2 - a**3 / 12, rel=1e-6)
    u = solution.at(t)["u"]
    assert u == pytest.approx(np.clip(1.5 * a + 2 * (t - 1), a, 2 * a), abs=1e-2)
    assert np.abs(np.diff(u)).max() <= 2e-3 * 1.001


def test_an_exponential_joins_the_next_stage():
    """That stage starts at u = 0. A push at t moves the final x by gear exp(growth (2 - t))."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    t, dt = (nodes + 1) / 2, weights / 2

    def worth(ramp, effect):
        return (dt @ (ramp * effect)) ** 2 / (dt @ ramp**2)

    best = minimize_scalar(lambda k: -worth(np.expm1(k * (1 - t)), np.exp(6 - 3 * t)), (1, 3))
    problem = geared(EXPONENTIAL, LINEAR | {"start": {"u": 0}}, parameters={"growth": 3})
    solution = ocp.solve(problem)
    cost = 25 / (worth(t, 2 * np.exp(3 - 3 * t)) - best.fun)
    assert solution.objective == pytest.approx(cost, rel=1e-7)
    assert around(solution, 1) == pytest.approx([0, 0], abs=1e-6)


def test_time_runs_on_and_a_stages_shape_replaces_the_scenarios():
    """The best step misses t^2 by 4/45 on [0, 1], and the best line by 1/180 on any such span."""
    model = ocp.Model("follower")
    model.integral("cost", (model.control("u") - model.time**2) ** 2)
    stages = [{"name": "flat", "duration": 1}, {"name": "sloped", "duration": 1} | LINEAR]
    solution = ocp.solve(ocp.Problem(model, minimize="cost", stages=stages, **STEPS))
    assert solution.objective == pytest.approx(4 / 45 + 1 / 180, rel=1e-8)
    assert solution.at([0.5, 1.5])["u"] == pytest.approx([1 / 3, 7 / 3], abs=1e-5)


# With other conditions


def test_a_stages_limits_hold_beside_the_scenarios():
    loose, tight = ({"limits": {"u": {"max": top}}} for top in (2, 0.25))
    goal = {"minimize": None, "maximize": "x", "reach": None}
    solution = ocp.solve(geared(loose, tight, limits={"u": {"min": 0, "max": 1}}, **goal))
    assert solution.objective == pytest.approx(1 + 2 * 0.25, rel=1e-8)


@pytest.mark.parametrize(
    ("first", "second", "midway"),
    [
        ({"reach": {"x": 2}}, {}, 2),
        ({}, {"start": {"x": {"min": 2}}}, 2),
        ({"limits": {"x": {"max": 0.5}}}, {}, 0.5),
        ({"reach": {"x": {"max": 2}}}, {}, 1),
    ],
    ids=["reach", "start", "limit", "slack"],
)
def test_conditions_where_stages_meet(first, second, midway):
    solution = ocp.solve(geared(first, second))
    assert solution.objective == pytest.approx(midway**2 + (5 - midway) ** 2 / 4, rel=1e-7)
    assert solution.at(1)["x"] == pytest.approx(midway, abs=1e-5)


def test_a_chosen_initial_state():
    solution = ocp.solve(geared(choose={"x0": {}}))
    assert solution.objective == pytest.approx(25 / 6, rel=1e-8)
    assert solution.chosen["x0"] == pytest.approx(5 / 6, abs=1e-5)


@pytest.mark.parametrize("robust", ["worst", "mean"])
def test_a_robust_goal_with_free_durations(robust):
    """The weakest shot, with a gain of 0.8, must pass x = 3 in the first stage."""
    first = {"duration": None, "reach": {"x": {"min": 3}}}
    options = {"uncertainty": {"gain": "20 %"}, "robust": robust, "reach": {"x": {"min": 5}}}
    solution = ocp.solve(geared(first, {"duration": None}, duration=1, **options))
    assert solution.objective == pytest.approx((3 + 2 / 2) ** 2 / 0.64, rel=1e-7)
    assert edges(solution) == pytest.approx([0, 3 / 4, 1], abs=1e-4)
    assert "spread" not in codes(solution)


def test_an_impossible_stage_is_named():
    first = {"limits": {"u": {"min": 0, "max": 1}}, "reach": {"x": 2}}
    with pytest.raises(ocp.SolveError, match=r"\blow\b") as refusal:
        ocp.solve(geared(first))
    assert refusal.value.reason == "infeasible"


# With the other commands


@pytest.mark.parametrize(
    ("setting", "psd"),
    [
        ("stages.brisk.duration=250 ms", two_rates(brisk=0.25)),
        ("stages.gentle.duration=0.4 s", two_rates(gentle=0.4)),
        ("stages.brisk.parameters.decay_rate=0.45 nK", two_rates(factor=0.5)),
        ("stages.brisk.parameters.decay_rate=", two_rates(factor=1)),
    ],
)
def test_set(setting, psd, scenario, ocp_cli):
    code, out, _ = ocp_cli("solve", scenario, "--set", setting, "--json")
    assert (code, json.loads(out)["objective"]) == (0, pytest.approx(psd, rel=1e-7))


def test_a_sweep_of_a_stages_duration(scenario, ocp_cli, tmp_path):
    words = "--vary", "stages.brisk.duration=100 ms:400 ms:4", "--json", "--out", "map"
    code, out, _ = ocp_cli("sweep", scenario, *words)
    points, times = json.loads(out), np.linspace(0.1, 0.4, 4)
    assert code == 0
    assert [p["values"]["stages.brisk.duration"] for p in points] == pytest.approx(times)
    assert [p["objective"] for p in points] == pytest.approx(two_rates(times), rel=1e-7)
    assert [p["duration"] for p in points] == pytest.approx(times + 1)
    assert "stages.brisk.duration (s)" in (tmp_path / "map" / "sweep.csv").read_text("utf-8")


def test_a_sweep_in_python():
    shifts = np.array([0.2, 0.5, 0.7])
    points = ocp.sweep(shifting(), {"stages.low.duration": shifts})
    assert [p.objective for p in points] == pytest.approx(1 / shifts + 4 / (1 - shifts), rel=1e-7)


def test_a_table_is_played_through_the_stages(scenario):
    """A constant ramp does not mind that the first half second counts twice."""
    played = ocp.simulate(ocp.load(scenario), {"time": [0, 1.5], "resonance_energy": [3e-6, 3e-6]})
    psd = lab_psd(lambda t: 3e-6, 2)
    assert [played.objective, played.shortfall] == pytest.approx(
        [psd, 1 - psd / two_rates()], rel=1e-7
    )
    assert edges(played) == pytest.approx([0, 0.5, 1.5])


def test_a_stages_conditions_are_checked_in_that_stage_alone():
    table = {"time": [0, 1, 1, 2], "u": [1, 1, 2, 2]}
    cap = {"limits": {"u": {"max": 1.5}}}
    kept = ocp.simulate(geared(cap | {"reach": {"x": 1}}), table)
    assert (kept.objective, kept.warnings) == (pytest.approx(5, rel=1e-8), [])
    assert codes(ocp.simulate(geared(second=cap), table)) == ["limit"]
    assert codes(ocp.simulate(geared({"reach": {"x": 2}}), table)) == ["reach"]


def test_a_result_keeps_its_stages_and_is_played_with_them(tmp_path):
    solution, t = ocp.solve(shifting()), np.linspace(0, 1, 101)
    solution.save(tmp_path / "r.json")
    again, record = (
        ocp.read(tmp_path / "r.json"),
        json.loads((tmp_path / "r.json").read_text("utf-8")),
    )
    assert [stage["name"] for stage in record["stages"]] == [s.name for s in again.stages]
    assert edges(again) == edges(solution)
    assert again.at(t)["x"] == pytest.approx(np.interp(t, [0, 1 / 3, 1], [0, 1, 5]), abs=1e-4)
    played = ocp.simulate(shifting(), tmp_path / "r.json")
    assert [played.objective, played.final["x"]] == pytest.approx([9, 5], rel=1e-7)
    assert not played.warnings


def test_the_summary_and_the_plot_show_the_stages():
    solution = solved("stages", ("description", "Potassium-40"))
    assert re.search(r"(?s)\bhold\b.*\b(0\.30*|300)\b.*\bramp\b", repr(solution))
    figure = solution.plot()
    words = " ".join(text.get_text() for text in figure.findobj(Text)).split()
    uprights = [line.get_xdata() for axes in figure.axes for line in axes.lines]
    marked = any(len(x) == 2 and np.allclose(x, 0.3) for x in uprights)
    assert marked or {"hold", "ramp"} <= set(words)


@pytest.mark.parametrize("client", ["csv", "cicero", "labscript", "artiq", "mloop"])
def test_an_export_replays_each_stage_with_its_parameters(client, scenario, tmp_path):
    outcome = export(tmp_path, ocp.solve(ocp.load(scenario)), client, rate="1 kHz")
    assert outcome.code == 0
    # M-LOOP gets a few straight ramps. With one decay rate throughout, psd would end below 0.51.
    close = 5e-2 if client == "mloop" else 1e-3
    assert outcome.row("psd")[:2] == pytest.approx([two_rates()] * 2, rel=close)


# What is refused


@pytest.mark.parametrize(("method", "options"), [("shooting", {}), ("monte-carlo", {"steps": 100})])
def test_other_methods_say_that_they_take_no_stages(method, options):
    problem = scaled(1, stages=[{"name": name, "duration": 0.5} for name in ("one", "two")])
    with pytest.raises(ocp.InputError, match="stage"):
        ocp.solve(problem, method, **options)


@pytest.mark.parametrize(
    ("second", "options", "words"),
    [
        ({"name": "low"}, {}, ["stage", "low"]),
        ({"name": 3}, {}, ["stage", "name"]),
        ({"durration": 1}, {}, ["stage", "durration", "duration"]),
        ({"duration": -1}, {}, ["high", "duration"]),
        ({"duration": {"min": 2, "max": 1}}, {}, ["high", "duration"]),
        ({"parameters": {"geer": 2}}, {}, ["high", "geer", "gear"]),
        ({"limits": {"efort": {"max": 1}}}, {}, ["high", "efort", "effort"]),
        ({"reach": {"efort": 1}}, {}, ["high", "efort"]),
        ({"shape": {"kind": "wavy", "segments": 1}}, {}, ["high", "wavy"]),
        ({"start": {"u": 0}}, {}, ["start", "rate", "shape"]),
        ({}, {"duration": 3}, ["duration", "stage"]),
        ({"duration": None}, {"duration": 0.5}, ["duration", "stage"]),
        ({}, {"minimize": "duration"}, ["duration"]),
        ({}, {"stages": {"name": "low"}}, ["stages"]),
        ({}, {"stages": ["low", "high"]}, ["stages"]),
    ],
    ids=lambda value: "-".join(value),
)
def test_bad_stages(second, options, words):
    with pytest.raises(ocp.InputError) as refusal:
        ocp.solve(geared(second=second, **options))
    assert [word for word in words if word not in str(refusal.value)] == []


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("stages.brsk.duration=1 s", ["brsk", "brisk"]),
        ("stages.brisk.duration=1", ["brisk", "unit"]),
        ("stages.gentle.parameters.decay_rate=-1 nK", ["gentle", "decay_rate"]),
    ],
)
def test_a_bad_setting_names_its_stage(setting, words, scenario, ocp_cli):
    code, _, err = ocp_cli("solve", scenario, "--set", setting)
    assert code == 2
    assert [word for word in words if word not in err] == []
