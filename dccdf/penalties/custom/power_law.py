"""A power of t, as most functions are near 0 and ∞, and how to read it from a few values.

A solver needs to know whether the slope at 0 is infinite, positive or 0. That slope is the limit
of the chord F(t)/t, so two models are tried on the last values that can be trusted:

    F(t)/t = slope + b·t^rate    with rate > 0, which has a finite, positive slope;
    F(t)/t = b·t^(power − 1)     which has a pole if power < 1, and the slope 0 if power > 1.

At nodes in geometric progression, the first makes the chords a constant plus a geometric
sequence. Aitken's Δ² method finds that constant from three of them, and a fourth checks it.
"""

from dataclasses import dataclass, replace

import numpy as np

from dccdf.penalties.checks import Array
from dccdf.penalties.custom.noise import SAFETY

# A single power counts as 1 if |power − 1| is below this.
POWER_TOLERANCE = 1e-4
# The slope at 0 is in doubt if its estimated error exceeds DOUBT·slope.
DOUBT = 1e-3


@dataclass(frozen=True)
class PowerLaw:
    """The function value·u^power·(1 − bend + bend·u^rate) of u = t/edge.

    ``bend`` is the second term's part of the value at the edge. A law that has one is for t ≤ edge.
    A value of 0 with an infinite power stands for a function that is 0 up to the edge.
    ``error`` is the relative error of the value, and ``in_doubt`` marks a slope at 0 as a guess.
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
        return self.value * (t / self.edge) ** self.power * (1 - self.bend + self._second(t))

    def chord(self, t: Array) -> Array:
        """Return the function over t, with its limit at 0."""
        return self._leading_chord(t) * (1 - self.bend + self._second(t))

    def derivative(self, t: Array) -> Array:
        """Return the function's slope, with its limit at 0."""
        factor = self.power * (1 - self.bend) + (self.power + self.rate) * self._second(t)
        return self._leading_chord(t) * (factor if self.value else 0.0)

    def integral(self) -> "PowerLaw":
        """Return the law of ∫₀ᵗ law(s)/s ds, which is F if this law is t·f(t)."""
        first, second = (1 - self.bend) / self.power, self.bend / (self.power + self.rate)
        bend = second / (first + second) if self.bend else 0.0
        return replace(self, value=self.value * (first + second), bend=bend)

    def with_slope(self, slope: float, ratio: float, growth: float) -> "PowerLaw":
        """Return the law with this value at the edge, whose chord is slope + b·u^rate.

        The term b·u^rate grows by the factor ``growth`` when t grows by the factor ``ratio``.
        So growth = ratio^rate, and at the edge b = chord − slope = bend·chord.
        """
        bend, rate = 1 - slope * self.edge / self.value, np.log(growth) / np.log(ratio)
        return replace(self, power=1.0, bend=float(bend), rate=float(rate), in_doubt=False)

    def _leading_chord(self, t: Array) -> Array:
        return self.value / self.edge * (t / self.edge) ** (self.power - 1)

    def _second(self, t: Array) -> Array | float:
        return self.bend * np.minimum(t / self.edge, 1) ** self.rate if self.bend else 0.0


def chord_powers(t: Array, values: Array) -> Array:
    """Return the power of t that joins each value to the next."""
    return np.log(values[1:] / values[:-1]) / np.log(t[1:] / t[:-1])


def leading_power(t: Array, values: Array, error: float) -> PowerLaw:
    """Return the law below four nodes in geometric progression, given their relative error."""
    ratio, powers = t[1] / t[0], chord_powers(t, values)
    law = PowerLaw(float(t[0]), float(values[0]), float(powers[0]), error=float(error))
    power_noise = SAFETY * error / np.log(ratio)
    if abs(law.power - 1) > power_noise:
        slope, growth, slope_error = _limit(values / t, error)
        # A single power above 1 fits the first model too, with a slope that is nothing but error.
        if growth > 1 and slope > 4 * slope_error:
            in_doubt = bool(slope_error > DOUBT * slope)
            return replace(law.with_slope(slope, ratio, growth), in_doubt=in_doubt)
    if abs(law.power - 1) <= power_noise + POWER_TOLERANCE:
        return replace(law, power=1.0)
    return replace(law, in_doubt=_may_tend_to_one(powers, power_noise))


def _limit(chords: Array, error: float) -> tuple[float, float, float]:
    """Fit chords[i] = limit + b·growthⁱ. Return the limit, the growth and the limit's error.

    The differences are b·growthⁱ·(growth − 1), so the ratio of two of them is the growth, and
    limit = chords[0] − difference/(growth − 1).
    """
    differences = np.diff(chords)
    growths = differences[1:] / differences[:-1]
    limit, next_limit = chords[:2] - differences[:2] / (growths - 1)
    growth = growths[0]
    # The limit's derivatives by the three chords are (growth², −2·growth, 1)/(growth − 1)².
    noise = error * chords[0] * ((growth + 1) / (growth - 1)) ** 2
    # What noise does not explain of the two limits' disagreement comes from terms that the model
    # lacks. They grow at least as fast as the term that it has, which bounds their size.
    bias = max(abs(next_limit - limit) - noise, 0.0) / (growth - 1)
    return limit, growth, noise + bias


def _may_tend_to_one(powers: Array, noise: float) -> bool:
    """Whether the powers over three cells, which are not 1, may yet come to 1 as t goes to 0."""
    gaps = np.abs(powers - 1)
    first, second = np.diff(gaps)
    # By Aitken's method the gap has first²/(second − first) left to close. That is all of it
    # under a finite slope, and half of it under the weakest of poles, F = t·log(1/t).
    return bool(first > 0 and first**2 / max(second - first, noise) > 2 / 3 * gaps[0])
