"""Legendre-Gauss-Radau collocation: from a Formulation and a Mesh to a nonlinear program.

Variables w, each divided by its scale:

    states     y at the start (fixed to 0) and at each node, node by node
    controls   the unknowns of each control's basis, control by control
    times      the time of each movable break, and then the duration
    cost       an upper bound on the costs, which is what is minimised
    slacks     two for each condition; they are penalised, and zero at a feasible optimum

States and controls are stored segment by segment, and the rest after them. That keeps the
matrices banded but for their last columns, so that the work is linear in the mesh.

Constraints g, each divided by its scale:

    defects     weight_k (dy/dsigma - h f(y, v, t)) = 0 at each node k, node by node
    conditions  each condition in turn, at the last node (reach) or at every point (limits)
    costs       cost at the last node - the cost variable = 0, or <= 0 for the worst of several

The quadrature weight makes each defect's multiplier the costate at its node. The nodes include
the right end of each segment, so the scheme is Radau IIA: L-stable, and of order 2 n - 1 at the
breaks (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.5).

All that is nonlinear is the formulation's function q(z) at each point, so

    g = A w + B q(G w),    dg/dw = A + B diag(q') G,    hessian = G' diag((B' lambda) . q'') G

with constant sparse A, B and G. The derivatives of q are derived once, whatever the mesh.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.statement.declarations import Array, Indices
from ocp.transcription.formulation import Formulation
from ocp.transcription.kernel import Sparse, Triplets
from ocp.transcription.mesh import Mesh, Trajectory, control_basis, node_basis, state_basis
from ocp.transcription.polynomials import Piecewise
from ocp.transcription.scaling import Scales


@dataclass(frozen=True)
class Iterate:
    """A point of the program. A multiplier is positive at an upper bound, negative at a lower."""

    w: Array
    on_rows: Array
    on_bounds: Array


@dataclass(frozen=True)
class Data:
    """The numbers of one run of a solver."""

    p: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array


class Transcription:
    """Minimise gradient . w = weight cost + penalty slacks, within the bounds that `data` gives."""

    def __init__(
        self, form: Formulation, mesh: Mesh, scales: Scales, penalty: float, weight: float = 1.0
    ) -> None:
        self.form, self.mesh, self.scales = form, mesh, scales
        self._lay_out()
        self.gradient = np.zeros(self.size)
        self.gradient[self.cost], self.gradient[self.slacks] = weight, penalty
        self._assemble()

    def _lay_out(self) -> None:
        form, mesh, scales = self.form, self.mesh, self.scales
        nodes, shape = len(mesh.segment), form.statement.shape
        self.state_basis, self.costate_basis = state_basis(mesh), node_basis(mesh)
        self.bases = [
            control_basis(mesh, j, kind, shape.segments if shape else 0)
            for j, kind in enumerate(form.forms)
        ]
        counts = [(nodes + 1) * form.ny, *(len(basis.places) for basis in self.bases)]
        counts += [len(mesh.knots) + 1, 1, 2 * len(form.conditions)]
        last_use = [np.repeat(np.append(0, mesh.segment), form.ny)]
        for basis in self.bases:
            last_use.append(np.zeros(len(basis.places), np.intp))
            np.maximum.at(last_use[-1], basis.index, np.arange(len(mesh))[:, None])
        order = np.argsort(
            np.concatenate([*last_use, [len(mesh)] * sum(counts[-3:])]), kind="stable"
        )
        position = np.argsort(order)
        states, *self.controls, self.times, self.cost, self.slacks = (
            position[x] for x in _blocks(counts)
        )
        self.states, self.size = states.reshape(-1, form.ny), sum(counts)
        self.unit = np.ones(self.size)
        self.unit[self.states], self.unit[self.times] = scales.state, scales.time
        for j, basis in enumerate(self.bases):
            self.unit[self.controls[j]] = scales.control[basis.segment, j]
        self.unit[self.cost] = scales.cost

        # A control that is not tied to the nodes must obey its limits on the left edges too.
        edges = set(form.forms) != {"free"} and bool((form.mixed & ~form.final).any())
        self.segment = np.append(mesh.segment, np.arange(len(mesh) * edges))
        self.sigma = np.append(mesh.sigma, np.zeros(len(mesh) * edges))
        self.points = [
            np.array([nodes - 1]) if final else np.arange(len(self.sigma) if mixed else nodes)
            for final, mixed in zip(form.final, form.mixed, strict=True)
        ]
        counts = [nodes * form.ny, *map(len, self.points), form.costs]
        defects, *self.conditions, self.costs = _blocks(counts)
        self.defects, self.rows = defects.reshape(-1, form.ny), sum(counts)

    def _assemble(self) -> None:
        form, count = self.form, len(self.sigma)
        nz, nq = form.ny + 2 * form.nu + 2, form.ny + len(form.conditions) + form.costs
        self.gather = self._gather(nz)
        linear, self.combine = self._combine(nq)
        a, b, g = (ca.MX(sparse.matrix()) for sparse in (linear, self.combine, self.gather))
        w, p = ca.MX.sym("w", self.size), ca.MX.sym("p", len(form.p))
        multipliers = ca.MX.sym("multipliers", self.rows)
        z = ca.reshape(ca.mtimes(g, w), nz, count)
        mu = ca.reshape(ca.mtimes(b.T, multipliers), nq, count)

        def diagonal(function: ca.Function, *arguments: ca.MX) -> ca.MX:
            blocks = ca.kron(ca.Sparsity.diag(count), function.sparsity_out(0))
            return ca.sparsity_cast(function.map(count).call(arguments)[0], blocks)

        q = form.point.function.map(count).call([z, p])[0]
        self.w, self.p, self.multipliers = w, p, multipliers
        self.g = ca.mtimes(a, w) + ca.mtimes(b, ca.vec(q))
        self.jacobian = a + ca.mtimes([b, diagonal(form.jacobian, z, p), g])
        self.hessian = ca.mtimes([g.T, diagonal(form.hessian, z, p, mu), g])

    def _gather(self, nz: int) -> Sparse:
        """G: the arguments z of every point."""
        form, mesh, segment, sigma = self.form, self.mesh, self.segment, self.sigma
        gather, start = Triplets(), nz * np.arange(len(sigma))[:, None]
        at = np.append(np.arange(len(mesh.segment)) + 1, mesh.first)[: len(sigma)]
        gather.add(start + np.arange(form.ny), self.states[at], self.scales.state)
        for j, basis in enumerate(self.bases):
            for slope in (False, True)[: 1 + bool(form.statement.rates)]:
                index, weights = basis.at(segment, sigma, slope)
                columns = self.controls[j][index]
                row = form.ny + j + slope * form.nu
                gather.add(start + row, columns, weights * self.unit[columns])
        # Breaks keep their relative places between the movable ones on either side.
        anchors = np.append(0.0, mesh.breaks[np.append(mesh.knots, -1)])
        arc = np.searchsorted(mesh.knots, segment, "right")
        length = anchors[arc + 1] - anchors[arc]
        along = (mesh.place(segment, sigma) - anchors[arc]) / length
        share = mesh.widths[segment] / length
        rows, unit = start + nz - np.array([2, 1]), self.scales.time
        gather.add(rows, self.times[arc, None], unit * np.column_stack([along, share]))
        if len(mesh.knots):
            before = unit * np.column_stack([1 - along, -share]) * (arc > 0)[:, None]
            gather.add(rows, self.times[arc - 1, None], before)
        return gather.build(nz * len(sigma), self.size)

    def _combine(self, nq: int) -> tuple[Sparse, Sparse]:
        """A and B."""
        form, mesh, scales = self.form, self.mesh, self.scales
        linear, weights, nodes = Triplets(), Triplets(), len(mesh.segment)
        index, slopes = self.state_basis.at(mesh.segment, mesh.sigma, slope=True)
        linear.add(
            self.defects[:, None], self.states[index], (mesh.weights[:, None] * slopes)[..., None]
        )
        columns = nq * np.arange(nodes)[:, None] + np.arange(form.ny)
        weights.add(self.defects, columns, -mesh.weights[:, None] / scales.state)
        for i, (rows, points) in enumerate(zip(self.conditions, self.points, strict=True)):
            weights.add(rows, nq * points + form.ny + i, 1 / scales.condition[i])
            linear.add(rows[:, None], self.slacks[2 * i : 2 * i + 2], np.array([1.0, -1.0]))
        weights.add(self.costs, nq * nodes - form.costs + np.arange(form.costs), 1 / scales.cost)
        linear.add(self.costs, self.cost, -1.0)
        return linear.build(self.rows, self.size), weights.build(self.rows, nq * len(self.sigma))

    def data(self, form: Formulation) -> Data:
        """The bounds of a problem that shares this one's functions."""
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        lower[self.states[0]] = upper[self.states[0]] = lower[self.slacks] = lower[self.times] = 0
        lower[self.times[-1]], upper[self.times[-1]] = form.statement.duration
        for j, (columns, basis) in enumerate(zip(self.controls, self.bases, strict=True)):
            lower[columns], upper[columns] = form.bounds[:, j]
            if self.mesh.pins is not None:
                pins = self.mesh.pins[basis.segment, j]
                lower[columns[pins > 0]], upper[columns[pins < 0]] = form.bounds[::-1, j]
        row_lower, row_upper = np.zeros(self.rows), np.zeros(self.rows)
        for i, rows in enumerate(self.conditions):
            scale = self.scales.condition[i]
            row_lower[rows], row_upper[rows] = form.lower[i] / scale, form.upper[i] / scale
            if not np.isfinite(form.lower[i]):
                upper[self.slacks[2 * i]] = 0
            if not np.isfinite(form.upper[i]):
                upper[self.slacks[2 * i + 1]] = 0
        if form.costs > 1:
            row_lower[self.costs] = -np.inf
        return Data(form.p, lower / self.unit, upper / self.unit, row_lower, row_upper)

    def pack(self, form: Formulation, path: Trajectory) -> Iterate:
        """The point of this program that is nearest to a trajectory on any mesh."""
        mesh, w, on_rows = self.mesh, np.zeros(self.size), np.zeros(self.rows)
        w[self.states[1:]] = path.state(mesh.nodes)
        for j, basis in enumerate(self.bases):
            w[self.controls[j]] = form.clip(path.control(basis.places, before=True))[:, j]
        w[self.times] = mesh.breaks[np.append(mesh.knots, -1)] * path.duration
        z = self.arguments(w / self.unit)
        _, conditions, costs, _ = form.evaluate(z)
        final = costs[len(mesh.segment) - 1]
        w[self.cost] = final.max()
        on_rows[self.costs[np.argmax(final)]] = 1.0
        if path.costate is not None:
            costate = path.costate(mesh.nodes, before=True)
            on_rows[self.defects] = -costate * self.scales.state / self.scales.cost
        for i, scale in enumerate(self.scales.condition):
            values = conditions[self.points[i], i]
            beyond = np.array([form.lower[i] - values, values - form.upper[i]]) / scale
            if path.multipliers is None:
                w[self.slacks[2 * i : 2 * i + 2]] = np.fmax(beyond.max(axis=1), 0)
            else:  # share the multiplier among the points that are at a bound
                sides = (beyond[1] > -1e-6) * 1.0 - (beyond[0] > -1e-6)
                total = path.multipliers[i] * scale / self.scales.cost
                shares = sides * abs(total) / max(np.count_nonzero(sides), 1)
                on_rows[self.conditions[i]] = total if form.final[i] else shares
        return Iterate(w / self.unit, on_rows, np.zeros(self.size))

    def unpack(self, iterate: Iterate) -> Trajectory:
        """Undo the scaling, and join the unknowns into polynomials."""
        mesh, scales, w = self.mesh, self.scales, iterate.w * self.unit
        duration = float(w[self.times[-1]])
        if len(mesh.knots):
            old = np.append(0.0, mesh.breaks[np.append(mesh.knots, -1)])
            new = np.append(0.0, w[self.times] / duration)
            mesh = replace(mesh, breaks=np.interp(mesh.breaks, old, new))
        controls = [b.series(w[c, None]) for b, c in zip(self.bases, self.controls, strict=True)]
        costate = -iterate.on_rows[self.defects] * (scales.cost / scales.state)
        totals = np.array([iterate.on_rows[rows].sum() for rows in self.conditions])
        return Trajectory(
            mesh,
            duration,
            Piecewise(mesh.breaks, self.state_basis.series(w[self.states])),
            Piecewise(mesh.breaks, np.concatenate(controls, axis=2)),
            Piecewise(mesh.breaks, self.costate_basis.series(costate)),
            totals * scales.cost / scales.condition,
        )

    @cached_property
    def orders(self) -> Indices:
        """(segment, control): the degree of the control's polynomial."""
        return np.column_stack([basis.orders for basis in self.bases])

    def arguments(self, w: Array) -> Array:
        """z at each point, one a row."""
        return self.gather.times(w).reshape(len(self.sigma), -1)

    def adjoints(self, iterate: Iterate) -> Array:
        """The weight in the Lagrangian of q at each point, one a row."""
        return self.combine.transposed().times(iterate.on_rows).reshape(len(self.sigma), -1)


def _blocks(counts: list[int]) -> list[Indices]:
    """Consecutive runs of indices."""
    ends = np.cumsum(counts).tolist()
    return [np.arange(end - count, end) for count, end in zip(counts, ends, strict=True)]
