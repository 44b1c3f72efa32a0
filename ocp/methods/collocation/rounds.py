"""From one start to a stop: solve a round, ask the controller, and keep count of the effort."""

import logging
import time
from dataclasses import dataclass, field, replace

import numpy as np

from ocp.errors import InputError
from ocp.interrupts import checkpoint
from ocp.methods.collocation.arcs import described
from ocp.methods.collocation.controller import Report, State, Stop, next_step
from ocp.methods.collocation.optimum import Optimum
from ocp.methods.collocation.trust import Minimum, solve_boxed
from ocp.methods.collocation.tuning import TUNING
from ocp.scheme.estimate import estimates
from ocp.scheme.formulation import Formulation
from ocp.scheme.mesh import Trajectory
from ocp.scheme.radau import Transcription
from ocp.scheme.scaling import measure
from ocp.solvers.options import Request

_log = logging.getLogger("ocp")
progress = logging.getLogger("ocp.progress")


@dataclass
class Effort:
    """The account of one solve, over all its starts."""

    solver: str = "ipopt"
    deadline: float = np.inf  # on time.perf_counter
    rounds: int = 0
    iterations: int = 0
    work: float = 0.0
    feasible: set[Formulation] = field(default_factory=set)  # those that some trajectory has met
    fault: InputError | None = None  # the first NaN that was met, by name

    @property
    def late(self) -> bool:
        return time.perf_counter() > self.deadline


def begin(form: Formulation, path: Trajectory, tolerance: float) -> State:
    return State(form, tolerance, path, path.mesh, measure(form, path.mesh, path))


def descend(state: State, effort: Effort, rounds: int | None = None) -> Stop:
    for _ in range(rounds or TUNING.rounds):
        first = state.survey and state.survey.surveys == 1 and not _good_enough(state)
        if state.survey and first and _work_left(state, effort) < 0:
            # The first arcs have used it all up. A finer survey may give an answer to keep.
            state, effort.work = replace(state.survey, kept=state.kept), TUNING.work / 2
        if why := _capped(state, effort):
            return Stop("stuck", state, why=why)
        step = next_step(state, _round(state, effort))
        if isinstance(step, Stop):
            return step
        state = step
    return Stop("stuck", state, why="the limit on rounds was reached")


def _good_enough(state: State) -> bool:
    """Whether an answer is at hand of whose schedule only the last digits are in doubt."""
    return any(
        x.error < state.tolerance
        and x.estimate.state_error.max() < TUNING.coarse / 100
        and x.estimate.passed.max(initial=0) <= 1
        for x in state.kept
    )


def _work_left(state: State, effort: Effort) -> float:
    """A search that is getting somewhere may go on for longer."""
    pieces, shots, last = state.mesh.piece[-1], len(state.form.statement.shots()), state.last
    others = [x.error for x in state.kept if x is not last]
    gaining = state.least_excess < np.inf and not state.stale_rounds
    patience = 1
    if last and (gaining or (others and last.error < min(others) / 2)):
        patience = 7
        if min([last.error, *others]) < TUNING.loosest / 100:
            # Newton's rounds cost little.
            patience = 16 if last.minimum.strict else 1 if _good_enough(state) else 5
    return float(TUNING.work * (1 + pieces / 100) * np.sqrt(shots) * patience - effort.work)


def _capped(state: State, effort: Effort) -> str:
    checkpoint()
    if effort.late:
        return "the time ran out"
    if state.mesh.degrees.sum() > TUNING.nodes + 8 * state.mesh.piece[-1]:
        return "the limit on the size of the mesh was reached"
    return "the limit on solver iterations was reached" * (_work_left(state, effort) < 0)


def _round(state: State, effort: Effort) -> Report:
    form, mesh = state.form, state.mesh
    scales = state.scales and measure(form, mesh, state.path, state.scales, shrink=state.met)
    scheme = Transcription(form, mesh, scales or state.first)
    data = scheme.data(form, *((1e4, 1e-9) if state.only_conditions else (state.penalty, 1.0)))
    start = scheme.pack(form, state.path)
    if state.near and state.last and not state.met:
        start.w[scheme.slacks] = state.last.slacks
    iterations = TUNING.iterations
    if not state.met and _work_left(state, effort) < iterations * scheme.size / 2:
        iterations //= 4  # so that a refusal does not overrun the cap by much
    request = Request(effort.solver, 0, 0, iterations, effort.deadline)
    crowded = bool(len(mesh.watched) and not mesh.arcs and state.last and state.last.minimum.tight)
    minimum = solve_boxed(
        scheme, data, start, state.box, request, state.near, state.only_conditions, crowded
    )
    outcome, slack = minimum.outcome, float(start.w[scheme.slacks].sum())
    effort.rounds += 1
    effort.iterations += outcome.iterations
    effort.work += (outcome.iterations + 5) * scheme.size
    if not outcome.converged:
        _log.debug("%s on %d nodes %s", outcome.status, len(mesh.segment), described(form, mesh))
        if "Invalid_Number" in outcome.status:
            effort.fault = effort.fault or _fault(scheme, minimum)
        return Report(scheme.scales, slack, None, f"{effort.solver} stopped with {outcome.status}")
    optimum = examined(form, scheme, minimum, state.tolerance)
    e = optimum.estimate
    if optimum.slacks.sum() < 1e-10 and e.state_error.max() < 1e-8:
        effort.feasible |= {form} if e.overshoot.excess.max(initial=0) < 1 else set()
    if (
        not (minimum.boxed or state.only_conditions or mesh.survey or state.rough)
        and optimum.settled
    ):
        optimum = optimum.judged()
    _show(optimum, state, effort)
    return Report(scheme.scales, slack, optimum)


def examined(
    form: Formulation, scheme: Transcription, minimum: Minimum, tolerance: float
) -> Optimum:
    iterate = minimum.outcome.iterate
    path = scheme.unpack(iterate)
    [estimate] = estimates(form, scheme, iterate, path, tolerance)
    return Optimum(form, scheme, minimum, path, estimate)


def _fault(scheme: Transcription, minimum: Minimum) -> InputError | None:
    """The equation that gave a NaN, if one of the model's own did."""
    form, mesh, player = scheme.form, scheme.mesh, scheme.form.player
    z, phase = scheme.arguments(minimum.outcome.iterate.w), mesh.phase[mesh.segment]
    z, physics = z[: len(phase)], player.physics
    _, u, picked = form.undone(z, phase)
    p = player.vectors(dict(zip(form.statement.choose, picked[0], strict=True)))[phase]
    used = [*form.statement.powers, *(r.name for r in form.statement.requirements)]
    try:
        physics.check_derivatives(z[:, : len(physics.states)], u, z[:, -2], p, used)
    except InputError as error:
        return error
    return None


def _show(optimum: Optimum, state: State, effort: Effort) -> None:
    if not (progress.isEnabledFor(logging.DEBUG) or _log.isEnabledFor(logging.DEBUG)):
        return
    mesh, e, minimum = optimum.path.mesh, optimum.estimate, optimum.minimum
    doing = f"objective {optimum.objective:.9g}, error so far {optimum.error:.0e}"
    if optimum.violated:
        doing = f"the conditions are missed by {optimum.slacks.sum():.0e}"
    if not _log.isEnabledFor(logging.DEBUG):
        progress.debug("round %d: %s", effort.rounds, doing)
        return
    notes = [
        f"{len(mesh)} segments, {len(mesh.segment)} nodes, {minimum.outcome.iterations} iterations",
        f"duration {optimum.path.duration:.6g}",
        f"rough {e.roughness.max():.0e}, passed {e.passed.max(initial=0):.0e}",
        f"worst near {mesh.breaks[e.excess.argmax()]:.3g}",
        f"gain {e.gain.sum():.0e}, pull {e.pulling_error:.0e}",
        "boxed" * minimum.boxed,
        "survey" if mesh.survey else "flat" * (not minimum.strict),
        "conditions only" * state.only_conditions,
        described(state.form, mesh),
        optimum.objection(state.tolerance) if optimum.verdict else "",
    ]
    _log.debug("round %d: %s; %s", effort.rounds, doing, ", ".join(filter(None, notes)))


def salvaged(stop: Stop) -> tuple[Optimum | None, str]:
    """The best answer that a stuck search passed, if the judge accepts one; or else why not."""
    state, why = stop.state, ""
    for optimum in state.kept:
        optimum = replace(optimum, beaten_by=max(optimum.estimate.cost - state.ceiling, 0.0))
        if optimum.estimate.error > TUNING.loosest * optimum.estimate.size:
            continue
        optimum = optimum if optimum.verdict else optimum.judged()
        why = why or optimum.objection(TUNING.loosest)
        if optimum.objection(TUNING.loosest) and optimum.estimate.state_error.max() < 1e-5:
            optimum = optimum.judged(restart=True)
        if not optimum.objection(TUNING.loosest):
            return optimum, ""
    return None, why
