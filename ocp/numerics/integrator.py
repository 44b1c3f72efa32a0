"""An adaptive integrator that shares nothing with the collocation but the model's equations.

It is Gragg's midpoint rule with Richardson extrapolation (Hairer, Norsett and Wanner, Solving
Ordinary Differential Equations I, section II.9). CasADi's own adaptive integrators take longer
over one segment than this takes over a whole schedule, and CVODES stops short of the accuracy
that a schedule near a singularity needs. CVODES does take over where the equations are stiff.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.interrupts import checkpoint
from ocp.numerics.kernel import Kernel, to_array
from ocp.numerics.lanes import LANES, Lanes
from ocp.numerics.polynomials import from_gauss, gauss
from ocp.numerics.timeline import WATCHED, Timeline, inside, within
from ocp.quiet import captured_stderr
from ocp.statement.declarations import Array, Indices

# (intervals, a row of sigmas in each) -> the inputs v there, as (interval, sigma, input)
Inputs = Callable[[Indices, Array], Array]

HIGHEST = 7  # columns of the extrapolation
_BATCH = 1024  # steps whose inputs are evaluated together
_CHAIN = 32  # and that are tried in one call
_LONG = 3000  # intervals, which repay the time that it takes to simplify a step
_STIFF = 600  # steps in one interval after which CVODES is tried,
_STILL_STIFF = 30  # and if it was needed in the one before
_HOPELESS = 1e5  # steps still to go in an interval where CVODES has failed
_ROUNDING = 1e-14  # of a state. To ask for less error in a step is to chase the inputs' last digit.
_TERMS = 16  # of the series in which CVODES receives the inputs


@dataclass(frozen=True)
class Run:
    """The state at the start and after every step."""

    times: Array
    states: Array
    edges: Indices  # the step that ends on each edge that was reached, the first included
    complete: bool
    columns: int = 0
    laboured: bool = False  # whether it gave up since it took too many steps for each interval
    leapt: bool = False  # whether CVODES made a step, within which anything may have happened


@cache
def _tableau(columns: int) -> tuple[Array, Array]:
    """The sigma of each evaluation, and a row (keep, length, weight, error weight) for it."""
    counts = 2 * np.arange(1, columns + 1)

    def weights(ns: Any) -> list[float]:
        return [float(np.prod([n * n / (n * n - m * m) for m in ns if m != n])) for n in ns]

    best, next_best = weights(counts), [0.0, *weights(counts[1:])]
    sigma, rows = [], []
    for n, a, b in zip(counts.tolist(), best, next_best, strict=True):
        for k in range(n + 1):
            # Gragg's smoothing, (y[n-1] + 2 y[n] + y[n+1]) / 4, makes the rule feel both ends.
            share = {n - 2: 0.25, n - 1: 0.5, n: 0.25}.get(k, 0.0)
            sigma.append(k / n)
            rows.append([k > 0, (2 if k else 1) / n, a * share, (a - b) * share])
    return np.array(sigma), np.array(rows, float)


def in_suitable_order(
    attempt: Callable[..., Run], intervals: int, accuracy: float, watchful: bool, columns: int = 0
) -> Run:
    """`attempt` takes the columns, and then `each` and `watchful` as `Integrator.run` does.

    Short or rough steps need less order, unless the `columns` are given. Stiff equations need no
    watching, since their explicit steps are short and those of CVODES are kept so.
    """
    easy = intervals * (accuracy / 1e-13) ** 0.125
    low = not columns and easy >= 60
    run = attempt(4 if easy < 1000 else 3, 5, False) if low else None
    if run is None or run.laboured:
        run = attempt(columns or HIGHEST, np.inf, False)
    return attempt(run.columns, np.inf, True) if watchful and not run.leapt else run


def _refined(inputs: Inputs, edges: Array, stops: Array) -> tuple[Inputs, Indices]:
    """The inputs between more stops, and the interval that each of theirs lies in."""
    parent, start, length = within(edges, stops)
    return lambda i, sigma: inputs(parent[i], start[i, None] + length[i, None] * sigma), parent


class Integrator:
    """Integrates dy/dt = rates(y, v, t, p), of which the first result counts.

    The order is twice `columns`.
    """

    def __init__(self, rates: Any, columns: int = HIGHEST) -> None:
        self._rates, self._columns, self._order = rates, columns, 2 * columns - 1
        sigma, self._table = _tableau(columns)
        # The columns share many places, and the inputs are asked for once at each.
        self._sigma, self._place = np.unique(sigma, return_inverse=True)
        self.timeline, self._implicit = Timeline(rates), dict[int, Any]()
        ny, nv, _, size = self._sizes = [rates.nnz_in(i) for i in range(4)]
        # One evaluation, folded over the tableau. The midpoint values are increments on `start`.
        carried, table = ca.SX.sym("carried", 5 * ny), ca.SX.sym("table", 4)
        given = ca.SX.sym("given", 2 + nv + size)
        start, older, newer, total, error = ca.vertsplit(carried, ny)
        keep, length, weight, error_weight = ca.vertsplit(table)
        t, h, v, p = ca.vertsplit(given, [0, 1, 2, 2 + nv, given.size1()])
        newer = keep * newer
        newest = keep * older + (length * h) * rates.call([start + newer, v, t, p])[0]
        after = [start, newer, newest, total + weight * newest, error + error_weight * newest]
        stage = ca.Function("stage", [carried, table, given], [ca.vcat(after)])
        self._step, self._stage = Kernel(stage.fold(len(sigma))), Lanes(stage)

    def run(
        self,
        edges: Array,
        inputs: Inputs,
        p: Array,
        tolerance: Array,
        *,
        start: Array | None = None,
        restarts: Array | None = None,
        relative: float = 1e-14,
        shortest: float = 1e-15,
        steps: float = np.inf,
        each: float = np.inf,
        watchful: bool = False,
    ) -> Run:
        """Integrate from `start`, or 0, across intervals of time in which the inputs are smooth.

        `tolerance` is the absolute error allowed in a step, by state; `relative` adds that
        fraction of the step's own change. It and `p` may have a row for each interval.
        `restarts` are states from which to start each interval anew. The run stops, incomplete,
        where a step that is `shortest` times the time so far is still too long, after so many
        `steps`, or once it is well behind a pace of so many for `each` interval. It is
        `watchful` if it must not step over a short pulse in smooth equations.
        """
        (ny, nv, _, size), count = self._sizes, len(edges) - 1
        tolerance = np.broadcast_to(tolerance, (count, ny))
        p, earliest = np.broadcast_to(p, (count, size)), 1e-6 * edges[-1]
        asked, edges = edges, self.timeline.stops(edges, p, watchful)
        if len(edges) > len(asked):
            inputs, parent = _refined(inputs, asked, edges)
            tolerance, p, count = tolerance[parent], p[parent], len(parent)
            steps += len(edges) - len(asked)
            if restarts is not None:
                restarts = np.where(
                    (edges[:-1] == asked[parent])[:, None], restarts[parent], np.nan
                )
        carried = np.zeros(5 * ny)
        y = carried[:ny]
        y[:] = 0.0 if start is None else start
        times, states, ends, stiff, declined = [edges[0]], [y.copy()], [0], -2, -1

        def result_of(complete: bool, laboured: bool = False) -> Run:
            reached = np.array(ends)
            if len(edges) > len(asked):
                reached = reached[np.isin(edges[: len(ends)], asked)]
            arrays = np.array(times), np.array(states), reached
            return Run(*arrays, complete, self._columns, laboured, stiff >= 0)

        def table(intervals: Indices, a: Array, b: Array) -> Array:
            left, width = edges[intervals, None], (edges[intervals + 1] - edges[intervals])[:, None]
            sigma = inside(left, width, a[:, None] + (b - a)[:, None] * self._sigma)
            given = np.empty((*sigma.shape, 2 + nv + size))
            given[..., 0], given[..., 1] = left + width * sigma, width * (b - a)[:, None]
            given[..., 2 : 2 + nv] = inputs(intervals, sigma)
            given[..., 2 + nv :] = p[intervals, None]
            return given.take(self._place, axis=1)

        def prepare(intervals: Indices, a: Array, b: Array) -> list[Any]:
            given = table(intervals, a, b)
            return list(zip(intervals.tolist(), a.tolist(), b.tolist(), given, strict=True))[::-1]

        for first in range(0, count, _BATCH):
            checkpoint()
            batch = np.arange(first, min(first + _BATCH, count))
            if restarts is None and len(batch) >= _CHAIN and steps == np.inf:
                # The rows of a long table mostly take one step each, and those need no Python.
                given = table(batch, np.zeros(len(batch)), np.ones(len(batch)))
                reached = self._chained(y, given, tolerance[batch], relative, count >= _LONG)
                done, batch = batch[: len(reached)], batch[len(reached) :]
                ends += range(len(times), len(times) + len(done))
                times += edges[done + 1].tolist()
                states += list(reached)
                y[:] = states[-1]
            pending = (
                prepare(batch, np.zeros(len(batch)), np.ones(len(batch))) if len(batch) else []
            )
            while pending:
                if len(times) > steps:
                    return result_of(False)
                if len(times) > each * (len(ends) + 200):
                    return result_of(False, laboured=True)
                i, a, b, given = pending.pop()
                if restarts is not None and a == 0 and not np.isnan(restarts[i, 0]):
                    y[:] = restarts[i]
                result, h = self._step(carried, self._table, given)[0], given[0, 1]
                change, sizes = result[3 * ny : 4 * ny], np.abs(result[3 * ny :])
                allowed = tolerance[i] + relative * sizes[:ny] + _ROUNDING * np.abs(y)
                excess = (sizes[ny:] / allowed).max()
                if declined == i:  # not stiff after all, as an oscillation is not
                    if 1 - a > _HOPELESS * (b - a):
                        return result_of(False)
                elif len(times) - ends[-1] > (_STILL_STIFF if stiff == i - 1 else _STIFF):
                    rest = self._stiff(edges, i, a, y, inputs, p[i], tolerance[i])
                    if np.isfinite(rest).all():
                        pending, stiff = [step for step in pending if step[0] != i], i
                        change, excess, b = rest - y, 0.0, 1.0
                    else:
                        declined = i
                if excess <= 1:
                    y += change
                    times.append(edges[i] * (1 - b) + edges[i + 1] * b)
                    states.append(y.copy())
                    if b == 1:
                        ends.append(len(times) - 1)
                elif h > shortest * max(times[-1], earliest):
                    pieces = min(2 + int(excess ** (1 / self._order)), 6) if excess < np.inf else 4
                    cuts = np.append(a + (b - a) / pieces * np.arange(pieces), b)
                    pending += prepare(np.full(pieces, i), cuts[:-1], cuts[1:])
                else:
                    return result_of(False)
        return result_of(True)

    def _chained(
        self, y: Array, given: Array, tolerance: Array, relative: float, long: bool
    ) -> Array:
        """The states after whole steps, for as long as each is accurate."""
        ny, reached = len(y), [y[None]]
        chain = self._simplified_chain if long else self._chain
        for first in range(0, len(given) - _CHAIN + 1, _CHAIN):
            own = slice(first, first + _CHAIN)
            states, change, error = (
                x.reshape(_CHAIN, ny) for x in chain(reached[-1][-1].copy(), given[own])
            )
            allowed = tolerance[own] + relative * np.abs(change) + _ROUNDING * np.abs(states)
            good = (np.abs(error) <= allowed).all(axis=1)
            reached.append(states[np.logical_and.accumulate(good)])
            if not good.all():
                break
        return np.concatenate(reached)[1:]

    @cached_property
    def _chain(self) -> Kernel:
        y = ca.MX.sym("y", self._sizes[0])
        given = ca.MX.sym("given", *self._step.function.size_in(2))
        return Kernel(ca.Function("step", [y, given], self._stepped(y, given)).mapaccum(_CHAIN))

    @cached_property
    def _simplified_chain(self) -> Kernel:
        """A step is one expression here, so what is constant in it is computed once."""
        y = ca.SX.sym("y", self._sizes[0])
        given = ca.SX.sym("given", *self._step.function.size_in(2))
        alike = ca.repmat(given[:, 0], 1, given.size2())  # a column is (t, h, v, p)
        for row in [0, *range(2, 2 + self._sizes[1])]:
            alike[row, :] = given[row, :]
        whole = ca.Function("step", [y, given], self._stepped(y, alike), {"cse": True})
        return Kernel(whole.mapaccum(_CHAIN))

    def _stepped(self, y: Any, given: Any) -> list[Any]:
        ny = self._sizes[0]
        carried = ca.vertcat(y, ca.DM.zeros(4 * ny))
        result = ca.densify(self._step.function(carried, self._table.T, given))
        return [y + result[3 * ny : 4 * ny], result[3 * ny : 4 * ny], result[4 * ny :]]

    def run_together(
        self,
        edges: Array,
        inputs: Inputs,
        p: Array,
        tolerance: Array,
        relative: Array | float,
        steps: int,
        widths: Array | None = None,
    ) -> Array | None:
        """(edge, system, state) of many systems that differ only in p, on common steps.

        `p` is (interval, system, parameter). It is None if so many `steps` do not do, if one system
        blows up, or if their equations jump at different times. If the equations do not hold the
        time, each interval may have other `widths` for each system.
        """
        if self.timeline.differs(p, axis=1):
            return None
        asked, edges = edges, self.timeline.stops(edges, p[:, 0], watchful=True)
        parent = np.arange(len(edges) - 1)
        if len(edges) > len(asked):
            inputs, parent = _refined(inputs, asked, edges)
            steps += len(edges) - len(asked)
        (ny, nv, _, size), count = self._sizes, p.shape[1]
        carried, given = (
            np.zeros((count, 5 * ny)),
            np.empty((count, len(self._place), 2 + nv + size)),
        )
        y, own, back = carried[:, :ny], np.minimum(self._sigma, 1 - 1e-13), self._place
        states = [y.copy()]
        for i, (left, width) in enumerate(zip(edges, np.diff(edges), strict=False)):
            checkpoint()
            given[..., 2 + nv :], a, h = p[parent[i], :, None], 0.0, 1.0
            while a < 1:
                sigma = inside(left, width, a + h * own)
                given[..., 0] = left + width * sigma[back]
                given[..., 1] = h * (width if widths is None else widths[i, :, None])
                v = inputs(np.array([i]), sigma[None])
                given[..., 2 : 2 + nv] = v[:, back] if v.shape[1] > 1 else v
                result = self._steps(carried, given)
                change, error = result[:, 3 * ny : 4 * ny], np.abs(result[:, 4 * ny :])
                allowed = tolerance + relative * np.abs(change) + _ROUNDING * np.abs(y)
                shorter = (error / allowed).max() ** (1 / self._order)
                if shorter <= 1:
                    y += change
                    a += h
                    h *= 2 if a % (2 * h) == 0 and shorter < 0.6 else 1
                else:
                    h /= 4 if shorter > 2 else 2
                if (steps := steps - 1) < 0 or h < 1e-6:
                    return None
            states.append(y.copy())
        return np.array(states)[np.isin(edges, asked)]

    def _steps(self, carried: Array, given: Array) -> Array:
        """One step of each system. `given` is (system, evaluation, entry)."""
        count, evaluations, _ = given.shape
        if not self._stage.serve(count, evaluations):
            return self._step.each(count, carried, self._table.ravel(), given.reshape(count, -1))[0]
        lanes = np.minimum(np.arange(count + -count % LANES), count - 1).reshape(-1, LANES)
        arguments = carried[lanes], given[lanes].transpose(0, 2, 1, 3)
        first, last = (x.reshape(len(lanes), -1) for x in arguments)
        table = self._table.repeat(LANES, axis=0).ravel()
        return self._wide.each(len(lanes), first, table, last)[0].reshape(lanes.size, -1)[:count]

    @cached_property
    def _wide(self) -> Kernel:
        return Kernel(self._stage.wide.fold(len(self._place)))

    def _stiff(
        self,
        edges: Array,
        interval: int,
        a: float,
        y: Array,
        inputs: Inputs,
        p: Array,
        tolerance: Array,
    ) -> Array:
        """The state at the end of an interval, from sigma = a; NaN if CVODES fails too."""
        sigma, width = gauss(_TERMS)[0], edges[interval + 1] - edges[interval]
        v = inputs(np.array([interval]), a + (1 - a) * sigma[None])[0]
        span = [edges[interval] + a * width, (1 - a) * width]
        scale = tolerance * 1e12  # CVODES takes one tolerance for all states
        samples = self.timeline.timed * WATCHED * span[1] / (edges[-1] - edges[0])
        fewest = 4 ** int(np.ceil(np.log(max(samples, 1)) / np.log(4)))  # so that few are built
        series = (from_gauss(_TERMS) @ v).ravel()
        try:
            with captured_stderr():
                given = np.concatenate([span, scale, series, p])
                return to_array(self._cvodes(fewest)(x0=y / scale, p=given)["xf"]) * scale
        except RuntimeError:
            checkpoint()
            return np.full(len(y), np.nan)

    def _cvodes(self, fewest: int) -> Any:
        """It takes at least so many steps."""
        if fewest in self._implicit:
            return self._implicit[fewest]
        ny, nv, _, size = self._sizes
        sizes = [1, 1, ny, nv * _TERMS, size]
        x, sigma, given = ca.SX.sym("x", ny), ca.SX.sym("sigma"), ca.SX.sym("given", sum(sizes))
        t, h, scale, series, p = ca.vertsplit(given, np.cumsum([0, *sizes]).tolist())
        basis = [ca.SX(1), 2 * sigma - 1]
        while len(basis) < _TERMS:
            basis.append(2 * basis[1] * basis[-1] - basis[-2])
        v = ca.mtimes(ca.reshape(series, nv, _TERMS), ca.vcat(basis))
        rates = h * self._rates.call([x * scale, v, t + h * sigma, p])[0] / scale
        options = {"abstol": 1e-12, "reltol": 1e-13, "max_num_steps": 50000 + fewest}
        options |= {"max_step_size": 1 / fewest} if fewest > 1 else {}
        options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
        equations = {"x": x, "t": sigma, "p": given, "ode": rates}
        self._implicit[fewest] = ca.integrator("stiff", "cvodes", equations, 0, 1, options)
        return self._implicit[fewest]
