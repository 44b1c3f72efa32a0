"""Refuse parameters that are each in range, but together break what `Model.require` declares."""

import casadi as ca

from ocp.errors import InputError
from ocp.statement.statement import Statement


def check_preconditions(statement: Statement) -> None:
    """On the centre shot, in the first stage. A chosen or absent parameter has no value yet."""
    model = statement.model
    if not model._preconditions:
        return
    known = {name: x for name, x in statement.shot().items() if name not in statement.choose}
    every = ca.vcat([parameter.symbol for parameter in model._parameters.values()])
    symbols = ca.vertcat(ca.SX(0, 1), *(model._parameters[name].symbol for name in known))
    for rule in model._preconditions:
        stack, own = ca.vertcat(rule.holds, *rule.values.values()), f"model {model.name!r}"
        for stray in (x for x in ca.symvar(stack) if not ca.depends_on(every, x)):
            raise InputError(
                f"{own}: what it requires of {rule.parameter} contains {stray.name()!r}. Use only "
                "parameters there; for a quantity that changes, use model.limit or model.valid."
            )
        function = ca.Function("required", [symbols], [stack], {"allow_free": True})
        if function.has_free():
            continue
        holds, *values = function(list(known.values())).full().ravel().tolist()
        if not holds:
            try:
                message = rule.message.format(**dict(zip(rule.values, values, strict=True)))
            except (KeyError, IndexError, ValueError):
                raise InputError(
                    f"{own}: the message {rule.message!r} has a field that its values do not "
                    "fill. Give model.require a keyword for each."
                ) from None
            raise InputError(f"parameters.{rule.parameter}: {message}")
