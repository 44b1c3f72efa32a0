"""A mesh of segments, and the ways in which unknowns describe a polynomial on each."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Literal

import numpy as np

from ocp.statement.declarations import Array, Indices
from ocp.transcription.polynomials import (
    Piecewise,
    chebyshev,
    differentiation,
    interpolation,
    lobatto,
    radau,
)

MAX_DEGREE = 12

# How a control is described:
#   free        one value at each collocation node; it may jump between segments
#   affine      it enters the equations linearly, so its optimum is made of arcs
#   continuous  its rate is limited
#   steps, linear   the problem's shape
Form = Literal["free", "affine", "continuous", "steps", "linear"]


@dataclass(frozen=True, eq=False)
class Mesh:
    """Breaks are fractions of the duration. A segment's degree is its number of nodes."""

    breaks: Array
    degrees: Indices
    # Once the arcs of affine controls are known: the breaks between arcs, which the solver may
    # move, and whether each control is at its lower bound (-1), its upper (+1) or neither.
    knots: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    pins: Indices | None = None

    def __len__(self) -> int:
        return len(self.degrees)

    @cached_property
    def widths(self) -> Array:
        return self.breaks[1:] - self.breaks[:-1]

    @cached_property
    def terms(self) -> int:
        return int(self.degrees.max()) + 1

    @cached_property
    def first(self) -> Indices:
        """The number of each segment's first node."""
        return np.cumsum(self.degrees) - self.degrees

    @cached_property
    def segment(self) -> Indices:
        """The segment of each node."""
        return np.repeat(np.arange(len(self)), self.degrees)

    @cached_property
    def sigma(self) -> Array:
        return np.concatenate([radau(n)[0] for n in self.degrees.tolist()])

    @cached_property
    def weights(self) -> Array:
        return np.concatenate([radau(n)[1] for n in self.degrees.tolist()])

    @cached_property
    def nodes(self) -> Array:
        return self.place(self.segment, self.sigma)

    def place(self, segments: Indices, sigma: Array) -> Array:
        return self.breaks[segments] * (1 - sigma) + self.breaks[segments + 1] * sigma


@dataclass(frozen=True, eq=False)
class Basis:
    """A linear map from unknowns to a piecewise polynomial. Each unknown is its value somewhere."""

    index: Indices  # (segment, slot): the unknowns of each segment, padded
    fit: Array  # (segment, term, slot): from those to the series; zero in the padding
    places: Array  # where each unknown is the value
    segment: Indices  # a segment that each unknown belongs to
    orders: Indices  # the polynomial's degree in each segment

    def series(self, unknowns: Array) -> Array:
        """(unknown, function) -> (segment, term, function)"""
        return self.fit @ unknowns[self.index]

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
def _element(support: str, count: int, terms: int) -> tuple[Array, Array]:
    if support == "state":
        points = np.append(0.0, radau(count - 1)[0])
    else:
        points = radau(count)[0] if support == "radau" else lobatto(count)
    fit = np.zeros((terms, terms))
    fit[:count, :count] = interpolation(points)
    return points, fit


def _nodal(mesh: Mesh, support: str, counts: Indices, joined: bool) -> Basis:
    """Unknowns at `counts` points of each segment. If `joined`, neighbours share their ends."""
    elements = [_element(support, count, mesh.terms) for count in counts.tolist()]
    own = counts - joined
    first = np.cumsum(own) - own
    index = first[:, None] + np.minimum(np.arange(mesh.terms), counts[:, None] - 1)
    segment = np.repeat(np.arange(len(mesh)), own)
    sigma = np.concatenate([points[joined:] for points, _ in elements])
    if joined:
        segment, sigma = np.append(0, segment), np.append(0.0, sigma)
    places = mesh.place(segment, np.maximum(sigma, 1e-12))  # keep clear of a jump on the left
    return Basis(index, np.array([fit for _, fit in elements]), places, segment, counts - 1)


def state_basis(mesh: Mesh) -> Basis:
    """Unknown 0 is the initial state, and unknown k + 1 the state at node k."""
    return _nodal(mesh, "state", mesh.degrees + 1, joined=True)


def node_basis(mesh: Mesh) -> Basis:
    """Unknown k is the value at node k."""
    return _nodal(mesh, "radau", mesh.degrees, joined=False)


def control_basis(mesh: Mesh, control: int, form: Form, intervals: int) -> Basis:
    if form == "free":
        return node_basis(mesh)
    if form == "continuous":
        return _nodal(mesh, "lobatto", np.maximum(mesh.degrees - 1, 2), joined=True)
    if form == "affine":
        # Nothing but quadrature error would shape the top modes on a singular arc, and they
        # would ring. Two modes fewer, and the rule integrates the second variation exactly.
        counts = np.ones(len(mesh), np.intp)
        if mesh.pins is not None:
            counts = np.where(mesh.pins[:, control], 1, np.maximum(mesh.degrees - 2, 1))
        return _nodal(mesh, "lobatto", counts, joined=False)
    return _shaped(mesh, intervals, linear=form == "linear")


def _shaped(mesh: Mesh, intervals: int, linear: bool) -> Basis:
    """Steps or straight lines on equal intervals, whose ends are among the mesh's breaks."""
    middles = (mesh.breaks[:-1] + mesh.breaks[1:]) / 2 * intervals
    interval = np.minimum(middles.astype(np.intp), intervals - 1)
    index = np.repeat(interval[:, None], mesh.terms, axis=1)
    fit = np.zeros((len(mesh), mesh.terms, mesh.terms))
    if linear:
        index[:, 1] += 1
        along, half = middles - interval, mesh.widths * intervals / 2
        fit[:, 0, 0], fit[:, 0, 1], fit[:, 1, 0], fit[:, 1, 1] = 1 - along, along, -half, half
        places = np.linspace(0, 1, intervals + 1)
    else:
        fit[:, 0, 0] = 1
        places = (np.arange(intervals) + 0.5) / intervals
    segment = np.searchsorted(mesh.breaks[1:-1], places)
    return Basis(index, fit, places, segment, np.full(len(mesh), int(linear)))


@dataclass(frozen=True, eq=False)
class Trajectory:
    """States and controls in the solver's coordinates, against the fraction of the duration."""

    mesh: Mesh
    duration: float
    state: Piecewise
    control: Piecewise
    costate: Piecewise | None = None  # d cost / d state
    multipliers: Array | None = None  # of each condition, summed along the path
