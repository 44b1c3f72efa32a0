"""From one start to a verified optimum: solve, estimate, refine, and at last replay."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from ocp.errors import SolveError
from ocp.methods.arcs import along_arcs
from ocp.methods.guess import resimulated, with_controls
from ocp.methods.refinement import refine
from ocp.methods.trust import Box, Round, solve_round
from ocp.transcription.formulation import Formulation
from ocp.transcription.mesh import Mesh, Trajectory
from ocp.transcription.scaling import Scales, measure
from ocp.transcription.transcription import Transcription
from ocp.verification.estimate import Estimate, estimate
from ocp.verification.integrator import Integrator
from ocp.verification.replay import Replay, replay

MAX_ROUNDS = 60
MAX_NODES = 2500  # and eight more for each segment of a shape
MAX_WORK = 600_000  # solver iterations times variables, over all rounds
LOOSEST = 1e-4  # no answer with a larger relative error is returned
_ARC_ROUNDS = 12
_MAX_PENALTY = 1e8

_log = logging.getLogger("ocp")


@dataclass(frozen=True)
class Optimum:
    form: Formulation
    nlp: Transcription
    round: Round
    path: Trajectory
    estimate: Estimate
    replay: Replay | None = None
    open_loop: bool = True  # false if only the replay with restarts agreed

    @property
    def objective(self) -> float:
        return self.form.objective(self.estimate.cost)

    @property
    def error(self) -> float:
        e, scale = self.estimate, self.nlp.scales.cost
        feasibility = max(e.residual_error.sum(), self.replay.error if self.replay else 0.0)
        total = feasibility + e.optimality_error.sum() + (self.round.gap + 1e-14) * scale
        return float(total / e.size)

    @property
    def settled(self) -> bool:
        """Whether every segment meets every tolerance."""
        return bool(self.estimate.excess.max() <= 1)

    def replayed(self, integrator: Integrator, like: Replay | None = None) -> "Optimum":
        e, pieces = self.estimate, like.pieces if like else None
        result = replay(self.form, integrator, self.path, self.nlp.scales, e.cost, e.target, pieces)
        return replace(self, replay=result)

    def verified(self, tolerance: float) -> bool:
        """Whether the replay confirms the objective and the states, and the limits hold."""
        return (
            self.replay is not None
            and self.error <= max(tolerance, self.estimate.target / self.estimate.size)
            and self.replay.drift <= min(np.sqrt(tolerance) / 10, 1e-3)
            and self.estimate.overshoot.max() <= 3
        )


class Runaway(SolveError):
    """No optimum exists: the objective can be made as good as one likes."""

    def __init__(self, message: str, finite_time: bool) -> None:
        super().__init__("unbounded", message)
        self.finite_time = finite_time


@dataclass
class Search:
    form: Formulation
    integrator: Integrator
    tolerance: float
    solver: str
    first: Scales
    margin: float = 1.0  # by which a refined mesh should beat the tolerance
    box: Box = field(default_factory=Box)
    penalty: float = 100.0
    work: int = 0
    best: Optimum | None = None  # the most accurate so far, in case a cap is reached
    why: str = "the limit on rounds was reached"
    streak: int = 0  # rounds in a row that the box held back
    shortfall: float = np.inf  # of the conditions, before the penalty was last raised

    def run(self, path: Trajectory) -> Optimum:
        if optimum := self._rounds(path, path.mesh, MAX_ROUNDS, near=False):
            return optimum
        if self.best is not None:
            optimum = self._confirm(self.best)
            if optimum.verified(LOOSEST):
                return optimum
            self.why += f", with an error of {optimum.error:.1g} left"
        raise SolveError(
            "unverified",
            f"no schedule passed the checks: {self.why}. Try a guess, bounds on the controls, "
            "or a shape, and check that the model's equations are smooth.",
        )

    def resume(self, optimum: Optimum) -> Optimum | None:
        """Go on from a minimum whose mesh is a little too coarse."""
        found = optimum.estimate
        mesh = refine(
            self.form, optimum.path, optimum.nlp.scales, found, found.excess * self.margin
        )
        return self._rounds(optimum.path, mesh, 4, near=True)

    def _rounds(self, path: Trajectory, mesh: Mesh, rounds: int, near: bool) -> Optimum | None:
        form, shape = self.form, self.form.statement.shape
        failures = stale = arc_attempts = 0
        strictness, reseeded_at, least = 1.0, np.inf, np.inf
        for _ in range(rounds):
            if mesh.degrees.sum() > MAX_NODES + 8 * (shape.segments if shape else 0):
                self.why = "the limit on the size of the mesh was reached"
                return None
            if self.work > MAX_WORK * (1 + (shape.segments / 100 if shape else 0)):
                self.why = "the limit on solver iterations was reached"
                return None
            nlp = Transcription(form, mesh, measure(form, mesh, path, self.first), self.penalty)
            result = solve_round(nlp, nlp.pack(form, path), self.box, self.solver, near)
            iterate, near = result.outcome.iterate, False
            self.work += result.outcome.iterations * nlp.size
            if not result.outcome.converged:
                _log.debug("%s on %d nodes", result.outcome.status, len(mesh.segment))
                failures += 1
                self._explain_failure(nlp, result)
                if failures > 2 or mesh.pins is not None:
                    return None
                path = self._recover(path, failures)
                mesh = path.mesh if len(path.mesh) > len(mesh) or failures > 1 else _halved(mesh)
                continue

            path = nlp.unpack(iterate)
            found = estimate(form, nlp, iterate, path, self.tolerance)
            optimum, slack = Optimum(form, nlp, result, path, found), iterate.w[nlp.slacks]
            _log.debug(
                "%d segments, %d nodes, %d iterations%s%s: objective %.12g, duration %.6g, "
                "error %.1e, excess %.1e, gain %.1e, slack %.1e",
                *(len(mesh), len(mesh.segment), result.outcome.iterations),
                *(", boxed" * result.boxed, ", flat" * (not result.newton), optimum.objective),
                *(path.duration, optimum.error, found.excess.max(), found.gain.sum()),
                slack.max(initial=0),
            )
            coarse = found.state_error / 1e-4
            self.streak = self.streak + 1 if result.boxed else 0
            if result.boxed:
                if mesh.pins is None:
                    self._advance(optimum)
                mesh = refine(form, path, nlp.scales, found, coarse)
                path = replace(path, multipliers=None)
                continue

            merit = found.cost + self.penalty * slack.sum() * nlp.scales.cost
            noticeable = max(10 * found.target, 3 * found.residual_error.sum())
            stalled = found.gain.sum() > noticeable and "affine" not in form.forms
            if stalled and merit < reseeded_at - noticeable:
                reseeded_at = merit
                v = nlp.arguments(iterate.w)[: len(found.gain), form.ny : form.ny + form.nu]
                better = found.gain > 1e-9 * found.gain.max()
                path = with_controls(path, np.where(better[:, None], found.hamiltonian.best, v))
                continue

            if slack.max(initial=0) > 1e-8:
                if mesh.pins is not None:
                    return None
                coarse = found.state_error / (1e-3 * min(slack.max(), 1.0))
                self._press(optimum, resolved=coarse.max() <= 1)
                mesh = refine(form, path, nlp.scales, found, coarse)
                path = replace(path, multipliers=None)
                continue

            near = True
            if optimum.settled:
                optimum = optimum.replayed(self.integrator)
                _log.debug("%s", optimum.replay)
                if optimum.verified(self.tolerance):
                    return optimum
                self.why = "the replay does not agree with the collocation"
                strictness *= 10
            if self.best is None or _rank(optimum) < _rank(self.best):
                self.best = optimum
            if "affine" in form.forms and mesh.pins is None and arc_attempts < 4:
                if coarse.max() > 10:
                    mesh = refine(form, path, nlp.scales, found, coarse)
                    continue
                arc_attempts += 1
                if arcs := self._rounds(path, along_arcs(form, path, found), _ARC_ROUNDS, False):
                    return arcs
            worst = float(found.excess.max())
            stale, least = (0, worst) if worst < least / 2 else (stale + 1, least)
            if strictness > 1e4 or stale > (2 if mesh.pins is not None else 12):
                self.why = self.why if optimum.settled else "refining the mesh stopped helping"
                return None
            excess = found.excess * strictness
            if optimum.settled:
                excess *= max(1.0, 3 / max(excess.max(), 1e-300))
            mesh = refine(form, path, nlp.scales, found, excess)
        return None

    def _confirm(self, optimum: Optimum) -> Optimum:
        optimum = optimum.replayed(self.integrator)
        if optimum.verified(LOOSEST) or not optimum.settled:
            return optimum
        e = optimum.estimate
        arguments = self.form, self.integrator, optimum.path, optimum.nlp.scales, e.cost, e.target
        return replace(optimum, replay=replay(*arguments, restart=True), open_loop=False)

    def _explain_failure(self, nlp: Transcription, result: Round) -> None:
        form, status = self.form, result.outcome.status
        self.why = f"{self.solver} stopped with {status}"
        if "Invalid_Number" in status:
            z = nlp.arguments(result.outcome.iterate.w)
            y, v, t = z[:, : form.ny], z[:, form.ny : form.ny + form.nu], z[:, -2]
            used = [*form.statement.powers, *(c.name for c in form.conditions)]
            u = form.controls(y, v, t) if form.in_coordinate.any() else v
            form.physics.check_derivatives(y[:, : len(form.initial)], u, t, form.shots[0], used)

    def _recover(self, path: Trajectory, failures: int) -> Trajectory:
        """After a failure: first a finer mesh and a smaller box, then a true trajectory."""
        self.box = Box(max(self.box.log / 2, 1.0), self.box.linear)
        if failures == 1:
            return replace(path, multipliers=None)
        return resimulated(self.form, self.integrator, path)

    def _advance(self, optimum: Optimum) -> None:
        """After a round that the box held back: refuse if that will never end, or widen it."""
        form, path, scales = self.form, optimum.path, optimum.nlp.scales
        if self.streak > 1:
            self.box = Box(self.box.log, min(self.box.linear * 3, 1e3))
        if self.streak < 4 or optimum.estimate.state_error.max() > 1:
            return
        pace = np.abs(path.state.slope().series.sum(axis=1) / scales.state).max(axis=1)
        growth = np.append(
            scales.state / self.first.state, scales.control.max() / self.first.control.max()
        )
        goal, stretch = form.statement.goal, path.duration / self.first.time
        if finite_time := bool((path.mesh.widths / (pace + 1e-300)).min() < 1e-9):
            message = f"{goal} has no optimum: the state can run away within the duration."
        elif stretch < 1e-7:
            message = "the best duration is zero: doing nothing beats every schedule."
        elif stretch > 1e9:
            message = f"{goal} improves for as long as it may go on. Give goal.duration a max."
        elif growth.max() > 1e12 or np.abs(path.state.series[..., form.log]).max(initial=0) > 150:
            message = f"{goal} improves without limit. Bound the controls, or add limits."
        else:
            return
        if optimum.round.outcome.iterate.w[optimum.nlp.slacks].max(initial=0) > 1e-6:
            raise _infeasible(optimum)
        raise Runaway(message, finite_time)

    def _press(self, optimum: Optimum, resolved: bool) -> None:
        """After a minimum that breaks a condition: raise the penalty, until that stops helping."""
        slack = optimum.round.outcome.iterate.w[optimum.nlp.slacks].sum()
        self.why = str(_infeasible(optimum).message).split(". ")[0]
        if resolved and (slack > 0.9 * self.shortfall or self.penalty >= _MAX_PENALTY):
            raise _infeasible(optimum)
        self.shortfall = slack if resolved else np.inf
        if resolved or self.penalty < 1e4:
            self.penalty *= 100


def _rank(optimum: Optimum) -> tuple[bool, bool, float]:
    return optimum.estimate.overshoot.max() > 3, not optimum.settled, optimum.error


def _halved(mesh: Mesh) -> Mesh:
    breaks = np.sort(np.append(mesh.breaks, mesh.breaks[:-1] + mesh.widths / 2))
    return Mesh(breaks, np.repeat(np.minimum(mesh.degrees, 5), 2))


def _infeasible(optimum: Optimum) -> SolveError:
    form, nlp = optimum.form, optimum.nlp
    slack = optimum.round.outcome.iterate.w[nlp.slacks]
    i, over = divmod(int(np.argmax(slack)), 2)
    condition, miss = form.conditions[i], slack.max() * nlp.scales.condition[i]
    ends = np.array(
        [form.upper[i], form.upper[i] + miss] if over else [form.lower[i], form.lower[i] - miss]
    )
    wanted, nearest = np.exp(ends) if condition.log else ends
    unit = form.statement.model._quantities[condition.name].unit
    unit = f" {unit or 1}/s" if condition.kind == "rate" else f" {unit}".rstrip()
    others = sorted({c.key for c in form.conditions} - {condition.key})
    others = [
        key
        for key in others
        if key.split(".")[-1] in {*form.statement.limits, *form.statement.reach, "rate"}
    ]
    return SolveError(
        "infeasible",
        f"{condition.key} cannot be met{' together with ' + ', '.join(others) if others else ''}: "
        f"it asks for {wanted:.6g}{unit}, and the nearest schedule that was found gives "
        f"{nearest:.6g}{unit}. Relax it, or allow another duration.",
    )
