"""The problems of `benchmarks.public` about things that fly."""

import math

import casadi as ca
import numpy as np
from casadi import cos, exp, sin

import ocp
from benchmarks.interceptor import interceptor
from benchmarks.suite import Suite, states, within

FLIGHT = Suite()
public = FLIGHT.add
POSITIVE = {"min": 0}
G = 9.81


@public(1247.988, 1e-5)  # COPS 3, as in CTDirect.jl
def hang_glider():
    model, trim, sinking = ocp.Model("hang_glider"), {"vx": 13.23, "vy": -1.288}, 100 / 1.288
    x, _, vx, vy = states(model, x=0, y=1000, **trim)
    lift = model.control("lift", (0, 1.4))
    off_centre = ((x - 250) / 100) ** 2
    climb = vy - 2.5 * (1 - off_centre) * exp(-off_centre)  # through the air of the thermal
    air, drag = 1.13 * 14 / (2 * 100) * ca.sqrt(vx**2 + climb**2), 0.034 + 0.069662 * lift**2
    model.dynamics(
        x=vx, y=vy, vx=-air * (lift * climb + drag * vx), vy=air * (lift * vx - drag * climb) - G
    )
    return ocp.Problem(
        model,
        maximize="x",
        duration={"min": 10, "guess": sinking},
        reach={"y": 900, **trim},
        limits={"x": POSITIVE, "vx": POSITIVE},
        guess={"x": [0, 13.23 * sinking], "y": [1000, 900], "lift": 0.7},
    )


@public(0.962, 2e-3)  # CTDirect.jl, where it is the moon lander
def planar_lander():
    model = ocp.Model("planar_lander")
    _, _, vx, vy, tilt, spin = states(model, x=0, y=0, vx=0, vy=0, tilt=0, spin=0)
    left, right = (model.control(side, (0, 2 * G)) for side in ("left", "right"))
    push = left + right
    model.dynamics(x=vx, y=vy, vx=-push * sin(tilt), vy=push * cos(tilt) - G)
    model.dynamics(tilt=spin, spin=5 * (right - left))
    return ocp.Problem(
        model,
        minimize="duration",
        duration={"min": 0.1},
        reach={"x": 5, "y": 5, "vx": 0, "vy": 0},
        guess={"left": 5, "right": 5},
    )


@public(1831.9, 3e-4)  # OptimalControlProblems.jl, ending at its first height; plain solve
def ducted_fan():
    model, rest = ocp.Model("ducted_fan"), dict.fromkeys(("x", "vx", "y", "vy", "tilt", "spin"), 0)
    _, vx, _, vy, tilt, spin = states(model, **rest)
    side, main = model.control("side", (-5, 5)), model.control("main", (0, 17))
    model.dynamics(x=vx, vx=(side * cos(tilt) - main * sin(tilt)) / 2.2, tilt=spin, spin=4 * side)
    model.dynamics(y=vy, vy=(side * sin(tilt) + main * cos(tilt) - 4) / 2.2)
    effort = model.integral("effort", 2 * side**2 + main**2)
    model.output("cost", 1000 * model.time + effort / (model.time + 1e-12))
    return ocp.Problem(
        model,
        minimize="cost",
        duration={},
        reach=rest | {"x": 1},
        limits={"tilt": within(-math.pi / 6, math.pi / 6)},
    )


@public(3.780858, 1e-3)  # PSOPT
def f8_aircraft():
    """The control mixes the tail's two extreme deflections, so odd powers carry its sign."""
    model, tail = ocp.Model("f8_aircraft"), 0.05236
    a, pitch, q = states(model, attack=0.4655, pitch=0, q=0)
    mix = model.control("mix", (-1, 1))
    free_a = q * (1 - 0.088 * a - a**2) - 0.877 * a + 0.47 * a**2 + 3.846 * a**3 - 0.019 * pitch**2
    free_q = -0.396 * q - 4.208 * a - 0.47 * a**2 - 3.564 * a**3
    model.dynamics(
        attack=free_a + 0.47 * a * tail**2 + mix * tail * (0.28 * a**2 - 0.215 + 0.63 * tail**2),
        pitch=q,
        q=free_q + 46 * a * tail**2 + mix * tail * (6.265 * a**2 - 20.967 + 61.4 * tail**2),
    )
    switched = np.searchsorted([1.135, 1.482, 3.089], np.linspace(0, 3.781, 60), "right")
    return ocp.Problem(
        model,
        minimize="duration",
        duration=within(1, 8) | {"guess": 3.781},
        reach={"attack": 0, "pitch": 0, "q": 0},
        guess={"mix": (-1.0) ** switched},
    )


@public(40.911939, 1e-6)  # PSOPT, which has 40.91755; plain solve
def terminal_bunt():
    model, mass = ocp.Model("terminal_bunt"), 1005
    first = {"gamma": 0, "v": 272, "x": 0, "h": 30}
    last = {"gamma": -math.pi / 2, "v": 310, "x": 10_000, "h": 0}
    gamma, v, x, h = states(model, **first)
    thrust, a = model.control("thrust", (1000, 6000)), model.control("attack", (-0.3, 0.3))
    force = 0.3376 * (1.224 - 1.142e-4 * h + 3.312e-9 * h**2) * v**2 / 2
    along = (thrust - force * (0.2359 - 0.1499 * a - 1.9431 * a**2)) / mass
    across = 21.9 * a * force / mass
    model.dynamics(
        gamma=(along * sin(a) + across * cos(a) - G * cos(gamma)) / v,
        v=along * cos(a) - across * sin(a) - G * sin(gamma),
        x=v * cos(gamma),
        h=v * sin(gamma),
    )
    model.output("load", across / G)
    model.output("clearance", h - 15 * (1 - ca.tanh((x - 7500) / 10)))
    return ocp.Problem(
        model,
        minimize="duration",
        duration=within(10, 100) | {"guess": 50},
        reach=last,
        limits={
            "load": within(-4, 4),
            "clearance": POSITIVE,
            "v": within(200, 310),
            "h": within(0, 1900),
        },
        guess={name: [first[name], last[name]] for name in first} | {"thrust": 6000, "attack": 0},
    )


@public(143.0, 5e-3)  # Dymos
def single_stage_to_orbit():
    model, thrust, g0 = ocp.Model("single_stage_to_orbit"), 2.1e6, 9.80665
    y, vx, vy, mass = states(model, y=0, vx=0, vy=1e-6, mass=117_000)
    pitch, drag = model.control("pitch", (-1.57, 1.57)), 0.5 * 7.069 * 1.225 * exp(-y / 8440) / 2
    model.dynamics(
        y=vy,
        vx=(thrust * cos(pitch) - drag * vx**2) / mass,
        vy=(thrust * sin(pitch) - drag * vy**2) / mass - g0,
        mass=-thrust / (265.2 * g0),
    )
    return ocp.Problem(
        model,
        minimize="duration",
        duration=within(10, 500) | {"guess": 150},
        reach={"y": 185e3, "vx": 7796.6961, "vy": 0},
        guess={
            "y": [0, 185e3],
            "vx": [0, 7796.6961],
            "mass": [117_000, 1163],
            "pitch": [1.5, -0.76],
        },
    )


@public(None, 0.0, refusable=True)  # Dymos
def low_thrust_spiral():
    """It should be refused: a spiral needs about 592 units of time, and 500 are allowed."""
    model, orbit = ocp.Model("low_thrust_spiral"), 1 / math.sqrt(6)
    (r, outward, around), angle = states(model, r=1, outward=0, around=1), model.control("angle")
    model.dynamics(
        r=outward,
        outward=(around**2 - 1 / r) / r + sin(angle) / 1000,
        around=-outward * around / r + cos(angle) / 1000,
    )
    return ocp.Problem(
        model,
        minimize="duration",
        duration=within(100, 500) | {"guess": 300},
        reach={"r": 6, "outward": 0, "around": orbit},
        limits={"r": within(0.5, 6.5)},
        guess={"r": [1, 6], "around": [1, orbit], "angle": 0},
    )


@public(320.45, 1e-4)  # YAPSS
def climb_time():
    steepest = math.radians(40)
    return ocp.Problem(
        interceptor(),
        minimize="duration",
        duration=within(100, 800) | {"guess": 300},
        reach={"h": 65_600, "v": 968.148, "gamma": 0},
        limits={"h": within(0, 69_000), "v": within(1, 2000), "gamma": within(-steepest, steepest)},
        guess={"h": [0, 65_600], "v": [424.26, 968.148], "attack": 0},
    )
