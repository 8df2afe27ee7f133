"""The splitting, held to the caller's model, and every engine's way back from it to the form."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import dccdf
from dccdf.engines.base import Settings
from dccdf.engines.choice import SPECIALISTS
from dccdf.penalties.surrogates import Surrogate
from dccdf.problem.check.duality import dual_bound
from dccdf.problem.model import Model
from dccdf.problem.splitting.translation import split
from dccdf.problem.subproblem import Majorant
from tests.cases import close

RNG = np.random.default_rng(0)
A, Y, W = RNG.normal(size=(9, 12)), RNG.normal(size=9), RNG.uniform(0.5, 2, 12)
COUNTS, LABELS = RNG.poisson(1.5, 9), np.sign(Y)


def triples(z):
    return cp.norm(cp.reshape(z, (4, 3), order="C"), axis=1)


def fit(z):
    return cp.sum_squares(A @ z - Y)


#: The objective and the constraints, which of the specialists refuse them, and how many blocks
#: are left beside f.
MODELS = {
    "two norms of one entry": (lambda z: [fit(z) + cp.norm1(z) + W[:6] @ cp.abs(z[:6])], "", 1),
    "two ridges": (
        lambda z: [fit(z) + cp.norm1(z) + cp.sum_squares(z - W) + W[:3] @ cp.square(3 * z[:3])],
        "",
        1,
    ),
    "fixed entries": (
        lambda z: [fit(z) + cp.norm1(z), z[0] == 0, 2 * z[1] == 1, z[2] >= 1, z[2] <= 1, z >= -0.1],
        "",
        1,
    ),
    "an ellipsoid": (lambda z: [cp.norm1(z), W[:9] @ cp.square(A @ z - Y) <= 0.5], "", 1),
    "two balls": (
        lambda z: [cp.norm1(z), cp.norm(A @ z - Y) <= 1.5, cp.sum_squares(z - W / 4) <= 3],
        "active_set",
        2,
    ),
    "bounded groups": (
        lambda z: [fit(z) + cp.sum(triples(z)), z >= -0.1, z[:4] <= 0.1, z[5] == 0.2],
        "active_set",
        3,
    ),
    "groups and entries": (
        lambda z: [fit(z) + cp.sum(triples(z)) + cp.norm1(z) + cp.sum_squares(z)],
        "active_set",
        3,
    ),
    "scaled groups": (lambda z: [fit(z) + cp.sum(triples(-2 * z))], "active_set", 1),
    "groups with weights inside": (
        lambda z: [fit(z) + cp.sum(triples(cp.multiply(W, z)))],
        "active_set",
        2,
    ),
    "a shifted hinge": (lambda z: [cp.sum(cp.maximum(Y, A @ z)) + fit(z) + cp.norm1(z)], "", 2),
    "counts": (
        lambda z: [cp.sum(cp.kl_div(COUNTS, abs(A) @ z + 0.1)) + cp.norm1(z), z >= 0],
        "active_set",
        2,
    ),
    "a barrier": (lambda z: [fit(z) - W @ cp.log(z + 1) + cp.norm1(z)], "active_set", 2),
    "two likelihoods": (
        lambda z: [cp.sum(cp.logistic(A @ z - Y)) + cp.sum(cp.exp(-A @ z)) + cp.norm1(z)],
        "active_set",
        2,
    ),
    "an l1 ball": (lambda z: [fit(z), cp.norm1(z) <= 1], "active_set semismooth", 2),
    "a nuclear norm": (
        lambda z: [fit(z) + cp.normNuc(cp.reshape(2 * z, (4, 3), order="F"))],
        "active_set semismooth",
        1,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_engine_reaches_cvxpys_optimum_and_its_multipliers_close_the_gap(name):
    make, refusing, blocks = MODELS[name]
    objective, *constraints = make(z := cp.Variable(12))
    problem = cp.Problem(cp.Minimize(objective), constraints)
    model, optimum = Model(problem), problem.solve(cp.CLARABEL)
    splitting, majorant = split(model.form), Majorant(())
    assert len(splitting.blocks) == blocks
    able = [kind for kind in SPECIALISTS if not kind.refusal(splitting, Settings())]
    expected = {"active_set", "admm", "semismooth"} - set(refusing.split())
    assert {kind.name for kind in able} - {"newton", "HIGHS"} == expected
    for kind in able:
        solution = kind(splitting).solve(majorant)
        z.value = model.values(solution.x)[0]
        assert objective.value == pytest.approx(optimum, rel=1e-6), kind.name
        assert all(np.max(constraint.violation()) <= 1e-7 for constraint in constraints)
        bound = dual_bound(model.form, solution.x, solution.multipliers(), majorant)
        assert abs(bound.constraints) + bound.descent <= 1e-5, kind.name


def test_a_subproblem_has_the_value_of_the_weighted_model():
    z, J = cp.Variable(12), dccdf.Exponential(1)
    loss = cp.sum(cp.huber(A @ z - Y)) + cp.sum_squares(z - 1e3) + W @ z
    model = Model(cp.Problem(cp.Minimize(loss + J(2 * z[:8]) + J(cp.diff(z)))))
    majorant = Majorant(tuple(Surrogate(W[: term.weights.size]) for term in model.form.terms))
    subproblem = split(model.form).at(majorant)
    curvature, minimiser = subproblem.ridge
    weighted = loss + W[:8] @ cp.abs(2 * z[:8]) + W[:11] @ cp.abs(cp.diff(z))
    differences = []
    for z.value in np.random.default_rng(1).normal(size=(3, 12)):
        u = z.value - model.form.scaling.centre
        f = (
            subproblem.cost @ u
            + curvature @ (u - minimiser) ** 2 / 2
            + subproblem.nonsmooth.value(u)
        )
        g = sum(block.function.value(block.rows(u)) for block in subproblem.blocks)
        differences.append(f + g - weighted.value)
    close(differences, differences[0], 1e-6)


def test_a_refusal_names_the_method_that_a_function_lacks():
    z = cp.Variable(12)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(A @ z)) + dccdf.L1()(z)))
    with pytest.raises(
        ValueError, match="cannot take a logistic loss, which has no quadratic_form"
    ):
        dccdf.solve(problem, engine="active_set")


LIKELIHOODS = {
    "logistic": lambda v: cp.sum(cp.logistic(-cp.multiply(LABELS, v))),
    "poisson regression": lambda v: cp.sum(cp.exp(v)) - COUNTS @ v,
    "kl_div": lambda v: cp.sum(cp.kl_div(COUNTS, v + 0.1)),
    "rel_entr": lambda v: cp.sum(cp.rel_entr(COUNTS, v + 0.1) + v),
    "log": lambda v: cp.sum(v) - COUNTS @ cp.log(v + 0.1),
}


@pytest.mark.parametrize("J", [dccdf.L1(), dccdf.LogSum(2.0)], ids=str)
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihood_beside_an_operator(name, J):
    z, loss = cp.Variable(12, nonneg=True), LIKELIHOODS[name]
    operator = dccdf.Operator(aslinearoperator(abs(A)))
    result = dccdf.solve(cp.Problem(cp.Minimize(loss(operator @ z) + 0.3 * J(z))))
    assert (result.status, result.solver) == ("converged", "admm")
    # A stationary point minimises the model in which J is replaced by its tangent there.
    tangent = cp.Problem(cp.Minimize(loss(abs(A) @ z) + 0.3 * J.pdf(abs(z.value)) @ z))
    assert tangent.objective.value == pytest.approx(tangent.solve(cp.CLARABEL), rel=1e-5)


def test_an_intercept_beside_an_operator_gets_a_step_of_its_own():
    rng, z, intercept = np.random.default_rng(0), cp.Variable(20), cp.Variable()
    X = rng.normal(size=(1500, 20))
    counts = rng.poisson(np.exp(0.3 * X[:, 0] - 3))

    def objective(M, J):
        return cp.Minimize(cp.sum(cp.exp(M @ z + intercept)) - counts @ (M @ z + intercept) + J(z))

    products = []
    counted = LinearOperator(X.shape, lambda v: products.append(1) or X @ v, X.T.dot, dtype=float)
    result = dccdf.solve(cp.Problem(objective(dccdf.Operator(counted), dccdf.L1())))
    assert result.status == "converged"
    assert result.value == pytest.approx(cp.Problem(objective(X, cp.norm1)).solve(cp.CLARABEL))
    assert len(products) < 1000


def test_a_likelihoods_constant_does_not_loosen_a_large_models_tolerance():
    """With one count for each unknown, exp(z) is the count, moved by λ towards 1."""
    counts, z = np.random.default_rng(0).poisson(3000, 2500) + 0.0, cp.Variable(2500)
    v = dccdf.Operator(aslinearoperator(sp.eye_array(2500))) @ z
    result = dccdf.solve(cp.Problem(cp.Minimize(cp.sum(cp.exp(v)) - counts @ v + dccdf.L1()(z))))
    assert result.status == "converged"
    close(z.value, np.log(counts - 1), 1e-3)
