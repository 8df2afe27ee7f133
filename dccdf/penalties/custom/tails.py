"""Continue a user's function by powers of t, where its own values cannot be trusted.

Towards 0 and ∞ a formula cancels, underflows or overflows, and at last the floats run out.
For either tail, the arrays here run from the far end of the tail to the body of the distribution.
The *edge* is the first node from which every value up to the body can be trusted.
"""

from dataclasses import replace

import numpy as np

from dccdf.penalties.checks import EPS, Array
from dccdf.penalties.custom.faults import ZERO
from dccdf.penalties.custom.functions import Vectorised
from dccdf.penalties.custom.noise import SAFETY, Function, measure_noise
from dccdf.penalties.custom.power_law import PowerLaw, chord_powers, leading_power
from dccdf.penalties.custom.scan import NODES, SATURATED, TREND

# A mass that counts for nothing, where the whole mass is 1. It is added to the error of every
# value, so that F is not followed below NEGLIGIBLE/√ε, or about 1e-52.
NEGLIGIBLE = 1e-60
# A power p of t is steady if |Δp| < STEADY·|p| from one cell to the next.
STEADY = 0.1

# The number of parts into which the cell below the edge is cut, to find the edge more closely.
_PARTS = 16
# Noise is measured at _ASIDE·t and not at a node t, since people put poles and narrow modes at
# round numbers such as the nodes.
_ASIDE = np.exp(0.01)


def relative_errors(function: Function, t: Array, values: Array, floor: float) -> Array:
    """Return (floor + noise)/|value| at each t. It is 0 for a zero, and NaN for no number."""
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
    """Return how a function leaves 0. Its last value is of order 1, and is taken on trust.

    The result depends on what lies just below the edge:

    - 0 or NaN, where the values above the edge follow c·t^p: an underflow, so c·t^p is continued.
    - Any other NaN: a fault, for which the result is None.
    - A sheer drop: the support begins there, and the function is 0 below it.
    - Values with too few digits, or no more nodes: the law that the values above the edge show.
    """
    edge = _edge(values, errors, tolerance)
    if edge and _is_cut_off(t[edge:], values[edge:], abs(values[edge - 1])):
        # The last value before an underflow may have few digits.
        return _law_below(function, t[edge + 1 :], values[edge + 1 :], errors[edge + 1 :])
    if edge and np.isnan(values[edge - 1]):
        return None
    # Much may happen within the cell below the edge, so it is cut, and then one of its parts.
    for _ in range(2):
        # An error that is near the tolerance already shows that the digits do run out here.
        is_last_good_value = errors[edge] > tolerance / _PARTS
        # A mass below ε² is lost in any sum with the body, even after a square root.
        is_massless = abs(values[edge]) < EPS**2 * values[-1]
        if not edge or is_last_good_value or is_massless:
            return _law_below(function, t[edge:], values[edge:], errors[edge:])
        finer = t[edge - 1] * (t[edge] / t[edge - 1]) ** (np.arange(1, _PARTS) / _PARTS)
        found = function(finer)
        t, values = np.insert(t, edge, finer), np.insert(values, edge, found)
        errors = np.insert(errors, edge, relative_errors(function, finer, found, floor))
        edge = _edge(values, errors, tolerance)
    # The cell is now 1/256 of an octave. To drop 256-fold across it, a power must exceed 2000.
    if abs(values[edge - 1]) <= abs(values[edge]) / _PARTS**2:
        return PowerLaw(float(t[edge - 1]), 0.0, np.inf)
    return _law_below(function, t[edge:], values[edge:], errors[edge:])


def density_at_zero(density: Vectorised, body: float, tolerance: float) -> PowerLaw:
    """Return how t·f(t) leaves 0, going down from a point in the body of the distribution."""
    # t·f(t) is the mass per unit of log t. In the body it is of the order of the whole mass.
    (whole,) = body * density.probe(np.array([body]))
    whole = whole if 0 < whole < np.inf else 1.0

    def mass(t: Array) -> Array:
        return t * density.probe(t) / whole

    t = _ASIDE * NODES
    t = np.append(t[t < body], body)
    values = mass(t)
    errors = relative_errors(mass, t, values, NEGLIGIBLE)
    law = lower_tail(mass, t, values, errors, tolerance, NEGLIGIBLE)
    if law is None:
        density.refuse_at(t[:-1][np.isnan(values[:-1])][-1])
    return replace(law, value=float(law.value * whole))


def upper_tail(t: Array, F: Array, errors: Array, rounding: float) -> PowerLaw | None:
    """Return 1 − F beyond the edge, if F has not reached 1 there but 1 − F is a steady power.

    Unlike the other arrays here, the arguments run from the body to where F stops. ``rounding`` is
    the error of F in the body, and 1 − F is trusted while it keeps half as many digits.
    """
    t, rest, noise = t[::-1], np.where(F >= SATURATED, 0.0, 1 - F)[::-1], (errors * F)[::-1]
    # No more noise than the body has is no reason to distrust 1 − F, however small that is.
    errors = np.where(noise <= SAFETY * rounding, 0.0, noise / rest)
    tolerance = np.sqrt(rounding)
    edge = _edge(rest, errors, tolerance)
    beyond = rest[edge - 1] if edge else 0.0
    # Cancellation leaves a large error beyond the edge, and an overflow leaves no number.
    is_lost = edge and not errors[edge - 1] <= tolerance
    t, rest = t[edge:], rest[edge:]
    goes_on = _is_steady(t, rest) if is_lost else _is_cut_off(t, rest, beyond)
    if rest[0] <= ZERO or not goes_on:
        return None
    (power,) = chord_powers(t[:2], rest[:2])
    return PowerLaw(float(t[0]), float(rest[0]), float(power)) if power < 0 else None


def _law_below(function: Function, t: Array, values: Array, errors: Array) -> PowerLaw:
    """Return the law that continues a function below the first of its trusted nodes."""
    if values[0] <= 0 or t.size == 1:
        return PowerLaw(float(t[0]), max(float(values[0]), 0.0), np.inf)
    # The law is read over three cells. Each is at most an octave, at most doubles the function,
    # and is at most 1/_PARTS of the way to the body.
    (power,) = chord_powers(t[:2], values[:2])
    octaves = min(1 / np.fmax(power, 1.0), (np.log2(t[-1]) - np.log2(t[0])) / _PARTS)
    nodes = t[0] * 2.0 ** (octaves * np.arange(4))
    # NEGLIGIBLE only says where to stop. It takes no digits from the values.
    error = np.max(errors[:2] - NEGLIGIBLE / values[:2], initial=EPS)
    return leading_power(nodes, function(nodes), error)


def _edge(values: Array, errors: Array, tolerance: float) -> int:
    """Return the first node that is not 0, and from which on all errors are tolerable."""
    untrusted = np.flatnonzero(~(errors[:-1] <= tolerance))
    first = untrusted[-1] + 1 if untrusted.size else 0
    return int(first + np.append(values[first:-1] != 0, True).argmax())


def _is_steady(t: Array, values: Array) -> bool:
    """Whether the first two cells show the same power of t."""
    powers = chord_powers(t[:3], values[:3])
    return powers.size == 2 and bool(abs(powers[1] - powers[0]) < STEADY * abs(powers[0]))


def _is_cut_off(t: Array, values: Array, beyond: float) -> bool:
    """Whether a steady power ends in 0 or NaN, over TREND cells from the body.

    So far out, that is the floats' doing. Nearer to the body it is a jump in the user's function.
    """
    return not beyond > 0 and t.size > TREND and _is_steady(t, values)
