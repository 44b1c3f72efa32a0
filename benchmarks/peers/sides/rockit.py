"""rockit's direct collocation, at Gauss points.

Its default control is constant on a segment, which would need hundreds of segments for 1e-8.
Here the control is a polynomial in each, with `own["order"]` + 1 coefficients as rockit's controls.
"""

from collections.abc import Sequence

import casadi as ca
import rockit
from rockit.sampling_method import FunctionGrid

from ..cases import Case
from ..formulation import WARM_UP, Setup, Statement, starting_states, state

SETUPS = {
    "P2": Setup(1, 7, log_cost=False, ipopt={"tol": 1e-7}, own={"order": 4}),
    "P3": Setup(3, 7, grading=8, log_cost=False, ipopt={"tol": 1e-6}, own={"order": 5}),
    "P4": Setup(2, 3, grading=16, logs=False, simulate=True, own={"order": 0}),
}


def _solve(problem: Statement, setup: Setup) -> float | None:
    edges = setup.edges()
    ocp = rockit.Ocp(T=problem.duration)
    states = ocp.state(2)
    order = min(setup.own.get("order", 0), setup.degree - 1)
    coefficients = ocp.control(order + 1)
    control = coefficients[0]
    if order:
        span = ocp.parameter(2, grid="control")
        ocp.set_value(span, problem.duration * ca.horzcat(edges[:-1], edges[1:]).T)
        s = (2 * ocp.t - span[0] - span[1]) / (span[1] - span[0])
        chebyshev = [1, s]
        while len(chebyshev) <= order:
            chebyshev.append(2 * s * chebyshev[-1] - chebyshev[-2])
        control = ca.dot(coefficients, ca.vertcat(*chebyshev))
    ocp.set_der(states, ca.vertcat(*problem.rates(ca, states[0], states[1], control)))
    ocp.subject_to(ocp.at_t0(states) == ca.DM(problem.initial))
    if setup.bounds:
        low, high = setup.bounds
        ocp.subject_to(low <= (control <= high), grid="integrator_roots")
    final = ocp.at_tf(states)
    ocp.add_objective(problem.cost(ca, final[0], final[1]))

    ocp.set_initial(coefficients, ca.DM([problem.guess] + [0] * order))
    if setup.simulate:
        start = starting_states(problem, setup, ocp.t / problem.duration)
        ocp.set_initial(states, ca.vertcat(*start))
    elif any(problem.initial):  # zero is the default, and setting it takes time
        ocp.set_initial(states, ca.DM(problem.initial))

    grid = FunctionGrid(lambda _: edges.tolist())
    ocp.method(rockit.DirectCollocation(setup.degree, "legendre", N=setup.segments, grid=grid))
    ocp.solver("ipopt", setup.casadi_options())
    try:
        return problem.objective(ocp.solve().value(ocp.objective))
    except RuntimeError:
        return None


def warm_up() -> None:
    _solve(WARM_UP, Setup(2, 3))


def solve(case: Case, mesh: Sequence[int] | None = None) -> float | None:
    setup = SETUPS[case.name].on(mesh)
    return _solve(state(case, setup), setup)
