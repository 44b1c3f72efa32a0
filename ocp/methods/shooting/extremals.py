"""The Euler-Lagrange route: integrate the conditions of optimality, and aim their start.

With H = costate . f(y, v, t), an optimum inside the control's bounds obeys

    dy/dt = H_costate        d costate/dt = -H_y        H_v = 0        costate(T) = d cost/dy

Differentiating H_v = 0 gives an equation for dv/dt, as the paper does by hand for eta. The unknowns
are costate(0) and v(0). They are known for a vanishing duration, and Newton's method follows
them as the duration grows.
"""

import time

import casadi as ca
import numpy as np

from ocp.errors import SolveError
from ocp.numerics.integrator import Integrator, Run
from ocp.numerics.kernel import Kernel
from ocp.numerics.polynomials import Piecewise
from ocp.scheme.basis import node_basis, state_basis
from ocp.scheme.formulation import Formulation
from ocp.scheme.mesh import Mesh, Trajectory
from ocp.scheme.scaling import Scales
from ocp.statement.declarations import Array, Indices

_MAX_RUNS = 2500
_MAX_STEPS = 500  # of one run; an extremal that needs more is lost


def fail(cause: str) -> SolveError:
    return SolveError("unverified", f"shooting {cause}. Use collocation.")


class Extremals:
    """Solutions of the conditions of optimality, labelled by costate(0) and v(0)."""

    def __init__(self, form: Formulation, scales: Scales) -> None:
        self.form, self.runs, self.ny, nv = form, 0, form.point.ny, form.point.nv
        self.unit = np.concatenate([scales.state, scales.cost / scales.state, scales.control[0]])
        ny, p, none = self.ny, np.nan_to_num(form.p), ca.SX(0, 1)
        every, t = ca.SX.sym("every", 2 * ny + nv), ca.SX.sym("t")
        y, costate, v = ca.vertsplit(every, [0, ny, 2 * ny, 2 * ny + nv])
        z = ca.vertcat(y, v, ca.SX(nv, 1), 1, 1, t, 1)
        path, end = (form.point.blocks[0, place].value.function(z, p) for place in ("path", "end"))
        f, hamiltonian = path[:ny], ca.dot(costate, path[:ny])
        h_v, moving = ca.gradient(hamiltonian, v), ca.vertcat(f, -ca.gradient(hamiltonian, y))
        drift = ca.jtimes(h_v, ca.vertcat(y, costate, t), ca.vertcat(moving, 1))
        rates = ca.densify(ca.vertcat(moving, -ca.solve(ca.jacobian(h_v, v), drift)))
        self._integrator = Integrator(ca.Function("extremal", [every, none, t, none], [rates]))
        newton_step = ca.solve(ca.jacobian(h_v, v), h_v)
        outputs = [costate - ca.gradient(end[-1], y), newton_step, hamiltonian]
        self._ends = Kernel(ca.Function("ends", [every, t], [ca.densify(x) for x in outputs]))

    def run(self, unknowns: Array, times: Array) -> tuple[Run, Array]:
        """The run, and (y, costate, v) after each of its steps."""
        self.runs += 1

        def no_inputs(_: Indices, sigma: Array) -> Array:
            return np.zeros((*sigma.shape, 0))

        run = self._integrator.run(
            *(times, no_inputs, np.zeros(0), 1e-13 * self.unit),
            start=np.append(np.zeros(self.ny), unknowns),
            relative=1e-13,
            shortest=1e-7,
            steps=len(times) + _MAX_STEPS,
        )
        return run, run.states

    def _miss(self, unknowns: Array, duration: float) -> Array:
        run, path = self.run(unknowns, np.linspace(0, duration, 4))
        final = self._ends(path[-1], np.array([duration]))[0]
        misses = np.append(final, self._ends(path[0], np.zeros(1))[1]) / self.unit[self.ny :]
        return misses if run.complete else misses * np.nan

    def _newton(self, unknowns: Array, duration: float, tolerance: float) -> Array | None:
        unit, previous = self.unit[self.ny :], np.inf
        for _ in range(10):
            miss = self._miss(unknowns, duration)
            steps = 1e-7 * np.maximum(unit, 1e-2 * np.abs(unknowns))
            if not np.isfinite(miss).all():
                return None
            moved = np.array([self._miss(unknowns + step, duration) for step in np.diag(steps)])
            if not np.isfinite(moved).all():
                return None
            change: Array = np.linalg.lstsq((moved - miss).T, miss, rcond=None)[0] * steps
            size = np.abs(change / np.maximum(unit, np.abs(unknowns))).max()
            if size > min(previous, 1.0):
                return unknowns if previous < 1e-8 else None
            unknowns, previous = unknowns - change, size
            if size < tolerance:
                return unknowns
        return None

    def aim(self, guess: Array, deadline: float) -> Array:
        form, ny = self.form, self.ny
        point = np.append(np.zeros(2 * ny), guess)
        point[ny : 2 * ny] = -self._ends(point, np.zeros(1))[0]
        for width in (8, 2, 0.5, 0.1):  # the control that minimises H, one component at a time
            for j in range(2 * ny, len(point)):
                trials = np.tile(point, (33, 1))
                trials[:, j] += width * self.unit[j] * np.linspace(-1, 1, 33)
                trials[:, 2 * ny :] = form.clip(trials[:, 2 * ny :], 0)
                h = self._ends.each(len(trials), trials, 0.0)[2]
                point = trials[np.argmin(np.nan_to_num(h, nan=np.inf))]
        duration, reached, step = form.statement.duration[0], 0.0, 0.25
        unknowns, trend = point[ny:], 0.0 * point[ny:]
        while reached < 1:
            if time.perf_counter() > deadline:
                raise fail("ran out of time")
            if step < 1e-5 or self.runs > _MAX_RUNS:
                raise fail(
                    f"lost the solution at {100 * reached:.4g} % of the duration, where it runs "
                    "away, meets a bound or becomes too sensitive to its start"
                )
            goal = min(reached + step, 1.0)
            predicted = unknowns + trend * (goal - reached)
            found = self._newton(predicted, goal * duration, 1e-10 if goal == 1 else 1e-3)
            if found is None:
                step = (goal - reached) / 3
            else:
                unknowns, trend = found, (found - unknowns) / (goal - reached)
                reached, step = goal, 1.5 * step
        return unknowns

    def on(self, mesh: Mesh, unknowns: Array) -> Trajectory:
        form, ny, duration = self.form, self.ny, self.form.statement.duration[0]
        run, path = self.run(unknowns, np.append(0.0, mesh.nodes) * duration)
        if not run.complete:
            raise fail("found an extremal that it cannot integrate again")
        y, costate, v = np.split(path[run.edges], [ny, 2 * ny], axis=1)
        values = form.limited(form.pack(y, v, np.append(0.0, mesh.nodes) * duration), 0)
        lower, upper = form.limits[0]
        if (form.clip(v, 0) != v).any() or ((values < lower) | (values > upper)).any():
            raise fail("cannot follow a control along its bound, which this optimum meets")
        nodal = node_basis(mesh)
        series = state_basis(mesh).series(y), nodal.series(v[1:]), nodal.series(costate[1:])
        state, control, costates = (Piecewise(mesh.breaks, x) for x in series)
        none = np.zeros(0)
        return Trajectory(mesh, duration, state, control, none, costates, 0 * values[1:], none)
