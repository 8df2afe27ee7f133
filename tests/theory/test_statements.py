"""The paper's statements about J itself, and where they need a further hypothesis."""

import math

import numpy as np
import pytest
from scipy import stats

import dccdf
from dccdf.theory import penalty_distribution

CONCAVE = [dccdf.Weibull(0.5), dccdf.CappedL1(), dccdf.SCAD(1), dccdf.MCP(1), dccdf.Arctan()]
CONTINUOUS = [*CONCAVE, dccdf.Rayleigh(), dccdf.UQuadratic(0, 2), dccdf.from_cdf(np.tanh)]


def pairs():
    rng = np.random.default_rng(0)
    for size in np.geomspace(1e-3, 1e2, 30):
        yield size * rng.normal(size=(2, 6)) * (rng.random((2, 6)) < 0.7)


@pytest.mark.parametrize("N", [1, 2, 7])
def test_the_irwin_hall_formula(N):
    t = 0.37 * N
    terms = [(-1) ** k * math.comb(N, k) * (t - k) ** N for k in range(int(t) + 1)]
    assert penalty_distribution(N).cdf(t) == pytest.approx(sum(terms) / math.factorial(N))


def test_proposition_1():
    x = stats.weibull_min(0.5, scale=2).rvs(size=(2000, 5), random_state=0)
    law = penalty_distribution(5)
    assert stats.kstest(list(map(dccdf.Weibull(0.5, 2), x)), law.cdf).pvalue > 0.01
    assert stats.kstest(list(map(dccdf.Weibull(0.5, 1), x)), law.cdf).pvalue < 1e-6


@pytest.mark.parametrize("N", [3, 30, 300])
def test_the_normal_limit(N):
    t = N / 2 + math.sqrt(N / 12) * np.linspace(-3, 3, 25)
    distance = np.abs(penalty_distribution(N).cdf(t) - penalty_distribution(N, normal=True).cdf(t))
    # The first Edgeworth term is at most 0.0275/N.
    assert 0.02 < N * distance.max() < 0.035


@pytest.mark.parametrize("J", [*CONTINUOUS, dccdf.L0()], ids=repr)
def test_the_listed_properties(J):
    for x, y in pairs():
        assert J(x) == J(-x)
        assert 0 <= J(x) <= np.count_nonzero(x)
        assert (J(x) == 0) == (not x.any())
        assert J(x) <= J(np.abs(x) + np.abs(y))
        assert J(x + y * (x == 0)) == pytest.approx(J(x) + J(y * (x == 0)))
        if J in CONTINUOUS:
            assert J(x + 1e-16) == pytest.approx(J(x), abs=1e-6)


@pytest.mark.parametrize("J", [*CONCAVE, dccdf.L0()], ids=repr)
def test_concave_f_is_subadditive_and_concave_on_each_orthant(J):
    for x, y in pairs():
        assert J(x + y) <= J(x) + J(y) + 1e-12
        assert J((np.abs(x) + np.abs(y)) / 2) >= (J(x) + J(y)) / 2 - 1e-12


def test_counterexamples_to_the_properties_as_printed():
    assert dccdf.UQuadratic(1, 2)([0.5, -0.9]) == 0
    assert dccdf.L0()([1e-300]) - dccdf.L0()([0]) == 1
    J = dccdf.Exponential()
    assert J([0]) < (J([-1]) + J([1])) / 2
    assert dccdf.Rayleigh()([0.2]) > 2 * dccdf.Rayleigh()([0.1])


@pytest.mark.parametrize("k", [0.2, 1, 2])
def test_proposition_4(k):
    x = np.array([0, 0.3, -2, 0, 5])
    for small in 1e-2, 1e-5, 1e-8:
        scale = small ** (-1 / k)
        shortfall = np.sum(np.abs(x) ** k) - scale**k * dccdf.Weibull(k, scale)(x)
        # The next term of the series of 1 − exp(−u).
        assert shortfall == pytest.approx(small * np.sum(np.abs(x) ** (2 * k)) / 2, rel=0.1)
    values = [dccdf.Weibull(k, scale ** (1 / k))(x) for scale in (1, 0.1, 1e-4)]
    assert values[0] < values[1] < values[2] == 3
