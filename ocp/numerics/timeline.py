"""Where equations that contain the time jump or bend, as they do at a pulse.

An adaptive step can pass over a pulse without a sample in it. It also cannot resolve a jump that
sets a state going from rest, since its error is then as large as the state. So an integration stops
wherever an operation on the time and the parameters alone changes its branch.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.kernel import Kernel
from ocp.numerics.memory import Memory
from ocp.statement.declarations import Array, Indices, Mask

MARGIN = 1e-15  # of the time: equations are evaluated this far within the ends of an interval
WATCHED = 5040  # samples over the duration, between which a smooth pulse can still hide
_STOPS = WATCHED // 6  # a step has at least six
_SAMPLES, _PARTS = 4096, 16
_MOST = 20_000  # changes of branch; beyond that they are left to the control of the steps

_JUMPS = {
    ca.OP_LT: lambda a, b: a < b,
    ca.OP_LE: lambda a, b: a <= b,
    ca.OP_FMOD: lambda a, b: ca.floor(a / b),
    ca.OP_REMAINDER: lambda a, b: ca.floor(a / b + 0.5),
    ca.OP_SIGN: ca.sign,
    ca.OP_FLOOR: ca.floor,
    ca.OP_CEIL: ca.ceil,
}
_CORNERS = {ca.OP_FMIN: lambda a, b: a < b, ca.OP_FMAX: lambda a, b: a < b, ca.OP_FABS: ca.sign}


def branches_of(function: Any, t: Any, corners: bool) -> list[Any]:
    """Expressions whose value changes wherever a function may jump, or have `corners` too."""
    table, found = _JUMPS | (_CORNERS if corners else {}), []
    steps = [k for k in range(function.n_instructions()) if function.instruction_id(k) in table]
    nodes = function.instructions_sx() if steps else []
    for node in (nodes[k] for k in steps):
        operands = [node.dep(i) for i in range(node.n_dep())]
        found.append(table[node.op()](*operands))
        if node.op() in (ca.OP_LT, ca.OP_LE):  # it may hold only briefly, around an extreme
            found.append(ca.sign(ca.jacobian(operands[0] - operands[1], t)))
    return found


def changes(function: Callable[[Array], Array], start: float, end: float) -> Array:
    """The first time at each new value of a step function, which gives a row for each time.

    It closes in on every change that is seen. On the way, others come to light.
    """
    times, found = np.linspace(start, end, _SAMPLES)[None], []
    while len(times):
        values = np.nan_to_num(function(times.ravel())).reshape(*times.shape, -1)
        changed = (values[:, 1:] != values[:, :-1]).any(axis=2)
        left, right = times[:, :-1][changed], times[:, 1:][changed]
        if len(left) > _MOST:
            return np.zeros(0)
        close = right - left <= np.spacing(np.maximum(right, 1e-15 * end))
        found.append(right[close])
        times = np.linspace(left[~close], right[~close], _PARTS + 1, axis=1)
    return np.sort(np.concatenate(found))


class Timeline:
    """Of dy/dt = rates(y, v, t, p), of which the first result counts."""

    def __init__(self, rates: Any) -> None:
        self.timed = bool(rates.jac_sparsity(0, 2).nnz())
        self.parameters: Mask = np.zeros(rates.nnz_in(3), bool)  # those that move an event
        self._branches, self._found = None, Memory[list[Array]](256)
        if not self.timed:
            return
        y, v, t, p = inputs = [ca.SX.sym("x", rates.nnz_in(i)) for i in range(4)]
        branches = branches_of(ca.Function("rates", inputs, rates.call(inputs)[:1]), t, True)
        own = [x for x in branches if ca.depends_on(x, t) and not ca.depends_on(x, ca.vcat([y, v]))]
        if own:
            self._branches = Kernel(ca.Function("branches", [t, p], [ca.densify(ca.vcat(own))]))
            self.parameters[self._branches.function.jac_sparsity(0, 1).get_col()] = True

    def events(self, start: float, end: float, p: Array) -> Array:
        """The first time on each new branch."""
        if (kernel := self._branches) is None:
            return np.zeros(0)

        def sought() -> list[Array]:
            return [changes(lambda t: kernel.each(len(t), t[:, None], p)[0], start, end)]

        return self._found.recall((start, end, p[self.parameters].tobytes()), sought)[0]

    def differs(self, p: Array, axis: int) -> bool:
        """Whether the events may come at other times, from one p to the next along this axis."""
        return bool(np.ptp(np.nan_to_num(p[..., self.parameters]), axis=axis).any())

    def stops(self, edges: Array, p: Array, watchful: bool) -> Array:
        """The edges and the events, for a row of p in each interval. If `watchful`, no interval is
        left so long that a smooth pulse could hide in it.
        """
        if not self.timed or len(edges) < 2:
            return edges
        moved = np.diff(np.nan_to_num(p[:, self.parameters]), axis=0).any(axis=1)
        firsts = np.flatnonzero(np.append(True, moved))
        ends = edges[np.append(firsts, -1)].tolist()
        events = [self.events(a, b, p[i]) for a, b, i in zip(ends, ends[1:], firsts, strict=False)]
        stops = joined(edges, np.concatenate(events))
        if not watchful:
            return stops
        counts = np.ceil(_STOPS * np.diff(stops) / (stops[-1] - stops[0]) - 1e-6)
        ends = np.append(0.0, np.cumsum(np.maximum(counts, 1)))
        return joined(stops, np.interp(np.arange(ends[-1]), ends, stops))


def joined(edges: Array, events: Array) -> Array:
    """An event that is within the margin of an edge, or of another, needs no stop of its own."""
    events = events[np.diff(events, prepend=-np.inf) > MARGIN / 2 * events]
    after = np.clip(np.searchsorted(edges, events), 1, len(edges) - 1)
    gap = np.minimum(events - edges[after - 1], edges[after] - events)
    return np.sort(np.append(edges, events[gap > MARGIN / 2 * events]))


def inside(left: Array, width: Array, sigma: Array) -> Array:
    """Sigmas that keep off the ends of their intervals, since the equations may jump there."""
    first, last = (np.minimum(MARGIN * x / width, 0.5) for x in (left, left + width))
    kept: Array = np.minimum(np.maximum(sigma, first), 1 - last)
    return kept


def within(edges: Array, stops: Array) -> tuple[Indices, Array, Array]:
    """For each interval between stops: that between edges, and its start and length in sigma."""
    parent = np.searchsorted(edges, stops[:-1], "right") - 1
    width = np.diff(edges)[parent]
    return parent, (stops[:-1] - edges[parent]) / width, np.diff(stops) / width
