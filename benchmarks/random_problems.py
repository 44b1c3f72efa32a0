"""Seeded random cooling problems in laboratory units, against independent shooting.

Run `python -m benchmarks.random_problems [--count 1000] [--first 0] [--jobs 2]`.
"""

import argparse
import math
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy import constants

import ocp
from benchmarks.pontryagin import Gas, optimum

MASSES = {"6Li": 6.015, "23Na": 22.99, "40K": 39.964, "87Rb": 86.909, "133Cs": 132.905}
WRONG_OBJECTIVE, WRONG_ETA = 1e-7, 1e-4


@dataclass(frozen=True)
class Verdict:
    seed: int
    status: str  # "right", "wrong", or the reason for a refusal
    seconds: float
    off: float = math.nan
    eta_off: float = math.nan
    honest: bool = True  # whether the true error is within ten times the estimate
    warned: bool = False


def draw(seed):
    """A problem, and what the reference needs: its gas and duration in scaled units, and a, b."""
    rng = np.random.default_rng(seed)

    def decades(low, high, chance=1.0):
        return 10 ** rng.uniform(low, high) * (rng.random() < chance)

    mass = rng.choice(list(MASSES.values())) * constants.atomic_mass
    n0, t0, decay = decades(17, 20), decades(-7, -4), decades(1, 3)
    psd0 = n0 * (2 * math.pi * constants.hbar**2 / (mass * constants.k * t0)) ** 1.5
    clock = 2 * math.sqrt(2) * math.exp(-4.5) * decay * psd0
    gas = Gas(*(decades(-2.5, 0.3, chance) for chance in (0.5, 0.5, 0.25)), decades(-4, -1, 0.2))
    a, b = (1.0, 1.5) if rng.random() < 0.3 else (rng.uniform(0, 1.5), rng.uniform(0.7, 3))
    a *= rng.random() < 0.85
    # With background loss alone the runaway is known, and other losses only put it off.
    g = gas.background
    runaway = 2.0 if g == 0 else -math.log(1 - 2 * g) / g if g < 0.45 else 5.0
    tau = runaway * (rng.uniform(0.02, 1) if rng.random() < 0.6 else 1 - decades(-3.5, -1))
    guess = [
        {},
        {"eta": rng.uniform(1, 10)},
        {"eta": list(rng.uniform(2, 9, 3))},
        {"resonance_energy": t0 * decades(0, 1.5)},
    ][rng.integers(4)]
    parameters = {
        "mass": mass,
        "initial_density": n0,
        "initial_temperature": t0,
        "decay_rate": decay,
        "background_loss": gas.background * clock,
        "two_body_loss": gas.two_body * clock / n0,
        "three_body_loss": gas.three_body * clock / n0**2,
        "heating": gas.heating * clock * t0,
    }
    goal = {"density": a, "temperature": -b}
    problem = ocp.Problem(
        "feshbach", parameters=parameters, maximize=goal, duration=tau / clock, guess=guess
    )
    return problem, gas, tau, a, b


def judge(seed):
    problem, gas, tau, a, b = draw(seed)
    start = time.perf_counter()
    try:
        solution = ocp.solve(problem)
    except ocp.SolveError as error:
        return Verdict(seed, error.reason, time.perf_counter() - start)
    seconds, reference, given = (
        time.perf_counter() - start,
        optimum(gas, tau, a, b),
        problem.parameters,
    )
    start = a * math.log(given["initial_density"]) - b * math.log(given["initial_temperature"])
    off = abs(math.log(solution.objective) - start - reference.log_objective)
    places = np.append(np.linspace(0, 1, 200), 1 - np.logspace(-6, -2, 40))
    eta = solution.at(places * solution.duration)["eta"]
    eta_off = float(np.abs(eta - reference.path(places * tau)[2]).max())
    # Round-off in the duration, and in the reference, grows as fast as the objective does.
    round_off = 2e-13 * (1 + abs(solution.sensitivities["decay_rate"]))
    right = off <= WRONG_OBJECTIVE and eta_off <= WRONG_ETA
    warned = any(notice.code == "accuracy" for notice in solution.warnings)
    honest = off <= 10 * solution.error + round_off
    return Verdict(seed, "right" if right else "wrong", seconds, off, eta_off, honest, warned)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("count", 1000), ("first", 0), ("jobs", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
        verdicts = list(pool.map(judge, seeds, chunksize=10))
    for verdict in verdicts:
        if verdict.status != "right" or not verdict.honest or verdict.warned:
            print(verdict)
    right = [v for v in verdicts if v.status == "right"]
    wrong = sum(v.status == "wrong" for v in verdicts)
    median, slowest = np.percentile([v.seconds for v in verdicts], [50, 100])
    print(f"{len(right)} right, {wrong} wrong, {len(verdicts) - len(right) - wrong} refused")
    print(f"largest error: objective {max(v.off for v in right):.1e}", end=", ")
    print(f"eta {max(v.eta_off for v in right):.1e}")
    print(f"error estimates more than ten times too small: {sum(not v.honest for v in verdicts)}")
    print(f"time: median {1e3 * median:.0f} ms, slowest {slowest:.2f} s")
    sys.exit(bool(wrong) or len(right) < 0.995 * len(verdicts))


if __name__ == "__main__":
    main()
