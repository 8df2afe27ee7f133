"""Replace objectives and constraints by equivalent ones that are cheaper to solve with.

Each is a `Combination` g: an affine function plus Σ C·atom, where an atom is a nonlinear CVXPY node
and C is a matrix. For affine a, b and e, the identities are:

- |e| ≤ t is the linear e ≤ t and −e ≤ t, and max(e) ≤ t is eᵢ ≤ t for all i.
- max(a, b) = b + pos(a − b) and min(a, b) = b − pos(b − a). The quicker solvers take this hinge.
- Σ cₖ·xₖᴴP⁻¹xₖ, for constant xₖ, is a single `matrix_frac`, with one semidefinite cone.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf import cvxpy_api as api
from dccdf.numerics import Array, dense
from dccdf.problem.reading.linear import Combination, LinearReader, total


class _Substitution(NamedTuple):
    """Some atoms of a combination, and what takes the place of their terms."""

    atoms: list[Any]
    replacement: Combination


def without_max_or_abs(g: Combination, read: LinearReader) -> tuple[Combination, Array]:
    """Return rows h such that h ≤ 0 means g ≤ 0, and the row of g from which each comes.

    If g's only atom is a `max` or an `abs`, and removing it leaves rows that are linear or bound
    the moduli of affine entries, h is those rows. Otherwise h is g.
    """
    all_rows = np.arange(g.offset.size)
    if len(g.atoms) != 1:
        return g, all_rows
    ((node, C),) = g.atoms
    if not isinstance(node, cp.abs | cp.max):
        return g, all_rows
    argument, C = node.args[0], sp.csr_array(C)
    if argument.is_complex() or not is_nonnegative_selection(C):
        return g, all_rows

    affine_part = g.without([node])
    if isinstance(node, cp.abs):
        origins = np.tile(all_rows, 2)
        signs = np.repeat([1.0, -1.0], all_rows.size)
        h = affine_part[origins] + read(argument).mapped(C)[origins].scaled(signs)
    elif all_rows.size == node.size == 1:
        repeated = affine_part[np.zeros(argument.size, dtype=int)]
        h, _ = without_max_or_abs(repeated + read(argument).scaled(C.data[0]), read)
        origins = np.zeros(h.offset.size, dtype=int)
    else:
        return g, all_rows
    is_simpler = not h.atoms or _is_abs_of_affine(argument, read)
    return (h, origins) if is_simpler else (g, all_rows)


def with_cheaper_atoms(g: Combination, read: LinearReader) -> tuple[Combination, list[Any]]:
    """Return a scalar g with hinges and merged fractions, and the atoms that those replace.

    A g of several rows is returned as it is.
    """
    if g.offset.size != 1:
        return g, []
    substitutions = _hinges(g, read) + _merged_matrix_fractions(g, read)
    if not substitutions:
        return g, []
    replaced = [atom for substitution in substitutions for atom in substitution.atoms]
    replacements = [substitution.replacement for substitution in substitutions]
    return total([g.without(replaced), *replacements]), replaced


def is_nonnegative_selection(C: sp.csr_array) -> bool:
    """Return whether each entry of C·v is a nonnegative multiple of just one entry of v."""
    return not (C.dtype.kind == "c" or (np.diff(C.indptr) != 1).any() or (C.data < 0).any())


def _is_abs_of_affine(node: Any, read: LinearReader) -> bool:
    return isinstance(node, cp.abs) and not read(node.args[0]).atoms


def _hinges(g: Combination, read: LinearReader) -> list[_Substitution]:
    """Write each max(a, b) or min(a, b) of g as b ± pos(±(a − b))."""
    substitutions = []
    for node, C in g.atoms:
        if not _can_become_hinge(node, read):
            continue
        a, b = sorted(node.args, key=lambda argument: argument.is_constant())  # a constant is b
        sign = 1 if isinstance(node, cp.maximum) else -1
        # The starting point is found without the concave terms. A concave hinge would leave b in
        # that problem, and so bias the start towards b over a.
        is_concave = (sign * dense(C).real < 0).any()
        if is_concave and not b.is_constant():
            continue
        hinge = read(cp.pos(sign * (a - b))).scaled(sign)
        substitutions.append(_Substitution([node], (read(b, node.shape) + hinge).mapped(C)))
    return substitutions


def _can_become_hinge(node: Any, read: LinearReader) -> bool:
    """Return whether a node is the maximum or minimum of two affine terms, and no hinge yet."""
    if not (isinstance(node, cp.maximum | cp.minimum) and len(node.args) == 2):
        return False
    is_hinge = isinstance(node, cp.maximum) and any(a.is_constant() for a in node.args)
    return not is_hinge and not any(read(argument).atoms for argument in node.args)


def _merged_matrix_fractions(g: Combination, read: LinearReader) -> list[_Substitution]:
    """Merge the terms cₖ·xₖᴴP⁻¹xₖ of g that share an affine P, and have constant xₖ and cₖ > 0.

    With the columns √cₖ·xₖ in X, and Xᴴ = QR, they sum to tr XᴴP⁻¹X = tr RP⁻¹Rᴴ. R has no more
    rows than P, so the one cone has at most twice P's side, however many terms there are.
    """
    terms_by_matrix = defaultdict(list)
    for node, C in g.atoms:
        if isinstance(node, api.MatrixFrac) and node.args[0].is_constant() and C.sum().real > 0:
            terms_by_matrix[id(node.args[1])].append((node, C.sum().real))
    substitutions = []
    for terms in terms_by_matrix.values():
        fractions = [node for node, _ in terms]
        P = fractions[0].args[1]
        X = np.hstack(
            [np.sqrt(c) * dense(node.args[0].value).reshape(P.shape[0], -1) for node, c in terms]
        )
        if X.shape[1] > 1 and P.is_affine():
            _, R = np.linalg.qr(X.conj().T)
            substitutions.append(_Substitution(fractions, read(api.MatrixFrac(R.conj().T, P))))
    return substitutions
