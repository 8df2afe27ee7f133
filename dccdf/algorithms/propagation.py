"""Estimate a sparse solution of Az = y by expectation propagation (EP).

The problem is to find the posterior mean of z under a spike-and-slab prior: an entry is zero, or
else standard normal within its bounds. EP replaces each entry's prior by a Gaussian *site*
N(aᵢ, dᵢ). With Aᵢ for column i and Σ = A diag(d) Aᵀ, an iteration computes for every entry

    the cavity N(μᵢ, vᵢ):  pᵢ = AᵢᵀΣ⁻¹Aᵢ,   μᵢ = aᵢ + AᵢᵀΣ⁻¹(y − Aa) / pᵢ,   vᵢ = 1/pᵢ − dᵢ
    the tilted moments:    the mean mᵢ and the variance sᵢ of the cavity times the true prior
    the new site, damped:  1/dᵢ = 1/sᵢ − 1/vᵢ,   aᵢ = mᵢ + dᵢ (mᵢ − μᵢ) / vᵢ.

Reweighting commits to one support at a time. EP keeps a distribution for every entry, and so finds
supports that reweighting misses. Its mean is only a start for a descent on the stated objective.

Source: A. Braunstein, A. Muntoni, A. Pagnani and M. Pieropan (2019), Compressed sensing
reconstruction using expectation propagation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.special import expit, log_ndtr

from dccdf.linalg.least_squares import System
from dccdf.numerics import Array, dense, norm_inf
from dccdf.tolerances import PROPAGATION_TOL

#: The largest rows² × columns, which is an iteration's work. Beyond it EP would take seconds.
MAX_WORK = 3e8
#: The prior's expected number of nonzeros per row of A. It is about where reweighting fails.
NONZEROS_PER_ROW = 0.4
#: The cap on an entry's prior probability of being nonzero, so that the prior stays sparse.
MAX_DENSITY = 0.5
#: The weight of the old site in an update. With less, the iteration oscillates.
DAMPING = 0.7
#: The floor on variances and other divisors, which keeps them positive. The slab's variance is 1.
MIN_VARIANCE = 1e-9
#: The cap on a site's variance, which moment matching could make infinite or negative.
MAX_SITE_VARIANCE = 10.0
#: EP need not converge, so its iterations are limited.
MAX_ITERATIONS = 200
#: The |bound|, in standard deviations, beyond which it cuts off too little of the slab to matter.
NEGLIGIBLE_BOUND = 6.0
#: The cap on |bound − mean| / deviation, so that infinite ones give no NaN.
MAX_STANDARD_SCORE = 1e4
#: The cap on the logarithm of a density over a mass, against overflow far out in a tail.
MAX_LOG_RATIO = 50


class _Moments(NamedTuple):
    """A mean and a variance for each entry."""

    mean: Array
    variance: Array


class _Prior:
    """The spike-and-slab prior. The entries of a group are zero or nonzero together."""

    def __init__(self, log_odds: Array, groups: Array, lower: Array, upper: Array) -> None:
        #: log(P(nonzero) / P(zero)) for each entry.
        self._log_odds = log_odds
        self._groups = groups
        self._lower = lower
        self._upper = upper
        self._is_bounded = (lower > -NEGLIGIBLE_BOUND).any() or (upper < NEGLIGIBLE_BOUND).any()
        standard_normal = _Moments(np.zeros(groups.size), np.ones(groups.size))
        self._slab_log_mass, _ = _truncated_normal(standard_normal, lower, upper)

    def tilted(self, cavity: _Moments) -> _Moments:
        """Return the moments of the cavity times this prior."""
        shrinkage = 1 / (1 + cavity.variance)
        slab = _Moments(shrinkage * cavity.mean, shrinkage * cavity.variance)
        log_likelihood_ratio = (
            np.log(slab.variance) + cavity.mean**2 * shrinkage / cavity.variance
        ) / 2
        if self._is_bounded:
            log_mass, slab = _truncated_normal(slab, self._lower, self._upper)
            log_likelihood_ratio += log_mass - self._slab_log_mass
        group_evidence = np.bincount(self._groups, log_likelihood_ratio)[self._groups]
        p_nonzero = expit(self._log_odds + group_evidence)
        return _Moments(
            mean=p_nonzero * slab.mean,
            variance=p_nonzero * (slab.variance + (1 - p_nonzero) * slab.mean**2),
        )


def posterior_mean(
    system: System,
    groups: Array,
    penalised: Array,
    box: Sequence[Array],
    rng: np.random.Generator | None,
    iterations: int,
) -> Array:
    """Return EP's estimate of z, for box[0] ≤ z ≤ box[1].

    `groups` has each entry's group. An entry that is not `penalised` has no spike at zero. With
    `rng`, each group's log-odds get standard normal noise, which gives a restart another start.
    """
    A = dense(system.A)
    m, N = A.shape
    density = min(NONZEROS_PER_ROW * m / N, MAX_DENSITY)
    # The size of a nonzero at which the prior's expected ‖Az‖² is ‖y‖².
    unit = float(system.norm / np.linalg.norm(A) / np.sqrt(density))
    y = system.y / unit
    lower = box[0] / unit
    upper = box[1] / unit

    may_be_zero = penalised & (lower <= 0) & (upper >= 0)
    log_odds = np.where(may_be_zero, np.log(density / (1 - density)), np.inf)
    if rng is not None:
        log_odds += rng.standard_normal(groups.max() + 1)[groups]
    prior = _Prior(log_odds, groups, lower, upper)

    sites = _Moments(np.zeros(N), np.full(N, density))
    mean = np.zeros(N)
    ridge = MIN_VARIANCE * np.eye(m) * np.mean(A**2)
    for _ in range(iterations):
        try:
            cavity = _cavity(A, y, sites, ridge)
        except np.linalg.LinAlgError:
            break
        tilted = prior.tilted(cavity)
        change = norm_inf(tilted.mean - mean)
        mean = tilted.mean
        if change <= PROPAGATION_TOL * norm_inf(mean):
            break
        sites = _updated_sites(sites, cavity, tilted)
    return unit * mean


def _cavity(A: Array, y: Array, sites: _Moments, ridge: Array) -> _Moments:
    """Return each entry's distribution given Az = y and the sites of all the other entries."""
    weighted = A * np.sqrt(sites.variance)
    factor = np.linalg.cholesky(weighted @ weighted.T + ridge)
    inverse_factor, _ = la.lapack.dtrtri(factor, lower=True)
    whitened = la.blas.dtrmm(1.0, inverse_factor, A.T, side=1, lower=True, trans_a=True).T
    whitened_residual = inverse_factor @ (y - A @ sites.mean)
    precision = np.maximum(np.einsum("ij,ij->j", whitened, whitened), MIN_VARIANCE)
    return _Moments(
        mean=sites.mean + whitened_residual @ whitened / precision,
        variance=np.maximum(1 / precision - sites.variance, MIN_VARIANCE),
    )


def _updated_sites(sites: _Moments, cavity: _Moments, tilted: _Moments) -> _Moments:
    """Move the sites towards the Gaussians whose product with the cavity has the tilted moments."""
    precision = 1 / np.maximum(tilted.variance, MIN_VARIANCE**2) - 1 / cavity.variance
    variance = 1 / np.clip(precision, 1 / MAX_SITE_VARIANCE, 1 / MIN_VARIANCE)
    mean = tilted.mean + variance * (tilted.mean - cavity.mean) / cavity.variance
    return _Moments(
        mean=sites.mean + (1 - DAMPING) * (mean - sites.mean),
        variance=sites.variance + (1 - DAMPING) * (variance - sites.variance),
    )


def _truncated_normal(normal: _Moments, lower: Array, upper: Array) -> tuple[Array, _Moments]:
    """Return the logarithm of a normal's mass within bounds, and its moments within them."""
    deviation = np.sqrt(normal.variance)
    # Mirrored, so that the bounds are never both in the upper tail, where digits are lost.
    mirror = np.where(normal.mean < lower, -1, 1)
    scores = mirror * (np.array([lower, upper]) - normal.mean) / deviation
    a, b = np.sort(np.clip(scores, -MAX_STANDARD_SCORE, MAX_STANDARD_SCORE), axis=0)
    # Φ(b) − Φ(a) = Φ(b)·(1 − Φ(a)/Φ(b))
    fraction = -np.expm1(log_ndtr(a) - log_ndtr(b))
    log_mass = log_ndtr(b) + np.log(np.maximum(fraction, MIN_VARIANCE))

    def truncated_density(score: Array) -> Array:
        return np.exp(np.minimum(-(score**2) / 2 - log_mass, MAX_LOG_RATIO)) / np.sqrt(2 * np.pi)

    at_a = truncated_density(a)
    at_b = truncated_density(b)
    mean = np.clip(normal.mean + mirror * deviation * (at_a - at_b), lower, upper)
    variance_ratio = np.clip(1 + a * at_a - b * at_b - (at_a - at_b) ** 2, 0, 1)
    return log_mass, _Moments(mean, normal.variance * variance_ratio)
