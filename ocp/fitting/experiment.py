"""What was measured, and how each shot was made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.numerics.polynomials import Piecewise
from ocp.statement.declarations import Array, Indices, Mask
from ocp.statement.statement import Statement
from ocp.verification.playback import Player, Schedule


@dataclass(frozen=True)
class Ramp:
    """A schedule, in the quantities that the user gave."""

    label: str
    signals: dict[int, str]  # by the number of the control that each stands for
    curve: Piecewise  # its breaks are times, from 0
    first: float  # the time of its first row

    @property
    def end(self) -> float:
        return float(self.curve.breaks[-1])


@dataclass(frozen=True)
class Dataset:
    """One run: a table with a row for each shot. NaN marks an empty cell."""

    label: str
    noun: str  # "line" in a file, and "row" in a mapping
    lines: Indices
    times: Array
    parameters: dict[str, Array]
    held: dict[int, tuple[str, Array]]  # by control: the quantity that is held, and its values
    measured: dict[str, Array]
    errors: dict[str, Array]
    ignored: list[str]
    ramp: Ramp | None = None
    joints: tuple[float, ...] = ()  # the times at which stages meet

    def place(self, row: int) -> str:
        return f"{self.label}: {self.noun} {self.lines[row]}"

    @property
    def settings(self) -> dict[str, Array]:
        return dict(self.held.values()) | self.parameters

    @cached_property
    def variables(self) -> dict[str, Array]:
        """What differs between shots. The one that the run scans comes first."""
        columns = {"time": self.times} | self.settings
        counts = {name: len(np.unique(x[~np.isnan(x)])) for name, x in columns.items()}
        # A parameter that was recorded on each shot differs most often, but is seldom the scan.
        order = sorted(columns, key=lambda n: (n in self.parameters or counts[n] < 3, -counts[n]))
        return {name: columns[name] for name in order if counts[name] > 1} or {"time": self.times}

    def recipe(self, settings: Mapping[str, float]) -> "Recipe":
        given = {name: x for name, x in settings.items() if x == x}
        held = {j: name for j, (name, _) in self.held.items() if name in given}
        signals = (self.ramp.signals if self.ramp else {}) | held
        return Recipe(
            ramp=self.ramp if len(signals) > len(held) else None,
            joints=self.joints,
            parameters={name: given[name] for name in self.parameters if name in given},
            signals=tuple(signals[j] for j in range(len(signals))),
            held=np.array([given[held[j]] if j in held else np.nan for j in range(len(signals))]),
        )


@dataclass(frozen=True)
class Recipe:
    """All that fixes a trajectory but the unknowns. Shots that share one differ in time alone."""

    ramp: Ramp | None
    joints: tuple[float, ...]
    parameters: dict[str, float]
    signals: tuple[str, ...]  # for each control, the quantity by which it is given
    held: Array  # the value of each signal; NaN if it follows the ramp

    def breaks(self, end: float) -> Array:
        """The times up to `end` between which the equations are smooth."""
        times = np.concatenate(
            [[0.0, end], self.joints, self.ramp.curve.breaks if self.ramp else []]
        )
        return np.unique(times[times <= end])

    def signals_at(self, times: Array, clock: float = 1.0, held: Array | None = None) -> Array:
        """(time, signal), with times in units of `clock`. At a jump, the later value.

        `held` takes the place of the recipe's own, with a row for each time.
        """
        values = np.tile(self.held, (len(times), 1)) if held is None else held.copy()
        if self.ramp:
            curve, controls = self.ramp.curve, list(self.ramp.signals)
            ramped = Piecewise(curve.breaks / clock, curve.series)(times)
            values[:, controls] = np.where(
                np.isnan(self.held[controls]), ramped, values[:, controls]
            )
        return values

    def schedule(self, player: Player, duration: float, values: Mapping[str, float]) -> Schedule:
        """Its first `duration`, for a player whose parameters are changed to `values`."""
        chosen = self.parameters | dict(values)
        joints = tuple(t / duration for t in self.joints if t <= duration)
        invert = Inversion(player, self.signals, player.vectors(chosen))

        def controls(places: Array) -> Array:
            stage = np.searchsorted(joints, places, "right")
            return invert(self.signals_at(places, duration), stage)

        if not self.ramp:
            stages = np.arange(len(joints) + 1)
            steady = invert(self.signals_at(np.zeros(len(stages))), stages)

            def controls(places: Array) -> Array:
                return steady[np.searchsorted(joints, places, "right")]

        breaks = np.unique(self.breaks(duration) / duration)
        return Schedule(duration, breaks, controls, joints, chosen)


class Inversion:
    """The controls that give some signals, with the model's parameters p in each stage."""

    def __init__(self, player: Player, signals: Sequence[str], p: Array) -> None:
        self._player, self._signals, self._p = player, signals, p
        ranges = np.array([player.physics.constants(own)[1] for own in p])
        self.lower, self.upper, scale = ranges[:, 0], ranges[:, 1], ranges[:, 2]
        self._near = np.clip(np.where(scale > 0, scale, 1.0), self.lower, self.upper)

    def __call__(self, values: Array, stage: Indices) -> Array:
        u, y = self._near[stage], np.zeros((len(values), len(self._player.physics.states)))
        for name, wanted in zip(self._signals, values.T, strict=True):
            u = self._player.controls_for(name, wanted, y, u, np.zeros(len(u)), self._p[stage])
        return u


@dataclass(frozen=True)
class Probes:
    """Where the model is wanted: one entry for each value."""

    recipes: list[Recipe]
    names: tuple[str, ...]
    recipe: Indices
    quantity: Indices  # into `names`
    time: Array

    @cached_property
    def by_recipe(self) -> list[tuple[Recipe, Indices]]:
        order = np.argsort(self.recipe, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(self.recipe[order])) + 1)
        return [(self.recipes[self.recipe[own[0]]], own) for own in groups]


@dataclass(frozen=True)
class Experiment:
    """All the data of a fit. Each array has one entry for each datum."""

    statement: Statement  # without the goal, and with what is free or set by a column `chosen`
    datasets: list[Dataset]
    probes: Probes
    dataset: Indices
    row: Indices
    value: Array
    error: Array  # NaN if none is given
    logarithmic: Mask

    @property
    def weighted(self) -> Mask:
        return ~np.isnan(self.error)

    @property
    def series(self) -> Indices:
        """One number for each quantity of each run."""
        return self.dataset * len(self.probes.names) + self.probes.quantity

    def residuals(self, model: Array) -> tuple[Array, Array]:
        """r, and dr / d model."""
        weight = np.where(self.weighted, 1 / self.error, 1.0)
        r = np.where(self.logarithmic, np.log(model / self.value), (model - self.value) * weight)
        return r, np.where(self.logarithmic, 1 / model, weight)

    @cached_property
    def scale(self) -> Array:
        """The residual of a model that is off by as much as the quantity is large."""
        largest = np.zeros(len(self.probes.names))
        np.maximum.at(largest, self.probes.quantity, np.abs(self.value))
        size = np.where(largest > 0, largest, 1.0)[self.probes.quantity]
        return np.where(self.logarithmic, 1.0, size / np.where(self.weighted, self.error, 1.0))

    def where(self, kept: Mask) -> "Experiment":
        probes = replace(
            self.probes,
            **{name: getattr(self.probes, name)[kept] for name in ("recipe", "quantity", "time")},
        )
        arrays = ("dataset", "row", "value", "error", "logarithmic")
        return replace(self, probes=probes, **{name: getattr(self, name)[kept] for name in arrays})

    def column(self, name: str) -> Array:
        """The time or a setting of each datum's shot; NaN if it has none."""
        values = np.full(len(self.row), np.nan)
        for number, dataset in enumerate(self.datasets):
            if (own := ({"time": dataset.times} | dataset.settings).get(name)) is not None:
                values[self.dataset == number] = own[self.row[self.dataset == number]]
        return values

    def rms(self, r: Array) -> dict[str, float]:
        quantity = self.probes.quantity
        return {
            self.probes.names[i]: float(np.sqrt(np.mean(r[quantity == i] ** 2)))
            for i in np.unique(quantity)
        }


def experiment_of(statement: Statement, datasets: list[Dataset], relative: bool) -> Experiment:
    names = tuple(n for n in statement.model._quantities if any(n in d.measured for d in datasets))
    recipes: list[Recipe] = []
    blocks = []
    for number, dataset in enumerate(datasets):
        settings, count = dataset.settings, len(dataset.times)
        table = np.nan_to_num([np.zeros(count), *settings.values()], nan=np.inf).T
        _, firsts, recipe = np.unique(table, axis=0, return_index=True, return_inverse=True)
        recipe = recipe.ravel() + len(recipes)
        recipes += [dataset.recipe({n: float(x[i]) for n, x in settings.items()}) for i in firsts]
        for name, values in dataset.measured.items():
            errors = dataset.errors.get(name, np.nan)
            columns = number, np.arange(count), recipe, names.index(name), dataset.times
            blocks.append(
                np.array(np.broadcast_arrays(*columns, values, errors))[:, values == values]
            )
    *counted, time, value, error = np.hstack(blocks)
    source, row, recipe, quantity = (x.astype(np.intp) for x in counted)
    probes = Probes(recipes, names, recipe, quantity, time)
    logarithmic = np.isnan(error) & relative
    return Experiment(statement, datasets, probes, source, row, value, error, logarithmic)
