"""`heuristics=False` beside the paper's two algorithms, written out in plain CVXPY."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import dccdf
from dccdf.estimators import CDFRegressor
from dccdf.experiments import gaussian, sweep
from tests.cases import close, planted, slow, two_minima

each = pytest.mark.parametrize
NEEDS_ECOS = pytest.mark.skipif("ECOS" not in cp.installed_solvers(), reason="no ECOS")
SOLVERS = [None, "OSQP", pytest.param("ECOS", marks=NEEDS_ECOS)]
A, _, Y = planted(3, 12, 24, 6)
LAM, STEPS = 0.2, 6
ACCURATE = {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def fit(z, is_exact):
    """Return the loss and the constraints."""
    return (0, [A @ z == Y]) if is_exact else (cp.sum_squares(Y - A @ z) / 2, [])


def minimiser(penalty, is_exact, zeros=()):
    z = cp.Variable(A.shape[1])
    loss, constraints = fit(z, is_exact)
    constraints += [z[j] == 0 for j in zeros]
    cp.Problem(cp.Minimize(loss + LAM * penalty(z)), constraints).solve(**ACCURATE)
    return np.where(abs(z.value) > 1e-8, z.value, 0)


def algorithm_1(k, sigma, is_exact):
    """Iteratively reweighted ℓ1, from the weights 1. An infinite weight fixes its entry at 0."""
    weights = np.ones(A.shape[1])
    for _ in range(STEPS):
        finite = np.where(np.isinf(weights), 0, weights)
        x = minimiser(
            lambda z, w=finite: w @ cp.abs(z), is_exact, np.flatnonzero(np.isinf(weights))
        )
        yield x
        with np.errstate(divide="ignore"):
            weights = k / sigma**k * abs(x) ** (k - 1) * np.exp(-(abs(x / sigma) ** k))


def papers_dca(k, sigma, is_exact):
    """g has ‖x/σ‖ₖᵏ, and h the integral of k·τᵏ⁻¹(1 − exp(−(τ/σ)ᵏ))/σᵏ."""
    x = minimiser(cp.norm1, is_exact)
    for _ in range(STEPS):
        yield x
        t = abs(x)
        slope = np.sign(x) * k / sigma**k * t ** (k - 1) * (1 - np.exp(-((t / sigma) ** k)))
        x = minimiser(lambda z, s=slope: cp.sum(cp.abs(z / sigma) ** k) - s @ z, is_exact)


def assert_same_iterates(expected, J, is_exact, **options):
    z, seen = cp.Variable(A.shape[1]), []
    loss, constraints = fit(z, is_exact)
    problem = cp.Problem(cp.Minimize(loss + LAM * J(z)), constraints)
    result = dccdf.solve(
        problem, heuristics=False, callback=seen.append, max_iters=STEPS, **options
    )
    assert {step.run for step in result.trace} == {"dca"}
    ours = [iterate.x for iterate in seen]
    ours += ours[-1:] * (STEPS - len(ours))  # once it has converged, nothing moves
    close(ours, list(expected), 2e-4)


pytestmark = pytest.mark.filterwarnings("ignore:max_iters:dccdf.ConvergenceWarning")


@each("solver", SOLVERS)
@each("is_exact", [False, True])
@each("k", [0.5, slow(0.9), 1])
def test_the_iterates_of_algorithm_1(k, is_exact, solver):
    assert_same_iterates(
        algorithm_1(k, 0.7, is_exact), dccdf.Weibull(k, 0.7), is_exact, solver=solver
    )


@each("solver", SOLVERS)
@each("is_exact", [False, True])
@each("k", [1, 2])
def test_the_iterates_of_the_papers_dca(k, is_exact, solver):
    J = dccdf.Weibull(k, 0.7)
    assert_same_iterates(papers_dca(k, 0.7, is_exact), J, is_exact, solver=solver, surrogate="dc")


@each("engine", ["cvxpy", "active_set", "admm"])
def test_each_engine_takes_the_same_steps(engine):
    assert_same_iterates(
        algorithm_1(0.5, 0.7, False), dccdf.Weibull(0.5, 0.7), False, engine=engine
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # at the reference's tolerance
@each("k", [1.5, 3])
def test_the_papers_dca_at_other_shapes(k):
    assert_same_iterates(papers_dca(k, 0.7, False), dccdf.Weibull(k, 0.7), False, surrogate="dc")


def test_ccp_from_a_start():
    """Minimising x⁴ − 2x² takes x to the cube root of itself at each step."""
    x, seen = cp.Variable(), []
    problem = cp.Problem(cp.Minimize(x**4 - 2 * x**2))
    dccdf.solve(problem, start={x: 0.01}, heuristics=False, callback=seen.append, max_iters=6)
    close([iterate.x.item() for iterate in seen], 0.01 ** (3.0 ** -np.arange(1, 7)), 1e-4)


def test_a_nonconvex_constraint_is_still_met():
    z = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - [0.3, 0.4])), [cp.norm(z) >= 1])
    assert dccdf.solve(problem, heuristics=False).status == "converged"
    close(z.value, [0.6, 0.8])


@each("options", [{"restarts": 20}, {"continuation": True}])
def test_what_is_asked_for_by_name_remains(options):
    x, problem = two_minima()
    assert dccdf.solve(problem, heuristics=False).run == "dca"
    close(x.value, [1 / 3, 0, 1 / 3])
    result = dccdf.solve(problem, heuristics=False, **options)
    runs = {step.run for step in result.trace}
    if "restarts" in options:
        assert len(runs) == 21
        close(x.value, [0, 1, 0])
    else:
        assert runs == {"continuation"}
        assert result.trace[-1].stage > 3


def test_a_count_gets_no_search_and_keeps_the_l1_support():
    A, _, y = gaussian(20, 50, 11, seed=0)
    result = dccdf.recover(A, y, heuristics=False)
    assert {step.run for step in result.trace} == {"dca"}
    assert set(result.support) <= set(dccdf.recover(A, y, dccdf.L1()).support)


@each("J", [dccdf.Lp(0.5), dccdf.Weibull(0.5, 1), dccdf.L0()], ids=repr)
def test_under_a_pole_a_start_of_zeros_is_a_fixed_point(J):
    result = dccdf.recover(A, Y, J, lam=1e-4, start=np.zeros(A.shape[1]), heuristics=False)
    assert result.status == "converged"
    assert not result.x.any()


def test_a_missed_limit_on_the_count_suggests_the_heuristics():
    z = cp.Variable(A.shape[1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z)), [A @ z == Y, dccdf.L0()(z) <= 1])
    with pytest.warns(dccdf.ConvergenceWarning, match="heuristics=True"):
        dccdf.solve(problem, heuristics=False, max_iters=500)


def test_paths_and_estimators_pass_it_on():
    J, lams = dccdf.Exponential(0.7), [1.0, LAM]
    plain = dccdf.recover(A, Y, J, lam=LAM, heuristics=False)
    close(dccdf.path(A, Y, J, lams, heuristics=False).coefs[1], plain.x)
    model = CDFRegressor(J, LAM / len(Y), fit_intercept=False, options={"heuristics": False})
    close(model.fit(A, Y).coef_, plain.x)


def test_a_sweep_compares_penalties_under_it():
    J, sizes = dccdf.Weibull(0.5, 1), {"m": 20, "N": 50, "s": 9, "trials": 8}
    methods = {"penalty": J, "partial": partial(dccdf.recover, penalty=J)}
    plain = sweep(methods, heuristics=False, **sizes)
    by_hand = sweep({"J": lambda A, y: dccdf.recover(A, y, J, heuristics=False)}, **sizes)
    for errors in plain.errors.values():
        close(errors, by_hand.errors["J"], 1e-12)
    assert sweep({"J": J}, **sizes).successes["J"] > by_hand.successes["J"]


def test_it_must_be_true_or_false():
    with pytest.raises(TypeError, match="heuristics must be True or False"):
        dccdf.recover(A, Y, heuristics="off")
