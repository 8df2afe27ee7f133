"""The generators draw from the laws that they state."""

from collections import Counter
from functools import partial
from itertools import combinations

import numpy as np
import pytest
from scipy import linalg, stats

from dccdf.experiments import correlated, gaussian, oversampled_dct

PROBLEMS = [gaussian, correlated, partial(oversampled_dct, F=2)]
#: A goodness-of-fit test rejects a correct generator once in this many seeds.
LEVEL = 1e-3


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("s", [0, 1, 7])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_sizes_and_noise(problem, s, noise):
    A, x, y = problem(10, 40, s, noise=noise)
    assert A.shape == (10, 40)
    assert np.count_nonzero(x) == s
    assert np.linalg.norm(y - A @ x) == pytest.approx(noise)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_seed_decides_everything(problem):
    first, again, other = (problem(10, 40, 3, seed=seed) for seed in (1, 1, 2))
    assert all(map(np.array_equal, first, again))
    assert not any(map(np.array_equal, first, other))


def test_entries_are_standard_normal():
    A, x, _ = gaussian(5, 2000, 2000)
    assert stats.kstest(A.ravel(), "norm").pvalue > LEVEL
    assert stats.kstest(x, "norm").pvalue > LEVEL


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_covariance(correlation):
    A = correlated(50_000, 5, 1, correlation=correlation).A
    assert np.cov(A.T) == pytest.approx(linalg.toeplitz(correlation ** np.arange(5)), abs=0.03)


def test_dct_formula():
    m, F = 2000, 10
    cosines = oversampled_dct(m, 30, 1, F=F).A / np.sqrt(2 / m)
    r = np.arccos(cosines[:, 0]) * F / (2 * np.pi)
    assert stats.kstest(r, "uniform").pvalue > LEVEL
    assert cosines[:, 16] == pytest.approx(np.cos(2 * np.pi * r * 17 / F), abs=1e-6)


def test_every_separated_support_is_equally_likely():
    allowed = {c for c in combinations(range(9), 3) if min(np.diff(c)) >= 3}
    drawn = Counter(
        tuple(np.flatnonzero(oversampled_dct(1, 9, 3, F=1.5, seed=seed).x)) for seed in range(500)
    )
    assert set(drawn) == allowed
    assert stats.chisquare(list(drawn.values())).pvalue > LEVEL


def test_the_fullest_support():
    assert np.flatnonzero(oversampled_dct(5, 41, 3, F=10).x).tolist() == [0, 20, 40]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: gaussian(5, 10, 11), ValueError, "s must be at most N"),
        (lambda: gaussian(0, 10, 1), ValueError, "m must be at least 1"),
        (lambda: gaussian(5, 10.5, 1), TypeError, "N must be an integer"),
        (lambda: gaussian(5, 10, 1, noise=-1), ValueError, "noise must be"),
        (lambda: correlated(5, 10, 1, correlation=1), ValueError, "correlation must be below 1"),
        (lambda: oversampled_dct(5, 40, 3, F=10), ValueError, "At most 2 nonzeros fit 20 apart"),
        (lambda: oversampled_dct(5, 40, 3, F=0), ValueError, "F must be positive"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("make", [gaussian, correlated, partial(oversampled_dct, F=0.5)])
def test_amplitudes(make):
    def values(kind):
        A, x, y = make(2, 4000, 1000, amplitudes=kind)
        np.testing.assert_allclose(A @ x, y)
        return x[x != 0]

    laws = {"normal": stats.norm(), "uniform": stats.uniform(-1, 2), "heavy-tailed": stats.cauchy()}
    assert all(stats.kstest(values(kind), law.cdf).pvalue > 1e-3 for kind, law in laws.items())
    assert set(values("sign")) == {-1, 1}
    decay = np.minimum(1000 / np.arange(1, 4001), 1) ** 3
    np.testing.assert_allclose(np.sort(abs(values("compressible")))[::-1], decay)
    with pytest.raises(ValueError, match="amplitudes must be one of"):
        values("flat")
