"""Play every shot through the user's own model, as `ocp simulate` would.

This shares neither the variational equations nor their steps with the search, so it can judge it.
Shots that differ only in their settings are played side by side, and one that may earn a new
warning is played again on its own.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ocp.errors import SolveError
from ocp.fitting.abreast import EVEN, play_abreast
from ocp.fitting.bundles import bundles_of
from ocp.fitting.experiment import Experiment
from ocp.methods.answer import Answer, Notice
from ocp.numerics.integrator import Run
from ocp.numerics.polynomials import Piecewise
from ocp.result.notices import outside, survey, validity
from ocp.statement.declarations import Array
from ocp.verification.judge import breaches
from ocp.verification.playback import Player, Schedule

_SHORT = 0.05  # a step's change in a state, over its range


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
    for bundle in bundles_of(probes.by_recipe, probes.time, pooled=False):
        player = players[np.searchsorted(bundle.first.joints, bundle.times[-1], "right")]
        if len(bundle.recipes) > 1 and (played := play_abreast(player, bundle, values)):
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
        places = np.unique(np.concatenate([schedule.breaks, stops, EVEN]))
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
