"""Which bound or limit each node should hold, from what presses, pulls and is passed there."""

import numpy as np

from ocp.methods.collocation.optimum import Optimum
from ocp.methods.collocation.switches import runs
from ocp.scheme.limits import PUSH, steepening
from ocp.scheme.mesh import begins
from ocp.scheme.point import AFFINE, STEPS, Point
from ocp.statement.declarations import Array, Indices, Mask


def rates(point: Point) -> Mask:
    """Among the controls and then the conditions along the path, those that limit a slope."""
    return np.append(np.zeros(point.nv, bool), point.on_slope)


def pressing(optimum: Optimum) -> Indices:
    """(node, control or condition): the sides that press, less those that pull the wrong way."""
    e, mesh, point = optimum.estimate, optimum.path.mesh, optimum.form.point
    sides, pulling, nv = e.contact.sides.copy(), e.contact.pulling, point.nv
    if not mesh.arcs:
        return sides
    span = mesh.span[mesh.segment]
    opens, closes = begins(span), np.append(begins(span)[1:], True)
    sides[:, nv:] *= sides[:, nv:] * _leanings(optimum) >= 0
    # A rate that pushes at an end of an arc cuts that short, unless its own arc lies beyond.
    held = np.pad(e.contact.held != 0, ((1, 1), (0, 0)))
    known = held[1:-1] | (held[2:] & closes[:, None]) | (held[:-2] & opens[:, None])
    pushes = (e.contact.forces * sides > PUSH) & (opens | closes)[:, None] & ~known & rates(point)
    wanted = [(node, i - nv, sides[node, i]) for node, i in np.argwhere(pushes)]

    for i in np.flatnonzero(pulling.sum(axis=0) > 0.1 * pulling.max()):
        wrong = (pulling[:, i] > 1e-3 * pulling.max()) & (e.pulling_error > e.target / 4)
        for start, end, label in runs(wrong * (1 + span)):
            # Multipliers ring beside a fault, so a node or two within an arc mean nothing.
            if label and (opens[start] or closes[end - 1] or end - start > 2):
                sides[start:end, i] = 0
    sides[closes] *= mesh.arcs.sides[mesh.segment[closes]] != 0
    for k, i in np.argwhere(missed_arcs(optimum)):
        own = mesh.first[k], mesh.first[k] + mesh.degrees[k] - 1
        node = np.clip(np.searchsorted(mesh.cells, e.overshoot.peak[k, i]) - 1, *own)
        wanted.append((node, i, e.overshoot.side[k, i]))
    for node, i, side in wanted:
        sides[node, np.append(point.holds[i], point.holds @ point.holds[i])] = 0
        sides[node, nv + i] = side
    return sides


def missed_arcs(optimum: Optimum) -> Mask:
    """(segment, condition): it is passed between the nodes of another's arc, and needs its own.

    Only on the arc of a rate can a limit be touched and no more: that of a value, or that of a rate
    which bounds the slope from the other side.
    """
    point, e, first = optimum.form.point, optimum.estimate, optimum.path.mesh.first
    held, side = e.contact.held[first] != 0, e.overshoot.side
    sloped = held[:, point.nv :] @ (point.holds & point.on_slope[:, None]) @ point.holds.T
    busy = (held[:, : point.nv] | held[:, point.nv :] @ point.holds) @ point.holds.T
    clear = e.overshoot.excess * (side != 0) > np.maximum(1, e.roughness / 100)[:, None]
    found: Mask = clear & busy & ~held[:, point.nv :] & point.mixed & (point.on_slope | ~sloped)
    return found & (side * _leanings(optimum)[first] >= 0) if found.any() else found


def _leanings(optimum: Optimum) -> Indices:
    """(node, condition): the side of a rate that bounds the slope as the rate held there does."""
    form, point, scheme = optimum.form, optimum.form.point, optimum.scheme
    held = optimum.estimate.contact.held[:, point.nv :]
    z, result = scheme.arguments(optimum.iterate.w)[: len(held)], 0 * held
    for j in np.flatnonzero(point.holds[point.on_slope].any(axis=0)).tolist():
        signs = np.sign(steepening(form, scheme, z, j))
        result += (signs * np.sign((signs * held).sum(axis=1, keepdims=True))).astype(np.intp)
    return result


def leaving(optimum: Optimum, node: int, sides: Indices) -> Indices:
    """A value that starts on its limit may need too steep a slope to stay there.

    Then it leaves at once, on the arc of the rate that forbids this.
    """
    form, point, mesh = optimum.form, optimum.form.point, optimum.path.mesh
    sloped, phase = rates(point), mesh.phase[mesh.segment[node]]
    holds = np.vstack([np.eye(point.nv, dtype=bool), point.holds])[sides != 0]
    if sides[sloped].any() or holds.sum() != 1:
        return sides
    i, j, step = np.argmax(np.abs(sides)), np.argmax(holds), 1e-6
    z = np.repeat(optimum.scheme.arguments(optimum.iterate.w)[node : node + 1], 3, axis=0)
    scale = optimum.scheme.scales.control[mesh.segment[node], j]
    z[1, : point.ny] += step * form.along(z, phase)[0][0]
    z[1, -2] += step * z[1, -1]
    z[2, point.ny + j] += step * scale
    now, later, moved = np.hstack([z[:, point.v], form.limited(z, phase)])[:, i]
    z[0, point.slope.start + j] = -scale * (later - now) / (moved - now)
    excess = form.limited(z, phase)[0] / form.limits[phase, 1]
    excess = np.append(np.zeros(point.nv), np.where(point.on_slope, np.nan_to_num(excess), 0))
    worst = np.abs(excess) == np.abs(excess).max()
    return (np.sign(excess) * worst).astype(np.intp) if np.abs(excess).max() > 1 else sides


def holdable(optimum: Optimum, phase: int, sides: Indices, forces: Array) -> Indices:
    """Each control holds one thing at a time. A rate goes first: a value can then only touch."""
    point = optimum.form.point
    holds = np.vstack([np.diag(point.kinds[phase] < STEPS), point.holds])
    holds[point.nv :] &= point.mixed[:, None] | (point.kinds[phase] == AFFINE)
    rank = np.abs(forces) * np.where(rates(point), 1e100, 1)
    result, busy = np.zeros_like(sides), optimum.form.held[phase] @ point.holds
    for node in np.flatnonzero(sides.any(axis=1)):
        taken, own = busy.copy(), np.flatnonzero(sides[node])
        for i in own[np.argsort(-rank[node, own])]:
            if (spare := holds[i] & ~taken).any():
                taken[np.argmax(spare)], result[node, i] = True, sides[node, i]
    return result
