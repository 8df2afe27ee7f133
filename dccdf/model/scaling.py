"""How large a model's quantities are, so that no tolerance depends on the user's units."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import Equality, Inequality

from dccdf.model.program import Array, peak
from dccdf.model.trees import affine_parts, is_discrete, rebuilt
from dccdf.penalties.checks import dense

#: Solvers cope with sizes within this factor of 1, so those are left as the user wrote them.
ORDINARY = 30.0
#: So large that an affine expression's offset vanishes beside its linear part.
HUGE = 1e60
#: A constant this far below the largest beside it may be the rounding of a zero.
ROUNDING = 1e-12

_DEGREE_ONE = (
    *(cp.abs, cp.norm1, cp.norm_inf, cp.Pnorm, cp.normNuc, cp.sigma_max),
    *(cp.max, cp.min, cp.maximum, cp.minimum, cp.sum_largest),
)

#: The size of each variable, or of each of its entries, by the variable's id.
Sizes = Mapping[int, Any]


def size(node: Any, sizes: Sizes) -> Any:
    """Evaluate an expression as if nothing in it cancelled."""
    if isinstance(node, cp.Variable):
        return sizes[node.id] + np.zeros(node.shape)
    if not node.args:
        return abs(node.value)
    if isinstance(node, cp.real | cp.imag):
        return size(node.args[0], sizes)
    if isinstance(node, AffAtom | cp.huber) or _degree(node) is not None:
        with np.errstate(all="ignore"):
            return abs(node.numeric([size(argument, sizes) for argument in node.args]))
    return np.ones(node.shape)  # such as log and exp, whose arguments have no units


def constraint_size(constraint: cp.Constraint, sizes: Sizes) -> Array:
    """Return a positive size for each entry of an equality or inequality, or one for a cone."""
    if isinstance(constraint, Equality | Inequality):
        return positive(dense(size(constraint.expr, sizes)))
    return positive(np.array(max(peak(dense(size(a, sizes))) for a in constraint.args)))


def loss_size(loss: cp.Expression, sizes: Sizes) -> float:
    """Return the size of a typical term of the loss, or 0 if it is constant."""
    found = [peak(dense(size(term, sizes))) for term in _summands(loss) if not term.is_constant()]
    return _nearest_one([value for value in found if 0 < value < np.inf]) if found else 0.0


def positive(sizes: Array) -> Array:
    """Replace the sizes that say nothing with 1."""
    return np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)


def units(
    variables: list[cp.Variable], losses: Iterable[cp.Expression], constraints: list[cp.Constraint]
) -> dict[int, float]:
    """Guess each variable's size: that at which it balances the constants beside it.

    Equalities and losses tell most. A bound may be far from active, so bounds count only
    without those.
    """
    strong = [part for loss in losses if not loss.is_affine() for part in affine_parts(loss)]
    weak: list[cp.Expression] = []
    for constraint in constraints:
        if not isinstance(constraint, Equality | Inequality):
            strong += [part for side in constraint.args for part in affine_parts(side)]
        elif constraint.expr.is_affine():
            (strong if isinstance(constraint, Equality) else weak).append(constraint.expr)
        else:
            strong += [part for side in constraint.args for part in affine_parts(side)]
            weak.append(constraint.expr)
    probes = [{v.id: level for v in variables} for level in (0.0, HUGE, 2 * HUGE)]
    found = {v.id: 1.0 for v in variables if is_discrete(v)}
    for witnesses in (strong, weak):
        guesses: dict[int, list[float]] = {}
        for witness in witnesses:
            unknown = [v.id for v in witness.variables() if v.id not in found]
            if unknown and (guess := _balance_point(witness, probes)):
                for key in unknown:
                    guesses.setdefault(key, []).append(guess)
        found |= {key: _typical(values) for key, values in guesses.items()}
    default = _typical(list(found.values()))
    return {v.id: found.get(v.id, default) for v in variables}


def rounded(sizes: Any) -> Any:
    """Return the power of two to divide by: exact in floating point, and 1 where none is due."""
    sizes = positive(np.asarray(sizes))
    return np.where(
        (sizes < 1 / ORDINARY) | (sizes > ORDINARY**2), 2 ** np.round(np.log2(sizes)), 1
    )


def balanced(node: Any, arguments: list[Any], sizes: Sizes) -> Any:
    """Rebuild a node so that the variables and rows which CVXPY makes of it are of size 1."""
    if isinstance(node, Equality | Inequality):
        factor = rounded(constraint_size(node, sizes))
        if (factor == 1).all():
            return rebuilt(node, arguments)
        side = cp.multiply(1 / factor, arguments[0] - arguments[1])
        return side == 0 if isinstance(node, Equality) else side <= 0
    degree = 2 if isinstance(node, cp.huber) else _degree(node)
    if degree is None or node.is_constant():
        return rebuilt(node, arguments)
    count = 1 if isinstance(node, cp.quad_over_lin | QuadForm) else len(arguments)
    factor = float(rounded(max(peak(dense(size(a, sizes))) for a in node.args[:count])))
    if factor == 1:
        return rebuilt(node, arguments)
    arguments = [a / factor for a in arguments[:count]] + arguments[count:]
    if isinstance(node, cp.huber):
        return factor**degree * cp.huber(arguments[0], node.M.value / factor)
    return factor**degree * node.copy(arguments)


def _summands(expression: cp.Expression) -> list[cp.Expression]:
    if isinstance(expression, AddExpression | NegExpression):
        return [term for argument in expression.args for term in _summands(argument)]
    return [expression]


def _degree(node: Any) -> float | None:
    """Return k if the atom is positively homogeneous of degree k."""
    if isinstance(node, _DEGREE_ONE):
        return 1
    if isinstance(node, QuadForm | cp.quad_over_lin):
        return 2
    return float(node.p.value) if isinstance(node, Power) else None


def _balance_point(expression: cp.Expression, probes: list[dict[int, float]]) -> float | None:
    """Return the u at which a·uᵏ = c, for an entry whose size is about c + a·uᵏ."""
    constant, far, farther = (dense(size(expression, probe)).ravel() for probe in probes)
    telling = (constant > 0) & (constant < far) & (far < farther) & (farther < np.inf)
    if not telling.any():
        return None
    constant, far, farther = constant[telling], far[telling], farther[telling]
    guesses = HUGE * (constant / far) ** (1 / np.log2(farther / far))
    return _typical(guesses[guesses >= ROUNDING * guesses.max()])


def _typical(values: Any) -> float:
    """Trust the user's units if any size is ordinary in them, and else take the median."""
    nearest = _nearest_one(values)
    return nearest if 1 / ORDINARY <= nearest <= ORDINARY else float(np.median(values))


def _nearest_one(values: Any) -> float:
    """Return the size within their range that is nearest to the units that the user chose."""
    return float(np.clip(1.0, np.min(values), np.max(values))) if len(values) else 1.0
