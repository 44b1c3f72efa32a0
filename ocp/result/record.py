"""result.json and schedule.csv. Reading a result runs no code: it is numbers and text."""

import dataclasses
import json
import math
import platform
import types
import typing
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from ocp.errors import InputError
from ocp.files.tables import csv_line, heading
from ocp.files.text import read_text
from ocp.result.content import Content, Facts
from ocp.result.curves import Table, interpolate, sample_places, tabulate
from ocp.statement.declarations import Array
from ocp.version import VERSION

FORMAT = 1


def samples(content: Content) -> dict[str, Array]:
    """Time and every quantity, the controls first."""
    facts = content.facts
    places = sample_places(content.curves, facts.controls)
    series = content.curves(places)
    return (
        {"time": places * facts.duration} | {name: series[name] for name in facts.controls} | series
    )


def to_csv(content: Content) -> str:
    columns = samples(content)
    header = csv_line(heading(name, content.facts.units[name]) for name in columns)
    return header + "".join(map(csv_line, np.column_stack(list(columns.values())).tolist()))


def to_json(content: Content) -> str:
    """One key a line, so that the head of the file can be read by eye."""
    with np.errstate(all="ignore"):
        series = {name: values.tolist() for name, values in samples(content).items()}
        record = {
            "format": FORMAT,
            "versions": {
                "feshbach-ocp": VERSION,
                "casadi": casadi.__version__,
                "numpy": np.__version__,
                "python": platform.python_version(),
            },
            **vars(content.facts),
            "sensitivities": content.sensitivities(),
            "time": series.pop("time"),
            "series": series,
            "curves": tabulate(content.curves),
            "costates": content.costates and tabulate(content.costates),
        }
    lines = (f'"{k}": {json.dumps(v, allow_nan=False, default=vars)}' for k, v in record.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read_content(path: Path) -> Content:
    path = path / "result.json" if path.is_dir() else path
    return from_json(read_text(path), str(path))


def from_json(text: str, source: str) -> Content:
    remedy = "Solve again with --out, or restore the file."
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: not a whole result file ({error}). {remedy}") from None
    version: Any = record.get("format") if isinstance(record, dict) else None
    if not _is_whole(version) or version < 1:
        raise InputError(f"{source}: not a result file, as it gives no format. {remedy}")
    if version > FORMAT:
        raise InputError(
            f"{source}: written in format {version} by a newer feshbach-ocp, and this one reads "
            f"up to format {FORMAT}. Upgrade it."
        )
    try:
        facts: Facts = _decoded(Facts, record, "")
        curves = interpolate(_decoded(Table, record.get("curves"), "curves"))
        table = _decoded(Table | None, record.get("costates"), "costates")
        sensitivities = _decoded(dict[str, float], record.get("sensitivities"), "sensitivities")
        _check_whole(facts, curves.names)
        return Content(facts, curves, table and interpolate(table), lambda: sensitivities)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{source}: the result file is damaged: {error}. {remedy}") from None


def _check_whole(facts: Facts, names: list[str]) -> None:
    if facts.duration <= 0:
        raise ValueError("duration is not positive")
    for name in {*facts.views, *facts.controls, *facts.final} - set(names):
        raise ValueError(f"curves.series.{name} is missing")
    for name in {"time", *names} - set(facts.units):
        raise ValueError(f"units.{name} is missing")
    for name in set(facts.signals or ()) - set(names):
        raise ValueError(f"curves.series.{name} is missing")
    if any(len(x) != len(facts.knots or ()) - 1 for x in (facts.time_constants or {}).values()):
        raise ValueError("time_constants do not match the knots")
    if own := facts.particles:
        lengths = {len(x) for y in (own.mean, own.equations) for x in y.values()}
        lengths |= set(map(len, own.standard_error.values()))
        named = own.equations.keys() <= own.mean.keys() == own.standard_error.keys()
        if not (named and own.time) or lengths - {len(own.time)}:
            raise ValueError("the series of particles do not match their times")
    if spread := facts.spread:
        bands = [*spread.lower.values(), *spread.upper.values()]
        if (
            spread.lower.keys() != spread.upper.keys()
            or any(len(band) != len(spread.time) for band in bands)
            or any(len(x) != len(spread.nominal_time) for x in spread.nominal_series.values())
        ):
            raise ValueError("the series of spread do not match their times")


def _is_whole(value: object) -> bool:
    """JSON has one kind of number, so another program may write 1 back as 1.0."""
    return type(value) is int or (type(value) is float and value.is_integer())


def _decoded(kind: Any, value: Any, key: str) -> Any:
    """JSON as the given type, or a ValueError that names the key."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind is Any:
        return value
    if origin is types.UnionType:
        return None if value is None else _decoded(arguments[0], value, key)
    if kind is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if kind is int and _is_whole(value):
        return int(value)
    if kind in (str, bool) and type(value) is kind:
        return value
    if origin is list and isinstance(value, list):
        return [_decoded(arguments[0], item, key) for item in value]
    if origin is dict and isinstance(value, dict):
        return {k: _decoded(arguments[1], item, f"{key}.{k}") for k, item in value.items()}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
        fields = dataclasses.fields(kind)
        prefix = f"{key}." if key else ""
        return kind(*(_decoded(f.type, value.get(f.name), prefix + f.name) for f in fields))
    raise ValueError(f"{key} is missing" if value is None else f"{key} holds {value!r:.40}")
