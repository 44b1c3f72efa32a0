"""A trajectory, with its exact derivatives by the unknowns.

Beside dy/dt = f(y, u, t, p) run the variational equations for S = dy/dz,

    dS/dt = f_y S + f_u du/dz + f_p dp/dz,      S(0) = 0,

in the same steps (Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, section
I.14). S starts at 0 even if an initial value is unknown, since y is measured from that value.

A control may be given by a signal s = g(u, p) that contains an unknown, as a magnetic field does
the position of a resonance. So u is written as one step of Newton's method, u = v - (g(v, p) - s)
/ g'(v, p). If g is a straight line this is exact from v = 0. Otherwise v is the root, found
numerically, and there the step has the root's own derivative.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from ocp.fitting.dense import Grid
from ocp.fitting.experiment import Recipe
from ocp.numerics.integrator import Integrator, Run
from ocp.numerics.kernel import Kernel
from ocp.statement.declarations import Array, Expression, Indices
from ocp.verification.physics import Physics

Completion = Callable[[Array, Indices], Array]  # (signals, stage) -> the inputs (s, v)

_SHORTEST = 1e-11  # step, over the time so far, at which a trajectory is taken to have blown up


class Equations:
    """Of the state (y, S), the inputs (s, v), the time, and the parameters (p, dp/dz).

    `free` holds the places of the unknowns in p. With none, these are the model's own equations.
    """

    def __init__(
        self,
        physics: Physics,
        free: tuple[int, ...],
        signals: tuple[str, ...],
        names: tuple[str, ...],
    ) -> None:
        function, count = physics.kernel.function, len(free) // 2
        y, v, t, p = function.sx_in()
        s, quantities = ca.SX.sym("s", len(signals)), function.call([y, v, t, p])[1]
        controls = [ca.SX(0, 1)]
        for j, name in enumerate(signals):
            g = quantities[physics.column[name]]
            slope = ca.jacobian(g, v[j])
            step = v[j] - (g - s[j]) / slope
            controls.append(step if ca.depends_on(slope, v[j]) else ca.substitute(step, v[j], 0))
        u = ca.vcat(controls)
        self.curved = bool(signals) and bool(ca.depends_on(u, v))
        rates, quantities, *_, constants = function.call([y, u, t, p])
        measured = quantities[[physics.column[name] for name in names]]
        for i in np.flatnonzero(physics.log).tolist():  # such a state must start positive
            measured *= ca.if_else(constants[i] > 0, 1, np.nan)

        sensitivity, slopes = ca.SX.sym("S", y.size1(), count), ca.SX.sym("slopes", 2 * count)

        def extended(values: Expression) -> Expression:
            if not count:
                return ca.densify(values)
            seeds = ca.vertcat(sensitivity, ca.diag(slopes[:count]), ca.diag(slopes[count:]))
            change = ca.vec(ca.jtimes(values, ca.vertcat(y, p[list(free)]), ca.densify(seeds)))
            # 0 times infinity arises at single points, as in the derivative of t^b at t = 0.
            return ca.densify(ca.vertcat(values, ca.if_else(ca.fabs(change) < 1e300, change, 0)))

        inputs = [ca.vertcat(y, ca.vec(sensitivity)), ca.vertcat(s, v) if self.curved else s, t]
        inputs.append(ca.vertcat(p, slopes))
        self._rates = ca.Function("rates", inputs, [extended(rates)], {"cse": True})
        self.rates = Kernel(self._rates)
        self.measure = Kernel(ca.Function("measure", inputs, [extended(measured)]))
        self._integrators: dict[int, Integrator] = {}

    def integrator(self, columns: int) -> Integrator:
        if columns not in self._integrators:
            self._integrators[columns] = Integrator(self._rates, columns)
        return self._integrators[columns]


@dataclass(frozen=True)
class Flow:
    """The equations on one recipe, with their parameters `p` in each stage."""

    equations: Equations
    recipe: Recipe
    complete: Completion
    p: Array

    def at(
        self,
        times: Array,
        edges: Array,
        grid: Grid | None,
        tolerance: Array,
        relative: float,
        work: float,
    ) -> tuple[Array, Run, Grid | None]:
        """The states at those `times` that the run reaches, and the grid that suits them.

        `edges` hold the times and the recipe's breaks. They serve if the grid does not.
        """
        while grid and len(grid.nodes):
            run = self._run(grid.edges, tolerance, relative, work)
            if not run.complete:
                break  # only a stop at every time tells which of them are reached
            y = run.states
            states, errors = grid.states(y[run.edges], self._rates(grid, y[run.edges]))
            rough = ~(errors <= 100 * (tolerance + relative * np.abs(y).max(axis=0))).all(axis=1)
            if not rough.any():
                return states, run, grid
            grid = grid.halved(rough)
        run = self._run(edges, tolerance, relative, work)
        stops = np.minimum(np.searchsorted(edges, times), len(run.edges) - 1)
        return run.states[run.edges[stops]], run, grid

    def _run(self, edges: Array, tolerance: Array, relative: float, work: float) -> Run:
        stage = np.searchsorted(self.recipe.joints, edges[:-1], "right")
        easy = len(edges) * (relative / 1e-13) ** 0.125  # short or rough steps need less order
        return self.equations.integrator(7 if easy < 60 else 4 if easy < 300 else 3).run(
            edges,
            partial(self._inputs, edges, stage),
            self.p[stage],
            tolerance,
            relative=relative,
            shortest=_SHORTEST,
            steps=len(edges) + work,
        )

    def _rates(self, grid: Grid, y: Array) -> Array:
        """At the nodes of each crowded piece, and from within that piece."""
        nodes, stage = grid.nodes, np.searchsorted(self.recipe.joints, grid.edges, "right")
        intervals = np.minimum(nodes, nodes[:, -2:-1]).ravel()
        sigma = (nodes.ravel() - intervals)[:, None].astype(float)
        v = self._inputs(grid.edges, stage, intervals, sigma)[:, 0]
        t, p = grid.edges[nodes.reshape(-1, 1)], self.p[stage[intervals]]
        rates = self.equations.rates.each(nodes.size, y[nodes.ravel()], v, t, p)[0]
        return rates.reshape(*nodes.shape, -1)

    def _inputs(self, edges: Array, stage: Indices, intervals: Indices, sigma: Array) -> Array:
        if self.recipe.ramp:
            left, right = edges[intervals, None], edges[intervals + 1, None]
            times = np.minimum(left + (right - left) * sigma, np.nextafter(right, 0))
            signals = self.recipe.signals_at(times.ravel())
        else:
            signals = self.recipe.held[None].repeat(sigma.size, axis=0)
        inputs = self.complete(signals, stage[intervals].repeat(sigma.shape[1]))
        return inputs.reshape(*sigma.shape, inputs.shape[1])
