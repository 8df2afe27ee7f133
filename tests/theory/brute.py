"""Slow and plain computations to compare the theory with."""

import itertools

import numpy as np
from scipy.linalg import null_space


def gaussian(seed, m, N):
    return np.random.default_rng(seed).normal(size=(m, N))


def with_kernel(*vectors):
    """A matrix whose kernel is the span of the vectors."""
    return null_space(np.array(vectors, dtype=float)).T


def line(v):
    """A matrix of integers whose kernel is exactly the span of the integer vector v."""
    return np.column_stack([-np.array(v[1:]), v[0] * np.eye(len(v) - 1, dtype=int)])


def corners(A):
    """The kernel vectors with as many zeros as can be chosen freely."""
    K = null_space(A)
    zeros = itertools.combinations(range(len(K)), K.shape[1] - 1)
    vectors = np.array([K @ null_space(K[list(Z)], rcond=1e-10)[:, 0] for Z in zeros])
    return np.where(np.abs(vectors) < 1e-12, 0, vectors)


def directions(A, count=400):
    """The corners, and random kernel vectors."""
    K = null_space(A)
    return np.vstack([corners(A), gaussian(0, count, K.shape[1]) @ K.T])


def spread(v, q):
    ratio = np.linalg.norm(v, 1, axis=-1) / np.linalg.norm(v, q, axis=-1)
    return ratio ** (1 / (1 - 1 / q))


def worst_share(A, J, s):
    """The largest J(v_S)/J(v) over a grid of directions and lengths."""
    sizes = np.sort(np.abs(directions(A)))
    F = J.cdf(np.geomspace(1e-7, 1e3, 21)[:, None, None] * sizes)
    return np.max(F[..., -s:].sum(axis=-1) / F.sum(axis=-1))


def basic_solutions(A, y):
    """The solutions on m columns. For concave F, one of them minimises J."""
    m, N = A.shape
    for columns in map(list, itertools.combinations(range(N), m)):
        z = np.zeros(N)
        z[columns] = np.linalg.solve(A[:, columns], y)
        yield np.where(np.abs(z) < 1e-12, 0, z)
