"""Evaluate a function at many points at once, with no compiler.

CasADi interprets a scalar function one operation at a time, and in a long one choosing the next
operation costs ten times more than doing it. Here each is applied to a whole vector of points.
The arithmetic is the same, and so is every bit of the result.
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

LANES = 72  # with more, the intermediate values of a long function fall out of the cache
_FEWEST = 20  # points, for which a whole vector is no slower
_PAID = 1500  # points that can be evaluated in the time it takes to rewrite the function
_SHORT, _LATER = 150, 8  # the processor learns so few operations by heart, so they repay it later


class Lanes:
    """A function that is rewritten for vectors once it has been used enough to repay that."""

    def __init__(self, function: Any) -> None:
        self.function, self._points = function, 0

    def serve(self, count: int, calls: int = 1) -> bool:
        """Whether vectors are the faster way to make so many calls on so many points."""
        if count < _FEWEST:
            return False
        self._points += count * calls
        return self._points > self._repaid and self.wide is not None

    @cached_property
    def _repaid(self) -> int:
        short = self.function.is_a("SXFunction") and self.function.n_instructions() < _SHORT
        return _PAID * (_LATER if short else 1)

    @cached_property
    def wide(self) -> Any:
        """Each argument and result has a column of non-zeros for each of LANES points."""
        f = self.function
        if not f.is_a("SXFunction"):
            return None
        inputs = [ca.MX.sym("x", f.nnz_in(i), LANES) for i in range(f.n_in())]
        given = [ca.horzsplit(x.T) for x in inputs]
        results = [[ca.MX(LANES, 0)] * (f.nnz_out(i) + 1) for i in range(f.n_out())]
        work: list[Any] = [None] * f.sz_w()
        for k in range(f.n_instructions()):
            operation, a, b = f.instruction_id(k), f.instruction_input(k), f.instruction_output(k)
            if operation == ca.OP_CONST:
                work[b[0]] = ca.MX(f.instruction_constant(k))
            elif operation == ca.OP_INPUT:
                work[b[0]] = given[a[0]][a[1]]
            elif operation == ca.OP_OUTPUT:
                x = ca.densify(work[a[0]])
                results[b[0]][b[1]] = x if x.numel() > 1 else ca.repmat(x, LANES)
            elif operation == ca.OP_CALL:  # a table or a user's function takes no vector
                return None
            elif len(a) == 1:
                work[b[0]] = ca.MX.unary(operation, work[a[0]])
            else:
                work[b[0]] = ca.MX.binary(operation, work[a[0]], work[a[1]])
        return ca.Function("wide", inputs, [ca.hcat(x).T for x in results])

    def call(self, count: int, calls: int, arguments: list[Any]) -> Any:
        """The non-zeros of the first result, point after point, in an expression that will be
        evaluated about so often. An argument has a column for each point, or one for all."""
        if not self.serve(count, calls):
            mapped = self.function.map(count)
            result = mapped.call(arguments)[0]
            if result.nnz() < mapped.nnz_out(0):  # CasADi drops a result that is always zero
                result = ca.project(result, mapped.sparsity_out(0))
            return ca.sparsity_cast(result, ca.Sparsity.dense(result.nnz()))
        chunks = -(-count // LANES)
        padded = [
            ca.repmat(x, 1, chunks * LANES)
            if x.size2() == 1
            else x[:, np.minimum(np.arange(chunks * LANES), count - 1).tolist()]
            for x in arguments
        ]
        return ca.vec(self.wide.map(chunks).call(padded)[0][:, :count])
