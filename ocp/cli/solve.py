"""Find and verify the optimal schedule of a scenario."""

import argparse

from ocp.cli.common import INTERRUPTED, deliver, problem_of, progress_bar, scenario_arguments, whole
from ocp.cli.status import rounds_shown
from ocp.solvers.plugins import SOLVERS
from ocp.tasks.solve import METHODS, solve

EXAMPLE = 'ocp solve two_body --set "goal.duration=1.5 s" --out run'


def arguments(parser: argparse.ArgumentParser) -> None:
    scenario_arguments(parser, "result.json, schedule.csv and schedule.png")
    add = parser.add_argument
    add("--method", default=METHODS[0], help=f"{', '.join(METHODS)} (default: %(default)s)")
    add("--solver", default=SOLVERS[0], help=f"{', '.join(SOLVERS)} (default: %(default)s)")
    add("--tolerance", type=float, default=1e-8, metavar="X", help="of the objective (1e-8)")
    add("--timeout", metavar="TIME", help='stop by then with the best verified answer, as "30 s"')
    add("--steps", type=whole, metavar="N", help="Monte Carlo's moves (default: 1e7)")
    add("--seed", type=whole, metavar="N", help="Monte Carlo's seed (default: 0)")
    add("--polynomial", type=whole, metavar="DEGREE", help="Monte Carlo varies a polynomial")


def run(arguments: argparse.Namespace) -> int:
    problem = problem_of(arguments)
    with progress_bar("moves") if arguments.method == "monte-carlo" else rounds_shown() as progress:
        solution = solve(
            problem,
            arguments.method,
            arguments.tolerance,
            solver=arguments.solver,
            steps=arguments.steps,
            seed=arguments.seed,
            polynomial=arguments.polynomial,
            progress=progress,
            timeout=arguments.timeout,
        )
    deliver(solution, arguments)
    return INTERRUPTED if any(x.code == "interrupted" for x in solution.warnings) else 0
