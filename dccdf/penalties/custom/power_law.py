"""A power of t, as most functions are near 0 and ∞, and how to read it from a few values."""

from dataclasses import dataclass, replace

import numpy as np

from dccdf.penalties.checks import Array
from dccdf.penalties.custom.noise import SAFETY

# F ~ t^power near 0. A power this close to 1 is 1, with a finite, positive f(0).
POWER_TOLERANCE = 1e-4
# A power that drifts is followed for at most this many more cells.
HORIZON = 128
# The power at 0 is in doubt if it may be 1, and may yet move by this much.
DOUBT = 0.02


@dataclass(frozen=True)
class PowerLaw:
    """The function value·uᵖ·exp(bend·(u^q − 1)) of u = t/edge, with p the power and q the rate.

    A value of 0 with an infinite power stands for a function that is 0 up to the edge.
    ``error`` is the relative error of the value, and ``in_doubt`` marks a power that is a guess.
    """

    edge: float
    value: float
    power: float
    bend: float = 0.0
    rate: float = 1.0
    error: float = 0.0
    in_doubt: bool = False

    def __call__(self, t: Array) -> Array:
        """Return the function's values."""
        return self.value * (t / self.edge) ** self.power * self._correction(t)

    def chord(self, t: Array) -> Array:
        """Return the function over t, with its limit at 0."""
        return self.value / self.edge * (t / self.edge) ** (self.power - 1) * self._correction(t)

    def derivative(self, t: Array) -> Array:
        """Return the function's slope, with its limit at 0."""
        elasticity = self.power + self.bend * self.rate * np.minimum(t / self.edge, 1) ** self.rate
        return self.chord(t) * (elasticity if self.value else 0.0)

    def _correction(self, t: Array) -> Array | float:
        return np.exp(self.bend * ((t / self.edge) ** self.rate - 1)) if self.bend else 1.0


def chord_powers(t: Array, values: Array) -> Array:
    """Return the power of t that joins each value to the next."""
    return np.log(values[1:] / values[:-1]) / np.log(t[1:] / t[:-1])


def leading_power(t: Array, values: Array, error: float) -> PowerLaw:
    """Return the law below four nodes in geometric progression, given their relative error."""
    edge, value, step = float(t[0]), float(values[0]), np.log(t[1] / t[0])
    powers = chord_powers(t, values)
    noise = SAFETY * error / step
    # Aitken's extrapolation: how far the power will move yet, if its drift dies geometrically.
    drift, next_drift = np.diff(powers)
    decay = np.nanmax([next_drift / drift - 1, noise / abs(drift), 1 / HORIZON])
    move, margin = -drift / decay, noise + POWER_TOLERANCE
    # Only 1 gives a slope at 0 that is neither 0 nor infinite, so only 1 needs telling apart.
    gap = 1 - powers[0]
    in_doubt = bool(margin + abs(move) > DOUBT and abs(gap - move) <= margin + abs(move))
    law = PowerLaw(edge, value, float(powers[0]), error=float(error), in_doubt=in_doubt)
    # Half the move is allowed as its error. The drift of t·log(1/t), a pole, needs all of it.
    if not min(0, 1.5 * move) - margin <= gap <= max(0, 1.5 * move) + margin:
        return law
    growth = (1 - powers[1]) / gap
    if abs(gap) <= noise or not growth > 1:
        return replace(law, power=1.0)
    return replace(law, power=1.0, bend=-gap * step / (growth - 1), rate=np.log(growth) / step)
