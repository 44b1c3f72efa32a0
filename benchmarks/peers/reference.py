"""Optima by shooting on the paper's equation for eta. No collocation, CasADi or IPOPT."""

import math
from dataclasses import replace
from functools import cache

from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from .cases import Case

RUNAWAY = 2.0  # without loss, eta = 9/2 reaches T = 0 at this time


def optimum(case: Case) -> float:
    """The greatest n^a / T^b, to about 1e-11; infinite if there is none.

    Along an optimum d eta / d tau = (eta - 9/2) gamma / 2 + (eta - 5/2) gamma_2 n, and at the end
    eta = 5/2 + 3a/b. Covers a/b <= 2/3, for which eta starts between 5/2 and 9/2; with two-body
    loss, only durations short of the runaway.
    """
    if case.two_body_loss == 0 and case.duration >= RUNAWAY:
        return math.inf
    return _shoot(replace(case, name="", guess=0))  # neither matters, so share the cache


@cache
def _shoot(case: Case) -> float:
    final_eta = 2.5 + 3 * case.a / case.b

    def rates(_: float, y: list[float]) -> list[float]:
        ln_n, ln_t, eta = y
        gamma = math.exp(ln_n - 1.5 * ln_t + 4.5 - eta)
        loss = case.two_body_loss * math.exp(ln_n)
        return [
            -gamma - loss,
            -gamma * (eta / 3 - 0.5),
            (eta - 4.5) * gamma / 2 + (eta - 2.5) * loss,
        ]

    # A poor shot sends eta to infinity in a finite time. Stopping it keeps the sign of the miss.
    def astray(_: float, y: list[float]) -> float:
        return abs(y[2] - 4.5) - 2.5

    astray.terminal = True

    def end(eta: float) -> list[float]:
        span = (0, case.duration)
        path = solve_ivp(rates, span, [0, 0, eta], "DOP853", events=astray, rtol=3e-14, atol=1e-14)
        if not path.success:
            raise ArithmeticError(f"No reference value for {case}: {path.message}")
        return path.y[:, -1]

    ln_n, ln_t, eta = end(brentq(lambda eta: end(eta)[2] - final_eta, 2.5, 4.5, xtol=1e-12))
    if abs(eta - final_eta) > 1e-7:
        raise ArithmeticError(f"No reference value for {case}: eta ends at {eta}.")
    return math.exp(case.a * ln_n - case.b * ln_t)
