"""The model's values at the shots, and their derivatives, for any values of the unknowns."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ocp.fitting.bundles import Bundle, bundles_of
from ocp.fitting.experiment import Inversion, Probes
from ocp.fitting.flow import Completion, Course, Flow
from ocp.fitting.unknowns import Unknowns
from ocp.fitting.variational import Equations
from ocp.numerics.memory import Memory
from ocp.statement.declarations import Array
from ocp.verification.playback import Player

_UNCHECKED = 1e100  # a tolerance that leaves the step to the other states
_SAMPLE = 8  # trajectories, and probes on each, that show how large the states get
_SMALL = 1e-6  # the size of a state that starts at 0, until it is known

_COMPILED: Memory[Equations] = Memory(16)


@dataclass(frozen=True)
class Prediction:
    """NaN marks a probe that lies beyond a blow-up."""

    values: Array
    derivatives: Array  # (probe, unknown)
    extent: Array  # (1 + unknown, state): the largest |y| and |S| that were met
    work: int  # the most steps that a trajectory needed, beyond one for each interval


class Predictor:
    """Evaluates probes at any z. Its tolerances suit the trajectories of the z that is `near`.

    `accuracy` is the error allowed in a step, over the size of each state. If `careful`, every
    trajectory goes to the integrator of the replay, which is slower and misses less. If
    `watchful` too, it takes the same short steps as there.
    """

    def __init__(
        self,
        player: Player,
        unknowns: Unknowns,
        probes: Probes,
        accuracy: Array | float,
        near: Array,
        careful: bool = False,
        watchful: bool = False,
    ) -> None:
        self._player, self._unknowns, self._probes = player, unknowns, probes
        self._accuracy, self._near, self._careful = accuracy, near, careful
        self._watchful = watchful and player.physics.timeline.timed
        physics, phases = player.physics, player.statement.phases
        places = [physics.parameters.index(name) for name in unknowns.names]
        self._free = [*places, *(len(physics.parameters) + i for i in places)]
        # A stage's own value of a parameter goes before the fitted one.
        fitted = np.array([[n not in stage.values for n in unknowns.names] for stage in phases])
        self._fitted = np.hstack([fitted, np.tile(fitted[0], (len(phases), 1))])
        self._courses = [self._course(x) for x in bundles_of(probes.by_recipe, probes.time)]
        self._tolerance = np.empty((0, 0))  # until the first call

    def __call__(self, z: Array, derivatives: bool = True, work: float = np.inf) -> Prediction:
        """A trajectory is given up when it needs more than `work` extra steps."""
        relative, rows = float(np.min(self._accuracy)), 1 + len(z) * derivatives
        if len(self._tolerance) < rows:
            self._tolerance = self._tolerances(rows)
            if derivatives and len(self._probes.by_recipe) > _SAMPLE:
                # The states alone find nearly the same steps, at a fraction of the cost.
                self._predict(z, self._courses, self._tolerance[:1], relative, work)
        return self._predict(z, self._courses, self._tolerance[:rows], relative, work)

    def _course(self, bundle: Bundle) -> Course:
        p, timeline = bundle.vectors(self._player, {}), self._player.physics.timeline
        return Course.of(bundle, p, timeline, self._free, self._careful)

    def _tolerances(self, rows: int) -> Array:
        """(1 + unknown, state), or its first row alone, from the sizes that a rough pass meets."""
        physics, z = self._player.physics, self._near
        ny, nu = physics.sizes
        p = self._vectors(self._courses[0], np.tile(self._unknowns.values(z), 2))[0]
        initial = physics.evaluate(np.zeros((1, ny)), np.zeros(nu), 0, p).constants[0, :ny]
        sizes = np.where(physics.log, 1.0, np.nan_to_num(np.abs(initial)))
        # A value far below its start has large derivatives, and as large a round-off in them.
        typical = np.where(self._unknowns.log | (z == 0), self._unknowns.sizes(z), np.abs(z))
        # Even here they are checked: on steps that only just suit a stiff state, they explode.
        loose = np.append(1e-5, np.where(typical > 0, 1e-2 / typical, _UNCHECKED))
        rough = np.outer(loose[:rows], np.where(sizes > 0, sizes, _SMALL))
        groups, time = self._probes.by_recipe, self._probes.time
        sample = [
            (recipe, own[np.argsort(time[own])[:: -1 - len(own) // _SAMPLE]])
            for recipe, own in groups[:: 1 + len(groups) // _SAMPLE]
        ]
        some = [self._course(bundle) for bundle in bundles_of(sample, time)]
        extent = self._predict(z, some, rough, 1e-5, np.inf).extent
        sizes = np.where(physics.log, 1.0, np.maximum(sizes, extent[0]))
        sizes = np.where(sizes > 0, sizes, _SMALL)
        if rows == 1:
            return np.outer([1.0], self._accuracy * sizes)
        gain = np.maximum((extent[1:] / sizes).max(axis=1), np.where(typical > 0, 1 / typical, 0))
        # Derivatives steer the search and give the errors, so they need fewer digits.
        gain = np.where(gain > 0, 100 * gain, _UNCHECKED)
        return np.outer([1.0, *gain], self._accuracy * sizes)

    def _vectors(self, course: Course, values: Array) -> Array:
        """A row for each set of parameters in each stage."""
        p = course.p.copy()
        p[..., self._free] = np.where(self._fitted, values, p[..., self._free])
        return p.reshape(-1, p.shape[-1])

    def _predict(
        self, z: Array, courses: list[Course], tolerance: Array, relative: float, work: float
    ) -> Prediction:
        probes, rows = self._probes, len(tolerance)
        free = tuple(self._free) if rows > 1 else ()
        values = np.tile(self._unknowns.values(z), 2)
        slopes = (self._fitted * np.tile(self._unknowns.slopes(z), 2))[:, : len(free)]
        results, extent, most = np.full((len(probes.time), rows), np.nan), 0 * tolerance.ravel(), 0
        for course in courses:
            bundle = course.bundle
            key = self._player.physics, free, bundle.first.signals, probes.names
            equations = _COMPILED.recall(key, partial(Equations, *key))
            p = self._vectors(course, values)
            complete = self._completion(equations, course, p)
            p = np.hstack([p, np.tile(slopes, (len(course.p), 1))])
            flow = Flow(
                equations, course, complete, p, tolerance.ravel(), relative, work, self._watchful
            )
            found = flow.at_times()
            extent, most = np.maximum(extent, found.extent), max(most, found.work)

            slots, lanes, size = found.states.shape
            y, t = found.states.reshape(-1, size), bundle.times.repeat(lanes)
            lane = np.tile(np.arange(lanes), slots)
            own = course.rows(lane, t)
            v = complete(bundle.signals_at(lane, t), own)
            table = equations.measure.each(len(y), y, v, t[:, None], p[own])[0]
            table[np.isnan(y[:, 0])] = np.nan
            table, quantity = table.reshape(slots, lanes, rows, -1), probes.quantity[bundle.probes]
            results[bundle.probes] = table[bundle.slot, bundle.lane, :, quantity]
        return Prediction(results[:, 0], results[:, 1:], extent.reshape(rows, -1), most)

    def _completion(self, equations: Equations, course: Course, p: Array) -> Completion:
        if not equations.curved:
            return lambda signals, _: signals
        invert = Inversion(self._player, course.bundle.first.signals, p)
        return lambda signals, rows: np.hstack([signals, invert(signals, rows)])
