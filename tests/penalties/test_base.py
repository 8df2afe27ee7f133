import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from dccdf.penalties import L0, L1, CappedL1, Rayleigh

J = CappedL1(4)
X = np.array([[0, -1], [2, 8]])


@pytest.mark.parametrize(
    "x",
    [
        X.tolist(),
        X.astype(np.float32),
        X.astype(object),
        X * (0.6 + 0.8j),
        X.view(np.matrix),
        np.ma.array(X),
        pd.DataFrame(X),
        pd.DataFrame(X, dtype="Int64"),
        *[scipy.sparse.coo_array(X).asformat(name) for name in ("coo", "csr", "dia", "dok", "lil")],
        scipy.sparse.coo_matrix(([-1, 5, -3, 8], ([0, 1, 1, 1], [1, 0, 0, 1]))),
    ],
    ids=lambda x: type(x).__name__,
)
def test_takes_data_as_people_have_it(x):
    assert J(x) == pytest.approx(1.75)
    assert J(x, weights=[2, 1]) == pytest.approx(2.25)
    assert J.spectral(x) == pytest.approx(1 + np.linalg.svd(X)[1][1] / 4)


def test_edge_values():
    assert L1()(np.array([-128], dtype=np.int8)) == 128
    assert (J([]), J(-2)) == (0, 0.5)


@pytest.mark.parametrize(
    ("x", "weights", "error", "cause"),
    [
        ([1, np.nan], None, ValueError, "x has NaN"),
        (scipy.sparse.csr_array([[np.inf]]), None, ValueError, "infinite"),
        (np.ma.array([1, 2], mask=[0, 1]), None, ValueError, "masked"),
        (["1"], None, TypeError, "numbers"),
        ([1, None], None, TypeError, "missing"),
        ([cp.Variable(), cp.Variable()], None, TypeError, "hstack"),
        ([1, 2], [1, -1], ValueError, "nonnegative"),
        (cp.Variable(2), cp.Constant([1, -1]), ValueError, "nonnegative"),
        ([1, 2], [1, np.nan], ValueError, "weights has NaN"),
        ([1, 2], [1, 1j], TypeError, "real"),
        ([1, 2], [[1], [1]], ValueError, "broadcast"),
        (cp.Variable(), cp.Parameter(2), ValueError, "broadcast"),
        (cp.Variable(2), cp.Variable(2), ValueError, "constant"),
        (pd.Series([1, 2]), pd.Series([1, 2], index=[1, 0]), ValueError, "indexes"),
    ],
)
def test_bad_input(x, weights, error, cause):
    with pytest.raises(error, match=cause):
        J(x, weights)


def test_spectral_l0_is_the_rank():
    rng = np.random.default_rng(0)
    assert L0().spectral(rng.normal(size=(9, 3)) @ rng.normal(size=(3, 7))) == 3


@pytest.mark.parametrize("make", [np.ones, cp.Variable])
def test_spectral_refuses(make):
    with pytest.raises(ValueError, match="matrix"):
        J.spectral(make(3))
    with pytest.raises(ValueError, match="concave"):
        Rayleigh().spectral(make((2, 2)))
