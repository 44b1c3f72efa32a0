"""hp refinement: raise the degree where the solution is smooth, and split where it is not."""

from dataclasses import replace

import numpy as np

from ocp.methods.optimum import Optimum
from ocp.methods.trial import SPAN
from ocp.statement.declarations import Array, Mask
from ocp.transcription.mesh import MAX_DEGREE, Mesh, Trajectory, node_basis
from ocp.transcription.polynomials import Piecewise, chebyshev, lobatto, radau

SHORTEST = 1e-13  # of the duration: times closer than this cannot be told apart
_LOW = 3  # the degree of a segment that holds a kink or a jump

Pieces = tuple[list[float], list[int]]  # cuts in sigma, and the degree of each piece


def refine(optimum: Optimum, excess: Array) -> Mesh:
    """A mesh on which each segment's excess should fall below 1."""
    form, path, scales, estimate = optimum.form, optimum.path, optimum.nlp.scales, optimum.estimate
    mesh = path.mesh
    sigma = lobatto(33)
    basis = chebyshev(sigma, mesh.terms)
    moves = np.abs(np.diff(path.state.on(basis), axis=1)) / scales.state
    turns = np.abs(np.diff(form.clip(path.control.on(basis)), axis=1)) / scales.control[:, None]
    spans = moves[..., form.log].sum(axis=1).max(axis=1, initial=0) / SPAN
    stepped = "affine" in form.forms and mesh.pins is None
    # Whether, after each node, a control jumps, or a bound or limit starts or stops pressing.
    flips = np.append((estimate.pressing[1:] != estimate.pressing[:-1]).any(axis=1), False)
    flips[:-1] |= _jumps(optimum).any(axis=1)
    flips &= not (stepped or mesh.pins is not None or form.statement.shape)

    def split(k: int, count: int, degree: int) -> Pieces:
        arc = np.diff(sigma) + moves[k].max(axis=1) / max(moves[k].max(axis=1).sum(), 0.3) * 2
        arc += turns[k].max(axis=1) / max(turns[k].max(axis=1).sum(), 0.3)
        arc = np.append(0.0, np.cumsum(arc))
        return [*np.interp(np.arange(1, count) / count * arc[-1], arc, sigma)], [degree] * count

    breaks, degrees, parents = [0.0], [], []
    for k, degree in enumerate(mesh.degrees.tolist()):
        first = mesh.first[k]
        pieces: Pieces = [], [degree]
        if excess[k] > 1 and mesh.widths[k] > SHORTEST:
            rate = np.clip(estimate.decay[k], 0.05, 0.9)
            more = int(np.ceil(np.log(5 * min(excess[k], 1e20)) / -np.log(rate)))
            if stepped:
                pieces = split(k, 2 if excess[k] < 30 else 4, degree)
            elif flips[max(first - 1, 0) : first + degree].any():
                pieces = _around(np.append(flips[first - 1], flips[first : first + degree]), degree)
            elif degree + more <= MAX_DEGREE and spans[k] < 2:
                pieces = [], [degree + more]
            else:
                count = int(np.clip(max(spans[k], more / 4 + 1), 2, 4))
                pieces = split(k, count, int(np.clip(degree + more // 3, 4, 8)))
        left, width = mesh.breaks[k], mesh.widths[k]
        breaks += [*(left + width * cut for cut in pieces[0]), mesh.breaks[k + 1]]
        degrees += pieces[1]
        parents += [k] * len(pieces[1])
    knots = np.searchsorted(parents, mesh.knots)
    pins = None if mesh.pins is None else mesh.pins[parents]
    return Mesh(np.array(breaks), np.array(degrees), knots, pins)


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


def _jumps(optimum: Optimum) -> Mask:
    """(gap between nodes, control): a step that is large, and much larger than its neighbours."""
    scale = optimum.nlp.scales.control[optimum.path.mesh.segment[1:]]
    steps = np.abs(np.diff(optimum.controls, axis=0)) / scale
    padded = np.vstack([0 * steps[:1], steps, 0 * steps[:1]])
    jumps: Mask = (steps > 0.03) & (steps > 8 * np.maximum(padded[:-2], padded[2:]))
    return jumps


def halved(mesh: Mesh) -> Mesh:
    breaks = np.sort(np.append(mesh.breaks, mesh.breaks[:-1] + mesh.widths / 2))
    return Mesh(breaks, np.repeat(np.minimum(mesh.degrees, 5), 2))


def carried(optimum: Optimum, mesh: Mesh, controls: Array | None = None) -> Trajectory:
    """An optimum as the start on another mesh, perhaps with other controls at its old nodes.

    A polynomial through a jump swings far beyond it, so there the nearest node's value is taken.
    """
    path, old = optimum.path, optimum.path.mesh
    rough = optimum.estimate.tail > 0.02
    if controls is None and not (rough.any() and set(optimum.form.forms) == {"free"}):
        return path
    values = optimum.controls if controls is None else controls
    nearest = values[np.searchsorted((old.nodes[1:] + old.nodes[:-1]) / 2, mesh.nodes)]
    if controls is None:
        within = rough[np.searchsorted(old.breaks[1:-1], mesh.nodes)]
        nearest = np.where(within, nearest, path.control(mesh.nodes, before=True))
    else:
        path = replace(path, multipliers=None)
    return replace(path, control=Piecewise(mesh.breaks, node_basis(mesh).series(nearest)))


def unwrapped(optimum: Optimum) -> Array | None:
    """The controls with their jumps of whole turns removed, if they are angles and have any."""
    form, v = optimum.form, optimum.controls
    if not (np.abs(np.diff(v, axis=0)) > np.pi).any():
        return None
    z, result = optimum.nlp.arguments(optimum.round.outcome.iterate.w)[: len(v)], v.copy()
    before = np.hstack(form.evaluate(z)[:3])
    for j, column in enumerate(np.unwrap(v, axis=0).T):
        trial = z.copy()
        trial[:, form.ny + j] = column
        same = np.allclose(np.hstack(form.evaluate(trial)[:3]), before, rtol=1e-9, atol=0)
        if same and form.bounds[0, j] <= column.min() <= column.max() <= form.bounds[1, j]:
            result[:, j] = column
    return result if (result != v).any() else None
