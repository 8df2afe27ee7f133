"""A splitting as a separable function under linear equations, for the semismooth engine:

    minimise  qᵀv + ½ Σ curvatureⱼ·vⱼ² + p(v)  subject to  Mv + offset = 0.

The splitting is f(u) + Σ gᵢ(Kᵢu + cᵢ), with a *block* for each gᵢ. v holds u, and then a *slack*
sᵢ = Kᵢu + cᵢ for each block that is not an equality. So M = [K, −I], and p, the sum of f's
nonsmooth part and the gᵢ(sᵢ), has a simple prox. Each entry of u is divided by its *unit*, a
typical size, and each row and slack by its *reach*: how far it moves when u moves by its units.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.fft import dct

from dccdf.engines.base import solution_at
from dccdf.functions import ConvexFunction, Part, Radial, Scaled, Separable, SumOfSquares, Zero
from dccdf.linalg.affine import Affine, Matrix, scaled, stack
from dccdf.linalg.groups import group_means, per_entry
from dccdf.linalg.least_squares import System
from dccdf.numerics import Array, padded, positive
from dccdf.problem.splitting.blocks import Block, Splitting
from dccdf.problem.subproblem import Solution

#: A penalty's surrogate may be linear up to a *knee*, and quadratic beyond. Newton's method
#: overshoots on the linear part. So ½·BEND·curvature·(v − anchor)² is added, where the anchor is
#: DCA's last iterate. The surrogate then still lies above the penalty, and touches it there.
BEND = 0.05
#: How often rows and columns are scaled in turn. Lengths within a factor of two are good enough.
EQUILIBRATION_SWEEPS = 3


class Objective(NamedTuple):
    """One subproblem's objective, qᵀv + ½ Σ curvatureⱼ·vⱼ² + p(v)."""

    q: Array
    curvature: Array
    p: ConvexFunction
    #: The parts of p that change from one subproblem to the next.
    penalties: ConvexFunction

    def changing_gradient(self, v: Array) -> Array:
        """Return the gradient, without the losses and the constraints that are in p."""
        return self.q + self.curvature * v + self.penalties.gradient(v)


class SlackProgram:
    """The program's data, and the way back to the splitting."""

    def __init__(self, splitting: Splitting) -> None:
        self._form = form = splitting.form
        self._blocks = [_compressed(b) if is_tall_fit(b) else b for b in splitting.blocks]
        has_slack = [not isinstance(block.function, Zero) for block in self._blocks]
        #: The indices of the blocks in the order of M's rows, where the equalities come first.
        self._order = sorted(range(len(has_slack)), key=has_slack.__getitem__)
        ordered = [self._blocks[index] for index in self._order]
        rows = stack([block.rows for block in ordered], form.size)
        self._equality_count = sum(len(block.rows) for block in splitting.blocks_of(Zero))

        unit = _equilibrated(rows.matrix, form.scaling.unit)
        self._unit = unit = np.sqrt(splitting.pooled(unit**2))
        row_sizes = (_shared(block.rows.reach(unit), block.function.group) for block in ordered)
        self._row_sizes = np.concatenate([np.zeros(0), *row_sizes])
        #: M without the slacks' columns, and the offset.
        self.rows = Affine(
            scaled(rows.matrix, 1 / self._row_sizes, unit), rows.offset / self._row_sizes
        )
        #: What each entry of v is multiplied by to give u or a slack.
        self._sizes = np.concatenate([unit, self._row_sizes[self._equality_count :]])
        self.size = self._sizes.size

        #: The entries of v that are a block's slacks, by the block's index.
        self._slacks: dict[int, slice] = {}
        end = form.size
        for index in (index for index in self._order if has_slack[index]):
            start, end = end, end + len(self._blocks[index].rows)
            self._slacks[index] = slice(start, end)
        arguments = {term.argument for term in form.terms}
        self._of_penalties = [i for i in self._slacks if self._blocks[i].source in arguments]
        #: The entries of v that each penalty acts on, by its atom.
        self.penalised = {b.source: b.picks[0] for b in splitting.direct if b.source in arguments}
        self.penalised |= {self._blocks[i].source: self._slacks[i] for i in self._of_penalties}

        curvature, minimiser = splitting.ridge
        self._curvature = padded(curvature * unit**2, self.size)
        self._ridge_slope = padded(-curvature * minimiser * unit, self.size)
        #: The size of each entry's linear cost, and infinity where it has none.
        self.costs = positive(padded(abs(splitting.cost) * unit, self.size), np.inf)
        #: The entries in which the objective may have a kink, and has no curvature.
        self.is_kinked = self._kinks(splitting) & (self._curvature == 0)

    def point(self, x: Array) -> Array:
        """Return the v of a point of the form."""
        u = (x - self._form.scaling.centre) / self._unit
        if u.size == self.size:
            return u
        return np.concatenate([u, self.rows(u)[self._equality_count :]])

    def objective(self, subproblem: Splitting, anchor: Array | None) -> Objective:
        """Return a subproblem's objective, given the v of its anchor."""
        functions = {index: self._blocks[index].function for index in self._slacks}
        functions |= {index: subproblem.blocks[index].function for index in self._of_penalties}
        parts = {index: Part(self._slacks[index], g) for index, g in functions.items()}
        of_penalties = (parts[index] for index in self._of_penalties)
        p = Separable((*subproblem.nonsmooth.parts, *parts.values()))
        penalties = Separable((*subproblem.penalties.parts, *of_penalties))

        q = padded(subproblem.cost * self._unit, self.size) + self._ridge_slope
        curvature = self._curvature
        if anchor is not None:
            bend = self._bend(subproblem)
            q, curvature = q - bend * anchor, curvature + bend
        return Objective(q, curvature, Scaled(p, self._sizes), Scaled(penalties, self._sizes))

    def solution(
        self, subproblem: Splitting, v: Array, y: Array, solver: str, noise: float
    ) -> Solution:
        """`y` has the multipliers of the rows, and `noise` is relative to the largest entry."""
        unscaled = self._sizes * v
        u = unscaled[: self._unit.size]
        slacks = {self._blocks[i]: unscaled[self._slacks[i]] for i in self._of_penalties}
        duals = partial(self._block_duals, subproblem, y / self._row_sizes)
        magnitudes = subproblem.magnitudes(u, slacks)
        return solution_at(subproblem, u, solver, noise * self._unit, duals, magnitudes)

    def _block_duals(self, subproblem: Splitting, y: Array) -> list[Array | None]:
        """Return each block's multipliers. A compressed fit has none, and gets its gradient."""
        duals: list[Array | None] = [None] * len(self._blocks)
        for index in self._order:
            count = len(self._blocks[index].rows)
            if not is_tall_fit(subproblem.blocks[index]):
                duals[index] = y[:count]
            y = y[count:]
        return duals

    def _kinks(self, splitting: Splitting) -> Array:
        is_kinked = padded(splitting.is_bounded, self.size) > 0
        for block in splitting.direct:
            is_kinked[block.picks[0]] |= not block.function.has("hessian")
        for index, entries in self._slacks.items():
            is_kinked[entries] = not self._blocks[index].function.has("hessian")
        return is_kinked

    def _bend(self, subproblem: Splitting) -> Array:
        """Return the curvature that `BEND` adds to each entry of v."""
        bend = np.zeros(self.size)
        for block in subproblem.direct + subproblem.blocks:
            if isinstance(block.function, Radial):
                S, group = block.function.surrogate, block.function.group
                if S.curvature is not None and S.knee is not None:
                    slopes = block.picks[1] if block in subproblem.direct else 1.0
                    curvature = per_entry(BEND * S.curvature * (S.knee > 0), group)
                    bend[self.penalised[block.source]] = curvature * slopes**2
        return bend * self._sizes**2


def is_tall_fit(block: Block) -> bool:
    """Return whether it is a sum of squares of more dense rows than there are columns."""
    M = block.rows.matrix
    is_tall = isinstance(M, np.ndarray) and M.shape[0] > M.shape[1]
    return is_tall and isinstance(block.function, SumOfSquares)


def _compressed(block: Block) -> Block:
    """Return the same sum of squares, up to a constant, with as many rows as columns."""
    factors, squares = block.function.isotropic_form()
    rows = block.rows.rescaled(factors)
    triangle = System(rows.matrix, rows.offset).compressed()
    # The triangle's last rows may be mere rounding, which the scaling would blow up. An orthogonal
    # transform mixes the rows, so that none is.
    matrix, offset = (dct(part, axis=0, norm="ortho") for part in (triangle.A, triangle.y))
    return replace(block, function=squares, rows=Affine(matrix, offset))


def _equilibrated(matrix: Matrix, unit: Array) -> Array:
    """Return units under which all columns have one length, by Sinkhorn's iteration on squares.

    Of the given units only the median is kept. They are guessed from the rows' constants, which in
    a time series are noisy data.
    """
    S, squares = matrix**2, np.ones(unit.size)
    for _ in range(EQUILIBRATION_SWEEPS):
        row_weights = 1 / positive(S @ squares, np.inf)
        squares = 1 / positive(row_weights @ S, np.inf)
    is_used = squares > 0
    ratio = np.median(unit[is_used] ** 2 / squares[is_used]) if is_used.any() else 0.0
    return positive(np.sqrt(ratio * squares), unit)


def _shared(sizes: Array, group: int) -> Array:
    """Return for each entry the root mean square of its group's sizes."""
    return positive(np.sqrt(group_means(sizes**2, group)))
