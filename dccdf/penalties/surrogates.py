"""Convex functions that lie above F and touch it at the current point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dccdf.penalties.base import Penalty
from dccdf.penalties.checks import Array
from dccdf.penalties.density_table import tabulate_density
from dccdf.penalties.split import subtracted_slope
from dccdf.penalties.tight import tight_majoriser

KINDS = ("auto", "l1", "tight", "dc")
#: A magnitude that stands for zero where a power of it has to be finite.
TINY = 1e-100
ROOT_STEPS = 50


@dataclass(frozen=True, eq=False)
class Surrogate:
    """One convex function of t ≥ 0 for each entry, known up to a constant.

    S(t) = slope·t + (curvature/2)·(t − knee)₊² + Σ height·(t − corner)₊ + gain·t^power − pull·t,

    where the sum is over the pairs (height, corner) in ``hinges``, whose corners ascend. Knees and
    corners have any sign, power > 1, and the rest is nonnegative. So all but the last term is
    non-decreasing, and stays convex with t = |e|. Absent terms are None, as is one of curvature
    and gain.
    """

    slope: Array
    curvature: Array | None = None
    knee: Array | None = None
    hinges: tuple[tuple[Array, Array], ...] = ()
    gain: Array | None = None
    power: float = 1.0
    pull: Array | None = None

    @property
    def is_linear(self) -> bool:
        return self.curvature is None and self.gain is None and not self.hinges

    def __call__(self, t: Array) -> Array:
        """Return S(t)."""
        value = self.slope * t
        if self.curvature is not None and self.knee is not None:
            value = value + self.curvature / 2 * np.maximum(t - self.knee, 0.0) ** 2
        for height, corner in self.hinges:
            value = value + height * np.maximum(t - corner, 0.0)
        if self.gain is not None:
            value = value + self.gain * t**self.power
        if self.pull is not None:
            value = value - self.pull * t
        return value

    def derivative(self, t: Array) -> Array:
        """Return the right derivative of S."""
        value = self.slope + 0 * t
        if self.curvature is not None and self.knee is not None:
            value = value + self.curvature * np.maximum(t - self.knee, 0.0)
        if self.gain is not None:
            value = value + self.gain * self.power * t ** (self.power - 1)
        value = value + sum(height * (t >= corner) for height, corner in self.hinges)
        return value if self.pull is None else value - self.pull

    def scaled(self, factor: Array | float) -> Surrogate:
        """Return factor·S, for a nonnegative factor."""
        return replace(
            self,
            slope=self.slope * factor,
            curvature=_times(self.curvature, factor),
            hinges=tuple((height * factor, corner) for height, corner in self.hinges),
            gain=_times(self.gain, factor),
            pull=_times(self.pull, factor),
        )

    def stretched(self, stretch: Array | float, shift: float = 0.0) -> Surrogate:
        """Return t ↦ S((t + shift)/stretch). With a gain, the shift must be 0."""
        return Surrogate(
            slope=self.slope / stretch,
            curvature=_times(self.curvature, stretch**-2),
            knee=None if self.knee is None else self.knee * stretch - shift,
            hinges=tuple((h / stretch, corner * stretch - shift) for h, corner in self.hinges),
            gain=_times(self.gain, stretch**-self.power),
            power=self.power,
            pull=_times(self.pull, 1 / stretch),
        )

    def prox(self, v: Array, step: Array | float) -> Array:
        """Return the t ≥ 0 that minimises step·S(t) + ½(t − v)². S must have no pull."""
        v = v - step * self.slope
        t = self._smooth_prox(v, step)
        for height, corner in self.hinges:
            v = v - step * height
            t = np.minimum(t, np.maximum(self._smooth_prox(v, step), corner))
        return np.maximum(t, 0.0)

    def prox_slope(self, t: Array, step: Array | float) -> Array:
        """Return the derivative of the prox where its value is t. That is 0 at a kink of S."""
        slope: Any = (t > 0) | (self.slope == 0)
        for height, corner in self.hinges:
            slope &= (t != corner) | (height == 0)
        if self.gain is not None:
            bend = self.power * (self.power - 1) * np.maximum(t, TINY) ** (self.power - 2)
            return slope / (1 + step * self.gain * bend)
        if self.curvature is not None and self.knee is not None:
            return slope / (1 + step * self.curvature * (t >= self.knee))
        return slope + 0.0

    def _smooth_prox(self, v: Array, step: Array | float) -> Array:
        if self.gain is not None:
            return _power_root(np.maximum(v, TINY), step * self.gain * self.power, self.power - 1)
        if self.curvature is None or self.knee is None:
            return v
        return np.minimum(v, self.knee + (v - self.knee) / (1 + step * self.curvature))


def _power_root(v: Array, c: Array, p: float) -> Array:
    """Solve t + c·tᵖ = v. The left side's logarithm is convex in log t, and nearly linear."""
    with np.errstate(divide="ignore", over="ignore"):
        t = np.maximum(np.minimum(v, (v / c) ** (1 / p)), TINY)
    for _ in range(ROOT_STEPS):
        power = c * t**p
        change = (v / (total := t + power)) ** (total / (t + p * power))
        t = np.maximum(t * change, TINY)
        if np.min(change, where=t > TINY, initial=1.0) > 1 - 1e-8:  # and squared by now
            break
    return np.where(t > TINY, t, 0.0)


def has_pole(penalty: Penalty) -> bool:
    """Return whether f(0) is infinite, so that a zero would never leave zero."""
    return penalty._first_slope == np.inf


def bends(penalty: Penalty) -> bool:
    """Return whether the penalty is anything but a multiple of ℓ1."""
    return penalty.natural_scale < np.inf or has_pole(penalty)


def check_kind(penalty: Penalty, kind: str) -> None:
    """Raise ValueError unless surrogates of this kind exist for the penalty."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise ValueError(f"surrogate must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
    if kind == "l1" and not penalty.is_concave:
        raise ValueError(
            f"surrogate='l1' needs a concave penalty, and {penalty!r} is not: "
            "its tangents do not lie above it. Use 'auto', 'tight' or 'dc'"
        )


def majorise(penalty: Penalty, t0: Array, kind: str) -> Surrogate:
    """Return S with S(t) − S(t0) + F(t0) ≥ F(t) for all t ≥ 0, entry by entry.

    Which terms S has depends on the penalty and the kind, but not on t0. Where f has a pole at 0,
    t0 must be positive. A pole has no DC split, so there "dc" gives the same as "auto".
    """
    if kind == "dc" and _has_usable_split(penalty):
        return _linearise_split(penalty, t0)
    if penalty.is_concave:
        return Surrogate(penalty.pdf(t0))
    return Surrogate(*tight_majoriser(penalty)(t0))


def _has_usable_split(penalty: Penalty) -> bool:
    """Whether F = G − H with finite slopes, and with a G that solvers can cope with."""
    if has_pole(penalty):
        return False
    if penalty.is_concave:
        return True
    table = tabulate_density(penalty)
    if table.has_pole:
        return False
    G = penalty._convex_part()
    return bool(G.gain * penalty.natural_scale ** (G.power - 2) <= table.cap)


def _linearise_split(penalty: Penalty, t0: Array) -> Surrogate:
    """Return G(t) − H′(t0)·t."""
    G = penalty._convex_part()
    pull = subtracted_slope(penalty, t0)
    ones = np.ones_like(pull)
    linear = Surrogate(
        slope=G.slope * ones,
        hinges=tuple((height * ones, corner * ones) for height, corner in G.hinges),
        pull=pull,
    )
    if not G.gain:
        return linear
    if G.power == 2:
        # Stated as a curvature, it keeps the subproblem a QP.
        return replace(linear, curvature=2 * G.gain * ones, knee=0 * ones)
    return replace(linear, gain=G.gain * ones, power=G.power)


def _times(part: Array | None, factor: Array | float) -> Array | None:
    return None if part is None else part * factor
