"""All that a fit found, as plain data."""

from dataclasses import dataclass
from typing import Any

from ocp.files.quantities import split_quantity, unit_factor
from ocp.fitting.experiment import Experiment
from ocp.fitting.unknowns import Unknowns
from ocp.methods.answer import Notice
from ocp.statement.declarations import Array, Mask, Parameter
from ocp.statement.problem import Problem


@dataclass(frozen=True)
class Estimate:
    problem: Problem  # with the fitted values
    experiment: Experiment
    unknowns: Unknowns
    z: Array
    errors: Array  # of the values
    correlation: Array
    model: Array  # at each datum, from the replay
    outliers: Mask
    without_outliers: Array | None  # z
    held_out: dict[str, float]
    warnings: list[Notice]
    written: dict[str, Any]  # the parameters as the user gave them
    seconds: float

    @property
    def residuals(self) -> Array:
        return self.experiment.residuals(self.model)[0]

    def unit(self, name: str) -> tuple[str, float]:
        return users_unit(self.experiment.statement.model._parameters[name], self.written.get(name))


def users_unit(parameter: Parameter, written: object) -> tuple[str, float]:
    """The unit in which a parameter was written, and the factor that takes a value to it."""
    unit = (split_quantity(written)[1] if isinstance(written, str) else "") or parameter.unit
    return unit, 1 / unit_factor(unit, parameter.unit, parameter.kind)
