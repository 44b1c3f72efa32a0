"""Where the time goes: of the paper's problems, a point of a sweep, and the seeded lab problems.

Run `python -m benchmarks.phases`. Only the listed functions are timed, so that the timing itself
costs next to nothing. Each is charged its own time, without that of another on the list.
"""

import importlib
import time
from collections import Counter

import numpy as np

import ocp
from benchmarks.lab.drawing import draw

SEARCH = "ocp.methods.collocation"
PHASES = {
    "Build the model's functions": [f"{SEARCH}.search:formulate"],
    "Simulate the guess": [
        f"{SEARCH}.search:first_sketch",
        f"{SEARCH}.starts:_levelled",
        f"{SEARCH}.starts:_towards_the_goal",
        f"{SEARCH}.trial:Trial.simulated",
    ],
    "Scale and assemble the program": [
        f"{SEARCH}.rounds:measure",
        "ocp.scheme.radau:Transcription.__init__",
    ],
    "IPOPT, with its set-up": [f"{SEARCH}.trust:minimise"],
    "Newton's method": [f"{SEARCH}.trust:newton", f"{SEARCH}.continuation:newton"],
    "Error estimate and Pontryagin's check": [
        f"{SEARCH}.rounds:estimates",
        f"{SEARCH}.stack:estimates",
    ],
    "Replay": [
        f"{SEARCH}.optimum:Optimum.judged",
        f"{SEARCH}.stack:undone",
        f"{SEARCH}.stack:judge",
    ],
    "Shots across a spread": ["ocp.tasks.solve:across_spread"],
}
REPEATS, POINTS, SEEDS = 30, 400, 60
SPENT = Counter()


def timed(phase, function):
    def wrapper(*arguments, **options):
        start, before = time.perf_counter(), SPENT.total()
        try:
            return function(*arguments, **options)
        finally:
            inner = SPENT.total() - before
            SPENT[phase] += time.perf_counter() - start - inner

    return wrapper


def watch(phase, place):
    module, path = place.split(":")
    owner, (*owners, name) = importlib.import_module(module), path.split(".")
    for inner in owners:
        owner = getattr(owner, inner)
    setattr(owner, name, timed(phase, getattr(owner, name)))


def problem(duration, goal="psd", loss=0):
    options = {"parameters": {"two_body_loss": loss}, "guess": {"eta": 5.5}}
    return ocp.Problem("feshbach_scaled", maximize=goal, duration=duration, **options)


def main():
    for phase, places in PHASES.items():
        for place in places:
            watch(phase, place)
    durations = {"goal.duration": np.linspace(0.5, 1.8, POINTS)}
    lab = iter([draw(seed).arguments for seed in range(SEEDS + 1)])
    cases = {
        "P2": (lambda: ocp.solve(problem(1.541, loss=0.26)), REPEATS, REPEATS),
        "P3": (lambda: ocp.solve(problem(1.4, {"temperature": -1})), REPEATS, REPEATS),
        "P4": (lambda: ocp.solve(problem(1.99)), REPEATS, REPEATS),
        "Sweep point": (lambda: ocp.sweep(problem(1, loss=0.26), durations), 1, POINTS),
        "Lab problem": (lambda: ocp.solve(ocp.Problem(**next(lab))), SEEDS, SEEDS),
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
    print(f"| Mean, in ms | {' | '.join(columns)} |\n" + "|---" * (len(columns) + 1) + "|")
    for phase in [*PHASES, "The rest", "Total"]:
        print(f"| {phase} | {' | '.join(f'{c.get(phase, 0):.1f}' for c in columns.values())} |")


if __name__ == "__main__":
    main()
