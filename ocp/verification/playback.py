"""Play any open-loop schedule through a model: a user's table, a DAC's samples, another shot."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.integrator import HIGHEST, Inputs, Run, in_suitable_order
from ocp.numerics.polynomials import Piecewise, interpolation, lobatto
from ocp.numerics.stacks import Member, Number
from ocp.numerics.timeline import MARGIN, WATCHED
from ocp.statement.declarations import Array, Indices
from ocp.statement.statement import Statement
from ocp.verification.physics import Physics, Values, physics_of

ACCURATE = 1e-13  # the error allowed in a step, relative to the state

Shot = Sequence[float]  # from -1 to 1 for each uncertain parameter; empty for the centre


@dataclass(frozen=True)
class Schedule:
    """Controls against the fraction of the duration. They are smooth between the breaks."""

    duration: float
    breaks: Array
    controls: Callable[[Array], Array]  # places -> (place, control); at a jump, the later value
    joints: tuple[float, ...] = ()  # the breaks at which one stage gives way to the next
    chosen: Mapping[str, float] = field(default_factory=dict)

    def times(self, places: Array) -> Array:
        return places * self.duration

    def stage(self, places: Array) -> Indices:
        return np.searchsorted(self.joints, places, "right")

    def inputs(self, edges: Array) -> Inputs:
        """The controls as an integrator asks for them, within the intervals between places."""

        def controls(intervals: Indices, sigma: Array) -> Array:
            left, right = edges[intervals, None], edges[intervals + 1, None]
            values = self.controls(
                np.minimum(left + (right - left) * sigma, np.nextafter(right, 0)).ravel()
            )
            return values.reshape(*values.shape[:-2], *sigma.shape, values.shape[-1])

        return controls


class Player:
    """Plays schedules on one problem's model, for the centre of its spread or another shot."""

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.physics: Physics = physics_of(statement)

    def part(self, member: Member) -> "Player":
        return self

    def vectors(self, chosen: Mapping[str, float], shot: Shot = ()) -> Array:
        """The model's p in each stage. A stage's own value goes before a chosen one."""
        statement = self.statement
        values = [
            statement.shot(shot, i) | {n: x for n, x in chosen.items() if n not in stage.values}
            for i, stage in enumerate(statement.phases)
        ]
        return np.array([self.physics.vector(own, values[0]) for own in values])

    def asked(self) -> Array:
        """(requirement, end): what the scenario asks for. The model's own are left at zero."""
        ends = [(r.lower, r.upper) if r.key else (0, 0) for r in self.statement.requirements]
        return np.array(ends, float).reshape(-1, 2)

    def intervals(self, chosen: Mapping[str, float]) -> Array:
        """(requirement, end): the statement's requirements in numbers."""
        physics, requirements, found = self.physics, self.statement.requirements, self.asked()
        for stage, p in enumerate(self.vectors(chosen).swapaxes(0, -2)):
            own = [i for i, r in enumerate(requirements) if r.stage == stage and not r.key]
            ends = [x for i in own for x in (requirements[i].lower, requirements[i].upper)]
            values = physics.numbers(p, ends)[..., len(physics.states) :]
            found[..., own, :] = values.reshape(*p.shape[:-1], len(own), 2)
        return found

    def ranges(self, chosen: Mapping[str, float], names: Iterable[str]) -> Array:
        """(stage, end, name): all that the bounds and limits leave of some quantities."""
        columns, ends = {name: j for j, name in enumerate(names)}, self.intervals(chosen)
        found = np.empty((*ends.shape[:-2], len(self.statement.phases), 2, len(columns)))
        found[:] = [[-np.inf], [np.inf]]
        for i, r in enumerate(self.statement.requirements):
            if r.kind == "limit" and r.name in columns:
                lower, upper = (found[..., r.stage, side, columns[r.name]] for side in (0, 1))
                np.maximum(lower, ends[..., i, 0], out=lower)
                np.minimum(upper, ends[..., i, 1], out=upper)
        return found

    def replay(
        self, schedule: Schedule, shot: Shot, accuracy: Number, sizes: Array, restarts: Array | None
    ) -> Run:
        """The attempt that a judge makes."""
        return self.attempt(schedule, shot, None, accuracy, sizes, restarts)

    def attempt(
        self,
        schedule: Schedule,
        shot: Shot = (),
        edges: Array | None = None,
        accuracy: float = ACCURATE,
        sizes: Array | None = None,
        restarts: Array | None = None,
        columns: int = 0,
        watchful: bool = False,
    ) -> Run:
        """Integrate as far as that goes.

        `edges` are places to stop at, and must include the schedule's breaks. A step may be off
        by `accuracy` times the `sizes` of the states. `restarts` give the state at each edge.
        """
        physics, places = self.physics, schedule.breaks if edges is None else edges
        p = self.vectors(schedule.chosen, shot)
        sizes, controls = self.sizes(p[0]) if sizes is None else sizes, schedule.inputs(places)
        times, p = places * schedule.duration, p[schedule.stage(places[:-1])]

        def attempt(columns: int, each: float, watchful: bool) -> Run:
            return physics.integrator(columns).run(
                *(times, controls, p, accuracy * sizes),
                relative=accuracy,
                restarts=restarts,
                each=each,
                watchful=watchful,
            )

        watchful = watchful and physics.timeline.timed
        return in_suitable_order(attempt, len(places), accuracy, watchful, columns)

    def events(self, schedule: Schedule, shot: Shot = ()) -> Array:
        """The places at which anything in the model may jump or bend by the clock."""
        if not (timeline := self.physics.moments).timed:
            return np.zeros(0)
        ends = np.array([0, *schedule.joints, 1]) * schedule.duration
        stages = zip(ends, ends[1:], self.vectors(schedule.chosen, shot), strict=False)
        places: Array = np.concatenate([timeline.events(*x) for x in stages]) / schedule.duration
        return places

    def watched(
        self, schedule: Schedule, places: Array, shot: Shot = (), even: int = WATCHED
    ) -> Array:
        """These places and more, if the model holds the time: a window in it may be short."""
        if not self.physics.moments.timed:
            return places
        sides = np.outer(self.events(schedule, shot), [1 - MARGIN, 1 + MARGIN]).ravel()
        return np.union1d(places, np.append(np.minimum(sides, 1), np.linspace(0, 1, even + 1)))

    def sizes(self, p: Array) -> Array:
        initial = self.physics.numbers(p)
        return np.where(self.physics.log, 1.0, np.where(initial == 0, 1e-6, np.abs(initial)))

    def run(
        self,
        schedule: Schedule,
        shot: Shot = (),
        edges: Array | None = None,
        accuracy: float = ACCURATE,
        columns: int = 0,
    ) -> Run:
        """Integrate to the end, or refuse."""
        run = self.attempt(schedule, shot, edges, accuracy, columns=columns, watchful=True)
        if not run.complete:
            raise SolveError(
                "unverified",
                f"the schedule cannot be played past t = {run.times[-1]:.6g}, where the state runs "
                "away, stops being a number or swings too fast to follow. Shorten it, or make it "
                "gentler there.",
            )
        return run

    def run_many(
        self, schedule: Schedule, shots: Sequence[Shot], edges: Array, accuracy: float, moves: Array
    ) -> list[Array]:
        """Each shot's state at the edges, to a modest accuracy. The states move about so far."""
        p = np.array([self.vectors(schedule.chosen, shot) for shot in shots])
        tolerance = accuracy * np.maximum(self.sizes(p[0, 0]), moves * ~self.physics.log)
        times, p = edges * schedule.duration, p.transpose(1, 0, 2)[schedule.stage(edges[:-1])]

        def together(columns: int, count: int, steps: int) -> Array | None:
            return self.physics.integrator(columns).run_together(
                times, schedule.inputs(edges), p[:, :count], tolerance, accuracy, steps
            )

        # The lowest order serves if, for one shot, the edges alone make the steps short enough.
        many = len(edges) >= 40
        short = many and together(2, 1, 3 * len(edges) // 2) is not None
        states = together(2 if short else 3 if many else 4, len(shots), 60 + 30 * len(edges))
        if states is not None:
            return list(states.transpose(1, 0, 2))
        runs = (self.run(schedule, shot, edges, accuracy) for shot in shots)
        return [run.states[run.edges] for run in runs]

    def follow(self, schedule: Schedule, shot: Shot = ()) -> Piecewise:
        """The state at all times: a polynomial through exact values in each step of a run."""

        def through(breaks: Array, points: int) -> tuple[Piecewise, Run]:
            sigma = lobatto(points)
            inner = breaks[:-1, None] + np.diff(breaks)[:, None] * sigma[:-1]
            long_steps = points == 11 and len(breaks) > 100  # many, but made for a high order
            run = self.run(schedule, shot, np.append(inner, 1.0), columns=HIGHEST * long_steps)
            index = (points - 1) * np.arange(len(inner))[:, None] + np.arange(points)
            return Piecewise(breaks, interpolation(sigma) @ run.states[run.edges][index]), run

        def largest_move(run: Run) -> float:
            moves = np.abs(np.diff(run.states, axis=0)) / (np.ptp(run.states, axis=0) + 1e-300)
            return float(moves.max())

        if len(schedule.breaks) > 3000:  # the rows of a long table mostly serve as the steps
            state, run = through(schedule.breaks, 3)
            if len(run.times) == len(run.edges) and largest_move(run) <= 5e-4:
                return state
        run = self.run(schedule, shot)
        breaks = run.times / schedule.duration
        breaks[run.edges] = schedule.breaks
        if len(breaks) >= 500 and run.columns < HIGHEST and not run.leapt:
            return through(breaks, 5 if largest_move(run) > 1e-3 else 3)[0]
        state, finer = through(breaks, 11)
        sizes = self.sizes(self.vectors(schedule.chosen, shot)[0]) + np.ptp(finer.states, axis=0)
        for _ in range(12 * run.leapt):  # a step of CVODES may be too long for one polynomial
            if not (rough := (np.abs(state.series[:, -2:]) > 1e-9 * sizes).any(axis=(1, 2))).any():
                break
            cuts = breaks[:-1][rough, None] + np.diff(breaks)[rough, None] * np.arange(1, 8) / 8
            breaks = np.union1d(breaks, cuts)
            state = through(breaks, 11)[0]
        return state

    def evaluate(
        self, schedule: Schedule, y: Array, places: Array, shot: Shot = (), u: Array | None = None
    ) -> Values:
        """The model at some places, with the schedule's controls unless `u` gives others."""
        p = self.vectors(schedule.chosen, shot)
        p = p[..., schedule.stage(places), :] if schedule.joints else p[..., :1, :]
        u = schedule.controls(places) if u is None else u
        return self.physics.evaluate(y, u, schedule.times(places), p)

    def named(self, values: Values) -> dict[str, Array]:
        return {
            name: values.quantities[..., self.physics.column[name]] for name in self.physics.names
        }

    def objective(self, schedule: Schedule, accuracy: float = ACCURATE) -> float:
        """What the problem's goal makes of a schedule, over every corner if it is robust."""
        runs = (self.run(schedule, shot, accuracy=accuracy) for shot in self.statement.shots())
        return self.rated(schedule, [run.states[-1:] for run in runs])

    def rated(self, schedule: Schedule, finals: Sequence[Array]) -> float:
        """The objective, from each shot's final state."""
        results = []
        for shot, y in zip(self.statement.shots(), finals, strict=True):
            series = self.named(self.evaluate(schedule, y, np.ones(1), shot))
            results.append(product(self.statement, series, schedule.duration))
        return float(overall(self.statement, np.array(results))[0])

    def controls_for(
        self, name: str, wanted: Array, y: Array, near: Array, t: Array, p: Array | None = None
    ) -> Array:
        """The controls at which a quantity takes the wanted values; NaN where there are none.

        One control is changed, from its value in `near`, by the secant method.
        """
        physics, u = self.physics, near.copy()
        column, p = physics.column[name], physics.vector(self.statement.shot()) if p is None else p
        j = int(np.argmax(physics.on_control[column]))
        if name in physics.controls:
            u[:, j] = wanted
            return u

        def miss(values: Array) -> Array:
            u[:, j] = values
            return physics.evaluate(y, u, t, p).quantities[:, column] - wanted

        older = near[:, j]
        newer = older * 0.99 + 1e-3 * (np.abs(older).max() or 1.0) * (older == 0)
        old, new = miss(older), miss(newer)
        close = 4e-16 * np.abs(wanted).max()
        for _ in range(60):
            moving = (np.abs(new) > close) & (new != old)
            if not moving.any():
                break
            step = np.where(moving, new * (newer - older) / (new - old), 0.0)
            for _ in range(30):  # stay where the quantity is defined
                trial = miss(newer - step)
                if not (lost := np.isnan(trial) & moving).any():
                    break
                step[lost] /= 2
            older, old, newer, new = newer, new, newer - step, trial
        u[:, j] = np.where(np.abs(new) <= 1e5 * close + 1e-300, newer, np.nan)
        return u


def product(statement: Statement, series: Mapping[str, Array], times: Array | float) -> Array:
    """The objective of one shot, if it ended at each of these times."""
    result = np.ones(np.shape(times) or 1)
    for name, power in statement.powers.items():
        result = result * np.asarray(times if name == "duration" else series[name]) ** power
    return result


def overall(statement: Statement, objectives: Array) -> Array:
    """The goal's value, from a row of objectives for each shot."""
    if statement.robust == "mean":
        mean: Array = np.exp(np.log(objectives).mean(axis=0))
        return mean
    worst: Array = objectives.min(axis=0) if statement.maximize else objectives.max(axis=0)
    return worst


def shortfall(statement: Statement, achieved: float, best: float) -> float:
    """By what fraction of the best objective another one is worse."""
    return (best - achieved) * (1 if statement.maximize else -1) / (abs(best) or 1.0)
