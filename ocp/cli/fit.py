"""Fit parameters of a scenario's model to measured shots."""

import argparse
import json
from typing import Any

import numpy as np

from ocp.cli.common import (
    column_argument,
    columns_of,
    overrides_of,
    problem_of,
    say,
    scenario_arguments,
)
from ocp.errors import InputError
from ocp.files.atomic import write_files
from ocp.fitting.fit import RESIDUALS, fit
from ocp.fitting.scenario import fitted_toml
from ocp.fitting.summary import ignored
from ocp.result.plot import png
from ocp.statement.catalog import find_scenario

EXAMPLE = (
    "ocp fit crossed_trap --data simulated_shots --schedule simulated_ramp \\\n"
    "      --free waist,background_loss --out fit"
)


class _InOrder(argparse.Action):
    """Keeps --data and --schedule in one list, since their order pairs them."""

    def __call__(self, _: Any, arguments: Any, value: Any, option: str | None = None) -> None:
        arguments.files = [*(arguments.files or []), (option, value)]


def arguments(parser: argparse.ArgumentParser) -> None:
    scenario_arguments(parser, "fit.json, fit.png and fitted.toml")
    add, file = parser.add_argument, dict[str, Any](action=_InOrder, dest="files", metavar="FILE")
    add("--data", required=True, help="one run: a row for each shot, with its time", **file)
    add("--schedule", help="the ramp of the --data before it; a single one serves all", **file)
    add("--free", action="append", required=True, metavar="NAME[,NAME...]", help="what to fit")
    add(
        "--residuals", default=RESIDUALS[0], help=f"{' or '.join(RESIDUALS)} (default: %(default)s)"
    )
    column_argument(parser)


def _runs(files: list[tuple[str, str]]) -> tuple[list[str], list[str | None]]:
    data = [name for option, name in files if option == "--data"]
    given: list[str | None] = [name for option, name in files if option == "--schedule"]
    if len(given) in (1, len(data)):
        return data, given
    schedules: list[str | None] = []
    for option, name in files:
        if option == "--data":
            schedules.append(None)
        elif schedules and schedules[-1] is None:
            schedules[-1] = name
        else:
            raise InputError(f"--schedule {name}: it follows no --data. Put each after its own.")
    return data, schedules


def run(arguments: argparse.Namespace) -> int:
    columns, (data, schedules) = columns_of(arguments), _runs(arguments.files)
    problem, free = problem_of(arguments, needs_goal=False), ",".join(arguments.free)
    result = fit(problem, data, free, schedules, arguments.residuals, columns=columns)
    record = json.dumps(result._record(), indent=1, allow_nan=False)
    # The files come before the summary, whose solve may take long or be interrupted.
    if folder := arguments.out:
        source, overrides = find_scenario(arguments.scenario), overrides_of(arguments)
        with np.errstate(all="ignore"):
            files = {
                "fit.json": f"{record}\n".encode(),
                "fit.png": png(result.plot()),
                "fitted.toml": fitted_toml(result._estimate, source, overrides, folder).encode(),
            }
        write_files({folder / name: content for name, content in files.items()})
        say(f"wrote {', '.join(files)} to {folder}")
    print(record if arguments.json else result)
    if arguments.json:
        for line in ignored(result._estimate):
            say(line)
        for notice in result.warnings:
            say(f"warning ({notice.code}): {notice.message}")
    return 0
