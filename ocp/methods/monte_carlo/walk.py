"""The Monte-Carlo optimizer of Nuske, Tiesinga and Mathey, kept as a baseline.

Every move adds a Gaussian to all the unknowns of the schedule. A move that changes the objective
by x, in units of its value at t = 0, is accepted if x > 0, and otherwise with probability
exp(500 x). The best schedule is kept. Beyond the paper: a move is clipped to the control's bounds,
and where there are other conditions, a move that breaks them less always wins.

Each new best is played again by the accurate integrator, and only those values are reported.
"""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ocp.errors import InputError, SolveError
from ocp.interrupts import checkpoint, handled
from ocp.methods.answer import Answer, Improvement, Notice, played
from ocp.methods.collocation.sketch import first_sketch
from ocp.methods.monte_carlo.chain import BLOCK, Chain, Family
from ocp.numerics.polynomials import locate
from ocp.scheme.formulation import Formulation, formulate
from ocp.statement.declarations import Array
from ocp.statement.statement import Shape, Statement
from ocp.verification.playback import Player

PAPER_MOVES = 10**7
PAPER_SHAPE = Shape("steps", 8)
_START, _WIDTH = 1.1, 0.004  # the paper's, in units of the control's scale
_COLDNESS = 500.0
_MAX_DEGREE = 20


def monte_carlo(
    statement: Statement,
    moves: int,
    seed: int,
    degree: int | None,
    progress: Callable[[int, int], None] | None,
    deadline: float,
) -> Answer:
    began = time.perf_counter()
    form, family = _set_up(statement, degree)
    player, sign = Player(statement), -form.point.sign
    scale, best = _first_unknowns(form, family)
    value = player.objective(family.schedule(form, best))
    chain = Chain(form, family, player, best, value)
    history = [Improvement(0, time.perf_counter() - began, value)] if chain.feasible else []
    normal, uniform = (np.random.default_rng([seed, stream]) for stream in (0, 1))
    done, notices, examined = 0, [], best
    try:
        while done < moves:
            # Short at first, so that the history resolves the early gains.
            blocks = int(np.clip(done // (10 * BLOCK), 1, 100))
            count = min(blocks * BLOCK, moves - done)
            draws = np.zeros((-(-count // BLOCK) * BLOCK, len(best) + 1))
            draws[:count, :-1] = normal.standard_normal((count, len(best))) * (_WIDTH * scale)
            draws[:count, -1] = np.log1p(-uniform.random(count)) / _COLDNESS
            leader = chain.advance(draws)
            done += count
            if (leader != examined).any():
                examined, exact = leader, player.objective(family.schedule(form, leader))
                if chain.feasible and (not history or sign * exact > sign * history[-1].objective):
                    best = leader
                    history.append(Improvement(done, time.perf_counter() - began, exact))
                chain.calibrate(leader, exact)
            checkpoint()
            if progress:
                progress(done, moves)
            if done < moves and time.perf_counter() > deadline:
                message = f"the time ran out after {done:,} of {moves:,} moves."
                notices.append(Notice("accuracy", message))
                break
    except KeyboardInterrupt:
        if not history:
            raise
        handled()
        notices.append(Notice("interrupted", f"stopped after {done:,} of {moves:,} moves."))
    if not history:
        raise SolveError(
            "unverified",
            f"in {done:,} moves, Monte Carlo found no schedule that meets the conditions. "
            "Give it more steps or a guess that meets them, or use collocation.",
        )
    answer = played(player, family.schedule(form, best))
    knots = (answer.schedule.breaks * answer.schedule.duration).tolist() if degree is None else []
    return replace(answer, notices=notices, history=history, knots=knots)


def _set_up(statement: Statement, degree: int | None) -> tuple[Formulation, Family]:
    shape = statement.shape or PAPER_SHAPE
    for present, what in (
        (statement.stages, "stages"),
        (statement.choose, "parameters to choose"),
        (not statement.model._controls, "a model with no control"),
        (any(r.kind == "start" for r in statement.requirements), "conditions at the start"),
        (any(lower == upper for lower, upper in statement.limits.values()), "a held quantity"),
        (shape.kind == "exponential", "an exponential shape"),
        (shape.spacing == "free", "free spacing"),
    ):
        if present:
            raise InputError(f"monte-carlo does not take {what}. Use collocation.")
    if not statement.fixed_duration:
        raise InputError("monte-carlo needs a fixed duration. Give one, or use collocation.")
    for name, (lower, upper) in statement.reach.items():
        if lower == upper:
            raise InputError(
                f"monte-carlo cannot hit goal.reach.{name} exactly. "
                "Give it as min or max, or use collocation."
            )
    family = Family(shape.kind, shape.segments, shape.segments + (shape.kind == "linear"))
    if degree is not None:
        if degree > _MAX_DEGREE:
            raise InputError(f"polynomial: give a degree of at most {_MAX_DEGREE}, not {degree}.")
        shape = Shape("linear", PAPER_SHAPE.segments)  # like it, a polynomial never jumps
        family = Family("polynomial", shape.segments, degree + 1)
    return formulate(replace(statement, shape=shape)), family


def _first_unknowns(form: Formulation, family: Family) -> tuple[Array, Array]:
    """The scale of each unknown, and its value from the user's guess or else as in the paper."""
    guess, physics = first_sketch(form), form.player.physics
    declared = physics.constants(physics.vector(form.statement.values))[1][2]
    width = form.bounds[0, 1] - form.bounds[0, 0]
    scale = np.where(declared > 0, declared, np.where(width < np.inf, width, 1.0))
    places = (np.arange(16 * family.pieces) + 0.5) / (16 * family.pieces)
    level = np.where(declared > 0, _START * scale, guess.controls(np.zeros(1))[0])
    wanted = np.tile(form.clip(level, 0), (len(places), 1))
    if form.statement.guess:
        wanted = guess.trial().controls(places)
    weights = family.weights(*locate(np.linspace(0, 1, family.pieces + 1), places))
    unknowns = np.asarray(np.linalg.lstsq(weights, wanted, rcond=None)[0], float)
    if family.kind != "polynomial":
        unknowns = form.clip(unknowns, 0)
    return np.tile(scale, family.size), unknowns.ravel()
