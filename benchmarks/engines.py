"""`engine="auto"` beside every engine and solver that could have been named, over many shapes.

Each time is that of a whole `solve`. A rival is stopped once it has taken twice as long as "auto",
and counts only if it converges.
"""

import argparse
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import dccdf
from benchmarks.common import header, row, timed
from tests.models import signals, slow_models

RIVALS = [{"engine": name} for name in ("active_set", "admm", "cvxpy")]
RIVALS += [{"solver": name} for name in ("CLARABEL", "ECOS", "HIGHS", "OSQP", "SCS")]
PENALTIES = {"concave": dccdf.Exponential(0.3), "not concave": dccdf.Weibull(2, 0.1)}


def data(rng, m, n, each=None):
    """Return A, with `each` entries in a row if it is sparse, and the image of a sparse x."""
    if each is None:
        A = rng.normal(size=(m, n)) / np.sqrt(m)
    else:
        A = sp.random_array((m, n), density=each / n, rng=rng, data_sampler=rng.standard_normal)
    s = min(m, n) // (4 if each is None else 8)
    return A, A @ rng.permutation(np.append(rng.normal(size=s), np.zeros(n - s)))


def fitted(rng, J, m, n, each=None, fit="equal", extra=0):
    (A, y), z = data(rng, m, n, each), cp.Variable(n)
    noise = 0.05 * np.std(y) * rng.normal(size=m) * (fit != "equal")
    r, level = A @ z - y - noise, np.linalg.norm(noise)
    others = [rng.normal(size=(extra, n)) / np.sqrt(n) @ z <= 1] if extra else []
    if fit == "squares":
        return cp.Problem(cp.Minimize(cp.sum_squares(r) / (10 * level**2 / m) + J(z)), others)
    if fit == "absolute":
        return cp.Problem(cp.Minimize(cp.norm1(r) / (10 * level / m**0.5) + J(z)), others)
    if fit == "logistic":
        margins = cp.multiply(np.sign(y + noise), A @ z) / np.std(y)
        return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-margins)) + J(z)), others)
    stated = {"equal": r == 0, "ball": cp.norm(r) <= level, "band": cp.abs(r) <= abs(noise).max()}
    return cp.Problem(cp.Minimize(J(z)), [stated[fit], *others])


def compressible(rng, J, m, n, dtype):
    """No entry is zero, so the solution has as many nonzeros as it can."""
    x = rng.normal(size=(n, 2)) @ ([1, 1j] if dtype is complex else [1, 0]) / np.arange(1, n + 1)
    A, z = rng.normal(size=(m, n)), cp.Variable(n, complex=dtype is complex)
    return cp.Problem(cp.Minimize(J(m / 10 * z)), [A @ z == A @ x])


def outliers(rng, J, m, n):
    (A, y), z = data(rng, m, n), cp.Variable(n)
    return cp.Problem(cp.Minimize(J(A @ z - y - rng.normal(size=m) * (rng.random(m) < 0.3))))


def jumps(rng, J, side, dimensions, loss=cp.sum_squares):
    """Denoise a signal or an image that is constant in pieces."""
    x = np.kron(rng.normal(size=(5,) * dimensions), np.ones((side // 5,) * dimensions))
    z = cp.Variable(x.shape)
    edges = sum(J(cp.diff(z, axis=axis)) for axis in range(dimensions))
    return cp.Problem(cp.Minimize(loss(z - x - 0.2 * rng.normal(size=x.shape)) + 0.3 * edges))


def denoising(rng, J, n):
    z, y = cp.Variable(n), rng.normal(size=n) * np.where(rng.random(n) < 0.1, 3, 0.2)
    return cp.Problem(cp.Minimize(cp.sum_squares(z - y) + J(z)))


def priced(model, size, **options):
    return lambda rng, J: model(rng, size, **options)[0](J)[0]


SHAPES = {
    f"{name} {m} × {n}, {fit}" + f", {extra} inequalities" * bool(extra): partial(
        fitted, m=m, n=n, each=each, fit=fit, extra=extra
    )
    for name, each, m, n, fits, extra in [
        ("wide", None, 20, 60, ("equal", "squares"), 0),
        ("wide", None, 100, 400, ("equal", "ball", "squares", "band", "absolute", "logistic"), 0),
        ("wide", None, 400, 1600, ("equal", "ball", "squares"), 0),
        ("wide", None, 50, 5000, ("equal", "squares"), 0),
        ("wide", None, 50, 200, ("equal", "squares"), 1000),
        ("tall", None, 2000, 50, ("squares", "ball", "band", "absolute", "logistic"), 0),
        ("tall", None, 1500, 500, ("squares",), 0),
        ("sparse", 8, 300, 1000, ("equal", "squares", "band"), 0),
        ("sparse", 8, 800, 3000, ("equal", "squares"), 0),
        ("sparse", 4, 4000, 400, ("squares", "absolute"), 0),
    ]
    for fit in fits
} | {
    "outliers among 1000 × 20": partial(outliers, m=1000, n=20),
    "denoising of 20,000": partial(denoising, n=20_000),
    "jumps among 100": partial(jumps, side=100, dimensions=1),
    "jumps among 3,000": partial(jumps, side=3000, dimensions=1),
    "jumps among 3,000, absolute": partial(jumps, side=3000, dimensions=1, loss=cp.norm1),
    "edges in 40 × 40": partial(jumps, side=40, dimensions=2),
    "compressible 320 × 1024": partial(compressible, m=320, n=1024, dtype=float),
    "compressible complex 140 × 500": partial(compressible, m=140, n=500, dtype=complex),
    "filter design": lambda rng, J: slow_models.filter_design(rng, lambda h: J(30 * h))[0],
    "Kalman smoothing of 300": priced(signals.kalman, 300),
    "complex 100 × 400": priced(signals.exact, 100, dtype=complex),
    "row norms, 64 × 256": priced(signals.row_norms, 64),
}


def seconds(make, J, seed, **options):
    """Return the time and the result, or infinity for options that give no answer."""
    problem = make(np.random.default_rng(seed), J)
    try:
        result, time = timed(dccdf.solve, problem, **options)
    except ValueError:
        return np.inf, None
    return time if result.status == "converged" else np.inf, result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="parts of the shapes' names; by default, all")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header("shape", "F", "auto took", "s", "the best rival", "auto's time ÷ its")
    ratios = []
    for name in (name for name in SHAPES if any(part in name for part in options.only or [""])):
        for kind, J in PENALTIES.items():
            run = partial(seconds, SHAPES[name], J, options.seed)
            auto, result = min(run(), run(), key=lambda pair: pair[0])
            times = {r: run(time_limit=2 * auto, **dict([r]))[0] for d in RIVALS for r in d.items()}
            best = min(times, key=times.get)
            ratios.append(auto / times[best])
            rival = (best[1], f"{ratios[-1]:.2f}") if times[best] < np.inf else ("", "< 0.5")
            row(name, kind, result.solver, f"{auto:.3g}", *rival)
    print(f"\nOf {len(ratios)} problems, the highest ratio is {max(ratios):.2f}.")


if __name__ == "__main__":
    main()
