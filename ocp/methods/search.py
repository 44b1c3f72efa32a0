"""From one start to a verified optimum, in rounds.

Each round solves a transcription inside a box, and then mends the first of these that is wrong:

1. A condition is broken: raise its penalty, and if that does not help, seek only to meet it.
2. The box held it back: move the box, and refine where the trajectory has outgrown the mesh.
3. Some node has a better control, by Pontryagin's principle: start again from that.
4. The error between the nodes is too large: refine the mesh.
5. The replay disagrees: refine further.

If none is, the optimum is verified.
"""

from dataclasses import replace

import numpy as np

from ocp.errors import SolveError
from ocp.methods.arcs import along_arcs, at_junctions, has_spike
from ocp.methods.optimum import LOOSEST, Optimum
from ocp.methods.refusals import endless, infeasible
from ocp.methods.rounds import COARSE, StuckError, Walk
from ocp.transcription.mesh import Mesh, Trajectory

MAX_ROUNDS = 80
_ARC_ROUNDS, _ARC_ATTEMPTS = 10, 5
_MAX_PENALTY = 1e10


class IndifferentError(Exception):
    """Many schedules reach this optimum, and nothing makes the solver's choice a smooth one."""

    def __init__(self, optimum: Optimum) -> None:
        self.optimum = optimum


class Search:
    def __init__(self, walk: Walk) -> None:
        self.walk = walk
        self.wary = False  # whether to raise IndifferentError
        self._found: list[Optimum] = []  # the best so far, in case a cap is reached
        self._ceiling = np.inf  # a cost that some round has surely reached
        self._stale = self._arc_attempts = 0
        self._least_excess, self._strictness = np.inf, 1.0

    def run(self) -> Optimum:
        try:
            return self._rounds(MAX_ROUNDS)
        except StuckError as stuck:
            why = str(stuck)
        for optimum in self._found:
            beaten_by = max(optimum.estimate.cost - self._ceiling, 0.0)
            optimum = replace(optimum, beaten_by=beaten_by).replayed(self.walk.integrator)
            if optimum.settled and not optimum.verified(LOOSEST):
                optimum = optimum.replayed_in_pieces(self.walk.integrator)
            if optimum.verified(LOOSEST):
                return optimum
        self._check_bounded(last_chance=True)
        raise SolveError(
            "unverified",
            f"no schedule passed the checks: {why}. Try a guess, bounds on the controls, "
            "or a shape, and check that the model's equations are smooth.",
        )

    def attempt(self, rounds: int) -> Optimum | None:
        """A verified optimum within a few rounds, or nothing."""
        try:
            return self._rounds(rounds)
        except StuckError:
            return None

    def _rounds(self, rounds: int) -> Optimum:
        walk = self.walk
        for _ in range(rounds):
            before = walk.path, walk.mesh
            optimum = walk.solve()
            if optimum is None:
                continue
            closing_in = optimum.slacks.sum() < 0.9 * walk.start_slack
            if optimum.round.boxed and (closing_in or not optimum.violated):
                walk.move_box(optimum)
                self._check_bounded()
            elif not optimum.round.boxed and walk.reseed(optimum):
                continue
            elif optimum.violated:
                self._insist(optimum, *before)
            elif verified := self._verify_or_refine(optimum):
                return verified
        raise StuckError("the limit on rounds was reached")

    def _check_bounded(self, last_chance: bool = False) -> None:
        walk = self.walk
        if walk.mesh.pins is not None and len(walk.boxed) > 3 and not last_chance:
            raise StuckError("an arc is shrinking to nothing")
        steps = [x for x in walk.boxed if x.estimate.state_error.max() < 1 and not x.violated]
        if len(steps) > 3 and (refusal := endless(steps, walk.first, last_chance)):
            raise refusal

    def _insist(self, optimum: Optimum, path: Trajectory, mesh: Mesh) -> None:
        """After a round that broke a condition, from this path on this mesh."""
        walk = self.walk
        if walk.mesh.pins is not None or walk.penalty >= _MAX_PENALTY:
            raise StuckError("the conditions could not be held")
        if walk.start_slack > optimum.slacks.sum():
            path, mesh = walk.path, walk.mesh
        walk.restart(path, mesh)
        if walk.penalty >= 1e4:
            self._meet_conditions()
        walk.penalty *= 100

    def _meet_conditions(self) -> None:
        """Forget the objective until the conditions hold, or are seen to be out of reach."""
        walk = self.walk
        walk.rebase()
        for _ in range(MAX_ROUNDS // 2):
            optimum = walk.solve(only_conditions=True)
            if optimum is None:
                continue
            slack = optimum.slacks.sum()
            coarse = optimum.estimate.state_error / (1e-3 * min(slack, 1.0) + 1e-300)
            if slack < 1e-8:
                walk.restart(walk.path, walk.mesh)
                walk.rebase()
                return
            if optimum.round.boxed and not (
                len(walk.boxed) > 8 and slack > 0.999999 * walk.start_slack
            ):
                walk.move_box(optimum)
            elif optimum.estimate.gain.sum() > 1e2 * slack * walk.scales.cost and walk.reseed(
                optimum
            ):
                continue
            elif coarse.max() > 1:
                walk.refine(optimum, coarse)
                walk.restart(walk.path, walk.mesh)
            else:
                raise infeasible(optimum)
        raise StuckError("no schedule was found that meets the conditions")

    def _verify_or_refine(self, optimum: Optimum) -> Optimum | None:
        walk, found = self.walk, optimum.estimate
        walk.near = True
        if optimum.overscaled:
            return None
        excess = found.excess
        if self.wary and not (optimum.settled or optimum.round.newton) and optimum.idle.all():
            raise IndifferentError(optimum)
        if optimum.settled:
            optimum = optimum.replayed(walk.integrator)
            if optimum.verified(walk.tolerance):
                return optimum
            self._strictness *= 10
            excess = excess * max(self._strictness, 3 / max(excess.max(), 1e-300))
        self._keep(optimum)
        if self._strictness > 1e4:
            raise StuckError("the replay does not agree with the collocation")

        if (
            "affine" in walk.form.forms
            and walk.mesh.pins is None
            and self._arc_attempts < _ARC_ATTEMPTS
        ):
            if found.state_error.max() > 10 * COARSE:
                walk.refine(optimum, found.state_error / COARSE)
                return None
            if verified := self._try_arcs(optimum):
                return verified
            # Perhaps an arc is shorter than a step.
            walk.refine(
                optimum, np.maximum(found.state_error / COARSE**1.5, 100 * at_junctions(optimum))
            )
            return None

        worst = float(found.excess.max())
        self._stale = 0 if worst < self._least_excess / 2 else self._stale + 1
        self._least_excess = min(self._least_excess, worst)
        if self._stale > (10 if walk.mesh.pins is None else 1):
            raise StuckError("refining the mesh stopped helping")
        walk.refine(optimum, excess)
        return None

    def _try_arcs(self, optimum: Optimum) -> Optimum | None:
        self._arc_attempts += 1
        if self._arc_attempts < _ARC_ATTEMPTS - 1 and has_spike(optimum):
            return None
        arcs = Search(replace(self.walk, mesh=along_arcs(optimum), near=False))
        verified = arcs.attempt(_ARC_ROUNDS)
        if verified and verified.estimate.cost <= self._ceiling + verified.estimate.target:
            return verified
        for other in arcs._found:
            self._keep(other)
        return None

    def _keep(self, optimum: Optimum) -> None:
        found = optimum.estimate
        if found.overshoot.max() <= 3:
            self._found.append(optimum)
            self._found.sort(key=lambda x: (not x.settled, x.error))
            del self._found[3:]
        if found.state_error.max() < COARSE:
            self._ceiling = min(self._ceiling, found.cost + 3 * found.error)
