"""The CDFs that a learnt shrinkage stands for.

A shrinkage x(t) that rises is the proximal map of the penalty Φ with the slope Φ′(x(t)) = t − x(t).
A CDF has to level off, and the groups' CDFs are added up without weights. So every slope is
multiplied by a taper, which falls from 1 to 0 as Φ goes from (1 − TAPER)·H to H. With one H for
all the groups, they all level off at the same height, (1 − TAPER/2)·H.

R. Gribonval (2011), Should penalized least squares regression be interpreted as maximum a
posteriori estimation?
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from dccdf.numerics import Array
from dccdf.penalties.tabulated import Tabulated
from dccdf.selection.learning.shrinkage import Shrinkage

#: The fraction of H over which the slope falls to 0.
TAPER = 0.25


def cdfs_of(shrinkage: Shrinkage, misfit: float, names: list[str]) -> list[Tabulated]:
    """Return each group's penalty. `misfit` is ‖Az − y‖ / noise at the estimate, or 0 if exact.

    With exact data the taper begins beyond the table. With noise, the estimate fits y more closely
    than ‖Az − y‖ ≤ noise asks. A solve uses up that slack by shrinking every entry at which F has
    a slope, and biases the large ones. So F has to be flat there, and the sooner the larger the
    noise's share of the error, which `misfit` measures. The rule H = variance / misfit² is
    empirical: from half to twice that H, the error is about the same.
    """
    magnitudes = shrinkage.knots - shrinkage.pulls
    values = cumulative_trapezoid(shrinkage.pulls, magnitudes, initial=0)
    height = values.max() / (1 - TAPER)
    if misfit:
        height = min(height, shrinkage.variance / misfit**2)
    tables = zip(magnitudes, shrinkage.pulls, values, names, strict=True)
    return [_capped(t, slopes, own, height, name) for t, slopes, own, name in tables]


def _capped(t: Array, slopes: Array, values: Array, height: float, name: str) -> Tabulated:
    """Return the penalty of a table of Φ′ and Φ. Beyond the table, Φ′ keeps its last value."""
    t = np.append(t, t[-1] + height / slopes[-1])
    slopes, values = np.append(slopes, slopes[-1]), np.append(values, values[-1] + height)
    levels = [(1 - TAPER) * height, height]
    corners = np.interp(levels, values, t)
    knots = np.union1d(t[t < corners[1]], corners)
    taper = np.interp(np.interp(knots, t, values), levels, [1, 0])
    return Tabulated(knots, np.interp(knots, t, slopes) * taper, name=name)
