"""Many steps of Runge and Kutta's method in one call, each with an estimate of its error.

The method is Dormand and Prince's of order 8, DOP853 (Hairer, Norsett and Wanner, Solving Ordinary
Differential Equations I, section II.10). Its twelve stages are written out as one expression, so
that what depends on the parameters alone is computed once in a step.
"""

from typing import Any

import casadi as ca
import numpy as np

from ocp.interrupts import checkpoint
from ocp.numerics.kernel import Kernel
from ocp.numerics.timeline import MARGIN
from ocp.statement.declarations import Array

ORDER = 8
_CHAINS = (256, 64, 16, 4, 1)  # the numbers of steps that one call can take
_CROWD = 10  # trajectories at a step, on average, from which they are best taken side by side

# fmt: off
_STAGES: list[list[float]] = [
    [],
    [0.05260015195876773],
    [0.0197250569845379, 0.0591751709536137],
    [0.02958758547680685, 0, 0.08876275643042054],
    [0.2413651341592667, 0, -0.8845494793282861, 0.924834003261792],
    [0.037037037037037035, 0, 0, 0.17082860872947386, 0.12546768756682242],
    [0.037109375, 0, 0, 0.17025221101954405, 0.06021653898045596, -0.017578125],
    [0.03709200011850479, 0, 0, 0.17038392571223998, 0.10726203044637328, -0.015319437748624402,
     0.008273789163814023],
    [0.6241109587160757, 0, 0, -3.3608926294469414, -0.868219346841726, 27.59209969944671,
     20.154067550477894, -43.48988418106996],
    [0.47766253643826434, 0, 0, -2.4881146199716677, -0.590290826836843, 21.230051448181193,
     15.279233632882423, -33.28821096898486, -0.020331201708508627],
    [-0.9371424300859873, 0, 0, 5.186372428844064, 1.0914373489967295, -8.149787010746927,
     -18.52006565999696, 22.739487099350505, 2.4936055526796523, -3.0467644718982196],
    [2.273310147516538, 0, 0, -10.53449546673725, -2.0008720582248625, -17.9589318631188,
     27.94888452941996, -2.8589982771350235, -8.87285693353063, 12.360567175794303,
     0.6433927460157636],
]
_WEIGHTS: list[list[float]] = [  # of the step, and of its gaps to methods of order 5 and 3
    [0.054293734116568765, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
     0.3111643669578199, -0.1521609496625161, 0.20136540080403034, 0.04471061572777259],
    [0.01312004499419488, 0, 0, 0, 0, -1.2251564463762044, -0.4957589496572502, 1.6643771824549864,
     -0.35032884874997366, 0.3341791187130175, 0.08192320648511571, -0.022355307863886294],
    [-0.18980075407240762, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
     -0.4226823213237919, -0.1521609496625161, 0.20136540080403034, 0.02265179219836082],
]
# fmt: on
NODES = np.minimum([sum(row) for row in _STAGES], 1.0)


class Stepper:
    """Of dy/dt = rates(y, v, t, p). If `steady`, the inputs v do not change within a step."""

    def __init__(self, rates: Any, steady: bool) -> None:
        self._size, nv, _, count = (rates.nnz_in(i) for i in range(4))
        before, p = ca.SX.sym("y", self._size), ca.SX.sym("p", count)
        span, v = ca.SX.sym("span", 2), ca.SX.sym("v", nv, 1 if steady else len(NODES))
        left, right = ca.vertsplit(span)
        y, h, slopes = ca.if_else(left > 0, before, 0), right - left, list[Any]()

        def combined(weights: list[float]) -> Any:
            terms = (w * k for w, k in zip(weights, slopes, strict=True) if w)
            return h * sum(terms, ca.SX.zeros(self._size))

        for i, (node, row) in enumerate(zip(NODES.tolist(), _STAGES, strict=True)):
            t = ca.fmin(ca.fmax(left + node * h, left * (1 + MARGIN)), right * (1 - MARGIN))
            slopes += rates.call([y + combined(row), v[:, 0 if steady else i], t, p])
        change, fifth, third = map(combined, _WEIGHTS)
        error = ca.fabs(fifth) * (ca.fabs(fifth) / (ca.hypot(fifth, 0.1 * third) + 1e-300))
        results = [ca.densify(x) for x in (y + change, change, error)]
        self._step = ca.Function("step", [before, span, ca.vec(v), p], results, {"cse": True})
        self._chains, self._abreast = dict[int, Kernel](), Kernel(self._step)

    def __call__(self, spans: Array, v: Array, p: Array) -> Array:
        """(the state after it, its change, its error; step; state), from a row for each step.

        A step goes on from the one before, but one that starts at t = 0 starts from y = 0.
        """
        results, done, y = np.zeros((3, len(spans), self._size)), 0, np.zeros(self._size)
        firsts = np.flatnonzero(spans[:, 0] == 0)
        counts = np.diff(firsts, append=len(spans))
        if len(spans) > _CROWD * counts.max(initial=0):  # the same step of every trajectory at once
            for k in range(counts.max()):
                checkpoint()
                rows = firsts[counts > k] + k
                given = [x[rows].reshape(len(rows), -1) for x in (spans, v, p)]
                results[:, rows] = self._abreast.each(len(rows), results[0, rows - 1], *given)
            return results
        for length in _CHAINS:
            while done + length <= len(spans):
                checkpoint()
                if length not in self._chains:
                    self._chains[length] = Kernel(self._step.mapaccum(length))
                own = slice(done, done := done + length)
                for result, x in zip(
                    results, self._chains[length](y, *(x[own] for x in (spans, v, p))), strict=True
                ):
                    result[own] = x.reshape(length, -1)
                y = results[0, done - 1]
        return results
