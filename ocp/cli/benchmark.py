"""Time solvers on scenarios, each pair in a process of its own."""

import argparse
import itertools
import json
import re
from contextlib import suppress
from pathlib import Path

from ocp.cli import common
from ocp.errors import InputError, located
from ocp.files.atomic import write_files
from ocp.files.quantities import split_quantity, to_si
from ocp.files.tables import csv_line
from ocp.result.plot import png
from ocp.solvers.plugins import SOLVERS, check_solver
from ocp.statement.catalog import bundled_scenarios, find_scenario
from ocp.tasks.benchmark import Run, ratios, run_pair
from ocp.tasks.charts import profile_chart

EXAMPLE = 'ocp benchmark two_body slow_coil --solver ipopt sqpmethod --timeout "20 s" --out bench'
_KEYS = ("scenario", "solver", "status", "objective", "iterations", "seconds")
_AGREE = 1e-5  # relative; verified objectives further apart than this are different optima


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scenarios", nargs="*", metavar="SCENARIO", help="names or files (default: all bundled)")
    add("--solver", nargs="+", action="extend", metavar="NAME", help="(default: all that it knows)")
    add("--repeats", type=common.whole, default=3, metavar="N", help="the fastest counts (3)")
    add("--timeout", default="60 s", metavar="TIME", help="for one solve (default: 60 s)")
    add("--json", action="store_true", help="print only JSON on standard output")
    add("--out", type=Path, metavar="DIR", help="write benchmark.csv and profile.png here")


def run(arguments: argparse.Namespace) -> int:
    with located("--timeout"):
        number, unit = split_quantity(arguments.timeout)
        if (timeout := to_si(arguments.timeout, "s") if unit else number) <= 0:
            raise InputError('it must be positive, like "30 s".')
    if arguments.repeats < 1:
        raise InputError(f"--repeats: give at least 1, not {arguments.repeats}.")
    common.check_folder(arguments.out)
    solvers, bundled = _solvers(arguments.solver), bundled_scenarios()
    scenarios = list(dict.fromkeys(arguments.scenarios or bundled))
    for scenario in scenarios:  # a slip is found now, and not after the others have run
        if find_scenario(scenario) not in bundled.values():
            run_pair(scenario, solvers[0], 0, timeout)

    pairs, runs = list(itertools.product(scenarios, solvers)), list[Run]()
    with suppress(KeyboardInterrupt), common.progress_bar("pairs") as progress:
        progress(0, len(pairs))
        for scenario, solver in pairs:
            runs.append(run_pair(scenario, solver, arguments.repeats, timeout))
            progress(len(runs), len(pairs))
    if len(runs) < len(pairs):
        common.say(f"interrupted after {len(runs)} of {len(pairs)} pairs")
    # A scenario that only some solvers have tried would count against the others.
    whole = runs[: len(runs) - len(runs) % len(solvers)]
    if arguments.json:
        print(json.dumps([{key: getattr(run, key) for key in _KEYS} for run in runs], indent=1))
    elif runs:
        _print(runs, whole)
    for remark in _remarks(runs):
        common.say(remark)
    if (folder := arguments.out) and whole:
        table = csv_line([*_KEYS, "message"]) + "".join(csv_line(vars(x).values()) for x in runs)
        picture = png(profile_chart(whole))
        write_files({folder / "benchmark.csv": table.encode(), folder / "profile.png": picture})
        common.say(f"wrote benchmark.csv, profile.png to {folder}")
    return 0 if len(runs) == len(pairs) else common.INTERRUPTED


def _solvers(given: list[str] | None) -> list[str]:
    usable = []
    for name in dict.fromkeys(given or SOLVERS):
        try:
            check_solver(name)
        except InputError as error:
            if given:
                raise InputError(f"--solver: {error}") from None
            common.say(f"left out: {error}")
        else:
            usable.append(name)
    return usable


def _print(runs: list[Run], whole: list[Run]) -> None:
    rows = [
        [
            *(run.scenario, run.solver, run.status),
            "" if run.objective is None else f"{run.objective:.10g}",
            "" if run.iterations is None else str(run.iterations),
            "" if run.seconds is None else f"{run.seconds:.3f}",
        ]
        for run in runs
    ]
    common.print_table(_KEYS, rows)
    if whole:
        print()
        totals = [
            [solver, *(f"{(ratio <= most).sum()} of {len(ratio)}" for most in (1e300, 1, 2))]
            for solver, ratio in ratios(whole, "seconds").items()
        ]
        common.print_table(("solver", "solved", "fastest", "within twice that time"), totals)


def _remarks(runs: list[Run]) -> list[str]:
    remarks = [
        f"{run.scenario}, {run.solver}: {re.sub(r'(?s)[.] .*', '.', run.message)}"
        for run in runs
        if run.status != "ok" and run.message
    ]
    for scenario, group in itertools.groupby(runs, lambda run: run.scenario):
        found = [run.objective for run in group if run.objective is not None]
        if found and max(found) - min(found) > _AGREE * max(map(abs, found)):
            remarks.append(f"{scenario}: the objectives differ, so compare them before the times.")
    return remarks
