"""Play your own schedule through a scenario, and compare it with the optimum."""

import argparse
from contextlib import nullcontext

from ocp.cli.common import (
    column_argument,
    columns_of,
    deliver,
    problem_of,
    progress_bar,
    scenario_arguments,
    whole,
)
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
    add = parser.add_argument
    add("--timeout", metavar="TIME", help='seek the optimum for no longer than this, as "30 s"')
    add("--particles", type=whole, metavar="N", help="play it on N test particles, such as 8000")
    add("--seed", type=whole, default=0, metavar="S", help="the particles' seed (default: 0)")


def run(arguments: argparse.Namespace) -> int:
    columns, problem = columns_of(arguments), problem_of(arguments)
    with progress_bar("particles") if arguments.particles else nullcontext() as progress:
        solution = simulate(
            problem,
            arguments.schedule,
            columns=columns,
            particles=arguments.particles,
            seed=arguments.seed,
            progress=progress,
            timeout=arguments.timeout,
        )
    deliver(solution, arguments)
    return 0
