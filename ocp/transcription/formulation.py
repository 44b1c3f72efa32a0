"""A problem at one point in time, with no mesh: the function that a transcription repeats.

    z = (y, v, dv/dsigma, t, h)   ->   q = (h dy/dt, conditions, costs)

`v` is each control or its coordinate, and `h` the length of the segment. Conditions and costs
are used at the final point, or along the path. A robust problem stacks one y for each shot.
The cost is minimised: it is the objective, or its logarithm, with the sign that this needs.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import casadi as ca
import numpy as np

from ocp.errors import InputError, SolveError
from ocp.statement.declarations import Array, Expression
from ocp.statement.resolve import Interval, Statement
from ocp.transcription.kernel import Kernel
from ocp.transcription.mesh import Form
from ocp.transcription.physics import Physics, live_parameters

_PROBES = np.array([0.37, -0.61, 0.83, 0.29, -0.47, 0.71, 0.53])  # any unrelated numbers


@dataclass(frozen=True)
class Condition:
    name: str
    kind: Literal["reach", "limit", "rate"]
    shot: int
    log: bool  # imposed on the logarithm, which is linear in log states

    @property
    def key(self) -> str:
        table = "goal.reach" if self.kind == "reach" else "limits"
        return f"{table}.{self.name}" + ".rate" * (self.kind == "rate")


class Formulation:
    """The functions of a problem, and the numbers that go with them."""

    def __init__(self, statement: Statement, physics: Physics | None = None) -> None:
        physics = self.physics = physics or Physics(statement)
        self.nu = len(physics.controls)
        # Shapes, robust schedules and rates bind the control itself, which the laboratory plays.
        self.in_coordinate = np.array(
            [
                c is not None
                and not (statement.shape or statement.robust)
                and all(n == c.name or not self._on_control(n)[j] for n in statement.rates)
                for j, c in enumerate(physics.coordinates)
            ]
        )
        self.variables = [
            c.name if c and used else name
            for name, c, used in zip(
                physics.controls, physics.coordinates, self.in_coordinate, strict=True
            )
        ]
        self._monomials = _monomials(physics, physics.vector(statement.values))
        self._bind(statement)
        self.ny = len(physics.states) * len(self.shots)
        self.log = np.tile(physics.log, len(self.shots))
        self.final = np.array([c.kind == "reach" for c in self.conditions], bool)
        self.mixed = np.array(  # conditions in which a control appears
            [c.kind == "rate" or self._on_control(c.name).any() for c in self.conditions], bool
        )
        self.sign = -1.0 if statement.maximize else 1.0
        self.log_cost = statement.robust == "mean" or (
            list(statement.powers) != ["duration"]
            and all(name in self._monomials or name == "duration" for name in statement.powers)
        )
        self._build()
        self._differentiate()
        self.forms = self._choose_forms()
        self.affine = np.array([kind == "affine" for kind in self.forms])

    def rebound(self, statement: Statement) -> "Formulation | None":
        """The same functions with another problem's numbers, if only its numbers differ."""
        if _structure(statement) != _structure(self.statement):
            return None
        other = copy.copy(self)
        other.statement, mine = statement, self.statement
        if any(
            getattr(statement, x) != getattr(mine, x)
            for x in ("values", "reach", "limits", "rates", "spread")
        ):
            other._bind(statement)
        return other if other.conditions == self.conditions else None

    def _bind(self, statement: Statement) -> None:
        physics = self.physics
        self.statement = statement
        corners = statement.corners() if statement.robust else []
        shots = [statement.shot(corner) for corner in corners] or [statement.values]
        self.shots = np.array([physics.vector(values) for values in shots])
        self.p = self.shots.ravel()
        self.initial, controls, coordinates = physics.constants(self.shots[0])
        self.control_range, self.coordinate_range = controls, coordinates

        ranges = dict(statement.limits)
        for j, (name, coordinate) in enumerate(
            zip(physics.controls, physics.coordinates, strict=True)
        ):
            _narrow(ranges, name, (controls[0, j], controls[1, j]))
            if coordinate:
                _narrow(ranges, coordinate.name, (coordinates[0, j], coordinates[1, j]))
        self.control_bounds = np.array([ranges[name] for name in physics.controls]).T
        for j in np.flatnonzero(self.in_coordinate).tolist():
            self._move_bounds(ranges, j)
        self.bounds = np.array([ranges.pop(name) for name in self.variables]).T

        wanted: list[tuple[Any, str, Interval]] = [("reach", *x) for x in statement.reach.items()]
        wanted += [("limit", n, i) for n, i in ranges.items() if i != (-np.inf, np.inf)]
        wanted += [("rate", name, (-rate, rate)) for name, rate in statement.rates.items()]
        self.conditions, intervals = [], []
        for kind, name, (lower, upper) in wanted:
            log = kind != "rate" and name in self._monomials and upper > 0
            if log:
                lower, upper = np.log(lower) if lower > 0 else -np.inf, np.log(upper)
            column, uncertain = (
                physics.column[name],
                [x in statement.spread for x in physics.parameters],
            )
            varies = physics.on_state[column].any() or physics.on_parameter[column, uncertain].any()
            for shot in range(len(shots) if varies else 1):
                self.conditions.append(Condition(name, kind, shot, bool(log)))
                intervals.append((lower, upper))
        self.lower, self.upper = np.array(intervals).reshape(-1, 2).T

    def _move_bounds(self, ranges: dict[str, Interval], j: int) -> None:
        """A bound on a control that is the same coordinate in every state bounds the latter."""
        physics, name = self.physics, self.physics.controls[j]
        y = np.resize(_PROBES, (3, len(physics.states)))
        y[1], y[2] = 0.0, 0.0
        ends = list(ranges[name])
        for side, inward in ((0, 1.0), (1, -1.0)):
            if np.isfinite(ends[side]):
                u = np.full((3, self.nu), ends[side])
                u[2] += inward * 1e-3 * (abs(ends[side]) or 1.0)
                values = physics.evaluate(y, u, [_PROBES[0], 0, 0], self.shots[0])
                there, here, inside = values.quantities[:, physics.column[self.variables[j]]]
                if there == here != inside and np.isfinite(inside):
                    image = (here, np.inf) if inside > here else (-np.inf, here)
                    _narrow(ranges, self.variables[j], image)
                    ends[side] = -inward * np.inf
        ranges[name] = (ends[0], ends[1])

    def _on_control(self, name: str) -> Any:
        return self.physics.on_control[self.physics.column[name]]

    def _build(self) -> None:
        physics, statement, nu = self.physics, self.statement, self.nu
        count, size = self.shots.shape
        z, p = ca.SX.sym("z", self.ny + 2 * nu + 2), ca.SX.sym("p", count * size)
        cuts = [*range(0, self.ny + 1, self.ny // count), *(self.ny + np.array([1, 2]) * nu)]
        *ys, v, dv, t, h = ca.vertsplit(z, [*map(int, cuts), int(cuts[-1]) + 1, int(cuts[-1]) + 2])
        ps = [p] if count == 1 else ca.vertsplit(p, size)
        model, u = physics.kernel.function, v
        if self.in_coordinate.any():
            inverses = model(ys[0], v, t, ps[0])[2]
            u = ca.vcat([(inverses if x else v)[j] for j, x in enumerate(self.in_coordinate)])
        rates, quantities, *_ = zip(*(model(y, u, t, x) for y, x in zip(ys, ps, strict=True)))  # noqa: B905
        rate = rates[0] if count == 1 else ca.vcat(rates)

        def quantity(name: str, shot: int) -> Expression:
            return t if name == "duration" else quantities[shot][physics.column[name]]

        rows = []
        for condition in self.conditions:
            row = quantity(condition.name, condition.shot)
            if condition.kind == "rate":
                row = ca.jtimes(row, z, ca.vcat([rate, dv / h, ca.SX(nu, 1), 1, 0]))
            rows.append(ca.log(row) if condition.log else row)
        costs = []
        for shot in range(count):
            factors = [(quantity(name, shot), a) for name, a in statement.powers.items()]
            costs.append(self._cost(factors))
        if statement.robust == "mean":
            costs = [sum(costs) / count]
        self.costs = len(costs)
        self._symbols = z, p, ca.densify(ca.vcat([h * rate, *rows, *costs]))
        self.point = Kernel(ca.Function("point", [z, p], [self._symbols[2], u]))

    def _cost(self, factors: list[tuple[Expression, float]]) -> Expression:
        if self.log_cost:
            terms = [self.sign * a * ca.log(x) for x, a in factors]
            return sum(terms[1:], terms[0])
        product = self.sign
        for x, a in factors:
            product = product * x**a
        return product

    def _differentiate(self) -> None:
        z, p, q = self._symbols
        weights = ca.SX.sym("weights", q.size1())
        jacobian, hessian = ca.jacobian(q, z), ca.hessian(ca.dot(weights, q), z)[0]
        self.jacobian = ca.Function("jacobian", [z, p], [jacobian])
        self.hessian = ca.Function("hessian", [z, p, weights], [hessian])
        # An integral that is only reported does not make a control any less linear.
        used = [*self.statement.powers, *(condition.name for condition in self.conditions)]
        matters = np.resize(self.physics.upstream(used), self.ny)
        if not matters.all():
            mask = np.append(matters, np.ones(q.size1() - self.ny))
            hessian = ca.hessian(ca.dot(weights * mask, q), z)[0]
        curved = {i for i, j in zip(*hessian.sparsity().get_triplet(), strict=True) if i == j}
        self.bends = np.array([self.ny + j in curved for j in range(self.nu)])
        self._bending: dict[int, Kernel] = {}

    def _choose_forms(self) -> list[Form]:
        statement, steady = self.statement, np.zeros(self.nu, bool)
        for name in statement.rates:
            steady |= self._on_control(name)
            if statement.shape and statement.shape.kind == "steps" and steady.any():
                raise InputError(
                    f"limits.{name}.rate: {name} jumps at every step, so no rate can hold. "
                    'Use shape.kind = "linear", or drop the rate.'
                )
        if statement.shape:
            return ["steps" if statement.shape.kind == "steps" else "linear"] * self.nu
        for name in (*statement.powers, *statement.reach):
            if name != "duration" and (jumping := self._on_control(name) & ~steady).any():
                control = self.physics.controls[int(np.argmax(jumping))]
                raise InputError(
                    f"goal: the final {name} can be set at no cost by a jump of {control} in the "
                    f"last instant. Give limits.{control} a rate, or give a shape."
                )
        return [
            "continuous" if limited else "free" if bends else "affine"
            for limited, bends in zip(steady, self.bends, strict=True)
        ]

    def bending(self, control: int) -> Kernel:
        """(z, p) -> the first three derivatives of h dy/dt by one control"""
        if control not in self._bending:
            z, p, q = self._symbols
            series = [q[: self.ny]]
            for _ in range(3):
                series.append(ca.densify(ca.jacobian(series[-1], z[self.ny + control])))
            self._bending[control] = Kernel(ca.Function("bending", [z, p], series[1:]))
        return self._bending[control]

    @cached_property
    def by_parameter(self) -> Kernel:
        """(z, p, weights) -> the gradient of weights . q by p"""
        z, p, q = self._symbols
        weights = ca.SX.sym("weights", q.size1())
        gradient = ca.densify(ca.jtimes(q, p, weights, True))
        return Kernel(ca.Function("by_parameter", [z, p, weights], [gradient]))

    def pack(self, y: Array, v: Array, t: Any, slope: Any = 0.0, h: Any = 1.0) -> Array:
        """The arguments z, one point a row."""
        z = np.empty((*y.shape[:-1], self.ny + 2 * self.nu + 2))
        z[..., : self.ny], z[..., self.ny : self.ny + self.nu] = y, v
        z[..., self.ny + self.nu : -2], z[..., -2], z[..., -1] = slope, t, h
        return z.reshape(-1, z.shape[-1])

    def evaluate(self, z: Array) -> tuple[Array, Array, Array, Array]:
        """h dy/dt, the conditions, the costs and the controls, at each row of z."""
        q, u = self.point.each(len(z), z, self.p)
        return q[:, : self.ny], q[:, self.ny : -self.costs], q[:, -self.costs :], u

    def clip(self, v: Array) -> Array:
        return _clipped(v, self.bounds)

    def controls(self, y: Array, v: Array, t: Array) -> Array:
        """The controls that the laboratory plays, within their bounds."""
        u = self.clip(v)
        if self.in_coordinate.any():
            u = self.evaluate(self.pack(y, u, t))[3].reshape(v.shape)
        return _clipped(u, self.control_bounds)

    def objective(self, cost: float) -> float:
        return float(np.exp(self.sign * cost)) if self.log_cost else self.sign * cost + 0.0


def _clipped(values: Array, bounds: Array) -> Array:
    clipped: Array = np.minimum(np.maximum(values, bounds[0]), bounds[1])  # faster than np.clip
    return clipped


def _structure(statement: Statement) -> tuple[Any, ...]:
    s = statement
    return (
        *(s.model, live_parameters(s), list(s.values), s.maximize, s.powers),
        *(s.shape, s.robust, list(s.spread), list(s.rates)),
    )


def _narrow(ranges: dict[str, Interval], name: str, interval: Interval) -> None:
    old = ranges.get(name, interval)
    lower, upper = max(old[0], interval[0]), min(old[1], interval[1])
    if lower > upper:
        raise SolveError(
            "infeasible",
            f"limits.{name} cannot be met: it leaves nothing of the range that the model allows, "
            f"{interval[0]:g} to {interval[1]:g}. Widen the limit.",
        )
    ranges[name] = (float(lower), float(upper))


def _monomials(physics: Physics, p: Array) -> set[str]:
    """The quantities that are positive products of powers of log states."""
    a, b = (np.resize(probes, len(physics.states)) for probes in (_PROBES, _PROBES[::-1] / 2))
    values = physics.evaluate(np.array([0 * a, a, b, a + b]), 0.0, 0.0, p).quantities
    additive = np.abs(np.array([1, -1, -1, 1]) @ np.log(values)) < 1e-10
    others = physics.on_control.any(axis=1) | physics.on_state[:, ~physics.log].any(axis=1)
    pure = additive & ~others & ~physics.on_time
    return {name for name, column in physics.column.items() if pure[column]}
