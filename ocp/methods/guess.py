"""Trajectories to start from, each with a first mesh."""

from collections.abc import Callable, Iterator

import numpy as np

from ocp.errors import SolveError
from ocp.methods.refusals import Runaway
from ocp.statement.declarations import Array, Indices, Mask
from ocp.transcription.formulation import Formulation
from ocp.transcription.mesh import Mesh, Trajectory, node_basis, state_basis
from ocp.transcription.polynomials import Piecewise
from ocp.verification.integrator import Integrator, Run

SPAN = 1.6  # the change of a log state that one segment is trusted with
_DEGREE = 7
_STEPS = 40  # segments on which an affine control is first solved for

Controls = Callable[[Array], Array]  # fractions of the duration -> (point, control)


def guessed_controls(form: Formulation) -> tuple[Controls, Mask]:
    """The user's guess or else the model's, and which controls it gives as coordinates."""
    physics, guess = form.physics, form.statement.guess
    columns, feedback = [], []
    for j, (name, coordinate) in enumerate(zip(physics.controls, physics.coordinates, strict=True)):
        lower, upper = form.control_bounds[:, j]
        values, declared = guess.get(name), form.coordinate_range[3, j]
        feedback.append(False)
        if values is None and coordinate and (coordinate.name in guess or np.isfinite(declared)):
            values, feedback[j] = guess.get(coordinate.name, np.array([declared])), True
            lower, upper = (form.bounds if form.in_coordinate[j] else form.coordinate_range)[:2, j]
        if values is None:
            scale, declared = form.control_range[2:, j]
            step = scale if scale > 0 else 1.0
            inside = (lower + upper) / 2 if upper - lower < np.inf else 0.0
            inside = (
                lower + step if inside <= lower else upper - step if inside >= upper else inside
            )
            values = np.array([declared if np.isfinite(declared) else inside])
        columns.append(np.clip(values, lower, upper))

    def controls(places: Array) -> Array:
        return np.column_stack([_spread(values, places) for values in columns])

    return controls, np.array(feedback)


def _spread(values: Array, places: Array) -> Array:
    return np.interp(places, np.linspace(0, 1, len(values)), values)


def physical(form: Formulation, y: Array, v: Array, t: Array, feedback: Mask) -> Array:
    """Controls from a mixture of controls and coordinates, for the first shot."""
    inverses = form.physics.evaluate(y[:, : len(form.initial)], v, t, form.shots[0]).inverses
    return np.where(feedback, inverses, v)


def _variables(form: Formulation, y: Array, v: Array, t: Array, feedback: Mask) -> Array:
    """The solver's unknowns from a mixture of controls and coordinates."""
    if (feedback == form.in_coordinate).all():
        return v
    physics, u = form.physics, physical(form, y, v, t, feedback)
    quantities = physics.evaluate(y[:, : len(form.initial)], u, t, form.shots[0]).quantities
    return quantities[:, [physics.column[name] for name in form.variables]]


def check_start(form: Formulation, controls: Controls, feedback: Mask) -> None:
    """Name whatever is not a number at the start, and any limit that the start breaks."""
    physics, y, t = form.physics, np.zeros((1, len(form.initial))), np.zeros(1)
    v = controls(t)
    if feedback.any():
        inverses = physics.evaluate(y, v, t, form.shots[0]).inverses
        physics.check_finite(inverses[:, feedback], len(y[0]) + len(physics.column), "at the start")
    values = physics.evaluate(y, physical(form, y, v, t, feedback), t, form.shots[0])
    physics.check_finite(np.hstack([values.rates, values.quantities]), 0, "at the start")
    for j, coordinate in enumerate(physics.coordinates):
        if coordinate and feedback[j]:
            back = values.quantities[0, physics.column[coordinate.name]]
            if abs(back - v[0, j]) > 1e-6 * (abs(back) + form.coordinate_range[2, j]):
                raise physics.error(
                    f"the inverse of {coordinate.name!r} does not undo it: {v[0, j]:g} comes back "
                    f"as {back:g}. It must give the control from the coordinate."
                )
    for i, condition in enumerate(form.conditions):
        column = physics.column[condition.name]
        if condition.kind == "limit" and not form.mixed[i]:
            value = physics.evaluate(y, v, t, form.shots[condition.shot]).quantities[0, column]
            shown = np.log(value) if condition.log else value
            if not form.lower[i] - 1e-9 * abs(shown) <= shown <= form.upper[i] + 1e-9 * abs(shown):
                raise SolveError(
                    "infeasible",
                    f"{condition.key} cannot be met: {condition.name} starts outside it, "
                    f"at {value:.6g}. Widen the limit, or change the initial state.",
                )


def first_duration(form: Formulation) -> float:
    """The user's, or else the time in which the log states change by a good deal."""
    statement, (lower, upper) = form.statement, form.statement.duration
    if statement.fixed_duration or statement.duration_guess:
        return statement.duration_guess or upper
    controls, feedback = guessed_controls(form)
    y, t = np.zeros((1, len(form.initial))), np.zeros(1)
    u = physical(form, y, controls(t), t, feedback)
    rates = form.physics.evaluate(y, u, t, form.shots[0]).rates[0]
    pace = np.abs(rates[form.physics.log]).max(initial=0.0)
    return float(np.clip(2 / pace if pace else upper / 2 if upper < np.inf else 1.0, lower, upper))


def starts(form: Formulation, integrator: Integrator) -> Iterator[Trajectory]:
    """The most promising start first. The others are made only if they are asked for."""
    statement = form.statement
    controls, feedback = guessed_controls(form)
    check_start(form, controls, feedback)
    lower, upper = statement.duration
    duration = first_duration(form)
    drawn = any(name in statement.guess for name in form.physics.states)
    if drawn:
        yield _lines(form, controls, feedback, duration)
    aimed = duration
    if statement.reach and statement.duration_guess is None and lower < upper:
        aimed = _nearest_approach(form, integrator, controls, feedback, duration)
    yield simulated(form, integrator, controls, feedback, aimed)
    if not drawn and any(name in statement.reach for name in form.physics.states):
        yield _lines(form, controls, feedback, duration)
    for other in (min(8 * duration, upper), max(duration / 8, lower)):
        if other != duration:
            yield simulated(form, integrator, controls, feedback, other)
    # A guess may sit on a symmetry, where nothing moves to first order.
    lower, upper = np.where(feedback, form.coordinate_range[:2], form.control_bounds)
    size = np.where(feedback, form.coordinate_range[2], form.control_range[2])
    size = np.where(size > 0, size, np.where(upper - lower < np.inf, (upper - lower) / 2, 1.0))

    def tilted(places: Array) -> Array:
        return np.clip(controls(places) + size * (0.7 - places[:, None]), lower, upper)

    yield simulated(form, integrator, tilted, feedback, duration)


def rough_run(
    form: Formulation, integrator: Integrator, controls: Controls, feedback: Mask, edges: Array,
    duration: float, shot: int = 0, tolerance: float = 1e-6,
) -> Run:  # fmt: skip
    """Simulate across edges that are fractions of the duration, well enough for a guess."""

    def schedule(intervals: Indices, sigma: Array) -> Array:
        places = edges[intervals, None] * (1 - sigma) + edges[intervals + 1, None] * sigma
        return controls(places.ravel()).reshape(*sigma.shape, -1)

    size = np.where(form.physics.log | (form.initial == 0), 1.0, np.abs(form.initial))
    return integrator.run(
        edges * duration, schedule, form.shots[shot], tolerance * size,
        feedback=feedback, relative=tolerance, shortest=1e-9,
    )  # fmt: skip


def simulated(
    form: Formulation, integrator: Integrator, controls: Controls, feedback: Mask, duration: float
) -> Trajectory:
    """Simulate, lay a mesh along the result, and simulate again from node to node."""
    shape = form.statement.shape
    edges = np.linspace(0, 1, shape.segments + 1 if shape else 5)
    if feedback.any() and len(form.shots) > 1:  # every shot gets what the first one asks for
        run = rough_run(form, integrator, controls, feedback, np.linspace(0, 1, 33), duration)
        places = run.times / duration
        table = physical(form, run.states, controls(places), run.times, feedback)
        return simulated(form, integrator, _table(places, table), feedback & False, duration)
    run = rough_run(form, integrator, controls, feedback, edges, duration)
    reached = 1.0
    if not run.complete:
        _check_runaway(form, run, controls, feedback, duration)
        # It blows up. The tame first part is kept, and slowed down if the duration needs that.
        tame = np.abs(run.states[:, form.physics.log]).max(axis=1, initial=0) < 2 * SPAN
        reached = min(run.times[tame][-1], 0.9 * run.times[-1]) / duration
        if not reached > 0:
            return _lines(form, controls, feedback, duration)
        run = rough_run(form, integrator, controls, feedback, edges * reached, duration)
    mesh = first_mesh(form, run.times / run.times[-1], run.states)
    places = np.append(0.0, mesh.nodes) * reached
    y = np.empty((len(places), len(form.shots), len(form.initial)))
    for shot in range(len(form.shots)):
        run = rough_run(form, integrator, controls, feedback, places, duration, shot)
        y[:, shot] = run.states[run.edges[np.minimum(np.arange(len(places)), len(run.edges) - 1)]]
    v = controls(places[1:] * (1 - 1e-12))
    duration = max(duration * reached, form.statement.duration[0])
    return _trajectory(form, mesh, duration, y.reshape(len(y), -1), v, feedback)


def _along(form: Formulation, run: Run, controls: Controls, feedback: Mask, duration: float) -> tuple[Array, Array]:
    """The conditions and the cost after each step of a run."""
    v = _variables(form, run.states, controls(run.times / duration), run.times, feedback)
    _, conditions, costs, _ = form.evaluate(form.pack(np.tile(run.states, len(form.shots)), v, run.times))
    return conditions, costs[:, 0]


def rating(
    form: Formulation, integrator: Integrator, controls: Controls, feedback: Mask, duration: float, shot: int
) -> float:
    """One shot's final cost plus its miss of the conditions; minus infinity if it runs away."""
    run = rough_run(form, integrator, controls, feedback, np.linspace(0, 1, 5), duration, shot)
    v = _variables(form, run.states[-1:], controls(np.ones(1)), run.times[-1:], feedback)
    z = form.pack(np.tile(run.states[-1:], len(form.shots)), v, duration)
    q = form.point(z[0], np.tile(form.shots[shot], len(form.shots)))[0][form.ny :]
    values = q[: len(form.conditions)]
    misses = np.maximum(np.maximum(form.lower - values, values - form.upper), 0)[form.final]
    return float(q[-1] + misses.sum()) if run.complete else -np.inf


def _nearest_approach(
    form: Formulation, integrator: Integrator, controls: Controls, feedback: Mask, duration: float
) -> float:
    """When the guess comes nearest to the final conditions, if it ever heads for them."""
    run = rough_run(form, integrator, controls, feedback, np.linspace(0, 1, 41), duration)
    values = _along(form, run, controls, feedback, duration)[0]
    misses = np.maximum(np.maximum(form.lower - values, values - form.upper), 0)[:, form.final]
    total = np.nan_to_num(misses[:, misses[0] > 0] / misses[0, misses[0] > 0], nan=np.inf).sum(axis=1)
    nearest = int(np.argmin(total))
    if not total[nearest] < 0.7 * total[0]:
        return duration
    return max(float(run.times[nearest]), form.statement.duration[0])


def _check_runaway(
    form: Formulation, run: Run, controls: Controls, feedback: Mask, duration: float
) -> None:
    """A guess that nothing forbids, and whose objective diverges in time, is proof enough."""
    statement = form.statement
    allowed = not (statement.restricted or len(form.conditions)) and (feedback == form.in_coordinate).all()
    if allowed and form.log_cost and run.times[-1] < statement.duration[1] and len(run.times) > 1:
        costs = _along(form, run, controls, feedback, duration)[1]
        # The gain must still be coming, in the last millionth of the time.
        late = np.searchsorted(run.times, run.times[-1] * (1 - 1e-6))
        weight = sum(map(abs, statement.powers.values()))
        if costs[-1] < min(costs[late] - weight, costs[0] - 5 * weight):
            raise Runaway(statement)


def _table(places: Array, values: Array) -> Controls:
    return lambda at: np.column_stack([np.interp(at, places, column) for column in values.T])


def _lines(form: Formulation, controls: Controls, feedback: Mask, duration: float) -> Trajectory:
    """Each state follows its guess, or else goes straight to its final condition."""
    statement, physics = form.statement, form.physics
    fine = np.linspace(0, 1, 101)
    y = np.zeros((len(fine), len(physics.states)))
    for i, name in enumerate(physics.states):
        start = form.initial[i]
        end = np.clip(start, *statement.reach.get(name, (start, start)))
        values = statement.guess.get(name, np.array([start, end]))
        moves = np.log(values / start) if physics.log[i] else values - start
        y[:, i] = np.nan_to_num(_spread(moves, fine), posinf=0, neginf=0)
    mesh = first_mesh(form, fine, y)
    states = np.tile(_table(fine, y)(np.append(0.0, mesh.nodes)), len(form.shots))
    return _trajectory(form, mesh, duration, states, controls(mesh.nodes), feedback)


def _trajectory(
    form: Formulation, mesh: Mesh, duration: float, y: Array, v: Array, feedback: Mask
) -> Trajectory:
    v = _variables(form, y[1:], v, mesh.nodes * duration, feedback)
    state = Piecewise(mesh.breaks, state_basis(mesh).series(y))
    return Trajectory(mesh, duration, state, Piecewise(mesh.breaks, node_basis(mesh).series(v)))


def first_mesh(form: Formulation, places: Array, y: Array) -> Mesh:
    """Segments of equal arc length, in which both time and change count."""
    log, steps, shape = form.physics.log, np.abs(np.diff(y, axis=0)), form.statement.shape
    change = steps[:, log].max(axis=1, initial=0) / SPAN
    change += 2 * (steps[:, ~log] / (steps[:, ~log].sum(axis=0) + 1e-300)).max(axis=1, initial=0)
    change *= min(1.0, 100 / (change.sum() + 1e-300))
    affine = "affine" in form.forms
    pace = _STEPS if affine else 1 if shape else 1.5 if len(form.conditions) == 0 else 4
    arc = np.append(0.0, np.cumsum(change + pace * np.diff(places)))
    fixed = np.linspace(0, 1, shape.segments + 1 if shape else 2)
    marks = np.interp(fixed, places, arc)
    breaks = [0.0]
    for a, b, end in zip(marks[:-1], marks[1:], fixed[1:], strict=True):
        inner = np.linspace(a, b, int(np.ceil(b - a)) + 1)[1:-1]
        breaks += [*np.interp(inner, arc, places), end]
    degree = 3 if affine or len(breaks) > 100 else 5 if len(breaks) > 20 else _DEGREE
    return Mesh(np.array(breaks), np.full(len(breaks) - 1, degree))


def resimulated(form: Formulation, integrator: Integrator, path: Trajectory) -> Trajectory:
    """A true trajectory with the controls of one that may be false."""
    return simulated(
        form, integrator, lambda x: form.clip(path.control(x)), form.in_coordinate, path.duration
    )
