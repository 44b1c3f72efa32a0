"""`ocp.sweep`: solve a problem at every point of a grid."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from ocp.errors import InputError, located
from ocp.methods.collocation.continuation import MOST
from ocp.statement.model import Model
from ocp.statement.problem import Problem, assemble, in_si, overridden, scenario_of
from ocp.tasks.legs import Case, Point, in_a_row
from ocp.tasks.remote import reporting_losses, submit
from ocp.tasks.solve import check_problem, check_tolerance

MAX_POINTS = 100_000
_BATCH = 16  # neighbours that one worker solves in a row; more if there is work enough for all
_KEPT = 2000  # problems that were made to check the values, and wait to be solved
_IN_FLIGHT = 256  # batches handed to an executor at a time


@dataclass(frozen=True)
class Grid:
    """A problem and its variations. It pickles, model and all, so no worker runs a user's file."""

    scenario: dict[str, Any]
    model: Model
    axes: dict[str, list[Any]]
    si: dict[str, list[Any]]  # the same values as numbers, where they are numbers
    tolerance: float
    made: dict[int, Problem] = field(default_factory=dict)  # by number, and not yet solved

    def __len__(self) -> int:
        return math.prod(map(len, self.axes.values()))

    def pick(self, axes: Mapping[str, list[Any]], number: int) -> dict[str, Any]:
        """The values of one point. The last key varies fastest."""
        chosen = {}
        for key in reversed(list(axes)):
            number, index = divmod(number, len(axes[key]))
            chosen[key] = axes[key][index]
        return {key: chosen[key] for key in axes}

    @cached_property
    def _row(self) -> list[Any]:
        """The values along a row: those of the last key that has several."""
        return next((x for x in reversed(self.si.values()) if len(x) > 1), [None])

    def turn(self, number: int) -> tuple[int, int]:
        """When a point is solved. Every other row runs backwards, to start from a neighbour."""
        row, column = divmod(number, len(self._row))
        return row, -column if row % 2 else column

    def position(self, number: int) -> float:
        value = self._row[column := number % len(self._row)]
        return value if isinstance(value, float) else column

    def problem(self, changes: Mapping[str, Any]) -> Problem:
        return assemble(overridden(self.scenario, changes, self.model), self.model, "")

    @property
    def first(self) -> Problem:
        return self.problem(self.pick(self.axes, 0))


def sweep(
    problem: Problem,
    values: Mapping[str, Iterable[Any]],
    executor: Executor | None = None,
    *,
    tolerance: float = 1e-8,
) -> list[Point]:
    """Solve and verify at every combination of the values, which are given by scenario key.

    The points come back in order, with the last key varying fastest. Each has `.values`, `.status`,
    `.objective`, `.duration`, `.error`, `.final`, `.warnings` and `.message`. `executor` is any
    from concurrent.futures, or a Dask client's `get_executor()`. A point with no optimum has the
    reason of its refusal as `.status`, and any other has "ok".
    """
    grid = make_grid(problem, values, tolerance)
    points = dict(solved(grid, list(range(len(grid))), executor))
    return [points[number] for number in range(len(grid))]


def make_grid(problem: Problem, values: Mapping[str, Iterable[Any]], tolerance: float) -> Grid:
    """Every value is checked now, so that a slip does not surface an hour into the run."""
    check_problem(problem)
    check_tolerance(tolerance)
    if not isinstance(values, Mapping) or not values:
        raise InputError('sweep: give values by key, as in {"goal.duration": [1.0, 2.0]}.')
    axes = {}
    for key, items in values.items():
        if isinstance(items, str) or not isinstance(items, Iterable) or key == "model":
            raise InputError(f"sweep: give {key} a list of values. The model cannot vary.")
        axes[key] = list(itertools.islice(items, MAX_POINTS + 1))
    model = problem._statement.model
    grid = Grid(scenario_of(problem) | {"model": model}, model, axes, {}, tolerance)
    if not 0 < len(grid) <= MAX_POINTS:
        raise InputError(
            f"sweep: the grid must have from 1 to {MAX_POINTS:,} points. Change its size."
        )
    first = grid.pick(axes, 0)
    with located(problem._source):
        for key, items in axes.items():
            grid.si[key] = []
            for number, item in enumerate(items):
                problem = grid.problem(first | {key: item})
                grid.si[key].append(_number(problem, key, item))
                if number < _KEPT and key == next(reversed(axes)):
                    grid.made[number] = problem
    return grid


def _number(problem: Problem, key: str, given: Any) -> Any:
    value: Any = in_si(problem)
    for part in key.split("."):
        if isinstance(value, list) and key.startswith("stages."):
            value = {stage["name"]: stage for stage in value}
        value = value.get(part) if isinstance(value, dict) else None
    if isinstance(value, dict) and not isinstance(given, Mapping):
        return value.get("min", given)  # a quantity that is held
    if isinstance(value, list) and len(value) == 1:
        return value[0]
    return given if value is None else value


def solved(
    grid: Grid, numbers: list[int], executor: Executor | None
) -> Iterator[tuple[int, Point]]:
    """The numbered points, each as soon as it is known."""
    numbers = sorted(numbers, key=grid.turn)
    if executor is None:
        yield from _in_a_row(grid, (_case(grid, number) for number in numbers))
        return
    size = max(min(len(numbers) // 8, _BATCH), min(len(numbers) // _IN_FLIGHT, MOST), 1)
    batches = (numbers[i : i + size] for i in range(0, len(numbers), size))
    running: set[Future[list[tuple[int, Point]]]] = set()
    try:
        while True:
            for batch in itertools.islice(batches, _IN_FLIGHT - len(running)):
                cases = [_case(grid, number) for number in batch]
                bare = Grid(grid.scenario, grid.model, {}, {}, grid.tolerance)
                running.add(submit(executor, _batch, bare, cases))
            if not running:
                return
            # With a timeout, because Windows does not interrupt an endless wait.
            done, running = wait(running, timeout=0.5, return_when=FIRST_COMPLETED)
            # What has finished is kept, before any failure ends the sweep.
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                with reporting_losses():
                    points = future.result()
                yield from points
    finally:
        for future in running:
            future.cancel()


# A point's number, its values, those in SI, and its position along its row.
_Case = tuple[int, dict[str, Any], dict[str, Any], float]


def _case(grid: Grid, number: int) -> _Case:
    return number, grid.pick(grid.axes, number), grid.pick(grid.si, number), grid.position(number)


def _in_a_row(grid: Grid, cases: Iterable[_Case]) -> Iterator[tuple[int, Point]]:
    def problem(number: int, changes: dict[str, Any]) -> Problem:
        return grid.made.pop(number, None) or grid.problem(changes)

    return in_a_row((Case(*x, partial(problem, *x[:2])) for x in cases), grid.tolerance)


def _batch(grid: Grid, cases: list[_Case]) -> list[tuple[int, Point]]:
    return list(_in_a_row(grid, cases))
