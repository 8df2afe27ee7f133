"""What a nonconvex answer costs, in convex solves.

The baseline is one `problem.solve()`, with CVXPY's defaults, of the same model with ℓ1 in the
penalty's place. Both times include building the model and the penalty.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import scipy

import dccdf
from benchmarks.common import geometric_mean, header, recovered, row, timed
from tests.models.signals import convex, exact, kalman, like_l1, noisy, nonconvex, row_norms, trend


def exponential():
    return dccdf.Exponential(0.1)


def lognormal():
    return dccdf.from_cdf(scipy.stats.lognorm(1.5, scale=0.1))


SENSING = {
    "`Exponential(0.1)`, Az = y": (exact, exponential),
    "`Weibull(2, 0.01)`": (exact, partial(dccdf.Weibull, 2, 0.01)),
    "`from_cdf(lognorm(1.5, scale=0.1))`": (exact, lognormal),
    "complex A and z": (partial(exact, share=28 / 64, dtype=complex), exponential),
    "row norms of five columns": (row_norms, exponential),
    "‖Az − y‖ ≤ η and z ≥ 0": (noisy, exponential),
}
SERIES = {
    "trend filtering": (trend, like_l1(1.0), 2000),
    "robust Kalman smoothing, lengths of residuals": (kalman, like_l1(10.0), 1000),
    "robust Kalman smoothing, entries": (partial(kalman, pairs=False), like_l1(10.0), 1000),
}


def compare(name, model, penalty, size, seeds):
    """Print one row, and return its median ratio."""
    figures = []
    for seed in seeds:
        build, x = model(np.random.default_rng(seed), size)
        theirs, baseline = timed(convex, build)
        (result, ours), seconds = timed(nonconvex, build, penalty)
        errors = [np.linalg.norm(z - x) / np.linalg.norm(x) for z in (theirs, ours)]
        counts = [result.status == "converged", recovered(theirs, x), recovered(ours, x)]
        figures.append([baseline, seconds / baseline, result.n_iter, *errors, *counts])
    baseline, ratio, steps, *errors = np.median(figures, axis=0)[:5]
    worst, counts = np.max(figures, axis=0)[1], np.sum(figures, axis=0)[5:].astype(int)
    times = f"{baseline:.3f}", f"{ratio:.2f}", f"{worst:.2f}"
    row(name, size, *times, f"{steps:g}", *(f"{e:.1g}" for e in errors), *counts, len(seeds))
    return ratio


def surrogate_dc(seeds):
    header("`surrogate='dc'`", "s", "with Clarabel", "speed-up", "recovered", "with Clarabel")
    for shape in (1.5, 2):
        figures = []
        for seed in seeds:
            build, x = exact(np.random.default_rng(seed), 64)
            solve = partial(nonconvex, build, partial(dccdf.Weibull, shape, 0.01), surrogate="dc")
            pairs = timed(solve), timed(solve, solver="CLARABEL")
            figures.append([t for _, t in pairs] + [recovered(z, x) for (_, z), _ in pairs])
        ours, theirs, *counts = np.sum(figures, axis=0)
        times = (f"{t:.3g}" for t in (ours / len(seeds), theirs / len(seeds), theirs / ours))
        row(f"`Weibull({shape}, 0.01)`", *times, *map(int, counts))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["small", "large", "series", "dc"])
    parser.add_argument("--trials", type=int)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the rows whose names have this in them")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    convex(warm_up := exact(np.random.default_rng(0), 8)[0]), nonconvex(warm_up, lognormal)
    for table in options.tables:
        count = options.trials or (21 if table == "small" else 5)
        seeds = range(options.first_seed, options.first_seed + count)
        if table == "dc":
            surrogate_dc(seeds)
            continue
        header(
            *("model", "size", "convex s", "median ratio", "worst", "subproblems"),
            *("error: ℓ1", "dccdf", "converged", "recovered: ℓ1", "dccdf", "of"),
        )
        size = {"small": 64, "large": 256}.get(table)
        rows = {name: (*pair, size) for name, pair in SENSING.items()} if size else SERIES
        ratios = [compare(n, *parts, seeds) for n, parts in rows.items() if options.only in n]
        print(f"\nGeometric mean: {geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
