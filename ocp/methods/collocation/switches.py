"""Where an affine control switches, read off a solution in steps."""

import itertools

import numpy as np

from ocp.methods.collocation.optimum import Optimum
from ocp.scheme.point import AFFINE
from ocp.statement.declarations import Array, Indices


def runs(labels: Indices) -> list[tuple[int, int, int]]:
    """(start, end, label) of each run of equal labels."""
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    return [(a, b, int(labels[a])) for a, b in itertools.pairwise(edges)]


def switches(
    breaks: Array, levels: Array, bounds: Array, scale: float
) -> tuple[list[float], list[int]]:
    """Where one control's arcs meet, and the side of each."""
    sides = (levels >= bounds[1] - 1e-3 * scale) * 1 - (levels <= bounds[0] + 1e-3 * scale)
    found, places, labels = runs(sides), list[float](), list[int]()

    def share(step: int, pinned: int, beyond: int) -> float:
        """The part of a step next to a pinned arc that belongs to it, by the control's integral."""
        part = (levels[step] - levels[beyond]) / (levels[pinned] - levels[beyond])
        return float(np.clip(np.nan_to_num(part), 0, 0.999) * (breaks[step + 1] - breaks[step]))

    for i, (start, end, side) in enumerate(found):
        first, last = i == 0, i == len(found) - 1
        place = float(breaks[end])
        if (
            side == 0
            and end - start <= 2
            and not (first or last)
            and found[i - 1][2] != found[i + 1][2]
        ):
            places[-1] += sum(share(step, start - 1, end) for step in range(start, end))  # a switch
            continue
        if side == 0 and end - start > 2:
            if not first:
                places[-1] += share(start, start - 1, start + 1)
            if not last:
                place -= share(end - 1, end, end - 2)
        places.append(place)
        labels.append(side)
    return places[:-1], labels


def has_spike(optimum: Optimum) -> bool:
    """Whether some step stands out from both neighbours, short of a bound: an arc is inside it."""
    form, path = optimum.form, optimum.path
    for k, j in np.argwhere(form.point.kinds == AFFINE):
        levels = path.control.series[path.mesh.phase == k, 0, j]
        steps, size = np.diff(np.pad(levels, 1, "reflect")), np.ptp(levels)
        height = np.minimum(np.abs(steps[1:]), np.abs(steps[:-1])) * (steps[1:] * steps[:-1] < 0)
        room = np.minimum(levels - form.bounds[k, 0, j], form.bounds[k, 1, j] - levels)
        noticeable = size > 1e-3 * optimum.scheme.scales.whole[k, j]
        if noticeable and (height * (room > 1e-3 * size) > 0.2 * size).any():
            return True
    return False
