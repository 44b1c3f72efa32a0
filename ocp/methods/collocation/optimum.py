"""A minimum of one transcription, with all that the checks say of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.methods.collocation.trust import Minimum
from ocp.numerics.polynomials import Piecewise, from_gauss, gauss, locate
from ocp.numerics.stacks import Number, members
from ocp.scheme.estimate import Estimate
from ocp.scheme.formulation import Formulation
from ocp.scheme.mesh import Trajectory, begins
from ocp.scheme.pontryagin import Hamiltonian, hamiltonian
from ocp.scheme.radau import Transcription
from ocp.solvers.nlp import Iterate
from ocp.statement.declarations import Array, Mask
from ocp.verification.judge import Verdict, judge
from ocp.verification.playback import Schedule
from ocp.verification.together import Schedules

Undone = tuple[Schedule, list[Piecewise]]


def undone(form: Formulation, path: Trajectory) -> Undone:
    """A trajectory in the user's terms: the controls as they are played, and each shot's states."""
    mesh, player, breaks = path.mesh, form.player, path.state.breaks
    x, _, picked = form.undone(path.sampled(form, gauss(mesh.terms)[0]), mesh.phase[:, None])
    stack, names = x.shape[:-3], form.statement.choose
    ends = [[*form.part(k).statement.choose.values()] for k in members(stack)]
    values = np.clip(picked[..., 0, 0, :].T, *np.reshape(ends, (*stack, len(names), 2)).T)
    chosen = dict(zip(names, values if stack else values.tolist(), strict=True))
    ranges = player.ranges(chosen, player.physics.controls)

    def controls(places: Array) -> Array:
        segments, sigma = locate(breaks, places)
        phase = mesh.phase[segments]
        u = form.played(path.arguments(form, segments, sigma), phase)
        lower, upper = (ranges[..., side, :][..., phase, :] for side in (0, 1))
        clipped: Array = np.minimum(np.maximum(u, lower), upper)
        return clipped

    states, shots = [], form.statement.shots()
    for shot, own in zip(shots, np.split(x, len(shots), axis=-1), strict=True):
        start = player.physics.numbers(player.vectors(chosen, shot)[..., 0, :])[..., None, None, :]
        y = np.where(player.physics.log, np.log(own / start), own - start)
        states.append(Piecewise(breaks, from_gauss(mesh.terms) @ y))
    joints = tuple(breaks[:-1][begins(mesh.phase)][1:].tolist())
    if stack:
        clock = mesh.breaks * path.duration[:, None]
        return Schedules(path.duration, breaks, controls, joints, chosen, clock=clock), states
    return Schedule(path.duration, breaks, controls, joints, chosen), states


def replay_accuracy(scheme: Transcription, path: Trajectory, target: Number) -> Number:
    """What a step may be off by, so that the replay tells whether the cost is within its target."""
    assert path.costate is not None
    prices = np.abs(path.costate.series).sum(axis=-2) * scheme.scales.state
    return np.clip(0.03 * target / (prices.max(axis=(-2, -1)) + 1e-300), 2e-14, 1e-10)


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
    def undone(self) -> Undone:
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
        left = self.minimum.outcome.gap + 1e-14
        if slack := self.slacks.sum():
            left += slack * self._penalty
        left += np.abs(iterate.on_rows[scheme.limits]) @ scheme.room
        if len(scheme.lengths) > 1:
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

    @cached_property
    def idle(self) -> Mask:
        """The controls that do not matter, as when the objective is held at a limit."""
        swing = self.estimate.hamiltonian.swing[self.scheme.form.movable]
        idle: Mask = swing < 1e-7 * self.estimate.size
        return idle

    @cached_property
    def outlook(self) -> Hamiltonian:
        """The Hamiltonian over all controls, also where Pontryagin's principle is no test."""
        return hamiltonian(self.form, self.scheme, self.iterate, self.path)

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
        accuracy = replay_accuracy(self.scheme, self.path, self.estimate.target)
        scales = self.scheme.scales.state
        [verdict] = judge(self.form.player, *self.undone, scales, accuracy, restart)
        judged = replace(self, verdict=verdict, open_loop=not restart)
        return judged.knowing(self.undone, vars(self).get("outlook"))

    def knowing(self, undone: Undone | None, outlook: Hamiltonian | None) -> "Optimum":
        """Itself, once it is told what it would otherwise work out when asked."""
        vars(self).update({k: x for k, x in (("undone", undone), ("outlook", outlook)) if x})
        return self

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
