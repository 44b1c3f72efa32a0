"""Legendre-Gauss-Radau collocation: from a Formulation and a Mesh to a nonlinear program.

Variables w, each divided by its scale:

    states     y at the start (fixed to 0) and at each node
    controls   the unknowns of each control's basis
    lengths    of each span of the mesh
    statics    the static unknowns
    cost       an upper bound on the costs, which is what is minimised
    slacks     two for each condition; they are penalised, and zero at a feasible optimum

States and controls are stored segment by segment, and the rest after them. That keeps the
matrices banded but for their last columns, so that the work is linear in the mesh.

Constraints g, each divided by its scale:

    defects    weight_k (dy/dsigma - h f(y, v, t)) = 0 at each node k
    limits     the conditions along the path, at the nodes and at a few more points
    points     the conditions at the starts and ends of phases
    costs      cost at the last node - the cost variable = 0, or <= 0 for the worst of several
    durations  the sum of the lengths in each phase, and in all

The quadrature weight makes each defect's multiplier the costate at its node. The nodes include
the right end of each segment, so the scheme is Radau IIA: L-stable, and of order 2 n - 1 at the
breaks (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.5).

All that is nonlinear is a block q(z) at each point, so g = A w + B q(G w + c). The entries of A, B,
G and c are parameters, so a round that changes only scales, box or lengths builds nothing.
"""

from functools import cached_property

import numpy as np

from ocp.numerics.kernel import Sparse, Triplets
from ocp.numerics.polynomials import Piecewise, locate
from ocp.numerics.stacks import members
from ocp.scheme.assembly import assemble
from ocp.scheme.basis import control_basis, node_basis, pinned, state_basis
from ocp.scheme.formulation import Formulation
from ocp.scheme.mesh import Mesh, Trajectory, begins
from ocp.scheme.point import STEPS
from ocp.scheme.scaling import Scales
from ocp.solvers.nlp import Data, Iterate, Nlp
from ocp.statement.declarations import Array, Indices, Mask
from ocp.statement.statement import Interval, Statement

SHORTEST = 1e-10  # of the duration: a stage or a piece that is not wanted shrinks to this
_ROOM = 1e-10  # for a limit beside one that is held, which it may repeat
_KEPT = 3000  # variables: a larger program is not worth its memory


class Transcription:
    def __init__(self, form: Formulation, mesh: Mesh, scales: Scales) -> None:
        self.form, self.mesh, self.scales = form, mesh, scales
        self._variables()
        self._points()
        self._rows()
        self.gather, self.offset = self._gather()
        self.linear, self.combine = self._combine()
        matrices = self.linear, self.combine, self.gather
        self._entries = np.concatenate([*(x.values for x in matrices), self.offset])
        blocks = [(form.point.blocks[key], len(points)) for key, points in self.groups.items()]
        key = tuple(count for _, count in blocks), *(x.pattern for x in matrices)

        def build() -> Nlp:
            return assemble(*matrices, blocks, len(form.p), self.stages, 35 if mesh.survey else 8)

        self.nlp = form.point.nlps.recall(key, build) if self.size < _KEPT else build()

    def _variables(self) -> None:
        point, mesh, scales = self.form.point, self.mesh, self.scales
        self.state_basis, self.costate_basis = state_basis(mesh), node_basis(mesh)
        self.bases = [control_basis(self.form, mesh, j) for j in range(point.nv)]
        counts = [(len(mesh.segment) + 1) * point.ny, *(len(x.places) for x in self.bases)]
        counts += [mesh.span[-1] + 1, point.ns, 1, 2 * len(point.conditions)]
        last_use = [np.repeat(np.append(0, mesh.segment), point.ny)]
        for basis in self.bases:
            last_use.append(np.zeros(len(basis.places), np.intp))
            np.maximum.at(last_use[-1], basis.index, np.arange(len(mesh))[:, None])
        last_use.append(np.full(sum(counts[-4:]), len(mesh)))
        position = np.argsort(np.argsort(np.concatenate(last_use), kind="stable"))
        states, *self.controls, self.lengths, self.statics, self.cost, slacks = (
            position[x] for x in _blocks(counts)
        )
        self.states, self.slacks = states.reshape(-1, point.ny), slacks.reshape(-1, 2)
        self.size, self.unit = len(position), np.ones(len(position))
        self.unit[self.states], self.unit[self.statics] = scales.state, scales.statics
        self.unit[self.lengths] = np.diff(mesh.ends(mesh.span)) * scales.time
        self.unit[self.cost] = scales.cost
        for j, basis in enumerate(self.bases):
            self.unit[self.controls[j]] = scales.control[basis.segment, j]

    def _points(self) -> None:
        """Where the blocks are evaluated: the nodes, then left edges, watched places and ends."""
        form, point, mesh = self.form, self.form.point, self.mesh
        nodes, held, starts = len(mesh.segment), pinned(form, mesh), begins(mesh.phase)
        own = point.phase_of == mesh.phase[:, None]
        edges = np.zeros_like(own)
        if point.paths:
            # At the start, the other shots of a rate that is held may only repeat it.
            repeats = ((held != 0) @ point.namesakes) & starts[:, None] & point.on_slope
            edges = own & (held == 0) & self._needs_edge(starts) & ~repeats
        watched, sigma = locate(mesh.breaks, mesh.watched)
        extra = np.flatnonzero(edges.any(axis=1))
        segment = np.concatenate([mesh.segment, extra, watched])
        sigma = np.concatenate([mesh.sigma, np.zeros(len(extra)), sigma])
        # (point, condition along the path): whether it is imposed, and on which side it is held
        self.imposed = np.vstack([own[mesh.segment], edges[extra], (own & (held == 0))[watched]])
        self.sides = np.vstack([held[mesh.segment], np.zeros_like(held[segment[nodes:]])])
        if mesh.arcs:
            # The junction is where the limit is reached, unless a jump takes the control there.
            steady = [x.joined[:, None] | ~point.on_control[:, j] for j, x in enumerate(self.bases)]
            entered = np.logical_and.reduce(steady) & (~point.on_slope | mesh.arcs.smooth[:, None])
            entry = (held * entered * ~starts[:, None])[1:]
            before = mesh.first[1:] - 1
            self.sides[before] = np.where(self.sides[before], self.sides[before], entry)

        phase, self.groups = mesh.phase[segment], dict[tuple[int, str], Indices]()
        for k, place in point.blocks:
            if place == "path":
                self.groups[k, place] = np.flatnonzero(phase == k)
            else:
                self.groups[k, place] = np.array([len(segment)])
                ends = np.flatnonzero(mesh.phase == k)[[0 if place == "start" else -1]]
                segment, sigma = np.append(segment, ends), np.append(sigma, float(place == "end"))
        self.segment, self.sigma = segment, sigma
        # Points are evaluated group by group. These are where each one's z and q begin.
        order = np.concatenate(list(self.groups.values()))
        widths = [[point.blocks[key].size] * len(own) for key, own in self.groups.items()]
        ends = np.cumsum(np.concatenate([[0], *widths]))
        self.rank = np.argsort(order)
        self._q, self._outputs = ends[self.rank], int(ends[-1])

    def _needs_edge(self, starts: Mask) -> Mask:
        """(segment, condition): whether the nodes leave it unchecked at the segment's left end."""
        point, mesh = self.form.point, self.mesh
        needed = starts[:, None] & ~point.mixed & (point.on_statics | (mesh.phase > 0)[:, None])
        for j, basis in enumerate(self.bases):
            shaped = point.kinds[mesh.phase, j] >= STEPS
            jumps = ~basis.joined & (~basis.nodal | (basis.counts > mesh.degrees))
            bends = np.where(shaped, begins(mesh.piece), ~basis.nodal | starts)
            rate = np.array([c.kind == "rate" for c in point.conditions[: point.paths]])
            needed |= point.on_control[:, j] & np.where(
                point.on_slope, bends[:, None], jumps[:, None] | (rate & (shaped & bends)[:, None])
            )
        return needed & ~(starts[:, None] & self.form.settled_at_start)

    def _rows(self) -> None:
        point, mesh = self.form.point, self.mesh
        self.limit_point, self.limit_of = np.nonzero(self.imposed)
        phase = mesh.phase[begins(mesh.span)]
        self._alone = np.bincount(phase) == 1  # such a phase's bounds are those of its one span
        self._sums = [np.flatnonzero(phase == k) for k in np.flatnonzero(~self._alone)]
        self._sums += [np.arange(len(phase))] * (len(self._alone) > 1)
        self._span_phase = phase
        counts = [len(mesh.segment) * point.ny, len(self.limit_of)]
        counts += [len(point.conditions) - point.paths, point.costs, len(self._sums)]
        defects, self.limits, self.points, self.costs, self.durations = _blocks(counts)
        self.defects, self.rows = defects.reshape(-1, point.ny), sum(counts)
        self.limit_scale = self.scales.limits[self.segment[self.limit_point], self.limit_of]
        self.limit_side = self.sides[self.limit_point, self.limit_of]
        equation = np.logical_or.reduce(self.form.held)[self.limit_of]
        self.room = _ROOM * (self.limit_side == 0) * (equation | bool(mesh.arcs))

    def stages(self) -> Indices:
        """The segment to which each row belongs. A stage-wise solver needs it."""
        last = len(self.mesh) - 1
        stages = np.full(self.rows, last)
        stages[self.defects] = self.mesh.segment[:, None]
        stages[self.limits] = self.segment[self.limit_point]
        for row, c in zip(
            self.points, self.form.point.conditions[self.form.point.paths :], strict=True
        ):
            stages[row] = max(self.segment[self.groups[t.phase, t.place][0]] for t in c.terms)
        return stages

    def _gather(self) -> tuple[Sparse, Array]:
        """G and c: the arguments z of every point."""
        point, mesh, segment, sigma = self.form.point, self.mesh, self.segment, self.sigma
        gather, start, nz = Triplets(), point.nz * self.rank[:, None], point.nz

        def add(rows: Indices, columns: Indices, weights: Array | float) -> None:
            gather.add(rows, columns, weights * self.unit[columns])

        nodes, states = len(mesh.segment), np.arange(point.ny)
        add(start[:nodes] + states, self.states[1:], 1.0)
        index, weights = self.state_basis.at(segment[nodes:], sigma[nodes:])
        add(start[nodes:, None] + states, self.states[index], weights[..., None])
        for j, basis in enumerate(self.bases):
            for slope in (False, True)[: 1 + int(point.used[point.slope][j])]:
                index, weights = basis.at(segment, sigma, slope)
                add(start + point.ny + j + slope * point.nv, self.controls[j][index], weights)
        add(start + np.arange(nz)[point.s], self.statics, 1.0)

        # Each time, and each length, is a fixed share of the lengths of the spans.
        ends, span, place = mesh.ends(mesh.span), mesh.span[segment], mesh.place(segment, sigma)
        lengths, offset = np.diff(ends), np.zeros((len(sigma), nz))
        add(start[:, 0] + nz - 1, self.lengths[span], mesh.widths[segment] / lengths[span])
        timed = np.arange(len(sigma)) >= (0 if point.uses_time else len(self.imposed))
        passed = np.clip((place[timed, None] - ends[:-1]) / lengths, 0, 1)
        add(start[timed] + nz - 2, self.lengths, passed)
        if point.used[-4:-2].any():
            left, right = (mesh.piece_ends[mesh.piece[segment] + i] for i in (0, 1))
            offset[self.rank, -4] = (place - left) / (right - left)
            add(start[:, 0] + nz - 3, self.lengths[span], (right - left) / lengths[span])
        return gather.build(offset.size, self.size), offset.ravel()

    def _combine(self) -> tuple[Sparse, Sparse]:
        """A and B."""
        point, mesh, scales = self.form.point, self.mesh, self.scales
        linear, weights, nodes = Triplets(), Triplets(), len(mesh.segment)
        index, slopes = self.state_basis.at(mesh.segment, mesh.sigma, slope=True)
        linear.add(
            self.defects[:, None], self.states[index], (mesh.weights[:, None] * slopes)[..., None]
        )
        columns = self._q[:nodes, None] + np.arange(point.ny)
        weights.add(self.defects, columns, -mesh.weights[:, None] / scales.state)
        columns = self._q[self.limit_point] + point.ny + self.limit_of
        weights.add(self.limits, columns, 1 / self.limit_scale)
        elastic = (self.limit_side == 0) | np.logical_or.reduce(self.form.held)[self.limit_of]
        linear.add(self.limits[:, None], self.slacks[self.limit_of], elastic[:, None] * [1, -1])
        for i, c in enumerate(point.conditions[point.paths :]):
            own = [self._q[self.groups[t.phase, t.place][0]] + i for t in c.terms]
            weights.add(self.points[i], own, 1 / scales.points[i])
        linear.add(self.points[:, None], self.slacks[point.paths :], [1, -1])
        last = self._q[self.groups[mesh.phase[-1], "end"]] + len(self.points)
        weights.add(self.costs, last + np.arange(point.costs), 1 / scales.cost)
        linear.add(self.costs, self.cost, -1.0)
        for row, spans in zip(self.durations, self._sums, strict=True):
            linear.add(row, self.lengths[spans], self.unit[self.lengths[spans]] / scales.time)
        return linear.build(self.rows, self.size), weights.build(self.rows, self._outputs)

    def data(self, form: Formulation, penalty: float, weight: float = 1.0) -> Data:
        """Minimise weight cost + penalty slacks, for a problem that shares this one's functions."""
        point, mesh, stack = form.point, self.mesh, form.p.shape[:-1]
        bounds, rows = np.empty((2, *stack, self.size)), np.zeros((2, *stack, self.rows))
        lower, upper = bounds
        lower[:], upper[:], ends = -np.inf, np.inf, np.array([form.lower, form.upper])
        bounds[..., self.states[0]] = lower[..., self.slacks] = 0
        for slacks, end in zip(self.slacks.T, ends, strict=True):
            upper[..., slacks] = np.where(np.isfinite(end), np.inf, 0)
        bounds[..., self.statics] = form.static_bounds.swapaxes(0, -2)
        for j, (columns, basis) in enumerate(zip(self.controls, self.bases, strict=True)):
            bounds[..., columns] = [x[..., j] for x in form.bounds_in(mesh.phase[basis.segment])]
            if mesh.arcs:
                low, high = (columns[basis.index[mesh.arcs.sides[:, j] == x]] for x in (-1, 1))
                lower[..., high], upper[..., low] = upper[..., high], lower[..., low]
        times = np.array([self._times(form.part(k).statement) for k in members(stack)])
        times = times.transpose(2, 0, 1).reshape(2, *stack, -1)
        bounds[..., self.lengths] = times[..., : len(self.lengths)]
        rows[..., self.durations] = times[..., len(self.lengths) :] / self.scales.time

        limits, side = ends[..., self.limit_of] / self.limit_scale, self.limit_side
        loose = np.array([limits[0] - self.room, limits[1] + self.room])
        rows[..., self.limits] = np.where(side, np.where(side > 0, *limits[::-1]), loose)
        rows[..., self.points] = ends[..., point.paths :] / self.scales.points
        if point.costs > 1:
            rows[0][..., self.costs] = -np.inf
        gradient = np.zeros((*stack, self.size))
        gradient[..., self.cost], gradient[..., self.slacks] = weight, penalty
        p = np.concatenate([form.p, np.tile(self._entries, (*stack, 1))], -1)
        return Data(p, gradient, *(bounds / self.unit), *rows)

    def _times(self, statement: Statement) -> list[Interval]:
        """The range of each span's length, and then that of each sum of lengths."""
        own = [stage.duration for stage in statement.phases]
        own = own if len(own) > 1 else [statement.duration]
        spans = [own[k] if self._alone[k] else (0.0, np.inf) for k in self._span_phase]
        if len(spans) == 1:
            return spans
        spans = [(max(a, min(SHORTEST * self.scales.time, b)), b) for a, b in spans]
        sums = [x for x, alone in zip(own, self._alone, strict=True) if not alone]
        sums.append((-np.inf, np.inf) if all(a == b for a, b in own) else statement.duration)
        return spans + sums[: len(self._sums)]

    def pack(self, form: Formulation, path: Trajectory) -> Iterate:
        """The point of this program that is nearest to a trajectory on any mesh."""
        point, mesh, scales = form.point, self.mesh, self.scales
        w, on_rows = np.zeros(self.size), np.zeros(self.rows)
        w[self.states[1:]], w[self.statics] = path.state(mesh.nodes), path.statics
        w[self.lengths] = np.diff(mesh.ends(mesh.span)) * path.duration
        for j, basis in enumerate(self.bases):
            clipped = form.clip(path.control(basis.places), mesh.phase[basis.segment])
            w[self.controls[j]] = clipped[:, j]
        z, terms = self.arguments(w / self.unit), np.zeros(len(self.points) + point.costs)
        for (k, place), own in self.groups.items():
            terms += np.hstack(form.at(z[own[0]], k, place)) if place != "path" else 0
        w[self.cost] = terms[-point.costs :].max()
        on_rows[self.costs[np.argmax(terms[-point.costs :])]] = 1.0

        values = self.limited(z)
        ends = np.array([form.lower, form.upper])
        beyond = (ends[:, self.limit_of] - values) * [[1], [-1]] / self.limit_scale
        if path.costate is None or path.forces is None or path.multipliers is None:
            worst = np.zeros((len(point.conditions), 2))
            np.fmax.at(worst, self.limit_of, beyond.T * (self.limit_side == 0)[:, None])
            missed = (ends[:, point.paths :] - terms[: -point.costs]) * [[1], [-1]] / scales.points
            worst[point.paths :] = np.fmax(missed.T, 0)
            w[self.slacks] = worst
        else:
            costate = path.costate(mesh.nodes, before=True)
            on_rows[self.defects] = -costate * scales.state / scales.cost
            on_rows[self.points] = path.multipliers * scales.points / scales.cost
            if path.ties is not None and len(path.ties) == self.rows - self.costs[0]:
                on_rows[self.costs[0] :] = path.ties
            on_rows[self.limits] = self._forces(path, (beyond[1] > -1e-6) * 1 - (beyond[0] > -1e-6))
        return Iterate(w / self.unit, on_rows, np.zeros(self.size))

    def _forces(self, path: Trajectory, touching: Indices) -> Array:
        """Multipliers of the limits: as they were along an arc, and else shared evenly."""
        assert path.forces is not None
        forces, nodes = np.zeros(len(self.limits)), len(self.mesh.segment)
        for i in np.flatnonzero(path.forces.any(axis=0)):
            own, total = self.limit_of == i, np.append(0.0, np.cumsum(path.forces[:, i]))
            cells = np.append(np.diff(np.interp(self.mesh.cells, path.mesh.cells, total)), 0.0)
            held, points = self.limit_side[own] != 0, np.minimum(self.limit_point[own], nodes)
            sides = touching[own] * ~held
            shared = (
                sides * abs(total[-1] - cells[points[held]].sum()) / max(np.abs(sides).sum(), 1)
            )
            forces[own] = np.where(held, cells[points], shared)
        scaled: Array = forces * self.limit_scale / self.scales.cost
        return scaled

    def unpack(self, iterate: Iterate) -> Trajectory:
        """Undo the scaling, and join the unknowns into polynomials."""
        scales, w, on_rows = self.scales, iterate.w * self.unit, iterate.on_rows
        stack, mesh = w.shape[:-1], self.mesh.stretched(w[..., self.lengths])
        breaks, duration = (self.mesh if stack else mesh).breaks, w[..., self.lengths].sum(-1)
        controls = np.zeros((*stack, len(mesh), mesh.terms, len(self.bases)))
        for j, basis in enumerate(self.bases):
            controls[..., j : j + 1] = basis.series(w[..., self.controls[j], None])
        costate = -on_rows[..., self.defects] * (scales.cost / scales.state)
        forces = np.zeros((*stack, len(mesh.segment), self.form.point.paths))
        unscaled = on_rows[..., self.limits] * scales.cost / self.limit_scale
        np.add.at(forces.T, (self.limit_of, self.nearest_node[self.limit_point]), unscaled.T)
        return Trajectory(
            *(mesh, duration if stack else float(duration)),
            Piecewise(breaks, self.state_basis.series(w[..., self.states])),
            *(Piecewise(breaks, controls), w[..., self.statics]),
            Piecewise(breaks, self.costate_basis.series(costate)),
            *(forces, on_rows[..., self.points] * scales.cost / scales.points),
            on_rows[..., self.costs[0] :],
        )

    @cached_property
    def nearest_node(self) -> Indices:
        """For each point, a node of the same segment."""
        mesh, segment = self.mesh, self.segment
        nodes = np.searchsorted(mesh.cells, mesh.place(segment, self.sigma)) - 1
        nodes[: len(mesh.segment)] = np.arange(len(mesh.segment))
        return np.clip(nodes, mesh.first[segment], (mesh.first + mesh.degrees - 1)[segment])

    def arguments(self, w: Array) -> Array:
        """z at each point, one a row. The nodes come first."""
        z = self.gather.times(w) + self.offset
        return z.reshape(*w.shape[:-1], len(self.sigma), -1)[..., self.rank, :]

    def limited(self, z: Array) -> Array:
        """The value of each row of the limits, unscaled."""
        count = len(self.imposed)
        values = self.form.limited(z[:count], self.mesh.phase[self.segment[:count]])
        return values[self.limit_point, self.limit_of]

    def by_parameter(self, form: Formulation, iterate: Iterate) -> Array:
        """The gradient by the program's numbers of multipliers . g."""
        z, weights = self.arguments(iterate.w), self.combine.transposed().times(iterate.on_rows)
        total = np.zeros(len(form.p))
        for key, own in self.groups.items():
            block = form.point.blocks[key]
            adjoints = weights[self._q[own, None] + np.arange(block.size)]
            total += block.by_parameter.each(len(own), z[own], form.p, adjoints)[0].sum(axis=0)
        return total


def _blocks(counts: list[int]) -> list[Indices]:
    """Consecutive runs of indices."""
    ends = np.cumsum(counts).tolist()
    return [np.arange(end - count, end) for count, end in zip(counts, ends, strict=True)]
