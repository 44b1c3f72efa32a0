"""Find and verify the optimal schedule of a scenario."""

import argparse
from dataclasses import replace

from ocp.cli.common import INTERRUPTED, deliver, problem_of, progress_bar, scenario_arguments, whole
from ocp.cli.status import rounds_shown
from ocp.solvers.plugins import SOLVERS
from ocp.tasks.particles import beside
from ocp.tasks.solve import METHODS, requested, solve, working_on

EXAMPLE = 'ocp solve two_body --set "goal.duration=1.5 s" --out run'


def arguments(parser: argparse.ArgumentParser) -> None:
    scenario_arguments(parser, "result.json, schedule.csv and schedule.png")
    add = parser.add_argument
    add("--method", default=METHODS[0], help=f"{', '.join(METHODS)} (default: %(default)s)")
    add("--solver", default=SOLVERS[0], help=f"{', '.join(SOLVERS)} (default: %(default)s)")
    add("--tolerance", type=float, default=1e-8, metavar="X", help="of the objective (1e-8)")
    add("--timeout", metavar="TIME", help='stop by then with the best verified answer, as "30 s"')
    add("--steps", type=whole, metavar="N", help="Monte Carlo's moves (default: 1e7)")
    add("--seed", type=whole, metavar="N", help="of Monte Carlo, or the particles (default: 0)")
    add("--polynomial", type=whole, metavar="DEGREE", help="Monte Carlo varies a polynomial")
    add("--particles", type=whole, metavar="N", help="also play the optimum on N test particles")


def run(arguments: argparse.Namespace) -> int:
    problem, count, walks = (
        problem_of(arguments),
        arguments.particles,
        arguments.method == "monte-carlo",
    )
    request = None if count is None else requested(problem, count, arguments.seed, None)
    with progress_bar("moves") if walks else rounds_shown() as progress:
        solution = solve(
            problem,
            arguments.method,
            arguments.tolerance,
            solver=arguments.solver,
            steps=arguments.steps,
            seed=arguments.seed if walks or not request else None,
            polynomial=arguments.polynomial,
            progress=progress,
            timeout=arguments.timeout,
        )
    interrupted = any(x.code == "interrupted" for x in solution.warnings)
    if request and not interrupted:  # apart from the solve, so that they have a bar of their own
        with progress_bar("particles") as bar, working_on(problem):
            solution = beside(problem, solution, replace(request, progress=bar))
    deliver(solution, arguments)
    return INTERRUPTED if interrupted else 0
