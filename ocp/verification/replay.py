"""Play a schedule open loop, as a laboratory would, and compare with what was promised."""

from dataclasses import dataclass

import numpy as np

from ocp.statement.declarations import Array, Indices
from ocp.transcription.formulation import Formulation
from ocp.transcription.mesh import Trajectory
from ocp.transcription.polynomials import chebyshev
from ocp.transcription.scaling import Scales
from ocp.verification.integrator import Integrator


@dataclass(frozen=True)
class Replay:
    error: float  # of the cost, counting what a missed final condition is worth
    drift: float  # the largest gap between replayed and promised states, over their scales
    pieces: Indices  # the steps that each segment needed: a good start for the next replay


def replay(
    form: Formulation,
    integrator: Integrator,
    path: Trajectory,
    scales: Scales,
    cost: float,
    target: float,
    pieces: Indices | None = None,
    restart: bool = False,
) -> Replay:
    """With `restart`, each segment starts from the promised state, and its miss is priced by the
    costate. That is the same to first order, and serves where any error grows exponentially."""
    mesh = path.mesh
    assert path.costate is not None and path.multipliers is not None
    if pieces is None or restart:
        pieces = 1 + (not restart) * np.minimum(3 * scales.travel(path), 7).astype(np.intp)
    ends = np.cumsum(pieces)
    segment = np.repeat(np.arange(len(mesh)), pieces)
    width = 1 / pieces[segment]
    left = (np.arange(ends[-1]) - (ends - pieces)[segment]) * width
    edges = np.append(mesh.place(segment, left), 1.0) * path.duration

    def schedule(intervals: Indices, sigma: Array) -> Array:
        own = segment[intervals]
        sigma = left[intervals, None] + width[intervals, None] * sigma
        basis = chebyshev(sigma, mesh.terms)
        t = mesh.place(own[:, None], sigma) * path.duration
        return form.controls(basis @ path.state.series[own], basis @ path.control.series[own], t)

    promised = path.state.series.sum(axis=1)
    prices = np.abs(path.costate.series).sum(axis=1)
    tolerance = np.minimum(0.1 * target / (prices + 1e-300), 1e-9 * scales.state)
    tolerance = np.maximum(tolerance, 2e-14 * scales.state)[segment]
    starts = np.vstack([0 * promised[0], promised[:-1]])
    played, count = np.empty_like(promised), len(form.initial)
    for shot, p in enumerate(form.shots):
        own = slice(shot * count, (shot + 1) * count)
        restarts = starts[:, own] if restart else None
        run = integrator.run(edges, schedule, p, tolerance[:, own], restarts=restarts)
        if not run.complete:
            return Replay(np.inf, np.inf, pieces)
        played[:, own] = run.states[run.edges[ends]]
    steps = np.diff(run.edges[np.append(0, ends)])
    drift = float((np.abs(played - promised) / scales.state).max())
    if restart:
        return Replay(float((prices * np.abs(played - promised)).sum()), drift, steps)

    v = form.clip(path.control.series[-1].sum(axis=0))
    both = form.pack(np.array([promised[-1], played[-1]]), v, path.duration)
    _, conditions, costs, _ = form.evaluate(both)
    missed = np.abs((conditions[1] - conditions[0]) * path.multipliers)[form.final].sum()
    error = float(abs(costs[1].max() - cost) + missed)
    return Replay(error if np.isfinite(error) else np.inf, drift, np.minimum(steps, 16))
