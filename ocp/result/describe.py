"""From a method's answer to a result: quantities by name, warnings and the closed form."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ocp.errors import located
from ocp.files.quantities import unit_factor
from ocp.methods.answer import Answer, Notice
from ocp.result.content import Content, Facts, Figure, View
from ocp.result.curves import Curves
from ocp.statement.declarations import Array, Display
from ocp.statement.problem import Problem, in_si
from ocp.statement.resolve import Statement
from ocp.transcription.physics import Physics, Values

_MARGIN = 1e-5  # a path that ends on the edge of the valid range, or on a limit, has not left it
_EVEN = np.linspace(0, 1, 65)


def evaluate(answer: Answer, places: Array) -> Values:
    physics, schedule = answer.physics, answer.schedule
    y = answer.state(places)[:, : len(physics.states)]
    p = physics.vector(answer.statement.values)
    return physics.evaluate(y, schedule.controls(places), places * schedule.duration, p)


def survey(answer: Answer, end_only: bool = False) -> tuple[Array, Values]:
    """The model's values at enough places to find any excursion. The last place is the end."""
    breaks, places = answer.state.breaks, _EVEN[-1:]
    if not end_only:
        inside = breaks[:-1, None] + np.diff(breaks)[:, None] * np.array([0, 0.5, 1 - 1e-9])
        places = np.sort(np.append(inside, _EVEN))
    return places, evaluate(answer, places)


def finals(answer: Answer, values: Values) -> dict[str, float]:
    physics = answer.physics
    physics.check_finite(values.quantities, len(physics.states), "along the schedule")
    return {name: float(values.quantities[-1, physics.column[name]]) for name in physics.names}


def validity(answer: Answer, places: Array, values: Values) -> list[Notice]:
    """A warning for each condition of the model that fails, with the time when it first does."""
    model, notices = answer.physics.model, []
    for i, rule in enumerate(model._validity):
        series = values.notes[:, i]
        slack = _MARGIN * min(abs(x) or np.abs(series).max() for x in (rule.lower, rule.upper))
        outside = (series < rule.lower - slack) | (series > rule.upper + slack)
        if not outside.any():
            continue
        first = int(np.argmax(outside))
        left, right = places[max(first - 1, 0)], places[first]
        for _ in range(4):
            grid = np.linspace(left, right, 17)
            series = evaluate(answer, grid).notes[:, i]
            first = int(np.argmax((series < rule.lower) | (series > rule.upper)))
            left, right = grid[max(first - 1, 0)], grid[first]
        when = f"{right * answer.schedule.duration:.5g} {model._clock}".strip()
        notices.append(Notice(rule.code, f"at t = {when}, {rule.message}."))
    return notices


def broken(statement: Statement, series: Mapping[str, Array], times: Array) -> list[Notice]:
    """The conditions of a problem that a schedule fails, if it was not made to meet them."""
    notices = []
    for code, table, conditions in (
        ("reach", "goal.reach", statement.reach),
        ("limit", "limits", statement.limits),
    ):
        for name, (lower, upper) in conditions.items():
            values = series[name][-1:] if code == "reach" else series[name]
            beyond = np.maximum(lower - values, values - upper)
            worst = int(np.argmax(beyond))
            if beyond[worst] > 10 * _MARGIN * (np.ptp(series[name]) or abs(values[worst])):
                unit = f" {statement.model._quantities[name].unit}".rstrip()
                message = (
                    f"{table}.{name} is not met: {name} is {values[worst]:.6g}{unit} "
                    f"at t = {times[worst - len(values)]:.5g}."
                )
                notices.append(Notice(code, message))
    for name, rate in statement.rates.items():
        steps = np.diff(times)
        slopes = np.abs(np.diff(series[name])) / np.maximum(steps, 1e-7 * times[-1])
        if slopes.max() > rate * 1.001:
            message = (
                f"limits.{name}.rate is not met: {name} moves {slopes.max() / rate:.4g} times "
                f"too fast at t = {times[np.argmax(slopes)]:.5g}."
            )
            notices.append(Notice("limit", message))
    return notices


def describe(
    problem: Problem, answer: Answer, method: str, solver: str | None, unchecked: bool = False
) -> Content:
    """If the method left the problem's conditions `unchecked`, they are checked here."""
    statement, physics, duration = answer.statement, answer.physics, answer.schedule.duration
    model, columns = statement.model, [physics.column[name] for name in physics.names]
    places, values = survey(answer)
    series = dict(zip(physics.names, values.quantities[:, columns].T, strict=True))
    notices = answer.notices + validity(answer, places, values)
    if unchecked:
        notices += broken(statement, series, places * duration)
    reported = values.notes[-1, len(model._validity) :]
    facts = Facts(
        method=method,
        solver=solver,
        objective=answer.objective,
        duration=duration,
        error=answer.error,
        seconds=0.0,
        final=finals(answer, values),
        warnings=notices,
        goal=statement.goal,
        maximize=statement.maximize,
        model=model.name,
        controls=physics.controls,
        units={"time": model._clock} | {n: model._quantities[n].unit for n in physics.names},
        views=_views(physics),
        figures=[
            Figure(report.label, float(value), report.unit)
            for report, value in zip(model._reports, reported, strict=True)
            if np.isfinite(value)
        ],
        problem=in_si(problem),
        closed_form=None if unchecked else _deviation(statement, series, places * duration),
        history=answer.history or None,
    )
    breaks = answer.state.breaks
    curves = Curves(physics.names, breaks, lambda at: evaluate(answer, at).quantities[:, columns])
    costates = answer.costates and Curves(physics.states, breaks, answer.costates)
    return Content(facts, curves, costates or None, answer.sensitivities)


def amended(content: Content, notices: list[Notice], **changes: object) -> Content:
    warnings = content.facts.warnings + notices
    return replace(content, facts=replace(content.facts, warnings=warnings, **changes))  # type: ignore[arg-type]


def _views(physics: Physics) -> dict[str, View]:
    model, views = physics.model, {}
    quantities = model._quantities
    order = sorted(physics.names, key=lambda name: quantities[name].role != "control")
    displays = model._displays or {name: Display(name, quantities[name].unit) for name in order}
    for name, display in displays.items():
        if name in physics.names:
            with located(f"model {model.name!r}, the display of {name!r}"):
                factor = unit_factor(quantities[name].unit, display.unit, quantities[name].kind)
            views[name] = View(factor=factor, **vars(display))
    return views


def _deviation(
    statement: Statement, series: Mapping[str, Array], times: Array
) -> dict[str, float] | None:
    optimum = statement.model._closed_form
    plain = not (statement.restricted or statement.reach or statement.limits)
    if not (optimum and plain and statement.fixed_duration):
        return None
    sign = 1 if statement.maximize else -1
    exact = optimum(statement.values, {n: sign * a for n, a in statement.powers.items()}, times)
    if not exact:
        return None
    deviation = {}
    for name, values in exact.items():
        size = np.abs(values) if np.all(values > 0) else np.abs(values).max() or 1.0
        deviation[name] = float((np.abs(series[name] - values) / size).max())
    return deviation if np.isfinite(list(deviation.values())).all() else None
