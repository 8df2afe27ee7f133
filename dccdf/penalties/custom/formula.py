"""A user's CDF where its values can be trusted, and what stands for it elsewhere."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from dccdf.penalties.checks import EPS, Array
from dccdf.penalties.custom.faults import SLACK, ZERO, check_monotone, dies_away, jump_error
from dccdf.penalties.custom.functions import Vectorised
from dccdf.penalties.custom.noise import SAFETY
from dccdf.penalties.custom.power_law import PowerLaw
from dccdf.penalties.custom.scan import anchor, first_stop, scan, summit
from dccdf.penalties.custom.tails import (
    NEGLIGIBLE,
    lower_tail,
    relative_errors,
    upper_tail,
)


@dataclass(frozen=True, eq=False)
class Formula:
    """A CDF on all of [0, ∞], which calls the user's function from ``lower.edge`` to ``high`` only.

    ``offset`` is the function's value at 0, which is taken off. Below that range F is ``lower``.
    Above it 1 − F is ``upper``, or F has reached 1 and is constant. ``errors`` are the relative
    errors of F at the nodes ``t``, and ``tolerance`` is the most that was trusted.
    """

    function: Vectorised
    offset: float
    lower: PowerLaw
    high: float
    upper: PowerLaw | None
    t: Array
    errors: Array
    tolerance: float

    def __call__(self, t: Array) -> Array:
        """Return F(t), which may leave [0, 1] by its error."""
        low = self.lower.edge
        F = self.function(np.asarray(np.fmin(np.fmax(t, low), self.high))) - self.offset
        F = np.where(t < low, self.lower(t), F)
        return F if self.upper is None else np.where(t > self.high, 1 - self.upper(t), F)

    def passes_one(self) -> bool:
        """Whether the user's function still has a slope where it reaches 1, and goes on rising."""
        step = np.sqrt(SLACK)
        at, near, far = self.function.probe(self.high * np.array([1, 1 + step, 2]))
        # Over this step a slope of order 1 rises by more than SLACK, and a tangent does not.
        is_steep = near > max(at, 1.0) + SLACK
        # A gentle slope takes longer to show. Unlike a tangent, it rises about as fast at first.
        is_gentle = far > max(at, 1.0) + SLACK and (near - at) / step > (far - at) / 2
        return bool(is_steep or is_gentle)


def read_formula(cdf: Vectorised) -> Formula:
    """Find where a CDF can be trusted. Raise ValueError if it does not run from 0 to 1."""
    scanned, values = scan(cdf)
    offset = _value_at_zero(cdf, scanned, values)
    start = anchor(values)
    end = start + first_stop(values[start:]) + 1
    t, F = scanned[:end], values[:end] - offset

    def probe(t: Array) -> Array:
        return cdf.probe(t) - offset

    # The offset may be no shift of F but a guard, as in F(np.maximum(t, 1e-13)). Taking it off
    # then makes every other value wrong by that much, so it counts as an error.
    floor = abs(offset) + NEGLIGIBLE
    errors = relative_errors(probe, t, F, floor)
    centre, rounding = _centre(F[start:], errors[start:], floor)
    centre += start
    # A value is trusted while it has half as many digits as the one at the centre.
    tolerance = float(np.sqrt(rounding))

    upper = upper_tail(t[centre:], F[centre:], errors[centre:], rounding)
    high, top = (upper.edge, 1.0) if upper else summit(cdf, t[start:], values[start:end])
    if upper and upper.value > SLACK and not np.isfinite(F[-1]):
        # Values that end short of 1 on the nodes may yet reach it between two of them.
        peak, height = summit(cdf, t[start:], values[start:end])
        if abs(height - 1) <= SLACK:
            upper, high, top = None, peak, height
    is_density = not upper and _is_density(values[start:], end - start)
    if high == t[0] or not abs(top - 1) <= SLACK or is_density:
        _refuse(cdf, scanned[start:], values[start:], top)
    if t[centre] > high:
        # F passes both its median and 1 within one octave.
        centre = int(np.searchsorted(t, high))
        t, F, errors = np.append(t[:centre], high), np.append(F[:centre], top), errors[: centre + 1]

    below = slice(centre + 1)
    lower = lower_tail(probe, t[below], F[below], errors[below], tolerance, floor)
    if lower is None:
        cdf.refuse_at(t[below][np.isnan(F[below])][-1])
    if lower.value > SLACK and not lower.power > ZERO:
        raise jump_error(cdf.name, 0.0)

    # Errors only grow away from the centre, even where a node on a stair shows none.
    errors = np.where(t < high, np.fmax(errors, 0.0), 0.0)
    errors[:centre] = np.maximum.accumulate(errors[:centre][::-1])[::-1]
    errors[centre:] = np.maximum.accumulate(errors[centre:])
    kept = t > lower.edge
    t, errors = np.append(lower.edge, t[kept]), np.append(lower.error, errors[kept])
    return Formula(cdf, offset, lower, high, upper, t, errors, tolerance)


def _centre(F: Array, errors: Array, floor: float) -> tuple[int, float]:
    """Return the centre, from which both tails are followed outwards, and its relative error.

    It is the first node past the median that is about as exact as any.
    """
    median = int(np.append(F[:-1] >= 0.5, True).argmax())
    # Rounding turns a function that has lost its digits into a staircase. A node that shows no
    # noise above the floor may be on one flat stair, so it is no evidence of exactness.
    measured = np.where(errors > 2 * floor / F, errors, np.inf)[median:]
    least = max(measured.min() if np.isfinite(measured).any() else floor, EPS)
    return median + int(np.argmax(measured <= SAFETY * least)), float(least)


def _value_at_zero(cdf: Vectorised, t: Array, F: Array) -> float:
    """Return F(0), which is 0 by definition if the function has no value there."""
    (value,) = cdf.probe(np.zeros(1))
    if not np.isfinite(value):
        return 0.0
    if abs(value) > SLACK:
        # A fall is the plainer fault, since it marks a density.
        t, F = np.append(0.0, t[~np.isnan(F)]), np.append(value, F[~np.isnan(F)])
        if dies_away(F):
            check_monotone(cdf.name, t, F)
        raise ValueError(
            f"{cdf.name} must have F(0) = 0, but it is {value:.6g} at t = 0. "
            "For a distribution with mass below 0, use folded. "
            "Otherwise subtract F(0), and divide by what is left of the limit"
        )
    return float(value)


def _is_density(values: Array, end: int) -> bool:
    """Whether a function passes 1 where its rise ends, only to die away."""
    # What it does farther out may be noise, as where a tail cancels.
    passes_one = (values[: end + 1] > 1 + SLACK).any()
    return bool(passes_one) and dies_away(values[~np.isnan(values)])


def _refuse(cdf: Vectorised, t: Array, F: Array, top: float) -> NoReturn:
    """Raise the error for a function that does not rise to 1."""
    defined = int(np.append(np.isnan(F), True).argmax())
    if not defined:
        cdf.refuse_at(1.0, remark="")
    check_monotone(cdf.name, t[:defined], F[:defined])
    if top >= 1 - SLACK:
        raise jump_error(cdf.name, 0.0)
    shortfall = f"never reaches 1: it is {top:.6g} at most"
    if defined < t.size:
        cdf.refuse_at(
            t[defined],
            f", and before that it {shortfall}. It must rise to 1 without jumps while it has "
            "values. Look for an overflow, a missing guard outside the support, or a table that "
            "has steps or stops short of 1",
        )
    raise ValueError(
        f"{cdf.name} {shortfall}. Divide it by its limit, and multiply the penalty by that instead"
    )
