"""Typical sizes of the unknowns and the equations, taken from a trajectory."""

from dataclasses import dataclass

import numpy as np

from ocp.statement.declarations import Array
from ocp.transcription.formulation import Formulation
from ocp.transcription.mesh import Mesh, Trajectory

_NOISE = 1e-13  # of its last scale: a control this small is zero, and says nothing of its size
_PROBE = 0.05  # of a scale: small enough to be local, and large enough to see a square at zero
_FLOOR = 1e-6  # of how far a state could be pushed: below this, its motion may be round-off


@dataclass(frozen=True)
class Scales:
    state: Array
    control: Array  # (segment, control)
    condition: Array
    cost: float
    time: float

    def exceed(self, other: "Scales") -> bool:
        """Whether these are so much too large that errors measured by them mean nothing."""
        pairs = (self.state, other.state), (self.control.min(axis=0), other.control.max(axis=0))
        return self.cost > 100 * other.cost or any((a > 100 * b).any() for a, b in pairs)


def measure(
    form: Formulation, mesh: Mesh, reference: Trajectory, last: Scales | None = None
) -> Scales:
    """Scales for a mesh. `last` are those under which the reference was solved for, if it was."""
    y = reference.state(mesh.nodes)
    v = form.clip(reference.control(mesh.nodes, before=True))
    t = mesh.nodes * reference.duration
    control = _control_scales(form, y, v, t, last)
    z = form.pack(y, v, t, h=reference.duration)

    def response(state: Array, time: float) -> Array:
        """(argument, row of q): how far q moves when each argument moves by its scale."""
        steps = form.pack(state + 0 * y, control, time, h=0.0) * _PROBE
        trials = z + np.eye(z.shape[1] + 1, z.shape[1], -1)[:, None] * steps
        q = form.point.each(trials.size // z.shape[1], trials.reshape(-1, z.shape[1]), form.p)[0]
        q = q.reshape(*trials.shape[:2], -1)
        moves: Array = np.nan_to_num(np.abs(q[1:] - q[0]), posinf=0).max(axis=1) / _PROBE
        return moves

    state = np.where(form.log, 1.0, np.maximum(np.abs(y).max(axis=0), _distances(form)))
    if not form.log.all():
        for _ in range(1 if last else 3):  # each pass carries a push on by one more integration
            pushes = response(state, 0.0)[:, : form.ny]
            pushed = pushes.sum(axis=0) - pushes.diagonal()
            if last:
                state = np.maximum(state, _FLOOR * np.minimum(pushed, last.state / _FLOOR))
            else:  # a state that the guess leaves at rest
                state = np.where(state > 1e-9 * pushed, state, pushed)
        at_rest = last.state if last else np.abs(np.resize(form.initial, form.ny))
        state = np.where(state > 0, state, np.where(at_rest > 0, at_rest, 1.0))
        state[form.log] = 1.0

    sizes = np.ones(len(form.conditions) + form.costs)
    linear = np.array([not c.log for c in form.conditions] + [not form.log_cost] * form.costs)
    if linear.any():
        moves = response(state, reference.duration).sum(axis=0)[form.ny :]
        sizes = np.where(linear & (moves > 0), moves, 1.0)
    for i, condition in enumerate(form.conditions):
        if condition.kind == "rate":
            sizes[i] = form.upper[i]
    cost, by_segment = float(sizes[-form.costs :].max()), np.minimum.reduceat(control, mesh.first)
    return Scales(state, by_segment, sizes[: -form.costs], cost, reference.duration)


def _control_scales(form: Formulation, y: Array, v: Array, t: Array, last: Scales | None) -> Array:
    """One row for each node."""
    physics, width = form.physics, form.bounds[1] - form.bounds[0]
    size = np.abs(v).max(axis=0)
    if last:
        before = last.control.max(axis=0)
        size = np.where(size > _NOISE * before, np.maximum(size, 1e-4 * before), before)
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
