"""The picture of a result: one panel for each quantity that its model displays."""

import functools
import io
import math
import re
import textwrap
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.result.content import Content, Facts, Particles, View
from ocp.result.record import samples
from ocp.result.summary import in_view
from ocp.statement.declarations import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#666666"  # told apart with any colour vision
_DOTS = 4  # of the particles' measurements, every fourth gets a dot

_GREEK = {"eta": "η", "tau": "τ", "gamma": "γ", "omega": "ω", "theta": "θ", "psi": "ψ"}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "^")


def new_figure(width: float, height: float) -> "Figure":
    """A figure that needs no screen and that pyplot does not keep alive."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    vars(figure)["_repr_png_"] = functools.partial(png, figure)  # a notebook shows it regardless
    return figure


def png(figure: "Figure") -> bytes:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a description in another script
        figure.savefig(stream, format="png", dpi=130)
    return stream.getvalue()


def literal(text: str) -> str:
    """Text that Matplotlib will not take for mathematics."""
    return text.replace("$", r"\$")


def axis_label(label: str, unit: str) -> str:
    """Greek letters, short subscripts and powers are set as a physicist writes them."""
    label = re.sub(r"\b[a-z]+\b", lambda m: _GREEK.get(m[0], m[0]), literal(label))
    label = re.sub(r"\b([A-Za-z])_([A-Za-z0-9]{1,3})\b", r"\1$_\\mathrm{\2}$", label)
    unit = re.sub(r"\^-?\d+(?![.\d])", lambda m: m[0].translate(_RAISED), literal(unit))
    unit = re.sub(r"\bu(?=[KsmTG]\b)", "µ", unit)
    return f"{label} ({unit})" if unit else label


def style(axes: Any, x_label: str, y_label: str) -> None:
    axes.set_xlabel(x_label, fontsize=12)
    axes.set_ylabel(y_label, fontsize=12)
    axes.tick_params(which="both", labelsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def add_legend(figure: "Figure", columns: int) -> None:
    """One legend below all the panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        options: dict[str, Any] = {"ncols": columns, "frameon": False, "fontsize": 11}
        figure.legend(list(entries.values()), list(entries), loc="outside lower center", **options)


def plot(content: Content) -> "Figure":
    facts, series = content.facts, samples(content)
    count = len(facts.views)
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    figure = new_figure(max(4.1 * columns, 7), 3.0 * rows + 0.9)
    for i, (name, view) in enumerate(facts.views.items()):
        axes = figure.add_subplot(rows, columns, i + 1)
        _panel(axes, facts, name, view, series["time"], series[name] * view.factor)
    add_legend(figure, columns=2)
    title = textwrap.shorten(
        str(facts.problem.get("description") or facts.model), 35 * columns + 30
    )
    result = f"{facts.goal} = {in_view(facts, facts.objective, 5)}"
    if facts.spread and facts.spread.nominal:
        result = f"robust {result}"
    if (own := facts.particles) and own.objective is not None and facts.goal != "duration":
        found = f"{in_view(facts, own.objective, 4)} ± {100 * own.error:.1f} %"
        before = f"{facts.goal} =" if facts.method == "particles" else f"{result}, and"
        result = f"{before} {found} with particles"
    notes = "".join(
        f"   [warning: {code}]" for code in dict.fromkeys(w.code for w in facts.warnings)
    )
    figure.suptitle(literal(f"{title}\n{result}{notes}"), fontsize=13)
    return figure


def _panel(axes: Any, facts: Facts, name: str, view: View, time: Array, values: Array) -> None:
    from matplotlib.ticker import LogLocator

    spread, shown = facts.spread, [values]
    if facts.stages:
        axes.set_ymargin(0.12)  # room for their names
    label = None
    if spread:
        label = "robust schedule" if spread.nominal else "nominal shot"
        if name in spread.lower:
            band = [np.array(x[name]) * view.factor for x in (spread.lower, spread.upper)]
            axes.fill_between(spread.time, *band, color=BLUE, alpha=0.18, lw=0, label="all shots")
            shown += band
        if name in spread.nominal_series:
            shown.append(np.array(spread.nominal_series[name]) * view.factor)
            axes.plot(spread.nominal_time, shown[-1], color=ORANGE, label="nominal schedule")
    if facts.particles and name in facts.particles.mean:
        shown += _particles(axes, facts.particles, name, view.factor)
        label = label or "rate equations"
        if facts.method == "particles":  # the result's own curve is the particles'
            expected = np.array(facts.particles.equations.get(name, []), float) * view.factor
            time, values = np.array(facts.particles.time)[: len(expected)], expected
            shown.append(values[np.isfinite(values)])
    if len(values):
        axes.plot(time, values, color=BLUE, lw=2.4, label=label)
    if view.reference is not None:
        shown.append(np.array([view.reference * view.factor]))
        text = literal(view.reference_label) or None
        axes.axhline(shown[-1][0], color="black", ls=(0, (4, 3)), lw=1.2, label=text)
    every = np.concatenate(shown)
    low, high = every.min(), every.max()
    if view.log and low > 0 and high > 30 * low:
        axes.set_yscale("log")
        if high < 200 * low:  # whole decades would leave one or two labels
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("")
    else:
        axes.ticklabel_format(axis="y", useOffset=False, useMathText=True, scilimits=(-3, 5))
        if high - low < 1e-5 * abs(high):  # a constant: do not magnify its round-off
            axes.set_ylim(low - 0.1 * abs(high), high + 0.1 * abs(high))
    for i, stage in enumerate(facts.stages or []):
        if i % 2:
            axes.axvspan(stage.start, stage.end, color=GREY, alpha=0.12, lw=0)
        if i:
            axes.axvline(stage.start, color=GREY, lw=0.8)
        top = {"transform": axes.get_xaxis_transform(), "ha": "center", "va": "top"}
        axes.text((stage.start + stage.end) / 2, 0.99, literal(stage.name), color=GREY, **top)
    axes.set_xlim(0, facts.duration)
    style(axes, axis_label("time", facts.units["time"]), axis_label(view.label, view.unit))


def _particles(axes: Any, own: Particles, name: str, factor: float) -> list[Array]:
    """Draws their mean and its standard error, and returns the values shown."""
    mean, error = (np.array(x[name], float) * factor for x in (own.mean, own.standard_error))
    axes.fill_between(own.time, mean - error, mean + error, color="black", alpha=0.2, lw=0)
    label = f"{own.count:,} particles, ± 1 standard error"
    look = {"color": "black", "lw": 0.7, "ms": 3.5, "markevery": _DOTS, "zorder": 3}
    axes.plot(own.time, mean, "o-", label=label, **look)
    return [mean[np.isfinite(mean)]]
