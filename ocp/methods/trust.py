"""One round: solve a transcription within a box around the trajectory that it was built on.

A polynomial can step across a pole of the true solution, so the discretised problem has false
optima, as good as one likes. They lie far from any trajectory that the mesh resolves, and the
box keeps the solver near one that it does.
"""

from dataclasses import dataclass, replace

import numpy as np

from ocp.solvers.newton import Newton
from ocp.solvers.nlp import Outcome, minimise
from ocp.transcription.transcription import Data, Iterate, Transcription


@dataclass(frozen=True)
class Box:
    log: float = 3.0  # how far a log state or a coordinate may move
    linear: float = 10.0  # how far anything else may, in its own scales

    def wider(self) -> "Box":
        return Box(min(1.5 * self.log, Box.log), min(3 * self.linear, 1e3))

    def narrower(self) -> "Box":
        return Box(max(self.log / 2, 0.4), max(self.linear / 4, 0.3))


@dataclass(frozen=True)
class Round:
    outcome: Outcome
    boxed: bool = False  # the box holds it back, so it is a step and not yet a minimum
    newton: Newton | None = None  # if Newton's method confirmed a strict minimum


def _boxed_in(nlp: Transcription, data: Data, centre: Iterate, box: Box) -> Data:
    form, w = nlp.form, centre.w
    radius = np.full(nlp.size, np.inf)
    feeds_back = np.resize(form.physics.feeds_back, form.ny)
    log, linear = box.log, box.linear
    if nlp.scales.fading.any() and "free" in form.forms:
        # The state sets where a control has any effect, and a node left behind there is lost.
        log, linear = min(log, 1.0), min(linear, 1.0)
    radius[nlp.states] = np.where(form.log, log, linear) / feeds_back
    sides = np.zeros(nlp.size)
    for j, (columns, basis) in enumerate(zip(nlp.controls, nlp.bases, strict=True)):
        sides[columns] = nlp.scales.fading[basis.segment, j]
        if form.in_coordinate[j]:
            radius[columns] = box.log
        elif form.bounds[1, j] - form.bounds[0, j] == np.inf:
            radius[columns] = box.linear * nlp.scales.whole[j] / nlp.unit[columns]
    lower = w - np.where(sides < 0, np.minimum(radius, Box.log), radius)
    upper = w + np.where(sides > 0, np.minimum(radius, Box.log), radius)
    times = w[nlp.times]
    room = 0.45 * np.diff(np.append(0.0, times))  # breaks must not pass each other
    lower[nlp.times], upper[nlp.times] = times - room, times + np.append(room[1:], times[-1])
    if len(times) == 1:
        stretch = max(1 + box.linear / 4, 1.5)
        lower[nlp.times], upper[nlp.times] = times / stretch, times * stretch
    return replace(
        data,
        lower=np.clip(lower, data.lower, data.upper),
        upper=np.clip(upper, data.lower, data.upper),
    )


def solve_round(
    nlp: Transcription,
    start: Iterate,
    box: Box,
    solver: str,
    near: bool,
    only_conditions: bool = False,
) -> Round:
    """`near` says that the start is a minimum on another mesh, with its multipliers.

    If `only_conditions` matter, any point that meets them will do.
    """
    free = nlp.data(nlp.form)
    data = _boxed_in(nlp, free, start, box)

    def held(iterate: Iterate) -> bool:
        above = (iterate.on_bounds > 1e-10) & (data.upper < free.upper)
        below = (iterate.on_bounds < -1e-10) & (data.lower > free.lower)
        return bool((above | below).any())

    newton = Newton(nlp) if near else None
    if newton and (polished := newton(data, start)):
        return Round(Outcome(polished, True, "", 0), held(polished), newton=newton)
    # Newton's method finishes the work, and needs more only to be told which bounds press.
    smooth = not nlp.form.conditions and nlp.form.in_coordinate.all()
    tolerance, barrier = (1e-4, 1e-5) if smooth else (1e-6, 1e-6 if near else 1e-4)
    outcome = minimise(nlp, data, start, solver, tolerance, barrier)
    if only_conditions and outcome.converged and outcome.iterate.w[nlp.slacks].sum() < 1e-8:
        return Round(outcome)
    if not outcome.converged or held(outcome.iterate):
        return Round(outcome, outcome.converged)
    newton = newton or Newton(nlp)
    if polished := newton(data, outcome.iterate):
        return Round(replace(outcome, iterate=polished, gap=0.0), held(polished), newton=newton)

    # It is a saddle point, a flat minimum, or unsure which bounds press. A nudge leaves the first,
    # and a tight tolerance serves for the others.
    w = outcome.iterate.w.copy()
    for columns, basis in zip(nlp.controls, nlp.bases, strict=True):
        w[columns] += 1e-2 * np.cos(1 + 2 * basis.places)
    for tolerance in (1e-12, 1e-10, 1e-8):
        tight = minimise(nlp, data, replace(outcome.iterate, w=w), solver, tolerance, 1e-6)
        if tight.converged:
            if polished := newton(data, tight.iterate):
                return Round(
                    replace(tight, iterate=polished, gap=0.0), held(polished), newton=newton
                )
            return Round(tight, held(tight.iterate))
    return Round(tight)
