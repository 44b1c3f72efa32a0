"""A model's equations as one function, in the coordinates that the solver works in.

The state is y = ln(x / x(0)) if x is declared `log`, and y = x - x(0) otherwise. So every
trajectory starts at y = 0, and the initial state is one more use of the parameters.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import InputError
from ocp.statement.declarations import Array, Expression, Mask, Range
from ocp.statement.model import Model
from ocp.statement.resolve import Statement
from ocp.transcription.kernel import Kernel

_NO_RANGE = Range(-np.inf, np.inf, np.nan, np.nan)


class Values(NamedTuple):
    """What the model gives at each of some points, one point a row."""

    rates: Array  # dy/dt
    quantities: Array
    inverses: Array  # the controls, if the arguments were their coordinates
    notes: Array  # the expressions of `Model.valid`, then those of `Model.report`
    constants: Array


class Physics:
    """`kernel(y, u, t, p)` gives the fields of Values."""

    def __init__(self, statement: Statement) -> None:
        model = self.model = statement.model
        _check_complete(model)
        self.states, self.controls = list(model._states), list(model._controls)
        self.log = np.array([state.log for state in model._states.values()])
        self.parameters = live_parameters(statement)
        self.coordinates = [model._coordinates.get(name) for name in self.controls]
        self.column = {name: i for i, name in enumerate(model._quantities)}

        ranges = {repr(name): extent for name, extent in model._controls.items()}
        for name, coordinate in zip(self.controls, self.coordinates, strict=True):
            ranges[f"the coordinate of {name!r}"] = coordinate.range if coordinate else _NO_RANGE
        constants = {
            f"the {part} value of {owner}": x
            for owner, extent in ranges.items()
            for part, x in vars(extent).items()
        }
        symbolic = {label: x for label, x in constants.items() if isinstance(x, ca.SX)}
        self._symbolic = [i for i, label in enumerate(constants) if label in symbolic]
        self._ranges = np.array([0.0 if k in symbolic else x for k, x in constants.items()])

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
            {f"check {i + 1}, {v.code!r}": v.expression for i, v in enumerate(model._validity)}
            | {f"report {i + 1}, {r.label!r}": r.expression for i, r in enumerate(model._reports)},
            {f"the initial value of {n!r}": s.initial for n, s in model._states.items()} | symbolic,
        ]
        self.labels = [label for group in groups for label in group]
        self._starts = np.cumsum([0, *map(len, groups)]).tolist()
        self._compile(statement, symbol, [x for group in groups for x in group.values()])
        self._check_dependence(statement)

    def _compile(
        self, statement: Statement, symbol: Mapping[str, Expression], expressions: list[Expression]
    ) -> None:
        model, self._expressions = self.model, expressions
        ys = [ca.SX.sym(name) for name in self.states]
        xs = [
            state.initial * ca.exp(y) if state.log else state.initial + y
            for state, y in zip(model._states.values(), ys, strict=True)
        ]
        stack = ca.vcat(expressions)
        stack = ca.substitute(stack, ca.vcat([symbol[n] for n in self.states]), ca.vcat(xs))
        # A term whose parameter is zero vanishes, along with whatever else it needed.
        zeros = [p.symbol for n, p in model._parameters.items() if n not in self.parameters]
        if zeros:
            stack = ca.substitute(stack, ca.vcat(zeros), ca.SX.zeros(len(zeros)))
        live = [model._parameters[name].symbol for name in self.parameters]
        inputs = [ca.vcat(ys), ca.vcat([symbol[n] for n in self.controls]), model.time]
        inputs.append(ca.vcat(live) if live else ca.SX(0, 1))
        stack = ca.densify(stack)
        function = ca.Function(
            "physics", inputs, ca.vertsplit(stack, self._starts), {"allow_free": True}
        )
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
        self.kernel = Kernel(function)
        sparsity = ca.jacobian_sparsity(stack, ca.vcat(inputs))
        self._depends = np.zeros(sparsity.shape, bool)
        self._depends[tuple(sparsity.get_triplet())] = True

    def _check_dependence(self, statement: Statement) -> None:
        ny, nu, (_, first, inverses, notes, constants, _) = *self.sizes, self._starts
        self.feeds_back = self._depends[:ny, :ny].any(axis=0)
        self.uses_time = bool(self._depends[:ny, ny + nu].any())
        self.on_state = self._depends[first:inverses, :ny]
        self.on_control = self._depends[first:inverses, ny : ny + nu]
        self.on_parameter = self._depends[first:inverses, ny + nu + 1 :]
        self.on_time = self._depends[first:inverses, ny + nu]
        self.bounds_depend_on: Mask = np.logical_or.reduce(
            self._depends[constants + ny :, ny + nu + 1 :]
        )
        for row in np.flatnonzero(self._depends[constants:, : ny + nu + 1].any(axis=1)):
            raise self.error(
                f"{self.labels[constants + row]} changes with time. It may contain only "
                "parameters; for a moving bound, declare an output and limit that."
            )
        missing = [i for i, name in enumerate(self.parameters) if name not in statement.values]
        needs = self._depends[:, ny + nu + 1 :][:, missing]
        self.available: Mask = ~np.logical_or.reduce(needs, axis=1)
        self.names = [name for name, i in self.column.items() if self.available[first + i]]
        used = [*statement.powers, *statement.reach, *statement.limits, *statement.rates]
        essential = [*range(ny), *range(inverses, notes), *range(constants, len(self.labels))]
        essential += [first + self.column[name] for name in used if name != "duration"]
        for row in essential:
            if not self.available[row]:
                names = " and ".join(
                    self.parameters[missing[i]] for i in np.flatnonzero(needs[row])
                )
                raise InputError(
                    f"parameters: {self.labels[row]} cannot do without {names}. Add it."
                )

    def upstream(self, names: Iterable[str]) -> Mask:
        """The states that bear on any of these quantities, now or later."""
        ny = len(self.states)
        found = np.zeros(ny, bool)
        for name in names:
            found |= self.on_state[self.column[name]] if name in self.column else False
        for _ in range(ny):
            found |= self._depends[:ny, :ny][found].any(axis=0)
        return found

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.states), len(self.controls)

    def error(self, message: str) -> InputError:
        return InputError(f"model {self.model.name!r}: {message}")

    def vector(self, values: Mapping[str, float]) -> Array:
        return np.array([values.get(name, np.nan) for name in self.parameters])

    def evaluate(self, y: Array, u: ArrayLike, t: ArrayLike, p: ArrayLike) -> Values:
        times = np.asarray(t, float).reshape(-1, 1)
        return Values(*self.kernel.each(len(y), y, u, times, p))

    def constants(self, p: Array) -> tuple[Array, Array, Array]:
        """The initial state, and the rows of a Range for the controls and their coordinates."""
        ny, nu = self.sizes
        values = self.kernel(np.zeros(ny), np.zeros(nu), np.zeros(1), p)[-1]
        if np.isnan(values).any():
            self.check_finite(values[None], self._starts[-2], "with these parameters")
        for i in np.flatnonzero(self.log & (values[:ny] <= 0)):
            raise self.error(
                f"{self.states[i]!r} starts at {values[i]:g}, but a log state must be positive."
            )
        ranges = self._ranges.copy()
        ranges[self._symbolic] = values[ny:]
        controls, coordinates = ranges.reshape(2, nu, -1)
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


def live_parameters(statement: Statement) -> list[str]:
    """The parameters that are not identically zero."""
    return [
        name
        for name in statement.model._parameters
        if statement.values.get(name) != 0 or name in statement.spread
    ]


def _check_complete(model: Model) -> None:
    for name in model._states:
        if name not in model._rates:
            raise InputError(
                f"model {model.name!r}: the state {name!r} has no dynamics. "
                f"Add model.dynamics({name}=...)."
            )
    for kind, declared in (("state", model._states), ("control", model._controls)):
        if not declared:
            raise InputError(f"model {model.name!r}: it has no {kind}. Add model.{kind}(...).")
