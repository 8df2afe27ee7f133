"""A splitting as a quadratic program, for the active-set and the simplex engines:

    minimise  ½‖fit(v)‖² + qᵀv + Σ wⱼ|vⱼ|  subject to  equalities, inequalities and bounds.

The splitting is f(u) + Σ gᵢ(Kᵢu + cᵢ), with a *block* for each gᵢ. v holds u/unit, where `unit` is
each entry's typical size. Then come the auxiliary unknowns h of the blocks' `QuadraticForm`s, which
ℓ1, Huber and hinge terms need. Those, and the constraints, are divided by their *reach*: how far a
row moves when u moves by its units. Only the weights w change from one subproblem to the next.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dccdf.engines.base import OPERATOR_REFUSAL, Settings, lacking, solution_at
from dccdf.functions import Ball, Nonpositive, Zero
from dccdf.functions.base import PerEntry
from dccdf.linalg.affine import Affine, assemble, scaled, selection, stack
from dccdf.numerics import Array, padded, positive
from dccdf.problem.splitting.blocks import Block, Splitting
from dccdf.problem.subproblem import Solution


class Shape(NamedTuple):
    """The program's numbers of rows, without those of its ridge and its bounds, and of columns."""

    fit: int
    equalities: int
    inequalities: int
    columns: int


class Duals(NamedTuple):
    """The multipliers of the program's rows, and of a noise ball's if there is one."""

    equalities: Array
    #: Those of `bound_rows` may follow, and are not used.
    inequalities: Array
    ball: Array | None = None


class _Constraints(NamedTuple):
    """Rows of the program that stand for a block's, each multiplied by its factor."""

    block: Block
    rows: Affine
    factors: Array


def refusal(splitting: Splitting, settings: Settings) -> str:
    """Return what keeps a splitting from being such a program. A ball is left to the engine."""
    if splitting.form.has_operators:
        return OPERATOR_REFUSAL
    if settings.surrogate == "dc":  # it changes q too
        return "surrogate='dc'"
    rows = Zero | Nonpositive | Ball
    return lacking("quadratic_form", [g for g in splitting.functions if not isinstance(g, rows)])


def shape_of(splitting: Splitting) -> Shape:
    """Return the dimensions, without making the program."""
    fit, inequalities, columns = 0, 0, splitting.form.size
    equalities = int(np.count_nonzero(_is_fixed(splitting)))
    for block in splitting.blocks:
        count = len(block.rows)
        if isinstance(block.function, Nonpositive):
            inequalities += count
        elif isinstance(block.function, Zero):
            equalities += count
        elif isinstance(block.function, Ball):
            fit += count
        else:
            curvature, absolute, *_ = block.function.quadratic_form()
            fit += 0 if curvature is None else count
            equalities += count if curvature is None else 0
            columns += 0 if absolute is None else count
    return Shape(fit, equalities, inequalities, columns)


class QuadraticProgram:
    """The program's data, and the way back. The rows of a noise ball are taken for the fit."""

    def __init__(self, splitting: Splitting) -> None:
        self._splitting, self._unit = splitting, splitting.form.scaling.unit
        self.size = shape_of(splitting).columns
        self.q = padded(self._unit * splitting.cost, self.size)
        #: The parts of the fit.
        self.squares: list[Affine] = []
        self._equalities: list[_Constraints] = []
        self._inequalities: list[_Constraints] = []
        #: For each block that has unknowns h, by its index: their place in v, and their units.
        self._auxiliary: dict[int, tuple[slice, Array]] = {}
        self._columns_used = self._unit.size
        for index, block in enumerate(splitting.blocks):
            self._add(index, block)

        curvature, minimiser = splitting.ridge
        if curvature.any():
            self.squares.append(self._distances(minimiser / self._unit, curvature * self._unit**2))
        equalities = [constraints.rows for constraints in self._equalities]
        is_fixed = _is_fixed(splitting)
        if is_fixed.any():
            equalities.append(self._distances(splitting.lower / self._unit, is_fixed + 0.0))
        self.equalities = stack(equalities, self.size)
        self.inequalities = stack([each.rows for each in self._inequalities], self.size)
        lower = np.where(is_fixed, -np.inf, splitting.lower / self._unit)
        upper = np.where(is_fixed, np.inf, splitting.upper / self._unit)
        self.lower, self.upper = padded(lower, self.size, -np.inf), padded(upper, self.size, np.inf)

    @cached_property
    def fit(self) -> Affine:
        return stack(self.squares, self.size)

    @property
    def penalised(self) -> Array:
        """The columns whose weight may be positive."""
        is_penalised = np.arange(self.size) >= self._unit.size
        for block in self._splitting.direct:
            if block.function.quadratic_form().absolute is not None:
                is_penalised[block.picks[0]] = True
        return np.flatnonzero(is_penalised)

    def weights(self, subproblem: Splitting) -> Array:
        """Return the weights w of one subproblem."""
        weights = padded(subproblem.l1_weights * self._unit, self.size)
        for index, (columns, units) in self._auxiliary.items():
            weights[columns] = subproblem.blocks[index].function.quadratic_form().absolute * units
        return weights

    def bound_rows(self, lower: Array, upper: Array) -> Affine:
        """Return the inequalities, followed by a row for each of these bounds that is finite."""
        below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
        signs = np.repeat([-1.0, 1.0], [below.size, above.size])
        offset = np.concatenate([lower[below], -upper[above]])
        factors = 1 / np.maximum(abs(offset), 1)
        matrix = selection(np.concatenate([below, above]), self.size, signs * factors)
        return stack([self.inequalities, Affine(matrix, offset * factors)], self.size)

    def solution(
        self, subproblem: Splitting, v: Array, duals: Callable[[], Duals], solver: str, noise: float
    ) -> Solution:
        """Return an engine's answer. Its `noise` is relative to the largest entry of v."""
        u = self._unit * v[: self._unit.size]
        copies = {
            subproblem.blocks[index]: units * v[columns]
            for index, (columns, units) in self._auxiliary.items()
        }
        block_duals = partial(self._block_duals, duals)
        magnitudes = subproblem.magnitudes(u, copies)
        return solution_at(subproblem, u, solver, noise * self._unit, block_duals, magnitudes)

    def _block_duals(self, duals: Callable[[], Duals]) -> list[Array | None]:
        """Return each block's multipliers, or None where they are its gradient."""
        equalities, inequalities, ball = duals()
        known = dict.fromkeys(self._splitting.blocks_of(Ball), ball)
        for constraints, y in ((self._equalities, equalities), (self._inequalities, inequalities)):
            for block, rows, factors in constraints:
                known[block], y = factors * y[: len(rows)], y[len(rows) :]
        return [known.get(block) for block in self._splitting.blocks]

    def _add(self, index: int, block: Block) -> None:
        rows, function = block.rows, block.function
        if isinstance(function, Ball):
            self.squares.append(self._in_v(rows))
        elif isinstance(function, Zero):
            factors = 1 / rows.reach(self._unit)
            self._equalities.append(_Constraints(block, self._in_v(rows, factors), factors))
        elif isinstance(function, Nonpositive):
            factors = 1 / positive(np.hypot(rows.reach(self._unit), rows.offset))
            self._inequalities.append(_Constraints(block, self._in_v(rows, factors), factors))
        else:
            self._add_loss(index, block)

    def _add_loss(self, index: int, block: Block) -> None:
        """Add min over h of Σ ½·curvature·(rows − corner − h)² + absolute·|h| + linear·h."""
        curvature, absolute, linear, corner = block.function.quadratic_form()
        if absolute is None:
            self.squares.append(self._in_v(block.rows, np.sqrt(curvature)))  # type: ignore[arg-type]
            return
        columns = slice(self._columns_used, self._columns_used + len(block.rows))
        units = positive(block.rows.reach(self._unit))
        self._auxiliary[index], self._columns_used = (columns, units), columns.stop
        self.q[columns] = linear * units
        factors = 1 / units if curvature is None else np.sqrt(curvature)
        parts = [
            (0, 0, scaled(block.rows.matrix, factors, self._unit)),
            (0, columns.start, sp.diags_array(-factors * units, format="csr")),
        ]
        matrix = assemble(parts, (len(block.rows), self.size))
        rows = Affine(matrix, factors * (block.rows.offset - corner))
        if curvature is None:
            self._equalities.append(_Constraints(block, rows, factors))
        else:
            self.squares.append(rows)

    def _in_v(self, rows: Affine, factors: PerEntry = 1.0) -> Affine:
        """Return factors·rows(u), as a map of v."""
        matrix = scaled(rows.matrix, factors, self._unit)
        return Affine(assemble([(0, 0, matrix)], (len(rows), self.size)), factors * rows.offset)

    def _distances(self, targets: Array, squared_factors: Array) -> Affine:
        """Return the rows factorⱼ·(vⱼ − targetⱼ), for the factors that are not zero."""
        entries = np.flatnonzero(squared_factors)
        factors = np.sqrt(squared_factors[entries])
        return Affine(selection(entries, self.size, factors), -factors * targets[entries])


def _is_fixed(splitting: Splitting) -> Array:
    """Return which entries get one equality, in place of two bounds that would be degenerate."""
    return splitting.lower == splitting.upper
