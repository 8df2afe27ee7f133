"""The best fit on one support, with the constraints met."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import daqp
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from dccdf.dca.options import Options
from dccdf.engines.protocol import SolverError
from dccdf.engines.solvers import VERTEX_NOISE, answers, noise_of
from dccdf.model.program import FEASIBLE, Array, peak
from dccdf.model.subproblem import Scaled, Subproblem
from dccdf.penalties.checks import dense
from dccdf.recovery.linear import least_squares
from dccdf.recovery.subset.design import Design
from dccdf.recovery.subset.region import Region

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
    prices: Array | float
    solver: str
    #: The values of the other variables in the constraints.
    others: Array = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def loss(self) -> float:
        return float(np.vdot(self.residual, self.residual).real / 2)


class Refit:
    """Solves by least squares, by DAQP under linear constraints, and else through CVXPY."""

    def __init__(self, design: Design, region: Region, options: Options, engine: str) -> None:
        self._design, self._region, self._options = design, region, options
        asked = options.solver is not None or engine == "cvxpy"
        self.is_slow = region.model is not None and (asked or bool(region.others))

    def __call__(self, support: Array) -> Candidate | None:
        """Return the fit, or None if no point on the support meets the constraints."""
        if self._region.model is None:
            return self._unconstrained(support)
        support = support if support.size else np.arange(1)  # solvers need a variable
        return self._conic(support) if self.is_slow else self._polyhedral(support)

    def _unconstrained(self, support: Array) -> Candidate:
        design, fit = self._design, self._design.fit
        if design.holds_support:
            columns = design.columns(support)
            u = la.lstsq(columns, design.y, TOLERANCE, lapack_driver="gelsy", check_finite=False)[0]
            return self._candidate(support, u, design.y - columns @ u, 0.0, "least_squares")
        z = least_squares(fit, support, fit.y, TOLERANCE)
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
                prices = self._rows.T @ info["lam"][count:]
                return self._candidate(support, u, y - columns @ u, prices, "active_set")
        return self._conic(support)

    def _conic(self, support: Array) -> Candidate | None:
        design, region, scaled = self._design, self._region, self._scaled
        columns = design.columns(support)
        w = cp.Variable(support.size, complex=design.fit.is_complex)
        u = cp.multiply(scaled.factors[0] / design.units, scaled.variables[0])
        gap = u - sp.eye_array(design.units.size, format="csc")[:, support] @ w
        links = [cp.real(gap) == 0, cp.imag(gap) == 0] if w.is_complex() else [gap == 0]
        # The bounds are put on w. On a u that is held at zero their multipliers would be arbitrary.
        constraints = [
            *links,
            *_between(region.lower[support], sp.eye_array(w.size), w, region.upper[support]),
            *_between(region.floor, region.rows, u, region.ceiling),
            *self._others,
        ]
        basis, triangle = np.linalg.qr(columns)
        loss = cp.sum_squares(triangle @ w - basis.conj().T @ design.y) / 2
        for name, values, duals in self._answers(Subproblem(cp.Minimize(loss), constraints)):
            x = scaled.restore([values.get(v.id, np.zeros(v.shape)) for v in scaled.variables])
            prices = -sum(part * duals[c.id] for part, c in zip((1, 1j), links, strict=False))
            for noise in (noise_of(name), 0.0):
                found = region.clipped(_cleaned(np.ravel(values[w.id]), noise), support)
                x[: design.units.size] = 0
                x[support] = found * design.units[support]
                if scaled.model.point(x).violation <= FEASIBLE:
                    residual, others = design.y - columns @ found, x[design.units.size :]
                    return self._candidate(support, found, residual, prices, name, others)
        return None

    def _candidate(self, support: Array, u: Array, *rest: Any) -> Candidate:
        """Let go of the entries that sit at a bound of 0.

        Any other zero stays: under an equality, it may only be waiting for a partner.
        """
        bounded = (self._region.lower[support] == 0) | (self._region.upper[support] == 0)
        kept = (u != 0) | ~bounded
        return Candidate(support[kept], u[kept], *rest)

    def _answers(self, problem: Subproblem) -> Iterator[tuple[str, Any, Any]]:
        """Yield each solver's name, values and multipliers, until one proves there are none."""
        faults, answered = [], False
        for name, answer in answers(problem, self._options.solver, self._options.solver_options):
            if answer.status in cp.settings.INF_OR_UNB:
                return
            if answer.status in cp.settings.SOLUTION_PRESENT:
                answered = True
                yield name, answer.primal_vars, answer.dual_vars
            else:
                faults.append(f"{name}: {answer.status}")
        if not answered:
            raise SolverError("; ".join(faults))

    @cached_property
    def _rows(self) -> Any:
        """The region's rows: dense, if they are no more than A's, for then they slice faster."""
        rows = self._region.rows
        return dense(rows) if rows.shape[0] <= self._design.y.size else rows

    @cached_property
    def _scaled(self) -> Scaled:
        assert self._region.model is not None
        return Scaled(self._region.model)

    @cached_property
    def _others(self) -> list[cp.Constraint]:
        return [self._scaled.transfer(constraint) for constraint in self._region.others]


def _between(floor: Array, rows: Any, x: cp.Expression, ceiling: Array) -> list[cp.Constraint]:
    """State floor ≤ rows·x ≤ ceiling, without the infinite sides."""
    rows, equal = sp.csr_array(rows), floor == ceiling
    above, below = ~equal & (floor > -np.inf), ~equal & (ceiling < np.inf)
    stated = [rows[equal] @ x == floor[equal]] if equal.any() else []
    stated += [rows[above] @ x >= floor[above]] if above.any() else []
    return stated + ([rows[below] @ x <= ceiling[below]] if below.any() else [])


def _cleaned(u: Array, noise: float) -> Array:
    return np.where(abs(u) > noise * max(peak(u), 1.0), u, 0)
