"""Seeded problems that combine goals, limits, shapes and spreads, each judged by a SciPy replay.

Run `python -m benchmarks.lab_problems [--count 500] [--first 0] [--jobs 2] [--peer]`. With --peer,
plain multiple shooting is timed on the same problems. `draw(seed).arguments` states one problem.
The seeds from 100,000 on draw `optical_trap`, and those below draw the other models. A run mixes
them so that every model has the same share.
"""

import argparse
import math
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

import ocp
from benchmarks.lab import peer, replay
from benchmarks.lab.drawing import OPTICAL, draw
from benchmarks.lab.gases import GASES

PATIENCE = 3.0  # seconds
BEATEN = 1e-4  # a smaller lead may come from the slack that the replay allows on the conditions


@dataclass(frozen=True)
class Verdict:
    seed: int
    status: str  # "right", "wrong", or the reason for a refusal
    seconds: float
    remarks: str = ""
    warned: bool = False  # with `accuracy`
    ratio: float = math.nan  # our time over the peer's
    lead: float = math.nan  # the fraction by which the peer's feasible answer is better


def judge(seed, with_peer=False):
    case = draw(seed)
    if with_peer:
        warm_up()
    verdict, objective = ours(seed, case)
    if not with_peer:
        return verdict
    start = time.perf_counter()
    ramp = peer.solve(case)
    seconds = time.perf_counter() - start
    if ramp is None:
        return verdict
    # With a spread and no robust goal we also play many shots, and the peer does not.
    if ("uncertainty" in case.arguments) == ("robust" in case.arguments):
        verdict = replace(verdict, ratio=verdict.seconds / seconds)
    value, faults = replay.assess(case.arguments, ramp)
    if faults:
        return verdict
    return replace(verdict, lead=replay.advantage(case.arguments, value, objective))


def ours(seed, case):
    start = time.perf_counter()
    try:
        solution = ocp.solve(ocp.Problem(**case.arguments))
    except (ocp.SolveError, ocp.InputError) as error:
        reason = getattr(error, "reason", "bad input")
        return Verdict(seed, reason, time.perf_counter() - start, str(error)), math.nan
    seconds = time.perf_counter() - start
    faults = replay.faults_of(case.arguments, solution, case.attained)
    warned = any(notice.code == "accuracy" for notice in solution.warnings)
    verdict = Verdict(seed, "wrong" if faults else "right", seconds, "; ".join(faults), warned)
    return verdict, solution.objective


@cache
def warm_up():
    """Load IPOPT, so that the side which runs first does not pay for that."""
    ocp.solve(ocp.load("no_loss"))


def report(verdict):
    notes = [
        *([verdict.remarks] if verdict.status != "right" else []),
        *(["warns of its accuracy"] if verdict.warned else []),
        *(["slow"] if verdict.seconds > PATIENCE else []),
        *([f"the peer is better by {verdict.lead:.1e}"] if verdict.lead > BEATEN else []),
    ]
    if notes:
        heading = f"seed {verdict.seed}: {verdict.status} after {verdict.seconds:.2f} s"
        print(heading, *notes, sep="; ", flush=True)
    return verdict


def totals(verdicts, with_peer):
    right, wrong = (sum(v.status == status for v in verdicts) for status in ("right", "wrong"))
    seconds = np.array([v.seconds for v in verdicts])
    print(f"{right} right, {wrong} wrong, {len(verdicts) - right - wrong} refused", end=", ")
    print(f"{sum(v.warned for v in verdicts)} with `accuracy`")
    print(f"time: {np.mean(seconds <= PATIENCE):.1%} within {PATIENCE:g} s", end=", ")
    print(f"median {np.median(seconds):.2f} s, slowest {seconds.max():.1f} s")
    ratios = [v.ratio for v in verdicts if math.isfinite(v.ratio)]
    if ratios:
        mean, tail = math.exp(np.log(ratios).mean()), np.percentile(ratios, 95)
        print(f"our time over the peer's, on {len(ratios)} problems", end=": ")
        print(f"geometric mean {mean:.2f}, 95th percentile {tail:.2f}")
    if with_peer:
        leads = [v.lead for v in verdicts if math.isfinite(v.lead)]
        print(f"the peer is better on {sum(x > BEATEN for x in leads)}", end=" ")
        print(f"of the {len(leads)} where we answer and its ramp is feasible")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("count", 500), ("first", 0), ("jobs", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--peer", action="store_true")
    arguments = parser.parse_args()
    numbers = range(arguments.first, arguments.first + arguments.count)
    seeds = [n + OPTICAL * (n < OPTICAL and n % len(GASES) == 0) for n in numbers]
    task = partial(judge, with_peer=arguments.peer)
    if arguments.jobs == 1:
        verdicts = [report(task(seed)) for seed in seeds]
    else:
        with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
            verdicts = [report(verdict) for verdict in pool.map(task, seeds)]
    groups = {"All models": verdicts, "optical_trap": [v for v in verdicts if v.seed >= OPTICAL]}
    for name, group in groups.items():
        if group:
            print(f"\n{name}: ", end="")
            totals(group, arguments.peer)
    sys.exit(any(verdict.status != "right" for verdict in verdicts))


if __name__ == "__main__":
    main()
