"""A model with linear constraints, compiled once into matrices.

Under the l1 surrogate, subproblems differ only in the weights on some of the columns.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import MulExpression

from dccdf.model.model import Model
from dccdf.model.program import Array, Majorant
from dccdf.model.scaling import rounded
from dccdf.model.subproblem import Scaled
from dccdf.model.trees import attributes, flat, rebuilt, rewrite
from dccdf.penalties.atom import SpectralAtom

#: The attributes of a variable that linear constraints can state.
_LINEAR = {"nonneg", "nonpos", "pos", "neg", "bounds"}


@dataclass(frozen=True)
class Quadratic:
    """Minimise ½vᵀPv + qᵀv + Σ wⱼ|vⱼ| with Av = b in the first rows and Av ≤ b in the rest."""

    P: sp.csc_array
    q: Array
    A: sp.csr_array
    b: Array
    n_equalities: int
    #: The columns whose weight may be positive.
    penalised: Array


class NotQuadraticError(Exception):
    """The model's subproblems are not weighted-ℓ1 quadratic programs."""


class Compiled(Scaled):
    """The `quadratic` of a model, and the maps between its columns and the model's terms."""

    def __init__(self, model: Model) -> None:
        if model.tangents or model.sides or not all(map(_is_reweighted, model.atoms)):
            raise NotQuadraticError
        if not all(attributes(variable).keys() <= _LINEAR for variable in model.variables):
            raise NotQuadraticError
        super().__init__(model)
        # CVXPY swaps a variable that has attributes for one that we could not find again.
        plain = {id(v): cp.Variable(v.shape) for v in self.variables}
        constraints = [c for v in self.variables for c in v.domain]
        constraints += [self.transfer(constraint) for constraint in model.constraints]
        owners = {old.id: index for index, old in enumerate(model.variables)}
        holders, self._units = [], []
        for atom, term in zip(model.atoms, model.terms, strict=True):
            argument = atom.args[0]
            if isinstance(argument, cp.Variable):
                holders.append(plain[id(self.variables[owners[argument.id]])])
                self._units.append(self.factors[owners[argument.id]])
                continue
            holders.append(cp.Variable(argument.size))
            self._units.append(float(rounded(term.size)))
            inner = flat(self.transfer(argument)) / self._units[-1]
            constraints.append(inner == holders[-1] if inner.is_affine() else inner <= holders[-1])
        products = _Products()
        objective = rewrite(self.transfer(model.objective.template), plain, products)
        constraints = [rewrite(constraint, plain, products) for constraint in constraints]
        seen = {v.id for root in (objective, *constraints) for v in root.variables()}
        objective += sum(0 * cp.sum(v) for v in plain.values() if v.id not in seen)
        problem = cp.Problem(cp.Minimize(objective), constraints)
        if not problem.is_qp() or any(c.is_complex() for c in problem.constants()):
            raise NotQuadraticError

        data, _, _ = problem.get_problem_data(cp.CLARABEL, canon_backend=cp.COO_CANON_BACKEND)
        count, dims = data["c"].size, data["dims"]
        if dims.zero + dims.nonneg != data["b"].size:
            raise NotQuadraticError
        first = data[cp.settings.PARAM_PROB].var_id_to_col
        kept, expand = products.expansion(first, count)
        self._columns, self._term_columns = (
            [np.searchsorted(kept, first[v.id] + np.arange(v.size)) for v in group]
            for group in (plain.values(), holders)
        )
        P = sp.csc_array((kept.size, kept.size))
        if "P" in data:
            P = sp.csc_array(expand.T @ data["P"] @ expand)
        self.quadratic = Quadratic(
            P,
            data["c"] @ expand,
            sp.csr_array(data["A"]) @ expand,
            data["b"],
            dims.zero,
            np.unique(np.concatenate([np.zeros(0, dtype=int), *self._term_columns])),
        )

    def weights(self, majorant: Majorant) -> Array:
        """Return each column's weight."""
        weights = np.zeros(self.quadratic.q.size)
        terms = zip(self._term_columns, self._units, majorant.surrogates, strict=True)
        for columns, unit, surrogate in terms:
            weights[columns] += unit * surrogate.slope
        return weights

    def x(self, v: Array) -> Array:
        """Return the model's point for a solution of the quadratic program."""
        return self.restore([v[columns] for columns in self._columns])


class _Products:
    """Keeps dense matrices away from CVXPY, which would spend most of a solve on their entries.

    As a rewriting rule, it puts a placeholder for each product of a matrix and a variable.
    """

    def __init__(self) -> None:
        self._found: list[tuple[cp.Variable, Array, cp.Variable]] = []

    def __call__(self, node: Any, arguments: list[Any]) -> Any:
        if type(node) is MulExpression and node.ndim == 1:
            matrix, variable = arguments
            is_dense = isinstance(matrix, cp.Constant) and not sp.issparse(matrix.value)
            is_vector = isinstance(variable, cp.Variable) and variable.ndim == 1
            if is_dense and is_vector and matrix.is_real():
                self._found.append((cp.Variable(node.shape), matrix.value, variable))
                # A bare variable inside a square would bring the matrix into P.
                return 1.0 * self._found[-1][0]
        return rebuilt(node, arguments)

    def expansion(self, first: Mapping[int, int], count: int) -> tuple[Array, sp.csr_array]:
        """Return the compiled columns that are no placeholders, and the map from them to all."""
        blocks = [(first[p.id], matrix, first[v.id]) for p, matrix, v in self._found]
        is_kept, lengths = np.ones(count, dtype=bool), np.ones(count, dtype=int)
        for start, matrix, _ in blocks:
            is_kept[start : start + len(matrix)] = False
            lengths[start : start + len(matrix)] = matrix.shape[1]
        place, starts = np.cumsum(is_kept) - 1, np.concatenate([[0], np.cumsum(lengths)])
        values, columns = np.ones(starts[-1]), np.repeat(place, lengths)
        for start, matrix, source in blocks:
            span = slice(starts[start], starts[start + len(matrix)])
            values[span] = matrix.ravel()
            columns[span] = np.tile(place[source] + np.arange(matrix.shape[1]), len(matrix))
        kept = np.flatnonzero(is_kept)
        return kept, sp.csr_array((values, columns, starts), (count, kept.size))


def _is_reweighted(atom: cp.Expression) -> bool:
    real = not (isinstance(atom, SpectralAtom) or atom.args[0].is_complex())
    return real and bool(atom.penalty.is_concave)
