import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

from dccdf.penalties import CappedL1

J = CappedL1(4)


def test_is_a_nonnegative_scalar_that_cvxpy_refuses():
    X = cp.Variable((2, 2), name="X")
    for atom, name in [(J(X), "(X)"), (J.spectral(X), ".spectral(X)")]:
        assert (atom.shape, atom.sign, atom.value) == ((), "NONNEGATIVE", None)
        assert atom.name() == "CappedL1(scale=4.0)" + name
        with pytest.raises(cp.DCPError):
            cp.Problem(cp.Minimize(atom)).solve()


def test_value_follows_variables_and_parameters():
    z, weights = cp.Variable(2, complex=True), cp.Parameter(2, name="w")
    atom = J(z, weights)
    z.value, weights.value = np.array([0.6 + 0.8j, 9]), np.array([2, 3])
    assert atom.value == pytest.approx(3.5)
    assert atom.is_real()
    assert "weights=w" in atom.name()
    assert J([1, 9], weights).value == pytest.approx(3.5)


def test_constant_weights_are_copied():
    z, weights = cp.Variable(2, value=[4, 4]), np.ones(2)
    atom = J(z, weights)
    weights[:] = 0
    assert atom.value == 2


def test_copies():
    X = cp.Variable((2, 2), value=np.diag([1.0, 2.0]))
    for atom in (J(X), J.spectral(X)):
        assert atom.copy([2 * X, *atom.args[1:]]).value == pytest.approx(1.5)
        for twin in (atom.tree_copy(), copy.deepcopy(atom), pickle.loads(pickle.dumps(atom))):
            assert twin.penalty == J
            assert twin.value == pytest.approx(0.75)
