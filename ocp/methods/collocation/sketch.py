"""A guess in the user's own terms. Its duration and its size come from the problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import InputError, SolveError
from ocp.methods.collocation.funnels import Funnel, funnels_of, reachable
from ocp.methods.collocation.trial import ROUGH, Controls, Trial, joined, skeleton, translated
from ocp.numerics.integrator import Integrator, Run
from ocp.numerics.memory import Memory
from ocp.scheme.formulation import Formulation
from ocp.scheme.scaling import distances
from ocp.statement.declarations import Array, Indices, Mask
from ocp.verification.physics import Physics

_DECADES = 10.0 ** np.arange(-15, 13)  # of seconds, or of a control's unit: all that is tried
_FEEDBACK: Memory[Integrator] = Memory(8)


@dataclass(frozen=True)
class Sketch:
    form: Formulation
    controls: Controls
    feedback: Mask  # which of the controls are given as their coordinates
    duration: float
    funnels: tuple[Funnel, ...] = ()

    @cached_property
    def ends(self) -> Array:
        """Of the stages, as places. Those that are free share what the others leave."""
        stages = self.form.statement.phases
        lower, upper = np.array([stage.duration for stage in stages]).T
        wishes = np.array([stage.duration_guess or self.duration / len(stages) for stage in stages])
        factors = np.geomspace(1e-4, 1e4, 1601 if len(stages) > 1 else 1)
        lengths = np.clip(factors[:, None] * wishes, lower, upper)
        best = np.cumsum(lengths[np.argmin(np.abs(lengths.sum(axis=1) - self.duration))])
        return np.append(0.0, best / best[-1])

    def run(self, times: Array, steps: float = np.inf) -> tuple[Run, dict[str, Array]]:
        """Simulate the centre shot, and give every quantity at each step."""
        player, physics = self.form.player, self.form.player.physics
        vectors, joints = player.vectors({}), self.ends[1:-1] * self.duration
        times = np.union1d(times, joints[joints < times[-1]])

        def inputs(intervals: Indices, sigma: Array) -> Array:
            at = times[intervals, None] + np.diff(times)[intervals, None] * sigma
            v = self.controls(np.minimum(at.ravel() / self.duration, 1))
            given = np.hstack([v, self.feedback + 0 * v, *self._reachable(at.ravel())])
            return given.reshape(*sigma.shape, 4 * v.shape[1])

        initial = physics.numbers(vectors[0])
        size = np.where(physics.log | (initial == 0), 1.0, np.abs(initial))
        run = _FEEDBACK.recall(physics, lambda: _with_feedback(physics)).run(
            *(times, inputs, vectors[np.searchsorted(joints, times[:-1], "right")], ROUGH * size),
            relative=ROUGH,
            shortest=1e-9,
            steps=steps,
        )
        p = vectors[np.searchsorted(joints, run.times)]
        u = np.clip(self.physical(run.states, run.times, p), *self._reachable(run.times))
        return run, player.named(physics.evaluate(run.states, u, run.times, p))

    def _reachable(self, times: Array) -> Array:
        return reachable(self.funnels, self.ends * self.duration, times, len(self.feedback))

    def physical(self, y: Array, t: Array, p: Array) -> Array:
        v = self.controls(np.minimum(t / self.duration, 1))
        if not self.feedback.any():
            return v
        return np.where(self.feedback, self.form.player.physics.evaluate(y, v, t, p).inverses, v)

    def trial(self) -> Trial:
        """The same in the program's variables. What the guess does not give is simulated."""
        form, physics = self.form, self.form.player.physics
        names = [
            c.name if c and fed else name
            for name, c, fed in zip(
                physics.controls, physics.coordinates, self.feedback, strict=True
            )
        ]
        given = () if self.funnels else names
        others = sorted({u.name for own in form.point.controls for u in own} - {"", *given})
        table = None
        if others:
            run, series = self.run(np.linspace(0, self.duration, 65))
            values = np.column_stack([series[name] for name in others])
            good = np.isfinite(values).all(axis=1) | (run.times == 0)
            table = joined(run.times[good] / (run.times[-1] or 1.0), values[good])

        def quantities(places: Array) -> Mapping[str, Array]:
            given = dict(zip(names, self.controls(places).T, strict=True))
            return given | (dict(zip(others, table(places).T, strict=True)) if table else {})

        return translated(form, quantities, skeleton(form, self.ends), self.duration)


def _with_feedback(physics: Physics) -> Integrator:
    model = physics.kernel.function
    y, v, t, p = model.sx_in()
    fed, lower, upper = (ca.SX.sym(name, v.size1()) for name in ("fed", "lower", "upper"))
    u = ca.if_else(fed, model(y, v, t, p)[2], v) if any(physics.coordinates) else v
    rates = model(y, ca.fmin(ca.fmax(u, lower), upper), t, p)[0]
    return Integrator(ca.Function("fed", [y, ca.vertcat(v, fed, lower, upper), t, p], [rates]), 4)


def _extents(form: Formulation, feedback: Mask) -> Array:
    """The bounds, scale and guess of each control, or of its coordinate where that is given."""
    player, physics = form.player, form.player.physics
    _, controls, coordinates = physics.constants(player.vectors({})[0])
    extents = np.where(feedback, coordinates, controls)
    for j, (name, c) in enumerate(zip(physics.controls, physics.coordinates, strict=True)):
        ranges = player.ranges({}, [c.name if c and feedback[j] else name])[..., 0]
        extents[:2, j] = ranges[:, 0].min(), ranges[:, 1].max()
    return extents


def first_sketch(form: Formulation) -> Sketch:
    """The user's guess or else the model's, once the model has been seen to work at its start."""
    physics, statement, guess = form.player.physics, form.statement, form.statement.guess
    declared = physics.constants(form.player.vectors({})[0])[2][3]
    feedback = np.array(
        [
            name not in guess and c is not None and (c.name in guess or np.isfinite(value))
            for name, c, value in zip(physics.controls, physics.coordinates, declared, strict=True)
        ],
        bool,
    )
    extents, faults = _extents(form, feedback), []
    for shift in (0, 1, -1):  # 0 is no guess for a control of which the model takes the logarithm
        columns = []
        for j, (name, c) in enumerate(zip(physics.controls, physics.coordinates, strict=True)):
            lower, upper, scale, value = extents[:, j]
            inside = _inside(lower, upper, scale if scale > 0 else 1.0, shift)
            default = np.array([value if np.isfinite(value) else inside])
            values = guess.get(c.name if c and feedback[j] else name, default)
            columns.append(np.minimum(np.maximum(values, lower), upper))
        sketch = Sketch(form, _spread_evenly(columns), feedback, 1.0)
        try:
            rates = _checked_start(sketch)
        except InputError as error:
            faults.append(error)
            continue
        wishes = [stage.duration_guess or stage.duration[0] for stage in statement.phases]
        duration = statement.duration_guess or (
            sum(wishes) if statement.stages and all(wishes) else 0
        )
        y, p = np.zeros((1, len(physics.states))), form.player.vectors({})[0]
        u = sketch.physical(y, np.zeros(1), p)[0]
        funnels = tuple(funnels_of(form.player, u))
        if not (duration or statement.fixed_duration):
            duration = _natural_duration(sketch, rates) + sum(wishes) * bool(statement.stages)
            duration += sum(x.travel(u) for x in funnels)
        duration = float(np.clip(duration, *statement.duration))
        return replace(sketch, duration=duration, funnels=funnels)
    raise faults[0]


def _spread_evenly(columns: list[Array]) -> Controls:
    lines = [(np.arange(len(values)) / max(len(values) - 1, 1), values) for values in columns]
    return lambda at: np.array([np.interp(at, *line) for line in lines]).reshape(-1, len(at)).T


def _inside(lower: float, upper: float, step: float, shift: int) -> float:
    if upper - lower < np.inf:
        return (lower + upper) / 2 + shift * (upper - lower) / 4
    return lower + step if lower >= 0 else upper - step if upper <= 0 else shift * step


def _checked_start(sketch: Sketch) -> Array:
    """The rates at t = 0. Names what is not a number there, and any limit that is broken."""
    player, physics, statement = (
        sketch.form.player,
        sketch.form.player.physics,
        sketch.form.statement,
    )
    y, t, p = np.zeros((1, len(physics.states))), np.zeros(1), player.vectors({})[0]
    u = sketch.physical(y, t, p)
    physics.check_finite(u, len(y[0]) + len(physics.column), "at the start")
    values = physics.evaluate(y, u, t, p)
    physics.check_finite(values.rates, 0, "at the start")
    physics.check_finite(values.quantities, len(y[0]), "at the start")
    for j, coordinate in enumerate(physics.coordinates):
        if coordinate:  # there and back again
            there = u.copy()
            there[0, j] = values.quantities[0, physics.column[coordinate.name]]
            back = physics.evaluate(y, there, t, p).inverses[0, j]
            if not abs(back - u[0, j]) <= 1e-6 * abs(back) + 1e-300:
                raise physics.error(
                    f"the inverse of {coordinate.name!r} does not undo it: {physics.controls[j]} = "
                    f"{u[0, j]:g} comes back as {back:g}. "
                    "It must give the control from the coordinate."
                )
    chosen = [name in statement.choose for name in physics.parameters]
    given: Any = ~(physics.on_control.any(axis=1) | physics.on_parameter[:, chosen].any(axis=1))
    for r, (lower, upper) in zip(statement.requirements, player.intervals({}), strict=True):
        column = physics.column[r.name]
        if (
            r.stage == 0
            and r.kind in ("limit", "start")
            and given[column]
            and (r.key or not any(chosen))
        ):
            for shot in statement.shots():
                value = physics.evaluate(y, u, t, player.vectors({}, shot)[0]).quantities[0, column]
                if not lower - 1e-9 * abs(value) <= value <= upper + 1e-9 * abs(value):
                    raise SolveError(
                        "infeasible",
                        f"{r.label} cannot be met: {r.name} starts outside it, at {value:.6g}. "
                        "Widen it, or change the initial state.",
                    )
    rates: Array = values.rates[0]
    return rates


def _change(sketch: Sketch, y: Array) -> Array:
    """For each row of states: the most that one has moved, over a size that the problem gives."""
    form, count = sketch.form, y.shape[1]
    sizes = np.maximum(np.abs(form.initial), 0.0)[:count]
    sizes = np.where(distances(form)[:count] > 0, distances(form)[:count], sizes)
    sizes = np.where(form.point.log[:count], 2.0, np.where(sizes > 0, sizes, np.inf))
    moved: Array = np.nan_to_num(np.abs(y) / sizes, nan=np.inf).max(axis=1)
    return moved


def _natural_duration(sketch: Sketch, rates: Array) -> float:
    """The time in which the state changes by a good deal, under the guess or else off it."""
    upper, log = sketch.form.statement.duration[1], sketch.form.player.physics.log
    if pace := np.abs(rates[log]).max(initial=0.0):
        return float(2 / pace)
    for other in (sketch, tilted(sketch, 1, scan=False)):
        first = other.controls(np.zeros(1))
        steady = replace(other, controls=lambda at: first + 0 * at[:, None], duration=1e20)  # noqa: B023
        run = steady.run(np.append(0.0, np.minimum(_DECADES, upper)), steps=120)[0]
        moved = _change(sketch, run.states)
        if moved.max() > 0.5:
            last = int(np.argmax(moved > 0.5))
            return float(run.times[last] / np.sqrt(min(2 * moved[last], 100)) * 1.5)
    return upper / 2 if upper < np.inf else 1.0


def aimed(sketch: Sketch) -> Sketch | None:
    """End a free duration where the guess first comes near the final conditions, if it does."""
    statement = sketch.form.statement
    horizon, reach = sketch.duration, statement.phases[-1].reach | statement.reach
    free = not (statement.duration_guess or statement.fixed_duration or statement.stages)
    for _ in range(4):
        horizon = min(horizon * 4, statement.duration[1]) if free else horizon
        longer = replace(sketch, duration=horizon)
        run, series = longer.run(np.linspace(0, horizon, 41), steps=400)
        misses = [np.maximum(a - series[name], series[name] - b) for name, (a, b) in reach.items()]
        unmet = [np.maximum(miss, 0) / miss[0] for miss in misses if miss[0] > 0]
        if not unmet:
            return sketch
        total = np.nan_to_num(np.mean(unmet, axis=0), nan=np.inf)
        done = not (free and run.complete and horizon < statement.duration[1])
        if done or np.argmin(total) < len(total) - 1 or total.min() == 0:
            break
    if not total.min() < 0.7:
        return None
    near = (total <= total.min() + 0.1) & np.append(total[:-1] <= total[1:], True)
    duration = max(float(run.times[np.argmax(near)]), statement.duration[0])
    return replace(sketch, duration=duration) if free else sketch


def tilted(sketch: Sketch, sign: int, scan: bool = True, slope: float = 1.0) -> Sketch:
    """Off any symmetry that the guess may sit on, where nothing moves to first order.

    If nothing says how large a control is, it is made as large as it takes to move the state.
    """
    lower, upper, scale, _ = _extents(sketch.form, sketch.feedback)
    known = np.where(scale > 0, scale, (upper - lower) / 2)

    def moved(unknown: float) -> Sketch:
        size = sign * np.where(known < np.inf, known, unknown)

        def controls(places: Array) -> Array:
            tilt = size * (0.9 - slope * places[:, None])
            clipped: Array = np.clip(sketch.controls(places) + tilt, lower, upper)
            return clipped

        return replace(sketch, controls=controls)

    if not (scan and (known == np.inf).any()):
        return moved(1.0)
    times = np.linspace(0, sketch.duration, 9)
    before = sketch.run(times, steps=60)[0]

    def felt(size: float) -> bool:
        run = moved(size).run(times, steps=60)[0]
        if not run.complete:
            return True
        return bool(
            _change(sketch, run.states[run.edges] - before.states[before.edges]).max() > 0.45
        )

    size = next(filter(felt, _DECADES), None) if before.complete else None
    for step in 10 ** (0.5 ** np.arange(1, 7)) if size else ():  # so that no unit matters
        size = size / step if felt(size / step) else size
    return moved(size / 1.04 if size else 1.0)
