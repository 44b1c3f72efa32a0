"""A named set of problems with known optima, and the table of how they fare."""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass

import ocp


@dataclass(frozen=True)
class Known:
    build: Callable[[], ocp.Problem]
    optimum: float | None  # None if there is none
    tolerance: float  # relative
    uncertainty: float | None = None  # of the optimum, if it is fine enough to test `.error`
    refusable: bool = False

    def off(self, solution):
        return abs(solution.objective / self.optimum - 1)

    def right(self, solution):
        return self.optimum is not None and self.off(solution) <= self.tolerance

    def honest(self, solution):
        if self.uncertainty is None:
            return True
        return self.off(solution) <= 10 * solution.error + self.uncertainty


class Suite(dict):
    def add(self, *facts, **more):
        """A decorator that registers a builder under its name, with the fields of Known."""

        def register(build):
            self[build.__name__] = Known(build, *facts, **more)
            return build

        return register

    def table(self, names):
        """Solves and prints these problems, and returns how many failed."""
        print("| Problem | Objective | Off the reference | Tolerance | Estimated error | Time | |")
        print("|---|---|---|---|---|---|---|")
        return sum(not self.row(name) for name in names)

    def row(self, name):
        case, start = self[name], time.perf_counter()
        try:
            solution = ocp.solve(case.build())
        except (ocp.SolveError, ocp.InputError) as error:
            good, cells, remarks = case.refusable, ["refused", "", "", ""], [str(error)]
        else:
            good = case.right(solution) and case.honest(solution)
            off = "" if case.optimum is None else f"{case.off(solution):.0e}"
            cells = [
                f"{solution.objective:.10g}",
                off,
                f"{case.tolerance:.0e}",
                f"{solution.error:.0e}",
            ]
            remarks = [notice.code for notice in solution.warnings]
        seconds = f"{time.perf_counter() - start:.2f} s"
        remark = "; ".join(remarks if good else ["FAILED", *remarks])
        print("|", " | ".join([name, *cells, seconds, remark]), "|", flush=True)
        return good


def chosen_names(description, known):
    """The problems named on the command line, or else all."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    names = parser.parse_args().names
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no such problem: {', '.join(unknown)}")
    return names or list(known)


def states(model, **initial):
    return [model.state(name, value) for name, value in initial.items()]


def within(low, high):
    return {"min": low, "max": high}
