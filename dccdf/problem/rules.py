"""The rules of disciplined DC programming, and what to say when a model breaks them."""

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

PENALTY_ATOMS = (PenaltyAtom, SpectralAtom)
#: What people write for a penalty, as a function of a magnitude, and the penalty that it is.
_SPELT_OUT = (
    (api.Power, "Lp(p)"),
    (cp.log, "LogSum(scale)"),
    (cp.minimum, "CappedL1(scale)"),
    (cp.exp, "Exponential(scale)"),
    (api.DivExpression, "TL1(a)"),
)


def check_curvature(node: Any) -> None:
    """Refuse an atom that is neither convex nor concave."""
    if node.is_dcp():
        return
    inner = [part for argument in node.args for part in nodes([argument])]
    fault = "is not a sum of convex, concave and penalty terms"
    hint = "Give the inner expression a variable of its own, tied to it by a constraint."
    if isinstance(node, api.PRODUCTS):
        fault = "multiplies or divides terms that both vary"
        hint = "Write a product of affine terms a * b as (square(a + b) - square(a - b)) / 4."
    elif isinstance(node, api.QuadForm):
        hint = "Split the matrix into two semidefinite ones: quad_form(x, P) - quad_form(x, Q)."
    elif any(isinstance(part, PENALTY_ATOMS) for part in inner):
        fault = "applies a function to a penalty"
        hint = (
            "A penalty enters a sum as c * J(e). Bound it by a new variable, J(e) <= u, and use u."
        )
    name = next((name for kind, name in _SPELT_OUT if isinstance(node, kind)), None)
    if name and any(isinstance(part, cp.abs | cp.Pnorm) for part in inner):
        hint = f"If this is a sparsity penalty, write dccdf.{name}(x), or use dccdf.from_cdf."
    if isinstance(node, (*api.PRODUCTS, cp.minimum)) and _shares_a_variable(node):
        hint += " If w is to be 0 or at least l in size, write square(w) >= l * abs(w)."
    refuse(node, fault, hint)


def check_penalty(atom: Any, coefficients: Array, weights: Array, *, is_affine: bool) -> None:
    """Refuse a penalty that is not bounded from above, or whose argument is not a magnitude."""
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
    """Refuse an atom that has to be linearised and cannot be."""
    fault = "curves the wrong way, so it has to be linearised"
    if any(id(part) in implicit for part in nodes([node])):
        hint = "An indicator or a partial optimisation has no tangent: state its problem openly."
        refuse(node, fault, hint)
    if not isinstance(atom, Composite):
        return
    try:
        atom.jacobian(1 + atom.identity())  # which is in the domain of nearly every atom
    except NotImplementedError:
        refuse(node, fault, "CVXPY has no gradient for it: restate it with other atoms.")


def check_subtracted(form: Form) -> None:
    """Refuse the H of a split wherever it would go to a solver as it is, and not as a tangent."""
    pairs = form.objective.convex + form.convex.convex + form.dc_constraints.convex
    for atom in [atom for _, atom in pairs] + [term.argument for term in form.terms]:
        parts = nodes([atom.tree]) if isinstance(atom, Composite) else ()
        if any(isinstance(part, SubtractedPart) and not part.is_constant() for part in parts):
            refuse(form.sources[atom], "has H on the convex side", ONLY_SUBTRACTED)


def check_finite(root: Any, place: str) -> None:
    """Refuse data that is not finite, but for an inequality's bound that says nothing."""
    parts = list(root.args) if isinstance(root, cp.Constraint) else [root]
    values = []
    for side, sign in ((1, 1), (0, -1)) if isinstance(root, cp.constraints.Inequality) else ():
        if parts[side].is_constant():
            bound = parts.pop(side)
            values.append((bound, np.where(_data(bound) == sign * np.inf, 0, _data(bound))))
    values += [(node, _data(node)) for node in nodes(parts) if isinstance(node, cp.Constant)]
    for node, data in values:
        if not np.isfinite(data).all():
            fault = "NaN" if np.isnan(data).any() else "an infinite value"
            raise ValueError(
                f"Data must be finite, but a constant or Parameter of shape {node.shape} "
                f"in {place} holds {fault}."
            )


def check_constants(form: Form) -> None:
    """Refuse what finite data can still come to, such as log(0) or a division by 0."""
    functions = (form.objective, form.convex, form.dc_constraints)
    for rows in (*form.blocks, *(function.affine for function in functions)):
        if not np.isfinite(rows.offset).all():
            raise ValueError("A constant part of the model, such as log(0) or 1/0, is not finite.")


def refuse(node: Any, fault: str, hint: str) -> NoReturn:
    raise DCError(f"The problem does not follow the DC rules:\n    {node}\n{fault}. {hint}")


def _shares_a_variable(node: Any) -> bool:
    first, *others = ({variable.id for variable in part.variables()} for part in node.args)
    return any(first & other for other in others)


def _data(constant: Any) -> Array:
    value = constant.value
    return value.data if sp.issparse(value) else np.asarray(value)
