"""How the optimum depends on the model's parameters."""

import itertools
from dataclasses import replace

import numpy as np

from ocp.methods.collocation.jumps import jumps_of
from ocp.methods.collocation.optimum import Optimum
from ocp.methods.collocation.trust import Box, solve_boxed
from ocp.methods.collocation.tuning import TUNING
from ocp.scheme.formulation import numbered
from ocp.solvers.nlp import Data
from ocp.solvers.options import Request
from ocp.statement.declarations import Array
from ocp.verification.playback import Player


def sensitivities(optimum: Optimum, step: float = 1e-6) -> dict[str, float]:
    """d ln objective / d ln parameter. By the envelope theorem, the optimal cost changes with a
    parameter as the Lagrangian does at fixed variables and multipliers."""
    form, scheme, iterate = optimum.form, optimum.scheme, optimum.iterate
    statement, result = form.statement, {}
    if optimum.objective == 0:
        return {}
    by_number = scheme.by_parameter(form, iterate)
    factor = scheme.scales.cost * form.point.sign / (1.0 if form.log_cost else optimum.objective)
    multipliers = np.append(iterate.on_bounds, iterate.on_rows)

    def bounds(name: str, value: float) -> Array:
        data = _changed(optimum, name, value)
        upper, lower = np.append(data.upper, data.row_upper), np.append(data.lower, data.row_lower)
        return np.nan_to_num(np.where(multipliers > 0, upper, lower), posinf=0, neginf=0)

    # What moves a jump has no derivative here, and a jump in a free duration skews them all.
    jumps = list(jumps_of(optimum))
    unseen = {name for jump in jumps for name in jump.parameters}
    if jumps and statement.powers.keys() == {"duration"}:
        return {}
    # The model's parameters are the first of the program's numbers.
    for i, name in enumerate(form.player.physics.parameters):
        if name not in unseen and (value := statement.values.get(name)):
            change = by_number[i] * value
            if form.point.bounds_depend_on[i] and _repeats_a_bound(optimum):
                # The two share a multiplier in any way, and the bound can move only outwards.
                if (change := _one_sided(optimum, name, value)) is None:
                    continue
            elif form.point.bounds_depend_on[i]:
                moved = bounds(name, value * (1 + step)) - bounds(name, value * (1 - step))
                change -= multipliers @ moved / (2 * step)
            result[name] = 0.0 if name in statement.choose else float(factor * change) + 0.0
    return result


def _changed(optimum: Optimum, name: str, value: float) -> Data:
    form, statement = optimum.form, optimum.form.statement
    player = Player(replace(statement, values=statement.values | {name: value}))
    data = optimum.scheme.data(numbered(form.point, player), 0.0)
    return replace(data, gradient=optimum.minimum.data.gradient)


def _repeats_a_bound(optimum: Optimum) -> bool:
    """Whether the user fixes a quantity just where the model bounds it, as at a full depth."""
    player = optimum.form.player
    pairs = list(zip(player.statement.requirements, player.intervals({}), strict=True))
    return any(
        (a.name, a.stage) == (b.name, b.stage) and np.isclose(ends, x[0], 1e-9, 0).any()
        for (a, x), (b, ends) in itertools.product(pairs, pairs)
        if a.key and x[0] == x[1] and not b.key and b.kind == "limit"
    )


def _one_sided(optimum: Optimum, name: str, value: float, step: float = 3e-5) -> float | None:
    """The change of the scaled cost, by solving again on the side that leaves room for that."""
    scheme, start = optimum.scheme, optimum.iterate
    for change in (step, -step):
        data = _changed(optimum, name, value * (1 + change))
        if (data.lower > data.upper).any() or (data.row_lower > data.row_upper).any():
            continue
        request = Request("ipopt", 0, 0, TUNING.iterations)
        outcome = solve_boxed(scheme, data, start, Box(), request, near=True).outcome
        if outcome.converged and outcome.iterate.w[scheme.slacks].sum() < 1e-3 * step:
            return float((outcome.iterate.w - start.w)[scheme.cost[0]] / change)
    return None
