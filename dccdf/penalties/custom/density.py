"""The density of a user's CDF: the one that is given, or else by differences."""

from dataclasses import replace

import numpy as np

from dccdf.penalties.checks import EPS, Array
from dccdf.penalties.custom.cdf_table import CdfTable, body_cells
from dccdf.penalties.custom.faults import SLACK
from dccdf.penalties.custom.functions import Vectorised
from dccdf.penalties.custom.noise import SAFETY
from dccdf.penalties.custom.power_law import PowerLaw
from dccdf.penalties.custom.scan import NODES
from dccdf.penalties.custom.tails import density_at_zero

# A given density f agrees with a slope that is worked out if |f − slope| ≤ AGREEMENT·slope.
AGREEMENT = 1e-2
# If F reaches 1 at t₁, a given density is used up to t₁·2^OVERSHOOT. Farther out, correct formulas
# overflow.
OVERSHOOT = 4

_STENCIL = np.arange(-2.0, 3.0)[:, None]
# From F on the stencil: the slopes ahead and behind, then the second differences ahead and behind.
_RULES = np.array(
    [[0, 0, -1.5, 2, -0.5], [0.5, -2, 1.5, 0, 0], [0, 0, 1, -2, 1], [1, -2, 1, 0, 0]], dtype=float
)


class Density:
    """The right derivative f of a tabulated CDF.

    ``lower`` is the law near 0 of F, or of t·f(t) if f is given. Both have the same power.
    It is read from the given f, unless the caller knows it already.
    """

    def __init__(self, table: CdfTable, given: Vectorised | None, lower: PowerLaw | None) -> None:
        self.table, self.given = table, given
        self.median = float(table.reaching(0.5))
        self.iqr = float(table.reaching(0.75) - table.reaching(0.25))
        self.log_t, self.steps = np.log(table.t), _relative_steps(table)
        self.lower, self.high = table.formula.lower, table.formula.high
        if given is not None:
            self._check(given)
            self.lower = lower or _with_value_at_zero(
                density_at_zero(given, self.median, table.formula.tolerance), given
            )
            # A density keeps its digits long after F has rounded to 1. One that still shows mass
            # there is a formula that no longer holds.
            beyond = self.high * 2.0 ** np.arange(1, OVERSHOOT + 1)
            self.high *= 2.0 ** np.cumprod(np.abs(beyond * given.probe(beyond)) <= SLACK).sum()

    def __call__(self, t: Array) -> Array:
        """Return f(t), for t in [0, ∞]."""
        inside = np.fmin(np.fmax(t.ravel(), self.lower.edge), self.high * (1 - 8 * EPS))
        if self.given is not None:
            # Stepping just past t makes it right-continuous.
            f, near_zero = self.given(inside * (1 + 4 * EPS)), self.lower.chord(t)
        else:
            # Most entries of a sparse point share the least value; one stencil serves them all.
            least = inside.min(initial=self.high)
            others = inside > least
            slopes = self._differences(np.concatenate([[least], inside[others]]))
            f, near_zero = np.full_like(inside, slopes[0]), self.lower.derivative(t)
            f[others] = slopes[1:]
        upper = self.table.formula.upper
        far_out = 0.0 if upper is None else -upper.derivative(t)
        f = np.where(t < self.high, np.maximum(f, 0.0).reshape(t.shape), far_out)
        return np.where(t < self.lower.edge, near_zero, f)

    def is_non_increasing(self) -> bool:
        """Whether f never rises: by F's chords, and by its own values where those are lost."""
        formula = self.table.formula
        f = self(NODES[(self.lower.edge <= NODES) & (formula.lower.edge > NODES)])
        rises = f > np.minimum.accumulate(f) * (1 + SAFETY * formula.tolerance)
        return self.lower.power <= 1 and not rises.any() and self.table.is_concave()

    def _differences(self, t: Array) -> Array:
        """Differentiate to second order from the right, or from the left if a kink lies ahead."""
        # scipy.differentiate takes 7 to 30 times as long, and every step of a solve comes here.
        # F bends within the distance to 0 or, in a narrow mode far from 0, within the mode's width.
        length = np.minimum(t, np.abs(t - self.median) + self.iqr)
        relative_step = np.interp(np.log(t), self.log_t, self.steps)
        step = relative_step * length
        F = self.table(np.abs(t + step * _STENCIL))
        ahead, behind, bend_ahead, bend_behind = _RULES @ (F - F[2])
        rounding = SAFETY * self.table.relative_error(t) * F[2]
        kink = (np.abs(bend_ahead) > 2 * np.abs(bend_behind) + rounding) & (t > 2 * step)
        return np.where(kink, behind, ahead) / step

    def _check(self, given: Vectorised) -> None:
        """Refuse a density that is not the CDF's slope."""
        t, _ = body_cells(self.table.t, self.table.F)
        t = t[(t > self.lower.edge) & (t < self.high)]
        f, slope = given(t), self._differences(t)
        wrong = ~np.isclose(f, slope, rtol=AGREEMENT, atol=0.0)
        # One or two points may sit on a jump or a pole.
        if wrong.sum() > 2:
            at = np.flatnonzero(wrong)[wrong.sum() // 2]
            raise ValueError(
                f"{given.name} is not the derivative of cdf: at t = {t[at]:.6g} it is "
                f"{f[at]:.6g}, but cdf has slope {slope[at]:.6g}"
            )


def _with_value_at_zero(law: PowerLaw, given: Vectorised) -> PowerLaw:
    """Return the law of t·f(t) with the f(0) that is given, if the values near 0 bear that out.

    They do if their own limit agrees with it, or if that is in doubt and they move towards it.
    A 0 proves nothing, since guards such as np.where(t > 0, f, 0) return it, and so does SciPy.
    """
    at_zero, near, farther = given.probe(law.edge * np.array([0.0, 1.0, 2.0]))
    if at_zero == np.inf and law.in_doubt and near > farther:
        power = float(1 + np.log2(farther / near))
        return replace(law, power=power, bend=0.0, in_doubt=False)
    growth = (farther - at_zero) / (near - at_zero)
    agrees = np.isclose(at_zero, law.chord(np.zeros(())), rtol=AGREEMENT, atol=0.0)
    if 0 < at_zero < np.inf and 1 < growth < np.inf and (agrees or law.in_doubt):
        return law.with_slope(at_zero, 2.0, growth)
    return law


def _relative_steps(table: CdfTable) -> Array:
    """Return the step h of the differences at each node, over the length L in which F bends.

    Relative to the slope, a difference has the rounding error error·L/h and the truncation error
    bending·(h/L)², where bending is about L²·F‴/F′. Their sum is least near h/L = ∛(error/bending).
    """
    error = table.relative_error(table.t)
    power = np.gradient(np.log(table.F), np.log(table.t))
    # For F = t^power, bending is about |power − 1|, so a line would get a long step, which may
    # cross a kink. The bound keeps h/L below ∛(error²/rounding): the usual ∛rounding where F has
    # all its digits, and more only where its error is above that of the body.
    bending = np.maximum(np.fmin(np.abs(power - 1), 1.0), table.rounding / error)
    # The stencil reaches two steps to the left, and must not pass 0.
    return np.minimum(np.cbrt(error / bending), 1.0) / 2
