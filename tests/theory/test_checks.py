import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import dccdf
from dccdf.theory import check_gnsp, error_bound, penalty_distribution, spherical_section
from tests.theory.brute import gaussian, line

A = line([3, 2, 2, 2, 1])
J = dccdf.CappedL1()
CALLS = [spherical_section, lambda A: check_gnsp(A, J, 1), lambda A: error_bound(A, J, 1)]


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.float32,
        np.float64,
        np.complex128,
        np.asfortranarray,
        lambda A: A.view(np.matrix),
        pd.DataFrame,
        lambda A: pd.DataFrame(A).convert_dtypes(),
        sp.csr_matrix,
        sp.coo_array,
        sp.dok_array,
    ],
)
def test_every_form_of_a_matrix_gives_the_same_answers(form):
    given = form(A.copy())
    assert spherical_section(given, np.int64(2)).lower == pytest.approx(100 / 22)
    assert [check_gnsp(given, J, np.int32(s)).holds for s in (1, 2)] == [True, False]
    assert error_bound(given, J, 1).bound == pytest.approx(12)
    np.testing.assert_array_equal(given.toarray() if sp.issparse(given) else given, A)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        (aslinearoperator(A), TypeError, "not an operator"),
        (A * 1j, TypeError, "must be real"),
        ([["a", "b"]], TypeError, "numbers"),
        ([1, 2], ValueError, "shape"),
        (np.zeros((0, 3)), ValueError, "shape"),
        ([[1, np.nan]], ValueError, "NaN"),
        (np.ma.masked_equal(A, 0), ValueError, "masked"),
        (sp.eye_array(10**5, 10**6), ValueError, "the limit is 16,777,216"),
    ],
)
def test_bad_matrices(call, bad, error, message):
    with pytest.raises(error, match=message):
        call(bad)


@pytest.mark.parametrize("call", [check_gnsp, error_bound])
def test_bad_sparsity_and_penalty(call):
    for s, error in (0, ValueError), (6, ValueError), (1.5, TypeError), (True, TypeError):
        with pytest.raises(error, match="s must be"):
            call(A, J, s)
    with pytest.raises(TypeError, match="Penalty"):
        call(A, np.tanh, 1)


def test_bad_options():
    for q, error in (1, ValueError), (-np.inf, ValueError), (np.nan, ValueError), ("2", TypeError):
        with pytest.raises(error, match="q must be"):
            spherical_section(A, q)
        with pytest.raises(error, match="q must be"):
            error_bound(A, J, 1, q)
    with pytest.raises(ValueError, match="computed for q = 2"):
        error_bound(spherical_section(A, 2), J, 1, 3)
    with pytest.raises(TypeError, match="exact"):
        check_gnsp(A, J, 1, exact="yes")
    with pytest.raises(ValueError, match="error must be"):
        error_bound(A, J, 1).scale_for(-1)
    for N, error in (0, ValueError), (2.5, TypeError):
        with pytest.raises(error, match="N must be"):
            penalty_distribution(N)


def test_what_is_too_large_is_refused_with_its_limit():
    A = gaussian(0, 64, 256)
    with pytest.raises(ValueError, match=r"C\(256, 65\) sets of columns, and the limit is 3,641"):
        spherical_section(A, 2, exact=True)
    with pytest.raises(ValueError, match="limit at this size is 1,024"):
        check_gnsp(A, J, 10, exact=True)
    with pytest.raises(ValueError, match="10,000 linear programs, and the limit"):
        spherical_section(gaussian(0, 10, 10_000))
