"""CasADi's functions, evaluated by NumPy. CasADi itself is the reference."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocp.numerics.arrays import OPERATIONS, OnArrays
from ocp.numerics.kernel import Kernel

AWKWARD = np.array([-np.inf, -3, -1, -0.5, -0.0, 0.0, 1e-300, 0.5, 1, 2, 800, np.inf, np.nan])


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=0, equal_nan=True)


@pytest.mark.parametrize("code", sorted(OPERATIONS))
def test_each_operation_on_awkward_numbers(code):
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    operation = OPERATIONS[code]
    binary = (getattr(operation, "nin", 0) or operation.__code__.co_argcount) == 2
    function = ca.Function(
        "f", [a, b], [ca.SX.binary(code, a, b) if binary else ca.SX.unary(code, a)]
    )
    [found] = OnArrays(function)((len(AWKWARD),) * 2, [[AWKWARD[:, None]], [AWKWARD]])
    same(found[..., 0], [[float(function(x, y)) for y in AWKWARD] for x in AWKWARD])


def rich(last=ca.tanh):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    bent = ca.if_else(x[0] > p[0], x[1] ** 1.5, ca.exp(-x[0] / p[1])) * last(x[1])
    return ca.Function("rich", [x, p], [ca.vertcat(bent, p[0] * p[1], 7), ca.SX(0, 1), x[1]])


@given(rows=st.sampled_from([1, 3, 40, 700]), places=st.sampled_from([0, 1, 31]), own=st.booleans())
def test_a_grid_of_any_size_gives_what_its_points_give(rows, places, own):
    random = np.random.default_rng(rows)
    x, p = random.normal(size=(rows, places, 2)), random.normal(size=(rows, 1, 2) if own else 2)
    flat = x.reshape(-1, 2), np.broadcast_to(p, x.shape).reshape(-1, 2)
    for kernel in Kernel(rich()), Kernel(rich(ca.erf)):  # NumPy has no erf
        expected = kernel.each(rows * places, *flat)
        for argument in x, [x[..., 0], x[..., 1]]:
            for found, wanted in zip(kernel.over(x.shape[:2], argument, p), expected, strict=True):
                assert found.shape == (rows, places, wanted.shape[1])
                np.testing.assert_allclose(found.ravel(), wanted.ravel(), rtol=1e-12)


@pytest.mark.parametrize("count", [3, 3000])
def test_one_number_serves_for_every_entry_of_an_argument(count):
    x = np.full((count, 2), 3.0)
    found = Kernel(rich()).over((count,), x, np.array(2.0))[0]
    same(found, np.tile([3**1.5 * np.tanh(3), 4, 7], (count, 1)))
