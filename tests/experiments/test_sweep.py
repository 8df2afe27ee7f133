"""A sweep counts what its methods really did, however it is run or ended."""

from dataclasses import replace
from functools import partial
from itertools import count, product

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import binomtest

import dccdf
from dccdf.experiments import Sweep, gaussian, sweep


def basis_pursuit(A, y):
    parts = linprog(np.ones(2 * A.shape[1]), A_eq=np.hstack([A, -A]), b_eq=y).x
    return np.subtract(*np.split(parts, 2))


def least_squares(A, y):
    return np.linalg.lstsq(A, y)[0]


def test_errors_are_those_of_a_plain_loop_over_the_documented_seeds():
    ms, ss = [12, 8], [2, 4, 6]
    result = sweep([dccdf.L1(), basis_pursuit], ms, 24, ss, trials=4, seed=5)
    expected = []
    for m, s, i in product(ms, ss, range(4)):
        A, x, y = gaussian(m, 24, s, seed=(5, m, s, i))
        expected.append(np.linalg.norm(basis_pursuit(A, y) - x) / np.linalg.norm(x))
    expected = np.reshape(expected, (2, 3, 4))
    assert 0 < (expected < 1e-3).mean() < 1
    for name in ("L1()", "basis_pursuit"):
        assert result.errors[name] == pytest.approx(expected, abs=1e-6)
        assert result.rates[name] == pytest.approx((expected < 1e-3).mean(axis=-1))
    assert result.complete
    assert not result.failures


@pytest.mark.parametrize(
    ("m", "s", "shape"),
    [(9, 2, ()), (np.int64(9), [2], (1,)), (range(9, 12), 2, (3,)), ([9], np.arange(1, 3), (1, 2))],
)
def test_a_single_number_has_no_axis(m, s, shape):
    result = sweep(least_squares, m, 8, s, trials=5)
    assert result.errors["least_squares"].shape == (*shape, 5)
    assert np.shape(result.intervals()["least_squares"]) == (2, *shape)
    assert str(result).count("5/5") == np.prod(shape)


def test_tol_decides_success():
    methods = {"near": lambda A, y: 1.01 * least_squares(A, y)}
    result = sweep(methods, 9, 8, 2, trials=3)
    assert result.successes["near"] == 0
    assert replace(result, tol=0.02).successes["near"] == 3
    assert sweep(methods, 9, 8, 2, trials=3, tol=0.02).successes["near"] == 3


@pytest.mark.parametrize("confidence", [0.5, 0.95])
def test_intervals_are_clopper_pearson(confidence):
    errors = np.vstack([np.triu(np.ones((8, 7))), np.full(7, np.nan)])
    result = Sweep(np.array(9), np.arange(9), {"a": errors}, 1e-3)
    expected = [tuple(binomtest(k, 7).proportion_ci(confidence)) for k in range(8)] + [(0, 1)]
    assert np.transpose(result.intervals(confidence)["a"]) == pytest.approx(np.array(expected))
    assert np.isnan(result.rates["a"][-1])
    with pytest.raises(ValueError, match="confidence must lie between 0 and 1"):
        result.intervals(95)


def test_a_method_cannot_spoil_the_instance():
    def in_place(A, y):
        A *= 2
        return least_squares(A, y)

    result = sweep([in_place, least_squares], 9, 8, 2, trials=3)
    assert result.successes == {"in_place": 0, "least_squares": 3}


def test_workers_change_nothing():
    methods = {"ℓ1": dccdf.L1(), "local": lambda A, y: np.linalg.pinv(A) @ y}
    serial, parallel = (sweep(methods, 6, 12, [2, 5], trials=6, n_jobs=n) for n in (1, 2))
    for name in methods:
        assert parallel.errors[name] == pytest.approx(serial.errors[name])


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda A, y: 1 / 0, "ZeroDivisionError"),
        (lambda A, y: np.full(8, np.nan), "NaN"),
        (lambda A, y: y, "shape"),
        (lambda A, y: None, "must hold numbers"),
    ],
)
def test_a_failed_trial_is_reported_and_costs_no_other(method, message):
    with pytest.warns(RuntimeWarning, match=f"2 trial.*{message}"):
        result = sweep({"bad": method, "good": least_squares}, 9, 8, 3, trials=2)
    assert result.successes == {"bad": 0, "good": 2}
    assert [failure[:4] for failure in result.failures] == [("bad", 9, 3, 0), ("bad", 9, 3, 1)]
    assert result.complete


@pytest.mark.filterwarnings("ignore::dccdf.ConvergenceWarning")
def test_a_solve_that_did_not_converge_is_a_failure():
    with pytest.warns(RuntimeWarning, match="max_iters"):
        result = sweep({"short": partial(dccdf.recover, max_iters=1)}, 10, 30, 9, trials=1)
    assert result.errors["short"] == np.inf


def test_a_problem_that_raises_later_fails_every_method():
    def problem(m, N, s, seed):
        return gaussian(m, N, s, noise=-(seed[-1] == 1), seed=seed)

    with pytest.warns(RuntimeWarning, match="2 trial.*noise must be"):
        result = sweep([least_squares, dccdf.L1()], 9, 8, 2, trials=3, problem=problem)
    assert result.successes == {"least_squares": 2, "L1()": 2}


@pytest.mark.parametrize(("after", "trials"), [(0, [0, 0, 0]), (7, [3, 2, 2])])
def test_an_interrupted_sweep_returns_what_it_finished(after, trials):
    calls = count()

    def interrupted(A, y):
        if next(calls) == after:
            raise KeyboardInterrupt
        return least_squares(A, y)

    with pytest.warns(RuntimeWarning, match=f"interrupted after {after} of 30"):
        result = sweep([least_squares, interrupted], 9, 8, [1, 2, 3], trials=10)
    assert not result.complete
    assert result.trials.tolist() == trials
    assert all(successes.tolist() == trials for successes in result.successes.values())


def test_progress_is_shown_only_if_asked(capsys):
    sweep(least_squares, 9, 8, [1, 2], trials=3)
    assert capsys.readouterr() == ("", "")
    sweep(least_squares, 9, 8, [1, 2], trials=3, progress=True)
    assert "6/6" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"methods": []}, ValueError, "methods is empty"),
        ({"methods": dccdf.L1}, TypeError, "A method is a penalty"),
        ({"methods": "lasso"}, TypeError, "A method is a penalty.*'lasso'"),
        ({"methods": [dccdf.L1(), dccdf.L1()]}, ValueError, "Two methods are called L1"),
        ({"s": [1, 9]}, ValueError, "s must be at most N"),
        ({"s": 0}, ValueError, "s must be at least 1"),
        ({"s": [2, 2]}, ValueError, "different sizes"),
        ({"m": []}, ValueError, "one or more"),
        ({"m": [4.5]}, TypeError, "Each m must be an integer"),
        ({"trials": 0}, ValueError, "trials must be at least 1"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"n_jobs": 0}, ValueError, "n_jobs must not be 0"),
        ({"problem": "gaussian"}, TypeError, "problem must be a function"),
        ({"problem": lambda m, N, s, seed: gaussian(m, N, 0)}, ValueError, "nonzero x"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        sweep(**{"methods": least_squares, "m": 5, "N": 8, "s": 2} | changes)


@pytest.mark.slow
def test_a_miss_is_the_penaltys_fault_or_the_searchs():
    """ℓ1 is convex, so its search never fails. ℓ0 has the signal for its one minimiser."""
    methods = {
        "l1": dccdf.L1(),
        "l0": dccdf.recover,
        "lasso": partial(dccdf.recover, penalty=dccdf.L1(), lam=1.0),
        "excluded": partial(dccdf.recover, constraints=lambda z: [z >= 0]),
        "unknown": lambda A, y: np.linalg.pinv(A) @ y,
    }
    result = sweep(methods, m=12, N=60, s=[1, 9], trials=4)
    misses = {name: 4 - count for name, count in result.successes.items()}
    assert all(count[1] == 4 for count in misses.values())
    for name in ("l1", "lasso", "excluded"):
        assert result.penalty_misses[name].tolist() == misses[name].tolist()
        assert not result.search_misses[name].any()
    assert result.search_misses["l0"].tolist() == [0, 4]
    assert result.excesses["l0"].tolist() == [[0] * 4, [12 - 9] * 4]
    assert np.isnan(result.excesses["unknown"]).all()
    assert "l0: the penalty is at fault in 0 misses, and the search in 4." in str(result)
    assert "unknown:" not in str(result)
