"""A program at one point in time, with no mesh: the functions that a scheme repeats.

    z = (y, v, dv/dsigma, s, along, length, t, h)

y are the states, v the controls, s the static unknowns, and h is the length of the segment. Each
phase has up to three blocks, whose derivatives are derived once, whatever the mesh:

    path         z -> (h dy/dt, the conditions along the path)
    start, end   z -> (the conditions at points, the costs)

An entry that belongs to another phase or place is zero. The cost is minimised: it is the objective,
or its logarithm, with the sign that this needs.
"""

import itertools
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.integrator import Integrator
from ocp.numerics.kernel import Kernel
from ocp.numerics.lanes import Lanes
from ocp.numerics.memory import Memory
from ocp.program.program import Control, Phase, Program
from ocp.solvers.nlp import Nlp
from ocp.statement.declarations import Expression, Mask
from ocp.statement.statement import Statement

# How a control is described:
FREE = 0  # one value at each collocation node; it may jump between segments
AFFINE = 1  # it enters the equations linearly, so its optimum is made of arcs
CONTINUOUS = 2  # its rate is limited
STEPS, LINEAR = 3, 4  # one polynomial on each piece of the phase


class Block:
    def __init__(self, z: Expression, p: Expression, q: Expression) -> None:
        self.z, self.p, self.q = z, p, ca.cse(ca.densify(q))
        self.size = q.size1()
        self.value = Kernel(ca.Function("value", [z, p], [self.q]))
        self.depends = _pattern(ca.jacobian_sparsity(self.q, z))

    @cached_property
    def jacobian(self) -> Lanes:
        return Lanes(ca.Function("jacobian", [self.z, self.p], [ca.jacobian(self.q, self.z)]))

    @cached_property
    def hessian(self) -> Lanes:
        """(z, p, weights) -> that of weights . q"""
        weights = ca.SX.sym("weights", self.size)
        hessian = ca.hessian(ca.dot(weights, self.q), self.z)[0]
        return Lanes(ca.Function("hessian", [self.z, self.p, weights], [hessian]))

    @cached_property
    def by_parameter(self) -> Kernel:
        """(z, p, weights) -> the gradient of weights . q by p"""
        weights = ca.SX.sym("weights", self.size)
        gradient = ca.densify(ca.jtimes(self.q, self.p, weights, True))
        return Kernel(ca.Function("by_parameter", [self.z, self.p, weights], [gradient]))


class Point:
    """Conditions are numbered with those along the path first."""

    def __init__(
        self, program: Program, seen: list[list[Expression]], statement: Statement
    ) -> None:
        self.program, self.nlps = program, Memory[Nlp](12)
        self.conditions = sorted(program.conditions, key=lambda c: c.terms[0].place != "path")
        self.paths = sum(c.terms[0].place == "path" for c in self.conditions)
        self.ny, self.ns = len(program.states), len(program.statics)
        self.nv = max(len(phase.controls) for phase in program.phases)
        self.nz = self.ny + 2 * self.nv + self.ns + 4
        self.v, self.slope, self.s = (
            slice(self.ny + a * self.nv, self.ny + b * self.nv + c)
            for a, b, c in ((0, 1, 0), (1, 2, 0), (2, 2, self.ns))
        )
        self.log = np.array([x.log for x in program.states])
        self.sign = -1.0 if statement.maximize else 1.0
        self.p = ca.vertcat(ca.SX(0, 1), *(x for block in program.numbers for x in block.symbols))
        # A phase with fewer controls than another has idle ones in their place.
        self.controls = [
            [*phase.controls, *(_idle() for _ in range(self.nv - len(phase.controls)))]
            for phase in program.phases
        ]
        costs = self._costs(statement)
        self.costs = len(costs)
        self.blocks: dict[tuple[int, str], Block] = {}
        self.limits: list[Kernel] = []  # the path's conditions alone, which are cheaper
        self.undo: list[Kernel] = []  # the user's variables, and the declared scales
        self.played: list[Kernel] = []  # the user's controls alone
        for k, phase in enumerate(program.phases):
            self._compile(k, phase, seen[k], costs)
        ends = [
            [
                getattr(x, side)
                for x in (*self.conditions, *itertools.chain(*self.controls), *program.statics)
            ]
            for side in ("lower", "upper")
        ]
        self.bounds = Kernel(ca.Function("bounds", [self.p], [_column(x) for x in ends]))
        depends = _pattern(ca.jacobian_sparsity(_column(ends[0] + ends[1]), self.p))
        self.bounds_depend_on: Mask = np.logical_or.reduce(depends)
        self._classify()
        self._integrators: dict[int, Integrator] = {}
        self._bending: dict[tuple[int, int], Kernel] = {}

    def _costs(self, statement: Statement) -> list[Expression]:
        costs = []
        for factors in self.program.goal:
            pairs = list(zip(factors, statement.powers.values(), strict=True))
            if self.program.log_cost:
                costs.append(sum(self.sign * a * ca.log(x) for x, a in pairs))
            else:
                costs.append(self.sign)
                for x, a in pairs:
                    costs[-1] = costs[-1] * x**a
        return [sum(costs) / len(costs)] if statement.robust == "mean" else costs

    def _compile(
        self, k: int, phase: Phase, seen: list[Expression], costs: list[Expression]
    ) -> None:
        program, controls, h = self.program, self.controls[k], ca.SX.sym("h")
        slopes = _column([u.slope for u in controls])
        z: Any = [*(x.symbol for x in program.states), *(u.symbol for u in controls), slopes]
        z = ca.vertcat(*z, *(x.symbol for x in program.statics), program.along, program.length)
        z = ca.vertcat(z, program.time, h)
        sloped = any(u.continuous for u in controls)

        def column(expressions: list[Expression]) -> Expression:
            """The symbol of dv/dt now stands for dv/dsigma."""
            stack = _column(expressions)
            return ca.substitute(stack, slopes, slopes / h) if sloped else stack

        def terms(place: str) -> list[Any]:
            own = (
                self.conditions[: self.paths] if place == "path" else self.conditions[self.paths :]
            )
            return [
                next((t.expression for t in c.terms if (t.phase, t.place) == (k, place)), 0)
                for c in own
            ]

        q = column([h * ca.vcat(phase.rates), *terms("path")])
        self.blocks[k, "path"] = Block(z, self.p, q)
        self.limits.append(Kernel(ca.Function("limits", [z, self.p], [q[self.ny :, :]])))
        for place in ("start", "end"):
            last = place == "end" and k == len(program.phases) - 1
            entries = terms(place) + (costs if last else [0] * len(costs))
            if any(isinstance(x, ca.SX) for x in entries):
                self.blocks[k, place] = Block(z, self.p, column(entries))
        results = [column(seen), column([u.scale for u in controls])]
        self.undo.append(Kernel(ca.Function("undo", [z, self.p], results)))
        played = results[0][self.ny : len(seen) - self.ns, :]
        self.played.append(Kernel(ca.Function("played", [z, self.p], [played])))

    def _classify(self) -> None:
        """Which unknown bears on what. Arrays of controls are (phase or condition, control)."""
        ny, phases = self.ny, range(len(self.program.phases))
        paths: Any = np.array([self.blocks[k, "path"].depends for k in phases])
        rates, rows = paths[:, :ny], paths[:, ny:].any(axis=0)
        self.used: Mask = np.logical_or.reduce(np.vstack([x.depends for x in self.blocks.values()]))
        self.feeds_back: Mask = rates[..., :ny].any(axis=(0, 1))
        self.uses_time = bool(paths[..., -2].any())
        self.phase_of = np.array([c.phase for c in self.conditions[: self.paths]], np.intp)
        labels = np.array([f"{c.kind} {c.name}" for c in self.conditions[: self.paths]], str)
        self.namesakes: Mask = labels[:, None] == labels  # one condition, on several shots
        self.started = np.zeros((len(phases), self.nv), bool)  # by a condition at the start
        for k in (k for k, place in self.blocks if place == "start"):
            self.started[k] = self.blocks[k, "start"].depends[:, self.v].any(axis=0)
        self.on_statics: Mask = rows[:, self.s].any(axis=1)

        # An integral that is only reported does not make a control any less linear.
        matters = rows[:, :ny].any(axis=0)
        for (_, place), block in self.blocks.items():
            matters |= block.depends[:, :ny].any(axis=0) & (place != "path")
        for _ in range(ny):
            matters |= rates[:, matters, :ny].any(axis=(0, 1))
        shape = len(phases), self.nv
        self.kinds = np.array([self._kinds(k, matters) for k in phases], np.intp).reshape(shape)
        self.tied = bool((self.kinds >= CONTINUOUS).any())  # by a shape or a rate
        self.local = np.array([[u.local for u in own] for own in self.controls], bool).reshape(
            shape
        )

        kinds = self.kinds[self.phase_of]
        self.on_slope: Mask = (rows[:, self.slope] & (kinds == CONTINUOUS)).any(axis=1)
        self.on_control: Mask = rows[:, self.v] | rows[:, self.slope]
        self.mixed: Mask = self.on_control.any(axis=1)
        driven = (rows[:, :ny, None] & rates[self.phase_of][..., self.v]).any(axis=1)
        # The controls that can hold each condition on its limit, node by node.
        self.holds: Mask = np.where(
            self.mixed[:, None], self.on_control & (kinds < STEPS), driven & (kinds < CONTINUOUS)
        )

    def _kinds(self, k: int, matters: Mask) -> list[int]:
        block, controls = self.blocks[k, "path"], self.controls[k]
        kinds = [STEPS + u.degree if u.degree is not None else CONTINUOUS for u in controls]
        if loose := [j for j, u in enumerate(controls) if u.degree is None and not u.continuous]:
            hessian = block.hessian.function.sparsity_out(0)
            if not matters.all():
                weights = ca.SX.sym("weights", block.size) * np.append(matters, [1] * self.paths)
                hessian = ca.hessian(ca.dot(weights, block.q), block.z)[0].sparsity()
            for j in loose:
                kinds[j] = FREE if hessian.has_nz(self.ny + j, self.ny + j) else AFFINE
        return kinds

    def integrator(self, phase: int) -> Integrator:
        """Its inputs are the entries of z between y and t, with slopes by time."""
        if phase not in self._integrators:
            block = self.blocks[phase, "path"]
            y, inputs, t, h = ca.vertsplit(block.z, [0, self.ny, self.nz - 2, self.nz - 1, self.nz])
            rates = ca.substitute(block.q[: self.ny], h, 1)
            function = ca.Function("rates", [y, inputs, t, self.p], [rates])
            self._integrators[phase] = Integrator(function, 4)
        return self._integrators[phase]

    def bending(self, phase: int, control: int) -> Kernel:
        """(z, p) -> the first three derivatives of h dy/dt by one control"""
        if (phase, control) not in self._bending:
            block = self.blocks[phase, "path"]
            series = [block.q[: self.ny]]
            for _ in range(3):
                series.append(ca.densify(ca.jacobian(series[-1], block.z[self.ny + control])))
            function = ca.Function("bending", [block.z, self.p], series[1:])
            self._bending[phase, control] = Kernel(function)
        return self._bending[phase, control]


def _idle() -> Control:
    return Control("", ca.SX.sym("idle"), ca.SX.sym("d_idle"), 1.0, lower=0, upper=0, degree=0)


def _column(expressions: list[Expression]) -> Expression:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *expressions))


def _pattern(sparsity: Any) -> Mask:
    pattern = np.zeros(sparsity.shape, bool)
    pattern[tuple(sparsity.get_triplet())] = True
    return pattern
