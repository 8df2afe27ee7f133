"""`recover` with an operator whose adjoint is wrong, or whose precision is low."""

import numpy as np
import pytest
from numpy.random import default_rng
from scipy.sparse.linalg import LinearOperator

import dccdf
from tests.solving import near

C = np.array([1.0, -2, 3])
each = pytest.mark.parametrize


@each("wrong", [np.transpose, np.conjugate])
def test_a_complex_operator_with_a_wrong_adjoint(wrong):
    F = np.fft.fft(np.eye(32))[default_rng(0).choice(32, 16, replace=False)]
    back = F.T if wrong is np.transpose else -wrong(F.T)
    A = LinearOperator(F.shape, lambda v: F @ v, lambda u: back @ u, dtype=complex)
    with pytest.raises(ValueError, match="adjoint"):
        dccdf.recover(A, F[:, 3], time_limit=2)


@each("declared", [np.float32, np.float64])
def test_an_operator_in_single_precision(declared):
    A, x = default_rng(0).normal(size=(30, 64)).astype(np.float32), np.r_[C, np.zeros(61)]

    def products(precision, dtype, most=np.inf):
        calls = []

        def times(matrix, v):
            calls.append(1)
            assert len(calls) <= most
            return matrix @ v.astype(precision)

        operator = LinearOperator(
            A.shape, lambda v: times(A, v), lambda u: times(A.T, u), dtype=dtype
        )
        result = dccdf.recover(operator, operator @ x)
        assert result.status == "converged"
        assert result.x == near(x, 1e-4)
        return len(calls)

    products(np.float32, declared, most=5 * products(np.float64, np.float64))
