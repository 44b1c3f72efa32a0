"""Play your own schedule through a scenario, and compare it with the optimum."""

import argparse

from ocp.cli.common import column_argument, columns_of, deliver, problem_of, scenario_arguments
from ocp.tasks.simulate import simulate

EXAMPLE = 'ocp simulate two_body --schedule run/schedule.csv --set "parameters.heating=5 nK/s"'


def arguments(parser: argparse.ArgumentParser) -> None:
    scenario_arguments(parser, "result.json, schedule.csv and schedule.png")
    parser.add_argument(
        "--schedule",
        required=True,
        metavar="FILE",
        help="a table of time against the control, with units in its header; or a result.json",
    )
    column_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    columns = columns_of(arguments)
    deliver(simulate(problem_of(arguments), arguments.schedule, columns=columns), arguments)
    return 0
