"""The pictures of a sweep, a comparison and a benchmark."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.result.plot import BLUE, GREY, ORANGE, add_legend, axis_label, literal, new_figure, style
from ocp.statement.declarations import Array
from ocp.statement.problem import key_unit
from ocp.tasks.benchmark import Run, ratios
from ocp.tasks.compare import Row
from ocp.tasks.legs import Point
from ocp.tasks.sweep import Grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_PANELS = 12
_FLOOR = 1e-13  # a gap of zero is drawn here
_MARKS = {"unbounded": "^", "infeasible": "x", "unverified": "s"}


def sweep_chart(grid: Grid, points: list[Point], title: str) -> "Figure":
    """A curve for one key and a map for two. With more, one map for each value of the others."""
    keys = [key for key, values in grid.si.items() if len(values) > 1] or list(grid.si)[-1:]
    shape = [len(grid.si[key]) for key in keys]
    statement = grid.first._statement
    label = axis_label(statement.goal, statement.goal_unit)
    objective = np.array([p.objective for p in points], float).reshape(shape)
    status = np.array([p.status for p in points]).reshape(shape)
    warned = np.array([bool(p.warnings) for p in points]).reshape(shape)
    codes = ", ".join(sorted({notice.code for p in points for notice in p.warnings}))
    # Optima outside the model's valid range can be huge, and must not use up the colours.
    trusted = objective[~warned] if np.isfinite(objective[~warned]).sum() > 1 else objective
    slices = list(itertools.islice(np.ndindex(*shape[:-2]), MAX_PANELS))
    columns = min(len(slices), 3)
    rows = math.ceil(len(slices) / columns)
    figure = new_figure(2 + 5.5 * columns, 1.2 + 4 * rows)
    for i, index in enumerate(slices):
        axes = figure.add_subplot(rows, columns, i + 1)
        x = _axis(axes.xaxis, grid.si[keys[-1]])
        if len(keys) == 1:
            axes.plot(x, objective, color=BLUE, lw=2, marker="o" if len(x) <= 60 else "", ms=4)
            axes.set_yscale("log" if _wide(objective) else "linear")
            xs, ys, y_label = x, objective, label
        else:
            y = _axis(axes.yaxis, grid.si[keys[-2]])
            _map(figure, axes, x, y, objective[index], trusted, label)
            (xs, ys), y_label = np.meshgrid(x, y), _key_label(grid, keys[-2])
            fixed = (f"{key} = {grid.si[key][k]}" for key, k in zip(keys, index, strict=False))
            axes.set_title(literal(", ".join(fixed)), fontsize=10)
        if (mask := warned[index]).any():
            axes.scatter(
                xs[mask], ys[mask], 14, ORANGE, zorder=3, label=literal(f"warning: {codes}")
            )
        for reason, mark in _MARKS.items():
            if (mask := status[index] == reason).any():
                where: dict[str, Any] = (
                    {"transform": axes.get_xaxis_transform()} if len(keys) == 1 else {}
                )
                height = np.full(mask.sum(), 0.03) if where else ys[mask]
                axes.plot(xs[mask], height, mark, color=GREY, ms=4, label=reason, **where)
        style(axes, _key_label(grid, keys[-1]), y_label)
    add_legend(figure, columns=4)
    cut = math.prod(shape[:-2]) > MAX_PANELS
    figure.suptitle(literal(title) + f" (the first {MAX_PANELS} maps)" * cut, fontsize=13)
    return figure


def _key_label(grid: Grid, key: str) -> str:
    name = key.removeprefix("parameters.").removeprefix("goal.")
    return axis_label(name.replace("_", " "), key_unit(grid.model, key))


def _wide(values: Array) -> bool:
    known = values[np.isfinite(values)]
    return bool(known.size and known.min() > 0 and known.max() > 30 * known.min())


def _axis(axis: Any, values: list[Any]) -> Array:
    """Where the values go on an axis, which is logarithmic if their steps are."""
    if not all(isinstance(value, int | float) for value in values):
        axis.set_ticks(range(len(values)), [literal(str(value)) for value in values])
        return np.arange(len(values), dtype=float)
    x = np.array(values, float)
    if len(x) > 2 and x.min() > 0 and np.ptp(np.diff(np.log(x))) < 1e-6 < np.ptp(np.log(x)):
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    return x


def _map(figure: Any, axes: Any, x: Array, y: Array, z: Array, every: Array, label: str) -> None:
    edges = []
    for values, scale in ((x, axes.get_xscale()), (y, axes.get_yscale())):
        u = np.log(values) if scale == "log" else values
        u = np.concatenate(
            [[1.5 * u[0] - u[1] / 2], (u[1:] + u[:-1]) / 2, [1.5 * u[-1] - u[-2] / 2]]
        )
        edges.append(np.exp(u) if scale == "log" else u)
    known = every[np.isfinite(every)]
    limits = {"vmin": known.min(), "vmax": known.max()} if known.size else {}
    image = axes.pcolormesh(*edges, z, norm="log" if _wide(every) else "linear", **limits)
    beyond = known.size and np.nanmax(z, initial=-np.inf) > known.max()
    figure.colorbar(image, ax=axes, extend="max" if beyond else "neither").set_label(
        label, fontsize=12
    )


def comparison_chart(rows: list[Row], title: str) -> "Figure":
    """Each optimizer's own gap against time, and apart from it what a shape costs."""
    figure = new_figure(9, 5)
    axes = figure.add_subplot(xscale="log", yscale="log")
    for row, mark in zip(rows, itertools.cycle("osD^vP*"), strict=False):
        if row.objective is None or row.gap_in_shape is None or row.gap is None:
            continue
        name = ", ".join(filter(None, (row.method, row.solver, row.shape)))
        gap = max(row.gap_in_shape, _FLOOR)
        (point,) = axes.plot(row.seconds, gap, mark, ms=9, alpha=0.8, label=name)
        if row.history:
            times, objectives = np.array([*row.history, (row.seconds, row.objective)]).T
            gaps = gap + np.abs(objectives / (row.objective or 1.0) - 1) * (1 - gap)
            axes.step(times, gaps, where="post", color=point.get_color())
        if row.gap > 1e-6 > gap:
            text = f"what the shape ({row.shape}) itself costs: {100 * row.gap:.3g} %"
            axes.axhline(row.gap, color=GREY, ls="--", label=text)
    axes.set_ylim(_FLOOR / 5, 3)
    style(axes, "time (s)", "gap to the best of its shape")
    add_legend(figure, columns=2)
    figure.suptitle(literal(f"{title}\nA gap of zero is drawn at {_FLOOR:g}."), fontsize=12)
    return figure


def profile_chart(runs: list[Run]) -> "Figure":
    """Dolan and Moré's performance profiles: of the time, and of the iterations if known."""
    costs = {"seconds": "time over that of the fastest solver"}
    if any(run.iterations is not None for run in runs):
        costs["iterations"] = "iterations over the fewest of any solver"
    figure = new_figure(2 + 5 * len(costs), 4.8)
    for i, (cost, label) in enumerate(costs.items(), 1):
        axes, by_solver = figure.add_subplot(1, len(costs), i), ratios(runs, cost)
        every = np.concatenate(list(by_solver.values()))
        end = 1.5 * every[np.isfinite(every)].max(initial=2.0)
        dashes = itertools.cycle(("-", "--", "-.", ":"))  # profiles often lie on each other
        for (solver, ratio), dash in zip(by_solver.items(), dashes, strict=False):
            x = np.union1d(ratio[np.isfinite(ratio)], [1.0, end])
            shares = 100 * (ratio <= x[:, None]).mean(axis=1)
            axes.step(x, shares, where="post", ls=dash, lw=2.2, label=literal(solver))
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlim=(1, end), ylim=(-2, 102))
        style(axes, label, "scenarios solved within that (%)")
    add_legend(figure, columns=5)
    count = len({run.scenario for run in runs})
    figure.suptitle(f"Performance profile over {count} scenario{'s' * (count > 1)}", fontsize=13)
    return figure
