"""The canonical program. It is symbolic, so one serves all problems that differ only in numbers.

    minimise    a product of powers of `goal` at the end, for the worst shot or on average
    over        the controls of each phase, the static unknowns and the lengths of the phases
    such that   dx/dt = rates in each phase, x runs on into the next, and each condition holds

A condition is a sum of terms. Each is taken along a phase, at its start or at its end, so a link
between two phases is a condition with a term in each.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import casadi as ca
import numpy as np

from ocp.statement.declarations import Array, Expression
from ocp.statement.statement import Statement


@dataclass(frozen=True)
class Variable:
    """A state, or a static unknown."""

    name: str
    symbol: Expression
    initial: Expression = 0.0
    log: bool = False
    lower: Expression = -np.inf  # only a static unknown has bounds
    upper: Expression = np.inf


@dataclass(frozen=True)
class Alternative:
    """A coordinate that could stand for a control."""

    name: str
    expression: Expression
    inverse: Expression  # the control, when its symbol stands for the coordinate
    scale: Expression


@dataclass(frozen=True)
class Control:
    name: str  # the quantity that it is
    symbol: Expression
    slope: Expression  # the symbol for its derivative by time
    scale: Expression  # NaN if it is not known
    alternative: Alternative | None = None
    local: bool = False  # whether the scale is the change over which the dynamics bend
    lower: Expression = -np.inf
    upper: Expression = np.inf
    degree: int | None = None  # if it is one polynomial on each piece of the phase
    continuous: bool = False
    # If it is not the named quantity itself: its value, from that at a piece's ends and middle.
    seed: Callable[[Array, Array, Array], Array] | None = None


@dataclass(frozen=True)
class Phase:
    controls: tuple[Control, ...]
    rates: tuple[Expression, ...]
    pieces: int = 1
    free_pieces: bool = False  # whether their lengths are unknowns, or all equal


@dataclass(frozen=True)
class Term:
    phase: int
    place: Literal["start", "path", "end"]
    expression: Expression


@dataclass(frozen=True)
class Condition:
    kind: str  # that of a Requirement, or "link"
    name: str
    terms: tuple[Term, ...]
    lower: Expression
    upper: Expression
    shot: int = 0
    log: bool = False

    @property
    def phase(self) -> int:
        return self.terms[0].phase

    def of(self, expression: Expression) -> "Condition":
        """The same condition on another expression."""
        return replace(self, terms=(replace(self.terms[0], expression=expression),))


@dataclass(frozen=True)
class Numbers:
    """Symbols that stand for some of a statement's numbers."""

    symbols: tuple[Expression, ...]
    read: Callable[[Statement], Sequence[float]]


@dataclass(frozen=True)
class Program:
    states: tuple[Variable, ...]
    phases: tuple[Phase, ...]
    conditions: tuple[Condition, ...]
    goal: tuple[tuple[Expression, ...], ...]  # the factors, for each shot
    numbers: tuple[Numbers, ...]
    time: Expression
    along: Expression  # the fraction of the current piece that has passed
    length: Expression  # of the current piece
    statics: tuple[Variable, ...] = ()
    log_cost: bool = False  # whether it is the objective's logarithm that is optimised

    def values(self, statement: Statement) -> Array:
        return np.array([x for block in self.numbers for x in block.read(statement)], float)

    def mapped(self, f: Callable[[int, Expression], Expression]) -> "Program":
        """With f(phase, expression) in place of each expression."""

        def control(k: int, c: Control) -> Control:
            a = c.alternative
            a = a and Alternative(a.name, f(k, a.expression), f(k, a.inverse), f(k, a.scale))
            bounds = {"lower": f(k, c.lower), "upper": f(k, c.upper)}
            return replace(c, scale=f(k, c.scale), alternative=a, **bounds)

        def phase(k: int, old: Phase) -> Phase:
            controls = tuple(control(k, c) for c in old.controls)
            return replace(old, controls=controls, rates=tuple(f(k, x) for x in old.rates))

        def condition(c: Condition) -> Condition:
            terms = tuple(Term(t.phase, t.place, f(t.phase, t.expression)) for t in c.terms)
            return replace(c, terms=terms, lower=f(c.phase, c.lower), upper=f(c.phase, c.upper))

        return replace(
            self,
            states=tuple(replace(x, initial=f(0, x.initial)) for x in self.states),
            phases=tuple(phase(k, old) for k, old in enumerate(self.phases)),
            conditions=tuple(map(condition, self.conditions)),
            goal=tuple(tuple(f(len(self.phases) - 1, x) for x in shot) for shot in self.goal),
        )


@dataclass(frozen=True)
class Undo:
    """What a pass did: for each phase, symbols of the old program and what they are in the new."""

    changes: tuple[Sequence[tuple[Expression, Expression]], ...] = ()

    def __call__(self, phase: int, expressions: list[Expression]) -> list[Expression]:
        """Expressions of the old program, as functions of the new one's variables."""
        if not (self.changes and self.changes[phase]):
            return expressions
        return substitute(expressions, self.changes[phase])

    def rewrite(self, program: Program) -> Program:
        if not any(self.changes):
            return program
        found: list[list[Expression]] = [[] for _ in program.phases]
        program.mapped(lambda k, x: found[k].append(x))
        new = [iter(self(k, expressions)) for k, expressions in enumerate(found)]
        return program.mapped(lambda k, _: next(new[k]))


def substitute(
    expressions: Sequence[Expression], changes: Sequence[tuple[Expression, Expression]]
) -> list[Expression]:
    """All in one call, so that what they share stays shared. Plain numbers stay as they are."""
    symbolic = [x for x in expressions if isinstance(x, ca.SX)]
    if not (symbolic and changes):
        return list(expressions)
    old, new = (ca.SX(ca.vcat(side)) for side in zip(*changes, strict=True))
    results = iter(ca.vertsplit(ca.substitute(ca.vcat(symbolic), old, new)))
    return [next(results) if isinstance(x, ca.SX) else x for x in expressions]


def contains(expression: Expression, symbols: Sequence[Expression]) -> bool:
    return (
        isinstance(expression, ca.SX)
        and bool(symbols)
        and bool(ca.depends_on(expression, ca.vcat(symbols)))
    )
