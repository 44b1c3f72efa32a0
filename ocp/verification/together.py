"""Play a stack of schedules at once, each on its own problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ocp.numerics.integrator import Run, in_suitable_order
from ocp.numerics.polynomials import locate
from ocp.numerics.stacks import Member
from ocp.statement.declarations import Array
from ocp.verification.playback import Player, Schedule, Shot


@dataclass(frozen=True)
class Schedules(Schedule):
    """The members share their places, and so their breaks, but reach them at different times."""

    clock: Array = field(kw_only=True)  # (member, break)

    def times(self, places: Array) -> Array:
        segments, sigma = locate(self.breaks, places)
        return self.clock[:, segments] * (1 - sigma) + self.clock[:, segments + 1] * sigma


class Players(Player):
    """The model must not hold the time, since each member would have events of its own."""

    def __init__(self, members: Sequence[Player]) -> None:
        self.statement, self.physics = members[0].statement, members[0].physics
        self._members, self._vectors = members, dict[object, Array]()

    def part(self, member: Member) -> Player:
        return self._members[member[0]]

    def vectors(self, chosen: Mapping[str, float], shot: Shot = ()) -> Array:
        values = np.reshape([*chosen.values()], (len(chosen), len(self._members))).T
        if (key := (tuple(shot), values.tobytes())) not in self._vectors:
            each = zip(self._members, values.tolist(), strict=True)
            self._vectors[key] = np.array(
                [x.vectors(dict(zip(chosen, own, strict=True)), shot) for x, own in each]
            )
        return self._vectors[key]

    def asked(self) -> Array:
        return np.array([member.asked() for member in self._members])

    def replay(
        self, schedule: Schedule, shot: Shot, accuracy: Array, sizes: Array, restarts: Array | None
    ) -> Run:
        """On common steps that are short enough for all. Stiff equations leave it incomplete."""
        assert restarts is None
        breaks, each = schedule.breaks, accuracy[:, None]
        p = self.vectors(schedule.chosen, shot)[:, schedule.stage(breaks[:-1])].swapaxes(0, 1)
        widths, inputs = np.diff(schedule.times(breaks)).T, schedule.inputs(breaks)

        def attempt(columns: int, pace: float, _: bool) -> Run:
            steps = int(min(pace, 20) * (len(breaks) + 10))
            states = self.physics.integrator(columns).run_together(
                breaks, lambda *at: inputs(*at)[:, 0], p, each * sizes, each, steps, widths
            )
            if states is None:
                return Run(breaks[:1], np.zeros(0), np.zeros(1, np.intp), False, laboured=True)
            return Run(breaks, states, np.arange(len(breaks)), True)

        return in_suitable_order(attempt, len(breaks), accuracy.min(), False)
