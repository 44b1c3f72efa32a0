"""Solvers against scenarios. Each pair has a process of its own, so a hang or a crash is a row."""

import multiprocessing
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import InputError, SolveError
from ocp.statement.declarations import Array
from ocp.statement.scenario import load
from ocp.tasks.remote import bind_to_parent
from ocp.tasks.solve import solve

# Seconds for what is not the solver's work: starting Python, and at least this to read a scenario.
_STARTING, _LOADING = 300.0, 5.0
_STARTED, _LOADED = "started", "loaded"


@dataclass(frozen=True)
class Run:
    scenario: str
    solver: str
    status: str  # "ok", a SolveError's reason, "timeout" or "crashed"
    objective: float | None = None
    iterations: int | None = None
    seconds: float | None = None
    message: str = ""  # why it failed, or the codes of its warnings


def run_pair(scenario: str, solver: str, repeats: int, timeout: float) -> Run:
    """The fastest of `repeats` solves, each allowed `timeout`. Only a success is repeated.

    A scenario that cannot be read raises InputError. With no repeats it is only read.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(theirs, scenario, solver, repeats), daemon=True)
    process.start()
    theirs.close()
    best, allowed, waits = None, _STARTING, {_STARTED: max(timeout, _LOADING), _LOADED: timeout}
    try:
        while _arrives(ours, allowed):
            if (news := ours.recv()) is None:
                return best or Run(scenario, solver, "ok")
            if isinstance(news, InputError):
                raise news
            if not isinstance(news, Run):
                allowed = waits[news]
            elif news.status != "ok":
                return news
            else:
                best = min(best or news, news, key=lambda run: run.seconds or 0.0)
        return best or Run(scenario, solver, "timeout", seconds=timeout)
    except (EOFError, OSError):
        process.join(5)
        message = f"its process ended with code {process.exitcode}."
        return Run(scenario, solver, "crashed", message=message)
    finally:
        process.kill()
        process.join()
        ours.close()


def _arrives(pipe: Any, seconds: float) -> bool:
    """In short waits, because Windows does not interrupt a long one."""
    deadline = time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0:
        if pipe.poll(min(left, 0.5)):
            return True
    return False


def _work(pipe: Any, scenario: str, solver: str, repeats: int) -> None:
    bind_to_parent()
    with closing(pipe):
        for stream in (1, 2):  # solvers print from C, and that would spoil the table or the JSON
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        ca.has_nlpsol(solver)  # loaded now, and not while it is timed
        pipe.send(_STARTED)
        for news in _solves(Run(scenario, solver, "ok"), repeats):
            pipe.send(news)
        pipe.send(None)


def _solves(run: Run, repeats: int) -> Iterator[Run | str | InputError]:
    try:
        problem = load(run.scenario)
    except InputError as error:
        yield error
        return
    yield _LOADED
    for _ in range(repeats):
        start = time.perf_counter()
        try:
            solution = solve(problem, solver=run.solver)
        except SolveError as error:
            outcome = replace(run, status=error.reason, message=error.message)
        except InputError as error:  # this solver does not take this problem
            outcome = replace(run, status="unverified", message=str(error))
        except Exception as error:
            outcome = replace(run, status="crashed", message=f"{error!r:.300}")
        else:
            iterations = getattr(solution._content.facts, "iterations", None)
            message = " ".join(notice.code for notice in solution.warnings)
            outcome = replace(run, objective=solution.objective, iterations=iterations)
            outcome = replace(outcome, message=message)
        yield replace(outcome, seconds=time.perf_counter() - start)


def ratios(runs: Sequence[Run], cost: str) -> Mapping[str, Array]:
    """By solver, its cost on each scenario over the least of any solver; infinite if it failed.

    Dolan and Moré, Mathematical Programming 91, 201 (2002). `cost` is a field of Run.
    """
    solvers = list(dict.fromkeys(run.solver for run in runs))
    scenarios = list(dict.fromkeys(run.scenario for run in runs))
    costs = np.full((len(solvers), len(scenarios)), np.inf)
    for run in runs:
        if run.status == "ok" and (value := getattr(run, cost)) is not None:
            least = 1 if cost == "iterations" else 1e-9  # a first guess may need no iteration
            costs[solvers.index(run.solver), scenarios.index(run.scenario)] = max(value, least)
    best = costs.min(axis=0)
    return dict(zip(solvers, costs / np.where(np.isfinite(best), best, 1.0), strict=True))
