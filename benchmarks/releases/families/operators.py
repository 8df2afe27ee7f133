"""Linear operators, given to `recover` and inside a model."""

import cvxpy as cp
import numpy as np
from scipy.fft import dct, fft, idct, ifft
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import dccdf
from benchmarks.releases.families import recovery
from benchmarks.releases.families.recovery import Fit, gaussian, measured
from benchmarks.releases.families.trial import problem_trial, seeded


def some_rows(rng, transform, inverse, shape, dtype):
    """Return random rows of a unitary transform."""
    rows = rng.choice(shape[1], shape[0], replace=False)

    def forward(x):
        return transform(x.ravel(), norm="ortho")[rows]

    def adjoint(y):
        spectrum = np.zeros(shape[1], dtype)
        spectrum[rows] = y.ravel()
        return inverse(spectrum, norm="ortho")

    return LinearOperator(shape, forward, adjoint, dtype=dtype)


def cosines(rng, m=256, N=1024):
    return some_rows(rng, dct, idct, (m, N), float)


def blur(size):
    def smooth(x):
        return gaussian_filter1d(x.ravel().astype(float), 1.5, mode="wrap")

    return LinearOperator((size, size), smooth, smooth, dtype=float)


def exact_cosines(rng):
    return Fit(*measured(rng, cosines(rng), 60))


def exact_fourier(rng):
    A = some_rows(rng, fft, ifft, (128, 512), complex)
    return Fit(*measured(rng, A, 30), dccdf.Exponential(0.5))


def exact_gaussian(rng):
    return Fit(*measured(rng, aslinearoperator(gaussian(rng, 40, 120)), 10))


def cosines_in_a_noise_ball(rng):
    return Fit(*measured(rng, cosines(rng), 30, 0.01), dccdf.LogSum(0.1), {"noise": 0.17})


def penalised_cosines(rng):
    return Fit(*measured(rng, cosines(rng), 30, 0.01), dccdf.MCP(0.1), {"lam": 0.004})


def penalised_blur(rng):
    return Fit(*measured(rng, blur(200), 8, 0.005), dccdf.Exponential(0.5), {"lam": 0.002})


def best_subset_of_cosines(rng):
    return Fit(*measured(rng, cosines(rng, 100, 300), 12, 0.02), options={"n_nonzero": 10})


def model_in_a_box(rng):
    A, y = measured(rng, cosines(rng, 100, 300), 15)
    z = cp.Variable(300)
    constraints = [dccdf.Operator(A) @ z == y, cp.abs(z) <= 5]
    return cp.Problem(cp.Minimize(dccdf.Exponential(0.5)(z)), constraints)


def model_of_blurred_steps(rng):
    A, z = blur(150), cp.Variable(150)
    y = A @ np.repeat(rng.normal(size=5), 30) + 0.02 * rng.normal(size=150)
    loss = cp.sum_squares(dccdf.Operator(A) @ z - y)
    return cp.Problem(cp.Minimize(loss + 0.05 * dccdf.LogSum(0.5)(cp.diff(z))))


KINDS = seeded(
    recovery.trial_of,
    exact_cosines,
    exact_fourier,
    exact_gaussian,
    cosines_in_a_noise_ball,
    penalised_cosines,
    penalised_blur,
    best_subset_of_cosines,
) | seeded(problem_trial, model_in_a_box, model_of_blurred_steps)
