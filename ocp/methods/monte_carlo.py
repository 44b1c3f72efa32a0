"""The Monte-Carlo optimizer of Nuske, Tiesinga and Mathey, kept as a baseline.

Every move adds a Gaussian to all the unknowns of the schedule. A move that changes the objective
by x, in units of its value at t = 0, is accepted if x > 0, and otherwise with probability
exp(500 x). The best schedule is kept. Beyond the paper: a move is clipped to the control's bounds,
and where there are other conditions, a move that breaks them less always wins.

The chain runs inside one CasADi function, on fixed RK4 steps. Each new best is played again by the
accurate integrator, and only those values are reported.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import InputError, SolveError
from ocp.interrupts import checkpoint, handled
from ocp.methods.answer import Answer, Improvement, Notice, played
from ocp.methods.guess import first_guess
from ocp.statement.declarations import Array, Indices
from ocp.statement.resolve import Shape, Statement
from ocp.transcription.formulation import Formulation
from ocp.transcription.kernel import Kernel
from ocp.transcription.polynomials import locate
from ocp.verification.integrator import Integrator
from ocp.verification.playback import Player, Schedule

PAPER_MOVES = 10**7
PAPER_SHAPE = Shape("steps", 8)
_START, _WIDTH = 1.1, 0.004  # the paper's, in units of the control's scale
_COLDNESS = 500.0
_MAX_DEGREE = 20
_BLOCK = 50  # moves in one call of CasADi
_RK4_ERROR = 1e-6  # of a state, over one piece
_MAX_SUBSTEPS = 128


@dataclass(frozen=True)
class _Family:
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
            duration, breaks, lambda at: form.clip(self.weights(*locate(breaks, at)) @ table)
        )


def monte_carlo(
    statement: Statement,
    moves: int,
    seed: int,
    degree: int | None,
    progress: Callable[[int, int], None] | None,
) -> Answer:
    began = time.perf_counter()
    form, family = _set_up(statement, degree)
    player, sign = Player(statement, form.physics), -form.sign
    scale, best = _first_unknowns(form, family)
    value = player.objective(family.schedule(form, best))
    chain = _Chain(form, family, player, best, value)
    history = [Improvement(0, time.perf_counter() - began, value)] if chain.feasible else []
    normal, uniform = (np.random.default_rng([seed, stream]) for stream in (0, 1))
    done, notices, examined = 0, [], best
    try:
        while done < moves:
            # Short at first, so that the history resolves the early gains.
            blocks = int(np.clip(done // (10 * _BLOCK), 1, 100))
            count = min(blocks * _BLOCK, moves - done)
            draws = np.zeros((-(-count // _BLOCK) * _BLOCK, len(best) + 1))
            draws[:count, :-1] = normal.standard_normal((count, len(best))) * (_WIDTH * scale)
            draws[:count, -1] = np.log1p(-uniform.random(count)) / _COLDNESS
            leader = chain.advance(draws)
            done += count
            if (leader != examined).any():
                examined, exact = leader, player.objective(family.schedule(form, leader))
                if chain.feasible and (not history or sign * exact > sign * history[-1].objective):
                    best = leader
                    history.append(Improvement(done, time.perf_counter() - began, exact))
                chain.calibrate(leader, exact)
            checkpoint()
            if progress:
                progress(done, moves)
    except KeyboardInterrupt:
        if not history:
            raise
        handled()
        notices.append(Notice("interrupted", f"stopped after {done:,} of {moves:,} moves."))
    if not history:
        raise SolveError(
            "unverified",
            f"in {done:,} moves, Monte Carlo found no schedule that meets the conditions. "
            "Give it more steps or a guess that meets them, or use collocation.",
        )
    return replace(played(player, family.schedule(form, best)), notices=notices, history=history)


def _set_up(statement: Statement, degree: int | None) -> tuple[Formulation, _Family]:
    if not statement.fixed_duration:
        raise InputError("monte-carlo needs a fixed duration. Give one, or use collocation.")
    for name, (lower, upper) in statement.reach.items():
        if lower == upper:
            raise InputError(
                f"monte-carlo cannot hit goal.reach.{name} exactly. "
                "Give it as min or max, or use collocation."
            )
    shape = statement.shape or PAPER_SHAPE
    family = _Family(shape.kind, shape.segments, shape.segments + (shape.kind == "linear"))
    if degree is not None:
        if degree > _MAX_DEGREE:
            raise InputError(f"polynomial: give a degree of at most {_MAX_DEGREE}, not {degree}.")
        shape = Shape("linear", PAPER_SHAPE.segments)  # like it, a polynomial never jumps
        family = _Family("polynomial", shape.segments, degree + 1)
    return Formulation(replace(statement, shape=shape)), family


def _first_unknowns(form: Formulation, family: _Family) -> tuple[Array, Array]:
    """The scale of each unknown, and its value from the user's guess or else as in the paper."""
    guess = first_guess(form, Integrator(form.physics))
    declared, width = form.control_range[2], form.bounds[1] - form.bounds[0]
    scale = np.where(declared > 0, declared, np.where(width < np.inf, width, 1.0))
    places = (np.arange(16 * family.pieces) + 0.5) / (16 * family.pieces)
    level = np.where(declared > 0, _START * scale, guess.controls(np.zeros(1))[0])
    wanted = np.tile(form.clip(level), (len(places), 1))
    if form.statement.guess:
        wanted = guess.simulated().control(places)
    weights = family.weights(*locate(np.linspace(0, 1, family.pieces + 1), places))
    unknowns = np.asarray(np.linalg.lstsq(weights, wanted, rcond=None)[0], float)
    if family.kind != "polynomial":
        unknowns = form.clip(unknowns)
    return np.tile(scale, family.size), unknowns.ravel()


class _Chain:
    """The walker and its best point. Each is (unknowns, merit, violation), end to end."""

    def __init__(
        self, form: Formulation, family: _Family, player: Player, start: Array, value: float
    ) -> None:
        self._form, self._family, self._size = form, family, len(start)
        y, v = np.zeros((1, form.ny)), family.schedule(form, start).controls(np.zeros(1))
        _, conditions, costs, _ = form.evaluate(form.pack(y, v, 0.0))
        at_start = abs(form.objective(costs.max()))
        self._unit = at_start if 0 < at_start < np.inf else abs(value) or 1.0
        bound = np.where(np.isfinite(form.upper), form.upper, form.lower)
        self._condition_scale = np.fmax(np.abs(bound), np.abs(conditions[0])) + 1e-300
        run = player.run(family.schedule(form, start))
        self._state_scale = np.where(
            form.log, 1, np.resize(np.abs(run.states).max(axis=0), form.ny)
        )
        z = ca.SX.sym("z", form.ny + 2 * form.nu + 2)
        q = ca.cse(form.point.function(z, np.nan_to_num(form.p))[0])
        self._point = Kernel(ca.Function("point", [z], [q]))
        self._substeps = np.zeros(family.pieces, np.intp)
        self._state = np.tile(np.append(start, [np.nan, 0.0]), 2)
        self.calibrate(start, value)

    @property
    def feasible(self) -> bool:
        return bool(self._state[-1] == 0)

    def advance(self, draws: Array) -> Array:
        """Make one move for each row of draws. Returns the best unknowns so far."""
        for block in draws.reshape(-1, _BLOCK, draws.shape[1]):
            self._state = self._moves(self._state, block)[0]
        return self._state[self._size + 2 : -2]

    def calibrate(self, leader: Array, exact: float) -> None:
        """If RK4 has drifted from the exact value, give each piece the substeps that it needs."""
        if abs(self._state[-2] * self._unit + self._form.sign * exact) < 1e-5 * abs(exact):
            return
        table, y = leader.reshape(self._family.size, -1), np.zeros(self._form.ny)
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
                lower, upper = (np.tile(bound, (len(sigma), 1)) for bound in form.bounds)
                v = ca.fmin(ca.fmax(v, lower), upper)
            dv = ca.mtimes(ca.sparsify(ca.DM(slopes)), table)
            rest = ca.horzsplit(ca.horzcat(v, dv, (piece + sigma) * h, h + 0 * sigma).T)
        else:
            rest = form.pack(
                np.zeros((len(sigma), form.ny)), form.clip(values @ table), (piece + sigma) * h,
                slopes @ table, h,
            )[:, form.ny :]  # fmt: skip

        def q(y: Any, k: int) -> Any:
            if symbolic:
                return self._point.function(ca.vertcat(y, rest[k]))
            return self._point(np.append(y, rest[k]))[0]

        ends, step = [q(y, 0)], 1 / substeps
        for k in range(0, 2 * substeps, 2):
            k1 = ends[-1][: form.ny]
            k2 = q(y + step / 2 * k1, k + 1)[: form.ny]
            k3 = q(y + step / 2 * k2, k + 1)[: form.ny]
            k4 = q(y + step * k3, k + 2)[: form.ny]
            y = y + step / 6 * (k1 + k4 + 2 * (k2 + k3))
            ends.append(q(y, k + 2))
        return y, ends

    def _rating(self, unknowns: Any) -> Any:
        """(merit, violation) of a schedule, in symbols."""
        form, y, points = self._form, ca.SX.zeros(self._form.ny), []
        table = ca.reshape(unknowns, form.nu, self._family.size).T
        for piece, substeps in enumerate(self._substeps.tolist()):
            y, ends = self._piece(y, table, piece, substeps)
            points += ends
        q, violation = ca.hcat(points), 0
        for i, scale in enumerate(self._condition_scale):
            values = q[form.ny + i, -1] if form.final[i] else q[form.ny + i, :]
            beyond = ca.fmax(form.lower[i] - values, values - form.upper[i]) / scale
            violation += ca.sum2(ca.fmax(beyond - 1e-12, 0))
        cost = ca.mmax(q[-form.costs :, -1])
        merit = -form.sign * ca.exp(form.sign * cost) if form.log_cost else -cost
        return ca.vertcat(merit / self._unit, violation)

    def _compile(self) -> None:
        form, size = self._form, self._size
        unknowns, state, draw = (ca.SX.sym("x", n) for n in (size, 2 * size + 4, size + 1))
        rate = ca.Function("rate", [unknowns], [self._rating(unknowns)])
        walker, best = state[: size + 2], state[size + 2 :]
        moved = walker[:size] + draw[:size]
        if self._family.kind != "polynomial":
            lower, upper = np.tile(form.bounds, self._family.size)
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
        self._moves = Kernel(move.fold(_BLOCK))
        for part in self._state.reshape(2, -1):
            part[size:] = Kernel(rate)(part[:size])[0]
