"""Measure the rounding error of a user's function, which cancellation can make far above ε.

Over a short window, the high differences of a smooth function hold nothing but its noise.
A function that has lost most of its digits is a staircase, and is exactly constant on each stair.
"""

from collections.abc import Callable

import numpy as np

from dccdf.penalties.checks import EPS, Array

Function = Callable[[Array], Array]

# Values are trusted to this multiple of their measured error, which is a median and not a bound.
SAFETY = 32
# A window's width, over the length L in which the function bends. Its 12 points are on average
# h = WINDOW·L/11 apart, so a smooth function's third differences are about (h/L)³ ≈ 3ε of its size.
WINDOW = 1e-4
# The widths of the windows that check a rough result and a flat one.
_NARROW, _WIDE = WINDOW / 10, (1 / 100, 1 / 4)

# Uneven points, since rounding errors can repeat along even ones.
_POINTS = np.linspace(0, 1, 12) ** np.sqrt(2)


def _third_differences(values: Array) -> Array:
    for order in (1, 2, 3):
        values = np.diff(values) / (_POINTS[order:] - _POINTS[:-order])
    return values


# The standard deviation of each difference, for independent errors of size 1.
_GAINS = np.linalg.norm(_third_differences(np.eye(_POINTS.size)), axis=0)


def measure_noise(function: Function, t: Array, values: Array, lengths: Array) -> Array:
    """Return the typical error of the function's values at t, given how soon it may bend."""
    noise = _roughness(function(_windows(t, WINDOW * lengths)))
    if (rough := noise > SAFETY * EPS * np.abs(values)).any():
        # What shrinks with the window is a sharp bend or a table's kinks, and is not noise.
        closer = _roughness(function(_windows(t[rough], _NARROW * lengths[rough])))
        noise[rough] = np.where(
            (closer > 0) & (SAFETY * closer < noise[rough]), closer, noise[rough]
        )
    # A window that shows no noise may fit on one stair, so wider ones are tried.
    for width in _WIDE:
        if (flat := noise == 0).any():
            points = _windows(t[flat], width * lengths[flat])
            at, beside = function(np.stack([points, points * (1 + np.sqrt(EPS))]))
            # A true plateau differs from a stair in that what follows it has a slope.
            noise[flat] = np.where(np.mean(at == beside, axis=1) > 3 / 4, _roughness(at), 0.0)
    return noise


def _windows(t: Array, widths: Array) -> Array:
    return t[:, None] + widths[:, None] * _POINTS


def _roughness(values: Array) -> Array:
    """Return the error that each row of values shows."""
    sizes = np.sort(np.abs(_third_differences(values)) / _GAINS)
    # The median ignores a kink. A window that leaves the function's domain shows nothing.
    median = sizes[:, _GAINS.size // 2]
    return np.where(np.isfinite(median), median, 0.0)
