"""The model's values at the shots, and their derivatives, for any values of the unknowns."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ocp.fitting.dense import CROWD, Grid, grid
from ocp.fitting.experiment import Inversion, Probes, Recipe
from ocp.fitting.unknowns import Unknowns
from ocp.fitting.variational import Completion, Equations, Flow
from ocp.numerics.memory import Memory
from ocp.statement.declarations import Array, Indices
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


@dataclass
class _Course:
    """One integration."""

    recipe: Recipe
    probes: Indices
    times: Array  # of each probe, like the stage and the signals
    stage: Indices
    signals: Array
    edges: Array
    p: Array  # in each stage
    grid: Grid | None  # as refined by the evaluations so far


class Predictor:
    """Evaluates probes at any z. Its tolerances suit the trajectories of the z that is `near`.

    `accuracy` is the error allowed in a step, over the size of each state.
    """

    def __init__(
        self,
        player: Player,
        unknowns: Unknowns,
        probes: Probes,
        accuracy: Array | float,
        near: Array,
    ) -> None:
        self._player, self._unknowns, self._probes = player, unknowns, probes
        self._accuracy, self._near = accuracy, near
        physics, phases = player.physics, player.statement.phases
        places = [physics.parameters.index(name) for name in unknowns.names]
        self._free = [*places, *(len(physics.parameters) + i for i in places)]
        # A stage's own value of a parameter goes before the fitted one.
        fitted = np.array([[n not in stage.values for n in unknowns.names] for stage in phases])
        self._fitted = np.hstack([fitted, np.tile(fitted[0], (len(phases), 1))])
        self._courses = [self._course(recipe, own) for recipe, own in probes.by_recipe]

    def __call__(self, z: Array, derivatives: bool = True, work: float = np.inf) -> Prediction:
        """A trajectory is given up when it needs more than `work` extra steps."""
        tolerance = self._tolerance if derivatives else self._tolerance[:1]
        return self._predict(z, self._courses, tolerance, float(np.min(self._accuracy)), work)

    def _course(self, recipe: Recipe, own: Indices) -> _Course:
        times = self._probes.time[own]
        cuts, stage = recipe.breaks(times.max()), np.searchsorted(recipe.joints, times, "right")
        return _Course(
            *(recipe, own, times, stage, recipe.signals_at(times), np.union1d(cuts, times)),
            p=self._player.vectors(recipe.parameters),
            grid=grid(times, cuts) if len(times) > CROWD else None,
        )

    @cached_property
    def _tolerance(self) -> Array:
        """(1 + unknown, state), from the sizes that a rough pass meets."""
        physics, z = self._player.physics, self._near
        ny, nu = physics.sizes
        p = self._vectors(self._courses[0], np.tile(self._unknowns.values(z), 2))[0]
        initial = physics.evaluate(np.zeros((1, ny)), np.zeros(nu), 0, p).constants[0, :ny]
        sizes = np.where(physics.log, 1.0, np.nan_to_num(np.abs(initial)))
        rough = np.full((1 + len(z), ny), _UNCHECKED)
        rough[0] = 1e-5 * np.where(sizes > 0, sizes, _SMALL)
        some = [
            self._course(x.recipe, x.probes[np.argsort(x.times)[:: -1 - len(x.probes) // _SAMPLE]])
            for x in self._courses[:: 1 + len(self._courses) // _SAMPLE]
        ]
        extent = self._predict(z, some, rough, 1e-5, np.inf).extent
        sizes = np.where(physics.log, 1.0, np.maximum(sizes, extent[0]))
        sizes = np.where(sizes > 0, sizes, _SMALL)
        # A value far below its start has large derivatives, and as large a round-off in them.
        typical = np.where(self._unknowns.log | (z == 0), self._unknowns.sizes(z), np.abs(z))
        gain = np.maximum((extent[1:] / sizes).max(axis=1), np.where(typical > 0, 1 / typical, 0))
        # Derivatives steer the search and give the errors, so they need fewer digits.
        gain = np.where(gain > 0, 100 * gain, _UNCHECKED)
        return np.outer([1.0, *gain], self._accuracy * sizes)

    def _vectors(self, course: _Course, values: Array) -> Array:
        p = course.p.copy()
        p[:, self._free] = np.where(self._fitted, values, p[:, self._free])
        return p

    def _predict(
        self, z: Array, courses: list[_Course], tolerance: Array, relative: float, work: float
    ) -> Prediction:
        probes, rows = self._probes, len(tolerance)
        free = tuple(self._free) if rows > 1 else ()
        values = np.tile(self._unknowns.values(z), 2)
        slopes = (self._fitted * np.tile(self._unknowns.slopes(z), 2))[:, : len(free)]
        results, extent, most = np.full((len(probes.time), rows), np.nan), 0 * tolerance.ravel(), 0
        for course in courses:
            key = self._player.physics, free, course.recipe.signals, probes.names
            equations = _COMPILED.recall(key, partial(Equations, *key))
            p = self._vectors(course, values)
            complete = self._completion(equations, course, p)
            flow = Flow(equations, course.recipe, complete, np.hstack([p, slopes]))
            states, run, course.grid = flow.at(
                course.times, course.edges, course.grid, tolerance.ravel(), relative, work
            )
            extent = np.maximum(extent, np.abs(run.states).max(axis=0))
            most = max(most, len(run.times) - len(run.edges))
            if (reached := course.times <= run.times[run.edges[-1]]).any():
                own, stage = course.probes[reached], course.stage[reached]
                v, t = complete(course.signals[reached], stage), course.times[reached, None]
                table = equations.measure.each(len(own), states[reached], v, t, flow.p[stage])[0]
                table = table.reshape(len(own), rows, -1)
                results[own] = table[np.arange(len(own)), :, probes.quantity[own]]
        return Prediction(results[:, 0], results[:, 1:], extent.reshape(rows, -1), most)

    def _completion(self, equations: Equations, course: _Course, p: Array) -> Completion:
        if not equations.curved:
            return lambda signals, _: signals
        invert = Inversion(self._player, course.recipe.signals, p)
        return lambda signals, stage: np.hstack([signals, invert(signals, stage)])
