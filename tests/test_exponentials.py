"""Exponential ramps, and free knots."""

import json
import math
import re

import numpy as np
import pytest
from independent import cart, control, lab_psd, one_state, scaled, scaled_psd
from lab_bench import export, final_psd, gauss, rounded, rows, solved
from numpy.polynomial import Chebyshev
from scipy.optimize import minimize_scalar
from toys import RUBIDIUM, TIMES, rising, shape, trip, uncertain_gain

import ocp
from benchmarks.lab import replay


def growing(**options):
    """The free optimum of x' = k x + u is u ~ exp(-k t), which costs 2 k / (exp(2 k) - 1)."""
    return trip(**{"parameters": {"growth": 2}} | shape("exponential", 1) | options)


GROWING = 4 / math.expm1(4)


def typed_in(solution, name):
    """The ramp that a sequencer would make from the knots, their values and the time constants."""
    knots, series = np.array(solution.knots), []
    levels = solution.at(knots)[name]
    for i, tau in enumerate(solution.time_constants[name]):
        length = knots[i + 1] - knots[i]

        def level(place, i=i, ratio=length / tau):
            done = np.expm1(-ratio * (place + 1) / 2) / np.expm1(-ratio)
            return levels[i] + (levels[i + 1] - levels[i]) * done

        series.append(Chebyshev.interpolate(level, 30).coef)
    return replay.Ramp(knots, series)


def test_an_exponential_that_is_the_free_optimum():
    solution = ocp.solve(growing())
    assert solution.objective == pytest.approx(GROWING, rel=1e-8)
    assert solution.knots == pytest.approx([0, 1])
    assert solution.time_constants["u"] == pytest.approx([0.5], rel=1e-4)
    assert solution.at(TIMES)["u"] == pytest.approx(GROWING * np.exp(2 - 2 * TIMES), abs=1e-5)
    assert solution.sensitivities["growth"] == pytest.approx(1 + 4 / math.expm1(-4), rel=1e-5)
    assert not solution.warnings


def test_exponentials_in_a_sweep_and_across_a_spread():
    rates = np.array([1, 2, 3])
    points = ocp.sweep(growing(), {"parameters.growth": rates})
    assert [p.objective for p in points] == pytest.approx(2 * rates / np.expm1(2 * rates), rel=1e-7)
    assert ocp.solve(growing(**uncertain_gain())).objective == pytest.approx(
        GROWING / 0.64, rel=1e-7
    )


@pytest.mark.parametrize(
    ("ends", "pressing"),
    [
        ({"max": 0.51}, lambda k: [1, 1]),
        ({"min": 0.15}, lambda k: [1, math.exp(-k)]),
        ({"rate": 0.7}, lambda k: [0, k]),
    ],
    ids=["max", "min", "rate"],
)
def test_an_exponential_within_limits(ends, pressing):
    """In u = a + b exp(-k t), the target and the limit, which presses, are linear in a and b."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    t, dt = (nodes + 1) / 2, weights / 2

    def cost(k):
        basis = np.array([np.ones_like(t), np.exp(-k * t)])
        ab = np.linalg.solve([basis @ (dt * np.exp(2 - 2 * t)), pressing(k)], [1, *ends.values()])
        return dt @ (ab @ basis) ** 2

    best = minimize_scalar(cost, bounds=(0.1, 8), options={"xatol": 1e-8})
    assert ocp.solve(growing(limits={"u": ends})).objective == pytest.approx(best.fun, rel=1e-6)


def test_an_exponential_may_be_a_straight_line(tmp_path):
    """The least effort from rest to rest has u = 12 t - 6, whose time constant is infinite."""
    options = {"duration": 1, "reach": {"x": 0, "v": 0}} | shape("exponential", 1)
    solution = ocp.solve(ocp.Problem(cart(bounds=(None, None)), minimize="effort", **options))
    assert solution.objective == pytest.approx(6, rel=1e-6)
    solution.save(tmp_path / "r.json")
    assert ocp.read(tmp_path / "r.json").at(TIMES)["u"] == pytest.approx(12 * TIMES - 6, abs=2e-2)


def test_evaporation_on_one_exponential():
    solution = ocp.solve(ocp.load("evaporation_psd", shape("exponential", 1)))
    assert solution.objective == pytest.approx(0.8821387, abs=1e-7)
    value, faults = replay.assess(RUBIDIUM, typed_in(solution, "depth"))
    assert (value, faults) == (pytest.approx(solution.objective, rel=1e-6), [])


def test_evaporation_on_two_exponentials_that_meet_where_they_like():
    solution = ocp.solve(ocp.load("evaporation_psd", shape("exponential", 2, spacing="free")))
    assert 0.960169 - 5e-7 <= solution.objective < 0.966736
    assert solution.knots[::2] == pytest.approx([0, 2])
    value, faults = replay.assess(RUBIDIUM, typed_in(solution, "depth"))
    assert (value, faults) == (pytest.approx(solution.objective, rel=1e-6), [])


def test_the_bundled_exponentials_can_be_typed_in_from_the_summary_and_the_file(tmp_path):
    solution = solved("exponentials")
    assert not solution.warnings
    assert solution.at(0)["depth"] == pytest.approx(300e-6, rel=1e-7)
    solution.save(tmp_path / "r.json")
    again, record = (
        ocp.read(tmp_path / "r.json"),
        json.loads((tmp_path / "r.json").read_text("utf-8")),
    )
    assert record["knots"] == again.knots == solution.knots
    assert record["time_constants"] == dict(again.time_constants) == dict(solution.time_constants)
    value = replay.assess(RUBIDIUM, typed_in(again, "depth"))[0]
    assert value == pytest.approx(solution.objective, rel=1e-6)
    assert value >= 0.9577222  # SciPy's SLSQP, over the knot, two depths and two time constants
    printed = np.array(re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", repr(again)), float)
    middle = solution.knots[1]
    for number in (middle, 1e6 * solution.at(middle)["depth"], *solution.time_constants["depth"]):
        assert np.isclose(printed[:, None], [number, 1e3 * number], rtol=1e-3).any()
    played = ocp.simulate(ocp.load("exponentials"), tmp_path / "r.json")
    assert (played.objective, played.warnings) == (pytest.approx(value, rel=1e-6), [])


def test_an_export_of_exponentials(tmp_path):
    solution = solved("no_loss", ("shape.kind", "exponential"), ("shape.segments", 1))
    outcome = export(tmp_path, solution, "csv", rate="50 Hz")
    times, volts = rows(tmp_path)
    replayed = final_psd(times, gauss(rounded(volts)))
    assert outcome.row("psd")[:2] == pytest.approx(
        [lab_psd(control(solution), 2), replayed], rel=1e-6
    )


@pytest.mark.parametrize(("spacing", "knot"), [("equal", 0.5), ("free", (1 + 17**0.5) / 8)])
def test_two_steps_that_follow_a_parabola(spacing, knot):
    """Each step is the mean of t^2 over it, and a free knot lies where t^2 is midway between."""
    options = shape("steps", 2, spacing=spacing)
    problem = one_state(lambda x, u, t: u, lambda x, u, t: (u - t**2) ** 2, duration=1, **options)
    solution, levels = ocp.solve(problem), np.array([knot**2, 1 + knot + knot**2]) / 3
    assert solution.objective == pytest.approx(1 / 5 - levels**2 @ [knot, 1 - knot], rel=1e-7)
    assert solution.knots == pytest.approx([0, knot, 1], abs=1e-5)
    assert solution.at([knot - 1e-3, knot + 1e-3])["u"] == pytest.approx(levels, abs=1e-5)


def test_free_knots_with_a_free_duration():
    options = {"reach": {"x": 0, "v": 0}} | shape("steps", 2, spacing="free")
    solution = ocp.solve(ocp.Problem(cart(bounds=(-1, 2)), minimize="duration", **options))
    assert solution.knots == pytest.approx([0, 2 / 3**0.5, 3**0.5], rel=1e-7)


@pytest.mark.parametrize(
    ("spread", "gain"), [({}, 1), (uncertain_gain(), 0.8)], ids=["plain", "robust"]
)
def test_a_free_knot_finds_the_corner_of_a_rate_limit(spread, gain):
    options = {"start": {"u": 0}, "limits": {"u": {"rate": 4 / gain}}} | spread
    solution, (level, cost) = (
        ocp.solve(trip(**options, **shape("linear", 2, spacing="free"))),
        rising(4),
    )
    assert solution.objective == pytest.approx(cost / gain**2, rel=1e-7)
    assert solution.knots == pytest.approx([0, level / 4, 1], abs=1e-4)


def test_free_knots_beat_equal_ones_on_the_papers_gas():
    solution = ocp.solve(scaled(1.58, **shape("steps", 8, spacing="free")))
    assert 3.599996 * 1.001 < solution.objective < 1 / 0.21
    replayed = scaled_psd(control(solution), solution.knots)
    assert replayed == pytest.approx(solution.objective, rel=1e-7)


def test_the_table_lists_only_outputs_that_follow_the_same_exponential():
    model = ocp.Model("dials")
    x, u = model.state("x", 1), model.control("u", bounds=(-2, -0.1))
    model.dynamics(x=u)
    model.output("dial", 3 * u + 1)
    model.output("cube", u**3)
    model.integral("cost", x**2 + u**2)
    shape = {"kind": "exponential", "segments": 1}
    solution = ocp.solve(ocp.Problem(model, minimize="cost", duration=1, shape=shape))
    assert solution._content.facts.signals == ["u", "dial", "cube"]
    assert re.findall(r"(\w+) from", repr(solution)) == ["u", "dial"]


@pytest.mark.parametrize(("rate", "area", "codes"), [(None, 1, ["jump"]), (4, 7 / 8, [])])
def test_a_free_segment_that_shrinks_to_a_jump_is_pointed_out(rate, area, codes):
    model = ocp.Model("fill")
    model.integral("area", model.control("u", bounds=(0, 1)))
    shape = {"kind": "linear", "segments": 2, "spacing": "free"}
    limits = rate and {"u": {"rate": rate}}
    solution = ocp.solve(
        ocp.Problem(model, maximize="area", duration=1, start={"u": 0}, shape=shape, limits=limits)
    )
    assert solution.objective == pytest.approx(area, rel=1e-6)
    assert [notice.code for notice in solution.warnings] == codes
