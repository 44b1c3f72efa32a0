"""Replay the lanes of a bundle side by side, by the method and to the accuracy of a single shot."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from ocp.fitting.bundles import Bundle
from ocp.fitting.experiment import Inversion
from ocp.numerics.lanes import LANES
from ocp.statement.declarations import Array, Indices, Mask
from ocp.verification.physics import Values
from ocp.verification.playback import ACCURATE, Player

EVEN = np.linspace(0, 1, 9)  # more places at which to look for an excursion
_COLUMNS = 5  # of the extrapolation, whose steps are short since it stops at all those
_ABREAST = LANES  # lanes on common steps: more of them save calls, but all wait for the hardest
_SPARE = 60  # steps, beyond four for each interval, after which lanes are played one by one


def play_abreast(
    player: Player, bundle: Bundle, values: Mapping[str, float]
) -> tuple[Array, list[set[str]]] | None:
    """The quantities by (time, lane), and the warnings that each lane may earn.

    It is None if a lane is stiff or blows up.
    """
    physics, recipe, lanes = player.physics, bundle.first, len(bundle.recipes)
    end = bundle.times[-1] or 1e-100
    edges = np.unique(np.concatenate([recipe.breaks(end), bundle.times, end * EVEN]))
    stage = np.searchsorted(recipe.joints, edges, "right")
    vectors = bundle.vectors(player, values)
    rows = bundle.rows(np.arange(lanes)[None], stage[:, None], vectors.shape[1])  # (edge, lane)
    p = vectors.reshape(-1, vectors.shape[-1])
    invert = Inversion(player, recipe.signals, p)

    def controls(edge: Indices, times: Array) -> Array:
        """(time, lane, control), with the parameters that hold after these edges."""
        signals = bundle.signals_at(np.tile(np.arange(lanes), len(times)), times.repeat(lanes))
        return invert(signals, rows[edge].ravel()).reshape(len(times), lanes, -1)

    u = controls(np.arange(len(edges)), edges)

    def inputs(own: slice, interval: Indices, sigma: Array) -> Array:
        if not recipe.ramp:
            return u[interval[0], own, None]
        left, right = edges[interval[0] : interval[0] + 2]
        times = np.minimum(left + (right - left) * sigma[0], np.nextafter(right, 0))
        return controls(interval.repeat(len(times)), times).transpose(1, 0, 2)[own]

    tolerance = ACCURATE * np.array([player.sizes(own[0]) for own in vectors])[bundle.settings[1]]
    integrator, parts = physics.integrator(_COLUMNS), []
    for first in range(0, lanes, _ABREAST):
        own = slice(first, first + _ABREAST)
        given = partial(inputs, own), p[rows[:-1, own]], tolerance[own], ACCURATE
        part = integrator.run_together(edges, *given, _SPARE + 4 * len(edges))
        if part is None:
            return None
        parts.append(part)
    y = np.concatenate(parts, axis=1)
    table = physics.evaluate(y, u, edges[:, None], p[rows])
    ends = np.array([player.intervals(dict(values) | own) for own in bundle.settings[0]])
    suspected: list[set[str]] = [set() for _ in range(lanes)]
    for key, failing in _doubts(player, table, edges, stage, ends[bundle.settings[1]]):
        for lane in np.flatnonzero(failing).tolist():
            suspected[lane].add(key)
    return table.quantities[np.searchsorted(edges, bundle.times)], suspected


def _doubts(
    player: Player, table: Values, times: Array, stage: Indices, ends: Array
) -> Iterator[tuple[str, Mask]]:
    """The key of each warning, and the lanes that would earn it if no slack were allowed."""
    physics = player.physics
    for i, rule in enumerate(physics.rules):
        series = table.notes[..., i]
        key = rule.code if i < len(physics.model._validity) else ""  # no warning settles a refusal
        yield key, np.asarray(((series < rule.lower) | (series > rule.upper)).any(axis=0))
    for r, (lower, upper) in zip(
        player.statement.requirements, ends.transpose(1, 2, 0), strict=True
    ):
        q = table.quantities[..., physics.column[r.name]]
        if r.kind == "rate":
            met = np.abs(np.diff(q, axis=0)) <= upper * np.diff(times)[:, None]
        else:
            q = q[stage == r.stage][{"start": slice(1), "reach": slice(-1, None)}.get(r.kind, ...)]
            met = np.maximum(lower - q, q - upper) <= 1e-12 * np.abs(q)
        yield r.label, np.asarray(~met.all(axis=0))
