"""Each solver gets the same program, and its answer the same judge."""

import json
import math
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from independent import scaled
from toys import free_start, geared, rising, shifting, trip, uncertain_gain

import ocp
from benchmarks.classic import CLASSICS
from ocp.methods.collocation.rounds import begin
from ocp.methods.collocation.sketch import first_sketch
from ocp.methods.collocation.starts import starts
from ocp.scheme.formulation import formulate
from ocp.scheme.radau import Transcription
from ocp.solvers.stagewise import staged

# Each couples the segments in another way. The optima are closed forms.
PROBLEMS = {
    "plain": (lambda: scaled(1), 2),
    "free duration": (CLASSICS["brachistochrone"].build, math.sqrt(math.pi / 32.174)),
    "arcs": (lambda: trip(limits={"u": {"rate": 4}}, start={"u": 0}), rising(4)[1]),
    "chosen": (free_start, 0.5),
    "corners": (lambda: trip(**uncertain_gain()), 1 / 0.8**2),
    "shape": (lambda: trip(shape={"kind": "linear", "segments": 3}), 1),
    "stages": (geared, 5),
    "free stages": (shifting, 9),
}


def require(solver):
    if not ca.has_nlpsol(solver):
        pytest.skip(f"this CasADi has no {solver}")


@pytest.mark.parametrize("solver", ["fatrop", "uno"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_same_optimum(name, solver):
    require(solver)
    build, optimum = PROBLEMS[name]
    solution = ocp.solve(build(), solver=solver)
    assert solution.objective == pytest.approx(optimum, rel=1e-7)
    assert not solution.warnings


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_program_in_stages_has_the_derivatives_of_the_whole(name):
    with np.errstate(all="ignore"):
        form = formulate(PROBLEMS[name][0]()._statement)
        state = begin(form, next(starts(first_sketch(form))), 1e-8)
        scheme = Transcription(form, state.mesh, state.first)
        p, start = scheme.data(form, 1.0).p, scheme.pack(form, state.path)
    stages, rng = staged(scheme.nlp), np.random.default_rng(0)
    w, multipliers = start.w + 0.01 * rng.random(len(start.w)), rng.random(len(stages.nlp.stages))

    def evaluated(nlp, w, multipliers):
        f = ca.Function("f", [nlp.w, nlp.p, nlp.multipliers], [nlp.g, nlp.jacobian, nlp.hessian])
        return [x.full() for x in f(w, p, multipliers)]

    g, jacobian, hessian = evaluated(scheme.nlp, w, multipliers[stages.rows])
    g2, jacobian2, hessian2 = evaluated(stages.nlp, w[stages.variable], multipliers)
    copies = np.eye(len(w))[stages.variable]
    assert np.allclose(g2[stages.rows], g) and not np.delete(g2, stages.rows).any()
    assert np.allclose((jacobian2 @ copies)[stages.rows], jacobian)
    assert np.allclose(copies.T @ hessian2 @ copies, hessian)
    stage = np.repeat(
        np.arange(stages.sizes["N"] + 1), np.add(stages.sizes["nx"], stages.sizes["nu"])
    )
    assert not hessian2[stage[:, None] != stage].any()
    assert not jacobian2[stages.rows][scheme.nlp.stages[:, None] != stage].any()


@pytest.mark.parametrize("solver", ["fatrop", "uno", "sleqp"])
def test_no_solver_prints_into_the_json(solver):
    """In a process of its own, since a solver may print from C."""
    require(solver)
    words = "-m", "ocp", "solve", "no_loss", "--solver", solver, "--json"
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True, timeout=120)
    assert (json.loads(done.stdout)["solver"], done.stderr) == (solver, "")


@pytest.mark.parametrize("name", ["fatorp", "snopt", "../ipopt", "", 3])
def test_a_solver_that_is_not_here_is_refused_with_those_that_are(name, capfd):
    if name == "snopt" and ca.has_nlpsol(name):
        pytest.skip("SNOPT is installed")
    capfd.readouterr()
    with pytest.raises(ocp.InputError, match=r"ipopt.*sqpmethod"):
        ocp.solve(scaled(1), solver=name)
    assert capfd.readouterr() == ("", "")
