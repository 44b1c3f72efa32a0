"""A problem: plain data about a model, key for key a scenario file."""

import copy
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

from ocp.errors import InputError, located, unknown
from ocp.statement.catalog import find_model, is_model_file
from ocp.statement.entries import table
from ocp.statement.model import Model
from ocp.statement.resolve import resolve, stage_name
from ocp.statement.statement import Interval, Shape, Stage, Statement

GOAL_KEYS = ("maximize", "minimize", "duration", "reach", "robust", "start")
TABLES = ("parameters", "limits", "shape", "guess", "uncertainty", "choose", "stages")
TOP_KEYS = ("description", "model", "goal", *TABLES)


@dataclass(frozen=True)
class Problem:
    """What to optimise, and under which conditions. It is checked when it is made.

    A plain number is SI and a string carries its unit. Each argument is the scenario's key of
    that name, without `goal.` in front.

    - `model`: a `Model`, a bundled model's name, or the path of a .py file, which runs.
    - `parameters`: values by name. `choose` names those that the optimiser sets.
    - `maximize` or `minimize`: a quantity's final value, "duration", or exponents by quantity.
    - `duration`: a time, or `{min, max, guess}` if it is free.
    - `start`, `reach`, `limits`: conditions by quantity, at t = 0, at the end and all along.
    - `shape`: `{kind, segments, spacing}`. Without it the controls are free-form.
    - `stages`: a list of consecutive stages, each a mapping.
    - `uncertainty`: half-ranges by parameter. `robust` is "worst" or "mean".
    - `guess`: where the search starts, by control or state.
    """

    model: Model | str | os.PathLike[str]
    _: KW_ONLY
    parameters: Mapping[str, Any] | None = None
    maximize: str | Mapping[str, float] | None = None
    minimize: str | Mapping[str, float] | None = None
    duration: float | str | Mapping[str, Any] | None = None
    reach: Mapping[str, Any] | None = None
    limits: Mapping[str, Any] | None = None
    shape: Mapping[str, Any] | None = None
    guess: Mapping[str, Any] | None = None
    uncertainty: Mapping[str, Any] | None = None
    robust: str | None = None
    description: str = ""
    choose: Mapping[str, Any] | Sequence[str] | None = None
    start: Mapping[str, Any] | None = None
    stages: Sequence[Mapping[str, Any]] | None = None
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
    return [_copied(item) for item in value] if isinstance(value, list) else copy.copy(value)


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
                and key != "start"  # a released model may have a parameter of that name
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
    inner = scenario.get(head)
    if rest and head == "stages":
        stages = inner if isinstance(inner, list | tuple) else []
        named = {stage_name(stage, i): stage for i, stage in enumerate(stages)}
        if (name := rest.partition(".")[0]) not in named:
            raise unknown("stage", name, named)
        value = [stage for stage in override(named, rest, value).values() if stage is not None]
    elif rest:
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
    goal = {
        "maximize" if s.maximize else "minimize": (
            s.goal if list(s.powers.values()) == [1] else s.powers
        ),
        "duration": _duration(s),
        "reach": _values(s.reach),
        "robust": s.robust,
    }
    stages = [
        {
            "name": stage.name,
            "duration": _duration(stage),
            "parameters": stage.values,
            "limits": _limits(stage),
            "shape": _shape(stage.shape),
            "start": _values(stage.start),
            "reach": _values(stage.reach),
        }
        for stage in s.stages
    ]
    # What format 1 did not have at first is written only if it is used.
    newer = {"choose": {name: _ends(ends) for name, ends in s.choose.items()}, "stages": stages}
    return {
        "description": problem.description,
        "model": None if isinstance(problem.model, Model) else str(problem.model),
        "parameters": s.values,
        "goal": goal | ({"start": _values(s.start)} if s.start else {}),
        "limits": _limits(s),
        "shape": _shape(s.shape),
        "guess": {name: values.tolist() for name, values in s.guess.items()},
        "uncertainty": {
            name: f"{100 * half.size:.15g} %" if half.relative else half.size
            for name, half in s.spread.items()
        },
    } | {key: value for key, value in newer.items() if value}


def _duration(owner: Statement | Stage) -> float | dict[str, float]:
    if owner.duration[0] == owner.duration[1]:
        return owner.duration[0]
    return _ends(owner.duration) | ({"guess": owner.duration_guess} if owner.duration_guess else {})


def _limits(owner: Statement | Stage) -> dict[str, dict[str, float]]:
    limits = {name: _ends(interval) for name, interval in owner.limits.items()}
    for name, rate in owner.rates.items():
        limits.setdefault(name, {})["rate"] = rate
    return limits


def _values(intervals: Mapping[str, Interval]) -> dict[str, Any]:
    return {name: i[0] if i[0] == i[1] else _ends(i) for name, i in intervals.items()}


def _shape(shape: Shape | None) -> dict[str, Any] | None:
    return {key: x for key, x in vars(shape).items() if x != "equal"} if shape else None


def key_unit(model: Model, key: str) -> str:
    """The unit in which `in_si` gives the value of a dotted key."""
    parts = key.split(".")
    if parts[0] == "stages" and parts[2:]:
        parts = ["goal", *parts[2:]] if parts[2] in GOAL_KEYS else parts[2:]
    if parts[0] in ("parameters", "uncertainty", "choose") and parts[1:]:
        return model._parameters[parts[1]].unit if parts[1] in model._parameters else ""
    if "duration" in parts:
        return model._clock
    by_quantity = parts[2:] if parts[:2] in (["goal", "reach"], ["goal", "start"]) else parts[1:]
    name = "".join(by_quantity[:1])
    if name not in model._quantities or parts[1] in ("maximize", "minimize"):
        return ""
    unit = model._quantities[name].unit
    return f"{unit or 1}/s" if parts[2:] == ["rate"] and model._clock else unit


def _ends(interval: Interval) -> dict[str, float]:
    return {key: x for key, x in zip(("min", "max"), interval, strict=True) if math.isfinite(x)}
