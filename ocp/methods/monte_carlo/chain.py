"""The chain of moves. It runs inside one CasADi function, on fixed RK4 steps."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.kernel import Kernel
from ocp.numerics.polynomials import locate
from ocp.scheme.formulation import Formulation
from ocp.statement.declarations import Array, Indices
from ocp.verification.playback import Player, Schedule

BLOCK = 50  # moves in one call of CasADi
_RK4_ERROR = 1e-6  # of a state, over one piece
_MAX_SUBSTEPS = 128


@dataclass(frozen=True)
class Family:
    """Schedules that are linear in their unknowns, and smooth on each of some equal pieces."""

    kind: str
    pieces: int
    size: int

    def weights(self, piece: Indices, sigma: Array, slope: bool = False) -> Array:
        """(point, unknown): for the value, or for its derivative by sigma."""
        if self.kind == "polynomial":
            powers, x = np.arange(self.size), ((piece + sigma) / self.pieces)[:, None]
            return powers * x ** np.maximum(powers - 1, 0) / self.pieces if slope else x**powers
        weights, points = np.zeros((len(piece), self.size)), np.arange(len(piece))
        if self.kind == "steps":
            weights[points, piece] = not slope
        else:
            weights[points, piece] = -1 if slope else 1 - sigma
            weights[points, piece + 1] = 1 if slope else sigma
        return weights

    def schedule(self, form: Formulation, unknowns: Array) -> Schedule:
        breaks, table = np.linspace(0, 1, self.pieces + 1), unknowns.reshape(self.size, -1).copy()
        duration = form.statement.duration[0]
        return Schedule(
            duration, breaks, lambda at: form.clip(self.weights(*locate(breaks, at)) @ table, 0)
        )


class Chain:
    """The walker and its best point. Each is (unknowns, merit, violation), end to end."""

    def __init__(
        self, form: Formulation, family: Family, player: Player, start: Array, value: float
    ) -> None:
        self._form, self._family, self._size = form, family, len(start)
        y, v = np.zeros((1, form.point.ny)), family.schedule(form, start).controls(np.zeros(1))
        first = form.pack(y, v, 0.0)
        terms, costs = form.at(first)
        conditions = np.hstack([form.limited(first, 0), terms])
        at_start = abs(form.objective(np.max(costs)))
        self._unit = at_start if 0 < at_start < np.inf else abs(value) or 1.0
        bound = np.where(np.isfinite(form.upper), form.upper, form.lower)
        self._condition_scale = np.fmax(np.abs(bound), np.abs(conditions[0])) + 1e-300
        run = player.run(family.schedule(form, start))
        self._state_scale = np.where(
            form.point.log, 1, np.resize(np.abs(run.states).max(axis=0), form.point.ny)
        )
        z, p = ca.SX.sym("z", form.point.nz), np.nan_to_num(form.p)
        q = ca.cse(ca.vcat([form.point.blocks[0, x].value.function(z, p) for x in ("path", "end")]))
        self._point = Kernel(ca.Function("point", [z], [q]))
        self._substeps = np.zeros(family.pieces, np.intp)
        self._state = np.tile(np.append(start, [np.nan, 0.0]), 2)
        self.calibrate(start, value)

    @property
    def feasible(self) -> bool:
        return bool(self._state[-1] == 0)

    def advance(self, draws: Array) -> Array:
        """Make one move for each row of draws. Returns the best unknowns so far."""
        for block in draws.reshape(-1, BLOCK, draws.shape[1]):
            self._state = self._moves(self._state, block)[0]
        return self._state[self._size + 2 : -2]

    def calibrate(self, leader: Array, exact: float) -> None:
        """If RK4 has drifted from the exact value, give each piece the substeps that it needs."""
        if abs(self._state[-2] * self._unit + self._form.point.sign * exact) < 1e-5 * abs(exact):
            return
        table, y = leader.reshape(self._family.size, -1), np.zeros(self._form.point.ny)
        needed = np.maximum(self._substeps, 2)
        for piece in range(self._family.pieces):
            while needed[piece] < _MAX_SUBSTEPS:
                coarse, fine = (self._piece(y, table, piece, n * needed[piece])[0] for n in (1, 2))
                if (np.abs(fine - coarse) <= _RK4_ERROR * self._state_scale).all():
                    break
                needed[piece] += needed[piece] // 2
            y = self._piece(y, table, piece, 2 * needed[piece])[0]
        if (needed != self._substeps).any():
            self._substeps = needed
            self._compile()

    def _piece(self, y: Any, table: Any, piece: int, substeps: int) -> tuple[Any, list[Any]]:
        """RK4 across one piece, in numbers or in symbols. Also q at each substep's ends."""
        form, family = self._form, self._family
        h, sigma = form.statement.duration[0] / family.pieces, np.linspace(0, 1, 2 * substeps + 1)
        own = np.full(len(sigma), piece)
        values, slopes = family.weights(own, sigma), family.weights(own, sigma, slope=True)
        symbolic = isinstance(table, ca.SX)
        if symbolic:
            v = ca.mtimes(ca.sparsify(ca.DM(values)), table)
            if family.kind == "polynomial":
                lower, upper = (np.tile(bound, (len(sigma), 1)) for bound in form.bounds[0])
                v = ca.fmin(ca.fmax(v, lower), upper)
            dv = ca.mtimes(ca.sparsify(ca.DM(slopes)), table)
            rest = ca.horzsplit(
                ca.horzcat(v, dv, sigma, h + 0 * sigma, (piece + sigma) * h, h + 0 * sigma).T
            )
        else:
            rest = form.pack(
                np.zeros((len(sigma), form.point.ny)),
                form.clip(values @ table, 0),
                (piece + sigma) * h,
                0.0,
                slopes @ table,
                h,
            )[:, form.point.ny :]

        def q(y: Any, k: int) -> Any:
            if symbolic:
                return self._point.function(ca.vertcat(y, rest[k]))
            return self._point(np.append(y, rest[k]))[0]

        ends, step = [q(y, 0)], 1 / substeps
        for k in range(0, 2 * substeps, 2):
            k1 = ends[-1][: form.point.ny]
            k2 = q(y + step / 2 * k1, k + 1)[: form.point.ny]
            k3 = q(y + step / 2 * k2, k + 1)[: form.point.ny]
            k4 = q(y + step * k3, k + 2)[: form.point.ny]
            y = y + step / 6 * (k1 + k4 + 2 * (k2 + k3))
            ends.append(q(y, k + 2))
        return y, ends

    def _rating(self, unknowns: Any) -> Any:
        """(merit, violation) of a schedule, in symbols."""
        form, y, points = self._form, ca.SX.zeros(self._form.point.ny), []
        table = ca.reshape(unknowns, form.point.nv, self._family.size).T
        for piece, substeps in enumerate(self._substeps.tolist()):
            y, ends = self._piece(y, table, piece, substeps)
            points += ends
        q, violation = ca.hcat(points), 0
        for i, scale in enumerate(self._condition_scale):
            values = q[form.point.ny + i, -1] if i >= form.point.paths else q[form.point.ny + i, :]
            beyond = ca.fmax(form.lower[i] - values, values - form.upper[i]) / scale
            violation += ca.sum2(ca.fmax(beyond - 1e-12, 0))
        cost = ca.mmax(q[-form.point.costs :, -1])
        merit = -form.point.sign * ca.exp(form.point.sign * cost) if form.log_cost else -cost
        return ca.vertcat(merit / self._unit, violation)

    def _compile(self) -> None:
        form, size = self._form, self._size
        unknowns, state, draw = (ca.SX.sym("x", n) for n in (size, 2 * size + 4, size + 1))
        rate = ca.Function("rate", [unknowns], [self._rating(unknowns)])
        walker, best = state[: size + 2], state[size + 2 :]
        moved = walker[:size] + draw[:size]
        if self._family.kind != "polynomial":
            lower, upper = np.tile(form.bounds[0], self._family.size)
            moved = ca.fmin(ca.fmax(moved, lower), upper)
        trial = ca.vertcat(moved, rate(moved))

        def after(rival: Any, handicap: Any) -> Any:
            """The trial if it wins, which it never does with NaN, and otherwise the rival."""
            tied = ca.logic_and(trial[-1] <= rival[-1], trial[-2] - rival[-2] > handicap)
            closer = ca.logic_and(trial[-1] < rival[-1], ca.fabs(trial[-2]) < np.inf)
            return ca.if_else(ca.logic_or(tied, closer), trial, rival)

        move = ca.Function(
            "move", [state, draw], [ca.vertcat(after(walker, draw[-1]), after(best, 0))]
        )
        self._moves = Kernel(move.fold(BLOCK))
        for part in self._state.reshape(2, -1):
            part[size:] = Kernel(rate)(part[:size])[0]
