"""Direct collocation: choose the starts, and search from each until one is verified."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.methods.guess import first_guess, starts, tilted
from ocp.methods.optimum import Optimum
from ocp.methods.refusals import Runaway
from ocp.methods.rounds import Shared, Walk
from ocp.methods.search import IndifferentError, Search
from ocp.methods.trial import Trial, joined
from ocp.statement.resolve import Shape, Statement
from ocp.transcription.formulation import Formulation
from ocp.transcription.mesh import Trajectory
from ocp.verification.integrator import Integrator


def optimise(
    statement: Statement, tolerance: float, solver: str = "ipopt", attempts: int | None = None
) -> Optimum:
    """`attempts` limits the number of starts."""
    form = Formulation(statement)
    return optimise_with(form, Integrator(form.physics), tolerance, solver, attempts)


def optimise_with(
    form: Formulation,
    integrator: Integrator,
    tolerance: float,
    solver: str,
    attempts: int | None = None,
) -> Optimum:
    guess, restricted = first_guess(form, integrator), form.statement.restricted
    candidates = starts(guess)
    if restricted and not form.in_coordinate.any():
        candidates = itertools.chain(_from_free_form(guess, solver), candidates)
    refusals: list[SolveError] = []
    shared = Shared()
    for start in itertools.islice(candidates, attempts):
        search = Search(Walk(form, integrator, tolerance, solver, start, start.mesh, shared=shared))
        try:
            optimum = _simplest(search)
        except SolveError as refusal:
            if refusal.reason == "unbounded":
                raise
            refusals.append(refusal)
            shared.work /= 2  # each further start gets less
            continue
        if optimum.idle.all():
            optimum = _off_the_plateau(search, guess, optimum)
        return _unstalled(search, optimum) if restricted else optimum
    raise _verdict(form.statement, refusals, shared)


def _verdict(statement: Statement, refusals: list[SolveError], shared: Shared) -> Exception:
    """What to say when every start has failed."""
    for refusal in refusals:
        if refusal.reason == "infeasible" and not shared.feasible:
            return refusal
    message = "a schedule meets the conditions, but no best one passed the checks. Try a guess."
    if statement.robust == "mean" and any("Invalid_Number" in x.message for x in refusals):
        return shared.fault or InputError(
            'goal.robust: "mean" takes the logarithm of the objective, which is not always '
            'positive here. Add a constant to it, or use "worst".'
        )
    unverified = (refusal for refusal in refusals if refusal.reason == "unverified")
    return shared.fault or next(unverified, SolveError("unverified", message))


def _again(search: Search, trial: Trial) -> Optimum:
    start, walk = trial.shaped().simulated(), search.walk
    return Search(
        Walk(trial.form, walk.integrator, walk.tolerance, walk.solver, start, start.mesh)
    ).run()


def _better(optimum: Optimum, than: Optimum) -> bool:
    return optimum.estimate.cost < than.estimate.cost - 10 * than.estimate.target


def _off_the_plateau(search: Search, guess: Trial, optimum: Optimum) -> Optimum:
    """Where a control has no effect to second order, no derivative tells a minimum from a ledge."""
    if optimum.form is not guess.form:
        return optimum  # it was found twice already
    for sign in (1, -1):
        try:
            other = _again(search, tilted(guess, sign))
        except SolveError as refusal:
            if refusal.reason == "unbounded":
                raise
        else:
            optimum = other if _better(other, optimum) else optimum
    return optimum


def _simplest(search: Search) -> Optimum:
    """Run a search. Of many schedules that are equally good, take one of a few straight lines."""
    statement = search.walk.form.statement
    search.wary = statement.shape is None
    try:
        return search.run()
    except IndifferentError as error:
        found, schedule, search.wary = error.optimum.estimate, error.optimum.schedule, False
    for segments in (1, 2, 4, 8):
        form = Formulation(
            replace(statement, shape=Shape("linear", segments)), search.walk.form.physics
        )
        trial = Trial(
            form, search.walk.integrator, schedule.controls, form.in_coordinate, schedule.duration
        )
        with suppress(SolveError):
            simple = _again(search, trial)
            if simple.estimate.cost <= found.cost + found.target / 2:
                return simple
    return search.run()


def _from_free_form(guess: Trial, solver: str) -> Iterator[Trajectory]:
    """A control can be a poor unknown, so a restricted problem starts from the free optimum.

    A robust one takes that of its hardest shot, which is gentle on the others. If there is none
    because the state runs away, that of a shorter duration is slowed down.
    """
    form, statement = guess.form, guess.form.statement
    relaxed = replace(statement, shape=None, rates={}, robust=None)
    if statement.robust:
        ratings = np.nan_to_num([guess.rating(k) for k in range(len(form.shots))], nan=-np.inf)
        relaxed = replace(relaxed, values=statement.shot(statement.corners()[np.argmax(ratings)]))
    for _ in range(8):
        try:
            free = optimise_with(
                Formulation(relaxed, form.physics), guess.integrator, 1e-4, solver, 2
            )
        except Runaway:
            shorter = 0.7 * relaxed.duration[1]
            if shorter == np.inf:
                return
            relaxed = replace(relaxed, duration=(shorter, shorter), duration_guess=None)
            continue
        except (SolveError, InputError):
            return  # the restriction may be just what gives the problem an optimum
        duration = max(free.path.duration, statement.duration[0])
        trial = Trial(form, guess.integrator, free.schedule.controls, form.in_coordinate, duration)
        yield trial.shaped().simulated()
        return


def _unstalled(search: Search, optimum: Optimum) -> Optimum:
    """Under a shape or a rate, Pontryagin's principle is a hint and not a test.

    Where the control has no effect but another value would have, it may be stuck, or it may be
    held there by the restriction. Starting again from those other values tells which.
    """
    form = optimum.form
    for _ in range(3):
        path, found, other = optimum.path, optimum.estimate, optimum
        if not found.stuck.any():
            break
        values = np.where(found.stuck[:, None], found.hamiltonian.best, optimum.controls)
        controls = joined(path.mesh.nodes, values)
        with suppress(SolveError):
            other = _again(
                search,
                Trial(form, search.walk.integrator, controls, form.in_coordinate, path.duration),
            )
        if not _better(other, optimum):
            break
        optimum = other
    return optimum
