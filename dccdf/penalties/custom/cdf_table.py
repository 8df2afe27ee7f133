"""Tabulate a user's CDF, and check that it rises without falls or jumps."""

from dataclasses import dataclass

import numpy as np

from dccdf.penalties.base import NATURAL_LEVEL
from dccdf.penalties.checks import EPS, Array
from dccdf.penalties.custom.faults import SLACK, check_monotone, jump_error
from dccdf.penalties.custom.formula import Formula
from dccdf.penalties.custom.noise import SAFETY, WINDOW, measure_noise
from dccdf.penalties.custom.scan import NODES
from dccdf.penalties.custom.tails import NEGLIGIBLE

# The table's cells hold at most this much of F's rise; a larger jump in F is therefore found.
CELL_MASS = 1 / 256

# The levels of F at which the body of a distribution is checked.
BODY = np.linspace(0.02, 0.98, 25)
# The levels of F at which a function is watched for a change.
_WATCHED = np.array([0.001, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 0.999])


@dataclass(frozen=True, eq=False)
class CdfTable:
    """A user's CDF, with its non-decreasing values F at nodes t > 0, up to where F reaches 1.

    ``rounding`` is the relative error of F in the body of the distribution.
    """

    formula: Formula
    t: Array
    F: Array
    rounding: float

    def __call__(self, t: Array) -> Array:
        """Return F(t), keeping to [0, 1]."""
        return np.minimum(np.maximum(self.formula(t), 0.0), 1.0)

    def reaching(self, level: float | Array) -> Array:
        """Return the first node at which F is at least level."""
        return self.t[np.searchsorted(self.F[:-1], level)]

    @property
    def witnesses(self) -> Array:
        """A few points across the distribution, at all of which the user's function is called."""
        return np.clip(self.reaching(_WATCHED), self.formula.lower.edge, self.formula.high)

    def relative_error(self, t: Array) -> Array:
        """Return the typical error of F(t), over F(t)."""
        measured = np.interp(np.log(t), np.log(self.formula.t), self.formula.errors)
        return np.maximum(measured, self.rounding)

    def is_concave(self) -> bool:
        """Whether no chord is steeper than an earlier one, by more than rounding error explains."""
        width = np.diff(self.t)
        error = SAFETY * (self.relative_error(self.t) * self.F + NEGLIGIBLE)
        error = np.maximum(error[1:], error[:-1])
        rise = np.diff(self.F)
        least = np.minimum.accumulate((rise + error) / width)
        return bool(np.all((rise - error) / width <= least * (1 + SLACK)))


def tabulate_cdf(formula: Formula) -> CdfTable:
    """Tabulate a CDF. Raise ValueError, with the property and the point, if it is none."""
    name = formula.function.name
    t = NODES if formula.upper else np.append(NODES[formula.high > NODES], formula.high)
    F = formula(t)
    check_monotone(name, t, F)
    # A heavy tail may be short of 1 even at the largest float. That does no harm, as long as the
    # natural scale is among the floats.
    if F[-1] < NATURAL_LEVEL:
        raise ValueError(f"{name} never reaches 1: it is {F[-1]:.6g} at t = {t[-1]:.6g}")
    t, F = _refine(formula, t, F)
    F = np.maximum.accumulate(np.clip(F, 0.0, 1.0))
    return CdfTable(formula, t, F, _body_error(formula, t, F))


def body_cells(t: Array, F: Array) -> tuple[Array, Array]:
    """Return the middles and the widths of the cells in which F passes the levels BODY."""
    cells = np.searchsorted(F[1:-1], BODY)
    return (t[cells] + t[cells + 1]) / 2, t[cells + 1] - t[cells]


def _body_error(formula: Formula, t: Array, F: Array) -> float:
    """Return F's relative error in the body. Raise ValueError if it rises there in small steps."""
    middles, widths = body_cells(t, F)
    # F rises by about CELL_MASS across a cell, so at that slope it rises by 1 in width/CELL_MASS.
    # It bends within that length, or within the distance to 0 if that is less.
    lengths = np.minimum(widths / CELL_MASS, middles)
    at, beside = formula(np.stack([middles, middles + WINDOW * lengths]))
    if np.mean(beside <= at) > 0.5:
        raise jump_error(formula.function.name, middles[BODY.size // 2])
    quartiles = np.searchsorted(BODY, [0.25, 0.5, 0.75])
    noise = measure_noise(formula, middles[quartiles], at[quartiles], lengths[quartiles])
    return max(EPS, 2 * float(np.median(noise)))


def _refine(formula: Formula, t: Array, F: Array) -> tuple[Array, Array]:
    """Divide the octaves until no cell holds much of F's rise."""
    name = formula.function.name
    # An octave of the upper tail has little mass, yet is wide enough to hide a small second mode.
    # So the first round cuts it into at least 8 parts, unless F is flat across it.
    least_parts: Array | int = np.where((F[1:] > 0.5) & (np.diff(F) > SLACK), 8, 1)
    while True:
        mass = np.diff(F)
        # The parts' masses are unequal. Half as many again as equal ones need saves most rounds.
        parts = np.where(mass > CELL_MASS, np.ceil(1.5 * mass / CELL_MASS), 1)
        parts = np.maximum(parts, least_parts).astype(int)
        least_parts = 1
        if parts.max(initial=1) == 1:
            return t, F
        # A cell with much mass and too few floats to cut it holds a jump.
        stuck = (parts > 1) & (np.diff(t) <= 4 * EPS * parts * t[1:])
        if stuck.any():
            raise jump_error(name, t[1:][stuck][0])
        cell = np.repeat(np.arange(parts.size), parts)
        fraction = (np.arange(cell.size) - (np.cumsum(parts) - parts)[cell]) / parts[cell]
        t = np.append(t[cell] * (t[1:] / t[:-1])[cell] ** fraction, t[-1])
        F, new = np.append(F[cell], F[-1]), np.flatnonzero(fraction)
        F[new] = formula(t[new])
        check_monotone(name, t, F)
