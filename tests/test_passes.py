"""Whatever passes apply, undoing a trajectory of the program gives one of the user's model."""

import itertools

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import ocp
from ocp.methods.collocation.optimum import undone
from ocp.methods.collocation.trial import Trial, skeleton
from ocp.numerics.polynomials import locate
from ocp.scheme.formulation import formulate

FEATURES = {
    "rate": {"limits": {"ratio": {"rate": 50}}},
    "choose": {"choose": {"gain": {"min": 0.1}, "x0": {}}},
    "corners": {"uncertainty": {"loss": "20 %"}, "robust": "worst"},
    "stages": {
        "stages": [
            {"name": "first", "duration": 0.4},
            {"name": "second", "duration": 0.6, "parameters": {"leak": 2}},
        ]
    },
}
SHAPES = [None, *({"kind": kind, "segments": 2} for kind in ("steps", "linear", "exponential"))]


def equations(n, x, u, t, gain, loss, leak, maths):
    return -loss * n * u**2, gain * u * n - leak * maths.sqrt(maths.fmax(x + 1 - t, 0))


def toy():
    """A log state, a plain one, a coordinate, a guarded root and the time."""
    model = ocp.Model("toy")
    gain, loss, leak, x0 = (model.parameter(name, 0.5) for name in ("gain", "loss", "leak", "x0"))
    n, x = model.state("n", 2, log=True), model.state("x", 3 + x0)
    u = model.control("u", (-9, 9))
    model.coordinate("ratio", u / n, inverse=lambda ratio: ratio * n, control="u")
    model.dynamics(
        **dict(zip("nx", equations(n, x, u, model.time, gain, loss, leak, ca), strict=True))
    )
    return model


TOY = toy()


@pytest.mark.parametrize("feature", [None, *FEATURES])
@settings(max_examples=6)
@given(
    others=st.sets(st.sampled_from(sorted(FEATURES))),
    shape=st.sampled_from(SHAPES),
    numbers=st.lists(st.floats(-0.5, 0.5), min_size=4, max_size=4),
)
def test_undoing_gives_a_trajectory_of_the_model(feature, others, shape, numbers):
    names = {feature, *others} - {None}
    if shape and shape["kind"] == "steps":
        names -= {"rate"}
    options = {key: x for name in sorted(names) for key, x in FEATURES[name].items()}
    statement = ocp.Problem(TOY, maximize="x", duration=1, shape=shape, **options)._statement
    with np.errstate(all="ignore"):
        form = formulate(statement)
        level, slope, *statics = numbers
        pieces = skeleton(form, np.array([0, 0.4, 1] if "stages" in names else [0, 1.0]))

        def controls(places):
            return (level + slope * places)[:, None] * np.array([1, 4])[: form.point.nv]

        path = Trial(form, controls, pieces, 1.0, np.array(statics[: form.point.ns])).simulated()
        schedule, states = undone(form, path)
    chosen = {"gain": 0.5, "x0": 0.5} | dict(schedule.chosen)
    assert len(states) == (3 if "corners" in names else 1)
    for shot, promised in zip(statement.shots(), states, strict=True):
        y, loss = np.array([2, 3 + chosen["x0"]]), 0.5 * (1 + 0.2 * sum(shot))
        for a, b in itertools.pairwise(pieces.breaks):
            leak = 2 if "stages" in names and a > 0.39 else 0.5

            def rates(t, y, b=b, loss=loss, leak=leak):
                u = schedule.controls(np.array([min(t, b - 1e-12)]))[0, 0]
                return equations(*y, u, t, chosen["gain"], loss, leak, np)

            y = solve_ivp(rates, (a, b), y, rtol=1e-7, atol=1e-9).y[:, -1]
        moved = [np.log(y[0] / 2), y[1] - 3 - chosen["x0"]]
        assert promised(np.ones(1))[0] == pytest.approx(moved, abs=2e-5)
    if "rate" in names:
        at = np.array([0.13, 0.81])
        before, after = (
            schedule.controls(t)[:, 0] / (2 * np.exp(states[0](t)[:, 0]))
            for t in (at - 1e-5, at + 1e-5)
        )
        segments, sigma = locate(path.mesh.breaks, at)
        phase = path.mesh.phase[segments]
        values = form.limited(path.arguments(form, segments, sigma), phase)
        rows = [(c.kind, c.shot, c.phase) for c in form.point.conditions]
        found = [row[rows.index(("rate", 0, k))] for row, k in zip(values, phase, strict=True)]
        assert found == pytest.approx((after - before) / 2e-5, abs=2e-3)
