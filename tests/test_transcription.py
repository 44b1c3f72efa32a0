"""The numerical parts, each against its textbook."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from independent import one_state, scaled

from benchmarks import pontryagin
from ocp.methods.collocation.sketch import first_sketch
from ocp.methods.collocation.trust import Box, solve_boxed
from ocp.numerics.polynomials import Piecewise, chebyshev, radau
from ocp.scheme.formulation import formulate
from ocp.scheme.mesh import MAX_DEGREE
from ocp.scheme.radau import Transcription
from ocp.scheme.scaling import measure
from ocp.solvers.plugins import Request
from ocp.verification.physics import physics_of


@pytest.fixture(autouse=True)
def _as_within_a_solve():
    with np.errstate(all="ignore"):
        yield


def transcribed(problem, breaks, degrees):
    form = formulate(problem._statement)
    trial = first_sketch(form).trial()
    start, mesh = trial.simulated(), trial.pieces.split(np.array(breaks), np.array(degrees))
    scheme = Transcription(form, mesh, measure(form, mesh, start))
    return scheme, scheme.data(form, 100.0), scheme.pack(form, start)


@pytest.mark.parametrize(
    ("degree", "counts"), [(1, [64, 128, 256]), (2, [16, 32, 64]), (3, [8, 16, 32])]
)
def test_the_objective_converges_at_order_2n_minus_1(degree, counts):
    problem = scaled(1.2, parameters={"two_body_loss": 0.26})
    exact = pontryagin.optimum(pontryagin.Gas(two_body=0.26), 1.2).log_objective
    errors = []
    for count in counts:
        scheme, data, start = transcribed(problem, np.linspace(0, 1, count + 1), [degree] * count)
        minimum = solve_boxed(scheme, data, start, Box(), Request("ipopt", 0, 0, 100))
        errors.append(abs(minimum.outcome.iterate.w[scheme.cost[0]] + exact))
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(
        2 * degree - 1, abs=0.2
    )


@pytest.mark.parametrize("count", range(1, MAX_DEGREE + 1))
def test_the_radau_rule_is_exact_to_degree_2n_minus_2(count):
    nodes, weights = radau(count)
    powers = np.arange(2 * count - 1)
    assert nodes[-1] == 1
    assert weights @ nodes[:, None] ** powers == pytest.approx(1 / (powers + 1), rel=1e-13)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"limits": {"resonance_energy": {"rate": 0.5}, "eta": {"max": 6}}},
        {"shape": {"kind": "linear", "segments": 2}, "reach": {"density": {"min": 0.1}}},
        {
            "shape": {"kind": "exponential", "segments": 2, "spacing": "free"},
            "limits": {"eta": {"rate": 3}},
            "choose": {"background_loss": {"max": 1}},
        },
        {
            "stages": [
                {"limits": {"eta": {"rate": 1}}},
                {"shape": {"kind": "linear", "segments": 1}},
            ]
        },
    ],
)
def test_assembled_derivatives_equal_casadis_own(options):
    problem = scaled(1.2, parameters={"two_body_loss": 0.3}, **options)
    scheme, data, start = transcribed(problem, [0, 0.2, 0.5, 0.9, 1], [3, 5, 2, 4])
    nlp = scheme.nlp
    theirs = [ca.jacobian(nlp.g, nlp.w), ca.hessian(ca.dot(nlp.multipliers, nlp.g), nlp.w)[0]]
    both = ca.Function(
        "both", [nlp.w, nlp.p, nlp.multipliers], [nlp.jacobian, nlp.hessian, *theirs]
    )
    values = both(start.w, data.p, np.random.default_rng(0).normal(size=scheme.rows))
    for ours, expected in zip(values[:2], values[2:], strict=True):
        assert ours.full() == pytest.approx(expected.full(), rel=1e-11, abs=1e-11)


@given(st.lists(st.floats(-5, 5), min_size=1, max_size=8), st.sampled_from([3, 300]))
def test_a_polynomial_survives_any_breaks(coefficients, count):
    exact, places = np.polynomial.Polynomial(coefficients), np.linspace(0, 1, count)
    pieces = Piecewise.through(np.array([0, 0.01, 0.6, 1]), exact, 8)
    assert pieces(places)[:, 0] == pytest.approx(exact(places), abs=1e-12)
    assert chebyshev(places, 9) == pytest.approx(
        np.polynomial.chebyshev.chebvander(2 * places - 1, 8)
    )


def final_state(rate, edges, columns=7, tolerance=1e-13):
    physics = physics_of(one_state(rate, lambda x, u, t: 0 * u, duration=1)._statement)
    run = physics.integrator(columns).run(
        np.asarray(edges, float),
        lambda _, sigma: 0 * sigma[..., None],
        np.zeros(0),
        np.full(2, tolerance),
    )
    return 1 + run.states[-1, 0], run


@pytest.mark.parametrize(("columns", "counts"), [(2, [64, 128, 256]), (3, [8, 16, 32])])
def test_the_integrator_has_its_order(columns, counts):
    ends = [
        final_state(lambda x, u, t: x * ca.cos(t), np.linspace(0, 2, n + 1), columns, 1)[0]
        for n in counts
    ]
    slope = np.polyfit(np.log(counts), np.log(np.abs(np.array(ends) - np.exp(np.sin(2)))), 1)[0]
    assert -slope == pytest.approx(2 * columns, abs=0.3)


def test_the_integrator_adapts_up_to_a_pole_and_stops_there():
    assert final_state(lambda x, u, t: x**2, [0, 0.999])[0] == pytest.approx(1000, rel=1e-9)
    run = final_state(lambda x, u, t: x**2, [0, 2])[1]
    assert not run.complete
    assert run.times[-1] == pytest.approx(1, abs=1e-3)


def test_stiff_equations_are_integrated():
    end = final_state(lambda x, u, t: -1e7 * (x - ca.cos(t)) - ca.sin(t), [0, 1])[0]
    assert end == pytest.approx(np.cos(1), rel=1e-9)
