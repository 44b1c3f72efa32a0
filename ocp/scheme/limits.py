"""Which bounds and limits press, and how well they hold between the nodes."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ocp.numerics.polynomials import chebyshev, gauss, interpolation, lobatto
from ocp.numerics.stacks import members, part
from ocp.scheme.basis import pinned
from ocp.scheme.formulation import Formulation
from ocp.scheme.mesh import Trajectory, begins
from ocp.scheme.point import STEPS
from ocp.scheme.radau import Transcription
from ocp.solvers.nlp import Iterate
from ocp.statement.declarations import Array, Indices

_SAMPLES, _FINE = 24, 600  # in a segment; the second is too fine for a peak to hide in
_BOUND_TOLERANCE = 1e-6  # of a quantity's scale, between the nodes
_RATE_TOLERANCE = 3e-4  # of the rate limit
PUSH = 1e-5  # a scaled multiplier that no barrier leaves on a limit that is clear


@dataclass(frozen=True)
class Contact:
    """Arrays are (node, control or condition along the path)."""

    sides: Indices  # -1 at its lower end, +1 at its upper, 0 clear of both
    forces: Array  # the multipliers, scaled
    held: Indices  # the side on which the mesh holds it, if it does
    pulling: Array  # the force with which a limit that is held pulls the wrong way


@dataclass(frozen=True)
class Overshoot:
    """Arrays are (segment, condition along the path)."""

    excess: Array  # how far it is passed between the nodes, as a multiple of what is allowed
    price: Array  # what that is worth in cost
    peak: Array  # the place where it is passed furthest,
    side: Array  # and on which side; 0 if it only moves too sharply to tell


def allowed(form: Formulation) -> Array:
    """How far each limit may be passed between the nodes, over its scale."""
    rates = [c.kind == "rate" for c in form.point.conditions[: form.point.paths]]
    return np.where(rates, _RATE_TOLERANCE, _BOUND_TOLERANCE)


def contact(form: Formulation, scheme: Transcription, iterate: Iterate) -> Contact:
    """An interior method leaves force x distance small, and the larger factor is the real one."""
    point, mesh, nv = form.point, scheme.mesh, form.point.nv
    nodes, phase = len(mesh.segment), mesh.phase[mesh.segment]
    z, on_limits = scheme.arguments(iterate.w)[..., :nodes, :], iterate.on_rows[..., scheme.limits]
    stack, forces = z.shape[:-2], np.zeros((*z.shape[:-1], nv + point.paths))
    for j, basis in enumerate(scheme.bases):
        if (force := iterate.on_bounds[..., scheme.controls[j]]).any():
            index, weights = basis.at(mesh.segment, mesh.sigma)
            nearest = index[np.arange(nodes), weights.argmax(axis=1)]
            forces[..., j] = force[..., nearest] / np.bincount(nearest)[nearest]
    at = nv + scheme.limit_of, scheme.nearest_node[scheme.limit_point]
    np.add.at(forces.T, at, on_limits.T)
    values = np.concatenate([z[..., point.v], form.limited(z, phase)], -1)
    ends = zip(form.bounds_in(phase), form.limits_in(phase), strict=True)
    lower, upper = (np.concatenate(x, -1) for x in ends)
    scales = np.hstack([scheme.scales.control, scheme.scales.limits])[mesh.segment]
    room = np.minimum(values - lower, upper - values) / scales
    touches = (room < 1e-3) & (np.abs(forces) > room * np.diff(mesh.cells)[:, None])
    touches[..., :nv] |= room[..., :nv] < 1e-7
    if touches[..., nv:].any():
        # Along a limit a polynomial touches at some nodes only, and stays very close between them.
        close, own = (x.swapaxes(-1, -2) for x in (room[..., nv:] < 3 * allowed(form), touches))
        stretch = np.cumsum(~close | (np.arange(nodes) == 0)).reshape(close.shape)
        own[..., nv:, :] |= close & np.isin(stretch, stretch[own[..., nv:, :]])
    # No node is at the start of a phase, so the first one stands for what presses there. So it
    # does at the start of an arc, for a rate that was not held before.
    opens = begins(mesh.phase)[:, None] | np.zeros(point.paths, bool)
    if mesh.arcs:
        opens[1:] |= begins(mesh.span)[1:, None] & point.on_slope & (pinned(form, mesh)[:-1] == 0)
    first = opens[scheme.segment[scheme.limit_point], scheme.limit_of]
    pushing = first & (scheme.sigma[scheme.limit_point] == 0) & (np.abs(on_limits) > PUSH)
    np.logical_or.at(touches.T, at, pushing.T)
    held = np.zeros(forces.shape[-2:], np.intp)
    if mesh.arcs:
        held = np.hstack([mesh.arcs.sides[:, :nv], pinned(form, mesh)])[mesh.segment]
    sides = np.where(held, held, touches * np.where(values - lower > upper - values, 1, -1))
    equation = lower == upper
    padded = np.zeros((*stack, nodes + 2, forces.shape[-1]))
    pushes = padded[..., 1:-1, :]
    pushes[:] = forces * held * ~equation
    for k in members(stack) if mesh.arcs and point.on_slope.sum() > 1 else ():
        _unsqueeze(form.part(k), scheme, part(iterate, k), held[:, nv:], pushes[k][:, nv:])
    # A limit on the state alone may push at one instant, and the multipliers ring before that.
    ringing = np.minimum(padded[..., :-2, :], padded[..., 2:, :]).clip(0)
    ringing *= np.append(np.zeros(nv), ~point.mixed)
    return Contact(sides * ~equation, forces, held * ~equation, (-pushes - 3 * ringing).clip(0))


def steepening(form: Formulation, scheme: Transcription, z: Array, control: int) -> Array:
    """(point, condition): how each limit on a control's rate, over its scale, follows its slope."""
    point, segment, steeper = form.point, scheme.segment[: len(z)], z.copy()
    steeper[:, point.slope.start + control] += scheme.scales.control[segment, control]
    moved, still = (form.limited(x, scheme.mesh.phase[segment]) for x in (steeper, z))
    own = point.holds[:, control] & point.on_slope
    change: Array = np.nan_to_num((moved - still) / scheme.scales.limits[segment]) * own
    return change


def _unsqueeze(
    form: Formulation, scheme: Transcription, iterate: Iterate, held: Indices, pushes: Array
) -> None:
    """Take from the pushes of the held rates what only answers a rate from the other side.

    Where the two leave just one slope, both push at that instant. If it is no node, the segment's
    nodes share that push with signs that alternate, and only its two lowest moments are known.
    """
    point, mesh, forces = form.point, scheme.mesh, iterate.on_rows[scheme.limits]
    between = (scheme.limit_point >= len(held)) & point.on_slope[scheme.limit_of]
    for row in np.flatnonzero(between & (np.abs(forces) > PUSH)):
        at, i = scheme.limit_point[row], scheme.limit_of[row]
        z = scheme.arguments(iterate.w)[: len(scheme.imposed)]
        slopes = steepening(form, scheme, z, int(np.argmax(point.holds[i])))[at]
        own = np.flatnonzero(mesh.segment == scheme.segment[at])
        hats, there = (np.array([1 - x, x]) for x in (mesh.sigma[own], scheme.sigma[at]))
        for k in np.flatnonzero(held[own[0]] * slopes):
            if (answer := -forces[row] * slopes[i] / slopes[k] * held[own[0], k]) > 0:
                moments, weighted = hats @ pushes[own, k] - answer * there, hats * mesh.weights[own]
                pushes[own, k] = np.linalg.solve(weighted @ hats.T, moments) @ weighted


def strays(form: Formulation, scheme: Transcription, found: Contact) -> Indices:
    """The sides that press though the mesh knows no arc there, and a control is free to move.

    A touch at a junction, or at an end of a phase, is no arc.
    """
    point, mesh = form.point, scheme.mesh
    loose = (point.kinds < STEPS).sum(axis=1)[mesh.phase[mesh.segment]]
    inside = ~np.append(begins(mesh.span[mesh.segment])[1:], True)
    known = mesh.arcs.sides[mesh.segment] != 0 if mesh.arcs else found.held != 0
    free = np.count_nonzero(found.held, axis=-1) < loose
    result: Indices = found.sides * ~known * (inside & free)[..., None]
    return result


@cache
def _resampling() -> tuple[Array, Array, Array]:
    """From samples to the fine grid, to the top terms of their series, and to their mean."""
    series, (sigma, weights) = interpolation(lobatto(_SAMPLES)), gauss(_SAMPLES)
    mean = weights @ chebyshev(sigma, _SAMPLES) @ series
    return chebyshev(lobatto(_FINE), _SAMPLES) @ series, series[-3:], mean


def overshoot(
    form: Formulation, scheme: Transcription, iterate: Iterate, path: Trajectory, found: Contact
) -> Overshoot:
    mesh, nv, (fine, top, mean) = path.mesh, form.point.nv, _resampling()
    segments = *iterate.w.shape[:-1], len(mesh)
    excess, price, peak, sides = np.zeros((4, *segments, form.point.paths))
    if not form.point.paths:
        return Overshoot(excess, price, peak, sides)
    values = form.limited(path.sampled(form, lobatto(_SAMPLES)), mesh.phase[:, None])
    (lower, upper), scale = form.limits_in(mesh.phase[:, None]), scheme.scales.limits[:, None]
    under, over = (iterate.w[..., x[None, None, : form.point.paths]] for x in scheme.slacks.T)
    both = np.array([(lower - values) / scale - under, (values - upper) / scale - over])
    both = np.nan_to_num(both, nan=1.0, neginf=-1.0).swapaxes(-1, -2)
    close = both.max(-1) + 0.1 * np.ptp(both, axis=-1) > -1e-9
    if not close.any():
        return Overshoot(excess, price, peak, sides)
    samples, rows = both[close], np.nonzero(close)
    side, at, i = rows[0], rows[1:], rows[-1]
    left, width = (
        np.broadcast_to(x, segments)[at[:-1]] for x in (mesh.breaks[..., :-1], mesh.widths)
    )
    dense = samples @ fine.T
    # A polynomial through a jump overshoots it, and the samples cannot say what holds right there.
    jumps = np.abs(samples @ top.T).max(axis=1) > np.maximum(1e-2 * np.ptp(samples, axis=1), 1e-4)
    beyond = np.where(jumps, np.maximum(samples.max(axis=1), 0) + width, dense.max(axis=1))
    beyond = np.maximum(beyond, 0)
    np.maximum.at(excess, at, beyond / allowed(form)[i])
    worst = beyond / allowed(form)[i] == excess[at]
    furthest, seen = tuple(x[worst] for x in at), ~jumps | (samples.max(axis=1) > 0)
    peak[furthest] = (left + width * lobatto(_FINE)[dense.argmax(axis=1)])[worst]
    sides[furthest] = ((2 * side - 1) * seen)[worst]

    # Where a limit is held at every node, it is passed and missed by turns, and that cancels.
    held, forces = np.broadcast_to(pinned(form, mesh) != 0, price.shape), found.forces[..., nv:]
    force = np.add.reduceat(np.abs(forces), mesh.first, -2)
    loose = np.insert(force * ~held, [0, len(mesh)], 0.0, axis=-2)
    force = np.where(held, force, loose[..., :-2, :] + loose[..., 1:-1, :] + loose[..., 2:, :])
    net = np.where(held[at], np.minimum(np.abs(samples @ mean) + beyond / 100, beyond), beyond)
    # It does not cancel against forces that change their sign by turns too.
    signed = np.abs(np.add.reduceat(forces, mesh.first, -2))
    net = np.where((held & form.point.on_slope & (force > 2 * signed))[at], beyond, net)
    net = np.maximum(net - scheme.room.max(initial=0), 0)  # which is counted apart
    np.maximum.at(price, at, net * force[at] * scheme.scales.cost)
    return Overshoot(excess, price, peak, sides)
