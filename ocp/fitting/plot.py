"""The picture of a fit: for each quantity the data and the model, and below them the residuals."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.files.quantities import unit_factor
from ocp.fitting.estimate import Estimate
from ocp.fitting.experiment import Dataset, Probes
from ocp.fitting.prediction import Predictor
from ocp.fitting.search import ROUGH
from ocp.fitting.statistics import turns
from ocp.result.plot import BLUE, GREY, ORANGE, add_legend, axis_label, literal, new_figure, style
from ocp.statement.declarations import Array, Display, Mask
from ocp.verification.playback import Player

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = (BLUE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "osD^vP"
_CURVES = 6  # for one run; with more kinds of shot, the model is drawn at the shots alone
_COLUMNS = 3
_FINEST = 3000  # points of a curve, beyond which its swings merge anyway


@dataclass(frozen=True)
class _Curve:
    x: Array
    before: Array  # (place, quantity)
    after: Array


def plot(estimate: Estimate) -> "Figure":
    data = estimate.experiment
    scans = [next(iter(run.variables)) for run in data.datasets]
    panels = list(
        dict.fromkeys(
            (scan, name)
            for scan, run in zip(scans, data.datasets, strict=True)
            for name in run.measured
        )
    )
    columns = min(len(panels), _COLUMNS) if len(panels) != 4 else 2
    rows = -(-len(panels) // columns)
    figure = new_figure(max(4.8 * columns, 7.5), 4.4 * rows + 1.1)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1.2] * rows)
    curves = [_curves(estimate, run, scan) for run, scan in zip(data.datasets, scans, strict=True)]
    before = _model(estimate, data.probes, estimate.unknowns.start)
    for i, (scan, name) in enumerate(panels):
        upper = figure.add_subplot(grid[2 * (i // columns), i % columns])
        lower = figure.add_subplot(grid[2 * (i // columns) + 1, i % columns], sharex=upper)
        runs = {k: curves[k] for k, own in enumerate(scans) if own == scan}
        _panel(estimate, upper, lower, scan, name, runs, before)
    add_legend(figure, columns=2 * min(columns, 2))
    title = estimate.problem.description or data.statement.model.name
    codes = ", ".join(dict.fromkeys(notice.code for notice in estimate.warnings))
    codes = codes and f"[warning: {codes}]"
    lines = [textwrap.shorten(title, 40 * columns + 30), *textwrap.wrap(codes, 40 * columns + 30)]
    figure.suptitle(literal("\n".join(line.strip() for line in lines)), fontsize=13)
    return figure


def _model(estimate: Estimate, probes: Probes, z: Array) -> Array:
    player = Player(estimate.experiment.statement)
    return Predictor(player, estimate.unknowns, probes, ROUGH, z)(z, derivatives=False).values


def _curves(estimate: Estimate, run: Dataset, scan: str) -> list[_Curve]:
    """One along the scan for each combination of the other variables, if there are few."""
    columns = {"time": run.times} | run.settings
    others = {name: x for name, x in columns.items() if name != scan}
    table = np.nan_to_num([0 * run.times, *others.values()], nan=np.inf).T
    firsts, curves = np.unique(table, axis=0, return_index=True)[1], []
    if len(firsts) > _CURVES or np.isnan(columns[scan]).any():
        return []
    for row in firsts:
        fixed = {name: float(x[row]) for name, x in others.items()}
        x = columns[scan][(table == table[row]).all(axis=1)]
        count = 241 if scan == "time" else 121
        curve = _curve(estimate, run, scan, fixed, x, count)
        while count < _FINEST and max(map(turns, curve.after.T)) > count / 12:
            count = 4 * count - 5  # so that the new places share no period with the old
            curve = _curve(estimate, run, scan, fixed, x, count)
        curves.append(curve)
    return curves


def _curve(
    estimate: Estimate, run: Dataset, scan: str, fixed: dict[str, float], x: Array, count: int
) -> _Curve:
    names = estimate.experiment.probes.names
    if scan == "time":
        x = np.linspace(0, x.max(), count)
        recipes, recipe, times = [run.recipe(fixed)], np.zeros(count, np.intp), x
    else:
        x = np.linspace(x.min(), x.max(), count)
        recipes = [run.recipe(fixed | {scan: value}) for value in x]
        recipe, times = np.arange(count), np.full(count, fixed["time"])
    quantity = np.tile(np.arange(len(names)), count)
    probes = Probes(recipes, names, recipe.repeat(len(names)), quantity, times.repeat(len(names)))
    models = (_model(estimate, probes, z) for z in (estimate.unknowns.start, estimate.z))
    return _Curve(x, *(values.reshape(count, -1) for values in models))


def _view(estimate: Estimate, name: str) -> tuple[Display, float]:
    model = estimate.experiment.statement.model
    if name == "time":
        return Display(name, model._clock), 1.0
    if name in model._parameters:
        unit, factor = estimate.unit(name)
        return Display(name, unit), factor
    declared = model._quantities[name]
    display = model._displays.get(name, Display(name, declared.unit))
    return display, unit_factor(declared.unit, display.unit, declared.kind)


def _panel(
    estimate: Estimate,
    upper: Any,
    lower: Any,
    scan: str,
    name: str,
    runs: dict[int, list[_Curve]],
    before: Array,
) -> None:
    data, quantity = estimate.experiment, estimate.experiment.probes.names.index(name)
    (across, x_factor), (display, factor) = _view(estimate, scan), _view(estimate, name)
    shown: Mask = (data.probes.quantity == quantity) & np.isin(data.dataset, list(runs))
    x, r, r_unit = data.column(scan) * x_factor, -estimate.residuals, ""
    if data.logarithmic[shown].all():
        r, r_unit = 100 * r, "%"
    elif data.weighted[shown].all():
        r_unit = "σ"
    elif not data.weighted[shown].any():
        r, r_unit = r * factor, display.unit

    start = {"color": GREY, "label": "model at the start", "lw": 1.2, "zorder": 1}
    heights = [data.value[shown], estimate.model[shown]]
    for number, curves in runs.items():
        if not (own := shown & (data.dataset == number)).any():
            continue
        colour, several = _COLOURS[number % len(_COLOURS)], len(data.datasets) > 1
        fitted = {"color": colour, "label": "fitted model" if number == min(runs) else None}
        for curve in curves:
            upper.plot(curve.x * x_factor, curve.before[:, quantity] * factor, "--", **start)
            upper.plot(curve.x * x_factor, curve.after[:, quantity] * factor, lw=2, **fitted)
            heights.append(curve.after[:, quantity])
        if not curves:
            upper.plot(x[own], before[own] * factor, "x", ms=4, **start)
            upper.plot(x[own], estimate.model[own] * factor, "_", ms=11, mew=2, **fitted)
        dots = {"color": colour, "marker": _MARKERS[number % len(_MARKERS)], "ls": "", "ms": 5}
        dots |= {"mfc": "white", "zorder": 3}
        label = " " + literal(data.datasets[number].label[-40:]) if several else "data"
        errors = np.nan_to_num(data.error[own]) * abs(factor) if data.weighted[own].any() else None
        upper.errorbar(x[own], data.value[own] * factor, errors, label=label, lw=1, **dots)
        lower.plot(x[own], r[own], **dots)
    if (far := shown & estimate.outliers).any():
        for axes, y in ((upper, data.value * factor), (lower, r)):
            axes.plot(x[far], y[far], "o", ms=12, mfc="none", mec=ORANGE, mew=2, label="outlier")
    lower.axhline(0, color="black", lw=0.8)
    _frame(
        upper,
        np.concatenate(heights) * factor,
        before[shown] * factor,
        bool(data.logarithmic[shown].all()) or display.log,
    )
    style(upper, "", axis_label(display.label, display.unit))
    style(lower, axis_label(across.label, across.unit), axis_label("data − fit", r_unit))
    upper.tick_params(labelbottom=False)
    if np.ptp(x[shown]) < 1e-3 * np.abs(x[shown]).max():  # each label has many digits
        lower.locator_params(axis="x", nbins=4)
    lower.ticklabel_format(useOffset=False, useMathText=True, scilimits=(-3, 5))


def _frame(axes: Any, wanted: Array, before: Array, log: bool) -> None:
    """Show the data and the fit. A start that is far off may leave the frame."""
    wanted = wanted[np.isfinite(wanted)]
    log = log and wanted.min() > 0 and wanted.max() > 30 * wanted.min()
    if log:
        axes.set_yscale("log")
        wanted, before = np.log(wanted), np.log(before)
    else:
        axes.ticklabel_format(axis="y", useOffset=False, useMathText=True, scilimits=(-3, 5))
    span = np.ptp(wanted) or 0.1 * abs(wanted[0]) or 1.0
    near = np.clip(before[np.isfinite(before)], wanted.min() - span / 2, wanted.max() + span / 2)
    both = np.append(wanted, near)
    ends = np.array([both.min() - 0.06 * span, both.max() + 0.06 * span])
    axes.set_ylim(*(np.exp(ends) if log else ends))
