"""Problems with closed forms, for the tests of unknowns and stages."""

import math

import numpy as np
from independent import CLOCK, PSD0
from scipy.constants import value

import ocp
from benchmarks.lab.rate_limited import evaporation

BOHR = value("Bohr radius")
# The bundled scenarios' gas.
RUBIDIUM = evaporation("87Rb", 2e6, 30e-6, 300e-6, 800, 0.1, scattering_length=98 * BOHR)
RUBIDIUM |= {"maximize": "psd", "duration": 2}
TIMES = np.linspace(0, 1, 201)


def shape(kind, segments, **more):
    return {"shape": {"kind": kind, "segments": segments, **more}}


def mover():
    """x' = growth x + gain u from x0, at the cost of weight x0^2 and the integral of u^2."""
    model = ocp.Model("mover")
    defaults = {"x0": 0, "weight": 1, "gain": 1, "growth": 0, "unused": 1}
    x0, weight, gain, growth, _ = (model.parameter(*item) for item in defaults.items())
    x, u = model.state("x", x0), model.control("u")
    model.dynamics(x=growth * x + gain * u)
    model.output("cost", weight * x0**2 + model.integral("effort", u**2))
    model.output("lead", x + 2 * u)
    return model


def trip(model=None, **options):
    goal = {"minimize": "cost", "duration": 1, "reach": {"x": 1}}
    return ocp.Problem(model or mover(), **goal | options)


def free_start(**options):
    """With k = weight gain^2, the best x0 is 1 / (1 + k), and costs weight / (1 + k)."""
    return trip(**{"choose": {"x0": {}}} | options)


def uncertain_gain(robust="worst"):
    """The weakest shot, with a gain of 0.8, decides."""
    return {"uncertainty": {"gain": "20 %"}, "robust": robust, "reach": {"x": {"min": 1}}}


def papers_psd(duration, density=1.0):
    return density * PSD0 / (1 - density * CLOCK * duration / 2)


def decays(**options):
    """A parent decays into a daughter at a rate, and the daughter decays at the rate 1."""
    model = ocp.Model("decays")
    rate, parent, daughter = (
        model.parameter("rate", 2),
        model.state("parent", 1),
        model.state("daughter", 0),
    )
    model.dynamics(parent=-rate * parent, daughter=rate * parent - daughter)
    return ocp.Problem(model, **options)


def limited(name="u", **ends):
    model = mover()
    model.limit(name, **ends)
    return model


LINEAR, STEPS, EXPONENTIAL = (
    {"shape": {"kind": kind, "segments": 1}} for kind in ("linear", "steps", "exponential")
)
SCENARIO = """
model = "feshbach"

[parameters]
species = "40K"
initial_density = "1e13 cm^-3"
initial_temperature = "1 uK"
decay_rate = "0.9 nK"
resonance_field = "198.803 G"
resonance_slope = "8.55 uK/G"

[goal]
maximize = "psd"

[[stages]]
name = "brisk"
duration = "0.5 s"
parameters = {decay_rate = "1.8 nK"}

[[stages]]
name = "gentle"
duration = "1 s"
"""


def two_rates(brisk=0.5, gentle=1.0, factor=2.0):
    """The psd of SCENARIO. The decay rate only sets the pace of the paper's clock."""
    return PSD0 / (1 - CLOCK * (factor * brisk + gentle) / 2)


def geared(first=None, second=None, **options):
    """x' = growth x + gain gear u, in gear 1 and then in gear 2.

    Over a time t, to move by d costs at least (d / gear)^2 / t. So with a unit of time in each
    gear, x = 5 costs 5, with u = 1 and then 2.
    """
    model = ocp.Model("geared")
    defaults = {"x0": 0, "gain": 1, "gear": 1, "growth": 0}
    x0, gain, gear, growth = (model.parameter(*item) for item in defaults.items())
    x, u = model.state("x", x0), model.control("u")
    model.dynamics(x=growth * x + gain * gear * u)
    model.output("cost", x0**2 + model.integral("effort", u**2))
    stages = [
        {"name": "low", "duration": 1} | (first or {}),
        {"name": "high", "duration": 1, "parameters": {"gear": 2}} | (second or {}),
    ]
    stages = [{key: x for key, x in stage.items() if x is not None} for stage in stages]
    return ocp.Problem(model, **{"minimize": "cost", "reach": {"x": 5}, "stages": stages} | options)


def shifting(duration=None, total=1, **options):
    """The gears change at x = 1, whenever that is. Then the best times are as 1 to 2."""
    first = {"duration": duration, "reach": {"x": 1}}
    return geared(first, {"duration": None}, duration=total, **options)


def edges(solution):
    assert [a.end for a in solution.stages[:-1]] == [b.start for b in solution.stages[1:]]
    return [solution.stages[0].start, *(stage.end for stage in solution.stages)]


def around(solution, t, name="u"):
    return solution.at([t - 1e-8, t + 1e-8])[name]


def rising(rate):
    """From u = 0 at this rate to a level, and then flat: the level, and the cost of x(1) = 1."""
    level = rate - math.sqrt(rate**2 - 2 * rate)
    return level, level**2 * (1 - 2 * level / (3 * rate))
