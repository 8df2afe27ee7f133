import copy
import math
import pickle

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import interp1d

from dccdf import penalties as p
from dccdf.penalties import folded, from_cdf, from_pdf, from_sample

CATALOGUE = [
    *(p.Exponential(1e-12), p.Exponential(1e12), p.Weibull(0.1), p.Weibull(0.5, 1e-12)),
    *(p.Weibull(1.5), p.Rayleigh(), p.CappedL1(2), p.SCAD(1), p.MCP(1), p.TL1(), p.FoldedT(0.5)),
    *(p.GERF(0.5), p.GERF(8), p.UQuadratic(0, 1), p.UQuadratic(1, 2)),
]
TWINS = [
    *[(from_cdf, J.cdf, J) for J in CATALOGUE],
    *[(from_pdf, J.pdf, J) for J in CATALOGUE],
    (from_cdf, lambda t: 1 - np.exp(-t), p.Exponential()),
    (from_cdf, lambda t: 1 - np.exp(-np.sqrt(t)), p.Weibull(0.5)),
    (from_cdf, lambda t: 2 * stats.norm.cdf(t) - 1, p.FoldedNormal()),
    (from_cdf, lambda t: t if t < 1 else 1, p.CappedL1()),
    (from_cdf, lambda t: t**2 / (1 + t**2), p.GeneralizedBetaPrime(1, 1, 2)),
    (from_cdf, stats.uniform(0, 2), p.CappedL1(2)),
    (from_cdf, stats.fisk(3), p.GeneralizedBetaPrime(1, 1, 3)),
    (from_cdf, stats.Uniform(a=0, b=2), p.CappedL1(2)),
    (from_cdf, stats.make_distribution(stats.weibull_min)(c=0.5), p.Weibull(0.5)),
    (from_pdf, stats.expon(), p.Exponential()),
    (from_pdf, lambda t: 7 * math.exp(-t * t / 2), p.FoldedNormal()),
    (folded, stats.t(3), p.FoldedT(3)),
    (folded, stats.Normal(), p.FoldedNormal()),
    (folded, stats.Mixture([stats.Normal(), stats.Normal()]), p.FoldedNormal()),
    (folded, stats.laplace.cdf, p.Exponential()),
    (folded, lambda t: (1 + math.erf(t / math.sqrt(2))) / 2, p.FoldedNormal()),
]


@pytest.mark.parametrize(
    ("make", "source", "twin"), TWINS, ids=[f"{make.__name__}-{J}" for make, _, J in TWINS]
)
def test_matches_the_closed_form(make, source, twin):
    J, scale = make(source), twin.natural_scale
    t = scale * np.append(np.geomspace(1e-9, 1e3, 200), [0, np.inf, -1])
    assert J.is_concave == twin.is_concave
    assert J.pdf(0) == pytest.approx(twin.pdf(0), rel=1e-7)
    assert_allclose(J.natural_scale, scale, rtol=1e-10)
    assert_allclose(J.cdf(t), twin.cdf(t), atol=1e-13)
    assert_allclose(J.pdf(t), twin.pdf(t), rtol=1e-6, atol=1e-8 / scale)
    levels = [0, 1e-3, 0.3, 0.999, 2]
    assert_allclose(J.ppf(levels), twin.ppf(levels), rtol=1e-9)
    assert all(isinstance(value, float) for value in (J.cdf(1), J.pdf(1), J.ppf(0.5)))
    assert J.pdf(np.ones((2, 3))).shape == (2, 3)
    assert J.pdf([]).shape == J.cdf([]).shape == J.ppf([]).shape == (0,)


def test_rounding_noise_is_not_mistaken_for_shape():
    for scale in 10 ** np.random.default_rng(0).uniform(-12, 12, 60):
        for F in (lambda t, s=scale: 1 - np.exp(-t / s), lambda t, s=scale: 1 - s / (s + t)):
            J = from_cdf(F)
            assert J.is_concave
            assert J.pdf(0) * scale == pytest.approx(1, rel=1e-7)


def test_a_slight_second_mode_is_seen():
    assert not from_cdf(lambda t: 0.999 * np.tanh(t) + 0.001 * stats.norm.cdf(t, 6, 0.3)).is_concave


def test_density_is_sharp_at_a_kink():
    J = from_cdf(lambda t: np.interp(t, [0, 1, 3], [0, 0.8, 1]))
    offsets = np.geomspace(1e-9, 1e-2, 50)
    assert_allclose(J.pdf(1 - offsets), 0.8, rtol=1e-8)
    assert_allclose(J.pdf([1, *(1 + offsets)]), 0.1, rtol=1e-8)


def test_density_far_from_zero():
    narrow, t = stats.norm(5000, 0.02), 5000 + np.linspace(-0.04, 0.04, 9)
    assert_allclose(from_cdf(narrow.cdf).pdf(t), narrow.pdf(t), rtol=1e-5)
    assert_allclose(from_cdf(stats.uniform(1.3, 2).cdf).pdf(1.3 + 1e-6), 0.5, rtol=1e-8)


def test_a_rounding_error_at_zero_is_no_pole():
    assert from_cdf(lambda t: np.tanh(t) + 1e-16).pdf(0) == pytest.approx(1)


def test_a_given_density_is_used_and_checked():
    J = from_cdf(lambda t: 1 - math.exp(-t), pdf=lambda t: math.exp(-t))
    assert_allclose(J.pdf(100), math.exp(-100), rtol=1e-12)
    with pytest.raises(ValueError, match="not the derivative"):
        from_cdf(np.tanh, pdf=lambda t: np.exp(-t))


def test_folding_an_asymmetric_law():
    t, peer = np.linspace(0, 6, 13), stats.foldnorm(2)
    J = folded(stats.norm(2, 1))
    assert_allclose([J.cdf(t), J.pdf(t)], [peer.cdf(t), peer.pdf(t)], rtol=1e-9)
    assert not J.is_concave


def test_a_pole_at_the_end_of_a_density():
    peer, t = stats.beta(2, 0.5), np.linspace(0, 1.2, 13)
    assert_allclose(from_pdf(peer.pdf).cdf(t), peer.cdf(t), atol=1e-6)


def test_overflow_far_from_the_mass_is_no_fault():
    t = np.array([0.5, 1e300])
    for J in (
        from_cdf(lambda t: (math.exp(2 * t) - 1) / (math.exp(2 * t) + 1)),
        from_pdf(lambda t: 1 / math.cosh(t) ** 2),
        folded(lambda t: 1 / (1 + math.exp(-2 * t))),
    ):
        assert_allclose([J.cdf(t), J.pdf(t)], [np.tanh(t), 1 - np.tanh(t) ** 2], rtol=1e-8)


def test_survives_copying():
    for J, module in [
        (from_cdf(math.tanh), pickle),
        (folded(stats.cauchy()), pickle),
        (from_pdf(p.TL1().pdf), pickle),
        (from_cdf(lambda t: np.tanh(t)), cloudpickle),
    ]:
        twin = pickle.loads(module.dumps(J))
        assert (twin([1, 2]), twin.pdf(1), repr(twin)) == (J([1, 2]), J.pdf(1), repr(J))
        assert copy.deepcopy(J) == J


@pytest.mark.parametrize("F", [np.tanh, math.tanh])
@pytest.mark.parametrize("fault", [KeyError("mine"), OverflowError("mine")])
def test_later_exceptions_pass_through(F, fault):
    faults = []

    def cdf(t):
        if faults:
            raise faults[0]
        return F(t)

    J = from_cdf(cdf)
    faults.append(fault)
    for method in (J, J.pdf, J.ppf):
        with pytest.raises(type(fault)) as caught:
            method(0.5)
        assert caught.value is fault


SAMPLE = np.random.default_rng(0).exponential(size=2000)


@pytest.mark.parametrize(
    ("make", "source", "cause"),
    [
        (from_cdf, lambda t: 0.9 * np.sin(t) ** 2, r"decreases, from .* at t = "),
        (from_cdf, lambda t: np.tanh(t) - 0.1 * np.exp(-50 * (t - 3) ** 2), "decreases"),
        (from_cdf, lambda t: np.exp(-t), "density, use from_pdf"),
        (from_cdf, stats.rayleigh.pdf, "density, use from_pdf"),
        (from_cdf, lambda t: 0.1 + 0.9 * np.tanh(t), r"F\(0\) = 0, but it is 0.1"),
        (from_cdf, lambda t: np.where(t > 3, np.nan, np.tanh(t)), "NaN at t = 4"),
        (from_cdf, lambda t: np.where(t < 2, np.tanh(t), 5), "exceeds 1: it is 5 at t = 2"),
        (from_cdf, stats.rayleigh(scale=0.1).pdf, "density, use from_pdf"),
        (from_cdf, lambda t: np.exp(-t) / np.sqrt(t), "density, use from_pdf"),
        (from_cdf, lambda t: 0.1 * t / t + 0.9 * np.tanh(t), "jumps near t = 0,"),
        (from_cdf, lambda t: np.where(t > 0.1, np.tanh(t), 0), "jumps near t = 0.1,"),
        (from_cdf, lambda t: 0.9 * t / (1 + t), "never reaches 1: it is 0.9"),
        (from_cdf, interp1d([0, 3], [0, 0.9]), "interpolation range.*never reaches 1: it is 0.9"),
        (from_cdf, interp1d([0.1, 3], [0.1, 1]), "below the interpolation range"),
        (from_cdf, stats.ecdf(SAMPLE), "from_sample"),
        (from_cdf, stats.ecdf(SAMPLE).cdf, "from_sample"),
        (from_cdf, stats.ecdf(SAMPLE).cdf.evaluate, "from_sample"),
        (from_cdf, lambda t: np.tanh(t) / 2, "never reaches 1: it is 0.5"),
        (from_cdf, stats.norm(), "use folded"),
        (from_cdf, stats.Normal(), "use folded"),
        (from_cdf, stats.poisson(3), "discrete"),
        (from_cdf, stats.poisson(3, loc=1).cdf, "jumps near t = "),
        (from_cdf, lambda t: np.mean(t >= SAMPLE), "from_sample"),
        (from_cdf, np.sign, "jumps near t = 0,"),
        (from_cdf, stats.expon(scale=[1, 2]), "array parameters"),
        (from_pdf, lambda t: 2 * (1 - t), "negative: .* at t = 1.0"),
        (from_pdf, lambda t: np.where(t > 2, np.nan, np.exp(-t)), "NaN at t = 2"),
        (from_pdf, lambda t: 0 * t, "is 0 at every t"),
        (from_pdf, np.tanh, "CDF, use from_cdf"),
        (from_pdf, lambda t: np.exp(-t) / t, "no finite integral"),
        (from_pdf, lambda t: np.exp(-t) / abs(t - 1.3), "no finite integral.* t = 1.3"),
        (from_cdf, lambda t: 0.5 + 0.5 * np.tanh(t), r"subtract F\(0\)"),
        (from_cdf, stats.weibull_min(2).sf, "survival function S, pass 1 - S"),
        (from_cdf, lambda t: 1 - (1000 / t) ** 2.5, "negative.*needs a guard"),
        (from_cdf, lambda t: 1 - np.exp(-((t - 10) ** 1.5)), "NaN.*needs a guard"),
        (from_cdf, interp1d([0, 1, 5], [0, 0.9, 1], kind="previous"), "table that has steps"),
        (from_pdf, lambda t: 0.75 * (1 - t * t), "negative.*needs a guard"),
        (folded, lambda t: np.exp(-((1 + 0.3 * t) ** (-1 / 0.3))), r"cdf\(-t\) returns NaN.*guard"),
        (folded, stats.norm.pdf, "density"),
        (folded, np.tanh, "negative"),
        (folded, stats.poisson(3), "discrete"),
    ],
)
def test_what_is_no_distribution_is_refused(make, source, cause):
    with pytest.raises(ValueError, match=cause):
        make(source)
    with pytest.raises(ValueError, match=f"^mine: .*{cause}"):
        make(source, name="mine")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (3, "must be a function"),
        (lambda t: None, "real number"),
        (stats.gamma, "family"),
        (stats.Normal, "family"),
    ],
)
def test_wrong_types_are_refused(source, cause):
    with pytest.raises(TypeError, match=cause):
        from_cdf(source)
    with pytest.raises(TypeError, match=f"^mine: .*{cause}"):
        from_cdf(source, name="mine")


@pytest.mark.parametrize(
    ("make", "source"),
    [(from_cdf, np.tanh), (from_pdf, stats.expon()), (folded, stats.norm()), (from_sample, [1, 2])],
)
def test_a_name_is_what_the_penalty_is_called(make, source):
    J = make(source, name="mine")
    assert repr(J) == str(J) == repr(pickle.loads(pickle.dumps(J))) == "mine"
    assert repr(p.stretched(J, 2)) == "stretched(mine, 2)"
    assert repr(make(source)).startswith(make.__name__)
    with pytest.raises(TypeError, match="name must be a string"):
        make(source, name=3)
    with pytest.raises(ValueError, match="blank"):
        make(source, name="")
