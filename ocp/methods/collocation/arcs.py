"""Read the arcs off a solution, and lay a mesh along them.

On an arc the same bounds and limits press throughout. At a junction the control or its slope
jumps, which no polynomial follows. With each arc's length an unknown and its limits held as
equations, every arc is smooth: the answer converges as fast as any other, and does not ring.
The signs of the multipliers, and the limits that are not held, then show whether they were right.
"""

import itertools
from typing import Any

import numpy as np

from ocp.methods.collocation.optimum import Optimum
from ocp.methods.collocation.pressing import holdable, leaving, pressing, rates
from ocp.methods.collocation.refinement import jumps, refine
from ocp.methods.collocation.switches import runs, switches
from ocp.methods.collocation.tuning import TUNING
from ocp.scheme.formulation import Formulation
from ocp.scheme.limits import strays
from ocp.scheme.mesh import Arcs, Mesh, begins
from ocp.scheme.point import AFFINE, CONTINUOUS, FREE, STEPS
from ocp.statement.declarations import Array, Indices, Mask

_DEGREE = 7
_SINGULAR_DEGREE = 4  # so that an affine control starts as a line, and cannot mimic a jump
_STEPS_PER_SEGMENT = 7
_SLIVER = 1e-3  # of the duration


def has_corners(optimum: Optimum) -> bool:
    """Whether controls that are free to jump meet limits of a kind that arcs can hold."""
    point, mesh = optimum.form.point, optimum.path.mesh
    phase, sides = mesh.phase[mesh.segment], optimum.estimate.contact.sides
    inside = (point.kinds == FREE).any(axis=1)[phase[1:]] & (np.diff(phase) == 0)
    flips = ((sides[1:] != sides[:-1]) & inside[:, None])[:-1].any(axis=0)
    return bool(flips.any() and not (flips[point.nv :] & ~point.mixed).any())


def at_junctions(optimum: Optimum) -> Mask:
    """The segments beside a change of what presses, or a sizeable jump of an affine control."""
    mesh, sides = optimum.path.mesh, optimum.estimate.contact.sides
    flips = (sides[1:] != sides[:-1]).any(axis=1)
    steady = (optimum.form.point.kinds == CONTINUOUS).any(axis=1)[mesh.phase]
    beside = np.logical_or.reduceat(np.append(flips, False) | np.append(False, flips), mesh.first)
    levels = optimum.path.control.series[:, 0] * (optimum.form.point.kinds[mesh.phase] == AFFINE)
    steps = (np.abs(np.diff(levels, axis=0)) > 0.05 * np.ptp(levels, axis=0)).any(axis=1)
    found: Mask = np.append(steps, False) | np.append(False, steps) | (beside & steady)
    return found


def along_arcs(optimum: Optimum, vanishing: Mask | None = None) -> Mesh:
    """`vanishing` are spans of the optimum's own mesh to leave out."""
    point, mesh = optimum.form.point, optimum.path.mesh
    breaks, degrees, parents, starts, sides, smooth = [0.0], [], [], [], [], []
    measure = _measure(optimum)
    for k in range(len(point.kinds)):
        own = np.flatnonzero(mesh.phase == k)
        if (point.kinds[k] >= STEPS).all():  # a shape has no arcs
            breaks += mesh.breaks[own + 1].tolist()
            degrees += mesh.degrees[own].tolist()
            parents += own.tolist()
            starts += begins(mesh.span[own]).tolist()
            sides += [np.zeros(point.nv + point.paths, np.intp)] * len(own)
            smooth += [False] * len(own)
            continue
        ends, labels = _read(optimum, k, vanishing)
        for i, (a, b) in enumerate(itertools.pairwise(ends)):
            first, last = np.interp([a, b], mesh.cells, measure)
            singular = ((point.kinds[k] == AFFINE) & (labels[i, : point.nv] == 0)).any()
            singular &= not labels[i, point.nv :].any()
            density = 2 if singular and not mesh.arcs else 1  # for its low degree
            count = int(np.clip(np.ceil(density * (last - first)), 1, 12 * density))
            breaks += [
                *np.interp(np.linspace(first, last, count + 1)[1:-1], measure, mesh.cells),
                b,
            ]
            degrees += [_SINGULAR_DEGREE if singular or last - first < 0.1 else _DEGREE] * count
            parents += [own[0]] * count
            starts += [True] + [False] * (count - 1)
            sides += [labels[i]] * count
            smooth += [i > 0 and _smooth(optimum, a, *labels[i - 1 : i + 1])] + [False] * (
                count - 1
            )
    return Mesh(
        *(np.array(breaks), np.array(degrees), mesh.phase[parents], mesh.piece[parents]),
        span=np.cumsum(starts) - 1,
        arcs=Arcs(np.array(sides), np.array(smooth)),
    )


def realigned(optimum: Optimum) -> Mesh | None:
    """The same arcs with their junctions moved, if a limit presses beyond an end of its own arc.

    Where a free arc runs smoothly into a limit, the cost is flat to second order in the junction's
    time. The solver then gains a little by overrunning it, and passing the limit between nodes.
    """
    mesh, e = optimum.path.mesh, optimum.estimate
    overrun = strays(optimum.form, optimum.scheme, e.contact).any(axis=1)
    overrun &= (optimum.form.point.kinds != AFFINE).all(axis=1)[mesh.phase[mesh.segment]]
    if not overrun.any() or pattern(read := along_arcs(optimum)) != pattern(mesh):
        return None
    finer = refine(optimum, e.excess * ~np.logical_or.reduceat(overrun, mesh.first))
    return finer.stretched(np.diff(read.ends(read.span)))


def slivers(optimum: Optimum) -> Mask:
    """The spans that are next to nothing. That of a rate may truly be so short."""
    point, mesh = optimum.form.point, optimum.path.mesh
    sloped = np.array(pattern(mesh))[:, rates(point)].any(axis=1)
    found: Mask = (np.diff(mesh.ends(mesh.span)) < _SLIVER) & ~sloped
    return found


def usurped(optimum: Optimum) -> bool:
    """Whether an arc shrinks only since its limit can be passed between the nodes of the next."""
    shrinking = optimum.iterate.w[optimum.scheme.lengths] < 0.5  # of the length that it had
    mesh, found = optimum.path.mesh, strays(optimum.form, optimum.scheme, optimum.estimate.contact)
    span = mesh.span[mesh.segment]
    return any(
        (found[np.abs(span - k) == 1] * sides > 0).any()
        for k, sides in enumerate(pattern(mesh))
        if shrinking[k]
    )


def pattern(mesh: Mesh) -> list[list[int]]:
    """What presses on each span."""
    return mesh.arcs.sides[begins(mesh.span)].tolist() if mesh.arcs else []


def described(form: Formulation, mesh: Mesh) -> str:
    """The arcs in a line of the log, each with the place where it ends."""
    point, words = form.point, []
    limits = [
        c.name + "'" * (c.kind == "rate") + f"[{c.shot}]" * bool(c.shot) for c in point.conditions
    ]
    phases, ends = mesh.phase[begins(mesh.span)], mesh.ends(mesh.span)[1:]
    for sides, k, end in zip(pattern(mesh), phases, ends, strict=False):
        names = [u.name for u in point.controls[k]] + limits
        held = "&".join(names[i] + "-+"[sides[i] > 0] for i in np.flatnonzero(sides))
        words.append(f"{held or 'free'}@{end:.6g}")
    return " ".join(words)


def _measure(optimum: Optimum) -> Array:
    """At the ends of the nodes' cells: how many segments it takes to get there."""
    point, mesh, scales = optimum.form.point, optimum.path.mesh, optimum.scheme.scales
    kinds, widths = point.kinds[mesh.phase[mesh.segment]], np.diff(mesh.cells)
    moves = np.abs(np.diff(optimum.path.state(np.minimum(mesh.cells, 1)), axis=0)) / scales.state
    turns = np.abs(np.gradient(optimum.controls, axis=0)) / scales.control[mesh.segment]
    smooth = 2 * widths + moves.max(axis=1) / TUNING.span + turns.max(axis=1) / 3
    share = mesh.weights / (1 if mesh.arcs else _STEPS_PER_SEGMENT)  # as dense as the steps were
    kept = (kinds == AFFINE).any(axis=1)
    if not mesh.survey:
        smooth = np.maximum(
            smooth, widths / mesh.widths[mesh.segment] * np.minimum(20 * smooth / mesh.weights, 1)
        )
    return np.append(0.0, np.cumsum(np.where(kept, share, smooth)))


def _read(optimum: Optimum, phase: int, vanishing: Mask | None) -> tuple[Array, Indices]:
    """The ends of one phase's arcs, and for each arc the sides that press."""
    point, mesh = optimum.form.point, optimum.path.mesh
    if (point.kinds[phase] == AFFINE).any() and not mesh.arcs:
        return _read_steps(optimum, phase)
    nodes = np.flatnonzero(mesh.phase[mesh.segment] == phase)
    contact = optimum.estimate.contact
    sides = holdable(optimum, phase, pressing(optimum)[nodes], contact.forces[nodes])
    if (sides[0] != sides[min(1, len(sides) - 1)]).any() and point.on_slope.any():
        sides[0] = leaving(optimum, nodes[0], sides[0])
    known, labels = np.unique(sides, axis=0, return_inverse=True)
    labels, free = labels.ravel(), np.count_nonzero(known, axis=1) == 0
    found = runs(labels) if mesh.arcs else []
    for (_, start, label), (end, _, again) in zip(found, found[3:], strict=False):
        # Two arcs that leave another and come back at once would wander about within it.
        narrow = mesh.cells[nodes[0] + end] - mesh.cells[nodes[0] + start] < _SLIVER
        if label == again and narrow and end - start > 4:
            labels[start:end] = label
    ends, kept = [mesh.cells[nodes[0]]], list[int]()
    found = runs(labels)
    for i, (start, end, label) in enumerate(found):
        left, right = mesh.cells[nodes[0] + start], mesh.cells[nodes[0] + end]
        inner, single = 0 < i < len(found) - 1, end - start == 1
        gone: Any = (
            vanishing is not None and vanishing[mesh.span[mesh.segment[nodes[start:end]]]].all()
        )
        # One free node between two arcs holds their junction, and one at the very end is a touch.
        gone |= single and inner and free[label] and not mesh.arcs
        # The barrier keeps a node that weighs next to nothing off its limit.
        gone |= free[label] and mesh.survey and (right - left < _SLIVER or (single and not i))
        # A value that starts or ends on its limit only touches it.
        sloped = known[label, rates(point)].any()
        gone |= single and i and not inner and not sloped
        gone |= mesh.survey and not sloped and min(right, 1 - left) < _SLIVER
        # Where an arc of a rate ends inside a segment, the slope rings as far as its other limit.
        before = known[found[i - 1][2], point.nv :]
        rebound = inner and sloped and known[label, point.nv :] @ point.namesakes @ before < 0
        gone |= mesh.survey and single and rebound and free[found[i + 1][2]]
        if mesh.arcs and inner and found[i - 1][2] == found[i + 1][2]:
            # Within another arc, one that is not wanted would wander about.
            own, narrow = nodes[start:end], right - left < _SLIVER
            gone |= narrow and contact.pulling[own].any()
            gone |= free[label] and not contact.held[own].any() and (narrow or end - start <= 2)
        if gone and len(found) > 1:
            ends[-1] = (left + right) / 2 if kept else ends[-1]
        elif kept and kept[-1] == label:
            ends[-1] = right
        else:
            ends.append(right)
            kept.append(label)
    if not kept:
        ends, kept = [ends[0], 1.0], [int(labels[0])]
    ends[0], ends[-1] = mesh.ends(mesh.phase)[phase : phase + 2]
    return np.array(ends), known[kept]


def _read_steps(optimum: Optimum, phase: int) -> tuple[Array, Indices]:
    """The same from a survey in steps. Their levels say where in a step a switch is."""
    form, point, mesh = optimum.form, optimum.form.point, optimum.path.mesh
    own, contact = np.flatnonzero(mesh.phase == phase), optimum.estimate.contact
    breaks, affine = mesh.breaks[own[0] : own[-1] + 2], point.kinds[phase] == AFFINE
    columns: dict[int, tuple[list[float], list[int]]] = {}
    for j in np.flatnonzero(affine).tolist():
        levels, scale = (
            optimum.path.control.series[own, 0, j],
            optimum.scheme.scales.whole[phase, j],
        )
        columns[j] = switches(breaks, levels, form.bounds[phase, :, j], scale)
    junctions = [x for places, _ in columns.values() for x in places]
    touching = np.sign(np.add.reduceat(contact.sides, mesh.first))[own]
    for i in set(np.flatnonzero(touching.any(axis=0)).tolist()) - set(columns):
        places, labels = columns[i] = [], [0]
        for start, end, side in runs(touching[:, i]):
            for k, label in ((start, side), (end, 0)) if side and end - start > 2 else ():
                left, right = breaks[max(k - 2, 0)], breaks[min(k + 2, len(own))]
                near = [x for x in junctions if left <= x <= right and 0 < k < len(own)]
                places.append(min(near, key=lambda x: abs(x - breaks[k]), default=breaks[k]))
                labels.append(label)
        junctions += places
    inner: list[float] = [
        x for x in np.unique(np.round(junctions, 9)) if breaks[0] + 1e-9 < x < breaks[-1] - 1e-9
    ]
    ends = np.array([breaks[0], *inner, breaks[-1]])
    sides = np.zeros((len(ends) - 1, point.nv + point.paths), np.intp)
    for i, (places, labels) in columns.items():
        sides[:, i] = np.array(labels)[np.searchsorted(places, (ends[1:] + ends[:-1]) / 2)]
    # A control on its bound holds nothing else. A limit that none can hold only marks junctions.
    first = np.append(np.ones(point.nv), np.zeros(point.paths)) + 0 * sides
    marks = sides * np.append(np.zeros(point.nv, bool), ~point.holds.any(axis=1))
    return ends, holdable(optimum, phase, sides, first) + marks


def _smooth(optimum: Optimum, place: float, before: Indices, after: Indices) -> bool:
    """Whether the control, or its slope if its rate is limited, is the same on both sides.

    A slope is if the new rate limit pushes the same way as the old limit: any jump would break one.
    """
    form, point, mesh = optimum.form, optimum.form.point, optimum.path.mesh
    node = min(int(np.searchsorted(mesh.cells, place)), len(mesh.segment) - 1)
    phase = mesh.phase[mesh.segment[node - 1]]
    sloped = rates(point)
    if not after[sloped].any():
        switched = (before != after)[: point.nv] & (point.kinds[phase] == AFFINE)
        return not (switched.any() or jumps(optimum)[max(node - 2, 0) : node + 1].any())
    j = int(np.argmax(point.holds[np.argmax(np.abs(after * sloped)) - point.nv]))
    z = np.repeat(optimum.scheme.arguments(optimum.iterate.w)[node - 1 : node], 3, axis=0)
    z[[1, 2], point.ny + j + np.array([0, point.nv])] += (
        1e-4 * optimum.scheme.scales.control[mesh.segment[node - 1], j]
    )
    values = np.hstack([z[:, point.v], form.limited(z, phase)])
    pushes = np.sign(np.where(sloped, values[2], values[1]) - values[0])
    return bool((before @ pushes) * ((after * sloped) @ pushes) > 0)
