"""The answer to a fit."""

import html
import math
from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.fitting.estimate import Estimate
from ocp.fitting.gain import gain
from ocp.fitting.plot import plot
from ocp.fitting.summary import summary
from ocp.methods.answer import Notice
from ocp.result.solution import ByName
from ocp.statement.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """Fitted parameters, in SI. Printing it also solves `problem`, to say what is to be gained."""

    def __init__(self, estimate: Estimate) -> None:
        def by_name(values: Any) -> ByName:
            return ByName(zip(estimate.unknowns.names, values, strict=True))

        self._estimate = estimate
        self.values: Mapping[str, float] = ByName(estimate.unknowns.named(estimate.z))
        # One standard deviation; infinite if the model does not change with the parameter.
        self.errors: Mapping[str, float] = by_name(estimate.errors.tolist())
        self.correlation: Mapping[str, Mapping[str, float]] = by_name(
            map(by_name, estimate.correlation.tolist())
        )
        # Of the residuals, by quantity: on all shots, and on those that a fit did not see.
        self.rms: Mapping[str, float] = ByName(estimate.experiment.rms(estimate.residuals))
        self.held_out: Mapping[str, float] = ByName(estimate.held_out)
        self.problem: Problem = estimate.problem
        self.warnings: list[Notice] = list(estimate.warnings)

    def plot(self) -> "Figure":
        """The data, the model before and after, and the residuals."""
        with np.errstate(all="ignore"):
            return plot(self._estimate)

    def _record(self) -> dict[str, Any]:
        """For strict JSON, which has null in place of infinity."""

        def finite(values: Mapping[str, float]) -> dict[str, float | None]:
            return {name: x if math.isfinite(x) else None for name, x in values.items()}

        return {
            "values": finite(self.values),
            "errors": finite(self.errors),
            "correlation": {name: finite(row) for name, row in self.correlation.items()},
            "rms": finite(self.rms),
            "held_out": finite(self.held_out),
            "warnings": [asdict(notice) for notice in self.warnings],
        }

    @cached_property
    def _gain(self) -> list[str]:
        return gain(self._estimate)

    def __repr__(self) -> str:
        with np.errstate(all="ignore"):
            return summary(self._estimate, [])

    def __str__(self) -> str:
        with np.errstate(all="ignore"):
            return summary(self._estimate, self._gain)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"
