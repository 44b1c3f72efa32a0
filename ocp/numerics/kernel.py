"""Where CasADi functions meet NumPy arrays.

An ordinary call converts each argument and result, which costs more than evaluating a whole
mesh. Here CasADi reads and writes the arrays' own memory.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.numerics.lanes import LANES, Lanes
from ocp.statement.declarations import Array, Indices

_CHUNK = 14 * LANES  # points: setting up a longer map takes as long as running it


class Kernel:
    """A CasADi function of vectors. A sparse result comes back as its non-zeros."""

    def __init__(self, function: Any) -> None:
        self.function, self.lanes = function, Lanes(function)
        self._inputs = [function.nnz_in(i) for i in range(function.n_in())]
        self._outputs = [function.nnz_out(i) for i in range(function.n_out())]
        self._buffers = {(1, False): function.buffer()}

    def __call__(self, *arguments: Array) -> list[Array]:
        """Evaluate once, on contiguous float arrays."""
        return self._run((1, False), arguments, [np.empty(size) for size in self._outputs])

    def each(self, count: int, *arguments: ArrayLike) -> list[Array]:
        """Evaluate at `count` points. Rows are points, and a single row serves for all."""
        wide = self.lanes.serve(count)
        rows = count + -count % LANES * wide
        filled = [np.empty((rows, size)) for size in self._inputs]
        for array, argument in zip(filled, arguments, strict=True):
            array[:count], array[count:] = argument, 0.0
        results = [np.empty((rows, size)) for size in self._outputs]
        for first in range(0, rows, _CHUNK):
            own, size = slice(first, first + _CHUNK), min(_CHUNK, rows - first)
            self._run((size, wide), [x[own] for x in filled], [x[own] for x in results])
        return [x[:count] for x in results]

    def _run(self, key: tuple[int, bool], arguments: Any, results: list[Array]) -> list[Array]:
        # Taken out while in use, so that threads never share a buffer.
        buffer, evaluate = self._buffers.pop(key, None) or self._mapped(*key).buffer()
        for index, array in enumerate(arguments):
            buffer.set_arg(index, array.data)
        for index, array in enumerate(results):
            buffer.set_res(index, array.data)
        evaluate()
        if len(self._buffers) < 32:
            self._buffers[key] = buffer, evaluate
        return results

    def _mapped(self, count: int, wide: bool) -> Any:
        return self.lanes.wide.map(count // LANES) if wide else self.function.map(count)


def to_array(value: Any) -> Array:
    return np.array(value.elements(), dtype=float)


def exact_text(value: Any) -> str:
    """An expression with all the digits of its constants, of which CasADi prints only six."""
    if not isinstance(value, ca.SX):
        return repr(value)
    return f"{value} {constants_in(ca.Function('f', ca.symvar(value), [value]))}"


def constants_in(function: Any) -> list[float]:
    steps = [
        k for k in range(function.n_instructions()) if function.instruction_id(k) == ca.OP_CONST
    ]
    return [function.instruction_constant(k) for k in steps]


@dataclass(frozen=True)
class Sparse:
    """A sparse matrix."""

    shape: tuple[int, int]
    rows: Indices
    columns: Indices
    values: Array

    def times(self, vector: Array) -> Array:
        terms = self.values * vector[self.columns]
        return np.asarray(np.bincount(self.rows, terms, self.shape[0]), float)

    def transposed(self) -> "Sparse":
        return Sparse(self.shape[::-1], self.columns, self.rows, self.values)

    @property
    def pattern(self) -> tuple[object, ...]:
        return self.shape, self.rows.tobytes(), self.columns.tobytes()

    def sparsity(self) -> Any:
        """`Triplets.build` leaves the entries in CasADi's order, column by column."""
        starts = np.searchsorted(self.columns, np.arange(self.shape[1] + 1))
        return ca.Sparsity(*self.shape, starts.tolist(), self.rows.tolist())


class Triplets:
    """The entries of a Sparse, gathered in blocks whose entries do not overlap."""

    def __init__(self) -> None:
        self._blocks: list[Array] = []

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        """The three arguments are broadcast together."""
        block = np.empty((3, *np.broadcast(rows, columns, values).shape))
        block[0], block[1], block[2] = rows, columns, values
        self._blocks.append(block.reshape(3, -1))

    def build(self, height: int, width: int) -> Sparse:
        entries = np.concatenate(self._blocks, axis=1)
        entries = entries[:, entries[2] != 0]
        rows, columns, values = entries[:, np.argsort(entries[1] * height + entries[0])]
        return Sparse((height, width), rows.astype(np.intp), columns.astype(np.intp), values)
