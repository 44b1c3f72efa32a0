"""Follow an optimum through a series of problems that differ only in their numbers.

Newton's method starts from the last solutions, on the same mesh and with the same functions. It
runs ahead, so that many points are checked at once. Every point passes the same checks as a fresh
solve, and one that does not is solved afresh.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice, takewhile

import numpy as np

from ocp.errors import InputError
from ocp.methods.answer import Answer
from ocp.methods.collocation.controller import State
from ocp.methods.collocation.optimum import Optimum
from ocp.methods.collocation.refinement import improved
from ocp.methods.collocation.rounds import Effort, descend, examined
from ocp.methods.collocation.search import has_rival, optimise
from ocp.methods.collocation.stack import checked
from ocp.methods.collocation.trail import Trail
from ocp.methods.collocation.trust import Minimum
from ocp.methods.collocation.tuning import TUNING
from ocp.numerics.stacks import part
from ocp.scheme.formulation import Formulation
from ocp.scheme.radau import Transcription
from ocp.scheme.scaling import stale
from ocp.solvers.newton import newton
from ocp.solvers.nlp import Data, Outcome
from ocp.statement.statement import Statement

_MARGIN = 30  # by which a new mesh beats the tolerance, so that it serves the next points too
_FIRST, _GROWTH = 4, 8  # points that are checked at once on a new mesh, and by what factor more
MOST, _LARGEST = 144, 20_000  # the most such points, and their variables
_SHORTER, _SHORTEST = 4, 1 / 16  # of a step towards the next point

Step = tuple[Statement, float]  # a problem, and where it lies along the series


class Continuation:
    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._reach = tolerance, 1
        self._last: tuple[Optimum, Trail] | None = None

    def solve(self, ahead: Iterable[Step]) -> tuple[list[Optimum], Answer | None]:
        """The optima of the next problems, and if they were played as a stack, that too.

        There is at least one. An error is always that of the first problem.
        """
        last, self._last, steps = self._last, None, iter(ahead)
        statement, position = first = next(steps)
        found, trails, together, tried = list[Optimum](), list[Trail](), None, []
        if last and last[0].minimum.strict:
            steps = chain([first], islice(steps, self._reach - 1))
            if tried := list(_renumbered(last[0].scheme.form, steps)):
                minima, trails = _followed(*last, tried)
                found, together = self._examined([x for x, _ in tried], last[0].scheme, minima)
        optima = [x for x in takewhile(bool, map(self._verified, found)) if x]
        if last and optima:
            self._last = optima[-1], trails[len(optima) - 1]
            self._reach = _reach(last[0], optima) if len(optima) == len(tried) else 1
            if not together:  # replays one by one may be slow, and the rows should not wait
                self._reach = min(self._reach, _GROWTH)
            return optima, together
        finer = self._on_finer_mesh(found[0]) if found else None
        optimum = finer or optimise(statement, self._tolerance)
        self._last, self._reach = (optimum, Trail.starting(position, optimum.iterate)), _FIRST
        return [optimum], None

    def _examined(
        self, forms: list[Formulation], scheme: Transcription, minima: list[Minimum]
    ) -> tuple[list[Optimum], Answer | None]:
        if len(minima) > 1:
            with suppress(InputError):  # it comes again when the problem at fault is the first
                return checked(forms[: len(minima)], scheme, minima, self._tolerance)
        return [examined(forms[0], scheme, x, self._tolerance) for x in minima[:1]], None

    def _verified(self, optimum: Optimum) -> Optimum | None:
        if not optimum.settled or stale(optimum.form, optimum.path, optimum.scheme.scales):
            return None
        optimum = optimum if optimum.verdict else optimum.judged()
        return None if optimum.objection(self._tolerance) or has_rival(optimum) else optimum

    def _on_finer_mesh(self, optimum: Optimum) -> Optimum | None:
        """If the mesh has only grown a little too coarse."""
        form, scales, e = optimum.form, optimum.scheme.scales, optimum.estimate
        if not e.state_error.max() < 1e-3 or stale(form, optimum.path, scales):
            return None
        if optimum.settled:
            optimum = optimum if optimum.verdict else optimum.judged()
            if not optimum.objection(self._tolerance):
                return None  # it has a rival
        mesh = improved(optimum, _MARGIN)
        state = State(
            form, self._tolerance, optimum.path, mesh, scales, scales, near=True, met=True
        )
        finer = descend(state, Effort(), rounds=4).optimum
        return None if finer is None or has_rival(finer) else finer


def _reach(before: Optimum, optima: list[Optimum]) -> int:
    """How many points to try next. Work on those that the mesh no longer serves would be lost."""
    most = min(_GROWTH * len(optima), MOST, 1 + _LARGEST // before.scheme.size)
    since = min(len(optima), _GROWTH)
    older, newest = ([before, *optima][i].estimate.excess.max() for i in (-1 - since, -1))
    if not newest > older > 0:
        return most
    return int(np.clip(since * np.log(newest) / np.log(older / newest), 1, most))


def _renumbered(like: Formulation, steps: Iterable[Step]) -> Iterator[tuple[Formulation, float]]:
    """Up to a problem that differs in more than its numbers, or is refused. That waits its turn."""
    with suppress(InputError):
        for statement, position in steps:
            if (form := like.renumbered(statement)) is None:
                return
            yield form, position


def _followed(
    last: Optimum, trail: Trail, ahead: list[tuple[Formulation, float]]
) -> tuple[list[Minimum], list[Trail]]:
    """Minima on the last mesh, for as long as Newton's method finds them, and the trail to each."""
    scheme, minima, trails = last.scheme, [], []
    numbers = scheme.data(Formulation.stack([form for form, _ in ahead]), TUNING.penalty)
    numbers.gradient[:] = last.minimum.data.gradient
    data = last.minimum.data
    for k, (_, position) in enumerate(ahead):
        before, data = data, part(numbers, (k,))
        if not (longer := _carried(scheme, trail, before, data, position)):
            break
        trails.append(trail := longer)
        outcome = Outcome(trail.last, trail.last, True)
        minima.append(Minimum(outcome, data, 0 * trail.last.w, strict=True))
    return minima, trails


def _carried(
    scheme: Transcription, trail: Trail, start: Data, end: Data, position: float
) -> Trail | None:
    """On to a position. Where Newton's method cannot get there at once, it goes by programs that
    lie between the two. Nothing is asked of those but to lead the way."""
    origin, done, step = trail.positions[0], 0.0, 1.0
    while done < 1:
        share = min(done + step, 1.0)
        place = position - (1 - share) * (position - origin)
        data = end if share == 1 else start.towards(end, share)
        if not (found := newton(scheme.nlp, data, trail.predicted(place))):
            if (step := step / _SHORTER) < _SHORTEST:
                return None
        elif found.w[scheme.slacks].max(initial=0) > 0 or not found.w[scheme.lengths].min() > 1e-3:
            return None  # a condition is out of reach, or an arc vanishes
        else:
            trail, done = trail.extended(place, found), share
    return trail
