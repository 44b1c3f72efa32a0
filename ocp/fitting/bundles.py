"""Trajectories that can be integrated side by side, such as those of a loss spectrum."""

import itertools
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.fitting.experiment import Recipe
from ocp.statement.declarations import Array, Indices
from ocp.verification.playback import Player

_LARGEST = 1 << 15  # intervals of all the lanes of a bundle, which bounds the memory
_POOLED = 8  # lanes, and times, up to which needless stops cost less than separate calls

Group = tuple[Recipe, Indices]  # a recipe, and its probes


@dataclass(frozen=True)
class Bundle:
    """Recipes that differ only in their parameters and held signals. Each is a lane."""

    recipes: list[Recipe]
    times: Array  # distinct and rising: every lane stops at each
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


def bundles_of(groups: Iterable[Group], time: Array, pooled: bool = True) -> list[Bundle]:
    """`time` is that of every probe. If `pooled`, a lane may stop where only others need to."""
    kinds: dict[Hashable, dict[frozenset[float], list[Group]]] = {}
    for recipe, own in groups:
        ramped = recipe.ramp and (id(recipe.ramp), np.isnan(recipe.held).tobytes())
        alike = kinds.setdefault((ramped, recipe.joints, recipe.signals), {})
        alike.setdefault(frozenset(time[own].tolist()), []).append((recipe, own))
    found = []
    sets = (_pooled(alike) if pooled else alike.items() for alike in kinds.values())
    for wanted, members in itertools.chain.from_iterable(sets):
        times = np.array(sorted(wanted))
        width = 1 + _LARGEST // (len(times) + len(members[0][0].breaks(times[-1])))
        for first in range(0, len(members), width):
            recipes, owns = zip(*members[first : first + width], strict=True)
            probes, lane = np.concatenate(owns), np.repeat(range(len(owns)), list(map(len, owns)))
            slot = np.searchsorted(times, time[probes])
            found.append(Bundle(list(recipes), times, probes, lane, slot))
    return found


def _pooled(
    by_times: Mapping[frozenset[float], list[Group]],
) -> list[tuple[frozenset[float], list[Group]]]:
    """Join small sets of lanes that end at neighbouring times."""
    pools: list[tuple[frozenset[float], list[Group]]] = []
    for times in sorted(by_times, key=max):
        members = by_times[times]
        if pools and max(len(pools[-1][0] | times), len(pools[-1][1] + members)) <= _POOLED:
            before, others = pools.pop()
            times, members = before | times, others + members
        pools.append((times, members))
    return pools
