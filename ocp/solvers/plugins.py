"""Run IPOPT, or another of CasADi's solvers, on a nonlinear program."""

import re
import threading
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import InputError, unknown
from ocp.interrupts import checkpoint
from ocp.numerics.kernel import Kernel, to_array
from ocp.quiet import captured, captured_stderr
from ocp.solvers.nlp import Data, Iterate, Nlp, Outcome
from ocp.solvers.options import KNOWN, Request
from ocp.solvers.stagewise import staged
from ocp.statement.declarations import Array

SOLVERS = tuple(KNOWN)

# With a free slack on a steeper row, FATROP has been seen to correct the inertia for ever, in a
# loop that neither Ctrl-C nor a timeout ends.
_STEEPEST = 500.0
_LOCK = threading.Lock()  # MUMPS keeps global state, and crashes if two threads share it


@cache
def _loads(name: str) -> bool:
    with _LOCK, captured_stderr():
        found = bool(re.fullmatch(r"[a-z]\w*", name) and ca.has_nlpsol(name))
        if found and name == "uno":
            # It prints of fixed variables before it reads its options, until it has run once.
            x, options = ca.SX.sym("x"), KNOWN[name](Request(name, 1.0, 1.0, 1))
            ca.nlpsol("hush", name, {"x": x, "f": x**2}, options | {"print_time": False})()
        return found


def check_solver(name: str) -> None:
    if name == "ipopt" or (isinstance(name, str) and _loads(name)):
        return
    # CasADi has no list of its plugins, and ships some whose own library is missing.
    files = Path(ca.__file__).parent.glob("*casadi_nlpsol_*")
    shipped = sorted({file.name.partition("nlpsol_")[2].partition(".")[0] for file in files})
    installed = [x for x in dict.fromkeys([*KNOWN, *shipped]) if _loads(x)]
    if name in (*KNOWN, *shipped):
        raise InputError(
            f"this build of CasADi cannot load the solver {name}. It has {', '.join(installed)}."
        )
    raise unknown("solver", name, installed)


def _build(nlp: Nlp, request: Request, structure: dict[str, Any]) -> Any:
    name, gradient = request.solver, ca.MX.sym("gradient", nlp.w.size1())
    options = (KNOWN[name](request) if name in KNOWN else {}) | structure
    options |= {
        "print_time": False,
        "show_eval_warnings": False,
        "inputs_check": False,
        "error_on_fail": False,
        "calc_lam_p": False,
        "no_nlp_grad": name == "ipopt",
    }
    w, p = nlp.w, ca.vertcat(nlp.p, gradient)
    weight = ca.MX.sym("weight")  # of the objective, which is linear
    inputs = [w, p, weight, nlp.multipliers]
    if name == "ipopt":
        options["grad_f"] = ca.Function("grad_f", [w, p], [ca.dot(gradient, w), gradient])
        options["jac_g"] = ca.Function("jac_g", [w, p], [nlp.g, nlp.jacobian])
        options["hess_lag"] = ca.Function("hess_lag", inputs, [ca.triu(nlp.hessian)])
    elif name == "fatrop":
        slope = weight * gradient + ca.mtimes(nlp.jacobian.T, nlp.multipliers)
        options["cache"] = {
            "nlp_jac_g": ca.Function("nlp_jac_g", [w, p], [nlp.g, nlp.jacobian]),
            "nlp_hess_l": ca.Function("nlp_hess_l", inputs, [ca.densify(slope), nlp.hessian]),
        }
    return ca.nlpsol("nlp", name, {"x": w, "p": p, "f": ca.dot(gradient, w), "g": nlp.g}, options)


def minimise(nlp: Nlp, data: Data, start: Iterate, request: Request) -> Outcome:
    start = replace(start, w=np.clip(start.w, data.lower, data.upper))
    if request.solver == "fatrop":
        return _in_stages(nlp, data, start, request)
    return _run(nlp, data, start, request, {})


def _in_stages(nlp: Nlp, data: Data, start: Iterate, request: Request) -> Outcome:
    stages = nlp.built.recall("stages", lambda: staged(nlp))

    def run(data: Data) -> Outcome:
        w = np.clip(start.w, data.lower, data.upper)
        first = stages.iterate(replace(start, w=w))
        outcome = _run(stages.nlp, stages.data(data), first, request, stages.sizes)
        iterate, pressing = stages.undo(outcome.iterate), stages.undo(outcome.pressing)
        return replace(outcome, iterate=iterate, pressing=pressing)

    # The barrier on a heavily penalised slack is so stiff that FATROP takes the Hessian beside it
    # for indefinite. So the slacks are first held at zero, where they mostly end.
    slacks = (data.gradient > 1) & (data.lower == 0) & (data.upper > 0)
    if slacks.any():
        held = run(replace(data, upper=np.where(slacks, 0.0, data.upper)))
        if held.converged and (held.iterate.on_bounds[slacks] <= 0).all():
            return held
        slopes = Kernel(ca.Function("slopes", [nlp.w, nlp.p], [nlp.jacobian]))(start.w, data.p)[0]
        if not np.abs(slopes).max() < _STEEPEST:
            return Outcome(start, start, False, "a condition that it could not meet in one round")
    return run(data)


def _run(
    nlp: Nlp, data: Data, start: Iterate, request: Request, structure: dict[str, Any]
) -> Outcome:
    checkpoint()
    arguments = (
        *(start.w, np.append(data.p, data.gradient)),
        *(data.lower, data.upper, data.row_lower, data.row_upper),
        *(start.on_bounds, start.on_rows),
    )
    # CasADi writes its notices to sys.stderr, among them that it has swallowed a Ctrl-C.
    with _LOCK, captured_stderr() as notices, captured("stdout"):
        try:
            if request.deadline < np.inf:  # the time that is left is built in
                solver = _build(nlp, request, structure)
            else:
                solver = nlp.built.recall(request, lambda: _build(nlp, request, structure))
            result = solver.call([ca.DM(x.tolist()) for x in arguments])
            stats = solver.stats()
        except (RuntimeError, SystemError) as error:
            if "KeyboardInterrupt" in f"{error} {error.__cause__!r} {notices.getvalue()}":
                raise KeyboardInterrupt from None
            cause = str(error).strip().splitlines()[-1].rpartition(": ")[2]
            return Outcome(start, start, False, f"an error of its own ({cause:.100})")
    status = stats.get("return_status")
    status = status if isinstance(status, str) else f"status {status}" if status else "a failure"
    if "KeyboardInterrupt" in notices.getvalue() or status == "User_Requested_Stop":
        raise KeyboardInterrupt
    x, g, on_bounds, on_rows = (to_array(result[i]) for i in (0, 2, 3, 4))
    on_bounds, on_rows = np.nan_to_num(on_bounds), np.nan_to_num(on_rows)  # some give none
    iterate = Iterate(x, on_rows, on_bounds)
    on_rows, row_gap = _pressing(on_rows, g, data.row_lower, data.row_upper)
    on_bounds, gap = _pressing(on_bounds, x, data.lower, data.upper)
    converged = stats["success"] and status != "Solved_To_Acceptable_Level" and np.isfinite(x).all()
    pressing, iterations = Iterate(x, on_rows, on_bounds), max(stats.get("iter_count", 0), 0)
    return Outcome(iterate, pressing, bool(converged), status, iterations, gap + row_gap)


def _pressing(multipliers: Array, values: Array, lower: Array, upper: Array) -> tuple[Array, float]:
    """The multipliers of the bounds that press, and the sum of multiplier x distance over those.

    An interior method leaves that product small, and the larger factor is the real one.
    """
    distance = np.where(multipliers > 0, upper - values, values - lower) * (lower < upper)
    presses = (np.abs(multipliers) > distance) | (lower == upper)
    gap = float(np.abs(multipliers * distance)[presses].sum())
    return np.where(presses, multipliers, 0.0), gap
