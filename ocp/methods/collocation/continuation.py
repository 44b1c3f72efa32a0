"""Follow an optimum through a series of problems that differ only in their numbers.

Newton's method starts from the last solutions, on the same mesh and with the same functions. It
runs ahead, so that many points are checked at once. Every point passes the same checks as a fresh
solve.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from ocp.errors import InputError
from ocp.methods.answer import Answer
from ocp.methods.collocation.controller import State
from ocp.methods.collocation.optimum import Optimum
from ocp.methods.collocation.refinement import improved
from ocp.methods.collocation.rounds import Effort, descend, examined
from ocp.methods.collocation.search import has_rival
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

    def start(self, optimum: Optimum, position: float) -> None:
        self._last, self._reach = (optimum, Trail.starting(position, optimum.iterate)), _FIRST

    def follow(self, ahead: Iterable[Step]) -> tuple[list[Optimum], Answer | None]:
        """The optima of some next problems, and the stack in which they were played, if they were.

        That may hold more, which failed. If there is no optimum, it needs a new `start`. An error
        is always that of the first problem.
        """
        known, self._last = self._last, None
        if not known or not (last := known[0]).minimum.strict:
            return [], None
        tried = list(_renumbered(last.scheme.form, islice(ahead, self._reach)))
        minima, trails = _followed(*known, tried) if tried else ([], [])
        found, together = self._examined([form for form, _ in tried], last.scheme, minima)
        if optima := self._passing(found):
            self._last = optima[-1], trails[len(optima) - 1]
            self._reach = _reach(last, optima) if len(optima) == len(tried) else 1
            if not together:  # replays one by one may be slow, and the rows should not wait
                self._reach = min(self._reach, _GROWTH)
            return optima, together
        if found and (finer := self._on_finer_mesh(found[0])):
            self.start(finer, tried[0][1])
            return [finer], None
        return [], None

    def _examined(
        self, forms: list[Formulation], scheme: Transcription, minima: list[Minimum]
    ) -> tuple[list[Optimum], Answer | None]:
        if len(minima) > 1:
            with suppress(InputError):  # it comes again when the problem at fault is the first
                return checked(forms[: len(minima)], scheme, minima, self._tolerance)
        return [examined(forms[0], scheme, x, self._tolerance) for x in minima[:1]], None

    def _passing(self, found: list[Optimum]) -> list[Optimum]:
        """Up to the first that fails a check. Verdicts stay in `found`, so none is sought twice."""
        passed = list[Optimum]()
        with suppress(InputError):  # it comes again when the problem at fault is the first
            for k, optimum in enumerate(found):
                if not optimum.settled or stale(optimum.form, optimum.path, optimum.scheme.scales):
                    break
                found[k] = judged = optimum if optimum.verdict else optimum.judged()
                if judged.objection(self._tolerance) or has_rival(judged):
                    break
                passed.append(judged)
        return passed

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
