"""`ocp.solve`: one entry for every method."""

import numbers
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from ocp.errors import InputError, SolveError, located, unknown
from ocp.files.quantities import split_quantity, to_si
from ocp.interrupts import interruptible
from ocp.methods.answer import Answer
from ocp.methods.collocation.answer import from_optimum
from ocp.methods.collocation.optimum import Optimum
from ocp.methods.collocation.refusals import Runaway
from ocp.methods.collocation.rounds import Effort
from ocp.methods.collocation.runaway import explained
from ocp.methods.collocation.search import optimise
from ocp.methods.monte_carlo.walk import PAPER_MOVES, monte_carlo
from ocp.methods.shooting.shoot import shoot
from ocp.result.describe import amended, describe
from ocp.result.solution import Solution
from ocp.result.spread import across_spread
from ocp.solvers.plugins import check_solver
from ocp.statement.problem import Problem
from ocp.statement.statement import Statement
from ocp.tasks.particles import FEWEST, Request, beside, check_particles
from ocp.verification.playback import Player

METHODS = ("collocation", "shooting", "monte-carlo")
TIGHTEST, LOOSEST = 1e-12, 1e-2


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
    timeout: float | str | None = None,
    particles: int | None = None,
) -> Solution:
    """Find a verified local optimum, or raise SolveError.

    `method` is "collocation", "shooting" or "monte-carlo", and `tolerance` is the relative error
    of the objective, from 1e-12 to 1e-2. `solver` solves the collocation's program: "ipopt",
    "fatrop", "uno", "sqpmethod", or any other plugin of CasADi's `nlpsol` that is installed.

    Monte Carlo takes the number of `steps` (10^7), a `seed` (0), the degree of a `polynomial` in
    place of a shape, and a function `progress` that is told the moves done and to do.

    After `timeout` seconds the search stops. The best verified answer so far is returned with the
    warning `accuracy`, and if there is none the problem is refused as `unverified`.

    With `particles`, the optimum is then played on that many test particles, as `.particles`.
    `seed` and `progress` serve them too.
    """
    check_problem(problem)
    check_tolerance(tolerance)
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    check_solver(solver)
    if solver != "ipopt" and method != "collocation":
        raise InputError(f"solver: {method} uses none. Drop it, or use collocation.")
    check_options(
        method, steps=steps, seed=seed if particles is None else None, polynomial=polynomial
    )
    request = None if particles is None else requested(problem, particles, seed, progress)

    start, statement = time.perf_counter(), problem._statement
    effort = Effort(solver, start + seconds_of(timeout))

    def run(statement: Statement) -> tuple[Answer, Optimum | None]:
        if method == "monte-carlo":
            degree = None if polynomial is None else int(polynomial)
            moves = int(steps or PAPER_MOVES), int(seed or 0)
            return monte_carlo(statement, *moves, degree, progress, effort.deadline), None
        if method == "shooting":
            return from_optimum(shoot(statement, tolerance, effort.deadline), tolerance), None
        optimum = optimise(statement, tolerance, effort)
        return from_optimum(optimum, tolerance, Player(statement)), optimum

    with working_on(problem):
        try:
            answer, optimum = run(statement)
        except Runaway as runaway:
            raise explained(runaway, statement, effort.deadline) from None
        used = solver if method == "collocation" else None
        content = describe(problem, answer, method, used, unchecked=method == "monte-carlo")
        content = amended(content, [], iterations=effort.iterations if used else None)
        if statement.spread:
            nominal = _nominal(statement, optimum, tolerance, effort.deadline)
            spread, notices = across_spread(answer, nominal)
            content = amended(content, notices, spread=spread)
        solution = Solution(amended(content, [], seconds=time.perf_counter() - start))
        if request and not any(notice.code == "interrupted" for notice in solution.warnings):
            solution = beside(problem, solution, request)
    return solution


def _nominal(
    statement: Statement, robust: Optimum | None, tolerance: float, deadline: float
) -> Answer | None:
    """What a robust answer is compared with: the optimum for the centre shot alone."""
    alone, loose = replace(statement, robust=None), max(tolerance, 1e-6)  # four digits are shown
    with suppress(SolveError):
        if statement.robust:
            like = robust if alone.restricted else None  # or its own start is the better one
            return from_optimum(optimise(alone, loose, Effort(deadline=deadline), 1, like), loose)
    return None


def requested(
    problem: Problem, count: int, seed: int | None, progress: Callable[[int, int], None] | None
) -> Request:
    """Test particles, once it is known that they can be had."""
    request = Request(_whole("particles", count, FEWEST), _whole("seed", seed or 0, 0), progress)
    with working_on(problem):
        check_particles(problem, request)
    return request


def seconds_of(timeout: float | str | None) -> float:
    with located("timeout"):
        if isinstance(timeout, str) and not split_quantity(timeout)[1]:
            timeout += " s"  # no model's clock is meant, so a bare number is not in doubt
        seconds = np.inf if timeout is None or timeout == np.inf else to_si(timeout, "s")
        if seconds <= 0:
            raise InputError(f"{timeout!r} leaves no time. Give a positive one.")
    return seconds


@contextmanager
def working_on(problem: Problem) -> Iterator[None]:
    """Name the problem's file in bad input. Overflow and NaN are tested for, not warned of."""
    with interruptible(), located(problem._source), np.errstate(all="ignore"):
        yield


def check_problem(problem: object, needs_goal: bool = True) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {problem!r:.60}. Use ocp.Problem or ocp.load.")
    if needs_goal and not problem._statement.powers:
        with located(problem._source):
            raise InputError("goal: give exactly one of maximize and minimize.")


def check_options(method: str, **options: int | None) -> None:
    for name, value in options.items():
        if value is None:
            continue
        if method != "monte-carlo":
            raise InputError(f"{name}: only the method monte-carlo takes it. Add that, or drop it.")
        _whole(name, value, int(name == "steps"))


def _whole(name: str, value: float, least: int) -> int:
    if not (isinstance(value, numbers.Real) and value % 1 == 0 and value >= least):
        raise InputError(f"{name}: give a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_tolerance(tolerance: float) -> None:
    if not (isinstance(tolerance, numbers.Real) and TIGHTEST <= tolerance <= LOOSEST):
        raise InputError(
            f"tolerance: give a number from {TIGHTEST:g} to {LOOSEST:g}, not {tolerance!r}."
        )
