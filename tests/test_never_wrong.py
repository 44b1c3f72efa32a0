"""Kinds of problem that invite a wrong answer, which must be answered rightly or refused."""

import json
import math
import re

import casadi as ca
import numpy as np
import pytest
from independent import cart, codes, control, lab_psd, scaled
from toys import RUBIDIUM

import ocp
from benchmarks.lab import replay
from benchmarks.reported import two_levels

# A coordinate


@pytest.mark.parametrize(
    ("shift", "bounds", "wish", "best"),
    [
        (lambda x, t: -(ca.fmax(x - 0.5, 0) ** 3), (0, None), 0.25, 0.25),
        (lambda x, t: ca.fmax(x - 0.5, 0) ** 3, (0, None), -0.25, 0),
        (lambda x, t: ca.fmax(x - 1.5, 0) ** 3 * 20, (None, 0.5), 0.25, 0.25),
        (lambda x, t: -(ca.fmax(t - 1, 0) ** 3), (0, 1), 1.5, 1),
        (lambda x, t: -ca.exp(-200 * (x - 1.3) ** 2), (0, None), 0.25, 0.25),
    ],
    ids=["too tight", "too loose", "upper bound", "in time", "narrow bump"],
)
def test_a_coordinate_keeps_the_bounds_of_its_control(shift, bounds, wish, best):
    """The coordinate equals the control at first, and parts from it later."""
    model = ocp.Model("shifted")
    x, u = model.state("x", 0), model.control("u", bounds)
    offset = shift(x, model.time)
    model.coordinate("w", u + offset, control="u", inverse=lambda w: w - offset)
    model.dynamics(x=1)
    model.integral("cost", 1 + (u - wish) ** 2)
    solution = ocp.solve(ocp.Problem(model, minimize="cost", duration=2))
    assert solution.objective == pytest.approx(2 + 2 * (best - wish) ** 2, rel=1e-7)
    assert solution.at(np.linspace(0, 2, 201))["u"] == pytest.approx(best, abs=1e-3)


# Units


def decay_by_parameter(unit, value, power):
    model = ocp.Model("decay")
    k, x, u = model.parameter("k", unit=unit), model.state("x", 1), model.control("u", (-1, 1))
    model.dynamics(x=-(k**power) * x * (1 + u**2))
    return ocp.Problem(model, parameters={"k": value}, maximize="x", duration="1 ms")


def decay_by_control(unit, value, power):
    model = ocp.Model("decay")
    x, k = model.state("x", 1), model.control("k", (0, value), unit)
    model.dynamics(x=-(k**power) * x)
    return ocp.Problem(model, minimize="x", duration="1 ms")


@pytest.mark.parametrize(
    ("build", "unit", "value", "power"),
    [
        (decay_by_parameter, "1/ms", "1 1/ms", 1),
        (decay_by_parameter, "1/ms", "1000 1/s", 1),
        (decay_by_parameter, "kHz", "1 kHz", 1),
        (decay_by_parameter, "us", "1 ms", -1),
        (decay_by_parameter, "1/ms^2", "1 1/ms^2", 0.5),
        (decay_by_control, "1/ms", "1 1/ms", 1),
    ],
)
def test_a_unit_that_is_not_si_is_converted_or_refused(build, unit, value, power):
    try:
        solution = ocp.solve(build(unit, value, power))
    except ocp.InputError as refusal:
        assert re.search(r"\bk\b", str(refusal))
        assert re.search(r"\bSI\b|\bs\b|\bHz\b|second", str(refusal))  # how to declare it
    else:
        assert solution.objective == pytest.approx(math.exp(-1), rel=1e-7)


def test_a_value_in_any_unit_suits_a_model_in_si():
    solution = ocp.solve(decay_by_parameter("1/s", "1 1/ms", 1))
    assert solution.objective == pytest.approx(math.exp(-1), rel=1e-8)


# Sweeps

TABULATED = """
import casadi as ca
import ocp
model = ocp.Model("tabulated")
table = ca.interpolant("table", {kind!r}, [{grid}], {values})
gain = table(model.parameter("setting", 1))
x, u = model.state("x", 0), model.control("u")
model.dynamics(x=gain * u)
model.integral("cost", u**2)
"""
TABULATED_GOAL = 'model = "mine.py"\n[goal]\nminimize = "cost"\nduration = 1\nreach = {x = 1}\n'


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("linear", {"values": [2, 4, 6, 8, 10]}),
        ("linear", {"values": [1, 2, 3.00001, 4, 5]}),
        ("linear", {"grid": [0, 2, 4, 6, 8]}),
        ("bspline", {"values": [2, 4, 6, 8, 10]}),
    ],
)
def test_a_resumed_sweep_notices_new_data_in_an_interpolant(kind, change, ocp_cli, tmp_path):
    def sweep(table):
        (tmp_path / "mine.py").write_text(TABULATED.format(kind=kind, **table))
        words = "sweep", "mine.toml", "--vary", "parameters.setting=1:3:3", "--out", "map", "--json"
        code, out, err = ocp_cli(*words)
        if code == 0:
            exact = np.interp([1, 2, 3], table["grid"], table["values"]) ** -2.0
            assert [row["objective"] for row in json.loads(out)] == pytest.approx(exact, rel=1e-7)
        return code, err

    (tmp_path / "mine.toml").write_text(TABULATED_GOAL)
    table = {"grid": [0, 1, 2, 3, 4], "values": [1, 2, 3, 4, 5]}
    assert sweep(table)[0] == 0
    assert "3 of 3" in sweep(table)[1]
    code, err = sweep(table | change)
    assert code == 0 or (code == 2 and "changed" in err)


@pytest.mark.parametrize("factors", [[1, -1], [-1, 1], [2, -3, 1e-6, -1e6, 0.5]], ids=str)
@pytest.mark.parametrize(("sense", "sign"), [("maximize", 1), ("minimize", -1)])
def test_a_sweep_does_not_depend_on_its_order(factors, sense, sign):
    """The objective changes sign, so no point may assume that it has a logarithm."""
    model = ocp.Model("growth")
    x = model.state("x", 1, log=True)
    model.dynamics(x=model.control("u", (-1, 1)) * x)
    model.output("score", model.parameter("a", factors[0]) * x)
    points = ocp.sweep(
        ocp.Problem(model, duration=1, **{sense: "score"}), {"parameters.a": factors}
    )
    assert [point.status for point in points] == ["ok"] * len(factors)
    exact = [a * math.exp(sign * np.sign(a)) for a in factors]
    assert [point.objective for point in points] == pytest.approx(exact, rel=1e-7, abs=0)


@pytest.mark.parametrize("order", [1, -1])
def test_a_sweep_does_not_carry_a_beaten_optimum_along(order):
    """The two wells of the cost swap ranks as the tilt changes sign."""
    model = ocp.Model("wells")
    model.state("x", 0)
    u, tilts = model.control("u", (-1, 1)), [0.3, 0.1, -0.1, -0.3][::order]
    model.dynamics(x=u)
    model.integral("cost", 2 - u**2 + model.parameter("tilt", tilts[0]) * u)
    points = ocp.sweep(ocp.Problem(model, minimize="cost", duration=1), {"parameters.tilt": tilts})
    assert [point.objective for point in points] == pytest.approx(1 - np.abs(tilts), rel=1e-7)


# Least time


def turning(signal, fastest=1):
    model = ocp.Model("turning")
    angle = model.state("angle", 0)
    model.dynamics(angle=model.control("drive", (0, fastest)))
    model.output("population", signal(angle))
    return model


def rabi(angle):
    return ca.sin(angle / 2) ** 2


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (turning(rabi), 1),
        (turning(rabi), {"min": 1}),
        (turning(ca.cos), -1),
        (turning(lambda angle: (angle - math.pi) ** 2), {"max": 0}),
        (two_levels(0, 1, ""), 1),
    ],
    ids=["peak", "inequality", "trough", "zero", "amplitudes"],
)
def test_the_error_covers_a_target_at_an_extreme(model, target):
    options = {"duration": {"min": 1, "max": 5}, "reach": {"population": target}}
    solution = ocp.solve(ocp.Problem(model, minimize="duration", **options))
    assert abs(solution.objective / math.pi - 1) <= 10 * solution.error + 1e-12
    assert solution.error <= 1e-4


@pytest.mark.parametrize("duration", [None, {"max": 1}, {"max": 1, "guess": 0.39}], ids=str)
@pytest.mark.parametrize(
    ("model", "target"),
    [
        (two_levels(0, 40, "1/s"), {"min": 0.999}),
        (two_levels(0, 40, "1/s"), 0.999),
        (turning(rabi, 40), {"min": 0.999}),
    ],
    ids=["amplitudes", "equality", "angle"],
)
def test_the_least_time_is_the_first_arrival(model, target, duration):
    """The population comes back to the target on every turn, and each is a local optimum."""
    options = {"duration": duration, "reach": {"population": target}}
    solution = ocp.solve(ocp.Problem(model, minimize="duration", **options))
    assert solution.objective == pytest.approx(2 * math.asin(0.999**0.5) / 40, rel=1e-6)


def test_an_arrival_before_the_shortest_duration_does_not_count():
    """With time to spare, a weaker drive arrives just as the shortest duration ends."""
    options = {"duration": {"min": 0.15, "max": 1}, "reach": {"population": {"min": 0.999}}}
    solution = ocp.solve(ocp.Problem(turning(rabi, 40), minimize="duration", **options))
    assert solution.objective == pytest.approx(0.15, rel=1e-7)
    assert solution.final["population"] >= 0.999 - 1e-7


# Evaporation

SPILLS = {
    "at once": ([0, 2], [20, 20]),
    "quench": ([0, 0.01, 2], [300, 1, 1]),
}


@pytest.mark.parametrize(
    ("times", "depths"),
    [([0, 0.5, 0.501, 0.502, 2], [300, 200, 5, 200, 100]), ([0, 2], [300, 0.01])],
)
def test_a_dip_below_eta_4_that_leaves_fewer_atoms_than_at_first_is_a_warning(times, depths):
    ramp = {"time": times, "depth": [1e-6 * depth for depth in depths]}
    solution = ocp.simulate(ocp.load("evaporation_psd"), ramp)
    assert "unphysical" in codes(solution)
    assert solution.at(np.linspace(0, 2, 20001))["atoms"].max() <= 2e6 * (1 + 1e-12)


@pytest.mark.parametrize("name", SPILLS)
def test_a_ramp_that_would_create_atoms_is_refused(name, ocp_cli, tmp_path):
    times, depths = SPILLS[name]
    ramp = {"time": times, "depth": [1e-6 * depth for depth in depths]}
    with pytest.raises((ocp.SolveError, ocp.InputError), match="eta"):
        ocp.simulate(ocp.load("evaporation_psd"), ramp)
    rows = "".join(f"{time},{depth}\n" for time, depth in zip(times, depths, strict=True))
    (tmp_path / "ramp.csv").write_text(f"time (s),depth (uK)\n{rows}")
    code, _, err = ocp_cli("simulate", "evaporation_psd", "--schedule", "ramp.csv", "--out", "run")
    assert code in (2, 3)
    assert "eta" in err
    assert not (tmp_path / "run" / "result.json").exists()


def test_a_shallow_ramp_that_stays_above_eta_4_is_played():
    depth = 300e-6 * 0.48**2  # eta starts at 4.8, and then rises
    solution = ocp.simulate(ocp.Problem(**RUBIDIUM), {"time": [0, 2], "depth": [depth, depth]})
    _, series = replay.play(RUBIDIUM, replay.Ramp.through([depth], 2, "steps"))
    assert solution.final["atoms"] == pytest.approx(series["atoms"][-1, 0], rel=1e-6)
    assert solution.final["atoms"] < 2e6
    assert "shallow" in codes(solution)


JUMPS = [
    {"limits": {"depth": {"rate": 100e-6}}},
    {"shape": {"kind": "linear", "segments": 1}},
    {"shape": {"kind": "steps", "segments": 3}},
    {"limits": {"depth": {"max": 200e-6}}},
]


@pytest.mark.parametrize("options", JUMPS, ids=["rate", "linear", "steps", "max"])
def test_a_jump_of_the_depth_at_the_start_is_kept_and_pointed_out(options):
    solution = ocp.solve(ocp.Problem(**RUBIDIUM | options))
    assert solution.at(0)["depth"] < 250e-6
    (notice,) = (notice for notice in solution.warnings if notice.code == "jump")
    assert "goal.start" in notice.message


@pytest.mark.parametrize("options", JUMPS[:2], ids=["rate", "linear"])
def test_the_remedy_for_a_jump_works(options):
    solution = ocp.solve(ocp.Problem(**RUBIDIUM | options, start={"depth": "300 uK"}))
    assert solution.at(0)["depth"] == pytest.approx(300e-6, rel=1e-7)
    assert "jump" not in codes(solution)
    witness = replay.Ramp.through([300e-6, 101e-6], 2, "linear")
    assert replay.faults_of(RUBIDIUM | options, solution, replay.assess(RUBIDIUM, witness)[0]) == []


# The valid range, across a spread


@pytest.mark.parametrize("robust", ["worst", "mean"])
@pytest.mark.parametrize(
    ("valid", "leaves"),
    [
        (lambda x, gain: (x, {"max": 1.05}), True),
        (lambda x, gain: (gain, {"min": 0.95}), True),
        (lambda x, gain: (x, {"max": 1.15}), False),
    ],
    ids=["best corner", "worst corner", "no corner"],
)
def test_a_corner_that_leaves_the_valid_range_is_pointed_out(robust, valid, leaves):
    """The centre ends at x = 1, and the corners at 0.9 and 1.1."""
    model = ocp.Model("drift")
    gain, x = model.parameter("gain", 1), model.state("x", 0)
    model.dynamics(x=gain * model.control("u", (0, 1)))
    expression, ends = valid(x, gain)
    model.valid(expression, **ends, code="astray", message="the model no longer holds")
    options = {"uncertainty": {"gain": "10 %"}, "robust": robust}
    solution = ocp.solve(ocp.Problem(model, maximize="x", duration=1, **options))
    assert solution.objective == pytest.approx(0.9 if robust == "worst" else 0.99 ** (1 / 3))
    assert ("astray" in codes(solution)) == leaves


def test_a_corner_of_the_papers_gas_that_turns_degenerate_is_pointed_out():
    changes = {"uncertainty.initial_temperature": "10 %", "goal.robust": "mean"}
    solution = ocp.solve(
        ocp.load("no_loss", changes | {"shape": {"kind": "linear", "segments": 4}})
    )
    assert lab_psd(control(solution), 2) < 1 < lab_psd(control(solution), 2, temperature=0.9)
    assert "degenerate" in codes(solution)


# An optimum, played back

PRESSED = {
    "field": lambda: ocp.load("slow_coil"),
    "eta": lambda: scaled(1.58, limits={"eta": {"max": 4.2}}),
    "rate of eta": lambda: scaled(1.4, maximize={"temperature": -1}, limits={"eta": {"rate": 1}}),
    "rate of a state": lambda: scaled(1.4, limits={"temperature": {"rate": 0.6}}),
    "steps": lambda: scaled(
        1.58, limits={"eta": {"min": 4}}, shape={"kind": "steps", "segments": 4}
    ),
    "density": lambda: ocp.Problem(**RUBIDIUM, limits={"density": {"max": 1e20}}),
    "speed": lambda: ocp.Problem(
        cart(), minimize="duration", reach={"x": 0, "v": 0}, limits={"v": {"min": -0.43}}
    ),
}


@pytest.mark.parametrize("name", PRESSED)
def test_an_optimum_does_not_break_its_own_conditions(name, tmp_path):
    problem = PRESSED[name]()
    solution = ocp.solve(problem)
    solution.save(tmp_path / "result.json")
    played = ocp.simulate(problem, tmp_path / "result.json")
    assert not {"limit", "reach"} & set(codes(played))
    assert played.objective == pytest.approx(solution.objective, rel=1e-6)


@pytest.mark.parametrize(
    "words",
    [
        ("slow_coil",),
        ("no_loss", "--set", "limits.eta.max=4.2"),
        ("evaporation_psd", "--set", "limits.eta.min=8"),
        ("evaporation_psd", "--set", "limits.depth.rate=300 uK/s"),
    ],
    ids=lambda words: words[-1],
)
def test_nor_does_its_table(words, ocp_cli):
    assert ocp_cli("solve", *words, "--out", "run")[0] == 0
    code, out, _ = ocp_cli("simulate", *words, "--schedule", "run/schedule.csv", "--json")
    result = json.loads(out)
    assert code == 0
    assert "limit" not in [notice["code"] for notice in result["warnings"]]
    assert result["shortfall"] == pytest.approx(0, abs=1e-3)


def test_a_limit_that_is_truly_broken_is_still_reported():
    problem = scaled(1.58, limits={"eta": {"max": 4.2}})
    looser = ocp.solve(scaled(1.58, limits={"eta": {"max": 4.22}}))
    assert "limit" in codes(ocp.simulate(problem, looser))
