"""Play a schedule on a model's test particles, and hold the rate equations against them."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ocp.errors import InputError, SolveError, located
from ocp.methods.answer import Notice, played
from ocp.result.content import Content, Particles
from ocp.result.curves import Curves
from ocp.result.describe import amended, describe, outline
from ocp.result.solution import Solution
from ocp.statement.declarations import Array
from ocp.statement.problem import Problem
from ocp.statement.statement import Statement
from ocp.tasks.schedules import read_schedule
from ocp.verification import ensemble
from ocp.verification.playback import Player, Schedule, product

FEWEST, MOST = 100, 10**7
ENOUGH = 1000  # with fewer, a cloud's own noise biases whatever is not linear in it
TOLERANCE = 0.2  # of the rate equations' value
NOISE = 2.0  # standard errors


@dataclass(frozen=True)
class Request:
    count: int
    seed: int
    progress: Callable[[int, int], None] | None = None


def check_particles(problem: Problem, request: Request) -> None:
    """Refuse, before any work is done, what would stop the particles once it is."""
    statement = problem._statement
    model, rng = statement.model, np.random.default_rng(request.seed)
    if request.count > MOST:
        raise InputError(f"particles: give at most {MOST:,}, not {request.count:,}.")
    if model._particles is None:
        raise InputError(
            f"particles: the model {model.name!r} has none. Leave them out, or choose a model "
            "that declares them with model.particles."
        )
    try:
        advance = model._particles(statement.shot(), FEWEST // ensemble.CLOUDS, rng)
    except ImportError as error:
        remedy = 'Run `pip install numba`, or in a clone: pip install ".[particles]"'
        ours = (error.name or "numba").partition(".")[0] in ("numba", "llvmlite")
        raise InputError(f"particles: {error}. {remedy if ours else 'Install it.'}") from None
    if not callable(advance):
        raise InputError(
            f"model {model.name!r}: the function given to model.particles must return a function "
            f"advance(parameters, ramp), and not {advance!r:.60}."
        )


def beside(problem: Problem, solution: Solution, request: Request) -> Solution:
    """A solution of the rate equations, with what particles make of its schedule."""
    start, content, player = time.perf_counter(), solution._content, Player(problem._statement)
    schedule = read_schedule(player, solution)[0]
    record, notices = _compared(player, schedule, content.curves, request)
    seconds = content.facts.seconds + time.perf_counter() - start
    return Solution(amended(content, notices, particles=record, seconds=seconds))


def instead(problem: Problem, player: Player, schedule: Schedule, request: Request) -> Content:
    """The particles' own result. It stands even where the rate equations cannot follow."""
    try:
        equations = describe(problem, played(player, schedule), "simulate", None, unchecked=True)
        expected, notices = equations.curves, equations.facts.warnings
    except SolveError as error:
        expected, notices = None, [Notice("particles", error.message)]
    notices = [Notice(x.code, f"in the rate equations, {x.message}") for x in notices]
    record, more = _compared(player, schedule, expected, request)
    if record.objective is None:
        raise SolveError("unverified", f"the objective has no value, since {more[0].message}")
    curves, facts = _curves(player, schedule, record), outline(problem, player, schedule)
    facts = replace(
        facts,
        method="particles",
        objective=record.objective,
        error=record.error,
        final={name: float(x[0]) for name, x in curves(np.ones(1)).items()},
        warnings=notices + more,
        units={name: facts.units[name] for name in ("time", *curves.names)},
        views={name: view for name, view in facts.views.items() if name in curves.names},
        particles=record,
    )
    return Content(facts, curves, None, dict)


def _compared(
    player: Player, schedule: Schedule, equations: Curves | None, request: Request
) -> tuple[Particles, list[Notice]]:
    statement, physics = player.statement, player.physics
    assert statement.model._particles is not None
    stages = [
        statement.shot((), i) | {n: x for n, x in schedule.chosen.items() if n not in stage.values}
        for i, stage in enumerate(statement.phases)
    ]
    with located(f"model {statement.model.name!r}"):
        clouds = ensemble.play(
            *(statement.model._particles, stages, schedule, physics.controls),
            *(request.count, request.seed, request.progress),
        )
    given = _given(player, schedule)(clouds.places)
    names = [name for name in physics.names if name in clouds.samples and name not in given]
    for name in statement.powers.keys() - {"duration", *names, *given}:
        raise InputError(
            f"goal: the particles of {statement.model.name!r} do not measure {name}. Choose "
            f"from: {', '.join(names)}."
        )
    mean = {name: clouds.mean(name) for name in names}
    expected = equations(clouds.places) if equations else {}
    record = Particles(
        count=request.count,
        seed=request.seed,
        objective=_objective(statement, given | mean, schedule.duration),
        error=clouds.relative_error({n: a for n, a in statement.powers.items() if n in mean}),
        expected=_objective(statement, expected, schedule.duration) if expected else None,
        time=(clouds.places * schedule.duration).tolist(),
        mean={name: _listed(mean[name]) for name in names},
        standard_error={name: clouds.error(name).tolist() for name in names},
        equations={name: _listed(expected[name]) for name in names if expected},
    )
    return record, _gaps(statement, record) + _differences(statement, record) + _coarse(record)


def _listed(values: Array) -> list[float | None]:
    return [x if math.isfinite(x) else None for x in values.tolist()]


def _objective(statement: Statement, series: Mapping[str, Array], duration: float) -> float | None:
    return _listed(product(statement, series, duration))[-1]


def _given(player: Player, schedule: Schedule) -> Curves:
    """The quantities that the schedule fixes, whatever the state does."""
    physics = player.physics
    names = [name for name in physics.names if not physics.on_state[physics.column[name]].any()]

    def function(places: Array) -> Array:
        values = player.evaluate(schedule, np.zeros((len(places), len(physics.states))), places)
        return values.quantities[:, [physics.column[name] for name in names]]

    return Curves(names, schedule.breaks, function)


def _curves(player: Player, schedule: Schedule, record: Particles) -> Curves:
    """Straight lines between the measurements, of each quantity that never lacks a value."""
    given, places = _given(player, schedule), np.array(record.time) / schedule.duration
    whole = {name: np.array(x, float) for name, x in record.mean.items() if None not in x}

    def function(at: Array) -> Array:
        measured = (np.interp(at, places, values) for values in whole.values())
        return np.column_stack([given.function(at), *measured])

    apart = np.abs(schedule.breaks[np.searchsorted(schedule.breaks, places - 1e-9)] - places) > 1e-9
    return Curves([*given.names, *whole], np.union1d(schedule.breaks, places[apart]), function)


def _gaps(statement: Statement, record: Particles) -> list[Notice]:
    first = {name: x.index(None) for name, x in record.mean.items() if None in x}
    if first:
        when = f"{record.time[min(first.values())]:.4g} {statement.model._clock}".strip()
        message = f"at t = {when} the particles give no {' or '.join(first)}, as when none is left."
    elif record.objective is None:
        message = f"the particles end where {statement.goal} is not a number."
    else:
        return []
    return [Notice("particles", message)]


def _differences(statement: Statement, record: Particles) -> list[Notice]:
    """The objective is half of a promise. The final conditions are the other half."""
    pairs: dict[str, tuple[float | None, float | None, str | None]]
    pairs = {statement.goal: (record.objective, record.expected, None)}
    for name in (*statement.reach, *statement.phases[-1].reach):
        if name in record.equations:
            pairs[name] = record.mean[name][-1], record.equations[name][-1], name
    parts = []
    for label, (found, expected, key) in pairs.items():
        if found is None or expected is None:
            continue
        noise, size = record.error * abs(found), abs(expected)
        if key is not None:
            noise, path = record.standard_error[key][-1], np.array(record.equations[key], float)
            if size < 1e-6 * np.nanmax(np.abs(path)):  # a target of 0 has no size of its own
                size = np.nanmax(np.abs(path))
        if abs(found - expected) > TOLERANCE * size + NOISE * noise:
            quantity = statement.model._quantities.get(label)
            value = f"{found:.4g} +- {noise:.2g} {quantity.unit if quantity else ''}".strip()
            parts.append(f"{label} = {value} where the rate equations give {expected:.4g}")
    message = (
        f"particles end with {', and '.join(parts)}. That is over {100 * TOLERANCE:.0f} % apart, "
        "beyond the noise, so do not rely on the rate equations for this schedule."
    )
    return [Notice("particles", message)] if parts else []


def _coarse(record: Particles) -> list[Notice]:
    message = (
        f"{record.count} particles are few, and their bias is not in the errors. "
        f"For numbers to rely on, use {ENOUGH} or more."
    )
    return [Notice("accuracy", message)] if record.count < ENOUGH else []
