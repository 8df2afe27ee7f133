"""Bound a sum of convex, concave and penalty terms by a convex function that touches it."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf import cvxpy_api as api
from dccdf.convexification.penalties import PenaltyBounds
from dccdf.convexification.touching_point import TouchingPoint
from dccdf.convexification.writing import Writer, added, applied, flattened, multiplied
from dccdf.linalg.affine import Affine, Matrix, assemble, product
from dccdf.numerics import Array, dense
from dccdf.penalties.atom import SpectralAtom
from dccdf.problem.reading.from_cvxpy import split_by_curvature
from dccdf.problem.reading.linear import Combination, LinearReader, total
from dccdf.problem.reading.recognition import Recogniser
from dccdf.problem.rules import PENALTY_ATOMS


class Bounds:
    """Bounds canonical expressions at an anchor, and collects what the bounds rest on."""

    def __init__(
        self, anchor: TouchingPoint, writer: Writer, surrogate: str, smoothing: float
    ) -> None:
        #: The atoms that have been replaced, whose domains no bound implies.
        self.replaced: list[Any] = []
        #: The constraints that keep zeros at zero.
        self.fixed: list[cp.Constraint] = []
        self.read = LinearReader(anchor.model.layout, {})
        self._anchor, self._writer, self._recognise = anchor, writer, Recogniser(self.read)
        self._penalties = PenaltyBounds(anchor, writer, self._recognise, surrogate, smoothing)

    def objective(self) -> cp.Expression:
        """Return the bound on the model's objective."""
        model = self._anchor.model
        return self.bound(model.canonical(model.problem.objective.expr), model.sign, exact=True)

    def bound(self, expression: Any, sign: int, *, exact: bool = False) -> cp.Expression:
        """Return a convex upper bound if `sign` is 1, and a concave lower bound if it is -1.

        An `exact` one also charges for the entries that are fixed at zero and only nearly zero.
        """
        terms = _summands(expression, sign)
        # All the uses of an atom are added up before its side is decided, as in the form.
        wrong = [term for term in terms if not _has_curvature(term, sign)]
        shared = {id(atom) for term in wrong for atom, _ in self.read(term).atoms}
        kept, rest = [], []
        for term in terms:
            if any(id(atom) in shared for atom, _ in self.read(term).atoms):
                rest.append(self.read(term, expression.shape))
            else:
                kept.append(self._writer.restored(term))
        if rest:
            upper = added(self._upper_bound(total(rest).scaled(float(sign)), exact))
            if upper.shape != expression.shape:
                upper = cp.reshape(upper, expression.shape, order="F")
            kept.append(upper if sign > 0 else -upper)
        return added(kept)

    def _upper_bound(self, g: Combination, exact: bool) -> list[cp.Expression]:
        """Return the terms of the bound. All that is affine is gathered at the end."""
        terms, linear = [], [self.read.affine([g])]
        for node, C in g.atoms:
            if isinstance(node, PENALTY_ATOMS):
                self.replaced.append(node)
                if (coefficients := dense(C).real.ravel()).any():
                    own, rows = self._penalty(node, coefficients, exact)
                    terms += own
                    linear.append(rows)
                continue
            convex, concave = split_by_curvature(node, C)
            if convex.nnz:
                terms.append(applied(convex, flattened(self._writer.restored(node))))
            else:
                self.replaced.append(node)
            if concave.nnz:
                linear.append(self._tangent(node, concave))
        matrix = assemble([(0, 0, rows.matrix) for rows in linear], linear[0].matrix.shape)
        gathered = Affine(matrix, np.sum([rows.offset for rows in linear], axis=0))
        is_zero = not (gathered.offset.any() or abs(matrix).sum())
        return terms if terms and is_zero else terms + self._writer.affine(gathered)

    def _tangent(self, node: Any, C: Matrix) -> Affine:
        """Return the tangent of C·node."""
        atom, factor = self._recognise.atom(node)
        stated = self._writer.restored(node)
        v = self._anchor.inputs(atom, stated)
        jacobian = self._anchor.jacobian(atom, v, stated)
        offset = atom.value(v) + jacobian @ (atom.inputs.offset - v)
        return Affine(product(factor * C @ jacobian, atom.inputs.matrix), factor * C @ offset)

    def _penalty(
        self, node: Any, coefficients: Array, exact: bool
    ) -> tuple[list[cp.Expression], Affine]:
        """Return the convex terms and the affine part of the bound on coefficients·node."""
        argument, largest = node.args[0], coefficients.max()
        if isinstance(node, SpectralAtom):
            weights = np.ones(min(argument.shape))
        else:
            weights = self.read(node.args[1], argument.shape).offset
        bound = self._penalties.bound(node, largest * weights)
        self.fixed += bound.fixed
        shares = coefficients / largest
        matrix = sp.csr_array(shares[:, None]) @ sp.csr_array(bound.linear.matrix)
        offset = shares * (bound.linear.offset + exact * bound.residue)
        return [multiplied(shares, term) for term in bound.convex], Affine(matrix, offset)


def _has_curvature(expression: Any, sign: int) -> bool:
    return bool(expression.is_convex() if sign > 0 else expression.is_concave())


def _summands(expression: Any, sign: int) -> list[Any]:
    """Return the terms of a sum. One that has the curvature of this sign is left whole."""
    terms, stack = [], [expression]
    while stack:
        node = stack.pop()
        parts = [] if _has_curvature(node, sign) else _distributed(node)
        stack += reversed(parts)
        if not parts:
            terms.append(node)
    return terms


def _distributed(node: Any) -> list[Any]:
    """Return the terms of a sum or of a multiple of one, and none for anything else."""
    if isinstance(node, api.AddExpression):
        return list(node.args)
    if isinstance(node, api.NegExpression):
        return [-term for term in _distributed(node.args[0])]
    if isinstance(node, api.DivExpression):
        return [term / node.args[1] for term in _distributed(node.args[0])]
    if isinstance(node, cp.multiply):
        varying, factor = sorted(node.args, key=lambda argument: argument.is_constant())
        return [cp.multiply(factor, term) for term in _distributed(varying)]
    return []
