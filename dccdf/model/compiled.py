"""A model with linear constraints, compiled once into matrices.

Under the l1 surrogate, subproblems differ only in the weights on some of the columns.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf.model.model import Model
from dccdf.model.program import Array, Majorant
from dccdf.model.scaling import rounded
from dccdf.model.subproblem import Scaled
from dccdf.model.trees import attributes, flat, rewrite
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
        mention = sum(0 * cp.sum(variable) for variable in plain.values())
        objective = rewrite(self.transfer(model.objective.template), plain) + mention
        problem = cp.Problem(cp.Minimize(objective), [rewrite(c, plain) for c in constraints])
        if not problem.is_qp() or any(c.is_complex() for c in problem.constants()):
            raise NotQuadraticError

        data, _, _ = problem.get_problem_data(cp.CLARABEL)
        first = data[cp.settings.PARAM_PROB].var_id_to_col
        self._columns = [first[v.id] + np.arange(v.size) for v in plain.values()]
        self._term_columns = [first[v.id] + np.arange(v.size) for v in holders]
        count, dims = data["c"].size, data["dims"]
        if dims.zero + dims.nonneg != data["b"].size:
            raise NotQuadraticError
        self.quadratic = Quadratic(
            sp.csc_array(data.get("P", (count, count))),
            data["c"],
            sp.csr_array(data["A"]),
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


def _is_reweighted(atom: cp.Expression) -> bool:
    real = not (isinstance(atom, SpectralAtom) or atom.args[0].is_complex())
    return real and bool(atom.penalty.is_concave)
