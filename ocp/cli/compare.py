"""Run every method and solver that applies to a scenario, side by side."""

import argparse
import json

from ocp.cli import common
from ocp.files.atomic import write_files
from ocp.files.tables import csv_line, heading
from ocp.result.plot import png
from ocp.tasks.charts import comparison_chart
from ocp.tasks.compare import CLOSE, Row, compare

EXAMPLE = "ocp compare two_body --steps 1e5 --out comparison"


def arguments(parser: argparse.ArgumentParser) -> None:
    common.scenario_arguments(parser, "compare.csv and compare.png")
    add = parser.add_argument
    add("--steps", type=common.whole, default=10**5, metavar="N", help="Monte Carlo's moves (1e5)")
    add("--seed", type=common.whole, metavar="N", help="Monte Carlo's seed (default: 0)")


def run(arguments: argparse.Namespace) -> int:
    problem = common.problem_of(arguments)
    with common.progress_bar("Monte-Carlo moves") as progress:
        rows = compare(problem, arguments.steps, arguments.seed, progress)
    records = [{key: x for key, x in vars(row).items() if key != "history"} for row in rows]
    objective = heading("objective", problem._statement.goal_unit)
    title = problem.description or arguments.scenario
    if arguments.json:
        print(json.dumps(records, indent=1))
    else:
        _print(rows, title, objective, arguments.steps)
    if folder := arguments.out:
        header = [objective if key == "objective" else key for key in records[0]]
        table = csv_line(header) + "".join(csv_line(record.values()) for record in records)
        picture = png(comparison_chart(rows, title))
        write_files({folder / "compare.csv": table.encode(), folder / "compare.png": picture})
        common.say(f"wrote compare.csv, compare.png to {folder}")
    if rows[-1].status == "interrupted":
        return common.INTERRUPTED
    return 0 if any(row.status == "ok" for row in rows) else common.NO_ANSWER


def _print(rows: list[Row], title: str, objective: str, steps: int) -> None:
    def shown(value: float | None, form: str) -> str:
        return "" if value is None else format(abs(value) if form == ".1e" else value, form)

    header = ("method", "solver", "shape", objective, "gap", "own gap", "time (s)", "status")
    cells = [
        (
            *(row.method, row.solver or "", row.shape, shown(row.objective, ".10g")),
            *(
                shown(row.gap, ".1e"),
                shown(row.gap_in_shape, ".1e"),
                f"{row.seconds:.3f}",
                row.status,
            ),
        )
        for row in rows
    ]
    common.print_table(header, cells, title)
    print("\ngap: to the best row. own gap: to the best row of the same shape.")
    if (last := rows[-1]).gap is not None and last.gap_in_shape is not None:
        if (cost := 1 - (1 - last.gap) / (1 - last.gap_in_shape or 1)) and last.shape != rows[
            0
        ].shape:
            print(
                f"The shape ({last.shape}) costs {100 * abs(cost):.3g} %, whatever the optimizer."
            )
        when = (
            "at no time"
            if last.seconds_to_close is None
            else f"after {last.seconds_to_close:.2g} s"
        )
        print(
            f"Monte Carlo made {steps:,} moves in {last.seconds:.2g} s. "
            f"It was within {100 * CLOSE:g} % of its shape's best {when}."
        )
    for message in dict.fromkeys(row.message for row in rows if row.message):
        methods = dict.fromkeys(row.solver or row.method for row in rows if row.message == message)
        print(f"{', '.join(methods)}: {message}")
