"""The way back: from the multipliers of a splitting's blocks to those of all the form's rows.

At the minimiser u of f(u) + Σ gᵢ(Kᵢu + cᵢ), an engine knows a subgradient yᵢ of each gᵢ, and

    r = −cost − Σ Kᵢᵀyᵢ − (the gradient of f's squares)

is a subgradient of f's penalties and bounds. An engine meets those by a prox, and has no
multipliers for them. So r is shared out here: a bound that holds u takes what the penalties cannot,
and the penalties on an entry divide the rest in proportion to their slopes.

The *form* is the caller's problem in standard form. Its multipliers are kept by their *source*: the
equalities, the inequalities, or a nonlinear atom. Nothing is verified here: the check does that.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dccdf.functions import SumOfSquares
from dccdf.numerics import Array, positive
from dccdf.penalties.surrogates import TINY
from dccdf.problem.atoms import Atom, Norms
from dccdf.problem.form import Function
from dccdf.problem.splitting.blocks import Block, Splitting
from dccdf.problem.subproblem import Multipliers
from dccdf.tolerances import FEASIBLE


def form_multipliers(splitting: Splitting, u: Array, duals: Sequence[Array | None]) -> Multipliers:
    """Return the form's multipliers, given each block's. None stands for a block's gradient."""
    form, found = splitting.form, Multipliers()
    squares = [block for block in splitting.direct if isinstance(block.function, SumOfSquares)]
    penalties = [block for block in splitting.direct if block not in squares]
    residual = -splitting.cost
    for block, y in [*zip(splitting.blocks, duals, strict=True), *((b, None) for b in squares)]:
        y = block.function.gradient(block.rows(u)) if y is None else y
        _of(found, block.source)[block.indices] = block.factors * y
        residual = residual - block.rows.adjoint(y)

    slopes = {block: _slopes(block, u) for block in penalties}
    total = np.zeros(u.size)
    for block in penalties:
        entries, coefficients = block.picks
        total += np.bincount(entries, slopes[block] * abs(coefficients), u.size)
    subgradient = np.where(u, np.sign(u) * total, np.clip(residual, -total, total))
    residual = residual - _give_to_bounds(splitting, u, residual - subgradient, found)
    for block in penalties:
        entries, coefficients = block.picks
        shares = np.sign(coefficients) * slopes[block] / positive(total)[entries]
        found[block.source] = shares * residual[entries]

    if len(form.convex):
        found[form.convex] = _of_balls(form.convex, found)
    return found


def constraint_multipliers(splitting: Splitting, u: Array, duals: Sequence[Array]) -> Multipliers:
    """Return the multipliers of the constraints alone, which can prove infeasibility."""
    kept = [index for index, block in enumerate(splitting.blocks) if block.function.is_indicator]
    blocks = tuple(splitting.blocks[index] for index in kept)
    constraints = replace(splitting, blocks=blocks, direct=(), cost=np.zeros(u.size))
    return form_multipliers(constraints, u, [duals[index] for index in kept])


def _of(found: Multipliers, source: object) -> Array:
    """Return the multipliers of an atom's inputs or of linear constraints, at first all zero."""
    rows = source.inputs if isinstance(source, Atom) else source
    return found.setdefault(source, np.zeros(len(rows)))  # type: ignore[arg-type]


def _slopes(block: Block, u: Array) -> Array:
    """Return how steeply a penalty rises with the magnitude of each of its rows."""
    if block.function.group > 1:  # it has its entries to itself, so any slopes give it all of r
        return np.ones(len(block.rows))
    return block.function.gradient(abs(block.rows(u)) + TINY) + TINY


def _give_to_bounds(splitting: Splitting, u: Array, excess: Array, found: Multipliers) -> Array:
    """Record the multipliers by which the bounds take the excess, and return what they took."""
    form, taken = splitting.form, np.zeros(u.size)
    is_free = np.ones(u.size, dtype=bool)
    if splitting.fixing_equalities.size:
        rows = sp.csr_array(form.equalities.matrix[splitting.fixing_equalities])
        _of(found, form.equalities)[splitting.fixing_equalities] = excess[rows.indices] / rows.data
        taken[rows.indices], is_free[rows.indices] = excess[rows.indices], False
    y = _of(found, form.inequalities)
    for side, (bound, sign) in enumerate(((splitting.lower, -1), (splitting.upper, 1))):
        is_active = is_free & (abs(u - bound) <= FEASIBLE * form.scaling.unit) & (sign * excess > 0)
        coefficients = form.bounds.coefficients[side, is_active]
        y[form.bounds.rows[side, is_active]] = excess[is_active] / coefficients
        taken[is_active] = excess[is_active]
    return taken


def _of_balls(constraints: Function, found: Multipliers) -> Array:
    """Return the multiplier μ of each constraint Σ cₖ·‖vₖ‖ᵖ ≤ level, from those y of the v.

    For p = 1, it is the least μ with ‖yₖ‖ ≤ μ·cₖ. For p = 2, yₖ = 2μ·cₖ·vₖ on the boundary, so that
    Σ ‖yₖ‖²/cₖ = 4μ²·level.
    """
    multipliers, levels = np.zeros(len(constraints)), -constraints.affine.offset
    for C, atom in constraints.convex:
        assert isinstance(atom, Norms)
        C = sp.coo_array(C)
        lengths = atom.lengths(found[atom])[C.col]
        if atom.degree == 1:
            np.maximum.at(multipliers, C.row, lengths / C.data)
        else:
            squares = np.bincount(C.row, lengths**2 / C.data, multipliers.size)
            multipliers += np.sqrt(squares / positive(levels)) / 2
    return multipliers
