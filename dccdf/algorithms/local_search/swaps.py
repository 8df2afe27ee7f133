"""Score every exchange of one entry for another, in closed form.

With the constraints replaced by their multipliers, and the equalities also kept as stiff rows of
A, what is left is least squares. There the effect of dropping column i and adding column j is a
rank-two update. By weak duality it bounds the true change of the loss from below, and without
constraints it is that change.
"""

import numpy as np
import scipy.linalg as la

from dccdf.algorithms.local_search.design import MAX_ENTRIES, Design
from dccdf.algorithms.local_search.refit import RIDGE, Candidate
from dccdf.algorithms.local_search.region import Region
from dccdf.numerics import Array, dense

#: The length of an equality's row, beside columns of length 1. Any length gives a true bound.
#: This one makes it tight, and keeps the Gram matrix's rounding below `RIDGE`.
STIFFNESS = 100.0


class Swaps:
    """Scores the moves from a candidate."""

    def __init__(self, design: Design, region: Region) -> None:
        self._design, self._region = design, region
        equalities = np.flatnonzero(region.is_equality)[: int(MAX_ENTRIES / design.units.size)]
        self._stiff = STIFFNESS * dense(region.rows[equalities])
        self._squares = 1 + (self._stiff**2).sum(axis=0)

    def pull(self, at: Candidate) -> Array:
        """Return minus the Lagrangian's gradient, off the support."""
        pull = self._design.correlations(at.residual) - at.forces
        pull[at.support] = 0
        return pull

    def changes(self, at: Candidate) -> Array:
        """Return the bound for each entry of the support (row) and each newcomer (column).

        The last row drops nothing. A move whose newcomer would stay at zero is scored infinite.
        """
        design, support, stiff = self._design, at.support, self._stiff
        columns = np.vstack([design.columns(support), stiff[:, support]])
        ridge = RIDGE * np.diag(self._squares[support])
        root = la.inv(np.linalg.cholesky(columns.conj().T @ columns + ridge), check_finite=False)
        white = root @ (design.gram(support) + stiff[:, support].T @ stiff)
        # Each column as a combination of the support's, and the squared length that is left of it.
        mixtures = root.conj().T @ white
        if design.sketch is None:
            novelty = self._squares - _squares(white)
        else:
            sketch = np.vstack([design.sketch, stiff])
            novelty = _squares(sketch - sketch[:, support] @ mixtures)
        # The same for each column of the support, against the others.
        own = np.append(1 / _squares(root), 0)[:, None]
        u, mixtures = np.append(at.u, 0)[:, None], np.vstack([mixtures, np.zeros(novelty.size)])

        pull = self.pull(at) + mixtures.conj() * (own * u)
        curvature = np.maximum(novelty, RIDGE) + own * abs(mixtures) ** 2
        step = self._region.clipped(pull / curvature)
        changes = own * abs(u) ** 2 / 2 - (step.conj() * (pull - curvature * step / 2)).real
        changes[step == 0] = np.inf
        changes[:, support] = np.inf
        return changes


def _squares(matrix: Array) -> Array:
    return np.einsum("ij,ij->j", matrix.conj(), matrix).real
