"""What follows a round. `next_step` is a pure function, and takes the first row that applies.

    The round                                    Next
    the solver failed                            a smaller box, and a finer mesh or a new simulation
    sought only to meet the conditions           go on; optimise once they hold; or "infeasible"
    gave up an arc to pass its limit             the arcs that it shows; or a finer mesh
    was held back by the box                     move the box; or "unbounded" if that never ends
    has a node with a better control             start again from that control
    just misses a condition                      a finer mesh, then a higher penalty; extrapolate
    breaks a condition                           a higher penalty, and then seek only to meet it
    was wanted only as a start                   stop
    is far below its own scales                  the same mesh, scaled anew
    is flat in every control                     stop: one of the simple shapes may do as well
    met every tolerance, and the judge agrees    stop: verified
    met them, and the judge does not             refine further; or stop, if that cannot help
    shows arcs                                   a mesh along them
    is on arcs, which are wrong                  a mesh along those that it shows
    presses on a limit beside its arc            the same arcs, with that junction moved
    is too coarse                                refine, for as long as that helps

Wherever a round on arcs can get no further, the search goes back to a finer survey.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ocp.errors import SolveError
from ocp.methods.collocation.arcs import (
    along_arcs,
    at_junctions,
    has_corners,
    pattern,
    realigned,
    slivers,
    usurped,
)
from ocp.methods.collocation.extremes import STEP, extrapolated, harder
from ocp.methods.collocation.optimum import Optimum
from ocp.methods.collocation.pressing import missed_arcs
from ocp.methods.collocation.refinement import carried, halved, improved, refine, unwrapped
from ocp.methods.collocation.refusals import endless, infeasible
from ocp.methods.collocation.switches import has_spike
from ocp.methods.collocation.trial import following, joined
from ocp.methods.collocation.trust import Box
from ocp.methods.collocation.tuning import TUNING
from ocp.scheme.formulation import Formulation
from ocp.scheme.mesh import MAX_DEGREE, Mesh, Trajectory, begins
from ocp.scheme.point import AFFINE, FREE, STEPS
from ocp.scheme.scaling import Scales, measure, stale
from ocp.statement.declarations import Array


@dataclass(frozen=True)
class State:
    form: Formulation
    tolerance: float
    path: Trajectory  # what the next round starts from,
    mesh: Mesh  # and is solved on
    first: Scales  # what growth is measured from
    scales: Scales | None = None  # of the last round
    box: Box = Box()  # noqa: RUF009 (it is frozen)
    penalty: float = TUNING.penalty
    only_conditions: bool = False
    near: bool = False  # whether the path is a minimum already, on another mesh
    met: bool = False  # whether it meets the conditions
    stop_if_flat: bool = False
    rough: bool = False  # whether any minimum that meets the conditions will do, as a start
    last: Optimum | None = None
    boxed: tuple[Optimum, ...] = ()  # the rounds in a row that the box held back
    failures: int = 0
    polishes: int = 0  # refinements at this penalty, while a condition is just missed
    reseeded_at: float = np.inf  # the merit when better controls were last tried on this mesh
    reseeds: int = 0  # how often, on any mesh
    least_excess: float = np.inf
    stale_rounds: int = 0
    strictness: float = 1.0
    survey: "State | None" = None  # where to go back to from arcs
    surveys: int = 0
    moves: int = 0  # of junctions, since that survey
    arc_rounds: int = 0
    tried: tuple[list[list[int]], ...] = ()  # the patterns of arcs, since that survey
    kept: tuple[Optimum, ...] = ()  # the best so far, in case a cap is reached
    ceiling: float = np.inf  # a cost that some round has surely reached


@dataclass(frozen=True)
class Report:
    scales: Scales
    start_slack: float  # by how much the round's start broke the conditions
    optimum: Optimum | None  # it has been judged, if it is settled
    failure: str = ""


@dataclass(frozen=True)
class Stop:
    reason: Literal["verified", "rough", "flat", "stuck", "refused"]
    state: State
    optimum: Optimum | None = None
    why: str = ""
    refusal: SolveError | None = None


def next_step(old: State, report: Report) -> State | Stop:
    optimum = report.optimum
    state = replace(old, scales=report.scales, near=False, arc_rounds=old.arc_rounds + 1)
    if optimum is None:
        return _recover(state, report.failure)
    boxed = optimum.minimum.boxed
    met = not (optimum.violated or old.only_conditions)
    state = replace(state, path=optimum.path, mesh=optimum.path.mesh, met=met, last=optimum)
    state = replace(state, boxed=(*old.boxed, optimum) if boxed else ())
    if old.only_conditions:
        return _seek_feasibility(state, optimum, report.start_slack)
    if boxed and old.mesh.arcs and usurped(optimum):
        return _reclaim(state, optimum, old)
    if boxed and (met or optimum.slacks.sum() < 0.9 * report.start_slack or state.survey):
        return _move_box(state, optimum)
    if not boxed and (reseeded := _reseed(state, optimum)):
        state = _keep(replace(reseeded, reseeds=state.reseeds + 1), optimum) if met else reseeded
        if state.reseeds > TUNING.reseeds and any(x.error < TUNING.loosest for x in state.kept):
            return _stuck(state, "a control does better the further it goes")
        return state
    if not met:
        state = _keep(state, optimum)
        worse = report.start_slack <= optimum.slacks.sum() and not old.near
        state = replace(state, path=old.path, mesh=old.mesh) if worse else state
        return _insist(state, optimum, old.last)
    if state.rough:
        return Stop("rough", state, optimum)
    state = replace(state, near=True)
    if stale(state.form, optimum.path, report.scales):
        return state
    state = _keep(state, optimum)
    flat = optimum.indifferent and not (optimum.settled or optimum.minimum.strict)
    if flat and state.stop_if_flat:
        return Stop("flat", replace(state, stop_if_flat=False), optimum)
    if optimum.verdict:
        return _after_verdict(state, optimum)
    if not state.survey and (state.mesh.survey or (state.surveys < 2 and has_corners(optimum))):
        return _to_arcs(state, optimum)
    return _reread(state, optimum) or _realign(state, optimum) or _refine(state, optimum)


def _stuck(state: State, why: str) -> State | Stop:
    if state.survey:
        return replace(state.survey, kept=state.kept, stop_if_flat=state.stop_if_flat)
    return Stop("stuck", state, why=why)


def _restart(state: State, **changes: object) -> State:
    """Go on from a trajectory whose multipliers mean nothing."""
    state = replace(state, near=False, **changes)  # type: ignore[arg-type]
    return replace(state, path=replace(state.path, costate=None, forces=None, multipliers=None))


def _onto(state: State, optimum: Optimum, mesh: Mesh) -> State:
    return replace(state, mesh=mesh, path=carried(optimum, mesh), reseeded_at=np.inf)


def _recover(state: State, failure: str) -> State | Stop:
    if state.failures >= TUNING.failures or state.survey:
        return _stuck(state, failure)
    state = replace(state, failures=state.failures + 1, box=state.box.narrower())
    if state.failures == 2:
        path = following(state.form, state.path).simulated()
        return replace(state, path=path, mesh=path.mesh)
    return _restart(state, mesh=halved(state.mesh) if len(state.mesh) < 30 else state.mesh)


def _coarseness(optimum: Optimum) -> Array:
    """Over what is good enough on the way. Between its few nodes a survey is rough, and may be."""
    low = optimum.path.mesh.degrees < 3
    return optimum.estimate.state_error / np.where(low, 10, 1) / TUNING.coarse


def _move_box(state: State, optimum: Optimum) -> State | Stop:
    """Centre the box on a round that it held back, and refine where that outgrew the mesh."""
    e, box, mesh = optimum.estimate, state.box, state.mesh
    if state.survey:
        shrinking = [x.minimum.walls[x.scheme.lengths] < 0 for x in state.boxed[-2:]]
        loose = (state.form.point.kinds[mesh.phase[begins(mesh.span)]] < STEPS).any(axis=1)
        twice = shrinking[0] & (len(shrinking) == 2)
        if (doubtful := loose & (twice | slivers(optimum))).any():
            fewer = along_arcs(optimum, doubtful & shrinking[-1])
            if pattern(fewer) != pattern(mesh):
                return _restart(state, mesh=fewer, boxed=())
        if state.arc_rounds > TUNING.arc_rounds:
            return _stuck(state, "the arcs do not come to rest")
        return _restart(state)
    if refusal := endless(state.boxed, state.first):
        return Stop("refused", state, refusal=refusal)
    if e.gain[e.stalled].any() and not (state.form.point.kinds == AFFINE).any():
        controls = np.where(e.stalled[:, None], e.hamiltonian.best, optimum.controls)
        if state.form.point.log.all():  # log states may move further than the box, so they follow
            path = following(state.form, optimum.path, joined(mesh.nodes, controls)).simulated()
            return _restart(state, path=path, mesh=path.mesh)
        return _restart(state, box=box.narrower(), path=carried(optimum, mesh, controls))
    state = _onto(state, optimum, refine(optimum, _coarseness(optimum)))
    return _restart(state, box=box.wider() if len(state.boxed) > 1 else box)


def _reclaim(state: State, optimum: Optimum, old: State) -> State | Stop:
    """After an arc gave way to a free one, on which its limit presses all the same."""
    mesh, tried = along_arcs(optimum), (*state.tried, pattern(old.mesh))
    if pattern(mesh) not in tried:
        return _restart(state, mesh=mesh, tried=tried, boxed=())
    if len(old.mesh) >= TUNING.cells:
        return _stuck(state, "the arcs do not come to rest")
    return replace(state, path=old.path, mesh=halved(old.mesh, MAX_DEGREE), boxed=())


def _reseed(state: State, optimum: Optimum) -> State | None:
    """Start again from better controls, for as long as that helps on this mesh."""
    e = optimum.estimate
    if state.mesh.arcs or not (state.form.point.kinds == FREE).any():
        return None  # the Hamiltonian of an affine control has no second minimum
    merit = float(optimum.minimum.data.gradient @ optimum.iterate.w) * optimum.scheme.scales.cost
    noticeable = max(e.target / 4, e.size * (1e-2 if state.rough else 1e-6 * state.mesh.survey))
    noticeable += 2 * optimum.minimum.outcome.gap * optimum.scheme.scales.cost
    if state.reseeds > 2:  # the jumps that it leaves must be resolved in between
        noticeable = max(noticeable, 1e-2 * e.residual_error.sum())
    if e.gain.sum() > noticeable and merit < state.reseeded_at - noticeable:
        better = e.gain > 1e-9 * e.gain.max()
        controls = np.where(better[:, None], e.hamiltonian.best, optimum.controls)
        box = state.box.narrower() if e.stalled.any() else state.box
        state = replace(state, box=box, reseeded_at=merit)
    elif (turned := unwrapped(optimum)) is not None:
        controls = turned
    else:
        return None
    return replace(state, path=carried(optimum, state.mesh, controls))


def _insist(state: State, optimum: Optimum, before: Optimum | None) -> State | Stop:
    """After a round that broke a condition."""
    slight = optimum.slacks.sum() < 1e-6
    if state.survey and not slight:
        return _reread(state, optimum) or _stuck(state, "the arcs cannot meet the conditions")
    on_target = optimum.slacks[state.form.point.paths :].sum()
    close = 0.9 * optimum.slacks.sum() < on_target < 1e-3 and state.path is optimum.path
    close &= optimum.minimum.strict
    if close and optimum.estimate.roughness.max() > 1 and state.polishes < 3:
        # A higher penalty would only make the most of the mesh's errors.
        state = _onto(state, optimum, improved(optimum, 30))
        return replace(state, near=True, polishes=state.polishes + 1)
    state = replace(state, polishes=0)
    if state.penalty >= TUNING.highest_penalty:
        return _stuck(state, "the conditions could not be held")
    limit = extrapolated(before, optimum) if close else None
    if limit and not limit.objection(TUNING.loosest):
        return Stop("verified", state, limit)
    if close:
        return replace(state, path=harder(state.path), penalty=STEP * state.penalty, near=True)
    seek = state.penalty >= TUNING.feasibility_from and not slight
    state = _restart(state, penalty=100 * state.penalty)
    return replace(_rebased(state), only_conditions=True) if seek else state


def _rebased(state: State) -> State:
    """Measure growth from here, and start with a fresh box."""
    first = measure(state.form, state.mesh, state.path, state.scales, shrink=False)
    return replace(state, first=first, boxed=(), box=Box(), reseeded_at=np.inf)


def _seek_feasibility(state: State, optimum: Optimum, start_slack: float) -> State | Stop:
    e, slack = optimum.estimate, optimum.slacks.sum()
    coarse = e.state_error / (1e-3 * min(slack, 1.0) + 1e-300) / (30 if state.mesh.survey else 1)
    if slack < 1e-8:
        return _rebased(_restart(state, only_conditions=False))
    if optimum.minimum.boxed and not (len(state.boxed) > 8 and slack > 0.999999 * start_slack):
        return _move_box(state, optimum)
    if coarse.max() > 1:
        return _restart(_onto(state, optimum, refine(optimum, coarse)))
    return Stop("refused", state, refusal=infeasible(optimum))


def _promise(optimum: Optimum) -> tuple[bool, bool, bool, float]:
    """Least for the answer that the judge is likeliest to accept."""
    e = optimum.estimate
    return (
        not optimum.settled,
        e.overshoot.excess.max(initial=0) > 10,
        e.state_error.max() > TUNING.coarse,  # where the cost is flat, its own error hides that
        optimum.error if not optimum.settled else min(optimum.error, TUNING.loosest),
    )


def _keep(state: State, optimum: Optimum) -> State:
    e, kept, ceiling = optimum.estimate, state.kept, state.ceiling
    if optimum.slacks.sum() > 1e-8:
        return state
    kept = tuple(sorted((*kept, optimum), key=_promise)[:4])
    within = state.mesh.survey or e.overshoot.excess.max(initial=0) <= 1
    if within and _coarseness(optimum).max() < 1:
        # A survey has no estimate of what it gains between its nodes.
        ceiling = min(ceiling, e.cost + 3 * e.error + 1e-3 * e.size * state.mesh.survey)
    return replace(state, kept=kept, ceiling=ceiling)


def _after_verdict(state: State, optimum: Optimum) -> State | Stop:
    e, objection = optimum.estimate, optimum.objection(state.tolerance)
    if not objection:
        if state.survey and e.cost > state.ceiling + e.target:
            return _stuck(state, "other arcs do better")
        return Stop("verified", state, optimum)
    assert optimum.verdict is not None
    strictness = 10 * state.strictness
    # A replay that is this far off is unstable, and no mesh would bring it back.
    if strictness > TUNING.strictest or optimum.verdict.drift > 1e-2:
        return Stop("stuck", state, why=objection)
    mesh = improved(optimum, max(strictness, 3 / max(e.excess.max(), 1e-300)))
    return _onto(replace(state, strictness=strictness), optimum, mesh)


def _to_arcs(state: State, optimum: Optimum) -> State | Stop:
    coarse = _coarseness(optimum)
    if coarse.max() > 10:
        return _onto(state, optimum, refine(optimum, coarse))
    surveys, last = state.surveys + 1, state.surveys + 1 >= TUNING.arc_attempts
    if state.mesh.survey:  # perhaps an arc is shorter than a step
        mesh = refine(optimum, np.maximum(30 * coarse, 100 * at_junctions(optimum)))
        mesh = replace(mesh, survey=not last)
    else:
        mesh = improved(optimum)
    survey = _onto(replace(state, surveys=surveys), optimum, mesh)
    if surveys < TUNING.arc_attempts - 1 and has_spike(optimum):
        return survey
    arcs = replace(state, survey=survey, arc_rounds=0, least_excess=np.inf, stale_rounds=0)
    return replace(arcs, mesh=along_arcs(optimum), near=not state.mesh.survey)


def _reread(state: State, optimum: Optimum) -> State | Stop | None:
    e = optimum.estimate
    if not state.survey:
        return None
    if state.arc_rounds > TUNING.arc_rounds:
        return _stuck(state, "the arcs do not come to rest")
    strays = (e.contact.sides != e.contact.held).any() or missed_arcs(optimum).any()
    if not (strays or e.pulling_error) or (_coarseness(optimum).max() > 1 and not optimum.violated):
        return None
    mesh, tried = along_arcs(optimum), (*state.tried, pattern(state.mesh))
    if pattern(mesh) == tried[-1]:
        return None
    if pattern(mesh) in tried or len(pattern(mesh)) > 2 * len(tried[0]) + 3:
        return _stuck(state, "the arcs do not come to rest")
    state = replace(state, tried=tried, least_excess=np.inf, stale_rounds=0)
    return _restart(state, path=optimum.path, mesh=mesh)


def _realign(state: State, optimum: Optimum) -> State | None:
    mesh = realigned(optimum) if state.survey and state.moves < TUNING.moves else None
    return replace(_onto(state, optimum, mesh), moves=state.moves + 1) if mesh else None


def _refine(state: State, optimum: Optimum) -> State | Stop:
    e = optimum.estimate
    worst = max(float(e.excess.max()), 4 * e.pulling_error / e.target)
    # Along the right arcs errors fall fast, but for the last touches of a limit.
    rounds = (
        0 if worst < state.least_excess / (4 if state.survey else 2) else state.stale_rounds + 1
    )
    state = replace(state, stale_rounds=rounds, least_excess=min(state.least_excess, worst))
    # An arc that is missing but worth next to nothing is left to a finer mesh: no survey sees it.
    doubted = state.survey and e.error > e.target
    if rounds > ((1 if worst > 100 else 4) if doubted else TUNING.stale_rounds):
        done = worst < 10 and optimum.error * e.size < e.target  # no other arcs would do better
        return _stuck(
            replace(state, survey=None) if done else state, "refining the mesh stopped helping"
        )
    coarse = _coarseness(optimum)
    if coarse.max() > 10 and e.passed.max(initial=0) > 1 and not state.mesh.arcs:
        # The answer will move yet, so there is no use in watching its limits.
        return _onto(state, optimum, refine(optimum, coarse))
    strictness = max(1.0, 3 / max(e.excess.max(), 1e-300))
    bolder = 3.0 ** min(rounds, 2) if worst < 100 else 1.0
    return _onto(state, optimum, improved(optimum, strictness if e.excess.max() <= 1 else bolder))
