"""Everything that a result holds, as plain data. A result file has the same keys."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ocp.methods.answer import Improvement, Notice
from ocp.result.curves import Curves


@dataclass(frozen=True)
class View:
    """How one quantity is shown."""

    label: str
    unit: str
    factor: float  # from the quantity's own unit
    log: bool
    reference: float | None
    reference_label: str


@dataclass(frozen=True)
class Figure:
    label: str
    value: float
    unit: str


@dataclass(frozen=True)
class Period:
    """When a stage is played."""

    name: str
    start: float
    end: float


@dataclass(frozen=True)
class Statistics:
    """The objective that one schedule gives across the spread of shots."""

    centre: float
    worst_corner: float
    mean_corner: float | None  # geometric; both are over the corners and the centre
    worst_unseen: float  # this and the rest are over shots that no optimiser sees
    low: float  # 5th percentile
    median: float
    high: float  # 95th percentile


@dataclass(frozen=True)
class Spread:
    unseen: int
    schedule: Statistics
    nominal: Statistics | None  # of the schedule made for the centre alone, if this one is robust
    time: list[float]
    lower: dict[str, list[float]]  # of each quantity over all shots
    upper: dict[str, list[float]]
    nominal_time: list[float]
    nominal_series: dict[str, list[float]]


@dataclass(frozen=True)
class Particles:
    """A schedule played on test particles, for the centre shot. None stands for no value."""

    count: int
    seed: int
    objective: float | None
    error: float  # the objective's relative standard error
    expected: float | None  # the objective by the rate equations
    time: list[float]
    mean: dict[str, list[float | None]]  # over the clouds, of each quantity that they measure
    standard_error: dict[str, list[float]]
    equations: dict[str, list[float | None]]  # the same quantities; empty if they cannot follow


@dataclass(frozen=True)
class Facts:
    method: str
    solver: str | None
    objective: float
    duration: float
    error: float
    seconds: float
    final: dict[str, float]
    warnings: list[Notice]
    goal: str
    maximize: bool
    model: str
    controls: list[str]
    units: dict[str, str]
    views: dict[str, View]
    figures: list[Figure]
    problem: dict[str, Any]
    closed_form: dict[str, float] | None = None  # the largest relative deviation, by quantity
    optimum: float | None = None  # what a given schedule is compared with
    shortfall: float | None = None
    spread: Spread | None = None
    history: list[Improvement] | None = None
    iterations: int | None = None  # of the solver, in all rounds
    chosen: dict[str, float] | None = None
    chosen_units: dict[str, str] | None = None
    stages: list[Period] | None = None
    knots: list[float] | None = None
    signals: list[str] | None = None  # of a shape: the controls, and what stands for them
    time_constants: dict[str, list[float | None]] | None = None
    particles: Particles | None = None


@dataclass(frozen=True)
class Content:
    facts: Facts
    curves: Curves
    costates: Curves | None
    sensitivities: Callable[[], dict[str, float]]
