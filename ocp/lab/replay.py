"""Play what the apparatus delivers through the model, and measure what it costs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.lab.signals import Course, find_signal
from ocp.methods.answer import Answer, Notice
from ocp.numerics.polynomials import Piecewise
from ocp.result.content import Content
from ocp.result.notices import Survey, validity
from ocp.statement.declarations import Array
from ocp.statement.statement import Interval, Statement
from ocp.verification.playback import Player, Schedule, product, shortfall

_ACCURACY = 1e-11  # of a step; a million of them still leave the loss good to 0.001 %
_REPRODUCED = 1e-5  # of the objective
_OVERSTEP = 1e-3  # of a quantity's range along the path, by which it may pass a limit unremarked

Series = Mapping[str, Array]


@dataclass(frozen=True)
class Comparison:
    """The objective, or a quantity that the goal is to reach. `lost` is a fraction."""

    name: str
    promised: float
    replayed: float
    lost: float


@dataclass(frozen=True)
class Replay:
    objective: Comparison
    reached: list[Comparison]
    notices: list[Notice]

    @property
    def lost(self) -> float:
        return max(row.lost for row in (self.objective, *self.reached))


class Steering:
    """Turns a course of one signal into controls. The result's schedule gives the other ones."""

    def __init__(self, statement: Statement, content: Content, name: str) -> None:
        facts = content.facts
        # The apparatus is set as the result says, and the stages change when it says.
        statement = replace(statement, values=statement.values | (facts.chosen or {}), choose={})
        joints = tuple(stage.end / facts.duration for stage in (facts.stages or [])[:-1])
        self.player, self.content, self.name = Player(statement), content, name
        physics, curves = self.player.physics, content.curves
        for missing in {*physics.controls, name} - ({*physics.names} & {*curves.names}):
            raise InputError(
                f"the model and the result do not both have {missing!r}. Name the model that "
                "made this result with --model, or solve again."
            )
        self.ideal = Schedule(
            facts.duration, np.union1d(curves.breaks, joints), self._ideal, joints
        )
        self.steers = bool(physics.on_control[physics.column[name]].any())
        # A signal such as eta fixes a control only together with the state.
        self.needs_state = self.steers and bool(physics.on_state[physics.column[name]].any())
        self._state = self.player.follow(self.ideal) if self.needs_state else None

    def _ideal(self, places: Array) -> Array:
        series = self.content.curves(places)
        return (
            np.array([series[n] for n in self.player.physics.controls]).reshape(-1, len(places)).T
        )

    def state(self, places: Array) -> Array:
        """The promised state, as far as the signal depends on it."""
        count = len(self.player.physics.states)
        return self._state(places) if self._state else np.zeros((len(places), count))

    def schedule(self, course: Course) -> Schedule:
        def controls(places: Array) -> Array:
            wanted, y, near = course.at(places), self.state(places), self._ideal(places)
            p = self.player.vectors({})[self.ideal.stage(places)]
            return self.player.controls_for(self.name, wanted, y, near, places * course.duration, p)

        breaks = np.union1d(course.breaks, self.ideal.breaks)
        return Schedule(course.duration, breaks, controls, self.ideal.joints)


def replay(steering: Steering, course: Course) -> Replay:
    player, facts = steering.player, steering.content.facts
    statement, schedule = player.statement, steering.schedule(course)
    try:
        promised, planned, _ = _play(player, steering.ideal)
        replayed, paths, invalid = _play(player, schedule)
    except SolveError as error:
        cause = error.message.partition(". ")[0]
        raise SolveError(
            error.reason,
            f"in the replay, {cause}. Nothing was written. Use a finer DAC or a higher rate, "
            "or export it unchecked with --no-replay.",
        ) from None
    notices = []
    if abs(shortfall(statement, promised, facts.objective)) > max(_REPRODUCED, 10 * facts.error):
        unstable = any(notice.code == "unstable" for notice in facts.warnings)
        cause = "The system is unstable without feedback" if unstable else "Solve again"
        message = (
            f"the model no longer reproduces the result: its schedule now gives {facts.goal} = "
            f"{promised:.7g}, not {facts.objective:.7g}. The loss is from the new value. {cause}."
        )
        notices.append(Notice("model_changed", message))
    known = {notice.code for notice in facts.warnings}
    notices += [
        Notice(n.code, f"in the replay, {n.message}") for n in invalid if n.code not in known
    ]
    notices += _overstepped(steering, paths)
    reached = [_reached(name, goal, planned, paths) for name, goal in statement.reach.items()]
    lost = shortfall(statement, replayed, promised)
    return Replay(Comparison(facts.goal, promised, replayed, lost), reached, notices)


def _play(player: Player, schedule: Schedule) -> tuple[float, list[Series], list[Notice]]:
    """The objective; the path of each shot that conditions bind; where the model is not valid."""
    statement = player.statement
    run = player.run(schedule, accuracy=_ACCURACY)
    places, firsts = np.unique(run.times / schedule.duration, return_index=True)
    y, u, t = run.states[firsts], _in_batches(schedule, places), places * schedule.duration
    values = player.evaluate(schedule, y, places, (), u)
    paths: list[Series] = [{"time": t} | player.named(values)]
    objective = float(product(statement, paths[0], t)[-1])
    if statement.robust:
        objective = player.objective(schedule, _ACCURACY)
        for shot in statement.corners()[1:] if any(r.key for r in statement.requirements) else ():
            run = player.run(schedule, shot, accuracy=_ACCURACY)
            series = player.named(
                player.evaluate(schedule, run.states[run.edges], schedule.breaks, shot)
            )
            paths.append({"time": schedule.breaks * schedule.duration} | series)
    if not np.isfinite([objective, *(p[n][-1] for p in paths for n in statement.reach)]).all():
        raise SolveError("unverified", "the goal is not a number at the end")
    state = Piecewise(places, np.stack([y[1:] + y[:-1], y[1:] - y[:-1]], axis=1) / 2)
    answer = Answer(player, schedule, [state], objective, 0.0)
    return objective, paths, validity(answer, Survey(places, values, [values.notes]))


def _in_batches(schedule: Schedule, places: Array) -> Array:
    batches = np.array_split(places, 1 + len(places) // 20_000)
    return np.concatenate([schedule.controls(batch) for batch in batches])


def _reached(name: str, goal: Interval, planned: list[Series], paths: list[Series]) -> Comparison:
    """How much further from its goal the worst shot ends, as a fraction of that goal."""

    def worst(shots: list[Series]) -> tuple[float, float]:
        return max((max(goal[0] - s[name][-1], s[name][-1] - goal[1]), s[name][-1]) for s in shots)

    (before, promised), (after, replayed) = worst(planned), worst(paths)
    size = abs(min(goal, key=lambda end: abs(end - replayed))) or np.ptp(planned[0][name]) or 1.0
    return Comparison(name, promised, replayed, (max(after, 0) - max(before, 0)) / size)


def bounds_and_limits(player: Player) -> dict[str, Interval]:
    """The range that the model and the scenario leave each limited quantity, in any stage."""
    names = _limited(player)
    lowers, uppers = player.ranges({}, names).transpose(1, 2, 0)
    return {n: (a.min(), b.max()) for n, a, b in zip(names, lowers, uppers, strict=True)}


def _limited(player: Player) -> list[str]:
    declared = {limit.name for limit in player.statement.model._limits}
    own = (r for r in player.statement.requirements if r.key or r.name in declared)
    return list(
        dict.fromkeys([*(r.name for r in own if r.kind == "limit"), *player.physics.controls])
    )


def _overstepped(steering: Steering, paths: list[Series]) -> list[Notice]:
    """Rates are not checked, since every step of a DAC is infinitely fast."""
    notices, facts, names = [], steering.content.facts, _limited(steering.player)
    times = np.concatenate([path["time"] for path in paths])
    # Beside a joint, a sample may belong to either stage.
    ranges, places = steering.player.ranges({}, names), times / times.max()
    a, b = (ranges[steering.ideal.stage(places + shift)] for shift in (-1e-3, 1e-3))
    lowers, uppers = np.minimum(a, b)[:, 0].T, np.maximum(a, b)[:, 1].T
    for name, lower, upper in zip(names, lowers, uppers, strict=True):
        values = np.concatenate([path[name] for path in paths])
        excess = np.maximum(lower - values, values - upper)
        k = int(np.argmax(excess))
        if name in facts.final and excess[k] > _OVERSTEP * (np.ptp(values) or abs(values[k])):
            show = find_signal(name, facts, None).show
            message = (
                f"in the replay, {name} is {show(values[k])} at t = {times[k]:.6g} s, past its "
                f"limit of {show(lower[k] if values[k] < lower[k] else upper[k])}."
            )
            notices.append(Notice("limit", message))
    return notices
