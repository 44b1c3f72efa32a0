"""Every method and solver on one problem, and on the steps to which Monte Carlo is confined."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca

from ocp.errors import InputError, SolveError
from ocp.methods.monte_carlo.walk import PAPER_SHAPE
from ocp.statement.problem import Problem, assemble, scenario_of
from ocp.tasks.solve import check_options, solve
from ocp.verification.playback import shortfall

CLOSE = 1e-3


@dataclass(frozen=True)
class Row:
    method: str
    solver: str | None
    shape: str  # the set of schedules that it searched
    status: str  # "ok", "interrupted", "not applicable", or a SolveError's reason
    seconds: float
    objective: float | None = None
    message: str = ""
    gap: float | None = None  # to the best row
    gap_in_shape: float | None = None  # to the best row of the same shape: the optimizer's own
    seconds_to_close: float | None = None  # when Monte Carlo came within CLOSE of that one
    history: list[tuple[float, float]] = field(default_factory=list)  # (seconds, objective)


def compare(
    problem: Problem, steps: int, seed: int | None, progress: Callable[[int, int], None] | None
) -> list[Row]:
    check_options("monte-carlo", steps=steps, seed=seed)
    statement = problem._statement
    if not statement.robust:  # replaying the spread would only be timed with each method
        scenario = scenario_of(problem) | {"uncertainty": None}
        problem = assemble(scenario, statement.model, problem._source)
    stepped = problem
    if not statement.shape and statement.fixed_duration:
        shape = vars(PAPER_SHAPE) | ({"kind": "linear"} if statement.rates else {})
        stepped = assemble(scenario_of(problem) | {"shape": shape}, statement.model, "")
    # They are loaded now, and not while timed. `ocp benchmark` compares all the solvers.
    solvers = [name for name in ("ipopt", "sqpmethod") if ca.has_nlpsol(name)]
    rows = [_attempt(problem, "collocation", solver=name) for name in solvers]
    rows.append(_attempt(problem, "shooting"))
    if stepped is not problem:
        rows.append(_attempt(stepped, "collocation", solver="ipopt"))
    rows.append(_attempt(stepped, "monte-carlo", steps=steps, seed=seed, progress=progress))
    return list(_with_gaps(problem, rows))


def _attempt(problem: Problem, method: str, **options: Any) -> Row:
    shape, start = problem._statement.shape, time.perf_counter()
    name = "free" if shape is None else f"{shape.segments} {shape.kind}"

    def row(status: str, **rest: Any) -> Row:
        return Row(method, options.get("solver"), name, status, time.perf_counter() - start, **rest)

    try:
        solution = solve(problem, method, **options)
    except InputError as error:
        if options.get("solver") == "ipopt" and not problem.shape:
            raise  # it takes any sound problem, so this one is not
        return row("not applicable", message=str(error))
    except SolveError as error:
        return row(error.reason, message=error.message)
    codes = [notice.code for notice in solution.warnings]
    return row(
        "interrupted" if "interrupted" in codes else "ok",
        objective=solution.objective,
        message=" ".join(f"warning ({x.code}): {x.message}" for x in solution.warnings),
        history=[(best.seconds, best.objective) for best in solution.history],
    )


def _with_gaps(problem: Problem, rows: list[Row]) -> Iterator[Row]:
    statement = problem._statement
    pick = max if statement.maximize else min
    found = [(row.shape, row.objective) for row in rows if row.objective is not None]
    for row in rows:
        if row.objective is None:
            yield row
            continue
        own = pick(objective for shape, objective in found if shape == row.shape)
        close = (t for t, objective in row.history if shortfall(statement, objective, own) <= CLOSE)
        yield replace(
            row,
            gap=shortfall(statement, row.objective, pick(objective for _, objective in found)),
            gap_in_shape=shortfall(statement, row.objective, own),
            seconds_to_close=next(close, None),
        )
