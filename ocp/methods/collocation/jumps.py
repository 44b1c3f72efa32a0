"""Jumps of the equations along an answer, which no derivative tells the solver about.

If an unknown moves a jump, the gradient lacks the term from that move. The solver then stops at a
point that is no optimum, and that the other checks pass, since they share the costates.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocp.errors import SolveError
from ocp.methods.collocation.optimum import Optimum
from ocp.numerics.polynomials import Piecewise
from ocp.numerics.timeline import changes
from ocp.statement.declarations import Array, Mask
from ocp.statement.statement import Statement
from ocp.verification.judge import survey_places
from ocp.verification.playback import Shot

_NOTICED = 1e-4  # of the largest value. The objective then suffers by about the square of that.


@dataclass(frozen=True)
class Jump:
    time: float
    subject: str
    steered: bool  # whether the controls move it, through a state
    parameters: set[str]  # those that move it


def jumps_of(optimum: Optimum) -> Iterator[Jump]:
    if optimum.form.player.physics.switches:
        for shot, state in zip(optimum.form.statement.shots(), optimum.undone[1], strict=True):
            yield from _on_shot(optimum, shot, state)


def _on_shot(optimum: Optimum, shot: Shot, state: Piecewise) -> Iterator[Jump]:
    player, schedule = optimum.form.player, optimum.undone[0]
    physics, p = player.physics, player.vectors(schedule.chosen, shot)
    assert physics.switches
    kernel, steered, moved = physics.switches

    def branches(places: Array) -> Array:
        given = state(places), places[:, None] * schedule.duration, p[schedule.stage(places)]
        return kernel.each(len(places), *given)[0]

    pressed = optimum.estimate.contact.sides[:, optimum.form.point.nv :].any()
    limited = [r.name for r in player.statement.requirements if r.kind in ("limit", "rate")]
    limited = limited if pressed else []

    def watched(places: Array, stages: Array, u: Array) -> Array:
        own = p[schedule.stage(stages)]
        values = physics.evaluate(state(places), u, places * schedule.duration, own)
        return np.hstack([values.rates, values.quantities[:, [physics.column[n] for n in limited]]])

    after, places = changes(branches, 0.0, 1.0), survey_places(schedule.breaks)
    after = after[(after > 1e-9) & (after < 1 - 1e-9)]
    if not len(after):
        return
    sides = after * (1 - 1e-13), after * (1 + 1e-13)
    left, right = (watched(x, after, schedule.controls(after)) for x in sides)
    size = np.abs(watched(places, places, schedule.controls(places))).max(axis=0)
    large: Mask = np.abs(right - left) > _NOTICED * size
    subjects = [*(f"the rate of {name}" for name in physics.states), *limited]
    flipped = branches(sides[0]) != branches(sides[1])
    for k in np.flatnonzero(large.any(axis=1)).tolist():
        names = np.array(physics.parameters)[moved[flipped[k]].any(axis=0)]
        time, subject = after[k] * schedule.duration, subjects[np.argmax(large[k])]
        yield Jump(float(time), subject, bool(steered[flipped[k]].any()), set(names.tolist()))


def _pinned_until(statement: Statement) -> float:
    """The time up to which no unknown length stretches the mesh."""
    stages = statement.phases
    free = [x.duration[0] < x.duration[1] for x in stages]
    if statement.fixed_duration and sum(free) <= 1:
        free = [False] * len(stages)
    for i, stage in enumerate(stages):
        if free[i] or (stage.shape and stage.shape.spacing == "free" and stage.shape.segments > 1):
            return sum(x.duration[0] for x in stages[:i]) * (1 + 1e-12)
    return np.inf


def moving_jump(optimum: Optimum, converged: bool = True) -> tuple[str, str] | None:
    """The first jump that an unknown moves, and the remedy."""
    statement = optimum.form.statement
    # In a least time alone the lost term only scales the multipliers, if the solver gets there.
    hurried = statement.powers.keys() == {"duration"} and len(statement.phases) == 1
    hurried &= converged and not (statement.phases[0].shape or statement.choose)
    for jump in jumps_of(optimum):
        chosen = sorted(jump.parameters & statement.choose.keys())
        if jump.steered or chosen or (jump.time > _pinned_until(statement) and not hurried):
            mover = "the controls" if jump.steered else chosen[0] if chosen else "a free time"
            end = "a reach" if jump.steered else "its duration"
            return (
                f"The model jumps at t = {jump.time:.5g}, in {jump.subject}, and the solver cannot "
                f"see what it would gain by moving that with {mover}",
                f"Make what jumps a parameter that a new stage sets, and end the stage before by "
                f"{end}. Or round the step with casadi.tanh.",
            )
    return None


def check_jumps(optimum: Optimum) -> None:
    if found := moving_jump(optimum):
        raise SolveError("unverified", "no schedule passed the checks. " + ". ".join(found))
