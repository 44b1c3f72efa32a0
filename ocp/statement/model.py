"""A model: parameters, states, controls and their equations, in CasADi expressions."""

import io
import math
import pickle
from collections.abc import Callable
from typing import Any, get_args

import casadi as ca

from ocp.errors import InputError, located, unknown
from ocp.files.quantities import Kind, to_si
from ocp.statement.declarations import (
    ClosedForm,
    Coordinate,
    Display,
    Expression,
    Limit,
    Parameter,
    Precondition,
    Quantity,
    Range,
    Report,
    Simulation,
    State,
    Validity,
)

Bounds = tuple[Expression | None, Expression | None]
_RESERVED = ("time", "duration")


class Model:
    """Physics, declared once and used by any number of problems.

    Each declaration returns a CasADi symbol or expression, and `time` is the symbol for t.
    Wherever a constant is asked for, a plain number is in the declared unit, a string carries
    its own, and an expression may contain parameters.

    `kind` says what else a user may type for a value: an "energy" is held as E / k_B and may be
    given as a frequency or in joules; a "linewidth" is a rate that may be given as hbar Gamma.

    Time is in seconds, or dimensionless if the model names no unit anywhere. Equations convert
    nothing, so declare SI units; those that do not fit together are refused.
    """

    def __init__(self, name: str, description: str = "") -> None:
        self.name = name
        self.description = description
        self.time = ca.SX.sym("time")
        self._parameters: dict[str, Parameter] = {}
        self._quantities: dict[str, Quantity] = {}
        self._states: dict[str, State] = {}
        self._rates: dict[str, Expression] = {}
        self._controls: dict[str, Range] = {}
        self._coordinates: dict[str, Coordinate] = {}  # by control
        self._limits: list[Limit] = []
        self._before: dict[str, Expression] = {}  # where the apparatus has a control before t = 0
        self._preconditions: list[Precondition] = []
        self._validity: list[Validity] = []
        self._impossible: list[Validity] = []
        self._displays: dict[str, Display] = {}
        self._aliases: dict[str, tuple[str, ...]] = {}
        self._reports: list[Report] = []
        self._closed_form: ClosedForm | None = None
        self._particles: Simulation | None = None

    def __repr__(self) -> str:
        return f"Model({self.name!r})"

    def parameter(
        self,
        name: str,
        default: float | str | None = None,
        unit: str = "",
        *,
        kind: Kind = "plain",
        bounds: tuple[float | None, float | None] = (None, None),
        positive: bool = False,
        optional: bool = False,
        isotope: str | None = None,
        help: str = "",
    ) -> Expression:
        """A constant that a problem may set, and must if there is no default.

        An `optional` one may be left out, and the outputs that need it then do not exist.
        `isotope` names a second key, which gives this mass as an isotope such as "87Rb".
        `positive` and `bounds` refuse other values, and `ocp show` prints `help`.
        """
        self._claim(name, kind)
        if isotope is not None:
            self._claim(isotope)
        unit = unit or ""
        with self._at(name):
            value = None if default is None else to_si(default, unit, kind)
            lower, upper = _interval(bounds, unit, kind)
        symbol = ca.SX.sym(name)
        self._parameters[name] = Parameter(
            symbol, value, unit, kind, (lower, upper), positive, optional, isotope, help
        )
        return symbol

    def state(
        self,
        name: str,
        initial: Expression,
        unit: str = "",
        *,
        log: bool = False,
        kind: Kind = "plain",
    ) -> Expression:
        """A quantity with a differential equation. Set `log` if it is always positive."""
        self._claim(name, kind)
        with self._at(name):
            self._states[name] = State(_constant(initial, unit, kind), log)
        return self._add(name, ca.SX.sym(name), "state", unit, kind)

    def control(
        self,
        name: str,
        bounds: Bounds = (None, None),
        unit: str = "",
        *,
        scale: Expression | None = None,
        guess: Expression | None = None,
        kind: Kind = "plain",
        initial: Expression | None = None,
    ) -> Expression:
        """A function of time to be chosen. `scale` is its typical size, and `guess` a start.

        `initial` is where the apparatus has it before t = 0. A schedule may start elsewhere, and
        then gets the warning `jump`.
        """
        self._claim(name, kind)
        with self._at(name):
            if initial is not None:
                self._before[name] = _constant(initial, unit, kind)
            self._controls[name] = _range(bounds, scale, guess, unit, kind)
        return self._add(name, ca.SX.sym(name), "control", unit, kind)

    def dynamics(self, /, **rates: Expression) -> None:
        """The time derivative of each state, by name."""
        for name, rate in rates.items():
            with self._at(name):
                if name not in self._states:
                    raise unknown("state", name, self._states)
                if name in self._rates:
                    raise InputError("its dynamics are given twice. Give them once.")
                self._rates[name] = _scalar(rate)

    def output(
        self, name: str, expression: Expression, unit: str = "", *, kind: Kind = "plain"
    ) -> Expression:
        """Name an expression, so that it is reported and may be limited or optimised."""
        self._claim(name, kind)
        with self._at(name):
            return self._add(name, _scalar(expression), "output", unit, kind)

    def integral(self, name: str, expression: Expression, unit: str = "") -> Expression:
        """The running integral of an expression over time, from 0."""
        self._claim(name)
        with self._at(name):
            self._rates[name] = _scalar(expression)
        self._states[name] = State(0.0, log=False)
        return self._add(name, ca.SX.sym(name), "integral", unit, "plain")

    def coordinate(
        self,
        name: str,
        expression: Expression,
        *,
        control: str,
        inverse: Callable[[Expression], Expression],
        bounds: Bounds = (None, None),
        scale: Expression = 1.0,
        guess: Expression | None = None,
        unit: str = "",
    ) -> Expression:
        """An output that is a better unknown than `control`, because it stays near one value.

        Free-form problems are solved for it. `inverse` gives the control from the coordinate,
        `scale` is a change that matters, and `bounds` hold in every problem.
        """
        with self._at(name):
            if control not in self._controls:
                raise unknown("control", control, self._controls)
            if control in self._coordinates:
                raise InputError(f"{control!r} has a coordinate already. Declare only one.")
            undone = _scalar(inverse(self._quantities[control].expression))
            extent = _range(bounds, scale, guess, unit, "plain")
        result = self.output(name, expression, unit)
        self._coordinates[control] = Coordinate(name, undone, extent)
        return result

    def limit(
        self,
        name: str,
        *,
        min: Expression | None = None,
        max: Expression | None = None,
        rate: Expression | None = None,
        start: Expression | None = None,
    ) -> None:
        """A condition on a quantity that every optimum keeps, beside the scenario's own.

        `min` and `max` hold at all times, `rate` bounds the size of the time derivative, and
        `start` is the value at t = 0. A given schedule that breaks one gets a warning.
        """
        with self._at(name):
            if name not in self._quantities:
                raise unknown("quantity", name, self._quantities)
            if min is None and max is None and rate is None and start is None:
                raise InputError("the limit is empty. Give min, max, rate or start.")
            unit, kind = self._quantities[name].unit, self._quantities[name].kind
            lower, upper = _interval((min, max), unit, kind)
            pace = None if rate is None else _constant(rate, f"{unit or 1}/s", kind)
            if isinstance(pace, float) and pace <= 0:
                raise InputError("a rate bounds the size of the slope, so it must be positive.")
            first = None if start is None else _constant(start, unit, kind)
        self._limits.append(Limit(name, lower, upper, pace, first))

    def require(self, name: str, holds: Expression, message: str, /, **values: Expression) -> None:
        """Refuse the parameter `name` unless `holds` is true. `values` fill the message's `{}`."""
        with self._at(name):
            if name not in self._parameters:
                raise unknown("parameter", name, self._parameters)
            shown = {key: _scalar(x) for key, x in values.items()}
            self._preconditions.append(Precondition(name, _scalar(holds), message, shown))

    def valid(
        self,
        expression: Expression,
        *,
        min: float = -math.inf,
        max: float = math.inf,
        code: str,
        message: str,
        fatal: bool = False,
    ) -> None:
        """Warn, with this code and the time, when the expression first leaves [min, max].

        If that is `fatal`, the numbers would mean nothing, and the result is refused.
        """
        with self._at(code):
            rule = Validity(_scalar(expression), min, max, code, message)
        (self._impossible if fatal else self._validity).append(rule)

    def closed_form(self, optimum: ClosedForm) -> ClosedForm:
        """Declare a known optimum, which the summary compares with. The solver never sees it.

        `optimum(parameters, exponents, times)` returns quantities by name, or None if it does
        not apply. `exponents` are those of the product that is maximised. It is asked only
        about problems with a fixed duration and no reach, limits, shape or robust goal.
        """
        self._closed_form = optimum
        return optimum

    def particles(self, function: Simulation) -> Simulation:
        """Declare test particles, which can stand in for the equations.

        `function(parameters, count, rng)` makes a cloud, and returns `advance(parameters, ramp)`,
        which plays "time" and the controls and gives quantities.
        """
        self._particles = function
        return function

    def display(
        self,
        name: str,
        label: str | None = None,
        unit: str | None = None,
        *,
        log: bool = False,
        reference: float | None = None,
        reference_label: str = "",
        aliases: tuple[str, ...] = (),
    ) -> None:
        """Show a quantity in the summary and the plot, in this unit, with a reference line.

        Quantities appear in the order of these calls. If there are none, all appear.
        `aliases` are other headings by which a user's table may name the quantity.
        """
        with self._at(name):
            if name not in self._quantities:
                raise unknown("quantity", name, self._quantities)
        shown = self._quantities[name].unit if unit is None else unit
        self._displays[name] = Display(label or name, shown, log, reference, reference_label)
        self._aliases[name] = aliases

    def report(self, label: str, expression: Expression, unit: str = "") -> None:
        """Add the final value of an expression to the summary. `unit` is only printed."""
        with self._at(label):
            self._reports.append(Report(label, _scalar(expression), unit))

    @property
    def _clock(self) -> str:
        """The unit of time. A model that names no unit at all needs none for its duration."""
        declared: list[Any] = [*self._parameters.values(), *self._quantities.values()]
        return "s" if any(item.unit for item in declared) else ""

    @property
    def _revision(self) -> tuple[int, ...]:
        """It changes with every declaration, since none can be taken back."""
        return tuple(len(x) for x in vars(self).values() if isinstance(x, list | dict))

    def _at(self, name: str) -> Any:
        return located(f"model {self.name!r}, {name!r}")

    def _claim(self, name: str, kind: Kind = "plain") -> None:
        with self._at(name):
            if not (isinstance(name, str) and name.isidentifier()):
                raise InputError("a name must be letters, digits and underscores.")
            if name in _RESERVED:
                raise InputError("this name is reserved. Choose another.")
            isotopes = [parameter.isotope for parameter in self._parameters.values()]
            if name in self._parameters or name in self._quantities or name in isotopes:
                raise InputError("this name is declared twice. Choose another.")
            if kind not in get_args(Kind):
                raise unknown("kind", kind, get_args(Kind))

    def _add(
        self, name: str, expression: Expression, role: str, unit: str, kind: Kind
    ) -> Expression:
        self._quantities[name] = Quantity(expression, role, unit or "", kind)
        return expression

    def __getstate__(self) -> tuple[bytes, str]:
        """An SX does not pickle, so all of them travel in one CasADi message."""
        expressions: list[Expression] = []

        class Packer(pickle.Pickler):
            def persistent_id(self, item: object) -> int | None:
                if not isinstance(item, ca.SX):
                    return None
                expressions.append(item)
                return len(expressions) - 1

        stream = io.BytesIO()
        # These are Python code, perhaps from a file that only this machine has.
        Packer(stream).dump(vars(self) | {"_closed_form": None, "_particles": None})
        serializer = ca.StringSerializer()
        serializer.pack(ca.vcat(expressions))
        return stream.getvalue(), serializer.encode()

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        expressions = ca.StringDeserializer(state[1]).unpack()

        class Unpacker(pickle.Unpickler):
            def persistent_load(self, index: int) -> Expression:
                return expressions[index]

        vars(self).update(Unpacker(io.BytesIO(state[0])).load())


def _scalar(expression: Expression) -> Expression:
    try:
        converted = ca.SX(expression)
    except (NotImplementedError, TypeError, RuntimeError):
        raise InputError(
            f"expected an expression in this model's symbols, not {type(expression).__name__}."
        ) from None
    if converted.shape != (1, 1):
        raise InputError(f"expected a scalar, not shape {converted.shape}. Name each element.")
    return ca.densify(converted)


def _constant(value: Expression, unit: str, kind: Kind) -> Expression:
    return _scalar(value) if isinstance(value, ca.SX | ca.DM) else to_si(value, unit or "", kind)


def _interval(bounds: Bounds | None, unit: str, kind: Kind) -> tuple[Expression, Expression]:
    if bounds is None:
        bounds = (None, None)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError("bounds must be a pair (lower, upper), with None for no bound.")
    lower, upper = (
        end
        if bound is None or (isinstance(bound, float) and bound == end)
        else _constant(bound, unit, kind)
        for bound, end in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if isinstance(lower, float) and isinstance(upper, float) and lower > upper:
        raise InputError(f"the lower bound {lower:g} is above the upper, {upper:g}. Swap them.")
    return lower, upper


def _range(
    bounds: Bounds, scale: Expression | None, guess: Expression | None, unit: str, kind: Kind
) -> Range:
    size, first = (math.nan if x is None else _constant(x, unit, kind) for x in (scale, guess))
    if isinstance(size, float) and size <= 0:
        raise InputError(f"the scale must be positive, not {size:g}.")
    return Range(*_interval(bounds, unit, kind), size, first)
