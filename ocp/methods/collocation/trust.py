"""Solve a transcription within a box around the trajectory that it was built on.

A polynomial can step across a pole of the true solution, so the discretised problem has false
optima, as good as one likes. They lie far from any trajectory that the mesh resolves, and the
box keeps the solver near one that it does.
"""

from dataclasses import dataclass, replace

import numpy as np

from ocp.methods.collocation.tuning import TUNING
from ocp.scheme.estimate import residuals
from ocp.scheme.point import FREE, STEPS
from ocp.scheme.radau import Transcription
from ocp.solvers.newton import newton
from ocp.solvers.nlp import Data, Iterate, Outcome
from ocp.solvers.options import Request
from ocp.solvers.plugins import minimise
from ocp.statement.declarations import Array

_COLLAPSED = 0.1  # of the length that it started with
_LEVEL = 1e-6  # a slope of the cost by a length, which is as good as none
_SHIFT = 1e-3  # of a length: how far a junction with such a slope may be from its place


@dataclass(frozen=True)
class Box:
    log: float = TUNING.log_box  # how far a log state or a coordinate may move
    linear: float = TUNING.linear_box  # how far anything else may, in its own scales

    def wider(self) -> "Box":
        return Box(min(1.5 * self.log, Box.log), min(3 * self.linear, 1e3))

    def narrower(self) -> "Box":
        return Box(max(self.log / 2, 0.4), max(self.linear / 4, 0.3))


@dataclass(frozen=True)
class Minimum:
    outcome: Outcome
    data: Data  # without the box
    walls: Array  # for each variable, the side on which the box holds it back, or 0
    strict: bool = False  # whether Newton's method confirmed that it is no saddle, and not flat
    tight: bool = False  # whether it took a tight tolerance to tell which bounds press

    @property
    def boxed(self) -> bool:
        """Then it is a step, and not yet a minimum."""
        return bool(self.walls.any())


def _boxed_in(scheme: Transcription, data: Data, centre: Iterate, box: Box) -> Data:
    form, point, mesh, w = scheme.form, scheme.form.point, scheme.mesh, centre.w
    radius, sides, log, linear = np.full(scheme.size, np.inf), 0 * w, box.log, box.linear
    if scheme.scales.fading.any() and (point.kinds == FREE).any():
        # The state sets where a control has any effect, and a node left behind there is lost.
        log, linear = min(log, 1.0), min(linear, 1.0)
    radius[scheme.states] = np.where(point.log, log, linear) / point.feeds_back
    radius[scheme.statics] = [box.log / 2 if x.log else box.linear for x in point.program.statics]
    for j, (columns, basis) in enumerate(zip(scheme.controls, scheme.bases, strict=True)):
        phase = mesh.phase[basis.segment]
        sides[columns] = scheme.scales.fading[basis.segment, j]
        wide = box.linear * scheme.scales.whole[phase, j] / scheme.unit[columns]
        bounded = (form.bounds[:, 1] - form.bounds[:, 0] < np.inf)[phase, j]
        # Far out, a coordinate has to follow the states by factors, as eta does at a parked field.
        near = box.log * np.maximum(np.abs(w[columns]) / TUNING.far, 1)
        radius[columns] = np.where(point.local[phase, j], near, np.where(bounded, np.inf, wide))
        # A guess of a coordinate does not know where a condition starts it.
        radius[columns] *= 1 + (point.local & point.started & (point.kinds < STEPS))[phase, j]
    w = np.clip(w, data.lower, data.upper)
    lower = w - np.where(sides < 0, np.minimum(radius, Box.log), radius)
    upper = w + np.where(sides > 0, np.minimum(radius, Box.log), radius)
    lengths, stretch = w[scheme.lengths], max(1 + box.linear / 4, 1.5)
    lower[scheme.lengths], upper[scheme.lengths] = lengths / stretch, lengths * stretch
    if len(lengths) > 1:  # a short span is resolved however it changes
        short = scheme.unit[scheme.lengths] < 0.1 * scheme.scales.time
        lower[scheme.lengths] /= np.where(short | bool(mesh.arcs), TUNING.shrink / stretch, 1)
        upper[scheme.lengths] += 0.02 * scheme.scales.time / scheme.unit[scheme.lengths]
    lower, upper = (np.clip(x, data.lower, data.upper) for x in (lower, upper))
    return replace(data, lower=lower, upper=upper)


def _minimise(scheme: Transcription, data: Data, start: Iterate, request: Request) -> Outcome:
    """IPOPT gets each slack in units of its cost.

    It starts the multiplier of every bound at 1 or less. The rest of a penalty would go into those
    of the rows, and spoil the Hessian for some ten iterations.
    """
    if request.solver != "ipopt":
        return minimise(scheme.nlp, data, start, request)
    price, p = np.ones(scheme.size), data.p.copy()
    price[scheme.slacks] = data.gradient[scheme.slacks]
    p[len(scheme.form.p) :][: len(scheme.linear.values)] /= price[scheme.linear.columns]
    priced = replace(data, p=p, gradient=data.gradient / price)
    found = minimise(scheme.nlp, priced, start.times(price), request)
    iterate, pressing = found.iterate.times(1 / price), found.pressing.times(1 / price)
    return replace(found, iterate=iterate, pressing=pressing)


def _junctions_held(scheme: Transcription, data: Data, start: Iterate) -> Outcome | None:
    """A minimum with smooth junctions left where they are, if moving them would gain nothing.

    The cost changes with the cube of such a junction's shift, so Newton's method wanders there.
    """
    mesh = scheme.mesh
    if not mesh.arcs:
        return None
    free = ~mesh.arcs.sides[:-1].any(axis=1)
    held = scheme.lengths[mesh.span[:-1][free & mesh.arcs.smooth[1:]]]
    if not held.size:
        return None
    lower, upper = data.lower.copy(), data.upper.copy()
    lower[held] = upper[held] = start.w[held]
    found = newton(scheme.nlp, replace(data, lower=lower, upper=upper), start)
    if found is None or (slope := np.abs(found.on_bounds[held]).sum()) > _LEVEL:
        return None
    found.on_bounds[held] = 0
    return Outcome(found, found, True, gap=float(slope) * _SHIFT)


def solve_boxed(
    scheme: Transcription,
    free: Data,
    start: Iterate,
    box: Box,
    request: Request,
    near: bool = False,
    only_conditions: bool = False,
    crowded: bool = False,
) -> Minimum:
    """`near` says that the start is a minimum on another mesh, with its multipliers. If that one
    was `crowded` with rows that nearly repeat each other, only a tight tolerance tells them apart.

    If `only_conditions` matter, any point that meets them will do.
    """
    data, nlp, point, spent = _boxed_in(scheme, free, start, box), scheme.nlp, scheme.form.point, 0

    def minimum(outcome: Outcome, strict: bool = False) -> Minimum:
        force, w = outcome.iterate.on_bounds, outcome.iterate.w
        above = (force > np.maximum(data.upper - w, 1e-10)) & (data.upper < free.upper)
        below = (-force > np.maximum(w - data.lower, 1e-10)) & (data.lower > free.lower)
        if scheme.mesh.arcs:  # the barrier keeps an arc that is not wanted off its wall
            below[scheme.lengths] |= (w < _COLLAPSED)[scheme.lengths] & (data.lower > free.lower)[
                scheme.lengths
            ]
        walls = (above * 1.0 - below) * outcome.converged
        return Minimum(replace(outcome, iterations=spent), free, walls, strict)

    def run(start: Iterate, tolerance: float, barrier: float, share: int = 1) -> Outcome:
        nonlocal spent
        iterations = request.iterations // share
        asked = replace(request, tolerance=tolerance, barrier=barrier, iterations=iterations)
        outcome = _minimise(scheme, data, start, asked)
        spent += outcome.iterations
        return outcome

    def polished(start: Iterate) -> Minimum | None:
        found, missed = None, scheme.slacks[start.w[scheme.slacks] > 0]
        if missed.size and not start.on_bounds.any():
            # On a curved condition the first step overshoots, though the slack ends positive.
            lower = data.lower.copy()
            lower[missed] = -np.inf
            found = newton(nlp, replace(data, lower=lower), start)
        if not (found and (found.w[missed] >= 0).all()):
            found = newton(nlp, data, start)
        outcome = Outcome(found, found, True) if found else _junctions_held(scheme, data, start)
        return minimum(outcome, strict=True) if outcome else None

    def finished(tight: Outcome) -> Minimum:
        found = polished(tight.pressing) or minimum(replace(tight, iterate=tight.pressing))
        return replace(found, tight=True)

    if scheme.mesh.survey:
        request = replace(request, gap=1e-10)
        outcome = run(start, 1e-8, 1e-4)
        # An objective far below its scale is lost in the barrier, and so is what presses.
        faint = not scheme.form.log_cost and abs(outcome.iterate.w[scheme.cost[0]]) < 1e-3
        if faint and outcome.converged and not only_conditions:
            tight = run(outcome.iterate, 1e-12, 1e-9, 4)
            outcome = tight if tight.converged else outcome
        return minimum(outcome)
    attempts = [(1e-11, 6), (1e-9, 6)] if scheme.mesh.arcs else [(1e-12, 4), (1e-10, 4)]
    for tolerance, share in attempts if near and crowded else ():
        if (outcome := run(start, tolerance, 1e-6, share)).converged:
            return finished(outcome)
    if near and (result := polished(start)):
        return result
    # Newton's method finishes the work, and needs more only to be told which bounds press.
    easy = point.local.all() and scheme.form.statement.plain and not scheme.mesh.arcs
    tolerance, barrier = (1e-4, 1e-5) if easy else (1e-6, 1e-6 if near else 1e-4)
    if scheme.mesh.arcs:  # a barrier weighs every node alike, and would stretch the short arcs
        tolerance, barrier = 1e-7, 1e-6
    outcome = run(start, tolerance, barrier, 4 if scheme.mesh.arcs else 1)
    rough = minimum(outcome)
    met = only_conditions and outcome.iterate.w[scheme.slacks].sum() < 1e-8
    if met or rough.boxed or not outcome.converged:
        return rough
    if result := polished(outcome.pressing):
        return result
    if residuals(scheme.form, scheme, scheme.unpack(outcome.iterate))[1].max() > 10 * TUNING.coarse:
        return minimum(replace(outcome, iterate=outcome.pressing))  # the mesh will change anyway

    # It is a saddle point, a flat minimum, or unsure which bounds press. A nudge leaves the first,
    # and a tight tolerance serves for the others. Round-off can put the tightest out of reach.
    w = outcome.iterate.w.copy()
    for columns, basis in zip(scheme.controls, scheme.bases, strict=True):
        w[columns] += 1e-2 * np.cos(1 + 2 * basis.places)
    w[scheme.statics] += 1e-2
    # The nudge may break many limits, and from there a low barrier lets the solver only crawl.
    for (tolerance, share), first in zip(attempts, (1e-6, barrier), strict=True):
        tight = run(replace(outcome.iterate, w=w), tolerance, first, share)
        if tight.converged:
            return finished(tight)
    return minimum(replace(outcome, iterate=outcome.pressing))
