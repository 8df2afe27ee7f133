"""The CDF of a user's density, by adaptive quadrature.

SciPy's tanhsinh loses digits at a kink or a jump, and its quad_vec is often 100 times slower.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import Legendre

from dccdf.penalties.checks import EPS, Array
from dccdf.penalties.custom.faults import SLACK, ZERO
from dccdf.penalties.custom.functions import Vectorised
from dccdf.penalties.custom.power_law import PowerLaw
from dccdf.penalties.custom.scan import NODES, rises
from dccdf.penalties.custom.tails import NEGLIGIBLE, density_at_zero

# A panel is halved until that changes its mass by less than this share: a few hundred roundings.
ACCURACY = 1e-13
# This share of the mass within 1/ATOM floats marks a pole that is not integrable.
ATOM = 1e-3
# A bound on work, for densities that are rough everywhere.
MAX_PANELS = 8192

# Sixteen points an octave over the usual scales, and one an octave over the other floats.
_SCAN = 2.0 ** np.concatenate([np.arange(-1000, -48), np.arange(-48, 48, 1 / 16), range(48, 1000)])

# Lobatto's rule includes a panel's ends, so that a jump cannot hide next to one.
_POLYNOMIAL = Legendre.basis(7)
_ROOTS = np.concatenate([[-1.0], np.sort(_POLYNOMIAL.deriv().roots().real), [1.0]])
_NODES, _WEIGHTS = (_ROOTS + 1) / 2, 1 / (56 * _POLYNOMIAL(_ROOTS) ** 2)


class Integral:
    """A density on [0, ∞), scaled to have mass 1, and its CDF."""

    def __init__(self, density: Vectorised) -> None:
        self.density = density
        self.lower = _lower_mass(density)
        edges = _support(density, self.lower)
        self.edges = self._refine(edges[:-1], edges[1:])
        masses = self._mass(self.edges[:-1], self.edges[1:])
        self.below = np.cumsum(np.append(self.lower.value, masses))

    def cdf(self, t: Array) -> Array:
        """Return the share of the mass below t."""
        inside = np.clip(t, self.edges[0], self.edges[-1])
        panel = np.searchsorted(self.edges, inside, side="right") - 1
        mass = self.below[panel] + self._mass(self.edges[panel], inside)
        return np.where(t < self.lower.edge, self.lower(t), mass) / self.below[-1]

    def pdf(self, t: Array) -> Array:
        """Return the scaled density, which is 0 beyond the last of the mass."""
        f = self.density(np.clip(t, self.lower.edge, self.edges[-1]))
        f = np.where(t < self.lower.edge, self.lower.derivative(t), f)
        return np.where(t <= self.edges[-1], f / self.below[-1], 0.0)

    def _mass(self, left: Array, right: Array) -> Array:
        t = left[:, None] + (right - left)[:, None] * _NODES
        f = self.density(t)
        # A node may fall on a pole, which has no mass of its own.
        return (right - left) * (np.where(f < np.inf, np.maximum(f, 0.0), 0.0) @ _WEIGHTS)

    def _refine(self, left: Array, right: Array) -> Array:
        edges = [left, right]
        whole = self._mass(left, right)
        total = whole.sum()
        while 0 < left.size <= MAX_PANELS:
            middle = (left + right) / 2
            first, second = self._mass(left, middle), self._mass(middle, right)
            floats = (right - left) / (EPS * right)
            if (infinite := (floats < 1 / ATOM) & (whole > ATOM * total)).any():
                raise _not_integrable(self.density.name, middle[infinite][0])
            split = (np.abs(first + second - whole) > ACCURACY * whole + EPS * total) & (floats > 8)
            edges.append(middle[split])
            left = np.append(left[split], middle[split])
            right = np.append(middle[split], right[split])
            whole = np.append(first[split], second[split])
        return np.unique(np.concatenate(edges))


def _lower_mass(density: Vectorised) -> PowerLaw:
    """Return the integral of a density from 0, up to where its own values can be trusted."""
    weight = NODES * density.probe(NODES)
    lengths = rises(weight)
    body = NODES[np.where(lengths == lengths.max(), np.nan_to_num(weight), -np.inf).argmax()]
    law = density_at_zero(density, body, np.sqrt(EPS))
    if law.value and not law.power > ZERO:
        raise _not_integrable(density.name, law.edge)
    return replace(law, value=law.value / (law.power + law.bend * law.rate))


def _support(density: Vectorised, lower: PowerLaw) -> Array:
    """Return points that enclose the rest of the mass. Raise ValueError for a bad density."""
    t = np.append(lower.edge, _SCAN[lower.edge < _SCAN])
    name, f = density.name, density.probe(t)
    weight = np.where(np.isfinite(f), np.minimum(t * f, np.finfo(float).max), 0.0)
    usual = np.abs(np.log2(t)) <= 48
    negative = usual & (f < -ZERO * np.abs(f[weight.argmax()]) * (weight.max() > 0))
    if negative.any():
        at = np.flatnonzero(negative)[np.abs(np.log(t[negative])).argmin()]
        raise ValueError(f"{name} is negative: it is {f[at]:.6g} at t = {t[at]:.6g}")
    if weight.max() <= 0:
        if np.isnan(f[usual]).any():
            density.refuse_at(1.0 if np.isnan(f).all() else t[usual & np.isnan(f)][0])
        raise ValueError(f"{name} is 0 at every t tried; if its mass is narrow, use from_cdf")
    inside = (weight > NEGLIGIBLE * weight.max()) | (usual & np.isinf(f))
    first, last = np.flatnonzero(inside)[[0, -1]]
    for end, outer in [(first, max(first - 1, 0)), (last, min(last + 1, f.size - 1))]:
        abrupt = weight[end] > SLACK * weight.max() and (end > 0 or not lower.value)
        if abrupt and not usual[end] and (outer == end or f[outer] != 0):
            raise _not_integrable(name, t[end])
        if abrupt and np.isnan(f[outer]):
            density.refuse_at(t[outer])
    # Overflow just outside the mass is no fault.
    first -= first > 0 and np.isfinite(f[first - 1])
    last += last + 1 < f.size and np.isfinite(f[last + 1])
    return t[first : last + 1]


def _not_integrable(name: str, t: float) -> ValueError:
    hint = ". If it is a CDF, use from_cdf" if t > 2.0**48 else ""
    return ValueError(f"{name} has no finite integral: its mass still grows at t = {t:.6g}{hint}")
