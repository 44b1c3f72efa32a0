"""Give sqrt(fmax(x, 0)) and its kin a derivative where they are zero.

There the chain rule multiplies an infinite slope by 0, which is NaN. So the argument is kept above
a number far too small to change any sum. The root of a difference, sqrt(fmax(a - b, 0)), is crossed
at an infinite slope, on which a solver sticks. Its corner is rounded, and the judge, who has the
true one, counts what that changes.
"""

import casadi as ca

from ocp.program.program import Program, Undo
from ocp.statement.declarations import Expression
from ocp.statement.statement import Statement

_TINY = 1e-100  # its power -3/2 is still a number
_ROUNDED = 1e-5  # of a and b; for a square root, that changes the answer by about 1e-7
_ROOTS = (ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW)
_GUARDS = (ca.OP_FMAX, ca.OP_FMIN, ca.OP_IF_ELSE_ZERO, ca.OP_FABS)


def roots(program: Program, statement: Statement) -> tuple[Program, Undo]:
    everything: list[Expression] = []
    program.mapped(lambda _, x: everything.append(x))
    stack = ca.vcat([x for x in everything if isinstance(x, ca.SX)])
    function = ca.Function("all", ca.symvar(stack), [stack])
    operations = [function.instruction_id(k) for k in range(function.n_instructions())]
    if set(_GUARDS).isdisjoint(operations):
        return program, Undo()
    nodes = function.instructions_sx()
    rooted = [k for k, operation in enumerate(operations) if operation in _ROOTS]
    guarded = {k for k in rooted if _guarded(nodes[k])}
    if not guarded:
        return program, Undo()
    new: dict[int, Expression] = {}  # the nodes that change, by the hash of the old
    for k, (node, operation) in enumerate(zip(ca.vertsplit(nodes), operations, strict=True)):
        if k < min(guarded) or operation in (ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_CALL):
            continue
        old = [node.dep(i) for i in range(node.n_dep())]
        keys = [x.element_hash() for x in old]
        parts = [new.get(key, x) for key, x in zip(keys, old, strict=True)]
        if k in guarded:
            new[node.element_hash()] = _root(*parts)
        elif any(key in new for key in keys):
            rebuild = ca.SX.unary if len(parts) == 1 else ca.SX.binary
            new[node.element_hash()] = rebuild(operation, *parts)
    return program.mapped(
        lambda _, x: new.get(x.element_hash(), x) if isinstance(x, ca.SX) else x
    ), Undo()


def _root(guarded: Expression, power: Expression = 0.5) -> Expression:
    terms = [guarded.dep(i) for i in range(guarded.n_dep())]
    sums = [x for x in terms if x.is_op(ca.OP_SUB) or x.is_op(ca.OP_ADD)]
    if not (sums and ca.SX(power).is_constant() and 0 < float(power) < 1):
        return ca.if_else(guarded == 0, _TINY, guarded) ** power
    width = _ROUNDED**2 * (sums[0].dep(0) ** 2 + sums[0].dep(1) ** 2) + _TINY
    return guarded**2 * (guarded**2 + width) ** (power / 2 - 1)


def _guarded(root: Expression) -> bool:
    """Whether it is no whole power, and a guard may make its argument exactly zero."""
    base, *power = (root.dep(i) for i in range(root.n_dep()))
    if base.op() not in _GUARDS or any(x.is_constant() and float(x).is_integer() for x in power):
        return False
    terms = (base.dep(i) for i in range(base.n_dep()))
    return not (base.is_op(ca.OP_FMAX) and any(x.is_constant() and float(x) > 0 for x in terms))
