"""Run IPOPT, or another of CasADi's solvers, on a nonlinear program."""

import threading
import time
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import InputError, unknown
from ocp.interrupts import checkpoint
from ocp.numerics.kernel import to_array
from ocp.quiet import captured_stderr
from ocp.solvers.nlp import Data, Iterate, Nlp, Outcome
from ocp.statement.declarations import Array

SOLVERS = ("ipopt", "sqpmethod")

_LOCK = threading.Lock()  # MUMPS keeps global state, and crashes if two threads share it


@dataclass(frozen=True)
class Request:
    solver: str
    tolerance: float
    barrier: float  # the first barrier parameter: small from a good start, large from a poor one
    iterations: int
    deadline: float = np.inf  # on time.perf_counter


def check_solver(name: str) -> None:
    if name not in SOLVERS:
        raise unknown("solver", name, SOLVERS)
    if name != "ipopt" and not ca.has_nlpsol(name):
        raise InputError(f"this build of CasADi has no {name}. Use ipopt.")


def _options(request: Request) -> dict[str, Any]:
    name, tolerance, barrier = request.solver, request.tolerance, request.barrier
    if name == "ipopt":
        interior = {
            "tol": tolerance,
            "max_iter": request.iterations,
            "max_wall_time": min(max(request.deadline - time.perf_counter(), 1e-3), 1e20),
            "print_level": 0,
            "mu_init": barrier,
            "bound_push": barrier,
            "bound_frac": barrier,
            "bound_relax_factor": 0.0,  # or a narrow range is left altogether
            "acceptable_iter": 0,  # CasADi reports "acceptable" as a success
            "sb": "yes",
            "option_file_name": "",  # or an ipopt.opt in the working directory is obeyed
            "slack_bound_push": barrier,
            "slack_bound_frac": barrier,
            "bound_mult_init_method": "mu-based",
            "constr_viol_tol": tolerance,
            "compl_inf_tol": tolerance,  # unscaled: a large penalty would loosen the others
            "constr_mult_init_max": 1e20,  # near a singularity, large multipliers are right
            "mumps_permuting_scaling": 0,
            "mumps_scaling": 0,
            "mumps_pivot_order": 6,
            "min_refinement_steps": 0,
        }
        return {"ipopt": interior}
    return {
        # With the exact Hessian, which is indefinite, CasADi's QP solvers stall or never return.
        "hessian_approximation": "limited-memory",
        "lbfgs_memory": request.iterations,
        "qpsol": "daqp",
        "qpsol_options": {"error_on_fail": False},
        "max_iter": request.iterations,
        "tol_pr": tolerance,
        "tol_du": tolerance,
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
    }


def _build(nlp: Nlp, request: Request) -> Any:
    name, gradient = request.solver, ca.MX.sym("gradient", nlp.w.size1())
    options = _options(request) | {
        "print_time": False,
        "show_eval_warnings": False,
        "inputs_check": False,
        "error_on_fail": False,
        "calc_lam_p": False,
        "no_nlp_grad": name == "ipopt",
    }
    w, p = nlp.w, ca.vertcat(nlp.p, gradient)
    if name == "ipopt":
        options["grad_f"] = ca.Function("grad_f", [w, p], [ca.dot(gradient, w), gradient])
        options["jac_g"] = ca.Function("jac_g", [w, p], [nlp.g, nlp.jacobian])
        inputs = [w, p, ca.MX.sym("unused"), nlp.multipliers]  # the objective is linear
        options["hess_lag"] = ca.Function("hess_lag", inputs, [ca.triu(nlp.hessian)])
    return ca.nlpsol("nlp", name, {"x": w, "p": p, "f": ca.dot(gradient, w), "g": nlp.g}, options)


def minimise(nlp: Nlp, data: Data, start: Iterate, request: Request) -> Outcome:
    checkpoint()
    # CasADi writes its notices to sys.stderr, among them that it has swallowed a Ctrl-C.
    with _LOCK, captured_stderr() as notices:
        if request.deadline < np.inf:  # the time that is left is built in
            solver = _build(nlp, request)
        else:
            solver = nlp.built.recall(request, lambda: _build(nlp, request))
        arguments = (
            *(np.clip(start.w, data.lower, data.upper), np.append(data.p, data.gradient)),
            *(data.lower, data.upper, data.row_lower, data.row_upper),
            *(start.on_bounds, start.on_rows),
        )
        try:
            result = solver.call([ca.DM(x.tolist()) for x in arguments])
        except (RuntimeError, SystemError) as error:
            if "KeyboardInterrupt" in f"{error} {error.__cause__!r} {notices.getvalue()}":
                raise KeyboardInterrupt from None
            return Outcome(start, start, False, "an internal error")
        stats = solver.stats()
    status = str(stats["return_status"])
    if "KeyboardInterrupt" in notices.getvalue() or status == "User_Requested_Stop":
        raise KeyboardInterrupt
    x, g, on_bounds, on_rows = (to_array(result[i]) for i in (0, 2, 3, 4))
    iterate = Iterate(x, on_rows, on_bounds)
    on_rows, row_gap = _pressing(on_rows, g, data.row_lower, data.row_upper)
    on_bounds, gap = _pressing(on_bounds, x, data.lower, data.upper)
    converged = stats["success"] and status != "Solved_To_Acceptable_Level" and np.isfinite(x).all()
    pressing, iterations = Iterate(x, on_rows, on_bounds), stats.get("iter_count", 0)
    return Outcome(iterate, pressing, bool(converged), status, iterations, gap + row_gap)


def _pressing(multipliers: Array, values: Array, lower: Array, upper: Array) -> tuple[Array, float]:
    """The multipliers of the bounds that press, and the sum of multiplier x distance over those.

    An interior method leaves that product small, and the larger factor is the real one.
    """
    distance = np.where(multipliers > 0, upper - values, values - lower) * (lower < upper)
    presses = (np.abs(multipliers) > distance) | (lower == upper)
    gap = float(np.abs(multipliers * distance)[presses].sum())
    return np.where(presses, multipliers, 0.0), gap
