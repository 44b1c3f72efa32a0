"""Search from one start after another, until an optimum is verified and no rival beats it."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.methods.collocation.controller import Stop
from ocp.methods.collocation.jumps import check_jumps
from ocp.methods.collocation.optimum import Optimum
from ocp.methods.collocation.pressing import rates
from ocp.methods.collocation.refusals import Runaway, endless, unverified
from ocp.methods.collocation.rounds import Effort, begin, descend, salvaged
from ocp.methods.collocation.sketch import Sketch, first_sketch, tilted
from ocp.methods.collocation.starts import starts
from ocp.methods.collocation.trial import Trial, following, joined, skeleton, translated
from ocp.scheme.formulation import Formulation, formulate
from ocp.scheme.mesh import Trajectory
from ocp.scheme.point import AFFINE
from ocp.statement.declarations import Array
from ocp.statement.statement import Shape, Stage, Statement

Owner = TypeVar("Owner", Statement, Stage)

_RETREAT = 0.3  # of the way to the final conditions


def optimise(
    statement: Statement,
    tolerance: float,
    effort: Effort | None = None,
    attempts: int | None = None,
    like: Optimum | None = None,
) -> Optimum:
    """`attempts` limits the number of starts. The first is `like` another problem's optimum."""
    form, effort = formulate(statement), effort or Effort()
    sketch, refusals = first_sketch(form), list[SolveError]()
    shaped = any(stage.shape for stage in statement.phases) and form.point.nv
    candidates = itertools.chain(_from_free_form(sketch, effort) if shaped else (), starts(sketch))
    if like:
        candidates = itertools.chain([_like(form, like).simulated()], candidates)
    for start in itertools.islice(candidates, attempts):
        try:
            return _unrivalled(sketch, _search(form, start, tolerance, effort), tolerance, effort)
        except SolveError as refusal:
            if refusal.reason == "unbounded":
                raise
            refusals.append(refusal)
        if effort.late:
            break
        effort.work /= 2  # each further start gets less
    for first in (x for x in refusals if x.reason == "infeasible"):
        if form not in effort.feasible and not effort.late:
            raise first
    message = "a schedule meets the conditions, but no best one passed the checks. Try a guess."
    others = (x for x in refusals if x.reason == "unverified")
    raise effort.fault or next(others, SolveError("unverified", message))


def _search(form: Formulation, start: Trajectory, tolerance: float, effort: Effort) -> Optimum:
    shapeless = not any(stage.shape for stage in form.statement.phases)
    stop = descend(replace(begin(form, start, tolerance), stop_if_flat=shapeless), effort)
    if stop.reason == "flat":
        assert stop.optimum is not None
        e = stop.optimum.estimate
        margin = e.target / 2 + 3 * e.error * stop.optimum.path.mesh.survey
        for simple in _simple(stop.optimum, tolerance, effort):
            if simple.indifferent and simple.estimate.cost <= e.cost + margin:
                return simple
            if simple.estimate.cost < e.cost - 20 * margin:  # it was a ledge
                return _search(form, _like(form, simple).simulated(), tolerance, effort)
        stop = descend(stop.state, effort)
    return _outcome(stop)


def _outcome(stop: Stop) -> Optimum:
    if stop.refusal:
        raise stop.refusal
    if stop.optimum:
        return stop.optimum
    best, objection = salvaged(stop)
    if best:
        return best
    raise endless(stop.state.boxed, stop.state.first, last_chance=True) or unverified(
        stop.state.form, stop.state.last, stop.why, objection
    )


def _simple(flat: Optimum, tolerance: float, effort: Effort) -> Iterator[Optimum]:
    """Among many schedules that are equally good, there may be one of a few straight lines."""
    for segments in (1, 2, 4, 8):
        with suppress(SolveError):
            form = formulate(replace(flat.form.statement, shape=Shape("linear", segments)))
            yield _search(form, _like(form, flat).simulated(), tolerance, effort)


def _like(form: Formulation, other: Optimum, until: float = 1.0, part: float = 1.0) -> Trial:
    """The schedule of another problem's optimum in this one's variables.

    It is cut off at the place `until`, and of what is left a first `part` is stretched to fill it.
    """
    schedule, (state, *_) = other.undone
    player, mesh = other.form.player, other.path.mesh

    def quantities(places: Array) -> Mapping[str, Array]:
        places = places * until * part
        return player.named(player.evaluate(schedule, state(places), places))

    pieces = skeleton(form, np.append(mesh.ends(mesh.phase)[:-1] / until, 1.0))
    duration = max(schedule.duration * until, form.statement.duration[0])
    return translated(form, quantities, pieces, duration, other.path.statics)


def _from_free_form(sketch: Sketch, effort: Effort) -> Iterator[Trajectory]:
    """A control can be a poor unknown, so a shape starts from a rough optimum without it.

    A robust one takes that of its hardest shot, which is gentle on the others. If there is none
    because the state runs away, that of a shorter duration is slowed down.
    """
    form, statement = sketch.form, sketch.form.statement
    physics = form.player.physics
    jumping = {name for j in range(len(physics.controls)) for name in physics.stand_ins(j)}

    def unbound(owner: Owner) -> Owner:
        reach = {name: ends for name, ends in owner.reach.items() if name not in jumping}
        return replace(owner, shape=None, rates={}, start={}, reach=reach)

    relaxed = replace(unbound(statement), robust=None, stages=tuple(map(unbound, statement.stages)))
    if statement.robust:
        trial = sketch.trial()
        z = trial.arguments(trial.outline.states[-1:], np.ones(1))
        terms, costs = form.at(z)
        ends = np.array([form.lower, form.upper])[:, form.point.paths :]
        misses = np.maximum(ends[0] - terms[0], terms[0] - ends[1])
        shots = [c.shot for c in form.point.conditions[form.point.paths :]]
        hardest = np.argmax(np.bincount(shots, misses, len(statement.shots())) + costs[0])
        shot = statement.shot(statement.corners()[hardest])
        relaxed = replace(relaxed, values=statement.values | {n: shot[n] for n in statement.spread})
    for _ in range(8):
        try:
            free = formulate(relaxed, sketchy=True)
            state = begin(free, next(starts(first_sketch(free))), 1e-4)
            stop = descend(replace(state, rough=True), effort, rounds=20)
            if stop.refusal:
                raise stop.refusal
        except Runaway:
            if relaxed.duration[1] == np.inf or relaxed.stages:
                return
            relaxed = replace(
                relaxed, duration=(0.7 * relaxed.duration[1],) * 2, duration_guess=None
            )
        except (SolveError, InputError):
            return  # the shape may be just what gives the problem an optimum
        else:
            if stop.optimum:
                # A few steps or lines may overtake the gas. Then a part of the ramp is stretched.
                trials = (_like(form, stop.optimum, part=0.75**k) for k in range(12))
                yield next((x for x in trials if x.sound), _like(form, stop.optimum)).simulated()
            return


def _unrivalled(sketch: Sketch, optimum: Optimum, tolerance: float, effort: Effort) -> Optimum:
    """Start again from each rival, until none does better."""
    for turn in range(6):
        for rival in _rivals(sketch, optimum, first=not turn):
            effort.work /= 2  # so that what the first search spent does not starve it
            try:
                other = _search(*rival, tolerance, effort)
            except SolveError as refusal:
                if refusal.reason == "unbounded":
                    raise
                continue
            margin = 10 * optimum.estimate.target + other.error * other.estimate.size
            if other.estimate.cost < optimum.estimate.cost - margin:
                optimum = other
                break
        else:
            break
    assert optimum.verdict is not None
    # Equal segments that are cut short no longer have the shape, so they refute only a haste.
    shape = optimum.form.statement.phases[-1].shape
    cuttable = not shape or shape.segments == 1 or shape.spacing == "free" or _hurried(optimum)
    if (earlier := optimum.verdict.earlier) and earlier[1] and cuttable:
        check_jumps(optimum)
        raise SolveError(
            "unverified",
            f"the best schedule found would do better to end at t = "
            f"{earlier[0] * optimum.path.duration:.5g}, and no optimum was verified from there. "
            "Give goal.duration a max a little above that.",
        )
    return optimum


def has_rival(optimum: Optimum) -> bool:
    return optimum.indifferent or _swings(optimum) or any(True for _ in _rivals(None, optimum))


def _hurried(optimum: Optimum) -> bool:
    statement = optimum.form.statement
    return statement.powers.get("duration", 0) * (-1 if statement.maximize else 1) > 0


def _swings(optimum: Optimum) -> bool:
    """Whether it is in a hurry, and yet draws back from its final conditions on the way."""
    return _hurried(optimum) and optimum.verdict is not None and optimum.verdict.retreat > _RETREAT


def _rivals(
    sketch: Sketch | None, optimum: Optimum, first: bool = False
) -> Iterator[tuple[Formulation, Trajectory]]:
    """Starts that may lead somewhere better, though no derivative says so."""
    form, path, e = optimum.form, optimum.path, optimum.estimate
    if optimum.verdict and optimum.verdict.earlier:
        yield form, _like(form, optimum, optimum.verdict.earlier[0]).simulated()
    if sketch and _swings(optimum):
        # An oscillation has an optimum for each number of swings.
        for share, slope in itertools.product((0.7, 0.35), (2.0, 0.0)):
            duration = max(share * path.duration, form.statement.duration[0])
            other = tilted(replace(sketch, duration=duration), 1, slope=slope)
            yield sketch.form, other.trial().simulated()
    switches = _hurried(optimum) and (form.point.kinds == AFFINE).any()
    if sketch and first and switches and not 0.5 < path.duration / sketch.duration < 2:
        # Switches have many optima, and which one is reached from a far duration is chance.
        yield sketch.form, replace(sketch, duration=path.duration).trial().drawn()
    if sketch and first and optimum.indifferent and not optimum.held_back:
        # Where a control has no effect to second order, a minimum looks like a ledge.
        yield from ((sketch.form, tilted(sketch, sign).trial().simulated()) for sign in (1, -1))
    if form.point.tied:
        # Under a shape or a rate, Pontryagin's principle is a hint and not a test. Where a control
        # has no effect but another value would have, it may be stuck, or held there.
        h = optimum.outlook
        # At full speed from its given start, or to its given end, it can be nowhere else.
        pressed = np.count_nonzero(e.contact.sides[:, rates(form.point)], axis=1) > 0
        rushing = np.cumprod(pressed) + np.cumprod(pressed[::-1])[::-1]
        if (stalled := replace(h, gain=h.gain * (rushing == 0)).stalled(10 * e.target)).any():
            values = np.where(stalled[:, None], h.best, optimum.controls)
            yield form, following(form, path, joined(path.mesh.nodes, values)).simulated()
