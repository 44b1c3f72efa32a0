"""Examine and judge many minima of one transcription at once, as each would be on its own."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from ocp.methods.answer import Answer
from ocp.methods.collocation.optimum import Optimum, Undone, replay_accuracy, undone
from ocp.methods.collocation.trust import Minimum
from ocp.numerics.polynomials import Piecewise
from ocp.numerics.stacks import part, stacked
from ocp.scheme.estimate import estimates
from ocp.scheme.formulation import Formulation
from ocp.scheme.mesh import Trajectory
from ocp.scheme.pontryagin import hamiltonian
from ocp.scheme.radau import Transcription
from ocp.verification.judge import judge
from ocp.verification.playback import Schedule


def checked(
    forms: Sequence[Formulation], scheme: Transcription, minima: Sequence[Minimum], tolerance: float
) -> tuple[list[Optimum], Answer | None]:
    """The optima, and the stack of their schedules and states if that could be played as one.

    If it could not, they have no verdicts yet.
    """
    form, iterate = Formulation.stack(forms), stacked([x.outcome.iterate for x in minima])
    path = scheme.unpack(iterate)
    found, verdicts = estimates(form, scheme, iterate, path, tolerance), []
    if not form.player.physics.moments.timed:
        schedule, states = undone(form, path)
        accuracy = replay_accuracy(scheme, path, np.array([e.target for e in found]))
        verdicts = judge(form.player, schedule, states, scheme.scales.state, accuracy)
    outlook = hamiltonian(form, scheme, iterate, path) if form.point.tied else None
    played, optima = bool(verdicts) and all(x.complete for x in verdicts), []
    for k, (own, minimum, e) in enumerate(zip(forms, minima, found, strict=True)):
        optimum = Optimum(own, scheme, minimum, path.part((k,)), e, verdicts[k] if played else None)
        known = _member(own, optimum.path, schedule, states, k) if played else None
        optima.append(optimum.knowing(known, outlook and part(outlook, (k,))))
    return optima, Answer(form.player, schedule, states, np.nan, np.nan) if played else None


def _member(
    form: Formulation, path: Trajectory, schedule: Schedule, states: list[Piecewise], k: int
) -> Undone:
    """What `undone` gives for one member. Its controls are seldom asked for."""
    breaks, alone = path.mesh.breaks, cache(lambda: undone(form, path)[0])
    joints = tuple(breaks[schedule.breaks.searchsorted(schedule.joints)].tolist())
    chosen = {name: float(np.asarray(x)[k]) for name, x in schedule.chosen.items()}
    own = Schedule(path.duration, breaks, lambda at: alone().controls(at), joints, chosen)
    return own, [Piecewise(breaks, x.series[k]) for x in states]
