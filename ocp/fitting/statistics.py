"""What the residuals and the Jacobian at a minimum say: errors, outliers and trends.

All of it is the theory of linear regression (Seber and Wild, Nonlinear Regression, 1989), applied
to the model's tangent at the minimum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from ocp.statement.declarations import Array, Indices, Mask

CHANCE = 1e-3  # that noise alone fails any one test
_RANK = 1e-8  # singular values below this, over the largest, fix nothing
_DEGREES = (0, 1, 2, 3, 4, 6, 9, 14)  # of the polynomials that look for a trend
_KNOWN = 1e6  # the degrees of freedom of a variance that is given


@dataclass(frozen=True)
class Covariance:
    errors: Array  # infinite along a direction in which the model does not change
    matrix: Array  # finite: such a direction has a variance that is merely vast

    @property
    def correlation(self) -> Array:
        sizes = np.sqrt(np.diag(self.matrix))
        correlation: Array = np.clip(self.matrix / sizes / sizes[:, None], -1, 1)
        np.fill_diagonal(correlation, 1.0)
        return correlation


def covariance(jacobian: Array, r: Array, weighted: Mask) -> Covariance:
    """(J^T J)^-1 J^T V J (J^T J)^-1, where V is 1 for a datum with an error and s^2 for the rest.

    If all data are of one kind, this is (J^T J)^-1 or s^2 (J^T J)^-1.
    """
    norms = _norms(jacobian)
    u, s, vt = np.linalg.svd(jacobian / norms, full_matrices=False)
    fixed = s > _RANK * s[0]
    freedom = (1 - (u[~weighted][:, fixed] ** 2).sum(axis=1)).sum()
    scatter = math.sqrt(r[~weighted] @ r[~weighted] / freedom) if freedom > 0.5 else 1.0
    sigma = np.where(weighted, 1.0, max(scatter, 1e-100))
    root = (u * sigma[:, None] / np.where(fixed, s, np.inf)) @ vt / norms
    loose = vt[~fixed] * (np.abs(vt[~fixed]) > 1e-5)
    errors = np.where(loose.any(axis=0), np.inf, np.linalg.norm(root, axis=0))
    root = np.vstack([root, loose * sigma.max() / _RANK**2 / norms])
    return Covariance(errors, root.T @ root)


def rank(jacobian: Array) -> int:
    return int(_basis(jacobian).shape[1])


def f_tail(f: float, above: float, below: float = _KNOWN) -> float:
    """The chance that Fisher's F, with these degrees of freedom, exceeds f.

    That is the incomplete beta function, by its continued fraction (DLMF 8.17.22). With one
    degree above, F is Student's t squared; with a known variance below, chi^2 over its mean.
    """
    if not 0 < f < math.inf:
        return float(not f > 0)
    a, b, x, rest = below / 2, above / 2, below / (below + above * f), 1 / (1 + below / (above * f))
    if flipped := x > (a + 1) / (a + b + 2):
        a, b, x, rest = b, a, rest, x
    fraction, upper, lower = 1.0, 1.0, 0.0  # from the front, by Lentz's method
    for m in range(31 + int(3 * math.sqrt(max(a, b)))):
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        before = fraction
        for term in (odd, even):
            upper, lower = 1 + term / upper or 1e-300, 1 / (1 + term * lower or 1e-300)
            fraction *= upper * lower
        if abs(fraction - before) <= 1e-15 * abs(fraction):
            break
    beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    part = math.exp(a * math.log(x) + b * math.log(rest) - beta) / (a * fraction)
    return 1 - part if flipped else part


@dataclass(frozen=True)
class Regression:
    """Residuals in groups, each with a scatter of its own that is not below the `floor`."""

    r: Array
    jacobian: Array
    group: Indices
    floor: Array

    def where(self, kept: Mask) -> "Regression":
        return Regression(self.r[kept], self.jacobian[kept], self.group[kept], self.floor[kept])

    def whitened(self) -> tuple[Array, Array, Array]:
        """The scatter of each datum; and in its units, the tangent's basis and what that leaves."""
        sigma = np.maximum(np.sqrt(self._mean(self.r**2)), self.floor)
        basis = _basis(self.jacobian / sigma[:, None])
        return sigma, basis, self.r / sigma - basis @ (basis.T @ (self.r / sigma))

    def total(self, values: Array) -> Array:
        """The sum over each datum's group."""
        return np.asarray(np.bincount(self.group, values), float)[self.group]

    def _mean(self, values: Array) -> Array:
        return self.total(values) / self.total(np.ones(len(values)))


def outliers(data: Regression) -> Mask:
    """The data that the others do not predict, by Student's t with Bonferroni's correction.

    The worst are set aside one by one, so that two outliers cannot hide each other (Rosner,
    Technometrics 25, 165, 1983).
    """
    count = len(data.r)
    kept, found, misses = np.ones(count, bool), np.zeros(count, bool), 0
    for _ in range(1 + count // 5):
        rest = data.where(kept)
        sigma, basis, e = rest.whitened()
        room = np.maximum(1 - (basis**2).sum(axis=1), 1e-12)
        freedom = rest.total(room) - 1
        scatter = (rest.total(e**2) - e**2 / room) / freedom  # of the others
        least = (rest.floor / sigma) ** 2
        squares = np.where(freedom > 0.5, e**2 / room / np.maximum(scatter, least), 0.0)
        worst = int(np.argmax(squares))
        if squares[worst] < 4 or misses > 20:
            break
        kept[np.flatnonzero(kept)[worst]] = False
        chance = f_tail(
            squares[worst], 1, _KNOWN if least[worst] > scatter[worst] else freedom[worst]
        )
        misses += 1
        if chance * count * misses < CHANCE:
            found, misses = ~kept, 0
    return found


def trend(data: Regression, series: Indices, abscissa: Array) -> int | None:
    """The series whose residuals most clearly follow the abscissa, if noise would not do that.

    Each series gets a polynomial in the rank of its abscissa, and an F test says whether that
    explains too much. With repeated shots and a high degree it is the test for lack of fit.
    """
    sigma, tangent, e = data.whitened()
    members = [np.flatnonzero(series == i) for i in np.unique(series)]
    ranks = [np.unique(abscissa[own], return_inverse=True)[1] for own in members]
    least = float(np.mean((data.floor / sigma) ** 2))
    for degree in _DEGREES:
        # Each series' polynomials are projected out on its own rows, which keeps this linear.
        left, added, explained = np.column_stack([e, tangent]), 0, []
        for own, order in zip(members, ranks, strict=True):
            basis = _basis(legvander(2 * order / max(order.max(), 1) - 1, min(degree, order.max())))
            part = basis.T @ left[own]
            left[own] -= basis @ part
            added += basis.shape[1]
            explained.append(part[:, 0] @ part[:, 0])
        u, s, _ = np.linalg.svd(left[:, 1:], full_matrices=False)
        rest = left[:, 0] - u[:, s > _RANK] @ (u[:, s > _RANK].T @ left[:, 0])
        added += int((s > _RANK).sum()) - tangent.shape[1]
        freedom = len(e) - tangent.shape[1] - added
        if added and freedom:
            scatter = max(rest @ rest / freedom, least)
            if f_tail((e @ e - rest @ rest) / added / scatter, added, freedom) < CHANCE / 2:
                return int(series[members[np.argmax(explained)][0]])
    return _wave(e, members, ranks, series) if np.mean(e**2) > 2 * least else None


def _wave(
    e: Array, members: Sequence[Indices], ranks: Sequence[Indices], series: Indices
) -> int | None:
    """A pattern too fine for a polynomial shows as a correlation between neighbours."""
    for own, order in zip(members, ranks, strict=True):
        x = e[own][np.argsort(order, kind="stable")]
        correlation = float(x[1:] @ x[:-1] / (x @ x or 1.0))
        if correlation > 0 and f_tail(correlation**2 * len(x), 1) * len(members) < CHANCE:
            return int(series[own[0]])
    return None


def _norms(columns: Array) -> Array:
    norms = np.linalg.norm(columns, axis=0)
    return np.where(norms > 0, norms, 1.0)


def _basis(columns: Array) -> Array:
    u, s, _ = np.linalg.svd(columns / _norms(columns), full_matrices=False)
    return u[:, s > _RANK * s[0]]


def turns(values: Array) -> int:
    """How often a series changes its direction, leaving out moves that are next to nothing."""
    steps = np.diff(values)
    signs = np.sign(steps[np.abs(steps) > 1e-3 * np.ptp(values)])
    return int(np.count_nonzero(np.diff(signs)))
