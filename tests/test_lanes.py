"""A function rewritten for vectors must give what CasADi's own evaluation does, bit for bit."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocp.numerics.kernel import Kernel
from ocp.numerics.lanes import LANES, Lanes

OPERATIONS = [
    *(ca.plus, ca.minus, ca.times, ca.rdivide, ca.fmax, ca.fmin, ca.atan2, ca.power, ca.hypot),
    lambda a, b: ca.if_else(a < b, ca.log(a), b),
    lambda a, b: ca.exp(-(a**2)) + 2 * b,
    lambda a, b: ca.sqrt(ca.fabs(a)) / 3 - b**1.5,
    lambda a, b: 1 / a + ca.sign(b) * ca.erf(a),
    lambda a, b: (a >= b) * ca.floor(b) - ca.tanh(-a),
]


def drawn(seed):
    """Long enough to be rewritten. It has NaNs, a sparse result, and results that are constant."""
    rng = np.random.default_rng(seed)
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p", 2)
    terms = [*ca.vertsplit(x), *ca.vertsplit(p), ca.SX(0.3)]
    for _ in range(120):
        a, b = (terms[i] for i in rng.integers(min(len(terms), 25), size=2))
        terms.append(OPERATIONS[rng.integers(len(OPERATIONS))](a, b))
    values = ca.vertcat(*terms, 0)
    return ca.Function("f", [x, p, ca.SX(0, 1)], [ca.jacobian(values, x), values, ca.SX(0, 1)])


def one_by_one(function, x, p):
    rows = [function(own, p, []) for own in x]
    return [np.array([row[i].nonzeros() for row in rows]) for i in range(function.n_out())]


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from([20, LANES, LANES + 1, 300, 700]))
def test_vectors_give_the_same_bits(seed, count):
    function, rng = drawn(seed), np.random.default_rng(seed)
    x, p = rng.normal(size=(count, 3)), rng.random(2)
    kernel = Kernel(function)
    assert kernel.lanes.serve(count, 1000)
    found = kernel.each(count, x, p, [])
    for ours, theirs in zip(found, one_by_one(function, x, p), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(("count", "calls"), [(5, 1), (100, 1), (100, 1000), (2 * LANES, 1000)])
def test_an_expression_has_the_non_zeros_of_each_point_in_turn(count, calls):
    function, rng = drawn(0), np.random.default_rng(0)
    x, p = rng.normal(size=(count, 3)), rng.random(2)
    symbols = [ca.MX.sym("x", 3, count), ca.MX.sym("p", 2), ca.MX(0, 1)]
    whole = ca.Function("whole", symbols[:2], [Lanes(function).call(count, calls, symbols)])
    expected = one_by_one(function, x, p)[0].ravel()
    np.testing.assert_array_equal(whole(x.T, p).nonzeros(), expected)


def test_a_function_with_a_table_is_left_as_it_is():
    table = ca.interpolant("table", "linear", [[0, 1, 2]], [0, 1, 4])
    x = ca.SX.sym("x")
    long = table(x) + sum(ca.sin(k * x) for k in range(1, 80))
    points = np.linspace(0, 2, 2000)
    expected = np.interp(points, [0, 1, 2], [0, 1, 4]) + np.sin(np.outer(points, range(80))).sum(1)
    found = Kernel(ca.Function("f", [x], [long])).each(2000, points[:, None])[0]
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-12)


def test_a_result_outlives_the_next_call():
    x = ca.SX.sym("x")
    kernel = Kernel(ca.Function("f", [x], [2 * x]))
    first, _ = kernel(np.ones(1))[0], kernel(np.zeros(1))
    assert first.tolist() == [2.0]
