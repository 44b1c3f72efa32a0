"""From one start to a verified optimum, in rounds.

Each round solves a transcription inside a box, and then mends the first of these that is wrong:

1. The box held it back: move the box, and refine where the trajectory has outgrown the mesh.
2. Some node has a better control, by Pontryagin's principle: start again from that.
3. A condition is broken: raise its penalty.
4. The error between the nodes is too large: refine the mesh.
5. The replay disagrees: refine further.

If none is, the optimum is verified.
"""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.interrupts import checkpoint
from ocp.methods.arcs import along_arcs
from ocp.methods.optimum import LOOSEST, Optimum
from ocp.methods.refinement import carried, halved, refine, unwrapped
from ocp.methods.refusals import endless, infeasible
from ocp.methods.trial import Trial
from ocp.methods.trust import Box, Round, solve_round
from ocp.statement.declarations import Array
from ocp.transcription.formulation import Formulation
from ocp.transcription.mesh import Mesh, Trajectory
from ocp.transcription.scaling import measure
from ocp.transcription.transcription import Transcription
from ocp.verification.estimate import estimate
from ocp.verification.integrator import Integrator

MAX_ROUNDS = 80
MAX_NODES = 2500  # and eight more for each segment of a shape
MAX_WORK = 500_000  # solver iterations times variables, over all rounds and starts
_ARC_ROUNDS = 12
_COARSE = 1e-4  # the error of the states that is good enough on the way
_MAX_PENALTY = 1e8

_log = logging.getLogger("ocp")


class _StuckError(Exception):
    """This search can get no further, for the reason given."""


class IndifferentError(Exception):
    """Many schedules reach this optimum, and nothing makes the solver's choice a smooth one."""

    def __init__(self, optimum: Optimum) -> None:
        self.optimum = optimum


@dataclass
class Budget:
    """What the searches from all starts share."""

    work: float = 0.0
    fault: InputError | None = None  # the first NaN that was met, by name


@dataclass
class Search:
    form: Formulation
    integrator: Integrator
    tolerance: float
    solver: str
    path: Trajectory  # what the next round starts from,
    mesh: Mesh  # and is solved on
    near: bool = False  # whether the path is a minimum already, on another mesh
    budget: Budget = field(default_factory=Budget)
    box: Box = field(default_factory=Box)
    penalty: float = 100.0
    wary: bool = False  # whether to raise IndifferentError

    def __post_init__(self) -> None:
        self._first = self._scales = measure(self.form, self.mesh, self.path)
        self._found: list[Optimum] = []  # the best so far, in case a cap is reached
        self._ceiling = np.inf  # a cost that some round has surely reached
        self._failures = self._stale = self._arc_attempts = 0
        self._boxed: list[Optimum] = []  # the rounds in a row that the box held back
        self._reseeded_at = self._violation = self._least_excess = np.inf
        self._strictness, self._started = 1.0, False

    def run(self) -> Optimum:
        try:
            return self._rounds(MAX_ROUNDS)
        except _StuckError as stuck:
            why = str(stuck)
        for optimum in self._found:
            beaten_by = max(optimum.estimate.cost - self._ceiling, 0.0)
            optimum = replace(optimum, beaten_by=beaten_by).replayed(self.integrator)
            if optimum.settled and not optimum.verified(LOOSEST):
                optimum = optimum.replayed_in_pieces(self.integrator)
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
        except _StuckError:
            return None

    def _rounds(self, rounds: int) -> Optimum:
        for _ in range(rounds):
            checkpoint()
            optimum = self._solve()
            if optimum is None:
                continue
            if optimum.round.boxed:
                self._move_box(optimum)
                continue
            self._boxed = []
            if self._reseed(optimum):
                continue
            if optimum.slacks.max(initial=0) > 1e-8:
                self._raise_penalty(optimum)
            elif verified := self._verify_or_refine(optimum):
                return verified
        raise _StuckError("the limit on rounds was reached")

    def _solve(self) -> Optimum | None:
        form, mesh, shape = self.form, self.mesh, self.form.statement.shape
        extra = shape.segments if shape else 0
        if mesh.degrees.sum() > MAX_NODES + 8 * extra:
            raise _StuckError("the limit on the size of the mesh was reached")
        if self.budget.work > MAX_WORK * (1 + extra / 100) * np.sqrt(len(form.shots)):
            raise _StuckError("the limit on solver iterations was reached")
        if self._started:
            self._scales = measure(form, mesh, self.path, self._scales, shrink=self.near)
        self._started = True
        nlp = Transcription(form, mesh, self._scales, self.penalty)
        result = solve_round(nlp, nlp.pack(form, self.path), self.box, self.solver, self.near)
        self.budget.work += (result.outcome.iterations + 5) * nlp.size
        self.near = False
        if not result.outcome.converged:
            self._recover(nlp, result)
            return None
        self.path = nlp.unpack(result.outcome.iterate)
        self.mesh = self.path.mesh
        found = estimate(form, nlp, result.outcome.iterate, self.path, self.tolerance)
        optimum = Optimum(form, nlp, result, self.path, found)
        if _log.isEnabledFor(logging.DEBUG):
            _log.debug(
                f"{len(mesh)} segments, {len(mesh.segment)} nodes, "
                f"{result.outcome.iterations} iterations{', boxed' * result.boxed}"
                f"{', by Newton' * bool(result.newton)}: objective {optimum.objective:.12g}, "
                f"duration {self.path.duration:.6g}, error {optimum.error:.1e}, "
                f"excess {found.excess.max():.1e}, gain {found.gain.sum():.1e}, "
                f"slack {optimum.slacks.sum():.1e}"
            )
        return optimum

    def _recover(self, nlp: Transcription, result: Round) -> None:
        """After a failure: first a finer mesh and a smaller box, then a true trajectory."""
        form, status = self.form, result.outcome.status
        _log.debug("%s on %d nodes", status, len(nlp.mesh.segment))
        if "Invalid_Number" in status:
            z = nlp.arguments(result.outcome.iterate.w)
            y, v, t = z[:, : form.ny], z[:, form.ny : form.ny + form.nu], z[:, -2]
            used = [*form.statement.powers, *(c.name for c in form.conditions)]
            u = form.controls(y, v, t)
            try:
                form.physics.check_derivatives(y[:, : len(form.initial)], u, t, form.shots[0], used)
            except InputError as error:  # it may be this point's fault, and not the model's
                self.budget.fault = self.budget.fault or error
        self._failures += 1
        if self._failures > 3 or self.mesh.pins is not None:
            raise _StuckError(f"{self.solver} stopped with {status}")
        self.box = self.box.narrower()
        if self._failures == 2:
            old, feedback = self.path, form.in_coordinate
            trial = Trial(
                form, self.integrator, lambda x: form.clip(old.control(x)), feedback, old.duration
            )
            self.path = trial.simulated()
            self.mesh = self.path.mesh
        else:
            self.path = replace(self.path, multipliers=None)
            self.mesh = halved(self.mesh) if len(self.mesh) < 30 else self.mesh

    def _refine(self, optimum: Optimum, excess: Array, controls: Array | None = None) -> None:
        self.mesh = refine(optimum, excess)
        self.path = carried(optimum, self.mesh, controls)
        self._reseeded_at = np.inf

    def _check_bounded(self, last_chance: bool = False) -> None:
        steps = [step for step in self._boxed if step.estimate.state_error.max() < 1]
        if (
            len(steps) > 3
            and self.mesh.pins is None
            and (refusal := endless(steps, self._first, last_chance))
        ):
            if steps[-1].slacks.sum() <= 1e-6:
                raise refusal
            if not last_chance:
                raise infeasible(steps[-1])

    def _move_box(self, optimum: Optimum) -> None:
        found = optimum.estimate
        self._boxed.append(optimum)
        self._check_bounded()
        controls = None
        if found.gain[found.stuck].any() and "affine" not in self.form.forms:
            self.box = self.box.narrower()
            controls = np.where(found.stuck[:, None], found.hamiltonian.best, optimum.controls)
        elif len(self._boxed) > 1:
            self.box = self.box.wider()
        self._refine(optimum, found.state_error / _COARSE * (controls is None), controls)
        self.path = replace(self.path, multipliers=None)

    def _reseed(self, optimum: Optimum) -> bool:
        """Start again from better controls, for as long as that helps on this mesh."""
        found, form = optimum.estimate, self.form
        if "affine" in form.forms:
            return False  # its Hamiltonian has no second minimum
        merit = found.cost + self.penalty * optimum.slacks.sum() * self._scales.cost
        noticeable = found.target / 4
        if found.gain.sum() > noticeable and merit < self._reseeded_at - noticeable:
            better = found.gain > 1e-9 * found.gain.max()
            controls = np.where(better[:, None], found.hamiltonian.best, optimum.controls)
            self.box = self.box.narrower() if found.stuck.any() else self.box
            self._reseeded_at = merit
        elif (turned := unwrapped(optimum)) is not None:
            controls = turned
        else:
            return False
        self.path = carried(optimum, self.mesh, controls)
        return True

    def _raise_penalty(self, optimum: Optimum) -> None:
        """Until that stops helping, on a mesh that is fine enough to tell."""
        if self.mesh.pins is not None:
            raise _StuckError("these arcs cannot meet the conditions")
        violation = optimum.slacks.sum()
        coarse = optimum.estimate.state_error / (1e-3 * min(violation, 1.0))
        resolved = coarse.max() <= 1
        unmoved = violation > 0.9 * self._violation and self.penalty >= _MAX_PENALTY / 100
        if resolved and (unmoved or self.penalty >= _MAX_PENALTY):
            raise infeasible(optimum)
        self._violation = violation if resolved else np.inf
        if resolved or self.penalty < 1e4:
            self.penalty *= 100
        self._refine(optimum, coarse)
        self.path = replace(self.path, multipliers=None)

    def _verify_or_refine(self, optimum: Optimum) -> Optimum | None:
        form, found = self.form, optimum.estimate
        self.near = True
        if not self._scales.fixed and self._scales.exceed(
            measure(form, self.mesh, self.path, self._scales)
        ):
            return None
        excess = found.excess
        if self.wary and not (optimum.settled or optimum.round.newton) and optimum.indifferent:
            raise IndifferentError(optimum)
        if optimum.settled:
            optimum = optimum.replayed(self.integrator)
            if optimum.verified(self.tolerance):
                return optimum
            self._strictness *= 10
            excess = excess * max(self._strictness, 3 / max(excess.max(), 1e-300))
        self._keep(optimum)
        if self._strictness > 1e4:
            raise _StuckError("the replay does not agree with the collocation")

        if "affine" in form.forms and self.mesh.pins is None and self._arc_attempts < 4:
            if found.state_error.max() > 10 * _COARSE:
                self._refine(optimum, found.state_error / _COARSE)
                return None
            self._arc_attempts += 1
            arcs = replace(self, mesh=along_arcs(optimum), near=False)
            if verified := arcs.attempt(_ARC_ROUNDS):
                return verified
            for other in arcs._found:
                self._keep(other)

        worst = float(found.excess.max())
        self._stale = 0 if worst < self._least_excess / 2 else self._stale + 1
        self._least_excess = min(self._least_excess, worst)
        if self._stale > (10 if self.mesh.pins is None else 2):
            raise _StuckError("refining the mesh stopped helping")
        self._refine(optimum, excess)
        return None

    def _keep(self, optimum: Optimum) -> None:
        found = optimum.estimate
        if found.overshoot.max() <= 3:
            self._found = sorted([*self._found, optimum], key=lambda x: (not x.settled, x.error))[
                :3
            ]
        if found.state_error.max() < _COARSE:
            self._ceiling = min(self._ceiling, found.cost + 3 * found.error)
