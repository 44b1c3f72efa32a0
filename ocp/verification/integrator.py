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
from ocp.quiet import captured_stderr
from ocp.statement.declarations import Array, Indices
from ocp.transcription.kernel import Kernel, to_array
from ocp.transcription.physics import Physics
from ocp.transcription.polynomials import gauss, interpolation

# (intervals, a row of sigmas in each) -> the controls there, as (interval, sigma, control)
Schedule = Callable[[Indices, Array], Array]

_BATCH = 1024  # steps whose controls are evaluated together
_STIFF = 600  # steps in one interval after which CVODES is tried
_TERMS = 16  # of the series in which CVODES receives the controls


@dataclass(frozen=True)
class Run:
    """The state at the start and after every step."""

    times: Array
    states: Array
    edges: Indices  # the step that ends on each edge that was reached, the first included
    complete: bool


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


class Integrator:
    """Integrates one shot of a model. The order is twice `columns`."""

    def __init__(self, physics: Physics, columns: int = 7) -> None:
        self._physics, self._order = physics, 2 * columns - 1
        self._sigma, self._table = _tableau(columns)
        ny, nu = physics.sizes
        # One evaluation, folded over the tableau. The midpoint values are increments on `start`.
        carried, table = ca.SX.sym("carried", 5 * ny), ca.SX.sym("table", 4)
        given = ca.SX.sym("given", 2 + 2 * nu + len(physics.parameters))
        start, older, newer, total, error = ca.vertsplit(carried, ny)
        keep, length, weight, error_weight = ca.vertsplit(table)
        t, h, v, feedback, p = ca.vertsplit(given, [0, 1, 2, 2 + nu, 2 + 2 * nu, given.size1()])
        newer = keep * newer
        newest = keep * older + (length * h) * self._rates(start + newer, v, feedback, t, p)
        after = [start, newer, newest, total + weight * newest, error + error_weight * newest]
        stage = ca.Function("stage", [carried, table, given], [ca.vcat(after)])
        self._step = Kernel(stage.fold(len(self._sigma)))

    def _rates(self, y: Any, v: Any, feedback: Any, t: Any, p: Any) -> Any:
        model = self._physics.kernel.function
        if any(self._physics.coordinates):
            v = ca.if_else(feedback, model.call([y, v, t, p])[2], v)
        return model.call([y, v, t, p])[0]

    def run(
        self,
        edges: Array,
        schedule: Schedule,
        p: Array,
        tolerance: Array,
        *,
        feedback: Any = False,
        restarts: Array | None = None,
        relative: float = 1e-14,
        shortest: float = 1e-15,
        stiff: bool = True,
    ) -> Run:
        """Integrate from y = 0 across intervals of time, inside which the schedule is smooth.

        `tolerance` is the absolute error allowed in a step, by state, and perhaps by interval;
        `relative` adds that fraction of the step's own change.
        Where `feedback` is true the schedule gives a control's coordinate. `restarts` are states
        from which to start each interval anew. The run stops, incomplete, where a step that is
        `shortest` times the time so far is still too long, or where it is slow and not allowed to
        treat the equations as `stiff`.
        """
        ny, count = len(self._physics.states), len(edges) - 1
        tolerance = np.broadcast_to(tolerance, (count, ny))
        earliest = 1e-6 * edges[-1]
        carried = np.zeros(5 * ny)
        y, times, states, ends = carried[:ny], [edges[0]], [np.zeros(ny)], [0]

        def prepare(intervals: Indices, a: Array, b: Array) -> list[Any]:
            left, width = edges[intervals, None], (edges[intervals + 1] - edges[intervals])[:, None]
            # The end of an interval is approached from within, since the schedule may jump there.
            last = np.maximum(1 - 1e-15 * (left + width) / width, 0.5)
            sigma = np.minimum(a[:, None] + (b - a)[:, None] * self._sigma, last)
            v = schedule(intervals, sigma)
            nu = v.shape[2]
            given = np.empty((*sigma.shape, 2 + 2 * nu + len(p)))
            given[..., 0], given[..., 1] = left + width * sigma, width * (b - a)[:, None]
            given[..., 2 : 2 + nu], given[..., 2 + nu : 2 + 2 * nu] = v, feedback
            given[..., 2 + 2 * nu :] = p
            return list(zip(intervals.tolist(), a.tolist(), b.tolist(), given, strict=True))[::-1]

        for first in range(0, count, _BATCH):
            batch = np.arange(first, min(first + _BATCH, count))
            pending = prepare(batch, np.zeros(len(batch)), np.ones(len(batch)))
            while pending:
                i, a, b, given = pending.pop()
                if restarts is not None and a == 0:
                    y[:] = restarts[i]
                result, h = self._step(carried, self._table, given)[0], given[0, 1]
                change, sizes = result[3 * ny : 4 * ny], np.abs(result[3 * ny :])
                excess = (sizes[ny:] / (tolerance[i] + relative * sizes[:ny])).max()
                if len(times) - ends[-1] > _STIFF:
                    if not stiff:
                        return Run(np.array(times), np.array(states), np.array(ends), False)
                    pending = [step for step in pending if step[0] != i]
                    rest = self._stiff(edges, i, a, y, schedule, p, tolerance[i], feedback)
                    change, excess, b, h = rest - y, 0.0 * rest.sum(), 1.0, 0.0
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
                    return Run(np.array(times), np.array(states), np.array(ends), False)
        return Run(np.array(times), np.array(states), np.array(ends), True)

    def _stiff(
        self,
        edges: Array,
        interval: int,
        a: float,
        y: Array,
        schedule: Schedule,
        p: Array,
        tolerance: Array,
        feedback: Any,
    ) -> Array:
        """The state at the end of an interval, from sigma = a; NaN if CVODES fails too."""
        sigma, width = gauss(_TERMS)[0], edges[interval + 1] - edges[interval]
        v = schedule(np.array([interval]), a + (1 - a) * sigma[None])[0]
        span = [edges[interval] + a * width, (1 - a) * width]
        scale = tolerance * 1e12  # CVODES takes one tolerance for all states
        series, flags = (interpolation(sigma) @ v).ravel(), np.broadcast_to(feedback, v.shape[1])
        try:
            with captured_stderr():
                given = np.concatenate([span, scale, series, flags, p])
                return to_array(self._cvodes(x0=y / scale, p=given)["xf"]) * scale
        except RuntimeError:
            checkpoint()
            return np.full(len(y), np.nan)

    @cached_property
    def _cvodes(self) -> Any:
        ny, nu = self._physics.sizes
        sizes = [1, 1, ny, nu * _TERMS, nu, len(self._physics.parameters)]
        x, sigma, given = ca.SX.sym("x", ny), ca.SX.sym("sigma"), ca.SX.sym("given", sum(sizes))
        t, h, scale, series, feedback, p = ca.vertsplit(given, np.cumsum([0, *sizes]).tolist())
        basis = [ca.SX(1), 2 * sigma - 1]
        while len(basis) < _TERMS:
            basis.append(2 * basis[1] * basis[-1] - basis[-2])
        v = ca.mtimes(ca.reshape(series, nu, _TERMS), ca.vcat(basis))
        rates = h * self._rates(x * scale, v, feedback, t + h * sigma, p) / scale
        options = {"abstol": 1e-12, "reltol": 1e-13, "max_num_steps": 50000}
        options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
        equations = {"x": x, "t": sigma, "p": given, "ode": rates}
        return ca.integrator("stiff", "cvodes", equations, 0, 1, options)
