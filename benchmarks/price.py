"""What a nonconvex answer costs, in convex solves.

The baseline is one `problem.solve()`, with CVXPY's defaults, of the same model with ℓ1 in the
penalty's place. Both times include building the model and the penalty.
"""

import argparse
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import scipy

import dccdf
from benchmarks.common import geometric_mean, header, recovered, row, timed


def l1(e):
    return cp.sum(e) if e.is_nonneg() else cp.norm1(e)


def planted(rng, m, share, columns=(), dtype=float):
    """Return a Gaussian A with 4m columns, and a signal with share·m normal nonzeros."""

    def normal(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)

    x, s = np.zeros((4 * m, *columns), dtype), round(share * m)
    x[rng.choice(4 * m, s, replace=False)] = normal(s, *columns)
    return normal(m, 4 * m) / np.sqrt(m), x


# Each model takes random numbers and a size, and returns what builds it around a penalty, and the
# true signal. The counts of nonzeros are where ℓ1 mostly fails.
def exact(rng, m, share=20 / 64, dtype=float):
    A, x = planted(rng, m, share, dtype=dtype)

    def build(J):
        z = cp.Variable(x.size, complex=dtype is complex)
        return cp.Problem(cp.Minimize(J(z)), [A @ z == A @ x]), z

    return build, x


def row_norms(rng, m):
    A, X = planted(rng, m, 36 / 64, (5,))

    def build(J):
        Z = cp.Variable(X.shape)
        return cp.Problem(cp.Minimize(J(cp.norm(Z, axis=1))), [A @ Z == A @ X]), Z

    return build, X


def noisy(rng, m):
    A, x = planted(rng, m, 24 / 64)
    noise = 0.01 * rng.normal(size=m)
    y = A @ abs(x) + noise

    def build(J):
        z = cp.Variable(x.size)
        constraints = [cp.norm(A @ z - y) <= np.linalg.norm(noise), z >= 0]
        return cp.Problem(cp.Minimize(J(z)), constraints), z

    return build, abs(x)


def trend(rng, n):
    """A line with ten kinks, in noise."""
    x = np.interp(np.arange(n), np.linspace(0, n, 12), 3 * rng.normal(size=12))
    y = x + 0.3 * rng.normal(size=n)

    def build(J):
        z = cp.Variable(n)
        return cp.Problem(cp.Minimize(cp.sum_squares(z - y) + J(n / 20 * cp.diff(z, 2))), []), z

    return build, x


def kalman(rng, n, pairs=True):
    """A vehicle in the plane under a random force. A fifth of the positions seen are outliers."""
    dt, damping = 0.05, 0.05
    A = np.kron([[1, (1 - damping * dt / 2) * dt], [0, 1 - damping * dt]], np.eye(2))
    B, x = np.kron([[dt**2 / 2], [dt]], np.eye(2)), np.zeros((4, n + 1))
    for t in range(n):
        x[:, t + 1] = A @ x[:, t] + B @ rng.normal(size=2)
    y = x[:2, :n] + rng.normal(size=(2, n)) * np.where(rng.random(n) < 0.2, 20, 1)

    def build(J):
        z, w, v = cp.Variable((4, n + 1)), cp.Variable((2, n)), cp.Variable((2, n))
        constraints = [z[:, 1:] == A @ z[:, :-1] + B @ w, z[:2, :-1] + v == y]
        objective = cp.sum_squares(w) + J(2 * cp.norm(v, axis=0) if pairs else 2 * v)
        return cp.Problem(cp.Minimize(objective), constraints), z

    return build, x


def exponential():
    return dccdf.Exponential(0.1)


def lognormal():
    return dccdf.from_cdf(scipy.stats.lognorm(1.5, scale=0.1))


def like_l1(scale):
    """Return what makes a penalty that leaves 0 as ℓ1 does."""
    return partial(partial, _like_l1, scale)


def _like_l1(scale, e):
    return scale * dccdf.Exponential(scale)(e)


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


def convex(build):
    problem, z = build(l1)
    problem.solve()
    return z.value


def nonconvex(build, penalty, **options):
    problem, z = build(penalty())
    return dccdf.solve(problem, **options), z.value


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
