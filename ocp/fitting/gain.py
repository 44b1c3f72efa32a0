"""By how much the optimum of the fitted model beats the ramps that were measured."""

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.fitting.estimate import Estimate
from ocp.fitting.experiment import Dataset, Recipe
from ocp.interrupts import interruptible
from ocp.methods.answer import Answer, played
from ocp.result.notices import evaluate, unmet
from ocp.result.solution import Solution
from ocp.result.summary import in_view
from ocp.tasks.solve import solve
from ocp.verification.playback import Player, product, shortfall

_PATIENCE = 60.0  # seconds for a solve that nobody asked for
_PLACES = np.linspace(0, 1, 2001)[1:]


def gain(estimate: Estimate) -> list[str]:
    """Lines for the summary; none without a goal."""
    statement = estimate.problem._statement
    if not statement.powers:
        return []
    try:
        best = solve(estimate.problem, timeout=_PATIENCE)
    except (InputError, SolveError) as error:
        return [f"With these values there is no optimum to compare with. {error}"]
    facts, clock = best._content.facts, statement.model._clock
    codes = ", ".join(dict.fromkeys(notice.code for notice in best.warnings))
    lines = [
        f"With these values the optimum has {facts.goal} = {in_view(facts, best.objective, 4)}"
        + ("" if facts.goal == "duration" else f" after {best.duration:.4g} {clock}".rstrip())
        + (f" (with the warning {codes})." if codes else ".")
    ]
    if any(notice.code == "undetermined" for notice in estimate.warnings):
        lines.append("That may rest on a value which the data do not fix: see the warning.")
    player = Player(statement)
    runs = {run.ramp.label: run for run in estimate.experiment.datasets if run.ramp}
    for label, run in runs.items():
        if run.ramp and 0 < len(run.ramp.signals) == len(player.physics.controls):
            try:
                with interruptible():
                    lines.append(f"The ramp of {label} {_compared(player, run, best)}")
            except (InputError, SolveError) as error:
                lines.append(f"The ramp of {label} cannot be compared with it. {error}")
    return lines


def _compared(player: Player, run: Dataset, best: Solution) -> str:
    assert run.ramp
    statement, recipe = player.statement, run.recipe({})
    end = min(run.ramp.end, statement.duration[1])
    if run.joints and end <= run.joints[-1]:
        raise InputError("It ends before the last stage.")
    answer = played(player, recipe.schedule(player, end, {}))
    if not statement.fixed_duration and (stop := _best_stop(answer, recipe)) < end:
        answer = played(player, recipe.schedule(player, stop, {}))
    duration, facts = answer.schedule.duration, best._content.facts
    text = f"gives {in_view(facts, answer.objective, 4)}"
    if facts.goal != "duration":
        text += f" after {duration:.4g} {statement.model._clock}".rstrip()
    broken = unmet(answer)
    if missed := [notice for notice in broken if notice.code == "reach"]:
        return f"{text}, but {missed[0].message}"
    change = 100 * shortfall(statement, answer.objective, best.objective)
    change *= (abs(best.objective) or 1.0) / (abs(answer.objective) or np.nan)
    if np.isfinite(change) and change > 100 and answer.objective > 0 and statement.maximize:
        text += f", so the optimum is {1 + change / 100:.3g} times as high"
    elif np.isfinite(change):
        text += f", so the optimum is {abs(change):.3g} % {'better' if change >= 0 else 'worse'}"
    if duration < statement.duration[0] * (1 - 1e-6):
        return f"{text}, though it takes longer."
    return f"{text}.{f' On that ramp, {broken[0].message}' if broken else ''}"


def _best_stop(answer: Answer, recipe: Recipe) -> float:
    """Where a ramp is best cut short, of the times at which it meets the final conditions."""
    player, end = answer.player, answer.schedule.duration
    statement, times = player.statement, _PLACES * end
    finals = [r for r in statement.requirements if r.kind == "reach"]
    finals = [r for r in finals if r.stage == len(statement.phases) - 1]
    series, stops = player.named(evaluate(answer, _PLACES)), [times]
    for r in finals:
        for miss in (series[r.name] - level for level in (r.lower, r.upper)):
            k = np.flatnonzero(miss[:-1] * miss[1:] < 0)
            stops.append(times[k] + (times[k + 1] - times[k]) * miss[k] / (miss[k] - miss[k + 1]))
    times = np.concatenate(stops)
    series = player.named(evaluate(answer, times / end))
    allowed = times > max([statement.duration[0], *recipe.joints])
    for r in finals:
        values = series[r.name]
        slack = 1e-5 * np.abs(values).max()
        allowed &= np.abs(np.clip(values, r.lower, r.upper) - values) <= slack
        if r.lower == r.upper:
            allowed[: len(_PLACES)] = False
    merit = product(statement, series, times) * (1 if statement.maximize else -1)
    return float(times[np.argmax(np.where(allowed, merit, -np.inf))]) if allowed.any() else end
