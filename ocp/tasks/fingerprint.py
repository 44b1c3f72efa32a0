"""A digest that changes with a model's equations, and not with a comment in its file."""

import hashlib
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import casadi as ca

from ocp.numerics.kernel import exact_text
from ocp.statement.model import Model

# Python code and compiled libraries are serialised by name, and may change unseen.
_SEALED = ("Callback", "External", "Fmu", "Jit")


@dataclass(frozen=True)
class Fingerprint:
    digest: str
    calls: bool  # whether the model calls Functions, whose serialised form varies with CasADi
    sealed: bool  # whether one of them can change while the digest does not


def fingerprint(model: Model) -> Fingerprint:
    """What a model does not use adds nothing to its digest, so old records keep matching."""
    expressions: list[Any] = []

    def text(item: Any) -> str:
        if is_dataclass(item):
            values = ((getattr(item, field.name), field.default) for field in fields(item))
            return " ".join(text(value) for value, default in values if value is not default)
        if isinstance(item, ca.SX):
            expressions.append(item)
        return exact_text(item)

    parts: list[Any] = [
        *(model._quantities, model._states, model._rates, model._controls, model._coordinates)
    ]
    words = [f"{name} {text(item)}" for part in parts for name, item in part.items()]
    words += [text(rule) for rule in model._validity + model._impossible]
    words += [f"limit {text(limit)}" for limit in model._limits]
    words += [f"initial {name} {text(value)}" for name, value in model._before.items()]

    # An expression prints a call by its name alone, without the data of an interpolant.
    stack = ca.vcat(expressions)
    whole = ca.Function("model", ca.symvar(stack), [stack])
    called = whole.find_functions()
    sealed = any(kind in function.class_name() for function in called for kind in _SEALED)
    if called and not sealed:
        try:
            words.append(whole.serialize())
        except RuntimeError:
            sealed = True
    words += ["sealed"] * sealed
    return Fingerprint(hashlib.sha256("\n".join(words).encode()).hexdigest(), bool(called), sealed)
