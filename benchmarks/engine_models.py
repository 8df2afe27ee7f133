"""Seeded models for the ablation of the engines, in families that each suit one engine.

Each is a function of a random generator, which returns a problem and the options to solve it with.
"""

from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import dccdf
from benchmarks import engines
from examples.recover_mri import radial_lines, sampled_fourier
from tests.models import first_order, signals, slow_models

CONCAVE, NOT_CONCAVE = dccdf.Exponential(0.3), dccdf.Weibull(2, 0.1)


def rectangles(rng, side):
    """Return an image that is constant in pieces."""
    image = np.zeros((side, side))
    for _ in range(6):
        (top, bottom), (left, right) = np.sort(rng.integers(side, size=(2, 2)))
        image[top : bottom + 3, left : right + 3] += rng.uniform(0.1, 0.5)
    return image


def edges(J, X):
    return J(cp.diff(X, axis=0)) + J(cp.diff(X, axis=1))


def fourier_samples(rng, J):
    image, X = rectangles(rng, 56), cp.Variable((56, 56))
    F = sampled_fourier(radial_lines(56, 10))
    data = [dccdf.Operator(F) @ cp.vec(X, order="C") == F @ image.ravel()]
    return cp.Problem(cp.Minimize(edges(J, X)), data)


def denoising(rng, J):
    noisy, X = rectangles(rng, 60) + 0.1 * rng.normal(size=(60, 60)), cp.Variable((60, 60))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - noisy) + 0.1 * edges(J, X)), [X >= 0])


def inpainting(rng, J):
    image, X, seen = rectangles(rng, 50), cp.Variable((50, 50)), rng.random((50, 50)) < 0.3
    return cp.Problem(cp.Minimize(J(first_order.isotropic(X))), [X[seen] == image[seen]])


def deblurring(rng, J):
    image, X = rectangles(rng, 48), cp.Variable((48, 48))
    blur = sp.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(48, 48))
    A, noise = sp.kron(blur, blur, format="csr"), 0.01 * rng.normal(size=image.size)
    residual = (
        dccdf.Operator(aslinearoperator(A)) @ cp.vec(X, order="C") - A @ image.ravel() - noise
    )
    return cp.Problem(cp.Minimize(edges(J, X)), [cp.norm(residual) <= np.linalg.norm(noise)])


def completion(rng, J):
    M, X = rng.normal(size=(70, 3)) @ rng.normal(size=(3, 80)), cp.Variable((70, 80))
    seen = rng.random(M.shape) < 0.25
    return cp.Problem(cp.Minimize(J.spectral(X)), [X[seen] == M[seen]])


def robust_pca(rng, J):
    M, X = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 60)), cp.Variable((60, 60))
    M = M + rng.uniform(-10, 10, M.shape) * (rng.random(M.shape) < 0.15)
    return cp.Problem(cp.Minimize((8 if dccdf.L1() == J else 100) * J.spectral(X) + J(M - X)))


def partial_dct(rng, m, N):
    rows = rng.choice(N, m, replace=False)
    return LinearOperator(
        (m, N),
        matvec=lambda z: dct(z.ravel(), norm="ortho")[rows],
        rmatvec=lambda r: idct(np.bincount(rows, r.ravel(), N), norm="ortho"),
        dtype=float,
    )


def cosine_samples(rng, J, noise):
    A, z = partial_dct(rng, 700, 4096), cp.Variable(4096)
    y = A @ (rng.normal(size=4096) * (rng.random(4096) < 0.045)) + noise * rng.normal(size=700)
    residual = dccdf.Operator(A) @ z - y
    if noise:
        return cp.Problem(cp.Minimize(cp.sum_squares(residual) / (20 * noise**2) + J(z)))
    return cp.Problem(cp.Minimize(J(z)), [residual == 0])


def correlated_operator(rng, J):
    """Few rows that are far from orthogonal, which is what whitening is for."""
    A, z = np.cumsum(rng.normal(size=(80, 300)), axis=1) / 10, cp.Variable(300)
    y = A @ (rng.normal(size=300) * (rng.random(300) < 0.03))
    return cp.Problem(cp.Minimize(J(z)), [dccdf.Operator(aslinearoperator(A)) @ z == y])


def sparse_regression(rng, J):
    A, z = rng.normal(size=(3000, 800)) / np.sqrt(3000), cp.Variable(800)
    y = A[:, :30] @ rng.normal(size=30) + 0.01 * rng.normal(size=3000)
    return cp.Problem(cp.Minimize(50 * cp.sum_squares(A @ z - y) + J(z)))


def with_penalties(models, *penalties, **options):
    return {
        f"{name}, {J}": lambda rng, make=make, J=J: (make(rng, J), options)
        for name, make in models.items()
        for J in penalties
    }


FITS = {
    f"{m} × {n}, {fit}": partial(engines.fitted, m=m, n=n, fit=fit)
    for m, n, fits in [
        (70, 300, ("equal", "ball", "squares", "absolute")),
        (40, 2000, ("equal", "squares")),
        (900, 40, ("squares", "band", "logistic")),
        (260, 700, ("squares", "logistic")),
    ]
    for fit in fits
}
SERIES = {
    "jumps": partial(engines.jumps, side=1500, dimensions=1),
    "jumps, absolute": partial(engines.jumps, side=500, dimensions=1, loss=cp.norm1),
    "outliers": partial(engines.outliers, m=400, n=15),
    "Kalman smoothing": engines.priced(signals.kalman, 150),
    "row norms": engines.priced(signals.row_norms, 40),
    "complex": engines.priced(signals.exact, 50, dtype=complex),
}
IMAGES = {
    "Fourier samples": fourier_samples,
    "denoising": denoising,
    "inpainting": inpainting,
    "deblurring": deblurring,
}
OPERATORS = {
    "cosine samples": partial(cosine_samples, noise=0.0),
    "noisy cosine samples": partial(cosine_samples, noise=0.01),
    "sparse 700 × 2500": partial(engines.fitted, m=700, n=2500, each=20, fit="squares"),
    "correlated": correlated_operator,
}
INEQUALITIES = {
    "many inequalities": partial(engines.fitted, m=40, n=120, fit="squares", extra=600),
    "filter design": lambda rng, J: slow_models.filter_design(rng, lambda h: J(30 * h))[0],
}

FAMILIES = {
    "wide": with_penalties(
        {fit: partial(engines.fitted, m=40, n=20_000, fit=fit) for fit in ("equal", "squares")},
        CONCAVE,
    ),
    "many_rows": with_penalties({"lasso": sparse_regression}, CONCAVE, dccdf.MCP(0.1)),
    "active_set": with_penalties(FITS | INEQUALITIES, CONCAVE),
    "semismooth": with_penalties(FITS | SERIES, NOT_CONCAVE)
    | with_penalties(SERIES, CONCAVE)
    | with_penalties(
        {"dc": FITS["70 × 300, squares"], "dc jumps": partial(SERIES["jumps"], side=200)},
        dccdf.Weibull(2, 0.3),
        surrogate="dc",
    ),
    "admm": with_penalties(IMAGES, dccdf.L1(), dccdf.LogSum(0.03))
    | with_penalties({"Fourier samples": fourier_samples}, dccdf.L0(), dccdf.Lp(0.5))
    | with_penalties({"completion": completion, "robust PCA": robust_pca}, dccdf.L1(), dccdf.L0())
    | with_penalties(OPERATORS, dccdf.L1(), CONCAVE),
}
