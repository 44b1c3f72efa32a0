"""Newton's method on the optimality conditions, from a point near a minimum.

It removes an interior method's bias, and follows a minimum to a finer mesh or to the next point
of a sweep. With R a large weight on the rows that press, each step solves

    (hessian + J' R J) dw = -(gradient + J' (lambda + R r)),    lambda += R (r + J dw)

where r is the distance from the bound. This is stabilised SQP (Wright, 1998): it converges to the
exact solution even if rows repeat each other. The matrix has a Cholesky factor only if the
Hessian is positive along the constraints, so a saddle point fails and is never returned.
"""

from contextlib import suppress

import casadi as ca
import numpy as np

from ocp.numerics.kernel import Kernel
from ocp.solvers.nlp import Data, Iterate, Nlp
from ocp.statement.declarations import Array, Mask

_ROW_WEIGHT = 1e10
_FIXED_WEIGHT = 1e40
_MAX_STEPS = 18
# Poor multipliers can spoil the Hessian, and a damped step mends them. The last is not damped.
_DAMPINGS, _MAX_DAMPED = (0.0, 1e-4, 1e-2, 1.0), 3
# Where the cost is next to flat, round-off keeps the steps wandering. Below this size, steps that
# stop shrinking are damped for good. They still vanish only where the gradient does.
_WANDERING, _STEADYING = 1e-4, 1e-2
_MAX_SWITCHES = 5  # of the set of bounds that press; more, and it is going round in circles
_LONGEST = 0.5  # a longer step means that the start was not near a minimum
_SLOP = 1e-11  # round-off in a scaled value or multiplier


def _step(nlp: Nlp) -> Kernel:
    rows, size = nlp.jacobian.shape
    held, targets = ca.MX.sym("held", rows), ca.MX.sym("targets", rows)
    weights = held / ca.fmax(ca.sum2(nlp.jacobian**2), 1)  # a steep row must not swamp the rest
    diagonal, gradient = ca.MX.sym("diagonal", ca.Sparsity.diag(size)), ca.MX.sym("gradient", size)
    weighted, transposed = ca.mtimes(ca.diag(weights), nlp.jacobian), nlp.jacobian.T
    pushed = nlp.multipliers + weights * (nlp.g - targets)
    matrix = nlp.hessian + ca.mtimes(transposed, weighted) + diagonal
    slope = gradient + ca.mtimes(transposed, pushed)
    order = matrix.sparsity().amd()  # so that each shot of a robust goal is eliminated on its own
    back = ca.solve(matrix[order, order], slope[order], "csparsecholesky")
    back = back[np.argsort(order).tolist()]
    multipliers = pushed - ca.mtimes(weighted, back)
    inputs = [nlp.w, nlp.p, nlp.multipliers, held, targets, diagonal, gradient]
    results = [back, multipliers, ca.densify(ca.mtimes(transposed, multipliers)), nlp.g]
    return Kernel(ca.Function("newton", inputs, results))


def newton(nlp: Nlp, data: Data, start: Iterate) -> Iterate | None:
    """A strict local minimum, or None."""
    step = nlp.built.recall("newton", lambda: _step(nlp))
    w, on_rows = np.minimum(np.maximum(start.w, data.lower), data.upper), start.on_rows
    fixed, equal = data.lower == data.upper, data.row_lower == data.row_upper
    # The side on which each bound presses: -1, +1, or 0 if it does not.
    bounds = np.sign(start.on_bounds + (w >= data.upper - _SLOP) - (w <= data.lower + _SLOP))
    bounds[fixed] = 1
    rows = np.where(equal, 1.0, np.sign(on_rows))
    # Near a singularity the multipliers, and with them the Hessian, are large.
    weight = _ROW_WEIGHT * np.clip(np.abs(on_rows[equal]).max() / 10, 1, 1e3)
    previous, switches, damped, floor = np.inf, 0, 0, 0.0
    for _ in range(_MAX_STEPS):
        w = np.where(bounds, np.where(bounds > 0, data.upper, data.lower), w)
        targets = np.where(rows, np.where(rows > 0, data.row_upper, data.row_lower), 0.0)
        held = np.abs(rows)
        for damping in _DAMPINGS if damped < _MAX_DAMPED else (0.0,):
            diagonal = np.abs(bounds) * _FIXED_WEIGHT + (damping + floor) * weight / _ROW_WEIGHT
            with suppress(RuntimeError):  # the matrix is not positive definite
                back, on_rows, pull, g = step(
                    w, data.p, on_rows * held, held * weight, targets, diagonal, data.gradient
                )
                break
        else:
            return None
        size = float(np.abs(back).max())
        if not size < _LONGEST:
            return None
        w = w - back
        on_bounds = -(data.gradient + pull) * np.abs(bounds)
        new_bounds = _sides(bounds, on_bounds, w, data.lower, data.upper, fixed)
        new_rows = _sides(rows, on_rows, g, data.row_lower, data.row_upper, equal)
        if (new_bounds != bounds).any() or (new_rows != rows).any():
            bounds, rows, previous, switches = new_bounds, new_rows, np.inf, switches + 1
            if switches > _MAX_SWITCHES:
                return None
            continue
        if damping:
            previous, damped = np.inf, damped + 1
            continue
        # The next step would be about size^2 / previous; or round-off has been reached.
        if size < 1e-8 or size * size < 1e-11 * previous < np.inf or previous < size < 1e-7:
            return Iterate(np.minimum(np.maximum(w, data.lower), data.upper), on_rows, on_bounds)
        if not floor and 0.7 * previous < size < _WANDERING:
            floor, size = _STEADYING, np.inf
        previous = size
    return None


def _sides(
    sides: Array, multipliers: Array, values: Array, lower: Array, upper: Array, always: Mask
) -> Array:
    """Release a bound that pulls, and hold one that has been crossed."""
    crossed = (values > upper + _SLOP) * 1.0 - (values < lower - _SLOP)
    kept = sides * (always | (multipliers * sides > -_SLOP))
    return np.where(sides, kept, crossed)
