"""Play what the apparatus delivers through the model, and measure what it costs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.lab.signals import Course, find_signal
from ocp.methods.answer import Answer, Notice
from ocp.result.content import Content
from ocp.result.describe import validity
from ocp.statement.declarations import Array
from ocp.statement.statement import Interval, Statement
from ocp.numerics.polynomials import Piecewise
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
        self.player, self.content, self.name = Player(statement), content, name
        physics, curves = self.player.physics, content.curves
        for missing in {*physics.controls, name} - ({*physics.names} & {*curves.names}):
            raise InputError(
                f"the model and the result do not both have {missing!r}. Name the model that "
                "made this result with --model, or solve again."
            )
        self.ideal = Schedule(content.facts.duration, curves.breaks, self._ideal)
        self.steers = bool(physics.on_control[physics.column[name]].any())
        # A signal such as eta fixes a control only together with the state.
        self.needs_state = self.steers and bool(physics.on_state[physics.column[name]].any())
        self._state = self.player.follow(self.ideal) if self.needs_state else None

    def _ideal(self, places: Array) -> Array:
        series = self.content.curves(places)
        return np.column_stack([series[name] for name in self.player.physics.controls])

    def state(self, places: Array) -> Array:
        """The promised state, as far as the signal depends on it."""
        count = len(self.player.physics.states)
        return self._state(places) if self._state else np.zeros((len(places), count))

    def schedule(self, course: Course) -> Schedule:
        def controls(places: Array) -> Array:
            wanted, y, near = course.at(places), self.state(places), self._ideal(places)
            return self.player.controls_for(self.name, wanted, y, near, places * course.duration)

        return Schedule(course.duration, np.union1d(course.breaks, self.ideal.breaks), controls)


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
    statement, physics = player.statement, player.physics
    run = player.run(schedule, accuracy=_ACCURACY)
    places, firsts = np.unique(run.times / schedule.duration, return_index=True)
    y, u, t = run.states[firsts], _in_batches(schedule, places), places * schedule.duration
    values = physics.evaluate(y, u, t, physics.vector(statement.values))
    paths: list[Series] = [
        {"time": t} | {name: values.quantities[:, physics.column[name]] for name in physics.names}
    ]
    objective = product(statement, paths[0], schedule)
    if statement.robust:
        objective = player.objective(schedule, _ACCURACY)
        for corner in statement.corners()[1:] if statement.reach or statement.limits else ():
            shot = statement.shot(corner)
            run = player.run(schedule, shot, accuracy=_ACCURACY)
            series = player.quantities(schedule, run.states[run.edges], schedule.breaks, shot)
            paths.append({"time": schedule.breaks * schedule.duration} | series)
    if not np.isfinite([objective, *(p[n][-1] for p in paths for n in statement.reach)]).all():
        raise SolveError("unverified", "the goal is not a number at the end")
    state = Piecewise(places, np.stack([y[1:] + y[:-1], y[1:] - y[:-1]], axis=1) / 2)
    answer = Answer(statement, physics, schedule, state, objective, 0.0)
    return objective, paths, validity(answer, places, values)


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
    """The model's bounds on its controls, together with the scenario's limits."""
    physics, allowed = player.physics, dict(player.statement.limits)
    lowers, uppers, _, _ = physics.constants(physics.vector(player.statement.values))[1]
    for name, lower, upper in zip(physics.controls, lowers, uppers, strict=True):
        least, most = allowed.get(name, (lower, upper))
        allowed[name] = max(lower, least), min(upper, most)
    return allowed


def _overstepped(steering: Steering, paths: list[Series]) -> list[Notice]:
    """Rates are not checked, since every step of a DAC is infinitely fast."""
    notices, facts = [], steering.content.facts
    times = np.concatenate([path["time"] for path in paths])
    for name, (lower, upper) in bounds_and_limits(steering.player).items():
        values = np.concatenate([path[name] for path in paths])
        excess = np.maximum(lower - values, values - upper)
        k = int(np.argmax(excess))
        if name in facts.final and excess[k] > _OVERSTEP * (np.ptp(values) or abs(values[k])):
            show = find_signal(name, facts, None).show
            message = (
                f"in the replay, {name} is {show(values[k])} at t = {times[k]:.6g} s, past its "
                f"limit of {show(lower if values[k] < lower else upper)}."
            )
            notices.append(Notice("limit", message))
    return notices
