"""Pontryagin's principle: at each node the control must minimise H = costate . dy/dt.

A solver only makes H stationary, which is also true wherever a control has no effect. Here H is
sampled near and far, over every control value that the bounds and limits allow.
"""

from dataclasses import dataclass

import numpy as np

from ocp.statement.declarations import Array
from ocp.transcription.formulation import Formulation
from ocp.transcription.mesh import MAX_DEGREE, Trajectory
from ocp.transcription.polynomials import chebyshev
from ocp.transcription.transcription import Iterate, Transcription

_NEAR = 1e-3  # of a control's scale: the step that measures curvature
_OFFSETS = np.array([sign * 2.0**k for k in (-3, -1, 0, 1, 2, 3, 5) for sign in (-1, 1)])
_FRACTIONS = 2.0 ** -np.array([1, 2, 3, 4, 6, 8, 10, 13, 16])  # of the way from a bound, or from 0
_ACROSS = np.linspace(0, 1, 17)
_LEFT_END = chebyshev(np.zeros(1), MAX_DEGREE + 1)
_JOINT = 48  # samples that move several controls at once


@dataclass(frozen=True)
class Hamiltonian:
    """At each node, in units of the cost, and weighted by the time that the node stands for."""

    gain: Array  # what the best sampled control would save
    best: Array  # (node, control)
    slope: Array  # (node, control): the size of dH/dv times the control's scale
    curvature: Array  # (node, control): the size of d2H/dv2 times its scale squared
    swing: Array  # (control): how far H moves, at all nodes together, when a control moves far
    across: Array  # at a break: the size of the change of H from this control to the one after it


def hamiltonian(
    form: Formulation, nlp: Transcription, iterate: Iterate, path: Trajectory
) -> Hamiltonian:
    mesh, scales, ny, nu = nlp.mesh, nlp.scales, form.ny, form.nu
    nodes = len(mesh.segment)
    z = nlp.arguments(iterate.w)[:nodes]
    v, scale = z[:, ny : ny + nu], scales.control[mesh.segment]
    after = v.copy()
    after[mesh.first[1:] - 1] = form.clip(path.control.on(_LEFT_END)[1:, 0])
    candidates = np.concatenate([_candidates(form, v, scale, scales.widest), after[None]])
    trial = np.repeat(z[None], len(candidates), axis=0)
    trial[..., ny : ny + nu] = candidates
    rates, conditions, _, _ = form.evaluate(trial.reshape(-1, z.shape[1]))
    costate = -iterate.on_rows[nlp.defects] * (scales.cost / scales.state) * mesh.weights[:, None]
    h = (rates.reshape(-1, nodes, ny) * costate).sum(axis=2)
    h -= h[0]

    up, down = h[1 : 1 + 2 * nu].reshape(2, nu, nodes).transpose(0, 2, 1)
    slope = np.fmax(np.abs(up - down) / (2 * _NEAR), 0)
    curvature = np.fmax(np.abs(up + down) / _NEAR**2, 0)

    swing = np.fmax(np.abs(h[1 + 2 * nu : 1 + 4 * nu]), 0).reshape(2, nu, nodes).sum(axis=(0, 2))

    allowed = np.isfinite(h) & (candidates == form.clip(candidates)).all(axis=2)
    for i in np.flatnonzero(form.mixed & ~form.final):
        values = conditions[:, i].reshape(-1, nodes)
        allowed &= (values >= form.lower[i]) & (values <= form.upper[i])
    h = np.where(allowed, h, 0.0)
    choice, each = h.argmin(axis=0), np.arange(nodes)
    return Hamiltonian(
        -h[choice, each], candidates[choice, each], slope, curvature, swing, np.abs(h[-1])
    )


def _candidates(form: Formulation, v: Array, scale: Array, widest: Array) -> Array:
    """(candidate, node, control): v itself, a little above and below, far above and below,
    and then the rest."""
    nu, (lower, upper) = form.nu, form.bounds
    unit = np.eye(nu)[:, None] * scale
    stride = np.eye(nu)[:, None] * widest
    far = [v + stride, v - stride]
    for j in range(nu):
        origin = lower[j] if lower[j] > -np.inf else upper[j] if upper[j] < np.inf else 0.0
        values = [v[:, j] + _OFFSETS[:, None] * scale[:, j]]
        if (scale[:, j] < widest[j] / 10).any():
            values.append(v[:, j] + _OFFSETS[:, None] * widest[j])
        fractions = _FRACTIONS[: 3 if form.in_coordinate[j] else None]  # it spans no decades
        values.append(origin + fractions[:, None] * (v[:, j] - origin))
        if upper[j] - lower[j] < np.inf:
            values.append((lower[j] + _ACROSS * (upper[j] - lower[j]))[:, None] + 0 * v[:, j])
        if lower[j] < 0 < upper[j]:
            values.append(-v[None, :, j])
        column = np.concatenate(values)
        far.append(np.repeat(v[None], len(column), axis=0))
        far[-1][..., j] = column
    if nu > 1:
        spots = np.random.default_rng(0).random((_JOINT, 1, nu))
        spots[::2] = spots[::2].round()  # corners too
        low = np.where(lower > -np.inf, lower, v - 4 * scale)
        high = np.where(upper < np.inf, upper, v + 4 * scale)
        far.append(low + spots * (high - low))
    near = [v[None], v + _NEAR * unit, v - _NEAR * unit]
    return np.concatenate([*near, form.clip(np.concatenate(far))])
