"""A minimum of one transcription, with all that the checks say of it."""

from dataclasses import dataclass, replace

import numpy as np

from ocp.methods.trust import Round
from ocp.statement.declarations import Array, Mask
from ocp.transcription.formulation import Formulation
from ocp.transcription.mesh import Trajectory
from ocp.transcription.scaling import measure
from ocp.transcription.transcription import Transcription
from ocp.verification.estimate import Estimate
from ocp.verification.integrator import Integrator
from ocp.verification.playback import Schedule
from ocp.verification.replay import Replay, replay

LOOSEST = 1e-4  # no answer with a larger relative error is returned


@dataclass(frozen=True)
class Optimum:
    form: Formulation
    nlp: Transcription
    round: Round
    path: Trajectory
    estimate: Estimate
    replay: Replay | None = None
    open_loop: bool = True  # false if only the replay with restarts agreed
    beaten_by: float = 0.0  # of the cost, on some other mesh

    @property
    def objective(self) -> float:
        return self.form.objective(self.estimate.cost)

    @property
    def schedule(self) -> Schedule:
        """The controls as the laboratory plays them: open loop, and not as coordinates."""
        form, path = self.form, self.path

        def controls(places: Array) -> Array:
            return form.controls(path.state(places), path.control(places), places * path.duration)

        return Schedule(path.duration, path.mesh.breaks, controls)

    @property
    def slacks(self) -> Array:
        return self.round.outcome.iterate.w[self.nlp.slacks]

    @property
    def controls(self) -> Array:
        """(node, control)"""
        form, z = self.form, self.nlp.arguments(self.round.outcome.iterate.w)
        return z[: len(self.path.mesh.segment), form.ny : form.ny + form.nu]

    @property
    def error(self) -> float:
        e, scale = self.estimate, self.nlp.scales.cost
        feasibility = max(e.residual_error.sum(), self.replay.error if self.replay else 0.0)
        total = feasibility + e.optimality_error.sum() + (self.round.outcome.gap + 1e-14) * scale
        if self.path.multipliers is not None and self.slacks.size:
            misses = self.slacks.reshape(-1, 2).sum(axis=1) * self.nlp.scales.condition
            total += np.abs(self.path.multipliers) @ misses
        return float(max(total, self.beaten_by) / e.size)

    @property
    def idle(self) -> Mask:
        """The controls that do not matter, as when the objective is held at a limit."""
        lower, upper = self.form.bounds
        idle: Mask = (self.estimate.hamiltonian.swing < 1e-7 * self.estimate.size) & (lower < upper)
        return idle

    @property
    def violated(self) -> bool:
        """Whether a condition is broken: clearly, or by as much as the penalty lets pass."""
        if self.round.boxed or not self.slacks.size:
            return bool(self.slacks.sum() > 1e-6)
        released = self.round.outcome.iterate.on_bounds[self.nlp.slacks] == 0
        return bool(self.slacks.max() > 1e-8 or (self.slacks[released] > 1e-13).any())

    @property
    def overscaled(self) -> bool:
        """Whether it is so far below its scales that errors measured by them mean nothing."""
        scales, path = self.nlp.scales, self.path
        return not scales.fixed and scales.exceed(measure(self.form, path.mesh, path, scales))

    @property
    def settled(self) -> bool:
        """Whether every segment meets every tolerance."""
        return bool(self.estimate.excess.max() <= 1)

    def replayed(self, integrator: Integrator, like: Replay | None = None) -> "Optimum":
        e, pieces = self.estimate, like.pieces if like else None
        result = replay(self.form, integrator, self.path, self.nlp.scales, e.cost, e.target, pieces)
        return replace(self, replay=result)

    def replayed_in_pieces(self, integrator: Integrator) -> "Optimum":
        e, scales = self.estimate, self.nlp.scales
        result = replay(self.form, integrator, self.path, scales, e.cost, e.target, restart=True)
        return replace(self, replay=result, open_loop=False)

    def verified(self, tolerance: float) -> bool:
        """Whether the replay confirms the objective and the states, and the limits hold."""
        return (
            self.replay is not None
            and self.error <= max(tolerance, self.estimate.target / self.estimate.size)
            and self.replay.drift <= min(np.sqrt(tolerance) / 10, 1e-3)
            and self.estimate.overshoot.max() <= 3
        )
