"""The rules: split an expression into its convex part, its concave atoms and its penalties."""

from dataclasses import dataclass, field
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import Equality, Inequality

from dccdf.errors import DCError
from dccdf.model.program import Array
from dccdf.model.tangent import Tangent
from dccdf.model.trees import entries, nodes, rebuilt, rewrite
from dccdf.penalties.atom import PenaltyAtom, SpectralAtom
from dccdf.penalties.checks import dense

PENALTY_ATOMS = (PenaltyAtom, SpectralAtom)
#: Linear in each argument by itself. Every other affine atom is linear in all of them together.
PRODUCTS = (MulExpression, DivExpression, cp.kron, cp.convolve)


@dataclass
class Split:
    """An expression to be made small, as a convex template plus nonnegative penalty terms."""

    #: Convex. It has a placeholder variable for each atom that curves the wrong way.
    template: cp.Expression
    #: Each placeholder, with the tangent that replaces it in a subproblem.
    tangents: list[tuple[cp.Variable, Tangent]] = field(default_factory=list)
    #: Each penalty atom, with its coefficient in each entry of the expression.
    penalties: list[tuple[Any, Array]] = field(default_factory=list)

    def without_penalties(self) -> cp.Expression:
        """Return the expression itself, less its penalty terms."""
        return rewrite(self.template, {id(hole): t.atom for hole, t in self.tangents})


def split(expression: cp.Expression) -> Split:
    """Split an expression that is minimised, or is the small side of an inequality."""
    result = Split(expression)

    def convexify(node: Any, sign: int) -> cp.Expression:
        if node.is_convex() if sign > 0 else node.is_concave():
            return node
        if isinstance(node, PENALTY_ATOMS):
            _check_penalty(node)
            return cp.Constant(0.0)
        if isinstance(node, AffAtom):
            if isinstance(node, PRODUCTS) and not node.is_atom_affine():
                _refuse(node, "multiplies or divides terms that both vary", _PRODUCT_HINT)
            signs = [_direction(node, index) for index in range(len(node.args))]
            if 0 not in signs:
                parts = zip(node.args, signs, strict=True)
                return rebuilt(node, [convexify(part, sign * way) for part, way in parts])
            if isinstance(node, MulExpression) and not node.is_complex():
                return convexify(_by_sign(node), sign)
        elif node.is_dcp():
            hole = cp.Variable(node.shape)
            result.tangents.append((hole, Tangent(node)))
            return hole
        _refuse_unknown(node)

    result.template = convexify(expression, 1)
    for atom in {id(n): n for n in nodes(expression) if isinstance(n, PENALTY_ATOMS)}.values():
        coefficient = _coefficient(expression, atom)
        if (coefficient < 0).any():
            _refuse(
                atom,
                f"has the negative coefficient {coefficient.min():g} in a quantity to make small",
                "A penalty can be minimised or bounded above, with a nonnegative coefficient: "
                "write Minimize(c * J(x)), Maximize(-c * J(x)) or J(x) <= budget.",
            )
        result.penalties.append((atom, coefficient.ravel(order="F")))
    return result


def inequalities(constraint: cp.Constraint) -> list[cp.Expression]:
    """Return the expressions g that state a constraint as g ≤ 0."""
    if isinstance(constraint, Inequality):
        return [constraint.expr]
    if not isinstance(constraint, Equality) or constraint.expr.is_complex():
        _refuse(
            constraint,
            "is a cone or complex constraint that is not DCP",
            "Only real <=, >= and == may be nonconvex: give that part a variable of its own.",
        )
    return [constraint.expr, -constraint.expr]


_PRODUCT_HINT = "Write a product of affine terms a * b as (square(a + b) - square(a - b)) / 4."


def _direction(node: Any, index: int) -> int:
    """Return 1 or -1 if the atom rises or falls with an argument, and 0 if it does neither."""
    if node.args[index].is_affine() or node.is_incr(index):
        return 1
    return -1 if node.is_decr(index) else 0


def _by_sign(product: Any) -> cp.Expression:
    """Write a product with a constant of mixed sign as the difference of two with none."""

    def part(sign: int) -> cp.Expression:
        return product.copy(
            [
                cp.Constant(np.maximum(sign * dense(a.value), 0)) if a.is_constant() else a
                for a in product.args
            ]
        )

    return part(1) - part(-1)


def _coefficient(node: Any, atom: Any) -> Array:
    """Return the derivative of an expression with respect to a penalty that enters it linearly."""
    if node is atom:
        return np.ones(())
    if not any(inner is atom for inner in nodes(node)):
        return np.zeros(node.shape)
    is_product = isinstance(node, PRODUCTS)
    values = [
        a.value if is_product and a.is_constant() else _coefficient(a, atom) for a in node.args
    ]
    return dense(node.numeric(values)).reshape(node.shape)


def _check_penalty(atom: Any) -> None:
    argument, *weights = atom.args
    if isinstance(atom, SpectralAtom) and not argument.is_affine():
        _refuse(atom, "has an argument that is not affine", "J.spectral takes an affine matrix.")
    if not (argument.is_affine() or (argument.is_convex() and argument.is_nonneg())):
        _refuse(
            atom,
            "has an argument that is neither affine nor convex and nonnegative",
            "Penalise an affine expression, a norm or cp.pos of a convex expression.",
        )
    for weight in weights:
        if not weight.is_constant():
            _refuse(atom, "has weights that vary", "Weights are constants or Parameters.")
        if (entries(weight) < 0).any():
            raise ValueError(f"Weights must be nonnegative, but those of {atom} are negative.")


def _refuse_unknown(node: Any) -> NoReturn:
    if any(isinstance(inner, PENALTY_ATOMS) for inner in nodes(node)):
        _refuse(
            node,
            "applies a function to a penalty",
            "A penalty enters a sum as c * J(e). Bound it by a new variable, J(e) <= u, and use u.",
        )
    hint = "Give the inner expression a variable of its own, tied to it by a constraint."
    if isinstance(node, QuadForm):
        hint = "Split the matrix into two semidefinite ones: quad_form(x, P) - quad_form(x, Q)."
    _refuse(node, "is not a sum of convex, concave and penalty terms", hint)


def _refuse(node: Any, fault: str, hint: str) -> NoReturn:
    raise DCError(f"The problem does not follow the DC rules:\n    {node}\n{fault}. {hint}")
