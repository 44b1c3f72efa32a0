"""`ocp.solve`: one entry for every method."""

import numbers
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from ocp.errors import InputError, SolveError, located, unknown
from ocp.interrupts import interruptible
from ocp.methods.answer import Answer, from_optimum
from ocp.methods.collocation import optimise
from ocp.methods.monte_carlo import PAPER_MOVES, monte_carlo
from ocp.methods.optimum import LOOSEST
from ocp.methods.refusals import Runaway
from ocp.methods.runaway import explained
from ocp.methods.shooting import shoot
from ocp.result.describe import amended, describe
from ocp.result.solution import Solution
from ocp.result.spread import across_spread
from ocp.solvers.nlp import check_solver
from ocp.statement.problem import Problem
from ocp.statement.resolve import Statement

METHODS = ("collocation", "shooting", "monte-carlo")
TIGHTEST = 1e-12


def solve(
    problem: Problem,
    method: str = "collocation",
    tolerance: float = 1e-8,
    *,
    solver: str = "ipopt",
    steps: int | None = None,
    seed: int | None = None,
    polynomial: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Solution:
    """Find a verified local optimum, or raise SolveError.

    `tolerance` is the relative error of the objective, and `solver` solves the collocation's
    program. The rest are for "monte-carlo": the number of moves (10^7), the seed (0), the degree
    of a polynomial in place of steps, and a function that is told the moves done and to do.
    """
    check_problem(problem)
    check_tolerance(tolerance)
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    check_solver(solver)
    if solver != "ipopt" and method != "collocation":
        raise InputError(f"solver: {method} uses none. Drop it, or use collocation.")
    check_options(method, steps=steps, seed=seed, polynomial=polynomial)

    def run(statement: Statement) -> Answer:
        if method == "monte-carlo":
            degree = None if polynomial is None else int(polynomial)
            return monte_carlo(
                statement, int(steps or PAPER_MOVES), int(seed or 0), degree, progress
            )
        if method == "shooting":
            return from_optimum(shoot(statement, tolerance), tolerance)
        return from_optimum(optimise(statement, tolerance, solver), tolerance)

    start, statement = time.perf_counter(), problem._statement
    with working_on(problem):
        try:
            answer = run(statement)
        except Runaway as runaway:
            raise explained(runaway, statement) from None
        used = solver if method == "collocation" else None
        content = describe(problem, answer, method, used, unchecked=method == "monte-carlo")
        if statement.spread:
            nominal = None
            if statement.robust:
                with suppress(SolveError):
                    optimum = optimise(replace(statement, robust=None), tolerance)
                    nominal = from_optimum(optimum, tolerance)
            spread, notices = across_spread(answer, nominal)
            content = amended(content, notices, spread=spread)
    return Solution(amended(content, [], seconds=time.perf_counter() - start))


@contextmanager
def working_on(problem: Problem) -> Iterator[None]:
    """Name the problem's file in bad input. Overflow and NaN are tested for, not warned of."""
    with interruptible(), located(problem._source), np.errstate(all="ignore"):
        yield


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {problem!r:.60}. Use ocp.Problem or ocp.load.")


def check_options(method: str, **options: int | None) -> None:
    for name, value in options.items():
        if value is None:
            continue
        if method != "monte-carlo":
            raise InputError(f"{name}: only the method monte-carlo takes it. Add that, or drop it.")
        least = int(name == "steps")
        if not (isinstance(value, numbers.Real) and value % 1 == 0 and value >= least):
            raise InputError(f"{name}: give a whole number of at least {least}, not {value!r}.")


def check_tolerance(tolerance: float) -> None:
    if not (isinstance(tolerance, numbers.Real) and TIGHTEST <= tolerance <= 100 * LOOSEST):
        raise InputError(
            f"tolerance: give a number from {TIGHTEST:g} to {100 * LOOSEST:g}, not {tolerance!r}."
        )
