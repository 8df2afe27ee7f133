"""Find where a user's formula rises, and where it reaches 1.

A formula need hold only in between. Near 0 it may have lost all its digits, and once it has
reached 1 it may do anything, so neither end can be read before the rise has been found.
"""

import numpy as np

from dccdf.penalties.checks import EPS, Array
from dccdf.penalties.custom.faults import SLACK
from dccdf.penalties.custom.functions import Vectorised

# F has reached 1 when it is this close: a few roundings.
SATURATED = 1 - 4 * EPS
# A rise over TREND octaves in a row is no accident: the chance that noise makes one is
# 1/(TREND + 1)!.
TREND = 8

# The usual scales are 2^−USUAL to 2^USUAL, which leaves 8 octaves around 1e-12 to 1e12.
USUAL = 48

# Every octave from 2⁻⁸⁰ up, so that a distribution at the scale 1e-12 ≈ 2⁻⁴⁰ has 40 octaves of its
# lower tail on them. Below that, every sixteenth octave serves for steep poles.
NODES = np.ldexp(1.0, np.concatenate([np.arange(-992, -80, 16), np.arange(-80, 1000)]))

_CUTS = np.linspace(0, 1, 33)


def scan(cdf: Vectorised) -> tuple[Array, Array]:
    """Return the first NODES and F there, going no farther out than necessary."""
    t = NODES[NODES < 2.0**10]
    F = cdf.probe(t)
    while -SLACK < F[-1] < SATURATED and t.size < NODES.size:
        # Each block is as long as all since t = 1, so that a heavy tail takes few calls.
        more = NODES[t.size : t.size + int(np.log2(t[-1]))]
        t, F = np.append(t, more), np.append(F, cdf.probe(more))
    return t, F


def rises(values: Array) -> np.ndarray:
    """Return, for each node, over how many cells before it positive values rise, up to TREND."""
    index = np.arange(values.size)
    rising = np.append(False, (values[:-1] > 0) & (values[:-1] < values[1:]))
    return np.minimum(index - np.maximum.accumulate(np.where(rising, 0, index)), TREND)


def anchor(F: Array) -> int:
    """Return a node that is above any noise near 0, and no farther out than F's summit."""
    lengths = rises(np.where(F < SATURATED, F, np.nan))
    if not lengths.any():
        return int(np.isfinite(F).argmax())
    # At powers of 2 even rounding errors can follow a trend, but only far below the true rise.
    # So go down from the highest trend only as far as a line through 0 falls in TREND octaves.
    heights = np.where(lengths == lengths.max(), F, 0.0)
    return int(np.argmax(heights > heights.max() / 2**TREND)) - 1


def first_stop(F: Array) -> int:
    """Return the first node at which F has reached 1, has fallen or has no value, or the last."""
    goes_on = (F < SATURATED) & (np.maximum.accumulate(F) - SLACK <= F)
    return int(np.append(goes_on[:-1], False).argmin())


def summit(cdf: Vectorised, t: Array, F: Array) -> tuple[float, float]:
    """Return where F first reaches 1, or else is highest before it stops, and its value there."""
    # Unlike a quantile, this has no table to start from, and F may fall or be NaN in the bracket.
    while True:
        stop = first_stop(F)
        best = int(np.minimum(np.nan_to_num(F[: stop + 1], nan=-np.inf), SATURATED).argmax())
        left, right = max(best - 1, 0), min(best + 1, stop)
        is_level = F[best] >= SATURATED and F[best] - F[left] <= SLACK
        if is_level or t[right] - t[left] <= 2 * np.spacing(t[right]):
            return float(t[best]), float(F[best])
        t = np.unique(np.append(t[left] + (t[right] - t[left]) * _CUTS, t[best]))
        F = cdf.probe(t)
