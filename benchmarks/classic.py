"""Nine classic problems with known optima, solved on default settings.

Run `python -m benchmarks.classic`. Each problem is a statement, at most a rough guess, and a
reference value with the tolerance that its source deserves.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

import ocp


@dataclass(frozen=True)
class Classic:
    build: Callable[[], ocp.Problem]
    optimum: float
    tolerance: float


CLASSICS: dict[str, Classic] = {}


def classic(optimum: float, tolerance: float) -> Callable[[Callable[[], ocp.Problem]], object]:
    def register(build: Callable[[], ocp.Problem]) -> Callable[[], ocp.Problem]:
        CLASSICS[build.__name__] = Classic(build, optimum, tolerance)
        return build

    return register


@classic(math.sqrt(math.pi / 32.174), 1e-8)  # closed form
def brachistochrone() -> ocp.Problem:
    model = ocp.Model("brachistochrone")
    model.state("x", 0)
    v = model.state("v", 0)
    u = model.control("u", (-math.pi / 2, math.pi / 2))
    model.dynamics(x=v * ca.cos(u), v=32.174 * ca.sin(u))
    return ocp.Problem(model, minimize="duration", duration={"max": 10}, reach={"x": 1})


@classic(4.0, 1e-6)  # closed form
def bryson_denham() -> ocp.Problem:
    model = ocp.Model("bryson_denham")
    model.state("x", 0)
    v = model.state("v", 1)
    u = model.control("u")
    model.dynamics(x=v, v=u)
    model.integral("effort", u**2 / 2)
    return ocp.Problem(
        model, minimize="effort", duration=1, reach={"x": 0, "v": -1}, limits={"x": {"max": 1 / 9}}
    )


@classic(3.3620569, 1e-6)  # the limit of a long horizon
def hypersensitive() -> ocp.Problem:
    model = ocp.Model("hypersensitive")
    y = model.state("y", 1)
    u = model.control("u")
    model.dynamics(y=-(y**3) + u)
    model.integral("cost", (y**2 + u**2) / 2)
    return ocp.Problem(model, minimize="cost", duration=10_000, reach={"y": 1.5})


@classic(0.5545708783, 1e-8)  # closed form
def particle_steering() -> ocp.Problem:
    model = ocp.Model("particle_steering")
    _, _, vx, vy = (model.state(name, 0) for name in ("x", "y", "vx", "vy"))
    u = model.control("u", (-math.pi / 2, math.pi / 2))
    model.dynamics(x=vx, y=vy, vx=100 * ca.cos(u), vy=100 * ca.sin(u))
    return ocp.Problem(
        model, minimize="duration", duration={"max": 10}, reach={"y": 5, "vx": 45, "vy": 0}
    )


@classic(0.3953543640, 1e-6)  # closed form
def moon_lander() -> ocp.Problem:
    model = ocp.Model("moon_lander")
    _, v, m = model.state("h", 1), model.state("v", -0.783), model.state("m", 1)
    thrust = model.control("thrust", (0, 1.227))
    model.dynamics(h=v, v=thrust / m - 1, m=-thrust / 2.349)
    return ocp.Problem(model, maximize="m", duration={"max": 5}, reach={"h": 0, "v": 0})


@classic(1.047806908, 1e-8)  # a converged solve
def van_der_pol() -> ocp.Problem:
    model = ocp.Model("van_der_pol")
    x, v, u = model.state("x", 1), model.state("v", 0), model.control("u")
    model.dynamics(x=v, v=(1 - x**2) * v - x + u)
    model.integral("cost", (x**2 + v**2 + u**2) / 2)
    return ocp.Problem(model, minimize="cost", duration=2)


@classic(-0.0480557, 1e-5)  # COPS
def catalyst_mixing() -> ocp.Problem:
    model = ocp.Model("catalyst_mixing")
    a, b, u = model.state("a", 1), model.state("b", 0), model.control("u", (0, 1))
    model.dynamics(a=u * (10 * b - a), b=u * (a - 10 * b) - (1 - u) * b)
    model.output("left", a + b - 1)
    return ocp.Problem(model, minimize="left", duration=1)


@classic(1.01283, 2e-5)  # COPS
def goddard_rocket() -> ocp.Problem:
    model = ocp.Model("goddard_rocket")
    h, v, m = model.state("h", 1), model.state("v", 0), model.state("m", 1)
    thrust = model.control("thrust", (0, 3.5))
    drag = 310 * v**2 * ca.exp(-500 * (h - 1))
    model.dynamics(h=v, v=(thrust - drag) / m - 1 / h**2, m=-2 * thrust)
    return ocp.Problem(
        model,
        maximize="h",
        duration={"max": 1},
        reach={"m": 0.6},
        limits={"h": {"min": 1}, "v": {"min": 0}},
    )


@classic(math.radians(34.1412), 1e-5)  # Betts, as quoted in Dymos's tests
def shuttle_reentry() -> ocp.Problem:
    """In feet, seconds and slugs, with the controls in degrees."""
    model, degree = ocp.Model("shuttle_reentry"), math.pi / 180
    h, theta, v = model.state("h", 260_000), model.state("theta", 0), model.state("v", 25_600)
    gamma, psi = model.state("gamma", -degree), model.state("psi", 90 * degree)
    a, beta = model.control("attack", (-90, 90)), model.control("bank", (-89, 1)) * degree
    r, m = 20_902_900 + h, 203_000 / 32.174
    g, q = 0.14076539e17 / r**2, 0.002378 * ca.exp(-h / 23_800) * v**2 * 2690 / 2
    lift = q * (-0.20704 + 0.029244 * a)
    drag = q * (0.07854 - 0.61592e-2 * a + 0.621408e-3 * a**2)
    model.dynamics(
        h=v * ca.sin(gamma),
        theta=v * ca.cos(gamma) * ca.cos(psi) / r,
        v=-drag / m - g * ca.sin(gamma),
        gamma=lift * ca.cos(beta) / (m * v) + ca.cos(gamma) * (v / r - g / v),
        psi=lift * ca.sin(beta) / (m * v * ca.cos(gamma))
        + v * ca.cos(gamma) * ca.sin(psi) * ca.tan(theta) / r,
    )
    return ocp.Problem(
        model,
        maximize="theta",
        duration={"max": 5000, "guess": 2000},
        reach={"h": 80_000, "v": 2500, "gamma": -5 * degree},
    )


def main() -> None:
    print("| Problem | Objective | Off the reference | Tolerance | Estimated error | Time |")
    print("|---|---|---|---|---|---|")
    for name, case in CLASSICS.items():
        start = time.perf_counter()
        solution = ocp.solve(case.build())
        seconds, off = time.perf_counter() - start, abs(solution.objective / case.optimum - 1)
        print(
            f"| {name} | {solution.objective:.10g} | {off:.0e} | {case.tolerance:.0e} "
            f"| {solution.error:.0e} | {seconds:.2f} s |"
        )


if __name__ == "__main__":
    main()
