"""A nonlinear program: minimise gradient . w, with bounds on w and on g(w, p)."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp.numerics.memory import Memory
from ocp.statement.declarations import Array, Indices


@dataclass(frozen=True, eq=False)
class Nlp:
    """CasADi expressions. The Hessian is that of multipliers . g."""

    w: Any
    p: Any
    multipliers: Any
    g: Any
    jacobian: Any
    hessian: Any
    stages: Indices  # of each row; neighbouring stages share few variables
    built: Memory[Any] = field(default_factory=lambda: Memory(6))  # what solvers made of it


@dataclass(frozen=True)
class Data:
    """The numbers of one run of a solver."""

    p: Array
    gradient: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array

    def towards(self, other: "Data", share: float) -> "Data":
        """That share of the way to other numbers. An endless bound changes at once."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Data(*(np.where(np.isfinite(b - a), a + share * (b - a), b) for a, b in pairs))


@dataclass(frozen=True)
class Iterate:
    """A point of the program. A multiplier is positive at an upper bound, negative at a lower."""

    w: Array
    on_rows: Array
    on_bounds: Array

    def times(self, factors: Array) -> "Iterate":
        """The same point, if the variables are these multiples of the old ones."""
        return Iterate(self.w * factors, self.on_rows, self.on_bounds / factors)


@dataclass(frozen=True)
class Outcome:
    iterate: Iterate
    pressing: Iterate  # the same, with exactly zero for the multiplier of what does not press
    converged: bool
    status: str = ""
    iterations: int = 0
    gap: float = 0.0  # what an interior method's distance from the bounds leaves of the cost
