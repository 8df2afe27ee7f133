"""Continue a user's function by powers of t, where its own values cannot be trusted.

Towards 0 and ∞ a formula cancels, underflows or overflows, and at last the floats run out.
"""

import numpy as np

from dccdf.penalties.checks import EPS, Array
from dccdf.penalties.custom.faults import ZERO
from dccdf.penalties.custom.functions import Vectorised
from dccdf.penalties.custom.noise import SAFETY, Function, measure_noise
from dccdf.penalties.custom.power_law import PowerLaw, chord_powers, leading_power
from dccdf.penalties.custom.scan import NODES, SATURATED, TREND

# An absolute error that every value is taken to have, so that F is not followed below about 1e-52.
NEGLIGIBLE = 1e-60
# A power p of t is steady if |Δp| < STEADY·|p| from one cell to the next.
STEADY = 0.1

# The last trusted cell is cut into this many parts, at most twice, if it hides where trust ends.
_PARTS = 16
# This factor moves a node off the round numbers, where people put poles and narrow modes.
_ASIDE = np.exp(0.01)


def relative_errors(function: Function, t: Array, values: Array, floor: float) -> Array:
    """Return the error of each value over its size. It is 0 for a zero, and NaN for no number."""
    errors = np.where(np.isfinite(values), 0.0, np.nan)
    sized = np.isfinite(values) & (values != 0)
    errors[sized] = floor / np.abs(values[sized])
    measured = sized & (errors < 1)
    noise = measure_noise(function, _ASIDE * t[measured], values[measured], t[measured])
    errors[measured] += noise / np.abs(values[measured])
    return errors


def lower_tail(
    function: Function, t: Array, values: Array, errors: Array, tolerance: float, floor: float
) -> PowerLaw | None:
    """Return how a function leaves 0, from the least t down to which its errors are tolerable.

    The last node is taken on trust. Return None if the function has no value at some t that no
    power of t accounts for.
    """
    first = _first_trusted(values, errors, tolerance)
    if first and _is_cut_off(t[first:], values[first:], abs(values[first - 1])):
        # The last value before an underflow may have few digits.
        return _law_below(function, t[first + 1 :], values[first + 1 :], errors[first + 1 :])
    if first and np.isnan(values[first - 1]):
        return None
    for _ in range(2):
        is_near_the_end = errors[first] > tolerance / _PARTS
        is_immaterial = abs(values[first]) < EPS**2 * values[-1]
        if not first or is_near_the_end or is_immaterial:
            return _law_below(function, t[first:], values[first:], errors[first:])
        finer = t[first - 1] * (t[first] / t[first - 1]) ** (np.arange(1, _PARTS) / _PARTS)
        found = function(finer)
        t, values = np.insert(t, first, finer), np.insert(values, first, found)
        errors = np.insert(errors, first, relative_errors(function, finer, found, floor))
        first = _first_trusted(values, errors, tolerance)
    # What still falls this steeply over so short a cell is no power, but has come to 0.
    if abs(values[first - 1]) <= abs(values[first]) / _PARTS**2:
        return PowerLaw(float(t[first - 1]), 0.0, np.inf)
    return _law_below(function, t[first:], values[first:], errors[first:])


def density_at_zero(density: Vectorised, body: float, tolerance: float) -> PowerLaw:
    """Return how t·f(t) leaves 0, going down from a point in the body of the distribution."""

    def weight(t: Array) -> Array:
        return t * density.probe(t)

    t = _ASIDE * NODES
    t = np.append(t[t < body], body)
    values = weight(t)
    floor = NEGLIGIBLE * np.nan_to_num(values[-1], posinf=0.0)
    errors = relative_errors(weight, t, values, floor)
    law = lower_tail(weight, t, values, errors, tolerance, floor)
    if law is None:
        density.refuse_at(t[:-1][np.isnan(values[:-1])][-1])
    return law


def upper_tail(t: Array, F: Array, errors: Array, tolerance: float) -> PowerLaw | None:
    """Return 1 − F beyond its last trusted value, if F has not reached 1 but is a power there.

    The nodes run from the body to where F stops.
    """
    t, rest, noise = t[::-1], np.where(F >= SATURATED, 0.0, 1 - F)[::-1], (errors * F)[::-1]
    # Plain rounding is no reason to distrust 1 − F, however small that is.
    errors = np.where(noise <= SAFETY * tolerance**2, 0.0, noise / rest)
    last = _first_trusted(rest, errors, tolerance)
    beyond = rest[last - 1] if last else 0.0
    is_noisy = last and errors[last - 1] > tolerance and _is_steady(t[last:], rest[last:])
    if rest[last] <= ZERO or not (is_noisy or _is_cut_off(t[last:], rest[last:], beyond)):
        return None
    power = chord_powers(t[last : last + 2], rest[last : last + 2])[0]
    return PowerLaw(float(t[last]), float(rest[last]), float(power)) if power < 0 else None


def _law_below(function: Function, t: Array, values: Array, errors: Array) -> PowerLaw:
    """Return the power of t that continues a function below the first of its trusted nodes."""
    if values[0] <= 0 or t.size == 1:
        return PowerLaw(float(t[0]), max(float(values[0]), 0.0), np.inf)
    # The power is read over three cells. Each is at most an octave, at most doubles the function,
    # and is a small part of the way to the last node.
    (power,) = chord_powers(t[:2], values[:2])
    octaves = min(1 / np.fmax(power, 1.0), (np.log2(t[-1]) - np.log2(t[0])) / _PARTS)
    nodes = t[0] * 2.0 ** (octaves * np.arange(4))
    return leading_power(nodes, function(nodes), errors[:2].max())


def _first_trusted(values: Array, errors: Array, tolerance: float) -> int:
    """Return the outermost node that is not 0, and has only tolerable errors inside it."""
    untrusted = np.flatnonzero(~(errors[:-1] <= tolerance))
    first = untrusted[-1] + 1 if untrusted.size else 0
    return int(first + np.append(values[first:-1] != 0, True).argmax())


def _is_steady(t: Array, values: Array) -> bool:
    """Whether the first two cells show the same power of t."""
    powers = chord_powers(t[:3], values[:3])
    return powers.size == 2 and bool(abs(powers[1] - powers[0]) < STEADY * abs(powers[0]))


def _is_cut_off(t: Array, values: Array, beyond: float) -> bool:
    """Whether a power of t ends far out in 0 or NaN, as only underflow and overflow make it."""
    return not beyond > 0 and t.size > TREND and _is_steady(t, values)
