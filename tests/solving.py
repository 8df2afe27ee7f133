"""Short ways to state and solve a model in a test, with dccdf or with plain CVXPY."""

import subprocess
import sys

import cvxpy as cp
import pytest

import dccdf


def near(value, tol=1e-6):
    return pytest.approx(value, rel=tol, abs=tol)


def model(objective, constraints=()):
    if not isinstance(objective, cp.Maximize):
        objective = cp.Minimize(objective)
    return cp.Problem(objective, list(constraints))


def solved(objective, *constraints, **options):
    """Return the value of a solve, which must converge to a feasible point and report it truly."""
    problem = model(objective, constraints)
    result = dccdf.solve(problem, **options)
    assert result.status == "converged"
    assert result.violation <= 1e-6
    assert result.value == near(problem.objective.value, 1e-9)
    return result.value


def status(objective, *constraints, **options):
    return dccdf.solve(model(objective, constraints), **options).status


def plain(objective, *constraints):
    problem = model(objective, constraints)
    problem.solve(solver="CLARABEL", canon_backend="SCIPY")
    assert problem.status == "optimal"
    for variable in problem.variables():
        variable.value = None
    return problem.value


def run(script, gigabytes=None):
    """Run a script in a new interpreter, perhaps under a cap on its memory."""
    head = "import cvxpy as cp, numpy as np, dccdf\nrng = np.random.default_rng(0)\n"
    if gigabytes:
        pytest.importorskip("resource")
        limit = f"({gigabytes} * 2**30,) * 2"
        head += f"import resource\nresource.setrlimit(resource.RLIMIT_DATA, {limit})\n"
    done = subprocess.run(
        [sys.executable, "-c", head + script], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr[-2000:]
