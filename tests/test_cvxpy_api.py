"""Each assumption that `cvxpy_api` makes of CVXPY's private interface."""

import ast
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dccdf
from dccdf import cvxpy_api as api
from tests.cases import close

M = np.array([[1.0, -2], [3, 4]])


def subclasses(kind):
    return {kind}.union(*map(subclasses, kind.__subclasses__()))


def test_no_other_module_reaches_into_cvxpy():
    private = {
        "_grad",
        "_domain",
        "_value_impl",
        "save_value",
        "get_problem_data",
        "dual_variables",
    }
    public = ("cvxpy", "cvxpy.error")
    for file in Path(dccdf.__file__).parent.rglob("*.py"):
        for node in (
            ast.walk(ast.parse(file.read_text("utf-8"))) if file.stem != "cvxpy_api" else ()
        ):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("cvxpy"):
                assert node.module in public, file
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self":
                assert node.attr not in private, file


def test_every_affine_atom_is_of_a_known_kind():
    known = (*api.REARRANGEMENTS, *api.PRODUCTS, api.Wrap, api.OperatorProduct)
    others = {kind.__name__ for kind in subclasses(api.AffAtom) if not issubclass(kind, known)}
    bases = {"AffAtom", "BinaryOperator", "UnaryOperator"}
    sums = {"AddExpression", "NegExpression", "Sum", "Trace", "cumsum", "real", "imag", "conj"}
    assert others == bases | sums | {"cumprod"}
    assert not cp.cumprod(cp.Variable(2)).is_atom_affine()


def test_a_clone_keeps_its_data_and_forgets_what_was_cached():
    atom = cp.norm1(cp.Variable((2, 2)), axis=1, keepdims=True)
    assert not atom.is_constant()
    assert atom.variables()
    clone = api.clone(atom, [cp.Constant(M)])
    assert clone.is_constant()
    assert not clone.variables()
    assert clone.id != atom.id
    close(clone.value, [[3], [7]])


@pytest.mark.parametrize(
    "make",
    [
        lambda X: X == 0,
        lambda X: X >> 0,
        lambda X: cp.SOC(X[0], X, axis=1),
        lambda X: cp.ExpCone(X[0], X[1], X[0]),
        lambda X: cp.PowCone3D(X[0], X[1], X[0], 0.3),
        lambda X: cp.PowConeND(X, X[0], np.full((2, 2), 0.5), axis=1),
        lambda X: cp.FiniteSet(X, [0, 1]),
    ],
)
def test_a_constraints_data_ends_with_its_id(make):
    constraint = make(cp.Variable((2, 2)))
    assert constraint.get_data()[-1] == constraint.id
    clone = api.clone(constraint, constraint.args)
    assert clone.id != constraint.id
    assert str(clone.get_data()[:-1]) == str(constraint.get_data()[:-1])


def test_an_atoms_own_domain_leaves_out_its_arguments():
    atom = cp.log(cp.sqrt(cp.Variable(nonneg=True)))
    assert (len(api.own_domain(atom)), len(atom.domain)) == (1, 3)


def test_gradients_have_a_row_for_each_entry_in_column_order():
    (jacobian,) = api.gradients(cp.max(cp.Variable((2, 2)), axis=1), [M])
    close(jacobian.toarray(), [[1, 0, 0, 0], [0, 0, 0, 1]])
    assert api.gradients(cp.log(cp.Variable(2)), [np.array([1.0, -1])]) == [None]


def test_patterns():
    X = cp.Variable((2, 2), integer=([0, 1], [1, 1]))
    assert api.pattern(X, "integer").tolist() == [[False, True], [False, True]]
    assert not api.pattern(X, "boolean").any()
    assert api.pattern(cp.Variable(boolean=True), "boolean")
    assert api.pattern(cp.Variable((2, 2), sparsity=([1], [0])), "sparsity")[1, 0]


def test_values_are_set_as_a_solve_leaves_them():
    D, S = cp.Variable((2, 2), diag=True), cp.Variable((2, 2), sparsity=([1], [0]))
    cp.Problem(cp.Minimize(cp.sum_squares(D - M) + cp.sum_squares(D))).solve()
    assert sp.issparse(D.value)
    api.set_value(D, np.diag([1.0, 4]))
    api.set_value(S, M)
    close(D.value.toarray(), np.diag([1, 4]))
    close(api.leaf_value(S).toarray(), [[0, 0], [3, 0]])
    api.set_value(x := cp.Variable(nonneg=True), np.array(-1.0))
    assert x.value == -1


def test_store_sets_what_a_solve_sets():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(0), [x >= 0, cp.SOC(x[0], x)])
    solution = api.Solution(cp.OPTIMAL, 3.0, {}, {}, {})
    api.store(problem, solution, {0: [np.ones(2)]}, api.SolverStats("ours", 1.0, None, 7))
    assert (problem.status, problem.value, problem.solver_stats.num_iters) == ("optimal", 3, 7)
    close(problem.constraints[0].dual_value, 1)
    assert problem.constraints[1].dual_value == [None, None]


def test_a_quiet_problem_neither_warns_nor_raises():
    X = cp.Variable((3, 3), symmetric=True)
    problem = api.QuietProblem(cp.Minimize(cp.trace(X)), [limit := X >> np.eye(3)])
    nonzeros, sides = problem.compiled_size(cp.CLARABEL, {})
    assert (nonzeros, sides) == (6, [3])
    problem.solve(cp.SCS, max_iters=2)
    assert problem.status != cp.OPTIMAL
    assert problem.raw["info"]["iter"] == 2
    problem.solve(cp.CLARABEL)
    close([problem.value, *X.value.diagonal()], [3, 1, 1, 1])
    assert limit.id in problem.solution.dual_vars


def test_an_opaque_atom_is_asked_for_its_value_inside_any_expression():
    x = cp.Variable(2, value=[0.1 + 0.2, 1])
    assert (2 * dccdf.L0()(x - 0.3) + 1).value == 3
    assert not (dccdf.L0()(x) + 1).is_dcp()
