"""The ways in which unknowns describe a polynomial on each segment of n nodes.

A state has its value at the start and at the nodes. A control has values at so many points:

    control       in a survey    held on a bound or limit    otherwise
    free                         n                           n
    continuous    n + 1          n + 1                       n, or n - 1 if the arcs are unknown
    affine        1              n, or 1 on a bound          n - 2, or 1 if the arcs are unknown

A limit has a row at each node, so it needs n new values. Where none presses, nothing but quadrature
error would shape the top modes of a slope or a singular arc, and they would ring. With fewer, the
rule integrates the second variation exactly.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ocp.numerics.polynomials import chebyshev, differentiation, interpolation, lobatto, radau
from ocp.scheme.formulation import Formulation
from ocp.scheme.mesh import Mesh, begins
from ocp.scheme.point import AFFINE, CONTINUOUS, FREE, LINEAR, STEPS
from ocp.statement.declarations import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Basis:
    """A linear map from unknowns to a piecewise polynomial. Each unknown is its value somewhere."""

    index: Indices  # (segment, slot): the unknowns of each segment, padded
    fit: Array  # (segment, term, slot): from those to the series; zero in the padding
    places: Array  # where each unknown is the value
    segment: Indices  # the first segment that each unknown belongs to
    counts: Indices  # of each segment's unknowns
    joined: Mask  # whether a segment starts from the value at which the one before ends
    nodal: Mask  # whether each of a segment's nodes has an unknown

    def series(self, unknowns: Array) -> Array:
        """(unknown, function) -> (segment, term, function)"""
        return self.fit @ unknowns[..., self.index, :]

    def at(self, segments: Indices, sigma: Array, slope: bool = False) -> tuple[Indices, Array]:
        """The unknowns, and their weights, that give the value or d/dsigma at each point."""
        terms = self.fit.shape[1]
        rows = chebyshev(sigma, terms)
        if slope:
            rows = rows @ differentiation(terms)
        weights = (rows[:, None] @ self.fit[segments])[:, 0]
        weights[np.abs(weights) < 1e-13] = 0  # round-off where a point is an unknown's own
        return self.index[segments], weights


@cache
def _element(nodal: bool, count: int, degree: int, terms: int) -> tuple[Array, Array]:
    points = np.append(0.0, radau(degree)[0])[-count:] if nodal else lobatto(count)
    fit, padded = np.zeros((terms, terms)), np.ones(terms)
    fit[:count, :count], padded[:count] = interpolation(points), points
    return padded, fit


def _basis(mesh: Mesh, counts: Indices, joined: Mask, nodal: Mask, shaped: Mask) -> Basis:
    """Where it is `shaped`, one polynomial serves all the segments of a piece."""
    keys = zip(nodal.tolist(), counts.tolist(), mesh.degrees.tolist(), strict=True)
    points, fit = map(np.array, zip(*(_element(*key, mesh.terms) for key in keys), strict=True))
    left, width, new = mesh.breaks[:-1], mesh.widths, counts - joined
    if shaped.any():
        left = np.where(shaped, mesh.piece_ends[mesh.piece], left)
        width = np.where(shaped, np.diff(mesh.piece_ends)[mesh.piece], width)
        inner = shaped & ~begins(mesh.piece)
        new, joined, lines = new * ~inner, joined | inner, shaped & (counts == 2)
        half = (mesh.widths / width / 2)[lines]
        middle = ((mesh.breaks[:-1] - left) / width)[lines] + half
        fit[lines, :2, :2] = np.array([[1 - middle, middle], [-half, half]]).transpose(2, 0, 1)
    first = np.cumsum(new) - counts
    index = first[:, None] + np.minimum(np.arange(mesh.terms), counts[:, None] - 1)
    segment = np.repeat(np.arange(len(mesh)), new)
    sigma = points[segment, np.arange(len(segment)) - first[segment]]
    places = left[segment] + width[segment] * np.clip(sigma, 1e-9, 1 - 1e-12)  # clear of a jump
    places -= 1e-15 * (sigma == 1)  # also in a segment so short that this margin is rounded away
    return Basis(index, fit, places, segment, counts, joined, nodal)


def state_basis(mesh: Mesh) -> Basis:
    """Unknown 0 is the initial state, and unknown k + 1 the state at node k."""
    every = np.ones(len(mesh), bool)
    return _basis(mesh, mesh.degrees + 1, np.arange(len(mesh)) > 0, every, ~every)


def node_basis(mesh: Mesh) -> Basis:
    """Unknown k is the value at node k."""
    every = np.ones(len(mesh), bool)
    return _basis(mesh, mesh.degrees, ~every, every, ~every)


def pinned(form: Formulation, mesh: Mesh) -> Indices:
    """(segment, condition along the path): the side on which it is held at every node, or 0."""
    sides = mesh.arcs.sides[:, form.point.nv :] if mesh.arcs else 0
    result: Indices = np.where(form.held[mesh.phase], 1, sides) * form.point.holds.any(axis=1)
    return result


def control_basis(form: Formulation, mesh: Mesh, control: int) -> Basis:
    point, n = form.point, mesh.degrees
    kind, rows = point.kinds[mesh.phase, control], pinned(form, mesh) != 0
    on_limit = (rows & point.holds[:, control]).any(axis=1)
    on_bound = mesh.arcs.sides[:, control] != 0 if mesh.arcs else np.zeros(len(mesh), bool)
    joined = ((kind == CONTINUOUS) | (kind == LINEAR)) & ~begins(mesh.phase)
    if mesh.arcs:
        joined |= (kind == FREE) & mesh.arcs.smooth
    steady = kind == CONTINUOUS
    sloped = (rows & point.holds[:, control] & point.on_slope).any(axis=1) | (steady & mesh.survey)
    nodal = on_limit | sloped | np.where(kind == FREE, on_bound | ~joined, on_bound & steady)
    loose = np.choose(
        kind,
        [n, np.maximum(n - 2, 1), n, 1, 2] if mesh.arcs else [n, 1, np.maximum(n - 1, 2), 1, 2],
    )
    # Whether the left end has a value of its own. It needs one if a start is to fix it.
    left = joined | sloped | (steady & point.started[mesh.phase, control])
    counts = np.where(nodal, n + left, np.where(on_bound & (kind == AFFINE), 1, loose))
    return _basis(mesh, counts, joined, nodal, kind >= STEPS)
