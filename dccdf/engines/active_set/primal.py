"""The weighted lasso with no constraints but signs, by a primal active-set method.

With the signs of the nonzeros fixed, the minimiser solves a linear system of the support's size.
Entries leave as they cross zero, and join where the gradient exceeds their weight. So the work
hardly grows with the rows, as the dual method's does, and a ridge costs nothing.
"""

import numpy as np
import scipy.linalg as la

from dccdf.engines.active_set.dual import RESOLVED
from dccdf.engines.base import SolverError
from dccdf.linalg.squares import RIDGE, Squares
from dccdf.numerics import PRECISION, Array, norm_inf

#: So many entries may join at once, and half of the support's size more.
JOINING = 5
#: A subproblem that takes more factorisations is degenerate.
FACTORISATIONS = 100


class PrimalActiveSet:
    """Solves for any weights, from the last solution, while that has at most `limit` nonzeros."""

    def __init__(self, squares: Squares, falls: Array, rises: Array, limit: int) -> None:
        self._squares, self._limit = squares, min(limit, squares.capacity)
        #: Whether each entry may be negative, and positive.
        self._falls, self._rises = falls, rises
        self._u, self._count = np.zeros(falls.size), 0

    def solve(self, weights: Array) -> Array:
        """Return the minimiser, or raise `SolverError`."""
        squares, u, self._count = self._squares, self._u.copy(), 0
        weights, support = weights / squares.lengths, u.nonzero()[0]
        signs = np.sign(u[support])
        while support.size <= self._limit:
            support = self._descend(u, support, signs, weights)
            pull = squares.pull(support, u[support])
            excess = np.maximum(pull * self._rises, -pull * self._falls) - (1 + PRECISION) * weights
            excess[support] = 0.0
            rounding = RESOLVED * (norm_inf(squares.first_pull) + abs(u[support]).sum())
            if not (new := (excess > rounding).nonzero()[0]).size:
                self._u = u * (abs(u) > RESOLVED * norm_inf(u))
                return self._u / squares.lengths
            new = new[np.argsort(-excess[new])[: JOINING + support.size // 2]]
            signs, support = np.sign(np.append(u[support], pull[new])), np.append(support, new)
        raise SolverError("the support grew too large for the primal method")

    def _descend(self, u: Array, support: Array, signs: Array, weights: Array) -> Array:
        """Minimise over the support with these signs, in place. Return the entries that stay."""
        squares = self._squares
        gram, own, slopes = squares.gram(support, support), u[support], weights[support] * signs
        is_signed = (slopes != 0) | ~(self._falls[support] & self._rises[support])
        pull, u[support] = squares.first_pull[support] - gram @ own - slopes, 0.0
        while support.size:
            self._count += 1
            root, failed = la.lapack.dpotrf(gram + RIDGE * np.eye(support.size), clean=False)
            if failed or self._count > FACTORISATIONS:
                raise SolverError("the primal method did not settle")
            step = la.lapack.dpotrs(root, pull)[0]
            if not (is_signed & (signs * (own + step) <= 0)).any():
                rest = squares.exact_pull(support, own + step) - slopes
                step += (correction := la.lapack.dpotrs(root, rest)[0])
                if norm_inf(correction) > 1e3 * PRECISION * norm_inf(np.append(own, own + step)):
                    raise SolverError("the support's columns are too nearly dependent")
            if not (crosses := is_signed & (signs * (own + step) <= 0)).any():
                u[support] = own + step
                break
            if (leaves := crosses & (own == 0)).any():  # newcomers that would go the wrong way
                step = 0 * step
            else:  # go to the best of a few crossings, and stop each entry that gets to zero
                shares = np.where(crosses, own / np.where(crosses, -step, 1.0), np.inf)
                ends = np.append(np.sort(shares[crosses]), 1.0)
                ends = ends[np.append(2 ** np.arange(int(ends.size).bit_length()) - 1, -1), None]
                steps = np.where(shares <= ends, -own, ends * step)
                best = (steps * (pull - steps @ gram / 2)).sum(axis=1).argmax()
                step, leaves = steps[best], shares <= ends[best]
            kept = ~leaves
            own, pull, slopes = (own + step)[kept], (pull - gram @ step)[kept], slopes[kept]
            support, signs, is_signed = support[kept], signs[kept], is_signed[kept]
            gram = gram[kept][:, kept]
        return support
