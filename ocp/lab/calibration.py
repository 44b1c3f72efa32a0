"""The settled signal as a function of the voltage, and its inverse.

Two points give a straight line, which is extended. More are joined by monotone cubics (Fritsch and
Butland's slopes, as in SciPy's PchipInterpolator), which are never extended.
"""

import math
from dataclasses import dataclass

import numpy as np

from ocp.statement.declarations import Array, Indices
from ocp.statement.statement import Interval

ROUND_OFF = 1e-9  # of a range; no more than this is ever clipped


@dataclass(frozen=True)
class Fit:
    """How a calibration stands to readings that were not monotonic."""

    used: int
    readings: int
    scatter: float


@dataclass(frozen=True)
class Calibration:
    volts: Array  # rising
    values: Array  # strictly rising or strictly falling
    fit: Fit | None = None

    @property
    def straight(self) -> bool:
        return len(self.volts) == 2

    @property
    def span(self) -> Interval:
        """The voltages at which the signal is known."""
        return (-math.inf, math.inf) if self.straight else (self.volts[0], self.volts[-1])

    def covers(self, least: float, most: float) -> bool:
        slack = ROUND_OFF * np.ptp(self.values)
        lowest, highest = self.values.min() - slack, self.values.max() + slack
        return self.straight or bool(lowest <= least and most <= highest)

    def signal_at(self, volts: Array) -> Array:
        if self.straight:
            return _line(self.volts, self.values, volts)
        piece = np.searchsorted(self.volts[1:-1], volts)
        sigma = (volts - self.volts[piece]) / np.diff(self.volts)[piece]
        values: Array = self.values[piece] + _rise(self._cubics(piece), sigma)
        return values

    def volts_for(self, values: Array) -> Array:
        """The inverse of `signal_at`, for values that the calibration covers."""
        if self.straight:
            return _line(self.values, self.volts, values)
        sign = np.sign(self.values[-1] - self.values[0])
        piece = np.searchsorted(sign * self.values[1:-1], sign * values)
        cubics, wanted = sign * self._cubics(piece), sign * (values - self.values[piece])
        sigma = np.zeros(len(values))
        for bit in 0.5 ** np.arange(1, 53):  # bisection, since a slope at an end may be zero
            sigma += bit * (_rise(cubics, sigma + bit) <= wanted)
        volts: Array = self.volts[piece] + sigma * np.diff(self.volts)[piece]
        return volts

    def _cubics(self, piece: Indices) -> Array:
        """The coefficients of sigma, sigma^2 and sigma^3 in each of these pieces."""
        widths, rises = np.diff(self.volts), np.diff(self.values)
        slopes = _slopes(widths, rises / widths)
        left, right = widths * slopes[:-1], widths * slopes[1:]
        return np.array([left, 3 * rises - 2 * left - right, left + right - 2 * rises])[:, piece]


def _line(x: Array, y: Array, at: Array) -> Array:
    values: Array = y[0] + (at - x[0]) * ((y[1] - y[0]) / (x[1] - x[0]))
    return values


def _rise(cubics: Array, sigma: Array) -> Array:
    values: Array = sigma * (cubics[0] + sigma * (cubics[1] + sigma * cubics[2]))
    return values


def _slopes(h: Array, secants: Array) -> Array:
    """A weighted harmonic mean inside; at each end a parabola's slope, unless it turns back."""
    before, after = 2 * h[1:] + h[:-1], h[1:] + 2 * h[:-1]
    inner = (before + after) / (before / secants[:-1] + after / secants[1:])
    last, near = [0, -1], [1, -2]
    ends = secants[last] + (secants[last] - secants[near]) * h[last] / (h[last] + h[near])
    ends[np.sign(ends) != np.sign(secants[last])] = 0
    return np.concatenate([ends[:1], inner, ends[1:]])
