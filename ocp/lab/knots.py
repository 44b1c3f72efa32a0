"""The best ramp through a few knots, for a client that tunes them or joins them itself."""

from dataclasses import dataclass

import numpy as np

from ocp.errors import SolveError
from ocp.files.quantities import to_si
from ocp.lab.replay import Steering
from ocp.lab.signals import Course, Signal, course_in, polyline
from ocp.methods.answer import Notice
from ocp.result.content import Content, Facts
from ocp.statement.declarations import Array
from ocp.statement.problem import assemble
from ocp.tasks.solve import solve


@dataclass(frozen=True)
class Knots:
    duration: float
    places: Array
    values: Array  # of the signal
    solved: Content | None  # None if they were only read off a result
    notices: list[Notice]

    @property
    def course(self) -> Course:
        return polyline(self.duration, self.places, self.values)


def best_knots(content: Content, signal: Signal, count: int, steering: Steering | None) -> Knots:
    places, solved, notices = np.linspace(0, 1, count), None, []
    if steering and steering.steers and not content.facts.stages:
        solved = _solved_again(steering, count)
    else:
        message = "the knots are read off the result's schedule, and were not optimised."
        notices.append(Notice("not_optimised", message))
    course = course_in(solved or content, signal.name)
    return Knots(course.duration, places, course.at(places), solved, notices)


def _solved_again(steering: Steering, count: int) -> Content:
    shape = {"kind": "linear", "segments": count - 1}
    statement = steering.player.statement  # with what was chosen held as the result has it
    fixed = {"model": statement.model, "parameters": statement.values, "choose": None}
    scenario = steering.content.facts.problem | fixed | {"shape": shape}
    try:
        return solve(assemble(scenario, statement.model, ""))._content
    except SolveError as error:
        message = f"for a linear ramp of {count} knots (see --knots), {error.message}"
        raise SolveError(error.reason, message) from None


def stated_rates(facts: Facts) -> dict[str, float]:
    limits = facts.problem.get("limits")
    entries = limits.items() if isinstance(limits, dict) else ()
    return {n: to_si(x["rate"]) for n, x in entries if isinstance(x, dict) and "rate" in x}


def signal_rates(content: Content, name: str) -> dict[str, float]:
    """The scenario's rate limits as rates of one signal, by the quantity that they are set on.

    A limit carries over from a quantity that is a straight line in the signal all along the
    result, as a field is in the resonance energy. This needs no model, so every shot agrees on it.
    """
    series, rates = content.curves(np.linspace(0, 1, 101)), {}
    for other, rate in stated_rates(content.facts).items():
        if other == name:
            rates[other] = rate
        elif other in content.curves.names and np.ptp(series[other]) and np.ptp(series[name]):
            x, y = (series[n] - series[n].mean() for n in (other, name))
            slope = float(x @ y / (x @ x))
            if np.abs(y - slope * x).max() <= 1e-6 * np.ptp(y):
                rates[other] = rate * abs(slope)
    return rates
