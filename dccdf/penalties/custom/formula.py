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
        # A step of √SLACK rises by more than SLACK along a slope, but not along a tangent.
        at, past = self.function.probe(self.high * np.array([1, 1 + np.sqrt(SLACK)]))
        return bool(past > max(at, 1.0) + SLACK)


def read_formula(cdf: Vectorised) -> Formula:
    """Find where a CDF can be trusted. Raise ValueError if it does not run from 0 to 1."""
    scanned, values = scan(cdf)
    offset = _value_at_zero(cdf, scanned, values)
    start = anchor(values)
    end = start + first_stop(values[start:]) + 1
    t, F = scanned[:end], values[:end] - offset

    def probe(t: Array) -> Array:
        return cdf.probe(t) - offset

    # An offset may be a guard against t = 0 rather than a shift, so it counts as an error too.
    floor = abs(offset) + NEGLIGIBLE
    errors = relative_errors(probe, t, F, floor)
    centre, tolerance = _centre(F[start:], errors[start:], floor)
    centre += start

    upper = upper_tail(t[centre:], F[centre:], errors[centre:], tolerance)
    high, top = (upper.edge, 1.0) if upper else summit(cdf, t[start:], values[start:end])
    if high == t[0] or not abs(top - 1) <= SLACK or _is_density(values[start:]):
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

    # Errors only grow away from the centre, even where a stair has hidden them.
    errors = np.where(t < high, np.fmax(errors, 0.0), 0.0)
    errors[:centre] = np.maximum.accumulate(errors[:centre][::-1])[::-1]
    errors[centre:] = np.maximum.accumulate(errors[centre:])
    kept = t > lower.edge
    t, errors = np.append(lower.edge, t[kept]), np.append(lower.error, errors[kept])
    return Formula(cdf, offset, lower, high, upper, t, errors, tolerance)


def _centre(F: Array, errors: Array, floor: float) -> tuple[int, float]:
    """Return the node from which trust spreads, and the relative error at which it ends.

    The node is the first past the median that is about as exact as any. Values are trusted while
    they have half of its digits.
    """
    median = int(np.append(F[:-1] >= 0.5, True).argmax())
    # A node that shows no noise at all may be on a stair.
    measured = np.where(errors > 2 * floor / F, errors, np.inf)[median:]
    least = max(measured.min(), EPS) if np.isfinite(measured).any() else EPS
    return median + int(np.argmax(measured <= SAFETY * least)), float(np.sqrt(least))


def _value_at_zero(cdf: Vectorised, t: Array, F: Array) -> float:
    """Return F(0), which is 0 by definition if the function has no value there."""
    (value,) = cdf.probe(np.zeros(1))
    if not np.isfinite(value):
        return 0.0
    if abs(value) > ZERO:
        # A fall is the plainer fault, since it marks a density.
        t, F = np.append(0.0, t[~np.isnan(F)]), np.append(value, F[~np.isnan(F)])
        if dies_away(F):
            check_monotone(cdf.name, t, F)
        raise ValueError(
            f"{cdf.name} must have F(0) = 0, but it is {value:.6g} at t = 0. "
            "For a distribution with mass below 0, use folded"
        )
    return float(value)


def _is_density(values: Array) -> bool:
    """Whether a function passes 1 only to die away."""
    values = values[~np.isnan(values)]
    return values.max() > 1 + SLACK and dies_away(values)


def _refuse(cdf: Vectorised, t: Array, F: Array, top: float) -> NoReturn:
    """Raise the error for a function that does not rise to 1."""
    defined = int(np.append(np.isnan(F), True).argmax())
    if not defined:
        cdf.refuse_at(1.0)
    check_monotone(cdf.name, t[:defined], F[:defined])
    if top >= 1 - SLACK:
        raise jump_error(cdf.name, 0.0)
    shortfall = (
        f"never reaches 1: it is {top:.6g} at most. "
        "Divide it by its limit, and multiply the penalty by that instead"
    )
    if defined < t.size:
        cdf.refuse_at(t[defined], f", and before that it {shortfall}")
    raise ValueError(f"{cdf.name} {shortfall}")
