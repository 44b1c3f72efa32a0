"""Read measured shots, and refuse by its line any that cannot be fitted."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.errors import InputError, located
from ocp.files.tables import Table
from ocp.fitting.experiment import Dataset, Experiment, Inversion, experiment_of
from ocp.fitting.ramps import read_ramp, stage_joints
from ocp.fitting.sheets import IGNORE, SUFFIX, FileSheet, MappingSheet, Sheet
from ocp.fitting.sources import Source
from ocp.fitting.unknowns import Unknowns
from ocp.result.solution import Solution
from ocp.statement.declarations import Array, Mask
from ocp.statement.model import Model
from ocp.statement.resolve import check_range
from ocp.statement.statement import Stage, Statement
from ocp.verification.physics import Physics
from ocp.verification.playback import Player

_ROUND_OFF = 1e-9  # of a time
_RECORD = 0.05  # how near a logged value of a ramp is to the schedule, over its range and size


def read_experiment(
    statement: Statement,
    unknowns: Unknowns,
    runs: list[tuple[Source, Source | None]],
    relative: bool,
) -> Experiment:
    sheets = [_sheet(statement.model, data) for data, _ in runs]
    settings = [
        _parameters(statement, sheet, schedule, unknowns)
        for sheet, (_, schedule) in zip(sheets, runs, strict=True)
    ]
    varied = {*unknowns.names, *(name for own in settings for name in own)}
    player, datasets = Player(_without_goal(statement, varied)), []
    for sheet, parameters, (_, schedule) in zip(sheets, settings, runs, strict=True):
        dataset = _dataset(player.physics, sheet, parameters, unknowns, schedule is not None)
        needed = [
            j
            for j in range(len(player.physics.controls))
            if j not in dataset.held or np.isnan(dataset.held[j][1]).any()
        ]
        ramp = read_ramp(player.physics, schedule, needed) if schedule else None
        dataset = replace(dataset, ramp=ramp, joints=stage_joints(statement, schedule, ramp))
        dataset = _on_the_jumps(dataset)
        dataset = _without_records(player, dataset, sheet)
        _check_controls(player.physics, dataset, sheet)
        dataset = _within_schedule(dataset)
        _check_data(dataset, relative)
        _check_ranges(player, dataset, varied)
        datasets.append(dataset)
    _check_use(datasets, [schedule for _, schedule in runs], unknowns)
    experiment = experiment_of(player.statement, datasets, relative)
    count, free = len(experiment.value), len(unknowns.names)
    if count < free + (not experiment.weighted.all()):
        raise InputError(
            f"data: too few values ({count}) to fix the free parameters ({free}) and their errors. "
            "Measure more shots, or free fewer parameters."
        )
    return experiment


def _without_goal(statement: Statement, varied: Collection[str]) -> Statement:
    """Only the physics is left. What is marked as chosen keeps its terms even at a value of 0."""
    return replace(
        statement,
        powers={},
        duration=(0.0, np.inf),
        reach={},
        start={},
        limits={},
        rates={},
        shape=None,
        spread={},
        robust=None,
        choose=dict.fromkeys(varied, (-np.inf, np.inf)),
        stages=tuple(Stage(stage.name, values=stage.values) for stage in statement.stages),
    )


def _sheet(model: Model, source: Source) -> Sheet:
    if isinstance(source.content, Table):
        sheet = FileSheet(model, source.content, source.columns)
        sheet.label = source.label
        return sheet
    assert isinstance(source.content, Mapping)
    return MappingSheet(model, source.label, source.content)


def _parameters(
    statement: Statement, sheet: Sheet, schedule: Source | None, unknowns: Unknowns
) -> dict[str, Array]:
    """Those that columns set, and those that a result chose along with its schedule."""
    found = {}
    if schedule and isinstance(schedule.content, Solution):
        for name, value in schedule.content.chosen.items():
            if name in statement.choose and name not in unknowns.names:
                found[name] = np.full(len(sheet.lines), value)
    for name, parameter in statement.model._parameters.items():
        if not sheet.has(name) or np.isnan(values := sheet.numbers(name)).all():
            continue
        if name not in statement.values:
            raise InputError(
                f"{sheet.label}: a column sets {name}, which the scenario leaves out. Give "
                f"parameters.{name} too."
            )
        for row in (np.nanargmin(values), np.nanargmax(values)):
            with located(f"{sheet.label}: {sheet.noun} {sheet.lines[row]}: {name}"):
                check_range(parameter, values[row], f"{values[row]:g}")
        found[name] = values
    return found


def _dataset(
    physics: Physics, sheet: Sheet, parameters: dict[str, Array], unknowns: Unknowns, ramped: bool
) -> Dataset:
    times, held, spare = sheet.numbers("time"), {}, set[str]()
    if not len(times):
        raise InputError(f"{sheet.label}: it has no shots. Give a row for each.")
    for j in range(len(physics.controls)):
        name, others = _held_by(physics, sheet, j, unknowns, ramped)
        spare.update(others)
        if name and not np.isnan(values := sheet.numbers(name)).all():
            held[j] = name, values
    names = [name for name in physics.names if name not in spare and sheet.has(name)]
    measured = {name: x for name in names if not np.isnan(x := sheet.numbers(name)).all()}
    if not measured:
        raise InputError(
            f"{sheet.label}: no column holds a measured quantity. Its other columns are "
            f"{', '.join(map(repr, sheet.unused()[:12])) or 'empty'}. Head one with any of "
            f"{', '.join(n for n in physics.names if n not in spare)}, with its unit in brackets, "
            'or say which it is with --column "QUANTITY=COLUMN UNIT".'
        )
    errors = {}
    for name, values in measured.items():
        if (key := name + SUFFIX) in physics.model._quantities | physics.model._parameters:
            continue
        if sheet.in_percent(key) and not sheet.in_percent(name):
            errors[name] = sheet.numbers(key, "%") / 100 * np.abs(values)
        elif sheet.has(key):
            errors[name] = sheet.numbers(key)
    shots = ~np.isnan(list(measured.values())).all(axis=0)
    return Dataset(
        *(sheet.label, sheet.noun, sheet.lines[shots], times[shots]),
        parameters={name: x[shots] for name, x in parameters.items()},
        held={j: (name, x[shots]) for j, (name, x) in held.items()},
        measured={name: x[shots] for name, x in measured.items()},
        errors={name: x[shots] for name, x in errors.items() if not np.isnan(x).all()},
        ignored=sheet.unused(),
    )


def _held_by(
    physics: Physics, sheet: Sheet, control: int, unknowns: Unknowns, ramped: bool
) -> tuple[str | None, list[str]]:
    """The column that holds a control, and all names for that control that are not data.

    An output that stands for the control is a datum if it has errors and is not needed.
    """
    group = physics.stand_ins(control)
    present = [name for name in group if sheet.has(name)]
    data = [name for name in present if name != group[0] and sheet.has(name + SUFFIX)]
    if present == data and not ramped:
        data = data[1:]
    rivals = [name for name in present if name not in data]
    rivals = [name for name in rivals if name in sheet.chosen] or rivals
    free = np.isin(physics.parameters, unknowns.names)
    if len(rivals) > 1 and any(physics.on_parameter[physics.column[n], free].any() for n in rivals):
        raise InputError(
            f"{sheet.label}: {' and '.join(rivals)} each set {group[0]}, and a free parameter "
            f"converts between them. Keep the one that the apparatus was given: leave another out "
            f'with --column "{rivals[0]}={IGNORE}", or make it a datum with a column '
            f"{rivals[-1]}{SUFFIX}."
        )
    return next(iter(rivals), None), [name for name in group if name not in data]


def _on_the_jumps(dataset: Dataset) -> Dataset:
    """700 ms is a little more than 0.7 s. Such round-off must not put a shot before its jump."""
    jumps = np.union1d(dataset.joints, dataset.ramp.curve.breaks if dataset.ramp else [0.0])
    after = jumps[np.minimum(np.searchsorted(jumps, dataset.times), len(jumps) - 1)]
    near = np.abs(after - dataset.times) <= 1e-14 * after
    return replace(dataset, times=np.where(near, after, dataset.times))


def _without_records(player: Player, dataset: Dataset, sheet: Sheet) -> Dataset:
    """A column that only logs where the ramp was at the time of each shot holds nothing."""
    ramp, physics, records = dataset.ramp, player.physics, {}
    if not ramp:
        return dataset
    p, stage = player.vectors({}), np.searchsorted(dataset.joints, dataset.times, "right")
    times = np.nan_to_num(np.append(dataset.times, [0.0, ramp.end]))
    stage = np.append(stage, [0, len(dataset.joints)])
    u = Inversion(player, list(ramp.signals.values()), p)(ramp.curve(times), stage)
    played = physics.evaluate(
        np.zeros((len(u), len(physics.states))), u, times, p[stage]
    ).quantities
    for j, (name, values) in dataset.held.items():
        course = played[:, physics.column[name]]
        near = _RECORD * np.minimum(np.ptp(course), np.abs(course[:-2]) + _RECORD * np.ptp(course))
        off = np.abs(values - course[:-2]) - _ROUND_OFF * np.abs(values)
        if j in ramp.signals and (off <= near)[values == values].all():
            records[j] = name
    held = {j: column for j, column in dataset.held.items() if j not in records}
    return replace(dataset, held=held, ignored=sheet.unused(records.values()))


def _refuse(dataset: Dataset, rows: Mask, message: str, values: Array | None = None) -> None:
    """Name the first of these rows. The message may hold its value, as {}."""
    for row in np.flatnonzero(rows)[:1]:
        more = f" The same goes for {rows.sum() - 1} more." if rows.sum() > 1 else ""
        shown = message if values is None else message.replace("{}", f"{values[row]:.8g}", 1)
        raise InputError(f"{dataset.place(int(row))}: {shown}{more}")


def _check_controls(physics: Physics, dataset: Dataset, sheet: Sheet) -> None:
    for j, control in enumerate(physics.controls):
        if dataset.ramp and j in dataset.ramp.signals:
            continue
        if j in dataset.held:
            name, values = dataset.held[j]
            _refuse(dataset, np.isnan(values), f"{name} is empty. Fill it in, or give a schedule.")
            continue
        physics.check_named(n for n in physics.model._quantities if sheet.has(n))
        raise InputError(
            f"{dataset.label}: nothing says what {control} was. Give the schedule that was played, "
            f"or a column of the {' or '.join(physics.stand_ins(j))} at which each shot was held."
        )


def _within_schedule(dataset: Dataset) -> Dataset:
    times, ramp = dataset.times, dataset.ramp
    _refuse(dataset, np.isnan(times), "the time is empty. Fill it in, or remove the shot.")
    message = "t = {} is before the start. Count the time from where the initial values hold."
    _refuse(dataset, times < 0, message, times)
    if not ramp:
        return dataset
    ramped = np.full(len(times), not ramp.signals)
    for j in ramp.signals:
        ramped |= np.isnan(dataset.held[j][1]) if j in dataset.held else True
    slack = _ROUND_OFF * ramp.end
    outside = (times > ramp.end + slack) | ((times > 0) & (times < ramp.first - slack))
    message = (
        f"t = {{}} is outside the schedule, which runs from t = {ramp.first:.8g} to {ramp.end:.8g} "
        f"in {ramp.label}. Extend the schedule, check the unit of the time, or remove the shot."
    )
    _refuse(dataset, ramped & outside, message, times)
    return replace(dataset, times=np.where(ramped, np.minimum(times, ramp.end), times))


def _check_data(dataset: Dataset, relative: bool) -> None:
    for name, values in dataset.measured.items():
        if name in dataset.errors:
            errors, key = np.where(np.isnan(values), 1.0, dataset.errors[name]), name + SUFFIX
            _refuse(dataset, np.isnan(errors), f"{name} has no {key}. Give one, or empty both.")
            _refuse(dataset, errors <= 0, f"{key} is {{}}. It must be positive.", errors)
        elif relative:
            message = (
                f"{name} is {{}}, and a relative residual needs a positive value. If the shot "
                f"failed, empty the cell. Otherwise use --residuals absolute, or add a column "
                f"{name}{SUFFIX}."
            )
            _refuse(dataset, values <= 0, message, values)


def _check_ranges(player: Player, dataset: Dataset, varied: Collection[str]) -> None:
    """Refuse a control that is out of its range whatever the fit finds, as with a wrong unit."""
    model, ramp, p = player.physics.model, dataset.ramp, player.vectors({})
    symbols = ca.vcat([model._parameters[name].symbol for name in varied])
    given = [(j, name, dataset.times * 0, x, True) for j, (name, x) in dataset.held.items()]
    if ramp:
        times = ramp.curve.breaks[ramp.curve.breaks <= dataset.times.max()]
        signals = zip(ramp.signals.items(), ramp.curve(times).T, strict=True)
        given += [(j, name, times, x, False) for (j, name), x in signals]
    for j, name, times, values, held in given:
        control = player.physics.controls[j]
        extent, stage = model._controls[control], np.searchsorted(dataset.joints, times, "right")
        conversion = ca.SX(model._quantities[name].expression)
        if ca.depends_on(conversion, symbols):
            continue
        invert = Inversion(player, [name], p)
        u, lower, upper = invert(values[:, None], stage), invert.lower[stage], invert.upper[stage]
        slack = 1e-6 * np.nanmax(np.abs(u[:, j]), initial=0)
        outside = np.isnan(u[:, j]) & (values == values)
        for end, beyond in ((extent.lower, lower - u), (extent.upper, u - upper)):
            if not ca.depends_on(ca.SX(end), symbols):
                outside |= beyond[:, j] > slack
        for row in np.flatnonzero(outside)[:1]:
            place = (
                f"{ramp.label}: at t = {times[row]:.8g}"
                if ramp and not held
                else dataset.place(int(row))
            )
            value = f"{values[row]:.8g} {model._quantities[name].unit}".strip()
            span = f"{lower[row, j]:g} to {upper[row, j]:g} {model._quantities[control].unit}"
            raise InputError(
                f"{place}: {name} = {value} puts {control} outside its range, {span.strip()}. "
                "Check the value and the column's unit."
            )


def _check_use(datasets: list[Dataset], schedules: list[Source | None], unknowns: Unknowns) -> None:
    """Refuse a free parameter or a schedule that the columns override on every shot."""

    def full(values: Array | None) -> bool:
        return values is not None and not np.isnan(values).any()

    for name in unknowns.names:
        if all(full(dataset.parameters.get(name)) for dataset in datasets):
            raise InputError(
                f"free.{name}: a column sets it for every shot, which leaves nothing to fit. Do "
                f'not free it, or leave the column out with --column "{name}={IGNORE}".'
            )
    for schedule in filter(None, schedules):
        own = [d for d, other in zip(datasets, schedules, strict=True) if other is schedule]
        for j, (name, _) in own[0].held.items():
            overridden = all(full(d.held[j][1] if j in d.held else None) for d in own)
            if overridden and own[0].ramp and set(own[0].ramp.signals) <= set(own[0].held) | {j}:
                raise InputError(
                    f"{own[0].label}: a column holds {name} constant in every shot, so "
                    f"{schedule.label} would not be played. Drop the schedule, or leave the column "
                    f'out with --column "{name}={IGNORE}".'
                )
