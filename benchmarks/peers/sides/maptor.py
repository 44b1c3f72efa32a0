"""MAPTOR, Radau collocation, on a fixed mesh: a good one makes its adaptive rounds needless."""

from collections.abc import Sequence
from itertools import pairwise

import casadi as ca
import maptor
import numpy as np

from ..cases import Case
from ..formulation import WARM_UP, Setup, Statement, starting_states, state

SETUPS = {
    "P2": Setup(1, 7, log_cost=False, simulate=True, ipopt={"tol": 1e-7}),
    "P3": Setup(2, 9, grading=2, ipopt={"tol": 1e-7}),
    "P4": Setup(4, 3, grading=32, logs=False, simulate=True),
}


def _solve(problem: Statement, setup: Setup) -> float | None:
    ocp = maptor.Problem("cooling")
    phase = ocp.set_phase(1)
    phase.time(initial=0.0, final=problem.duration)
    x = phase.state("x", initial=problem.initial[0])
    y = phase.state("y", initial=problem.initial[1])
    control = phase.control("u", boundary=setup.bounds)
    phase.dynamics(dict(zip((x, y), problem.rates(ca, x, y, control), strict=True)))
    ocp.minimize(problem.cost(ca, x.final, y.final))

    edges = setup.edges()
    phase.mesh([setup.degree] * setup.segments, 2 * edges - 1)
    nodes = (1 - np.cos(np.linspace(0, np.pi, setup.degree + 1))) / 2  # close to Radau's
    phase.guess(
        states=[
            np.array(starting_states(problem, setup, a + (b - a) * nodes))
            for a, b in pairwise(edges)
        ],
        controls=[np.full((1, setup.degree), float(problem.guess))] * setup.segments,
        initial_time=0.0,
        terminal_time=problem.duration,
    )
    status = maptor.solve_fixed_mesh(ocp, setup.casadi_options(), show_summary=False).status
    return problem.objective(status["objective"]) if status["success"] else None


def warm_up() -> None:
    _solve(WARM_UP, Setup(2, 3))


def solve(case: Case, mesh: Sequence[int] | None = None) -> float | None:
    setup = SETUPS[case.name].on(mesh)
    return _solve(state(case, setup), setup)
