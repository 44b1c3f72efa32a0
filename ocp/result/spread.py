"""How a schedule fares when the shots vary."""

import numpy as np

from ocp.errors import SolveError
from ocp.methods.answer import Answer, Notice
from ocp.result.content import Spread, Statistics
from ocp.result.notices import evaluate, on_shot, outside
from ocp.statement.declarations import Array
from ocp.verification.judge import breaches
from ocp.verification.physics import Values
from ocp.verification.playback import product, shortfall

UNSEEN = 128
_PRIMES = (2, 3, 5, 7, 11)
_MOST = 2000  # places, beyond which no more are added
_PLACES = np.linspace(0, 1, 49)
# Of a step's lower order. The one that is kept is far better, and four digits are shown.
_ACCURACY = 1e-5


def halton(count: int, dimensions: int) -> Array:
    """Points that fill the cube [-1, 1]^dimensions more evenly than random ones."""
    points = np.zeros((count, dimensions))
    for column, base in zip(points.T, _PRIMES, strict=False):
        digits, weight = np.arange(2, count + 2), 1.0  # number 1 would be the centre again
        while digits.any():
            weight /= base
            column += weight * (digits % base)
            digits //= base
    return 2 * points - 1


def across_spread(answer: Answer, nominal: Answer | None) -> tuple[Spread | None, list[Notice]]:
    player, statement, physics = answer.player, answer.player.statement, answer.player.physics
    checked = _places(answer)
    try:
        shots = _shots(answer, checked)
        own = _statistics(answer, shots)
    except SolveError as error:
        return None, [Notice("spread", f"on some shots {error.message}")]
    other, notices = None, []
    if nominal:
        try:
            other = _statistics(nominal, _shots(nominal, nominal.schedule.breaks))
        except SolveError:
            nominal = None  # it is only a comparison
    if (
        statement.robust == "worst"
        and shortfall(statement, own.worst_unseen, own.worst_corner) > 1e-4
    ):
        message = (
            f"a shot inside the spread gives {own.worst_unseen:.6g}, which is worse than the "
            f"worst corner, {own.worst_corner:.6g}. The objective covers only corners and centre."
        )
        notices.append(Notice("spread", message))
    notices += _failures(answer, shots, checked)
    rows = np.searchsorted(checked, _PLACES)
    table = np.array([values.quantities[rows] for _, _, values in shots])
    stacked = {name: table[..., physics.column[name]] for name in physics.names}
    varied = {n: x for n, x in stacked.items() if np.isfinite(x).all() and np.ptp(x, axis=0).any()}
    places = np.linspace(0, 1, 201 if nominal else 0)
    planned = player.named(evaluate(nominal, places)) if nominal else {}
    spread = Spread(
        *(UNSEEN, own, other, (_PLACES * answer.schedule.duration).tolist()),
        {name: values.min(axis=0).tolist() for name, values in varied.items()},
        {name: values.max(axis=0).tolist() for name, values in varied.items()},
        (places * (nominal or answer).schedule.duration).tolist(),
        {name: values.tolist() for name, values in planned.items()},
    )
    return spread, notices


Shots = list[tuple[tuple[float, ...], Array, Values]]  # offsets, states and values at `_places`


def _places(answer: Answer) -> Array:
    """Enough that straight lines between them follow the centre shot."""
    player, schedule, state = answer.player, answer.schedule, answer.states[0]
    places = np.concatenate([_PLACES, schedule.breaks, np.nextafter(schedule.joints, 0)])
    for shot in player.statement.corners():
        places = player.watched(schedule, np.unique(places), shot, even=840)
    while len(places) < _MOST:
        inner, y = places[:-1] + 0.382 * np.diff(places), state(places)
        off = np.abs(state(inner) - y[:-1] - 0.382 * np.diff(y, axis=0))
        rough = (off > 0.01 * np.ptp(y, axis=0) + 1e-12 * np.abs(y).max()).any(axis=1)
        if len(finer := np.union1d(places, inner[rough])) == len(places):
            break
        places = finer
    return places


def _shots(answer: Answer, places: Array) -> Shots:
    player, schedule = answer.player, answer.schedule
    statement, u, shots = player.statement, schedule.controls(places), []
    offsets = [*statement.corners(), *map(tuple, halton(UNSEEN, len(statement.spread)))]
    moves = np.abs(answer.states[0](places)).max(axis=0)
    states = player.run_many(schedule, offsets, places, _ACCURACY, moves)
    for shot, y in zip(offsets, states, strict=True):
        values = player.evaluate(schedule, y, places, shot, u)
        for i, rule in list(enumerate(player.physics.rules))[len(statement.model._validity) :]:
            if len(outside(rule, values.notes[:, i])):
                raise SolveError("unverified", f"{rule.message}.")
        shots.append((shot, y, values))
    return shots


def _statistics(answer: Answer, shots: Shots) -> Statistics:
    player, statement = answer.player, answer.player.statement
    duration = answer.schedule.duration
    results = np.array([product(statement, player.named(x), duration)[-1] for _, _, x in shots])
    if not np.isfinite(results).all():
        raise SolveError("unverified", "the objective is not a number.")
    seen, unseen = results[:-UNSEEN], results[-UNSEEN:]
    worst = np.min if statement.maximize else np.max
    mean = float(np.exp(np.log(seen).mean())) if (seen > 0).all() else None
    percentiles = np.percentile(unseen, [5, 50, 95]).tolist()
    return Statistics(float(seen[0]), float(worst(seen)), mean, float(worst(unseen)), *percentiles)


def _failures(answer: Answer, shots: Shots, places: Array) -> list[Notice]:
    """Conditions that some shots break, and corners that leave a valid range unlike the centre."""
    player, schedule = answer.player, answer.schedule
    u, ends, notices = schedule.controls(places), player.intervals(schedule.chosen), []
    found = [breaches(player, schedule, y, places, x, u, ends, values) for x, y, values in shots]
    if failures := [own[0].message for own in found if own]:
        message = f"on {len(failures)} of {len(shots)} shots a condition fails. On one, "
        notices.append(Notice("spread", message + failures[0]))
    for i, rule in enumerate(player.physics.rules if not player.statement.robust else ()):
        leaving = [x for x, _, values in shots[:-UNSEEN] if len(outside(rule, values.notes[:, i]))]
        if leaving and any(leaving[0]):
            notices.append(Notice(rule.code, f"{on_shot(player, leaving[0])}{rule.message}."))
    return notices
