"""A trial schedule: simulate it, rate it, and turn it into a trajectory with a first mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.methods.refusals import Runaway
from ocp.statement.declarations import Array, Indices, Mask
from ocp.transcription.formulation import Formulation
from ocp.transcription.mesh import Mesh, Trajectory, node_basis, state_basis
from ocp.transcription.polynomials import Piecewise
from ocp.verification.integrator import Integrator, Run

SPAN = 1.2  # the change of a log state that one segment is trusted with
_STEPS = 40  # segments on which an affine control is first solved for
_ROUGH = 1e-6  # the error of a step
_QUARTERS = np.linspace(0, 1, 5)

Controls = Callable[[Array], Array]  # fractions of the duration -> (point, control)


def joined(places: Array, values: Array) -> Controls:
    """Straight lines between the rows of a table."""
    return lambda at: np.column_stack([np.interp(at, places, column) for column in values.T])


@dataclass(frozen=True)
class Trial:
    form: Formulation
    integrator: Integrator
    controls: Controls
    feedback: Mask  # which of the controls are given as their coordinates
    duration: float

    @cached_property
    def outline(self) -> Run:
        """The first shot, in as few steps as will do."""
        shape = self.form.statement.shape
        run = self.run(np.linspace(0, 1, shape.segments + 1) if shape else _QUARTERS)
        if not run.complete:
            self._check_runaway(run)
        return run

    def run(self, edges: Array, shot: int = 0) -> Run:
        """Simulate across edges that are fractions of the duration."""
        form, widths = self.form, edges[1:] - edges[:-1]

        def schedule(intervals: Indices, sigma: Array) -> Array:
            places = edges[intervals, None] + widths[intervals, None] * sigma
            return self.controls(places.ravel()).reshape(*sigma.shape, -1)

        size = np.where(form.physics.log | (form.initial == 0), 1.0, np.abs(form.initial))
        options = {"feedback": self.feedback, "relative": _ROUGH, "shortest": 1e-9}
        times, p = edges * self.duration, form.shots[shot]
        return self.integrator.run(times, schedule, p, _ROUGH * size, **options)  # type: ignore[arg-type]

    def physical(self, y: Array, t: Array) -> Array:
        """The controls themselves, as the first shot asks for them."""
        form, v = self.form, self.controls(t / self.duration)
        if not self.feedback.any():
            return v
        inverses = form.physics.evaluate(y[:, : len(form.initial)], v, t, form.shots[0]).inverses
        return np.where(self.feedback, inverses, v)

    def variables(self, y: Array, t: Array) -> Array:
        """The controls as the solver's unknowns."""
        form, physics = self.form, self.form.physics
        if (self.feedback == form.in_coordinate).all():
            return self.controls(t / self.duration)
        values = physics.evaluate(y[:, : len(form.initial)], self.physical(y, t), t, form.shots[0])
        return values.quantities[:, [physics.column[name] for name in form.variables]]

    def rate(self, y: Array, t: Array, shot: int = 0) -> tuple[Array, Array]:
        """The cost, and the miss of each final condition, if one shot ended at each point."""
        form, copies = self.form, len(self.form.shots)
        z = form.pack(np.concatenate([y] * copies, axis=1), self.variables(y, t), t)
        q = form.point.each(len(z), z, np.concatenate([form.shots[shot]] * copies))[0]
        values = q[:, form.ny : -form.costs]
        misses = np.maximum(np.maximum(form.lower - values, values - form.upper), 0)
        return q[:, -1], misses[:, form.final]

    def rating(self, shot: int = 0) -> float:
        """One shot's final cost plus its misses; NaN if it does not get to the end."""
        run = self.run(_QUARTERS, shot) if shot else self.outline
        cost, misses = self.rate(run.states[-1:], run.times[-1:], shot)
        return float(cost[0] + misses.sum()) if run.complete else np.nan

    def _check_runaway(self, run: Run) -> None:
        """A trial that nothing forbids, and whose objective diverges in time, is proof enough."""
        form, statement = self.form, self.form.statement
        if statement.restricted or form.conditions or (self.feedback != form.in_coordinate).any():
            return
        costs = self.rate(run.states, run.times)[0]
        late = np.searchsorted(run.times, run.times[-1] * (1 - 1e-6))  # it must still be gaining
        weight = sum(map(abs, statement.powers.values()))
        if form.log_cost and costs[-1] < min(costs[late] - weight, costs[0] - 5 * weight):
            raise Runaway(statement)

    def shaped(self) -> "Trial":
        """The same controls, in the problem's shape."""
        shape = self.form.statement.shape
        if shape is None:
            return self
        count = shape.segments
        if shape.kind == "linear":
            knots = np.linspace(0, 1, count + 1)
            return replace(self, controls=joined(knots, self.controls(knots)))
        levels = self.controls((np.arange(count) + 0.5) / count)
        return replace(
            self,
            controls=lambda at: levels[np.minimum(at * count * (1 + 4e-16), count - 1).astype(int)],
        )

    def simulated(self) -> Trajectory:
        """Lay a mesh along the outline, and simulate every shot from node to node."""
        form = self.form
        if self.feedback.any() and len(form.shots) > 1:  # every shot gets what the first asks for
            run = self.run(np.linspace(0, 1, 33))
            table = joined(run.times / self.duration, self.physical(run.states, run.times))
            return replace(self, controls=table, feedback=self.feedback & False).simulated()
        run, reached = self.outline, 1.0
        if not run.complete:
            # It blows up. The tame first part is kept, and slowed down if the duration needs that.
            tame = np.abs(run.states[:, form.physics.log]).max(axis=1, initial=0) < 2 * SPAN
            reached = min(run.times[tame][-1], 0.9 * run.times[-1]) / self.duration
            if not reached > 0:
                return self.drawn()
            run = self.run(_QUARTERS * reached)
        mesh = first_mesh(form, run.times / run.times[-1], run.states)
        places = np.append(0.0, mesh.nodes) * reached
        shots = []
        for shot in range(len(form.shots)):
            run = self.run(places, shot)
            shots.append(
                run.states[run.edges[np.minimum(np.arange(len(places)), len(run.edges) - 1)]]
            )
        return self._trajectory(mesh, np.hstack(shots), reached)

    def drawn(self) -> Trajectory:
        """No simulation: each state follows its guess, or goes straight to its final condition."""
        form, statement, fine = self.form, self.form.statement, np.linspace(0, 1, 101)
        y = np.zeros((len(fine), len(form.initial)))
        for i, (name, start) in enumerate(zip(form.physics.states, form.initial, strict=True)):
            end = np.clip(start, *statement.reach.get(name, (start, start)))
            values = statement.guess.get(name, np.array([start, end]))
            moves = np.log(values / start) if form.physics.log[i] else values - start
            moves = np.nan_to_num(moves, posinf=0, neginf=0)
            y[:, i] = np.interp(fine, np.linspace(0, 1, len(moves)), moves)
        mesh = first_mesh(form, fine, y)
        states = joined(fine, y)(np.append(0.0, mesh.nodes))
        return self._trajectory(mesh, np.tile(states, len(form.shots)), 1.0)

    def _trajectory(self, mesh: Mesh, y: Array, reached: float) -> Trajectory:
        length = self.duration * reached
        v = self.variables(y[1:], mesh.nodes * (1 - 1e-11) * length)  # before a jump, not after
        state = Piecewise(mesh.breaks, state_basis(mesh).series(y))
        control = Piecewise(mesh.breaks, node_basis(mesh).series(v))
        return Trajectory(mesh, max(length, self.form.statement.duration[0]), state, control)


def first_mesh(form: Formulation, places: Array, y: Array) -> Mesh:
    """Segments of equal arc length, in which both time and change count."""
    log, steps, shape = form.physics.log, np.abs(np.diff(y, axis=0)), form.statement.shape
    change = steps[:, log].max(axis=1, initial=0) / SPAN
    change += 2 * (steps[:, ~log] / (steps[:, ~log].sum(axis=0) + 1e-300)).max(axis=1, initial=0)
    change *= min(1.0, 100 / (change.sum() + 1e-300))
    affine, smooth = "affine" in form.forms, not (shape or form.conditions)
    pace = _STEPS if affine else 1 if shape or smooth else 4
    arc = np.append(0.0, np.cumsum(change + pace * np.diff(places)))
    fixed = np.linspace(0, 1, shape.segments + 1 if shape else 2)
    marks = np.interp(fixed, places, arc)
    breaks = [0.0]
    for a, b, end in zip(marks[:-1], marks[1:], fixed[1:], strict=True):
        count = int(np.ceil(b - a))
        breaks += [*np.interp(a + (b - a) * np.arange(1, count) / count, arc, places), end]
    degree = 3 if affine or len(breaks) > 100 else 5 if len(breaks) > 20 else 9 if smooth else 7
    return Mesh(np.array(breaks), np.full(len(breaks) - 1, degree))
