"""`ocp.fit`: read the shots, find the minimum, verify it, and say how far it can be trusted."""

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ocp.errors import InputError, SolveError, located, unknown
from ocp.fitting import diagnosis, statistics
from ocp.fitting.estimate import Estimate
from ocp.fitting.levenberg import Point, onward
from ocp.fitting.reading import read_experiment
from ocp.fitting.replay import replay
from ocp.fitting.result import Fit
from ocp.fitting.scenario import fitted_problem
from ocp.fitting.search import FINE, ROUGH, Objective, held_out, search
from ocp.fitting.sources import open_runs
from ocp.fitting.unknowns import unknowns_of
from ocp.interrupts import interruptible
from ocp.methods.answer import Notice
from ocp.result.solution import Solution
from ocp.statement.declarations import Array, Mask
from ocp.statement.problem import Problem
from ocp.tasks.solve import check_problem, working_on
from ocp.verification.playback import ACCURATE, Player

RESIDUALS = ("relative", "absolute")
_AGREEMENT = 1e-4  # of the search with the replay, over |r|
_SETTLED = 0.02  # the distance to the minimum, in standard deviations

Columns: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]


def fit(
    problem: Problem,
    data: Columns | Sequence[Columns],
    free: Sequence[str] | Mapping[str, Any],
    schedule: Columns | Solution | Sequence[Columns | Solution | None] | None = None,
    residuals: str = "relative",
    *,
    columns: Mapping[str, str | int] | None = None,
) -> Fit:
    """Fit the `free` parameters of a problem's model to measured shots. The goal is ignored.

    `data` has a row for each shot: its `time`, and any measured quantities. A column that names a
    parameter sets it for that shot, and one that names a control holds it constant; the other
    controls follow the `schedule`. Both are a path or a mapping of columns, or a list with one
    for each run. `free` is a list of names, or `{min, max}` by name.

    A residual is (model - datum) / error if there is a column NAME_error. Otherwise it is
    ln(model / datum) if `residuals` is "relative", and model - datum if "absolute". `columns`
    says where a table holds what, as in {"time": "hold ms"}.
    """
    check_problem(problem, needs_goal=False)
    if residuals not in RESIDUALS:
        raise unknown("kind of residuals", residuals, RESIDUALS)
    began, statement = time.perf_counter(), problem._statement
    with interruptible(), np.errstate(all="ignore"):
        unknowns = unknowns_of(statement, free)
        runs = open_runs(statement.model, data, schedule, columns)
        experiment = read_experiment(statement, unknowns, runs, residuals == "relative")
    with working_on(problem):
        objective = Objective(Player(experiment.statement), unknowns, experiment)
        objective, point, model, invalid = _verified_minimum(objective)
        covariance = statistics.covariance(point.jacobian, point.r, experiment.weighted)
        units = [statement.model._parameters[name].unit for name in unknowns.names]
        notices = diagnosis.undetermined(unknowns, point, covariance)
        notices += diagnosis.bounds(unknowns, point, units)
        if not any(notice.code == "undetermined" for notice in notices):
            _check_settled(objective, point, invalid)
        far, without, more = _examine(objective, point)
        more += [diagnosis.ALIASED] * (objective.pace(point.z) >= 1)
        with located(f"the fit ends at {_listing(objective, point)}, which the scenario refuses"):
            fitted, dropped = fitted_problem(problem, unknowns.named(point.z))
        estimate = Estimate(
            problem=fitted,
            experiment=experiment,
            unknowns=unknowns,
            z=point.z,
            errors=np.where(
                covariance.errors < np.inf, covariance.errors * unknowns.slopes(point.z), np.inf
            ),
            correlation=covariance.correlation,
            model=model,
            outliers=far,
            without_outliers=without,
            held_out=held_out(objective, point),
            warnings=notices + more + diagnosis.mixed_weights(experiment) + invalid + dropped,
            written=dict(problem.parameters or {}),
            seconds=time.perf_counter() - began,
        )
        return Fit(estimate)


def _verified_minimum(objective: Objective) -> tuple[Objective, Point, Array, list[Notice]]:
    """The minimum with the residuals of a replay, and that replay's values and warnings."""
    unknowns, experiment = objective.unknowns, objective.experiment
    objective.player.physics.numbers(objective.player.vectors(unknowns.named(unknowns.start))[0])
    point = search(objective)
    if point.cost < np.inf and not objective.is_smooth(point):
        objective = replace(objective, differences=True)
        point = search(objective)
    for accuracy, careful in ((FINE, False), (ACCURATE, False), (ACCURATE, True)):
        objective = replace(objective, careful=careful)
        if careful and objective.player.physics.timeline.timed:
            point = search(objective)  # the first one may have stepped over a pulse
        point = objective.descend(onward(point, unknowns.box(point.z)), accuracy)
        _check_reached(objective, point)
        model, notices = replay(experiment, unknowns.named(point.z))
        r = experiment.residuals(model)[0]
        gap = np.linalg.norm(r - point.r)
        # Data that are all but exact deserve every digit, before round-off is allowed for.
        floor = objective.noise(100 * FINE) if accuracy == ACCURATE else 0.0
        if gap <= _AGREEMENT * np.linalg.norm(point.r) + floor:
            return objective, replace(point, r=r), model, notices
    raise SolveError(
        "unverified",
        f"a replay does not confirm the fit at {_listing(objective, point)}: the residuals differ "
        f"by {gap / np.linalg.norm(point.r):.0e} of their size. The model magnifies round-off too "
        "much. Fit a shorter time, or declare a state that spans many decades with log=True.",
    )


def _check_reached(objective: Objective, point: Point) -> None:
    if point.cost < np.inf:
        return
    data = objective.experiment
    model = objective.predictor(ROUGH, point.z)(point.z, derivatives=False).values
    lost = ~np.isfinite(data.residuals(model)[0])
    first = np.argmin(np.where(lost, data.probes.time, np.inf))
    place = data.datasets[data.dataset[first]].place(data.row[first])
    name = data.probes.names[data.probes.quantity[first]]
    if model[first] <= 0 and data.logarithmic[first]:
        raise InputError(
            f"{place}: the model gives {name} = {model[first]:.4g}, and a relative residual needs "
            "a positive value. Use --residuals absolute, or start from better values."
        )
    raise SolveError(
        "unverified",
        f"{place}: the model runs away or stops being a number before this shot, from "
        f"{_listing(objective, point)} and from every other start that was tried. Check the units "
        "and the parameters that are held, or start nearer to the truth.",
    )


def _check_settled(objective: Objective, point: Point, invalid: list[Notice]) -> None:
    scatter = np.sqrt(point.cost / max(len(point.r) - len(point.z), 1))
    if point.offset > _SETTLED * scatter + objective.noise(100 * FINE):
        cause = (
            f"There the model does not cover every shot. {invalid[0].message} Remove such shots"
            if invalid
            else "The model may blow up or have a corner there. Bound the parameters, free fewer"
        )
        raise SolveError(
            "unverified",
            f"the search stopped short of a minimum, at {_listing(objective, point)}. {cause}, or "
            "start nearer to the truth.",
        )


def _examine(objective: Objective, point: Point) -> tuple[Mask, Array | None, list[Notice]]:
    """The outliers, the minimum without them, and the warnings about the residuals."""
    data = objective.experiment
    far = diagnosis.find_outliers(data, point)
    if far.any():
        # They have dragged the fit along, so the others are judged where those alone put it.
        z = objective.where(~far).descend(point.z).z
        if (cleaned := objective.points(ROUGH, z)(z)).cost < np.inf:
            far = diagnosis.find_outliers(data, cleaned)
    if not far.any():
        return far, None, diagnosis.misfit(data, point)
    rest = objective.where(~far)
    cleaned = rest.descend(z)
    model = objective.predictor(ROUGH, cleaned.z)(cleaned.z, derivatives=False).values
    notices = diagnosis.misfit(rest.experiment, cleaned) or diagnosis.misfit(data, point, False)
    return far, cleaned.z, notices + diagnosis.outlier_notices(data, far, model)


def _listing(objective: Objective, point: Point) -> str:
    return ", ".join(f"{name} = {x:.6g}" for name, x in objective.unknowns.named(point.z).items())
