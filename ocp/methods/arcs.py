"""Read the arcs of affine controls off a solution in steps, and lay a mesh along them.

A control that enters linearly is at one bound, at the other, or in between on a singular arc or
a limit, and it jumps from one to the next. With a movable break at each jump, every arc is smooth:
the answer converges as fast as any other, and does not ring.
"""

import itertools

import numpy as np

from ocp.methods.optimum import Optimum
from ocp.statement.declarations import Array, Indices, Mask
from ocp.transcription.mesh import Mesh

_DEGREE = 7
_FREE_DEGREE = 4  # so that a control between its bounds starts as a line, and cannot mimic a jump
_STEPS_PER_SEGMENT = 7


def along_arcs(optimum: Optimum) -> Mesh:
    form, path, estimate = optimum.form, optimum.path, optimum.estimate
    mesh, nu = path.mesh, form.nu
    pressing = np.add.reduceat(estimate.pressing, mesh.first, dtype=float) > 0
    arcs: dict[int, tuple[list[float], list[int]]] = {}
    junctions: list[float] = []
    for j, kind in enumerate(form.forms):
        if kind == "affine":
            arcs[j] = _arcs(
                mesh, path.control.series[:, 0, j], form.bounds[:, j], optimum.nlp.scales.whole[j]
            )
            junctions += arcs[j][0]
    for limited in pressing[:, 2 * nu :].T:
        for start, end, active in _runs(limited * 1):
            if active and end - start > 2:
                for k in (start, end):  # unless a control's own junction is this one
                    around = mesh.breaks[[max(k - 2, 0), min(k + 2, len(mesh))]]
                    if 0 < k < len(mesh) and not any(
                        around[0] <= x <= around[1] for x in junctions
                    ):
                        junctions.append(float(mesh.breaks[k]))

    ends = [0.0, *np.unique(np.round(junctions, 9)), 1.0]
    numbers = np.arange(len(mesh) + 1)
    breaks, knots = [0.0], []
    for a, b in itertools.pairwise(ends):  # as dense as the steps were, but fewer
        first, last = np.interp([a, b], mesh.breaks, numbers)
        count = min(int(np.ceil((last - first) / _STEPS_PER_SEGMENT)), 8)
        breaks += [*np.interp(np.linspace(first, last, count + 1)[1:-1], numbers, mesh.breaks), b]
        knots.append(len(breaks) - 1)
    middles = (np.array(breaks[1:]) + breaks[:-1]) / 2
    pins = np.zeros((len(middles), nu), np.intp)
    for j, (places, labels) in arcs.items():
        pins[:, j] = np.array(labels)[np.searchsorted(places, middles)]
    free = (pins[:, list(arcs)] == 0).any(axis=1)
    degrees = np.where(free, _FREE_DEGREE, _DEGREE)
    return Mesh(np.array(breaks), degrees, np.array(knots[:-1], int), pins)


def _runs(labels: Indices) -> list[tuple[int, int, int]]:
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    return [(a, b, int(labels[a])) for a, b in itertools.pairwise(edges)]


def _arcs(mesh: Mesh, levels: Array, bounds: Array, scale: float) -> tuple[list[float], list[int]]:
    """Where one control's arcs meet, and the side of each."""
    sides = (levels >= bounds[1] - 1e-3 * scale) * 1 - (levels <= bounds[0] + 1e-3 * scale)
    runs = _runs(sides)
    for before, (start, end, _), after in zip(runs, runs[1:], runs[2:], strict=False):
        jump = abs(levels[start] - levels[start - 1]) + abs(levels[start] - levels[end])
        if (
            end - start == 1
            and before[2] == after[2] == 0
            and min(before[1] - before[0], after[1] - after[0]) > 2
            and jump < 0.2 * scale
        ):
            sides[start] = 0  # a singular arc that only touches the bound
    runs, places, labels = _runs(sides), list[float](), list[int]()

    def share(step: int, pinned: int, beyond: int) -> float:
        """The part of a step next to a pinned arc that belongs to it, by the control's integral."""
        part = (levels[step] - levels[beyond]) / (levels[pinned] - levels[beyond])
        return float(np.clip(np.nan_to_num(part), 0, 0.999) * mesh.widths[step])

    for i, (start, end, side) in enumerate(runs):
        first, last = i == 0, i == len(runs) - 1
        place = float(mesh.breaks[end])
        if (
            side == 0
            and end - start <= 2
            and not (first or last)
            and runs[i - 1][2] != runs[i + 1][2]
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


def at_junctions(optimum: Optimum) -> Mask:
    """The steps on either side of a sizeable jump of an affine control."""
    levels = optimum.path.control.series[:, 0, optimum.form.affine]
    jumps = (np.abs(np.diff(levels, axis=0)) > 0.05 * np.ptp(levels, axis=0)).any(axis=1)
    beside: Mask = np.append(jumps, False) | np.append(False, jumps)
    return beside


def has_spike(optimum: Optimum) -> bool:
    """Whether some step stands out from both neighbours, short of a bound: an arc is inside it."""
    form = optimum.form
    for j in np.flatnonzero(form.affine):
        levels = optimum.path.control.series[:, 0, j]
        steps, size = np.diff(np.pad(levels, 1, "reflect")), np.ptp(levels)
        height = np.minimum(np.abs(steps[1:]), np.abs(steps[:-1])) * (steps[1:] * steps[:-1] < 0)
        inside = np.minimum(levels - form.bounds[0, j], form.bounds[1, j] - levels) > 1e-3 * size
        if size > 1e-3 * optimum.nlp.scales.whole[j] and (height * inside > 0.2 * size).any():
            return True
    return False
