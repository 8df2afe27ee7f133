import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dccdf import penalties as p
from dccdf.penalties.surrogates import Surrogate, check_kind, majorise


def random_mixture(seed):
    """A penalty known only by its CDF, with several modes, kinks and jumps, at some scale."""
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-6, 6)
    parts = [
        p.Weibull(rng.uniform(0.5, 4), unit),
        p.Chi(rng.uniform(1, 20), unit * rng.uniform(0.3, 1)),
        p.UQuadratic(*np.sort(rng.uniform(0, 5 * unit, 2))),
        p.SCAD(unit * rng.uniform(0.1, 2)),
    ]
    shares = rng.dirichlet(np.ones(4))
    return p.from_cdf(lambda t: shares @ [part.cdf(t) for part in parts])


HISTOGRAM = stats.rv_histogram(([1, 3, 0, 2, 5, 1], np.arange(7.0)), density=False)
SPLITTABLE = [
    *[p.Weibull(k, 2) for k in (0.5, 1, 1.05, 1.5, 2, 6)],
    *[p.Chi(df, 1e-9) for df in (0.5, 1.5, 3, 30)],
    *(p.Rayleigh(1e9), p.ChiSquared(3), p.UQuadratic(0, 2), p.UQuadratic(1, 3)),
    *(p.GeneralizedGamma(2, 0.5), p.GeneralizedBetaPrime(1, 1, 1.5), p.GERF(3), p.FoldedT(3)),
    *(p.CappedL1(), p.SCAD(1), p.MCP(1), p.Exponential(), p.TL1(), p.Arctan(), p.FoldedNormal()),
    *(p.L1(), p.Lp(0.5), p.LogSum(), p.from_sample([1, 2, 2, 7])),
    *map(p.from_cdf, [HISTOGRAM, HISTOGRAM.cdf, stats.triang(0.3).cdf, stats.lognorm(1)]),
    p.from_cdf(lambda t: 1 - np.exp(-(t**1.5))),
    *map(random_mixture, range(12)),
]
POLES_PAST_ZERO = [p.from_cdf(d) for d in (stats.beta(2, 0.5), stats.gamma(0.5, loc=1))]


def points(J, size):
    """Quantiles, tiny and large values, and both sides of the integers, where tests put jumps."""
    beside = np.outer([1, 2, 3], 1 + np.array([-1e-5, -1e-12, 0, 1e-12, 1e-5])).ravel()
    relative = np.append(np.geomspace(1e-12, 20, size), 0.0)
    return np.concatenate([J.ppf(np.linspace(1e-3, 0.999, size)), J.ppf(0.6) * relative, beside])


@pytest.mark.parametrize("kind", ["auto", "dc"])
@pytest.mark.parametrize("J", SPLITTABLE + POLES_PAST_ZERO, ids=repr)
def test_lies_above_and_touches(J, kind):
    t0 = points(J, 60)
    t0 = t0[(t0 > 0) | np.isfinite(J.pdf(0))]
    if J in POLES_PAST_ZERO:
        # The table resolves a pole only so far.
        t0 = t0[np.abs(t0 - 1) > 1e-7]
    S = majorise(J, t0, kind)
    nearby = np.outer(1 + np.geomspace(1e-6, 1, 20) * [[1], [-1]], t0)
    for t in (points(J, 150)[:, None], nearby):
        rounding = 1e-14 * (np.abs(S(t)) + np.abs(S(t0)) + (0 if S.pull is None else S.pull * t))
        assert np.all(S(t) - S(t0) + J.cdf(t0) >= J.cdf(t) - 1e-9 - rounding)
    for part in (S.slope, S.curvature, S.gain, S.pull, *(height for height, _ in S.hinges)):
        assert part is None or (part.shape == t0.shape and np.all((part >= 0) & (part < np.inf)))

    def terms(S):
        return S.curvature is None, S.gain is None, S.pull is None, len(S.hinges), S.power

    assert terms(majorise(J, t0[:1], kind)) == terms(S)


@pytest.mark.parametrize("kind", ["tight", "dc"])
@pytest.mark.parametrize("J", SPLITTABLE + POLES_PAST_ZERO[:1], ids=repr)
def test_is_tangent(J, kind):
    t0 = J.ppf(np.linspace(0.013, 0.9, 40))
    S, step = majorise(J, t0, kind), 1e-7 * t0
    slope = (S(t0 + step) - S(t0)) / step
    assert_allclose(slope * t0, J.pdf(t0) * t0, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("J", SPLITTABLE, ids=repr)
def test_dc_parts_are_convex(J):
    t = np.linspace(0, 2 * J.ppf(0.99), 3001)
    G, H = J.dc_parts(t)
    rounding = 1e-13 * max(G.max(), 1)
    assert_allclose(G - H, J.cdf(t), atol=rounding)
    assert np.diff([G, H], n=2).min() >= -rounding
    assert np.diff(G).min() >= 0
    if np.isfinite(J.pdf(0)):
        assert np.diff(H).min() >= -1e-9


def test_a_pole_past_zero_has_no_split():
    with pytest.raises(ValueError, match="pole at t = 1"):
        POLES_PAST_ZERO[0].dc_parts(0.5)


@pytest.mark.parametrize("k", [1, 1.5, 3])
def test_weibull_has_the_papers_split(k):
    t0, t = np.array([0, 0.5, 3]), np.array([1, 2, 0.1])
    pull = k * t0 ** (k - 1) * (1 - np.exp(-((t0 / 2) ** k))) / 2**k
    assert_allclose(majorise(p.Weibull(k, 2), t0, "dc")(t), (t / 2) ** k - pull * t)
    assert_allclose(p.Weibull(k, 2).dc_parts(t)[0], (t / 2) ** k)


def test_tight_is_l1_where_concave():
    S = majorise(p.Exponential(), np.array([0.0, 1.0]), "tight")
    assert_allclose(S.slope, [1, np.exp(-1)])
    assert (S.curvature, S.hinges) == (None, ())


def test_tight_is_tight():
    # For Rayleigh the steepest secant of f starts at 0, so its slope is f(t0)/t0.
    t0 = np.array([0, 0.5, 1, 3])
    assert_allclose(majorise(p.Rayleigh(), t0, "tight").curvature, np.exp(-(t0**2) / 2), rtol=0.06)


def test_curvature_stays_moderate_where_f_is_vertical():
    S = majorise(p.Weibull(1.5), np.array([0, 1e-300, 1e-12]), "tight")
    assert S.curvature.max() < 1e4
    assert S.hinges[0][0].max() < 1e-3


def test_is_tangent_inside_a_narrow_mode():
    mode = stats.norm(2, 1e-4)
    J, t0 = p.from_cdf(lambda t: 0.9 * np.tanh(t) + 0.1 * mode.cdf(t)), mode.ppf([0.1, 0.3, 0.7])
    S, f = majorise(J, t0, "tight"), 0.9 / np.cosh(t0) ** 2 + 0.1 * mode.pdf(t0)
    assert_allclose((S(t0 + 1e-9) - S(t0)) / 1e-9, f, rtol=1e-2)


@pytest.mark.parametrize("start", [0.0, 0.9, 1.0, 1.1, 1.5])
@pytest.mark.parametrize("v", [0.7, 1.2, 1.6])
def test_iterates_land_on_a_jump_and_cross_it(start, v):
    J, grid, t = p.UQuadratic(1, 3), np.linspace(0, 3, 300_001), np.array([start])
    for _ in range(60):
        t = majorise(J, t, "tight").prox(np.array([v]), 0.2)
    assert t[0] == pytest.approx(grid[np.argmin(0.2 * J.cdf(grid) + (grid - v) ** 2 / 2)], abs=1e-5)


@pytest.mark.slow
def test_memory_is_linear():
    t0 = np.linspace(0, 3, 50_000)
    tracemalloc.start()
    majorise(p.Rayleigh(), t0, "tight")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * t0.nbytes


def random_surrogate(ramp, hinge):
    slope, curvature, knee, height, corner = np.random.default_rng(0).uniform(0, 2, (5, 60))
    parts = (curvature, knee - 0.5) if ramp else (None, None)
    return Surrogate(slope, *parts, hinges=((height, corner - 0.5),) * hinge)


@pytest.mark.parametrize("ramp", [False, True])
@pytest.mark.parametrize("hinge", [False, True])
def test_prox_matches_brute_force(ramp, hinge):
    S, v, grid = random_surrogate(ramp, hinge), np.linspace(0, 4, 60), np.linspace(0, 4, 8001)
    cost = 0.7 * S(grid[:, None]) + (grid[:, None] - v) ** 2 / 2
    assert_allclose(S.prox(v, 0.7), grid[cost.argmin(axis=0)], atol=5e-4)


@pytest.mark.parametrize(
    ("S", "shift"),
    [
        (random_surrogate(True, True), 0.3),
        (Surrogate(np.ones(60), gain=np.ones(60), power=1.5, pull=np.full(60, 3.0)), 0.0),
    ],
)
def test_scaling_and_stretching(S, shift):
    t, factor = np.linspace(0, 5, 9)[:, None], np.arange(60.0)
    assert_allclose(S.scaled(factor)(t), factor * S(t), atol=1e-12)
    assert_allclose(
        np.diff(S.stretched(2.5, shift)(t), axis=0), np.diff(S((t + shift) / 2.5), axis=0)
    )


def test_kinds_are_checked():
    check_kind(p.Exponential(), "l1")
    with pytest.raises(ValueError, match="one of 'auto'"):
        check_kind(p.Exponential(), "tihgt")
    with pytest.raises(ValueError, match="needs a concave penalty"):
        check_kind(p.Rayleigh(), "l1")
