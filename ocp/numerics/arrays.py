"""Evaluate a CasADi function with NumPy, one operation at a time on whole arrays.

Each entry of an argument has a shape of its own, and they are broadcast as they meet. So what
depends on the parameters alone is computed once, however many points there are. Unlike with
`Lanes`, the last bit of a result may differ from CasADi's.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp.statement.declarations import Array

_SAME_NAME = "exp expm1 log log1p sqrt sin cos tan sinh cosh tanh floor ceil fabs sign fmin fmax"
_INVERSES = "sin cos tan sinh cosh tanh tan2"
OPERATIONS: dict[int, Callable[..., Any]] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(np, name) for name in _SAME_NAME.split()},
    **{getattr(ca, f"OP_A{name.upper()}"): getattr(np, f"arc{name}") for name in _INVERSES.split()},
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_SQ: np.square,
    ca.OP_INV: np.reciprocal,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_POW: np.float_power,  # np.power takes roots its own way, which differs at infinity
    ca.OP_CONSTPOW: np.float_power,
    ca.OP_LT: lambda a, b: 1.0 * (a < b),
    ca.OP_LE: lambda a, b: 1.0 * (a <= b),
    ca.OP_EQ: lambda a, b: 1.0 * (a == b),
    ca.OP_NE: lambda a, b: 1.0 * (a != b),
    ca.OP_NOT: lambda a: 1.0 * (a == 0),
    ca.OP_AND: lambda a, b: 1.0 * np.logical_and(a, b),
    ca.OP_OR: lambda a, b: 1.0 * np.logical_or(a, b),
    ca.OP_IF_ELSE_ZERO: lambda a, b: np.where(a == 0, 0.0, b),
}
_CACHED = 12_000  # points, beyond which the intermediate values fall out of the cache

Columns = Sequence[Array]  # the entries of one argument


class OnArrays:
    def __init__(self, function: Any) -> None:
        f, self._steps = function, list[tuple[int, Any, Any, list[int]]]()
        self._slots, self._sizes = f.sz_w(), [f.nnz_out(i) for i in range(f.n_out())]
        self.possible = bool(f.is_a("SXFunction"))
        for k in range(f.n_instructions() if self.possible else 0):
            code, a, b = f.instruction_id(k), f.instruction_input(k), f.instruction_output(k)
            if code == ca.OP_CONST:
                a = np.float64(f.instruction_constant(k))
            elif code not in OPERATIONS and code not in (ca.OP_INPUT, ca.OP_OUTPUT):
                self.possible = False  # such as erf, or a table
                break
            self._steps.append((code, OPERATIONS.get(code), a, b))

    def __call__(self, shape: tuple[int, ...], arguments: Sequence[Columns]) -> list[Array]:
        """The entries of each result lie along a last axis, after those of `shape`."""
        results = [np.empty((size, *shape)) for size in self._sizes]
        rows = max(_CACHED // int(np.prod(shape[1:])), 1)
        with np.errstate(all="ignore"):
            for own in (slice(first, first + rows) for first in range(0, shape[0], rows)):
                given = [
                    [x[own] if x.ndim == len(shape) and len(x) > 1 else x for x in columns]
                    for columns in arguments
                ]
                self._run(given, [x[:, own] for x in results])
        return [x.transpose(*range(1, x.ndim), 0) for x in results]

    def _run(self, arguments: Sequence[Columns], results: list[Array]) -> None:
        work: list[Any] = [None] * self._slots
        for code, f, a, b in self._steps:
            if f:
                work[b[0]] = f(work[a[0]], work[a[1]]) if len(a) > 1 else f(work[a[0]])
            elif code == ca.OP_CONST:
                work[b[0]] = a
            elif code == ca.OP_INPUT:
                work[b[0]] = arguments[a[0]][a[1]]
            else:
                results[b[0]][b[1]] = work[a[0]]


def columns(argument: Array) -> list[Array]:
    return [argument[..., i] for i in range(argument.shape[-1])]
