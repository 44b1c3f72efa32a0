"""A statement's functions, which are kept from one solve to the next, with its own numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.arrays import columns
from ocp.numerics.kernel import Kernel
from ocp.numerics.memory import Memory
from ocp.numerics.stacks import Member
from ocp.passes.logarithm import monomials
from ocp.passes.pipeline import lowered
from ocp.program.build import build, check_jumps, structure
from ocp.scheme.point import Point
from ocp.statement.declarations import Array, Indices, Mask
from ocp.statement.statement import Statement
from ocp.verification.playback import Player
from ocp.verification.together import Players

_COMPILED: Memory[Point] = Memory(16)


@dataclass(frozen=True, eq=False)
class Formulation:
    """That of a stack has the first statement, of which only the structure may be read."""

    statement: Statement
    player: Player
    point: Point
    p: Array
    lower: Array  # of each condition
    upper: Array
    bounds: Array  # (phase, end, control)
    static_bounds: Array  # (end, static unknown)
    members: "Sequence[Formulation]" = ()

    @classmethod
    def stack(cls, forms: "Sequence[Formulation]") -> "Formulation":
        """They must all be `renumbered` from one."""
        first, player = forms[0], Players([form.player for form in forms])
        numbers = ((x.p, x.lower, x.upper, x.bounds, x.static_bounds) for x in forms)
        p, lower, upper, bounds, statics = map(np.array, zip(*numbers, strict=True))
        return cls(first.statement, player, first.point, p, lower, upper, bounds, statics, forms)

    def part(self, member: Member) -> "Formulation":
        return self.members[member[0]] if member else self

    def renumbered(self, statement: Statement) -> "Formulation | None":
        """That of another statement, if one transcription serves both.

        It keeps these logarithms. Where one is no longer defined, no solution is found.
        """
        player = Player(statement)
        if player.physics is not self.player.physics or structure(statement) != self._structure:
            return None
        other = numbered(self.point, player)
        return other if other._equations == self._equations else None

    @cached_property
    def _structure(self) -> object:
        return structure(self.statement)

    @cached_property
    def _equations(self) -> tuple[bytes, bytes]:
        """For each condition and control: whether its range is a stretch, a point or empty."""
        widths = np.sign(self.upper - self.lower), np.sign(self.bounds[:, 1] - self.bounds[:, 0])
        return widths[0].tobytes(), widths[1].tobytes()

    @property
    def log_cost(self) -> bool:
        return self.point.program.log_cost

    @cached_property
    def limits(self) -> Array:
        """(phase, end, condition along the path); endless in the phases of others."""
        point, ends = self.point, np.stack([self.lower, self.upper], -2)
        own = point.phase_of == np.arange(len(point.controls))[:, None, None]
        return np.where(own, ends[..., None, :, : point.paths], [[-np.inf], [np.inf]])

    def bounds_in(self, phase: Indices) -> tuple[Array, Array]:
        return self.bounds[..., 0, :][..., phase, :], self.bounds[..., 1, :][..., phase, :]

    def limits_in(self, phase: Indices) -> tuple[Array, Array]:
        return self.limits[..., 0, :][..., phase, :], self.limits[..., 1, :][..., phase, :]

    @cached_property
    def fixed(self) -> Mask:
        """(phase, control): whether its bounds leave it one value."""
        bounds = self.members[0].bounds if self.members else self.bounds
        fixed: Mask = bounds[:, 0] == bounds[:, 1]
        return fixed

    @cached_property
    def held(self) -> Mask:
        """(phase, condition along the path): whether it is an equation."""
        limits = self.members[0].limits if self.members else self.limits
        held: Mask = limits[:, 0] == limits[:, 1]
        return held

    @cached_property
    def movable(self) -> Mask:
        """The controls that neither their bounds nor an equation fix in every phase."""
        movable: Mask = np.logical_or.reduce(~self.fixed & ~(self.held @ self.point.holds))
        return movable

    @cached_property
    def settled_at_start(self) -> Mask:
        """The limits along the path that a start meets for them. A second row would repeat it."""
        conditions, paths = self.point.conditions, self.point.paths
        starts = {
            (c.name, c.phase, c.shot): (a, b)
            for c, a, b in zip(conditions, self.lower, self.upper, strict=True)
            if c.kind == "start"
        }
        ends = [starts.get((c.name, c.phase, c.shot), (np.nan,) * 2) for c in conditions[:paths]]
        a, b = np.reshape(ends, (paths, 2)).T
        limits = np.array([c.kind == "limit" for c in conditions[:paths]], bool)
        settled: Mask = limits & (self.lower[:paths] <= a) & (b <= self.upper[:paths])
        return settled

    @cached_property
    def starts(self) -> Array:
        """(phase, end, control): the bounds, narrowed to where a condition starts the control."""
        starts = self.bounds.copy()
        for c, *ends in zip(self.point.conditions, self.lower, self.upper, strict=True):
            for j, u in enumerate(self.point.controls[c.phase] if c.kind == "start" else ()):
                if c.name == u.name and not u.seed:
                    starts[c.phase, :, j] = np.clip(ends, *starts[c.phase, :, j])
        return starts

    @cached_property
    def initial(self) -> Array:
        """The states of all shots at t = 0, in the user's units."""
        vectors = (self.player.vectors({}, shot)[0] for shot in self.statement.shots())
        return np.concatenate([self.player.physics.numbers(p) for p in vectors])

    def pack(
        self,
        y: Array,
        v: Any,
        t: Any,
        statics: Any = 0.0,
        slope: Any = 0.0,
        h: Any = 1.0,
        piece: tuple[Any, Any] = (1.0, 1.0),
    ) -> Array:
        """The arguments z, along a new last axis."""
        point, axes = self.point, range(1, y.ndim)
        z = np.empty((point.nz, *y.shape[:-1])).transpose(*axes, 0)  # each entry in one piece
        z[..., : point.ny], z[..., point.v], z[..., point.slope] = y, v, slope
        z[..., point.s], z[..., -4], z[..., -3], z[..., -2], z[..., -1] = statics, *piece, t, h
        return z

    def _by_phase(
        self,
        kernels: Sequence[Kernel],
        z: Array,
        phase: Any,
        result: int = 0,
        v: Array | None = None,
    ) -> Array:
        """`phase` runs along one axis of z, and is broadcast. A stack's axis is the one before.

        `v` are controls in place of those in z, and may have more axes in front.
        """
        p, shape, axes = self.p, (z if v is None else v).shape[:-1], np.ndim(phase)
        if self.members:
            p = p.reshape(len(p), *[1] * axes, p.shape[1])
        if len(kernels) > 1 and axes:
            values = np.empty((*shape, kernels[0].function.nnz_out(result)))
            for k, kernel in enumerate(kernels):
                own: Any = ..., np.flatnonzero(phase == k), *[slice(None)] * axes
                values[own] = self._by_phase(
                    [kernel], z[own], phase, result, v if v is None else v[own]
                )
            return values
        kernel = kernels[phase if len(kernels) > 1 else 0]
        if v is None:
            return kernel.over(shape, z, p)[result]
        entries = columns(z)
        entries[self.point.v] = columns(v)
        return kernel.over(shape, entries, p)[result]

    def along(self, z: Array, phase: Any, v: Array | None = None) -> tuple[Array, Array]:
        """h dy/dt, and the conditions along the path, with other controls `v` if they are given."""
        kernels = [self.point.blocks[k, "path"].value for k in range(len(self.point.controls))]
        q = self._by_phase(kernels, z, phase, v=v)
        return q[..., : self.point.ny], q[..., self.point.ny :]

    def limited(self, z: Array, phase: Any) -> Array:
        """The conditions along the path."""
        return self._by_phase(self.point.limits, z, phase)

    def at(self, z: Array, phase: int = -1, place: str = "end") -> tuple[Array, Array]:
        """The terms of the conditions at points, and the costs, if a phase ended at each z."""
        q = self._by_phase([self.point.blocks[phase % len(self.bounds), place].value], z, 0)
        return q[..., : -self.point.costs], q[..., -self.point.costs :]

    def undone(self, z: Array, phase: Any) -> tuple[Array, Array, Array]:
        """The user's own variables: the states of each shot, the controls, and what is chosen."""
        seen, point = self._by_phase(self.point.undo, z, phase), self.point
        end = seen.shape[-1] - point.ns
        return seen[..., : point.ny], seen[..., point.ny : end], seen[..., end:]

    def played(self, z: Array, phase: Any) -> Array:
        """The user's own controls."""
        return self._by_phase(self.point.played, z, phase)

    def declared_scales(self, z: Array, phase: Any) -> Array:
        return self._by_phase(self.point.undo, z, phase, 1)

    def clip(self, v: Array, phase: Indices | int) -> Array:
        bounds = self.bounds[..., phase if self.members or len(self.bounds) > 1 else 0, :, :]
        clipped: Array = np.minimum(np.maximum(v, bounds[..., 0, :]), bounds[..., 1, :])
        return clipped

    def objective(self, cost: float) -> float:
        sign = self.point.sign
        return float(np.exp(sign * cost)) if self.log_cost else sign * cost + 0.0

    def cost(self, objective: float) -> float:
        return self.point.sign * float(np.log(objective) if self.log_cost else objective)


def formulate(statement: Statement, sketchy: bool = False) -> Formulation:
    """One that is `sketchy` serves only as a start, so it need not be well posed."""
    player = Player(statement)
    physics, positive = player.physics, monomials(player)

    def compile_point() -> Point:
        if not sketchy:
            check_jumps(statement, physics)
        return Point(*lowered(build(statement, physics), statement, positive), statement)

    point = _COMPILED.recall((physics, positive, structure(statement), sketchy), compile_point)
    form = numbered(point, player)
    empty = (form.lower > form.upper) | (form.upper == -np.inf)
    names = [(c.name, c.phase) for c, x in zip(point.conditions, empty, strict=True) if x]
    empty = form.bounds[:, 0] > form.bounds[:, 1]
    for name, stage in names + [(point.controls[k][j].name, k) for k, j in np.argwhere(empty)]:
        own = (r for r in statement.requirements if (r.name, r.stage) == (name, stage))
        first, *others = dict.fromkeys(r.label for r in own)
        raise SolveError(
            "infeasible",
            f"{first} cannot be met: it leaves nothing of the range that "
            f"{' and '.join(others) or 'the model'} allows. Widen it.",
        )
    return form


def numbered(point: Point, player: Player) -> Formulation:
    """`point` must be that of a statement which differs from the player's only in numbers."""
    p = point.program.values(player.statement)
    ends, phases = np.array(point.bounds(p)), len(point.program.phases)
    if np.isnan(ends).any():
        player.intervals({})  # names the bound
    first, last = len(point.conditions), ends.shape[1] - point.ns
    bounds = ends[:, first:last].reshape(2, phases, point.nv).transpose(1, 0, 2)
    lower, upper = ends[:, :first]
    return Formulation(player.statement, player, point, p, lower, upper, bounds, ends[:, last:])
