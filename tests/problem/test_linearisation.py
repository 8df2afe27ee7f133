"""Terms whose tangents are awkward to find."""

import cvxpy as cp
import numpy as np
import pytest

from tests.solving import near, solved

C = np.array([1.0, -2, 3])
each = pytest.mark.parametrize


@pytest.mark.filterwarnings("ignore:.*CPP backend")
@each("sign", [1, -1])
def test_a_linearised_batch_of_eigenvalues(sign):
    x = cp.Variable(2)
    batch = cp.stack([x[0] * np.diag([1.0, 2]), x[1] * np.array([[2.0, 1], [1, 2]])])
    top = cp.lambda_max(batch) if sign > 0 else -cp.lambda_min(-batch)
    assert solved(cp.Maximize(cp.sum(top)), x >= 1, x <= 2) == near(10)


@each(("low", "high"), [(800, 1000), (-1000, -800)])
def test_a_gradient_that_overflows(low, high):
    x = cp.Variable(3)
    assert solved(cp.Maximize(cp.log_sum_exp(x)), x >= low, x <= high) == near(high + np.log(3))


def test_other_awkward_gradients():
    x = cp.Variable(3)
    assert solved(cp.Maximize(cp.sum(cp.logistic(x))), x >= 800, x <= 1000) == near(3000)
    assert solved(cp.Maximize(cp.norm_inf(x - C)), x >= 3, x <= 4) == near(6)


@pytest.mark.filterwarnings("ignore:k >= N - 1")  # CVXPY's own test of a small complex P
@each(("P", "right"), [([[2, 1j], [-1j, 2]], 3), ([[1, 1 + 1j], [1 - 1j, 3]], 2 + 3**0.5)])
def test_a_linearised_hermitian_form(P, right):
    w = cp.Variable(2, complex=True)
    assert solved(cp.Maximize(cp.quad_form(w, np.array(P))), cp.norm(w) <= 1) == near(right, 1e-5)


@each(
    "combine",
    [
        lambda e: cp.sum(e / C),
        lambda e: cp.sum(cp.multiply(1 / C, e)),
        lambda e: cp.cumsum(e / C)[-1],
        lambda e: cp.trace(cp.diag(e) @ np.diag(1 / C)),
    ],
)
def test_affine_operations_of_mixed_sign(combine):
    x = cp.Variable(3)
    assert solved(combine(cp.square(x)), x >= 1, x <= 2) == near(1 - 2 + 1 / 3)
