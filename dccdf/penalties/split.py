"""A split F = G − H: the convex part G, and the slope of the subtracted part H."""

from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf.cvxpy_api import exact_power
from dccdf.penalties.checks import Array
from dccdf.penalties.density_table import MARGIN, Distribution, tabulate_density

# The power with which f leaves 0 is read between these quantiles: deep enough to be the limit,
# yet clear of the errors in a density found by differences.
_ONSET = np.array([1e-7, 1e-6])
# Above this power a quadratic G, which solvers prefer, is only a few times steeper.
_NEARLY_LINEAR = 0.95


@dataclass(frozen=True)
class ConvexPart:
    """G(t) = slope·t + gain·t^power + Σ height·(t − corner)₊, over the pairs in ``hinges``.

    G′ rises at least as fast as f everywhere, which makes H = G − F convex.
    """

    slope: float = 0.0
    gain: float = 0.0
    power: float = 2.0
    hinges: tuple[tuple[float, float], ...] = ()

    def __call__(self, t: Array) -> Array:
        """Return G(t)."""
        value = self.slope * t + (self.gain * t**self.power if self.gain else 0.0)
        return value + sum(height * np.maximum(t - corner, 0.0) for height, corner in self.hinges)

    def derivative(self, t: Array) -> Array:
        """Return the right derivative of G."""
        value = self.slope + self.gain * self.power * t ** (self.power - 1)
        return value + sum(height * (t >= corner) for height, corner in self.hinges)

    def expression(self, t: cp.Expression) -> cp.Expression:
        """Return G(t) in CVXPY's own atoms, for a t that is convex and nonnegative."""
        terms = [self.slope * t] if self.slope else []
        if self.gain:
            # With the gain inside the power, the cones have the size 1 at the penalty's scale.
            terms.append(exact_power(self.gain ** (1 / self.power) * t, self.power))
        terms += [height * cp.pos(t - corner) for height, corner in self.hinges]
        return reduce(add, terms)


def subtracted_slope(penalty: Any, t: Array) -> Array:
    """Return H′(t) = G′(t) − f(t), from the right, for t ≥ 0 and a finite f(0)."""
    density = penalty.pdf(t) if penalty.is_concave else tabulate_density(penalty).density(t)
    return np.maximum(penalty._convex_part().derivative(t) - density, 0.0)


@lru_cache(maxsize=64)
def derive_convex_part(penalty: Distribution, is_concave: bool) -> ConvexPart:
    """Find a G for any F, from its density. Raise ValueError if there is none."""
    start = float(penalty.pdf(0.0))
    slope = start if np.isfinite(start) else 0.0
    if is_concave:
        return ConvexPart(slope)
    table = tabulate_density(penalty)
    if table.has_pole:
        raise ValueError(
            f"{penalty!r} is no difference of convex functions: its density has a pole at "
            f"t = {table.t[table.f.argmax()]:.6g}. Use surrogate='tight'"
        )
    onset = _onset(penalty, start)
    gain = MARGIN * table.slopes(onset).max() / (1 + onset)
    heights = table.f[table.jumps] - table.f[table.jumps - 1]
    hinges = tuple(zip(heights.tolist(), table.t[table.jumps].tolist(), strict=True))
    return ConvexPart(slope, float(gain), round(1 + onset, 2), hinges)


def _onset(penalty: Distribution, start: float) -> float:
    """Return q < 1 if f rises from 0 like t^q, which no quadratic G can follow; or else 1."""
    t = penalty.ppf(_ONSET)
    with np.errstate(all="ignore"):
        rise = penalty.pdf(t) - start
        (power,) = np.diff(np.log(rise)) / np.diff(np.log(t))
    starts_at_zero = t[1] > 2 * t[0]  # else both quantiles are at the end of a dead zone
    is_above_rounding = rise[0] > _ONSET[1] * start
    if not (0 < power < _NEARLY_LINEAR and starts_at_zero and is_above_rounding):
        return 1.0
    # CVXPY writes a power with a small denominator exactly, and with few cones.
    return max(round(float(power), 2), 0.01)
