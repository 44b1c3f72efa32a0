"""The answer to a problem."""

import html
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import InputError, unknown
from ocp.files.atomic import write_files
from ocp.files.quantities import to_si
from ocp.methods.answer import Improvement, Notice
from ocp.result.content import Content, Particles, Period
from ocp.result.curves import Curves
from ocp.result.plot import plot
from ocp.result.record import from_json, read_content, to_json
from ocp.result.summary import summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _UnknownName(KeyError, InputError):
    def __str__(self) -> str:
        return str(self.args[0])


class ByName(dict[str, Any]):
    """A dict that suggests the nearest name."""

    def __missing__(self, name: str) -> Any:
        raise _UnknownName(str(unknown("name", name, self)))


class Solution:
    """A verified schedule. Numbers are SI, with the sign of the problem as it was stated.

    Printing it gives the summary. Monte Carlo and `simulate` give no costates or sensitivities.

    - `objective`, `duration`, `final[name]`: floats.
    - `error`: the estimated relative error of the objective. If the objective is under 1e-9 of
      its scale, it is relative to that scale. For particles it is the relative standard error.
    - `warnings`: a list, each with `code` and `message`.
    - `method`: that of `solve`, or "simulate" or "particles".
    - `chosen[name]`: the value of each parameter in `choose`.
    - `stages`: a list, each with `name`, `start` and `end`.
    - `knots`: the times of a shape, ends included.
    - `time_constants[control]`: tau on each segment, or None where that is no exponential.
    - `shortfall`: from `simulate`, the fraction by which the objective is worse than the optimum.
    - `history`: from Monte Carlo, each new best, with `move`, `seconds` and `objective`.
    - `particles`: if any were played, their results beside those of the rate equations.
    """

    def __init__(self, content: Content) -> None:
        facts = content.facts
        self._content = content
        self.method: str = facts.method
        self.objective: float = facts.objective
        self.duration: float = facts.duration
        self.error: float = facts.error
        self.final: Mapping[str, float] = ByName(facts.final)
        self.warnings: list[Notice] = list(facts.warnings)
        self.shortfall: float | None = facts.shortfall
        self.history: list[Improvement] = list(facts.history or [])
        self.chosen: Mapping[str, float] = ByName(facts.chosen or {})
        self.stages: list[Period] = list(facts.stages or [])
        self.knots: list[float] = list(facts.knots or [])
        self.time_constants: Mapping[str, list[float | None]] = ByName(facts.time_constants or {})
        self.particles: Particles | None = facts.particles

    def at(self, t: ArrayLike) -> Mapping[str, Any]:
        """Every state, control and output by name, at a time or an array of times.

        At a jump it gives the value after it.
        """
        return self._sample(self._content.curves, t)

    def costate(self, t: ArrayLike) -> Mapping[str, Any]:
        """d objective / d state for each state, at a time or an array of times.

        For a robust goal, the state changes on every shot alike.
        """
        if self._content.costates is None:
            raise InputError(
                f"{self._content.facts.method} gives no costates. Solve by collocation for them."
            )
        return self._sample(self._content.costates, t)

    @cached_property
    def sensitivities(self) -> Mapping[str, float]:
        """d ln objective / d ln parameter, with the schedule optimised anew."""
        with np.errstate(all="ignore"):
            return ByName(self._content.sensitivities())

    def plot(self) -> "Figure":
        """A Matplotlib figure, with a panel for each quantity that the model displays."""
        return plot(self._content)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a result file, which `ocp.read` opens."""
        write_files({Path(path): to_json(self._content).encode()})

    def _sample(self, curves: Curves, t: ArrayLike) -> Mapping[str, Any]:
        try:
            times = np.asarray(to_si(t, "s") if isinstance(t, str) else t, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"expected a time or an array of times, not {t!r:.60}.") from None
        places = times.ravel() / self.duration
        for time in times.ravel()[~(np.abs(places - 0.5) <= 0.5 + 1e-9)]:
            raise InputError(f"t = {time:.10g} is outside the schedule, 0 to {self.duration:.10g}.")
        series = curves(np.clip(places, 0, 1))
        return ByName(
            {n: x.reshape(times.shape) if times.ndim else float(x[0]) for n, x in series.items()}
        )

    def __repr__(self) -> str:
        with np.errstate(all="ignore"):
            return summary(self._content)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (to_json(self._content),)


def _unpickled(text: str) -> Solution:
    return Solution(from_json(text, "a pickled Solution"))


def read(path: str | os.PathLike[str]) -> Solution:
    """Open a result file, or a folder that holds result.json. No code runs."""
    return Solution(read_content(Path(path)))
