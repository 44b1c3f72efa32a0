"""Each solver on each classic problem, in a process of its own: `python -m benchmarks.solvers`.

`ocp benchmark` does the same for scenarios.
"""

import multiprocessing
import time

import numpy as np

import ocp
from benchmarks.classic import CLASSICS
from ocp.solvers.plugins import SOLVERS

PATIENCE = 10.0  # seconds


def attempt(name, solver):
    """The time, or what went wrong."""
    case = CLASSICS[name]
    ocp.solve(ocp.load("no_loss"), solver=solver)  # loads the solver
    start = time.perf_counter()
    try:
        solution = ocp.solve(case.build(), solver=solver)
    except ocp.SolveError:
        return "refused"
    seconds = time.perf_counter() - start
    return (
        seconds if abs(solution.objective / case.optimum - 1) <= case.tolerance else "other optimum"
    )


def isolated(name, solver):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(attempt, (name, solver)).get(PATIENCE)
        except multiprocessing.TimeoutError:
            return "timeout"


def main():
    print(f"| Seconds | {' | '.join(SOLVERS)} |\n" + "|---" * (len(SOLVERS) + 1) + "|")
    times = []
    for name in CLASSICS:
        row = [isolated(name, solver) for solver in SOLVERS]
        cells = (x if isinstance(x, str) else f"{x:.2f}" for x in row)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        times.append([np.nan if isinstance(x, str) else x for x in row])
    ratios = np.exp(np.nanmean(np.log(np.divide(times, np.array(times)[:, :1])), axis=0))
    print(f"| Solved | {' | '.join(map(str, np.isfinite(times).sum(axis=0)))} |")
    print(f"| Time over IPOPT's, geometric mean | {' | '.join(f'{x:.1f}' for x in ratios)} |")


if __name__ == "__main__":
    main()
