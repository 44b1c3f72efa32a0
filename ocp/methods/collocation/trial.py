"""A trial schedule in a program's variables: simulate it, rate it, and lay a first mesh on it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.methods.collocation.tuning import TUNING
from ocp.numerics.integrator import Run
from ocp.numerics.polynomials import Piecewise
from ocp.scheme.basis import node_basis, state_basis
from ocp.scheme.formulation import Formulation
from ocp.scheme.mesh import Mesh, Trajectory, begins
from ocp.scheme.point import AFFINE, CONTINUOUS, LINEAR, STEPS
from ocp.statement.declarations import Array, Indices, Mask

ROUGH = 1e-6  # the error of a step
_QUARTERS = np.linspace(0, 1, 5)
_GRADING = 4.0 ** -np.arange(1, 6)  # of the outer segments, for a control with a rate

Controls = Callable[[Array], Array]  # fractions of the duration -> (point, control)


def joined(places: Array, values: Array) -> Controls:
    """Straight lines between the rows of a table."""
    return lambda at: np.array([np.interp(at, places, x) for x in values.T]).reshape(-1, len(at)).T


def skeleton(form: Formulation, ends: Array) -> Mesh:
    """A mesh with one segment for each piece, from the ends of the phases."""
    phases = form.point.program.phases
    phase = np.repeat(np.arange(len(phases)), [x.pieces for x in phases])
    breaks = [np.linspace(ends[k], ends[k + 1], x.pieces + 1)[1:] for k, x in enumerate(phases)]
    own = begins(phase) | np.array([x.free_pieces for x in phases])[phase]
    ones, piece = np.ones(len(phase), np.intp), np.arange(len(phase))
    return Mesh(np.concatenate([[0.0], *breaks]), ones, phase, piece, np.cumsum(own) - 1)


@dataclass(frozen=True)
class Trial:
    form: Formulation
    controls: Controls  # a shape takes them at the ends and the middle of each piece
    pieces: Mesh
    duration: float
    statics: Array

    @cached_property
    def _shaped(self) -> tuple[Array, Array]:
        """(piece, control): its value at the start of each, and its change over it."""
        mesh, kinds = self.pieces, self.form.point.kinds[self.pieces.phase]
        left, middle, right = (
            self.form.clip(self.controls(mesh.breaks[:-1] + sigma * mesh.widths), mesh.phase)
            for sigma in (1e-12, 0.5, 1 - 1e-12)
        )
        start, firsts = np.where(kinds == STEPS, middle, left), begins(mesh.phase)
        start[firsts] = np.clip(start[firsts], *self.form.starts.transpose(1, 0, 2))
        return start, (right - start) * (kinds == LINEAR)

    def arguments(self, y: Array, places: Array, piece: Indices | None = None) -> Array:
        """z, with slopes by time."""
        form, mesh = self.form, self.pieces
        piece = np.searchsorted(mesh.breaks[1:-1], places) if piece is None else piece
        shaped, slope = form.point.kinds[mesh.phase[piece]] >= STEPS, np.zeros(1)
        v = 0.0 if shaped.all() else form.clip(self.controls(places), mesh.phase[piece])
        along, length = (places - mesh.breaks[piece]) / mesh.widths[piece], mesh.widths[piece]
        if shaped.any():
            start, change = (x[piece] for x in self._shaped)
            v = np.where(shaped, start + along[:, None] * change, v)
            slope = change / length[:, None] / self.duration
        times = places * self.duration
        return form.pack(y, v, times, self.statics, slope, 1.0, (along, length * self.duration))

    def run(self, edges: Array) -> Run:
        """Simulate across edges that are fractions of the duration, and across all pieces."""
        form, point, mesh = self.form, self.form.point, self.pieces
        places = np.union1d(edges, mesh.breaks[mesh.breaks < edges[-1]])
        piece = np.searchsorted(mesh.breaks[1:-1], places[:-1], "right")
        size = np.where(point.log | (form.initial == 0), 1.0, np.abs(form.initial))
        times, states, reached = [np.zeros(1)], [np.zeros((1, point.ny))], [np.zeros(1, np.intp)]
        for k in np.unique(mesh.phase[piece]).tolist():
            own = np.flatnonzero(mesh.phase[piece] == k)

            def inputs(intervals: Indices, sigma: Array, own: Indices = own) -> Array:
                i = np.repeat(own[intervals], sigma.shape[1])
                at = places[i] + (places[i + 1] - places[i]) * sigma.ravel()
                z = self.arguments(np.zeros((len(at), point.ny)), at, piece[i])
                return z[:, point.ny : -2].reshape(*sigma.shape, -1)

            run = point.integrator(k).run(
                *(places[own[0] : own[-1] + 2] * self.duration, inputs, form.p, ROUGH * size),
                start=states[-1][-1],
                relative=ROUGH,
                shortest=1e-9,
            )
            reached.append(run.edges[1:] + sum(map(len, times)) - 1)
            times.append(run.times[1:])
            states.append(run.states[1:])
            if not run.complete:
                break
        steps, wanted = np.concatenate(reached), np.searchsorted(places, edges)
        kept = steps[np.minimum(wanted, len(steps) - 1)]
        return Run(np.concatenate(times), np.concatenate(states), kept, run.complete)

    @cached_property
    def outline(self) -> Run:
        """In as few steps as will do."""
        return self.run(_QUARTERS)

    @cached_property
    def ratings(self) -> tuple[Array, Mask]:
        """At each step: the cost if it ended there, and whether a limit is broken."""
        form, run = self.form, self.outline
        z = self.arguments(run.states, run.times / self.duration)
        phase = self.pieces.phase[
            np.searchsorted(self.pieces.breaks[1:-1], run.times / self.duration)
        ]
        values, limits = form.limited(z, phase), form.limits[phase]
        broken = np.logical_or.reduce((values < limits[:, 0]) | (values > limits[:, 1]), axis=1)
        return form.at(z)[1].max(axis=1), broken

    @property
    def sound(self) -> bool:
        """Whether every shot gets to the end within the model's own bounds, on which it relies."""
        form, run, physics = self.form, self.outline, self.form.player.physics
        places, y = np.tile(run.times / self.duration, 2), np.vstack([run.states] * 2)
        piece = np.searchsorted(
            self.pieces.breaks[1:-1], places + np.repeat([-1e-12, 1e-12], len(run.times))
        )
        phase = self.pieces.phase[piece]
        u = form.played(self.arguments(y, places, piece), phase)
        requirements, ends = form.statement.requirements, form.player.intervals({})
        for shot, own in zip(
            form.statement.shots(), np.hsplit(y, len(form.statement.shots())), strict=True
        ):
            p = form.player.vectors({}, shot)[phase]
            values = physics.evaluate(own, u, places * self.duration, p).quantities
            for r, (lower, upper) in zip(requirements, ends, strict=True):
                q = values[phase == r.stage, physics.column[r.name]]
                stated = r.key or r.kind != "limit" or r.name in physics.controls
                if not (stated or ((q >= lower) & (q <= upper)).all()):
                    return False
        return run.complete

    @property
    def cost(self) -> float:
        """NaN if it does not get to the end."""
        return float(self.ratings[0][-1]) if self.outline.complete else np.nan

    def simulated(self) -> Trajectory:
        """Lay a mesh along the outline, and simulate from node to node."""
        run, reached = self.outline, 1.0
        if not run.complete:
            # It blows up. The tame first part is kept, and slowed down if the duration needs that.
            tame = (
                np.abs(run.states[:, self.form.point.log]).max(axis=1, initial=0) < 2 * TUNING.span
            )
            reached = min(run.times[tame][-1], 0.9 * run.times[-1]) / self.duration
            if not reached > 0:
                return self.drawn()
            run = self.run(_QUARTERS * reached)
        mesh = first_mesh(self, run.times / run.times[-1], run.states)
        run = self.run(np.append(0.0, mesh.nodes) * reached)
        return self._trajectory(mesh, run.states[run.edges], reached)

    def drawn(self) -> Trajectory:
        """No simulation: each state follows its guess, or goes straight to its final condition."""
        form, statement, fine = self.form, self.form.statement, np.linspace(0, 1, 101)
        y, reach = (
            np.zeros((len(fine), form.point.ny)),
            statement.phases[-1].reach | statement.reach,
        )
        for i, (x, start) in enumerate(zip(form.point.program.states, form.initial, strict=True)):
            end = np.clip(start, *reach.get(x.name, (start, start)))
            values = statement.guess.get(x.name, np.array([start, end]))
            moves = np.log(values / start) if x.log else values - start
            moves = np.nan_to_num(moves, posinf=0, neginf=0)
            y[:, i] = np.interp(fine, np.linspace(0, 1, len(moves)), moves)
        mesh = first_mesh(self, fine, y)
        return self._trajectory(mesh, joined(fine, y)(np.append(0.0, mesh.nodes)), 1.0)

    def _trajectory(self, mesh: Mesh, y: Array, reached: float) -> Trajectory:
        form, piece = self.form, mesh.piece[mesh.segment] if reached == 1 else None
        v = self.arguments(y[1:], mesh.nodes * (1 - 1e-11) * reached, piece)[:, form.point.v]
        state = Piecewise(mesh.breaks, state_basis(mesh).series(y))
        control = Piecewise(mesh.breaks, node_basis(mesh).series(v))
        duration = max(self.duration * reached, form.statement.duration[0])
        return Trajectory(mesh, duration, state, control, self.statics)


def following(form: Formulation, path: Trajectory, controls: Controls | None = None) -> Trial:
    """The trial with a trajectory's times, and with its controls unless others are given."""
    mesh, firsts = path.mesh, begins(path.mesh.piece)
    pieces = skeleton(form, mesh.ends(mesh.phase))
    pieces = Mesh(mesh.piece_ends, pieces.degrees, mesh.phase[firsts], pieces.piece, pieces.span)
    return Trial(form, controls or path.control, pieces, path.duration, path.statics)


def translated(
    form: Formulation,
    quantities: Callable[[Array], Mapping[str, Array]],
    pieces: Mesh,
    duration: float,
    statics: Array | None = None,
) -> Trial:
    """The trial that follows the user's quantities, which are given by name at any places."""
    point = form.point

    def controls(places: Array) -> Array:
        piece = np.searchsorted(pieces.breaks[1:-1], places, "right")
        named, v = quantities(places), np.zeros((len(places), point.nv))
        for k, own in enumerate(point.controls):
            here = pieces.phase[piece] == k
            for j, u in enumerate(own):
                if u.seed:
                    left, width = pieces.breaks[piece[here]], pieces.widths[piece[here]]
                    samples = (quantities(left + x * width)[u.name] for x in (1e-9, 0.5, 1 - 1e-9))
                    v[here, j] = u.seed(*samples)
                elif u.name:
                    v[here, j] = named[u.name][here]
        return v

    return Trial(
        form, controls, pieces, duration, np.zeros(point.ns) if statics is None else statics
    )


def _terrain(trial: Trial, places: Array) -> Array:
    """How many segments it takes, up to each place, to follow limits that move by themselves."""
    form = trial.form
    z = np.repeat(trial.arguments(np.zeros((1, form.point.ny)), np.zeros(1)), len(places), axis=0)
    z[:, -2] = places * trial.duration
    phase = trial.pieces.phase[np.searchsorted(trial.pieces.breaks[1:-1], places)]
    values = np.nan_to_num(form.limited(z, phase), posinf=0, neginf=0)
    moves = np.abs(np.diff(values, axis=0)) * (np.diff(phase) == 0)[:, None]
    steps = np.sqrt(moves / (np.ptp(values, axis=0) + 1e-300) / len(places)).max(axis=1)
    return np.append(0.0, np.cumsum(20 * steps))


def _fenced(mesh: Mesh, trial: Trial) -> Mesh:
    """With each jump in time inside a segment that is too short to matter."""
    player, duration = trial.form.player, trial.duration
    events = player.physics.timeline.events(0.0, duration, player.vectors({})[0]) / duration
    events = events[(np.diff(events, prepend=0) > 1e-10) & (events < 1 - 1e-10)]
    if not 0 < len(events) <= 100:
        return mesh
    apart = np.abs(mesh.breaks[:, None] - events).min(axis=1) > 1e-11
    breaks = np.sort(np.concatenate([mesh.breaks[apart], events - 1e-12, events + 1e-12]))
    degrees = mesh.degrees[np.searchsorted(mesh.breaks, breaks[:-1], "right") - 1]
    return mesh.split(breaks, np.where(np.diff(breaks) < 1e-11, np.minimum(degrees, 3), degrees))


def first_mesh(trial: Trial, places: Array, y: Array) -> Mesh:
    """Segments of equal arc length, in which both time and change count."""
    form, pieces = trial.form, trial.pieces
    point, steps = form.point, np.abs(np.diff(y, axis=0))
    change = steps[:, point.log].max(axis=1, initial=0) / TUNING.span
    linear = steps[:, ~point.log]
    change += 2 * (linear / (linear.sum(axis=0) + 1e-300)).max(axis=1, initial=0)
    if (coordinates := (point.local & (point.kinds == CONTINUOUS)).all(axis=0)).any():
        v = trial.arguments(y, places)[:, point.v][:, coordinates]
        change += np.abs(np.diff(np.log(np.maximum(np.abs(v), TUNING.far)), axis=0)).max(axis=1)
    change = np.append(0.0, np.cumsum(change * min(1.0, 100 / (change.sum() + 1e-300))))
    if point.uses_time and point.paths:
        fine = np.union1d(places, np.linspace(0, 1, 400))
        places, change = fine, np.interp(fine, places, change) + _terrain(trial, fine)
    breaks, degrees, ends = [0.0], [], pieces.ends(pieces.phase)
    for k, kinds in enumerate(point.kinds):
        affine, steady, shaped = (
            (kinds == AFFINE).any(),
            (kinds == CONTINUOUS).any(),
            kinds >= STEPS,
        )
        easy = not shaped.any() and not any(r.key for r in form.statement.requirements)
        pace = (
            TUNING.steps if affine else TUNING.cells if steady else 1 if easy or shaped.all() else 4
        )
        share = max(ends[k + 1] - ends[k], 0.5) / (ends[k + 1] - ends[k])
        arc = change * (2 if steady else 1) + pace * share * places
        cuts = [breaks[-1]]
        for end in pieces.breaks[1:][pieces.phase == k]:
            a, b = np.interp([cuts[-1], end], places, arc)
            count = max(int(np.ceil(b - a - 1e-9)), 1)
            cuts += [*np.interp(a + (b - a) * np.arange(1, count) / count, arc, places), end]
        for place, i, j in (("start", 0, 1), ("end", -1, -2)) if steady and not affine else ():
            # A limit may press there for an instant only, and no node is at the start.
            block = point.blocks.get((k, place))
            levels = 5 if block and block.depends[:, point.v].any() else 2 * (place == "start")
            cuts = sorted([*cuts, *(cuts[i] + (cuts[j] - cuts[i]) * _GRADING[:levels])])
        count = len(cuts) - 1
        high = 3 if count > 100 else 5 if count > 20 else 9 if easy else 7
        degrees += [3 if affine else 2 if steady else high] * count
        breaks += cuts[1:]
    mesh = pieces.split(np.array(breaks), np.array(degrees))
    if point.uses_time and form.statement.fixed_duration and len(pieces) == 1:
        mesh = _fenced(mesh, trial)
    survey = bool(np.isin(point.kinds, (AFFINE, CONTINUOUS)).any())
    return Mesh(mesh.breaks, mesh.degrees, mesh.phase, mesh.piece, mesh.span, survey)
