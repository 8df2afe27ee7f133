"""Tabulate a user's CDF, and check that it is one."""

from dataclasses import dataclass

import numpy as np

from dccdf.penalties.checks import EPS, Array
from dccdf.penalties.custom.functions import Vectorised, nan_error

# F may leave [0, 1] or fall by this much: single precision and numerical integration both do.
SLACK = 1e-6
# F(0) may be this far from 0. More would be a real atom, not rounding.
ZERO = 1e-12
# F has reached 1 when it is this close: a few roundings.
SATURATED = 1 - 4 * EPS
# Where F is this small it is its leading power of t to rounding, and no detail matters.
LEADING = 1e-20
# The table's cells hold at most this much of F's rise; a larger jump in F is therefore found.
CELL_MASS = 1 / 256
# Values of F are trusted to this multiple of the measured rounding error, which is an average.
SAFETY = 32
# A CDF is taken at its word until this many doublings after it reaches 1. Farther out, correct
# formulas overflow.
OVERSHOOT = 4

# Octaves that cover any scale from 1e-12 up, and below them a few points for steep poles.
_DEEP = 2.0 ** np.arange(-992, -80, 16)
_OCTAVES = np.ldexp(1.0, np.arange(-80, 1000))

# Uneven points, since rounding errors can repeat along even ones.
_WINDOW = np.linspace(0, 1, 16) ** np.sqrt(2)
_CUBICS = np.vander(_WINDOW, 4)
_RESIDUAL = np.eye(_WINDOW.size) - _CUBICS @ np.linalg.pinv(_CUBICS)


@dataclass(frozen=True, eq=False)
class CdfTable:
    """A user's CDF, with its non-decreasing values F at nodes t > 0, up to where F reaches 1.

    ``offset`` is the function's value at 0, which is taken off. ``rounding`` is its error
    relative to 1. If it ``cancels``, as 1 − exp(−t) does, that error stays as F goes to 0.
    """

    function: Vectorised
    t: Array
    F: Array
    offset: float
    rounding: float
    cancels: bool

    def __call__(self, t: Array) -> Array:
        """Return F(t), calling the function only within the table, and keeping to [0, 1]."""
        values = self.function(np.asarray(np.fmin(np.fmax(t, self.t[0]), self.t[-1])))
        return np.minimum(np.maximum(values - self.offset, 0.0), 1.0)

    def reaching(self, level: float) -> float:
        """Return the first node at which F is at least level."""
        return float(self.t[np.searchsorted(self.F[:-1], level)])

    def is_concave(self) -> bool:
        """Whether no chord is steeper than an earlier one, by more than rounding error explains."""
        width = np.diff(self.t)
        error = SAFETY * self.rounding * (self.F[1:] + self.cancels) + LEADING
        rise = np.diff(self.F)
        return bool(np.all((rise - error) / width <= np.minimum.accumulate((rise + error) / width)))


def tabulate_cdf(cdf: Vectorised) -> CdfTable:
    """Tabulate a CDF. Raise ValueError, with the property and the point, if it is none."""
    t, F = _scan(cdf)
    cdf.check_defined(t[np.isnan(F)])
    offset = float(F[0])
    check_monotone(cdf.name, t, F)
    _check_ends(cdf.name, t, F)
    end = np.minimum(F, 1.0).argmax()
    t, F = _refine(cdf, t[1 : end + 1], F[1 : end + 1])
    F = np.maximum.accumulate(np.clip(F - offset, 0.0, 1.0))

    body = np.searchsorted(F, [0.3, 0.5, 0.7]).clip(1)
    rounding = max(EPS, 2 * _rounding_error(cdf, t[body], (t[body] - t[body - 1]) / 50))
    low = np.searchsorted(F, [np.sqrt(rounding)])
    cancels = _rounding_error(cdf, t[low], t[low] / 2000) > SAFETY * rounding * F[low[0]]
    return CdfTable(cdf, t, F, offset, rounding, bool(cancels))


def check_monotone(name: str, t: Array, F: Array) -> None:
    """Raise ValueError unless the values are numbers in [0, 1] that never fall."""
    if np.isnan(F).any():
        raise nan_error(name, t[np.isnan(F).argmax()])
    highest = np.maximum.accumulate(F)
    falls = highest - F > SLACK * np.minimum(np.abs(highest), 1) + ZERO
    if falls.any():
        # A fall is plainest where it is half done.
        drop = np.nan_to_num(highest - F, nan=0.0) * falls
        low = np.argmax(drop >= drop.max() / 2)
        high = np.argmax(F[:low])
        vanishes = abs(F[-1]) <= SLACK * highest[-1] and F.min() >= 0
        raise ValueError(
            f"{name} decreases, from {F[high]:.6g} at t = {t[high]:.6g} to {F[low]:.6g} at "
            f"t = {t[low]:.6g}" + (". If it is a density, use from_pdf" if vanishes else "")
        )
    for outside, fault in [(F > 1 + SLACK, "exceeds 1"), (F < -SLACK, "is negative")]:
        if outside.any():
            first = outside.argmax()
            raise ValueError(f"{name} {fault}: it is {F[first]:.8g} at t = {t[first]:.6g}")


def jump_error(name: str, t: float) -> ValueError:
    """Return the error for a CDF that is not continuous."""
    return ValueError(
        f"{name} jumps near t = {t:.6g}, as a discrete distribution's does, but a penalty must be "
        "continuous. Use from_sample for data, or L0 for a count"
    )


def _scan(cdf: Vectorised) -> tuple[Array, Array]:
    """Evaluate F at 0 and at powers of 2, going no farther out than necessary."""
    stop = np.searchsorted(_OCTAVES, 2.0**10)
    t = np.concatenate([[0.0], _DEEP, _OCTAVES[:stop]])
    F = cdf.probe(t)
    while F[-1] < 1 + SLACK and stop < _OCTAVES.size and not (F[1:-OVERSHOOT] >= SATURATED).any():
        # Each block is as long as all since t = 1, so that a heavy tail takes few calls.
        more = _OCTAVES[stop : stop + int(np.log2(t[-1]))]
        t, F, stop = np.append(t, more), np.append(F, cdf.probe(more)), stop + more.size
    # Overflow is no fault where the function need never be called.
    reached = (t > 0) & (F >= SATURATED)
    end = t[reached.argmax()] if reached.any() and F[0] < SATURATED else np.inf
    needless = np.isnan(F) & (t > 0) & ((t < _OCTAVES[0]) | (t > end))
    if F[0] < SATURATED and np.nanmax(F) <= 1 + SLACK:
        needless |= t > end * 2**OVERSHOOT
    if not reached.any():
        level = np.flatnonzero(np.abs(F - 1) <= SLACK)
        needless |= np.isnan(F) & (t > (t[level[0]] if level.size else np.inf))
    return t[~needless], F[~needless]


def _check_ends(name: str, t: Array, F: Array) -> None:
    if abs(F[0]) > ZERO:
        raise ValueError(
            f"{name} must have F(0) = 0, but it is {F[0]:.6g} at t = 0. "
            "For a distribution with mass below 0, use folded"
        )
    if F[1] > SLACK and F[:3].max() - F[1] <= ZERO:
        raise jump_error(name, 0.0)
    # A tail as slow as 1/log(t) is still rising at the largest floats.
    if F[-1] < 1 - SLACK and not (F[-1] > 0.99 and F[-1] > F[-2] + ZERO):
        raise ValueError(
            f"{name} never reaches 1: it is {F[-1]:.6g} at t = {t[-1]:.6g}. "
            "Divide it by its limit, and multiply the penalty by that instead"
        )


def _refine(cdf: Vectorised, t: Array, F: Array) -> tuple[Array, Array]:
    """Divide the octaves until no cell holds much of F's rise."""
    # An octave of the upper tail is wide enough to hide a small second mode.
    fewest = np.where((F[1:] > 0.5) & (np.diff(F) > SLACK), 8, 1)
    while True:
        mass = np.diff(F)
        parts = np.where(mass > CELL_MASS, np.ceil(1.5 * mass / CELL_MASS), 1).astype(int)
        parts, fewest = np.maximum(parts, fewest), np.ones(1, dtype=int)
        if parts.max(initial=1) == 1:
            return t, F
        stuck = (parts > 1) & (np.diff(t) <= 4 * EPS * parts * t[1:])
        if stuck.any():
            raise jump_error(cdf.name, t[1:][stuck][0])
        cell = np.repeat(np.arange(parts.size), parts)
        fraction = (np.arange(cell.size) - (np.cumsum(parts) - parts)[cell]) / parts[cell]
        t = np.append(t[cell] * (t[1:] / t[:-1])[cell] ** fraction, t[-1])
        F, new = np.append(F[cell], F[-1]), np.flatnonzero(fraction)
        F[new] = cdf(t[new])
        check_monotone(cdf.name, t, F)


def _rounding_error(cdf: Vectorised, starts: Array, widths: Array) -> float:
    """Estimate rounding error from what a cubic cannot fit in short windows."""
    F = cdf(starts[:, None] + widths[:, None] * _WINDOW)
    sizes = np.sort(np.abs((F - F[:, :1]) @ _RESIDUAL).mean(axis=1))
    # A kink may spoil one window, and the median ignores it.
    return float(sizes[sizes.size // 2])
