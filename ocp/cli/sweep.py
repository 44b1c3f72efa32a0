"""Solve a scenario over a grid of values. With --out, the same command resumes it."""

import argparse
import json
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ocp.cli import common
from ocp.cli.workers import workers
from ocp.errors import InputError, located
from ocp.files.atomic import write_files
from ocp.files.lock import held
from ocp.files.quantities import split_quantity, unit_factor
from ocp.files.tables import heading
from ocp.result.plot import png
from ocp.statement.problem import key_unit
from ocp.tasks.charts import sweep_chart
from ocp.tasks.ledger import Ledger
from ocp.tasks.legs import Point
from ocp.tasks.sweep import MAX_POINTS, Grid, make_grid, solved

EXAMPLE = (
    'ocp sweep background --vary "parameters.background_loss=0.01 1/s:1 1/s:5:log" '
    '--vary "goal.duration=1 s:3 s:9" --out map'
)
_SHOWN = 50  # rows printed, if there is a file for the rest


def arguments(parser: argparse.ArgumentParser) -> None:
    common.scenario_arguments(parser, "sweep.csv, sweep.png and the record sweep.jsonl")
    add = parser.add_argument
    add(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=START:STOP:COUNT",
        help="equal steps, with units; add :log for equal ratios. Repeat it for a grid",
    )
    add("--jobs", type=common.whole, default=1, metavar="N", help="local processes (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://127.0.0.1:8786")
    add("--tolerance", type=float, default=1e-8, metavar="X", help="of the objective (1e-8)")


def run(arguments: argparse.Namespace) -> int:
    problem, axes = common.problem_of(arguments), dict[str, list[Any]]()
    for text in arguments.vary:
        with located(f"--vary {text}"):
            key, values = _axis(text)
            if axes.setdefault(key, values) is not values:
                raise InputError("this key is varied twice. Keep one.")
    grid = make_grid(problem, axes, arguments.tolerance)
    with workers(arguments.jobs, arguments.scheduler) as executor, ExitStack() as stack:
        ledger = _ledger(arguments.out, grid, executor, stack) if arguments.out else None
        points = ledger.points if ledger else {}
        adding = ledger.appending() if ledger else nullcontext(points.__setitem__)
        with adding as add, common.progress_bar("points") as progress:
            missing = [number for number in range(len(grid)) if number not in points]
            for number, point in solved(grid, missing, executor):
                add(number, point)
                progress(len(points), len(grid))
        ordered = [points[number] for number in range(len(grid))]
        if arguments.json:
            print(json.dumps([asdict(point) for point in ordered]))
        else:
            _print(grid, ordered, _SHOWN if ledger else len(ordered))
        if ledger:
            chart = sweep_chart(grid, ordered, problem.description or arguments.scenario)
            write_files({arguments.out / "sweep.png": png(chart)})
            common.say(f"wrote sweep.csv, sweep.png to {arguments.out}")
    return 0


def _ledger(folder: Path, grid: Grid, executor: Executor | None, stack: ExitStack) -> Ledger:
    """The folder's rows so far. No other sweep may use it until the stack is closed."""
    busy = f"--out {folder}: another sweep is running there. Wait for it, or give another folder."
    if not stack.enter_context(held(folder / "sweep.lock", busy)):
        common.say(f"warning: the drive of {folder} has no locks. Run only one sweep there.")
    ledger = Ledger(folder, grid)
    if ledger.doubtful and (stored := sorted(ledger.points)):
        common.say(f"the model may have changed, so its {len(stored)} stored rows are solved again")

        def counted() -> Iterator[tuple[int, Point]]:
            for done, row in enumerate(solved(grid, stored, executor), 1):
                progress(done, len(stored))
                yield row

        with common.progress_bar("checked") as progress:
            ledger.confirm(counted())
    if ledger.points:
        common.say(f"resuming: {len(ledger.points)} of {len(grid)} points are done")
    return ledger


def _axis(text: str) -> tuple[str, list[Any]]:
    key, _, rest = text.partition("=")
    parts = [part.strip() for part in rest.split(":")]
    spacing = parts.pop().lower() if len(parts) == 4 else "linear"
    if len(parts) != 3 or spacing not in ("log", "lin", "linear"):
        raise InputError(
            'write KEY=START:STOP:COUNT, as in "goal.duration=1 s:2 s:11", and :log if wanted.'
        )
    (start, first_unit), (stop, unit) = map(split_quantity, parts[:2])
    if not (parts[2].isdecimal() and len(parts[2]) < 10 and 1 <= int(parts[2]) <= MAX_POINTS):
        raise InputError(f"the count must be a whole number from 1 to {MAX_POINTS:,}.")
    if start and stop and bool(first_unit) != bool(unit):
        raise InputError("one end has no unit. Give both ends theirs.")
    if first_unit and unit:
        start *= unit_factor(first_unit, unit)
    if spacing == "log" and not (np.sign(start) == np.sign(stop) != 0):
        raise InputError("logarithmic steps cannot reach or cross zero. Move an end, or drop :log.")
    steps = (np.geomspace if spacing == "log" else np.linspace)(start, stop, int(parts[2]))
    # A step that is zero but for round-off is zero.
    steps[(spacing != "log") & (np.abs(steps) < 1e-14 * abs(stop - start))] = 0
    return key.strip(), [common.typed(f"{x:.15g} {unit or first_unit}") for x in steps]


def _print(grid: Grid, points: list[Point], limit: int) -> None:
    statement = grid.first._statement
    header = [heading(key, key_unit(grid.model, key)) for key in grid.axes]
    header += [heading(statement.goal, statement.goal_unit), "status", "warnings"]
    rows = [
        [
            *(f"{x:.6g}" if isinstance(x, float) else str(x) for x in point.values.values()),
            "" if point.objective is None else f"{point.objective:.9g}",
            point.status,
            " ".join(notice.code for notice in point.warnings),
        ]
        for point in points[:limit]
    ]
    common.print_table(header, rows)
    counts = ", ".join(f"{n} {status}" for status, n in Counter(p.status for p in points).items())
    print(
        f"{len(points)} points: {counts}"
        + f" (the first {limit} are shown)" * (len(points) > limit)
    )
