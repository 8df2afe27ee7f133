"""The rules of disciplined DC programming, and the errors that explain a breach of them.

The objective, and each side of a constraint, must be a linear combination of

- affine expressions;
- expressions that are convex or concave by CVXPY's rules of DCP, with coefficients of either sign.
  Where one is concave in a quantity to make small, it is linearised, so it needs a gradient;
- penalties J(e), with nonnegative coefficients in a quantity to make small, where e is affine, or
  convex and nonnegative.

The checks are called while a problem is read. A breach raises `DCError`, with the expression and a
hint at how to restate it. Data that is not finite, or a negative weight, raises `ValueError`.
"""

from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dccdf import cvxpy_api as api
from dccdf.errors import DCError
from dccdf.expressions import nodes
from dccdf.numerics import Array
from dccdf.penalties.atom import PenaltyAtom, SpectralAtom
from dccdf.penalties.split_atom import ONLY_SUBTRACTED, SubtractedPart
from dccdf.problem.atoms import Atom
from dccdf.problem.composite import Composite
from dccdf.problem.form import Form

#: The CVXPY nodes of J(e) and of J.spectral(X).
PENALTY_ATOMS = (PenaltyAtom, SpectralAtom)
#: The outermost atom of a penalty that was written out by hand, as in log(1 + abs(x)), and the
#: penalty to suggest in its place.
_HANDWRITTEN_PENALTIES = (
    (api.Power, "Lp(p)"),
    (cp.log, "LogSum(scale)"),
    (cp.minimum, "CappedL1(scale)"),
    (cp.exp, "Exponential(scale)"),
    (api.DivExpression, "TL1(a)"),
)


def check_curvature(node: Any) -> None:
    """Refuse a node that is neither convex nor concave, with the most specific hint that fits."""
    if node.is_dcp():
        return
    descendants = list(nodes(node.args))
    fault = "is not a sum of convex, concave and penalty terms"
    hint = "Give the inner expression a variable of its own, tied to it by a constraint."
    if isinstance(node, api.PRODUCTS):
        fault = "multiplies or divides terms that both vary"
        hint = "Write a product of affine terms a * b as (square(a + b) - square(a - b)) / 4."
    elif isinstance(node, api.QuadForm):
        hint = "Split the matrix into two semidefinite ones: quad_form(x, P) - quad_form(x, Q)."
    elif any(isinstance(inner, PENALTY_ATOMS) for inner in descendants):
        fault = "applies a function to a penalty"
        hint = (
            "A penalty enters a sum as c * J(e). Bound it by a new variable, J(e) <= u, and use u."
        )
    penalty = next((name for kind, name in _HANDWRITTEN_PENALTIES if isinstance(node, kind)), None)
    if penalty and any(isinstance(inner, cp.abs | cp.Pnorm) for inner in descendants):
        hint = f"If this is a sparsity penalty, write dccdf.{penalty}(x), or use dccdf.from_cdf."
    if isinstance(node, (*api.PRODUCTS, cp.minimum)) and _arguments_share_a_variable(node):
        hint += " If w is to be 0 or at least l in size, write square(w) >= l * abs(w)."
    refuse(node, fault, hint)


def check_penalty(atom: Any, coefficients: Array, weights: Array, *, is_affine: bool) -> None:
    """Refuse a penalty's node if its argument or a sign breaks the rules.

    `coefficients` multiply it in quantities to make small. `is_affine` describes its argument.
    """
    argument = atom.args[0]
    if isinstance(atom, SpectralAtom) and not is_affine:
        refuse(atom, "has an argument that is not affine", "J.spectral takes an affine matrix.")
    if not (is_affine or (argument.is_convex() and argument.is_nonneg())):
        refuse(
            atom,
            "has an argument that is neither affine nor convex and nonnegative",
            "Penalise an affine expression, a norm or cp.pos of a convex expression.",
        )
    if (weights < 0).any():
        raise ValueError(f"Weights must be nonnegative, but those of {atom} are negative.")
    if (coefficients < 0).any():
        refuse(
            atom,
            f"has the negative coefficient {coefficients.min():g} in a quantity to make small",
            "A penalty can be minimised or bounded above, with a nonnegative coefficient: "
            "write Minimize(c * J(x)), Maximize(-c * J(x)) or J(x) <= budget, and not >= or ==.",
        )


def check_tangent(node: Any, atom: Atom, implicit: set[int]) -> None:
    """Refuse a node that has to be linearised, and has no gradient.

    `atom` is what it was read as. `implicit` has the ids of indicators and partial optimisations.
    """
    fault = "curves the wrong way, so it has to be linearised"
    if any(id(inner) in implicit for inner in nodes([node])):
        hint = "An indicator or a partial optimisation has no tangent: state its problem openly."
        refuse(node, fault, hint)
    if not isinstance(atom, Composite):
        return
    try:
        # Positive entries and positive definite matrices are in the domain of nearly every atom.
        atom.jacobian(1 + atom.identity())
    except NotImplementedError:
        refuse(node, fault, "CVXPY has no gradient for it: restate it with other atoms.")


def check_subtracted(form: Form) -> None:
    """Refuse the H of a penalty's split J = G − H wherever it is not subtracted.

    H has a gradient but no conic form, so a solver can be given only its tangent.
    """
    convex_pairs = form.objective.convex + form.convex.convex + form.dc_constraints.convex
    for atom in [atom for _, atom in convex_pairs] + [term.argument for term in form.terms]:
        if not isinstance(atom, Composite):
            continue
        for node in nodes([atom.tree]):
            if isinstance(node, SubtractedPart) and not node.is_constant():
                refuse(form.sources[atom], "has H on the convex side", ONLY_SUBTRACTED)


def check_finite(root: Any, location: str) -> None:
    """Refuse an expression or a constraint with data that is not finite. `location` names it.

    The bounds e ≤ ∞ and −∞ ≤ e are allowed.
    """
    if isinstance(root, cp.constraints.Inequality):
        lower, upper = root.args
        for side, allowed in ((upper, np.inf), (lower, -np.inf)):
            if side.is_constant():
                data = _stored_values(side)
                _require_finite(data[data != allowed], side.shape, location)
        trees = [side for side in root.args if not side.is_constant()]
    else:
        trees = root.args if isinstance(root, cp.Constraint) else [root]
    for node in nodes(trees):
        if isinstance(node, cp.Constant):
            _require_finite(_stored_values(node), node.shape, location)


def check_constants(form: Form) -> None:
    """Refuse a constant that is not finite though its data is, such as log(0) or 1/0."""
    functions = (form.objective, form.convex, form.dc_constraints)
    for rows in (*form.blocks, *(function.affine for function in functions)):
        if not np.isfinite(rows.offset).all():
            raise ValueError("A constant part of the model, such as log(0) or 1/0, is not finite.")


def refuse(node: Any, fault: str, hint: str) -> NoReturn:
    """Raise `DCError`. `fault` continues a sentence whose subject is the node."""
    raise DCError(f"The problem does not follow the DC rules:\n    {node}\n{fault}. {hint}")


def _arguments_share_a_variable(node: Any) -> bool:
    """Return whether a variable of the first argument is in another, as in w * (w - l)."""
    first, *others = ({variable.id for variable in argument.variables()} for argument in node.args)
    return any(first & other for other in others)


def _require_finite(data: Array, shape: tuple[int, ...], location: str) -> None:
    if not np.isfinite(data).all():
        fault = "NaN" if np.isnan(data).any() else "an infinite value"
        raise ValueError(
            f"Data must be finite, but a constant or Parameter of shape {shape} "
            f"in {location} holds {fault}."
        )


def _stored_values(constant: Any) -> Array:
    value = constant.value
    return value.data if sp.issparse(value) else np.asarray(value)
