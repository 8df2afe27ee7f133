"""Each engine, held to CVXPY's optimum of the same subproblem."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import dccdf
from dccdf.algorithms.options import Options
from dccdf.engines.active_set.dual import DualActiveSet
from dccdf.engines.active_set.engine import ActiveSetEngine
from dccdf.engines.admm.engine import AdmmEngine
from dccdf.engines.base import Settings, SolverError
from dccdf.engines.choice import SPECIALISTS
from dccdf.engines.conic.engine import ConicEngine
from dccdf.engines.semismooth.engine import SemismoothEngine
from dccdf.engines.simplex import SimplexEngine
from dccdf.experiments import correlated, oversampled_dct
from dccdf.penalties.surrogates import Surrogate
from dccdf.problem.check.duality import dual_bound
from dccdf.problem.model import Model
from dccdf.problem.splitting.translation import split
from dccdf.problem.subproblem import Majorant
from dccdf.recovery.problem import Recovery
from tests.cases import DENOISED, X_R, close, denoising, planted, recovery, slow, with_slow


def matrix(kind, rng):
    if kind == "coherent":
        return oversampled_dct(15, 150, 2, F=5, seed=int(rng.integers(99))).A
    if kind == "correlated":
        return correlated(15, 40, 2, seed=int(rng.integers(99))).A
    A = rng.normal(size={"tall": (40, 12), "wide": (8, 400)}.get(kind, (15, 40)))
    if kind == "rank-deficient":
        A[-3:], A[:, -1], A[:, -2] = A[:3], A[:, 0], 0
    return A


def weight_sequence(rng, count):
    """Weights as reweighting gives them: equal, then spread out, then with zeros."""
    spread = np.exp(2 * rng.normal(size=count))
    return [np.ones(count), spread, np.where(rng.random(count) < 4 / count, 0, spread)]


def minimiser(engine, model, weights):
    """Return an engine's z, once its multipliers have closed the duality gap."""
    majorant = Majorant((Surrogate(weights),))
    solution = engine.solve(majorant)
    bound = dual_bound(model.form, solution.x, solution.multipliers(), majorant)
    assert abs(bound.constraints) + bound.descent <= 1e-5
    return model.values(solution.x)[0]


@pytest.mark.parametrize("form", ["exact", slow("noise"), "lam"])
@pytest.mark.parametrize(
    ("engine", "kind"),
    [
        *(
            (engine, kind)
            for engine in ("active_set", "admm", "semismooth")
            for kind in ("gaussian", "tall", "wide", "rank-deficient", "correlated", "coherent")
        ),
        ("matrix-free", "rank-deficient"),
    ],
)
def test_array_engines(engine, kind, form):
    rng = np.random.default_rng(list(map(ord, kind + form)))
    A = matrix(kind, rng)
    y = A[:, :5] @ rng.normal(size=5)
    noise = {"exact": 0.0, "noise": 0.1 * np.linalg.norm(y), "lam": None}[form]
    data = aslinearoperator(A) if engine == "matrix-free" else A
    model = replace(Recovery.of(data, y, dccdf.L1(), None, None), noise=noise).model(Options())
    kinds = {"active_set": ActiveSetEngine, "semismooth": SemismoothEngine}
    solver = kinds.get(engine, AdmmEngine)(split(model.form))
    for weights in weight_sequence(rng, A.shape[1]):
        z = cp.Variable(A.shape[1])
        cost, residual = 0.1 * weights @ cp.abs(z), A @ z - y
        if noise is None:
            problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(residual) / 2))
        else:
            problem = cp.Problem(
                cp.Minimize(cost), [cp.norm(residual) <= noise if noise else residual == 0]
            )
        optimum = problem.solve(cp.CLARABEL)
        z.value = minimiser(solver, model, 0.1 * weights)
        assert problem.objective.value == pytest.approx(optimum, rel=1e-5, abs=1e-7)
        assert all(np.max(c.violation()) <= 1e-6 for c in problem.constraints)


CONSTRAINTS = {
    "none": lambda z, rng: [],
    "signs": lambda z, rng: [z[::2] >= 0, z[1::4] <= 0],
    "box": lambda z, rng: [z >= -0.2, z <= 0.3, z[0] >= 0.1],
    "simplex": lambda z, rng: [z >= 0, cp.sum(z) == 1],
    "polytope": lambda z, rng: [rng.normal(size=(8, z.size)) @ z <= rng.normal(size=8)],
    "ball": lambda z, rng: [cp.norm1(z) <= 1],
}
LOSSES = {
    "squares": lambda r, z: cp.sum_squares(r),
    "ridge and tilt": lambda r, z: cp.sum_squares(r) + 0.1 * cp.sum_squares(z) + cp.sum(z),
    "form": lambda r, z: cp.quad_form(z, np.eye(z.size) + 0.5) + cp.sum(r),
    "huber": lambda r, z: cp.sum(cp.huber(r)),
    "absolute": lambda r, z: cp.norm1(r),
    "hinge": lambda r, z: cp.sum(cp.pos(1 - r)),
    "logistic": lambda r, z: cp.sum(cp.logistic(r)),
    "poisson": lambda r, z: cp.sum(cp.exp(r) - 2 * r),
}


@pytest.mark.parametrize("constraints", with_slow(CONSTRAINTS, "signs", "simplex", "ball"))
@pytest.mark.parametrize("loss", LOSSES)
def test_every_engine_that_takes_a_model(loss, constraints):
    rng, z = np.random.default_rng(list(map(ord, loss + constraints))), cp.Variable(20)
    smooth = LOSSES[loss](rng.normal(size=(30, 20)) @ z - rng.normal(size=30), z)
    stated = CONSTRAINTS[constraints](z, rng)
    model = Model(cp.Problem(cp.Minimize(smooth + dccdf.L1()(z)), stated))
    splitting = split(model.form)
    able = [kind for kind in SPECIALISTS if not kind.refusal(splitting, Settings())]
    assert AdmmEngine in able
    assert SemismoothEngine in able or constraints == "ball"
    engines = [ConicEngine(model.form, Settings()), *(kind(splitting) for kind in able)]
    for weights in weight_sequence(rng, 20):
        problem = cp.Problem(cp.Minimize(smooth + weights @ cp.abs(z)), stated)
        optimum = problem.solve(cp.CLARABEL)
        for engine in engines:
            z.value = minimiser(engine, model, weights)
            assert problem.objective.value == pytest.approx(optimum, rel=1e-6, abs=1e-6)
            assert all(np.max(c.violation()) <= 1e-7 for c in stated)


@pytest.mark.parametrize("solver", ["ECOS", "OSQP", "CLARABEL", "SCS", "HIGHS"])
def test_a_named_solver_gets_every_subproblem_and_agrees(solver, monkeypatch):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    solve, used = cp.Problem.solve, []

    def spy(problem, **options):
        used.append(options["solver"])
        return solve(problem, **options)

    monkeypatch.setattr(cp.Problem, "solve", spy)
    A, planted_x, y = planted(0, 20, 50, 7)
    cases = [
        (denoising(), DENOISED),
        (recovery(), X_R),
        (recovery(dccdf.Weibull(0.5), A, y), planted_x),
    ]
    for (x, problem), expected in cases:
        used.clear()
        result = dccdf.solve(problem, solver=solver.lower())
        close(x.value, expected)
        assert (result.status, result.solver) == ("converged", solver)
        assert set(used) == {solver}
    assert len(used) >= result.n_iter  # one that it gets wrong is put to it again


def test_a_wrong_active_set_answer_is_caught(monkeypatch):
    honest = DualActiveSet._round
    monkeypatch.setattr(DualActiveSet, "_round", lambda *args: 1.01 * honest(*args))
    result = dccdf.recover(np.eye(4), [0.5, 2, 5, -2], dccdf.MCP(1, 3), lam=1.5)
    assert result.solver == "semismooth"
    close(result.x, DENOISED)


def test_the_choice_follows_structure_and_size():
    A, _, y = planted(0)
    big = sp.random_array((1500, 3000), density=0.004, rng=0, format="csr")
    assert dccdf.recover(A, y).solver == "active_set"
    assert dccdf.recover(A, y, constraints=lambda z: [z <= 9]).solver == "active_set"
    assert dccdf.recover(A, y, constraints=lambda z: [cp.norm(z, 3) <= 9]).solver == "CLARABEL"
    assert dccdf.recover(A, y, dccdf.Rayleigh(0.01)).solver == "semismooth"
    assert dccdf.recover(aslinearoperator(A), y).solver == "admm"
    assert dccdf.recover(big, big[:, :9] @ np.ones(9), dccdf.L1(), lam=0.1).solver == "admm"
    assert dccdf.solve(denoising(np.tile(DENOISED, 5000))[1]).solver == "semismooth"
    z, steps = cp.Variable(3000), np.arange(3000) // 1000
    jumps = dccdf.MCP(0.1)(cp.diff(z))
    assert dccdf.solve(cp.Problem(cp.Minimize(cp.norm1(z - steps) + jumps))).solver == "semismooth"


def test_admm_yields_a_dense_solution_to_the_next_engine(capsys):
    A = np.random.default_rng(0).normal(size=(320, 1024))
    y = A @ (1 / np.arange(1, 1025))
    assert dccdf.recover(A, y, dccdf.L1(), verbose=True).solver == "active_set"
    assert "fallback from admm: it converges slowly" in capsys.readouterr().out


def test_a_simplex_that_passes_its_limit_on_pivots_gives_up(monkeypatch):
    A, _, y = correlated(10, 30, 2)
    form = Recovery.of(A, y, dccdf.L1(), None, None).posed(None, None).model(Options()).form
    majorant = Majorant((Surrogate(np.ones(30)),))
    close(A @ SimplexEngine(split(form)).solve(majorant).x, y)
    monkeypatch.setattr("dccdf.engines.simplex.MAX_PIVOTS", 0)
    with pytest.raises(SolverError, match="Iteration limit"):
        SimplexEngine(split(form)).solve(majorant)
