"""How a schedule fares when the shots vary."""

import numpy as np

from ocp.errors import SolveError
from ocp.methods.answer import Answer, Notice
from ocp.result.content import Fate, Spread
from ocp.result.describe import broken, evaluate
from ocp.statement.declarations import Array
from ocp.verification.playback import Player, product, shortfall

UNSEEN = 128
_PRIMES = (2, 3, 5, 7, 11)
_PLACES = np.linspace(0, 1, 49)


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
    player = Player(answer.statement, answer.physics)
    try:
        fate, shots = _fate(player, answer)
        other = _fate(player, nominal)[0] if nominal else None
    except SolveError as error:
        return None, [Notice("spread", f"on some shots {error.message}")]
    statement, physics, notices = answer.statement, answer.physics, []
    if (
        statement.robust == "worst"
        and shortfall(statement, fate.worst_unseen, fate.worst_corner) > 1e-4
    ):
        message = (
            f"a shot inside the spread gives {fate.worst_unseen:.6g}, which is worse than the "
            f"worst corner, {fate.worst_corner:.6g}. The objective covers only corners and centre."
        )
        notices.append(Notice("spread", message))
    times = _PLACES * answer.schedule.duration
    failures = [found for series in shots if (found := broken(statement, series, times))]
    if failures:
        message = f"on {len(failures)} of {len(shots)} shots a condition fails. On one, "
        notices.append(Notice("spread", message + failures[0][0].message))
    stacked = {name: np.array([series[name] for series in shots]) for name in physics.names}
    varied = {n: x for n, x in stacked.items() if np.isfinite(x).all() and np.ptp(x, axis=0).any()}
    places = np.linspace(0, 1, 201 if nominal else 0)
    planned = evaluate(nominal, places).quantities if nominal else None
    spread = Spread(
        *(UNSEEN, fate, other, times.tolist()),
        {name: values.min(axis=0).tolist() for name, values in varied.items()},
        {name: values.max(axis=0).tolist() for name, values in varied.items()},
        (places * (nominal or answer).schedule.duration).tolist(),
        {n: planned[:, physics.column[n]].tolist() for n in physics.names if planned is not None},
    )
    return spread, notices


def _fate(player: Player, answer: Answer) -> tuple[Fate, list[dict[str, Array]]]:
    """The objective's statistics, and every shot's quantities against time."""
    statement, schedule = player.statement, answer.schedule
    edges = np.union1d(_PLACES, schedule.breaks)
    wanted, corners, shots = np.searchsorted(edges, _PLACES), statement.corners(), []
    for offsets in [*corners, *halton(UNSEEN, len(statement.spread))]:
        values = statement.shot(offsets)
        run = player.run(schedule, values, edges, accuracy=1e-10)
        shots.append(player.quantities(schedule, run.states[run.edges[wanted]], _PLACES, values))
    results = np.array([product(statement, series, schedule) for series in shots])
    if not np.isfinite(results).all():
        raise SolveError("unverified", "the objective is not a number.")
    seen, unseen = results[: len(corners)], results[len(corners) :]
    worst = np.min if statement.maximize else np.max
    mean = float(np.exp(np.log(seen).mean())) if (seen > 0).all() else None
    low, median, high = np.percentile(unseen, [5, 50, 95]).tolist()
    fate = Fate(float(seen[0]), float(worst(seen)), mean, float(worst(unseen)), low, median, high)
    return fate, shots
