"""What the commands share: scenario options, progress, tables and result files."""

import argparse
import sys
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from ocp.errors import InputError
from ocp.files.atomic import write_files
from ocp.result.plot import png
from ocp.result.record import to_csv, to_json
from ocp.result.solution import Solution
from ocp.statement.problem import Problem
from ocp.statement.scenario import as_written, load
from ocp.tasks.solve import check_problem

BAD_INPUT, NO_ANSWER, INTERRUPTED = 2, 3, 130


def say(message: str) -> None:
    print(message, file=sys.stderr)


def scenario_arguments(parser: argparse.ArgumentParser, files: str) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", help="a bundled name, or a .toml file")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help='change a key of the scenario, as in "goal.duration=1.5 s"; "KEY=" removes it',
    )
    parser.add_argument("--json", action="store_true", help="print only JSON on standard output")
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"write {files} here")


def column_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--column",
        action="append",
        default=[],
        metavar='"QUANTITY=COLUMN [UNIT]"',
        help='where a table holds a quantity, by heading or by number from 1, as in "time=1 ms"',
    )


def columns_of(arguments: argparse.Namespace) -> dict[str, str]:
    """What --column says, as "COLUMN [UNIT]" by quantity."""
    columns: dict[str, str] = {}
    for setting in arguments.column:
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not (name and equals and text):
            raise InputError(f'--column {setting}: write QUANTITY=COLUMN, as in "time=1 ms".')
        if columns.setdefault(name, text) != text:
            raise InputError(f"--column {setting}: {name} is given twice. Keep one.")
    return columns


def whole(text: str) -> int:
    """A whole number, which may be written as 1e7."""
    try:
        if (value := float(text)).is_integer():
            return int(text) if text.isdigit() else int(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def overrides_of(arguments: argparse.Namespace) -> dict[str, Any]:
    overrides = {}
    for setting in arguments.set:
        key, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f'--set {setting}: write KEY=VALUE, as in "goal.duration=1.5 s".')
        overrides[key.strip()] = typed(text)
    return overrides


def problem_of(arguments: argparse.Namespace, needs_goal: bool = True) -> Problem:
    overrides = overrides_of(arguments)
    with redirect_stdout(sys.stderr):  # what a model file prints is not part of the answer
        problem = load(arguments.scenario, overrides)
    check_problem(problem, needs_goal)
    check_folder(arguments.out)
    return problem


def typed(text: str) -> Any:
    """A value as TOML reads it, or else as text, so that a quantity needs no inner quotes."""
    try:
        return as_written(tomllib.loads(f"value = {text[:10_000]}")["value"])
    except (ValueError, RecursionError):
        return text.strip() or None


def check_folder(folder: Path | None) -> None:
    """Before the work, and not after it."""
    for place in (folder, *folder.parents) if folder else ():
        if place.is_file():
            raise InputError(f"--out {folder}: {place} is a file. Give a folder.")


def deliver(solution: Solution, arguments: argparse.Namespace) -> None:
    """Print a solution, and write its files if asked to."""
    content = solution._content
    record = to_json(content) if arguments.json or arguments.out else ""
    print(record.rstrip() if arguments.json else repr(solution))
    if arguments.json:
        for notice in solution.warnings:
            say(f"warning ({notice.code}): {notice.message}")
    if folder := arguments.out:
        with np.errstate(all="ignore"):
            files = {
                "result.json": record.encode(),
                "schedule.csv": to_csv(content).encode(),
                "schedule.png": png(solution.plot()),
            }
        write_files({folder / name: data for name, data in files.items()})
        say(f"wrote {', '.join(files)} to {folder}")


@contextmanager
def progress_bar(what: str) -> Iterator[Callable[[int, int], None]]:
    """Yields a function of (done, total). A log gets a line for each tenth, and no bar."""
    if not sys.stderr.isatty():
        tenths = [0]

        def log(done: int, total: int) -> None:
            if 10 * done // total > tenths[0]:
                tenths[0] = 10 * done // total
                say(f"{what}: {done:,} of {total:,}")

        yield log
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(file=sys.stderr), transient=True) as bar:
        task = bar.add_task(what, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], title: str = "") -> None:
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    columns = [Column(Text(name), overflow="fold") for name in header]
    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(Text, row))  # users' text is not markup
    if title:
        print(title)
    Console(width=None if sys.stdout.isatty() else 200).print(table)
