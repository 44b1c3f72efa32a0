"""A problem: plain data about a model, key for key a scenario file."""

import copy
import math
import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

from ocp.errors import InputError, located, unknown
from ocp.statement.catalog import find_model, is_model_file
from ocp.statement.model import Model
from ocp.statement.resolve import Interval, Statement, resolve, table

GOAL_KEYS = ("maximize", "minimize", "duration", "reach", "robust")
TABLES = ("parameters", "limits", "shape", "guess", "uncertainty")
TOP_KEYS = ("description", "model", "goal", *TABLES)


@dataclass(frozen=True)
class Problem:
    """What to optimise, and under which conditions. It is checked when it is made.

    A plain number is SI and a string carries its unit. The manual's page on scenarios
    describes each argument.
    """

    model: Model | str | os.PathLike[str]
    _: KW_ONLY
    parameters: Mapping[str, Any] | None = None
    maximize: str | Mapping[str, float] | None = None
    minimize: str | Mapping[str, float] | None = None
    duration: float | str | Mapping[str, Any] | None = None
    reach: Mapping[str, Any] | None = None
    limits: Mapping[str, Mapping[str, Any]] | None = None
    shape: Mapping[str, Any] | None = None
    guess: Mapping[str, Any] | None = None
    uncertainty: Mapping[str, Any] | None = None
    robust: str | None = None
    description: str = ""
    _statement: Statement = field(init=False, repr=False, compare=False)
    _source: str = field(init=False, repr=False, compare=False, default="")

    def __post_init__(self) -> None:
        for key in (*GOAL_KEYS, *TABLES):  # later edits to the caller's tables must not reach us
            object.__setattr__(self, key, _copied(getattr(self, key)))
        if not isinstance(self.description, str):
            raise InputError("description: expected text. Put it in quotes.")
        if is_model_file(self.model):
            object.__setattr__(self, "model", str(Path(str(self.model)).absolute()))
        with located("model"):
            model = find_model(self.model)
        object.__setattr__(self, "_statement", resolve(model, vars(self)))


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return copy.copy(value)


def arguments(scenario: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario's keys as the arguments of a Problem."""
    for key in GOAL_KEYS:
        if key in scenario:
            raise InputError(f"{key}: this key belongs under [goal]. Move it there.")
        for name in ("parameters", "limits", "shape"):
            if (
                isinstance(scenario.get(name), Mapping)
                and key in scenario[name]
                and "goal" not in scenario
            ):
                raise InputError(f"{name}.{key}: the heading [goal] is missing above it. Add that.")
    given = table(scenario, TOP_KEYS)
    with located("goal"):
        given |= table(given.pop("goal", None), GOAL_KEYS)
    if "model" not in given:
        raise InputError('model: missing. Start the file with model = "NAME"; see `ocp list`.')
    return given


def override(scenario: Mapping[str, Any], key: str, value: Any) -> dict[str, Any]:
    """A copy of a scenario with one dotted key set, or removed if the value is None."""
    head, _, rest = str(key).strip().partition(".")
    if rest:
        inner = scenario.get(head)
        value = override(inner if isinstance(inner, Mapping) else {}, rest, value)
    return {**scenario, head: value}


def overridden(
    scenario: Mapping[str, Any], overrides: Mapping[str, Any], model: Model
) -> dict[str, Any]:
    """Apply overrides. One key of an either-or pair displaces the other."""
    pairs = [("goal.maximize", "goal.minimize")]
    for name, parameter in model._parameters.items():
        if parameter.isotope:
            pairs.append((f"parameters.{name}", f"parameters.{parameter.isotope}"))
    pairs += [(f"guess.{control}", f"guess.{c.name}") for control, c in model._coordinates.items()]
    rivals = dict(pairs) | {second: first for first, second in pairs}
    result = dict(scenario)
    for key, value in overrides.items():
        if str(key).partition(".")[0] not in TOP_KEYS:
            parameters = [f"parameters.{name}" for name in model._parameters]
            raise unknown("key", key, [*(f"goal.{k}" for k in GOAL_KEYS), *parameters, *TABLES])
        if key in rivals and rivals[key] not in overrides and value is not None:
            result = override(result, rivals[key], None)
        result = override(result, key, value)
    return result


def scenario_of(problem: Problem) -> dict[str, Any]:
    """A problem laid out as a scenario, with its values as they were given."""
    tables = {key: getattr(problem, key) for key in TABLES}
    goal = {key: getattr(problem, key) for key in GOAL_KEYS}
    return {"description": problem.description, "model": problem.model, "goal": goal, **tables}


def assemble(scenario: Mapping[str, Any], model: Model, source: str) -> Problem:
    """The Problem of a scenario whose model is at hand, so that no model file runs twice."""
    given = arguments(scenario)
    reference = given.pop("model")
    problem = Problem(model, **given)
    object.__setattr__(problem, "model", reference)
    object.__setattr__(problem, "_source", source)
    return problem


def in_si(problem: Problem) -> dict[str, Any]:
    """A problem laid out as a scenario, in SI numbers that JSON can hold.

    The model is None if it was a Python object, which a file cannot refer to.
    """
    s = problem._statement
    duration: Any = s.duration[0]
    if not s.fixed_duration:
        duration = _ends(s.duration) | ({"guess": s.duration_guess} if s.duration_guess else {})
    limits = {name: _ends(interval) for name, interval in s.limits.items()}
    for name, rate in s.rates.items():
        limits.setdefault(name, {})["rate"] = rate
    goal = {
        "maximize" if s.maximize else "minimize": (
            s.goal if list(s.powers.values()) == [1] else s.powers
        ),
        "duration": duration,
        "reach": {n: i[0] if i[0] == i[1] else _ends(i) for n, i in s.reach.items()},
        "robust": s.robust,
    }
    return {
        "description": problem.description,
        "model": None if isinstance(problem.model, Model) else str(problem.model),
        "parameters": s.values,
        "goal": goal,
        "limits": limits,
        "shape": vars(s.shape) if s.shape else None,
        "guess": {name: values.tolist() for name, values in s.guess.items()},
        "uncertainty": {
            name: f"{100 * half.size:.15g} %" if half.relative else half.size
            for name, half in s.spread.items()
        },
    }


def key_unit(model: Model, key: str) -> str:
    """The unit in which `in_si` gives the value of a dotted key."""
    parts = key.split(".")
    if parts[0] in ("parameters", "uncertainty") and parts[-1] in model._parameters:
        return model._parameters[parts[-1]].unit
    if "duration" in parts:
        return model._clock
    by_quantity = parts[2:] if parts[:2] == ["goal", "reach"] else parts[1:]
    name = "".join(by_quantity[:1])
    if name not in model._quantities or parts[1] in ("maximize", "minimize"):
        return ""
    unit = model._quantities[name].unit
    return f"{unit or 1}/s" if parts[2:] == ["rate"] and model._clock else unit


def _ends(interval: Interval) -> dict[str, float]:
    return {key: x for key, x in zip(("min", "max"), interval, strict=True) if math.isfinite(x)}
