"""A statement's functions, which are kept from one solve to the next, with its own numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.kernel import Kernel
from ocp.numerics.memory import Memory
from ocp.passes.logarithm import monomials
from ocp.passes.pipeline import lowered
from ocp.program.build import build, check_jumps, structure
from ocp.scheme.point import Point
from ocp.statement.declarations import Array, Indices, Mask
from ocp.statement.statement import Statement
from ocp.verification.playback import Player

_COMPILED: Memory[Point] = Memory(16)


@dataclass(frozen=True, eq=False)
class Formulation:
    statement: Statement
    player: Player
    point: Point
    p: Array
    lower: Array  # of each condition
    upper: Array
    bounds: Array  # (phase, end, control)
    static_bounds: Array  # (end, static unknown)

    @property
    def log_cost(self) -> bool:
        return self.point.program.log_cost

    @cached_property
    def limits(self) -> Array:
        """(phase, end, condition along the path); endless in the phases of others."""
        point, ends = self.point, np.array([self.lower, self.upper])[:, : self.point.paths]
        own = point.phase_of == np.arange(len(self.bounds))[:, None, None]
        return np.where(own, ends, [[-np.inf], [np.inf]])

    @cached_property
    def held(self) -> Mask:
        """(phase, condition along the path): whether it is an equation."""
        held: Mask = self.limits[:, 0] == self.limits[:, 1]
        return held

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
        point, z = self.point, np.empty((*y.shape[:-1], self.point.nz))
        z[..., : point.ny], z[..., point.v], z[..., point.slope] = y, v, slope
        z[..., point.s], z[..., -4], z[..., -3], z[..., -2], z[..., -1] = statics, *piece, t, h
        return z

    def _by_phase(self, kernels: Sequence[Kernel], z: Array, phase: Any, result: int = 0) -> Array:
        """`phase` is broadcast against all the axes of z but its last."""
        rows = z.reshape(-1, z.shape[-1])
        if len(kernels) == 1:
            values = kernels[0].each(len(rows), rows, self.p)[result]
        else:
            phases = np.broadcast_to(phase, z.shape[:-1]).ravel()
            values = np.empty((len(rows), kernels[0].function.nnz_out(result)))
            for k, kernel in enumerate(kernels):
                own = rows[phases == k]
                values[phases == k] = kernel.each(len(own), own, self.p)[result]
        return values.reshape(*z.shape[:-1], values.shape[-1])

    def along(self, z: Array, phase: Any) -> tuple[Array, Array]:
        """h dy/dt, and the conditions along the path."""
        kernels = [self.point.blocks[k, "path"].value for k in range(len(self.bounds))]
        q = self._by_phase(kernels, z, phase)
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

    def declared_scales(self, z: Array, phase: Any) -> Array:
        return self._by_phase(self.point.undo, z, phase, 1)

    def clip(self, v: Array, phase: Indices | int) -> Array:
        bounds = self.bounds[phase if len(self.bounds) > 1 else 0]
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
