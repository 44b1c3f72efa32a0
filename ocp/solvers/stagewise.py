"""Restate a program in stages, as FATROP needs it: x[k+1] = f(x[k], u[k]), and rows of one stage.

A variable is a control u of the first stage whose rows use it. Until the last one that does, it is
handed on as a state x, so f only copies. Newton's steps keep the copies equal, so each function is
evaluated at the originals, and its derivatives are moved to the copies of the right stage.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp.solvers.nlp import Data, Iterate, Nlp
from ocp.statement.declarations import Array, Indices


@dataclass(frozen=True)
class Staged:
    nlp: Nlp
    sizes: dict[str, Any]  # FATROP's N, nx, nu and ng
    variable: Indices  # of which each column is a copy
    columns: Indices  # of the original variables,
    rows: Indices  # and of the original rows

    def _spread(self, values: Array, fill: float, rows: bool = False) -> Array:
        spread = np.full(len(self.nlp.stages if rows else self.variable), fill)
        spread[self.rows if rows else self.columns] = values
        return spread

    def data(self, data: Data) -> Data:
        columns = (data.gradient, 0.0), (data.lower, -np.inf), (data.upper, np.inf)
        return Data(
            data.p,
            *(self._spread(*pair) for pair in columns),
            *(self._spread(ends, 0.0, rows=True) for ends in (data.row_lower, data.row_upper)),
        )

    def iterate(self, x: Iterate) -> Iterate:
        on_rows = self._spread(x.on_rows, 0.0, rows=True)
        return Iterate(x.w[self.variable], on_rows, self._spread(x.on_bounds, 0.0))

    def undo(self, x: Iterate) -> Iterate:
        return Iterate(x.w[self.columns], x.on_rows[self.rows], x.on_bounds[self.columns])


def staged(nlp: Nlp) -> Staged:
    count, size = int(nlp.stages.max()) + 1, nlp.w.size1()
    row, column = (np.array(x, np.intp) for x in nlp.jacobian.sparsity().get_triplet())
    first, last = np.full(size, count - 1), np.zeros(size, np.intp)
    np.minimum.at(first, column, nlp.stages[row])
    np.maximum.at(last, column, nlp.stages[row])
    states = [np.flatnonzero((first < k) & (k <= last)) for k in range(count + 1)]
    controls = [np.flatnonzero(first == k) for k in range(count)]
    own = [np.append(x, u) for x, u in zip(states, controls, strict=False)]
    variable, stage = np.concatenate(own), np.repeat(np.arange(count), [len(x) for x in own])
    keys = stage * size + variable
    by_key = np.argsort(keys)

    def copy(variables: Indices, stages: Indices) -> Indices:
        found: Indices = by_key[np.searchsorted(keys[by_key], stages * size + variables)]
        return found

    columns, handed = copy(np.arange(size), first), np.flatnonzero(stage > first[variable])
    source = copy(variable[handed], stage[handed] - 1)
    # In each stage, the rows that hand on come before its own.
    row_stages = np.append(stage[handed] - 1, nlp.stages)
    order = np.argsort(row_stages, kind="stable")
    gaps, rows = np.split(np.argsort(order), [len(handed)])

    w, multipliers = ca.MX.sym("w", len(variable)), ca.MX.sym("multipliers", len(order))
    parts = ca.Function("parts", [nlp.w, nlp.p], [nlp.g, nlp.jacobian])
    values = ca.Function("values", [nlp.w, nlp.p], [nlp.g])
    second = ca.Function("second", [nlp.w, nlp.p, nlp.multipliers], [nlp.hessian])
    originals, ones = w[columns.tolist()], np.ones(len(handed))
    g = ca.vertcat(w[handed.tolist(), 0] - w[source.tolist(), 0], values(originals, nlp.p))
    jacobian = _matrix(
        (len(order), len(variable)),
        np.concatenate([rows[row], gaps, gaps]),
        np.concatenate([copy(column, nlp.stages[row]), handed, source]),
        ca.vertcat(parts(originals, nlp.p)[1].nz[:], np.append(ones, -ones)),
    )
    i, j = (np.array(x, np.intp) for x in nlp.hessian.sparsity().get_triplet())
    shared = np.maximum(first[i], first[j])
    entries = second(originals, nlp.p, multipliers[rows.tolist()]).nz[:]
    hessian = _matrix((len(variable),) * 2, copy(i, shared), copy(j, shared), entries)
    sizes = {
        "N": count - 1,
        "nx": [len(x) for x in states[:-1]],
        "nu": [len(u) for u in controls],
        "ng": np.bincount(nlp.stages).tolist(),
    }
    lifted = Nlp(w, nlp.p, multipliers, g[order.tolist()], jacobian, hessian, row_stages[order])
    return Staged(lifted, sizes, variable, columns, rows)


def _matrix(shape: tuple[int, ...], rows: Indices, columns: Indices, entries: Any) -> Any:
    order = np.lexsort((rows, columns))
    pattern = ca.Sparsity.triplet(*shape, rows[order].tolist(), columns[order].tolist())
    return ca.sparsity_cast(ca.vec(entries)[order.tolist()], pattern)
