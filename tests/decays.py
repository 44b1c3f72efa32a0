"""A model whose fit has a closed form: dx/dt = -a b x."""

import numpy as np

import ocp

TIMES = np.linspace(0, 2, 30)

MODEL = ocp.Model("decay")
_a, _b, _x0, _ = (MODEL.parameter(name, 1, positive=True) for name in ("a", "b", "x0", "idle"))
MODEL.dynamics(x=-_a * _b * MODEL.state("x", _x0, log=True))


def decay(stages=None, **parameters):
    return ocp.Problem(MODEL, parameters={"x0": 2} | parameters, stages=stages)


def noisy(seed=0, rate=1.5):
    return 2 * np.exp(np.random.default_rng(seed).normal(-rate * TIMES, 0.02))
