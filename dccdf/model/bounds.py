"""Convex upper bounds, as CVXPY expressions in a few arrays of coefficients.

The coefficients change from one subproblem to the next and the expression does not, so they can
be Parameters.
"""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf.model.program import Array, peak
from dccdf.model.tangent import Tangent
from dccdf.model.trees import flat
from dccdf.penalties.checks import dense
from dccdf.penalties.surrogates import Surrogate

#: A coefficient this far below the largest is lost in rounding, and only harms a solver's scaling.
NEGLIGIBLE = 1e-14
#: The coefficients that multiply a convex expression, and so must be known to be nonnegative.
NONNEGATIVE = ("slope", "root", "height", "gain")

Coefficients = dict[str, Array]
#: Carries an expression of the model over to the subproblem's variables.
Transfer = Callable[[cp.Expression], cp.Expression]


class TangentBound:
    """The tangent of an atom that curves the wrong way."""

    def __init__(self, tangent: Tangent) -> None:
        self.tangent = tangent
        rows, columns = tangent.atom.size, tangent.inputs.size
        # The Jacobian's entries that have been nonzero so far, as row · columns + column.
        self._pattern = np.arange(columns) if rows == 1 else np.zeros(1, dtype=int)
        if rows == columns:
            self._pattern = np.arange(rows) * (columns + 1)

    def coefficients(self, anchored: bool) -> Coefficients:
        """Take the tangent at the variables' values, or zero if there is no anchor."""
        if not anchored:
            return {"offset": np.zeros(self.tangent.atom.size), "jacobian": 0.0 * self._pattern}
        offset, jacobian = self.tangent.at_values()
        places = jacobian.row.astype(np.int64) * jacobian.shape[1] + jacobian.col
        if jacobian.shape[0] > 1:
            self._pattern = np.union1d(self._pattern, places)
        values = np.zeros(self._pattern.size)
        values[np.searchsorted(self._pattern, places)] = jacobian.data
        return {"offset": offset, "jacobian": values}

    def expression(self, c: Mapping[str, Any], transfer: Transfer) -> cp.Expression:
        atom, inputs = self.tangent.atom, transfer(self.tangent.inputs)
        if atom.size == 1:
            return cp.reshape(c["offset"] + c["jacobian"] @ inputs, atom.shape, order="F")
        rows, columns = np.divmod(self._pattern, inputs.size)
        add = sp.csc_array(
            (np.ones(rows.size), (rows, np.arange(rows.size))), (atom.size, rows.size)
        )
        linear = add @ cp.multiply(c["jacobian"], inputs[columns])
        return cp.reshape(c["offset"] + linear, atom.shape, order="F")


class EntrywiseBound:
    """The surrogate of Σ F(|eⱼ|), written in t = |e| / unit."""

    def __init__(self, argument: cp.Expression, unit: float) -> None:
        self._magnitude = cp.abs(argument) if argument.is_affine() else argument
        self._unit = unit
        self._tangent: Tangent | None = None
        self._power = 1.0

    def coefficients(self, surrogate: Surrogate) -> Coefficients:
        """Return the surrogate's coefficients; the variables hold the anchor."""
        unit = self._unit
        c = {"slope": unit * _significant(surrogate.slope)}
        if surrogate.curvature is not None and surrogate.knee is not None:
            root = np.sqrt(_significant(surrogate.curvature) / 2)
            c |= {"root": unit * root, "knee": root * surrogate.knee}
        for index, (height, corner) in enumerate(surrogate.hinges):
            c |= {f"height {index}": unit * height, f"corner {index}": height * corner}
        if surrogate.gain is not None:
            self._power = surrogate.power
            c["gain"] = unit * surrogate.gain ** (1 / surrogate.power)
        if surrogate.pull is not None:
            self._tangent = self._tangent or Tangent(self._magnitude)
            offset, jacobian = self._tangent.at_values()
            c["pull"] = np.atleast_1d(jacobian.T @ surrogate.pull)
            c["pulled"] = np.array(offset @ surrogate.pull)
        return c

    def expression(self, c: Mapping[str, Any], transfer: Transfer) -> cp.Expression:
        t = flat(transfer(self._magnitude)) / self._unit
        total = c["slope"] @ t
        if "root" in c:
            total += cp.sum_squares(cp.pos(cp.multiply(c["root"], t) - c["knee"]))
        for index in range(sum(name.startswith("height") for name in c)):
            total += cp.sum(cp.pos(cp.multiply(c[f"height {index}"], t) - c[f"corner {index}"]))
        if "gain" in c:
            total += cp.sum(cp.power(cp.multiply(c["gain"], t), self._power))
        if self._tangent is not None and "pull" in c:
            total -= c["pull"] @ transfer(self._tangent.inputs) + c["pulled"]
        return total


class SpectralBound:
    """The surrogate of Σ F(σᵢ(X)), for concave F.

    Σ wᵢσᵢ(X) is not convex, because the small singular values have the large weights. It is
    max(w)·‖X‖_* less the convex Σ (max(w) − wᵢ)σᵢ(X), and that is linearised.
    """

    def __init__(self, argument: cp.Expression) -> None:
        self._matrix = argument

    def coefficients(self, surrogate: Surrogate) -> Coefficients:
        """Return the surrogate's coefficients; the variables hold the anchor."""
        slopes = surrogate.slope - (0 if surrogate.pull is None else surrogate.pull)
        relief = slopes.max() - slopes
        pull = np.zeros(self._matrix.shape)
        if relief.any() and self._matrix.value is not None:
            left, _, right = np.linalg.svd(dense(self._matrix.value), full_matrices=False)
            pull = (left * relief) @ right
        return {"slope": np.array(slopes.max()), "real": pull.real, "imaginary": pull.imag}

    def expression(self, c: Mapping[str, Any], transfer: Transfer) -> cp.Expression:
        matrix = transfer(self._matrix)
        pulled = cp.multiply(c["real"], cp.real(matrix) if matrix.is_complex() else matrix)
        if matrix.is_complex():
            pulled += cp.multiply(c["imaginary"], cp.imag(matrix))
        return c["slope"] * transfer(cp.normNuc(self._matrix)) - cp.sum(pulled)


def _significant(coefficients: Array) -> Array:
    return np.where(coefficients > NEGLIGIBLE * peak(coefficients), coefficients, 0.0)
