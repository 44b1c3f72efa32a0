"""Read one entry of a scenario: a number, a time, an interval or a table."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ocp.errors import InputError, located, unknown
from ocp.files.quantities import Kind, split_quantity, to_si
from ocp.statement.declarations import Parameter, Quantity
from ocp.statement.model import Model
from ocp.statement.statement import Interval


class Written(float):
    """A number from a file or a command line, where it is not understood to be SI."""


def number(value: object, unit: str = "", kind: Kind = "plain") -> float:
    return to_si(value, unit, kind, bare=not isinstance(value, Written))


def reader(quantity: Quantity | Parameter) -> Callable[[object], float]:
    return lambda value: number(value, quantity.unit, quantity.kind)


def timed(model: Model, value: object, unit: str, kind: Kind = "plain") -> float:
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


def interval(entry: Mapping[str, Any], read: Callable[[object], float]) -> Interval:
    ends = []
    for key, end in (("min", -math.inf), ("max", math.inf)):
        with located(key):
            ends.append(read(entry[key]) if key in entry else end)
    if ends[0] > ends[1]:
        raise InputError(f"min, {entry['min']!r}, is above max, {entry['max']!r}. Swap them.")
    return ends[0], ends[1]
