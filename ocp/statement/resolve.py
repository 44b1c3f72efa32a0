"""Check a problem's plain data against its model, and turn it into SI numbers."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.errors import InputError, located, unknown
from ocp.files.quantities import Kind, isotope_mass, split_quantity, to_si
from ocp.statement.declarations import Array, Parameter, Quantity
from ocp.statement.model import Model

MAX_SEGMENTS = 2000
MAX_UNCERTAIN = 5  # a robust schedule carries 2^n + 1 copies of the model

Interval = tuple[float, float]


class Written(float):
    """A number from a file or a command line, where it is not understood to be SI."""


@dataclass(frozen=True)
class Shape:
    kind: str
    segments: int


@dataclass(frozen=True)
class HalfRange:
    size: float
    relative: bool


@dataclass(frozen=True)
class Statement:
    """A problem that has passed every check that needs no solving."""

    model: Model
    values: dict[str, float]  # a missing optional parameter is absent
    maximize: bool
    powers: dict[str, float]
    duration: Interval
    duration_guess: float | None
    reach: dict[str, Interval]
    limits: dict[str, Interval]
    rates: dict[str, float]
    shape: Shape | None
    guess: dict[str, Array]
    spread: dict[str, HalfRange]
    robust: str | None

    @property
    def fixed_duration(self) -> bool:
        return self.duration[0] == self.duration[1]

    @property
    def restricted(self) -> bool:
        """Whether the controls must be solved for as the laboratory plays them."""
        return bool(self.shape or self.rates or self.robust)

    @property
    def goal(self) -> str:
        return " * ".join(n if a == 1 else f"{n}^{a:g}" for n, a in self.powers.items())

    @property
    def goal_unit(self) -> str:
        """The objective's unit. A product of powers is given none."""
        if self.goal == "duration":
            return self.model._clock
        quantity = self.model._quantities.get(self.goal)
        return quantity.unit if quantity else ""

    def shot(self, offsets: Iterable[float]) -> dict[str, float]:
        """The parameters of one shot, from a position in [-1, 1] for each uncertain one."""
        values = dict(self.values)
        for (name, half), offset in zip(self.spread.items(), offsets, strict=True):
            values[name] += offset * half.size * (abs(values[name]) if half.relative else 1)
        return values

    def corners(self) -> list[tuple[float, ...]]:
        """The centre of the spread, and then its corners."""
        count = len(self.spread)
        return [(0.0,) * count, *itertools.product((-1.0, 1.0), repeat=count)]


def resolve(model: Model, data: Mapping[str, Any]) -> Statement:
    """`data` holds the arguments of a Problem, by name."""
    values = _parameters(model, data["parameters"])
    maximize, powers = _goal(model, data["maximize"], data["minimize"])
    with located("goal.duration"):
        duration, duration_guess = _duration(model, data["duration"], "duration" in powers)
    if list(powers) == ["duration"] and duration[0] == duration[1]:
        raise InputError("goal.duration: it is optimised, so it must be free. Give {max = ...}.")
    limits, rates = _limits(model, data["limits"])
    with located("shape"):
        shape = _shape(data["shape"])
    statement = Statement(
        model=model,
        values=values,
        maximize=maximize,
        powers=powers,
        duration=duration,
        duration_guess=duration_guess,
        reach=_reach(model, data["reach"]),
        limits=limits,
        rates=rates,
        shape=shape,
        guess=_guess(model, data["guess"]),
        spread=_spread(model, values, data["uncertainty"]),
        robust=data["robust"],
    )
    with located("goal.robust"):
        _check_robust(statement)
    return statement


def number(value: object, unit: str = "", kind: Kind = "plain") -> float:
    return to_si(value, unit, kind, bare=not isinstance(value, Written))


def _reader(quantity: Quantity) -> Callable[[object], float]:
    return lambda value: number(value, quantity.unit, quantity.kind)


def _timed(model: Model, value: object, unit: str, kind: Kind = "plain") -> float:
    """A time or a rate. A model that names no unit at all takes it with seconds or without."""
    if model._clock or (isinstance(value, str) and split_quantity(value)[1]):
        return number(value, unit, kind)
    return to_si(value)


def table(value: object, keys: Iterable[str], kind: str = "key") -> dict[str, Any]:
    """A mapping whose keys are all known. None is empty, and so is a key's value."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"expected a table by {kind} ({', '.join(keys)}), not {value!r}.")
    for key in value:
        if key not in keys:
            raise unknown(kind, key, keys)
    return {key: item for key, item in value.items() if item is not None}


def _parameters(model: Model, given: object) -> dict[str, float]:
    isotopes = [p.isotope for p in model._parameters.values() if p.isotope]
    with located("parameters"):
        entries = table(given, [*model._parameters, *isotopes], "parameter")
    values = {}
    for name, parameter in model._parameters.items():
        key = parameter.isotope if parameter.isotope in entries else name
        if key not in entries and parameter.default is not None:
            values[name] = parameter.default
            continue
        with located(f"parameters.{key}"):
            if key != name and name in entries:
                raise InputError(f"{name} is given too. Keep one of them.")
            if key != name:
                values[name] = isotope_mass(str(entries[key]))
            elif name in entries:
                values[name] = number(entries[name], parameter.unit, parameter.kind)
                _check_range(parameter, values[name], repr(entries[name]))
            elif not parameter.optional:
                unit = f" in a unit such as {parameter.unit}" if parameter.unit else ""
                other = f", or give {parameter.isotope}" if parameter.isotope else ""
                raise InputError(f"missing, and it has no default. Give a value{unit}{other}.")
    return values


def _check_range(parameter: Parameter, value: float, shown: str) -> None:
    lower, upper = parameter.bounds
    if parameter.positive and value <= 0:
        raise InputError(f"{shown} is {'negative' if value else 'zero'}. It must be positive.")
    if value < lower == 0:
        raise InputError(f"{shown} is negative. It must be zero or positive.")
    if not lower <= value <= upper:
        span = f"{lower:g} to {upper:g} {parameter.unit}".strip()
        raise InputError(f"{shown} is out of range. Give a value from {span}.")


def _goal(model: Model, maximize: object, minimize: object) -> tuple[bool, dict[str, float]]:
    if (maximize is None) == (minimize is None):
        raise InputError("goal: give exactly one of maximize and minimize.")
    goal = minimize if maximize is None else maximize
    with located("goal.minimize" if maximize is None else "goal.maximize"):
        names = [*model._quantities, "duration"]
        factors = table({goal: 1} if isinstance(goal, str) else goal, names, "quantity")
        powers = {name: to_si(power) for name, power in factors.items()}
        if not any(powers.values()):
            raise InputError("nothing to optimise. Give a quantity a non-zero exponent.")
    return maximize is not None, {name: power for name, power in powers.items() if power}


def _interval(entry: Mapping[str, Any], read: Callable[[object], float]) -> Interval:
    ends = []
    for key, end in (("min", -math.inf), ("max", math.inf)):
        with located(key):
            ends.append(read(entry[key]) if key in entry else end)
    if ends[0] > ends[1]:
        raise InputError(f"min, {entry['min']!r}, is above max, {entry['max']!r}. Swap them.")
    return ends[0], ends[1]


def _duration(model: Model, given: object, optimised: bool) -> tuple[Interval, float | None]:
    if given is None and not optimised:
        raise InputError('missing. Give a time such as "2 s", or {max = "10 s"} to leave it free.')
    guess = None
    if given is None or isinstance(given, Mapping):
        entry = table(given, ("min", "max", "guess"))
        lower, upper = _interval(entry, lambda x: _timed(model, x, "s"))
        if "min" in entry and lower < 0:
            raise InputError(f"min, {entry['min']!r}, is negative. It must be zero or positive.")
        lower = max(lower, 0.0)
        if "guess" in entry:
            guess = _timed(model, entry["guess"], "s")
            if not (lower <= guess <= upper and guess > 0):
                raise InputError("the guess must be positive and lie between min and max.")
    else:
        lower = upper = _timed(model, given, "s")
    if upper <= 0:
        raise InputError(f"{upper:g} is {'negative' if upper else 'zero'}. It must be positive.")
    return (lower, upper), guess


def _by_quantity(model: Model, key: str, given: object) -> dict[str, Any]:
    with located(key):
        return table(given, model._quantities, "quantity")


def _reach(model: Model, given: object) -> dict[str, Interval]:
    reach = {}
    for name, entry in _by_quantity(model, "goal.reach", given).items():
        quantity = model._quantities[name]
        with located(f"goal.reach.{name}"):
            if not isinstance(entry, Mapping):
                reach[name] = (_reader(quantity)(entry),) * 2
            elif ends := table(entry, ("min", "max")):
                reach[name] = _interval(ends, _reader(quantity))
            else:
                raise InputError("empty. Give a value, or min or max.")
    return reach


def _limits(model: Model, given: object) -> tuple[dict[str, Interval], dict[str, float]]:
    limits, rates = {}, {}
    for name, entry in _by_quantity(model, "limits", given).items():
        quantity = model._quantities[name]
        with located(f"limits.{name}"):
            entry = table(entry, ("min", "max", "rate"))
            if not entry:
                raise InputError("empty. Give min, max or rate.")
            if "min" in entry or "max" in entry:
                limits[name] = _interval(entry, _reader(quantity))
        if "rate" in entry:
            with located(f"limits.{name}.rate"):
                rates[name] = _timed(model, entry["rate"], f"{quantity.unit or 1}/s", quantity.kind)
                if rates[name] <= 0:
                    raise InputError("it bounds the size of the slope, so it must be positive.")
    return limits, rates


def _shape(given: object) -> Shape | None:
    entry = table(given, ("kind", "segments"))
    if not entry:
        return None
    if len(entry) < 2:
        raise InputError('give both kind ("steps" or "linear") and segments.')
    if entry["kind"] not in ("steps", "linear"):
        raise unknown("kind", entry["kind"], ("steps", "linear"))
    with located("segments"):
        count = to_si(entry["segments"])
        if count != int(count) or not 1 <= count <= MAX_SEGMENTS:
            raise InputError(f"give a whole number from 1 to {MAX_SEGMENTS}, not {count:g}.")
    return Shape(entry["kind"], int(count))


def _guess(model: Model, given: object) -> dict[str, Array]:
    names = [*model._controls, *(c.name for c in model._coordinates.values()), *model._states]
    with located("guess"):
        entries = table(given, names, "control or state")
        for control, coordinate in model._coordinates.items():
            if control in entries and coordinate.name in entries:
                raise InputError(f"{control} and {coordinate.name} fix each other. Keep one.")
    guess = {}
    for name, entry in entries.items():
        quantity = model._quantities[name]
        with located(f"guess.{name}"):
            items = entry if isinstance(entry, list | tuple | np.ndarray) else [entry]
            guess[name] = np.array([_reader(quantity)(x) for x in items])
            if not guess[name].size:
                raise InputError("empty. Give a value, or a list of values.")
            if name in model._states and model._states[name].log and guess[name].min() <= 0:
                raise InputError("this state is always positive, so its guess must be.")
    return guess


def _spread(model: Model, values: Mapping[str, float], given: object) -> dict[str, HalfRange]:
    with located("uncertainty"):
        entries = table(given, model._parameters, "parameter")
        if len(entries) > MAX_UNCERTAIN:
            raise InputError(
                f"{len(entries)} uncertain parameters, and the limit is {MAX_UNCERTAIN}. "
                "Keep those with the largest sensitivities."
            )
    spread = {}
    for name, entry in entries.items():
        parameter = model._parameters[name]
        with located(f"uncertainty.{name}"):
            if name not in values:
                raise InputError(f"it has no value to vary about. Give parameters.{name}.")
            relative = isinstance(entry, str) and split_quantity(entry)[1] in ("%", "percent")
            size = to_si(entry) if relative else number(entry, parameter.unit, parameter.kind)
            if size < 0:
                raise InputError("a half-range cannot be negative. Drop the sign.")
            if relative and size and not values[name]:
                raise InputError("a percentage of zero is zero. Give the half-range with a unit.")
            half = size * abs(values[name]) if relative else size
            for end in (values[name] - half, values[name] + half):
                _check_range(parameter, end, f"the range reaches {end:g}, which")
            spread[name] = HalfRange(size, relative)
    return spread


def _check_robust(statement: Statement) -> None:
    if statement.robust is None:
        return
    if statement.robust not in ("worst", "mean"):
        raise unknown("choice", statement.robust, ("worst", "mean"))
    if not statement.spread:
        raise InputError("nothing varies. Add an [uncertainty] table.")
    for name, (lower, upper) in statement.reach.items():
        if lower == upper:
            raise InputError(
                f"one schedule cannot bring every shot to the same {name}. "
                f"Give goal.reach.{name} as {{min = ...}} or {{max = ...}}."
            )
