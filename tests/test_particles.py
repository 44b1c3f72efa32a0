"""Particles through the public interface: a user's own, whose statistics are known, and ours."""

import _thread
import json
import math
import sys
import threading

import numpy as np
import pytest
from beams import ATOMS, RAMP, TEMPERATURES, TIMES, need_numba
from hypothesis import given, settings
from hypothesis import strategies as st
from test_lab_models import codes

import ocp
from ocp.verification import ensemble

# Each atom decays at `rate` times the drive. The particles' is `truth` times the equations'.
DECAY = """
import numpy as np
import ocp

model = ocp.Model("decay")
rate, _ = model.parameter("rate", 1), model.parameter("truth", 1)
x = model.state("left", 1, log=True)
u = model.control("drive", (0, 2))
model.dynamics(left=-rate * u * x)
model.output("doubled", 2 * u)
model.output("inverse", 1 / x)
model.integral("effort", u**2)
model.valid(x, min=1e-3, code="empty", message="nothing is left", fatal=True)


@model.particles
def particles(p, count, rng):
    alive = count

    def advance(p, ramp):
        nonlocal alive
        steps, drive = np.diff(ramp["time"]), (ramp["drive"][1:] + ramp["drive"][:-1]) / 2
        alive = rng.binomial(alive, np.exp(-p["truth"] * p["rate"] * steps @ drive))
        return {"left": alive / count, "inverse": count / alive if alive else np.nan}

    return advance
"""
STEADY = {"time": [0, 1], "drive": [1, 1]}


def decay(**arguments):
    names = {}
    exec(DECAY, names)
    return ocp.Problem(names["model"], **{"maximize": "left", "duration": 1} | arguments)


def deviation(left, count):
    return math.sqrt(left * (1 - left) / count)


@settings(max_examples=8)
@given(st.integers(2000, 100_000), st.integers(0, 2**40), st.floats(0.1, 0.9))
def test_the_mean_is_that_of_the_decay_law_through_a_jump(count, seed, jump):
    ramp = {"time": [0, jump, jump, 1], "drive": [2, 2, 0, 1]}
    found = ocp.simulate(decay(), ramp, particles=count, seed=seed)
    left = math.exp(-2 * jump - (1 - jump) / 2)
    assert found.objective == pytest.approx(left, abs=4 * deviation(left, count))
    assert found.particles.expected == pytest.approx(left, rel=1e-9)
    assert found.final["left"] == found.objective and found.at(0)["left"] == 1
    assert found.at([jump / 2, (1 + jump) / 2])["doubled"] == pytest.approx([4, 1])


def test_the_error_is_the_binomial_one():
    """Of 80 clouds, the scatter is itself uncertain by 8 %."""
    found = ocp.simulate(decay(maximize={"left": -2}), STEADY, particles=320_000)
    exact = deviation(1 / math.e, 320_000)
    assert found.particles.standard_error["left"][-1] == pytest.approx(exact, rel=0.3)
    assert found.error == pytest.approx(2 * math.e * exact, rel=0.3)
    assert found.objective == pytest.approx(math.e**2, rel=8 * math.e * exact)


def test_the_errors_of_a_product_keep_their_correlation():
    found = ocp.simulate(decay(maximize={"left": 1, "inverse": 1}), STEADY, particles=8000)
    if_independent = math.sqrt(2) * math.e * deviation(1 / math.e, 8000)
    assert found.error < if_independent / 10


def test_a_seed_fixes_the_result_on_any_number_of_cores(monkeypatch):
    def run(cores, seed):
        monkeypatch.setenv("NUMBA_NUM_THREADS", cores)
        return ocp.simulate(decay(), STEADY, particles=4001, seed=seed).particles.mean

    assert run("1", 7) == run("3", 7) != run("3", 8)


def test_every_core_gets_a_cloud_and_every_particle_is_played(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "4")
    problem, together, sizes, told = decay(), threading.Barrier(4, timeout=60), [], []

    @problem.model.particles
    def cloud(p, count, rng):
        if threading.current_thread() is not threading.main_thread():
            together.wait()
            sizes.append(count)
        return lambda p, ramp: {"left": 1}

    ocp.simulate(problem, STEADY, particles=1003, progress=lambda *x: told.append(x))
    assert sorted(sizes) == [125] * 5 + [126] * 3
    assert told == sorted(told) and told[-1] == (1003, 1003)


def test_ctrl_c_stops_every_cloud(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    problem, calls, threads = decay(), [], threading.active_count()

    def advance(p, ramp):
        calls.append(threading.Event().wait(0.02))
        return {"left": 1}

    problem.model.particles(lambda *_: advance)
    with pytest.raises(KeyboardInterrupt):
        ocp.simulate(problem, STEADY, particles=1000, progress=lambda *_: _thread.interrupt_main())
    assert len(calls) < 4 * ensemble.INTERVALS and threading.active_count() == threads


def test_stages_and_chosen_parameters_reach_the_particles():
    stages = [{"duration": 0.333}, {"duration": 0.667, "parameters": {"rate": 0.25}}]
    problem = decay(stages=stages, choose={"rate": {"min": 2, "max": 3}}, limits={"drive": 1})
    found = ocp.solve(problem, particles=32_000).particles
    left = math.exp(-2 * 0.333 - 0.25 * 0.667)
    assert found.objective == pytest.approx(left, abs=4 * deviation(left, 32_000))
    assert min(abs(t - 0.333) for t in found.time) < 1e-12


@pytest.mark.parametrize(
    ("off", "noise", "warned"),
    [(-0.19, 0, False), (-0.21, 0, True), (0.21, 0, True), (0.29, 0.05, False), (0.31, 0.05, True)],
)
def test_an_optimum_is_doubted_past_a_fifth_and_twice_the_noise(off, noise, warned):
    problem = decay(limits={"drive": {"min": 1}})

    @problem.model.particles
    def cloud(p, count, rng):  # four clouds have 125 particles, and four 126
        return lambda *_: {"left": (1 + off + (-1) ** count * noise * math.sqrt(7)) / math.e}

    best = ocp.solve(problem, particles=1004)
    assert best.objective == pytest.approx(1 / math.e)
    assert best.particles.error == pytest.approx(noise / (1 + off))
    assert ("particles" in codes(best)) == warned


def test_a_missed_target_is_warned_of_though_the_objective_holds():
    arguments = {"maximize": None, "minimize": "duration", "reach": {"left": 0.2}}
    best = ocp.solve(decay(parameters={"truth": 0.5}, duration=None, **arguments), particles=8000)
    (warning,) = best.warnings
    assert best.particles.objective == pytest.approx(math.log(5) / 2) and best.particles.error == 0
    assert warning.code == "particles" and "left = 0.4" in warning.message


def test_particles_go_where_the_equations_cannot():
    found = ocp.simulate(decay(parameters={"rate": 10, "truth": 0.1}), STEADY, particles=8000)
    assert found.objective == pytest.approx(1 / math.e, abs=4 * deviation(1 / math.e, 8000))
    assert found.particles.expected is None and "nothing is left" in found.warnings[0].message
    assert "0.3" in repr(found) and len(found.plot().axes) == 4


def test_what_has_no_value_once_the_cloud_is_gone(tmp_path):
    gone = {"parameters": {"truth": 50}}
    ocp.simulate(decay(**gone), STEADY, particles=1000).save(tmp_path / "r.json")
    found = ocp.read(tmp_path / "r.json")
    assert found.final["left"] == 0 and "inverse" not in found.final
    assert found.particles.mean["inverse"][0] == 1 and found.particles.mean["inverse"][-1] is None
    with pytest.raises(ocp.SolveError, match="no inverse"):
        ocp.simulate(decay(maximize="inverse", **gone), STEADY, particles=1000)


def test_the_commands_their_files_and_the_plot(ocp_cli, tmp_path):
    (tmp_path / "decay.py").write_text(DECAY, "utf-8")
    goal = '[goal]\nmaximize = "left"\nduration = 1\n[limits]\ndrive = {min = 1}\n'
    (tmp_path / "s.toml").write_text(f'model = "decay.py"\n{goal}', "utf-8")
    options = "--particles", "8e3", "--seed", 3, "--set", "parameters.truth=2"
    code, out, err = ocp_cli("solve", "s.toml", *options, "--out", "best")
    assert code == 0 and "warning (particles)" in out and "particles: 8,000 of 8,000" in err
    row = out.partition("8,000 test particles (seed 3)")[2].splitlines()[2].split()
    assert [float(x) for x in row[1:3]] == pytest.approx([1 / math.e, math.exp(-2)], abs=0.016)

    code, out, _ = ocp_cli(
        "simulate", "s.toml", "--schedule", "best/result.json", *options, "--json"
    )
    record, best = json.loads(out), ocp.read("best")
    assert code == 0 and record["method"] == "particles"
    assert record["objective"] == best.particles.objective != best.objective
    (tmp_path / "played.json").write_text(out, "utf-8")
    for solution in (best, ocp.read("played.json")):
        axes = next(x for x in solution.plot().axes if x.get_ylabel() == "left")
        ends = [line.get_ydata()[-1] for line in axes.lines]
        assert ends == pytest.approx([record["objective"], 1 / math.e])

    record["particles"]["mean"]["left"].pop()
    (tmp_path / "played.json").write_text(json.dumps(record), "utf-8")
    with pytest.raises(ocp.InputError, match=r"damaged.*particles"):
        ocp.read("played.json")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"particles": 0}, "particles: give a whole number of at least 100"),
        ({"particles": 1000.5}, "particles: give a whole"),
        ({"particles": "many"}, "particles: give a whole"),
        ({"particles": math.inf}, "particles: give a whole"),
        ({"particles": 1e12}, "particles: give at most"),
        ({"particles": 1000, "seed": -1}, "seed: give a whole"),
        ({"seed": 1}, "seed: only particles"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.simulate(decay(), STEADY, **options)


def test_few_particles_are_warned_of():
    assert codes(ocp.simulate(decay(), STEADY, particles=200)) == {"accuracy"}


def test_mistakes_of_a_model():
    with pytest.raises(ocp.InputError, match=r"do not measure effort.*left, inverse"):
        ocp.simulate(decay(maximize="effort"), STEADY, particles=1000)
    problem = decay()
    problem.model.particles(lambda *_: lambda *_: [1.0])
    with pytest.raises(ocp.InputError, match="must return a dict of numbers"):
        ocp.simulate(problem, STEADY, particles=1000)
    problem.model.particles(lambda *_: {"left": 1.0})
    with pytest.raises(ocp.InputError, match="must return a function"):
        ocp.simulate(problem, STEADY, particles=1000)


@pytest.mark.parametrize(
    ("scenario", "message"), [("no_loss", "'feshbach' has none"), ("trap", "parameters.width")]
)
def test_a_model_without_particles_says_so(ocp_cli, scenario, message):
    code, out, err = ocp_cli("solve", scenario, "--particles", 1000)
    assert (code, out) == (2, "") and message in err


def test_without_numba_the_message_says_what_to_install(ocp_cli, monkeypatch):
    for name in ("_dsmc", "_cloud", "_beam_particles"):
        monkeypatch.delitem(sys.modules, f"ocp.models.{name}", raising=False)
    monkeypatch.setitem(sys.modules, "numba", None)
    code, _, err = ocp_cli("solve", "crossed_trap", "--particles", 1000)
    assert code == 2 and "numba" in err and '[particles]"' in err


def test_the_rubidium_run_of_other_particle_programs():
    need_numba()
    found = ocp.simulate(ocp.load("crossed_trap"), RAMP, particles=8000).at(TIMES)
    assert found["atoms"] == pytest.approx(ATOMS, rel=0.05)
    assert found["temperature"] == pytest.approx(TEMPERATURES, rel=0.05, abs=0)


def test_a_trap_that_gravity_spills_is_empty():
    need_numba()
    ramp = {"time": [0, 0.01, 0.1], "power": [4, 0.05, 0.05]}
    found = ocp.simulate(ocp.load("crossed_trap"), ramp, particles=1000)
    assert found.final["atoms"] == 0 and {"spilled", "particles"} <= codes(found)
    assert np.isfinite(found.particles.mean["temperature"][0])
