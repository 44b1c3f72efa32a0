"""The quantity that is exported, and the course that it should take."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp.errors import InputError, unknown
from ocp.files.quantities import Kind
from ocp.result.content import Content, Facts
from ocp.result.curves import sample_places
from ocp.statement.declarations import Array
from ocp.statement.model import Model


@dataclass(frozen=True)
class Signal:
    """A quantity of a result. Values are held in `unit`, and people see `shown_unit`."""

    name: str
    unit: str
    kind: Kind
    aliases: tuple[str, ...]
    shown_unit: str
    factor: float

    def show(self, value: float, digits: int = 8) -> str:
        return f"{value * self.factor:.{digits}g} {self.shown_unit}".strip()


@dataclass(frozen=True)
class Course:
    """A signal against the fraction of the duration. It is smooth between the breaks."""

    duration: float
    breaks: Array
    at: Callable[[Array], Array]  # at a jump, the later value


def find_signal(name: object, facts: Facts, model: Model | None) -> Signal:
    """Without the model, a signal has no other names, and an energy no other kinds of unit."""
    if not isinstance(name, str) or name not in facts.final:
        if model and name in list(model._quantities):
            optional = " and ".join(n for n, p in model._parameters.items() if p.optional)
            remedy = f"Give {optional} in the scenario, and solve" if optional else "Solve"
            raise InputError(f"this result has no {name}. {remedy} again.")
        raise unknown("signal", name, facts.final)
    unit, view = facts.units[name], facts.views.get(name)
    quantity = model._quantities.get(name) if model else None
    return Signal(
        name,
        unit,
        quantity.kind if quantity else "plain",
        model._aliases.get(name, ()) if model else (),
        view.unit if view else unit,
        view.factor if view else 1.0,
    )


def course_in(content: Content, name: str) -> Course:
    curves = content.curves

    def at(places: Array) -> Array:
        # In batches, since every other quantity is evaluated along with this one.
        batches = np.array_split(places, 1 + len(places) // 20_000)
        return np.concatenate([curves(batch)[name].copy() for batch in batches])

    return Course(content.facts.duration, curves.breaks, at)


def visited(course: Course) -> Array:
    """Enough values of a course to show its range. Those that are not finite are left out."""
    before = np.nextafter(course.breaks[1:], 0)
    values = course.at(np.concatenate([course.breaks, before, np.linspace(0, 1, 257)]))
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)


def polyline(duration: float, places: Array, values: Array) -> Course:
    return Course(duration, places, lambda at: np.interp(at, places, values))


def polyline_in(content: Content, name: str) -> Course:
    """Straight lines through the rows that schedule.csv has."""
    places = sample_places(content.curves, [name])
    return polyline(content.facts.duration, places, course_in(content, name).at(places))
