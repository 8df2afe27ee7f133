"""Estimate what a solver that factorises the problem's sparse matrices takes."""

import numpy as np
import scipy.sparse as sp

from dccdf.engines.base import Cost
from dccdf.problem.form import Form

#: The bytes that such a solver needs for each nonzero of the data, its copies and fill included.
BYTES_PER_NONZERO = 300.0


def interior_point_cost(form: Form) -> Cost:
    return _cost(form, filling=4.0)


def simplex_cost(form: Form) -> Cost:
    """A basis has only some of the columns, so it fills in later. It also begins warm."""
    seconds, memory = _cost(form, filling=10.0)
    return Cost(seconds / 2, memory)


def _cost(form: Form, filling: float) -> Cost:
    """Return the cost of a whole solve, from the nonzeros and from the fill that they cause.

    Factorising an m × n matrix, m ≤ n, takes about m·b² operations, where b is the width of its
    band. Nonzeros that are scattered fill the factor, b = m, once there are `filling` to a column.
    Below that, b grows as their number to the power 1.5, which is a fit and no theorem.
    """
    operations = 0.0
    for rows in form.blocks:
        if rows.picks is None and rows.nonzeros:
            M = rows.matrix
            # M.size counts what is stored, so for a sparse matrix its nonzeros.
            side, per_line = min(M.shape), M.size / max(M.shape)
            band = side * min(per_line / filling, 1) ** 1.5
            if sp.issparse(M) and M.size > 1:  # a row spans about its gaps times its nonzeros
                band = min(band, np.mean(abs(np.diff(M.indices))) * per_line)
            operations += M.size * per_line + side * band**2
    nonzeros = sum(rows.nonzeros for rows in form.blocks)
    vector_entries = form.size + sum(map(len, form.blocks))
    seconds = 1e-3 + 5e-6 * vector_entries + 1e-6 * nonzeros + 3e-9 * operations
    return Cost(seconds, BYTES_PER_NONZERO * nonzeros)
