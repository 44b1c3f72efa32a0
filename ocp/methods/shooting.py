"""The Euler-Lagrange route: integrate the conditions of optimality, and aim their start.

With H = costate . f(y, v, t), an optimum inside the control's bounds obeys

    dy/dt = H_costate        d costate/dt = -H_y        H_v = 0        costate(T) = d cost/dy

Differentiating H_v = 0 gives an equation for dv/dt, as the paper does by hand for eta. The unknowns
are costate(0) and v(0). They are known for a vanishing duration, and Newton's method follows
them as the duration grows.
"""

import casadi as ca
import numpy as np

from ocp.errors import InputError, SolveError
from ocp.methods.guess import first_guess, starts
from ocp.methods.optimum import LOOSEST, Optimum
from ocp.methods.refinement import refine
from ocp.methods.trial import first_mesh
from ocp.methods.trust import Round
from ocp.solvers.newton import Newton
from ocp.solvers.nlp import Outcome
from ocp.statement.declarations import Array, Indices
from ocp.statement.model import Model
from ocp.statement.problem import Problem
from ocp.statement.resolve import Statement
from ocp.transcription.formulation import Formulation
from ocp.transcription.kernel import Kernel
from ocp.transcription.mesh import Mesh, Trajectory, node_basis, state_basis
from ocp.transcription.physics import Physics
from ocp.transcription.polynomials import Piecewise
from ocp.transcription.scaling import Scales, measure
from ocp.transcription.transcription import Transcription
from ocp.verification.estimate import estimate
from ocp.verification.integrator import Integrator, Run

_MAX_RUNS = 2500


def _refuse(cause: str) -> InputError:
    return InputError(f"shooting cannot solve this problem: {cause}. Use collocation.")


def _fail(cause: str) -> SolveError:
    return SolveError("unverified", f"shooting {cause}. Use collocation.")


def shoot(statement: Statement, tolerance: float) -> Optimum:
    for present, cause in (
        (not statement.fixed_duration, "its duration is free"),
        (statement.reach, "it has final conditions"),
        (statement.limits or statement.rates, "it has limits"),
        (statement.shape, "it has a shape"),
        (statement.robust, "it is robust"),
    ):
        if present:
            raise _refuse(cause)
    form = Formulation(statement)
    if "affine" in form.forms:
        raise _refuse("a control enters linearly, so H_v = 0 does not determine it")
    integrator = Integrator(form.physics)
    guess = next(starts(first_guess(form, integrator)))
    scales = measure(form, guess.mesh, guess)
    extremals = _Extremals(form, scales)
    unknowns = extremals.aim(guess.control(np.zeros(1))[0])
    return _verified(form, integrator, extremals, unknowns, scales, tolerance)


class _Extremals:
    """Solutions of the conditions of optimality, labelled by costate(0) and v(0)."""

    def __init__(self, form: Formulation, scales: Scales) -> None:
        self.form, self.runs, ny, nu = form, 0, form.ny, form.nu
        self.unit = np.concatenate([scales.state, scales.cost / scales.state, scales.control[0]])
        model = Model("extremals")
        model.control("unused")
        begin = [model.parameter(f"start{i}", 1) for i in range(ny + nu)]
        every = ca.vcat([model.state(f"x{i}", x) for i, x in enumerate([0] * ny + begin)])
        y, costate, v = ca.vertsplit(every, [0, ny, 2 * ny, 2 * ny + nu])
        t, p = model.time, np.nan_to_num(form.p)
        q = form.point.function(ca.vertcat(y, v, ca.SX(nu, 1), t, 1), p)[0]
        f, hamiltonian = q[:ny], ca.dot(costate, q[:ny])
        h_v, moving = ca.gradient(hamiltonian, v), ca.vertcat(f, -ca.gradient(hamiltonian, y))
        drift = ca.jtimes(h_v, ca.vertcat(y, costate, t), ca.vertcat(moving, 1))
        rates = ca.vertcat(moving, -ca.solve(ca.jacobian(h_v, v), drift))
        model.dynamics(**{f"x{i}": rates[i] for i in range(2 * ny + nu)})
        self._integrator = Integrator(Physics(Problem(model, maximize="x0", duration=1)._statement))
        newton_step = ca.solve(ca.jacobian(h_v, v), h_v)
        outputs = [costate - ca.gradient(q[-1], y), newton_step, hamiltonian]
        self._ends = Kernel(ca.Function("ends", [every, t], [ca.densify(x) for x in outputs]))

    def run(self, unknowns: Array, times: Array) -> tuple[Run, Array]:
        """The run, and (y, costate, v) after each of its steps."""
        self.runs += 1

        def unused(_: Indices, sigma: Array) -> Array:
            return np.zeros((*sigma.shape, 1))

        run = self._integrator.run(
            times, unused, unknowns, 1e-13 * self.unit, relative=1e-13, shortest=1e-7, stiff=False
        )
        return run, run.states + np.append(np.zeros(self.form.ny), unknowns)

    def _miss(self, unknowns: Array, duration: float) -> Array:
        run, path = self.run(unknowns, np.linspace(0, duration, 4))
        final = self._ends(path[-1], np.array([duration]))[0]
        misses = np.append(final, self._ends(path[0], np.zeros(1))[1]) / self.unit[self.form.ny :]
        return misses if run.complete else misses * np.nan

    def _newton(self, unknowns: Array, duration: float, tolerance: float) -> Array | None:
        unit, previous = self.unit[self.form.ny :], np.inf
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

    def aim(self, guess: Array) -> Array:
        form, ny = self.form, self.form.ny
        point = np.append(np.zeros(2 * ny), guess)
        point[ny : 2 * ny] = -self._ends(point, np.zeros(1))[0]
        for width in (8, 2, 0.5, 0.1):  # the control that minimises H, one component at a time
            for j in range(2 * ny, len(point)):
                trials = np.tile(point, (33, 1))
                trials[:, j] += width * self.unit[j] * np.linspace(-1, 1, 33)
                trials[:, 2 * ny :] = form.clip(trials[:, 2 * ny :])
                h = self._ends.each(len(trials), trials, 0.0)[2]
                point = trials[np.argmin(np.nan_to_num(h, nan=np.inf))]
        duration, reached, step = form.statement.duration[0], 0.0, 0.25
        unknowns, trend = point[ny:], 0.0 * point[ny:]
        while reached < 1:
            if step < 1e-5 or self.runs > _MAX_RUNS:
                raise _fail(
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
        form, ny, duration = self.form, self.form.ny, self.form.statement.duration[0]
        run, path = self.run(unknowns, np.append(0.0, mesh.nodes) * duration)
        if not run.complete:
            raise _fail("found an extremal that it cannot integrate again")
        y, costate, v = np.split(path[run.edges], [ny, 2 * ny], axis=1)
        conditions = form.evaluate(form.pack(y, v, np.append(0.0, mesh.nodes) * duration))[1]
        if (form.clip(v) != v).any() or (
            (conditions < form.lower) | (conditions > form.upper)
        ).any():
            raise _fail("cannot follow a control along its bound, which this optimum meets")
        nodal = node_basis(mesh)
        series = state_basis(mesh).series(y), nodal.series(v[1:]), nodal.series(costate[1:])
        state, control, costates = (Piecewise(mesh.breaks, x) for x in series)
        return Trajectory(mesh, duration, state, control, costates, np.zeros(len(form.conditions)))


def _verified(
    form: Formulation,
    integrator: Integrator,
    extremals: _Extremals,
    unknowns: Array,
    first: Scales,
    tolerance: float,
) -> Optimum:
    """Sample the extremal on a mesh, and put it through the same checks as any other answer."""
    run = extremals.run(unknowns, np.linspace(0, form.statement.duration[0], 9))[0]
    mesh = first_mesh(form, run.times / run.times[-1], run.states[:, : form.ny])
    for _ in range(12):
        path = extremals.on(mesh, unknowns)
        nlp = Transcription(form, mesh, measure(form, mesh, path, first), 1.0)
        iterate = nlp.pack(form, path)
        found = estimate(form, nlp, iterate, path, tolerance)
        if found.gain.sum() > LOOSEST * found.size:
            raise _fail("found an extremal along which another control would do better")
        optimum = Optimum(form, nlp, Round(Outcome(iterate, True, "", 0)), path, found)
        if optimum.settled and (optimum := optimum.replayed(integrator)).verified(tolerance):
            data = nlp.data(form)
            data.upper[nlp.slacks] = 0
            if Newton(nlp)(data, iterate) is None:
                raise _fail("found an extremal that is not a strict minimum")
            return optimum
        mesh = refine(optimum, found.excess * (1e3 if optimum.settled else 1))
    raise _fail("found an extremal whose replay does not agree with it")
