"""Formulas as people type them, which hold only where a computer can follow them."""

import math
from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from numpy import exp, inf, log, sqrt
from numpy.testing import assert_allclose
from scipy import interpolate, special, stats

import dccdf
from dccdf import folded, from_cdf, from_pdf
from dccdf.experiments import gaussian

SCALES = [1.0, *10 ** np.random.default_rng(0).uniform(-6, 6, 4)]


def langevin(t):
    return 1 / np.tanh(t) - 1 / t


# Each has F, the first terms of its series at 0, whether it is concave, and f(0).
NEAR_ZERO = {
    "root": (lambda t: (1 - exp(-t)) ** 0.5, sqrt, True, inf),
    "steep root": (lambda t: (1 - exp(-t)) ** 0.01, lambda t: t**0.01, True, inf),
    "root of a square": (lambda t: sqrt(1 - exp(-t * t)), lambda t: t, True, 1),
    "square of a root": (lambda t: (1 - exp(-sqrt(t))) ** 2, lambda t: t, True, 1),
    "power 1.5": (lambda t: (1 - 1 / (1 + t)) ** 1.5, lambda t: t**1.5, False, 0),
    "one term cancels": (lambda t: (1 - exp(-t) + np.tanh(t)) / 2, lambda t: t, True, 1),
    "Langevin": (langevin, lambda t: t / 3, True, 1 / 3),
    "guarded Langevin": (lambda t: np.where(t > 0, langevin(t), 0), lambda t: t / 3, True, 1 / 3),
    "exp quotient": (lambda t: 1 - (1 - exp(-t)) / t, lambda t: t / 2, True, 1 / 2),
    "log quotient": (lambda t: 1 - log(1 + t) / t, lambda t: t / 2, True, 1 / 2),
    "tanh quotient": (lambda t: 1 - np.tanh(t) / t, lambda t: t * t / 3, False, 0),
    "two quotients": (lambda t: 1 - 2 / t + 2 / (exp(t) - 1), lambda t: t / 6, True, 1 / 6),
    "underflow": (lambda t: (1 + t**-20.0) ** -0.05, lambda t: t, True, 1),
    "guard against 0": (lambda t: 1 / (1 + 1 / np.maximum(t, 1e-13)), lambda t: t, True, 1),
    "raises at 0": (lambda t: 1 / (1 + math.exp(-math.log(t))), lambda t: t, True, 1),
    "t log t": (lambda t: t - t * log(t), lambda t: t - t * log(t), True, inf),
}


@pytest.mark.parametrize("name", NEAR_ZERO)
def test_the_behaviour_at_zero_is_that_of_the_series(name):
    F, series, is_concave, slope = NEAR_ZERO[name]
    for s in SCALES:
        J, t = from_cdf(lambda t, s=s: F(t / s)), np.array([1e-14, 1e-30])
        assert J.is_concave == is_concave
        assert J.pdf(0) * s == pytest.approx(slope, rel=1e-5, abs=0)
        assert_allclose(J.cdf(s * t), series(t), rtol=1e-3)
        assert J.cdf(s / 2) == pytest.approx(F(0.5))


def test_the_density_keeps_its_digits_where_the_formula_loses_them():
    t = np.geomspace(1e-30, 1e-2, 200)
    assert_allclose(from_cdf(langevin).pdf(t), 1 / 3 - t**2 / 15, rtol=1e-6)
    J = from_cdf(lambda t: sqrt(1 - exp(-t)))
    assert_allclose(J.pdf(t), stats.exponweib(0.5, 1).pdf(t), rtol=2e-4)


@pytest.mark.parametrize(
    ("make", "twin"),
    [
        (lambda: from_cdf(lambda t: 1 - exp(-(t**0.01))), dccdf.Weibull(0.01)),
        (lambda: from_cdf(lambda t: 1 - exp(-(t**0.001))), dccdf.Weibull(0.001)),
        (lambda: from_cdf(lambda t: special.gammainc(0.01, t)), dccdf.GeneralizedGamma(0.01, 1)),
        (lambda: from_cdf(lambda t: 1 / (1 + t**-0.005)), dccdf.GeneralizedBetaPrime(1, 1, 0.005)),
        (lambda: from_pdf(lambda t: t**-0.99 * exp(-t)), dccdf.GeneralizedGamma(0.01, 1)),
    ],
)
def test_a_steep_pole_solves_as_the_catalogue_does(make, twin):
    J, t, (A, _, y) = make(), np.geomspace(1e-305, 1, 30), gaussian(20, 40, 5, seed=2)
    assert (J.is_concave, J.pdf(0)) == (True, inf)
    assert_allclose(J.cdf(t), twin.cdf(t), rtol=1e-2)
    assert_allclose(dccdf.recover(A, y, J).x, dccdf.recover(A, y, twin).x, atol=1e-7)


def test_a_heavy_tail_goes_on_where_its_formula_rounds_to_one():
    J, t = from_cdf(lambda t: special.betainc(1, 0.1, t / (1 + t))), np.geomspace(1, 1e100, 50)
    assert J.is_concave
    assert_allclose([J.cdf(t), J.pdf(t)], [1 - (1 + t) ** -0.1, 0.1 * (1 + t) ** -1.1], rtol=1e-2)


# Each has F, and the same F in a form that neither overflows nor cancels far out.
FAR_OUT = {
    "cosh overflows": (lambda t: np.cosh(t) / np.sinh(t) - 1 / t, langevin),
    "math raises": (lambda t: math.cosh(t) / math.sinh(t) - 1 / t, langevin),
    "exp overflows": (lambda t: 1 - exp(t * t) * special.erfc(t), lambda t: 1 - special.erfcx(t)),
    "Ostwald": (lambda t: t * (sqrt(1 + 4 / t) - 1) / 2, lambda t: 2 / (1 + sqrt(1 + 4 / t))),
    "Kubelka": (lambda t: sqrt(t * t + 2 * t) - t, lambda t: 2 / (1 + sqrt(1 + 2 / t))),
}


@pytest.mark.parametrize("name", FAR_OUT)
def test_a_heavy_tail_goes_on_where_its_formula_overflows_or_cancels(name):
    (F, stable), t = FAR_OUT[name], np.geomspace(0.1, 1e20, 50)
    for s in (0.1, 1, 5, 10, 1e4):
        J = from_cdf(lambda t, s=s: F(t / s))
        assert J.is_concave
        assert_allclose(J.cdf(s * t), stable(t), atol=3e-4)


def test_a_formula_that_reaches_one_between_two_octaves_is_given_no_tail():
    for s in np.linspace(1, 2, 40):
        J = from_cdf(lambda t, s=s: sqrt(1 - (1 - t / s) ** 2))
        assert J.cdf(1.001 * s) == pytest.approx(1)


def test_a_printed_approximation_may_miss_zero_by_its_own_error():
    # Abramowitz and Stegun's 7.1.26, which is within 1.5e-7 of erf.
    coefficients = [1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592, 0]
    J = from_cdf(lambda t: 1 - np.polyval(coefficients, 1 / (1 + 0.3275911 * t)) * exp(-t * t))
    t = np.linspace(0, 5, 21)
    assert_allclose(J.cdf(t), special.erf(t), atol=1.5e-7)
    assert J.pdf(0) == pytest.approx(2 / sqrt(np.pi), rel=1e-4)


GRID = np.linspace(0, 1, 21)
# Each has F, which holds up to t = 1, and whether it is concave.
UNTIL_ONE = {
    "falls": (lambda t: 2 * t - t * t, True),
    "oscillates": (lambda t: np.sin(np.pi * t / 2), True),
    "returns to 0": (lambda t: np.sin(np.pi * t / 2) ** 2, False),
    "rises again": (lambda t: 1 - (1 - t) ** 3, True),
    "NaN": (lambda t: 2 / np.pi * np.arcsin(t), False),
    "complex": (lambda t: 1 - (1 - float(t)) ** 1.5, True),
    "raises": (lambda t: math.sqrt(1 - (1 - t) ** 2) + 0 * math.sqrt(1 - t), True),
    "interp1d": (interpolate.interp1d(GRID, 2 * GRID - GRID**2), True),
    "spline": (interpolate.CubicSpline(GRID, 3 * GRID**2 - 2 * GRID**3), False),
}


@pytest.mark.parametrize("name", UNTIL_ONE)
def test_a_formula_need_hold_only_until_it_reaches_one(name):
    F, is_concave = UNTIL_ONE[name]
    inside, beyond = np.array([0.1, 0.6, 0.999]), np.array([1.001, 1.7, 50, inf])
    for s in SCALES[:3]:
        J = from_cdf(lambda t, s=s: F(t / s))
        assert J.is_concave == is_concave
        assert_allclose(J.cdf(s * inside), [F(t) for t in inside], rtol=1e-9)
        assert_allclose([J.cdf(s * beyond) - 1, J.pdf(s * beyond) * s], 0, atol=1e-5)


@pytest.mark.parametrize(
    ("F", "f", "end"),
    [(lambda t: t / 3, lambda t: 1 / 3, 3), (np.log1p, lambda t: 1 / (1 + t), math.e - 1)],
)
def test_a_formula_that_rises_through_one_is_capped_with_a_warning(F, f, end):
    for pdf in (None, f):
        with pytest.warns(RuntimeWarning, match=f"^mine: cdf passes 1 at t = {end:.6g}") as caught:
            J = from_cdf(F, pdf=pdf, name="mine")
        assert caught[0].filename == __file__
        assert_allclose(J.pdf([0.999 * end, 1.001 * end]), [f(0.999 * end), 0], rtol=1e-8)
        assert J.cdf(2 * end) == 1


def test_a_formula_that_creeps_past_one_is_capped_with_a_warning():
    with pytest.warns(RuntimeWarning, match=f"passes 1 at t = {math.tan(1.57):.4g}"):
        from_cdf(lambda t: 2 / 3.14 * np.arctan(t))


@pytest.mark.parametrize(("a", "k"), [(1, 1.01), (0.01, 1.02), (0.01, 1.05)])
def test_a_slope_is_found_beneath_a_power_near_one(a, k):
    def cdf(t):
        return -np.expm1(-a * t - t**k)

    def pdf(t):
        return (a + k * t ** (k - 1)) * exp(-a * t - t**k)

    def guarded(t):
        return np.where(t > 0, pdf(t), 0)

    def for_positive_t(t):
        calls.append(np.min(t))
        return pdf(t)

    calls = []
    given = [from_cdf(cdf, pdf=density) for density in (None, pdf, guarded)]
    for J in (*given, from_pdf(for_positive_t)):
        assert J.pdf(0) == pytest.approx(a, rel=1e-6)
    assert min(calls) > 0


@pytest.mark.parametrize(
    ("F", "slope"),
    [
        (lambda t: 1 - exp(-0.01 * t - t**1.1), 0.01),
        (lambda t: 1 - exp(-t - t**1.1), 1),
        (lambda t: 1 + t - (1 + t**1.1) ** (1 / 1.1), 1),
    ],
)
def test_a_slope_is_found_beneath_a_power_near_one_in_a_formula_that_cancels(F, slope):
    assert from_cdf(F).pdf(0) == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: from_cdf(lambda t: 1 + t - (1 + t**1.05) ** (1 / 1.05)),
        lambda: from_pdf(lambda t: exp(-(t**0.02))),
    ],
)
def test_a_slope_that_has_not_settled_is_a_guess(make):
    with pytest.warns(RuntimeWarning, match="cannot be told from its values"):
        make()


def test_a_given_density_at_zero_settles_the_slope_unless_it_is_a_guard():
    def make(at_zero):
        return from_cdf(
            lambda t: special.gammainc(50, t**0.02),
            pdf=lambda t: np.where(t > 0, exp(-(t**0.02)), at_zero) / special.gamma(51),
        )

    assert make(1).pdf(0) * special.gamma(51) == pytest.approx(1, rel=1e-12)
    assert make(inf).pdf(0) == inf
    for guard in (0, 1e-3):
        with pytest.warns(RuntimeWarning, match="cannot be told from its values"):
            make(guard)
    J = from_cdf(np.tanh, pdf=lambda t: np.where(t > 0, np.cosh(t) ** -2, 2))
    assert J.pdf(0) == pytest.approx(1)


def test_a_given_density_is_trusted_where_the_values_leave_doubt():
    def cdf(t):
        return 1 - special.gammaincc(10, t**0.1)

    with pytest.warns(RuntimeWarning, match="cannot be told from its values.*pdf="):
        from_cdf(cdf)
    J = from_cdf(cdf, pdf=lambda t: exp(-(t**0.1)) / math.factorial(10))
    assert J.is_concave
    assert J.pdf(0) * math.factorial(10) == pytest.approx(1, rel=1e-6)


def test_densities_and_folded_laws_may_cancel_too():
    def slope(t):
        return 1 / t**2 - 1 / np.sinh(t) ** 2

    t = np.array([0.1, 1, 30])
    for J in (
        from_pdf(slope),
        from_cdf(langevin, pdf=slope),
        folded(lambda t: (1 + langevin(t)) / 2),
    ):
        assert J.is_concave
        assert J.pdf(0) == pytest.approx(1 / 3, rel=1e-6)
        assert_allclose(J.cdf(t), langevin(t), rtol=1e-7)


def test_a_density_may_raise_at_zero():
    J = from_pdf(lambda t: math.exp(-(math.log(t) ** 2) / 2) / t)
    assert_allclose(J.cdf([0, 0.5, 3]), stats.lognorm(1).cdf([0, 0.5, 3]), rtol=1e-9)


X = sympy.Symbol("x")


@pytest.mark.parametrize(
    "F",
    [
        lambda t: 1 / (1 + 1 / mpmath.mpf(t)),
        np.frompyfunc(lambda t: 1 - 1 / (1 + mpmath.mpf(t)), 1, 1),
        lambda t: Fraction(t) / (1 + Fraction(t)),
        lambda t: Decimal(t) / (1 + Decimal(t)),
        lambda t: sympy.Rational(t) / (1 + sympy.Rational(t)),
        sympy.lambdify(X, X / (1 + X), "mpmath"),
        pytest.param(sympy.Lambda(X, 1 / (1 + 1 / X)), marks=pytest.mark.slow),
        pytest.param(
            lambda t: (sympy.pi * X / (1 + X)).subs(X, t) / math.pi, marks=pytest.mark.slow
        ),
    ],
)
def test_other_kinds_of_number(F):
    J, t = from_cdf(F), np.array([0, 0.3, 7])
    assert J.is_concave
    assert_allclose([J.cdf(t), J.pdf(t)], [t / (1 + t), (1 + t) ** -2], rtol=1e-7)


def test_a_sympy_expression_is_referred_to_lambdify():
    with pytest.raises(TypeError, match="lambdify"):
        from_cdf(X / (1 + X))
    with pytest.raises(TypeError, match="real number"):
        from_cdf(lambda t: (X * sympy.Symbol("a")).subs(X, t))
