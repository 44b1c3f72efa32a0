"""The timed parts. Within each repeat the sides take turns, so that all see the same machine."""

import json
import math
import statistics
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.constants import atomic_mass, hbar, k

from .cases import CASES, P2
from .processes import OPTI, OURS, PEERS, Reply, Side, Worker, run
from .reference import optimum
from .tables import figure, judge, ratio, section, table

SWEEP = np.linspace(0.5, 1.8, 400).tolist()
HERE = Path(__file__).resolve().parent


def first_solve(workers: Mapping[Side, Worker], repeats: int) -> str:
    replies = {(side, case): [] for case in CASES for side in workers}
    for _ in range(repeats):
        for side, case in replies:
            replies[side, case].append(workers[side].call("solve", case))
    times = {(side, case): judge(runs, [optimum(case)]) for (side, case), runs in replies.items()}
    ratios = [ratio(times[OURS, case], (times[peer, case] for peer in PEERS)) for case in CASES]
    rows = [[side.title, *(times[side, case].cell() for case in CASES)] for side in workers]
    rows.append(["ocp / fastest peer", *("-" if r is None else f"{r:.2f}" for r in ratios)])
    complete = None not in ratios
    return section(
        "First solve",
        f"Set-up and solve after imports, median of {repeats}. In brackets, the relative error.",
        table(["", *(case.name for case in CASES)], rows),
        figure("Worst ratio", max(ratios) if complete else None)
        + "\n"
        + figure("Geometric mean", statistics.geometric_mean(ratios) if complete else None),
        failures=[(side.title, timing.failure) for (side, _), timing in times.items()],
    )


def sweep(workers: Mapping[Side, Worker], repeats: int) -> str:
    loops = {
        "ocp.sweep": (OURS, "sweep"),
        "Opti.solve again": (OPTI, "sweep"),
        "Opti.to_function": (OPTI, "sweep_function"),
    }
    replies = {title: [] for title in loops}
    for _ in range(repeats):
        for title, (side, function) in loops.items():
            replies[title].append(workers[side].call(function, P2, SWEEP))
    exact = [optimum(replace(P2, duration=duration)) for duration in SWEEP]
    times = {title: judge(runs, exact) for title, runs in replies.items()}
    ratios = {title: ratio(times["ocp.sweep"], [timing]) for title, timing in times.items()}
    rows = [
        [title, times[title].cell(per=len(SWEEP)), "-" if r is None else f"{r:.2f}"]
        for title, r in ratios.items()
    ]
    return section(
        "Sweep",
        f"P2 at {len(SWEEP)} durations from {SWEEP[0]} to {SWEEP[-1]}, set-up included, median of "
        f"{repeats}. In brackets, the worst relative error.",
        table(["", "Time per point", "ocp / this"], rows),
        figure("Ratio to Opti.to_function", ratios["Opti.to_function"]),
        failures=[(title, timing.failure) for title, timing in times.items()],
    )


def _two_body_optimum() -> float:
    """The final psd of the `two_body` scenario, through the paper's scaling."""
    density, temperature, mass = 1e19, 1e-6, 39.96399817 * atomic_mass
    psd = density * (2 * math.pi * hbar**2 / (mass * k * temperature)) ** 1.5
    rate = 2**1.5 * math.exp(-4.5) * (0.9e-9 * k / hbar) * psd
    return psd * optimum(replace(P2, duration=2 * rate, two_body_loss=2e-20 * density / rate))


def _objective(reply: Reply) -> Reply:
    """From what a command printed: a number, or a result in JSON."""
    if reply.failure:
        return reply
    try:
        printed = json.loads(reply.value)
        return Reply(float(printed["objective"] if isinstance(printed, dict) else printed))
    except (ValueError, KeyError, TypeError):
        return Reply(failure=f"printed no objective: {reply.value!r}")


def process(workers: Mapping[Side, Worker], repeats: int) -> str:
    ours, bare = "ocp solve two_body", "bare Opti script"
    python = workers[OPTI].python
    commands = {
        ours: [sys.executable, "-m", "ocp", "solve", "two_body"],
        bare: [python.value, HERE / "bare_opti.py"],
    }
    # These untimed runs give every digit of the objective, and fill the caches of files.
    answers = {
        ours: _objective(run(*commands[ours], "--json")),
        bare: python if python.failure else _objective(run(*commands[bare])),
    }
    replies = {title: [answer] if answer.failure else [] for title, answer in answers.items()}
    peaks = {}
    for _ in range(repeats):
        for title in (title for title, answer in answers.items() if not answer.failure):
            reply = run(sys.executable, "-I", "-S", HERE / "stopwatch.py", *commands[title])
            if not reply.failure:
                measured = json.loads(reply.value)
                reply = replace(answers[title], seconds=measured["seconds"])
                if measured["megabytes"]:
                    peaks[title] = max(peaks.get(title, 0), measured["megabytes"])
            replies[title].append(reply)
    times = {title: judge(runs, [_two_body_optimum()]) for title, runs in replies.items()}
    rows = [
        [title, timing.cell(), f"{peaks[title]:.0f} MB" if title in peaks else "-"]
        for title, timing in times.items()
    ]
    return section(
        "Whole process",
        f"From start to exit, median of {repeats}. In brackets, the relative error.",
        table(["", "Wall time", "Peak memory"], rows),
        figure("Ratio of times", ratio(times[ours], [times[bare]]))
        + "\n"
        + figure("Our peak memory in MB", peaks.get(ours)),
        failures=[(title, timing.failure) for title, timing in times.items()],
    )
