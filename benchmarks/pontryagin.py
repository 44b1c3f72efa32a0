"""An independent optimum for the uniform gas: Pontryagin shooting, with SciPy alone.

In the paper's scaled units, with a = ln n, b = ln T and gamma = exp(a - 3b/2 + 9/2 - eta),

    a' = -gamma - g1 - g2 n - g3 n^2        b' = -gamma (eta/3 - 1/2) + heating / T

The Hamiltonian is stationary at eta = 5/2 + 3 r, where r = -costate_a / costate_b, and the
costate equations close in r. To maximise n^A / T^B, r must end at A / B.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq


@dataclass(frozen=True)
class Gas:
    background: float = 0.0
    two_body: float = 0.0
    three_body: float = 0.0
    heating: float = 0.0


@dataclass(frozen=True)
class Reference:
    log_objective: float
    path: object  # tau -> (ln n, ln T, eta)


def extremal(gas, eta0, duration, rtol=3e-14, dense=False):
    def rates(_, state):
        a, b, eta = state
        n, r = math.exp(min(a, 1)), (eta - 2.5) / 3
        gamma = math.exp(min(a - 1.5 * b + 4.5 - eta, 60))
        warming = gas.heating * math.exp(min(-b, 60))
        losses = (gas.two_body + gas.three_body * n) * n
        return [
            -gamma - gas.background - losses,
            -gamma * (eta / 3 - 0.5) + warming,
            (eta - 4.5) * gamma / 2 + 3 * r * (losses + gas.three_body * n * n - warming),
        ]

    def lost(_, state):
        return min(state[2], 60 - state[2], state[1] + 40)

    lost.terminal = True
    return solve_ivp(
        rates, (0, duration), [0, 0, eta0], "DOP853", dense_output=dense, events=lost,
        rtol=rtol, atol=rtol,
    )  # fmt: skip


def optimum(gas, duration, a=1.0, b=1.5):
    """The best of all the extremals that meet the end condition."""
    target = 2.5 + 3 * a / b

    def miss(eta0, rtol=3e-14):
        return extremal(gas, eta0, duration, rtol).y[2, -1] - target

    grid = [1.0, 2.4, 3.3, 4.0, 4.4, 4.6, 5.0, 6.0, 8.0, 12.0, 30.0]
    signs = np.sign([miss(eta0, 1e-7) for eta0 in grid])
    found = []
    for i in np.flatnonzero(signs[1:] != signs[:-1]):
        eta0 = brentq(miss, grid[i], grid[i + 1], xtol=1e-14, rtol=1e-15)
        run = extremal(gas, eta0, duration, dense=True)
        if run.status == 0:
            found.append(Reference(a * run.y[0, -1] - b * run.y[1, -1], run.sol))
    return max(found, key=lambda reference: reference.log_objective)
