"""The shape of two crossed beams under gravity, in smooth closed forms.

Lengths are in waists, and energies in the depth U that both beams would have without gravity.
Across the beams, whatever their angle, the potential is

    -(a_1 exp(-2 y_1^2) + a_2 exp(-2 y_2^2)) exp(-2 z^2) + tilt z       tilt = m g w / U

where y_i is the horizontal distance from beam i, and a_1 + a_2 = 1.
"""

import math
from typing import NamedTuple

import casadi as ca

from ._gas import Expr

STEEPEST = 2 * math.exp(-1 / 2)  # the largest slope of exp(-2 z^2): a greater tilt spills it


class Well(NamedTuple):
    """A vertical cut, -light exp(-2 z^2) + tilt z."""

    floor: Expr  # the energy at the bottom
    depth: Expr  # from there to the lip below
    light: Expr  # exp(-2 z^2) at the bottom
    stiffness: Expr  # the vertical curvature there, over the horizontal: 1 - 4 z^2
    lip_light: Expr  # exp(-2 z^2) at the lip


def well(light: Expr, tilt: Expr) -> Well:
    """The bottom and the lip are the two roots of y exp(1 - y) = load^2, with y = 4 z^2.

    Each root is right to 1 %, and the energies, being stationary, far better. Past a load of 1
    there is no well, and its depth goes smoothly to 1e-6 of the light's.
    """
    load = tilt / (STEEPEST * light)
    square = load**2
    held = load * ca.sqrt(2 / (1 + square + ca.sqrt((1 - square) ** 2 + (0.02 * square) ** 2)))
    p = ca.sqrt(2 - 2 * held**2)
    bottom = held / 2 / ca.sqrt(1 + p / (1 + (1 / (math.e - 1) - 0.5**0.5) * p))  # Winitzki's form
    log = -ca.log(held**2 + 1e-30)
    lip = ca.sqrt(1 + log + ca.log(1 + ca.sqrt(2 * log) + 2 / 3 * log)) / 2
    here, there = ca.exp(-2 * bottom**2), ca.exp(-2 * lip**2)
    depth = light * (here - there - STEEPEST * held * (lip - bottom))
    return Well(-light * here - tilt * bottom, depth, here, 1 - 4 * bottom**2, there)


def lower(a: Expr, b: Expr) -> Expr:
    """The lesser of two positive values, rounded off by at most 0.4 % where they cross."""
    return 2 * a * b / (a + b + ca.sqrt((a - b) ** 2 + 6e-5 * a * b))


def horizontal(a_1: Expr, a_2: Expr, angle: Expr, divergence: Expr) -> tuple[Expr, Expr]:
    """The two horizontal curvatures at the crossing, the weaker first, over that across a beam.

    `divergence` is the waist over the Rayleigh length, by which a beam also holds along itself.
    """
    along = divergence**2 / 2
    product = a_1 * a_2 * (ca.sin(angle) * (1 - along)) ** 2 + along
    # The two are equal for like beams at a right angle, where a bare root has no derivative.
    stronger = (1 + along + ca.sqrt((1 + along) ** 2 - 4 * product + 1e-12)) / 2
    return product / stronger, stronger
