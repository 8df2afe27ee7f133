"""A large partial DCT beside SPGL1, and how time and memory grow with the size.

Each case runs in a process of its own, so that the peak memory is that case's, imports included.
"""

import argparse
from functools import partial

import cvxpy as cp
import numpy as np
from scipy.fft import dct, idct
from scipy.sparse import diags_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from spgl1 import spg_bp

import dccdf
from benchmarks import price
from benchmarks.common import header, isolated, recovered, row, timed
from dccdf.experiments import gaussian
from tests.models import signals

#: Reweighted SPGL1's settings: the quickest of six, with a fixed or a falling ε, on this kind of
#: problem at a quarter of its size.
EPSILON, ITERATIONS, REWEIGHTINGS = 0.3, 300, 20


def partial_dct(N, m, s, seed):
    rng = np.random.default_rng(seed)
    rows, x = rng.choice(N, m, replace=False), np.zeros(N)
    x[rng.choice(N, s, replace=False)] = rng.normal(size=s)

    def adjoint(y):
        spectrum = np.zeros(N)
        spectrum[rows] = y
        return idct(spectrum, norm="ortho")

    A = LinearOperator((m, N), lambda z: dct(z, norm="ortho")[rows], adjoint, dtype=float)
    return A, x, A @ x


def operator(method, scale, seed):
    A, x, y = partial_dct(*(round(scale * n) for n in (65_536, 16_384, 5_500)), seed)
    return x, *timed(method, A, x, y)


def by_recover(A, x, y, penalty=None):
    return dccdf.recover(A, y, penalty).x


def by_spgl1(A, x, y):
    return spg_bp(A, y)[0]


def by_reweighted_spgl1(A, x, y):
    """The weights 1/(|z| + ε) scale the columns. The loop is told when it has recovered x."""
    sizes = np.ones(x.size)
    for _ in range(REWEIGHTINGS):
        z = sizes * spg_bp(A @ aslinearoperator(diags_array(sizes)), y, iter_lim=ITERATIONS)[0]
        if recovered(z, x):
            break
        sizes = abs(z) + EPSILON
    return z


def dense_by_recover(scale, seed):
    A, x, y = gaussian(*(round(scale * n) for n in (64, 256, 20)), seed=seed)
    return x, *timed(lambda: dccdf.recover(A, y).x)


def dense_by_solve(scale, seed):
    A, x, y = gaussian(*(round(scale * n) for n in (64, 256, 20)), seed=seed)
    z = cp.Variable(x.size)
    problem = cp.Problem(cp.Minimize(dccdf.Exponential(1)(z)), [A @ z == y])
    _, seconds = timed(dccdf.solve, problem)
    return x, z.value, seconds


def denoising_by_solve(scale, seed):
    """MCP's prox is firm thresholding, which gives the right answer."""
    v = 3 * np.random.default_rng(seed).normal(size=round(scale * 10_000))
    z, J = cp.Variable(v.size), dccdf.MCP(1, 3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - v) / 2 + J.classic_weight * J(z)))
    _, seconds = timed(dccdf.solve, problem)
    return np.sign(v) * np.clip(1.5 * (abs(v) - 1), 0, abs(v)), z.value, seconds


def priced(model, penalty, size, scale, seed):
    """One of the models whose price in convex solves is measured."""
    build, x = model(np.random.default_rng(seed), scale * size)
    (_, z), seconds = timed(signals.nonconvex, build, penalty)
    return x, z, seconds


DCT, BOTH = "partial DCT, N = 65,536", (1, 10)
CASES = (
    (DCT, "SPGL1", partial(operator, by_spgl1), (1,)),
    (DCT, "recover, L1()", partial(operator, partial(by_recover, penalty=dccdf.L1())), (1,)),
    (DCT, "SPGL1, reweighted", partial(operator, by_reweighted_spgl1), (1,)),
    (DCT, "recover", partial(operator, by_recover), BOTH),
    ("Gaussian, 64 × 256", "recover", dense_by_recover, BOTH),
    ("Gaussian, 64 × 256", "solve", dense_by_solve, BOTH),
    ("MCP denoising, N = 10,000", "solve", denoising_by_solve, BOTH),
    *((name, "solve", partial(priced, *pair, 64), BOTH) for name, pair in price.SENSING.items()),
    *((name, "solve", partial(priced, *parts), BOTH) for name, parts in price.SERIES.items()),
)


def measure(case, scale, seed):
    x, z, seconds = case(scale, seed)
    return seconds, np.linalg.norm(z - x) / np.linalg.norm(x)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--only", default="", help="the rows whose names have this in them")
    options = parser.parse_args()
    seeds = range(options.trials)
    header("problem", "method", "size ×", "median s", "peak MB", "worst error")
    for name, method, case, scales in CASES:
        for scale in scales if options.only in name else ():
            runs = [isolated(measure, case, scale, seed) for seed in seeds]
            seconds, errors, megabytes = np.transpose([(*figures, peak) for figures, peak in runs])
            figures = f"{np.median(seconds):.3g}", f"{megabytes.max():.0f}", f"{errors.max():.0e}"
            row(name, method, scale, *figures)


if __name__ == "__main__":
    main()
