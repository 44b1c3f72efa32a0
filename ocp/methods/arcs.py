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
_STEPS_PER_SEGMENT = 7


def along_arcs(optimum: Optimum) -> Mesh:
    form, path, estimate = optimum.form, optimum.path, optimum.estimate
    mesh, nu = path.mesh, form.nu
    pressing = np.add.reduceat(estimate.pressing, mesh.first, dtype=float) > 0
    arcs: dict[int, tuple[list[float], list[int]]] = {}
    junctions: list[float] = []
    for j, kind in enumerate(form.forms):
        if kind == "affine":
            sides = pressing[:, nu + j] * 1 - pressing[:, j]
            lower, upper = form.bounds[:, j]
            level = (path.control.series[:, 0, j] - lower) / (upper - lower)
            arcs[j] = _arcs(mesh, sides, level)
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
    return Mesh(np.array(breaks), np.full(len(middles), _DEGREE), np.array(knots[:-1], int), pins)


def _runs(labels: Indices) -> list[tuple[int, int, int]]:
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    return [(a, b, int(labels[a])) for a, b in itertools.pairwise(edges)]


def _arcs(mesh: Mesh, sides: Indices, level: Array) -> tuple[list[float], list[int]]:
    """Where one control's arcs meet, and the side of each. `level` is 0 to 1 between bounds."""
    runs = _runs(sides)
    for before, (start, end, _), after in zip(runs, runs[1:], runs[2:], strict=False):
        if end - start == 1 and after[2] * before[2] == 0 and max(_free(before), _free(after)) > 2:
            sides[start] = 0  # an overshoot next to a singular arc
    runs, places, labels = _runs(sides), list[float](), list[int]()
    for i, (start, end, side) in enumerate(runs):
        neighbours = [run[2] for run in runs[max(i - 1, 0) : i] + runs[i + 1 : i + 2]]
        if side == 0 and end - start <= 2 and sorted(neighbours) == [-1, 1]:
            # A switch inside these steps: put it where it keeps the control's integral.
            share = level[start:end] if neighbours[0] > 0 else 1 - level[start:end]
            places[-1] += float(share @ mesh.widths[start:end])
        else:
            places.append(float(mesh.breaks[end]))
            labels.append(side)
    return places[:-1], labels


def _free(run: tuple[int, int, int]) -> int:
    return (run[1] - run[0]) * (run[2] == 0)


def at_junctions(optimum: Optimum) -> Mask:
    """The steps on either side of a sizeable jump of an affine control."""
    affine = np.array([kind == "affine" for kind in optimum.form.forms])
    levels = optimum.path.control.series[:, 0, affine]
    jumps = (np.abs(np.diff(levels, axis=0)) > 0.05 * np.ptp(levels, axis=0)).any(axis=1)
    beside: Mask = np.append(jumps, False) | np.append(False, jumps)
    return beside
