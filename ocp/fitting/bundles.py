"""Trajectories that can be integrated side by side, such as those of a loss spectrum."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.fitting.experiment import Recipe
from ocp.statement.declarations import Array, Indices
from ocp.verification.playback import Player

_LARGEST = 1 << 15  # intervals of all the lanes of a bundle, which bounds the memory


@dataclass(frozen=True)
class Bundle:
    """Recipes that differ only in their parameters and held signals. Each is a lane."""

    recipes: list[Recipe]
    times: Array  # distinct and rising: every lane is wanted at each
    probes: Indices
    lane: Indices  # of each probe
    slot: Indices  # and its place in `times`

    @property
    def first(self) -> Recipe:
        return self.recipes[0]

    @cached_property
    def held(self) -> Array:
        return np.array([recipe.held for recipe in self.recipes])

    @cached_property
    def settings(self) -> tuple[list[dict[str, float]], Indices]:
        """The distinct sets of parameters, and which of them each lane has."""
        seen: dict[tuple[tuple[str, float], ...], int] = {}
        which = [seen.setdefault(tuple(x.parameters.items()), len(seen)) for x in self.recipes]
        return [dict(key) for key in seen], np.array(which)

    def vectors(self, player: Player, values: Mapping[str, float]) -> Array:
        """(set of parameters, stage, p)."""
        return np.array([player.vectors(dict(values) | own) for own in self.settings[0]])

    def rows(self, lane: Indices, stage: Indices, stages: int) -> Indices:
        """Where a lane's p is, once the first two axes of `vectors` are one."""
        return self.settings[1][lane] * stages + stage

    def signals_at(self, lane: Indices, times: Array, clock: float = 1.0) -> Array:
        """(point, signal), for a lane and a time at each point."""
        return self.first.signals_at(times, clock, self.held[lane])


def bundles_of(groups: Iterable[tuple[Recipe, Indices]], time: Array) -> list[Bundle]:
    """From each recipe with its probes, and the time of every probe."""
    alike: dict[Hashable, list[tuple[Recipe, Indices]]] = {}
    for recipe, own in groups:
        ramped = recipe.ramp and (id(recipe.ramp), np.isnan(recipe.held).tobytes())
        key = ramped, recipe.joints, recipe.signals, frozenset(time[own].tolist())
        alike.setdefault(key, []).append((recipe, own))
    found = []
    for members in alike.values():
        times = np.unique(time[members[0][1]])
        width = 1 + _LARGEST // (len(times) + len(members[0][0].breaks(times[-1])))
        for first in range(0, len(members), width):
            recipes, owns = zip(*members[first : first + width], strict=True)
            probes, lane = np.concatenate(owns), np.repeat(range(len(owns)), list(map(len, owns)))
            slot = np.searchsorted(times, time[probes])
            found.append(Bundle(list(recipes), times, probes, lane, slot))
    return found
