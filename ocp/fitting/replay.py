"""Play every shot through the user's own model, as `ocp simulate` would.

This shares neither the variational equations nor their steps with the search, so it can judge it.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ocp.errors import SolveError
from ocp.fitting.experiment import Experiment
from ocp.methods.answer import Answer, Notice
from ocp.result.notices import outside, survey, validity
from ocp.statement.declarations import Array
from ocp.verification.judge import breaches
from ocp.verification.playback import Player, Schedule

_EVEN = np.linspace(0, 1, 9)  # more places at which to look for an excursion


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
    for recipe, own in probes.by_recipe:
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
            found = _invalid(player, schedule, table.notes, notices)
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
    player: Player, schedule: Schedule, notes: Array, known: Mapping[str, Notice]
) -> dict[str, Notice]:
    """Finding the time of a warning is costly, so it is done once for each."""
    model = player.physics.model
    codes = {notice.code for notice in known.values()}
    if not any(
        len(outside(rule, series)) and (i >= len(model._validity) or rule.code not in codes)
        for i, (rule, series) in enumerate(zip(player.physics.rules, notes.T, strict=False))
    ):
        return {}
    answer = Answer(player, schedule, [player.follow(schedule)], np.nan, np.nan)
    return {notice.code: notice for notice in validity(answer, survey(answer))}
