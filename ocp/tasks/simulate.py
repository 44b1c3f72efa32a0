"""`ocp.simulate`: play a user's own schedule, and compare it with the optimum."""

import os
import time
from collections.abc import Callable, Mapping
from typing import Any

from ocp.errors import InputError, SolveError
from ocp.methods.answer import Notice, played
from ocp.methods.collocation.answer import from_optimum
from ocp.methods.collocation.rounds import Effort
from ocp.methods.collocation.search import optimise
from ocp.result.describe import amended, describe
from ocp.result.solution import Solution
from ocp.result.spread import across_spread
from ocp.result.summary import SOLVED_TO
from ocp.statement.problem import Problem
from ocp.tasks.particles import instead
from ocp.tasks.schedules import read_schedule
from ocp.tasks.solve import check_problem, requested, seconds_of, working_on
from ocp.verification.playback import Player, shortfall


def simulate(
    problem: Problem,
    schedule: str | os.PathLike[str] | Mapping[str, Any] | Solution,
    *,
    columns: Mapping[str, str | int] | None = None,
    particles: int | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
    timeout: float | str | None = None,
) -> Solution:
    """Replay a schedule through a problem's model. `.shortfall` compares it with the optimum.

    The schedule is a table's path, a mapping of "time" and the controls to lists, a Solution or a
    result file. An output that is only another measure of a control, such as a magnetic field,
    may stand for it. Rows are joined by straight lines, and two rows at one time make a jump.
    `columns` says where a table holds what, as in {"time": "1 ms", "field": "bias"}.
    The search for the optimum stops after `timeout` seconds, as in `solve`.

    With `particles`, that many test particles take the place of the rate equations, and no optimum
    is sought. A `seed` fixes their result, and `progress` is told how many are done, of how many.
    """
    check_problem(problem)
    if particles is None and seed:
        raise InputError("seed: only particles take it. Add them, or drop it.")
    if particles is not None and timeout is not None:
        raise InputError("timeout: with particles no optimum is sought. Drop one of the two.")
    request = None if particles is None else requested(problem, particles, seed, progress)
    start, statement = time.perf_counter(), problem._statement
    allowed = seconds_of(timeout)
    with working_on(problem):
        player = Player(statement)
    ramp, notices = read_schedule(player, schedule, columns)
    with working_on(problem):
        if request:
            content = instead(problem, player, ramp, request)
            return Solution(amended(content, notices, seconds=time.perf_counter() - start))
        answer = played(player, ramp)
        content = describe(problem, answer, "simulate", None, unchecked=True)
        try:
            optimum = optimise(statement, SOLVED_TO, Effort(deadline=time.perf_counter() + allowed))
            best = from_optimum(optimum, SOLVED_TO).objective
            gap = shortfall(statement, answer.objective, best)
            content = amended(content, [], optimum=best, shortfall=gap)
        except SolveError as error:
            notices.append(Notice("no_optimum", f"there is no optimum to compare with. {error}"))
        if statement.spread:
            spread, more = across_spread(answer, None)
            content = amended(content, more, spread=spread)
    return Solution(amended(content, notices, seconds=time.perf_counter() - start))
