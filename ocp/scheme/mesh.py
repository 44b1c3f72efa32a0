"""A mesh of segments, and a trajectory on one."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ocp.numerics.polynomials import Piecewise, chebyshev, radau
from ocp.numerics.stacks import Member, Number
from ocp.scheme.formulation import Formulation
from ocp.statement.declarations import Array, Indices, Mask

MAX_DEGREE = 12


@dataclass(frozen=True, eq=False)
class Arcs:
    """Which bounds and limits press in each segment, once that is known."""

    sides: Indices  # (segment, control or condition along the path): -1 lower, +1 upper, 0 neither
    smooth: Mask  # whether a segment begins at a junction across which nothing jumps


@dataclass(frozen=True, eq=False)
class Mesh:
    """Breaks are fractions of the duration. The other arrays have an entry for each segment."""

    breaks: Array
    degrees: Indices  # the number of nodes
    phase: Indices
    piece: Indices  # of a shape, counted through all phases
    span: Indices  # segments of one span stretch together, and its length is an unknown
    survey: bool = False  # whether it is of low order, and meant only to show where the arcs are
    arcs: Arcs | None = None
    watched: Array = field(default_factory=lambda: np.zeros(0))  # more places where limits hold

    def __len__(self) -> int:
        return len(self.degrees)

    @cached_property
    def widths(self) -> Array:
        return self.breaks[..., 1:] - self.breaks[..., :-1]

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

    @cached_property
    def cells(self) -> Array:
        """The ends of the stretches that the nodes stand for."""
        return np.append(0.0, np.cumsum(self.weights * self.widths[self.segment]))

    @cached_property
    def piece_ends(self) -> Array:
        return self.ends(self.piece)

    def ends(self, groups: Indices) -> Array:
        """The places where the phases, pieces or spans begin, and then 1."""
        ends = self.breaks[..., np.append(begins(groups), True)]
        ends[..., -1] = 1.0
        return ends

    def place(self, segments: Indices, sigma: Array) -> Array:
        return self.breaks[segments] * (1 - sigma) + self.breaks[segments + 1] * sigma

    def split(self, breaks: Array, degrees: Indices) -> "Mesh":
        """A mesh whose breaks include these ones'. Each segment is what its parent was."""
        parents = np.searchsorted(self.breaks[1:-1], breaks[:-1], "right")
        arcs = self.arcs and Arcs(
            self.arcs.sides[parents], self.arcs.smooth[parents] & begins(parents)
        )
        inherited = {name: getattr(self, name)[parents] for name in ("phase", "piece", "span")}
        return replace(self, breaks=breaks, degrees=degrees, arcs=arcs, **inherited)

    def stretched(self, lengths: Array) -> "Mesh":
        """With these lengths of its spans, or with a row of breaks for each row of them."""
        if lengths.shape[-1] == 1:
            return self
        old = self.ends(self.span)
        new = np.cumsum(np.insert(lengths, 0, 0.0, axis=-1), axis=-1)
        breaks, watched = (
            np.apply_along_axis(partial(np.interp, x, old), -1, new / new[..., -1:])
            for x in (self.breaks, self.watched)
        )
        return replace(self, breaks=breaks, watched=watched)

    def part(self, member: Member) -> "Mesh":
        if self.breaks.ndim == 1:
            return self
        return replace(self, breaks=self.breaks[member], watched=self.watched[member])


def begins(groups: Indices) -> Mask:
    """Whether each entry differs from the one before."""
    result = np.ones(len(groups), bool)
    result[1:] = groups[1:] != groups[:-1]
    return result


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The variables of a program, against the fraction of the duration.

    The members of a stack may stretch the mesh differently. Its polynomials keep the common breaks.
    """

    mesh: Mesh
    duration: Number
    state: Piecewise
    control: Piecewise
    statics: Array
    costate: Piecewise | None = None  # d cost / d state
    forces: Array | None = None  # (node, condition along the path): the multipliers
    multipliers: Array | None = None  # of the conditions at points
    ties: Array | None = None  # those of the shots' costs, and of the sums of lengths

    def part(self, member: Member) -> "Trajectory":
        if not member:
            return self
        assert not (self.forces is None or self.multipliers is None or self.ties is None)
        assert self.costate is not None
        mesh = self.mesh.part(member)
        state, control, costate = (
            Piecewise(mesh.breaks, x.series[member])
            for x in (self.state, self.control, self.costate)
        )
        return Trajectory(
            *(mesh, float(self.duration[member]), state, control, self.statics[member], costate),
            *(self.forces[member], self.multipliers[member], self.ties[member]),
        )

    def arguments(self, form: Formulation, segments: Indices, sigma: Array) -> Array:
        """z at one sigma, or at one row of sigmas, in each of these segments."""
        if sigma.ndim == 1:
            return self.arguments(form, segments, sigma[:, None])[..., 0, :]
        mesh, basis, rows = self.mesh, chebyshev(sigma, self.mesh.terms), segments[:, None]
        duration = np.asarray(self.duration)[..., None, None]

        def values(polynomials: Piecewise) -> Array:
            return basis @ polynomials.series[..., segments, :, :]

        h = mesh.widths[..., rows] * duration
        t = mesh.breaks[..., rows] * duration + h * sigma
        v = form.clip(values(self.control), mesh.phase[rows])
        slope, piece = np.zeros(1), (np.ones(1), np.ones(1))
        if form.point.used[form.point.slope].any() or form.point.used[-4]:
            slope = values(self.control.slope())
            left, right = (mesh.piece_ends[..., mesh.piece[rows] + i] * duration for i in (0, 1))
            piece = (t - left) / (right - left), right - left
        statics = self.statics[..., None, None, :]
        return form.pack(values(self.state), v, t, statics, slope, h, piece)

    def sampled(self, form: Formulation, sigma: Array) -> Array:
        """z as (segment, sample, entry), at the same sigmas in every segment."""
        return self.arguments(form, np.arange(len(self.mesh)), sigma[None])
