"""Unknowns beside the schedule: chosen parameters, starts, held quantities and exponentials."""

import json
import math
import re

import numpy as np
import pytest
from independent import CLOCK, PSD0, cart, codes, control, lab_psd, one_state, scaled, scaled_psd
from lab_bench import export, final_psd, gauss, rounded, rows, solved
from numpy.polynomial import Chebyshev
from scipy.optimize import minimize_scalar

import ocp
from benchmarks.lab import replay
from benchmarks.lab.rate_limited import evaporation

RUBIDIUM = evaporation("87Rb", 2e6, 30e-6, 300e-6, 800, 0.1) | {"maximize": "psd", "duration": 2}
TIMES = np.linspace(0, 1, 201)


def shape(kind, segments, **more):
    return {"shape": {"kind": kind, "segments": segments, **more}}


def mover():
    """x' = growth x + gain u from x0, at the cost of weight x0^2 and the integral of u^2."""
    model = ocp.Model("mover")
    defaults = {"x0": 0, "weight": 1, "gain": 1, "growth": 0, "unused": 1}
    x0, weight, gain, growth, _ = (model.parameter(*item) for item in defaults.items())
    x, u = model.state("x", x0), model.control("u")
    model.dynamics(x=growth * x + gain * u)
    model.output("cost", weight * x0**2 + model.integral("effort", u**2))
    model.output("lead", x + 2 * u)
    return model


def trip(model=None, **options):
    goal = {"minimize": "cost", "duration": 1, "reach": {"x": 1}}
    return ocp.Problem(model or mover(), **goal | options)


def free_start(**options):
    """With k = weight gain^2, the best x0 is 1 / (1 + k), and costs weight / (1 + k)."""
    return trip(**{"choose": {"x0": {}}} | options)


def uncertain_gain(robust="worst"):
    """The weakest shot, with a gain of 0.8, decides."""
    return {"uncertainty": {"gain": "20 %"}, "robust": robust, "reach": {"x": {"min": 1}}}


def papers_psd(duration, density=1.0):
    return density * PSD0 / (1 - density * CLOCK * duration / 2)


# Chosen parameters


@pytest.mark.parametrize("first", [0, -3, 40])
def test_a_free_initial_state(first):
    solution = ocp.solve(free_start(parameters={"x0": first}))
    assert solution.objective == pytest.approx(0.5, rel=1e-8)
    assert type(solution.chosen["x0"]) is float
    assert [solution.chosen["x0"], solution.at(0)["x"]] == pytest.approx([0.5, 0.5], abs=1e-6)
    assert solution.at(TIMES)["u"] == pytest.approx(0.5, abs=1e-5)
    assert not solution.warnings


def test_the_best_decay_rate_of_a_wide_resonance():
    solution = ocp.solve(ocp.load("wide", {"goal.duration": "50 ms", "choose.decay_rate": {}}))
    assert solution.objective == pytest.approx(0.66824507, rel=3e-8)
    assert solution.chosen["decay_rate"] == pytest.approx(19_959, rel=1e-4)


@pytest.mark.parametrize(
    ("ends", "x0"),
    [({"max": 0.2}, 0.2), ({"min": 0.9}, 0.9), ({"min": -1, "max": 0.51}, 0.5)],
    ids=["max", "min", "inside"],
)
def test_a_chosen_parameter_on_its_bound_is_pointed_out(ends, x0):
    solution = ocp.solve(free_start(choose={"x0": ends}, parameters={"x0": ends.get("min", 0)}))
    assert solution.chosen["x0"] == pytest.approx(x0, abs=1e-6)
    assert solution.objective == pytest.approx(x0**2 + (1 - x0) ** 2, rel=1e-7)
    assert codes(solution) == ["bound"] * (x0 != 0.5)
    assert all("x0" in notice.message for notice in solution.warnings)


def test_a_cycle():
    """x' = u follows cos t best with x = cos t / 2."""
    model = ocp.Model("cycle")
    x0 = model.parameter("x0", 0)
    x, u = model.state("x", x0), model.control("u")
    model.dynamics(x=u)
    model.output("gained", x - x0)
    model.integral("cost", (x - np.cos(model.time)) ** 2 + u**2)
    solution = ocp.solve(trip(model, duration=math.tau, reach={"gained": 0}, choose={"x0": {}}))
    assert solution.objective == pytest.approx(math.pi / 2, rel=1e-8)
    assert solution.at(math.tau * TIMES)["x"] == pytest.approx(
        np.cos(math.tau * TIMES) / 2, abs=1e-5
    )


def test_a_chosen_bound_of_a_control_with_a_free_duration():
    """A motor of top speed s costs s^2, and then takes 2 / s."""
    model = ocp.Model("motor")
    size = model.parameter("size", 3, positive=True)
    model.state("x", 0)
    model.dynamics(x=model.control("u", (-size, size)))
    model.output("cost", model.time + size**2)
    solution = ocp.solve(trip(model, duration={}, reach={"x": 2}, choose={"size": {}}))
    assert solution.objective == pytest.approx(3, rel=1e-8)
    assert [solution.chosen["size"], solution.duration] == pytest.approx([1, 2], rel=1e-5)


@pytest.mark.parametrize(
    ("options", "x0", "cost"),
    [
        ({"limits": {"x": {"min": 0.6}}}, 0.6, 0.52),
        ({"limits": {"u": {"max": 0.3}}}, 0.7, 0.58),
        ({"start": {"x": {"min": 0.6}}}, 0.6, 0.52),
        ({"start": {"x": 0.25}}, 0.25, 0.625),
        ({"start": {"u": 0}} | shape("steps", 2), 2 / 3, 2 / 3),
        (uncertain_gain("worst"), 1 / 1.64, 1 / 1.64),
        (uncertain_gain("mean"), 1 / 1.64, 1 / 1.64),
    ],
)
def test_a_chosen_parameter_with_other_conditions(options, x0, cost):
    solution = ocp.solve(free_start(**options))
    assert solution.objective == pytest.approx(cost, rel=1e-7)
    assert solution.chosen["x0"] == pytest.approx(x0, abs=1e-5)


def test_sensitivities_with_a_chosen_parameter():
    solution = ocp.solve(free_start(parameters={"weight": 3}))
    assert solution.objective == pytest.approx(3 / 4, rel=1e-8)
    assert solution.sensitivities["weight"] == pytest.approx(1 / 4, rel=1e-5)
    assert solution.sensitivities["gain"] == pytest.approx(-3 / 2, rel=1e-5)
    assert solution.sensitivities.get("x0", 0) == pytest.approx(0, abs=1e-5)


def test_a_sweep_chooses_anew_at_each_point():
    weights, tops = np.array([0.5, 1, 4]), np.array([0.1, 0.3, 0.7])
    points = ocp.sweep(free_start(), {"parameters.weight": weights})
    assert [point.objective for point in points] == pytest.approx(weights / (1 + weights), rel=1e-7)
    points = ocp.sweep(free_start(), {"choose.x0.max": tops})
    assert [point.objective for point in points] == pytest.approx([0.82, 0.58, 0.5], rel=1e-7)
    assert [codes(point) for point in points] == [["bound"], ["bound"], []]


def test_a_solution_is_played_with_what_it_chose():
    played = ocp.simulate(free_start(), ocp.solve(free_start()))
    assert played.objective == pytest.approx(0.5, rel=1e-7)
    assert played.final["x"] == pytest.approx(1, rel=1e-7)
    assert played.shortfall == pytest.approx(0, abs=1e-7)


def test_a_table_is_played_with_the_parameters_as_given():
    played = ocp.simulate(free_start(parameters={"x0": 0.25}), {"time": [0, 1], "u": [0.75, 0.75]})
    assert [played.objective, played.shortfall] == pytest.approx([0.625, 0.25], rel=1e-7)


DENSER = ("goal.duration", "1.5 s"), ("choose.initial_density.max", "1.2e13 cm^-3")


def test_choosing_on_the_command_line(ocp_cli, tmp_path):
    settings = [word for key, value in DENSER for word in ("--set", f"{key}={value}")]
    code, out, _ = ocp_cli("solve", "no_loss", *settings, "--out", "run")
    assert code == 0
    assert re.search(r"initial_density.*\b1\.20*e\+?1[39]", out)
    result = json.loads((tmp_path / "run" / "result.json").read_text("utf-8"))
    assert result["chosen"] == pytest.approx({"initial_density": 1.2e19}, rel=1e-7)
    again = ocp.read(tmp_path / "run")
    assert dict(again.chosen) == result["chosen"]
    assert again.objective == pytest.approx(papers_psd(1.5, 1.2), rel=1e-7)
    assert codes(again) == ["bound"]
    code, out, _ = ocp_cli(
        "simulate", "no_loss", *settings, "--schedule", "run/result.json", "--json"
    )
    assert (code, json.loads(out)["objective"]) == (
        0,
        pytest.approx(papers_psd(1.5, 1.2), rel=1e-6),
    )


@pytest.mark.parametrize("client", ["csv", "cicero", "labscript", "artiq", "mloop"])
def test_an_export_replays_the_gas_that_was_chosen(client, tmp_path):
    outcome = export(tmp_path, solved("no_loss", *DENSER), client, rate="1 kHz")
    assert outcome.code == 0
    # M-LOOP gets a few straight ramps. The gas as first given could reach 0.51, and not 0.85.
    close = 1e-2 if client == "mloop" else 1e-4
    assert outcome.row("psd")[:2] == pytest.approx([papers_psd(1.5, 1.2)] * 2, rel=close)


# No control


def throw():
    model = ocp.Model("throw")
    angle, speed = model.parameter("angle", 0.3), model.parameter("speed", 10)
    model.state("x", 0)
    model.state("y", 0)
    rise = model.state("rise", speed * np.sin(angle))
    model.dynamics(x=speed * np.cos(angle), y=rise, rise=-10)
    options = {
        "duration": {"min": 0.1},
        "reach": {"y": 0},
        "choose": {"angle": {"min": 0, "max": 1.5}},
    }
    return ocp.Problem(model, maximize="x", **options)


def decays(**options):
    """A parent decays into a daughter at a rate, and the daughter decays at the rate 1."""
    model = ocp.Model("decays")
    rate, parent, daughter = (
        model.parameter("rate", 2),
        model.state("parent", 1),
        model.state("daughter", 0),
    )
    model.dynamics(parent=-rate * parent, daughter=rate * parent - daughter)
    return ocp.Problem(model, **options)


def test_the_longest_throw(tmp_path):
    solution = ocp.solve(throw())
    assert solution.objective == pytest.approx(10, rel=1e-8)
    assert [solution.chosen["angle"], solution.duration] == pytest.approx(
        [math.pi / 4, 2**0.5], rel=1e-5
    )
    assert solution.sensitivities["speed"] == pytest.approx(2, rel=1e-5)
    assert not solution.warnings
    assert "angle" in repr(solution)
    assert solution.plot().axes
    solution.save(tmp_path / "r.json")
    assert ocp.read(tmp_path / "r.json").at(0.5**0.5)["y"] == pytest.approx(2.5, rel=1e-5)
    assert ocp.simulate(throw(), solution).objective == pytest.approx(10, rel=1e-7)


def test_with_nothing_to_decide_the_answer_is_the_trajectory():
    solution = ocp.solve(decays(maximize="parent", duration=1))
    assert solution.objective == pytest.approx(math.exp(-2), rel=1e-8)
    assert solution.sensitivities["rate"] == pytest.approx(-2, rel=1e-5)
    with pytest.raises(ocp.SolveError, match="parent") as refusal:
        ocp.solve(decays(maximize="daughter", duration=1, reach={"parent": {"min": 0.5}}))
    assert refusal.value.reason == "infeasible"


def test_only_the_duration_is_free():
    solution = ocp.solve(decays(maximize="daughter", duration={}))
    assert solution.objective == pytest.approx(1 / 2, rel=1e-8)
    assert solution.duration == pytest.approx(math.log(2), rel=1e-4)


def test_one_chosen_value_serves_every_shot():
    """Each shot alone could be aimed exactly. Together the best aim is the middle."""
    model = ocp.Model("aim")
    aim, wind = model.parameter("aim", 0), model.parameter("wind", 2)
    x = model.state("x", aim)
    model.dynamics(x=wind)
    model.output("cost", 1 + x**2)
    options = {"choose": {"aim": {}}, "uncertainty": {"wind": 0.5}, "robust": "worst"}
    solution = ocp.solve(trip(model, reach=None, **options))
    assert [solution.objective, solution.chosen["aim"]] == pytest.approx([1.25, -2], rel=1e-7)


# Conditions at the start


def rising(rate):
    """From u = 0 at this rate to a level, and then flat: the level, and the cost of x(1) = 1."""
    level = rate - math.sqrt(rate**2 - 2 * rate)
    return level, level**2 * (1 - 2 * level / (3 * rate))


@pytest.mark.parametrize(
    ("options", "first", "cost"),
    [
        ({"start": {"u": 0}} | shape("linear", 1), 0, 4 / 3),
        ({"start": {"u": {"max": 0.5}}} | shape("linear", 1), 0.5, 13 / 12),
        ({"start": {"u": {"min": 0.5}}} | shape("linear", 1), 1, 1),
        ({"start": {"lead": 1}} | shape("linear", 1), 0.5, 13 / 12),
        ({"start": {"u": 0}} | shape("steps", 2), 0, 2),
        ({"start": {"u": 0}, "limits": {"u": {"rate": 4}}}, 0, rising(4)[1]),
        ({"start": {"u": 0}} | shape("linear", 1) | uncertain_gain(), 0, 4 / 3 / 0.64),
    ],
)
def test_a_control_starts_where_it_is_told(options, first, cost):
    solution = ocp.solve(trip(**options))
    assert solution.objective == pytest.approx(cost, rel=1e-6)
    assert solution.at(0)["u"] == pytest.approx(first, abs=1e-5)


def test_a_start_in_laboratory_units(ocp_cli):
    """The closed form has E_res / k_B = 4.5 uK at first, so to start there costs nothing."""
    best = 198.803 + 4.5 / 8.55
    words = "no_loss", "--set", "limits.field.rate=1 G/s", "--set", "goal.duration=1 s", "--json"
    code, out, _ = ocp_cli("sweep", *words, "--vary", f"goal.start.field=199.2 G:{best!r} G:2")
    low, exact = (point["objective"] for point in json.loads(out))
    assert (code, exact) == (0, pytest.approx(papers_psd(1), rel=1e-7))

    def catching_up(t):
        return min(8.55e-6 * (0.397 + t), 4.5e-6 * (1 - CLOCK * t / 2) ** 2)

    assert lab_psd(catching_up, 1) <= low < exact * (1 - 1e-4)


def test_a_schedule_that_starts_elsewhere_gets_a_warning():
    problem = trip(start={"u": 0}, **shape("linear", 1))
    assert not ocp.simulate(problem, {"time": [0, 1], "u": [0, 2]}).warnings
    (notice,) = ocp.simulate(problem, {"time": [0, 1], "u": [1, 1]}).warnings
    assert "start" in notice.message


# Held quantities


def held_psd(eta, tau):
    """At constant eta, 1 / psd falls at a constant rate."""
    return 1 / (1 - tau * (eta / 2 - 7 / 4) * np.exp(4.5 - eta))


@pytest.mark.parametrize("eta", [4.2, 5])
def test_a_held_eta(eta):
    solution = ocp.solve(ocp.load("no_loss", {"limits.eta": eta}))
    gain = held_psd(eta, 2 * CLOCK)
    assert solution.objective == pytest.approx(PSD0 * gain, rel=1e-7)
    assert solution.at(2 * TIMES)["eta"] == pytest.approx(eta, rel=1e-5)
    assert solution.sensitivities["decay_rate"] == pytest.approx(gain - 1, rel=1e-5)


def test_a_held_field(ocp_cli):
    code, out, _ = ocp_cli("solve", "no_loss", "--set", "limits.field=199.1 G", "--json")
    result = json.loads(out)
    assert code == 0
    assert result["objective"] == pytest.approx(lab_psd(lambda t: 0.297 * 8.55e-6, 2), rel=1e-7)
    assert result["series"]["field"] == pytest.approx([199.1e-4] * len(result["time"]), rel=1e-9)


def test_a_sweep_of_a_held_value():
    etas = np.array([4, 4.5, 6])
    points = ocp.sweep(scaled(1, limits={"eta": 4}), {"limits.eta": etas})
    assert [point.objective for point in points] == pytest.approx(held_psd(etas, 1), rel=1e-7)


@pytest.mark.parametrize(
    ("held", "u", "w"), [({"w": 0.25}, 0.75, 0.25), ({"balance": 0}, 2 / 3, 1 / 3)], ids=str
)
def test_what_is_not_held_is_optimised(held, u, w):
    model = ocp.Model("pair")
    model.state("x", 0)
    first, second = model.control("u"), model.control("w")
    model.dynamics(x=first + second)
    model.output("balance", first - 2 * second)
    model.integral("cost", first**2 + second**2)
    problem = trip(model, limits=held)
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(u**2 + w**2, rel=1e-8)
    assert solution.at(TIMES)["w"] == pytest.approx(w, abs=1e-5)
    assert not solution.warnings
    assert not ocp.simulate(problem, solution).warnings
    even = {"time": [0, 1], "u": [0.5, 0.5], "w": [0.5, 0.5]}
    assert codes(ocp.simulate(problem, even)) == ["limit"]


def test_a_held_control_across_a_spread():
    options = {"limits": {"u": 2}, "uncertainty": {"gain": "20 %"}, "robust": "worst"}
    solution = ocp.solve(ocp.Problem(mover(), maximize="x", duration=1, **options))
    assert solution.objective == pytest.approx(1.6, rel=1e-8)


# A model's own limits


def limited(name="u", **ends):
    model = mover()
    model.limit(name, **ends)
    return model


@pytest.mark.parametrize(("scenario", "top"), [(None, 1), ({"max": 2}, 1), ({"max": 0.5}, 0.5)])
def test_the_tighter_of_two_limits_holds(scenario, top):
    problem = ocp.Problem(limited(min=-1, max=1), maximize="x", duration=1, limits={"u": scenario})
    assert ocp.solve(problem).objective == pytest.approx(top, rel=1e-8)


def test_a_models_limit_on_a_state_holds_on_every_shot():
    options = {
        "uncertainty": {"gain": "20 %"},
        "robust": "worst",
        "limits": {"u": {"min": 0, "max": 2}},
    }
    problem = ocp.Problem(
        limited("x", max=1), maximize="x", duration=1, **options, **shape("steps", 1)
    )
    assert ocp.solve(problem).objective == pytest.approx(0.8 / 1.2, rel=1e-7)


def test_a_models_rate_and_start_may_depend_on_parameters():
    model = mover()
    model.limit("u", rate=model.parameter("slew", 4), start=model.parameter("idle", 0))
    solution, (level, cost) = ocp.solve(trip(model)), rising(4)
    assert solution.objective == pytest.approx(cost, rel=1e-6)
    assert solution.at(TIMES)["u"] == pytest.approx(np.minimum(4 * TIMES, level), abs=5e-3)
    slope = math.log(rising(4 * 1.0001)[1] / rising(4 / 1.0001)[1]) / (2 * math.log(1.0001))
    assert solution.sensitivities["slew"] == pytest.approx(slope, rel=1e-3)
    points = ocp.sweep(trip(model), {"parameters.slew": [3, 6]})
    assert [p.objective for p in points] == pytest.approx([rising(3)[1], rising(6)[1]], rel=1e-6)


@pytest.mark.parametrize(
    ("ends", "warned"),
    [
        ({"min": 0, "max": 2, "rate": 3, "start": 0}, False),
        ({"min": 0.5}, True),
        ({"max": 1.5}, True),
        ({"rate": 1}, True),
        ({"rate": 2, "start": 1}, True),
    ],
    ids=str,
)
def test_a_schedule_that_breaks_a_models_limit_is_played_with_a_warning(ends, warned):
    played = ocp.simulate(trip(limited(**ends)), {"time": [0, 1], "u": [0, 2]})
    assert played.objective == pytest.approx(4 / 3, rel=1e-8)
    assert [bool(re.search(r"\bu\b", notice.message)) for notice in played.warnings] == [
        True
    ] * warned


# Exponentials, and free knots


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
    assert value >= 0.960321  # SciPy's SLSQP, over the knot, two depths and two time constants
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


# What is refused


@pytest.mark.parametrize("method", ["shooting", "monte-carlo"])
@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: scaled(1, choose={"background_loss": {"max": 1}}), "choose|chosen"),
        (lambda: scaled(1, **shape("exponential", 1)), "exponential|shape"),
        (lambda: scaled(1, **shape("steps", 2, spacing="free")), "spacing|shape|knots"),
        (lambda: decays(maximize="parent", duration=1), "control"),
    ],
    ids=["choose", "exponential", "spacing", "no control"],
)
def test_other_methods_say_what_they_do_not_take(method, build, words):
    options = {"steps": 100} if method == "monte-carlo" else {}
    with pytest.raises(ocp.InputError, match=words):
        ocp.solve(build(), method, **options)


@pytest.mark.parametrize(
    "build",
    [
        lambda: scaled(1, limits={"eta": 5}),
        lambda: scaled(1, start={"resonance_energy": 0.8}, **shape("linear", 1)),
        lambda: trip(limited(min=0.5), reach=None),
    ],
    ids=["held", "start", "model.limit"],
)
def test_shooting_never_ignores_a_condition(build):
    with pytest.raises(ocp.InputError, match=r"limit|held|start|shape"):
        ocp.solve(build(), "shooting")


@pytest.mark.parametrize(
    ("build", "name", "first"),
    [
        (lambda: scaled(1, limits={"resonance_energy": 0.6}), "resonance_energy", 0.6),
        (lambda: scaled(1, start={"eta": 3.6}, **shape("linear", 1)), "eta", 3.6),
        (lambda: trip(limited(min=0.5), reach=None, **shape("steps", 1)), "u", 0.5),
    ],
    ids=["held", "start", "model.limit"],
)
def test_nor_does_monte_carlo(build, name, first):
    try:
        solution = ocp.solve(build(), "monte-carlo", steps=3000)
    except ocp.InputError as refusal:
        assert re.search("limit|held|hold|start", str(refusal))
    else:
        assert solution.at(0)[name] == pytest.approx(first, rel=1e-2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"choose": {"wieght": {}}}, ["choose", "wieght", "weight"]),
        ({"choose": {"x": {}}}, ["choose", "'x'"]),
        ({"choose": {"unused": {}}}, ["choose", "unused"]),
        ({"choose": {"gain": {}}, "uncertainty": {"gain": "5 %"}}, ["gain", "uncertain"]),
        ({"choose": {"x0": {"min": 2, "max": 1}}}, ["choose", "x0", "min"]),
        ({"choose": {"x0": {"mx": 1}}}, ["choose", "x0", "mx"]),
        ({"choose": {"x0": {"max": "1 kg"}}}, ["choose", "x0"]),
        ({"choose": {"x0": 3}}, ["choose", "x0"]),
        ({"start": {"leed": 0}}, ["start", "leed", "lead"]),
        ({"start": {"u": 0}}, ["start", "rate", "shape"]),
        ({"start": {"lead": 0}}, ["start", "rate", "shape"]),
        ({"start": {"u": {}}} | shape("linear", 1), ["start", "u"]),
        ({"limits": {"u": "fast"}}, ["limits", "u"]),
        (shape("exponentail", 1), ["shape", "exponentail", "exponential"]),
        (shape("linear", 2, spacing="uneven"), ["shape", "uneven", "equal", "free"]),
    ],
    ids=lambda value: "-".join(value),
)
def test_bad_input(options, words):
    with pytest.raises(ocp.InputError) as refusal:
        ocp.solve(trip(**options))
    assert [word for word in words if word not in str(refusal.value)] == []


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: trip(start={"x": 0.5}), "x"),
        (lambda: trip(start={"u": 3}, limits={"u": {"max": 2}}, **shape("linear", 2)), "u"),
        (lambda: scaled(1, limits={"resonance_energy": -1}), "resonance_energy"),
        (lambda: trip(limited(max=2), limits={"u": {"min": 3}}), "u"),
    ],
    ids=["fixed start", "start and limit", "held and bound", "two limits"],
)
def test_conditions_that_contradict_each_other(build, name):
    with pytest.raises((ocp.InputError, ocp.SolveError), match=rf"\b{name}\b") as refusal:
        ocp.solve(build())
    assert getattr(refusal.value, "reason", "infeasible") == "infeasible"


def test_a_bound_in_a_file_needs_its_unit(ocp_cli):
    code, _, err = ocp_cli("solve", "no_loss", "--set", "choose.decay_rate.max=200")
    assert code == 2
    assert "decay_rate" in err and "unit" in err
