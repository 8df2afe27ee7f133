import copy
import dataclasses
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from dccdf import penalties as p

PEERS = [
    (p.CappedL1(2), stats.uniform(0, 2)),
    (p.MCP(2, 3), stats.triang(0, scale=6)),
    (p.SCAD(2, 4), stats.trapezoid(0, 1 / 4, scale=8)),
    (p.Exponential(3), stats.expon(scale=3)),
    (p.Rayleigh(3), stats.rayleigh(scale=3)),
    *[(p.Weibull(k, 3), stats.weibull_min(k, scale=3)) for k in (0.2, 1, 1.5, 4)],
    *[(p.Chi(df, 3), stats.chi(df, scale=3)) for df in (0.5, 1, 3)],
    *[(p.ChiSquared(df, 3), stats.chi2(df, scale=3)) for df in (1, 2, 5)],
    (p.GeneralizedGamma(1.5, 0.7, 3), stats.gengamma(1.5 / 0.7, 0.7, scale=3)),
    (p.GERF(3, 2), stats.halfgennorm(3, scale=2)),
    (p.GeneralizedBetaPrime(2, 3, 1, 4), stats.betaprime(2, 3, scale=4)),
    (p.GeneralizedBetaPrime(1, 2, 0.5, 4), stats.burr12(0.5, 2, scale=4)),
    (p.TL1(3), stats.lomax(1, scale=3)),
    (p.FoldedNormal(3), stats.halfnorm(scale=3)),
    (p.FoldedT(1, 3), stats.halfcauchy(scale=3)),
    (p.Arctan(3), stats.halfcauchy(scale=3)),
]
DISTRIBUTIONS = [J for J, _ in PEERS] + [p.UQuadratic(0, 2), p.UQuadratic(1, 3), p.FoldedT(4, 2)]
CATALOGUE = [*DISTRIBUTIONS, p.L0(), p.L1(), p.Lp(0.5), p.Lp(1), p.LogSum(2)]


@pytest.mark.parametrize(("J", "peer"), PEERS, ids=[repr(J) for J, _ in PEERS])
def test_agrees_with_scipy(J, peer):
    t = np.append(np.geomspace(1e-12, 1e6, 90), -1.0)
    assert_allclose(J.cdf(t), peer.cdf(t), rtol=1e-10)
    assert_allclose(J.pdf(t), peer.pdf(t), rtol=1e-9, atol=1e-300)
    levels = np.array([-0.1, 0, 1e-4, 0.1, 0.5, 0.9, 1 - 1e-4, 1, 1.1])
    assert_allclose(J.ppf(levels), peer.ppf(levels), rtol=1e-9)
    assert J.natural_scale == pytest.approx(peer.ppf(1 - 1 / math.e))


def test_folded_t_is_the_law_of_a_magnitude():
    t, peer = np.geomspace(1e-3, 1e4, 30), stats.t(4, scale=2)
    assert_allclose(p.FoldedT(4, 2).cdf(t), 1 - 2 * peer.sf(t), rtol=1e-11)
    assert_allclose(p.FoldedT(4, 2).pdf(t), 2 * peer.pdf(t), rtol=1e-11)


def test_u_quadratic_integrates_its_density():
    J, t = p.UQuadratic(1, 4), np.linspace(1, 3.9, 7)
    assert_allclose(J.pdf(t), 12 * (t - 2.5) ** 2 / 27)
    assert_allclose(J.cdf(t), [integrate.quad(J.pdf, 1, end)[0] for end in t])
    assert_allclose(J.ppf(J.cdf(t)), t)


@pytest.mark.parametrize(
    ("J", "F", "f", "scale"),
    [
        (p.L0(), 1, 0, 0),
        (p.L1(), 4, 1, math.inf),
        (p.Lp(0.5), 2, 0.25, math.inf),
        (p.LogSum(2), math.log(3), 1 / 6, 2),
    ],
)
def test_baselines_at_4(J, F, f, scale):
    assert (J.cdf(4), J.pdf(4), J.natural_scale) == pytest.approx((F, f, scale))
    assert J.ppf(F) == pytest.approx(4 if f else 0)


@pytest.mark.parametrize(
    ("J", "t", "F"),
    [
        (p.GERF(100), 1e-5, 1e-5 / math.gamma(1.01)),
        (p.Chi(1), 1e-200, 1e-200 * math.sqrt(2 / math.pi)),
        (p.FoldedT(1), 1e-200, 2e-200 / math.pi),
        (p.GeneralizedBetaPrime(1, 0.001, 10), 1e100, 0.9),
        (p.Weibull(0.5), 1e-300, 1e-150),
        (p.MCP(1, 2), 1e-300, 1e-300),
        (p.SCAD(1, 3), 1e-300, 5e-301),
        (p.UQuadratic(0, 3), 1e-300, 1e-300),
    ],
)
def test_keeps_its_digits_where_powers_leave_the_floats(J, t, F):
    assert_allclose(J.cdf(t), F, rtol=1e-11)
    assert_allclose(J.ppf(F), t, rtol=1e-9)


@pytest.mark.parametrize("J", CATALOGUE, ids=repr)
def test_is_defined_on_the_whole_half_line(J):
    t = np.array([0, 5e-324, *np.geomspace(1e-300, 1e308, 200), np.inf])
    F, f = J.cdf(t), J.pdf(t)
    assert F[0] == 0
    assert np.all(F[1:] >= F[:-1])
    assert np.all(f >= 0)
    assert all(isinstance(value, float) for value in (J.cdf(1), J.pdf(1), J.ppf(0.5)))
    assert np.isnan([J.cdf(np.nan), J.pdf(np.nan), J.ppf(np.nan)]).all()
    if J in DISTRIBUTIONS:
        assert (F[-1], f[-1]) == (1, 0)


@pytest.mark.parametrize("J", CATALOGUE, ids=repr)
def test_concavity_matches_the_density(J):
    f = J.pdf(np.geomspace(1e-6, 1e3, 500))
    assert J.is_concave == np.all(f[1:] <= f[:-1] * (1 + 1e-12))


def test_density_is_the_right_limit():
    assert p.CappedL1(2).pdf([0, 2]).tolist() == [0.5, 0]
    assert p.UQuadratic(1, 2).pdf([1, 2]).tolist() == [3, 0]
    assert [J.pdf(0) for J in (p.L0(), p.Lp(0.5), p.Weibull(0.5), p.Chi(0.5))] == [np.inf] * 4


def test_classic_weights_give_the_textbook_penalties():
    scad, mcp, t = p.SCAD(2, 3), p.MCP(2, 3), [1, 4, 9]
    assert_allclose(scad.classic_weight * scad.cdf(t), [2, (48 - 16 - 4) / 4, 8])
    assert_allclose(mcp.classic_weight * mcp.cdf(t), [2 - 1 / 6, 8 - 16 / 6, 6])


@pytest.mark.parametrize("J", CATALOGUE, ids=repr)
def test_is_a_value(J):
    for twin in (eval(repr(J), vars(p)), pickle.loads(pickle.dumps(J)), copy.deepcopy(J)):
        assert twin == J
        assert hash(twin) == hash(J)
    with pytest.raises(dataclasses.FrozenInstanceError):
        J.scale = 2


def test_numpy_parameters_become_floats():
    J = p.Weibull(np.float32(0.5), np.int64(2))
    assert repr(dataclasses.replace(J, shape=np.array(3))) == "Weibull(shape=3.0, scale=2.0)"


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf])
def test_parameter_out_of_range(bad):
    with pytest.raises(ValueError, match="Weibull's scale must be positive and finite"):
        p.Weibull(1, bad)


@pytest.mark.parametrize("bad", [True, np.True_, "1", None, 1j, [1.0], cp.Parameter(value=1)])
def test_parameter_of_the_wrong_type(bad):
    with pytest.raises(TypeError, match="MCP's lam must be a"):
        p.MCP(bad)


@pytest.mark.parametrize(
    ("make", "arguments", "cause"),
    [(p.SCAD, (1, 1), "exceed 1"), (p.Lp, (2,), "at most 1"), (p.UQuadratic, (2, 2), "a < b")],
)
def test_parameters_with_their_own_range(make, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        make(*arguments)
