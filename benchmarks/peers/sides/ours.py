"""This package, on its defaults. Its verification is part of its time."""

import importlib
import sys
from collections.abc import Sequence
from typing import Any

from ..cases import Case


def warm_up() -> None:
    """Import the package afresh, so that nothing it derived for an earlier solve survives."""
    for name in [name for name in sys.modules if name.partition(".")[0] == "ocp"]:
        del sys.modules[name]
    ocp = importlib.import_module("ocp")
    model = ocp.Model("spring")
    x, v = model.state("x", initial=1), model.state("v", initial=0)
    force = model.control("force", bounds=(-10, 10))
    model.dynamics(x=v, v=force - x)
    model.integral("cost", x**2 + force**2)
    ocp.solve(ocp.Problem(model, minimize="cost", duration=1))


def _problem(ocp: Any, case: Case) -> Any:
    return ocp.Problem(
        "feshbach_scaled",
        parameters={"two_body_loss": case.two_body_loss},
        maximize={(1, 1.5): "psd", (0, 1): {"temperature": -1}}[case.a, case.b],
        duration=case.duration,
        guess={"eta": case.guess},
    )


def solve(case: Case) -> float | None:
    ocp = importlib.import_module("ocp")
    problem = _problem(ocp, case)
    try:
        return ocp.solve(problem).objective
    except ocp.SolveError:
        return None


def sweep(case: Case, durations: Sequence[float]) -> list[float | None]:
    ocp = importlib.import_module("ocp")
    points = ocp.sweep(_problem(ocp, case), {"goal.duration": durations})
    return [point.objective if point.status == "ok" else None for point in points]
