"""Quadrature rules and piecewise polynomials, on segments mapped to 0 <= sigma <= 1.

Polynomials are held as Chebyshev series, whose last coefficients bound what is left out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev as cheb
from numpy.polynomial import legendre

from ocp.statement.declarations import Array, Indices


def chebyshev(sigma: Array, terms: int) -> Array:
    """T_0 ... T_(terms-1) at each sigma, along a new last axis."""
    x = 2 * sigma - 1
    if x.size < 100:  # fewer calls of NumPy, but a cosine for each value
        few: Array = np.cos(np.arccos(x)[..., None] * np.arange(terms))
        return few
    values, twice = np.empty((max(terms, 2), x.size)), 2 * x.ravel()
    values[0], values[1] = 1, x.ravel()
    for k in range(2, terms):
        values[k] = twice * values[k - 1] - values[k - 2]
    return values[:terms].T.reshape(*x.shape, terms)


@cache
def radau(count: int) -> tuple[Array, Array]:
    """Legendre-Gauss-Radau nodes that include sigma = 1, and their weights.

    The nodes are the roots of P_count - P_(count-1). The rule is exact to degree 2 count - 2.
    """
    below = legendre.Legendre.basis(count - 1)
    series = legendre.Legendre.basis(count) - below
    x = np.sort(series.roots().real)
    x -= series(x) / series.deriv()(x)
    x[-1] = 1.0
    return (x + 1) / 2, (1 + x) / (2 * count**2 * below(x) ** 2)


@cache
def gauss(count: int) -> tuple[Array, Array]:
    x, weights = legendre.leggauss(count)
    return (x + 1) / 2, weights / 2


@cache
def gauss_lobatto(count: int) -> tuple[Array, Array]:
    """Nodes that include both ends, and their weights. The rule is exact to degree 2 count - 3."""
    series = legendre.Legendre.basis(count - 1)
    x = np.concatenate([[-1.0], np.sort(series.deriv().roots().real), [1.0]])
    x[1:-1] -= (series.deriv()(x) / series.deriv(2)(x))[1:-1]
    return (x + 1) / 2, 1 / (count * (count - 1) * series(x) ** 2)


@cache
def lobatto(count: int) -> Array:
    """Chebyshev's extreme points, which include both ends; the middle if only one is wanted."""
    if count == 1:
        return np.array([0.5])
    points: Array = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    return points


def interpolation(points: Array) -> Array:
    """The matrix that takes values at the points to the series through them."""
    inverse: Array = np.linalg.inv(chebyshev(points, len(points))).astype(float)
    return inverse


@cache
def from_gauss(count: int) -> Array:
    """`interpolation` through so many Gauss points."""
    return interpolation(gauss(count)[0])


@cache
def differentiation(terms: int) -> Array:
    """The matrix that takes a series to that of its derivative by sigma."""
    matrix = np.zeros((terms, terms))
    matrix[: max(terms - 1, 1)] = 2 * cheb.chebder(np.eye(terms))
    return matrix


@cache
def running_integral(count: int) -> Array:
    """The matrix that takes values at Gauss-Lobatto nodes to integrals from 0 up to each."""
    points = gauss_lobatto(count)[0]
    series = cheb.chebint(interpolation(points), lbnd=-1) / 2
    return chebyshev(points, count + 1) @ series


@dataclass(frozen=True)
class Piecewise:
    """Several functions on [0, 1], each a polynomial on each segment."""

    breaks: Array
    series: Array  # (segment, term, function)

    @classmethod
    def through(cls, breaks: Array, function: Callable[[Array], Array], terms: int) -> "Piecewise":
        """Interpolate at points inside each segment, where a jump at a break does no harm."""
        sigma = gauss(terms)[0]
        places = breaks[:-1, None] + np.diff(breaks)[:, None] * sigma
        values = function(places.ravel()).reshape(*places.shape, -1)
        return cls(breaks, from_gauss(terms) @ values)

    def __call__(self, places: Array, before: bool = False) -> Array:
        """Values at places in [0, 1]. On a break they are from after it, unless `before`."""
        return self.local(*locate(self.breaks, places, before))

    def local(self, segments: Indices, sigma: Array) -> Array:
        """Values at one sigma, or at one row of sigmas, in each of these segments."""
        basis, series = chebyshev(sigma, self.series.shape[-2]), self.series[..., segments, :, :]
        if sigma.ndim == 1:
            values: Array = (basis[:, None] @ series)[..., 0, :]
            return values
        return basis @ series

    def on(self, basis: Array) -> Array:
        """Values in every segment, at the sigmas for which `chebyshev` gave this basis."""
        return basis[:, : self.series.shape[-2]] @ self.series

    def slope(self) -> "Piecewise":
        """The derivative by each segment's own sigma."""
        return Piecewise(self.breaks, differentiation(self.series.shape[-2]) @ self.series)


def locate(breaks: Array, places: Array, before: bool = False) -> tuple[Indices, Array]:
    """The segment that holds each place, and the sigma within it."""
    segments = np.searchsorted(breaks[1:-1], places, "left" if before else "right")
    left = breaks[segments]
    sigma = (places - left) / (breaks[segments + 1] - left)
    return segments, np.minimum(np.maximum(sigma, 0.0), 1.0)
