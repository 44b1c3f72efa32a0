"""Refuse parameters that are each in range, but together break what `Model.require` declares."""

from functools import lru_cache
from typing import Any

import casadi as ca

from ocp.errors import InputError
from ocp.statement.declarations import Precondition
from ocp.statement.model import Model
from ocp.statement.statement import Statement


@lru_cache(maxsize=16)  # a sweep asks again at every point
def _compiled(
    model: Model, _revision: object, known: tuple[str, ...]
) -> list[tuple[Precondition, Any]]:
    """The rules that these parameters decide, each with a function of them."""
    every = ca.vcat([parameter.symbol for parameter in model._parameters.values()])
    symbols, found = ca.vertcat(ca.SX(0, 1), *(model._parameters[n].symbol for n in known)), []
    for rule in model._preconditions:
        stack = ca.vertcat(rule.holds, *rule.values.values())
        for stray in (x for x in ca.symvar(stack) if not ca.depends_on(every, x)):
            raise InputError(
                f"model {model.name!r}: what it requires of {rule.parameter} contains "
                f"{stray.name()!r}. Use only parameters there; for a quantity that changes, use "
                "model.limit or model.valid."
            )
        function = ca.Function("required", [symbols], [stack], {"allow_free": True})
        if not function.has_free():
            found.append((rule, function))
    return found


def check_preconditions(statement: Statement) -> None:
    """On the centre shot, in the first stage. A chosen or absent parameter has no value yet."""
    model = statement.model
    if not model._preconditions:
        return
    known = {name: x for name, x in statement.shot().items() if name not in statement.choose}
    for rule, function in _compiled(model, model._revision, tuple(known)):
        holds, *values = function(list(known.values())).elements()
        if not holds:
            try:
                message = rule.message.format(**dict(zip(rule.values, values, strict=True)))
            except (KeyError, IndexError, ValueError):
                raise InputError(
                    f"model {model.name!r}: the message {rule.message!r} has a field that its "
                    "values do not fill. Give model.require a keyword for each."
                ) from None
            raise InputError(f"parameters.{rule.parameter}: {message}")
