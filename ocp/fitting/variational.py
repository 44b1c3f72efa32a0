"""The model's values at the shots, and their exact derivatives by the unknowns.

Beside dy/dt = f(y, u, t, p) run the variational equations for S = dy/dz,

    dS/dt = f_y S + f_u du/dz + f_p dp/dz,      S(0) = 0,

in the same steps (Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, section
I.14). S starts at 0 even if an initial value is unknown, since y is measured from that value.

A control may be given by a signal s = g(u, p) that contains an unknown, as a magnetic field does
the position of a resonance. So u is written as one step of Newton's method, u = v - (g(v, p) - s)
/ g'(v, p). If g is a straight line this is exact from v = 0. Otherwise v is the root, found
numerically, and there the step has the root's own derivative.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import casadi as ca
import numpy as np

from ocp.fitting.experiment import Inversion, Probes, Recipe
from ocp.fitting.unknowns import Unknowns
from ocp.numerics.integrator import Integrator
from ocp.numerics.kernel import Kernel
from ocp.numerics.memory import Memory
from ocp.statement.declarations import Array, Expression, Indices
from ocp.verification.physics import Physics
from ocp.verification.playback import Player

Completion = Callable[[Array, Indices], Array]  # (signals, stage) -> the inputs (s, v)

_SHORTEST = 1e-11  # step, over the time so far, at which a trajectory is taken to have blown up
_UNCHECKED = 1e100  # a tolerance that leaves the step to the other states
_SAMPLE = 8  # trajectories, and probes on each, that show how large the states get
_SMALL = 1e-6  # the size of a state that starts at 0, until it is known


class Equations:
    """Of the state (y, S), the inputs (s, v), the time, and the parameters (p, dp/dz).

    `free` holds the places of the unknowns in p. With none, these are the model's own equations.
    """

    def __init__(
        self,
        physics: Physics,
        free: tuple[int, ...],
        signals: tuple[str, ...],
        names: tuple[str, ...],
    ) -> None:
        function, count = physics.kernel.function, len(free) // 2
        y, v, t, p = function.sx_in()
        s, quantities = ca.SX.sym("s", len(signals)), function.call([y, v, t, p])[1]
        controls = [ca.SX(0, 1)]
        for j, name in enumerate(signals):
            g = quantities[physics.column[name]]
            slope = ca.jacobian(g, v[j])
            step = v[j] - (g - s[j]) / slope
            controls.append(step if ca.depends_on(slope, v[j]) else ca.substitute(step, v[j], 0))
        u = ca.vcat(controls)
        self.curved = bool(signals) and bool(ca.depends_on(u, v))
        rates, quantities, *_, constants = function.call([y, u, t, p])
        measured = quantities[[physics.column[name] for name in names]]
        for i in np.flatnonzero(physics.log).tolist():  # such a state must start positive
            measured *= ca.if_else(constants[i] > 0, 1, np.nan)

        sensitivity, slopes = ca.SX.sym("S", y.size1(), count), ca.SX.sym("slopes", 2 * count)

        def extended(values: Expression) -> Expression:
            if not count:
                return ca.densify(values)
            seeds = ca.vertcat(sensitivity, ca.diag(slopes[:count]), ca.diag(slopes[count:]))
            change = ca.vec(ca.jtimes(values, ca.vertcat(y, p[list(free)]), ca.densify(seeds)))
            # 0 times infinity arises at single points, as in the derivative of t^b at t = 0.
            return ca.densify(ca.vertcat(values, ca.if_else(ca.fabs(change) < 1e300, change, 0)))

        inputs = [ca.vertcat(y, ca.vec(sensitivity)), ca.vertcat(s, v) if self.curved else s, t]
        inputs.append(ca.vertcat(p, slopes))
        self._rates = ca.Function("rates", inputs, [extended(rates)], {"cse": True})
        self.measure = Kernel(ca.Function("measure", inputs, [extended(measured)]))
        self._integrators: dict[int, Integrator] = {}

    def integrator(self, columns: int) -> Integrator:
        if columns not in self._integrators:
            self._integrators[columns] = Integrator(self._rates, columns)
        return self._integrators[columns]


_COMPILED: Memory[Equations] = Memory(16)


@dataclass(frozen=True)
class Prediction:
    """NaN marks a probe that lies beyond a blow-up."""

    values: Array
    derivatives: Array  # (probe, unknown)
    extent: Array  # (1 + unknown, state): the largest |y| and |S| that were met
    work: int  # the most steps that a trajectory needed, beyond one for each interval


@dataclass(frozen=True)
class _Course:
    """One integration."""

    recipe: Recipe
    probes: Indices
    edges: Array
    stops: Indices  # the edge of each probe
    stage: Indices  # from each edge on
    signals: Array  # at each probe
    p: Array  # in each stage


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
        edges = np.union1d(recipe.breaks(times.max()), times)
        stage, stops = np.searchsorted(recipe.joints, edges, "right"), np.searchsorted(edges, times)
        p = self._player.vectors(recipe.parameters)
        return _Course(recipe, own, edges, stops, stage, recipe.signals_at(times), p)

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
            self._course(x.recipe, x.probes[np.argsort(x.stops)[:: -1 - len(x.probes) // _SAMPLE]])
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
            p, edges = self._vectors(course, values), course.edges
            given, complete = np.hstack([p, slopes]), self._completion(equations, course, p)
            easy = len(edges) * (relative / 1e-13) ** 0.125  # short or rough steps need less order
            run = equations.integrator(7 if easy < 30 else 4 if easy < 300 else 3).run(
                *(edges, partial(_inputs, course, complete), given[course.stage[:-1]]),
                tolerance.ravel(),
                relative=relative,
                shortest=_SHORTEST,
                steps=len(edges) + work,
            )
            states, reached = run.states[run.edges], course.stops < len(run.edges)
            extent = np.maximum(extent, np.abs(states).max(axis=0))
            most = max(most, len(run.times) - len(run.edges))
            if reached.any():
                own, stops = course.probes[reached], course.stops[reached]
                v, stage = course.signals[reached], course.stage[stops]
                arguments = states[stops], complete(v, stage), edges[stops, None], given[stage]
                table = equations.measure.each(len(own), *arguments)[0].reshape(len(own), rows, -1)
                results[own] = table[np.arange(len(own)), :, probes.quantity[own]]
        return Prediction(results[:, 0], results[:, 1:], extent.reshape(rows, -1), most)

    def _completion(self, equations: Equations, course: _Course, p: Array) -> Completion:
        if not equations.curved:
            return lambda signals, _: signals
        invert = Inversion(self._player, course.recipe.signals, p)
        return lambda signals, stage: np.hstack([signals, invert(signals, stage)])


def _inputs(course: _Course, complete: Completion, intervals: Indices, sigma: Array) -> Array:
    if course.recipe.ramp:
        left, right = course.edges[intervals, None], course.edges[intervals + 1, None]
        times = np.minimum(left + (right - left) * sigma, np.nextafter(right, 0))
        signals = course.recipe.signals_at(times.ravel())
    else:
        signals = course.recipe.held[None].repeat(sigma.size, axis=0)
    inputs = complete(signals, course.stage[intervals].repeat(sigma.shape[1]))
    return inputs.reshape(*sigma.shape, inputs.shape[1])
