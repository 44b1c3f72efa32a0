"""Play every shot through the user's own model, as `ocp simulate` would.

This shares neither the variational equations nor their steps with the search, so it can judge it.
Shots that differ only in their settings are played side by side, and one that may earn a new
warning is played again on its own.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ocp.errors import SolveError
from ocp.fitting.bundles import Bundle, bundles_of
from ocp.fitting.experiment import Experiment, Inversion
from ocp.methods.answer import Answer, Notice
from ocp.numerics.integrator import Run
from ocp.numerics.polynomials import Piecewise
from ocp.result.notices import outside, survey, validity
from ocp.statement.declarations import Array, Indices, Mask
from ocp.verification.judge import breaches
from ocp.verification.physics import Values
from ocp.verification.playback import ACCURATE, Player, Schedule

_EVEN = np.linspace(0, 1, 9)  # more places at which to look for an excursion
_COLUMNS = 5  # of the extrapolation, whose steps are short since it stops at all those
_ABREAST = 24  # lanes on common steps: more of them save calls, but all wait for the hardest
_SHORT = 0.05  # a step's change in a state, over its range
_SPARE = 60  # steps, beyond four for each interval, after which lanes are played one by one


def replay(experiment: Experiment, values: Mapping[str, float]) -> tuple[Array, list[Notice]]:
    """The model at each datum, and its own warnings, each for the first shot that earns it."""
    statement, probes = experiment.statement, experiment.probes
    # A shot may end before the later stages begin.
    players = [
        Player(replace(statement, stages=statement.stages[: i + 1]))
        for i in range(len(statement.phases))
    ]
    columns = np.array([players[0].physics.column[name] for name in probes.names])
    model, notices = np.zeros(len(probes.time)), dict[str, Notice]()
    doubts: dict[int, set[str]] = {}  # by the first probe of each recipe that has been played
    for bundle in bundles_of(probes.by_recipe, probes.time):
        player = players[np.searchsorted(bundle.first.joints, bundle.times[-1], "right")]
        if len(bundle.recipes) > 1 and (played := _side_by_side(player, bundle, values)):
            quantities, suspected = played
            wanted = columns[probes.quantity[bundle.probes]]
            model[bundle.probes] = quantities[bundle.slot, bundle.lane, wanted]
            firsts = bundle.probes[np.searchsorted(bundle.lane, range(len(suspected)))]
            doubts.update(zip(firsts.tolist(), suspected, strict=True))
    for recipe, own in probes.by_recipe:
        if own[0] in doubts and doubts[own[0]] <= notices.keys():
            continue
        last = own[np.argmax(probes.time[own])]
        duration = probes.time[last] or 1e-100
        shot = experiment.datasets[experiment.dataset[last]].place(experiment.row[last])
        player = players[np.searchsorted(recipe.joints, duration, "right")]
        schedule = recipe.schedule(player, duration, dict(values) | recipe.parameters)
        stops = probes.time[own] / duration
        places = np.unique(np.concatenate([schedule.breaks, stops, _EVEN]))
        try:
            run = player.run(schedule, edges=places)
            y = run.states[run.edges]
            table = player.evaluate(schedule, y, places)
            found = _invalid(player, schedule, places, run, table.notes, notices)
        except SolveError as error:
            raise SolveError(
                error.reason, f"with the fitted values, {shot}: {error.message}"
            ) from None
        model[own] = table.quantities[np.searchsorted(places, stops), columns[probes.quantity[own]]]
        for breach in breaches(player, schedule, y, places, values=table):
            found[breach.requirement.label] = Notice("limit", breach.message)
        for key, notice in found.items():
            notices.setdefault(key, replace(notice, message=f"{shot}: {notice.message}"))
    return model, list(notices.values())


def _side_by_side(
    player: Player, bundle: Bundle, values: Mapping[str, float]
) -> tuple[Array, list[set[str]]] | None:
    """The quantities by (time, lane), and the warnings that each lane may earn."""
    physics, recipe, lanes = player.physics, bundle.first, len(bundle.recipes)
    end = bundle.times[-1] or 1e-100
    edges = np.unique(np.concatenate([recipe.breaks(end), bundle.times, end * _EVEN]))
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

    initial = np.abs([physics.numbers(own[0]) for own in vectors])[bundle.settings[1]]
    tolerance = ACCURATE * np.where(physics.log, 1.0, np.where(initial == 0, 1e-6, initial))
    parts = []
    for first in range(0, lanes, _ABREAST):
        own = slice(first, first + _ABREAST)
        given = partial(inputs, own), p[rows[:-1, own]], tolerance[own], ACCURATE
        part = physics.integrator(_COLUMNS).run_together(edges, *given, _SPARE + 4 * len(edges))
        if part is None:
            return None
        parts.append(part)
    y = np.concatenate(parts, axis=1)
    y, u = (x.reshape(rows.size, x.shape[2]) for x in (y, u))
    flat = physics.evaluate(y, u, edges.repeat(lanes), p[rows.ravel()])
    table = Values(*(x.reshape(*rows.shape, x.shape[1]) for x in flat))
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
        yield key, ((series < rule.lower) | (series > rule.upper)).any(axis=0)
    for r, (lower, upper) in zip(
        player.statement.requirements, ends.transpose(1, 2, 0), strict=True
    ):
        q = table.quantities[..., physics.column[r.name]]
        if r.kind == "rate":
            met = np.abs(np.diff(q, axis=0)) <= upper * np.diff(times)[:, None]
        else:
            q = q[stage == r.stage][{"start": slice(1), "reach": slice(-1, None)}.get(r.kind, ...)]
            met = np.maximum(lower - q, q - upper) <= 1e-12 * np.abs(q)
        yield r.label, ~met.all(axis=0)


def _invalid(
    player: Player,
    schedule: Schedule,
    places: Array,
    run: Run,
    notes: Array,
    known: Mapping[str, Notice],
) -> dict[str, Notice]:
    """Finding the time of a warning is costly, so it is done once for each."""
    model = player.physics.model
    codes = {notice.code for notice in known.values()}
    if not any(
        len(outside(rule, series)) and (i >= len(model._validity) or rule.code not in codes)
        for i, (rule, series) in enumerate(zip(player.physics.rules, notes.T, strict=False))
    ):
        return {}
    answer = Answer(player, schedule, [_between(player, schedule, places, run)], np.nan, np.nan)
    return {notice.code: notice for notice in validity(answer, survey(answer))}


def _between(player: Player, schedule: Schedule, places: Array, run: Run) -> Piecewise:
    """The state at all times. If the run's steps are short, Hermite's cubics join them."""
    y, breaks = run.states, run.times / schedule.duration
    breaks[run.edges] = places
    if (np.abs(np.diff(y, axis=0)) > _SHORT * np.ptp(y, axis=0)).any() or not np.diff(breaks).all():
        return player.follow(schedule)
    left, right = (
        player.evaluate(schedule, states, at).rates * np.diff(run.times)[:, None] / 2
        for states, at in ((y[:-1], breaks[:-1]), (y[1:], np.nextafter(breaks[1:], 0)))
    )
    mean, rise = (y[1:] + y[:-1]) / 2, (y[1:] - y[:-1]) / 2
    second, third = (right - left) / 8, ((right + left) / 2 - rise) / 8
    return Piecewise(breaks, np.stack([mean - second, rise - third, second, third], axis=1))
