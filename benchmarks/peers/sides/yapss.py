"""YAPSS. It is allowed to keep its quadrature tables, which are slow to make, between solves."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import yapss
import yapss.math

from ..cases import Case
from ..formulation import IPOPT, WARM_UP, Setup, Statement, starting_states, state

SETUPS = {  # all at Gauss points, which beat Radau's and Lobatto's
    "P2": Setup(1, 6, log_cost=False, simulate=True, ipopt={"tol": 1e-6}),
    "P3": Setup(2, 9, grading=4, simulate=True, ipopt={"tol": 1e-6}),
    "P4": Setup(5, 4, grading=16, logs=False, simulate=True, ipopt={"tol": 1e-5}),
}


def _solve(problem: Statement, setup: Setup) -> float | None:
    def objective(arg: Any) -> None:
        arg.objective = problem.cost(yapss.math, *arg.phase[0].final_state)

    def continuous(arg: Any) -> None:
        phase = arg.phase[0]
        phase.dynamics[:] = problem.rates(yapss.math, *phase.state, *phase.control)

    ocp = yapss.Problem(name="cooling", nx=[2], nu=[1])
    ocp.functions.objective, ocp.functions.continuous = objective, continuous
    ocp.derivatives.method, ocp.derivatives.order = "auto", "second"

    bounds = ocp.bounds.phase[0]
    bounds.initial_time.lower = bounds.initial_time.upper = 0
    bounds.final_time.lower = bounds.final_time.upper = problem.duration
    bounds.initial_state.lower[:] = bounds.initial_state.upper[:] = problem.initial
    if setup.bounds:
        bounds.control.lower[:], bounds.control.upper[:] = setup.bounds

    s = np.linspace(0, 1, 9 if setup.simulate else 2)
    guess = ocp.guess.phase[0]
    guess.time = problem.duration * s
    guess.state = starting_states(problem, setup, s)
    guess.control = [np.full_like(s, problem.guess)]

    ocp.spectral_method = "lg"
    ocp.mesh.phase[0].collocation_points = [setup.degree] * setup.segments
    ocp.mesh.phase[0].fraction = np.diff(setup.edges()).tolist()
    for name, value in (IPOPT | {"timing_statistics": "no"} | setup.ipopt).items():
        setattr(ocp.ipopt_options, name, value)

    # A failure returns normally, with this warning.
    with warnings.catch_warnings():
        warnings.simplefilter("error", yapss.IpoptConvergenceWarning)
        try:
            return problem.objective(ocp.solve().objective)
        except yapss.IpoptConvergenceWarning:
            return None


def warm_up() -> None:
    _solve(WARM_UP, Setup(2, 3))


def solve(case: Case, mesh: Sequence[int] | None = None) -> float | None:
    setup = SETUPS[case.name].on(mesh)
    return _solve(state(case, setup), setup)
