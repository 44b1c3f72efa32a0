"""Typical sizes of the unknowns and the equations, taken from a trajectory."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp.numerics.polynomials import locate
from ocp.scheme.formulation import Formulation
from ocp.scheme.mesh import Mesh, Trajectory, begins
from ocp.scheme.point import AFFINE
from ocp.statement.declarations import Array, Indices

_NOISE = 1e-13  # of its last scale: what is this small is zero, and says nothing of its size
_PROBE = 0.05  # of a scale: small enough to be local, and large enough to see a square at zero
_FLOOR = 1e-6  # of how far a state could be pushed: below this, its motion may be round-off
_STALE = 100  # times too large: errors measured by such a scale mean nothing


@dataclass(frozen=True)
class Scales:
    state: Array
    control: Array  # (segment, control)
    fading: Array  # (segment, control): the side, -1 or +1, on which it soon loses its effect; or 0
    whole: Array  # (phase, control): its scale over the whole phase
    widest: Array  # the largest that this has been
    statics: Array
    limits: Array  # (segment, condition along the path)
    points: Array  # of the other conditions
    cost: float
    time: float

    def travel(self, path: Trajectory) -> Array:
        """How far the states stray from their middle in each segment, over their scales."""
        strays: Array = (np.abs(path.state.series[..., 1:, :]).sum(-2) / self.state).max(-1)
        return strays


def stale(form: Formulation, path: Trajectory, scales: Scales) -> bool:
    """Whether a trajectory has come out far below the scales under which it was solved for."""
    if form.point.log.all() and form.point.local.all() and form.log_cost:
        return False
    if form.log_cost:
        z, _, whole = _outline(form, path.mesh, path, scales)
        moved = np.abs(z[:, : form.point.ny]).max(axis=0)  # no state is given a smaller scale
        if (form.point.log | (scales.state <= _STALE * moved)).all():
            return bool((scales.whole > _STALE * whole).any())
    new = measure(form, path.mesh, path, scales)
    pairs = (scales.state, new.state), (scales.whole, new.whole), (scales.cost, new.cost)
    return any(np.any(a > _STALE * b) for a, b in pairs)


def _outline(
    form: Formulation, mesh: Mesh, reference: Trajectory, last: Scales | None
) -> tuple[Array, Array, Array]:
    """z at the nodes, as if one segment took all the time; and the controls' declared scales there,
    and their sizes in each phase."""
    point, phase = form.point, mesh.phase[mesh.segment]
    z = reference.arguments(form, *locate(reference.mesh.breaks, mesh.nodes, before=True))
    z[:, point.slope] *= reference.duration / z[:, -1:]
    z[:, -1], y = reference.duration, z[:, : point.ny]
    if last:
        y *= np.abs(y).max(axis=0) > _NOISE * last.state
    firsts, declared = np.flatnonzero(begins(phase)), form.declared_scales(z, phase)
    return z, declared, _control_sizes(form, z[:, point.v], declared, firsts, last)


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
    point, phase, duration = form.point, mesh.phase[mesh.segment], reference.duration
    z, declared, whole = _outline(form, mesh, reference, last)
    y = z[:, : point.ny]
    if last and not shrink:
        whole = np.maximum(whole, last.whole)
    control = np.where(point.local[phase] & (declared > 0), declared, whole[phase])
    fading = _bend(form, z, phase, control, last.state if last else np.ones(point.ny))
    statics = _static_sizes(form, z, phase, reference.statics)

    def response(f: Callable[[Array], Array], state: Array, nodes: Indices | slice) -> Array:
        """(argument, node, row of f): how far f moves when each argument moves by its scale."""
        steps = form.pack(state + 0 * y, control, duration, statics, 0.0, 0.0, (0.0, 0.0))[nodes]
        moving = np.append(-1, np.flatnonzero(steps.any(axis=0)))
        directions = (moving[:, None] == np.arange(point.nz))[:, None]
        values = f(z[nodes] + directions * steps * _PROBE)
        moves = np.zeros((point.nz, *values.shape[1:]))
        moves[moving[1:]] = np.nan_to_num(np.abs(values[1:] - values[0]), posinf=0) / _PROBE
        return moves

    def pushed(state: Array) -> Array:
        """How far the controls and the other states could move each state."""
        pushes = response(lambda x: form.along(x, phase)[0], state, slice(None)).max(axis=1)[:-2]
        total: Array = pushes.sum(axis=0) - pushes.diagonal()
        return total

    state = np.ones(point.ny) if point.log.all() else _state_sizes(form, y, pushed, last, shrink)
    limits = np.ones((len(mesh), point.paths))
    if any(not c.log for c in point.conditions[: point.paths]):
        moves = response(lambda x: form.limited(x, phase), state, slice(None)).sum(axis=0)
        # With log states, a quantity may fall by decades, and its limit must hold all the way.
        floor = moves.max(axis=0) * (1e-12 if point.log.all() else 1.0)
        limits = np.maximum(np.maximum.reduceat(moves, mesh.first), floor)
    ends = np.zeros(len(point.conditions) - point.paths + point.costs)
    for k, place in point.blocks if len(ends) > 1 or not form.log_cost else ():
        if place != "path":
            node = np.flatnonzero(phase == k)[[0 if place == "start" else -1]]
            terms = response(lambda x: np.dstack(form.at(x, k, place)), state, node)  # noqa: B023
            ends += terms.sum(axis=(0, 1))
    for i, c in enumerate(point.conditions):
        if i >= point.paths:
            ends[i - point.paths] *= not c.log
        elif c.log or (c.kind == "rate" and 0 < form.upper[i] < np.inf):
            limits[:, i] = 1.0 if c.log else form.upper[i]
    ends, limits = (np.where(x > 0, x, 1.0) for x in (ends, limits))
    return Scales(
        state=state,
        control=np.minimum.reduceat(control, mesh.first),
        fading=np.sign(np.add.reduceat(fading, mesh.first)),
        whole=whole,
        widest=np.maximum(whole, last.widest) if last else whole,
        statics=statics,
        limits=limits,
        points=ends[: -point.costs],
        cost=1.0 if form.log_cost else float(ends[-point.costs :].max()),
        time=duration,
    )


def _state_sizes(
    form: Formulation, y: Array, pushed: Callable[[Array], Array], last: Scales | None, shrink: bool
) -> Array:
    log, start, far = form.point.log, np.abs(form.initial), distances(form)
    size = np.where(log, 1.0, np.maximum(np.abs(y).max(axis=0), far))
    if last:
        floor = np.minimum(_FLOOR * np.maximum(pushed(size), start), last.state)
        size = np.maximum(size, floor if shrink else last.state)
    else:
        for _ in range(3):  # a state that the guess leaves at rest; each pass goes one integral on
            reach = pushed(size)
            size = np.where(size > 1e-9 * reach, size, reach)
        size = np.maximum(size, 0.1 * start * (far == 0))
    return np.where(log, 1.0, np.where(size > 0, size, last.state if last else 1.0))


def _control_sizes(
    form: Formulation, v: Array, declared: Array, firsts: Indices, last: Scales | None
) -> Array:
    size, width = np.maximum.reduceat(np.abs(v), firsts), form.bounds[:, 1] - form.bounds[:, 0]
    if last:
        size = np.where(size > _NOISE * last.whole, np.maximum(size, 1e-4 * last.whole), last.whole)
    else:
        size = np.where(np.isfinite(width), np.maximum(size, 0.1 * width), size)
    size = np.where(width > 0, np.minimum(size, width), size)
    declared = np.fmax.reduceat(declared, firsts)
    return np.where(declared > 0, declared, np.where(size > 0, size, 1.0))


def _bend(form: Formulation, z: Array, phase: Indices, sizes: Array, state: Array) -> Array:
    """Lower each control's size to the change over which the dynamics bend, where that is less.

    For exp(-E / T) it is T, which may fall by decades. Returns the side towards which they flatten.
    """
    point, fading = form.point, np.zeros_like(sizes)
    movable = form.bounds[:, 0] < form.bounds[:, 1]
    for k, j in np.argwhere((point.kinds != AFFINE) & ~point.local & movable).tolist():
        own = np.flatnonzero(phase == k)
        first, second, third = (
            x / state for x in point.bending(k, j).each(len(own), z[own], form.p)
        )
        a, b, c = (np.abs(x).sum(axis=1) for x in (first, second, third))
        length = np.maximum(a / b, b / c)
        local = length < sizes[own, j] / 3
        sizes[own[local], j] = np.maximum(length, 1e-30 * sizes[own, j])[local]
        fading[own[local], j] = -np.sign((first * second).sum(axis=1))[local]
    return fading


def _static_sizes(form: Formulation, z: Array, phase: Indices, values: Array) -> Array:
    """1, or the unknown's own size; but no more than it takes to change a log state by a factor."""
    point, step = form.point, 1e-12
    sizes = np.where([x.log for x in point.program.statics], 1.0, np.maximum(np.abs(values), 1.0))
    for i in range(point.ns * point.log.any()):
        moved = z + step * (np.arange(point.nz) == point.s.start + i)
        change = np.abs(form.along(moved, phase)[0] - form.along(z, phase)[0])[:, point.log]
        sizes[i] = np.fmin(sizes[i], 10 * step / change.mean(axis=0).max())
    return sizes


def distances(form: Formulation) -> Array:
    """How far each state must go to meet the final conditions on it."""
    far = np.zeros((len(form.statement.shots()), len(form.player.physics.states)))
    start = form.initial.reshape(far.shape)
    for r in form.statement.requirements:
        if r.kind == "reach" and r.name in form.player.physics.states:
            i = form.player.physics.states.index(r.name)
            far[:, i] = np.max([far[:, i], r.lower - start[:, i], start[:, i] - r.upper], axis=0)
    return far.ravel()
