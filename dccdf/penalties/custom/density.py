"""The density of a user's CDF: by differences if none is given, and its limit at 0."""

import numpy as np

from dccdf.penalties.checks import EPS, Array
from dccdf.penalties.custom.cdf_table import LEADING, OVERSHOOT, SAFETY, CdfTable, jump_error
from dccdf.penalties.custom.functions import Vectorised

# F ~ t^power near 0. A power this close to 1 is 1, with a finite, positive f(0).
POWER_TOLERANCE = 1e-3
# A given density may differ from the CDF's slope by this much, which allows for the differences.
AGREEMENT = 1e-2

_CHECKED = np.linspace(0.02, 0.98, 25)
_STENCIL = np.arange(-2.0, 3.0)[:, None]
# From F on the stencil: the slopes ahead and behind, then the second differences ahead and behind.
_RULES = np.array(
    [[0, 0, -1.5, 2, -0.5], [0.5, -2, 1.5, 0, 0], [0, 0, 1, -2, 1], [1, -2, 1, 0, 0]], dtype=float
)


class Density:
    """The right derivative f of a tabulated CDF."""

    def __init__(self, table: CdfTable, given: Vectorised | None) -> None:
        self.table, self.given = table, given
        self.median = table.reaching(0.5)
        self.iqr = table.reaching(0.75) - table.reaching(0.25)
        self.near = table.reaching(0.1)

        low = table.reaching(np.sqrt(table.rounding) if table.cancels else LEADING)
        before, after = table(np.array([low / 2, low]))
        power = float(np.log2(after / before))
        self.power = 1.0 if abs(power - 1) < POWER_TOLERANCE else power
        # Below `low`, f is taken to be its leading power of t.
        if self.power > 1:
            low = float(table.t[table.F < LEADING].max(initial=table.t[0]))
        elif self.power == 1 and table.cancels:
            low = self.near * LEADING
        self.low = low
        # A step in proportion to t would drown in errors that do not shrink with t. It stays
        # constant if F is smooth at 0; otherwise it balances them against F's bending.
        smooth = self.power == 1 or self.power > 2 - POWER_TOLERANCE
        self.widening = 0.0 if not table.cancels else 1.0 if smooth else self.power / 3

        self.high = float(table.t[-1])
        if given is not None:
            # A density keeps its digits long after F has rounded to 1.
            beyond = self.high * 2.0 ** np.arange(1, OVERSHOOT + 1)
            self.high *= 2.0 ** np.cumprod(np.isfinite(given.probe(beyond))).sum()
        self._check()

    def __call__(self, t: Array) -> Array:
        """Return f(t), for t in [0, ∞]."""
        inside = np.fmin(np.fmax(t.ravel(), self.low), self.high)
        if self.given is not None:
            # Stepping just past t makes it right-continuous.
            f = self.given(inside * (1 + 4 * EPS))
        else:
            # Most entries of a sparse point share the least value; one stencil serves them all.
            least = inside.min(initial=self.high)
            others = inside > least
            slopes = self._differences(np.concatenate([[least], inside[others]]))
            f = np.full_like(inside, slopes[0])
            f[others] = slopes[1:]
        f = np.where(t < self.high, np.maximum(f, 0.0).reshape(t.shape), 0.0)
        if self.power == 1:
            return f
        return f * np.minimum(t / self.low, 1.0) ** (self.power - 1)

    def _differences(self, t: Array) -> Array:
        """Differentiate to second order from the right, or from the left if a kink lies ahead."""
        # scipy.differentiate takes 7 to 30 times as long, and every step of a solve comes here.
        length = np.minimum(t, np.abs(t - self.median) + self.iqr)
        if self.widening:
            length = length * np.maximum(self.near / t, 1.0) ** self.widening
        step = np.cbrt(self.table.rounding) / 2 * length
        F = self.table(np.abs(t + step * _STENCIL))
        ahead, behind, bend_ahead, bend_behind = _RULES @ (F - F[2])
        rounding = SAFETY * self.table.rounding * (1.0 if self.widening else F[2])
        kink = (np.abs(bend_ahead) > 2 * np.abs(bend_behind) + rounding) & (t > 2 * step)
        return np.where(kink, behind, ahead) / step

    def _check(self) -> None:
        """Refuse a CDF that rises in small steps, and a density that is not its slope."""
        cells = np.searchsorted(self.table.F[1:-1], _CHECKED) + 1
        t = (self.table.t[cells - 1] + self.table.t[cells]) / 2
        slope = self._differences(t)
        if np.mean(slope <= 0) > 0.5:
            raise jump_error("cdf", self.median)
        if self.given is not None:
            f = self.given(t)
            wrong = ~np.isclose(f, slope, rtol=AGREEMENT, atol=0.0)
            # One or two points may sit on a jump or a pole.
            if wrong.sum() > 2:
                at = np.flatnonzero(wrong)[wrong.sum() // 2]
                raise ValueError(
                    f"pdf is not the derivative of cdf: at t = {t[at]:.6g} it is {f[at]:.6g}, "
                    f"but cdf has slope {slope[at]:.6g}"
                )
