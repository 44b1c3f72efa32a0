"""Sweep the seeded lab problems, and compare the points with fresh solves, in value and in time.

Run `python -m benchmarks.sweeps --help`. Each problem varies one of its parameters, drawn at
random, and four of its points are solved afresh. The seeds from 100,000 on draw `optical_trap`.
"""

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import ocp
from benchmarks.lab.drawing import draw

SPAN, FRESH = 0.15, 4
SAME = 1e-7  # relative, beyond the two errors that are claimed


def compared(seed, count):
    """The time of a point over that of a fresh solve, and how each fresh solve compares."""
    arguments = draw(seed).arguments
    problem, values = ocp.Problem(**arguments), arguments["parameters"]
    names = [n for n, x in values.items() if isinstance(x, float) and x and "mass" not in n]
    name = str(np.random.default_rng(seed).choice(names))
    axis = (values[name] * np.linspace(1, 1 - SPAN, count)).tolist()
    start = time.process_time()
    try:
        points = ocp.sweep(problem, {f"parameters.{name}": axis})
    except ocp.InputError:  # the values leave the model's range
        return np.nan, []
    swept, found = time.process_time(), []
    for point in points[count // FRESH - 1 :: count // FRESH][:FRESH]:
        changed = values | {name: point.values[f"parameters.{name}"]}
        # A spread that the goal does not cover adds shots to a solve, but not to a sweep.
        spread = {} if arguments.get("robust") else {"uncertainty": None}
        try:
            fresh = ocp.solve(ocp.Problem(**arguments | {"parameters": changed} | spread))
        except ocp.SolveError as error:
            found.append("same" if point.status == error.reason else "only the sweep has one")
            continue
        if point.status != "ok":
            found.append("only the fresh solve has one")
            continue
        gain = (point.objective / fresh.objective - 1) * (1 if arguments.get("maximize") else -1)
        same = abs(gain) <= SAME + point.error + fresh.error
        found.append(
            "same" if same else "the sweep's is better" if gain > 0 else "the sweep's is worse"
        )
        if not same:
            print(f"seed {seed}, {name} = {changed[name]:.6g}: gain {gain:.1e}", file=sys.stderr)
    return (swept - start) / count / ((time.process_time() - swept) / FRESH), found


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweeps", description=__doc__)
    for name, default in {"first": 0, "count": 100, "points": 20, "jobs": 2}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help="default: %(default)s")
    options = parser.parse_args()
    if options.points < FRESH:
        parser.error(f"--points must be at least {FRESH}")
    seeds = range(options.first, options.first + options.count)
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        ratios, found = zip(*pool.map(partial(compared, count=options.points), seeds), strict=True)
    ratios, found = np.array(ratios)[np.isfinite(ratios)], [x for own in found for x in own]
    print(f"{len(ratios)} sweeps of {options.points} points. Optima:")
    for verdict in sorted(set(found)):
        print(f"  {verdict}: {found.count(verdict)}")
    print(
        f"Time of a point over that of a fresh solve: geometric mean "
        f"{np.exp(np.log(ratios).mean()):.2f}, 95th percentile {np.percentile(ratios, 95):.2f}"
    )


if __name__ == "__main__":
    main()
