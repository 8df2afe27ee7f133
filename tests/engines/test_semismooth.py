"""The semismooth engine beside CVXPY, on every surrogate, and its parts beside dense algebra."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import dccdf
from dccdf.engines.semismooth.engine import SemismoothEngine
from dccdf.linalg.jacobian import Jacobian, RadialBlocks
from dccdf.linalg.normal_equations import Banded, Dense, Tall
from dccdf.penalties.surrogates import Surrogate, majorise
from tests.cases import close, planted, slow

PENALTIES = {
    "l1": (dccdf.Exponential(0.5), "l1"),
    "tight": (dccdf.Weibull(2, 0.5), "tight"),
    "hinge": (dccdf.from_cdf(stats.uniform(0.2, 1)), "tight"),
    "dc, concave": (dccdf.MCP(0.5), "dc"),
    "dc, quadratic": (dccdf.Weibull(2, 0.5), "dc"),
    "dc, power": (dccdf.Weibull(1.5, 0.5), "dc"),
}


def model(shape, fit, J):
    rng = np.random.default_rng(list(map(ord, shape + fit)))
    A, y = rng.normal(size=(8, 20)), rng.normal(size=8)
    z = cp.Variable((20, 3) if shape == "rows" else 20, complex=shape == "complex")
    if shape == "complex":
        A, y = A + 1j * rng.normal(size=A.shape), y + 1j * rng.normal(size=8)
    y = rng.normal(size=(8, 3)) if shape == "rows" else y
    argument = {"rows": lambda: cp.norm(z, axis=1), "differences": lambda: cp.diff(z)}
    penalty, r = J(argument.get(shape, lambda: z)()), cp.vec(A @ z - y, order="F")
    real = cp.vec(cp.real(z) if z.is_complex() else z, order="F")
    loss, constraints = {
        "equal": (0, [r == 0]),
        "ball": (0, [cp.norm(r) <= 0.5, real >= -0.4]),
        "squares": (cp.sum_squares(r), [rng.normal(size=(5, real.size)) @ real <= -1]),
    }[fit]
    return cp.Problem(cp.Minimize(penalty + loss), constraints)


@pytest.mark.parametrize("fit", ["equal", "ball", "squares"])
@pytest.mark.parametrize("shape", ["real", slow("complex"), "rows", slow("differences")])
@pytest.mark.parametrize("name", PENALTIES)
def test_its_answer_is_a_fixed_point_for_cvxpy_too(name, shape, fit, monkeypatch):
    J, kind = PENALTIES[name]
    problem = model(shape, fit, J)
    with monkeypatch.context() as patch:
        patch.setattr("dccdf.engines.choice.SPECIALISTS", [SemismoothEngine])
        ours = dccdf.solve(problem, surrogate=kind, continuation=False, max_iters=5000)
    assert (ours.status, ours.solver) == ("converged", "semismooth")
    theirs = dccdf.solve(problem, surrogate=kind, start="current", engine="cvxpy", tol=1e-4)
    assert theirs.value == pytest.approx(ours.value, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", PENALTIES)
def test_a_prox_and_its_slope(name):
    J, kind = PENALTIES[name]
    rng, grid = np.random.default_rng(0), np.linspace(0, 4, 40_001)[:, None]
    S = majorise(J, rng.uniform(0, 1.5, 50), kind)
    S = Surrogate(**vars(S) | {"pull": None})
    v, step = rng.uniform(0, 4, 50), rng.uniform(0.05, 1, 50)
    t = S.prox(v, step)
    close(t, grid[np.argmin(step * S(grid) + (grid - v) ** 2 / 2, axis=0), 0], 1e-4)
    close(S.prox_slope(t, step), (S.prox(v + 1e-7, step) - t) / 1e-7, 1e-4)


@pytest.mark.parametrize("slacks", [0, 90])
@pytest.mark.parametrize("group", [1, 3, 90])
@pytest.mark.parametrize("kind", [Dense, Banded, Tall])
def test_the_normal_equations(kind, group, slacks):
    rng, m, n = np.random.default_rng(0), 100, 180
    A = sp.diags_array(rng.normal(size=3), offsets=[0, 1, 80], shape=(m, n)).tolil()
    A[:, 5] = rng.normal(size=(m, 1))
    M = np.hstack([A.toarray(), -np.eye(m)[:, m - slacks :]])
    groups = [np.arange(n + slacks - 90, n + slacks).reshape(-1, group)] * (group > 1)
    diagonal, radial = rng.random(n + slacks) * (rng.random(n + slacks) < 0.8), []
    for own in groups:
        u = rng.normal(size=own.shape)
        diagonal[own] = rng.uniform(0.1, 1, (len(own), 1))
        directions = u / np.linalg.norm(u, axis=1, keepdims=True)
        radial.append(RadialBlocks(own, directions, rng.random(len(own))))
    D = np.diag(diagonal)
    for own, directions, values in radial:
        for entries, u, along in zip(own, directions, values, strict=True):
            D[np.ix_(entries, entries)] += (along - diagonal[entries[0]]) * np.outer(u, u)
    system, r = kind(sp.csr_array(A), slacks, groups), rng.normal(size=m)
    assert system.factor(Jacobian(diagonal, radial), 1e-3)
    close((M @ D @ M.T + 1e-3 * np.eye(m)) @ system.solve(r), r, 1e-8)
    close(system.forward(system.adjoint(r)), M @ M.T @ r, 1e-10)


@pytest.mark.parametrize(
    "groups",
    [
        lambda z: 2 * cp.norm(cp.reshape(z, (4, 20), order="F"), axis=0),
        lambda z: cp.hstack([2 * cp.norm(z[i : i + 4]) for i in range(0, 80, 4)]),
        lambda z: cp.hstack([2 * cp.norm(z[:8]), 2 * cp.abs(z[8:])]),
    ],
)
def test_groups_are_read_however_they_are_spelt(groups):
    (A, _, _), x, z = planted(0), np.append(np.arange(1.0, 9), np.zeros(72)), cp.Variable(80)
    J = dccdf.Exponential(0.5)
    result = dccdf.solve(cp.Problem(cp.Minimize(J(groups(z))), [A @ z == A @ x]))
    assert result.solver in ("semismooth", "admm")
    close(z.value, x, 1e-7)


@pytest.mark.parametrize("cost", [1e-3, 1e-7])
def test_a_faint_cost_that_leads_on_for_ever(cost):
    (A, _, y), x, u = planted(0), cp.Variable(80), cp.Variable()
    objective = cp.sum_squares(A @ x - y) + dccdf.Weibull(2, 0.3)(x) - cost * u
    assert dccdf.solve(cp.Problem(cp.Minimize(objective), [u >= x])).status == "unbounded"


def test_small_differences_beside_a_large_offset():
    y = 0.02 * (np.arange(400) > 200) + 0.003 * np.random.default_rng(0).normal(size=400)
    x, J, values = cp.Variable(400), dccdf.Weibull(1.5, 0.005), []
    for offset in (0, 6e6):
        loss = cp.sum_squares(x - y - offset) / 0.003**2
        values.append(dccdf.solve(cp.Problem(cp.Minimize(loss + 30 * J(cp.diff(x))))).value)
    assert values[1] == pytest.approx(values[0], rel=1e-6)
    assert values[1] == pytest.approx(loss.value + 30 * J(np.diff(x.value)), rel=1e-9)


def test_a_tall_fit_of_low_numerical_rank_needs_no_fallback(capsys):
    A = np.exp(-np.linspace(1e-3, 2, 300)[:, None] / np.logspace(-3, 1, 60))
    y, x = A[:, [20, 45]] @ [1, 2], cp.Variable(60, nonneg=True)
    objective = cp.sum_squares(A @ x - y) + 0.01 * dccdf.Weibull(2, 0.2)(x)
    result = dccdf.solve(cp.Problem(cp.Minimize(objective)), verbose=True)
    assert "fallback" not in capsys.readouterr().out
    assert result.value <= 0.01 * 10 < np.sum(y**2)


SPELLINGS = {
    "pos and neg": lambda e, x: cp.sum(0.8 * cp.pos(e) + 0.2 * cp.neg(e)) + cp.norm1(x) / 2,
    "maximum": lambda e, x: cp.sum(cp.maximum(0.8 * e, -0.2 * e)) + dccdf.L1()(-x / 2),
    "minimum": lambda e, x: dccdf.L1()(x, 0.5) - cp.sum(cp.minimum(-0.8 * e, 0.2 * e)),
}


@pytest.mark.parametrize("surrogate", ["tight", "dc"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_pinball_loss_and_an_l1_cost_however_they_are_spelt(spelling, surrogate):
    (A, _, y), x = planted(0, 60, 12, 3), cp.Variable(12)
    e, J = y + np.random.default_rng(1).normal(size=60) - A @ x, dccdf.Weibull(2, 0.5)
    plain = cp.norm1(e) / 2 + 0.3 * cp.sum(e) + cp.norm1(x) / 2
    theirs = dccdf.solve(cp.Problem(cp.Minimize(plain + J(x))), solver="CLARABEL")
    problem = cp.Problem(cp.Minimize(SPELLINGS[spelling](e, x) + J(x)))
    ours = dccdf.solve(problem, surrogate=surrogate)
    assert (ours.solver, ours.value) == ("semismooth", pytest.approx(theirs.value, rel=1e-6))
