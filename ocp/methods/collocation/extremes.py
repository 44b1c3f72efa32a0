"""Meet a target that is an extreme of its quantity, such as a population of 1.

Such a condition has no multiplier. Under a penalty r the answer is off by 1 / r and the miss is
1 / r^2, so no penalty meets it, and a large one drowns the objective in round-off. Two moderate
ones are solved for instead, and the answer is extrapolated to 1 / r = 0. The judge replays it.
"""

from dataclasses import replace

import numpy as np

from ocp.methods.collocation.optimum import Optimum
from ocp.scheme.mesh import Trajectory

STEP = 10  # from one penalty to the next; Newton's method can follow this
_ROUND_OFF = 1e-13  # a miss that a replay cannot tell from none


def harder(path: Trajectory) -> Trajectory:
    """The start for the next penalty."""
    assert path.costate is not None and path.multipliers is not None
    costate = replace(path.costate, series=STEP * path.costate.series)
    return replace(path, costate=costate, multipliers=STEP * path.multipliers)


def extrapolated(older: Optimum | None, newer: Optimum) -> Optimum | None:
    """The judged limit of two rounds on one mesh, if their misses fall as they do at an extreme."""
    if older is None or not (older.minimum.strict and newer.minimum.strict):
        return None
    scheme, slack = newer.scheme, newer.slacks.sum()
    same = np.array_equal(older.path.mesh.degrees, newer.path.mesh.degrees)
    if not (same and abs(older.slacks.sum() / (STEP**2 * slack) - 1) < 0.1):
        return None
    w, data = newer.iterate.w, newer.minimum.data
    change = (w - scheme.pack(newer.form, older.path).w) / (STEP - 1)
    w = np.clip(w + change, data.lower, data.upper)
    w[scheme.slacks] = 0
    iterate = replace(newer.iterate, w=w)
    path, cost = scheme.unpack(iterate), float(w[scheme.cost[0]] * scheme.scales.cost)
    limit = replace(
        newer,
        minimum=replace(newer.minimum, outcome=replace(newer.minimum.outcome, iterate=iterate)),
        path=path,
        estimate=replace(newer.estimate, cost=cost),
    ).judged()
    assert path.multipliers is not None and limit.verdict is not None
    # A miss d is worth 2 r sqrt(slack d), which makes for a steeper price as it shrinks.
    i = int(np.argmax(newer.slacks.sum(axis=1)))
    c, scale = newer.form.point.conditions[i], scheme.scales.points[i - newer.form.point.paths]
    miss = limit.verdict.misses.get((c.kind, c.name, c.phase, c.shot), (0, 0))[1] / scale
    steeper, worth = np.sqrt(slack / max(miss, _ROUND_OFF)), abs(cost - newer.estimate.cost)
    return replace(
        limit,
        path=replace(path, multipliers=path.multipliers * steeper),
        beaten_by=2 * worth / steeper + STEP * worth**2 / newer.estimate.size,
    )
