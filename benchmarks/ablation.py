"""Switch off each heuristic in turn, and see what that costs on the problems that it is for.

A score is a share of successes, or a mean objective over the defaults' own. Seeds begin at 9,000,
which no other benchmark uses.
"""

import argparse
import importlib
import warnings
from functools import cache
from unittest.mock import patch

import cvxpy as cp
import numpy as np

import dccdf
from benchmarks import general_dc
from benchmarks.common import header, recovered, row, timed
from dccdf.experiments import correlated, gaussian, oversampled_dct

FIRST = 9_000


def exact(make, count, **options):
    problems = [make(seed=FIRST + seed) for seed in range(count)]
    results = [(dccdf.recover(A, y, **options), x) for A, x, y in problems]
    return [(float(not recovered(result.x, x)), result) for result, x in results]


def recovery():
    return exact(lambda seed: gaussian(48, 192, 20, seed=seed), 50)


def restarts():
    return exact(lambda seed: gaussian(24, 80, 12, seed=seed), 25, restarts=6)


def coherent():
    return exact(lambda seed: oversampled_dct(60, 600, 14, F=10, seed=seed), 15)


def regression():
    results = []
    for seed in range(FIRST, FIRST + 10):
        A, _, y = correlated(40, 120, 8, seed=seed)
        y = y + 0.1 * np.std(y) * np.random.default_rng(seed).normal(size=40)
        for J, share in ((dccdf.L0(), 3e-3), (dccdf.L0(), 5e-2), (dccdf.MCP(0.05), 3e-3)):
            results.append(dccdf.recover(A, y, J, lam=share * y @ y))
    return [(result.value, result) for result in results]


def path():
    results = []
    for seed in range(FIRST, FIRST + 4):
        A, _, y = correlated(40, 120, 8, seed=seed)
        results += dccdf.path(A, y, lams=y @ y * np.geomspace(0.1, 1e-4, 10)).results
    return [(result.value, result) for result in results]


def structure():
    """Kinks by a penalty, and assets by a budget."""
    results = []
    for rng in map(np.random.default_rng, range(FIRST, FIRST + 8)):
        x, y = (
            cp.Variable(40),
            np.cumsum(np.repeat(rng.normal(size=4), 10)) + rng.normal(size=40) / 4,
        )
        fit = cp.sum_squares(x - y) + dccdf.L0()(cp.diff(x, 2))
        w, B = cp.Variable(12, nonneg=True), rng.normal(size=(20, 12))
        budget = [cp.sum(w) == 1, dccdf.L0()(w) <= 3]
        results.append(dccdf.solve(cp.Problem(cp.Minimize(fit))))
        results.append(dccdf.solve(cp.Problem(cp.Minimize(cp.sum_squares(B @ w)), budget)))
    return [(result.value, result) for result in results]


def general():
    """Half start at a random point, and half at the default one."""
    results = []
    for make in general_dc.PROBLEMS:
        for seed in range(FIRST, FIRST + 4):
            problem, start = make(np.random.default_rng(seed))
            results.append(dccdf.solve(problem, start=start if seed % 2 else None))
    return [(result.value + 1e-9, result) for result in results]


FAMILIES = (recovery, restarts, coherent, regression, path, structure, general)
#: The constant, the value that switches its heuristic off, and the problems that it bears on.
SWITCHES = [
    ("algorithms.continuation.FAST_WIDTH_RATIO", 0.8, recovery, regression),
    ("algorithms.continuation.WIDTH_RATIO", 0.4, recovery, regression, structure),
    ("algorithms.continuation.DECIDED", 0.0, recovery, regression),
    ("algorithms.widths.FIRST_WIDTH", 1.0, recovery, regression, structure),
    ("algorithms.continuation.FLAT", 1.0, recovery, regression, structure),
    ("algorithms.widths.MAX_WEAKENINGS", 0, regression, structure),
    ("algorithms.continuation.TILT", 1e-12, recovery, structure),
    ("algorithms.continuation.IDLE_MOVE", 0.0, recovery, regression, structure),
    ("algorithms.stopping.ROUGH_TOL", 0.0, regression, structure),
    ("algorithms.stopping.CONTRACTION", 0.0, regression, general),
    ("algorithms.acceleration.MIN_COSINE", 2.0, regression, general),
    ("algorithms.acceleration.EDGE_LAG", 0.0, general),
    ("algorithms.penalty_ccp.ESCAPES", (), general, structure),
    ("algorithms.penalty_ccp.LOWEST", 1e2, general, structure),
    ("algorithms.starts.ASYMMETRY", 0.0, general),
    ("algorithms.starts.SPREADS", (1.0,), restarts),
    ("algorithms.propagation.MAX_WORK", 0, recovery, restarts),
    ("algorithms.exact_fit.MAX_COMPLETION_ROUNDS", 0, recovery, coherent),
    ("algorithms.regularization_path.WIDENINGS", (0.4,), path),
    ("engines.active_set.dual.WIDE", 1e9, coherent),
]


@cache
def baseline(family):
    return timed(family)


def describe(family, runs, seconds):
    (base, base_seconds), values = baseline(family), np.array([value for value, _ in runs])
    if family in (recovery, restarts, coherent):
        score = f"{1 - values.mean():.0%} recovered"
    else:
        score = f"objective × {np.mean(values / [value for value, _ in base]):.4f}"
    failed = sum(result.status != "converged" for _, result in runs)
    return (
        family.__name__,
        score,
        failed,
        sum(r.n_iter for _, r in runs),
        f"{seconds / base_seconds:.2f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("only", nargs="*", help="parts of the constants' names; by default, all")
    only = parser.parse_args().only or [""]
    warnings.simplefilter("ignore")
    header("switched", "problems", "score", "not converged", "subproblems", "time ÷ the defaults'")
    switches = [switch for switch in SWITCHES if any(part in switch[0] for part in only)]
    for family in (f for f in FAMILIES if any(f in switch for switch in switches)):
        row("nothing", *describe(family, *baseline(family)))
    for name, value, *families in switches:
        module, constant = f"dccdf.{name}".rsplit(".", 1)
        with patch.object(importlib.import_module(module), constant, value):
            for family in families:
                row(f"`{constant}` = {value}", *describe(family, *timed(family)))


if __name__ == "__main__":
    main()
