"""Models with counts and floors, against closed forms, brute force and proved optima."""

from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pytest

import dccdf
from examples.portfolio import read_market
from tests.cases import V, close, data_file, slow
from tests.judges import portfolios, supports
from tests.models import counts

each = pytest.mark.parametrize
L0, RISKS = dccdf.L0(), np.arange(1, 13)
SPELLINGS = each("floor_of", portfolios.SPELLINGS.values(), ids=list(portfolios.SPELLINGS))


def simplex(extra, size=12):
    w = cp.Variable(size)
    constraints = [w >= 0, cp.sum(w) == 1, *extra(w)]
    return w, cp.Problem(cp.Minimize(RISKS[:size] @ cp.square(w)), constraints)


@SPELLINGS
@each(("floor", "best"), [(0.01, 6 / 11), (0.3, 0.61), (0.4, 0.68), (1, 1)])
def test_a_minimum_holding(floor_of, floor, best):
    w, problem = simplex(lambda w: [L0(w) <= 3, floor_of(w, floor)])
    result = dccdf.solve(problem)
    assert (result.status, result.value) == ("converged", pytest.approx(best))
    assert w.value[w.value != 0].min() >= floor - 1e-9


@SPELLINGS
@each("options", [{}, {"solver": "CLARABEL"}])
def test_floors_without_a_count_and_written_one_by_one(floor_of, options):
    _, problem = simplex(lambda w: [floor_of(w[i], 0.3) for i in range(5)], size=5)
    assert dccdf.solve(problem, **options).value == pytest.approx(0.61)


def test_floors_on_both_sides_of_another_point():
    x, held = cp.Variable(4), np.array([1.0, -3, 0, 2])
    trade = x - held
    constraints = [cp.square(trade) >= 3 * cp.abs(trade), L0(trade) <= 3]
    dccdf.solve(cp.Problem(cp.Minimize(cp.sum_squares(trade - V)), constraints))
    close(trade.value, [0, 3, 5, -3])


@SPELLINGS
@each(("count", "floor", "cap"), [(3, 0.01, 0.3), (3, 0.6, 0.8), (9, 0.26, 0.3), (3, 1.5, 2)])
def test_bounds_prove_infeasibility(floor_of, count, floor, cap):
    w, problem = simplex(lambda w: [L0(w) <= count, floor_of(w, floor), w <= cap])
    result = dccdf.solve(problem)
    assert (result.status, w.value, result.n_iter) == ("infeasible", None, 1)


def test_without_a_proof_no_point_is_found():
    w, problem = simplex(lambda w: [L0(w) <= 3, cp.norm(w) <= 0.5], size=5)
    with pytest.warns(dccdf.ConvergenceWarning, match="one may exist"):
        assert dccdf.solve(problem).status == "no_feasible_point"
    assert w.value is not None


def test_several_budgets_with_weights():
    x, v, sizes = cp.Variable(6), np.array([5, 4, 3.9, 3.8, 2, 1]), np.array([4, 2, 2, 2, 1, 1])
    constraints = [L0(x, sizes) <= 6, L0(x[1:4]) <= 2]
    fitting = (
        b for b in map(np.array, product([0, 1], repeat=6)) if sizes @ b <= 6 >= 3 * sum(b[1:4])
    )
    best = min(v**2 @ (1 - b) for b in fitting)
    result = dccdf.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - v)), constraints))
    assert result.value == pytest.approx(best)


def test_fixed_costs_inside_a_budget():
    x = cp.Variable(4, nonneg=True)
    constraints = [cp.sum(x) + 0.3 * L0(x) <= 2, x <= [1, 0.7, 0.2, 0.4]]
    result = dccdf.solve(cp.Problem(cp.Maximize(np.array([1, 1.5, 2, 0.5]) @ x), constraints))
    assert result.value == pytest.approx(1.5 * 0.7 + 0.7)


@each(
    "lengths",
    [
        lambda W: cp.norm(W, 1, axis=1),
        lambda W: cp.norm(W.T, "inf", axis=0, keepdims=True),
        lambda W: cp.sum(cp.square(W), axis=1),
        lambda W: cp.max(cp.abs(W), axis=1),
    ],
)
def test_groups_are_counted_in_any_norm(lengths):
    rng, W = np.random.default_rng(0), cp.Variable((8, 3))
    A, Y = rng.normal(size=(14, 8)) + rng.normal(size=(14, 1)), rng.normal(size=(14, 3))
    least = min(np.linalg.lstsq(A[:, kept], Y)[1].sum() for kept in combinations(range(8), 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ W - Y)), [L0(lengths(W)) <= 3])
    assert dccdf.solve(problem).value == pytest.approx(least)


@pytest.mark.slow
def test_a_utility_that_is_infinitely_steep_at_zero():
    w, prices = cp.Variable(4, nonneg=True), np.linspace(1, 3, 4)
    problem = cp.Problem(cp.Maximize(prices @ cp.sqrt(w)), [cp.sum(w) <= 1, L0(w) <= 2])
    assert dccdf.solve(problem).value == pytest.approx(np.linalg.norm(prices[2:]))


def test_debts_are_settled_by_the_fewest_transfers():
    """The people fall into three circles that balance, and no more."""
    transfers, owed = cp.Variable((8, 8), nonneg=True), np.array([-1, 7, -4, -3, 9, 5, -5, -8])
    balances = [cp.sum(transfers, axis=0) - cp.sum(transfers, axis=1) == owed]
    assert dccdf.solve(cp.Problem(cp.Minimize(L0(transfers)), balances)).value == 8 - 3


@each("seed", range(4))
def test_linear_models_against_a_mixed_integer_program(seed):
    rng, x, on = (
        np.random.default_rng(seed),
        cp.Variable(10, integer=seed > 1),
        cp.Variable(10, boolean=True),
    )
    floors, (sizes, gains, costs) = rng.integers(2, 6, 10), rng.uniform(1, 2, (3, 10))
    fits, gain = [sizes @ x <= 20, x >= 0, x <= floors + 2], gains @ x
    ties = [x >= cp.multiply(floors, on), x <= 9 * on, cp.sum(on) <= 3]
    best = cp.Problem(cp.Maximize(gain - costs @ on), fits + ties).solve("HIGHS", mip_rel_gap=0)
    limits = [cp.square(x) >= cp.multiply(floors, x), L0(x) <= 3]
    result = dccdf.solve(cp.Problem(cp.Maximize(gain - L0(x, costs)), fits + limits))
    assert result.value == pytest.approx(best)


@each(
    "floor",
    [lambda w: cp.multiply(w, w - 1) >= 0, lambda w: cp.minimum(cp.abs(w), 1 - cp.abs(w)) <= 0],
)
def test_other_spellings_of_a_floor_get_a_hint(floor):
    with pytest.raises(dccdf.DCError, match=r"square\(w\) >= l \* abs\(w\)"):
        dccdf.solve(simplex(lambda w: [floor(w)])[1])


@pytest.mark.slow
def test_a_sparse_principal_component():
    X, x = np.random.default_rng(0).normal(size=(20, 10)), cp.Variable(10)
    best = max(np.linalg.norm(X[:, kept], 2) for kept in combinations(range(10), 3))
    problem = cp.Problem(cp.Maximize(cp.sum_squares(X @ x)), [cp.norm(x) <= 1, L0(x) <= 3])
    assert dccdf.solve(problem).value == pytest.approx(best**2)


@each(("count", "status", "value"), [(1, "converged", -2), (2, "unbounded", -np.inf)])
def test_a_count_may_be_all_that_bounds_the_objective(count, status, value):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(np.array([1, -2, 3]) @ x), [cp.sum(x) == 1, L0(x) <= count])
    result = dccdf.solve(problem)
    assert (result.status, result.value) == (status, pytest.approx(value))


def test_the_search_leaves_a_start_and_keeps_the_history_falling():
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - V) + L0(x)))
    result = dccdf.solve(problem, start={x: [0.5, 0, 0, 0]})
    close(x.value, [0, 2, 5, -2])
    assert result.history == sorted(result.history, reverse=True)


def test_dual_values_are_those_on_the_support():
    _, problem = simplex(lambda w: [L0(w) <= 3])
    dccdf.solve(problem)
    assert problem.constraints[1].dual_value == pytest.approx(-12 / 11)
    assert problem.constraints[2].dual_value is None


def test_an_operator_beside_a_budget():
    pylops, x = pytest.importorskip("pylops"), cp.Variable(4)
    loss = cp.sum_squares(dccdf.Operator(pylops.Diagonal(np.array([9.0, 1, 1, 2]))) @ x - V)
    assert dccdf.solve(cp.Problem(cp.Minimize(loss), [L0(x) <= 1])).value == pytest.approx(8.25)


@each("seed", [0, 1, slow(2), 3, 4, slow(8), slow(10)])
def test_random_models_against_brute_force(seed):
    kind, size = counts.KINDS[seed % 5], (7, 8, 6, 8, 8)[seed % 5]
    best = supports.brute_force(kind(np.random.default_rng(seed), size))
    assert supports.judged(kind(np.random.default_rng(seed), size), best) == (True, False)


@each("floor", portfolios.OPTIMA)
def test_portfolios_reach_proved_optima(floor):
    target, best = portfolios.OPTIMA[floor][1]
    market = read_market(data_file("orlib/port2.txt"))
    assert portfolios.variance(*market, target, 10, floor) == pytest.approx(best, rel=3e-3)


@each("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_example_reads_a_market(encoding, tmp_path):
    path = tmp_path / "port.txt"
    path.write_text(" 2\r\n.1 2\r\n.2 3\r\n1 1 1\r\n1 2 .5\r\n2 2 1\r\n", encoding)
    close(read_market(path)[1], [[4, 3], [3, 9]])
    path.write_text("2 .1 2 .2 3 1 1 1 1 1 .5 2 2 1", encoding)
    with pytest.raises(ValueError, match="each pair"):
        read_market(path)
