"""Name the convex function that an atom of the objective is, given the weights of its entries."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp

from dccdf.functions import (
    ConvexFunction,
    Exponential,
    Hinge,
    Huber,
    Logistic,
    NuclearNorm,
    Poisson,
    SumOfSquares,
)
from dccdf.functions.norms import of_lengths
from dccdf.numerics import Array, flat
from dccdf.penalties.surrogates import Surrogate
from dccdf.problem.atoms import Atom, Norms
from dccdf.problem.composite import Composite, spectrum_of


def _hinge(node: Any, weights: Array) -> ConvexFunction | None:
    """Read max(v, c) or max(c, v), with a constant c."""
    corners = [flat(argument.value) for argument in node.args if argument.is_constant()]
    return Hinge(weights, corners[0]) if len(corners) == 1 else None


def _divergence(node: Any, weights: Array) -> ConvexFunction | None:
    """Read kl_div(y, v) = v − y·log(v) + a constant, or rel_entr(y, v), which lacks the v."""
    if not node.args[0].is_constant() or (flat(node.args[0].value) < 0).any():
        return None
    linear = weights if isinstance(node, cp.kl_div) else 0 * weights
    return Poisson(linear, counts=weights * flat(node.args[0].value))


#: For each of CVXPY's atoms that act entry by entry: what makes Σ weights·atom(v) of its node.
ELEMENTWISE: dict[type, Callable[[Any, Array], ConvexFunction | None]] = {
    cp.huber: lambda node, weights: Huber(2 * weights, knee=float(node.M.value)),
    cp.maximum: _hinge,
    cp.logistic: lambda node, weights: Logistic(weights),
    cp.exp: lambda node, weights: Exponential(weights),
    cp.log: lambda node, weights: Poisson(0 * weights, counts=-weights),
    cp.kl_div: _divergence,
    cp.rel_entr: _divergence,
}


def function_of(atom: Atom, weights: Array) -> ConvexFunction | None:
    """Return Σ weights·atom as a function of the atom's inputs, or None if it has no known prox."""
    if isinstance(atom, Norms):
        if atom.degree == 2:
            return SumOfSquares(2 * atom.repeated(weights))
        return of_lengths(Surrogate(weights), atom.group)
    if spectrum := spectrum_of(atom):
        return NuclearNorm(weights, spectrum.shape, len(atom.inputs))
    if isinstance(atom, Composite) and type(atom.tree) in ELEMENTWISE and _is_plain(atom):
        return ELEMENTWISE[type(atom.tree)](atom.tree, weights)
    return None


def _is_plain(atom: Composite) -> bool:
    """Return whether it is one of CVXPY's atoms, applied straight to one real affine argument."""
    is_nested = any(parent is not atom.tree for parent in atom.parents)
    return not is_nested and len(atom.inputs) == atom.size
