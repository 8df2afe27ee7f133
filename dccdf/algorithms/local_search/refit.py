"""The best fit on one support, with the constraints met."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import daqp
import numpy as np
import scipy.linalg as la

from dccdf.algorithms.local_search.design import Design
from dccdf.algorithms.local_search.region import Region
from dccdf.engines.base import INTERIOR_NOISE, VERTEX_NOISE, InfeasibleError, Settings
from dccdf.engines.choice import Fallbacks
from dccdf.numerics import FEASIBLE, Array, dense, norm_inf
from dccdf.problem.affine import Affine, selection, stack
from dccdf.problem.atoms import Norms
from dccdf.problem.form import Function
from dccdf.problem.linear import real_pairs
from dccdf.problem.subproblem import Majorant

#: Added to the Gram matrix of unit columns, so that dependent ones can be factorised.
RIDGE = 1e-11
#: What the iterative and the active-set solver are asked for: a little above rounding.
TOLERANCE = 1e-12
#: DAQP's marks for an equality, and its flags for constraints that have no solution.
_EQUALITY, _NO_SOLUTION = 5, (-1, -6)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A feasible point, in the design's units, that is the best on its support."""

    #: The sorted indices of the entries that may be nonzero, and their values.
    support: Array
    u: Array
    residual: Array
    #: The gradient of the constraints' part of the Lagrangian, without the bounds.
    forces: Array | float
    solver: str
    #: The values of the other variables in the constraints.
    others: Array = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def loss(self) -> float:
        return float(np.vdot(self.residual, self.residual).real / 2)


class Refit:
    """Solves by least squares, by DAQP under linear constraints, and else through CVXPY."""

    def __init__(self, design: Design, region: Region, settings: Settings) -> None:
        self._design, self._region, self._settings = design, region, settings
        asked = settings.solver is not None or settings.engine == "cvxpy"
        self.is_slow = not region.is_everything and (asked or not region.is_polyhedron)

    def __call__(self, support: Array) -> Candidate | None:
        """Return the fit, or None if no point on the support meets the constraints."""
        if self._region.is_everything:
            return self._unconstrained(support)
        support = support if support.size else np.arange(1)  # solvers need a variable
        return self._conic(support) if self.is_slow else self._polyhedral(support)

    def _unconstrained(self, support: Array) -> Candidate:
        design, fit = self._design, self._design.fit
        if design.holds_support:
            columns = design.columns(support)
            u = la.lstsq(columns, design.y, TOLERANCE, lapack_driver="gelsy", check_finite=False)[0]
            return self._candidate(support, u, design.y - columns @ u, 0.0, "least_squares")
        z = fit.fit(support, fit.y, TOLERANCE)
        u = (z / design.units)[support]
        return self._candidate(support, u, fit.residual(z) / design.norm, 0.0, "least_squares")

    def _polyhedral(self, support: Array) -> Candidate | None:
        y, region, count = self._design.y, self._region, support.size
        columns, rows = self._design.columns(support), dense(self._rows[:, support])
        upper = np.concatenate([region.upper[support], region.ceiling])
        lower = np.concatenate([region.lower[support], region.floor])
        u, _, flag, info = daqp.solve(
            columns.T @ columns + RIDGE * np.eye(count),
            -y @ columns,
            np.ascontiguousarray(rows),
            upper,
            lower,
            (_EQUALITY * (upper == lower)).astype(np.intc),
            primal_tol=TOLERANCE,
        )
        if flag in _NO_SOLUTION:
            return None
        if flag > 0:
            u = region.clipped(_cleaned(np.array(u), VERTEX_NOISE), support)
            excess = np.maximum(rows @ u - region.ceiling, region.floor - rows @ u)
            if (excess <= FEASIBLE / 100 * (abs(rows) @ abs(u))).all():
                forces = self._rows.T @ info["lam"][count:]
                return self._candidate(support, u, y - columns @ u, forces, "active_set")
        return self._conic(support)

    def _conic(self, support: Array) -> Candidate | None:
        """Solve the form with this loss for its objective, and the other entries at zero."""
        design, form, dtype = self._design, self._region.form, self._design.y.dtype
        parts = 1 + (dtype.kind == "c")
        count, columns = parts * design.units.size, design.columns(support)
        inside = (parts * support[:, None] + np.arange(parts)).ravel()
        outside = np.setdiff1d(np.arange(count), inside)
        basis, triangle = np.linalg.qr(columns)
        rows = np.kron(triangle / design.units[support], [1, 1j][:parts])
        rows = (real_pairs(rows) if parts == 2 else rows) @ selection(inside, form.size)
        loss = Norms(Affine(rows, -(basis.conj().T @ design.y).view(float)), len(rows), 2)
        zeros = Affine(selection(outside, form.size), np.zeros(outside.size))
        restricted = replace(
            form,
            objective=Function(
                Affine(np.zeros((1, form.size)), np.zeros(1)), ((np.full((1, 1), 0.5), loss),)
            ),
            terms=(),
            equalities=stack([zeros, form.equalities], form.size),
        )
        try:
            engines = Fallbacks(restricted, self._settings._replace(engine="cvxpy"), id)
            point, solution = engines.solve(Majorant(()), bool)
        except InfeasibleError:
            return None
        # Off the support, what holds an entry at zero balances the constraints' forces.
        multipliers, x = solution.multipliers(), point.x.copy()
        held = zeros.adjoint(multipliers[restricted.equalities][: outside.size])
        if len(form.inequalities):
            multipliers[form.inequalities][form.bounds.general] = 0
            held += form.inequalities.adjoint(multipliers[form.inequalities]) * (parts == 1)
        for noise in (INTERIOR_NOISE, 0.0):
            u = _cleaned(point.x[inside].view(dtype) / design.units[support], noise)
            u = self._region.clipped(u, support)
            x[outside], x[inside] = 0, (u * design.units[support]).view(float)
            if form.point(x).is_feasible:
                residual = design.y - columns @ u
                forces = -held[:count].view(dtype) * design.units
                return self._candidate(support, u, residual, forces, solution.solver, x[count:])
        return None

    def _candidate(self, support: Array, u: Array, *rest: Any) -> Candidate:
        """Let go of the entries that sit at a bound of 0.

        Any other zero stays: under an equality, it may only be waiting for a partner.
        """
        bounded = (self._region.lower[support] == 0) | (self._region.upper[support] == 0)
        kept = (u != 0) | ~bounded
        return Candidate(support[kept], u[kept], *rest)

    @cached_property
    def _rows(self) -> Any:
        """The region's rows: dense, if they are no more than A's, for then they slice faster."""
        rows = self._region.rows
        return dense(rows) if rows.shape[0] <= self._design.y.size else rows


def _cleaned(u: Array, noise: float) -> Array:
    return np.where(abs(u) > noise * max(norm_inf(u), 1.0), u, 0)
