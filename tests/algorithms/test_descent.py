"""Every penalty solves, under every surrogate, and no stage's objective rises."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.stats

import dccdf
from tests.cases import close, planted, recovery

CONCAVE = [
    *(dccdf.L0(), dccdf.L1(), dccdf.Lp(0.3), dccdf.LogSum(0.5), dccdf.CappedL1(0.7)),
    *(dccdf.SCAD(0.3), dccdf.MCP(0.4), dccdf.Exponential(0.5), dccdf.Weibull(0.5, 0.5)),
    *(dccdf.GERF(2, 0.5), dccdf.TL1(0.5), dccdf.FoldedNormal(0.5), dccdf.FoldedT(3, 0.5)),
    *(dccdf.Arctan(0.5), dccdf.ChiSquared(1, 0.5), dccdf.from_sample([0.1, 0.2, 0.5, 1.5])),
]
NOT_CONCAVE = [
    *(dccdf.Weibull(1.5, 0.5), dccdf.Weibull(3, 0.5), dccdf.Rayleigh(0.5), dccdf.Chi(3, 0.3)),
    *(dccdf.ChiSquared(3, 0.2), dccdf.UQuadratic(0, 1), dccdf.UQuadratic(0.2, 1)),
    *(dccdf.GeneralizedGamma(2, 0.7, 0.2), dccdf.GeneralizedBetaPrime(2, 3, 1.5)),
    dccdf.from_cdf(scipy.stats.lognorm(0.5, scale=0.5)),
    dccdf.folded(scipy.stats.norm(0.6, 0.3)),
    dccdf.from_cdf(lambda t: 1 - np.exp(-np.sqrt(t)) / 2 - np.exp(-(t**4)) / 2),
]
V = np.array([0.05, -0.3, 0.8, -1.4, 3.0])


@pytest.mark.parametrize("surrogate", ["auto", "dc"])
@pytest.mark.parametrize("J", CONCAVE + NOT_CONCAVE, ids=repr)
def test_denoising_ends_at_a_local_minimum(J, surrogate):
    z = cp.Variable(V.size)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - V) / 2 + 0.3 * J(z)))
    result = dccdf.solve(problem, surrogate=surrogate)
    assert result.status == "converged"
    assert (np.diff(result.history) <= 1e-9).all()
    close(result.history[-1], result.value, 1e-8)
    nearby = z.value + np.array([[0], [-1e-3], [1e-3]])
    values = (nearby - V) ** 2 / 2 + 0.3 * J.cdf(abs(nearby))
    assert (values[0] <= values[1:] + 1e-7).all()


@pytest.mark.parametrize("seed", range(len(CONCAVE + NOT_CONCAVE)))
def test_the_objective_never_rises_from_a_random_start(seed):
    J, (A, _, y) = (CONCAVE + NOT_CONCAVE)[seed], planted(seed, 6, 12, 3)
    z, problem = recovery(J, A, y)
    start = np.linalg.lstsq(A, y)[0]
    values = [J(start)]
    dccdf.solve(problem, start={z: start}, callback=lambda _: values.append(J(z.value)))
    assert (np.diff(values) <= 1e-8).all()
    assert values[-1] < values[0]


@pytest.mark.parametrize("J", CONCAVE[4:] + NOT_CONCAVE[:3], ids=repr)
def test_a_penalty_from_its_own_cdf_gives_the_same_solution(J):
    A, _, y = planted(3, 8, 16, 3)
    (z, catalogue), (w, own) = recovery(J, A, y), recovery(dccdf.from_cdf(J.cdf), A, y)
    dccdf.solve(catalogue)
    dccdf.solve(own)
    close(w.value, z.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    "J", [dccdf.Weibull(0.5), dccdf.Weibull(1), dccdf.Exponential(1e-3), dccdf.L0()], ids=repr
)
def test_continuation_and_smoothing_get_past_l1(J):
    def successes(J):
        count = 0
        for seed in range(20):
            A, x, y = planted(seed, 64, 256, 20)
            z, problem = recovery(J, A, y)
            dccdf.solve(problem)
            count += np.linalg.norm(z.value - x) <= 1e-3 * np.linalg.norm(x)
        return count

    assert successes(dccdf.L1()) <= 10
    assert successes(J) >= 17


@pytest.mark.parametrize("seed", range(8))
def test_continuation_never_costs_anything(seed):
    A, _, y = planted(seed, 15, 30, 10)
    options = {"penalty": dccdf.MCP(0.05), "lam": 0.5}
    direct = dccdf.recover(A, y, continuation=False, **options)
    assert dccdf.recover(A, y, **options).value <= direct.value * (1 + 1e-8)


def test_a_tie_is_broken():
    z = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(dccdf.Exponential(0.1)(z)), [cp.sum(z) == 1])
    dccdf.solve(problem, solver="CLARABEL")
    close(np.sort(z.value), [0, 1])


def test_a_slow_tail_is_cut_short():
    """Plain reweighting gains a factor 1/gamma a step, and would take 1,600 steps."""
    result = dccdf.recover([[1.0]], [1.005], dccdf.MCP(1, 1.01), lam=0.505, start=[0.0])
    close(result.x, 0.505)
    assert result.n_iter < 30


@pytest.mark.parametrize(("large", "constant"), [(1e6, 0), (5, 1e8)])
def test_nothing_large_ends_the_descent_early(large, constant):
    z, v = cp.Variable(3), np.array([0.5, 2, large])
    loss = cp.sum_squares(z - v) / 2 + constant
    dccdf.solve(cp.Problem(cp.Minimize(loss + 1.5 * dccdf.MCP(1, 3)(z))))
    close(z.value, [0, 1.5, large])


@pytest.mark.parametrize("solver", ["ECOS", "OSQP", "CLARABEL", "SCS"])
def test_named_solvers_agree_on_a_penalty_that_is_not_concave(solver):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    A = np.random.default_rng(8).normal(size=(6, 12))
    _, problem = recovery(dccdf.Rayleigh(0.3), A, A[:, 0] + A[:, 1])
    close(dccdf.solve(problem, solver=solver).value, dccdf.solve(problem).value, 1e-6)


def test_breaking_ties_makes_nothing_unbounded():
    z = cp.Variable(3)
    result = dccdf.solve(cp.Problem(cp.Minimize(dccdf.L1()(z) - cp.sum(z))))
    assert result.status == "converged"
    close(result.value, 0)
