"""Exact sparse derivatives of a whole mesh, from those of one point.

With g = A w + B q(G w + c), where q applies a block to each point,

    dg/dw = A + B diag(q') G            hessian = G' diag((B' lambda) . q'') G

The parameters are the program's numbers, and then the entries of A, B, G and c.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.kernel import Sparse
from ocp.numerics.lanes import Lanes
from ocp.scheme.point import Block
from ocp.solvers.nlp import Nlp
from ocp.statement.declarations import Indices


def assemble(
    linear: Sparse,
    combine: Sparse,
    gather: Sparse,
    blocks: list[tuple[Block, int]],
    numbers: int,
    stages: Callable[[], Indices],
    calls: int,
) -> Nlp:
    """`blocks` are in the order of z and q, each with the number of its points.

    The program is likely to be evaluated `calls` times.
    """
    matrices, nz = (linear, combine, gather), blocks[0][0].z.size1()
    sizes = [numbers, *(len(x.values) for x in matrices), gather.shape[0]]
    w, p = ca.MX.sym("w", linear.shape[1]), ca.MX.sym("p", sum(sizes))
    multipliers = ca.MX.sym("multipliers", linear.shape[0])
    own, *entries, c = _split(p, sizes)
    a, b, g = (ca.sparsity_cast(x, m.sparsity()) for x, m in zip(entries, matrices, strict=True))
    zs = _split(ca.mac(g, w, c), [nz * count for _, count in blocks])
    mus = _split(ca.mtimes(b.T, multipliers), [block.size * count for block, count in blocks])

    def each(lanes: Lanes, count: int, *arguments: Any) -> Any:
        """The results at all points, as a matrix with one on each block of its diagonal."""
        if count == 1:
            return lanes.function.call(arguments)[0]
        diagonal = ca.kron(ca.Sparsity.diag(count), lanes.function.sparsity_out(0))
        return ca.sparsity_cast(lanes.call(count, calls, list(arguments)), diagonal)

    q, first, second = [], [], []
    for (block, count), z, mu in zip(blocks, zs, mus, strict=True):
        z, mu = ca.reshape(z, nz, count), ca.reshape(mu, block.size, count)
        q.append(block.value.lanes.call(count, calls, [z, own]))
        first.append(each(block.jacobian, count, z, own))
        second.append(each(block.hessian, count, z, own, mu))
    return Nlp(
        *(w, p, multipliers),
        g=ca.mtimes(a, w) + ca.mtimes(b, ca.vcat(q)),
        jacobian=a + ca.mtimes([b, ca.dcat(first), g]),
        hessian=ca.mtimes([g.T, ca.dcat(second), g]),
        stages=stages(),
    )


def _split(vector: Any, sizes: list[int]) -> list[Any]:
    return list(ca.vertsplit(vector, np.cumsum([0, *sizes]).tolist()))
