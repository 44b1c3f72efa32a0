"""The state at many times from a few steps, so that a search costs little more for more shots.

Where a smooth piece of a trajectory holds many shots, the integration stops only at its Lobatto
points. Hermite's polynomial through the states and their rates there gives the rest. Its last
Legendre coefficients are its error, and a piece in which they are too large is halved.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legder, legvander

from ocp.numerics.polynomials import lobatto
from ocp.statement.declarations import Array, Indices, Mask

_NODES = 9
CROWD = 12  # times in one piece, above which the polynomial is cheaper than stopping at each
_SIGMA, _DEGREE = lobatto(_NODES), 2 * _NODES - 1
_VALUES = legvander(2 * _SIGMA - 1, _DEGREE)
_SERIES = np.linalg.inv(np.vstack([_VALUES, _VALUES[:, :-1] @ legder(2 * np.eye(_DEGREE + 1))]))


@dataclass(frozen=True)
class Grid:
    """Where an integration stops, to give the state at some `times`."""

    times: Array
    cuts: Array  # between which the trajectory is smooth
    edges: Array
    nodes: Indices  # (crowded piece, node): its edge
    piece: Indices  # of each time, its row in `nodes`; -1 if the time is itself an edge

    def states(self, y: Array, rates: Array) -> tuple[Array, Array]:
        """The state at the times, and its error by crowded piece, from that at the edges.

        `rates` are (crowded piece, node, state).
        """
        left, right = self.edges[self.nodes[:, [0, -1]]].T
        known = np.concatenate([y[self.nodes], rates * (right - left)[:, None, None]], axis=1)
        series, inside = _SERIES @ known, self.piece >= 0
        piece, states = self.piece[inside], y[np.searchsorted(self.edges, self.times)]
        x = 2 * (self.times[inside] - left[piece]) / (right - left)[piece] - 1
        states[inside] = np.einsum("tk,tks->ts", legvander(x, _DEGREE), series[piece])
        return states, np.abs(series[:, -2:]).sum(axis=1)

    def halved(self, rough: Mask) -> "Grid":
        middles = self.edges[self.nodes[rough, _NODES // 2]]
        return grid(self.times, np.union1d(self.cuts, middles))


def grid(times: Array, cuts: Array) -> Grid:
    distinct = np.setdiff1d(times, cuts)
    counts = np.bincount(np.searchsorted(cuts, distinct) - 1, minlength=len(cuts))
    crowded = np.flatnonzero(counts > CROWD)
    places = np.outer(cuts[crowded], 1 - _SIGMA) + np.outer(cuts[crowded + 1], _SIGMA)
    row = np.full(len(cuts), -1)
    row[crowded] = np.arange(len(crowded))
    piece = np.where(np.isin(times, cuts), -1, row[np.searchsorted(cuts, times) - 1])
    edges = np.unique(np.concatenate([cuts, places.ravel(), times[piece < 0]]))
    return Grid(times, cuts, edges, np.searchsorted(edges, places), piece)
