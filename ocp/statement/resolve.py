"""Check a problem's plain data against its model, and turn it into SI numbers."""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import InputError, located, unknown
from ocp.files.quantities import isotope_mass, split_quantity, to_si
from ocp.statement.declarations import Array, Parameter
from ocp.statement.entries import interval, number, reader, table, timed
from ocp.statement.model import Model
from ocp.statement.preconditions import check_preconditions
from ocp.statement.statement import HalfRange, Interval, Shape, Stage, Statement

MAX_SEGMENTS = 2000
MAX_UNCERTAIN = 5  # a robust schedule carries 2^n + 1 copies of the model
MAX_FREE_SEGMENTS = 100  # each free knot bears on all later times
MAX_STAGES = 50
SHAPES = ("steps", "linear", "exponential")
STAGE_KEYS = ("name", "duration", "parameters", "limits", "shape", "start", "reach")


def resolve(model: Model, data: Mapping[str, Any]) -> Statement:
    """`data` holds the arguments of a Problem, by name."""
    with located("stages"):
        stages = _stages(model, data["stages"])
    choose = _choose(model, data["choose"])
    values = _parameters(model, data["parameters"], choose, stages)
    maximize, powers = _goal(model, data["maximize"], data["minimize"])
    with located("goal.duration"):
        if data["duration"] is None and powers and not ("duration" in powers or stages):
            raise InputError(
                'missing. Give a time such as "2 s", or {max = "10 s"} to leave it free.'
            )
        duration, duration_guess = _duration(model, data["duration"])
        duration = _total(model, duration, stages)
    if list(powers) == ["duration"] and duration[0] == duration[1]:
        raise InputError("goal.duration: it is optimised, so it must be free. Give {max = ...}.")
    limits, rates = _limits(model, data["limits"])
    statement = Statement(
        model=model,
        values=values,
        maximize=maximize,
        powers=powers,
        duration=duration,
        duration_guess=duration_guess,
        reach=_at_a_time(model, "goal.reach", data["reach"]),
        limits=limits,
        rates=rates,
        shape=_shape(data["shape"]),
        guess=_guess(model, data["guess"]),
        spread=_spread(model, values, stages, data["uncertainty"]),
        robust=data["robust"],
        choose=choose,
        start=_at_a_time(model, "goal.start", data["start"]),
        stages=stages,
    )
    for name in choose.keys() & statement.spread.keys():
        raise InputError(
            f"choose.{name}: it is both chosen and uncertain. Keep one, or give the model a "
            "second parameter for its error."
        )
    with located("goal.robust"):
        _check_robust(statement)
    check_preconditions(statement)
    return statement


def _given_values(model: Model, given: object) -> dict[str, float]:
    isotopes = [p.isotope for p in model._parameters.values() if p.isotope]
    with located("parameters"):
        entries = table(given, [*model._parameters, *isotopes], "parameter")
    values = {}
    for name, parameter in model._parameters.items():
        key = parameter.isotope if parameter.isotope in entries else name
        with located(f"parameters.{key}"):
            if key != name and name in entries:
                raise InputError(f"{name} is given too. Keep one of them.")
            if key != name:
                values[name] = isotope_mass(str(entries[key]))
            elif name in entries:
                values[name] = number(entries[name], parameter.unit, parameter.kind)
                check_range(parameter, values[name], repr(entries[name]))
    return values


def _parameters(
    model: Model, given: object, choose: Mapping[str, Interval], stages: tuple[Stage, ...]
) -> dict[str, float]:
    entries, values = _given_values(model, given), {}
    for name, parameter in model._parameters.items():
        value = entries.get(name, parameter.default)
        if name in choose:
            values[name] = _first_value(name, parameter, value, *choose[name])
        elif value is not None:
            values[name] = value
        elif stages and all(name in stage.values for stage in stages):
            values[name] = stages[0].values[name]
        elif not parameter.optional or any(name in stage.values for stage in stages):
            unit = f" in a unit such as {parameter.unit}" if parameter.unit else ""
            other = f", or give {parameter.isotope}" if parameter.isotope else ""
            raise InputError(
                f"parameters.{name}: missing, and it has no default. Give a value{unit}{other}."
            )
    return values


def _choose(model: Model, given: object) -> dict[str, Interval]:
    """The range of each chosen parameter, within that which the model allows."""
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        given = {name: {} for name in given}
    with located("choose"):
        entries = table(given, model._parameters, "parameter")
    choose = {}
    for name, entry in entries.items():
        parameter = model._parameters[name]
        with located(f"choose.{name}"):
            lower, upper = interval(table(entry, ("min", "max")), reader(parameter))
            least = max(parameter.bounds[0], 0.0) if parameter.positive else parameter.bounds[0]
            choose[name] = max(lower, least), min(upper, parameter.bounds[1])
            if choose[name][0] > choose[name][1] or (parameter.positive and upper <= 0):
                span = f"{least:g} to {parameter.bounds[1]:g} {parameter.unit}".strip()
                raise InputError(f"it leaves nothing of the model's range, {span}. Widen it.")
    return choose


def _first_value(
    name: str, parameter: Parameter, value: float | None, lower: float, upper: float
) -> float:
    """Where the search for a chosen parameter starts."""
    if value is None and upper - lower < math.inf:
        value = math.sqrt(lower * upper) if lower > 0 else (lower + upper) / 2
    value = min(max(value or 0.0, lower), upper)
    if parameter.positive and value <= 0:
        raise InputError(
            f"choose.{name}: nothing says how large it is. Give parameters.{name} as a start, "
            "or give it a min or a max."
        )
    return value


def _stages(model: Model, given: object) -> tuple[Stage, ...]:
    if given is None:
        return ()
    if not isinstance(given, list | tuple) or len(given) > MAX_STAGES:
        raise InputError(
            f"expected a list of at most {MAX_STAGES} tables. Head each with [[stages]]."
        )
    stages: dict[str, Stage] = {}
    for position, item in enumerate(given):
        name = stage_name(item, position)
        with located(name):
            entry = table(item, STAGE_KEYS)
            if not isinstance(entry.get("name", name), str) or not name or "." in name:
                raise InputError("name: give text in quotes, with no full stop in it.")
            if name in stages:
                raise InputError("two stages have this name. Rename one.")
            with located("duration"):
                duration, guess = _duration(model, entry.get("duration"))
            stages[name] = Stage(
                *(name, duration, guess, _given_values(model, entry.get("parameters"))),
                *_limits(model, entry.get("limits")),
                shape=_shape(entry.get("shape")),
                start=_at_a_time(model, "start", entry.get("start")),
                reach=_at_a_time(model, "reach", entry.get("reach")),
            )
    return tuple(stages.values())


def stage_name(stage: object, position: int) -> str:
    """A stage with no name goes by its number."""
    name = stage.get("name") if isinstance(stage, Mapping) else None
    return str(position + 1 if name is None else name)


def _total(model: Model, total: Interval, stages: tuple[Stage, ...]) -> Interval:
    if not stages:
        return total
    least, most = (math.fsum(stage.duration[side] for stage in stages) for side in (0, 1))
    free = any(stage.duration[0] == 0 for stage in stages)
    if least > total[1] * (1 + (-1e-12 if free else 1e-12)) or most < total[0] * (1 - 1e-12):
        side, time = ("at most", most) if most < total[0] else ("at least", least)
        raise InputError(
            f"the stages take {side} {f'{time:.8g} {model._clock}'.strip()} together, which does "
            "not fit this total. Drop it, or change the duration of a stage."
        )
    return min(max(total[0], least), most), max(min(total[1], most), least)


def check_range(parameter: Parameter, value: float, shown: str) -> None:
    lower, upper = parameter.bounds
    if parameter.positive and value <= 0:
        raise InputError(f"{shown} is {'negative' if value else 'zero'}. It must be positive.")
    if value < lower == 0:
        raise InputError(f"{shown} is negative. It must be zero or positive.")
    if not lower <= value <= upper:
        span = f"{lower:g} to {upper:g} {parameter.unit}".strip()
        raise InputError(f"{shown} is out of range. Give a value from {span}.")


def _goal(model: Model, maximize: object, minimize: object) -> tuple[bool, dict[str, float]]:
    if maximize is None and minimize is None:
        return False, {}  # enough for a fit; whatever needs a goal says so
    if maximize is not None and minimize is not None:
        raise InputError("goal: give exactly one of maximize and minimize.")
    goal = minimize if maximize is None else maximize
    with located("goal.minimize" if maximize is None else "goal.maximize"):
        names = [*model._quantities, "duration"]
        factors = table({goal: 1} if isinstance(goal, str) else goal, names, "quantity")
        powers = {name: to_si(power) for name, power in factors.items()}
        if not any(powers.values()):
            raise InputError("nothing to optimise. Give a quantity a non-zero exponent.")
    return maximize is not None, {name: power for name, power in powers.items() if power}


def _duration(model: Model, given: object) -> tuple[Interval, float | None]:
    guess = None
    if given is None or isinstance(given, Mapping):
        entry = table(given, ("min", "max", "guess"))
        lower, upper = interval(entry, lambda x: timed(model, x, "s"))
        if "min" in entry and lower < 0:
            raise InputError(f"min, {entry['min']!r}, is negative. It must be zero or positive.")
        lower = max(lower, 0.0)
        if "guess" in entry:
            guess = timed(model, entry["guess"], "s")
            if not (lower <= guess <= upper and guess > 0):
                raise InputError("the guess must be positive and lie between min and max.")
    else:
        lower = upper = timed(model, given, "s")
    if upper <= 0:
        raise InputError(f"{upper:g} is {'negative' if upper else 'zero'}. It must be positive.")
    return (lower, upper), guess


def _by_quantity(model: Model, key: str, given: object) -> dict[str, Any]:
    with located(key):
        return table(given, model._quantities, "quantity")


def _at_a_time(model: Model, key: str, given: object) -> dict[str, Interval]:
    reach = {}
    for name, entry in _by_quantity(model, key, given).items():
        quantity = model._quantities[name]
        with located(f"{key}.{name}"):
            if not isinstance(entry, Mapping):
                reach[name] = (reader(quantity)(entry),) * 2
            elif ends := table(entry, ("min", "max")):
                reach[name] = interval(ends, reader(quantity))
            else:
                raise InputError("empty. Give a value, or min or max.")
    return reach


def _limits(model: Model, given: object) -> tuple[dict[str, Interval], dict[str, float]]:
    limits, rates = {}, {}
    for name, entry in _by_quantity(model, "limits", given).items():
        quantity = model._quantities[name]
        with located(f"limits.{name}"):
            if not isinstance(entry, Mapping):
                limits[name] = (reader(quantity)(entry),) * 2
                continue
            entry = table(entry, ("min", "max", "rate"))
            if not entry:
                raise InputError("empty. Give min, max or rate, or a value to hold.")
            if "min" in entry or "max" in entry:
                limits[name] = interval(entry, reader(quantity))
        if "rate" in entry:
            with located(f"limits.{name}.rate"):
                rates[name] = timed(model, entry["rate"], f"{quantity.unit or 1}/s", quantity.kind)
                if rates[name] <= 0:
                    raise InputError("it bounds the size of the slope, so it must be positive.")
    return limits, rates


def _shape(given: object) -> Shape | None:
    with located("shape"):
        entry = table(given, ("kind", "segments", "spacing"))
        if not entry:
            return None
        if not entry.keys() >= {"kind", "segments"}:
            raise InputError(f"give both kind ({', '.join(SHAPES)}) and segments.")
        for key, known in (("kind", SHAPES), ("spacing", ("equal", "free"))):
            if entry.setdefault(key, known[0]) not in known:
                raise unknown(key, entry[key], known)
        with located("segments"):
            count = to_si(entry["segments"])
            most = MAX_SEGMENTS if entry["spacing"] == "equal" else MAX_FREE_SEGMENTS
            if count != int(count) or not 1 <= count <= most:
                raise InputError(f"give a whole number from 1 to {most}, not {count:g}.")
    return Shape(entry["kind"], int(count), entry["spacing"])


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
            guess[name] = np.array([reader(quantity)(x) for x in items])
            if not guess[name].size:
                raise InputError("empty. Give a value, or a list of values.")
            if name in model._states and model._states[name].log and guess[name].min() <= 0:
                raise InputError("this state is always positive, so its guess must be.")
    return guess


def _spread(
    model: Model, values: Mapping[str, float], stages: tuple[Stage, ...], given: object
) -> dict[str, HalfRange]:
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
            for centre in [stage.values.get(name, values[name]) for stage in stages or [Stage()]]:
                half = size * abs(centre) if relative else size
                for end in (centre - half, centre + half):
                    check_range(parameter, end, f"the range reaches {end:g}, which")
            spread[name] = HalfRange(size, relative)
    return spread


def _check_robust(statement: Statement) -> None:
    if statement.robust is None:
        return
    if statement.robust not in ("worst", "mean"):
        raise unknown("choice", statement.robust, ("worst", "mean"))
    if not statement.spread:
        raise InputError("nothing varies. Add an [uncertainty] table.")
    model = statement.model
    varying = [model._quantities[name].expression for name in model._states]
    varying += [model._parameters[name].symbol for name in statement.spread]
    for r in statement.requirements:
        exact = r.key and r.kind != "start" and r.lower == r.upper
        if exact and ca.depends_on(model._quantities[r.name].expression, ca.vcat(varying)):
            raise InputError(
                f"one schedule cannot bring every shot to the same {r.name}. "
                f"Give {r.key} as {{min = ...}} or {{max = ...}}."
            )
