"""Least squares within bounds, by Levenberg and Marquardt's method with a trust region.

It follows Moré (The Levenberg-Marquardt algorithm: implementation and theory, 1978). Each step p
minimises |r + J p|^2 + damping |D p|^2 within a box, where D holds the norms of J's columns and
the damping keeps |D p| near the radius. It knows nothing of models.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.statement.declarations import Array

_RANK = 1e-12  # singular values below this, over the largest, are round-off
_POOR, _GOOD = 0.25, 0.75  # of the predicted gain: the radius shrinks below, and grows above
_FADED = 1e-3  # what one step must leave of the influence of an unknown that matters
_SPENT = 1e-4  # of |r|: what the longest step does to an unknown that has run out of influence
_SHORT = 1e-4  # of the longest step: one over which the model is straight
_IDLE = 3  # steps that change nothing measurable, after which the search ends


@dataclass(frozen=True)
class Point:
    z: Array
    r: Array
    jacobian: Array
    bounds: Array  # (lower and upper, unknown)

    @cached_property
    def cost(self) -> float:
        """The sum of squares; infinite if the model cannot be followed to every datum."""
        total = float(self.r @ self.r)
        return total if np.isfinite(total) and np.isfinite(self.norms).all() else np.inf

    @cached_property
    def norms(self) -> Array:
        norms: Array = np.linalg.norm(self.jacobian, axis=0)
        return norms

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """Q and R of the Jacobian. With them a step costs nothing that grows with the data."""
        q, triangle = np.linalg.qr(self.jacobian)
        return q, triangle

    @cached_property
    def offset(self) -> float:
        """The part of |r| that a Gauss-Newton step would remove: 0 at a minimum, in any scaling.

        This is the criterion of Bates and Watts (Technometrics 23, 179, 1981).
        """
        return float(np.linalg.norm(self.factors[1] @ self.step))

    @cached_property
    def step(self) -> Array:
        """Gauss and Newton's, within the bounds."""
        (q, triangle), scale = self.factors, np.where(self.norms > 0, self.norms, 1.0)
        limits = (self.bounds - self.z) * scale
        return bounded_step(triangle / scale, q.T @ self.r, 0.0, limits) / scale


def descend(
    evaluate: Callable[[Array], Point],
    point: Point,
    box: Callable[[Array], Array],
    tolerance: float,
    noise: float,
    evaluations: int,
) -> Point:
    """Go downhill until the offset is `tolerance` times |r|, or nothing more can be gained.

    `box` bounds a step from z, and `noise` is the error of `evaluate` in |r|.
    """
    scale, radius, idle = 0 * point.norms, np.sqrt(point.cost), 0
    bounds = ceiling = point.bounds  # the latter also stops an unknown that runs away

    def at(step: Array) -> Point:
        return replace(evaluate(_moved(point, step)), bounds=ceiling)

    for _ in range(evaluations):
        if point.offset <= max(tolerance * np.sqrt(point.cost), 1e-3 * noise) or idle == _IDLE:
            break
        scale = np.maximum(scale / 2, point.norms)  # with a memory, in case a column fades
        units = np.where(scale > 0, scale, 1.0)
        (q, triangle), reach = point.factors, box(point.z)
        limits = np.minimum(reach, ceiling[1] - point.z) * units
        a, b = triangle / units, q.T @ point.r
        damping = _damping(a, b, limits, radius)
        step = bounded_step(a, b, damping, limits)
        length, predicted = float(np.linalg.norm(step)), -float(a @ step @ (2 * b + a @ step))
        trial = at(step / units)
        matters = point.norms / units * np.abs(limits).max(axis=0) > 0.1 * np.sqrt(point.cost)
        faded = matters & (trial.norms < _FADED * point.norms)
        if faded.any() and not (trial.z == bounds).any():
            # A leap onto a plateau, as past a resonance, may gain, but nothing would lead back.
            radius = length / 4
            continue
        blur = noise * (2 * np.sqrt(point.cost) + noise)

        if max(predicted, abs(point.cost - trial.cost)) <= blur:
            # The cost can no longer tell two points apart, but the derivatives can.
            if trial.offset < 0.95 * point.offset:
                point = trial
            else:
                radius, idle = length / 2, idle + 1
            continue
        if point.cost - trial.cost < _GOOD * predicted and trial.cost < np.inf:
            # In a curved valley, bend the step by what the linear model missed. This is the
            # geodesic acceleration of Transtrum and Sethna (arXiv:1201.5885).
            missed = q.T @ trial.r - b - a @ step
            bend = bounded_step(a, missed, damping, limits - step)
            if 0 < np.linalg.norm(bend) < length / 2:
                bent = at((step + bend) / units)
                trial = min(trial, bent, key=lambda x: x.cost)

        gain = point.cost - trial.cost
        if gain < _POOR * predicted:
            radius = length / (2 if gain > -point.cost else 8)
        elif gain > _GOOD * predicted:
            radius = max(radius, 3 * length)
        if gain > 0:
            # One that grows as fast as it may, to ever less effect, has its minimum at infinity.
            rising = (trial.z - point.z > 0.9 * reach[1]) & (trial.norms < point.norms / 2)
            if (spent := rising & (trial.norms * reach[1] < _SPENT * np.sqrt(trial.cost))).any():
                ceiling = np.array([bounds[0], np.where(spent, trial.z, ceiling[1])])
                trial = replace(trial, bounds=ceiling)
            point, idle = trial, 0
        elif predicted <= blur:
            idle += trial.cost == np.inf and length <= noise
    return point if ceiling is bounds else replace(point, bounds=bounds)


def onward(point: Point, box: Array) -> Array:
    """Where to go on from a minimum. One more step is free, if it is too short to need a check."""
    short = point.cost < np.inf and (np.abs(point.step) <= _SHORT * np.abs(box).max(axis=0)).all()
    return _moved(point, point.step) if short else point.z


def _moved(point: Point, step: Array) -> Array:
    """A step that ends on a bound does so exactly."""
    lower, upper = point.bounds
    z, slack = point.z + step, 1e-14 * np.abs(step)
    return np.where(z <= lower + slack, lower, np.where(z >= upper - slack, upper, z))


def _damping(a: Array, b: Array, box: Array, radius: float) -> float:
    """The damping at which the step of the variables that no bound stops is `radius` long."""
    gradient = a.T @ b
    free = ~(((box[0] >= 0) & (gradient > 0)) | ((box[1] <= 0) & (gradient < 0)))
    if not a[:, free].any():
        return 0.0
    u, s, _ = np.linalg.svd(a[:, free], full_matrices=False)
    kept = s > _RANK * s[0]
    pull, squares, damping = (s * (u.T @ b))[kept], s[kept] ** 2, 0.0
    for _ in range(30):  # Newton's method on 1 / length, which is nearly linear, from below
        step = pull / (squares + damping)
        if (length := np.linalg.norm(step)) <= 1.1 * radius:
            break
        damping += (length / radius - 1) / ((step / length) ** 2 / (squares + damping)).sum()
    return damping


def bounded_step(a: Array, b: Array, damping: float, box: Array) -> Array:
    """The p in a box around 0 that minimises |b + a p|^2 + damping |p|^2.

    It is the active-set method of Stark and Parker (Computational Statistics 10, 129, 1995).
    """
    count, (lower, upper) = a.shape[1], box
    a, b = np.vstack([a, np.sqrt(damping) * np.eye(count)]), np.append(b, np.zeros(count))
    step, free = np.zeros(count), np.ones(count, bool)
    for _ in range(5 * count):
        move = np.zeros(count)
        move[free] = np.linalg.lstsq(a[:, free], -b - a @ step, rcond=_RANK)[0]
        wall = np.where(move > 0, upper, lower)
        room = np.divide(wall - step, move, out=np.full(count, np.inf), where=move != 0)
        if room[first := np.argmin(room)] < 1:
            step += max(room[first], 0.0) * move
            step[first], free[first] = wall[first], False
            continue
        step += move
        inward = np.where(free, 0.0, a.T @ (b + a @ step) * np.where(step >= upper, 1, -1))
        if inward.max() <= _RANK * np.linalg.norm(b):
            break
        free[np.argmax(inward)] = True
    return np.clip(step, lower, upper)
