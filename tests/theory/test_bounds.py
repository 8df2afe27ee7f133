from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import null_space

import dccdf
from dccdf.theory import SphericalSection, error_bound, spherical_section
from tests.theory.brute import basic_solutions, gaussian, line, spread

V = np.array([4, 3, 3, 3, 2, 2, 2, 2, 1])
A_V = line(V)


@pytest.mark.parametrize("q", [2, 5, np.inf])
def test_closed_form(q):
    delta, theta, alpha = spread(V, q), 1 - 1 / q, 0.1 * np.log(9)
    result = error_bound(A_V, dccdf.Exponential(0.1), 1, q)
    assert result.alpha == pytest.approx(alpha)
    assert result.level == np.ceil(delta - 1) - 1
    assert result.bound == pytest.approx(9 * alpha / (delta**theta - np.ceil(delta - 1) ** theta))
    assert result.sharp_bound == pytest.approx(7 * alpha / (delta**theta - 2**theta))


@pytest.mark.parametrize("q", [3, np.inf])
@pytest.mark.parametrize("J", [dccdf.Exponential(0.1), dccdf.CappedL1(), dccdf.MCP(1)], ids=repr)
def test_every_feasible_point_under_the_level_obeys_the_bound(J, q):
    A, rng = gaussian(1, 10, 12), np.random.default_rng(0)
    result = error_bound(A, J, 1, q)
    steps = rng.normal(size=(4000, 2)) @ null_space(A).T * np.geomspace(1e-3, 1e3, 4000)[:, None]
    errors = np.linalg.norm(steps, q, axis=1)
    for x in np.kron([[0.05], [30]], np.eye(12)):
        values = J.cdf(np.abs(x + steps)).sum(axis=1)
        assert errors[values <= result.level].max() <= result.bound
        assert errors[values <= 1].max(initial=0) <= result.sharp_bound <= result.bound
        assert min(map(J, basic_solutions(A, A @ x))) <= result.level  # Proposition 3


def test_the_sharp_bound_needs_no_subadditivity():
    J, x = dccdf.Rayleigh(), np.eye(9)[0]
    result = error_bound(A_V, J, 1)
    assert result.bound is None
    assert "subadditivity" in result.reason
    feasible = x + np.outer(np.linspace(-9, 9, 9001), V)
    error = np.abs(min(feasible[::10], key=J) - x).max()
    assert 0.1 < error <= result.sharp_bound


def test_proposition_2_fails_for_the_zero_signal_if_f_is_flat():
    J = dccdf.from_cdf(lambda t: np.interp(t, [0, 1, 100, 101], [0, 0.75, 0.75, 1]))
    # The constant vectors of length 4 have Δ = 4. So the level is 3, and the bound would be 4α.
    z = np.full(4, 99)
    assert J(z) <= 3
    assert z.max() > 4 * J.ppf(3 / 4)
    with pytest.raises(ValueError, match="at least 1"):
        error_bound(line([1] * 4), J, 0)


def test_a_whole_number_for_delta_is_not_rounded_up():
    A = line([1] * 6)
    assert error_bound(A, dccdf.CappedL1(), 2).bound == pytest.approx(5)
    assert error_bound(A, dccdf.CappedL1(), 3).sharp_bound is None
    assert "is too large" in error_bound(A, dccdf.CappedL1(), 3).reason


def test_only_the_lower_bound_on_delta_is_used():
    section = SphericalSection(lower=4.5, upper=40, q=2, N=50)
    result = error_bound(section, dccdf.CappedL1(), 1)
    assert (result.bound, result.level) == pytest.approx((49 / (4.5**0.5 - 2), 3))
    result = error_bound(section, dccdf.CappedL1(), 2)
    assert result.bound is None
    assert "may be too large" in result.reason
    assert result.sharp_bound == pytest.approx(46 * 0.98 / (4.5**0.5 - 2))
    barely = replace(section, lower=np.nextafter(9, 10))
    assert 1e15 < error_bound(barely, dccdf.CappedL1(), 1).bound < np.inf


@pytest.mark.parametrize("J", [dccdf.L1(), dccdf.Lp(0.5), dccdf.LogSum()], ids=repr)
def test_unbounded_penalties_get_no_number(J):
    result = error_bound(A_V, J, 1)
    assert (result.bound, result.sharp_bound, result.level) == (None, None, None)
    with pytest.raises(ValueError, match="unbounded"):
        result.scale_for(0.1)


def test_exact_recovery_needs_no_scale():
    for result in error_bound(A_V, dccdf.L0(), 2), error_bound(np.eye(3), dccdf.Rayleigh(), 3):
        assert (result.bound, result.scale_for(0)) == (0, np.inf)


@pytest.mark.parametrize(
    "family",
    [
        dccdf.TL1,
        dccdf.CappedL1,
        dccdf.SCAD,
        dccdf.MCP,
        lambda scale: dccdf.Weibull(0.5, scale),
        lambda scale: dccdf.from_cdf(lambda t: np.tanh(t / scale)),
    ],
)
def test_the_scale_for_an_error_gives_that_error(family):
    section = spherical_section(A_V, 2)
    result = error_bound(section, family(1), 1)
    assert error_bound(section, family(result.scale_for(1e-3)), 1).bound == pytest.approx(1e-3)
    wider = family(result.scale_for(1e-3, sharp=True))
    assert error_bound(section, wider, 1).sharp_bound == pytest.approx(1e-3)


@pytest.mark.parametrize("family", [dccdf.TL1, dccdf.SCAD])
def test_the_scale_does_not_depend_on_the_one_given(family):
    scales = [error_bound(A_V, family(given), 1).scale_for(0.1) for given in (1, 7)]
    assert scales[0] == pytest.approx(scales[1])
