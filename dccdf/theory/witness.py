"""Find the length at which a kernel vector breaks the null space property."""

import numpy as np
from numpy.typing import NDArray

from dccdf.penalties import Penalty
from dccdf.penalties.checks import Array
from dccdf.theory.kernel import Kernel
from dccdf.theory.origin import origin_of

#: J(v_S) must lead by MARGIN·J(v), far above F's rounding. Unless F starts as an exact
#: power, sides that only approach each other as v shrinks would otherwise pass for a tie.
MARGIN = 1e-11

_TAIL = np.geomspace(1e-12, 0.02, 40)
_LEVELS = np.concatenate([_TAIL, np.linspace(0.02, 0.98, 49), 1 - _TAIL])
# Magnitudes beyond these would underflow or overflow in a vector's other entries.
_RANGE = (1e-250, 1e250)


def largest(v: Array, s: int) -> NDArray[np.bool_]:
    """Return a mask of the s largest magnitudes in each row: the worst S, for every F."""
    mask = np.zeros(v.shape, dtype=bool)
    np.put_along_axis(mask, np.argsort(-np.abs(v), kind="stable")[..., :s], True, axis=-1)
    return mask


class Refuter:
    """Turns rough kernel vectors into witnesses: v ∈ Ker A with J(v_S) ≥ J(v_Sᶜ)."""

    def __init__(self, kernel: Kernel, J: Penalty, s: int) -> None:
        self._kernel, self._J, self._s = kernel, J, s
        self._quantiles = np.unique(np.clip(J.ppf(_LEVELS), *_RANGE))
        self._start = float(J.ppf(0))

    def witness(self, guess: Array) -> Array | None:
        """Return a witness in about the direction of the guess, or None if none is found."""
        v = self._kernel.snap(guess)
        if v is None:
            return None
        S = largest(v, self._s)
        # A tie fails the strict inequality, and rounding must not hide it.
        tipped = np.where(S, v * (1 + self._kernel.rounding), v)
        if np.count_nonzero(v) <= 2 * self._s:
            # Each entry outside S is matched by one in S that is no smaller, whatever F is.
            trials = [v, *np.outer(self._quantiles[::-1], tipped)]
        elif self._start > 0:
            # J is 0 on both sides.
            trials = [v * self._start / 2]
        elif origin_of(self._J).constant:
            trials = self._stretch(tipped, margin=0.0)
        else:
            trials = self._stretch(v, MARGIN)
        return next((w for w in trials if self._J(w[S]) >= self._J(w[~S])), None)

    def _stretch(self, v: Array, margin: float) -> list[Array]:
        """Return the multiple of v at which J(v_S) leads the most, if it leads at all."""
        sizes = np.sort(np.abs(v[v != 0]))[::-1]
        # The smallest entry of S passes through the whole rise of F.
        lengths = self._quantiles / sizes[self._s - 1]
        F = self._J.cdf(np.outer(lengths, sizes))
        inside, outside = F[:, : self._s].sum(axis=1), F[:, self._s :].sum(axis=1)
        lead = inside - outside - margin * (inside + outside) - self._J._cdf_error * sizes.size
        return [v * lengths[lead.argmax()]] if lead.max() > 0 else []
