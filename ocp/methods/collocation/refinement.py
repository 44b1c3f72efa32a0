"""hp refinement: raise the degree where the solution is smooth, and split where it is not."""

from dataclasses import replace
from typing import Any

import numpy as np

from ocp.methods.collocation.optimum import Optimum
from ocp.methods.collocation.tuning import TUNING
from ocp.numerics.polynomials import Piecewise, chebyshev, lobatto, radau
from ocp.scheme.basis import node_basis, pinned
from ocp.scheme.limits import strays
from ocp.scheme.mesh import MAX_DEGREE, Mesh, Trajectory
from ocp.scheme.point import AFFINE, FREE, STEPS
from ocp.statement.declarations import Array, Mask

SHORTEST = 1e-13  # of the duration: times closer than this cannot be told apart
_LOW = 3  # the degree of a segment that holds a kink or a jump
_CLUSTER = np.array([-0.5, -0.25, -0.08, 0, 0.08, 0.25, 0.5])  # of the gap that a peak lies in

Pieces = tuple[list[float], list[int]]  # cuts in sigma, and the degree of each piece


def improved(optimum: Optimum, strictness: float = 1.0) -> Mesh:
    """A mesh on which every error should be within its tolerance, over `strictness`.

    Where a shape or an arc leaves the control no freedom to follow a limit, or the limit is on the
    state alone, it may touch at a point. Then it is imposed at more places, which need no nodes.
    """
    form, mesh, e = optimum.form, optimum.path.mesh, optimum.estimate
    loose = (form.point.kinds < STEPS).sum(axis=1)[mesh.phase]
    bound = np.count_nonzero(e.contact.held[mesh.first], axis=1) >= loose
    touches = (bound[:, None] | ~form.point.mixed) & (pinned(form, mesh) == 0) & (e.passed > 1)
    touches &= e.overshoot.side != 0
    excess = np.maximum(e.roughness, (e.passed * ~touches).max(axis=1, initial=0))
    known = np.sort(np.concatenate([[0.0], mesh.nodes, mesh.watched]))
    segments, peaks = np.nonzero(touches)[0], e.overshoot.peak[touches]
    after = np.clip(np.searchsorted(known, peaks), 1, len(known) - 1)
    places = peaks[:, None] + (known[after] - known[after - 1])[:, None] * _CLUSTER
    left, width = mesh.breaks[segments, None], mesh.widths[segments, None]
    places = left + width * np.clip((places - left) / width, 1e-9, 1 - 1e-9)
    return replace(refine(optimum, excess * strictness), watched=np.union1d(mesh.watched, places))


def refine(optimum: Optimum, excess: Array) -> Mesh:
    """A mesh on which each segment's excess should fall below 1."""
    form, path, scales, e = optimum.form, optimum.path, optimum.scheme.scales, optimum.estimate
    mesh, kinds, sigma = path.mesh, form.point.kinds[path.mesh.phase], lobatto(33)
    basis = chebyshev(sigma, mesh.terms)
    moves = np.abs(np.diff(path.state.on(basis), axis=1)) / scales.state
    v = form.clip(path.control.on(basis), mesh.phase[:, None])
    turns = (np.abs(np.diff(v, axis=1)) / scales.control[:, None]).max(axis=2, initial=0)
    spans = moves[..., form.point.log].sum(axis=1).max(axis=1, initial=0) / TUNING.span
    low: Any = (kinds < STEPS).any(axis=1) & mesh.survey | (kinds == AFFINE).any(axis=1) & (
        not mesh.arcs
    )
    # Whether, after each node, a control jumps, or a bound or limit starts or stops pressing.
    sides = strays(form, optimum.scheme, e.contact) if mesh.arcs else e.contact.sides
    flips = (sides[1:] != sides[:-1]).any(axis=1) | (jumps(optimum).any(axis=1) & (not mesh.arcs))
    flips = np.append(flips, False) & (kinds[mesh.segment] < STEPS).any(axis=1)

    def split(k: int, count: int, degree: int) -> Pieces:
        arc = np.diff(sigma) + moves[k].max(axis=1) / max(moves[k].max(axis=1).sum(), 0.3) * 2
        arc = np.append(0.0, np.cumsum(arc + turns[k] / max(turns[k].sum(), 0.3)))
        return [*np.interp(np.arange(1, count) / count * arc[-1], arc, sigma)], [degree] * count

    breaks, degrees = [0.0], []
    for k, degree in enumerate(mesh.degrees.tolist()):
        first = mesh.first[k]
        pieces: Pieces = [], [degree]
        if excess[k] > 1 and mesh.widths[k] > SHORTEST:
            rate = np.clip(e.decay[k], 0.15 if mesh.arcs else 0.05, 0.9)
            more = int(np.ceil(np.log(5 * min(excess[k], 1e20)) / -np.log(rate)))
            if low[k]:
                pieces = split(k, 2 if excess[k] < 30 else 4, degree)
            elif flips[max(first - 1, 0) : first + degree].any():
                pieces = _around(np.append(flips[first - 1], flips[first : first + degree]), degree)
            elif degree + more <= MAX_DEGREE and spans[k] < 2:
                pieces = [], [degree + more]
            else:
                count = int(np.clip(max(spans[k], more / 4 + 1), 2, 4))
                pieces = split(k, count, int(np.clip(degree + more // 3, 4, 8)))
        breaks += [
            *(mesh.breaks[k] + mesh.widths[k] * cut for cut in pieces[0]),
            mesh.breaks[k + 1],
        ]
        degrees += pieces[1]
    return mesh.split(np.array(breaks), np.array(degrees))


def _around(flips: Mask, degree: int) -> Pieces:
    """Fence a junction into a short segment of low degree, between its neighbouring nodes.

    Flip k lies after point k, where point 0 is the segment's left end and the last its right.
    """
    points = np.append(0.0, radau(degree)[0])
    where = np.flatnonzero(flips)
    left, right = points[min(where[0], degree - 1)], points[min(where[-1] + 1, degree)]
    left, right = max(left - 0.3 * (right - left), 0.0), min(right + 0.3 * (right - left), 1.0)
    left, right = min(left, 0.9), max(right, 0.1)
    left, right = left * (left > 0.05), right if right < 0.95 else 1.0
    if degree <= _LOW or right - left > 0.6:
        return [0.25, 0.5, 0.75], [max(degree - 2, _LOW)] * 4
    cuts = [cut for cut in (left, right) if 0 < cut < 1]
    return cuts, [degree] * bool(left > 0) + [_LOW] + [degree] * bool(right < 1)


def jumps(optimum: Optimum) -> Mask:
    """(gap between nodes, control): a step that is large, and much larger than its neighbours."""
    mesh = optimum.path.mesh
    scale, phase = optimum.scheme.scales.control[mesh.segment[1:]], mesh.phase[mesh.segment]
    steps = np.abs(np.diff(optimum.controls, axis=0)) / scale * (np.diff(phase) == 0)[:, None]
    padded = np.vstack([0 * steps[:1], steps, 0 * steps[:1]])
    found: Mask = (steps > 0.03) & (steps > 8 * np.maximum(padded[:-2], padded[2:]))
    return found


def halved(mesh: Mesh, degree: int = 5) -> Mesh:
    breaks = np.sort(np.append(mesh.breaks, mesh.breaks[:-1] + mesh.widths / 2))
    return mesh.split(breaks, np.repeat(np.minimum(mesh.degrees, degree), 2))


def carried(optimum: Optimum, mesh: Mesh, controls: Array | None = None) -> Trajectory:
    """An optimum as the start on another mesh, perhaps with other controls at its old nodes.

    A polynomial through a jump swings far beyond it, so there the nearest node's value is taken.
    """
    path, old = optimum.path, optimum.path.mesh
    rough = (optimum.estimate.tail > 0.02) & (optimum.form.point.kinds[old.phase] == FREE)
    if controls is None and not rough.any():
        return path
    values = optimum.controls if controls is None else controls
    nearest = values[np.searchsorted(old.cells[1:-1], mesh.nodes - 1e-15)]
    if controls is None:
        within = rough[np.searchsorted(old.breaks[1:-1], mesh.nodes)]
        nearest = np.where(within, nearest, path.control(mesh.nodes, before=True))
    return Trajectory(
        *(mesh, path.duration, _on(mesh, path.state)),
        *(Piecewise(mesh.breaks, node_basis(mesh).series(nearest)), path.statics),
    )


def _on(mesh: Mesh, functions: Piecewise) -> Piecewise:
    return Piecewise.through(mesh.breaks, functions, mesh.terms)


def unwrapped(optimum: Optimum) -> Array | None:
    """The controls with their jumps of whole turns removed, if they are angles and have any."""
    form, v, mesh = optimum.form, optimum.controls, optimum.path.mesh
    if not (np.abs(np.diff(v, axis=0)) > np.pi).any():
        return None
    z, phase = optimum.scheme.arguments(optimum.iterate.w)[: len(v)], mesh.phase[mesh.segment]
    before, result = np.hstack(form.along(z, phase)), v.copy()
    for j, column in enumerate(np.unwrap(v, axis=0).T):
        trial = z.copy()
        trial[:, form.point.ny + j] = column
        same = np.allclose(np.hstack(form.along(trial, phase)), before, rtol=1e-9, atol=0)
        if same and (form.clip(trial[:, form.point.v], phase)[:, j] == column).all():
            result[:, j] = column
    return result if (result != v).any() else None
