"""`dc_parts` on CVXPY expressions, against closed forms, plain CVXPY and dccp."""

import copy
import pickle
from dataclasses import dataclass

import cvxpy as cp
import dccp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import dccdf
from dccdf import penalties as p


@dataclass(frozen=True)
class Tanh(dccdf.Penalty):
    is_concave = True

    def _cdf(self, t):
        return np.tanh(t)

    def _pdf(self, t):
        return 1 - np.tanh(t) ** 2

    def _ppf(self, p):
        return np.arctanh(p)


HISTOGRAM = p.from_cdf(stats.rv_histogram(([1, 3, 2], np.arange(4.0)), density=False))
CATALOGUE = [
    *(p.L1(), p.LogSum(), p.CappedL1(), p.SCAD(1), p.MCP(1), p.TL1(), p.Arctan(), p.GERF(3)),
    *(p.Exponential(), p.FoldedNormal(), p.FoldedT(3), p.Rayleigh(), p.Chi(1.37), p.ChiSquared(3)),
    *(p.Weibull(1.05), p.GeneralizedGamma(2, 0.5), p.GeneralizedBetaPrime(1, 1, 1.5)),
    p.UQuadratic(1, 3),
]
CUSTOM = [
    *(HISTOGRAM, p.from_pdf(lambda t: np.exp(-t)), p.folded(stats.logistic())),
    *(p.from_sample([1, 2, 2, 7]), p.stretched(HISTOGRAM, 2), Tanh()),
]
ENTRIES = np.array([[0.0, -0.4, 1.3], [2.2, 0.7, -0.1]])

A = np.random.default_rng(0).normal(size=(6, 10))
SIGNAL = np.array([0, 2.0, 0, 0, 0, 0, -1.5, 0, 0, 0])
START = SIGNAL + 0.02 * np.cos(np.arange(10))


def paper_slope(t, k, scale):
    """The integrand of the paper's h."""
    return k * t ** (k - 1) * -np.expm1(-((t / scale) ** k)) / scale**k


def differences(expression, variable, step=1e-6):
    """Return central differences, in the layout of CVXPY's `grad`."""
    at, rows = variable.value, []
    for move in step * np.eye(variable.size):
        ends = []
        for sign in (1, -1):
            variable.value = at + sign * move.reshape(variable.shape, order="F")
            ends.append(np.ravel(expression.value, order="F"))
        rows.append((ends[0] - ends[1]) / (2 * step))
    variable.value = at
    return np.array(rows)


@pytest.mark.parametrize("J", CATALOGUE + CUSTOM, ids=lambda J: type(J).__name__)
def test_the_parts_are_convex_and_differ_by_the_cdf(J):
    Z = cp.Variable((2, 3), value=ENTRIES)
    G, H = J.dc_parts(cp.abs(Z))
    assert G.curvature == H.curvature == "CONVEX"
    assert G.shape == H.shape == Z.shape
    assert all(atom.__module__.startswith("cvxpy.") for atom in G.atoms())
    assert G.domain == H.domain == []
    assert_allclose((G - H).value, J.cdf(abs(ENTRIES)), atol=1e-12)
    assert_allclose(H.grad[Z].toarray(), differences(H, Z), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("scale", [0.01, 2])
@pytest.mark.parametrize("k", [1, 1.05, 1.5, 2, 2.5, 3, np.pi])
def test_weibull_has_the_papers_split(k, scale):
    t = scale * np.array([0, 0.3, 1, 4])
    z = cp.Variable(4, value=-t)
    G, H = p.Weibull(k, scale).dc_parts(cp.abs(z))
    integrals = [integrate.quad(paper_slope, 0, end, (k, scale))[0] for end in t]
    assert_allclose(H.value, integrals, rtol=1e-7)
    assert_allclose(H.grad[z].diagonal(), -paper_slope(t, k, scale), rtol=1e-10)
    assert_allclose((G - H).value, -np.expm1(-((t / scale) ** k)), atol=1e-13)

    problem = cp.Problem(cp.Minimize(cp.sum(G)), [z == -t])
    problem.solve(solver="CLARABEL")  # which warns if CVXPY approximates the power
    assert problem.solution.opt_val == pytest.approx(np.sum((t / scale) ** k), rel=1e-6)


@pytest.mark.parametrize(("k", "solver"), [(1.5, "ECOS"), (2.5, "ECOS"), (3, "ECOS"), (2, "OSQP")])
def test_the_usual_shapes_need_no_power_cone(k, solver):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    z = cp.Variable()
    G, _ = p.Weibull(k, 0.5).dc_parts(cp.abs(z))
    value = cp.Problem(cp.Minimize(G), [z >= 1]).solve(solver=solver)
    assert value == pytest.approx(2**k, rel=1e-4)


@pytest.mark.parametrize(
    "magnitude",
    [
        lambda Z: cp.abs(Z[1, 1]),
        lambda Z: cp.abs(Z.T),
        lambda Z: cp.norm(Z, axis=1),
        lambda Z: cp.pos(Z[0] - 2 * Z[1] + 0.1),
    ],
)
def test_the_tangent_touches_and_lies_below(magnitude):
    Z = cp.Variable((2, 3), value=ENTRIES)
    _, H = p.Weibull(1.5).dc_parts(magnitude(Z))
    tangent = cp.linearize(H)
    assert tangent.is_affine()
    assert_allclose(tangent.value, H.value)
    for move in np.random.default_rng(0).normal(size=(5, 2, 3)):
        Z.value = ENTRIES + 0.1 * move
        assert np.all(tangent.value <= H.value + 1e-12)


@pytest.mark.parametrize(("J", "kink"), [(p.CappedL1(), 1), (HISTOGRAM, 1), (HISTOGRAM, 2)])
def test_the_gradient_at_a_kink_is_a_subgradient(J, kink):
    t = cp.Variable(nonneg=True, value=kink)
    _, H = J.dc_parts(t)
    others = np.linspace(0, 4, 81)
    assert np.all(H.value + H.grad[t] * (others - kink) <= J.dc_parts(others)[1] + 1e-9)


def test_without_values_there_is_no_value_and_no_gradient():
    z = cp.Variable(2, name="z")
    _, H = p.CappedL1().dc_parts(cp.abs(z))
    assert H.value is None
    assert H.grad == {z: None}
    assert H.name() == "CappedL1(scale=1.0).dc_parts(abs(z))[1]"


def test_the_domain_is_that_of_the_argument():
    z = cp.Variable(2)
    _, H = p.CappedL1().dc_parts(t := cp.inv_pos(z))
    assert list(map(str, H.domain)) == list(map(str, t.domain)) != []


@pytest.mark.filterwarnings("ignore:.*not DPP")
def test_the_parts_of_a_parameter_are_constants():
    t, x = cp.Parameter(nonneg=True), cp.Variable()
    G, H = p.Weibull(1.5).dc_parts(t)
    assert H.value is None
    for t.value in (1, 4):
        assert cp.Problem(cp.Minimize(x), [x >= H]).solve() == pytest.approx(H.value)
        result = dccdf.solve(cp.Problem(cp.Minimize(x), [x >= G - H]))
        assert result.value == pytest.approx(1 - np.exp(-(t.value**1.5)))


def test_copies():
    z = cp.Variable(2, value=[0.5, -3])
    _, H = p.CappedL1().dc_parts(cp.abs(z))
    assert_allclose(H.copy([2 * cp.abs(z)]).value, [0, 5])
    for twin in (copy.copy(H), H.tree_copy(), copy.deepcopy(H), pickle.loads(pickle.dumps(H))):
        assert (twin.name(), twin.shape, twin.curvature) == (H.name(), (2,), "CONVEX")
        assert_allclose(twin.value, [0, 2])


# CVXPY 1.9.3 warns of the way in which it reads dccp's sparse Parameters.
@pytest.mark.filterwarnings("ignore:Reading from a sparse CVXPY expression")
@pytest.mark.parametrize("J", [p.Exponential(0.5), p.Weibull(1.5, 0.5)], ids=repr)
def test_dccp_solves_a_model_of_the_parts(J):
    y = np.array([2.5, -2.0])
    z, s = cp.Variable(2, value=y), cp.Variable(value=0)
    G, H = J.dc_parts(cp.abs(z))
    problem = cp.Problem(cp.Minimize(4 * cp.sum_squares(z - y) + cp.sum(G) - s), [s <= cp.sum(H)])
    assert dccp.is_dccp(problem)
    problem.solve(method="dccp", tau_ini=10.0)
    grid = np.linspace(-3, 3, 6001)[:, None]
    best = grid[np.argmin(4 * (grid - y) ** 2 + J.cdf(abs(grid)), axis=0), 0]
    assert_allclose(z.value, best, atol=2e-3)


@pytest.mark.parametrize("J", [p.Exponential(0.5), p.SCAD(0.3), p.Weibull(2, 0.5)], ids=repr)
def test_solve_reaches_the_same_point_as_with_the_penalty(J):
    z = cp.Variable(10)
    G, H = J.dc_parts(cp.abs(z))
    points = []
    for objective in (J(z), cp.sum(G) - cp.sum(H)):
        problem = cp.Problem(cp.Minimize(objective), [A @ z == A @ SIGNAL])
        assert dccdf.solve(problem, start={z: START}).status == "converged"
        points.append(z.value)
    assert_allclose(*points, atol=1e-4)
    assert_allclose(points[1], SIGNAL, atol=1e-3)


def test_solve_takes_moduli_though_cvxpy_has_no_gradient_of_them():
    y = np.array([3 + 4j, 0.1j])
    z = cp.Variable(2, complex=True)
    G, H = p.CappedL1().dc_parts(cp.abs(z))
    dccdf.solve(cp.Problem(cp.Minimize(cp.sum_squares(z - y) + cp.sum(G - H))), start={z: y})
    assert_allclose(z.value, [3 + 4j, 0], atol=1e-4)
    with pytest.raises(ValueError, match=r"no gradients of complex.*cp\.vstack"):
        cp.linearize(cp.sum(H))


@pytest.mark.parametrize("solve", [cp.Problem.solve, dccdf.solve])
def test_h_cannot_be_minimised_or_bounded_above(solve):
    z = cp.Variable(2)
    _, H = p.Exponential().dc_parts(cp.abs(z))
    for problem in (
        cp.Problem(cp.Minimize(cp.sum(H))),
        cp.Problem(cp.Minimize(cp.sum_squares(z) + cp.norm(H))),
        cp.Problem(cp.Maximize(cp.sum(z)), [H <= 1]),
    ):
        with pytest.raises(dccdf.DCError, match=r"write Minimize\(cp.sum\(G\) - cp.sum\(H\)\)"):
            solve(problem)


def test_h_cannot_be_fixed_or_penalised():
    z = cp.Variable(2)
    _, H = p.Exponential().dc_parts(cp.abs(z))
    for problem in (cp.Problem(cp.Minimize(0), [H == 1]), cp.Problem(cp.Minimize(p.L1()(H)))):
        with pytest.raises(dccdf.DCError, match="has H on the convex side"):
            dccdf.solve(problem)


@pytest.mark.parametrize(
    ("t", "message"),
    [
        (cp.Variable(2), r"may be negative\. Write cp\.abs"),
        (cp.abs(cp.Variable()) - 1, r"may be negative.*cp\.pos"),
        (cp.Parameter(), "may be negative.*nonneg=True"),
        (cp.sqrt(cp.Variable()), r"is concave\. Bound it"),
        (cp.sqrt(cp.abs(cp.Variable())), "is not convex"),
        (cp.Variable(complex=True), r"is complex\. Write cp\.abs"),
    ],
)
def test_an_argument_that_is_no_magnitude_is_refused(t, message):
    with pytest.raises(dccdf.DCError, match=message):
        p.Exponential().dc_parts(t)


@pytest.mark.parametrize("J", [p.L0(), p.Lp(0.5), p.Weibull(0.5)], ids=repr)
def test_a_pole_at_zero_points_to_convexify(J):
    with pytest.raises(ValueError, match=r"pole at 0.*dccdf\.convexify"):
        J.dc_parts(cp.abs(cp.Variable()))
    assert_allclose(J.dc_parts([0, 4]), [[0, 0], -J.cdf([0, 4])])


@pytest.mark.parametrize("method", ["cdf", "pdf", "ppf"])
def test_the_distributions_functions_take_only_numbers(method):
    t = cp.abs(cp.Variable(2))
    for argument in (t, [t[0], t[1]]):
        with pytest.raises(TypeError, match=rf"J\.{method} was given CVXPY.*J\(z\).*dc_parts"):
            getattr(p.Exponential(), method)(argument)
