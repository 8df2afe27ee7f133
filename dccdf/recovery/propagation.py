"""Guess a sparse solution of Az = y by expectation propagation.

Reweighting commits to one support at a time. This keeps a mean and a variance for every entry,
under the prior that each is zero or else normal, and so finds supports that reweighting misses.
It is only a start: the driver descends from it, on the stated objective.
"""

from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.special import expit

from dccdf.model.program import Array, peak
from dccdf.penalties.checks import dense

#: An iteration costs rows² × columns. Beyond this the guess would take seconds.
MAX_WORK = 3e8
#: The number of nonzeros expected at first, as a share of the rows: where reweighting gives out.
DENSITY = 0.4
#: The share of an update that is held back. Less, and the iteration oscillates.
DAMPING = 0.7
#: The variances of the entries' Gaussian factors stay between these multiples of the prior's.
NARROWEST, WIDEST = 1e-9, 1e2
ITERATIONS, SETTLED = 200, 1e-4


def propagate(A: Any, y: Array, rng: np.random.Generator | None) -> Array:
    """Return the posterior mean. Random numbers vary the prior from entry to entry."""
    A, (m, N) = dense(A), A.shape
    density = min(DENSITY * m / N, 0.5)
    unit = float(np.linalg.norm(y) / np.linalg.norm(A) / np.sqrt(density))
    y, odds = y / unit, np.full(N, np.log(density / (1 - density)))
    if rng is not None:
        odds += rng.uniform(0.3, 1.5) * rng.standard_normal(N)
    centre, variance, mean = np.zeros(N), np.full(N, density), np.zeros(N)
    ridge = NARROWEST * np.eye(m) * np.mean(A**2)
    for _ in range(ITERATIONS):
        # What the data and all the other entries say about each entry.
        root = A * np.sqrt(variance)
        try:
            factor = np.linalg.cholesky(root @ root.T + ridge)
        except np.linalg.LinAlgError:
            break
        whitener, _ = la.lapack.dtrtri(factor, lower=True)
        white = whitener @ A
        precision = np.maximum(np.einsum("ij,ij->j", white, white), NARROWEST)
        seen = centre + (whitener @ (y - A @ centre)) @ white / precision
        doubt = np.maximum(1 / precision - variance, NARROWEST)
        # The same, combined with the prior.
        gain = 1 / (1 + doubt)
        nonzero = expit(odds + (np.log(doubt * gain) + seen**2 * gain / doubt) / 2)
        previous, mean = mean, nonzero * gain * seen
        spread = nonzero * gain * (doubt + (1 - nonzero) * gain * seen**2)
        if peak(mean - previous) <= SETTLED * peak(mean):
            break
        # The Gaussian factor that would have had the same effect.
        matched = 1 / np.clip(
            1 / np.maximum(spread, NARROWEST**2) - 1 / doubt, 1 / WIDEST, 1 / NARROWEST
        )
        centre += (1 - DAMPING) * (mean + matched * (mean - seen) / doubt - centre)
        variance += (1 - DAMPING) * (matched - variance)
    return unit * mean
