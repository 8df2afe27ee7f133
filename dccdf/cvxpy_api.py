"""All that dccdf uses of CVXPY beyond its documented interface.

`tests/test_cvxpy_api.py` tests each assumption, and `pyproject.toml` bounds the version.
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from operator import matmul
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap, hermitian_wrap, nonneg_wrap, nonpos_wrap, symmetric_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.logic import LogicExpression
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.quantum_rel_entr import quantum_rel_entr
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.problems.problem import SolverStats
from cvxpy.problems.problem_form import ProblemForm
from cvxpy.reductions.cone2cone.approx import APPROX_CONE_CONVERSIONS
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.solver import Solver
from cvxpy.reductions.solvers.solving_chain import _resolve_solver
from cvxpy.settings import POWERCONE_APPROX_SOC_THRESHOLD
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from cvxpy.utilities.power_tools import gm_constrs, is_power2

from dccdf.numerics import Array, dense, flat

#: Each entry of these atoms is an entry of an argument, or zero.
REARRANGEMENTS = (
    *(index, special_index, cp.reshape, transpose, Promote, broadcast_to),
    *(Hstack, Vstack, Concatenate, diag_vec, diag_mat, cp.upper_tri),
)
#: These are functions of the eigenvalues of their last argument's Hermitian part.
SPECTRAL = (cp.lambda_max, cp.log_det, cp.tr_inv, cp.von_neumann_entr, MatrixFrac)
#: Linear in each argument by itself. Every other affine atom is linear in all of them together.
PRODUCTS = (MulExpression, DivExpression, cp.kron, cp.convolve, cp.conv)
#: CVXPY replaces a power by a fraction whose numerator and denominator are at most this.
MAX_DENOMINATOR = 1024

#: What a problem may need of a solver besides linear rows, as messages call it.
QUADRATIC = "quadratic objective"
SECOND_ORDER = "second-order cone"
EXPONENTIAL = "exponential cone"
POWER = "power cone"
SEMIDEFINITE = "semidefinite cone"
_CONE_NAMES = {
    cp.SOC: SECOND_ORDER,
    cp.ExpCone: EXPONENTIAL,
    cp.PowCone3D: POWER,
    cp.PowConeND: POWER,
    cp.PSD: SEMIDEFINITE,
}


class OpaqueAtom(Atom):
    """A nonnegative scalar of unknown curvature, which CVXPY carries but cannot solve."""

    _allow_complex = True

    def evaluate(self) -> Any:
        """Return the value, from the arguments themselves and not only from their values."""
        raise NotImplementedError

    def _value_impl(self) -> Any:
        return self.evaluate()

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: list[Any]) -> list[None]:
        return [None] * len(values)


class TangentAtom(Elementwise):
    """A convex, non-decreasing and nonnegative function of each entry, with no conic form."""

    def slopes(self, t: Array) -> Array:
        """Return a subgradient at each entry."""
        raise NotImplementedError

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        # DPP would compile a convex atom of Parameters alone. Any other is evaluated instead.
        return bool(self.variables())

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return True

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: list[Any]) -> list[sp.csc_array]:
        return [sp.diags_array(self.slopes(flat(dense(values[0]))), format="csc")]


class OperatorProduct(AffAtom):
    """The product of a `dccdf.Operator` and a vector, which CVXPY cannot compile.

    `operator` is what that `source` is on vectors of this kind, real or complex.
    """

    def __init__(self, source: Any, operator: Any, vector: cp.Expression) -> None:
        self.source, self.operator = source, operator
        super().__init__(vector)

    def __reduce__(self) -> tuple[Any, ...]:
        return matmul, (self.source, self.args[0])

    def copy(self, args: Any = None, id_objects: Any = None) -> "OperatorProduct":
        return clone(self, self.args if args is None else args)

    def name(self) -> str:
        return f"Operator({self.shape[0]} × {self.args[0].size}) @ {self.args[0].name()}"

    def shape_from_args(self) -> tuple[int, ...]:
        return (self.operator.shape[0],)

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_complex(self) -> bool:
        return self.operator.gives_complex

    def is_imag(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def numeric(self, values: list[Any]) -> Array:
        return self.operator @ np.asarray(values[0])

    def graph_implementation(self, *_: Any) -> Any:
        raise ValueError(f"CVXPY cannot solve with {self.name()}. Call dccdf.solve(problem).")


def clone(node: Any, arguments: Sequence[Any], **data: Any) -> Any:
    """Return an atom or a constraint on other arguments of the same shapes, with `data` changed.

    An atom's own `copy` forgets some of its data, such as `keepdims`.
    """
    if isinstance(node, cp.Constraint):  # without its id, the last of its data
        return type(node)(*arguments, *node.get_data()[:-1])
    new = object.__new__(type(node))
    kept = {k: v for k, v in vars(node).items() if "_lazy" not in k and "__cache__" not in k}
    new.__dict__ = kept | data | {"args": list(arguments), "id": get_id()}
    return new


def exact_power(base: cp.Expression, p: float) -> cp.Expression:
    """Return CVXPY's atom for baseᵖ, with p > 1 and a base that is nonnegative by its sign.

    It compiles to second-order cones, which more solvers take, where a few of those are exact.
    Elsewhere CVXPY would round p or warn, so it compiles to a power cone.
    """
    power = cp.power(base, p, approx=_takes_few_cones(p))
    # CVXPY would state base ≥ 0. For a convex base that is not DCP, and dccp would impose it.
    power._domain = list
    return power


def _takes_few_cones(p: float) -> bool:
    fraction = Fraction(p).limit_denominator(MAX_DENOMINATOR)
    if float(fraction) != p or fraction.numerator > MAX_DENOMINATOR:
        return False
    weights = (1 / fraction, 1 - 1 / fraction)
    cones = gm_constrs(cp.Variable(), [cp.Variable(), cp.Variable()], weights)
    return len(cones) <= POWERCONE_APPROX_SOC_THRESHOLD


def needs(problem: cp.Problem) -> list[str]:
    """Return the names of a problem's cones, and `QUADRATIC` if its objective is."""
    form = ProblemForm(problem)
    kinds = [APPROX_CONE_CONVERSIONS.get(kind, {kind}) for kind in form.cones(quad_obj=True)]
    names = {_CONE_NAMES[kind] for kind in set().union(*kinds) if kind in _CONE_NAMES}
    return sorted(names | {QUADRATIC} if form.has_quadratic_objective() else names)


def can_solve(solver: Any, problem: cp.Problem) -> bool:
    """Return whether a solver takes a problem's cones and integers. Nothing is compiled."""
    try:
        _resolve_solver(solver, ProblemForm(problem), False)
    except cp.SolverError:
        return False
    return True


def own_domain(atom: Any) -> list[cp.Constraint]:
    """Return the atom's conditions on its arguments, without the arguments' own."""
    if (
        isinstance(atom, cp.quad_over_lin)
        and atom.args[1].is_constant()
        and atom.args[1].is_nonneg()
    ):
        return []  # CVXPY would take long to say 1 ≥ 0 of a sum of squares
    if isinstance(atom, Power) and _is_defined_below_zero(atom):
        return []
    return list(atom._domain())


def _is_defined_below_zero(power: Any) -> bool:
    """CVXPY states x ≥ 0 for some even powers, and its solve does not impose that."""
    p = power.p_used
    if p is None or p <= 0 or p % 2 or not power.args[0].is_affine():
        return False
    return is_power2(int(p)) or not isinstance(power, PowerApprox)


def gradients(atom: Any, values: list[Any]) -> list[Any]:
    """Return the Jacobian with respect to each argument, or None outside the domain."""
    try:
        found = atom._grad(values)
    except (ValueError, TypeError, IndexError) as error:  # as for some axes
        raise NotImplementedError from error
    shaped = (g if g is None or sp.issparse(g) else np.atleast_2d(g) for g in found)
    return [None if g is None else sp.csr_array(g.T) for g in shaped]


def leaf_value(leaf: Any) -> Any:
    """Return a leaf's value, without the warning of one that has a sparsity pattern."""
    is_sparse = not isinstance(leaf, cp.Constant) and leaf.sparse_idx is not None
    return leaf.value_sparse if is_sparse else leaf.value


def pattern(variable: cp.Variable, attribute: str) -> Array:
    """Return which entries are "integer" or "boolean", or may be nonzero by their "sparsity"."""
    mask = np.zeros(variable.shape or (1,), dtype=bool)
    if variable.attributes[attribute]:
        mask[tuple(getattr(variable, f"{attribute.replace('sparsity', 'sparse')}_idx"))] = True
    return mask.reshape(variable.shape)


class DiagonalValue(np.ndarray):
    """The value of a `diag=True` variable: an array that has a sparse array's methods too.

    CVXPY leaves a sparse array there, and programs written for dccdf rely on either kind.
    """

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or self.ndim != 2:
            raise AttributeError(name)
        return getattr(sp.dia_array(np.asarray(self)), name)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)


def set_value(leaf: Any, value: Any) -> None:
    """Set a leaf's value without validation."""
    is_diagonal = value is not None and leaf.attributes["diag"] and leaf.ndim == 2
    leaf.save_value(np.diag(dense(value).diagonal()).view(DiagonalValue) if is_diagonal else value)


def store(
    problem: cp.Problem,
    solution: Solution,
    duals: Mapping[int, Sequence[Any]],
    stats: SolverStats,
) -> None:
    """Set what `Problem.solve` sets, but for the variables. `duals` is by a constraint's place."""
    totals: dict[int, Sequence[Any]] = {}
    for place, values in duals.items():  # a constraint that is listed twice has the sum of both
        key = id(problem.constraints[place])
        totals[key] = list(map(np.add, totals[key], values)) if key in totals else values
    for constraint in problem.constraints:
        values = [*totals.get(id(constraint), ()), *[None] * len(constraint.dual_variables)]
        for variable, value in zip(constraint.dual_variables, values, strict=False):
            variable.save_value(value)
    problem._value, problem._status = solution.opt_val, solution.status
    problem._solution, problem._solver_stats = solution, stats


class QuietProblem(cp.Problem):
    """A problem that keeps its solver's raw answer, and leaves all doubts about it to us."""

    raw: Any = None

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        self.raw, answer = solution, chain.invert(solution, inverse_data)
        for variable in self.variables():
            variable.save_value(answer.primal_vars.get(variable.id))
        self._value, self._status, self._solution = answer.opt_val, answer.status, answer

    def compiled_size(self, solver: Any, options: Mapping[str, Any]) -> tuple[int, list[int]]:
        """Compile for a solver, and return the nonzeros and each semidefinite cone's side."""
        data = self.get_problem_data(solver, solver_opts=dict(options))[0]
        nonzeros = sum(part.nnz for part in data.values() if sp.issparse(part))
        return nonzeros, list(getattr(data.get("dims"), "psd", ()))
