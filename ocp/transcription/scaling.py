"""Typical sizes of the unknowns and the equations, taken from a trajectory."""

from dataclasses import dataclass

import numpy as np

from ocp.statement.declarations import Array
from ocp.transcription.formulation import Formulation
from ocp.transcription.mesh import Mesh, Trajectory

_SHRINK = 1e-4  # how far below its first size a scale may fall; below that it may be all noise


@dataclass(frozen=True)
class Scales:
    state: Array
    control: Array  # (segment, control)
    condition: Array
    cost: float
    time: float


def measure(
    form: Formulation, mesh: Mesh, reference: Trajectory, first: Scales | None = None
) -> Scales:
    """Scales for a mesh. `first` are those that were measured on the initial guess."""
    y = reference.state(mesh.nodes)
    v = form.clip(reference.control(mesh.nodes, before=True))
    t = mesh.nodes * reference.duration
    control = _control_scales(form, y, v, t, first)
    z = form.pack(y, v, t, h=reference.duration)
    rows, columns = form.entries
    slopes = np.abs(form.jacobian.each(len(z), z, form.p)[0])
    slopes[~np.isfinite(slopes)] = 0

    def response(state: Array, time: float) -> Array:
        """How far each row of q moves when the arguments move by their scales."""
        moves = slopes * form.pack(state + 0 * y, control, time, h=0.0)[:, columns]
        return np.bincount(rows, moves.max(axis=0), form.ny + len(form.conditions) + form.costs)

    state = np.abs(y).max(axis=0)
    if first:
        state = np.maximum(state, _SHRINK * first.state)
    elif not form.log.all():
        state = np.maximum(state, _distances(form))
        for _ in range(3):  # a state that the guess leaves at rest: how far could it be pushed?
            pushed = response(state, 0.0)[: form.ny]
            state = np.where(state > 1e-9 * pushed, state, pushed)
        at_rest = np.abs(np.resize(form.initial, form.ny))
        state = np.where(state > 0, state, np.where(at_rest > 0, at_rest, 1.0))
    state[form.log] = 1.0

    sizes = response(state, reference.duration)[form.ny :]
    sizes[sizes == 0] = 1.0
    for i, condition in enumerate(form.conditions):
        if condition.log or condition.kind == "rate":
            sizes[i] = 1.0 if condition.log else form.upper[i]
    cost = 1.0 if form.log_cost else float(sizes[-form.costs :].max())
    by_segment = np.minimum.reduceat(control, mesh.first)
    return Scales(state, by_segment, sizes[: -form.costs], cost, reference.duration)


def _control_scales(form: Formulation, y: Array, v: Array, t: Array, first: Scales | None) -> Array:
    """One row for each node."""
    physics, width = form.physics, form.bounds[1] - form.bounds[0]
    size = np.abs(v).max(axis=0)
    if first:
        size = np.maximum(size, 100 * _SHRINK * first.control.max(axis=0))
    else:
        size = np.where(np.isfinite(width), np.maximum(size, 0.1 * width), size)
    size = np.where(width > 0, np.minimum(size, width), size)
    declared = np.where(form.in_coordinate, form.coordinate_range[2], form.control_range[2])
    scales = np.empty_like(v)
    scales[:] = np.where(declared > 0, declared, np.where(size > 0, size, 1.0))
    for j, coordinate in enumerate(physics.coordinates):
        if coordinate and not form.in_coordinate[j]:
            # The change of the control that moves its coordinate by one scale, here and now.
            nominal = y[:, : len(physics.states)]
            here = physics.evaluate(nominal, v, t, form.shots[0]).quantities
            moved = v.copy()
            moved[:, j] = here[:, physics.column[coordinate.name]] + form.coordinate_range[2, j]
            step = np.abs(physics.evaluate(nominal, moved, t, form.shots[0]).inverses - v)[:, j]
            scales[:, j] = np.where((step > 0) & np.isfinite(step), step, scales[:, j])
    return scales


def _distances(form: Formulation) -> Array:
    """How far each state must go to meet the final conditions on it."""
    distances = np.zeros(len(form.initial))
    for i, name in enumerate(form.physics.states):
        lower, upper = form.statement.reach.get(name, (-np.inf, np.inf))
        distances[i] = max(lower - form.initial[i], form.initial[i] - upper, 0.0)
    return np.resize(distances, form.ny)
