import itertools

import numpy as np
import pytest
from scipy import stats

import dccdf
from dccdf.theory import check_gnsp, subsets
from dccdf.theory.origin import origin_of
from tests.theory.brute import (
    basic_solutions,
    corners,
    gaussian,
    line,
    with_kernel,
    worst_share,
)

LINEAR = [dccdf.L1(), dccdf.CappedL1(3), dccdf.SCAD(0.7), dccdf.from_sample([1, 1, 4])]
CURVED = [
    *(dccdf.Exponential(1e-3), dccdf.MCP(2), dccdf.TL1(), dccdf.Arctan(), dccdf.LogSum()),
    *(dccdf.FoldedNormal(), dccdf.FoldedT(3), dccdf.GERF(3), dccdf.Weibull(1)),
]
STEEP = [dccdf.L0(), dccdf.Lp(0.5), dccdf.Weibull(0.3), dccdf.ChiSquared(1)]
OTHER = [dccdf.Rayleigh(), dccdf.Weibull(1.5), dccdf.UQuadratic(0, 1), dccdf.UQuadratic(1, 2)]
CUSTOM = dccdf.from_cdf(lambda t: 1 - np.exp(-t))
ALL = [*LINEAR, *CURVED, *STEEP, *OTHER, CUSTOM]


def holds(A, J, s, **options):
    """The verdict, after any witness has been recomputed."""
    check = check_gnsp(A, J, s, **options)
    assert (check.witness is not None) == (check.holds is False)
    if check.holds is False:
        v, S = check.witness, check.support
        assert np.all(np.abs(A @ v) <= 1e-12 * np.abs(A).sum(axis=1) * np.abs(v).max())
        assert v.any()
        assert len(S) == s
        assert J(v[S]) >= J(np.delete(v, S))
    return check.holds


@pytest.mark.parametrize("J", [*LINEAR[:3], *CURVED[:3], *STEEP[:3], *OTHER[:2], CUSTOM], ids=repr)
def test_against_a_grid_of_the_kernel(J):
    verdicts = []
    for seed, (m, N, s) in itertools.product(
        range(3), [(2, 5, 1), (6, 8, 1), (9, 10, 2), (4, 6, 3)]
    ):
        A = gaussian(seed, m, N)
        verdicts.append(holds(A, J, s))
        if J.is_concave or verdicts[-1] is not None:
            assert verdicts[-1] == (worst_share(A, J, s) < 0.5)
    assert False in verdicts
    assert True in verdicts or not J.is_concave


@pytest.mark.parametrize("J", STEEP[1:], ids=repr)
def test_steep_penalties_in_a_plane(J):
    verdicts = []
    for seed in range(6):
        A = gaussian(seed, 8, 10)
        verdicts.append(holds(A, J, 2))
        assert verdicts[-1] in (None, worst_share(A, J, 2) < 0.5)
    assert True in verdicts


@pytest.mark.parametrize("J", ALL, ids=repr)
def test_the_table_of_powers(J):
    power, falls, constant = origin_of(J)
    if power is None:
        assert not J.is_concave
        return
    t = np.geomspace(1e-3, 1e3, 50) * min(J.natural_scale or 1, 1)
    ratio = J.cdf(t) / t**power
    assert np.all(np.diff(ratio) <= 1e-12 * ratio[1:])
    assert not falls or np.all(np.diff(ratio) < 0)
    assert constant == (ratio[1] == pytest.approx(ratio[0], rel=1e-14))
    # No smaller power would serve.
    assert ratio[1] / ratio[0] > (t[0] / t[1]) ** 0.03


@pytest.mark.parametrize("J", ALL, ids=repr)
def test_2s_dependent_columns_refute_every_penalty(J):
    assert holds(line([1, -1, 1, 1, 0, 0]), J, 2) is False
    assert holds(with_kernel([1, -1, 1, 1, 1, 1, 0]), J, 3) is False
    assert holds(np.array([[1, 0, 2, 3], [4, 0, 1, 1]]), J, 1) is False
    assert holds(np.zeros((2, 3)), J, 3) is False
    assert holds(np.eye(3), J, 3) is True


@pytest.mark.parametrize("v", [(2, 1, -1), (3, 1, 1, 1), (7, 3, 4)])
def test_a_tie_in_l1_is_broken_by_curvature_alone(v):
    assert {holds(line(v), J, 1) for J in LINEAR} == {False}
    assert {holds(line(v), J, 1) for J in CURVED + STEEP} == {True}
    assert holds(line(v), CUSTOM, 1) is None


def test_near_ties():
    J = dccdf.Exponential()
    assert holds(with_kernel([2 - 1e-9, 1, 1]), J, 1) is True
    assert holds(with_kernel([2 + 1e-4, 1, 1]), J, 1) is False
    # It fails, but by less than F's rounding.
    assert holds(line([2**45 + 1, 2**44, 2**44]), J, 1) is None
    assert holds(line([4, 1, 1]), dccdf.Lp(0.5), 1) is False


def test_a_convex_start_is_judged_by_its_power():
    assert holds(line([7, 5, 5]), dccdf.Rayleigh(), 1) is True  # 49 < 25 + 25
    assert holds(line([8, 5, 5]), dccdf.Rayleigh(), 1) is False


def test_a_noisy_cdf_gives_no_false_witness():
    J = dccdf.from_cdf(lambda t: np.float32(1) - np.exp(-np.float32(t)))
    assert holds(with_kernel([1.9, 1, 1]), J, 1, exact=False) is True


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_the_length_is_searched_at_any_scale(scale):
    # Long multiples of this vector satisfy the inequality, and short ones do not.
    assert holds(line([7, 2, 2, 2]), dccdf.MCP(scale), 1) is False
    # Here only a narrow range of lengths breaks it, where F jumps between the two sizes.
    steps = dccdf.from_cdf(lambda t: np.interp(t / scale, [0, 1, 5, 5.1], [0, 0.05, 0.05, 1]))
    assert holds(line([11, 10, 10, 10, 10]), steps, 1) is False


def test_a_support_above_zero_fails_for_every_kernel():
    A = line([1] * 9)
    assert holds(A, dccdf.UQuadratic(1, 2), 1) is False
    assert holds(A, dccdf.from_cdf(stats.uniform(1, 1)), 1) is False
    assert "subadditivity" in check_gnsp(A, dccdf.Rayleigh(), 1).reason


@pytest.mark.slow
@pytest.mark.parametrize("limit", [subsets.MAX_SUBSETS, 300])
def test_l0_is_decided_by_the_spark(monkeypatch, limit):
    monkeypatch.setattr(subsets, "MAX_SUBSETS", limit)  # 300 rules out the C(12, 5) circuits
    for seed in range(6):
        A = np.random.default_rng(seed).integers(-2, 3, size=(4, 12))
        spark = np.count_nonzero(corners(A), axis=1).min()
        assert holds(A, dccdf.L0(), 1) == (spark > 2)
    A = gaussian(0, 4, 12)
    A[:, 11] = 1e-9 * A[:, 7]
    assert holds(A, dccdf.L0(), 1) is False


@pytest.mark.slow
def test_sign_patterns_agree_with_circuits(monkeypatch):
    monkeypatch.setattr(subsets, "MAX_SUBSETS", 1)
    reasons = []
    for seed in range(4):
        A = gaussian(seed, 10, 12)
        check = check_gnsp(A, dccdf.MCP(1), 2)
        assert check.holds == (worst_share(A, dccdf.L1(), 2) < 0.5)
        reasons.append(check.reason)
    assert any("every sign" in reason for reason in reasons)


@pytest.mark.slow
def test_matrices_too_large_to_enumerate():
    A, J = gaussian(0, 30, 50), dccdf.Exponential()
    assert holds(A, J, 2) is True
    assert holds(A, J, 9) is False
    assert holds(A, dccdf.L0(), 15) is None
    assert holds(A, dccdf.L0(), 16, exact=True) is False
    assert "the limit is" in check_gnsp(A, dccdf.L0(), 15).reason


def test_only_the_kernel_matters():
    A = gaussian(0, 6, 8)
    expected = [worst_share(A, J, s) < 0.5 for J in ALL[3:5] + STEEP for s in (1, 3)]
    for same in A * np.logspace(-100, 100, 6)[:, None], gaussian(1, 11, 6) @ A:
        assert [holds(same, J, s) for J in ALL[3:5] + STEEP for s in (1, 3)] == expected
    assert holds(A * np.logspace(-10, 10, 8), dccdf.L0(), 3) is True


def test_theorem_1():
    J, verdicts = dccdf.Exponential(), set()
    for seed in range(8):
        A = gaussian(seed, 4, 6)
        check = check_gnsp(A, J, 1)
        verdicts.add(check.holds)
        if check.holds:
            for x in np.kron([[1e-3], [1], [-30]], np.eye(6)):
                np.testing.assert_allclose(min(basic_solutions(A, A @ x), key=J), x, atol=1e-9)
        else:
            x = check.witness * np.isin(range(6), check.support)
            assert min(map(J, basic_solutions(A, A @ x))) < J(x)
    assert verdicts == {True, False}


def test_a_check_has_no_truth_value():
    with pytest.raises(TypeError, match="holds"):
        bool(check_gnsp([[1, 1]], dccdf.L1(), 1))
