"""Solve points of a sweep in a row, in legs that each follow one optimum.

On the way, another local optimum may overtake it. So the end of a leg is also solved afresh, and
if that is better, so are the points before it, for as far back as that holds.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ocp.errors import InputError, SolveError, located
from ocp.methods.answer import Answer, Notice
from ocp.methods.collocation.answer import from_optimum
from ocp.methods.collocation.continuation import MOST, Continuation
from ocp.methods.collocation.optimum import Optimum
from ocp.methods.collocation.search import optimise
from ocp.result.describe import finals
from ocp.result.notices import Survey, model_notices, survey
from ocp.statement.problem import Problem
from ocp.tasks.solve import working_on

# After so many points or stacks a leg ends. They take much longer than the fresh solve at its end.
_POINTS, _STACKS = 2 * MOST, 12


@dataclass(frozen=True)
class Point:
    """One point of a sweep. Unless `status` is "ok", it is a SolveError's reason."""

    values: dict[str, Any]  # by key, in SI
    status: str
    objective: float | None = None
    duration: float | None = None
    error: float | None = None
    final: dict[str, float] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)
    message: str = ""


@dataclass
class Case:
    """A point that is not solved yet."""

    number: int
    changes: dict[str, Any]  # as they were given
    values: dict[str, Any]  # in SI
    position: float  # along its row
    make: Callable[[], Problem]
    turns: bool = False  # whether the series changes its direction, or its row, to get here

    @cached_property
    def problem(self) -> Problem:
        with located(self.place):
            return self.make()

    @property
    def place(self) -> str:
        return ", ".join(f"{key} = {value}" for key, value in self.changes.items())

    def refused(self, error: SolveError) -> Point:
        return Point(self.values, error.reason, message=error.message)


def in_a_row(cases: Iterable[Case], tolerance: float) -> Iterator[tuple[int, Point]]:
    """The points by number, a leg at a time."""
    legs, waiting, coming = _Legs(tolerance), deque[Case](), _marked(cases)
    while True:
        waiting.extend(itertools.islice(coming, MOST - len(waiting)))
        if not waiting or waiting[0].turns or legs.long:
            yield from legs.finish()
        if not waiting:
            return
        try:
            count = legs.extend(waiting)
        except InputError:
            yield from legs.finish()
            raise
        for _ in range(count):
            waiting.popleft()
        if not count:
            yield from legs.finish()
            case = waiting.popleft()
            yield case.number, legs.begin(case)


def _marked(cases: Iterable[Case]) -> Iterator[Case]:
    before, direction = None, 0
    for case in cases:
        if before is not None:
            step = int(case.position > before) - int(case.position < before)
            case.turns = step in (0, -direction)
            direction = step
        before = case.position
        yield case


class _Legs:
    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._continuation = tolerance, Continuation(tolerance)
        self._leg, self._stacks = list[tuple[Case, Point]](), 0

    @property
    def long(self) -> bool:
        return len(self._leg) >= _POINTS or self._stacks >= _STACKS

    def begin(self, case: Case) -> Point:
        point, optimum = self._afresh(case)
        if optimum:
            self._continuation.start(optimum, case.position)
        return point

    def extend(self, waiting: Iterable[Case]) -> int:
        """Follow the optimum through some of the next points, and say how many."""
        first, *others = waiting
        cases = [first, *itertools.takewhile(lambda case: not case.turns, others)]
        steps = ((case.problem._statement, case.position) for case in cases)
        with working_on(first.problem):
            with located(first.place):
                optima, together = self._continuation.follow(steps)
            seen = _survey(together).each(together.schedule) if together else [None] * len(optima)
            for case, optimum, own in zip(cases[: len(optima)], optima, seen, strict=False):
                self._leg.append((case, self._point(case, optimum, own)))
        self._stacks += 1
        return len(optima)

    def finish(self) -> list[tuple[int, Point]]:
        leg, self._leg, self._stacks = self._leg, [], 0
        for i, (case, followed) in reversed(list(enumerate(leg))):
            try:
                fresh, optimum = self._afresh(case)
            except InputError:  # a NaN on the way from the guess, which the leg did not take
                break
            if not self._beats(fresh, followed, case.problem._statement.maximize):
                break
            leg[i] = case, fresh
            if case is leg[-1][0]:
                self._continuation = Continuation(self._tolerance)
                if optimum:
                    self._continuation.start(optimum, case.position)
        return [(case.number, point) for case, point in leg]

    def _beats(self, one: Point, other: Point, maximize: bool) -> bool:
        if one.objective is None or other.objective is None:
            return one.status in ("ok", "unbounded")
        margin = 10 * self._tolerance + (one.error or 0) + (other.error or 0)
        gain = (one.objective - other.objective) * (1 if maximize else -1)
        return gain > margin * abs(one.objective)

    def _afresh(self, case: Case) -> tuple[Point, Optimum | None]:
        with working_on(case.problem):
            try:
                with located(case.place):
                    optimum = optimise(case.problem._statement, self._tolerance)
            except SolveError as error:
                return case.refused(error), None
            return self._point(case, optimum, None), optimum

    def _point(self, case: Case, optimum: Optimum, seen: Survey | None) -> Point:
        try:
            with located(case.place):
                answer = from_optimum(optimum, self._tolerance)
                seen = seen or _survey(answer)
                warnings, final = answer.notices + model_notices(answer, seen), finals(answer, seen)
        except SolveError as error:
            return case.refused(error)
        duration = answer.schedule.duration
        return Point(case.values, "ok", answer.objective, duration, answer.error, final, warnings)


def _survey(answer: Answer) -> Survey:
    return survey(answer, ends_only=not answer.player.physics.rules)
