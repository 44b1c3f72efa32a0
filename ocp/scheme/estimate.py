"""How far a collocation solution is from the true optimum, segment by segment.

The residual r = h f - dy/dsigma vanishes at the nodes, so it is sampled between them. Its running
integral is the error of the state, and its integral against the costate is, to first order, the
error of the cost (Becker and Rannacher's dual-weighted residual). The error of a control is
read off the tail of its series; it changes the cost only to second order, so it has a tolerance
of its own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.numerics.polynomials import chebyshev, gauss_lobatto, locate, running_integral
from ocp.numerics.stacks import members, part
from ocp.scheme.formulation import Formulation
from ocp.scheme.limits import Contact, Overshoot, allowed, contact, overshoot, strays
from ocp.scheme.mesh import MAX_DEGREE, Trajectory
from ocp.scheme.point import AFFINE, CONTINUOUS, STEPS
from ocp.scheme.pontryagin import Hamiltonian, hamiltonian
from ocp.scheme.radau import Transcription
from ocp.solvers.nlp import Iterate
from ocp.statement.declarations import Array, Mask

_SIGMA, _WEIGHTS = gauss_lobatto(MAX_DEGREE + 4)
_BASIS = chebyshev(_SIGMA, MAX_DEGREE + 1)
_EVEN = (np.arange(5000) + 0.5) / 5000


@dataclass(frozen=True)
class Estimate:
    """Arrays have one entry for each segment. Errors of the cost are in its own units."""

    cost: float
    size: float  # a change of the cost by this much is a relative change of 1 in the objective
    vanishes: bool  # whether the objective is so near zero that `size` is its scale instead
    target: float  # the error of the cost that is allowed
    share: float  # the part of that which one segment may have
    state_error: Array  # relative to the states' scales
    residual_error: Array  # of the cost, because the equations fail between the nodes
    optimality_error: Array  # of the cost, because a better control exists
    pulling_error: float  # of the cost, because a limit is held that should be let go
    roughness: Array  # the worst ratio to its tolerance of any error but the overshoot
    decay: Array  # the factor by which one more degree should reduce it
    tail: Array  # (segment, control): what its series leaves out, over its scale
    overshoot: Overshoot
    contact: Contact
    hamiltonian: Hamiltonian
    gain: Array  # of each node where Pontryagin's principle applies

    @cached_property
    def error(self) -> float:
        others = self.optimality_error.sum() + self.overshoot.price.sum() + self.pulling_error
        return float(self.residual_error.sum() + others)

    @property
    def passed(self) -> Array:
        """(segment, condition along the path): the ratio of its overshoot to its tolerance."""
        return np.maximum(self.overshoot.excess, self.overshoot.price / self.share)

    @property
    def excess(self) -> Array:
        """The worst ratio of any error to its tolerance."""
        worst: Array = np.maximum(self.roughness, self.passed.max(axis=1, initial=0))
        return worst

    @property
    def stalled(self) -> Mask:
        return self.hamiltonian.stalled(10 * self.target)


def residuals(form: Formulation, scheme: Transcription, path: Trajectory) -> tuple[Array, Array]:
    """Samples of the residual in each segment, and the error of the states there."""
    rates = form.along(path.sampled(form, _SIGMA), path.mesh.phase[:, None])[0]
    residual = rates - path.state.slope().on(_BASIS)
    residual[~np.isfinite(residual)] = 1e10
    errors = np.abs(running_integral(len(_SIGMA)) @ residual) / scheme.scales.state
    return residual, errors.max(axis=(-2, -1))


def estimates(
    form: Formulation, scheme: Transcription, iterate: Iterate, path: Trajectory, tolerance: float
) -> list[Estimate]:
    """One for each member of a stack. What holds for a whole mesh keeps the axis of segments."""
    point, mesh, scales = form.point, path.mesh, scheme.scales
    assert path.costate is not None
    cost = iterate.w[..., scheme.cost] * scales.cost
    # An objective that is zero to round-off has no relative error, so its scale stands in.
    vanishes = np.abs(cost) < (0 if form.log_cost else 1e-9 * scales.cost)
    size = np.ones(cost.shape) if form.log_cost else np.where(vanishes, scales.cost, np.abs(cost))
    target = np.maximum(tolerance * size, 1e-13 * scales.cost)

    residual, state_error = residuals(form, scheme, path)
    residual_error = np.abs((residual * path.costate.on(_BASIS)).sum(-1) @ _WEIGHTS)

    touching = contact(form, scheme, iterate)
    passed = overshoot(form, scheme, iterate, path, touching)
    applies = _principle_applies(form, scheme, touching)
    h = hamiltonian(form, scheme, iterate, path, far=bool(applies.any()))
    gain, tail = h.gain * applies, _tails(form, scheme, path)
    stiffness = np.add.reduceat(h.curvature, mesh.first, -2)
    optimality_error = np.add.reduceat(gain, mesh.first, -1) + (stiffness * tail**2).sum(-1) / 4
    optimality_error += _junction_errors(form, scheme, path, h, touching, applies)
    # A force that changes sign over a stretch d sums to d^2, and letting go gains d^3.
    pulls, pushes = touching.pulling.sum(-2), np.abs(touching.forces).sum(-2)
    pulling_error = (pulls * np.sqrt(pulls / (pushes + 1e-300))).sum(-1) * scales.cost

    travel, matters = scales.travel(path), (h.swing > 1e-9 * size)[..., None, :]
    affine = point.kinds[mesh.phase] == AFFINE
    control_excess = _control_excess(
        affine, tail * matters, stiffness / size[..., None], mesh.widths, travel, tolerance
    )
    total = residual_error + optimality_error
    spent = (total + passed.price.sum(-1)).sum(-1, keepdims=True) > target / 2
    share = target / (3 * np.where(spent, len(mesh), len(mesh) ** 0.5))
    roughness = np.max([state_error / (5 * tolerance), total / share, control_excess], axis=0)
    # Series fall geometrically, from the function's own size down to its tail.
    decay = (state_error / (travel + 1e-300)) ** (1 / mesh.degrees)
    orders = np.max([mesh.degrees * 0 + 1, *(basis.counts - 1 for basis in scheme.bases)], axis=0)
    rough = tail.max(-1, initial=0) ** (1 / orders)
    decay = np.maximum(decay * (state_error > 1e-13), rough * (control_excess > 1))

    found, pulsed = [], point.uses_time or not point.log.all()
    for k in members(cost.shape[:-1]):
        if pulsed and max(roughness[k].max(), passed.excess[k].max(initial=0)) <= 1:
            seen = np.abs(residual[k]).max(axis=1)
            hidden = _hidden(form.part(k), scheme, path.part(k), seen, tolerance)
            roughness[k][hidden], decay[k][hidden] = 1e6, 1.0
        whole = cost[k].item(), size[k].item(), vanishes[k].item(), target[k].item()
        found.append(
            Estimate(
                *(*whole, share[k].item(), state_error[k], residual_error[k], optimality_error[k]),
                *(float(pulling_error[k]), roughness[k], decay[k], tail[k]),
                *(part(passed, k), part(touching, k), part(h, k), gain[k]),
            )
        )
    return found


def _hidden(
    form: Formulation, scheme: Transcription, path: Trajectory, seen: Array, tolerance: float
) -> Mask:
    """The segments in which a fine, even grid finds a pulse that their own samples missed."""
    mesh, scales = path.mesh, scheme.scales
    segments, sigma = locate(mesh.breaks, _EVEN)
    rates, values = form.along(path.arguments(form, segments, sigma), mesh.phase[segments])
    residual = np.abs(rates - path.state.slope().local(segments, sigma))
    odd = ~(residual <= 10 * seen[segments] + 100 * tolerance * scales.state).all(axis=1)
    lower, upper = form.limits_in(mesh.phase[segments])
    beyond = np.maximum(lower - values, values - upper) / scales.limits[segments]
    return np.bincount(segments, odd | (beyond > 3 * allowed(form)).any(axis=1), len(mesh)) > 0


def _principle_applies(form: Formulation, scheme: Transcription, touching: Contact) -> Mask:
    """A shape or a rate ties nodes together, so no node's control can be changed alone."""
    mesh, kinds = scheme.mesh, form.point.kinds
    applies = np.logical_and.reduce((kinds < CONTINUOUS) | form.fixed, 1) & ~form.fixed.all(axis=1)
    # On a limit the Hamiltonian of an affine control has the limit's multiplier in it.
    on_limit = touching.sides[..., form.point.nv :].any(-1)
    limited = np.logical_or.reduceat(on_limit, mesh.first, -1)
    limited |= form.held[mesh.phase].any(axis=1)
    limited &= (kinds == AFFINE).any(axis=1)[mesh.phase]
    result: Mask = applies[mesh.phase[mesh.segment]] & ~limited[..., mesh.segment]
    return result


def _junction_errors(
    form: Formulation,
    scheme: Transcription,
    path: Trajectory,
    h: Hamiltonian,
    touching: Contact,
    applies: Mask,
) -> Array:
    """What a jump or a corner of a control may cost by lying at a break, and not a little off it.

    Each segment is smooth then, so neither its residual nor its tail shows anything.
    """
    mesh, kinds = path.mesh, form.point.kinds[path.mesh.phase]
    series, scale, last = path.control.series, scheme.scales.control, mesh.first[1:] - 1
    errors = np.zeros(series.shape[:-2])
    # At the right time for a jump, H is the same on both sides.
    limited = np.logical_or.reduce(touching.sides[..., form.point.nv :] != 0, axis=-1)
    errors[..., 1:] = (h.across * (applies & ~limited))[..., last] * ~limited[..., last + 1]
    slopes = np.add.reduceat(h.slope, mesh.first, -2)
    if (kinds == AFFINE).any() and not mesh.arcs and limited.any():
        # Steps beside a limit, where the principle is not tested: any jump may be a step off.
        jumps = np.abs(np.diff(series[..., 0, :], axis=-2)) / scale[1:] * (kinds[1:] == AFFINE)
        costs = (jumps * (slopes[..., 1:, :] + slopes[..., :-1, :])).sum(-1) / 8
        errors += _on_both_sides(costs * limited.any(-1, keepdims=True))
    if (kinds == CONTINUOUS).any():
        # A corner that is cut moves the control by a part of its change over the segment.
        sides = strays(form, scheme, touching) if mesh.arcs else touching.sides
        flips = _on_both_sides(np.count_nonzero(np.diff(sides, axis=-2), axis=-1))
        near = np.add.reduceat(flips, mesh.first, -1) > 0
        change = 2 * np.abs(series[..., 1:, :]).sum(-2) / scale
        errors += near * (slopes * change * (kinds == CONTINUOUS)).sum(-1) / mesh.degrees**2
    return errors


def _on_both_sides(between: Array) -> Array:
    """Give what lies between two neighbours to each of them."""
    both = np.zeros((*between.shape[:-1], between.shape[-1] + 1))
    both[..., :-1] = between
    both[..., 1:] += between
    return both


def _tails(form: Formulation, scheme: Transcription, path: Trajectory) -> Array:
    """(segment, control): the size of what each control's series leaves out, over its scale."""
    series, segments = np.abs(path.control.series), np.arange(len(path.mesh))
    tails = np.zeros(series[..., 0, :].shape)
    for j, basis in enumerate(scheme.bases):
        order = basis.counts - 1
        last, before = series[..., segments, order, j], series[..., segments, order - 1, j]
        # The last term may vanish by parity.
        tails[..., j] = np.maximum(last * (order > 0), 0.05 * before * (order > 1))
    result: Array = tails / scheme.scales.control * (form.point.kinds[path.mesh.phase] < STEPS)
    return result


def _control_excess(
    affine: Mask, tail: Array, stiffness: Array, widths: Array, travel: Array, tolerance: float
) -> Array:
    wanted = np.sqrt(tolerance) / 30
    # A control that hardly moves the cost is known only as well as the solver's noise allows.
    permitted = np.where(affine, 30 * wanted, np.maximum(wanted, 1e-11 / (stiffness + 1e-300)))
    # No polynomial follows a kink or a jump: it is enough to confine one to a short stretch.
    share = np.maximum(widths, travel / np.maximum(travel.sum(-1, keepdims=True), 1.0))
    weight = np.minimum(share / 0.02, 1.0) * (share > 10 * wanted)
    excess: Array = (tail / permitted).max(-1, initial=0) * weight
    return excess
