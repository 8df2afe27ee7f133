"""Models whose speed rests on something that a test can see without a clock."""

import cvxpy as cp
import numpy as np
import pytest

import dccdf
from dccdf.problem.model import Model
from tests.models import signals, slow_models


@pytest.mark.slow
def test_the_shortest_filter():
    problem, _ = slow_models.filter_design(None)
    result = dccdf.solve(problem)
    assert (result.status, result.value) == ("converged", 23)
    assert result.violation <= 1e-9


def test_constraints_written_in_a_loop_are_one_atom():
    problem, start = slow_models.looped_phase_retrieval(np.random.default_rng(0), 12)
    assert len(Model(problem).form.atoms) == 2
    result = dccdf.solve(problem, start=start)
    assert result.status == "converged"
    assert max(np.max(c.violation()) for c in problem.constraints) <= 1e-6


@pytest.mark.parametrize("mean", [lambda terms: sum(terms) / 9, lambda t: cp.mean(cp.hstack(t))])
def test_fractions_of_one_matrix_share_a_cone(mean):
    """The likeliest covariance is that of the sample."""
    Y, S = np.random.default_rng(0).normal(size=(9, 3)), cp.Variable((3, 3), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.log_det(S) + mean([cp.matrix_frac(y, S) for y in Y])))
    assert [len(atom.inputs) for atom in Model(problem).form.atoms] == [9, 9]
    assert dccdf.solve(problem, start={S: np.eye(3)}).status == "converged"
    np.testing.assert_allclose(S.value, Y.T @ Y / 9, atol=1e-4)


@pytest.mark.parametrize("pairs", [True, False])
def test_a_long_smoother_needs_no_fallback(pairs, capsys):
    build, x = signals.kalman(np.random.default_rng(1), 400, pairs)
    result, z = signals.nonconvex(build, signals.like_l1(10.0), verbose=True)
    assert result.status == "converged"
    assert "fallback" not in capsys.readouterr().out
    assert np.linalg.norm(z - x) < np.linalg.norm(signals.convex(build) - x) * 1.2
