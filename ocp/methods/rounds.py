"""A walk from round to round: the current trajectory, its mesh, its scales and its box."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from ocp.errors import InputError
from ocp.interrupts import checkpoint
from ocp.methods.optimum import Optimum
from ocp.methods.refinement import carried, halved, refine, unwrapped
from ocp.methods.trial import Trial
from ocp.methods.trust import Box, Round, solve_round
from ocp.statement.declarations import Array
from ocp.transcription.formulation import Formulation
from ocp.transcription.mesh import Mesh, Trajectory
from ocp.transcription.scaling import measure
from ocp.transcription.transcription import Transcription
from ocp.verification.estimate import estimate
from ocp.verification.integrator import Integrator

MAX_NODES = 2500  # and eight more for each segment of a shape
MAX_WORK = 500_000  # solver iterations times variables, over all rounds and starts
COARSE = 1e-4  # the error of the states that is good enough on the way

_log = logging.getLogger("ocp")


class StuckError(Exception):
    """This walk can get no further, for the reason given."""


@dataclass
class Shared:
    """What the walks from all starts have in common."""

    work: float = 0.0
    fault: InputError | None = None  # the first NaN that was met, by name
    feasible: bool = False  # whether any true trajectory has met the conditions


@dataclass
class Walk:
    form: Formulation
    integrator: Integrator
    tolerance: float
    solver: str
    path: Trajectory  # what the next round starts from,
    mesh: Mesh  # and is solved on
    near: bool = False  # whether the path is a minimum already, on another mesh
    shared: Shared = field(default_factory=Shared)
    box: Box = field(default_factory=Box)
    penalty: float = 100.0

    def __post_init__(self) -> None:
        self.first = self.scales = measure(self.form, self.mesh, self.path)
        self.boxed: list[Optimum] = []  # the rounds in a row that the box held back
        self.start_slack = 0.0  # by how much the last round's start broke the conditions
        self._started = self._met = False  # the latter: whether the last round met the conditions
        self._failures, self._reseeded_at = 0, np.inf

    def solve(self, only_conditions: bool = False) -> Optimum | None:
        """One round. None if the solver failed, in which case the next round starts otherwise."""
        checkpoint()
        form, mesh, shape = self.form, self.mesh, self.form.statement.shape
        extra = shape.segments if shape else 0
        if mesh.degrees.sum() > MAX_NODES + 8 * extra:
            raise StuckError("the limit on the size of the mesh was reached")
        if self.shared.work > MAX_WORK * (1 + extra / 100) * np.sqrt(len(form.shots)):
            raise StuckError("the limit on solver iterations was reached")
        if self._started:
            self.scales = measure(form, mesh, self.path, self.scales, shrink=self._met)
        weights = (1e4, 1e-9) if only_conditions else (self.penalty, 1.0)
        nlp = Transcription(form, mesh, self.scales, *weights)
        start = nlp.pack(form, self.path)
        result = solve_round(nlp, start, self.box, self.solver, self.near, only_conditions)
        self.shared.work += (result.outcome.iterations + 5) * nlp.size
        self._started, self.near, self.start_slack = True, False, start.w[nlp.slacks].sum()
        if not result.outcome.converged:
            self._recover(nlp, result)
            return None
        self.path = nlp.unpack(result.outcome.iterate)
        self.mesh = self.path.mesh
        found = estimate(form, nlp, result.outcome.iterate, self.path, self.tolerance)
        optimum = Optimum(form, nlp, result, self.path, found)
        self._met = not (optimum.violated or only_conditions)
        if not result.boxed:
            self.boxed = []
        if (
            optimum.slacks.sum() < 1e-10
            and max(found.state_error.max() / 1e-8, found.overshoot.max()) < 1
        ):
            self.shared.feasible = True
        if _log.isEnabledFor(logging.DEBUG):
            _log.debug(
                f"{len(mesh)} segments, {len(mesh.segment)} nodes, "
                f"{result.outcome.iterations} iterations{', boxed' * result.boxed}"
                f"{', conditions only' * only_conditions}: objective {optimum.objective:.12g}, "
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
                self.shared.fault = self.shared.fault or error
        self._failures += 1
        if self._failures > 3 or self.mesh.pins is not None:
            raise StuckError(f"{self.solver} stopped with {status}")
        self.box, old = self.box.narrower(), self.path
        if self._failures == 2:
            arguments = lambda x: form.clip(old.control(x)), form.in_coordinate, old.duration
            self.path = Trial(form, self.integrator, *arguments).simulated()
            self.mesh = self.path.mesh
        else:
            self.restart(old, halved(self.mesh) if len(self.mesh) < 30 else self.mesh)

    def restart(self, path: Trajectory, mesh: Mesh) -> None:
        """Go on from a trajectory whose multipliers mean nothing."""
        self.path, self.mesh = replace(path, costate=None, multipliers=None), mesh

    def refine(self, optimum: Optimum, excess: Array, controls: Array | None = None) -> None:
        self.mesh = refine(optimum, excess)
        self.path = carried(optimum, self.mesh, controls)
        self._reseeded_at = np.inf

    def move_box(self, optimum: Optimum) -> None:
        """Centre the box on a round that it held back, and refine where that outgrew the mesh."""
        found, controls = optimum.estimate, None
        self.boxed.append(optimum)
        if found.gain[found.stuck].any() and "affine" not in self.form.forms:
            self.box = self.box.narrower()
            controls = np.where(found.stuck[:, None], found.hamiltonian.best, optimum.controls)
        elif len(self.boxed) > 1:
            self.box = self.box.wider()
        if self.mesh.pins is None:
            self.refine(optimum, found.state_error / COARSE * (controls is None), controls)
        self.restart(self.path, self.mesh)

    def reseed(self, optimum: Optimum) -> bool:
        """Start again from better controls, for as long as that helps on this mesh."""
        found, nlp = optimum.estimate, optimum.nlp
        if set(self.form.forms) == {"affine"} or self.mesh.pins is not None:
            return False  # such a Hamiltonian has no second minimum
        merit = float(nlp.gradient @ optimum.round.outcome.iterate.w) * nlp.scales.cost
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

    def rebase(self) -> None:
        """Measure growth from here, and start with a fresh box."""
        self.first = measure(self.form, self.mesh, self.path, self.scales, shrink=False)
        self.boxed, self.box, self._reseeded_at = [], Box(), np.inf
