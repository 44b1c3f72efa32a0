"""Where CasADi functions meet NumPy arrays.

An ordinary call converts each argument and result, which costs more than evaluating a whole
mesh. Here CasADi reads and writes the memory of NumPy arrays.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.numerics.arrays import OnArrays, columns
from ocp.numerics.lanes import LANES, Lanes
from ocp.statement.declarations import Array, Indices

_CHUNK = 4 * LANES  # points: setting up a longer map takes as long as running it
_FEW = 500  # points, which never repay translating a function for NumPy


class _Workspace:
    """A function of so many points, bound to arrays of its own. Binding costs more than copying."""

    def __init__(self, function: Any, count: int) -> None:
        self._buffer, self.evaluate = function.buffer()
        self.inputs, self.outputs = (
            [np.zeros((count, size(i) // count)) for i in range(number)]
            for size, number in (
                (function.nnz_in, function.n_in()),
                (function.nnz_out, function.n_out()),
            )
        )
        for index, array in enumerate(self.inputs):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self.outputs):
            self._buffer.set_res(index, array.data)


class Kernel:
    """A CasADi function of vectors. A sparse result comes back as its non-zeros."""

    def __init__(self, function: Any) -> None:
        self.function, self.lanes = function, Lanes(function)
        self._spaces: dict[tuple[int, bool], _Workspace] = {}

    def __call__(self, *arguments: Array) -> list[Array]:
        """Evaluate once."""
        return [x[0] for x in self._run(1, False, [x.ravel() for x in arguments])]

    def each(self, count: int, *arguments: ArrayLike) -> list[Array]:
        """Evaluate at `count` points. Rows are points, and a single row serves for all."""
        wide = self.lanes.serve(count)
        if 0 < count <= _CHUNK:
            return self._run(count, wide, arguments)
        function = self.function
        results = [np.empty((count, function.nnz_out(i))) for i in range(function.n_out())]
        given = [np.broadcast_to(x, (count, function.nnz_in(i))) for i, x in enumerate(arguments)]
        for first in range(0, count, _CHUNK):
            own = slice(first, first + _CHUNK)
            found = self._run(min(_CHUNK, count - first), wide, [x[own] for x in given])
            for result, part in zip(results, found, strict=True):
                result[own] = part
        return results

    def over(self, shape: tuple[int, ...], *arguments: Array | list[Array]) -> list[Array]:
        """Evaluate on a grid of points, to which all arguments are broadcast.

        Their entries lie along a last axis, like those of the results, or come as a list.
        """
        count = math.prod(shape)
        if count > _FEW and count > self._worthwhile and self._on_arrays.possible:
            sizes = map(self.function.nnz_in, range(len(arguments)))
            given = list(map(_columns, arguments, sizes))
            return self._on_arrays(shape, given)
        results = self.each(count, *(_rows(x, shape, count) for x in arguments))
        return [x.reshape(*shape, x.shape[1]) for x in results]

    @cached_property
    def _worthwhile(self) -> int:
        """The points for which NumPy is faster. CasADi is at its worst on short functions."""
        return min(8 * int(self.function.n_instructions()), 1200)

    @cached_property
    def _on_arrays(self) -> OnArrays:
        return OnArrays(self.function)

    def _run(self, count: int, wide: bool, arguments: Sequence[ArrayLike]) -> list[Array]:
        rows = count + -count % LANES * wide
        # Taken out while in use, so that threads never share one.
        space = self._spaces.pop((rows, wide), None)
        if space is None:
            function, copies = (self.lanes.wide, rows // LANES) if wide else (self.function, rows)
            space = _Workspace(function.map(copies), rows)
        for array, argument in zip(space.inputs, arguments, strict=True):
            array[:count] = argument
        space.evaluate()
        results = [x[:count].copy() for x in space.outputs]
        if len(self._spaces) < 32:
            self._spaces[rows, wide] = space
        return results


def _columns(argument: Array | list[Array], size: int) -> list[Array]:
    if isinstance(argument, list):
        return argument
    return columns(np.broadcast_to(argument, (*argument.shape[:-1], size)))


def _rows(argument: Array | list[Array], shape: tuple[int, ...], count: int) -> Array:
    if isinstance(argument, list):
        entries, argument = argument, np.empty((*shape, len(argument)))
        for i, entry in enumerate(entries):
            argument[..., i] = entry
    elif argument.ndim <= 1:
        return argument
    elif argument.shape[:-1] != shape:
        argument = np.broadcast_to(argument, (*shape, argument.shape[-1]))
    return argument.reshape(count, argument.shape[-1])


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
        """The vector may be a row of each of a stack."""
        terms, height = self.values * vector[..., self.columns], self.shape[0]
        if terms.ndim == 1:
            return np.asarray(np.bincount(self.rows, terms, height), float)
        rows = self.rows + height * np.arange(len(terms))[:, None]
        sums = np.bincount(rows.ravel(), terms.ravel(), height * len(terms))
        return np.asarray(sums, float).reshape(len(terms), height)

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
