"""The F-4 of the least-time climb, with the tables of YAPSS's example. Feet, seconds and slugs."""

import math

import casadi as ca
import numpy as np
from scipy.interpolate import CubicSpline

import ocp
from benchmarks.suite import states

GRAVITY, WING_AREA, IMPULSE = 32.174, 530, 1600
NEAR = 1e-5  # two knots this close fix a spline's slope

# fmt: off
HEIGHTS = np.arange(19) * 5000.0
DENSITY = 1e-6 * np.array([
    2377, 2048, 1756, 1496, 1267, 1066, 890.7, 738.2, 587.3, 462.3,
    363.9, 286.5, 225.6, 177.7, 139.2, 109.1, 85.71, 67.43, 53.15,
])
SOUND = [
    1116.5, 1097.1, 1077.4, 1057.4, 1036.9, 1016.1, 994.8, 973.1, 968.1, 968.1,
    968.1, 968.1, 968.1, 968.1, 970.9, 974.3, 977.6, 981, 984.3,
]
# By Mach number
LIFT_SLOPE = {
    0: 3.44, 0.4: 3.44, 0.8: 3.44, 0.84 - NEAR: 3.44, 0.84: 3.44,
    0.9: 3.58, 1: 4.44, 1.2: 3.44, 1.4: 3.01, 1.6: 2.86, 1.8: 2.44,
}
BASE_DRAG = {
    0: 0.013, 0.4: 0.013, 0.8: 0.013, 0.86 - NEAR: 0.013, 0.86: 0.013,
    0.9: 0.014, 1: 0.031, 1.2: 0.041, 1.4: 0.039, 1.6: 0.036, 1.8: 0.035,
}
INDUCED_DRAG = {
    0: 0.54, 0.4: 0.54, 0.8 - NEAR: 0.54, 0.8: 0.54, 0.9: 0.74,
    1: 0.79, 1 + NEAR: 0.79 - NEAR / 10, 1.2 - NEAR: 0.78 + NEAR / 10, 1.2: 0.78,
    1.4: 0.89, 1.6: 0.93, 1.6 + NEAR: 0.93, 1.8 - NEAR: 0.93, 1.8: 0.93,
}
# In 1000 lbf. Rows are Mach 0 to 1.8, and 0 marks a missing entry.
THRUST_HEIGHTS = [0, 5e3, 10e3, 15e3, 20e3, 25e3, 30e3, 40e3, 50e3, 70e3]
THRUST = [
    [24.2,    0,    0,    0,    0,    0,    0,    0,    0,   0],
    [28.0, 24.6, 21.1, 18.1, 15.2, 12.8, 10.7,    0,    0,   0],
    [28.3, 25.2, 21.9, 18.7, 15.9, 13.4, 11.2,  7.3,  4.4,   0],
    [30.8, 27.2, 23.8, 20.5, 17.3, 14.7, 12.3,  8.1,  4.9,   0],
    [34.5, 30.3, 26.6, 23.2, 19.8, 16.8, 14.1,  9.4,  5.6, 1.1],
    [37.9, 34.3, 30.4, 26.8, 23.3, 19.8, 16.8, 11.2,  6.8, 1.4],
    [36.1, 38.0, 34.9, 31.3, 27.3, 23.6, 20.1, 13.4,  8.3, 1.7],
    [   0, 36.6, 38.5, 36.1, 31.6, 28.1, 24.2, 16.2, 10.0, 2.2],
    [   0,    0,    0, 38.7, 35.7, 32.0, 28.1, 19.3, 11.9, 2.9],
    [   0,    0,    0,    0,    0, 34.6, 31.1, 21.7, 13.3, 3.1],
]
# fmt: on


def spline(x, table):
    """The not-a-knot cubic spline through a dict, as an expression."""
    fit, value = CubicSpline(list(table), list(table.values())), None
    for knot, coefficients in zip(fit.x.tolist(), fit.c.T, strict=False):
        piece = ca.polyval(ca.SX(ca.DM(coefficients)), x - knot)
        value = piece if value is None else ca.if_else(x < knot, value, piece)
    return value


def thrust(mach, height):
    """Cubic radial basis functions and a plane, through the table scaled to the unit square."""
    entries = [
        (i / 9, THRUST_HEIGHTS[j] / 70e3, 1000 * force)
        for i, row in enumerate(THRUST)
        for j, force in enumerate(row)
        if force
    ]
    xs, ys, forces = np.array(entries).T
    plane = np.array([np.ones_like(xs), xs, ys])
    cubes = np.hypot(xs[:, None] - xs, ys[:, None] - ys) ** 3
    system = np.block([[cubes, plane.T], [plane, np.zeros((3, 3))]])
    weights = np.linalg.solve(system, np.append(forces, np.zeros(3)))
    x, y = mach / 1.8, height / 70e3
    squares = (x - ca.DM(xs)) ** 2 + (y - ca.DM(ys)) ** 2 + 1e-20  # keeps the Hessian finite
    return ca.dot(ca.SX(ca.DM(weights)), ca.vertcat(squares**1.5, 1, x, y))


def interceptor():
    model = ocp.Model("interceptor")
    h, v, gamma, mass = states(model, h=0, v=424.26, gamma=0, mass=42_000 / GRAVITY)
    attack = model.control("attack", (-math.pi / 4, math.pi / 4))
    density, sound = (spline(h, dict(zip(HEIGHTS, x, strict=True))) for x in (DENSITY, SOUND))
    mach, force = v / sound, density * v**2 / 2 * WING_AREA
    lift, push = force * spline(mach, LIFT_SLOPE) * attack, thrust(mach, h)
    drag = force * spline(mach, BASE_DRAG) + spline(mach, INDUCED_DRAG) * lift * attack
    model.dynamics(
        h=v * ca.sin(gamma),
        v=(push * ca.cos(attack) - drag) / mass - GRAVITY * ca.sin(gamma),
        gamma=(push * ca.sin(attack) + lift) / (mass * v) - GRAVITY * ca.cos(gamma) / v,
        mass=-push / (GRAVITY * IMPULSE),
    )
    return model
