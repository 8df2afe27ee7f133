"""Learn a denoiser from noisy entries.

The data are r = z + noise, where the noise is normal with a known deviation σ. The entries of z
are taken to be drawn from a mixture Σ wₖ·N(0, σ²vₖ) with fixed, log-spaced variances vₖ.
Expectation maximisation (EM) fits the weights w to r, with one mixture for each group of entries.

The posterior mean of an entry then shrinks its magnitude t = |r| to x(t) = t·E[v / (1 + v) | t].
"""

from dataclasses import dataclass

import numpy as np

from dccdf.numerics import Array, norm_inf

#: v₀, the least variance over the noise's. The data cannot tell smaller ones from it.
LEAST_VARIANCE = 1e-2
#: vₖ₊₁ / vₖ.
VARIANCE_RATIO = 3.0
#: The steps of EM from equal weights.
EM_STEPS = 20
#: x(t) is tabulated at t = σ·sinh(k·KNOT_SPACING): evenly within the noise, geometrically beyond.
KNOT_SPACING = 0.125


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """For each group, a map of magnitudes t ↦ x(t) that is linear between knots."""

    #: Each entry's group, from 0 on.
    groups: Array
    #: The variance of the noise in each real part of an entry.
    variance: float
    knots: Array
    #: The pull towards zero, t − x(t), with a row for each group and a column for each knot.
    pulls: Array

    @classmethod
    def fitted(cls, r: Array, deviation: float, groups: Array) -> "Shrinkage":
        """Return the posterior mean under the mixtures that fit r."""
        # The table reaches twice the largest magnitude, which leaves the entries room to move.
        reach = 2 * max(norm_inf(r) / deviation, 1.0)
        knots = np.sinh(np.arange(0, np.arcsinh(reach) + KNOT_SPACING, KNOT_SPACING))
        exponents = np.arange(np.log(reach**2 / LEAST_VARIANCE) / np.log(VARIANCE_RATIO))
        r_variances = 1 + LEAST_VARIANCE * VARIANCE_RATIO ** exponents[:, None]
        likelihoods = (np.exp(-(knots**2) / r_variances) / r_variances) ** (_dimension(r) / 2)

        weights = _mixture_weights(_histograms(abs(r) / deviation, knots, groups), likelihoods)
        pulls = knots * (weights @ (likelihoods / r_variances)) / (weights @ likelihoods)
        return cls(groups, deviation**2 / _dimension(r), deviation * knots, deviation * pulls)

    def __call__(self, r: Array) -> tuple[Array, float]:
        """Return r with its magnitudes shrunk, and the map's mean derivative there."""
        t = abs(r)
        cell, fraction = _located(t, self.knots)
        low, high = self.pulls[self.groups, cell], self.pulls[self.groups, cell + 1]
        pull = low + fraction * (high - low)
        radial = 1 - (high - low) / np.diff(self.knots)[cell]
        factor = 1 - pull / np.where(t > 0, t, 1.0)
        # A complex entry moves round its circle too, and there the derivative is the factor.
        derivative = radial if _dimension(r) == 1 else (radial + factor) / 2
        return factor * r, float(derivative.mean())


def _mixture_weights(histograms: Array, likelihoods: Array) -> Array:
    """Return each group's weights, up to a factor, by EM.

    A pseudo-count of 1 is shared among the variances, so that none is ruled out.
    """
    weights = np.ones((len(histograms), len(likelihoods)))
    for _ in range(EM_STEPS):
        expected_counts = weights * (histograms / (weights @ likelihoods) @ likelihoods.T)
        weights = expected_counts + 1 / len(likelihoods)
    return weights


def _histograms(t: Array, knots: Array, groups: Array) -> Array:
    """Return each group's count at each knot. An entry is shared between the two beside it."""
    cell, fraction = _located(t, knots)
    index, size = groups * knots.size + cell, (groups.max() + 1) * knots.size
    counts = np.bincount(index, 1 - fraction, size) + np.bincount(index + 1, fraction, size)
    return counts.reshape(-1, knots.size)


def _located(t: Array, knots: Array) -> tuple[Array, Array]:
    """Return each magnitude's cell, and how far along it lies. The last cell extends beyond."""
    cell = np.searchsorted(knots[1:-1], t)
    return cell, (t - knots[cell]) / np.diff(knots)[cell]


def _dimension(r: Array) -> int:
    """Return the number of real parts in an entry."""
    return 2 if np.iscomplexobj(r) else 1
