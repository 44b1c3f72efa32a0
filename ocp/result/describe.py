"""From a method's answer to a result: quantities by name, warnings and the closed form."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ocp.errors import located
from ocp.files.quantities import unit_factor
from ocp.methods.answer import Answer, Notice
from ocp.numerics.timeline import joined
from ocp.result.content import Content, Facts, Figure, Period, View
from ocp.result.curves import Curves
from ocp.result.notices import Survey, evaluate, model_notices, survey, unmet
from ocp.statement.declarations import Array, Display
from ocp.statement.problem import Problem, in_si
from ocp.statement.statement import Statement
from ocp.verification.physics import Physics
from ocp.verification.playback import Player, Schedule


def finals(answer: Answer, seen: Survey) -> dict[str, float]:
    physics, values = answer.player.physics, seen.values
    physics.check_finite(values.quantities, len(physics.states), "along the schedule")
    return {name: float(series[-1]) for name, series in answer.player.named(values).items()}


def outline(problem: Problem, player: Player, schedule: Schedule) -> Facts:
    """What is known of a schedule before it is played."""
    statement, physics, model = player.statement, player.physics, player.physics.model
    times = np.array([0, *schedule.joints, 1]) * schedule.duration
    return Facts(
        method="",
        solver=None,
        objective=np.nan,
        duration=schedule.duration,
        error=np.nan,
        seconds=0.0,
        final={},
        warnings=[],
        goal=statement.goal,
        maximize=statement.maximize,
        model=model.name,
        controls=physics.controls,
        units={"time": model._clock} | {n: model._quantities[n].unit for n in physics.names},
        views=_views(physics),
        figures=[],
        problem=in_si(problem),
        chosen={
            name: schedule.chosen.get(name, statement.values[name]) for name in statement.choose
        }
        or None,
        chosen_units={name: model._parameters[name].unit for name in statement.choose} or None,
        stages=[Period(x.name, *times[i : i + 2].tolist()) for i, x in enumerate(statement.stages)]
        or None,
    )


def describe(
    problem: Problem, answer: Answer, method: str, solver: str | None, unchecked: bool = False
) -> Content:
    """If the method left the problem's conditions `unchecked`, they are checked here."""
    statement, physics, schedule = answer.player.statement, answer.player.physics, answer.schedule
    model, columns = statement.model, [physics.column[name] for name in physics.names]
    seen, duration = survey(answer), schedule.duration
    notices = answer.notices + model_notices(answer, seen) + (unmet(answer) if unchecked else [])
    reported = seen.values.notes[-1, len(physics.rules) :]
    series = answer.player.named(seen.values)
    facts = replace(
        outline(problem, answer.player, schedule),
        method=method,
        solver=solver,
        objective=answer.objective,
        error=answer.error,
        final=finals(answer, seen),
        warnings=notices,
        figures=[
            Figure(report.label, float(value), report.unit)
            for report, value in zip(model._reports, reported, strict=True)
            if np.isfinite(value)
        ],
        closed_form=None if unchecked else _deviation(statement, series, seen.places * duration),
        history=answer.history or None,
        knots=answer.knots or None,
        signals=[n for j in range(len(physics.controls)) for n in physics.stand_ins(j)]
        if answer.knots
        else None,
        time_constants=answer.time_constants or None,
    )
    breaks = joined(answer.states[0].breaks, answer.player.events(schedule))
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
    if not (optimum and statement.plain):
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
