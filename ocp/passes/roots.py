"""Give sqrt(fmax(x, 0)) and its kin a derivative where they are zero.

There the chain rule multiplies an infinite slope by 0, which is NaN. So the argument is kept above
a number far too small to change any sum.
"""

import casadi as ca

from ocp.program.program import Program, Undo
from ocp.statement.declarations import Expression
from ocp.statement.statement import Statement

_TINY = 1e-100  # its power -3/2 is still a number
_ROOTS = (ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW)
_GUARDS = (ca.OP_FMAX, ca.OP_FMIN, ca.OP_IF_ELSE_ZERO, ca.OP_FABS)


def roots(program: Program, statement: Statement) -> tuple[Program, Undo]:
    everything: list[Expression] = []
    program.mapped(lambda _, x: everything.append(x))
    stack = ca.vcat([x for x in everything if isinstance(x, ca.SX)])
    function = ca.Function("all", ca.symvar(stack), [stack])
    operations = {function.instruction_id(k) for k in range(function.n_instructions())}
    if operations.isdisjoint(_ROOTS) or operations.isdisjoint(_GUARDS):
        return program, Undo()
    new: dict[int, Expression] = {}  # the nodes that change, by the hash of the old
    nodes = ca.vertsplit(function.instructions_sx())
    guards: set[int] = set()
    for k, node in enumerate(nodes):
        operation = function.instruction_id(k)
        if operation in _GUARDS:
            guards.add(node.element_hash())
        if not guards or operation in (ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_CALL):
            continue
        if not (new or operation in _ROOTS):
            continue
        old = [node.dep(i) for i in range(node.n_dep())]
        keys = [x.element_hash() for x in old]
        parts = [new.get(key, x) for key, x in zip(keys, old, strict=True)]
        if operation in _ROOTS and keys[0] in guards and not _whole(parts[1:]):
            parts[0] = ca.if_else(parts[0] == 0, _TINY, parts[0])
        elif not any(key in new for key in keys):
            continue
        rebuild = ca.SX.unary if len(parts) == 1 else ca.SX.binary
        new[node.element_hash()] = rebuild(operation, *parts)
    return program.mapped(
        lambda _, x: new.get(x.element_hash(), x) if isinstance(x, ca.SX) else x
    ), Undo()


def _whole(exponent: list[Expression]) -> bool:
    return bool(exponent) and exponent[0].is_constant() and float(exponent[0]).is_integer()
