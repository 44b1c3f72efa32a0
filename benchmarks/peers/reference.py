"""Optima by shooting on the paper's equation for eta. No collocation, CasADi or IPOPT."""

import math
from dataclasses import replace
from functools import cache

from .. import pontryagin
from .cases import Case

RUNAWAY = 2.0  # without loss, eta = 9/2 reaches T = 0 at this time


def optimum(case: Case) -> float:
    """The greatest n^a / T^b, to about 1e-11; infinite if there is none."""
    if case.two_body_loss == 0 and case.duration >= RUNAWAY:
        return math.inf
    return _shoot(replace(case, name="", guess=0))  # neither matters, so share the cache


@cache
def _shoot(case: Case) -> float:
    gas = pontryagin.Gas(two_body=case.two_body_loss)
    return math.exp(pontryagin.optimum(gas, case.duration, case.a, case.b).log_objective)
