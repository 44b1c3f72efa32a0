"""Typical sizes of the unknowns and the equations, taken from a trajectory."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp.statement.declarations import Array
from ocp.transcription.formulation import Formulation
from ocp.transcription.mesh import Mesh, Trajectory

_NOISE = 1e-13  # of its last scale: what is this small is zero, and says nothing of its size
_PROBE = 0.05  # of a scale: small enough to be local, and large enough to see a square at zero
_FLOOR = 1e-6  # of how far a state could be pushed: below this, its motion may be round-off


@dataclass(frozen=True)
class Scales:
    state: Array
    control: Array  # (segment, control)
    fading: Array  # (segment, control): the side, -1 or +1, on which it soon loses its effect; or 0
    whole: Array  # each control's scale over the whole trajectory
    widest: Array  # the largest that this has been
    condition: Array
    cost: float
    time: float
    fixed: bool  # whether they are all declared or logarithmic, and so the same for any trajectory

    def travel(self, path: Trajectory) -> Array:
        """How far the states stray from their middle in each segment, over their scales."""
        strays: Array = (np.abs(path.state.series[:, 1:]).sum(axis=1) / self.state).max(axis=1)
        return strays

    def exceed(self, other: "Scales") -> bool:
        """Whether these are so much too large that errors measured by them mean nothing."""
        pairs = (self.state, other.state), (self.whole, other.whole)
        return self.cost > 100 * other.cost or any((a > 100 * b).any() for a, b in pairs)


def measure(
    form: Formulation,
    mesh: Mesh,
    reference: Trajectory,
    last: Scales | None = None,
    shrink: bool = True,
) -> Scales:
    """Scales for a mesh. `last` are those under which the reference was solved for, if it was.

    They may `shrink` only to a reference that meets the conditions: one that does not can be much
    smaller than the answer.
    """
    y = reference.state(mesh.nodes)
    if last:
        y *= np.abs(y).max(axis=0) > _NOISE * last.state
    v = form.clip(reference.control(mesh.nodes, before=True))
    t = mesh.nodes * reference.duration
    whole = _control_sizes(form, v, last)
    if last and not shrink:
        whole = np.maximum(whole, last.whole)
    z = form.pack(y, v, t, h=reference.duration)
    control, fading = _local_sizes(form, z, whole, last.state if last else np.ones(form.ny))

    def response(state: Array, time: float) -> Array:
        """(argument, point, row of q): how far q moves when each argument moves by its scale."""
        steps = form.pack(state + 0 * y, control, time, h=0.0) * _PROBE
        trials = z + np.eye(z.shape[1] + 1, z.shape[1], -1)[:, None] * steps
        q = form.point.each(trials.size // z.shape[1], trials.reshape(-1, z.shape[1]), form.p)[0]
        q = q.reshape(*trials.shape[:2], -1)
        moves: Array = np.nan_to_num(np.abs(q[1:] - q[0]), posinf=0) / _PROBE
        return moves

    def pushed(state: Array) -> Array:
        """How far the controls and the other states could move each state."""
        pushes = response(state, 0.0)[..., : form.ny].max(axis=1)
        total: Array = pushes.sum(axis=0) - pushes.diagonal()
        return total

    state = np.ones(form.ny) if form.log.all() else _state_sizes(form, y, pushed, last, shrink)
    sizes = np.ones(len(form.conditions) + form.costs)
    linear = np.array([not c.log for c in form.conditions] + [not form.log_cost] * form.costs)
    if linear.any():
        along = response(state, reference.duration).sum(axis=0)[:, form.ny :]
        at_end = np.append(form.final, np.ones(form.costs, bool)) & (along[-1] > 0)
        moves = np.where(at_end, along[-1], along.max(axis=0))
        sizes = np.where(linear & (moves > 0), moves, 1.0)
    for i, condition in enumerate(form.conditions):
        if condition.kind == "rate":
            sizes[i] = form.upper[i]
    cost, by_segment = float(sizes[-form.costs :].max()), np.minimum.reduceat(control, mesh.first)
    fixed = bool(form.log.all() and form.in_coordinate.all() and not linear.any())
    side = np.sign(np.add.reduceat(fading, mesh.first))
    widest = np.maximum(whole, last.widest) if last else whole
    return Scales(
        state,
        by_segment,
        side,
        whole,
        widest,
        sizes[: -form.costs],
        cost,
        reference.duration,
        fixed,
    )


def _state_sizes(
    form: Formulation, y: Array, pushed: Callable[[Array], Array], last: Scales | None, shrink: bool
) -> Array:
    size = np.where(form.log, 1.0, np.maximum(np.abs(y).max(axis=0), _distances(form)))
    start = np.abs(np.resize(form.initial, form.ny))
    if last:
        floor = np.minimum(_FLOOR * np.maximum(pushed(size), start), last.state)
        size = np.maximum(size, floor if shrink else last.state)
    else:
        for _ in range(3):  # a state that the guess leaves at rest; each pass goes one integral on
            reach = pushed(size)
            size = np.where(size > 1e-9 * reach, size, reach)
        size = np.maximum(size, 0.1 * start * (_distances(form) == 0))
    return np.where(form.log, 1.0, np.where(size > 0, size, last.state if last else 1.0))


def _control_sizes(form: Formulation, v: Array, last: Scales | None) -> Array:
    size, width = np.abs(v).max(axis=0), form.bounds[1] - form.bounds[0]
    if last:
        size = np.where(size > _NOISE * last.whole, np.maximum(size, 1e-4 * last.whole), last.whole)
    else:
        size = np.where(np.isfinite(width), np.maximum(size, 0.1 * width), size)
    size = np.where(width > 0, np.minimum(size, width), size)
    declared = np.where(form.in_coordinate, form.coordinate_range[2], form.control_range[2])
    return np.where(declared > 0, declared, np.where(size > 0, size, 1.0))


def _local_sizes(form: Formulation, z: Array, whole: Array, state: Array) -> tuple[Array, Array]:
    """(node, control): the change over which the dynamics bend, where that is less than the whole.

    For exp(-E / T) it is T, which may fall by decades. Also the side towards which they flatten.
    """
    sizes, fading = np.tile(whole, (len(z), 1)), np.zeros((len(z), form.nu))
    for j in np.flatnonzero(form.bends & ~form.in_coordinate):
        first, second, third = (x / state for x in form.bending(int(j)).each(len(z), z, form.p))
        a, b, c = (np.abs(x).sum(axis=1) for x in (first, second, third))
        length = np.maximum(a / b, b / c)
        local = length < whole[j] / 3
        sizes[local, j] = np.maximum(length[local], 1e-30 * whole[j])
        fading[local, j] = -np.sign((first * second).sum(axis=1))[local]
    return sizes, fading


def _distances(form: Formulation) -> Array:
    """How far each state must go to meet the final conditions on it."""
    distances = np.zeros(len(form.initial))
    for i, name in enumerate(form.physics.states):
        lower, upper = form.statement.reach.get(name, (-np.inf, np.inf))
        distances[i] = max(lower - form.initial[i], form.initial[i] - upper, 0.0)
    return np.resize(distances, form.ny)
