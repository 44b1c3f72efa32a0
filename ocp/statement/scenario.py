"""Read a scenario file into a Problem."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ocp.errors import InputError, located
from ocp.files.text import read_toml
from ocp.statement.catalog import find_model, find_scenario, is_model_file
from ocp.statement.entries import Written
from ocp.statement.problem import Problem, arguments, assemble, overridden


def load(scenario: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Problem:
    """Read a bundled scenario by name, or a TOML file by path.

    `overrides` sets dotted keys, as in {"goal.duration": "1.5 s"}; None removes a key.
    A model named by a .py path is code, and runs.
    """
    if not isinstance(scenario, str | os.PathLike):
        raise InputError(f"expected a scenario's name or path, not {scenario!r}.")
    path = find_scenario(scenario)
    data = as_written(read_toml(path))
    changes = dict(overrides or {})
    with located(scenario):
        folder = Path.cwd() if "model" in changes else path.parent
        if "model" in changes:
            data["model"] = changes.pop("model")
        if is_model_file(arguments(data)["model"]):
            data["model"] = str((folder / data["model"]).absolute())
        with located("model"):
            model = find_model(data["model"])
        return assemble(overridden(data, changes, model), model, str(scenario))


def as_written(value: Any) -> Any:
    """Mark every number, so that one which needs a unit is refused and not taken for SI."""
    if isinstance(value, dict):
        return {key: as_written(item) for key, item in value.items()}
    if isinstance(value, list):
        return [as_written(item) for item in value]
    is_number = type(value) is float or (type(value) is int and value.bit_length() < 1024)
    return Written(value) if is_number else value
