"""Shooting: find the extremal, and put it through the same checks as any other answer."""

import numpy as np

from ocp.errors import InputError
from ocp.methods.collocation.optimum import Optimum
from ocp.methods.collocation.refinement import refine
from ocp.methods.collocation.rounds import examined
from ocp.methods.collocation.sketch import first_sketch
from ocp.methods.collocation.starts import starts
from ocp.methods.collocation.trial import first_mesh, following
from ocp.methods.collocation.trust import Minimum
from ocp.methods.collocation.tuning import TUNING
from ocp.methods.shooting.extremals import Extremals, fail
from ocp.scheme.formulation import formulate
from ocp.scheme.point import AFFINE
from ocp.scheme.radau import Transcription
from ocp.scheme.scaling import measure
from ocp.solvers.newton import newton
from ocp.solvers.nlp import Outcome
from ocp.statement.statement import Statement


def _refuse(cause: str) -> InputError:
    return InputError(f"shooting cannot solve this problem: {cause}. Use collocation.")


def shoot(statement: Statement, tolerance: float, deadline: float) -> Optimum:
    kinds = {r.kind for r in statement.requirements}
    for present, cause in (
        (statement.stages, "it has stages"),
        (statement.choose, "it has parameters to choose"),
        (not statement.model._controls, "its model has no control"),
        (not statement.fixed_duration, "its duration is free"),
        (statement.reach, "it has final conditions"),
        ("start" in kinds, "it has conditions at the start"),
        (statement.limits or statement.rates or statement.model._limits, "it has limits"),
        (statement.shape, "it has a shape"),
        (statement.robust, "it is robust"),
    ):
        if present:
            raise _refuse(cause)
    form = formulate(statement)
    if (form.point.kinds == AFFINE).any():
        raise _refuse("a control enters linearly, so H_v = 0 does not determine it")
    guess = next(starts(first_sketch(form)))
    first = measure(form, guess.mesh, guess)
    extremals = Extremals(form, first)
    unknowns = extremals.aim(guess.control(np.zeros(1))[0], deadline)

    run = extremals.run(unknowns, np.linspace(0, statement.duration[0], 9))[0]
    mesh = first_mesh(
        following(form, guess), run.times / run.times[-1], run.states[:, : form.point.ny]
    )
    for _ in range(12):
        path = extremals.on(mesh, unknowns)
        scheme = Transcription(form, mesh, measure(form, mesh, path, first))
        iterate, data = scheme.pack(form, path), scheme.data(form, TUNING.penalty)
        minimum = Minimum(Outcome(iterate, iterate, True), data, 0 * iterate.w)
        optimum = examined(form, scheme, minimum, tolerance)
        e = optimum.estimate
        if e.gain.sum() > TUNING.loosest * e.size:
            raise fail("found an extremal along which another control would do better")
        if optimum.settled and not (optimum := optimum.judged()).objection(tolerance):
            if newton(scheme.nlp, data, iterate) is None:
                raise fail("found an extremal that is not a strict minimum")
            return optimum
        mesh = refine(optimum, e.excess * (1e3 if optimum.settled else 1))
    raise fail("found an extremal whose replay does not agree with it")
