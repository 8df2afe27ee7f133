"""The CDF of a user's density, by adaptive quadrature.

SciPy's tanhsinh loses digits at a kink or a jump, and its quad_vec is often 100 times slower.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import Legendre

from dccdf.penalties.checks import EPS, Array
from dccdf.penalties.custom.faults import GUARD, SLACK, ZERO
from dccdf.penalties.custom.functions import Vectorised
from dccdf.penalties.custom.power_law import PowerLaw
from dccdf.penalties.custom.scan import NODES, USUAL, rises
from dccdf.penalties.custom.tails import NEGLIGIBLE, density_at_zero

# A panel is halved until that changes its mass by less than ACCURACY·mass, or about 450 roundings.
ACCURACY = 1e-13
# A panel with fewer than 1/ATOM floats in it, and more than ATOM times the whole mass, holds a pole
# that is not integrable. Under 1/√|t − 1|, so few floats hold only 1e-6 of the mass.
ATOM = 1e-3
# A bound on work, for densities that are rough everywhere.
MAX_PANELS = 8192

# Sixteen points an octave over the usual scales, and one an octave over the other floats. These are
# more than the NODES, since a CDF shows the mass between two points and a density does not.
_SCAN = 2.0 ** np.union1d(np.arange(-1000, 1000), np.arange(-USUAL, USUAL, 1 / 16))

# Lobatto's rule includes a panel's ends, so that a jump cannot hide next to one.
_POLYNOMIAL = Legendre.basis(7)
_ROOTS = np.concatenate([[-1.0], np.sort(_POLYNOMIAL.deriv().roots().real), [1.0]])
_NODES, _WEIGHTS = (_ROOTS + 1) / 2, 1 / (56 * _POLYNOMIAL(_ROOTS) ** 2)


class Integral:
    """A density on [0, ∞), scaled to have mass 1, and its CDF."""

    def __init__(self, density: Vectorised) -> None:
        self.density = density
        self._near_zero = _near_zero(density)
        self.lower = self._near_zero.integral()
        edges = _support(density, self.lower)
        self.edges = self._refine(edges[:-1], edges[1:])
        masses = self._mass(self.edges[:-1], self.edges[1:])
        self.below = np.cumsum(np.append(self.lower.value, masses))

    @property
    def near_zero(self) -> PowerLaw:
        """The law of t·f(t) near 0, for the scaled density f."""
        return replace(self._near_zero, value=self._near_zero.value / self.below[-1])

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


def _near_zero(density: Vectorised) -> PowerLaw:
    """Return the law of t·f(t), up to where the density's own values can be trusted."""
    weight = NODES * density.probe(NODES)
    lengths = rises(weight)
    body = NODES[np.where(lengths == lengths.max(), np.nan_to_num(weight), -np.inf).argmax()]
    law = density_at_zero(density, body, np.sqrt(EPS))
    if law.value and not law.power > ZERO:
        raise _not_integrable(density.name, law.edge)
    return law


def _support(density: Vectorised, lower: PowerLaw) -> Array:
    """Return points that enclose the rest of the mass. Raise ValueError for a bad density."""
    t = np.append(lower.edge, _SCAN[lower.edge < _SCAN])
    name, f = density.name, density.probe(t)
    # t·f(t) is the mass per unit of log t. Its peak is of the order of the whole mass.
    mass = np.where(np.isfinite(f), np.minimum(t * f, np.finfo(float).max), 0.0)
    peak = mass.max()
    # Beyond the usual scales, a value that is negative, infinite or NaN is put down to overflow.
    is_usual = np.abs(np.log2(t)) <= USUAL
    rounding = ZERO * f[mass.argmax()] if peak > 0 else 0.0
    negative = is_usual & (f < -rounding)
    if negative.any():
        at = np.flatnonzero(negative)[np.abs(np.log(t[negative])).argmin()]
        raise ValueError(f"{name} is negative: it is {f[at]:.6g} at t = {t[at]:.6g}{GUARD}")
    if peak <= 0:
        if np.isnan(f[is_usual]).any():
            density.refuse_at(1.0 if np.isnan(f).all() else t[is_usual & np.isnan(f)][0])
        raise ValueError(f"{name} is 0 at every t tried; if its mass is narrow, use from_cdf")
    has_mass = (mass > NEGLIGIBLE * peak) | (is_usual & np.isinf(f))
    first, last = np.flatnonzero(has_mass)[[0, -1]]
    # The point just beyond each end, or the end itself if the scan has none.
    before, after = max(first - 1, 0), min(last + 1, f.size - 1)
    # The mass goes on below the first point of the scan if the law near 0 has any.
    ends = [(last, after)] if first == 0 and lower.value else [(first, before), (last, after)]
    for end, beyond in ends:
        # The mass must either have faded away at an end, or stop because f is 0 beyond it.
        has_faded = mass[end] <= SLACK * peak
        stops = beyond != end and f[beyond] == 0
        if has_faded or stops:
            continue
        if not is_usual[end]:
            raise _not_integrable(name, t[end])
        if np.isnan(f[beyond]):
            density.refuse_at(t[beyond])
    # Each end takes in the point beyond it, unless f has overflowed there.
    first = before if np.isfinite(f[before]) else first
    last = after if np.isfinite(f[after]) else last
    return t[first : last + 1]


def _not_integrable(name: str, t: float) -> ValueError:
    hint = ". If it is a CDF, use from_cdf" if t > 2.0**USUAL else ""
    return ValueError(f"{name} has no finite integral: its mass still grows at t = {t:.6g}{hint}")
