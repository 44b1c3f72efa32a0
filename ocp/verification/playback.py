"""Play any open-loop schedule through a model: a user's table, a DAC's samples, another shot."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ocp.errors import SolveError
from ocp.statement.declarations import Array, Indices
from ocp.statement.resolve import Statement
from ocp.transcription.physics import Physics
from ocp.transcription.polynomials import Piecewise, interpolation, lobatto
from ocp.verification.integrator import Integrator, Run

ACCURATE = 1e-13  # the error allowed in a step, relative to the state


@dataclass(frozen=True)
class Schedule:
    """Controls against the fraction of the duration. They are smooth between the breaks."""

    duration: float
    breaks: Array
    controls: Callable[[Array], Array]  # places -> (place, control); at a jump, the later value


class Player:
    """Plays schedules on one problem's model, with its own parameters or those of a shot."""

    def __init__(self, statement: Statement, physics: Physics | None = None) -> None:
        self.statement = statement
        self.physics = physics or Physics(statement)
        self._integrators: dict[int, Integrator] = {}

    def run(
        self,
        schedule: Schedule,
        values: Mapping[str, float] | None = None,
        edges: Array | None = None,
        accuracy: float = ACCURATE,
    ) -> Run:
        """Integrate. `edges` are places to stop at, and must include the schedule's breaks."""
        physics, places = self.physics, schedule.breaks if edges is None else edges
        p = physics.vector(values or self.statement.values)
        columns = 7 if len(places) < 60 else 4 if len(places) < 5000 else 3  # short steps are easy
        if columns not in self._integrators:
            self._integrators[columns] = Integrator(physics, columns)

        def controls(intervals: Indices, sigma: Array) -> Array:
            at = places[intervals, None] * (1 - sigma) + places[intervals + 1, None] * sigma
            return schedule.controls(at.ravel()).reshape(*sigma.shape, -1)

        initial = physics.constants(p)[0]
        size = np.where(physics.log | (initial == 0), 1.0, np.abs(initial))
        times, floor = places * schedule.duration, np.where(physics.log | (initial != 0), 1, 1e-6)
        run = self._integrators[columns].run(
            times, controls, p, accuracy * size * floor, relative=accuracy
        )
        if not run.complete:
            raise SolveError(
                "unverified",
                f"the schedule cannot be played past t = {run.times[-1]:.6g}, where the state runs "
                "away or stops being a number. Shorten it, or make it gentler there.",
            )
        return run

    def follow(self, schedule: Schedule) -> Piecewise:
        """The state at all times: a polynomial through exact values in each step of a run."""
        run = self.run(schedule)
        breaks = run.times / schedule.duration
        breaks[run.edges] = schedule.breaks
        sigma = lobatto(11 if len(breaks) < 500 else 5)
        inner = breaks[:-1, None] + np.diff(breaks)[:, None] * sigma[:-1]
        run = self.run(schedule, edges=np.append(inner, 1.0))
        index = (len(sigma) - 1) * np.arange(len(inner))[:, None] + np.arange(len(sigma))
        return Piecewise(breaks, interpolation(sigma) @ run.states[run.edges][index])

    def quantities(
        self, schedule: Schedule, y: Array, places: Array, values: Mapping[str, float] | None = None
    ) -> dict[str, Array]:
        physics = self.physics
        p = physics.vector(values or self.statement.values)
        table = physics.evaluate(y, schedule.controls(places), places * schedule.duration, p)
        return {name: table.quantities[:, physics.column[name]] for name in physics.names}

    def shot_objective(
        self,
        schedule: Schedule,
        values: Mapping[str, float] | None = None,
        accuracy: float = ACCURATE,
    ) -> float:
        y = self.run(schedule, values, accuracy=accuracy).states[-1:]
        return product(self.statement, self.quantities(schedule, y, np.ones(1), values), schedule)

    def objective(self, schedule: Schedule, accuracy: float = ACCURATE) -> float:
        """What the problem's goal makes of a schedule, over every corner if it is robust."""
        statement = self.statement
        if not statement.robust:
            return self.shot_objective(schedule, None, accuracy)
        shots = [statement.shot(corner) for corner in statement.corners()]
        results = np.array([self.shot_objective(schedule, shot, accuracy) for shot in shots])
        if statement.robust == "mean":
            return float(np.exp(np.log(results).mean()))
        return float(results.min() if statement.maximize else results.max())

    def objective_and_error(self, schedule: Schedule) -> tuple[float, float]:
        """The relative error is the change from a run that is a thousand times less accurate."""
        fine, coarse = self.objective(schedule), self.objective(schedule, 1e3 * ACCURATE)
        return fine, max(abs(fine - coarse) / (abs(fine) or 1.0), 10 * ACCURATE)

    def controls_for(self, name: str, wanted: Array, y: Array, near: Array, t: Array) -> Array:
        """The controls at which a quantity takes the wanted values; NaN where there are none.

        One control is changed, from its value in `near`, by the secant method.
        """
        physics, u = self.physics, near.copy()
        column, p = physics.column[name], physics.vector(self.statement.values)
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


def product(statement: Statement, series: Mapping[str, Array], schedule: Schedule) -> float:
    """The objective of one shot, from the last entry of each quantity's series."""
    factors = [
        np.float64(schedule.duration if name == "duration" else series[name][-1]) ** power
        for name, power in statement.powers.items()
    ]
    return float(np.prod(factors))


def shortfall(statement: Statement, achieved: float, best: float) -> float:
    """By what fraction of the best objective another one is worse."""
    return (best - achieved) * (1 if statement.maximize else -1) / (abs(best) or 1.0)
