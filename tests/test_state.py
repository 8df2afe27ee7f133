"""State that outlives a solve or a process."""

import cvxpy as cp
import pytest

from tests.solving import model, near, run, solved, status


@pytest.mark.slow
def test_a_variable_sent_to_workers():
    run("""
u = cp.Variable(5)
from dccdf.estimators import CDFRegressorCV
X = rng.normal(size=(30, 5))
y = X @ [4, -3, 0, 0, 0] + 0.1 * rng.normal(size=30)
def losses(n_jobs):
    budget = lambda w: [cp.abs(w) <= u, cp.sum(u) <= 5]
    search = CDFRegressorCV(dccdf.MCP(1), [0.1], cv=2, constraints=budget, n_jobs=n_jobs)
    return search.fit(X, y).loss_path_
np.testing.assert_allclose(losses(2), losses(1), rtol=1e-5)
""")


def test_a_dual_value_is_this_solves():
    x = cp.Variable()
    bound = x >= 1
    model(5 * x, [bound]).solve(solver="CLARABEL")
    solved(cp.square(x), bound)
    assert bound.dual_value == near(2, 1e-5)
    assert status(x, bound, x <= 0) == "infeasible"
    assert bound.dual_value is None or bound.dual_value != near(2, 1e-5)
