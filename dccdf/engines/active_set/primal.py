"""The weighted lasso with no constraints but signs, by a primal active-set method.

    minimise  ½‖Mz − d‖² + qᵀz + Σ wⱼ|zⱼ|,    where some zⱼ ≥ 0 or zⱼ ≤ 0.

With the support S and its signs s fixed, the minimiser solves a linear system of S's size:

    (MₛᵀMₛ)·zₛ = Mₛᵀd − qₛ − wₛ·s.

Entries leave as they cross zero on the way there, and join where the gradient exceeds their weight.
Unlike the dual method's, its work hardly grows with the rows, and a ridge costs it nothing.

M. Osborne, B. Presnell and B. Turlach (2000), A new approach to variable selection in least squares
problems.
"""

import numpy as np
import scipy.linalg as la

from dccdf.engines.base import SolverError
from dccdf.linalg.squares import Squares
from dccdf.numerics import Array, norm_inf
from dccdf.tolerances import GRAM_RIDGE, MACHINE_ERROR, PRECISION

#: Up to MIN_JOINING + |S|/2 entries join at once, so that the support can grow geometrically.
MIN_JOINING = 5
#: A subproblem that needs more factorisations is degenerate, and cycles.
MAX_FACTORISATIONS = 100


class PrimalActiveSet:
    """Solves for any weights, from the last solution, while the support is within its limit.

    It works on u = lengths·z, in which every column of M has the length 1. The *pull* is minus the
    gradient of the smooth part.
    """

    def __init__(
        self, squares: Squares, may_fall: Array, may_rise: Array, max_support: int
    ) -> None:
        """`may_fall` and `may_rise` say which entries may be negative, and which positive."""
        self._squares, self._max_support = squares, min(max_support, squares.capacity)
        self._may_fall, self._may_rise = may_fall, may_rise
        self._u = np.zeros(may_fall.size)
        self._factorisations = 0

    def solve(self, weights: Array) -> Array:
        """Return the minimiser, or raise `SolverError`."""
        squares, u = self._squares, self._u.copy()
        weights, support = weights / squares.lengths, u.nonzero()[0]
        signs, self._factorisations = np.sign(u[support]), 0
        while support.size <= self._max_support:
            support = self._descend(u, support, signs, weights)
            pull = squares.pull(support, u[support])
            excess = np.maximum(pull * self._may_rise, -pull * self._may_fall)
            excess -= (1 + PRECISION) * weights
            excess[support] = 0.0
            rounding = MACHINE_ERROR * (norm_inf(squares.first_pull) + abs(u[support]).sum())
            violators = (excess > rounding).nonzero()[0]
            if not violators.size:
                self._u = u * (abs(u) > MACHINE_ERROR * norm_inf(u))
                return self._u / squares.lengths
            joining = violators[np.argsort(-excess[violators])[: MIN_JOINING + support.size // 2]]
            signs = np.sign(np.append(u[support], pull[joining]))
            support = np.append(support, joining)
        raise SolverError("the support grew too large for the primal method")

    def _descend(self, u: Array, support: Array, signs: Array, weights: Array) -> Array:
        """Minimise over the support with these signs, in place. Return the entries that stay."""
        gram, values = self._squares.gram(support, support), u[support]
        slopes = weights[support] * signs
        keeps_sign = (slopes != 0) | ~(self._may_fall[support] & self._may_rise[support])
        pull = self._squares.first_pull[support] - gram @ values - slopes
        u[support] = 0.0
        while support.size:
            factor = self._factorised(gram)
            step = la.lapack.dpotrs(factor, pull)[0]
            if not (keeps_sign & (signs * (values + step) <= 0)).any():
                step += self._refinement(factor, support, values, step, slopes)
            crosses = keeps_sign & (signs * (values + step) <= 0)
            if not crosses.any():
                u[support] = values + step
                break
            leaves = crosses & (values == 0)  # newcomers that would go the wrong way
            if leaves.any():
                step = np.zeros(support.size)
            else:
                step, leaves = _projected_search(values, step, crosses, pull, gram)
            stays = ~leaves
            values, pull = (values + step)[stays], (pull - gram @ step)[stays]
            support, signs, slopes = support[stays], signs[stays], slopes[stays]
            keeps_sign, gram = keeps_sign[stays], gram[stays][:, stays]
        return support

    def _factorised(self, gram: Array) -> Array:
        self._factorisations += 1
        factor, failed = la.lapack.dpotrf(gram + GRAM_RIDGE * np.eye(len(gram)), clean=False)
        if failed or self._factorisations > MAX_FACTORISATIONS:
            raise SolverError("the primal method did not settle")
        return factor

    def _refinement(
        self, factor: Array, support: Array, values: Array, step: Array, slopes: Array
    ) -> Array:
        """Return a step of iterative refinement, for the digits that the Gram matrix loses."""
        pull = self._squares.exact_pull(support, values + step) - slopes
        correction = la.lapack.dpotrs(factor, pull)[0]
        size = norm_inf(np.append(values, values + step + correction))
        if norm_inf(correction) > 1e3 * PRECISION * size:  # so that one such step is not enough
            raise SolverError("the support's columns are too nearly dependent")
        return correction


def _projected_search(
    values: Array, step: Array, crosses: Array, pull: Array, gram: Array
) -> tuple[Array, Array]:
    """Return the best of a few shortened steps, on which each entry stops once it gets to zero.

    They end at the 1st, 2nd, 4th, 8th... crossing, and at the full step. With the step comes which
    entries it has stopped.
    """
    crossings = np.where(crosses, values / np.where(crosses, -step, 1.0), np.inf)
    ends = np.append(np.sort(crossings[crosses]), 1.0)
    tried = np.append(2 ** np.arange(int(ends.size).bit_length()) - 1, -1)
    is_stopped = crossings <= ends[tried, None]
    steps = np.where(is_stopped, -values, ends[tried, None] * step)
    gains = (steps * (pull - steps @ gram / 2)).sum(axis=1)
    return steps[gains.argmax()], is_stopped[gains.argmax()]
