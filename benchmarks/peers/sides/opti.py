"""Hand-written Gauss collocation on `casadi.Opti`, with whole-mesh matrices in place of loops."""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ..cases import Case
from ..formulation import WARM_UP, Setup, Statement, starting_states, state

SETUPS = {
    "P2": Setup(1, 6, simulate=True, ipopt={"tol": 1e-7}),
    "P3": Setup(4, 5, grading=4, ipopt={"tol": 1e-6}, own={"expand": False}),
    "P4": Setup(3, 4, grading=64, logs=False, simulate=True),
}
SWEEP = Setup(1, 9, simulate=True, ipopt={"tol": 1e-7})


def _gauss(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On [0, 1]: 0 and the Gauss points; matrices from values there to slopes and to the end."""
    nodes = np.append(0, (np.polynomial.legendre.leggauss(degree)[0] + 1) / 2)
    gaps = nodes[:, None] - nodes + np.eye(degree + 1)
    weights = 1 / gaps.prod(axis=1)  # barycentric
    slopes = weights / weights[:, None] / gaps
    slopes -= np.diag(slopes.sum(axis=1))
    end = weights / (1 - nodes)
    return nodes, slopes[1:], end / end.sum()


def _transcribe(opti: ca.Opti, problem: Statement, setup: Setup, duration: float | ca.MX) -> None:
    """Each state is a matrix, with a column for a segment: its start, then its Gauss points."""
    nodes, slopes, end = _gauss(setup.degree)
    edges = setup.edges()
    widths = np.diff(edges)
    states = [opti.variable(setup.degree + 1, setup.segments) for _ in problem.initial]
    control = opti.variable(setup.degree, setup.segments)
    rates = problem.rates(ca, *(x[1:, :] for x in states), control)
    steps = duration * ca.DM(np.tile(widths, (setup.degree, 1)))
    starts = starting_states(problem, setup, edges[:-1] + np.outer(nodes, widths))
    defects, final = [], []
    for x, rate, initial, start in zip(states, rates, problem.initial, starts, strict=True):
        joints = ca.horzcat(initial, ca.DM(end).T @ x)
        defects += [x[0, :] - joints[0, :-1], ca.DM(slopes) @ x - steps * rate]
        final.append(joints[-1])
        opti.set_initial(x, start)
    opti.subject_to(ca.veccat(*defects) == 0)
    if setup.bounds:
        opti.subject_to(opti.bounded(setup.bounds[0], ca.vec(control), setup.bounds[1]))
    opti.set_initial(control, problem.guess)
    opti.minimize(problem.cost(ca, *final))
    opti.solver("ipopt", setup.casadi_options())


def _solve(problem: Statement, setup: Setup) -> float | None:
    opti = ca.Opti()
    _transcribe(opti, problem, setup, problem.duration)
    try:
        return problem.objective(opti.solve().value(opti.f))
    except RuntimeError:
        return None


def warm_up() -> None:
    _solve(WARM_UP, Setup(2, 3))


def solve(case: Case, mesh: Sequence[int] | None = None) -> float | None:
    setup = SETUPS[case.name].on(mesh)
    return _solve(state(case, setup), setup)


def _parametric(case: Case) -> tuple[ca.Opti, ca.MX, Statement]:
    opti, problem = ca.Opti(), state(case, SWEEP)
    duration = opti.parameter()
    _transcribe(opti, problem, SWEEP, duration)
    return opti, duration, problem


def sweep(case: Case, durations: Sequence[float]) -> list[float]:
    """Solve again for each duration, from the last point's solution.

    Passing on the multipliers too saves no time: IPOPT's own estimate of them is as good.
    """
    opti, duration, problem = _parametric(replace(case, duration=durations[0]))
    x, cost = opti.x, opti.f
    objectives = []
    for value in durations:
        opti.set_value(duration, value)
        solution = opti.solve()
        objectives.append(problem.objective(solution.value(cost)))
        opti.set_initial(x, solution.value(x))
    return objectives


def sweep_function(case: Case, durations: Sequence[float]) -> list[float]:
    """The same through `Opti.to_function`, which leaves Opti's bookkeeping out of the loop."""
    opti, duration, problem = _parametric(replace(case, duration=durations[0]))
    step = opti.to_function("step", [duration, opti.x], [opti.f, opti.x])
    x = opti.value(opti.x, opti.initial())
    objectives = []
    for value in durations:
        cost, x = step(value, x)
        objectives.append(problem.objective(float(cost)))
    return objectives
