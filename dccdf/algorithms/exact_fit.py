"""Recognise that a point is near a sparse solution of Az = y, and compute that solution.

For a generic A, a solution with clearly fewer nonzeros than A's rank is almost surely the signal
that was measured, so the search can stop there. That is evidence, and no proof.

The support is read from the point's large entries, and least squares is solved on it. Columns that
correlate with the residual are then added greedily, and entries at the level of the residual are
pruned. An entry's *effect* is |zⱼ|·‖Aⱼ‖, the size of its contribution to y.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la

from dccdf.algorithms import propagation
from dccdf.linalg.affine import product, scaled, selection
from dccdf.linalg.least_squares import System
from dccdf.numerics import Array, dense, norm_inf
from dccdf.problem.atoms import Norms
from dccdf.problem.form import Form, Point
from dccdf.tolerances import LEAST_SQUARES_TOLERANCE, MACHINE_ERROR, ROUNDING

#: The largest |support| / rank(A) that counts as sparse. No search meets all of the spare equations
#: by chance.
MAX_SUPPORT_PER_RANK = 0.75
#: The first support has the effects above SUPPORT_THRESHOLD · the largest. The smaller entries of
#: an inexact iterate may be errors.
SUPPORT_THRESHOLD = 1e-3
#: The most rounds in which columns are added. Each costs a least-squares solve.
MAX_COMPLETION_ROUNDS = 12
#: A round adds COLUMNS_ADDED_PER_RANK · rank(A) columns, so that the support stays sparse.
COLUMNS_ADDED_PER_RANK = 0.05
#: Added columns fit the data's rounding too. So a fit that is accurate enough already takes them
#: only if ‖new residual‖ < REQUIRED_TOTAL_REDUCTION · ‖old residual‖.
REQUIRED_TOTAL_REDUCTION = 1e-2
#: An entry is pruned as noise if its effect on the fit is below MIN_SIGNAL_TO_NOISE·‖residual‖.
MIN_SIGNAL_TO_NOISE = 10.0


@dataclass(frozen=True, eq=False)
class SparseSystem:
    """Az = y, for a z with few nonzero groups."""

    system: System
    #: Each column's group.
    groups: Array
    #: The largest residual of an exact fit, relative to ‖y‖.
    precision: float

    def refit(self, z: Array) -> Array | None:
        """Return the sparse solution that z is near, if there is one."""
        system = self.system
        tolerance = self.precision * system.norm
        effects = self._group_norms(z * system.lengths)
        support = np.flatnonzero(effects > SUPPORT_THRESHOLD * effects.max())
        if not self._is_sparse(support):
            return None
        z, error = self._least_squares(support, z)
        completed, completed_error = self._completed(support, z, error)
        if error > tolerance or completed_error < REQUIRED_TOTAL_REDUCTION * error:
            z, error = completed, completed_error
        if error > tolerance:
            return None
        z, error = self._pruned(z, error)
        return z if error <= tolerance else None

    def is_unique(self, z: Array) -> bool:
        """Return whether no other column lies in the span of z's.

        A fit that is not the signal spans the signal's own columns. That never happens for a
        generic A, but does for ±1, sparse and block matrices. An operator is taken to be generic.
        """
        system = self.system
        A = system.A
        support = np.flatnonzero(self._group_norms(z))
        if system.is_operator or not support.size or system.rank == A.shape[1]:
            return True
        if not system.can_factorise():
            # Only the rows in which the support has a nonzero are evidence.
            is_touched = (abs(A[:, support]) @ np.ones(support.size)) > 0
            return bool(support.size <= MAX_SUPPORT_PER_RANK * is_touched.sum())
        basis, _ = la.qr(dense(A[:, support]), mode="economic", check_finite=False)
        cosines = np.linalg.norm(basis.conj().T @ A, axis=0) / system.lengths
        return bool(np.count_nonzero(cosines > 1 - ROUNDING) <= support.size)

    def _completed(self, support: Array, z: Array, error: float) -> tuple[Array, float]:
        """Add the entries that the first support missed. Return the fit and its residual's norm."""
        for _ in range(MAX_COMPLETION_ROUNDS):
            if error <= MACHINE_ERROR * self.system.norm:
                break
            wider_support = np.union1d(support, self._most_correlated_columns(z))
            if not self._is_sparse(wider_support):
                break
            wider_z, wider_error = self._least_squares(wider_support, z)
            if wider_error >= error:
                break
            support, z, error = wider_support, wider_z, wider_error
        return z, error

    def _most_correlated_columns(self, z: Array) -> Array:
        """Return the columns that best explain z's residual."""
        system = self.system
        correlations = self._group_norms(system.adjoint @ system.residual(z) / system.lengths)
        n_added = max(int(COLUMNS_ADDED_PER_RANK * system.rank), 1)
        threshold = np.sort(correlations)[-n_added:][0]
        # In a sparse matrix, most columns may be orthogonal to the residual.
        return np.flatnonzero((correlations >= threshold) & (correlations > 0))

    def _pruned(self, z: Array, error: float) -> tuple[Array, float]:
        """Drop the entries that only fit noise. Return the fit and its residual's norm."""
        effects = abs(z) * self.system.lengths
        noise_floor = max(error, MACHINE_ERROR * norm_inf(effects))
        support = np.flatnonzero(effects > MIN_SIGNAL_TO_NOISE * noise_floor)
        if support.size < np.count_nonzero(z):
            return self._least_squares(support, z)
        return z, error

    def _least_squares(self, support: Array, z: Array) -> tuple[Array, float]:
        """Return the best fit on a support, found as a correction to z, and its residual's norm."""
        fit = np.zeros_like(z)
        fit[support] = z[support]
        residual = self.system.residual(fit)
        if np.linalg.norm(residual) > MACHINE_ERROR * self.system.norm:
            fit += self.system.fit(support, residual, LEAST_SQUARES_TOLERANCE)
            residual = self.system.residual(fit)
        return fit, float(np.linalg.norm(residual))

    def _group_norms(self, values: Array) -> Array:
        """Return, for each entry, the Euclidean norm of its group."""
        return np.sqrt(np.bincount(self.groups, abs(values) ** 2))[self.groups]

    def _is_sparse(self, support: Array) -> bool:
        """Return whether a fit on this support would be evidence. At full column rank, any is."""
        system = self.system
        has_full_column_rank = system.rank == self.groups.size and not system.is_operator
        return bool(has_full_column_rank or support.size <= MAX_SUPPORT_PER_RANK * system.rank)


@dataclass(frozen=True, eq=False)
class ExactFit:
    """The system Az = y of a form that only minimises penalties on entries, under equalities."""

    form: Form
    sparse: SparseSystem
    #: The entries of x that z stands for, in scaled units.
    columns: Array
    #: Whether each entry of z is penalised.
    penalised: Array

    @classmethod
    def of(cls, form: Form) -> "ExactFit | None":
        """Return the form's system, if it has one. Other constraints are only tested afterwards."""
        equalities = form.equalities
        atoms: list[Any] = [term.argument for term in form.terms if term.coefficients is None]
        if form.loss_size or form.integer.any() or not atoms or not len(equalities):
            return None
        if not all(isinstance(atom, Norms) and form.is_bare(atom) for atom in atoms):
            return None

        groups = np.arange(form.size)  # a group is labelled by its first entry
        penalised = np.zeros(form.size, dtype=bool)
        for atom in atoms:
            entries = atom.inputs.picks[0]
            groups[entries] = atom.repeated(entries[:: atom.group])
            penalised[entries] = True

        matrix = scaled(equalities.matrix, 1.0, form.scaling.unit)
        columns = np.arange(form.size)
        if not penalised.all():
            is_in_equalities = equalities.absolute.adjoint(np.ones(len(equalities))) > 0
            columns = np.flatnonzero(penalised | is_in_equalities)
            if equalities.is_operator:
                matrix = product(matrix, selection(columns, form.size).T.tocsr())
            else:
                matrix = matrix[:, columns]
        system = System(matrix, -equalities(form.scaling.centre)).equilibrated()[0]
        sparse = SparseSystem(system, groups[columns], form.precision)
        return cls(form, sparse, columns, penalised[columns])

    def nearest(self, to: Point) -> tuple[Point, bool] | None:
        """Return the feasible sparse fit that a point is near, and whether it is likely exact."""
        z = self.sparse.refit(self._z_of(to.x))
        if z is None:
            return None
        point = self.form.point(self._x_with(z, to.x))
        if not point.is_feasible:
            return None
        return replace(point, solver=to.solver), self.sparse.is_unique(z)

    def is_generic_vertex(self, point: Point) -> bool:
        """Return whether A has no zeros, and the point about as many nonzeros as its rank."""
        system = self.sparse.system
        n_nonzeros = np.count_nonzero(self._z_of(point.x))
        is_dense = system.is_operator or (isinstance(system.A, np.ndarray) and system.A.all())
        return bool(is_dense and MAX_SUPPORT_PER_RANK * system.rank < n_nonzeros <= system.rank)

    @property
    def can_guess(self) -> bool:
        """Whether expectation propagation is affordable and of use. A convex model needs none."""
        system = self.sparse.system
        m, N = system.A.shape
        is_affordable = not system.is_operator and m * m * N <= propagation.MAX_WORK
        return bool(is_affordable and self.form.bends and m < N and system.y.any())

    def guess(
        self,
        x: Array,
        rng: np.random.Generator | None,
        iterations: int = propagation.MAX_ITERATIONS,
    ) -> Array:
        """Return x with z at its posterior mean. With `rng`, the prior is perturbed at random."""
        box = [self._z_of(self.form.bounds.lower), self._z_of(self.form.bounds.upper)]
        system, groups = self.sparse.system, self.sparse.groups
        z = propagation.posterior_mean(system, groups, self.penalised, box, rng, iterations)
        return self._x_with(z, x)

    def _z_of(self, x: Array) -> Array:
        return self.form.scaling.apply(x)[self.columns]

    def _x_with(self, z: Array, x: Array) -> Array:
        """Return a copy of x whose `columns` are set from z, clipped to the bounds."""
        centre, unit = self.form.scaling
        x = x.copy()
        x[self.columns] = centre[self.columns] + unit[self.columns] * z
        return np.clip(x, self.form.bounds.lower, self.form.bounds.upper)
