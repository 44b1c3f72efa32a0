"""Small problems on which optimal-control tools are known to stumble, and nine from laboratories.

Run `python -m benchmarks.reported [NAME ...]`. Each optimum is a closed form or comes from another
method, and is exact enough to test `.error` too.
"""

import math
import sys
import time
from functools import partial

import casadi as ca

import ocp
from benchmarks.lab.rate_limited import RATE_LIMITED
from benchmarks.lab.replay import faults_of
from benchmarks.suite import Known, Suite, chosen_names, states

REPORTED = Suite()
reported = partial(REPORTED.add, uncertainty=1e-12)
RABI = math.tau * 50e3  # 1/s


def qubit(optimum, tolerance, rate, power, uncertainty=1e-12):
    """Registers a problem twice: with no units, and in SI with its largest `rate` made 50 kHz.

    The builder takes the unit of frequency, and the optimum goes as that to this `power`.
    """

    def register(build):
        name, pace = build.__name__, RABI / rate
        REPORTED[name] = Known(partial(build, 1, ""), optimum, tolerance, uncertainty)
        REPORTED[f"{name}_at_50_khz"] = Known(
            partial(build, pace, "1/s"), optimum * pace**power, tolerance, uncertainty
        )
        return build

    return register


def bloch_vector(detuning, strongest, unit):
    """It starts at the north pole, and the drive turns it about x."""
    model = ocp.Model("bloch_vector")
    x, y, z = states(model, x=0, y=0, z=1)
    drive = model.control("drive", (-strongest, strongest), unit)
    model.dynamics(x=-detuning * y, y=detuning * x - drive * z, z=drive * y)
    model.integral("energy", drive**2, unit)
    return model


def two_levels(detuning, strongest, unit):
    """Schrödinger's equation for g |0> + e |1>, with 2 H = detuning sigma_z + drive sigma_x."""
    model = ocp.Model("two_levels")
    g_re, g_im, e_re, e_im = states(model, g_re=1, g_im=0, e_re=0, e_im=0)
    drive = model.control("drive", (-strongest, strongest), unit)
    z, x = detuning / 2, drive / 2
    model.dynamics(
        g_re=z * g_im + x * e_im,
        g_im=-z * g_re - x * e_re,
        e_re=x * g_im - z * e_im,
        e_im=z * e_re - x * g_re,
    )
    model.output("population", e_re**2 + e_im**2)
    model.integral("energy", drive**2, unit)
    return model


@qubit(math.pi / 2, 1e-6, rate=2, power=-1)  # closed form
def pi_pulse(pace, unit):
    """Nothing hints at the duration, and the three final conditions are not independent."""
    model = bloch_vector(0, 2 * pace, unit)
    return ocp.Problem(model, minimize="duration", reach={"x": 0, "y": 0, "z": -1})


@qubit(3.566849470192, 1e-6, rate=1.5, power=-1, uncertainty=1e-11)  # two exact rotations
def detuned_flip(pace, unit):
    model = two_levels(0.5 * pace, 1.5 * pace, unit)
    return ocp.Problem(model, minimize="duration", reach={"population": {"min": 0.99}})


@qubit(1.0, 1e-7, rate=1, power=0)  # two rotations do it in 4.45 units of time
def full_fidelity(pace, unit):
    """There is time to spare, so many pulses are optimal."""
    return ocp.Problem(two_levels(pace, pace, unit), maximize="population", duration=8 / pace)


@qubit(3.271458216615, 1e-5, rate=2, power=1, uncertainty=1e-10)  # Pontryagin shooting
def least_energy_flip(pace, unit):
    model = bloch_vector(2 * pace, math.inf, unit)
    return ocp.Problem(model, minimize="energy", duration=6 / pace, reach={"z": -1})


@reported(math.pi, 1e-6)  # closed form
def target_at_extreme():
    """The population is flat at its target, so a miss of d shortens the pulse by 2 sqrt(d)."""
    model = ocp.Model("target_at_extreme")
    angle = model.state("angle", 0)
    model.dynamics(angle=model.control("drive", (0, 1)))
    model.output("population", ca.sin(angle / 2) ** 2)
    return ocp.Problem(
        model, minimize="duration", duration={"min": 1, "max": 5}, reach={"population": 1}
    )


@reported(15.07982550547214, 1e-6)  # closed form: act only while the cap is touched
def capped_epidemic():
    model = ocp.Model("capped_epidemic")
    healthy, sick = states(model, healthy=0.99, sick=0.01)
    lockdown = model.control("lockdown", (0, 0.7))
    catching = 0.4 * (1 - lockdown) * healthy * sick
    model.dynamics(healthy=-catching, sick=catching - 0.15 * sick)
    model.integral("burden", lockdown)
    return ocp.Problem(model, minimize="burden", duration=120, limits={"sick": {"max": 0.08}})


@reported(50.47685690948, 1e-6, uncertainty=1e-11)  # quadrature over its three arcs
def speed_limit():
    model = ocp.Model("speed_limit")
    x, v = states(model, x=0, v=0)
    model.dynamics(x=v, v=model.control("acceleration", (-3, 2)))
    model.output("speeding", v - (15 + 5 * ca.cos(x / 50)))
    return ocp.Problem(
        model, minimize="duration", reach={"x": 600, "v": 0}, limits={"speeding": {"max": 0}}
    )


@reported(2.0, 1e-6, refusable=True)  # closed form: push for 1, coast for 3, brake for 1
def absolute_fuel():
    """A refusal will do if it names the `fabs`."""
    model = ocp.Model("absolute_fuel")
    _, v = states(model, x=0, v=0)
    thrust = model.control("thrust", (-1, 1))
    model.dynamics(x=v, v=thrust)
    model.integral("fuel", ca.fabs(thrust))
    return ocp.Problem(model, minimize="fuel", duration=5, reach={"x": 4, "v": 0})


@reported(3.286007753689697, 1e-6)  # quadrature, since the Hamiltonian is constant
def guarded_root():
    """A tank leaks above a height of 1, where the leak's slope is infinite."""
    model = ocp.Model("guarded_root")
    height, inflow = model.state("height", 0), model.control("inflow", (0, 3))
    model.dynamics(height=inflow - ca.sqrt(ca.fmax(height - 1, 0)))
    model.integral("effort", inflow**2)
    return ocp.Problem(model, minimize="effort", duration=3, reach={"height": 2})


@reported(-1.870015057255009, 1e-7)  # closed form: spending falls exponentially
def log_utility():
    """No bound keeps the logarithm's argument positive."""
    model = ocp.Model("log_utility")
    savings, spending = model.state("savings", 5), model.control("spending")
    model.dynamics(savings=0.03 * savings - spending)
    model.integral("utility", ca.log(spending) * ca.exp(-model.time / 10))
    return ocp.Problem(model, maximize="utility", duration=8, reach={"savings": 0})


@reported(1e6 / 8.64e6, 1e-8)  # closed form: distance squared over time
def hundred_days():
    model = ocp.Model("hundred_days")
    model.state("position", 0, "m")
    speed = model.control("speed", unit="m/s")
    model.dynamics(position=speed)
    model.integral("effort", speed**2)
    return ocp.Problem(model, minimize="effort", duration="100 day", reach={"position": "1 km"})


def lab_row(name):
    """Solves and prints one of the laboratory problems, and returns whether its answer is right."""
    (arguments, attained), start = RATE_LIMITED[name], time.perf_counter()
    try:
        solution = ocp.solve(ocp.Problem(**arguments))
    except ocp.SolveError as error:
        print(f"| {name} | refused | | | {time.perf_counter() - start:.2f} s | FAILED; {error} |")
        return False
    seconds, faults = time.perf_counter() - start, faults_of(arguments, solution, attained)
    remarks = ["FAILED", *faults] if faults else [notice.code for notice in solution.warnings]
    print(
        f"| {name} | {solution.objective:.7g} | {attained:.7g} | {solution.error:.0e} "
        f"| {seconds:.2f} s | {'; '.join(remarks)} |",
        flush=True,
    )
    return not faults


def main():
    names = chosen_names(__doc__, [*REPORTED, *RATE_LIMITED])
    failed = REPORTED.table(name for name in names if name in REPORTED)
    print("\n| Problem | Objective | A known ramp | Estimated error | Time | |")
    print("|---|---|---|---|---|---|")
    failed += sum(not lab_row(name) for name in names if name in RATE_LIMITED)
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
