"""Large models under a cap on memory."""

import pytest

from tests.solving import run

each = pytest.mark.parametrize


@pytest.mark.slow
@each("shape", [(100, 100), (200, 300)])
def test_matrix_completion_under_a_memory_cap(shape):
    script = f"""
import re
m, n = {shape}
M, seen = rng.normal(size=(m, 3)) @ rng.normal(size=(3, n)), rng.random((m, n)) < 0.12
X = cp.Variable((m, n))
problem = cp.Problem(cp.Minimize(dccdf.Exponential(1).spectral(X)), [X[seen] == M[seen]])
try:
    result = dccdf.solve(problem, time_limit=1)
except (ValueError, MemoryError) as refusal:
    assert re.search("solver|engine|SCS|recover|instead", str(refusal)), refusal
else:
    assert result.status in ("converged", "time_limit"), result
"""
    run(script, gigabytes=4)


@pytest.mark.slow
def test_many_rows_under_a_memory_cap():
    script = """
A, z = rng.normal(size=(40_000, 3)), cp.Variable(3)
J, y = dccdf.L1()(z), A[:, 0]
for objective, constraints in [(J, [A @ z == y]), (1e3 * cp.sum_squares(A @ z - y) + J, [])]:
    result = dccdf.solve(cp.Problem(cp.Minimize(objective), constraints))
    assert result.status == "converged" and abs(result.value - 1) < 1e-6, result
"""
    run(script, gigabytes=4)
