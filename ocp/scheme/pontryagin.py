"""Pontryagin's principle: at each node the control must minimise H = costate . dy/dt.

A solver only makes H stationary, which is also true wherever a control has no effect. Here H is
sampled near and far, over every control value that the bounds and limits allow.
"""

from dataclasses import dataclass

import numpy as np

from ocp.numerics.polynomials import chebyshev
from ocp.scheme.formulation import Formulation
from ocp.scheme.mesh import MAX_DEGREE, Trajectory
from ocp.scheme.radau import Transcription
from ocp.solvers.nlp import Iterate
from ocp.statement.declarations import Array, Indices, Mask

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

    def stalled(self, noticeable: float) -> Mask:
        """The nodes where the control has no effect, though a distant value would matter."""
        flat: Mask = self.gain > 100 * (self.slope + self.curvature).sum(axis=1)
        return flat if self.gain[flat].sum() > noticeable else flat & False


def hamiltonian(
    form: Formulation, scheme: Transcription, iterate: Iterate, path: Trajectory, far: bool = True
) -> Hamiltonian:
    """Unless it looks `far`, it gives only the derivatives, and the swing."""
    point, mesh, scales, nv = form.point, scheme.mesh, scheme.scales, form.point.nv
    nodes, phase = len(mesh.segment), mesh.phase[mesh.segment]
    z = scheme.arguments(iterate.w)[..., :nodes, :]
    v, scale, widest = z[..., point.v], scales.control[mesh.segment], scales.widest[phase]
    after, inner = v.copy(), np.flatnonzero(mesh.phase[1:] == mesh.phase[:-1]) + 1
    after[..., mesh.first[inner] - 1, :] = path.control.on(_LEFT_END)[..., inner, 0, :]
    unit, stride = (_in_front(np.eye(nv), v) * x for x in (scale, widest))
    distant = _distant(form, v, scale, widest, phase) if far else []
    others = form.clip(np.concatenate([v + stride, v - stride, *distant, after[None]]), phase)
    candidates = np.concatenate([v[None], v + _NEAR * unit, v - _NEAR * unit, others])
    rates, values = form.along(z, phase, candidates)
    weights = (scales.cost / scales.state) * mesh.weights[:, None]
    h = -np.einsum("...i,...i", rates, iterate.on_rows[..., scheme.defects] * weights)
    h -= h[0]

    near = np.moveaxis(h[1 : 1 + 4 * nv], 0, -1)
    up, down, ahead, back = (near[..., i * nv : (i + 1) * nv] for i in range(4))
    slope = np.fmax(np.abs(up - down) / (2 * _NEAR), 0)
    curvature = np.fmax(np.abs(up + down) / _NEAR**2, 0)
    swing = (np.fmax(np.abs(ahead), 0) + np.fmax(np.abs(back), 0)).sum(-2)

    lower, upper = form.limits_in(phase)
    within = ((values >= lower) & (values <= upper)) | ~point.mixed | point.on_slope
    allowed = np.isfinite(h) & (candidates == form.clip(candidates, phase)).all(-1)
    across, h = np.fmax(np.abs(h[-1]), 0), np.where(allowed & within.all(-1), h, 0.0)
    best = h.argmin(axis=0), *np.indices(across.shape, sparse=True)
    return Hamiltonian(-h[best], candidates[best], slope, curvature, swing, across)


def _in_front(rows: Array, v: Array) -> Array:
    """(candidate, control), with room between the two for the other axes of v."""
    return rows.reshape(len(rows), *[1] * (v.ndim - 1), rows.shape[1])


def _distant(
    form: Formulation, v: Array, scale: Array, widest: Array, phase: Indices
) -> list[Array]:
    """Arrays of (candidate, node, control), across all that the bounds allow."""
    nv, (lower, upper), found = form.point.nv, form.bounds_in(phase), []
    origin = np.where(lower > -np.inf, lower, np.where(upper < np.inf, upper, 0.0))
    low = np.where(lower > -np.inf, lower, v - 4 * scale)
    high = np.where(upper < np.inf, upper, v + 4 * scale)
    offsets, fractions, across = (
        x.reshape(-1, *[1] * (v.ndim - 1)) for x in (_OFFSETS, _FRACTIONS, _ACROSS)
    )
    for j in range(nv):
        values = [v[..., j] + offsets * scale[:, j]]
        if (scale[:, j] < widest[:, j] / 10).any():
            values.append(v[..., j] + offsets * widest[:, j])
        few = 3 if form.point.local[:, j].all() else None  # it spans no decades
        values.append(origin[..., j] + fractions[:few] * (v - origin)[..., j])
        if ((upper - lower)[..., j] < np.inf).any():
            values.append(low[..., j] + across * (high - low)[..., j])
        if ((lower[..., j] < 0) & (upper[..., j] > 0)).any():
            values.append(-v[None, ..., j])
        column = np.concatenate(values)
        found.append(np.repeat(v[None], len(column), axis=0))
        found[-1][..., j] = column
    if nv > 1:
        spots = np.random.default_rng(0).random((_JOINT, nv))
        spots[::2] = spots[::2].round()  # corners too
        found.append(low + _in_front(spots, v) * (high - low))
    return found
