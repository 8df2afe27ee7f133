"""A convex subproblem, split into functions that each have a simple prox:

    minimise  f(u) + Σ gᵢ(Kᵢu + cᵢ),    where u = x − centre.

Each *block* gᵢ(Kᵢu + cᵢ) is a loss, a penalty or a constraint on a linear map of u. Whatever acts
directly on entries of u needs no map, and is a part of

    f(u) = costᵀu + ½ Σ dⱼ·(uⱼ − mⱼ)² + Σ wⱼ·|uⱼ| + other penalties,  within lower ≤ u ≤ upper.

The *form* is the caller's problem in standard form, and its *atoms* are its nonlinear parts.
`translation` makes a form's splitting, and `multipliers` leads back to the form. A subproblem of
DCA, a *majorant*, replaces each penalty by a convex surrogate. So from one to the next only the
penalties' functions and the cost change.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dccdf.functions import (
    Absolute,
    Box,
    ConvexFunction,
    NuclearNorm,
    Part,
    Scaled,
    Separable,
    SumOfSquares,
)
from dccdf.functions.base import PerEntry
from dccdf.functions.norms import of_lengths
from dccdf.linalg.affine import Affine
from dccdf.linalg.groups import group_means
from dccdf.linalg.indexing import as_slice
from dccdf.numerics import Array, positive
from dccdf.problem.form import Form
from dccdf.problem.subproblem import Majorant, convexified


@dataclass(frozen=True, eq=False)
class Block:
    """A convex function of some affine rows of u."""

    function: ConvexFunction
    rows: Affine
    #: What in the form the rows come from: an atom, the equalities or the inequalities.
    source: Any
    #: Which of the source's rows they are, and what each was multiplied by.
    indices: slice | Array
    factors: PerEntry = 1.0

    @property
    def picks(self) -> tuple[Array, Array]:
        """For a block that acts directly on u, each row's entry of u and its coefficient."""
        assert self.rows.picks is not None
        return self.rows.picks


@dataclass(frozen=True, eq=False)
class Splitting:
    """One subproblem. The penalties' functions are only placeholders, until `at` replaces them."""

    form: Form
    #: The gᵢ, with their maps.
    blocks: tuple[Block, ...]
    #: The squares, norms and penalties that are part of f.
    direct: tuple[Block, ...]
    cost: Array
    lower: Array
    upper: Array
    #: The indices of the form's equalities that fix one entry each, and have become its bounds.
    fixing_equalities: Array

    def at(self, majorant: Majorant) -> "Splitting":
        """Return the subproblem in which each penalty is replaced by its convex surrogate."""
        cost = self.cost
        functions: dict[Any, ConvexFunction] = {}
        for term, surrogate in zip(self.form.terms, majorant.surrogates, strict=True):
            atom = term.argument
            old = self.function_of[atom]
            is_direct = any(block.source is atom for block in self.direct)
            if isinstance(old, NuclearNorm) and majorant.rough and is_direct:
                # Σ wᵢσᵢ is not convex, but its prox is exact, and it lets the singular vectors
                # turn as freely as the nuclear norm does. That suits a step that is not the last.
                pull = 0.0 if surrogate.pull is None else surrogate.pull
                functions[atom] = old.reweighted(surrogate.slope - pull)
                continue
            convex, tangent = convexified(term, surrogate, majorant.anchor)
            if tangent is not None:
                cost = cost - atom.inputs.adjoint(tangent)
            if isinstance(old, NuclearNorm):
                functions[atom] = old.reweighted(convex.slope)
            else:
                functions[atom] = of_lengths(convex, old.group)
        blocks, direct = (_with(functions, some) for some in (self.blocks, self.direct))
        bounds = self.lower, self.upper, self.fixing_equalities
        return Splitting(self.form, blocks, direct, cost, *bounds)

    def magnitudes(self, u: Array, arguments: Mapping[Block, Array]) -> tuple[Array, ...]:
        """Return each penalty's magnitudes, given an engine's own copy of some blocks' arguments.

        A prox or an active set leaves exact zeros in such a copy, where Ku + c only comes near.
        """
        by_atom = {block.source: v for block, v in arguments.items()}
        x = self.form.scaling.centre + u
        return tuple(
            term.argument.value(by_atom[term.argument])
            if term.argument in by_atom
            else term.magnitudes(x)
            for term in self.form.terms
        )

    def pooled(self, values: Array) -> Array:
        """Return values for u's entries, averaged within each of f's groups, which share a step."""
        values = values.copy()
        for block in self.direct:
            if block.function.group > 1:
                entries = block.picks[0]
                values[entries] = group_means(values[entries], block.function.group)
        return values

    def blocks_of(self, kind: type[ConvexFunction]) -> list[Block]:
        return [block for block in self.blocks if isinstance(block.function, kind)]

    @property
    def functions(self) -> list[ConvexFunction]:
        return [block.function for block in self.direct + self.blocks]

    @cached_property
    def ridge(self) -> tuple[Array, Array]:
        """The curvatures d and the minimisers m of f's squares."""
        curvature, gradient = np.zeros((2, self.form.size))
        for block in self.direct:
            if isinstance(block.function, SumOfSquares):
                curvature += block.rows.adjoint(block.function.gradient(block.picks[1]))
                gradient += block.rows.adjoint(block.function.gradient(block.rows.offset))
        return curvature, -gradient / positive(curvature)

    @cached_property
    def l1_weights(self) -> Array:
        """The weights w of f's ℓ1 norms, added up."""
        weights = np.zeros(self.form.size)
        for block in self.direct:
            if isinstance(block.function, Absolute):
                entries, coefficients = block.picks
                own = block.function.weights * abs(coefficients)
                weights += np.bincount(entries, own, weights.size)
        return weights

    @cached_property
    def penalties(self) -> Separable:
        """The part of f that is neither linear nor quadratic, without the bounds."""
        parts = []
        if any(isinstance(block.function, Absolute) for block in self.direct):
            parts.append(Part(slice(0, self.form.size), Absolute(self.l1_weights)))
        for block in self.direct:
            if not isinstance(block.function, Absolute | SumOfSquares):
                entries, coefficients = block.picks
                is_plain = (coefficients == 1).all()
                function = block.function if is_plain else Scaled(block.function, coefficients)
                parts.append(Part(as_slice(entries), function))
        return Separable(tuple(parts))

    @property
    def nonsmooth(self) -> Separable:
        """Those penalties, and the bounds."""
        if not self.is_bounded.any():
            return self.penalties
        bounds = Part(slice(0, self.form.size), Box(self.lower, self.upper))
        return Separable((*self.penalties.parts, bounds))

    @property
    def is_bounded(self) -> Array:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @cached_property
    def function_of(self) -> dict[Any, ConvexFunction]:
        """The function that stands for each of the form's atoms."""
        return {block.source: block.function for block in self.direct + self.blocks}


def _with(functions: dict[Any, ConvexFunction], blocks: tuple[Block, ...]) -> tuple[Block, ...]:
    """Return the blocks, with these functions for those of these sources."""
    return tuple(
        replace(block, function=functions[block.source]) if block.source in functions else block
        for block in blocks
    )
