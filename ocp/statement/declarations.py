"""The records that a Model keeps of what was declared."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ocp.files.quantities import Kind

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Expression: TypeAlias = Any  # a scalar casadi.SX, or a number

# (parameters, exponents of the product that is maximised, times) -> quantities, if known
ClosedForm: TypeAlias = Callable[
    [Mapping[str, float], Mapping[str, float], Array], Mapping[str, Array] | None
]

# (parameters, count, generator) -> advance; advance(parameters, ramp) -> quantities at its end
Simulation: TypeAlias = Callable[
    [Mapping[str, float], int, "np.random.Generator"],
    Callable[[Mapping[str, float], Mapping[str, Array]], Mapping[str, float]],
]


@dataclass(frozen=True)
class Parameter:
    symbol: Expression
    default: float | None
    unit: str
    kind: Kind
    bounds: tuple[float, float]
    positive: bool
    optional: bool
    isotope: str | None
    help: str


@dataclass(frozen=True)
class Quantity:
    """A state, control, integral or output: anything that has a value at each time."""

    expression: Expression
    role: str
    unit: str
    kind: Kind


@dataclass(frozen=True)
class State:
    initial: Expression
    log: bool


@dataclass(frozen=True)
class Range:
    """The bounds, typical size and first guess of a control or a coordinate. NaN is unknown."""

    lower: Expression
    upper: Expression
    scale: Expression
    guess: Expression


@dataclass(frozen=True)
class Coordinate:
    name: str
    inverse: Expression  # the control, when the control's symbol stands for the coordinate
    range: Range


@dataclass(frozen=True)
class Limit:
    """What `Model.limit` declares of one quantity. Each part may contain parameters."""

    name: str
    lower: Expression
    upper: Expression
    rate: Expression | None
    start: Expression | None


@dataclass(frozen=True)
class Validity:
    expression: Expression
    lower: float
    upper: float
    code: str
    message: str


@dataclass(frozen=True)
class Precondition:
    """What `Model.require` declares."""

    parameter: str
    holds: Expression
    message: str
    values: dict[str, Expression]  # for the fields of the message


@dataclass(frozen=True)
class Display:
    label: str
    unit: str
    log: bool = False
    reference: float | None = None
    reference_label: str = ""


@dataclass(frozen=True)
class Report:
    label: str
    expression: Expression
    unit: str
