"""Fifteen classic problems with known optima, solved on default settings.

Run `python -m benchmarks.classic`. Each problem is a statement, at most a rough guess, and a
reference value with the tolerance that its source deserves.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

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


@classic(0.4472136, 1e-7)  # pycollo's tests; sqrt(1/5)
def sliding_mass() -> ocp.Problem:
    """Four stages of free duration, each a quarter of the way."""
    model = ocp.Model("sliding_mass")
    model.state("x", 0)
    v = model.state("v", 0)
    model.dynamics(x=v, v=model.control("force", (-20, 20)))
    return ocp.Problem(
        model,
        minimize="duration",
        duration={"max": 1},
        reach={"v": 0},
        limits={"v": {"min": 0, "max": 10}},
        stages=[{"name": name, "reach": {"x": (i + 1) / 4}} for i, name in enumerate("abcd")],
    )


@classic(18550.8718638, 1e-8)  # YAPSS's tests
def goddard_in_stages() -> ocp.Problem:
    """In feet, seconds and slugs. Each stage holds one quantity, and only its length is free."""
    model, g, exhaust, full = ocp.Model("goddard_in_stages"), 32.174, 1580.9425279876559, 193.044
    h, v, m = model.state("h", 0), model.state("v", 0), model.state("m", 3)
    thrust = model.control("thrust", (0, full))
    drag = 5.49153484923381e-5 * v**2 * ca.exp(-h / 23_800)
    model.dynamics(h=v, v=(thrust - drag) / m - g, m=-thrust / exhaust)
    model.output("switching", m * g - (1 + v / exhaust) * drag)
    held = {"boost": {"thrust": full}, "singular": {"switching": 0}, "coast": {"thrust": 0}}
    return ocp.Problem(
        model,
        maximize="h",
        reach={"m": 1},
        stages=[{"name": n, "duration": {"guess": 15}, "limits": x} for n, x in held.items()],
        guess={"h": [0, 18_000], "v": 500, "m": [3, 1], "thrust": [full, 0]},
    )


@classic(5.2366e-3, 1e-5)  # COPS, as in COPSBenchmark.jl's tests and OptimizationProblems.jl
def gas_oil() -> ocp.Problem:
    """Three rate constants are fitted, with no control. Each stage ends at a measurement."""
    # fmt: off
    times = [0, 25, 50, 75, 100, 125, 150, 175, 200, 225, 250,
             300, 350, 400, 450, 500, 550, 650, 750, 850, 950]
    oils = [0.8105, 0.6208, 0.5258, 0.4345, 0.3903, 0.3342, 0.3034, 0.2735, 0.2405, 0.2283,
            0.2071, 0.1669, 0.1530, 0.1339, 0.1265, 0.1200, 0.0990, 0.0870, 0.0770, 0.0690]
    gases = [0.2000, 0.2886, 0.3010, 0.3215, 0.3123, 0.2716, 0.2551, 0.2258, 0.1959, 0.1789,
             0.1457, 0.1198, 0.0909, 0.0719, 0.0561, 0.0460, 0.0280, 0.0190, 0.0140, 0.0100]
    # fmt: on
    model, keys = ocp.Model("gas_oil"), ("begin", "length", "seen_oil", "seen_gas")
    k1, k2, k3 = (model.parameter(name, 1) for name in ("k1", "k2", "k3"))
    begin, length, seen_oil, seen_gas = (model.parameter(key, 1) for key in keys)
    oil, gas = model.state("oil", 1), model.state("gas", 0)
    rates = {"oil": -(k1 + k3) * oil**2, "gas": k1 * oil**2 - k2 * gas}
    model.dynamics(**rates)
    # This runs from 0 to the squared residual over a stage, so its slope integrates to that.
    share = (model.time - begin) / length * ((oil - seen_oil) ** 2 + (gas - seen_gas) ** 2)
    motion = ca.vertcat(1, *rates.values())
    model.integral("misfit", ca.jtimes(share, ca.vertcat(model.time, oil, gas), motion))
    rows = zip(np.divide(times[:-1], 1000), np.diff(times) / 1000, oils, gases, strict=True)
    return ocp.Problem(
        model,
        minimize="misfit",
        choose={name: {"min": 0} for name in ("k1", "k2", "k3")},
        stages=[
            {"name": f"s{i}", "duration": row[1], "parameters": dict(zip(keys, row, strict=True))}
            for i, row in enumerate(rows)
        ],
    )


@classic(-0.336, 1.5e-3)  # CTDirect.jl's tests, where it is "parametric"
def shared_time() -> ocp.Problem:
    """A chosen parameter splits two units of time between two motions."""
    model = ocp.Model("shared_time")
    first = model.parameter("first", 0.1)
    x, y = model.state("x", 0), model.state("y", 1)
    u, v = model.control("u", (-1, 1)), model.control("v", (-1, 1))
    model.dynamics(x=first * (u + 2), y=(2 - first) * v)
    below_x, below_y = (ca.log(1 + ca.exp(10 * (1 - z))) / 10 for z in (x, y))
    gain = model.integral("gain", first * below_x**2 + (2 - first) * below_y**2)
    model.output("cost", -((y - 2) ** 3) - gain)
    return ocp.Problem(
        model, minimize="cost", duration=1, reach={"x": 1}, choose={"first": {"min": 0, "max": 2}}
    )


def cyclic_state(model: ocp.Model, name: str, start: float) -> ca.SX:
    """A state whose initial value is the parameter NAME0, with its change as NAME_gained."""
    initial = model.parameter(f"{name}0", start)
    state = model.state(name, initial)
    model.output(f"{name}_gained", state - initial)
    return state


@classic(0.614134, 1e-5)  # CTDirect.jl's tests, after Bocop
def bioreactor_day() -> ocp.Problem:
    """The most methane from a day and a night that leave the reactor as they found it."""
    model, names = ocp.Model("bioreactor_day"), ("algae", "substrate", "bacteria")
    algae, substrate, bacteria = (cyclic_state(model, name, 1) for name in names)
    flow, light = model.control("flow", (0, 1)), ca.fmax(ca.sin(math.pi * model.time / 5), 0) ** 2
    growth = 0.1 * substrate / (substrate + 0.05)
    model.dynamics(
        algae=(light / (1 + algae) - 0.005 - flow) * algae,
        substrate=flow * (algae - substrate) - growth * bacteria,
        bacteria=(growth - flow) * bacteria,
    )
    model.integral("methane", growth * bacteria / 3)
    return ocp.Problem(
        model,
        maximize="methane",
        duration=10,
        reach={f"{name}_gained": 0 for name in names},
        choose={"algae0": {"min": 1}, "substrate0": {}, "bacteria0": {"min": 1}},
        limits={"substrate": {"min": -0.01}},  # it stays positive; this fences off the pole
        guess={"flow": 0.1},
    )


@classic(0.0635869566, 1e-5)  # YAPSS's tests
def dynamic_soaring() -> ocp.Problem:
    """The least wind shear in which a glider can circle for ever. In feet, seconds and slugs.

    The loop touches the ground where it starts, so it is level there.
    """
    model, g, steep = ocp.Model("dynamic_soaring"), 32.2, math.radians(75)
    shear = model.parameter("shear", 0.08)
    _, _, h, gamma = (model.state(name, 0) for name in ("x", "y", "h", "gamma"))
    v, psi = cyclic_state(model, "v", 150), cyclic_state(model, "psi", -math.pi)
    lift, bank = model.control("lift", (0, 1.5)), model.control("bank", (-steep, steep))
    q, gust = 0.002378 * v**2 / 2 * 45.09703 / 5.6, shear * v * ca.sin(gamma)
    level, tailwind = v * ca.cos(gamma), gust * ca.sin(psi)
    model.dynamics(
        x=level * ca.sin(psi) + shear * h,
        y=level * ca.cos(psi),
        h=v * ca.sin(gamma),
        v=-q * (0.00873 + 0.045 * lift**2) - g * ca.sin(gamma) - tailwind * ca.cos(gamma),
        gamma=(q * lift * ca.cos(bank) - g * ca.cos(gamma) + tailwind * ca.sin(gamma)) / v,
        psi=(q * lift * ca.sin(bank) - gust * ca.cos(psi)) / level,
    )
    model.output("load", q * lift / g)
    model.output("gradient", shear)
    turn = np.linspace(0, math.tau, 25)
    loop = {"x": 600 * (np.cos(turn) - 1), "y": -200 * np.sin(turn), "h": 420 * (1 - np.cos(turn))}
    return ocp.Problem(
        model,
        minimize="gradient",
        duration={"min": 10, "max": 30, "guess": 24},
        reach={"x": 0, "y": 0, "h": 0, "gamma": 0, "v_gained": 0, "psi_gained": math.tau},
        choose={"shear": {}, "v0": {}, "psi0": {}},
        limits={
            "h": {"min": 0, "max": 1000},
            "v": {"min": 10, "max": 350},
            "gamma": {"min": -steep, "max": steep},
            "psi": {"min": -3 * steep, "max": 3 * steep},
            "load": {"max": 5},
        },
        guess=loop
        | {"v": 150, "gamma": 0, "psi": turn - math.pi, "lift": 0.5, "bank": math.pi / 4},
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
