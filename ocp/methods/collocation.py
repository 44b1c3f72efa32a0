"""Direct collocation: choose the starts, and search from each until one is verified."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.methods.guess import Controls, check_start, first_duration, guessed_controls, rating, simulated, starts
from ocp.methods.optimum import Optimum
from ocp.methods.refusals import Runaway
from ocp.methods.search import Budget, IndifferentError, Search
from ocp.methods.trust import Box
from ocp.statement.declarations import Array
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
    candidates = starts(form, integrator)
    if form.statement.restricted and not form.in_coordinate.any():
        candidates = itertools.chain(_from_free_form(form, integrator, solver), candidates)
    refusals: list[SolveError] = []
    budget = Budget()
    for start in itertools.islice(candidates, attempts):
        search = Search(form, integrator, tolerance, solver, start, start.mesh, budget=budget)
        try:
            optimum = _searched(search)
        except SolveError as refusal:
            if refusal.reason == "unbounded":
                raise
            refusals.append(refusal)
            budget.work /= 2  # each further start gets less
        else:
            return _unstalled(search, optimum) if form.statement.restricted else optimum
    raise next((x for x in refusals if x.reason == "infeasible"), budget.fault or refusals[0])


def _searched(search: Search) -> Optimum:
    """Of many schedules that are equally good, return one of a few straight lines."""
    statement = search.form.statement
    search.wary = statement.shape is None
    try:
        return search.run()
    except IndifferentError as error:
        found, search.wary = error.optimum.estimate, False
        controls = error.optimum.schedule.controls
    for segments in (1, 2, 4, 8):
        form = Formulation(replace(statement, shape=Shape("linear", segments)), search.form.physics)
        with suppress(SolveError):
            start = _shaped_start(form, search.integrator, controls, search.path.duration)
            simple = Search(form, search.integrator, search.tolerance, search.solver, start, start.mesh).run()
            if simple.estimate.cost <= found.cost + found.target / 2:
                return simple
    return search.run()


def _from_free_form(form: Formulation, integrator: Integrator, solver: str) -> Iterator[Trajectory]:
    """A control can be a poor unknown, so a restricted problem starts from the free optimum.

    If there is none because the state runs away, that of a shorter duration is slowed down.
    """
    check_start(form, *guessed_controls(form))
    values = _hardest_shot(form, integrator) if form.statement.robust else form.statement.values
    relaxed = replace(form.statement, values=values, shape=None, rates={}, robust=None)
    for _ in range(8):
        try:
            free = optimise_with(Formulation(relaxed, form.physics), integrator, 1e-4, solver, 2)
        except Runaway:
            if relaxed.duration[1] == np.inf:
                return
            shorter = 0.7 * relaxed.duration[1]
            relaxed = replace(relaxed, duration=(shorter, shorter), duration_guess=None)
            continue
        except (SolveError, InputError):
            return  # the restriction may be just what gives the problem an optimum
        duration = max(free.path.duration, form.statement.duration[0])
        yield _shaped_start(form, integrator, free.schedule.controls, duration)
        return


def _hardest_shot(form: Formulation, integrator: Integrator) -> dict[str, float]:
    """The corner on which the guess does worst. Its own optimum is gentle on the others."""
    statement, ratings = form.statement, []
    duration = first_duration(form)
    shots = [statement.shot(corner) for corner in statement.corners()]
    for shot in range(len(shots)):
        ratings.append(rating(form, integrator, *guessed_controls(form), duration, shot))
    return shots[int(np.argmax(ratings))]


def _shaped_start(
    form: Formulation, integrator: Integrator, controls: Controls, duration: float
) -> Trajectory:
    shape, shaped = form.statement.shape, controls
    if shape:
        count = shape.segments
        if shape.kind == "steps":
            levels = controls((np.arange(count) + 0.5) / count)

            def shaped(places: Array) -> Array:
                return levels[np.minimum(places * count, count - 1).astype(int)]
        else:
            knots = np.linspace(0, 1, count + 1)
            levels = controls(knots)

            def shaped(places: Array) -> Array:
                return np.column_stack([np.interp(places, knots, column) for column in levels.T])

    return simulated(form, integrator, shaped, form.in_coordinate, duration)


def _unstalled(search: Search, optimum: Optimum) -> Optimum:
    """Under a shape or a rate, Pontryagin's principle is a hint and not a test.

    Where the control has no effect but another value would have, it may be stuck, or it may be
    held there by the restriction. Starting again from those other values tells which.
    """
    form = optimum.form
    for _ in range(3):
        h, path, found = optimum.estimate.hamiltonian, optimum.path, optimum.estimate
        if not (stuck := found.stuck).any():
            break
        nodes = path.mesh.nodes
        values = np.where(stuck[:, None], h.best, path.control(nodes, before=True))

        def controls(places: Array, nodes: Array = nodes, values: Array = values) -> Array:
            return np.column_stack([np.interp(places, nodes, column) for column in values.T])

        other = optimum
        with suppress(SolveError):
            start = _shaped_start(form, search.integrator, controls, path.duration)
            other = replace(search, path=start, mesh=start.mesh, near=False, box=Box()).run()
        if other.estimate.cost > found.cost - 10 * found.target:
            break
        optimum = other
    return optimum
