"""The judge: play an answer through the user's own model, and check the user's own conditions.

It sees a schedule and the states that were promised, and nothing of how they were found. So a
wrong transformation of the problem cannot verify itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ocp.numerics.polynomials import Piecewise, lobatto
from ocp.statement.declarations import Array
from ocp.statement.statement import Requirement
from ocp.verification.physics import Values
from ocp.verification.playback import Player, Schedule, Shot, overall, product

# A condition is broken if no change of the states and controls by this fraction would mend it.
OPTIMUM_SLACK = 3e-5
TABLE_SLACK = 3e-4  # for a given schedule: straight lines between rows are no more exact
_RATE_SLACK = 1.001
_RATE_SHARE = 2e-3  # of an optimum's slack, since its rates have their own
_NEAR_MISS = 0.05  # of the range of a quantity


@dataclass(frozen=True)
class Breach:
    requirement: Requirement
    time: float
    value: float  # for a rate, how many times too fast
    message: str


@dataclass(frozen=True)
class Verdict:
    objective: float  # as replayed; NaN if the replay did not get to the end
    drift: float  # the largest gap between replayed and promised states, over their sizes
    drifted: str  # which state that is, and when
    gaps: Array  # (break, shot and state): replayed less promised
    breaches: list[Breach] = field(default_factory=list)
    # By (kind, name, stage, shot) of a start or reach: its value, and its distance from an end.
    misses: dict[tuple[str, str, int, int], tuple[float, float]] = field(default_factory=dict)
    # A place where the schedule could have ended with a better objective, and whether it meets
    # the final conditions there or only comes near them.
    earlier: tuple[float, bool] | None = None
    retreat: float = 0.0  # the most that it draws back from them, over the distance at its start


def survey_places(breaks: Array) -> Array:
    """Enough places to find any excursion, with one on each side of every break."""
    sigma = lobatto(int(np.clip(1500 // len(breaks), 3, 24)))
    places = breaks[:-1, None] + np.diff(breaks)[:, None] * sigma
    places[:, -1] = np.append(np.nextafter(breaks[1:-1], 0), 1.0)
    return places.ravel()


def judge(
    player: Player,
    schedule: Schedule,
    promised: Sequence[Piecewise],
    scales: Array,
    accuracy: float,
    restart: bool = False,
) -> Verdict:
    """`promised` has the states of each shot, and `scales` their typical changes. A step of the
    replay may be off by `accuracy` times those.

    With `restart`, each segment starts from its promised state. That serves where any error grows
    exponentially, and leaves it to the caller to say what the gaps are worth.
    """
    statement, physics, breaks = player.statement, player.physics, schedule.breaks
    places, ends = (
        player.watched(schedule, survey_places(breaks)),
        player.intervals(schedule.chosen),
    )
    u, times, stage = schedule.controls(places), places * schedule.duration, schedule.stage(places)
    gaps, drifts, objectives, misses, found = [], [], [], [], []
    values: dict[tuple[str, str, int, int], tuple[float, float]] = {}
    for number, (shot, state) in enumerate(zip(statement.shots(), promised, strict=True)):
        y, at_breaks = state(places), state(breaks, before=True)
        sizes = scales.reshape(len(promised), -1)[number]
        run = player.attempt(schedule, shot, None, accuracy, sizes, at_breaks if restart else None)
        if not run.complete:
            return Verdict(np.nan, np.inf, f"it stops at t = {run.times[-1]:.5g}", at_breaks)
        gap = run.states[run.edges] - at_breaks
        gaps.append(gap)
        drifts.append(np.abs(gap) / sizes)
        if not restart:
            y = y + np.column_stack([np.interp(places, breaks, column) for column in gap.T])
        table = player.evaluate(schedule, y, places, shot, u)
        series = player.named(table)
        objectives.append(product(statement, series, times))
        found += breaches(player, schedule, y, places, shot, u, ends, table, sizes)
        for r, (lower, upper) in zip(statement.requirements, ends, strict=True):
            if r.kind in ("start", "reach"):
                own = series[r.name][stage == r.stage]
                key, value = (r.kind, r.name, r.stage, number), own[0 if r.kind == "start" else -1]
                entry = value, min(abs(value - lower), abs(value - upper))
                values[key] = min(values.get(key, entry), entry)
                if r.kind == "reach" and r.stage == stage[-1]:
                    miss = np.maximum(np.maximum(lower - own, own - upper), 0)
                    misses.append(miss / (np.ptp(own) or 1.0))
    goal, worst = overall(statement, np.array(objectives)), np.max(drifts, axis=0)
    k, i = np.unravel_index(np.argmax(worst), worst.shape)
    drifted = (
        f"{physics.states[i]} is off by {worst[k, i]:.0e} of its size at "
        f"t = {breaks[k] * schedule.duration:.5g}"
    )
    last = stage == stage[-1]
    earlier = _earlier(player, schedule, places[last], goal[last], misses)
    retreats = [(x - np.minimum.accumulate(x)).max() / x[0] for x in misses if x[0] > 0]
    return Verdict(
        *(float(goal[-1]), worst[k, i], drifted, np.hstack(gaps), found, values, earlier),
        retreat=min(retreats, default=0.0),
    )


def _earlier(
    player: Player, schedule: Schedule, places: Array, goal: Array, misses: list[Array]
) -> tuple[float, bool] | None:
    statement = player.statement
    if statement.fixed_duration:
        return None
    shortest = places[0] * schedule.duration + statement.phases[-1].duration[0]
    gain = (goal - goal[-1]) * (1 if statement.maximize else -1) / (abs(goal[-1]) or 1.0)
    allowed = (places * schedule.duration > max(shortest, statement.duration[0])) & (gain > 1e-5)
    miss = np.sum(misses, axis=0) if misses else 0 * places
    least = np.append(False, miss[1:] < miss[:-1]) & np.append(miss[:-1] <= miss[1:], False)
    # A dip counts if the trajectory truly leaves again, and is not round-off on the way in.
    dips = least & (miss < _NEAR_MISS) & (np.maximum.accumulate(miss[::-1])[::-1] > 2 * miss + 1e-4)
    candidates = allowed & ((miss == 0) | dips)
    if not candidates.any():
        return None
    best = int(np.argmax(np.where(candidates, gain, -np.inf)))
    return float(places[best]), bool(miss[best] == 0)


def breaches(
    player: Player,
    schedule: Schedule,
    y: Array,
    places: Array,
    shot: Shot = (),
    u: Array | None = None,
    intervals: Array | None = None,
    values: Values | None = None,
    sizes: Array | None = None,
) -> list[Breach]:
    """The requirements that one shot fails, from its state at places that rise from 0 to 1.

    The controls, the requirements in numbers and the model's values may be given, to save work.
    The `sizes` of the states are given for an optimum, which is held to more than a table.
    """
    statement, physics = player.statement, player.physics
    u = schedule.controls(places) if u is None else u
    table, leeway = (values or player.evaluate(schedule, y, places, shot, u)).quantities, None
    intervals = player.intervals(schedule.chosen) if intervals is None else intervals
    slack = TABLE_SLACK if sizes is None else OPTIMUM_SLACK
    times, stage, found = places * schedule.duration, schedule.stage(places), []
    for r, ends in zip(statement.requirements, intervals, strict=True):
        own = np.flatnonzero(stage == r.stage)
        if r.kind in ("start", "reach"):
            own = own[:1] if r.kind == "start" else own[-1:]
        elif r.kind == "rate" and r.stage and _runs_on(player, r):
            own = np.append(own[0] - 1, own)
        q = table[own, physics.column[r.name]]
        if r.kind == "rate":  # how far it outruns the fastest ramp from any earlier point
            ahead = np.array([q, -q]) - _RATE_SLACK * ends[1] * times[own]
            beyond = (ahead - np.minimum.accumulate(ahead, axis=1)).max(axis=0)
        else:
            beyond = np.maximum(ends[0] - q, q - ends[1])
        if (beyond <= 1e-12 * np.abs(q)).all():
            continue
        if leeway is None:
            leeway = _response(player, schedule, y, places, u, shot, sizes, table)
        share = _RATE_SHARE if r.kind == "rate" and sizes is not None else 1.0
        excess = beyond - share * slack * leeway[own, physics.column[r.name]] - 1e-12 * np.abs(q)
        if not (excess <= 0).all():
            found.append(_breach(player, r, times[own], q, ends[1], int(np.argmax(excess))))
    return found


def _runs_on(player: Player, rate: Requirement) -> bool:
    """Whether a rate holds across the joint before its stage: only a parameter may jump there."""
    statement, physics = player.statement, player.physics
    changed = {*statement.phases[rate.stage].values, *statement.phases[rate.stage - 1].values}
    before = ("rate", rate.name, rate.stage - 1)
    return (
        any((r.kind, r.name, r.stage) == before for r in statement.requirements)
        and not (
            physics.on_parameter[physics.column[rate.name], np.isin(physics.parameters, [*changed])]
        ).any()
    )


def _response(
    player: Player,
    schedule: Schedule,
    y: Array,
    places: Array,
    u: Array,
    shot: Shot,
    sizes: Array | None,
    table: Array,
) -> Array:
    """How far each quantity moves at each place, if every state and control moves by its size."""
    ny, both, probe = y.shape[1], np.hstack([y, u]), 1e-3
    steps = np.abs(both).max(axis=0) + 0 * both
    steps[:, :ny] = np.where(player.physics.log, 1.0, steps[0, :ny]) if sizes is None else sizes
    steps[:, ny:] = np.where(u.min(axis=0) > 0, u + 1e-3 * steps[:, ny:], steps[:, ny:])
    response: Array = 1e-3 * np.ptp(table, axis=0) + 0 * table
    for direction in np.eye(both.shape[1]):
        moved = both + probe * direction * steps
        changed = player.evaluate(schedule, moved[:, :ny], places, shot, moved[:, ny:]).quantities
        response += np.nan_to_num(np.abs(changed - table), posinf=0) / probe
    return response


def _breach(player: Player, r: Requirement, times: Array, q: Array, rate: float, k: int) -> Breach:
    unit = f" {player.statement.model._quantities[r.name].unit}".rstrip()
    value, seen = q[k], f"is {q[k]:.6g}{unit}"
    if r.kind == "rate":
        slopes = np.abs(np.diff(q)) / np.maximum(np.diff(times), 1e-7 * times[-1]) / rate
        k = int(np.argmax(slopes))
        value, seen = slopes[k], f"moves {slopes[k]:.4g} times too fast"
    message = f"{r.label} is not met: {r.name} {seen} at t = {times[k]:.5g}."
    return Breach(r, float(times[k]), float(value), message)
