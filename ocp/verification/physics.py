"""The user's model as one function. No pass touches it, so it can judge what they lead to.

The state is y = ln(x / x(0)) if x is declared `log`, and y = x - x(0) otherwise, so that an
integrator's error is relative to how far x has moved. The vector p holds the parameters twice:
those in force, and those of the first stage, which fix x(0).
"""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import InputError
from ocp.numerics.integrator import Integrator
from ocp.numerics.kernel import Kernel, constants_in
from ocp.numerics.memory import Memory
from ocp.numerics.timeline import Timeline, branches_of
from ocp.statement.consistency import check_units
from ocp.statement.declarations import Array, Expression, Mask, Range
from ocp.statement.model import Model
from ocp.statement.statement import Statement

_NO_RANGE = Range(-np.inf, np.inf, np.nan, np.nan)


class Values(NamedTuple):
    """What the model gives at each of some points, one point a row."""

    rates: Array  # dy/dt
    quantities: Array
    inverses: Array  # the controls, if the arguments were their coordinates
    notes: Array  # the expressions of `rules`, then those of `Model.report`
    constants: Array


class Physics:
    """`kernel(y, u, t, p)` gives the fields of Values."""

    def __init__(self, model: Model, live: tuple[str, ...], missing: tuple[str, ...]) -> None:
        _check_complete(model)
        self.model, self.parameters = model, list(live)
        self.states, self.controls = list(model._states), list(model._controls)
        self.log = np.array([state.log for state in model._states.values()])
        self.coordinates = [model._coordinates.get(name) for name in self.controls]
        self.column = {name: i for i, name in enumerate(model._quantities)}
        self.rules = model._validity + model._impossible
        self._integrators: dict[int, Integrator] = {}

        self._ranges = [*model._controls.values()]
        self._ranges += [c.range if c else _NO_RANGE for c in self.coordinates]
        owners = [*map(repr, self.controls), *(f"the coordinate of {n!r}" for n in self.controls)]
        owners += [f"limit {i + 1}, on {limit.name!r}" for i, limit in enumerate(model._limits)]
        declared = {
            f"the {part} value of {owner}": x
            for owner, record in zip(owners, self._ranges + model._limits, strict=True)
            for part, x in vars(record).items()
        } | {f"the initial value of {name!r}": x for name, x in model._before.items()}
        symbolic = {label: x for label, x in declared.items() if isinstance(x, ca.SX)}
        self._place = {id(x): len(self.states) + i for i, x in enumerate(symbolic.values())}

        symbol = {name: quantity.expression for name, quantity in model._quantities.items()}
        groups = [
            {
                f"the dynamics of {name!r}": (
                    model._rates[name] / symbol[name] if state.log else model._rates[name]
                )
                for name, state in model._states.items()
            },
            {repr(name): expression for name, expression in symbol.items()},
            {
                f"the inverse for {name!r}": c.inverse if c else symbol[name]
                for name, c in zip(self.controls, self.coordinates, strict=True)
            },
            {f"check {i + 1}, {rule.code!r}": rule.expression for i, rule in enumerate(self.rules)}
            | {f"report {i + 1}, {r.label!r}": r.expression for i, r in enumerate(model._reports)},
            {f"the initial value of {n!r}": s.initial for n, s in model._states.items()} | symbolic,
        ]
        self.labels = [label for group in groups for label in group]
        self._starts = np.cumsum([0, *map(len, groups)]).tolist()
        self._expressions = [x for group in groups for x in group.values()]
        self._compile(symbol)
        self._check_dependence(missing)

    def _compile(self, symbol: Mapping[str, Expression]) -> None:
        model, expressions = self.model, self._expressions
        live = ca.vertcat(ca.SX(0, 1), *(model._parameters[n].symbol for n in self.parameters))
        first, y = ca.SX.sym("first", live.size1()), ca.SX.sym("y", len(self.states))
        stack = ca.SX(ca.vcat(expressions))
        starts = ca.substitute(stack[self._starts[-2] :][: len(self.states)], live, first)
        xs = [
            x0 * ca.exp(moved) if log else x0 + moved
            for x0, moved, log in zip(ca.vertsplit(starts), ca.vertsplit(y), self.log, strict=True)
        ]
        stack = ca.substitute(stack, ca.vcat([symbol[n] for n in self.states]), ca.vcat(xs))
        # A term whose parameter is zero vanishes, along with whatever else it needed.
        zeros = [p.symbol for n, p in model._parameters.items() if n not in self.parameters]
        if zeros:
            stack = ca.substitute(stack, ca.vcat(zeros), ca.SX.zeros(len(zeros)))
        u = ca.vertcat(ca.SX(0, 1), *(symbol[n] for n in self.controls))
        inputs, stack = [y, u, model.time, ca.vertcat(live, first)], ca.densify(stack)
        parts = ca.vertsplit(stack, self._starts)
        function = ca.Function("physics", inputs, parts, {"allow_free": True})
        if function.has_free():
            stray = function.free_sx()[0]
            # From an initial value it has spread to all that contains the state.
            rows = [*range(self._starts[-2], len(expressions)), *range(self._starts[-2])]
            label = next(
                self.labels[i] for i in rows if ca.depends_on(ca.SX(expressions[i]), stray)
            )
            raise self.error(
                f"{label} contains the symbol {stray.name()!r}, which does not belong there. "
                "Use only this model's own symbols, and only parameters in an initial value."
            )
        self.kernel, self._rates = Kernel(function), ca.Function("rates", inputs, parts[:1])
        self._depends = self._dependence(stack, inputs)

    def _dependence(self, stack: Expression, inputs: list[Expression]) -> Mask:
        """(expression; state, control, time or parameter)"""
        sparsity = ca.jacobian_sparsity(stack, ca.vcat(inputs))
        depends = np.zeros(sparsity.shape, bool)
        depends[tuple(sparsity.get_triplet())] = True
        end = depends.shape[1] - len(self.parameters)
        depends[:, end - len(self.parameters) : end] |= depends[:, end:]
        return depends[:, :end]

    def _check_dependence(self, missing: tuple[str, ...]) -> None:
        ny, nu, (_, first, inverses, notes, constants, end) = *self.sizes, self._starts
        self.on_state = self._depends[first:inverses, :ny]
        self.on_control = self._depends[first:inverses, ny : ny + nu]
        self.on_parameter = self._depends[first:inverses, ny + nu + 1 :]
        self.on_time = self._depends[first:inverses, ny + nu]
        for row in np.flatnonzero(self._depends[constants:, : ny + nu + 1].any(axis=1)):
            raise self.error(
                f"{self.labels[constants + row]} changes with time. It may contain only "
                "parameters; for a moving bound, declare an output and limit that."
            )
        self._missing = np.isin(self.parameters, missing)
        on_parameters = self._depends[:, ny + nu + 1 :]
        self.available: Mask = ~np.logical_or.reduce(on_parameters[:, self._missing], axis=1)
        self.names = [name for name, i in self.column.items() if self.available[first + i]]
        self._check_available([*range(ny), *range(inverses, notes), *range(constants, end)])
        used = np.logical_or.reduce(on_parameters[[*range(ny), *range(constants, end)]])
        names = [n for n, q in self.model._quantities.items() if q.role in ("state", "control")]
        names += [name for name, counts in zip(self.parameters, used, strict=True) if counts]
        check_units(self.model, names, lambda: constants_in(self.kernel.function))

    def _check_available(self, rows: Iterable[int]) -> None:
        for row in rows:
            if not self.available[row]:
                needs = self._depends[row, sum(self.sizes) + 1 :] & self._missing
                names = " and ".join(np.array(self.parameters)[needs])
                raise InputError(
                    f"parameters: {self.labels[row]} cannot do without {names}. Add it."
                )

    def check_named(self, names: Iterable[str]) -> None:
        """Refuse a quantity that needs a parameter which was left out."""
        self._check_available(len(self.states) + self.column[n] for n in names if n in self.column)

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.states), len(self.controls)

    def stand_ins(self, j: int) -> list[str]:
        """Control j, and then the outputs that depend on it and on nothing else that varies."""
        alone = (self.on_control.sum(axis=1) == 1) & ~self.on_state.any(axis=1) & ~self.on_time
        names = [n for n in self.names if (alone & self.on_control[:, j])[self.column[n]]]
        return sorted(names, key=lambda name: name != self.controls[j])

    def error(self, message: str) -> InputError:
        return InputError(f"model {self.model.name!r}: {message}")

    def integrator(self, columns: int = 7) -> Integrator:
        if columns not in self._integrators:
            self._integrators[columns] = Integrator(self._rates, columns)
        return self._integrators[columns]

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self._rates)

    @cached_property
    def moments(self) -> Timeline:
        """That of the outputs and the valid ranges too."""
        inputs = self.kernel.function.sx_in()
        return Timeline(ca.Function("all", inputs, [ca.vcat(self.kernel.function.call(inputs))]))

    @cached_property
    def switches(self) -> tuple[Kernel, Mask, Mask] | None:
        """(y, t, p) -> values that change where the model may jump, but not by a control itself.

        With it come those that the controls move through a state, and the parameters of each.
        """
        function, (ny, nu) = self.kernel.function, self.sizes
        y, u, t, p = function.sx_in()
        own = [x for x in branches_of(function, t, corners=False) if not ca.depends_on(x, u)]
        own = [x for x in own if ca.depends_on(x, ca.vertcat(y, t))]
        if not own:
            return None
        values = ca.densify(ca.vcat(own))
        depends = self._dependence(values, [y, u, t, p])
        for _ in range(ny):  # and on all that its states do
            depends |= depends[:, :ny] @ self._depends[:ny]
        kernel = Kernel(ca.Function("switches", [y, t, p], [values]))
        return (
            kernel,
            np.count_nonzero(depends[:, ny : ny + nu], axis=1) > 0,
            depends[:, ny + nu + 1 :],
        )

    def vector(
        self, values: Mapping[str, float], first: Mapping[str, float] | None = None
    ) -> Array:
        """p, from the parameters in force and those of the first stage, if they differ."""
        both = (values, first or values)
        return np.array([x.get(name, np.nan) for x in both for name in self.parameters])

    def evaluate(self, y: Array, u: ArrayLike, t: ArrayLike, p: ArrayLike) -> Values:
        given = np.asarray(u, float), np.asarray(t, float)[..., None], np.asarray(p, float)
        return Values(*self.kernel.over(y.shape[:-1], y, *given))

    def numbers(self, p: Array, declared: Iterable[Expression] = ()) -> Array:
        """The initial state, and then the values of some constants that the model declares."""
        ny, rows, declared = len(self.states), np.atleast_2d(p), list(declared)
        values = self.kernel.each(len(rows), 0.0, 0.0, 0.0, rows)[-1]
        if np.isnan(values).any():
            self.check_finite(values, self._starts[-2], "with these parameters")
        for k, i in zip(*np.nonzero(self.log & (values[:, :ny] <= 0)), strict=True):
            raise self.error(
                f"{self.states[i]!r} starts at {values[k, i]:g}, but a log state must be positive."
            )
        found = np.empty((len(rows), ny + len(declared)))
        found[:, :ny] = values[:, :ny]
        for i, x in enumerate(declared, ny):
            found[:, i] = values[:, self._place[id(x)]] if isinstance(x, ca.SX) else x
        return found.reshape(*p.shape[:-1], -1)

    def constants(self, p: Array) -> tuple[Array, Array, Array]:
        """The initial state, and the rows of a Range for the controls and their coordinates."""
        ny, nu = self.sizes
        values = self.numbers(p, (x for extent in self._ranges for x in vars(extent).values()))
        controls, coordinates = values[ny:].reshape(2, nu, 4)
        return values[:ny], controls.T, coordinates.T

    def check_finite(self, values: Array, first: int, where: str) -> None:
        """Name the first column, counted from label `first`, that is not a number."""
        available = self.available[first : first + values.shape[1]]
        for column in np.flatnonzero(~np.isfinite(values).all(axis=0) & available):
            expression = ca.SX(self._expressions[first + column])
            zeros = [
                name
                for name, parameter in self.model._parameters.items()
                if name not in self.parameters and ca.depends_on(expression, parameter.symbol)
            ]
            hint = f" (is it meant that {' and '.join(zeros)} = 0?)" if zeros else ""
            raise self.error(
                f"{self.labels[first + column]} is NaN or infinite {where}. Look for a division "
                f"by zero{hint}, a root or logarithm of a negative number, or a symbol passed to "
                "the math module, which silently gives NaN: use casadi.exp and its kin."
            )

    def check_derivatives(self, y: Array, u: Array, t: Array, p: Array, used: list[str]) -> None:
        """Name the equation, or the quantity in use, whose value or derivative is not a number."""
        ny, function = len(self.states), self.kernel.function
        inputs = function.sx_in()
        stack, unknowns = ca.vcat(function.call(inputs)), ca.vcat(inputs[:2])
        for row in [*range(ny), *(ny + self.column[name] for name in used if name in self.column)]:
            hessian, gradient = ca.hessian(stack[row], unknowns)
            kernel = Kernel(ca.Function("derivatives", inputs, [stack[row], gradient, hessian]))
            results = kernel.each(len(y), y, u, t[:, None], p)
            for what, values in zip(("", "a derivative of ", "a second derivative of "), results):  # noqa: B905
                for i in np.flatnonzero(~np.isfinite(values).all(axis=1)):
                    raise self.error(
                        f"{what}{self.labels[row]} is NaN or infinite at t = {t[i]:.4g}. Smooth "
                        "the root, logarithm or division, or keep clear of it by bounds or a guess."
                    )


_COMPILED: Memory[Physics] = Memory(16)


def physics_of(statement: Statement) -> Physics:
    """The model without the terms whose parameters are zero throughout."""
    model, values = statement.model, statement.values
    changing = {*statement.spread, *statement.choose}
    changing.update(name for stage in statement.stages for name in stage.values)
    live = tuple(name for name in model._parameters if values.get(name) != 0 or name in changing)
    missing = tuple(name for name in live if name not in values)
    key = model, model._revision, live, missing
    physics = _COMPILED.recall(key, lambda: Physics(model, live, missing))
    if missing:
        physics.check_named([*statement.powers, *(r.name for r in statement.requirements)])
    return physics


def _check_complete(model: Model) -> None:
    for name in model._states:
        if name not in model._rates:
            raise InputError(
                f"model {model.name!r}: the state {name!r} has no dynamics. "
                f"Add model.dynamics({name}=...)."
            )
    if not model._states:
        raise InputError(f"model {model.name!r}: it has no state. Add model.state(...).")
