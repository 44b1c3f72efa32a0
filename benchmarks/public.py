"""Problems from the test suites and examples of other optimal-control projects, on defaults.

Run `python -m benchmarks.public [NAME ...]`. The comment beside each optimum names the project that
poses the problem. "Plain solve" marks a value from plain CasADi collocation, where that project has
none or a coarse one. There is a guess only where the project gives one.
"""

import math
import sys

import casadi as ca
from casadi import cos, exp, sin

import ocp
from benchmarks.public_flight import FLIGHT, POSITIVE, G
from benchmarks.suite import Suite, chosen_names, states, within

PUBLIC = Suite(FLIGHT)
public = PUBLIC.add


def cart(speed, strongest):
    model = ocp.Model("cart")
    x, v = states(model, x=0, v=speed)
    u = model.control("u", (-strongest, strongest))
    model.dynamics(x=v, v=u)
    return model, x, u


@public(0.268394, 1e-5)  # CTDirect.jl
def fuller():
    model, x, _ = cart(1, 1)
    model.integral("cost", x**2)
    return ocp.Problem(model, minimize="cost", duration=3.5, reach={"x": 0, "v": 0})


@public(80 / 9, 1e-6)  # CTDirect.jl; closed form
def beam():
    model, _, u = cart(1, 10)
    model.integral("cost", u**2)
    return ocp.Problem(
        model, minimize="cost", duration=1, reach={"x": 0, "v": -1}, limits={"x": within(0, 0.1)}
    )


@public(2.0, 1e-8)  # CTDirect.jl
def double_integrator_time():
    model = cart(0, 1)[0]
    return ocp.Problem(model, minimize="duration", duration={"min": 0.05}, reach={"x": 1, "v": 0})


@public(1.23e6, 5e-3)  # CTDirect.jl
def electric_vehicle():
    model = ocp.Model("electric_vehicle")
    (x, v), u = states(model, x=0, v=0), model.control("u")
    hill = 3 + x * (0.4 + x * (0.1 * x - 1))
    model.dynamics(x=v, v=u - hill - 0.1 - v**2 / 1000)
    model.integral("energy", 1000 * u * (v + u))
    return ocp.Problem(
        model,
        minimize="energy",
        duration=1,
        reach={"x": 10, "v": 0},
        limits={"x": POSITIVE, "v": POSITIVE},
        guess={"x": [0, 10], "v": 1, "u": 0.5},
    )


@public(19.4, 1e-2)  # CTDirect.jl
def robbins():
    model = ocp.Model("robbins")
    (x, v, a), jerk = states(model, x=1, v=-2, a=0), model.control("jerk")
    model.dynamics(x=v, v=a, a=jerk)
    model.integral("cost", 3 * x + jerk**2 / 2)
    return ocp.Problem(
        model, minimize="cost", duration=10, reach={"x": 0, "v": 0, "a": 0}, limits={"x": POSITIVE}
    )


@public(-6.1669802, 1e-7)  # CTDirect.jl; plain solve
def schlogl():
    model = ocp.Model("schlogl")
    x = model.state("x", 1)
    a, b, c, d = (model.control(name, (0.1, None)) for name in "abcd")
    model.dynamics(x=a - b + c - d)
    pairs = (a, 6), (b, 11 * x), (c, 6 * x**2), (d, x**3)
    entropy = sum(flux * ca.log(flux / rate) + rate for flux, rate in pairs)
    model.integral("action", entropy - 2 * a - b - d)
    return ocp.Problem(
        model,
        minimize="action",
        duration=within(0.02, 1),
        reach={"x": 2},
        limits={"x": {"min": 0.5}},
    )


@public(5.06848, 1e-6)  # COPS 3, as in OptimalControlProblems.jl; PSOPT's value
def hanging_chain():
    model = ocp.Model("hanging_chain")
    y, slope = model.state("y", 1), model.control("slope")
    stretch = ca.sqrt(1 + slope**2)
    model.dynamics(y=slope)
    model.integral("length", stretch)
    model.integral("energy", y * stretch)
    return ocp.Problem(
        model, minimize="energy", duration=1, reach={"y": 3, "length": 4}, guess={"slope": [-2, 6]}
    )


@public(2030.85609, 1e-5)  # PSOPT; the value is attributed to Betts
def alp_rider():
    model = ocp.Model("alp_rider")
    a, b, c, d = states(model, a=2, b=1, c=2, d=1)
    u, v = (model.control(name, (-500, 500)) for name in "uv")
    model.dynamics(a=-10 * a + u + v, b=-2 * b + u + 2 * v)
    model.dynamics(c=-3 * c + 5 * d + u - v, d=5 * c - 3 * d + u + 3 * v)

    def peak(when, sharpness):
        return exp(-sharpness * (model.time - when) ** 2)

    height = ca.sumsqr(ca.vertcat(a, b, c, d))
    terrain = 3 * (peak(3, 12) + peak(6, 10) + peak(10, 6)) + 8 * peak(15, 4) + 0.01
    model.output("clearance", height - terrain)
    model.integral("cost", 100 * height + (u**2 + v**2) / 100)
    return ocp.Problem(
        model,
        minimize="cost",
        duration=20,
        reach={"a": 2, "b": 3, "c": 1, "d": -2},
        limits={"clearance": POSITIVE},
        guess={"a": [2, 1], "b": [2, 3], "c": [2, 1], "d": [1, -2]},
    )


@public(1.712314, 1e-5)  # PSOPT, after Bryson
def max_range():
    model = ocp.Model("max_range")
    _, _, v = states(model, x=0, y=0, v=0)
    along, up = (model.control(name, (-10, 10)) for name in ("along", "up"))
    model.dynamics(x=v * along, y=v * up, v=1 / 2 - up)
    model.output("norm", along**2 + up**2)
    return ocp.Problem(
        model,
        maximize="x",
        duration=2,
        reach={"y": 0.1},
        limits={"norm": within(1, 1)},
        guess={"along": 1, "up": 0},
    )


@public(4.571044, 1e-6)  # PSOPT
def obstacles():
    """Every path that misses the two discs costs the same."""
    model = ocp.Model("obstacles")
    (x, y), heading = states(model, x=0, y=0), model.control("heading", (-10, 10))
    vx, vy = 2.138 * cos(heading), 2.138 * sin(heading)
    model.dynamics(x=vx, y=vy)
    model.integral("cost", vx**2 + vy**2)
    for name, (a, b) in {"near": (0.4, 0.5), "far": (0.8, 1.5)}.items():
        model.output(name, (x - a) ** 2 + (y - b) ** 2)
    return ocp.Problem(
        model,
        minimize="cost",
        duration=1,
        reach={"x": 1.2, "y": 1.6},
        limits={"near": {"min": 0.1}, "far": {"min": 0.1}, "x": within(0, 2), "y": within(0, 2)},
        guess={"x": [0, 1.2], "y": [0, 1.6]},
    )


@public(0.119262, 2e-4, refusable=True)  # PSOPT, after Luus
def luus_singular():
    """Chattering does a little better, 0.119231, so there is strictly no optimum."""
    model = ocp.Model("luus_singular")
    (x, y, z), u = states(model, x=0, y=-1, z=-(5**0.5)), model.control("u", (0, 10))
    forcing = 16 * model.time - 8
    model.dynamics(x=y, y=forcing - z * u, z=u)
    model.integral("cost", x**2 + y**2 + (y + forcing - z * u**2 / 10) ** 2 / 2000)
    return ocp.Problem(model, minimize="cost", duration=1, guess={"u": 0})


@public(2.988662, 3e-3)  # PSOPT
def two_link_arm():
    model = ocp.Model("two_link_arm")
    w1, w2, elbow, _ = states(model, w1=0, w2=0, elbow=0.5, shoulder=0)
    u1, u2 = (model.control(name, (-1, 1)) for name in ("u1", "u2"))
    s, c, net = sin(elbow), cos(elbow), u1 - u2
    inertia = 31 / 36 + 9 / 4 * s**2
    model.dynamics(
        w1=(9 / 4 * s * c * w1**2 + 2 * s * w2**2 + 4 / 3 * net - 3 / 2 * c * u2) / inertia,
        w2=-(7 / 2 * s * w1**2 + 9 / 4 * s * c * w2**2 + 3 / 2 * c * net - 7 / 3 * u2) / inertia,
        elbow=w2 - w1,
        shoulder=w1,
    )
    return ocp.Problem(
        model,
        minimize="duration",
        duration=within(1, 10) | {"guess": 3},
        reach={"w1": 0, "w2": 0, "elbow": 0.5, "shoulder": 0.522},
        guess={"shoulder": 0.522},
    )


@public(1.042568, 2e-3)  # PSOPT and MAPTOR, where it has two phases
def tracking_robot():
    """The target moves along x, and turns at t = 1 to move along y."""
    model = ocp.Model("tracking_robot")
    x, y, vx, vy = states(model, x=0, y=0, vx=0.5, vy=0)
    ax, ay = (model.control(name, (-10, 10)) for name in ("ax", "ay"))
    model.dynamics(x=vx, y=vy, vx=ax, vy=ay)

    def miss(x0, y0, vx0, vy0):
        return 100 * ((x - x0) ** 2 + (y - y0) ** 2) + 500 * ((vx - vx0) ** 2 + (vy - vy0) ** 2)

    t = model.time
    model.integral(
        "cost", ca.if_else(t < 1, miss(t / 2, 0, 0.5, 0), miss(0.5, t / 2 - 0.5, 0, 0.5))
    )
    return ocp.Problem(
        model, minimize="cost", duration=2, reach={"x": 0.5, "y": 0.5, "vx": 0, "vy": 0.5}
    )


@public(5152.0731, 1e-6)  # MAPTOR, after Betts
def tuberculosis():
    """People are susceptible, treated, or latent or infectious with one of two strains."""
    model, people, death = ocp.Model("tuberculosis"), 30_000, 0.0143
    s, t, l1, i1, l2, i2 = states(model, s=19_000, t=250, l1=9000, i1=1000, l2=500, i2=250)
    finding, holding = (model.control(name, (0.05, 0.95)) for name in ("finding", "holding"))
    common, resistant = 13 * i1 / people, 0.029 * i2 / people
    found, lapsed = 2 * finding * l1, (1 - holding) * i1
    model.dynamics(
        s=death * people - (common + resistant + death) * s,
        t=found + i1 - 0.5 * lapsed - (common + resistant + death) * t,
        l1=common * (s + t) + 0.4 * lapsed - found - (0.5 + resistant + death) * l1,
        i1=0.5 * l1 - (1 + death) * i1,
        l2=resistant * (s + t + l1) + 0.1 * lapsed - (1 + death) * l2,
        i2=l2 - death * i2,
    )
    model.integral("cost", l2 + i2 + 25 * finding**2 + 250 * holding**2)
    return ocp.Problem(model, minimize="cost", duration=5)


@public(math.tanh(1) / 2, 1e-8)  # MAPTOR; closed form
def hager_lqr():
    model = ocp.Model("hager_lqr")
    x, u = model.state("x", 1), model.control("u")
    model.dynamics(x=u + x / 2)
    model.integral("cost", (5 / 4 * x**2 + x * u + u**2) / 2)
    return ocp.Problem(model, minimize="cost", duration=1)


@public(57.94478, 1e-6)  # Dymos, which also wants no final force and has 58.8839; plain solve
def cart_pole():
    model, bob, length = ocp.Model("cart_pole"), 0.3, 0.5
    _, v, angle, spin = states(model, x=0, v=0, angle=0, spin=0)
    force, s, c = model.control("force", (-20, 20)), sin(angle), cos(angle)
    pull, inertia = force + bob * length * s * spin**2, 1 + bob * s**2
    model.dynamics(x=v, v=(pull + bob * G * s * c) / inertia)
    model.dynamics(angle=spin, spin=-(pull * c + (1 + bob) * G * s) / (length * inertia))
    model.integral("effort", force**2)
    path = {"x": [0, 1, 1], "v": [0, 0.1, 0], "angle": [0, math.pi], "spin": [0, 1, 0]}
    return ocp.Problem(
        model,
        minimize="effort",
        duration=2,
        reach={name: values[-1] for name, values in path.items()},
        limits={"x": within(-2, 2)},
        guess=path | {"force": [3, -1, 0]},
    )


if __name__ == "__main__":
    sys.exit(bool(PUBLIC.table(chosen_names(__doc__, PUBLIC))))
