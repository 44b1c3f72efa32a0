"""Play your own schedule through a scenario, and compare it with the optimum."""

import argparse

from ocp.cli.common import deliver, problem_of, scenario_arguments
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


def run(arguments: argparse.Namespace) -> int:
    deliver(simulate(problem_of(arguments), arguments.schedule), arguments)
    return 0
