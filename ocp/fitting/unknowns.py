"""The free parameters, and the variables z in which they are sought.

z is ln(value) for a positive parameter, which therefore stays positive, and otherwise the value.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ocp.errors import InputError, located, unknown
from ocp.statement.declarations import Array, Mask
from ocp.statement.entries import interval, reader, table
from ocp.statement.statement import Statement

_LARGEST_STEP = 2.0  # in a logarithm, or in units of the value's own size


@dataclass(frozen=True)
class Unknowns:
    names: tuple[str, ...]
    log: Mask
    first: Array  # the values at the start
    ends: Array  # (lower and upper, name), as values

    @property
    def start(self) -> Array:
        return self.variables(self.first)

    @property
    def bounds(self) -> Array:
        return self.variables(self.ends)

    def kept_positive(self) -> "Unknowns":
        """The same, with every one that starts above 0 sought as a logarithm."""
        log = self.first > 0
        return replace(self, log=log, ends=np.where(log, np.maximum(self.ends, 0.0), self.ends))

    def variables(self, values: Array) -> Array:
        return np.where(self.log, np.log(values), values)

    def values(self, z: Array) -> Array:
        """A variable on its bound gives the bound itself, whatever the logarithm has rounded."""
        lower, upper = self.bounds
        inside = np.clip(np.where(self.log, np.exp(z), z), *self.ends)
        return np.where(z <= lower, self.ends[0], np.where(z >= upper, self.ends[1], inside))

    def named(self, z: Array) -> dict[str, float]:
        return dict(zip(self.names, self.values(z).tolist(), strict=True))

    def slopes(self, z: Array) -> Array:
        """d value / dz."""
        return np.where(self.log, np.exp(z), 1.0)

    def sizes(self, z: Array) -> Array:
        """A change in z that is as large as the parameter itself; 0 if nothing says."""
        return np.where(self.log, 1.0, np.maximum(np.abs(z), np.abs(self.first)))

    def box(self, z: Array) -> Array:
        """The bounds on one step. A leap could land where a parameter no longer matters."""
        sizes = self.sizes(z)
        longest = np.where(sizes > 0, _LARGEST_STEP * sizes, np.inf)
        return np.clip(self.bounds - z, -longest, longest)


def unknowns_of(statement: Statement, free: object) -> Unknowns:
    """From a name, a list of names, or `{min, max}` by name."""
    if isinstance(free, str):
        free = [name.strip() for name in free.split(",") if name.strip()]
    if isinstance(free, Iterable) and not isinstance(free, Mapping):
        free = {str(name): None for name in free}
    if not (isinstance(free, Mapping) and free):
        raise InputError("free: name at least one parameter, in a list.")
    parameters, rows = statement.model._parameters, []
    for name, entry in free.items():
        if name not in parameters:
            with located("free"):
                raise unknown("parameter", name, parameters)
        parameter = parameters[name]
        with located(f"free.{name}"):
            if name not in statement.values:
                raise InputError(f"it has no value to start from. Give parameters.{name}.")
            lower, upper = interval(table(entry, ("min", "max")), reader(parameter))
            least = max(parameter.bounds[0], 0.0 if parameter.positive else -math.inf)
            lower, upper = max(lower, least), min(upper, parameter.bounds[1])
            if lower >= upper:
                span = f"{least:g} to {parameter.bounds[1]:g} {parameter.unit}".strip()
                raise InputError(f"it leaves no room in the model's range, {span}. Widen it.")
        rows.append((min(max(statement.values[name], lower), upper), lower, upper))
    columns = np.array(rows).T
    log = np.array([parameters[name].positive for name in free])
    return Unknowns(tuple(free), log, columns[0], columns[1:])
