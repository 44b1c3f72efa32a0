"""Integrate the lanes of a bundle, on the steps that served for the last values of the unknowns.

A search moves little from one trial to the next, so those steps mostly serve again, and all of
them are taken in one call. The error of each is still checked, and one that fails is split. A lane
that this does not settle is stiff, or blows up, and goes to the integrator that looks at each step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ocp.fitting.bundles import Bundle
from ocp.fitting.dense import CROWD, Grid, grid
from ocp.fitting.steps import NODES, ORDER
from ocp.fitting.variational import Equations
from ocp.numerics.integrator import Run, in_suitable_order
from ocp.numerics.timeline import MARGIN, Timeline
from ocp.statement.declarations import Array, Indices, Mask

Completion = Callable[[Array, Indices], Array]  # (signals, row of p) -> the inputs (s, v)

_SHORTEST = 1e-11  # step, over the time so far, at which a trajectory is taken to have blown up
_ROUNDS = 10  # of splitting, at most
_PIECES = 4  # into which one round splits a step, at most
_SPARE = 300  # steps that a lane may have, beyond _PIECES for each interval
_SHARED = 1200  # and more, shared among the lanes, since each would waste them on a blow-up


class Steps(NamedTuple):
    """Those of a lane follow one another, from t = 0."""

    lane: Indices
    interval: Indices
    span: Array  # (step, left and right)

    def where(self, kept: Mask | Indices) -> "Steps":
        return Steps(self.lane[kept], self.interval[kept], self.span[kept])

    def split(self, pieces: Indices) -> "Steps":
        parent = np.repeat(np.arange(len(pieces)), pieces)
        place = np.arange(len(parent)) - (np.cumsum(pieces) - pieces)[parent]
        lane, interval, span = self.where(parent)
        share = (place[:, None] + np.arange(2)) / pieces[parent, None]
        return Steps(lane, interval, span[:, :1] * (1 - share) + span[:, 1:] * share)


def _joined(parts: list[Steps]) -> Steps:
    return Steps(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass
class Mesh:
    """What the integrations so far have found out."""

    edges: Array
    steps: Steps
    hard: Mask  # the lanes that need the other integrator

    @classmethod
    def between(cls, edges: Array, hard: Mask) -> "Mesh":
        lane, interval = np.indices((len(hard), len(edges) - 1)).reshape(2, -1)
        return cls(edges, Steps(lane, interval, edges[interval[:, None] + np.arange(2)]), hard)


@dataclass
class Course:
    """A bundle, and where its integration stops."""

    bundle: Bundle
    p: Array  # (set of parameters, stage, p)
    stops: Array  # the times, and the recipe's breaks
    grid: Grid | None  # which takes the place of those, if the times are crowded
    mesh: Mesh
    guarded: bool = False  # once a derivative has been no number where the state was one

    @classmethod
    def of(
        cls, bundle: Bundle, p: Array, timeline: Timeline, free: list[int], hard: bool
    ) -> "Course":
        """`free` are the places of the unknowns in p."""
        cuts = bundle.first.breaks(bundle.times[-1])
        if timeline.parameters[free].any() or timeline.differs(p, axis=0):
            hard = True  # the equations jump at other times in each lane, or in each trial
        else:
            stage = np.searchsorted(bundle.first.joints, cuts[:-1], "right")
            cuts = timeline.stops(cuts, p[0, stage], watchful=False)
        stops = np.union1d(cuts, bundle.times)
        crowded = grid(bundle.times, cuts) if len(bundle.times) > CROWD else None
        crowded = crowded if crowded and len(crowded.nodes) else None
        mesh = Mesh.between(crowded.edges if crowded else stops, np.full(len(bundle.recipes), hard))
        return cls(bundle, p, stops, crowded, mesh)

    def rows(self, lane: Indices, times: Array) -> Indices:
        stage = np.searchsorted(self.bundle.first.joints, times, "right")
        return self.bundle.rows(lane, stage, self.p.shape[1])


class Trajectories(NamedTuple):
    states: Array  # (time, lane, state); NaN beyond a blow-up
    extent: Array  # the largest size of each state
    work: int  # the most steps that a lane needed, beyond one for each interval


@dataclass(frozen=True)
class Flow:
    """The equations on one course. `p` has a row for each set of parameters in each stage.

    A step may be off by the `tolerance`, and by `relative` times its own change. A hard lane is
    given up after `work` extra steps.
    """

    equations: Equations
    course: Course
    complete: Completion
    p: Array
    tolerance: Array
    relative: float
    work: float
    watchful: bool  # of short pulses, on the hard lanes

    def at_times(self) -> Trajectories:
        course, mesh = self.course, self.course.mesh
        while dense := course.grid:
            y, extent, work = self._run(mesh)
            if np.isnan(y[-1]).any():
                # Only a stop at every time tells which of them are reached.
                mesh = Mesh.between(course.stops, mesh.hard | np.isnan(y[-1]).any(axis=1))
                break
            states, errors = dense.states(y.reshape(len(y), -1), self._rates(dense, y))
            allowed = np.tile(100 * (self.tolerance + self.relative * extent), y.shape[1])
            rough = np.asarray(~(errors <= allowed).all(axis=1))
            if not rough.any():
                return Trajectories(states.reshape(-1, *y.shape[1:]), extent, work)
            finer = dense.halved(rough)
            course.grid = finer if len(finer.nodes) else None
            course.mesh = mesh = Mesh.between(finer.edges, mesh.hard)
        y, extent, work = self._run(mesh)
        return Trajectories(y[np.searchsorted(mesh.edges, course.bundle.times)], extent, work)

    def _run(self, mesh: Mesh) -> Trajectories:
        """The states at the mesh's edges. It keeps the steps that were found."""
        lanes, intervals = len(mesh.hard), len(mesh.edges) - 1
        y = np.full((intervals + 1, lanes, len(self.tolerance)), np.nan)
        y[0], extent, left = 0.0, 0 * self.tolerance, np.full(lanes, intervals > 0)
        steps, settled = mesh.steps.where(~mesh.hard[mesh.steps.lane]), []
        most = _PIECES * intervals + _SPARE + _SHARED // lanes
        for _ in range(_ROUNDS):
            if not len(steps.lane):
                break
            after, excess = self._take(steps)
            failed = ~(excess <= 1)
            good = np.bincount(steps.lane, failed, lanes)[steps.lane] == 0
            ends = good & (steps.span[:, 1] == mesh.edges[steps.interval + 1])
            y[steps.interval[ends] + 1, steps.lane[ends]] = after[ends]
            extent = np.maximum(extent, np.abs(after[good]).max(axis=0, initial=0))
            left[steps.lane[good]] = False
            settled.append(steps.where(good))
            if good.all():
                break
            needed = np.fmin(1.2 * excess ** (1 / ORDER) + 1, _PIECES)
            pieces = np.where(failed, needed, 1).astype(np.intp)
            few = np.bincount(steps.lane, pieces)[steps.lane] <= most
            steps = steps.where(~good & few).split(pieces[~good & few])
        mesh.steps = _joined([*settled, mesh.steps.where(left[mesh.steps.lane])])
        work = int(np.bincount(mesh.steps.lane, minlength=1).max()) - intervals
        for lane in np.flatnonzero(left).tolist():
            run = self._run_alone(lane, mesh.edges)
            y[: len(run.edges), lane] = run.states[run.edges]
            extent = np.maximum(extent, np.abs(run.states).max(axis=0))
            work = max(work, len(run.times) - len(run.edges))
            mesh.hard[lane] |= run.complete  # a blow-up belongs to one trial, but stiffness stays
        return Trajectories(y, extent, work)

    def _take(self, steps: Steps) -> tuple[Array, Array]:
        """The state after each step, and its error over that allowed."""
        steady = self.course.bundle.first.ramp is None
        v, rows = self._inputs(steps.lane, steps.span, NODES[:1] if steady else NODES)
        stepper = self.equations.stepper(steady, self.course.guarded)
        after, change, error = stepper(steps.span, v, self.p[rows])
        if not self.course.guarded and np.isnan(after).any():
            sound = (error <= self.tolerance)[:, : self.equations.states].all(axis=1)
            if np.isnan(after[sound]).any():
                self.course.guarded = True
                return self._take(steps)
        excess = error / (self.tolerance + self.relative * np.abs(change))
        return after, np.where(np.isfinite(after), excess, np.inf).max(axis=1)

    def _run_alone(self, lane: int, edges: Array) -> Run:
        def attempt(columns: int, each: float, watchful: bool) -> Run:
            return self.equations.integrator(columns).run(
                edges,
                partial(self._inputs_alone, lane, edges),
                self.p[self.course.rows(np.full(len(edges) - 1, lane), edges[:-1])],
                self.tolerance,
                relative=self.relative,
                shortest=_SHORTEST,
                steps=len(edges) + self.work,
                each=each,
                watchful=watchful,
            )

        return in_suitable_order(attempt, len(edges), self.relative, self.watchful)

    def _inputs_alone(self, lane: int, edges: Array, intervals: Indices, sigma: Array) -> Array:
        span = edges[intervals[:, None] + np.arange(2)]
        return self._inputs(np.full(len(span), lane), span, sigma)[0]

    def _rates(self, dense: Grid, y: Array) -> Array:
        """At the nodes of each crowded piece, and from within that piece."""
        nodes, lanes = dense.nodes, y.shape[1]
        edge, interval = (x.repeat(lanes) for x in (nodes, np.minimum(nodes, nodes[:, -2:-1])))
        lane, span = np.arange(len(edge)) % lanes, dense.edges[interval[:, None] + np.arange(2)]
        v, rows = self._inputs(lane, span, (edge - interval)[:, None].astype(float))
        times = dense.edges[edge] * (1 + np.where(edge > interval, -MARGIN, MARGIN))
        given = y[edge, lane], v[:, 0], times[:, None], self.p[rows]
        return self.equations.rates.each(len(edge), *given)[0].reshape(*nodes.shape, -1)

    def _inputs(self, lane: Indices, span: Array, sigma: Array) -> tuple[Array, Indices]:
        """(span, sigma, input), with each span's end approached from within; and its row of p."""
        left, right, count = span[:, :1], span[:, 1:], sigma.shape[-1]
        times = np.minimum(left + (right - left) * sigma, np.nextafter(right, 0))
        rows = self.course.rows(lane, span[:, 0])
        signals = self.course.bundle.signals_at(lane.repeat(count), times.ravel())
        inputs = self.complete(signals, rows.repeat(count))
        return inputs.reshape(*times.shape, inputs.shape[1]), rows
