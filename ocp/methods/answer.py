"""What every method hands on: a schedule, the states that it gives, and its objective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ocp.numerics.polynomials import Piecewise
from ocp.statement.declarations import Array
from ocp.verification.playback import ACCURATE, Player, Schedule


@dataclass(frozen=True)
class Notice:
    """A warning about an answer. The code is stable, and the message is for people."""

    code: str
    message: str


@dataclass(frozen=True)
class Improvement:
    """A new best value of a Monte-Carlo run."""

    move: int
    seconds: float
    objective: float


@dataclass(frozen=True)
class Answer:
    player: Player
    schedule: Schedule
    states: Sequence[Piecewise]  # as the player holds them: the centre shot's, then any corners'
    objective: float
    error: float
    notices: list[Notice] = field(default_factory=list)
    costates: Callable[[Array], Array] | None = None  # places -> d objective / d state
    sensitivities: Callable[[], dict[str, float]] = dict
    history: list[Improvement] = field(default_factory=list)
    knots: list[float] = field(default_factory=list)  # the times of a shape, ends included
    time_constants: dict[str, list[float | None]] = field(default_factory=dict)


def played(player: Player, schedule: Schedule) -> Answer:
    """The answer that a given schedule is. Its error is the change from a run in shorter steps."""
    objective = player.objective(schedule)
    states = [player.follow(schedule, shot) for shot in player.statement.shots()]
    finer = player.rated(schedule, [state(np.ones(1)) for state in states])
    error = max(abs(objective - finer) / (abs(objective) or 1.0), 10 * ACCURATE)
    return Answer(player, schedule, states, objective, error)
