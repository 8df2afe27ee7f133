"""Each distribution of the paper's Table 1, typed naively, gives the catalogue's penalty."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import dccdf
from dccdf.experiments import gaussian
from tests.cases import slow


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def power_at_zero(rng, low, high):
    """Return a power of t. A third of them are 1, which alone gives a finite, positive f(0)."""
    return 1.0 if rng.random() < 1 / 3 else between(rng, low, high)


def uniform(rng, s):
    return dccdf.CappedL1(s), [lambda t: t / s, lambda t: min(t / s, 1)]


def scad(rng, s):
    g = 1 + between(rng, 0.1, 30)

    def cdf(t):
        middle = (2 * g * s * t - t**2 - s**2) / (2 * (g - 1))
        return np.where(t <= s, s * t, middle) / (s**2 * (g + 1) / 2)

    return dccdf.SCAD(s, g), [cdf, lambda t: cdf(t) if t < g * s else 1]


def mcp(rng, s):
    g = between(rng, 0.1, 30)
    return dccdf.MCP(s, g), [
        lambda t: 2 * t / (s * g) - (t / (s * g)) ** 2,
        lambda t: 1 - (1 - t / (s * g)) ** 2,
    ]


def u_quadratic(rng, s):
    a = s * rng.choice([0, between(rng, 0.01, 10)])
    alpha, beta = 12 / s**3, a + s / 2

    def cdf(t):
        return alpha / 3 * ((t - beta) ** 3 + (beta - a) ** 3)

    return dccdf.UQuadratic(a, a + s), [
        lambda t: np.where(t > a, cdf(t), 0),
        lambda t: cdf(np.clip(t, a, a + s)),
    ]


def exponential(rng, s):
    return dccdf.Exponential(s), [
        lambda t: 1 - np.exp(-t / s),
        lambda t: (np.exp(t / s) - 1) / np.exp(t / s),
    ]


def rayleigh(rng, s):
    return dccdf.Rayleigh(s), [lambda t: 1 - np.exp(-(t**2) / (2 * s**2))]


def weibull(rng, s):
    k = power_at_zero(rng, 0.005, 30)
    return dccdf.Weibull(k, s), [lambda t: 1 - np.exp(-((t / s) ** k))]


def chi(rng, s):
    k = power_at_zero(rng, 0.01, 30)
    return dccdf.Chi(k, s), [
        lambda t: special.gammainc(k / 2, (t / s) ** 2 / 2),
        lambda t: 1 - special.gammaincc(k / 2, (t / s) ** 2 / 2),
    ]


def chi_squared(rng, s):
    k = 2 * power_at_zero(rng, 0.01, 15)
    return dccdf.ChiSquared(k, s), [
        lambda t: special.gammainc(k / 2, t / s / 2),
        lambda t: 1 - special.gammaincc(k / 2, t / s / 2),
    ]


def generalized_gamma(rng, s):
    d, p = power_at_zero(rng, 0.02, 5), between(rng, 0.3, 20)
    return dccdf.GeneralizedGamma(d, p, s), [
        lambda t: special.gammainc(d / p, (t / s) ** p),
        lambda t: 1 - special.gammaincc(d / p, (t / s) ** p),
    ]


def generalized_beta_prime(rng, s):
    p, beta = 2.0 ** rng.integers(-1, 4), between(rng, 0.1, 10)
    alpha = power_at_zero(rng, 0.05, 5) / p
    return dccdf.GeneralizedBetaPrime(alpha, beta, p, s), [
        lambda t: special.betainc(alpha, beta, (t / s) ** p / (1 + (t / s) ** p)),
        lambda t: special.betainc(alpha, beta, 1 / (1 + (s / t) ** p)),
        lambda t: 1 - special.betainc(beta, alpha, 1 / (1 + (t / s) ** p)),
    ]


def tl1(rng, s):
    return dccdf.TL1(s), [lambda t: t / (s + t), lambda t: 1 - s / (s + t)]


def folded_normal(rng, s):
    return dccdf.FoldedNormal(s), [
        lambda t: 2 * special.ndtr(t / s) - 1,
        lambda t: special.erf(t / (np.sqrt(2) * s)),
    ]


def folded_t(rng, s):
    df = between(rng, 0.1, 100)
    return dccdf.FoldedT(df, s), [
        lambda t: 1 - special.betainc(df / 2, 0.5, df / (df + (t / s) ** 2)),
        lambda t: 2 * special.stdtr(df, t / s) - 1,
    ]


def folded_cauchy(rng, s):
    return dccdf.Arctan(s), [
        lambda t: 2 / np.pi * np.arctan(t / s),
        lambda t: 1 - 2 / np.pi * np.arctan(s / t),
    ]


FAMILIES = [
    *(uniform, scad, mcp, u_quadratic, exponential, rayleigh, weibull, chi, chi_squared),
    *(generalized_gamma, generalized_beta_prime, tl1, folded_normal, folded_t, folded_cauchy),
]


def members(family, seeds):
    """Yield a scale, the catalogue's penalty, and the penalty of a naive formula for it."""
    for seed in seeds:
        rng = np.random.default_rng([seed, FAMILIES.index(family)])
        twin, formulas = family(rng, scale := between(rng, 1e-6, 1e6))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "cdf passes 1")
            J = dccdf.from_cdf(formulas[seed % len(formulas)])
        yield scale, twin, J


@pytest.mark.parametrize("seeds", [range(18), slow(range(18, 200))], ids=["few", "many"])
@pytest.mark.parametrize("family", FAMILIES)
def test_concavity_and_the_slope_at_zero(family, seeds):
    for _, twin, J in members(family, seeds):
        assert J.is_concave == twin.is_concave, twin
        assert J.pdf(0) == pytest.approx(twin.pdf(0), rel=1e-3, abs=0), twin
        t = twin.ppf([0.001, 0.1, 0.4, 0.9])
        assert_allclose(J.cdf(t[t > 0]), twin.cdf(t[t > 0]), atol=1e-5, err_msg=repr(twin))


@pytest.mark.parametrize("seeds", [range(1), slow(range(1, 9))], ids=["few", "many"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_recovered_signal(family, seeds):
    for seed, (scale, twin, J) in zip(seeds, members(family, seeds), strict=True):
        A, _, y = gaussian(20, 40, 4, seed=seed)
        found, expected = (dccdf.recover(A, scale * y, penalty).x for penalty in (J, twin))
        # Where F starts as a high power of t, rounding decides among many points as good.
        is_as_good = twin.cdf(scale / 100) < 1e-10 and twin(found) <= twin(expected) + 1e-8
        assert np.allclose(found, expected, rtol=0, atol=1e-3 * scale) or is_as_good, twin


def test_dirac_is_referred_to_l0():
    with pytest.raises(ValueError, match="L0"):
        dccdf.from_cdf(lambda t: 1.0 * (t > 0))
