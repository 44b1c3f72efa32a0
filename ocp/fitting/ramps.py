"""The schedule of a run, kept in the user's own quantities, since the unknowns may convert them."""

from collections.abc import Mapping, Sequence

import numpy as np

from ocp.errors import InputError, located, unknown
from ocp.files.columns import Finder
from ocp.files.tables import Table
from ocp.fitting.experiment import Ramp
from ocp.fitting.sheets import wanted
from ocp.fitting.sources import Source
from ocp.numerics.polynomials import Piecewise
from ocp.result.curves import Curves, interpolate, tabulate
from ocp.result.solution import Solution
from ocp.statement.declarations import Array
from ocp.statement.statement import Statement
from ocp.tasks.schedules import in_time_order, rows_of_mapping, rows_of_table
from ocp.verification.physics import Physics

_TERMS = 20  # hold a result's controls, on the segments that a result file would have


def read_ramp(physics: Physics, source: Source, needed: Sequence[int]) -> Ramp:
    """It must give the `needed` controls, and may give the others."""
    content = source.content
    controls = [
        j for j in range(len(physics.controls)) if j in needed or _offers(physics, source, j)
    ]
    if isinstance(content, Solution):
        with located(source.label):
            return _of_result(physics, source.label, content, controls)
    if isinstance(content, Table):
        rows = rows_of_table(physics, content, source.columns, controls)
    else:
        with located(source.label):
            rows = rows_of_mapping(physics, content, controls)
    with located(source.label):
        times, values = in_time_order(rows)
        if times[-1] <= max(times[0], 0):
            raise InputError(f"it ends at t = {times[-1]:.8g}, before it has begun. Extend it.")
    signals = dict(zip(controls, rows.signals, strict=True))
    return Ramp(source.label, signals, _polyline(times, values), float(times[0]))


def _offers(physics: Physics, source: Source, control: int) -> bool:
    content, names = source.content, physics.stand_ins(control)
    if isinstance(content, Table):
        finder = Finder(content, {})
        return any(n in source.columns or finder.named(wanted(physics.model, n)) for n in names)
    return any(n in (content if isinstance(content, Mapping) else content.final) for n in names)


def _polyline(times: Array, values: Array) -> Piecewise:
    """Straight lines from t = 0. Before a late first row, its value is held."""
    if times[0] > 0:
        times, values = np.append(0.0, times), np.vstack([values[:1], values])
    starts = np.flatnonzero((np.diff(times) > 0) & (times[1:] > 0))
    (t_0, t_1), left, right = times[[starts[0], starts[0] + 1]], values[starts], values[starts + 1]
    left[0] += (right[0] - left[0]) * -t_0 / (t_1 - t_0)
    series = np.stack([(right + left) / 2, (right - left) / 2], axis=1)
    return Piecewise(np.append(0.0, times[starts + 1]), series)


def _of_result(physics: Physics, label: str, result: Solution, controls: list[int]) -> Ramp:
    """A result is played in the quantity that the apparatus was given.

    That is the one whose conversion to the control holds an optional parameter, such as a field
    for an energy, if there is one: with other values of those, the control was another.
    """
    curves, signals = result._content.curves, {}
    optional = [physics.model._parameters[name].optional for name in physics.parameters]
    for j in controls:
        if physics.controls[j] not in curves.names:
            raise unknown("control", physics.controls[j], curves.names)
        names = [name for name in physics.stand_ins(j) if name in curves.names]
        signals[j] = max(
            names, key=lambda n: physics.on_parameter[physics.column[n], optional].any()
        )
    if not signals:
        return Ramp(label, {}, _polyline(np.array([0, result.duration]), np.zeros((2, 0))), 0.0)
    columns = [curves.names.index(name) for name in signals.values()]
    own = Curves(list(signals.values()), curves.breaks, lambda at: curves.function(at)[:, columns])
    curve = Piecewise.through(interpolate(tabulate(own)).breaks, own.function, _TERMS)
    return Ramp(label, signals, Piecewise(curve.breaks * result.duration, curve.series), 0.0)


def stage_joints(
    statement: Statement, source: Source | None, ramp: Ramp | None
) -> tuple[float, ...]:
    """When the stages meet. One of free duration takes its time from a result, or the rest."""
    stages = statement.stages
    result = source.content if source else None
    solved = (
        {x.name: x.end - x.start for x in result.stages} if isinstance(result, Solution) else {}
    )
    lengths = np.array(
        [x.duration[0] if np.ptp(x.duration) == 0 else solved.get(x.name, np.nan) for x in stages]
    )
    total = ramp.end if ramp else statement.duration[0] if statement.fixed_duration else np.nan
    if (free := np.isnan(lengths)).sum() == 1:
        lengths[free] = total - np.nansum(lengths)
    for stage, length in zip(stages[:-1], lengths, strict=False):
        if not length > 0:
            raise InputError(
                f"stages.{stage.name}.duration: the data do not say when this stage ended. Give it."
            )
    return tuple(np.cumsum(lengths[:-1]).tolist())
