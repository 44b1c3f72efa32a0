"""Named functions of time, and the tables of polynomials in which a result file keeps them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp.numerics.polynomials import Piecewise
from ocp.statement.declarations import Array

_TERMS = 16
_ACCURACY = 1e-11  # of a function's range, or of its value if it is kept as a logarithm


@dataclass(frozen=True)
class Curves:
    """Functions of the fraction of the duration, which can jump only at the breaks."""

    names: list[str]
    breaks: Array
    function: Callable[[Array], Array]  # places -> (place, name)

    def __call__(self, places: Array) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            return dict(zip(self.names, self.function(places).T, strict=True))


@dataclass(frozen=True)
class Series:
    log: bool  # whether the series are those of the logarithm
    chebyshev: list[list[float]]  # one series for each segment


@dataclass(frozen=True)
class Table:
    breaks: list[float]
    series: dict[str, Series]


def tabulate(curves: Curves) -> Table:
    """Halve the segments until a Chebyshev series holds every function to round-off."""
    breaks, terms = curves.breaks, _TERMS if len(curves.breaks) < 2000 else 6
    probes = np.append(breaks, (breaks[1:] + breaks[:-1]) / 2)
    values = curves.function(probes)
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    log = (low > 0) & (high > 10 * low)
    size = np.where(log, 1.0, np.maximum(high - low, 1e-3 * np.abs(high)))

    def kept(places: Array) -> Array:
        values = curves.function(places)
        return np.where(log, np.log(np.maximum(values, 1e-300)), values)

    for _ in range(24):
        fit = Piecewise.through(breaks, kept, terms)
        rough = (np.abs(fit.series[:, -2:]) > _ACCURACY * size).any(axis=(1, 2))
        rough &= np.diff(breaks) > 1e-12
        if not rough.any() or len(breaks) > 2 * len(curves.breaks) + 200:
            break
        breaks = np.sort(np.append(breaks, ((breaks[1:] + breaks[:-1]) / 2)[rough]))
    series = {}
    for i, name in enumerate(curves.names):
        rows = np.nan_to_num(fit.series[..., i])
        matters = np.abs(rows) > 1e-3 * _ACCURACY * size[i]
        lengths = np.maximum((matters * np.arange(1, terms + 1)).max(axis=1), 1)
        trimmed = [row[:length].tolist() for row, length in zip(rows, lengths, strict=True)]
        series[name] = Series(bool(log[i]), trimmed)
    return Table(fit.breaks.tolist(), series)


def interpolate(table: Table) -> Curves:
    breaks, entries = np.array(table.breaks), list(table.series.values())
    if len(breaks) < 2 or breaks[0] != 0 or breaks[-1] != 1 or (np.diff(breaks) <= 0).any():
        raise ValueError("breaks must rise from 0 to 1")
    series = np.zeros((len(breaks) - 1, _TERMS, len(entries)))
    for i, entry in enumerate(entries):
        if len(entry.chebyshev) != len(series):
            raise ValueError("a curve must have one series for each segment")
        for k, row in enumerate(entry.chebyshev):
            if not 0 < len(row) <= _TERMS:
                raise ValueError(f"a series must have 1 to {_TERMS} terms")
            series[k, : len(row), i] = row
    polynomials, log = Piecewise(breaks, series), np.array([entry.log for entry in entries], bool)

    def function(places: Array) -> Array:
        values = polynomials(places)
        values[:, log] = np.exp(values[:, log])
        return values

    return Curves(list(table.series), breaks, function)


def sample_places(curves: Curves, jumping: list[str]) -> Array:
    """Places between which straight lines follow the curves, with both sides of every jump."""
    breaks = curves.breaks
    each = max(1, min(12, 600 // len(breaks)))
    inside = breaks[:-1, None] + np.diff(breaks)[:, None] * np.arange(each) / each
    before = breaks[1:-1] - np.minimum(1e-10, np.diff(breaks)[:-1] / 4)
    left, right = curves(before), curves(breaks[1:-1])
    jumps = np.zeros(len(before), bool)
    for name in jumping:
        jumps |= np.abs(left[name] - right[name]) > 1e-4 * np.abs(right[name]).max(initial=0)
    even = np.linspace(0, 1, 401)
    apart = np.abs(even[:, None] - inside.ravel()).min(axis=1) > 1e-9 if inside.size < 5000 else []
    return np.unique(np.concatenate([inside.ravel(), before[jumps], even[apart], [1.0]]))
