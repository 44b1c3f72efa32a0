"""The judge: play an answer through the user's own model, and check the user's own conditions.

It sees a schedule and the states that were promised, and nothing of how they were found. So a
wrong transformation of the problem cannot verify itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ocp.numerics.polynomials import Piecewise, lobatto, locate
from ocp.numerics.stacks import Member, Number, members
from ocp.statement.declarations import Array
from ocp.statement.statement import Requirement, Statement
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
    member: Member = ()  # in a stack the requirement is the first member's, whose ends may differ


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

    @property
    def complete(self) -> bool:
        """Whether the replay got to the end."""
        return bool(self.drift < np.inf)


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
    accuracy: Number,
    restart: bool = False,
) -> list[Verdict]:
    """A verdict for each member of a stack. `promised` has the states of each shot, and `scales`
    their typical changes. A step of the replay may be off by `accuracy` times those.

    With `restart`, each segment starts from its promised state. That serves where any error grows
    exponentially, and leaves it to the caller to say what the gaps are worth.
    """
    statement, physics, breaks = player.statement, player.physics, schedule.breaks
    places, ends = (
        player.watched(schedule, survey_places(breaks)),
        player.intervals(schedule.chosen),
    )
    u, times, stage = schedule.controls(places), schedule.times(places), schedule.stage(places)
    (segments, sigma), stack = locate(breaks, places), members(times.shape[:-1])
    gaps, objectives, misses, found = [], [], [], []
    values: list[tuple[tuple[str, str, int, int], Array, Array]] = []
    for number, (shot, state) in enumerate(zip(statement.shots(), promised, strict=True)):
        y, at_breaks = state.local(segments, sigma), state(breaks, before=True)
        sizes = scales.reshape(len(promised), -1)[number]
        run = player.replay(schedule, shot, accuracy, sizes, at_breaks if restart else None)
        if not run.complete:
            stop = f"it stops at t = {run.times[-1]:.5g}"
            return [Verdict(np.nan, np.inf, stop, at_breaks[k]) for k in stack]
        gaps.append(gap := run.states[run.edges].swapaxes(0, -2) - at_breaks)
        if not restart:
            y = y + gap[..., segments, :] + sigma[:, None] * np.diff(gap, axis=-2)[..., segments, :]
        table = player.evaluate(schedule, y, places, shot, u)
        series = player.named(table)
        objectives.append(product(statement, series, times))
        found += breaches(player, schedule, y, places, shot, u, ends, table, sizes)
        for i, r in enumerate(statement.requirements):
            if r.kind in ("start", "reach"):
                own, lower, upper = series[r.name][..., stage == r.stage], *_sides(ends, i)
                value = own[..., [0 if r.kind == "start" else -1]]
                distance = np.minimum(np.abs(value - lower), np.abs(value - upper))
                values.append(((r.kind, r.name, r.stage, number), value, distance))
                if r.kind == "reach" and r.stage == stage[-1]:
                    miss = np.maximum(np.maximum(lower - own, own - upper), 0)
                    extent = np.ptp(own, axis=-1, keepdims=True)
                    misses.append(miss / np.where(extent == 0, 1.0, extent))
    goal, gap = overall(statement, np.array(objectives)), np.concatenate(gaps, -1)
    drifts, clock, last = np.abs(gap) / scales, schedule.times(breaks), stage == stage[-1]

    def verdict(k: Member) -> Verdict:
        at, i = divmod(int(drifts[k].argmax()), len(scales))
        drift, name = drifts[k][at, i], physics.states[i % len(physics.states)]
        drifted = f"{name} is off by {drift:.0e} of its size at t = {clock[k][at]:.5g}"
        nearest: dict[tuple[str, str, int, int], tuple[float, float]] = {}
        for key, value, distance in values:
            entry = value[k][0], distance[k][0]
            nearest[key] = min(nearest.get(key, entry), entry)
        own, missed, earlier = player.part(k).statement, [x[k] for x in misses], None
        if not own.fixed_duration:
            earlier = _earlier(own, times[k][last], goal[k][last], missed)
        retreats = [(x - np.minimum.accumulate(x)).max() / x[0] for x in missed if x[0] > 0]
        return Verdict(
            *(float(goal[k][-1]), drift, drifted, gap[k], [x for x in found if x.member == k]),
            *(nearest, earlier, min(retreats, default=0.0)),
        )

    return [verdict(k) for k in stack]


def _sides(intervals: Array, requirement: int) -> tuple[Array, Array]:
    """Its two ends, with an axis for places."""
    return intervals[..., requirement, :1], intervals[..., requirement, 1:]


def _earlier(
    statement: Statement, times: Array, goal: Array, misses: list[Array]
) -> tuple[float, bool] | None:
    """The times are those of the last stage."""
    shortest = times[0] + statement.phases[-1].duration[0]
    gain = (goal - goal[-1]) * (1 if statement.maximize else -1) / (abs(goal[-1]) or 1.0)
    allowed = (times > max(shortest, statement.duration[0])) & (gain > 1e-5)
    miss = np.sum(misses, axis=0) if misses else 0 * times
    least = np.append(False, miss[1:] < miss[:-1]) & np.append(miss[:-1] <= miss[1:], False)
    # A dip counts if the trajectory truly leaves again, and is not round-off on the way in.
    dips = least & (miss < _NEAR_MISS) & (np.maximum.accumulate(miss[::-1])[::-1] > 2 * miss + 1e-4)
    candidates = allowed & ((miss == 0) | dips)
    if not candidates.any():
        return None
    best = int(np.argmax(np.where(candidates, gain, -np.inf)))
    return float(times[best] / times[-1]), bool(miss[best] == 0)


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
    times, stage, found = schedule.times(places), schedule.stage(places), []
    for i, r in enumerate(statement.requirements):
        own = np.flatnonzero(stage == r.stage)
        if r.kind in ("start", "reach"):
            own = own[:1] if r.kind == "start" else own[-1:]
        elif r.kind == "rate" and r.stage and _runs_on(player, r):
            own = np.append(own[0] - 1, own)
        q, (lower, upper) = table[..., own, physics.column[r.name]], _sides(intervals, i)
        if r.kind == "rate":  # how far it outruns the fastest ramp from any earlier point
            ahead = np.array([q, -q]) - _RATE_SLACK * upper * times[..., own]
            beyond = (ahead - np.minimum.accumulate(ahead, axis=-1)).max(axis=0)
        else:
            beyond = np.maximum(lower - q, q - upper)
        if (beyond <= 1e-12 * np.abs(q)).all():
            continue
        if leeway is None:
            leeway = _response(player, schedule, y, places, u, shot, sizes, table)
        share = slack * (_RATE_SHARE if r.kind == "rate" and sizes is not None else 1.0)
        excess = beyond - share * leeway[..., own, physics.column[r.name]] - 1e-12 * np.abs(q)
        met = (excess <= 0).all(axis=-1)
        for k in members(met.shape):
            if not met[k]:
                worst = int(np.argmax(excess[k]))
                breach = _breach(player, r, times[k][own], q[k], upper[k][0], worst)
                found.append(replace(breach, member=k))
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
    ny, both, probe = y.shape[-1], np.concatenate([y, u], -1), 1e-3
    steps, positive = np.abs(both).max(-2, keepdims=True) + 0 * both, u.min(-2, keepdims=True) > 0
    steps[..., :ny] = np.where(player.physics.log, 1.0, steps[..., :ny]) if sizes is None else sizes
    steps[..., ny:] = np.where(positive, u + 1e-3 * steps[..., ny:], steps[..., ny:])
    response: Array = 1e-3 * np.ptp(table, axis=-2, keepdims=True) + 0 * table
    for direction in np.eye(both.shape[-1]):
        moved = np.split(both + probe * direction * steps, [ny], axis=-1)
        changed = player.evaluate(schedule, moved[0], places, shot, moved[1]).quantities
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
