"""Random problems y = Ax, with a sparse or compressible x."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dccdf.algorithms.options import check_amount, check_count
from dccdf.numerics import Array


def _signs(rng: np.random.Generator, count: int) -> Array:
    return rng.choice([-1.0, 1.0], count)


_AMPLITUDES: dict[str, Callable[[np.random.Generator, int], Array]] = {
    "normal": lambda rng, count: rng.standard_normal(count),
    "sign": _signs,
    "uniform": lambda rng, count: rng.uniform(-1, 1, count),
    "heavy-tailed": lambda rng, count: rng.standard_cauchy(count),
    "compressible": _signs,
}


class Instance(NamedTuple):
    """A matrix, the signal that it measured, and the measurements."""

    A: Array
    x: Array
    y: Array


def gaussian(
    m: int, N: int, s: int, *, noise: float = 0.0, seed: Any = 0, amplitudes: str = "normal"
) -> Instance:
    """Draw a problem whose matrix has independent standard normal entries.

    Parameters
    ----------
    m, N : int
        The shape of A.
    s : int
        The number of nonzeros in x. Their places are uniform.
    noise : float
        ‖y − Ax‖₂, as `recover` takes it. The noise's direction is uniform.
    seed : int, sequence of int, Generator or None
        Whatever `numpy.random.default_rng` takes.
    amplitudes : {"normal", "sign", "uniform", "heavy-tailed", "compressible"}
        The nonzeros are standard normal, ±1, uniform on (−1, 1), or Cauchy. A compressible x has
        no zeros: s entries are ±1, and beyond those the k-th largest is ±(s/k)³.

    Examples
    --------
    >>> A, x, y = gaussian(20, 60, 3, seed=1)
    >>> A.shape, int(np.count_nonzero(x)), np.allclose(A @ x, y)
    ((20, 60), 3, True)
    """
    return correlated(m, N, s, correlation=0.0, noise=noise, seed=seed, amplitudes=amplitudes)


def correlated(
    m: int,
    N: int,
    s: int,
    *,
    correlation: float = 0.5,
    noise: float = 0.0,
    seed: Any = 0,
    amplitudes: str = "normal",
) -> Instance:
    """Draw a problem whose rows are normal, with covariance Σᵢⱼ = correlation^|i − j|.

    The correlation lies in [0, 1). The other parameters are those of `gaussian`.

    Examples
    --------
    >>> A = correlated(10_000, 3, 1, correlation=0.9).A
    >>> np.corrcoef(A.T)[0].round(1)
    array([1. , 0.9, 0.8])
    """
    _check_sizes(m, N, s)
    if check_amount(correlation, "correlation") >= 1:
        raise ValueError(f"correlation must be below 1, not {correlation}.")
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, N))
    if correlation:
        for j in range(1, N):
            A[:, j] = correlation * A[:, j - 1] + math.sqrt(1 - correlation**2) * A[:, j]
    return _measured(A, s, 1, noise, amplitudes, rng)


def oversampled_dct(
    m: int,
    N: int,
    s: int,
    *,
    F: float = 10,
    noise: float = 0.0,
    seed: Any = 0,
    amplitudes: str = "normal",
) -> Instance:
    """Draw a coherent problem: Aᵢⱼ = √(2/m)·cos(2π rᵢ j / F), with rᵢ uniform on (0, 1).

    Here j runs from 1 to N. A larger F makes neighbouring columns more alike, so the nonzeros are
    kept at least 2F apart. The other parameters are those of `gaussian`.

    Examples
    --------
    >>> x = oversampled_dct(100, 1500, 30, F=20).x
    >>> bool(np.diff(np.flatnonzero(x)).min() >= 40)
    True
    """
    _check_sizes(m, N, s)
    if check_amount(F, "F") == 0:
        raise ValueError("F must be positive, not 0.")
    gap = math.ceil(2 * F)
    if s > (most := (N - 1) // gap + 1):
        raise ValueError(f"At most {most} nonzeros fit {gap} apart in N = {N}, not s = {s}.")
    rng = np.random.default_rng(seed)
    A = np.sqrt(2 / m) * np.cos(2 * np.pi * np.outer(rng.random(m), np.arange(1, N + 1)) / F)
    return _measured(A, s, gap, noise, amplitudes, rng)


def _check_sizes(m: int, N: int, s: int) -> None:
    check_count(m, "m", 1)
    if check_count(N, "N", 1) < check_count(s, "s", 0):
        raise ValueError(f"s must be at most N = {N}, not {s}.")


def _measured(
    A: Array, s: int, gap: int, noise: float, amplitudes: str, rng: np.random.Generator
) -> Instance:
    """Plant s nonzeros at least `gap` apart, with every such support equally likely."""
    if not isinstance(amplitudes, str) or amplitudes not in _AMPLITUDES:
        raise ValueError(f"amplitudes must be one of {tuple(_AMPLITUDES)}, not {amplitudes!r}.")
    m, N = A.shape
    packed = np.sort(rng.choice(N - (s - 1) * (gap - 1), s, replace=False))
    x = np.zeros(N)
    x[packed + (gap - 1) * np.arange(s)] = _AMPLITUDES[amplitudes](rng, s)
    if amplitudes == "compressible":
        x[x == 0] = _signs(rng, N - s) * rng.permutation(s / np.arange(s + 1, N + 1)) ** 3
    error = rng.standard_normal(m)
    return Instance(A, x, A @ x + check_amount(noise, "noise") * error / np.linalg.norm(error))
