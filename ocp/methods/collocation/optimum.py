"""A minimum of one transcription, with all that the checks say of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.methods.collocation.trust import Minimum
from ocp.numerics.polynomials import Piecewise, from_gauss, gauss, locate
from ocp.scheme.estimate import Estimate
from ocp.scheme.formulation import Formulation
from ocp.scheme.mesh import Trajectory
from ocp.scheme.radau import Transcription
from ocp.solvers.nlp import Iterate
from ocp.statement.declarations import Array, Mask
from ocp.verification.judge import Verdict, judge
from ocp.verification.playback import Schedule


def undone(form: Formulation, path: Trajectory) -> tuple[Schedule, list[Piecewise]]:
    """A trajectory in the user's terms: the controls as they are played, and each shot's states."""
    mesh, player, sigma = path.mesh, form.player, gauss(path.mesh.terms)[0]
    x, _, picked = form.undone(path.sampled(form, sigma), mesh.phase[:, None])
    ends = np.array([*form.statement.choose.values()]).reshape(-1, 2).T
    chosen = dict(zip(form.statement.choose, np.clip(picked[0, 0], *ends).tolist(), strict=True))
    ranges = player.ranges(chosen, player.physics.controls)

    def controls(places: Array) -> Array:
        segments, sigma = locate(mesh.breaks, places)
        phase = mesh.phase[segments]
        u = form.undone(path.arguments(form, segments, sigma), phase)[1]
        clipped: Array = np.minimum(np.maximum(u, ranges[phase, 0]), ranges[phase, 1])
        return clipped

    states, shots = [], form.statement.shots()
    for shot, own in zip(shots, np.split(x, len(shots), axis=2), strict=True):
        start = player.physics.numbers(player.vectors(chosen, shot)[0])
        y = np.where(player.physics.log, np.log(own / start), own - start)
        states.append(Piecewise(mesh.breaks, from_gauss(mesh.terms) @ y))
    joints = tuple(mesh.ends(mesh.phase)[1:-1].tolist())
    return Schedule(path.duration, mesh.breaks, controls, joints, chosen), states


@dataclass(frozen=True)
class Optimum:
    form: Formulation
    scheme: Transcription
    minimum: Minimum
    path: Trajectory
    estimate: Estimate
    verdict: Verdict | None = None
    open_loop: bool = True  # false if the verdict is that of a replay with restarts
    beaten_by: float = 0.0  # of the cost, on some other mesh

    @property
    def iterate(self) -> Iterate:
        return self.minimum.outcome.iterate

    @property
    def objective(self) -> float:
        return self.form.objective(self.estimate.cost)

    @cached_property
    def undone(self) -> tuple[Schedule, list[Piecewise]]:
        return undone(self.form, self.path)

    @property
    def slacks(self) -> Array:
        """(condition, end)"""
        return self.iterate.w[self.scheme.slacks]

    @property
    def controls(self) -> Array:
        """(node, control)"""
        z = self.scheme.arguments(self.iterate.w)
        return z[: len(self.path.mesh.segment), self.form.point.v]

    @cached_property
    def error(self) -> float:
        """Of the objective, relative to it."""
        e, scheme, iterate = self.estimate, self.scheme, self.iterate
        # The solver's gap, the slacks, and a span that is kept from vanishing.
        left = self.minimum.outcome.gap + 1e-14 + self.slacks.sum() * self._penalty
        left += np.abs(iterate.on_rows[scheme.limits]) @ scheme.room
        lengths = iterate.w[scheme.lengths] * np.minimum(iterate.on_bounds[scheme.lengths], 0)
        left -= lengths[np.diff(self.path.mesh.ends(self.path.mesh.span)) < 1e-8].sum()
        replay = max(self._replay_error - e.residual_error.sum(), 0.0)
        return float(max(e.error + replay + left * scheme.scales.cost, self.beaten_by) / e.size)

    @property
    def _penalty(self) -> float:
        """The largest multiplier of a condition: what a slack is worth."""
        rows = np.abs(self.iterate.on_rows)
        return float(max(rows[self.scheme.points].max(initial=0), rows[self.scheme.limits].sum()))

    @property
    def _replay_error(self) -> float:
        """Of the cost, counting what a missed condition is worth.

        That is twice its multiplier: where a target is an extreme of its quantity, the multiplier
        grows as the miss d shrinks, and the worth, sqrt(d), is twice their product.
        """
        verdict, path, form = self.verdict, self.path, self.form
        assert path.costate is not None and path.multipliers is not None
        if verdict is None:
            return 0.0
        error = abs(form.cost(verdict.objective) - self.estimate.cost)
        if not (self.open_loop or np.isnan(error)):
            error = (np.abs(path.costate.series).sum(axis=1) * np.abs(verdict.gaps[1:])).sum()
        for c, price in zip(form.point.conditions[form.point.paths :], path.multipliers):  # noqa: B905
            value, miss = verdict.misses.get((c.kind, c.name, c.phase, c.shot), (1.0, 0.0))
            error += 2 * abs(price) * (miss + 2e-16 * abs(value)) / (abs(value) if c.log else 1)
        return float(error) if np.isfinite(error) else np.inf

    @property
    def idle(self) -> Mask:
        """The controls that do not matter, as when the objective is held at a limit."""
        form = self.form
        taken = form.held @ form.point.holds
        movable = ((form.bounds[:, 0] < form.bounds[:, 1]) & ~taken).any(axis=0)
        idle: Mask = self.estimate.hamiltonian.swing[movable] < 1e-7 * self.estimate.size
        return idle

    @property
    def indifferent(self) -> bool:
        return bool(self.idle.size and self.idle.all())

    @property
    def held_back(self) -> bool:
        """Whether some bound or condition has a price."""
        on_controls = (self.iterate.on_bounds[x] for x in self.scheme.controls)
        return bool(max([self._penalty, *(np.abs(x).sum() for x in on_controls)]) > 1e-3)

    @property
    def violated(self) -> bool:
        """Whether a condition is broken: clearly, or by as much as the penalty lets pass."""
        if self.minimum.boxed or self.path.mesh.survey or not self.slacks.size:
            return bool(self.slacks.sum() > 1e-6)
        penalty = self.minimum.data.gradient[self.scheme.slacks]
        released = np.abs(self.iterate.on_bounds[self.scheme.slacks]) < 1e-3 * penalty
        return bool(self.slacks.max() > 1e-8 or (self.slacks[released] > 1e-13).any())

    @property
    def settled(self) -> bool:
        """Whether every segment meets every tolerance."""
        e = self.estimate
        return bool(e.excess.max() <= 1 and e.pulling_error <= e.target / 4)

    def judged(self, restart: bool = False) -> "Optimum":
        assert self.path.costate is not None
        prices = np.abs(self.path.costate.series).sum(axis=1) * self.scheme.scales.state
        accuracy = np.clip(0.03 * self.estimate.target / (prices.max() + 1e-300), 2e-14, 1e-10)
        verdict = judge(self.form.player, *self.undone, self.scheme.scales.state, accuracy, restart)
        judged = replace(self, verdict=verdict, open_loop=not restart)
        vars(judged)["undone"] = self.undone
        return judged

    def objection(self, tolerance: float) -> str:
        """What keeps it from being verified. Empty if nothing does."""
        verdict, e = self.verdict, self.estimate
        if verdict is None:
            return "it was not replayed"
        if not verdict.drift <= min(np.sqrt(tolerance) / 10, 1e-3):
            return f"the replay does not agree with it: {verdict.drifted}"
        if verdict.breaches:
            return f"in the replay, {verdict.breaches[0].message.rstrip('.')}"
        if not self.error <= max(tolerance, e.target / e.size):
            cause = "replay" if self._replay_error > 2 * e.error else "error estimate"
            return f"by the {cause}, its objective may be {self.error:.0e} off"
        return ""
