"""Follow an optimum through a series of problems that differ only in their numbers.

Newton's method starts from the last solutions, on the same mesh and with the same functions. Every
point passes the same checks as a fresh solve, and one that does not is solved afresh.
"""

from dataclasses import replace

import numpy as np

from ocp.methods.collocation.controller import State
from ocp.methods.collocation.optimum import Optimum
from ocp.methods.collocation.refinement import improved
from ocp.methods.collocation.rounds import Effort, descend, examined
from ocp.methods.collocation.search import has_rival, optimise
from ocp.methods.collocation.trust import Minimum
from ocp.methods.collocation.tuning import TUNING
from ocp.scheme.formulation import Formulation, formulate
from ocp.scheme.scaling import stale
from ocp.solvers.newton import newton
from ocp.solvers.nlp import Iterate, Outcome
from ocp.statement.declarations import Array
from ocp.statement.statement import Statement

_MARGIN = 30  # by which a new mesh beats the tolerance, so that it serves the next points too


class Continuation:
    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._last: Optimum | None = None
        self._trail: list[tuple[float, Array]] = []  # (position, unknowns) on the last mesh

    def solve(self, statement: Statement, position: float) -> Optimum:
        """`position` is where the problem lies along the series, and serves to extrapolate."""
        last, self._last, form, optimum = self._last, None, formulate(statement), None
        if last and last.form.point is form.point and last.minimum.strict:
            optimum = self._from(last, form, position)
        if optimum is None or has_rival(optimum):
            optimum = optimise(statement, self._tolerance)
        if last is None or optimum.scheme is not last.scheme:
            self._trail = []
        unknowns = np.append(optimum.iterate.w, optimum.iterate.on_rows)
        self._trail, self._last = [*self._trail[-3:], (position, unknowns)], optimum
        return optimum

    def _from(self, last: Optimum, form: Formulation, position: float) -> Optimum | None:
        scheme, data = last.scheme, last.scheme.data(form, TUNING.penalty)
        data = replace(data, gradient=last.minimum.data.gradient)
        iterate = newton(scheme.nlp, data, self._predicted(last, position))
        if iterate is None or iterate.w[scheme.slacks].max(initial=0) > 0:
            return None
        if not (iterate.w[scheme.lengths] > 1e-3).all():
            return None
        minimum = Minimum(Outcome(iterate, iterate, True), data, 0 * iterate.w, strict=True)
        optimum = examined(form, scheme, minimum, self._tolerance)
        if stale(form, optimum.path, scheme.scales):
            return None
        if optimum.settled and not (optimum := optimum.judged()).objection(self._tolerance):
            return optimum
        if optimum.estimate.state_error.max() < 1e-3:  # the mesh has only grown a little too coarse
            mesh, scales = improved(optimum, _MARGIN), scheme.scales
            state = State(
                form, self._tolerance, optimum.path, mesh, scales, scales, near=True, met=True
            )
            return descend(state, Effort(), rounds=4).optimum
        return None

    def _predicted(self, last: Optimum, position: float) -> Iterate:
        """The polynomial through the trail, if the position carries on in its direction."""
        iterate, places = last.iterate, [place for place, _ in self._trail]
        steps = np.diff([*places, position])
        if not ((steps > 0).all() or (steps < 0).all()):
            self._trail = self._trail[-1:]
            return iterate
        predicted = 0 * self._trail[0][1]
        for a, unknowns in self._trail:
            weight = 1.0
            for b in places:
                weight *= (position - b) / (a - b) if b != a else 1.0
            predicted += weight * unknowns
        w, on_rows = predicted[: len(iterate.w)], predicted[len(iterate.w) :]
        return replace(
            iterate, w=w, on_rows=np.where(on_rows * iterate.on_rows > 0, on_rows, iterate.on_rows)
        )
