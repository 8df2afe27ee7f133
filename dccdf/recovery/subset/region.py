"""The caller's constraints, sorted into bounds, other linear rows, and the rest."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Inequality

from dccdf.model.fit import Constraints, Fit, lengths
from dccdf.model.model import Model
from dccdf.model.program import Array
from dccdf.model.reading import copy_of
from dccdf.model.trees import entries, is_discrete
from dccdf.recovery.task import checked_constraints


def constraint_model(fit: Fit, constraints: Constraints) -> Model:
    """Return a model of the constraints, whose first variable is z."""
    z = cp.Variable(fit.weights.size, name="z", complex=fit.is_complex)
    # This loss only tells the model how large z is.
    loss = cp.sum_squares(z - fit.spread * fit.y.any())
    model = Model(copy_of(cp.Problem(cp.Minimize(loss), checked_constraints(constraints, z))))
    if model.sides or any(map(is_discrete, model.variables)):
        raise ValueError(
            "n_nonzero takes only convex constraints, with no integer variables. "
            "For others, state the problem for solve, with L0()(z) <= K among them."
        )
    return model


class Region:
    """Where u = z / units may lie.

    That is `lower` ≤ u ≤ `upper`, `floor` ≤ `rows`·u ≤ `ceiling`, and the model's `others`.
    """

    def __init__(self, model: Model | None, units: Array) -> None:
        self.model = model
        self.others: list[cp.Constraint] = []
        blocks, floors, ceilings = [sp.csr_array((0, units.size))], [np.zeros(0)], [np.zeros(0)]
        for constraint in [] if model is None else model.constraints:
            assert model is not None
            z = model.variables[0]
            if not _is_linear(constraint, z):
                self.others.append(constraint)
                continue
            model.assign(0 * model.spread)
            slopes, ceiling = constraint.expr.grad[z], -entries(constraint.expr)
            blocks.append(sp.csr_array(slopes if sp.issparse(slopes) else [[np.sum(slopes)]]).T)
            ceilings.append(ceiling)
            floors.append(ceiling - (0 if isinstance(constraint, Equality) else np.inf))
        rows = sp.csr_array(sp.vstack(blocks) @ sp.diags_array(units))
        rows.eliminate_zeros()
        floor, ceiling = np.concatenate(floors), np.concatenate(ceilings)

        single = np.diff(rows.indptr) == 1
        bounds = rows[single]
        ends = np.sort([floor[single] / bounds.data, ceiling[single] / bounds.data], axis=0)
        self.lower, self.upper = np.full(units.size, -np.inf), np.full(units.size, np.inf)
        np.maximum.at(self.lower, bounds.indices, ends[0])
        np.minimum.at(self.upper, bounds.indices, ends[1])
        #: The entries that their bounds keep from zero.
        self.forced = (self.lower > 0) | (self.upper < 0)

        norms = lengths(rows[~single], axis=1) if not single.all() else np.zeros(0)
        self.rows = sp.csc_array(rows[~single].multiply(1 / norms[:, None]))
        self.floor, self.ceiling = floor[~single] / norms, ceiling[~single] / norms
        self.is_equality = self.floor == self.ceiling

    def clipped(self, u: Array, among: Array | slice = slice(None)) -> Array:
        """Return the nearest values within these entries' bounds. Complex ones have none."""
        return u if np.iscomplexobj(u) else np.clip(u, self.lower[among], self.upper[among])


def _is_linear(constraint: cp.Constraint, z: cp.Variable) -> bool:
    """Return whether the constraint is real, affine, and on z alone."""
    return (
        isinstance(constraint, Equality | Inequality)
        and constraint.expr.is_affine()
        and [variable.id for variable in constraint.variables()] == [z.id]
        and not any(leaf.is_complex() for leaf in [z, *constraint.constants()])
    )
