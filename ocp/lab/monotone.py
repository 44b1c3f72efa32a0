"""Cut a measured curve into monotonic parts, and tell its noise from a true turn.

A reversal is noise if the scatter nearby could give it. Each part is fitted by isotonic
regression, which is the monotonic sequence nearest to the readings in least squares.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ocp.statement.declarations import Array, Indices

_ORDERS = (2, 3, 4)  # of differences; noise is alike in all, and a smooth curve fades in the higher
_NEARBY = 11  # the fewest points over which the local scatter is taken
_MEDIAN = 0.6745  # of the size of a unit normal deviate
# As fractions of the whole range: a reversal this small is always noise, and one this large never.
_LEAST, _MOST = 1e-4, 0.1
_MOST_PER_POINT = 0.005  # few points say little of the noise, so less is put down to it


@dataclass(frozen=True)
class Part:
    """Strictly monotonic points, fitted to the readings numbered in `rows`."""

    x: Array
    y: Array
    rows: Indices
    noise: float  # of one reading


@dataclass(frozen=True)
class Turn:
    """Two readings between which the curve runs against its trend, or has two values."""

    first: int
    last: int


def monotonic_parts(x: Array, y: Array) -> tuple[list[Part], list[Turn]]:
    """The parts, widest first, and what lies between them. The readings are sorted by x, then y."""
    places, firsts, counts = np.unique(x, return_index=True, return_counts=True)
    lasts, means = firsts + counts - 1, np.add.reduceat(y, firsts) / counts
    most = np.ptp(y) * min(_MOST, _MOST_PER_POINT * len(places))
    split = y[lasts] - y[firsts] > most
    turns = [Turn(int(firsts[k]), int(lasts[k])) for k in np.flatnonzero(split)]
    noise = _noise(places, means)
    tolerance = np.full(len(places), most)
    if noise is not None:
        # The range of n normal deviates stays under 2 sqrt(2 ln n), and the noise is not sure.
        reach = (2 * math.sqrt(2 * math.log(len(places))) + 1) * np.maximum(noise, np.median(noise))
        tolerance = np.clip(reach, _LEAST * np.ptp(y), most)

    runs = []
    for stretch in np.split(np.arange(len(places)), np.flatnonzero(np.diff(split)) + 1):
        if not split[stretch[0]]:
            runs += [stretch[a : b + 1] for a, b in _runs(means[stretch], tolerance[stretch])]
    runs.sort(key=lambda run: -np.ptp(means[run]))
    rises = [means[run[-1]] > means[run[0]] for run in runs]
    upward = 2 * sum(len(run) - 1 for run, up in zip(runs, rises, strict=True) if up)
    trend = upward >= sum(len(run) - 1 for run in runs)
    parts = []
    for run, up in zip(runs, rises, strict=True):
        if up != trend:
            turns.append(Turn(int(firsts[run[0]]), int(firsts[run[-1]])))
        kept = _without_spikes(run, places, means, tolerance)
        if len(kept) > 2 or (len(kept) == 2 and len(runs) == 1):
            rows = np.arange(firsts[kept[0]], lasts[kept[-1]] + 1)
            sign, scatter = 1 if up else -1, 0.0 if noise is None else float(np.median(noise[kept]))
            points = _thinned(places[kept], sign * means[kept], counts[kept], tolerance[kept])
            fitted_x, fitted_y = isotonic(*points)
            if len(fitted_x) > 1:
                parts.append(Part(fitted_x, sign * fitted_y, rows, scatter))
    return parts, turns


def _thinned(
    x: Array, y: Array, weights: Indices, tolerance: Array
) -> tuple[Array, Array, Indices]:
    """Pool close neighbours that differ only by noise, or their slope would bend a wide gap."""
    gaps = np.diff(x)
    beside = np.maximum(np.append(0, gaps[:-1]), np.append(gaps[1:], 0))
    apart = (gaps > beside / 4) | (np.abs(np.diff(y)) > np.minimum(tolerance[1:], tolerance[:-1]))
    starts = np.flatnonzero(np.append(True, apart))
    total = np.add.reduceat(weights, starts)
    x, y = (np.add.reduceat(weights * z, starts) / total for z in (x, y))
    return x, y, total


def isotonic(x: Array, y: Array, weights: Indices) -> tuple[Array, Array]:
    """Pool adjacent points until their means rise strictly. A pool stands at its mean x."""
    pools: list[tuple[float, float, int]] = []
    for place, value, weight in zip(x.tolist(), y.tolist(), weights.tolist(), strict=True):
        while pools and pools[-1][1] >= value:
            before, former, count = pools.pop()
            weight += count
            place += (before - place) * count / weight
            value += (former - value) * count / weight
        pools.append((place, value, weight))
    places, values, _ = np.transpose(pools)
    return places, values


def _noise(x: Array, y: Array) -> Array | None:
    """The standard deviation of a reading near each point, from divided differences."""
    estimates = []
    for order in (order for order in _ORDERS if len(x) >= order + 3):
        nodes = sliding_window_view((x - x[0]) / np.ptp(x), order + 1)
        weights = np.ones(nodes.shape)
        for shift in range(1, order + 1):
            weights /= nodes - np.roll(nodes, shift, axis=1)
        sizes = np.abs((weights * sliding_window_view(y, order + 1)).sum(axis=1))
        sizes /= _MEDIAN * np.linalg.norm(weights, axis=1)
        count = min(max(_NEARBY, len(x) // 20), len(sizes))
        starts = np.arange(0, len(sizes) - count + 1, max(count // _NEARBY, 1))
        local = np.median(sliding_window_view(sizes, count)[starts], axis=1)
        estimates.append(np.interp(np.arange(len(x)), starts + (count + order - 1) / 2, local))
    return np.min(estimates, axis=0) if estimates else None


def _runs(y: Array, tolerance: Array) -> list[tuple[int, int]]:
    """The ends of each rise and fall that exceeds the noise. Flat ends belong to none."""
    values, allowed = y.tolist(), tolerance.tolist()
    corners, direction, top, bottom = [0], 0, 0, 0
    for k, value in enumerate(values):
        top, bottom = k if value > values[top] else top, k if value < values[bottom] else bottom
        if direction >= 0 and values[top] - value > max(allowed[top], allowed[k]):
            corners, direction, bottom = corners + [top] * (direction != 0), -1, k
        elif direction <= 0 and value - values[bottom] > max(allowed[bottom], allowed[k]):
            corners, direction, top = corners + [bottom] * (direction != 0), 1, k
    runs = []
    for a, b in zip(corners, [*corners[1:], len(y) - 1], strict=True):
        piece = y[a : b + 1]
        low, high = np.flatnonzero(piece == piece.min()), np.flatnonzero(piece == piece.max())
        before, after = (low, high) if low[0] < high[0] else (high, low)
        if piece.min() < piece.max():
            runs.append((a + int(before[before < after[0]][-1]), a + int(after[0])))
    return runs


def _without_spikes(run: Indices, x: Array, y: Array, tolerance: Array) -> Indices:
    """A curve flattens before it turns. A reading that shoots ahead, and is followed by a fall,
    is a slip, and must not lend its part a range that the apparatus does not have there."""
    for _ in range(2):  # each end in turn
        run = run[::-1]
        while len(run) > 2 and 0 <= (beyond := 2 * run[-1] - run[-2]) < len(x):
            a, b, end = run[-3:]
            sign = np.sign(y[end] - y[run[0]])
            ahead = sign * (y[end] - y[b]) - abs((y[b] - y[a]) * (x[end] - x[b]) / (x[b] - x[a]))
            if min(ahead, sign * (y[end] - y[beyond])) <= tolerance[end]:
                break
            run = run[:-1]
    return run
