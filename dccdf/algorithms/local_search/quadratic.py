"""Refit a squared loss under linear constraints, in the coordinates of the support S alone.

    minimise    ½ uᵀG[S, S]u − cᵀu
    subject to  row_lower ≤ C[:, S]u ≤ row_upper,   lower ≤ u ≤ upper

u is the v of `Coordinates`, scaled so that the loss's columns have length 1, and G is their Gram
matrix. The state's floors are part of the bounds. Without constraints this is least squares, and
a Cholesky factorisation solves it. With them it goes to DAQP, the dual active-set solver of
D. Arnström, A. Bemporad and D. Axehill (2022).
"""

from dataclasses import replace
from functools import partial

import daqp
import numpy as np

from dccdf.algorithms.local_search.candidate import Candidate, QuadraticModel
from dccdf.algorithms.local_search.coordinates import Coordinates
from dccdf.algorithms.local_search.swaps import with_equality_penalty
from dccdf.engines.base import Settings, SolverError
from dccdf.linalg.affine import Affine, scaled, stack
from dccdf.linalg.least_squares import lengths
from dccdf.linalg.squares import MAX_CACHED_ENTRIES, Squares
from dccdf.numerics import Array, dense, norm_inf
from dccdf.problem.atoms import Norms
from dccdf.problem.form import Form, Point
from dccdf.problem.switches import Switches
from dccdf.tolerances import GRAM_RIDGE, NEGLIGIBLE_VIOLATION, ROUNDING, VERTEX_NOISE

#: DAQP's `sense` for an equality. That of an inequality is 0.
DAQP_EQUALITY = 5
#: DAQP's exit flags for constraints that have no solution.
DAQP_INFEASIBLE_FLAGS = (-1, -6)


class QuadraticRefit:
    """Finds the best point of a state. The Gram matrix is shared by all states."""

    @staticmethod
    def takes(switches: Switches, coordinates: Coordinates, settings: Settings) -> bool:
        """Return whether the model is such a quadratic program, and may be solved here."""
        form = switches.relaxed.form
        if not _is_quadratic_program(form) or len(form.terms) > len(switches.objective_terms):
            return False
        n_rows = len(form.equalities) + len(coordinates.inequalities)
        if coordinates.has_dependent_rows or n_rows * coordinates.size > MAX_CACHED_ENTRIES:
            return False
        if form.equalities.is_operator or form.inequalities.is_operator:
            return False
        needs_daqp = n_rows or len(form.inequalities) or switches.floors.any()
        caller_chose_solver = settings.solver is not None or settings.engine == "cvxpy"
        return not (needs_daqp and caller_chose_solver)

    def __init__(self, switches: Switches, coordinates: Coordinates) -> None:
        self._switches = switches
        self._coordinates = coordinates
        form = switches.relaxed.form

        blocks = _loss_blocks(form, coordinates)
        linear_part = coordinates.of(form.objective.affine)
        squares = Squares(blocks, linear_part.adjoint(np.ones(1)))
        self._squares = squares
        self._constant = float(linear_part.offset[0])
        self._hessian = with_equality_penalty(squares, blocks, coordinates.equalities)
        #: How far the fit moves when a row of a switch changes by its typical size.
        self.column_lengths = squares.lengths[: switches.owners.size]
        #: The typical size of u. DAQP's tolerances are absolute, so it solves for u over this.
        self._u_scale = norm_inf(squares.first_pull) or float(np.median(squares.lengths))

        constraints = stack([coordinates.equalities, coordinates.inequalities], coordinates.size)
        matrix = dense(scaled(constraints.matrix, 1.0, 1 / squares.lengths))
        row_norms = lengths(matrix, axis=1)
        is_equality = np.arange(len(constraints)) < len(coordinates.equalities)
        self._C = matrix / row_norms[:, None]
        self._row_upper = -constraints.offset / row_norms
        self._row_lower = np.where(is_equality, self._row_upper, -np.inf)
        self._bounds = coordinates.bounds * squares.lengths

        self._is_unconstrained = not (
            len(constraints) or np.isfinite(self._bounds).any() or switches.floors.any()
        )
        self._n_floors = np.count_nonzero(switches.has_floor)
        has_groups = switches.owners.size != switches.count
        self._scores_are_bounds = not has_groups and squares.sketch is None

    def estimated_seconds(self, state: Array) -> float:
        """Return the time of a refit, from the operations that its method takes."""
        size = np.count_nonzero(state) + self._coordinates.size - self._switches.owners.size
        if size > self._squares.capacity:  # conjugate gradients
            return 1e-7 * self._squares.rows.nonzeros
        if self._is_unconstrained:  # the residual, and a Cholesky factorisation
            return 4e-5 + 1e-9 * size * len(self._squares.rows) + 1e-11 * size**3
        return 8e-5 + 1e-9 * size**2 * (size + len(self._C))

    def __call__(self, state: Array) -> Candidate | None:
        """Return the fit, or None if the state is infeasible. A failure is a `SolverError`."""
        support = self._coordinates.support(state)
        is_too_large = support.size > self._squares.capacity and not self._is_unconstrained
        if not support.size or is_too_large:
            raise SolverError("the support is empty, or too large")
        if self._is_unconstrained:
            return self._candidate(state, support, self._squares.minimiser(support), None)

        solution = self._solve_by_daqp(support, state)
        if solution is None:
            return None
        u, multipliers = solution
        if not u.all():  # switches that ended at zero may be turned off
            all_u = np.bincount(support, u, self._coordinates.size)
            state = self._switches.trimmed(state, all_u[: self._switches.owners.size])
            support = self._coordinates.support(state)
            u = all_u[support]
        return self._candidate(state, support, u, multipliers)

    def _candidate(
        self, state: Array, support: Array, u: Array, multipliers: Array | None
    ) -> Candidate:
        return Candidate(
            state=state,
            value=self._squares.value(support, u) + self._constant + self._switches.cost(state),
            is_feasible=True,
            point=partial(self._point, support, u),
            quadratic_model=partial(self._quadratic_model, support, u, multipliers),
            scores_are_bounds=self._scores_are_bounds,
        )

    def _solve_by_daqp(self, support: Array, state: Array) -> tuple[Array, Array] | None:
        """Return u on the support and the multipliers of C's rows, or None if no u is feasible."""
        lower, upper = self._bounds_with_floors(support, state)
        C = self._C[:, support]
        scale = self._u_scale
        # DAQP takes the bounds on the variables and on the rows in one vector.
        all_upper = np.concatenate([upper, self._row_upper]) / scale
        all_lower = np.concatenate([lower, self._row_lower]) / scale
        senses = np.where(all_upper == all_lower, DAQP_EQUALITY, 0).astype(np.intc)
        gram = self._squares.gram(support, support) + GRAM_RIDGE * np.eye(support.size)
        gradient_at_zero = -self._squares.first_pull[support] / scale
        solution, _, exit_flag, info = daqp.solve(
            gram,
            gradient_at_zero,
            np.ascontiguousarray(C),
            all_upper,
            all_lower,
            senses,
            primal_tol=ROUNDING,
        )
        if exit_flag in DAQP_INFEASIBLE_FLAGS:
            return None

        u = np.array(solution)
        u[abs(u) <= VERTEX_NOISE * norm_inf(u)] = 0.0
        u = np.clip(scale * u, lower, upper)
        row_values = C @ u
        violations = np.maximum(row_values - self._row_upper, self._row_lower - row_values)
        if exit_flag <= 0 or not (violations <= NEGLIGIBLE_VIOLATION * (abs(C) @ abs(u))).all():
            raise SolverError("DAQP's answer is inaccurate")
        return u, scale * info["lam"][support.size :]

    def _bounds_with_floors(self, support: Array, state: Array) -> tuple[Array, Array]:
        """Return the bounds on u, with each floor on the side of zero that the state gives it."""
        lower, upper = self._bounds[:, support]
        # The switches with floors come first, and each has one coordinate.
        floored = support[support < self._n_floors]
        if not floored.size:
            return lower, upper
        floor_below, floor_above = (
            self._switches.floors[:, floored] * self._squares.lengths[floored]
        )
        signs = state[floored]
        head = slice(floored.size)
        lower[head] = np.where(signs > 0, np.maximum(lower[head], floor_above), lower[head])
        upper[head] = np.where(signs < 0, np.minimum(upper[head], -floor_below), upper[head])
        return lower, np.maximum(upper, lower)  # a floor at a bound may be beyond it by rounding

    def _point(self, support: Array, u: Array) -> Point:
        """Return the point x for u. A least-squares solution is first refined to full accuracy."""
        coordinates, squares = self._coordinates, self._squares
        form = self._switches.relaxed.form
        if self._is_unconstrained and support.size <= squares.capacity:
            u = squares.minimiser(support, refined=True)
        v = np.zeros(coordinates.size)
        v[support] = u / squares.lengths[support]
        x = coordinates.x(v)
        point = form.point(np.clip(x, form.bounds.lower, form.bounds.upper))
        noise = None
        if not coordinates.is_permutation:  # the product with a dense basis blurs exact zeros
            noise = VERTEX_NOISE * (form.scaling.unit + abs(x - form.scaling.centre))
        solver = "least_squares" if self._is_unconstrained else "active_set"
        return replace(point, solver=solver, noise=noise)

    def _quadratic_model(
        self, support: Array, u: Array, multipliers: Array | None
    ) -> QuadraticModel:
        """Return the Lagrangian around a solution, in the unscaled coordinates v."""
        column_lengths = self._squares.lengths
        negative_gradient = self._squares.pull(support, u)
        if multipliers is not None:
            negative_gradient = negative_gradient - multipliers @ self._C
        return QuadraticModel(
            support=support,
            v=u / column_lengths[support],
            negative_gradient=negative_gradient * column_lengths,
            hessian=self._hessian,
            switch_costs=self._switches.costs,
        )


def _is_quadratic_program(form: Form) -> bool:
    """Return whether, penalties aside, the form is a sum of squares under linear constraints."""
    are_squares = [isinstance(a, Norms) and a.degree == 2 for _, a in form.objective.convex]
    has_nonlinear_constraints = len(form.convex) or form.cones or len(form.dc_constraints)
    if not (are_squares and all(are_squares)) or has_nonlinear_constraints:
        return False
    return not (form.linearised or form.integer.any())


def _loss_blocks(form: Form, coordinates: Coordinates) -> list[Affine]:
    """Return the maps of v for which the objective's squares add up to ½ Σ ‖block(v)‖²."""
    blocks = []
    for weights, atom in form.objective.convex:
        factors = atom.repeated(np.sqrt(2 * weights.T @ np.ones(1)))  # type: ignore[attr-defined]
        blocks.append(coordinates.of(atom.inputs).rescaled(factors))
    return blocks
