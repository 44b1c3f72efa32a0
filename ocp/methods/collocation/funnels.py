"""Bend a guess so that it leaves a control's given start, and gets to its given end, in time.

A field may be parked so far from its resonance that it has no effect. A guess that ignored this
would break its rate so badly that the solver would mend that first, by staying where it is parked.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocp.statement.declarations import Array
from ocp.verification.playback import Player

_PACE = 0.95  # of the rate limit


@dataclass(frozen=True)
class Funnel:
    """A control must be within an interval at one end of a stage, and can move only so fast."""

    control: int
    stage: int
    joint: int  # the number of that end, among those of all stages
    lower: float
    upper: float
    speed: float

    def travel(self, u: Array) -> float:
        """The time that it takes from or to these controls."""
        return float(
            max(self.lower - u[self.control], u[self.control] - self.upper, 0) / self.speed
        )


def funnels_of(player: Player, near: Array) -> Iterator[Funnel]:
    """From the user's conditions on the controls and on what stands for them.

    `near` are controls at which the model works.
    """
    physics, y, t = player.physics, np.zeros((2, len(player.physics.states))), np.zeros(2)
    given = [r for r in player.statement.requirements if r.key]
    for pin in (r for r in given if r.kind in ("start", "reach")):
        for j in (j for j in range(len(near)) if pin.name in physics.stand_ins(j)):
            p, ends = player.vectors({})[pin.stage], np.array([pin.lower, pin.upper])
            known = np.where(np.isfinite(ends), ends, ends[::-1])
            u = player.controls_for(pin.name, known, y, np.array([near, near]), t, p)
            values = physics.evaluate(y, np.array([u[0], near]), t, p).quantities
            slopes = (values[1] - values[0]) / (near - u[0])[j]
            speeds = {
                r.name: _PACE * r.upper / abs(slopes[physics.column[r.name]])
                for r in given
                if (r.kind, r.stage) == ("rate", pin.stage)
                and physics.on_control[physics.column[r.name], j]
            }
            tightest = min(speeds, key=speeds.__getitem__, default=pin.name)
            # The speed of what also moves with the state is known only at the start. That will do
            # to get in from afar, but would spoil a guess that is near already.
            there, here = np.abs(values[:, physics.column[tightest]])
            wanted = tightest in physics.stand_ins(j) or there > 2 * here
            sides = np.where(np.isfinite(ends), u[:, j], ends * slopes[physics.column[pin.name]])
            if wanted and 0 < speeds.get(tightest, 0) < np.inf and not np.isnan(sides).any():
                joint = pin.stage + (pin.kind == "reach")
                yield Funnel(j, pin.stage, joint, sides.min(), sides.max(), speeds[tightest])


def reachable(funnels: tuple[Funnel, ...], joints: Array, times: Array, controls: int) -> Array:
    """(end, time, control): the values that all funnels allow. `joints` are the stages' ends."""
    found = np.tile([[[-np.inf]], [[np.inf]]], (1, len(times), controls))
    for x in funnels:
        inside = np.searchsorted(joints[1:-1], times, "right") == x.stage
        way = np.where(inside, x.speed * np.abs(times - joints[x.joint]), np.inf)
        lower, upper = found[..., x.control]
        lower[:], upper[:] = np.maximum(lower, x.lower - way), np.minimum(upper, x.upper + way)
    return found
