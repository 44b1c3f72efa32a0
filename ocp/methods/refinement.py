"""hp refinement: raise the degree where the solution is smooth, and split where it is not."""

import numpy as np

from ocp.methods.guess import SPAN
from ocp.statement.declarations import Array, Mask
from ocp.transcription.formulation import Formulation
from ocp.transcription.mesh import MAX_DEGREE, Mesh, Trajectory
from ocp.transcription.polynomials import chebyshev, lobatto, radau
from ocp.transcription.scaling import Scales
from ocp.verification.estimate import Estimate

SHORTEST = 1e-13  # of the duration: times closer than this cannot be told apart
_LOW = 3  # the degree of a segment that holds a kink or a jump

Pieces = tuple[list[float], list[int]]  # cuts in sigma, and the degree of each piece


def refine(
    form: Formulation, path: Trajectory, scales: Scales, estimate: Estimate, excess: Array
) -> Mesh:
    """A mesh on which each segment's excess should fall below 1."""
    mesh = path.mesh
    sigma = lobatto(33)
    basis = chebyshev(sigma, mesh.terms)
    moves = np.abs(np.diff(path.state.on(basis), axis=1)) / scales.state
    turns = np.abs(np.diff(form.clip(path.control.on(basis)), axis=1)) / scales.control[:, None]
    spans = moves[..., form.log].sum(axis=1).max(axis=1, initial=0) / SPAN
    stepped = "affine" in form.forms and mesh.pins is None
    # Whether a bound or limit starts or stops pressing after each node.
    flips = np.append((estimate.pressing[1:] != estimate.pressing[:-1]).any(axis=1), False)
    flips &= not (stepped or mesh.pins is not None or form.statement.shape)

    def split(k: int, count: int, degree: int) -> Pieces:
        arc = np.diff(sigma) + moves[k].max(axis=1) / max(moves[k].max(axis=1).sum(), 0.3) * 2
        arc += turns[k].max(axis=1) / max(turns[k].max(axis=1).sum(), 0.3)
        arc = np.append(0.0, np.cumsum(arc))
        return [*np.interp(np.arange(1, count) / count * arc[-1], arc, sigma)], [degree] * count

    breaks, degrees, parents = [0.0], [], []
    for k, degree in enumerate(mesh.degrees.tolist()):
        first, pieces = mesh.first[k], ([], [degree])
        if excess[k] > 1 and mesh.widths[k] > SHORTEST:
            rate = np.clip(estimate.decay[k], 0.05, 0.9)
            more = int(np.ceil(np.log(3 * min(excess[k], 1e20)) / -np.log(rate)))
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
