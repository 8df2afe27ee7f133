"""A and y at unit length, read a few columns at a time."""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from dccdf.numerics import Array, dense, norm_inf
from dccdf.problem.least_squares import System, lengths

#: An operator is known by this many random mixtures of its rows. They give the length of any
#: combination of its columns to about a tenth.
PROBES = 48
#: The columns of a support and their products with A are held densely up to this many entries.
MAX_ENTRIES = 1e7


class Design:
    """The fit in the variable u = z / `units`, in which y and the columns have length 1.

    `size` is how large z is. It gives the scale where y is 0.
    """

    def __init__(self, fit: System, capacity: int, size: float) -> None:
        m, N = fit.A.shape
        self.fit, self._A = fit, sp.csc_array(fit.A) if sp.issparse(fit.A) else fit.A
        #: Stands for A wherever lengths are needed; None if A itself can be read.
        self.sketch, self._lengths = None, fit.lengths
        if fit.is_operator:
            rng = np.random.default_rng(0)
            rows = np.conj([fit.adjoint @ rng.standard_normal(m) for _ in range(PROBES)])
            self._lengths = lengths(rows / np.sqrt(PROBES), axis=0)
            self.sketch = rows / np.sqrt(PROBES) / self._lengths
        self.norm = fit.norm if fit.y.any() else size * norm_inf(self._lengths)
        self.y, self.units = fit.y / self.norm, self.norm / self._lengths
        self.holds_support = (m + N) * capacity <= MAX_ENTRIES
        remembered = lru_cache(max(int(MAX_ENTRIES / (m + N)), 1))
        self._column, self._products = remembered(self._read), remembered(self._multiply)

    def columns(self, support: Array) -> Array:
        """Return these columns, as a dense matrix."""
        if isinstance(self._A, np.ndarray):
            return self._A[:, support] / self._lengths[support]
        return np.array([self._column(j) for j in support]).reshape(-1, self.y.size).T

    def gram(self, support: Array) -> Array:
        """Return these rows of AᴴA."""
        return np.array([self._products(j) for j in support]).reshape(-1, self.units.size)

    def correlations(self, residual: Array) -> Array:
        """Return Aᴴ·residual."""
        return self.fit.adjoint @ residual / self._lengths

    def _read(self, j: int) -> Array:
        if self.fit.is_operator:
            return self._A @ (np.arange(self.units.size) == j).astype(float) / self._lengths[j]
        return dense(self._A[:, [j]]).ravel() / self._lengths[j]

    def _multiply(self, j: int) -> Array:
        return self.correlations(self._column(j)).conj()
