"""Where the time of a first solve, and of one point of a sweep, goes.

Run `python -m benchmarks.phases`. Only the listed functions are timed, so that the timing itself
costs next to nothing.
"""

import time
from collections import Counter

import numpy as np
from ocp.transcription.formulation import Formulation
from ocp.transcription.transcription import Transcription

import ocp
from ocp.methods import continuation, guess, optimum, rounds, trial, trust
from ocp.numerics.integrator import Integrator
from ocp.solvers.newton import Newton

PHASES = {
    "Build the model's functions and derivatives": [
        (Formulation, "__init__"),
        (Integrator, "__init__"),
    ],
    "Simulate and level the guess": [(guess, "_levelled"), (trial.Trial, "simulated")],
    "Assemble the program": [(Transcription, "__init__"), (Newton, "__init__")],
    "IPOPT, with its set-up": [(trust, "minimise")],
    "Newton's method": [(Newton, "__call__")],
    "Error estimate and Pontryagin's check": [(rounds, "estimate"), (continuation, "estimate")],
    "Replay": [(optimum, "replay")],
}
REPEATS, POINTS = 30, 400
SPENT = Counter()


def timed(phase, function):
    def wrapper(*arguments, **options):
        start = time.perf_counter()
        try:
            return function(*arguments, **options)
        finally:
            SPENT[phase] += time.perf_counter() - start

    return wrapper


def problem(duration, goal="psd", loss=0):
    options = {"parameters": {"two_body_loss": loss}, "guess": {"eta": 5.5}}
    return ocp.Problem("feshbach_scaled", maximize=goal, duration=duration, **options)


def main():
    for phase, places in PHASES.items():
        for owner, name in places:
            setattr(owner, name, timed(phase, getattr(owner, name)))
    durations = {"goal.duration": np.linspace(0.5, 1.8, POINTS)}
    cases = {
        "P2": (lambda: ocp.solve(problem(1.541, loss=0.26)), REPEATS, REPEATS),
        "P3": (lambda: ocp.solve(problem(1.4, {"temperature": -1})), REPEATS, REPEATS),
        "P4": (lambda: ocp.solve(problem(1.99)), REPEATS, REPEATS),
        "Sweep point": (lambda: ocp.sweep(problem(1, loss=0.26), durations), 1, POINTS),
    }
    columns = {}
    for name, (work, repeats, count) in cases.items():
        work()
        SPENT.clear()
        start = time.perf_counter()
        for _ in range(repeats):
            work()
        total = time.perf_counter() - start
        column = {**SPENT, "The rest": total - SPENT.total(), "Total": total}
        columns[name] = {phase: 1e3 * seconds / count for phase, seconds in column.items()}
    print(f"| ms | {' | '.join(columns)} |\n" + "|---" * (len(columns) + 1) + "|")
    for phase in [*PHASES, "The rest", "Total"]:
        print(f"| {phase} | {' | '.join(f'{c.get(phase, 0):.1f}' for c in columns.values())} |")


if __name__ == "__main__":
    main()
