"""A named solver that lacks a cone is refused in advance, with advice that works."""

import re

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dccdf
from dccdf.engines.conic import solvers

Y = np.array([3.0, -2.0])
needs_ecos = pytest.mark.skipif("ECOS" not in cp.installed_solvers(), reason="no ECOS")


def denoising(J, extra=lambda z: 0, constraints=lambda z: [], **attributes):
    z = cp.Variable(2, name="z", **attributes)
    objective = 50 * cp.sum_squares(z - Y) + J(z) + extra(z)
    return z, cp.Problem(cp.Minimize(objective), constraints(z))


def refusal(problem, **options):
    """Return the message, once it is clear that nothing was solved or changed."""
    (z,) = problem.variables()
    z.value = np.ones(2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solvers, "solve", lambda *_: pytest.fail("a subproblem was solved"))
        with pytest.raises(ValueError, match=f"{options['solver']} cannot take") as raised:
            dccdf.solve(problem, **options)
    assert z.value.tolist() == [1, 1]
    assert problem.status is None
    return str(raised.value)


def suggested_solvers(message):
    found = re.search(r"a solver that can \((.*?)\)", message)
    return found[1].split(", ") if found else []


@pytest.mark.parametrize("shape", [1.5, 3])
def test_a_surrogates_cone_is_named_and_each_suggestion_solves(shape):
    z, problem = denoising(J := dccdf.Weibull(shape))
    message = refusal(problem, solver="OSQP", surrogate="dc")
    assert f"no second-order cone, and one comes from the surrogate of {J!r}" in message
    assert "keep OSQP and pass surrogate='tight'" in message
    names = suggested_solvers(message)
    assert {"CLARABEL", "SCS"} <= set(names)

    grid = np.linspace(-4, 4, 8001)[:, None]
    best = grid[np.argmin(50 * (grid - Y) ** 2 + J.cdf(abs(grid)), axis=0), 0]
    for solver, surrogate in [("OSQP", "tight"), *((name, "dc") for name in names)]:
        dccdf.solve(problem, solver=solver, surrogate=surrogate, start={z: best})
        assert_allclose(z.value, best, atol=1e-3)


@pytest.mark.parametrize(
    ("solver", "parts", "cause"),
    [
        ("OSQP", {"extra": cp.norm}, r"second-order cone.*model itself, in Pnorm\w*\(z, 2\)"),
        ("OSQP", {"extra": cp.log_sum_exp}, r"exponential cone.*model itself, in log_sum_exp\(z"),
        ("OSQP", {"constraints": lambda z: [cp.SOC(cp.Constant(9), z)]}, "second-order.*in SOC"),
        ("OSQP", {"constraints": lambda z: [cp.exp(z) <= cp.abs(z) + 99]}, r"exponential.*exp\(z"),
        ("OSQP", {"extra": lambda z: dccdf.MCP(1)(cp.norm(z))}, r"second-order.*itself, in MCP"),
        ("SCIPY", {}, "quadratic objective.*model itself, in quad_over_lin"),
        pytest.param(
            "ECOS",
            {"extra": lambda z: cp.power(z[0], 1.7, approx=False)},
            "power cone.*model itself, in Power",
            marks=needs_ecos,
        ),
        pytest.param(
            "ECOS",
            {"extra": lambda z: dccdf.MCP(1).spectral(cp.diag(z))},
            r"semidefinite cone.*model itself, in MCP.*spectral",
            marks=needs_ecos,
        ),
    ],
)
def test_a_models_own_cone_is_named_with_its_term(solver, parts, cause):
    _, problem = denoising(dccdf.Weibull(3), **parts)
    message = refusal(problem, solver=solver, surrogate="dc")
    assert re.search(cause, message)
    assert "pass surrogate" not in message
    assert "CLARABEL" in suggested_solvers(message)


def test_a_model_from_arrays_is_refused_in_words():
    with pytest.raises(ValueError, match=r"second-order cone.*itself, in the magnitudes under L0"):
        dccdf.recover([[1, 2j]], [4], solver="OSQP")


def test_no_surrogate_is_suggested_where_each_needs_the_cone():
    _, problem = denoising(dccdf.L1(), constraints=lambda z: [dccdf.Weibull(2)(z) <= 1.5])
    message = refusal(problem, solver="OSQP")
    assert re.search(r"second-order cone.*surrogate of Weibull.* in a constraint", message)
    assert "pass surrogate" not in message


def test_integers_are_named():
    z = cp.Variable(2, integer=True)
    problem = cp.Problem(cp.Minimize(9 * cp.norm1(z - Y - 0.2) + dccdf.MCP(1)(z)))
    message = refusal(problem, solver="OSQP")
    assert "no integers, and the model itself has integer" in message
    assert "HIGHS" in suggested_solvers(message)
    dccdf.solve(problem, solver="HIGHS")
    assert_allclose(z.value, Y)


def test_integers_may_rule_out_what_a_solver_otherwise_takes():
    z, problem = denoising(dccdf.L1(), integer=True)
    message = refusal(problem, solver="HIGHS")
    assert "no quadratic objective together with integers" in message
    assert "Leave out solver=" in message
    dccdf.solve(problem)
    assert_allclose(z.value, Y)


def test_a_term_that_is_linearised_needs_no_cone():
    """The start is on the edge of the root's domain, so a point inside it has to be found."""
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.sqrt(x) + x), [x <= 4])
    dccdf.solve(problem, solver="OSQP", start={x: 0})
    assert x.value == pytest.approx(0, abs=1e-6)
