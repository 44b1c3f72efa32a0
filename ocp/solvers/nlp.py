"""Run IPOPT, or another of CasADi's solvers, on a transcription."""

import threading
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import InputError, unknown
from ocp.interrupts import checkpoint
from ocp.quiet import captured_stderr
from ocp.statement.declarations import Array
from ocp.transcription.kernel import to_array
from ocp.transcription.transcription import Data, Iterate, Transcription

MAX_ITERATIONS = 400
SOLVERS = ("ipopt", "sqpmethod")

_LOCK = threading.Lock()  # MUMPS keeps global state, and crashes if two threads share it


@dataclass(frozen=True)
class Outcome:
    iterate: Iterate  # the multiplier of a bound that does not press is exactly zero
    converged: bool
    status: str
    iterations: int
    gap: float = 0.0  # what an interior method's distance from the bounds leaves of the cost


def check_solver(name: str) -> None:
    if name not in SOLVERS:
        raise unknown("solver", name, SOLVERS)
    if name != "ipopt" and not ca.has_nlpsol(name):
        raise InputError(f"this build of CasADi has no {name}. Use ipopt.")


def _options(name: str, tolerance: float, barrier: float) -> dict[str, Any]:
    if name == "ipopt":
        interior = {
            "tol": tolerance,
            # Round-off can put a very tight tolerance out of reach.
            "max_iter": MAX_ITERATIONS if tolerance > 1e-11 else MAX_ITERATIONS // 4,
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
        "lbfgs_memory": MAX_ITERATIONS,
        "qpsol": "daqp",
        "qpsol_options": {"error_on_fail": False},
        "max_iter": MAX_ITERATIONS,
        "tol_pr": tolerance,
        "tol_du": tolerance,
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
    }


def minimise(
    nlp: Transcription, data: Data, start: Iterate, name: str, tolerance: float, barrier: float
) -> Outcome:
    """`barrier` is the first barrier parameter: small from a good start, large from a poor one."""
    options = _options(name, tolerance, barrier) | {
        "print_time": False,
        "show_eval_warnings": False,
        "inputs_check": False,
        "error_on_fail": False,
        "calc_lam_p": False,
        "no_nlp_grad": name == "ipopt",
    }
    w, p = nlp.w, nlp.p
    if name == "ipopt":
        options["jac_g"] = ca.Function("jac_g", [w, p], [nlp.g, nlp.jacobian])
        inputs = [w, p, ca.MX.sym("unused"), nlp.multipliers]  # the objective is linear
        options["hess_lag"] = ca.Function("hess_lag", inputs, [ca.triu(nlp.hessian)])
    problem = {"x": w, "p": p, "f": ca.dot(nlp.gradient, w), "g": nlp.g}
    # CasADi writes its notices to sys.stderr, among them that it has swallowed a Ctrl-C.
    checkpoint()
    with _LOCK, captured_stderr() as notices:
        solver = ca.nlpsol("nlp", name, problem, options)
        try:
            result = solver.call(
                [
                    *(np.clip(start.w, data.lower, data.upper), data.p, data.lower, data.upper),
                    *(data.row_lower, data.row_upper, start.on_bounds, start.on_rows),
                ]
            )
        except (RuntimeError, SystemError) as error:
            if "KeyboardInterrupt" in f"{error} {error.__cause__!r} {notices.getvalue()}":
                raise KeyboardInterrupt from None
            return Outcome(start, False, "an internal error", 0)
        stats = solver.stats()
    status = str(stats["return_status"])
    if "KeyboardInterrupt" in notices.getvalue() or status == "User_Requested_Stop":
        raise KeyboardInterrupt
    x, g, on_bounds, on_rows = (to_array(result[i]) for i in (0, 2, 3, 4))
    on_rows, row_gap = _pressing(on_rows, g, data.row_lower, data.row_upper)
    on_bounds, gap = _pressing(on_bounds, x, data.lower, data.upper)
    converged = stats["success"] and status != "Solved_To_Acceptable_Level" and np.isfinite(x).all()
    iterate, iterations = Iterate(x, on_rows, on_bounds), stats.get("iter_count", 0)
    return Outcome(iterate, bool(converged), status, iterations, gap + row_gap)


def _pressing(multipliers: Array, values: Array, lower: Array, upper: Array) -> tuple[Array, float]:
    """The multipliers of the bounds that press, and the sum of multiplier x distance over those.

    An interior method leaves that product small, and the larger factor is the real one.
    """
    distance = np.where(multipliers > 0, upper - values, values - lower) * (lower < upper)
    presses = (np.abs(multipliers) > distance) | (lower == upper)
    gap = float(np.abs(multipliers * distance)[presses].sum())
    return np.where(presses, multipliers, 0.0), gap
