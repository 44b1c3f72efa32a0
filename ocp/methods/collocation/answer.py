"""From an optimum to an answer: its warnings, its shape's table, costates and sensitivities."""

import numpy as np

from ocp.methods.answer import Answer, Notice
from ocp.methods.collocation.jumps import check_jumps
from ocp.methods.collocation.optimum import Optimum
from ocp.methods.collocation.sensitivity import sensitivities
from ocp.scheme.mesh import begins
from ocp.statement.declarations import Array
from ocp.verification.playback import Player


def from_optimum(optimum: Optimum, tolerance: float, player: Player | None = None) -> Answer:
    """`player` is that of the problem as it was asked, which a simple shape may have answered."""
    check_jumps(optimum)
    form, path, (schedule, states) = optimum.form, optimum.path, optimum.undone
    physics, player = form.player.physics, player or form.player

    def costates(places: Array) -> Array:
        assert path.costate is not None
        vectors = (player.vectors(schedule.chosen, shot)[0] for shot in form.statement.shots())
        starts = np.concatenate([physics.numbers(p) for p in vectors])
        x = np.where(form.point.log, starts * np.exp(path.state(places)), 1)
        # For a robust goal, the same change is made to every shot.
        total: Array = (path.costate(places) / x).reshape(len(places), len(states), -1).sum(axis=1)
        return total * form.point.sign * (optimum.objective if form.log_cost else 1.0)

    shaped = any(stage.shape for stage in player.statement.phases)
    return Answer(
        *(player, schedule, states, optimum.objective, optimum.error),
        *(_notices(optimum, tolerance), costates, lambda: sensitivities(optimum)),
        knots=(path.mesh.piece_ends * path.duration).tolist() if shaped else [],
        time_constants=_time_constants(optimum) if shaped else {},
    )


def _time_constants(optimum: Optimum) -> dict[str, list[float | None]]:
    """By control, one for each piece. It is None where the piece is no exponential."""
    path, found = optimum.path, dict[str, list[float | None]]()
    mesh, firsts = path.mesh, begins(path.mesh.piece)
    for k, own in enumerate(optimum.form.point.controls):
        for j, u in enumerate(own):
            for piece in np.flatnonzero(mesh.phase[firsts] == k) if u.seed else ():
                length = np.diff(mesh.piece_ends)[piece] * path.duration
                rate = path.control.series[firsts, 0, j][piece] or 1e-15  # a line
                found.setdefault(u.name, [None] * int(firsts.sum()))[piece] = float(length / rate)
    return found


def _notices(optimum: Optimum, tolerance: float) -> list[Notice]:
    form, e, notices = optimum.form, optimum.estimate, []
    if optimum.error > tolerance:
        rough = "" if optimum.settled else " Parts of the schedule may be less exact than that."
        message = (
            f"the tolerance {tolerance:.0e} was not reached. "
            f"The objective's estimated relative error is {optimum.error:.1e}.{rough}"
        )
        notices.append(Notice("accuracy", message))
    if optimum.idle.any() and any(r.key for r in form.statement.requirements):
        message = (
            "a control has no direct effect on the objective, so other schedules may do as well. "
            "To choose among them, make the objective a condition and optimise something else."
        )
        notices.append(Notice("not_unique", message))
    if e.vanishes and abs(optimum.objective) > 1e-15 * e.size:
        message = (
            f"the objective is zero to within {abs(optimum.objective) + optimum.error * e.size:.0e}"
            ", so the error given is relative to its scale and not to itself. If it is meant to be "
            "tiny but positive, declare its state with log=True."
        )
        notices.append(Notice("accuracy", message))
    if not optimum.open_loop:
        message = (
            "the system is so unstable that any error grows without feedback. The schedule was "
            "verified piece by piece, and cannot be played open loop."
        )
        notices.append(Notice("unstable", message))
    for (name, ends), s, bounds in zip(
        form.statement.choose.items(), optimum.path.statics, form.static_bounds.T, strict=True
    ):
        for side in np.flatnonzero((np.abs(s - bounds) < 1e-7) & (ends[0] < ends[1])):
            value = f"{ends[side]:.6g} {form.statement.model._parameters[name].unit}".strip()
            message = f"{name} ends on its {('min', 'max')[side]}, {value}. It would go further."
            notices.append(Notice("bound", message))
    return notices
