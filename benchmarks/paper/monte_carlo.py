"""The paper's Monte-Carlo run, measured against collocation over the same 8 steps."""

import math
import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import ocp

SEED = 0
PAPER_MOVES = 10**7
NEAR = 1e-3


def run(moves):
    """One seed gives one chain, so a short run is the beginning of a long one."""
    problem = ocp.load("paper_monte_carlo")
    return ocp.solve(problem, "monte-carlo", steps=moves, seed=SEED)


def _peak_megabytes():
    """Only Linux says. `getrusage` will not do, since a child starts from its parent's peak."""
    status = Path("/proc/self/status")
    found = status.exists() and re.search(rb"VmHWM:\s*(\d+) kB", status.read_bytes())
    return int(found[1]) * 1024 / 1e6 if found else math.nan


def _measured(moves):
    wall, cpu = time.perf_counter(), time.process_time()
    solution = run(moves)
    return solution, time.perf_counter() - wall, time.process_time() - cpu, _peak_megabytes()


def measure(moves):
    """The solution, wall and CPU seconds, and peak memory of a run in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, moves).result()


def report(moves, solution, wall, cpu, megabytes):
    best = ocp.solve(ocp.load("paper_monte_carlo")).objective
    near = [step for step in solution.history if step.objective >= (1 - NEAR) * best]
    came = f"by move {near[0].move:,}, after {near[0].seconds:.2f} s" if near else "never"
    return (
        f"Monte Carlo, {moves:,} moves, seed {SEED}\n"
        f"  objective     {solution.objective:.7f}, {100 * (1 - solution.objective / best):.5f} % "
        f"below collocation's {best:.7f}\n"
        f"  time          {wall:.1f} s, {1e6 * wall / moves:.1f} us a move "
        f"({cpu:.1f} s and {1e6 * cpu / moves:.1f} us of CPU)\n"
        f"  within {100 * NEAR:g} %  {came}\n"
        f"  last gain     by move {solution.history[-1].move:,}\n"
        f"  peak memory   {megabytes:.1f} MB"
    )
