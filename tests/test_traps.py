"""Ways in which CasADi and IPOPT mislead, each closed."""

import _thread
import gc
import math
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from independent import one_state, scaled

import ocp
from benchmarks.classic import CLASSICS
from ocp.numerics.memory import Memory
from ocp.scheme import formulation
from ocp.solvers import plugins


def test_narrow_bounds_are_not_relaxed():
    solution = ocp.solve(
        one_state(lambda x, u, t: u, lambda x, u, t: u, 0, (1e-9, 2e-9), duration=1)
    )
    assert solution.objective == pytest.approx(1e-9, rel=1e-8, abs=0)
    assert solution.at(np.linspace(0, 1, 99))["u"].min() >= 1e-9


def test_a_tiny_objective_is_still_optimised():
    problem = one_state(lambda x, u, t: u, lambda x, u, t: 1e-30 * (x**2 + u**2), duration=1)
    assert ocp.solve(problem).objective == pytest.approx(1e-30 * math.tanh(1), rel=1e-8, abs=0)


def test_an_acceptable_level_is_not_a_success(monkeypatch):
    options = plugins.KNOWN["ipopt"]

    def lax(*arguments):
        chosen = options(*arguments)
        loose = {f"acceptable_{name}tol": 1e9 for name in ("", "constr_viol_", "compl_inf_")}
        chosen["ipopt"] |= loose | {"acceptable_iter": 1, "tol": 1e-30}
        return chosen

    monkeypatch.setitem(plugins.KNOWN, "ipopt", lax)
    monkeypatch.setattr(formulation, "_COMPILED", Memory(1))  # no solver is kept, before or after
    with pytest.raises(ocp.SolveError, match="Acceptable"):
        ocp.solve(scaled(1))


@pytest.fixture
def no_collections():
    """Python prints an interrupt that comes in one, and hypothesis has a callback there."""
    gc.disable()
    yield
    gc.enable()


@pytest.mark.usefixtures("no_collections")
@pytest.mark.parametrize("delay", [0.003, 0.01, 0.02, 0.05, 0.1, 0.2])
def test_ctrl_c_is_a_keyboard_interrupt_and_prints_nothing(delay, capfd):
    problem, timer = (
        CLASSICS["shuttle_reentry"].build(),
        threading.Timer(delay, _thread.interrupt_main),
    )
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        ocp.solve(problem)
    assert capfd.readouterr() == ("", "")
    assert ocp.solve(scaled(1)).objective == pytest.approx(2, rel=1e-8)


def test_an_options_file_is_not_obeyed_and_nothing_is_printed_or_written(tmp_path):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\noutput_file log\n")
    code = "import ocp; assert abs(ocp.solve(ocp.load('two_body')).objective - 0.5976529415) < 1e-9"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    assert [path.name for path in tmp_path.iterdir()] == ["ipopt.opt"]


@pytest.mark.parametrize(("reach", "end"), [(None, 0), ({"x": 0.1}, 0.1)])
def test_nan_on_the_way_prints_nothing(reach, end, capfd):
    """The integral of u x is (1 - end^2) / 2, so by Jensen's inequality u x is best constant."""
    options = {"duration": 1, "reach": reach, "guess": {"u": 0.9}}
    problem = one_state(lambda x, u, t: -u, lambda x, u, t: -ca.log(u) - ca.log(x), **options)
    assert ocp.solve(problem).objective == pytest.approx(-math.log((1 - end**2) / 2), rel=1e-7)
    assert capfd.readouterr() == ("", "")


def test_numpy_functions_of_symbols_work_without_a_warning():
    problem = one_state(lambda x, u, t: u, lambda x, u, t: np.exp(u) - 2 * u, duration=1)
    assert ocp.solve(problem).objective == pytest.approx(2 - 2 * math.log(2), rel=1e-8)


def test_models_problems_and_solutions_pickle():
    problem = pickle.loads(pickle.dumps(CLASSICS["brachistochrone"].build()))
    solution = pickle.loads(pickle.dumps(ocp.solve(problem)))
    assert solution.objective == pytest.approx(math.sqrt(math.pi / 32.174), rel=1e-8)
    assert solution.at(solution.duration)["x"] == pytest.approx(1, rel=1e-8)


def test_threads_do_not_crash_mumps():
    durations = np.linspace(0.5, 1.9, 24)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda duration: ocp.solve(scaled(duration)).objective, durations))
    assert found == pytest.approx(1 / (1 - durations / 2), rel=1e-8)
