"""Switch off each heuristic in turn, and see what that costs on the problems that it is for.

Each problem is solved with the defaults and with one switch, and the two answers are compared.
Seeds begin at 9,000, which no other benchmark uses.
"""

import argparse
import pkgutil
import sys
import warnings
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import NamedTuple
from unittest.mock import patch

import cvxpy as cp
import numpy as np
from scipy.stats import gmean

import dccdf
from benchmarks import engine_models, general_dc
from benchmarks.common import header, recovered, row, timed
from benchmarks.engine_models import partial_dct
from dccdf.algorithms import dca
from dccdf.algorithms.local_search.refit import Refit
from dccdf.engines.admm.iteration import Iteration
from dccdf.engines.semismooth.newton import DualNewton
from dccdf.experiments import correlated, gaussian, oversampled_dct
from tests.models import few_variables

FIRST = 9_000
#: The relative difference beyond which one objective counts as worse than another.
MARGIN = 1e-3
L0 = dccdf.L0()


# A family yields a score and a result for each of its problems. The lower score is the better.
# It is the objective, or else 1 for a signal that was missed and 0 for one that was recovered.


def missed(instance, **options):
    A, x, y = instance
    result = dccdf.recover(A, y, **options)
    return float(not recovered(result.x, x)), result


def scored(result):
    return result.value, result


def minimised(objective, constraints=(), **options):
    return scored(dccdf.solve(cp.Problem(cp.Minimize(objective), list(constraints)), **options))


def best_subset(A, y, count):
    x = cp.Variable(A.shape[1])
    return minimised(cp.sum_squares(A @ x - y), [L0(x) <= count])


def generators(first, count):
    return map(np.random.default_rng, range(first, first + count))


def noisy(m, N, s, seed, level=0.1):
    A, _, y = correlated(m, N, s, seed=seed)
    return A, y + level * np.std(y) * np.random.default_rng(seed).normal(size=m)


def recovery(first):
    """Gaussian matrices, near the number of nonzeros at which recovery fails."""
    for seed in range(first, first + 60):
        yield missed(gaussian(48, 192, 20, seed=seed))


def restarts(first):
    for seed in range(first, first + 30):
        yield missed(gaussian(24, 80, 12, seed=seed), restarts=6)


def coherent(first):
    for seed in range(first, first + 15):
        yield missed(oversampled_dct(60, 600, 18, F=10, seed=seed))


def decades(first):
    """Signals whose nonzeros span many decades. The score is the number of wrong zeros."""
    for rng in generators(first, 10):
        for m, s, span in ((12, 4, 9), (30, 12, 9), (80, 30, 9), (80, 40, 5)):
            A, x, _ = gaussian(m, 3 * m, s, seed=rng, amplitudes="sign")
            x = x * 10 ** rng.uniform(-span, 0, x.size)
            result = dccdf.recover(A, A @ x)
            yield float(np.count_nonzero((result.x == 0) != (x == 0))), result


def steep(first):
    """Regression on many correlated features, under narrow penalties that get no search."""
    for seed in range(first, first + 30):
        A, y = noisy(40, 120, 25, seed)
        for J in (dccdf.Exponential(0.01), dccdf.CappedL1(0.02), dccdf.Lp(0.3)):
            yield scored(dccdf.recover(A, y, J, lam=5e-3 * y @ y))


def smooth(first):
    """Regression under smooth penalties, where the DCA has a long linear tail."""
    for seed in range(first, first + 8):
        A, y = noisy(40, 80, 8, seed)
        for J in (dccdf.Weibull(2, 0.3), dccdf.Exponential(0.5), dccdf.LogSum(0.1)):
            yield scored(dccdf.recover(A, y, J, lam=5e-3 * y @ y))


def path(first):
    for seed in range(first, first + 4):
        A, y = noisy(40, 120, 12, seed)
        lams = y @ y * np.geomspace(0.1, 1e-4, 10)
        yield from map(scored, dccdf.path(A, y, lams=lams, cold_starts=bool(seed % 2)).results)


def structure(first):
    """Kinks by a penalty, and assets by a budget."""
    for rng in generators(first, 8):
        x = cp.Variable(40)
        y = np.cumsum(np.repeat(rng.normal(size=4), 10)) + rng.normal(size=40) / 4
        yield minimised(cp.sum_squares(x - y) + L0(cp.diff(x, 2)))
        w, B = cp.Variable(12, nonneg=True), rng.normal(size=(20, 12))
        yield minimised(cp.sum_squares(B @ w), [cp.sum(w) == 1, L0(w) <= 3])


def ties(first):
    """Matrices with repeated columns, given to an interior-point solver."""
    for seed in range(first, first + 8):
        A, _, y = gaussian(12, 20, 3, seed=seed)
        yield scored(dccdf.recover(np.hstack([A, A]), y, dccdf.Exponential(1), engine="cvxpy"))


def general(first):
    """General DC programs. Half start at a random point, and half at the default one."""
    for make in general_dc.PROBLEMS:
        for seed in range(first, first + 2):
            problem, start = make(np.random.default_rng(seed))
            yield scored(dccdf.solve(problem, start=start if seed % 2 else None))


def packings(first):
    """Circle packing and Boolean least squares, which have many local minima."""
    for make in (general_dc.circle_packing, general_dc.boolean_least_squares):
        for rng in generators(first, 10):
            problem, start = make(rng)
            yield scored(dccdf.solve(problem, start=start))


def roots(first):
    """Sums of square roots, whose minima lie on the edge of the domain."""
    for rng in generators(first, 10):
        problem, start = general_dc.sparse_recovery(rng)
        yield scored(dccdf.solve(problem, start=start))


def tiny(first):
    """Two to four variables in random units, under any penalty, loss and constraint."""
    for seed in range(first, first + 100):
        case = few_variables.Case(seed)
        result = dccdf.solve(case.problem()[1])
        yield result.value / case.worth, result


def sparse_signal(rng, N, s):
    return rng.normal(size=N) * (rng.permutation(N) < s)


def noisy_operators(first):
    for rng in generators(first, 3):
        A, x = partial_dct(rng, 512, 2048), sparse_signal(rng, 2048, 120)
        y = A @ x + 0.02 * rng.normal(size=512)
        for J in (L0, dccdf.Exponential(0.1), dccdf.Weibull(2, 0.2)):
            yield scored(dccdf.recover(A, y, J, lam=4e-3))


def robust_pca(first):
    """A 50 × 50 matrix of rank 3, with 30% of its entries corrupted."""
    for rng in generators(first, 4):
        matrix = rng.normal(size=(50, 3)) @ rng.normal(size=(3, 50))
        data = matrix + rng.uniform(-20, 20, (50, 50)) * (rng.random((50, 50)) < 0.3)
        X, E = cp.Variable((50, 50)), cp.Variable((50, 50))
        _, result = minimised(100 * L0.spectral(X) + L0(E), [data == X + E])
        yield float(not recovered(X.value, matrix)), result


def subsets(first):
    """Best subsets of correlated features, for a response that is not sparse."""
    for seed in range(first, first + 8):
        for m, N, s in ((50, 200, 12), (100, 600, 20)):
            A, y = noisy(m, N, N // 2, seed)
            yield best_subset(A, y, s)


def clean_subsets(first):
    """Best subsets for a sparse response with little noise."""
    for seed in range(first, first + 16):
        A, y = noisy(40, 120, 14, seed, level=0.003)
        yield best_subset(A, y, 14)


def few_of_many(first):
    """The best 4 of 1,000 features."""
    for seed in range(first, first + 10):
        A, y = noisy(60, 1000, 30, seed)
        yield best_subset(A, y, 4)


def large_subsets(first):
    A, y = noisy(500, 3000, 30, first)
    yield best_subset(A, y, 25)


def robust_subsets(first):
    """Best subsets under an ℓ1 or a Huber loss, where the scores of swaps are only estimates."""
    for seed in range(first, first + 6):
        A, y = noisy(30, 60, 30, seed)
        x = cp.Variable(60)
        for loss in (cp.norm1(A @ x - y), cp.sum(cp.huber(A @ x - y, 0.3))):
            yield minimised(loss, [L0(x) <= 6])


def fewest(first):
    """The fewest entries that fit within a ball, or that track an index at a cost for each."""
    for index, rng in enumerate(generators(first, 24)):
        A, y = noisy(30, 60, 30, first + index)
        x = cp.Variable(60)
        yield minimised(L0(x), [cp.norm(A @ x - y) <= 0.25 * np.linalg.norm(y)])
        misfit = A @ (x - rng.dirichlet(np.ones(60)))
        yield minimised(cp.sum_squares(misfit) + 0.02 * L0(x), [cp.sum(x) == 1, x >= 0])


def covers(first):
    """Linear models: the fewest of 40 bounded entries that meet 25 sparse demands."""
    for rng in generators(first, 6):
        B, x = rng.uniform(0, 1, (25, 40)) * (rng.random((25, 40)) < 0.25), cp.Variable(40)
        yield minimised(L0(x), [B @ x >= 0.2 * B.sum(axis=1), x >= 0, x <= 1])


def of_engine(name, first):
    for make in engine_models.FAMILIES[name].values():
        problem, options = make(np.random.default_rng(first))
        yield scored(dccdf.solve(problem, **options))


def active_set(first):
    return of_engine("active_set", first)


def wide(first):
    return of_engine("wide", first)


def many_rows(first):
    return of_engine("many_rows", first)


def semismooth(first):
    return of_engine("semismooth", first)


def admm(first):
    return of_engine("admm", first)


def returning(value):
    return lambda *args, **kwargs: value


def same_start(run, stage, start):
    return start


def plain_anchors(form, stage):
    return dca.last_iterate


def given_units(matrix, unit):
    return unit.copy()


def last_y(engine, objective):
    return engine._y


SEARCH = "algorithms.local_search"
#: A constant or a function, what switches its heuristic off, and the problems that it bears on.
SWITCHES = [
    ("algorithms.continuation.WIDTH_RATIO", 0.4, recovery, steep),
    ("algorithms.continuation.FAST_WIDTH_RATIO", 0.8, recovery),
    ("algorithms.continuation.DECIDED", 0.0, recovery),
    ("algorithms.continuation.STEPS_BESIDE_LOSS", 1, steep),
    ("algorithms.continuation.IDLE_MOVE", 0.0, recovery),
    ("algorithms.continuation.IDLE_ESTIMATE_MOVE", 0.0, noisy_operators),
    ("algorithms.continuation.FLAT", np.inf, structure),
    ("algorithms.continuation.settled", same_start, noisy_operators),
    ("algorithms.continuation.LEVEL_STEPS", 50, noisy_operators),
    ("algorithms.widths.FIRST_WIDTH", 1.0, recovery, steep),
    ("algorithms.widths.MAX_WEAKENINGS", 0, steep),
    ("algorithms.widths.balanced", returning(None), robust_pca),
    ("algorithms.relaxation.TILT", 0.0, ties),
    ("algorithms.stopping.ROUGH_TOL", 0.0, smooth),
    ("algorithms.stopping.CONTRACTION", 0.0, general),
    ("algorithms.acceleration.extrapolation", plain_anchors, smooth, general),
    ("algorithms.acceleration.MIN_COSINE", -2.0, general),
    ("algorithms.acceleration.SLOW_RATE", 0.0, smooth),
    ("algorithms.acceleration.FIRST_RADIUS", 1e6, smooth),
    ("algorithms.acceleration.EDGE_LAG", 0.0, roots),
    ("algorithms.penalty_ccp.ESCAPES", (), tiny),
    ("algorithms.penalty_ccp.LOWEST", 1e2, general),
    ("algorithms.penalty_ccp.SLOW_GROWTH", 3.0, packings),
    ("algorithms.starts.ASYMMETRY", 0.0, general),
    ("algorithms.starts._is_straight_worthwhile", returning(False), smooth, steep),
    ("algorithms.competition._revisit", returning(None), tiny),
    ("algorithms.propagation.MAX_WORK", 0, recovery, restarts),
    ("algorithms.exact_fit.MAX_COMPLETION_ROUNDS", 0, decades),
    ("algorithms.regularization_path.WIDENINGS", (0.4,), path),
    (f"{SEARCH}.search.SupportSearch.branch", returning(None), covers),
    (f"{SEARCH}.search.SupportSearch.weakest", returning(0.0), clean_subsets),
    (f"{SEARCH}.search.SupportSearch._least_loss", -np.inf, fewest),
    (f"{SEARCH}.search.MAX_VERTEX_RANK", np.inf, recovery),
    (f"{SEARCH}.budgets.PRICE_ROUNDS", 1, subsets),
    (f"{SEARCH}.budgets.CHEAP_SECONDS", np.inf, large_subsets),
    (f"{SEARCH}.tabu_search.TabuSearch.incumbents", returning(()), subsets, robust_subsets),
    (f"{SEARCH}.tabu_search.TabuSearch._draw_tenure", returning(0), subsets),
    (f"{SEARCH}.tabu_search.STALL_STEPS_PER_ACTIVE_SWITCH", np.inf, few_of_many),
    (f"{SEARCH}.tabu_search.STALL_STEPS_PER_SWITCH", np.inf, structure),
    (f"{SEARCH}.tabu_search.MAX_PATIENCE_MULTIPLE", 1, subsets),
    (f"{SEARCH}.tabu_search.MAX_REFITS", 30, robust_subsets),
    (f"{SEARCH}.lagrangian.RELATIVE_RIDGE", 0.0, robust_subsets),
    ("engines.fallbacks.BUDGET_FACTOR", np.inf, active_set),
    ("engines.active_set.dual.WIDE", 1e9, wide),
    ("engines.active_set.engine._primal_max_support", returning(0), many_rows),
    ("engines.semismooth.program.BEND", 0.0, semismooth),
    ("engines.semismooth.program._equilibrated", given_units, semismooth),
    ("engines.semismooth.newton.INEXACT_STEP_TOL", 0.0, semismooth),
    ("engines.semismooth.engine.SemismoothEngine._predicted_multipliers", last_y, semismooth),
    ("engines.semismooth.engine._next_first_level", returning(1.0), semismooth),
    ("engines.semismooth.engine.MAX_RETREATS", 0, semismooth),
    ("engines.semismooth.engine.SMOOTH_LEVEL", 0.0, semismooth),
    ("engines.semismooth.engine.MIN_SLOPE", 0.0, semismooth),
    ("engines.admm.preconditioning.can_whiten", returning(False), admm),
    ("engines.admm.iteration.CIRCLING", 0.0, admm),
    ("engines.admm.iteration.RELAXATION", 1.0, admm),
    ("engines.admm.iteration.RESTART_DECAY", 0.0, admm),
    ("engines.admm.iteration.MAX_STEP_CHANGE", 1.0, admm),
    ("engines.admm.answers.Answers.if_acceptable_and_not_last", returning(None), admm),
    ("engines.admm.engine.ROUGH_DECAY", np.inf, admm),
    ("engines.admm.engine._is_optimal", returning(False), admm),
]


@contextmanager
def switched(name, value):
    """Replace an attribute of dccdf, also in each module that has imported it by name."""
    path, attribute = f"dccdf.{name}".rsplit(".", 1)
    owner = pkgutil.resolve_name(path)
    original = vars(owner)[attribute]
    modules = [module for key, module in sys.modules.items() if key.startswith("dccdf.")]
    importers = [module for module in modules if vars(module).get(attribute) is original]
    with ExitStack() as stack:
        for holder in {owner, *importers}:
            stack.enter_context(patch.object(holder, attribute, value))
        yield


class Measurement(NamedTuple):
    """A family's figures. The arrays have an entry for each problem."""

    #: Infinite where the solve did not converge.
    scores: np.ndarray
    subproblems: np.ndarray
    refits: int
    #: The iterations of ADMM, and the semismooth Newton steps.
    steps: np.ndarray
    seconds: float


@contextmanager
def counting(*methods):
    """Yield a list that gets an item for each call of these methods, given by class and name."""
    calls = []

    def counted(method):
        def call(*args, **kwargs):
            calls.append(None)
            return method(*args, **kwargs)

        return call

    with ExitStack() as stack:
        for owner, name in methods:
            stack.enter_context(patch.object(owner, name, counted(getattr(owner, name))))
        yield calls


def measured(family, firsts):
    with (
        counting((Refit, "__call__")) as refits,
        counting((Iteration, "_apply_T"), (DualNewton, "_factorise")) as steps,
    ):
        solves = ((*run, len(steps)) for first in firsts for run in family(first))
        runs, seconds = timed(list, solves)
    scores = [score if result.status == "converged" else np.inf for score, result, _ in runs]
    subproblems = [result.n_iter for _, result, _ in runs]
    own_steps = np.diff([0, *(so_far for *_, so_far in runs)])
    return Measurement(np.array(scores), np.array(subproblems), len(refits), own_steps, seconds)


baseline = cache(measured)


def compared(new, old):
    """Return the cells that compare a measurement with that of the defaults."""
    differs = ~np.isclose(new.scores, old.scores, rtol=MARGIN, atol=1e-6)
    return (
        new.scores.size,
        np.count_nonzero(differs | (new.subproblems != old.subproblems)),
        np.count_nonzero(differs & (new.scores > old.scores)),
        np.count_nonzero(differs & (new.scores < old.scores)),
        np.count_nonzero(np.isinf(new.scores) & np.isfinite(old.scores)),
        f"{new.subproblems.sum() / old.subproblems.sum():.2f}",
        f"{new.refits / old.refits:.2f}" if old.refits else "",
        f"{gmean((new.steps + 1) / (old.steps + 1)):.2f}" if old.steps.any() else "",
        f"{new.seconds / old.seconds:.2f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("only", nargs="*", help="parts of the switches' names; by default, all")
    parser.add_argument("--first-seed", type=int, default=FIRST)
    parser.add_argument("--batches", type=int, default=1, help="of each family, on further seeds")
    options = parser.parse_args()
    firsts = tuple(options.first_seed + 100 * batch for batch in range(options.batches))
    warnings.simplefilter("ignore")
    tallies = "problems", "changed", "worse", "better", "newly failed"
    header("switch", "family", *tallies, "subproblems ×", "refits ×", "steps ×", "time ×")
    for name, value, *families in SWITCHES:
        if options.only and not any(part in name for part in options.only):
            continue
        attribute = name.rsplit(".", 1)[1]
        label = f"no `{attribute}`" if callable(value) else f"`{attribute}` = {value}"
        for family in families:
            old = baseline(family, firsts)
            with switched(name, value):
                new = measured(family, firsts)
            row(label, family.__name__, *compared(new, old))


if __name__ == "__main__":
    main()
