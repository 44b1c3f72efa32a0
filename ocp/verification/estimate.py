"""How far a collocation solution is from the true optimum, segment by segment.

The residual r = h f - dy/dsigma vanishes at the nodes, so it is sampled between them. Its running
integral is the error of the state, and its integral against the costate is, to first order, the
error of the cost (Becker and Rannacher's dual-weighted residual). The error of a control is
read off the tail of its series; it changes the cost only to second order, so it has a tolerance
of its own.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ocp.statement.declarations import Array, Mask
from ocp.transcription.formulation import Formulation
from ocp.transcription.mesh import MAX_DEGREE, Trajectory
from ocp.transcription.polynomials import (
    chebyshev,
    gauss_lobatto,
    interpolation,
    lobatto,
    locate,
    running_integral,
)
from ocp.transcription.transcription import Iterate, Transcription
from ocp.verification.pontryagin import Hamiltonian, hamiltonian

_SAMPLES = MAX_DEGREE + 4
_LIMIT_SAMPLES = 24
_EVEN = (np.arange(5000) + 0.5) / 5000
_BOUND_TOLERANCE = 1e-6  # of a quantity's scale, between the nodes
_RATE_TOLERANCE = 3e-4  # of the rate limit


@dataclass(frozen=True)
class Estimate:
    """Arrays have one entry for each segment. Errors of the cost are in its own units."""

    cost: float
    size: float  # a change of the cost by this much is a relative change of 1 in the objective
    vanishes: bool  # whether the objective is so near zero that `size` is its scale instead
    target: float  # the error of the cost that is allowed
    state_error: Array  # relative to the states' scales
    residual_error: Array  # of the cost, because the equations fail between the nodes
    optimality_error: Array  # of the cost, because a better control exists
    overshoot: Array  # of the limits between the nodes, as a multiple of what is allowed
    excess: Array  # the worst ratio of any error to its tolerance
    decay: Array  # the factor by which one more degree should reduce it
    tail: Array  # (segment, control): what its series leaves out, over its scale
    pressing: Mask  # (node, control or condition): at a bound or a limit
    hamiltonian: Hamiltonian
    gain: Array  # of each node where Pontryagin's principle applies

    @property
    def error(self) -> float:
        return float(self.residual_error.sum() + self.optimality_error.sum())

    @property
    def stuck(self) -> Mask:
        """The nodes where the control has no effect, though a distant value would matter."""
        h = self.hamiltonian
        flat: Mask = h.gain > 100 * (h.slope + h.curvature).sum(axis=1)
        return flat if h.gain[flat].sum() > 10 * self.target else flat & False


@cache
def _grid(kind: str) -> tuple[Array, Array]:
    sigma = gauss_lobatto(_SAMPLES)[0] if kind == "residual" else lobatto(_LIMIT_SAMPLES)
    return sigma, chebyshev(sigma, MAX_DEGREE + 1)


@cache
def _magnifier() -> Array:
    """From samples of a limited quantity to a grid too fine for a peak to hide in."""
    return chebyshev(lobatto(600), _LIMIT_SAMPLES) @ interpolation(lobatto(_LIMIT_SAMPLES))


@cache
def _top_terms() -> Array:
    return interpolation(lobatto(_LIMIT_SAMPLES))[-3:]


def _allowed(form: Formulation, condition: int) -> float:
    """How far a limit may be passed between the nodes, over its scale."""
    return _RATE_TOLERANCE if form.conditions[condition].kind == "rate" else _BOUND_TOLERANCE


def _sample(form: Formulation, path: Trajectory, kind: str) -> tuple[Array, Array]:
    """h f and the conditions, as (segment, sample, component)."""
    (sigma, basis), mesh = _grid(kind), path.mesh
    h = mesh.widths[:, None] * path.duration
    t = mesh.breaks[:-1, None] * path.duration + h * sigma
    slope = path.control.slope().on(basis) if form.statement.rates else 0.0
    z = form.pack(path.state.on(basis), form.clip(path.control.on(basis)), t, slope, h)
    rates, conditions, _, _ = form.evaluate(z)
    return rates.reshape(*t.shape, form.ny), conditions.reshape(*t.shape, len(form.conditions))


def estimate(
    form: Formulation, nlp: Transcription, iterate: Iterate, path: Trajectory, tolerance: float
) -> Estimate:
    mesh, scales = path.mesh, nlp.scales
    assert path.costate is not None and path.multipliers is not None
    cost = float(iterate.w[nlp.cost[0]] * scales.cost)
    # An objective that is zero to round-off has no relative error, so its scale stands in.
    vanishes = not form.log_cost and abs(cost) < 1e-9 * scales.cost
    size = 1.0 if form.log_cost else scales.cost if vanishes else abs(cost)
    target = max(tolerance * size, 1e-13 * scales.cost)

    basis = _grid("residual")[1]
    residual = _sample(form, path, "residual")[0] - path.state.slope().on(basis)
    residual[~np.isfinite(residual)] = 1e10
    state_error = (np.abs(running_integral(_SAMPLES) @ residual) / scales.state).max(axis=(1, 2))
    residual_error = np.abs(
        (residual * path.costate.on(basis)).sum(axis=2) @ gauss_lobatto(_SAMPLES)[1]
    )

    pressing = _pressing(form, nlp, iterate)
    h = hamiltonian(form, nlp, iterate, path)
    applies = _principle_applies(form, nlp, pressing)
    gain = h.gain * applies
    tail = _tails(nlp, path)
    stiffness = np.add.reduceat(h.curvature, mesh.first)
    optimality_error = np.add.reduceat(gain, mesh.first) + (stiffness * tail**2).sum(axis=1) / 4

    optimality_error += _junction_errors(form, nlp, path, h, pressing, applies)

    overshoot = np.zeros(len(mesh))
    if not form.final.all():
        overshoot, price = _overshoot(form, nlp, iterate, path)
        optimality_error += price

    travel = scales.travel(path)
    matters = h.swing > 1e-9 * size
    control_excess = _control_excess(
        form, tail * matters, stiffness / size, mesh.widths, travel, tolerance
    )
    total = residual_error + optimality_error
    allowed = target / (3 * len(mesh) ** (1 if total.sum() > target / 2 else 0.5))
    excess = np.maximum(state_error / (5 * tolerance), total / allowed)
    excess = np.maximum(excess, np.maximum(control_excess, overshoot))
    # Series fall geometrically, from the function's own size down to its tail.
    decay = (state_error / (travel + 1e-300)) ** (1 / mesh.degrees)
    rough = tail.max(axis=1) ** (1 / np.maximum(nlp.orders.max(axis=1), 1))
    decay = np.maximum(decay * (state_error > 1e-13), rough * (control_excess > 1))
    if excess.max() <= 1 and (form.physics.uses_time or not scales.fixed or form.conditions):
        hidden = _hidden(form, nlp, path, np.abs(residual).max(axis=1), tolerance)
        excess, decay = np.where(hidden, 1e6, excess), np.where(hidden, 1.0, decay)
        overshoot = np.where(hidden, np.inf, overshoot)
    return Estimate(
        *(cost, size, vanishes, target, state_error, residual_error, optimality_error, overshoot),
        *(excess, decay, tail, pressing, h, gain),
    )


def _hidden(
    form: Formulation, nlp: Transcription, path: Trajectory, seen: Array, tolerance: float
) -> Mask:
    """The segments in which a fine, even grid finds a pulse that their own samples missed."""
    mesh, scales = path.mesh, nlp.scales
    segments, sigma = locate(mesh.breaks, _EVEN)
    h, t = mesh.widths[segments] * path.duration, _EVEN * path.duration
    slope = path.control.slope().local(segments, sigma) if form.statement.rates else 0.0
    y, v = path.state.local(segments, sigma), form.clip(path.control.local(segments, sigma))
    rates, conditions, _, _ = form.evaluate(form.pack(y, v, t, slope, h))
    residual = np.abs(rates - path.state.slope().local(segments, sigma))
    odd = ~(residual <= 10 * seen[segments] + 100 * tolerance * scales.state).all(axis=1)
    for i in np.flatnonzero(~form.final).tolist():
        beyond = np.maximum(form.lower[i] - conditions[:, i], conditions[:, i] - form.upper[i])
        odd |= beyond > 3 * _allowed(form, i) * scales.condition[i]
    return np.bincount(segments, odd, len(mesh)) > 0


def _pressing(form: Formulation, nlp: Transcription, iterate: Iterate) -> Mask:
    nodes = len(nlp.mesh.segment)
    z = nlp.arguments(iterate.w)[:nodes]
    v, near = z[:, form.ny : form.ny + form.nu], 1e-7 * nlp.scales.control[nlp.mesh.segment]
    limits = np.zeros((nodes, len(form.conditions)), bool)
    for i in np.flatnonzero(~form.final).tolist():
        # Along a limit a polynomial touches at some nodes only, and stays very close between them.
        values = form.evaluate(z)[1][:, i]
        room = np.minimum(values - form.lower[i], form.upper[i] - values) / nlp.scales.condition[i]
        close = room < 3 * _allowed(form, i)
        touches = iterate.on_rows[nlp.conditions[i][:nodes]] != 0
        stretch = np.cumsum(~close)
        limits[:, i] = touches | (close & np.isin(stretch, stretch[touches]))
    return np.hstack([v <= form.bounds[0] + near, v >= form.bounds[1] - near, limits])


def _principle_applies(form: Formulation, nlp: Transcription, pressing: Mask) -> Mask:
    """A shape or a rate ties nodes together, so no node's control can be changed alone."""
    mesh = nlp.mesh
    applies = np.full(len(mesh.segment), set(form.forms) <= {"free", "affine"})
    if "affine" in form.forms:
        # On a limit such a control has fewer unknowns than rows, and the costate is not unique.
        limited = np.logical_or.reduceat(pressing[:, 2 * form.nu :].any(axis=1), mesh.first)
        applies &= ~limited[mesh.segment]
    return applies


def _junction_errors(
    form: Formulation,
    nlp: Transcription,
    path: Trajectory,
    h: Hamiltonian,
    pressing: Mask,
    applies: Mask,
) -> Array:
    """What a jump or a corner of a control may cost by lying at a break, and not a little off it.

    Each segment is smooth then, so neither its residual nor its tail shows anything.
    """
    mesh = path.mesh
    errors, last = np.zeros(len(mesh)), mesh.first[1:] - 1
    # At the right time for a jump, H is the same on both sides.
    limited: Mask = np.logical_or.reduce(pressing[:, 2 * form.nu :], axis=1)
    errors[1:] = h.across[last] * (applies[last] & ~limited[last] & ~limited[last + 1])
    if "affine" in form.forms and mesh.pins is None and limited.any():
        # Steps beside a limit, where the principle is not tested: any jump may be a step off.
        jumps = np.abs(np.diff(path.control.series[:, 0], axis=0)) / nlp.scales.whole
        slopes = np.add.reduceat(h.slope, mesh.first)
        costs = (jumps * (slopes[1:] + slopes[:-1]))[:, form.affine].sum(axis=1) / 8
        errors += np.append(costs, 0) + np.append(0, costs)
    if (steady := np.array([kind == "continuous" for kind in form.forms])).any():
        # A corner that is cut moves the control by a part of its change over the segment.
        flips = (pressing[1:] != pressing[:-1]).any(axis=1)
        near = np.logical_or.reduceat(np.append(flips, False) | np.append(False, flips), mesh.first)
        change = 2 * np.abs(path.control.series[:, 1:]).sum(axis=1) / nlp.scales.control
        cost = (np.add.reduceat(h.slope, mesh.first) * change)[:, steady].sum(axis=1)
        errors += near * cost / mesh.degrees**2
    return errors


def _tails(nlp: Transcription, path: Trajectory) -> Array:
    """(segment, control): the size of what each control's series leaves out, over its scale."""
    series, orders = np.abs(path.control.series), nlp.orders
    segments, controls = np.arange(len(orders))[:, None], np.arange(orders.shape[1])
    last = series[segments, orders, controls] * (orders > 0)
    before = series[segments, orders - 1, controls] * (orders > 1)  # the last may vanish by parity
    exact = np.array([kind in ("steps", "linear") for kind in nlp.form.forms])
    tails: Array = np.maximum(last, 0.05 * before) / nlp.scales.control * ~exact
    return tails


def _control_excess(
    form: Formulation, tail: Array, stiffness: Array, widths: Array, travel: Array, tolerance: float
) -> Array:
    wanted = np.sqrt(tolerance) / 30
    # A control that hardly moves the cost is known only as well as the solver's noise allows.
    allowed = np.where(form.affine, 30 * wanted, np.maximum(wanted, 1e-11 / (stiffness + 1e-300)))
    # No polynomial follows a kink or a jump: it is enough to confine one to a short stretch.
    share = np.maximum(widths, travel / max(travel.sum(), 1.0))
    weight = np.minimum(share / 0.02, 1.0) * (share > 10 * wanted)
    excess: Array = (tail / allowed).max(axis=1) * weight
    return excess


def _overshoot(
    form: Formulation, nlp: Transcription, iterate: Iterate, path: Trajectory
) -> tuple[Array, Array]:
    """By segment: how far the limits are broken between the nodes, and what that is worth."""
    mesh = path.mesh
    worst, price = np.zeros(len(mesh)), np.zeros(len(mesh))
    samples = _sample(form, path, "limits")[1]
    for i in np.flatnonzero(~form.final).tolist():
        scale = nlp.scales.condition[i]
        values = samples[..., i] @ _magnifier().T
        # A polynomial through a jump overshoots it, however short the segment.
        top = np.abs(samples[..., i] @ _top_terms().T).max(axis=1)
        jumps = top > np.maximum(1e-2 * np.ptp(samples[..., i], axis=1), 1e-4 * scale)
        values[jumps] = np.resize(samples[jumps, :, i].T, values[jumps].T.shape).T
        short, over = iterate.w[nlp.slacks[2 * i : 2 * i + 2]]
        beyond = np.maximum(form.lower[i] - values, values - form.upper[i]).max(axis=1) / scale
        beyond = np.nan_to_num(np.maximum(beyond - short - over, 0), nan=1.0)
        beyond += mesh.widths * jumps  # the samples cannot say what holds right at the jump
        worst = np.maximum(worst, beyond / _allowed(form, i))
        force = np.abs(iterate.on_rows[nlp.conditions[i]])
        price += beyond * np.bincount(nlp.segment[nlp.points[i]], force, len(mesh))
    return worst, price * nlp.scales.cost
