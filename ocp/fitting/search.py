"""Find the least sum of squares from a start that may be far off.

1. Descend from the start at a loose tolerance. If the model blows up before some shots, fit those
   that it reaches, and go on from there.
2. If the result looks like a false minimum, try again: from the strongest line of a scan; on
   ever longer stretches of time, which keeps an oscillation in phase; in logarithms, which
   straighten the valley of a product; and from the best of many starts around the first.
3. Polish the best at full accuracy.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ocp.fitting.diagnosis import is_open, is_poor
from ocp.fitting.experiment import Experiment, Probes
from ocp.fitting.levenberg import Point, descend
from ocp.fitting.prediction import Predictor
from ocp.fitting.statistics import rank, turns
from ocp.fitting.unknowns import Unknowns
from ocp.statement.declarations import Array, Mask
from ocp.verification.playback import ACCURATE, Player

ROUGH, FINE = 1e-7, 1e-11  # the error allowed in a step of the integration
_OFFSETS = {ROUGH: 1e-4, FINE: 1e-8, ACCURATE: 1e-8}  # at which a descent ends, over |r|
_EVALUATIONS = 100  # of a descent, for each unknown and one more
_SURVEYED = 12  # trajectories, at most, on which other starts are tried
_WORK = 100  # extra steps that any trial may take, and then four times those of the start
_CONFIRMED = 2  # other starts that end at the best minimum, after which no more are tried
_FEWEST, _MOST = 2, 2000  # times, between which a model is checked for outpacing them
_UNEVEN = np.array([0, 0.13, 0.29, 0.41, 0.58, 0.71, 0.87])  # of a gap, so that no period fits
_ALIKE = 4.0  # a difference of chi^2 by which the data do not tell two minima apart
_KNOWN = 0.2  # by which a frequency may differ from its start, and still be the one that was meant
_SPAN = np.log(10)  # other starts lie within this logarithm of the first


@dataclass(frozen=True)
class Objective:
    """The residuals of an experiment as a function of z."""

    player: Player
    unknowns: Unknowns
    experiment: Experiment
    differences: bool = False  # in place of the variational equations, which miss a jump
    careful: bool = False  # with the integrator of the replay, which misses less between its steps
    work: float = np.inf  # extra steps, after which a trajectory counts as blown up

    def where(self, kept: Mask) -> "Objective":
        return replace(self, experiment=self.experiment.where(kept))

    def noise(self, accuracy: float) -> float:
        """The error in |r| of an integration."""
        return accuracy * float(np.linalg.norm(self.experiment.scale))

    def predictor(self, accuracy: float, near: Array) -> Predictor:
        # A state that is not a logarithm needs more digits to give its smallest relative datum.
        data, span = self.experiment, 1.0
        for i in np.unique(data.probes.quantity[data.logarithmic]):
            own = data.value[data.logarithmic & (data.probes.quantity == i)]
            span = min(span, own.min() / own.max())
        by_state = np.where(self.player.physics.log, accuracy, max(accuracy * span, 1e-15))
        careful = self.careful or self.differences
        return Predictor(
            self.player, self.unknowns, data.probes, by_state, near, careful, self.careful
        )

    def residuals(self, accuracy: float, near: Array) -> Callable[[Array], Array]:
        predict = self.predictor(accuracy, near)
        return lambda z: self.experiment.residuals(predict(z, False, self.work).values)[0]

    def points(self, accuracy: float, near: Array) -> Callable[[Array], Point]:
        predict, bounds = self.predictor(accuracy, near), self.unknowns.bounds
        precise = self.residuals(min(accuracy, FINE), near) if self.differences else None

        def evaluate(z: Array) -> Point:
            prediction = predict(z, work=self.work)
            r, slope = self.experiment.residuals(prediction.values)
            point = Point(z, r, prediction.derivatives * slope[:, None], bounds)
            if precise and point.cost < np.inf:
                return replace(point, jacobian=self.differenced(precise, point))
            return point

        return evaluate

    def differenced(self, residuals: Callable[[Array], Array], point: Point) -> Array:
        """The Jacobian by central differences."""
        columns = []
        for j, step in enumerate(np.diag(self._increments(point))):
            back, ahead = np.clip([point.z - step, point.z + step], *point.bounds)
            columns.append((residuals(ahead) - residuals(back)) / (ahead - back)[j])
        return np.array(columns).T

    def is_smooth(self, point: Point) -> bool:
        """Whether a difference along one oblique direction confirms the derivatives."""
        residuals, step = self.residuals(ROUGH / 100, point.z), self._increments(point)
        step = step / np.sqrt(1 + np.arange(len(step)))

        def miss(step: Array) -> float:
            back, ahead = np.clip([point.z - step, point.z + step], *point.bounds)
            change = residuals(ahead) - residuals(back)
            return float(np.linalg.norm(change - point.jacobian @ (ahead - back)))

        if not (first := miss(step)) > 2e-2 * point.norms @ step + self.noise(ROUGH) / 10:
            return True
        # Beside a narrow line it is the curvature, which falls faster than the step does.
        return miss(step / 100) < first / 1000

    def pace(self, z: Array) -> float:
        """How often the model turns between two shots, on its best sampled course.

        From 1 on, other frequencies pass through the same data.
        """
        probes = self.experiment.probes
        recipe, own = max(probes.by_recipe, key=lambda group: len(set(probes.time[group[1]])))
        times = np.unique(probes.time[own])
        if not _FEWEST + 2 * len(recipe.breaks(times[-1])) <= len(times) <= _MOST:
            return 0.0  # it may follow a ramp that turns as often
        fine = (times[:-1, None] + np.diff(times)[:, None] * _UNEVEN).ravel()
        measured = np.unique(probes.quantity[own])
        quantity, time = measured.repeat(len(fine)), np.tile(fine, len(measured))
        between = Probes([recipe], probes.names, 0 * quantity, quantity, time)
        values = Predictor(self.player, self.unknowns, between, 1e-5, z)(z, False).values
        return max(map(turns, values.reshape(len(measured), -1))) / (len(times) - 1)

    def _increments(self, point: Point) -> Array:
        sizes = self.unknowns.sizes(point.z)
        steps = np.minimum(np.where(sizes > 0, sizes, np.inf), self.noise(1.0) / point.norms)
        return 1e-4 * np.where(steps < np.inf, steps, 1.0)

    def descend(self, z: Array, accuracy: float = ROUGH, evaluations: int | None = None) -> Point:
        evaluate = self.points(accuracy, z)
        if (point := evaluate(z)).cost == np.inf:
            return point
        evaluations = evaluations or _EVALUATIONS * (1 + len(z))
        box, noise = self.unknowns.box, self.noise(accuracy)
        return descend(evaluate, point, box, _OFFSETS[accuracy], noise, evaluations)


def search(objective: Objective) -> Point:
    """A rough minimum. Its cost is infinite if no values that were tried reach every shot."""
    start = objective.unknowns.start
    # Values that make the equations far stiffer than at the start cost dearly. If they are right,
    # the polish goes on to them, since it has no such limit.
    first = objective.predictor(ROUGH, start)(start, derivatives=False)
    objective = replace(objective, work=_WORK + 4 * first.work)
    best, confirmed = _advance(objective, start), 0

    def strangeness(point: Point) -> float:
        """0 for a frequency that the shots resolve. One that the user started from goes first."""
        if (pace := objective.pace(point.z)) < 1:
            return 0.0
        return -1.0 if abs(objective.pace(start) / pace - 1) < _KNOWN else pace

    def accepted() -> bool:
        if best.cost == np.inf or is_poor(objective.experiment, best) or strangeness(best) > 0:
            return False
        return confirmed >= _CONFIRMED or not is_open(
            objective.unknowns, objective.experiment, best
        )

    if accepted():
        return best
    survey = _thinned(objective)
    on_features = ((objective, z) for z in _on_the_feature(objective))
    for data, z in itertools.chain(
        on_features, ((survey, z) for z in _other_starts(survey, start))
    ):
        candidate = _advance(data, z, evaluations=20 * (1 + len(z)))
        if candidate.cost == np.inf:
            continue
        whole = np.square(objective.residuals(ROUGH, candidate.z)(candidate.z)).sum()
        # An equal minimum, such as one with two terms swapped, does not displace the first.
        better = np.sqrt(whole) < 0.999 * np.sqrt(best.cost) - objective.noise(ROUGH)
        alike = abs(whole - best.cost) <= _ALIKE / len(best.r) * whole + objective.noise(ROUGH) ** 2
        if alike and (theirs := strangeness(candidate)) != (ours := strangeness(best)):
            best = _advance(objective, candidate.z) if theirs < ours else best
        elif better:
            best = min(best, _advance(objective, candidate.z), key=lambda point: point.cost)
            confirmed = 0
        elif whole < 1.001 * best.cost + objective.noise(ROUGH) ** 2:
            confirmed += 1
        if accepted():
            break
    return best


def _advance(objective: Objective, z: Array, evaluations: int | None = None) -> Point:
    """Descend, on as many data as the model reaches."""
    count = 0
    while (point := objective.descend(z, ROUGH, evaluations)).cost == np.inf:
        reached = np.isfinite(point.r)
        if not count < reached.sum() < len(reached):
            break
        count, z = reached.sum(), objective.where(reached).descend(z, ROUGH, 10).z
    return point


def _thinned(objective: Objective) -> Objective:
    recipe = objective.experiment.probes.recipe
    used = np.unique(recipe)
    count = min(max(_SURVEYED, 3 * len(objective.unknowns.names)), len(used))
    return objective.where(np.isin(recipe, used[np.linspace(0, len(used) - 1, count).astype(int)]))


def _on_the_feature(objective: Objective) -> Iterator[Array]:
    """An unknown that starts amid the values of a scan may be the position of a line in it.

    A few widths away nothing leads there, so it is put where the data stand out the most.
    """
    data, unknowns = objective.experiment, objective.unknowns
    for name in dict.fromkeys(name for run in data.datasets for name in run.settings):
        x = data.column(name)
        if not (own := ~np.isnan(x)).any():
            continue
        own &= data.series == data.series[own][0]
        x, y = x[own], data.value[own]
        feature = np.median(x[np.argsort(-np.abs(y - np.median(y)))[:3]])
        amid = np.abs(unknowns.first - x.mean()) < np.ptp(x)
        amid &= (feature > 0) | ~unknowns.log
        for moved in np.eye(len(amid), dtype=bool)[amid]:
            z = unknowns.variables(np.where(moved, feature, unknowns.first))
            yield np.clip(z, *unknowns.bounds)


def _other_starts(objective: Objective, start: Array) -> Iterator[Array]:
    unknowns, times, z = objective.unknowns, objective.experiment.probes.time, start
    for end in np.unique(np.quantile(times, [1 / 16, 1 / 8, 1 / 4, 1 / 2], method="higher")):
        if len(start) < (times <= end).sum() < len(times):
            z = _advance(objective.where(times <= end), z, evaluations=15).z
    if z is not start:
        yield z

    positive = unknowns.kept_positive()
    if (positive.log != unknowns.log).any():
        z = _advance(replace(objective, unknowns=positive), positive.start).z
        yield unknowns.variables(positive.values(z))

    # One unknown at a time, by small factors too, since a resonance is narrow; then all at once.
    sizes = _SPAN * np.geomspace(1e-4, 1, 11)
    alone = np.kron(np.eye(len(start)), np.append(sizes, -sizes)[:, None])
    strata = np.tile(np.linspace(-_SPAN, _SPAN, 12 * len(start))[:, None], len(start))
    together = np.random.default_rng(0).permuted(strata, axis=0)
    residuals = objective.residuals(1e3 * ROUGH, start)

    def badness(z: Array) -> tuple[int, float]:
        r = residuals(z)
        return int((~np.isfinite(r)).sum()), float(np.square(r[np.isfinite(r)]).sum())

    for shifts, count in ((alone, 1), (together, 4)):
        moved = np.where(unknowns.log, start + shifts, start * np.exp(shifts))
        yield from sorted(np.unique(np.clip(moved, *unknowns.bounds), axis=0), key=badness)[:count]


def held_out(objective: Objective, best: Point) -> dict[str, float]:
    """The rms of r on shots that a fit did not see. A part that alone fixes an unknown stays in."""
    data = objective.experiment
    if len(data.datasets) > 1:
        parts = [data.dataset == number for number in range(len(data.datasets))]
    else:
        times = np.sort(data.datasets[0].times)
        parts = [data.probes.time > times[len(times) - len(times) // 3 - 1]]
    r, tested = np.zeros(len(best.r)), np.zeros(len(best.r), bool)
    for part in parts:
        seen = best.jacobian[~part]
        if part.any() and len(seen) > len(best.z) and rank(seen) == rank(best.jacobian):
            z = objective.where(~part).descend(best.z).z
            r[part], tested[part] = objective.where(part).residuals(ROUGH, z)(z), True
    return data.where(tested).rms(np.where(np.isnan(r), np.inf, r)[tested])
