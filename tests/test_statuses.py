"""Models on which a claim is easy to get wrong. The right answers are known in closed form."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator

import dccdf
from dccdf import Operator
from tests.cases import slow

each = pytest.mark.parametrize
pytestmark = pytest.mark.filterwarnings("ignore::dccdf.ConvergenceWarning")
L0, L1 = dccdf.L0(), dccdf.L1()
CLAIMS = ("converged", "infeasible", "unbounded")


def solve(objective, *constraints, **options):
    return dccdf.solve(cp.Problem(cp.Minimize(objective), list(constraints)), **options)


def assert_optimum(result, value, tol=1e-5):
    assert result.status == "converged"
    assert result.value == pytest.approx(value, rel=tol, abs=tol)


def assert_no_false_claim(result, value, tol=1e-3):
    if result.status in CLAIMS:
        assert_optimum(result, value, tol)


def symmetric(multiply, size):
    return LinearOperator((size, size), multiply, multiply, dtype=float)


def blur(size, width):
    t = np.arange(float(size))
    return np.exp(-0.5 * ((t[:, None] - t) / width) ** 2)


class TestUnbounded:
    @each("gain", [1, slow(100)])
    def test_a_fixed_cost_bounds_the_ray(self, gain):
        b, s = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        assert_optimum(solve(-s, s <= b, gain * b + L0(b) <= gain * s + 0.5), 0)

    def test_a_fixed_cost_that_is_affordable_does_not(self):
        b, s = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        assert solve(-s, s <= b, b >= 1, b + L0(b) <= s + 1.5).status == "unbounded"

    def test_a_penalty_that_leaves_no_feasible_point(self):
        x = cp.Variable(2)
        rows = x[0] <= x[1], x[0] >= 1, x[1] + dccdf.MCP(1)(x[0]) <= x[0] + 0.5
        assert solve(-x[0], *rows).status == "no_feasible_point"

    @each("angle", [1e-6, 1e-8, 1e-10])
    def test_rows_that_meet_far_out(self, angle):
        x = cp.Variable(2)
        result = solve(-x[0], x[0] <= x[1], x[1] <= (1 - angle) * x[0] + 1)
        assert_no_false_claim(result, -1 / angle)

    @each("bound", [1e12, 1e18])
    def test_a_bound_beyond_the_last_point(self, bound):
        x = cp.Variable(2)
        assert_no_false_claim(solve(cp.square(x[0] - x[1] - 1) - x[0], x[1] <= bound), -bound)

    def test_an_objective_that_levels_off_slowly(self):
        x = cp.Variable()
        assert solve(cp.power(x, -0.05, approx=False), x >= 1).status != "unbounded"

    @each(
        "objective",
        [
            lambda t: 0.01 * t - t**0.9,
            lambda t: 1e-9 * t - cp.sqrt(t),
            lambda t: -cp.entr(t) - 40 * t,
        ],
        ids=["power", "root", "entropy"],
    )
    @pytest.mark.filterwarnings("ignore:Power atom")
    def test_an_objective_that_turns_upwards_far_out(self, objective):
        assert solve(objective(cp.Variable())).status != "unbounded"

    @each("pole", [lambda e: -cp.log(e), cp.inv_pos], ids=["log", "inverse"])
    @each("relation", [lambda t, e: e == t, lambda t, e: t <= e], ids=["==", "<="])
    def test_at_the_edge_of_a_domain(self, pole, relation):
        x, t = cp.Variable(), cp.Variable()
        assert solve(cp.square(x) - t, relation(t, pole(1 + x))).status == "unbounded"

    @each("cap", [5, 20, 40])
    def test_a_bound_beyond_the_edge(self, cap):
        x, t = cp.Variable(), cp.Variable()
        result = solve(cp.square(x) - t, -cp.log(1 + x) == t, t <= cap, max_iters=60)
        assert_no_false_claim(result, (np.exp(-cap) - 1) ** 2 - cap)

    def test_a_root_at_the_edge_is_bounded(self):
        x, t = cp.Variable(), cp.Variable()
        assert_optimum(solve(cp.square(x) + t, cp.sqrt(x) <= t), 0, 1e-3)

    @pytest.mark.slow
    def test_at_the_edge_of_a_cone(self):
        X, t = cp.Variable((2, 2), symmetric=True), cp.Variable()
        result = solve(cp.sum_squares(X - np.eye(2)) - 9 * t, t <= -cp.log_det(X), max_iters=200)
        assert result.status not in ("converged", "infeasible")


FAINT = {
    "free": lambda y: (1e-3 * y[0], []),
    "fainter": lambda y: (1e-8 * y[0], []),
    "bounded on the other side": lambda y: (1e-3 * y[0], [y[0] <= 5]),
    "tied by an equality": lambda y: (1e-3 * y[0], [y[0] == 2 * y[1]]),
    "tied by an inequality": lambda y: (1e-3 * y[0], [y[0] >= y[1] + 1]),
    "tied by a loss": lambda y: (1e-3 * cp.sum(y) + cp.square(y[0] - y[1]), []),
    "beside a hinge": lambda y: (1e-3 * y[0] + cp.pos(y[0]), []),
    "beside a penalty": lambda y: (1e-3 * y[0] + 1e-4 * dccdf.MCP(1)(y), []),
    "in a root": lambda y: (-1e-3 * cp.sqrt(y[0]), []),
    "in a concave term": lambda y: (-1e-3 * cp.abs(y[0]), []),
}


class TestFaintCosts:
    """Each is added to a loss of 5·10⁷, beside which it is lost in the allowed gap."""

    LEAST = 10_001**2 / 2

    @staticmethod
    def loss():
        x = cp.Variable()
        return cp.square(x - 1) + cp.square(x + 1e4)

    @each("name", FAINT)
    def test_no_minimum(self, name):
        cost, constraints = FAINT[name](cp.Variable(2))
        assert solve(self.loss() + cost, *constraints).status in ("unbounded", "solver_error")

    def test_a_far_minimum(self):
        y = cp.Variable()
        assert_optimum(solve(self.loss() + 1e-3 * y + 1e-13 * cp.square(y)), self.LEAST - 2.5e6)

    @each("weight", [1e-3, 1e-9])
    def test_a_cost_that_only_breaks_ties(self, weight):
        y = cp.Variable(2)
        result = solve(self.loss() + weight * y[0], y[0] >= y[1] - 1, y[0] >= -y[1] - 1)
        assert_optimum(result, self.LEAST)

    def test_beside_an_operator(self):
        x, y = cp.Variable(2), cp.Variable()
        loss = cp.sum_squares(Operator(np.ones((3, 2))) @ x - [1e4, -1e4, 1])
        assert solve(loss + 1e-6 * y).status not in ("converged", "infeasible")


class TestBigM:
    @each("M", [1e3, 1e6, 1e9])
    @each("loss", [cp.abs, cp.square])
    @each(
        "link",
        [lambda x, b, M: x <= M * b, lambda x, b, M: x + M * (1 - b) <= M],
        ids=["plain", "cancelling"],
    )
    def test_fixed_costs(self, M, loss, link):
        x, b, target = cp.Variable(3), cp.Variable(3, boolean=True), np.array([5, 1, 3])
        result = solve(cp.sum(loss(x - target)) + 2 * cp.sum(b), link(x, b, M), x >= 0)
        assert_optimum(result, np.minimum(loss(target).value, 2).sum())

    @each("M", [1e6, 1e9])
    def test_a_floor_that_needs_the_switch(self, M):
        x, b = cp.Variable(), cp.Variable(boolean=True)
        assert_optimum(solve(cp.square(x - 0.5) + 0.1 * b, x <= M * b, x >= 0.25), 0.1)

    @each("M", [1e2, 1e8])
    def test_either_or(self, M):
        x, b = cp.Variable(), cp.Variable(boolean=True)
        rows = x <= -1 + M * b, x >= 2 - M * (1 - b)
        assert_optimum(solve(cp.abs(x), *rows), 1)
        assert solve(cp.abs(x), *rows, cp.abs(x) <= 0.5).status == "infeasible"

    @each("M", [1e7, 1e9])
    @each("seed", [2, slow(6), slow(7)])
    def test_a_schedule_whose_only_constants_are_beside_m(self, M, seed):
        """Smith's rule orders the jobs by duration over weight."""
        rng, (i, k) = np.random.default_rng(seed), np.triu_indices(4, 1)
        durations, weights = rng.uniform(1, 9, 4), rng.uniform(1, 4, 4)
        starts, is_before = cp.Variable(4, nonneg=True), cp.Variable(6, boolean=True)
        ends, order = starts + durations, np.argsort(durations / weights)
        rows = ends[i] <= starts[k] + M * (1 - is_before), ends[k] <= starts[i] + M * is_before
        assert_optimum(solve(weights @ ends, *rows), weights[order] @ np.cumsum(durations[order]))

    @each("M", [1e2, 1e7])
    def test_facilities_against_enumeration(self, M):
        rng = np.random.default_rng(0)
        opening, serving = rng.uniform(1, 3, 8), rng.uniform(0, 4, (8, 12))
        flow, is_open = cp.Variable((8, 12), nonneg=True), cp.Variable(8, boolean=True)
        cost = opening @ is_open + cp.sum(cp.multiply(serving, flow))
        result = solve(cost, cp.sum(flow, axis=0) == 1, cp.sum(flow, axis=1) <= M * is_open)
        choices = (np.array(c) for c in product([True, False], repeat=8) if any(c))
        assert_optimum(result, min(opening @ c + serving[c].min(axis=0).sum() for c in choices))


class TestInfeasible:
    @each("coefficient", [1e-10, 1e-13])
    def test_a_coefficient_that_a_solver_drops(self, coefficient):
        x, b = cp.Variable(3), cp.Variable(boolean=True)
        rows = x >= 0, x[0] + coefficient * x[1] == 1, x[0] <= 0.5
        assert solve(cp.sum_squares(x - 1), *rows, L0(x) <= 1).status != "infeasible"
        assert solve(cp.norm1(x - 1) + b, *rows, x[0] <= b).status != "infeasible"

    @each("angle", [1e-8, 1e-10])
    def test_rows_that_meet_far_out(self, angle):
        x = cp.Variable(2)
        result = solve(cp.norm1(x), x[1] >= x[0] + 1, x[1] <= (1 + angle) * x[0])
        assert_no_false_claim(result, 2 / angle)

    @each("wrap", [np.asarray, slow(Operator)])
    @each("width", [2, 2.2])
    def test_an_invertible_blur(self, wrap, width):
        K, y, x = blur(40, width), np.cos(np.arange(40.0) ** 2), cp.Variable(40)
        result = solve(L1(x), wrap(K) @ x == y)
        assert_no_false_claim(result, abs(np.linalg.solve(K, y)).sum())

    @pytest.mark.slow
    def test_recover_with_an_invertible_operator(self):
        d = np.r_[np.ones(20), np.full(5, 1e-9)]
        assert dccdf.recover(symmetric(lambda v: d * v, 25), np.ones(25)).status != "infeasible"

    def test_a_tall_operator_with_noisy_data(self):
        rng = np.random.default_rng(0)
        A, y, x = rng.normal(size=(30, 8)), rng.normal(size=30), cp.Variable(8)
        assert solve(L1(x), Operator(A) @ x == y).status == "infeasible"
        assert solve(L1(x), cp.norm(Operator(A) @ x - y) <= 1).status == "infeasible"
        assert dccdf.recover(Operator(A), y).status == "infeasible"


class TestLargeOperators:
    """Fifty singular values are tiny, and the solution along them is huge."""

    SIZE = 3000

    @pytest.mark.slow
    @each("tiny", [1e-6, 1e-8])
    @each("rotated", [False, True])
    @each("loss", [cp.sum_squares, cp.norm1])
    def test_the_loss_can_still_fall(self, tiny, rotated, loss):
        rng, x = np.random.default_rng(0), cp.Variable(self.SIZE)
        y, d = rng.normal(size=self.SIZE), np.r_[np.full(50, tiny), np.ones(self.SIZE - 50)]

        def scale(v, d):
            return idct(d * dct(v, norm="ortho"), norm="ortho") if rotated else d * v

        A = Operator(symmetric(lambda v: scale(v, d), self.SIZE))
        weight = 1e-4 * tiny
        result = solve(loss(A @ x - y) + weight * L1(x), time_limit=5)
        exact_fit = weight * abs(scale(y, 1 / d)).sum()
        assert result.status not in CLAIMS or result.value <= 1.01 * exact_fit

    @pytest.mark.slow
    def test_a_row_of_tiny_entries_is_no_excuse(self):
        d, x = np.r_[1e-5, np.ones(self.SIZE - 1)], cp.Variable(self.SIZE)
        result = solve(L1(x), Operator(symmetric(lambda v: d * v, self.SIZE)) @ x == d)
        assert_no_false_claim(result, self.SIZE, 1e-4)


class TestRightAnswersAreKept:
    def test_a_filter_whose_gain_vanishes(self):
        """At the frequency π, the sines are only rounding. dccp gives 0.06380."""
        h, top = cp.Variable(10), cp.Variable()
        angles = np.outer(np.linspace(0, np.pi, 100), np.arange(10))
        gains = [cp.norm(np.array([np.cos(a), np.sin(a)]) @ h) for a in angles]
        rows = [g >= 0.9 for g in gains[:35]] + [g <= 1.1 for g in gains[:50]]
        assert_optimum(solve(top, *rows, *(g <= top for g in gains[50:])), 0.06379, 1e-4)

    @each("norm", [cp.norm2, cp.norm_inf, lambda e: cp.pnorm(e, 3)])
    def test_a_norm_with_a_row_of_rounding(self, norm):
        x = cp.Variable(2)
        rows = np.array([[1, -1], [1e-16, 3e-16]])
        assert_optimum(solve(cp.sum(cp.exp(x - [1, 0])) - cp.sum(x) + 9 * norm(rows @ x)),
                       2 - 2 * np.log(2 / (1 + np.exp(-1))))  # fmt: skip

    @each("distance", [1e4, 1e6])
    def test_a_solution_far_from_the_data(self, distance):
        x = cp.Variable(2)
        result = solve(
            cp.square(x[0] - x[1] - 1) + x[0] / distance, cp.log(x[1]) >= np.log(distance)
        )
        assert_optimum(result, 1, 1e-3)

    @pytest.mark.slow
    def test_the_last_iterate_of_an_engine_that_gives_up(self):
        size, rng = 1000, np.random.default_rng(0)
        sums = LinearOperator(
            (size, size),
            lambda u: np.cumsum(u) / size,
            lambda y: np.cumsum(y[::-1])[::-1] / size,
            dtype=float,
        )
        y = 0.5 + sums @ np.sign(np.linspace(-1, 1, size)) + 0.05 * rng.normal(size=size)
        u, c = cp.Variable(size), cp.Variable()
        plain = cp.sum_squares(cp.cumsum(u) / size + c - y) / 2 + 0.06 * cp.norm1(cp.diff(u))
        optimum = cp.Problem(cp.Minimize(plain)).solve(cp.CLARABEL)
        result = solve(cp.sum_squares(Operator(sums) @ u + c - y) / 2 + 0.06 * L1(cp.diff(u)))
        assert result.value == pytest.approx(optimum, rel=1e-2)
