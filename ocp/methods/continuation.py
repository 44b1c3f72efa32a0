"""Follow an optimum through a series of problems that differ only in their numbers.

Newton's method starts from the last solutions, on the same mesh and with the same functions. Every
point passes the same checks as a fresh solve, and one that does not is solved with more effort.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.errors import SolveError
from ocp.methods.collocation import optimise_with
from ocp.methods.optimum import Optimum
from ocp.methods.refinement import refine
from ocp.methods.rounds import Walk
from ocp.methods.search import Search
from ocp.methods.trust import Round
from ocp.solvers.nlp import Outcome
from ocp.statement.declarations import Array
from ocp.statement.resolve import Statement
from ocp.transcription.formulation import Formulation
from ocp.transcription.transcription import Iterate
from ocp.verification.estimate import estimate
from ocp.verification.integrator import Integrator

_MARGIN = 30  # by which a new mesh beats the tolerance, so that it serves the next points too


class Continuation:
    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._compiled: tuple[Formulation, Integrator] | None = None
        self._last: Optimum | None = None
        self._trail: list[tuple[float, Array]] = []  # (position, unknowns) on the last mesh

    def solve(self, statement: Statement, position: float) -> Optimum:
        """`position` is where the problem lies along the series, and serves to extrapolate."""
        last, self._last = self._last, None
        form = self._compiled[0].rebound(statement) if self._compiled else None
        if form is None or self._compiled is None:
            form, last = Formulation(statement), None
            self._compiled = form, Integrator(form.physics)
        integrator = self._compiled[1]
        optimum = self._from(last, form, integrator, position) if last else None
        optimum = optimum or optimise_with(form, integrator, self._tolerance, "ipopt")
        if last is None or optimum.nlp is not last.nlp:
            self._trail = []
        iterate = optimum.round.outcome.iterate
        self._trail = [*self._trail[-3:], (position, np.append(iterate.w, iterate.on_rows))]
        self._last = optimum if optimum.form is form else None
        return optimum

    def _from(
        self, last: Optimum, form: Formulation, integrator: Integrator, position: float
    ) -> Optimum | None:
        nlp, newton = last.nlp, last.round.newton
        iterate = newton(nlp.data(form), self._predicted(last, position)) if newton else None
        if iterate is None or iterate.w[nlp.slacks].max(initial=0) > 0:
            return None
        path = nlp.unpack(iterate)
        if not (path.duration > 0 and (path.mesh.widths > 0).all()):
            return None
        found = estimate(form, nlp, iterate, path, self._tolerance)
        optimum = Optimum(
            form, nlp, Round(Outcome(iterate, True, "", 0), newton=newton), path, found
        )
        if optimum.overscaled or (form.statement.restricted and found.stuck.any()):
            return None
        if optimum.settled:
            optimum = optimum.replayed(integrator, last.replay)
            if optimum.verified(self._tolerance):
                return optimum
        if found.state_error.max() < 1e-3:  # the mesh has only grown a little too coarse
            mesh = refine(optimum, _MARGIN * found.excess)
            with suppress(SolveError):
                walk = Walk(form, integrator, self._tolerance, "ipopt", path, mesh, near=True)
                return Search(walk).attempt(4)
        return None

    def _predicted(self, last: Optimum, position: float) -> Iterate:
        """The polynomial through the trail, if the position carries on in its direction."""
        iterate, places = last.round.outcome.iterate, [place for place, _ in self._trail]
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
