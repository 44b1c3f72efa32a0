"""Recognise that a problem has no optimum, and say why."""

import numpy as np

from ocp.errors import SolveError
from ocp.methods.optimum import Optimum
from ocp.statement.resolve import Statement
from ocp.transcription.scaling import Scales

_FASTEST = 1e-9  # of the duration: a state that changes this fast has met a singularity
_HUGE = 35.0  # e-folds of the objective, for each unit of its exponents


class Runaway(SolveError):
    """The objective can be made as good as one likes, by a singularity within the duration."""

    def __init__(self, statement: Statement) -> None:
        message = f"{statement.goal} has no optimum: the state can run away within the duration."
        super().__init__("unbounded", message)


def endless(steps: list[Optimum], first: Scales, last_chance: bool = False) -> SolveError | None:
    """Why round after round is held back by the box, if that is clear by now.

    On the `last_chance` the solver was lost on the way, and a millionfold gain is proof enough.
    """
    optimum = steps[-1]
    form, path, scales = optimum.form, optimum.path, optimum.nlp.scales
    pace = np.abs(path.state.slope().series.sum(axis=1) / scales.state).max(axis=1)
    growth = max((scales.state / first.state).max(), (scales.whole / first.whole).max())
    goal, stretch = form.statement.goal, path.duration / first.time
    weight = sum(map(abs, form.statement.powers.values()))
    gain = (steps[0].estimate.cost - optimum.estimate.cost) / weight * form.log_cost
    sudden = (path.mesh.widths / (pace + 1e-300)).min() < _FASTEST
    if sudden or (gain > _HUGE * (0.4 if last_chance else 1) and 1e-3 < stretch < 1e3):
        return Runaway(form.statement)
    if stretch < 1e-7 and _done_at_start(optimum, first):
        message = "the best duration is zero: no schedule beats doing nothing. Check the goal."
    elif stretch > 1e9 and form.statement.duration[1] == np.inf:
        message = f"{goal} improves for as long as it may go on. Give goal.duration a max."
    elif growth > 1e12 or np.abs(path.state.series[..., form.log]).max(initial=0) > 150:
        message = f"{goal} improves without limit. Bound the controls, or add limits."
    else:
        return None
    return SolveError("unbounded", message)


def _done_at_start(optimum: Optimum, first: Scales) -> bool:
    """Whether the trajectory has shrunk to a point that meets the final conditions."""
    form, path = optimum.form, optimum.path
    values = form.evaluate(form.pack(np.zeros(form.ny), optimum.controls[-1], 0.0))[1][0]
    met = ((form.lower <= values) & (values <= form.upper))[form.final].all()
    return bool(met and (np.abs(path.state.series) < 1e-5 * first.state).all())


def infeasible(optimum: Optimum) -> SolveError:
    """Name the condition that a minimum of the violation still breaks the most."""
    form, statement = optimum.form, optimum.form.statement
    i, over = divmod(int(np.argmax(optimum.slacks)), 2)
    condition, miss = form.conditions[i], optimum.slacks.max() * optimum.nlp.scales.condition[i]
    ends = form.upper[i] + np.array([0, miss]) if over else form.lower[i] - np.array([0, miss])
    wanted, nearest = np.exp(ends) if condition.log else ends
    unit = statement.model._quantities[condition.name].unit
    if condition.kind == "rate" and statement.model._clock:
        unit = f"{unit or 1}/s"
    stated = [f"goal.reach.{name}" for name in statement.reach]
    stated += [f"limits.{name}" for name in statement.limits]
    stated += [f"limits.{name}.rate" for name in statement.rates]
    others = ", ".join(key for key in stated if key != condition.key)
    subject = condition.key if condition.key in stated else f"the model's bound on {condition.name}"
    return SolveError(
        "infeasible",
        f"{subject} cannot be met{' together with ' * bool(others)}{others}: it asks for "
        f"{f'{wanted:.6g} {unit}'.strip()}, and the nearest schedule that was found gives "
        f"{f'{nearest:.6g} {unit}'.strip()}. Relax it, or allow another duration.",
    )
