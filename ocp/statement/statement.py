"""A problem in SI numbers, after every check that needs no solving."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from ocp.statement.declarations import Array, Expression
from ocp.statement.model import Model

Interval = tuple[float, float]
Kind = Literal["limit", "rate", "start", "reach"]


@dataclass(frozen=True)
class Shape:
    kind: str
    segments: int
    spacing: str = "equal"


@dataclass(frozen=True)
class HalfRange:
    size: float
    relative: bool


@dataclass(frozen=True)
class Stage:
    name: str = ""
    duration: Interval = (0.0, math.inf)
    duration_guess: float | None = None
    values: dict[str, float] = field(default_factory=dict)  # only those that it overrides
    limits: dict[str, Interval] = field(default_factory=dict)
    rates: dict[str, float] = field(default_factory=dict)
    shape: Shape | None = None
    start: dict[str, Interval] = field(default_factory=dict)
    reach: dict[str, Interval] = field(default_factory=dict)


@dataclass(frozen=True)
class Requirement:
    """An interval that a quantity, or the size of its slope, must keep within one stage."""

    kind: Kind
    name: str
    stage: int
    lower: Expression  # the model's own may contain parameters
    upper: Expression
    key: str  # in the scenario; empty if the model declares it

    @property
    def label(self) -> str:
        what = {"rate": "limit on the rate of", "start": "start for"}.get(self.kind, "bound on")
        return self.key or f"the model's {what} {self.name}"


@dataclass(frozen=True)
class Statement:
    model: Model
    values: dict[str, float]  # a missing optional parameter is absent; a chosen one is its start
    maximize: bool
    powers: dict[str, float]
    duration: Interval
    duration_guess: float | None
    reach: dict[str, Interval]
    limits: dict[str, Interval]
    rates: dict[str, float]
    shape: Shape | None
    guess: dict[str, Array]
    spread: dict[str, HalfRange]
    robust: str | None
    choose: dict[str, Interval] = field(default_factory=dict)
    start: dict[str, Interval] = field(default_factory=dict)
    stages: tuple[Stage, ...] = ()

    @property
    def fixed_duration(self) -> bool:
        return self.duration[0] == self.duration[1]

    @cached_property
    def phases(self) -> tuple[Stage, ...]:
        """The stages, or one for the whole duration, each with the shape that holds in it."""
        stages = self.stages or (Stage("", self.duration, self.duration_guess),)
        return tuple(replace(stage, shape=stage.shape or self.shape) for stage in stages)

    @cached_property
    def requirements(self) -> tuple[Requirement, ...]:
        """All that a schedule must meet, whether the scenario or the model asks for it."""
        model, found, last = self.model, list[Requirement](), len(self.phases) - 1
        ranges = model._controls | {c.name: c.range for c in model._coordinates.values()}
        for i, stage in enumerate(self.phases):
            own = f"stages.{stage.name}."
            tables: list[tuple[Kind, str, dict[str, Interval]]] = [
                ("start", "goal.start.{}", self.start if i == 0 else {}),
                ("start", own + "start.{}", stage.start),
                ("reach", "goal.reach.{}", self.reach if i == last else {}),
                ("reach", own + "reach.{}", stage.reach),
                ("limit", "limits.{}", self.limits),
                ("limit", own + "limits.{}", stage.limits),
                ("rate", "limits.{}.rate", {n: (-math.inf, r) for n, r in self.rates.items()}),
                (
                    "rate",
                    own + "limits.{}.rate",
                    {n: (-math.inf, r) for n, r in stage.rates.items()},
                ),
            ]
            for kind, key, table in tables:
                found += [Requirement(kind, n, i, *x, key.format(n)) for n, x in table.items()]
            found += [Requirement("limit", n, i, r.lower, r.upper, "") for n, r in ranges.items()]
            for limit in model._limits:
                found.append(Requirement("limit", limit.name, i, limit.lower, limit.upper, ""))
                if limit.rate is not None:
                    found.append(Requirement("rate", limit.name, i, -math.inf, limit.rate, ""))
                if limit.start is not None and i == 0:
                    found.append(Requirement("start", limit.name, i, limit.start, limit.start, ""))
        return tuple(r for r in found if not (unbounded(r.lower) and unbounded(r.upper)))

    @property
    def restricted(self) -> bool:
        """Whether a shape, a rate or other shots keep the controls from being set at will."""
        shaped = any(stage.shape for stage in self.phases)
        return bool(shaped or self.robust or any(r.kind == "rate" for r in self.requirements))

    @property
    def plain(self) -> bool:
        """Whether only the goal and a fixed duration are given, as a closed form assumes."""
        more = self.choose or self.stages or any(r.key for r in self.requirements)
        return self.fixed_duration and not (more or self.shape or self.robust)

    @property
    def goal(self) -> str:
        return " * ".join(n if a == 1 else f"{n}^{a:g}" for n, a in self.powers.items())

    @property
    def goal_unit(self) -> str:
        """The objective's unit. A product of powers is given none."""
        if self.goal == "duration":
            return self.model._clock
        quantity = self.model._quantities.get(self.goal)
        return quantity.unit if quantity else ""

    def shot(self, offsets: Iterable[float] = (), stage: int = 0) -> dict[str, float]:
        """The parameters of one shot in one stage. `offsets` place it in the spread, -1 to 1."""
        values = self.values | self.phases[stage].values
        for (name, half), offset in zip(self.spread.items(), offsets, strict=False):
            values[name] += offset * half.size * (abs(values[name]) if half.relative else 1)
        return values

    def corners(self) -> list[tuple[float, ...]]:
        """The centre of the spread, and then its corners."""
        count = len(self.spread)
        return [(0.0,) * count, *itertools.product((-1.0, 1.0), repeat=count)]

    def shots(self) -> list[tuple[float, ...]]:
        """The shots that the goal and the conditions cover."""
        return self.corners() if self.robust else [()]


def unbounded(end: Expression) -> bool:
    return isinstance(end, float) and math.isinf(end)
