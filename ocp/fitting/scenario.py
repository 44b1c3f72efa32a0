"""The user's scenario with the fitted values in place: as a Problem, and as the text of a file."""

import os
import re
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import Any

from ocp.errors import InputError
from ocp.files.quantities import to_si
from ocp.files.text import toml_text
from ocp.fitting.estimate import Estimate, users_unit
from ocp.methods.answer import Notice
from ocp.statement.catalog import is_model_file
from ocp.statement.declarations import Parameter
from ocp.statement.problem import Problem, assemble, overridden, scenario_of

_DIGITS = 12


def fitted_problem(problem: Problem, values: Mapping[str, float]) -> tuple[Problem, list[Notice]]:
    """An uncertainty that no longer suits its value, such as a percentage of 0, is dropped."""
    model, notices = problem._statement.model, []
    changes = {f"parameters.{name}": value for name, value in values.items()}
    scenario = overridden(scenario_of(problem), changes, model)
    spread = {name: x for name, x in (problem.uncertainty or {}).items() if x is not None}
    for name in [name for name in spread if name in values]:
        alone = {"uncertainty": {name: spread[name]}, "goal": {}}
        try:
            assemble(scenario | alone, model, "")
        except InputError as error:
            del spread[name]
            dropped = {f"uncertainty.{name}": None} | ({} if spread else {"goal.robust": None})
            scenario = overridden(scenario, dropped, model)
            message = (
                f"the fitted scenario has no {' or '.join(dropped)}. With the new value, {error}"
            )
            notices.append(Notice("spread", message))
    return assemble(scenario, model, problem._source), notices


def fitted_toml(
    estimate: Estimate, source: Path, overrides: Mapping[str, Any], folder: Path
) -> str:
    """The file at `source`, with what was overridden and fitted, for a place in `folder`."""
    import tomlkit

    document, problem = tomlkit.parse(toml_text(source)), estimate.problem
    model, before = problem._statement.model, document.unwrap()
    changes = {key: value for key, value in overrides.items() if key != "model"}
    after = overridden(before, changes, model)
    changes = {
        f"parameters.{name}": _written(model._parameters[name], estimate.written.get(name), value)
        for name, value in estimate.unknowns.named(estimate.z).items()
    }
    for name in after.get("uncertainty") or {}:
        if name not in problem._statement.spread:
            changes[f"uncertainty.{name}"] = None
    if problem.robust is None and (after.get("goal") or {}).get("robust"):
        changes["goal.robust"] = None
    after = overridden(after, changes, model) | {"model": problem.model}
    if is_model_file(problem.model):
        absolute = Path(overrides.get("model", before.get("model"))).is_absolute()
        after["model"] = _path(Path(str(problem.model)), None if absolute else folder)
    _update(document, before, after)
    return tomlkit.dumps(document)


def _written(parameter: Parameter, former: object, value: float) -> float | str:
    """A value in the spelling of the unit that the user chose."""
    unit, factor = users_unit(parameter, former)
    if not unit:
        rounded = float(f"{value:.{_DIGITS}g}")
        return rounded if parameter.bounds[0] <= rounded <= parameter.bounds[1] else value
    plain = re.fullmatch(r"\s*[-+−]?[\d.,]+(?:[eE][-+]?\d+)?\s+(\S.*)", str(former))
    for spelling in [*([plain[1]] if plain else []), unit]:
        text = f"{value * factor:.{_DIGITS}g} {spelling}"
        try:
            read = to_si(text, parameter.unit, parameter.kind)
        except InputError:
            continue
        if (
            abs(read - value) <= 1e-10 * abs(value)
            and parameter.bounds[0] <= read <= parameter.bounds[1]
        ):
            return text
    return f"{value!r} {parameter.unit}"


def _path(model: Path, folder: Path | None) -> str:
    if folder is not None:
        try:
            return Path(os.path.relpath(model.resolve(), folder.resolve())).as_posix()
        except ValueError:  # on another drive
            pass
    return model.as_posix()


def _update(
    table: MutableMapping[str, Any], before: Mapping[str, Any], after: Mapping[str, Any]
) -> None:
    """Touch only what differs, so that the comments and the layout of the rest stay."""
    for key in [key for key in before if after.get(key) is None]:
        del table[key]
    for key, new in after.items():
        old = before.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            _update(table[key], old, new)
        elif key == "stages" and isinstance(new, list) and old and len(old) == len(new):
            for stage in zip(table[key], old, new, strict=True):
                _update(*stage)
        elif new is not None and new != old and (_plain(new) != {} or new == {}):
            table[key] = _plain(new)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 1e4 else float(value)
    return value
