"""What each of CasADi's solvers must be told, to be quiet and to stop where it is asked to."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Options = dict[str, Any]


@dataclass(frozen=True)
class Request:
    solver: str
    tolerance: float
    barrier: float  # the first barrier parameter: small from a good start, large from a poor one
    iterations: int
    deadline: float = np.inf  # on time.perf_counter
    gap: float = np.inf  # a tighter tolerance for multiplier x distance, which shows what presses

    @property
    def seconds(self) -> float:
        return min(max(self.deadline - time.perf_counter(), 1e-3), 1e20)


def _ipopt(request: Request) -> Options:
    tolerance, barrier = request.tolerance, request.barrier
    interior = {
        "tol": tolerance,
        "max_iter": request.iterations,
        "max_wall_time": request.seconds,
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
        "compl_inf_tol": min(tolerance, request.gap),  # unscaled, so no penalty loosens it
        "constr_mult_init_max": 1e20,  # near a singularity, large multipliers are right
        "barrier_tol_factor": 100.0,  # the barrier problems on the way need no accuracy
        "mumps_permuting_scaling": 0,
        "mumps_scaling": 0,
        "mumps_mem_percent": 100,  # it grows on demand, and clearing ten times more takes a while
        "mumps_pivot_order": 0,
        "min_refinement_steps": 0,
    }
    return {"ipopt": interior}


def _fatrop(request: Request) -> Options:
    interior = {
        "tol": request.tolerance,
        "max_iter": request.iterations,
        "print_level": 0,
        "mu_init": request.barrier,
        "bound_push": request.barrier,
        "bound_frac": request.barrier,
    }
    return {"fatrop": interior, "structure_detection": "manual"}


def _uno(request: Request) -> Options:
    method = {
        "preset": "ipopt",
        "logger": "SILENT",
        "primal_tolerance": request.tolerance,
        "dual_tolerance": request.tolerance,
        "max_iterations": request.iterations,
        "time_limit": request.seconds,
        "barrier_initial_parameter": request.barrier,
        "barrier_push_variable_to_interior_k1": request.barrier,
        "barrier_push_variable_to_interior_k2": request.barrier,
    }
    return {"uno": method}


def _sqpmethod(request: Request) -> Options:
    return {
        # With the exact Hessian, which is indefinite, CasADi's QP solvers stall or never return.
        "hessian_approximation": "limited-memory",
        "lbfgs_memory": request.iterations,
        "qpsol": "daqp",
        "qpsol_options": {"error_on_fail": False},
        "max_iter": request.iterations,
        "tol_pr": request.tolerance,
        "tol_du": request.tolerance,
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
    }


# The first is the default. Any other plugin runs with its own settings.
KNOWN: dict[str, Callable[[Request], Options]] = {
    "ipopt": _ipopt,
    "fatrop": _fatrop,
    "uno": _uno,
    "sqpmethod": _sqpmethod,
}
