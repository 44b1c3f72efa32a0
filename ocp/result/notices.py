"""Warnings about a trajectory: where the model is not valid, and which conditions it breaks."""

from dataclasses import dataclass

import numpy as np

from ocp.errors import SolveError
from ocp.methods.answer import Answer, Notice
from ocp.statement.declarations import Array, Indices, Validity
from ocp.verification.judge import breaches, survey_places
from ocp.verification.physics import Values
from ocp.verification.playback import Player, Schedule, Shot

_MARGIN = 1e-5  # a path that ends on the edge of the valid range has not left it
_EVEN = 64  # steps over the duration, besides those of the mesh
_SMALL_JUMP = 0.05  # of a control that may jump anyway
_INSTANT = 1e-5  # of the duration


@dataclass(frozen=True)
class Survey:
    """The model's values on the centre shot. The last place is the end."""

    places: Array
    values: Values
    notes: list[Array]  # of the model's rules, on every shot; none if it has no rule

    def each(self, schedule: Schedule) -> "list[Survey]":
        """Those of the members of a stack, whose schedules are given."""
        times = schedule.times(self.places)
        return [
            Survey(places, Values(*[x[k] for x in self.values]), [x[k] for x in self.notes])
            for k, places in enumerate(times / times[:, -1:])
        ]


def evaluate(answer: Answer, places: Array, shot: int = 0) -> Values:
    offsets = answer.player.statement.shots()[shot]
    return answer.player.evaluate(answer.schedule, answer.states[shot](places), places, offsets)


def survey(answer: Answer, ends_only: bool = False) -> Survey:
    """At enough places to find any excursion."""
    breaks, places = answer.states[0].breaks, np.array([0.0, 1.0])
    if not ends_only:
        inside = breaks[:-1, None] + np.diff(breaks)[:, None] * np.array([0, 0.5, 1 - 1e-9])
        # Each segment gets as many as it would in the member of a stack that stretches it most.
        times = np.atleast_2d(answer.schedule.times(breaks))
        ends = np.append(0.0, np.cumsum((np.diff(times) / times[:, -1:]).max(axis=0)))
        even = np.interp(np.linspace(0, ends[-1], 1 + round(_EVEN * ends[-1])), ends, breaks)
        places = answer.player.watched(answer.schedule, np.sort(np.append(inside, even)))
    player, u = answer.player, answer.schedule.controls(places)
    shots = zip(player.statement.shots(), answer.states[: None if player.physics.rules else 1])  # noqa: B905
    values = [player.evaluate(answer.schedule, y(places), places, shot, u) for shot, y in shots]
    return Survey(places, values[0], [x.notes for x in values if player.physics.rules])


def outside(rule: Validity, series: Array, margin: float = _MARGIN) -> Indices:
    """The points at which a rule's expression is out of its range."""
    slack = margin * min(abs(x) or np.abs(series).max() for x in (rule.lower, rule.upper))
    return np.flatnonzero((series < rule.lower - slack) | (series > rule.upper + slack))


def on_shot(player: Player, shot: Shot) -> str:
    names = zip(player.statement.spread, shot, strict=False)
    sides = ", ".join(f"{'high' if x > 0 else 'low'} {name}" for name, x in names if x)
    return f"on the corner with {sides}, " * bool(sides)


def model_notices(answer: Answer, seen: Survey) -> list[Notice]:
    return validity(answer, seen) + _first_jumps(answer, seen) + _collapsed(answer)


def validity(answer: Answer, seen: Survey) -> list[Notice]:
    """A warning for each rule of the model that fails on some shot, with the time when it does."""
    player, model, places = answer.player, answer.player.statement.model, seen.places
    found: dict[int, Notice] = {}
    for shot, notes in enumerate(seen.notes):
        for i, rule in enumerate(player.physics.rules):
            fatal = i >= len(model._validity)
            if i in found or not len(
                points := outside(rule, notes[:, i], 1e-12 if fatal else _MARGIN)
            ):
                continue
            left, right = places[max(points[0] - 1, 0)], places[points[0]]
            for _ in range(4):
                grid = np.linspace(left, right, 17)
                series = evaluate(answer, grid, shot).notes[:, i]
                first = int(np.argmax((series < rule.lower) | (series > rule.upper)))
                left, right = grid[max(first - 1, 0)], grid[first]
            when = f"{right * answer.schedule.duration:.5g} {model._clock}".strip()
            where = on_shot(player, player.statement.shots()[shot])
            found[i] = Notice(rule.code, f"{where}at t = {when}, {rule.message}.")
            if fatal:
                raise SolveError("unverified", found[i].message)
    return list(found.values())


def _first_jumps(answer: Answer, seen: Survey) -> list[Notice]:
    """A control that does not start where the apparatus has it, though no start was asked for."""
    player, physics, model = answer.player, answer.player.physics, answer.player.physics.model
    own, notices = [r for r in player.statement.requirements if r.stage == 0], []
    for name, declared in model._before.items():
        j, unit = physics.controls.index(name), model._quantities[name].unit
        kinds = {r.kind for r in own if physics.on_control[physics.column[r.name], j]}
        before = physics.numbers(player.vectors(answer.schedule.chosen)[0], [declared])[-1]
        first = seen.values.quantities[0, physics.column[name]]
        least = 1e-4 if "rate" in kinds else _SMALL_JUMP
        if "start" not in kinds and abs(first - before) > least * max(abs(before), abs(first)):
            steady = "rate" in kinds or player.statement.phases[0].shape
            message = (
                f"{name} jumps at t = 0, from {before:.4g} to {f'{first:.4g} {unit}'.strip()}. To "
                f"start where the apparatus is, give goal.start.{name}"
                f"{'' if steady else ', with a rate or a shape'}."
            )
            notices.append(Notice("jump", message))
    return notices


def _collapsed(answer: Answer) -> list[Notice]:
    """A free segment that has shrunk to nothing is a jump, in a shape that should have none."""
    if not answer.knots:
        return []
    schedule, statement = answer.schedule, answer.player.statement
    knots = np.array(answer.knots) / schedule.duration
    for i in np.flatnonzero(np.diff(knots) < _INSTANT):
        shape = statement.phases[schedule.stage(knots[i : i + 2].mean(keepdims=True))[0]].shape
        if not shape or shape.spacing != "free" or shape.kind == "steps":
            continue
        values = schedule.controls(knots)
        large = np.abs(values[i + 1] - values[i]) > _SMALL_JUMP * np.ptp(values, axis=0)
        for j in np.flatnonzero(large):
            name = answer.player.physics.controls[j]
            message = (
                f"segment {i + 1} has shrunk to nothing, so {name} jumps at t = "
                f"{answer.knots[i]:.5g}. If the apparatus cannot follow, give limits.{name}.rate."
            )
            return [Notice("jump", message)]
    return []


def unmet(answer: Answer) -> list[Notice]:
    """The conditions of a problem that a schedule fails, if it was not made to meet them."""
    player, found = answer.player, dict[str, Notice]()
    for shot, state in zip(player.statement.shots(), answer.states, strict=False):
        places = player.watched(answer.schedule, survey_places(state.breaks), shot)
        for breach in breaches(player, answer.schedule, state(places), places, shot):
            code = "reach" if breach.requirement.kind == "reach" else "limit"
            notice = Notice(code, on_shot(player, shot) + breach.message)
            found.setdefault(breach.requirement.label, notice)
    return list(found.values())
