"""Whatever goes wrong below it, the check lets no false status through."""

import subprocess
import sys
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import dccdf
from dccdf.engines import choice
from dccdf.engines.base import InfeasibleError, UnboundedError
from dccdf.problem import scaling
from dccdf.problem.form import Scaling
from dccdf.problem.reading import linear
from dccdf.problem.subproblem import Solution
from tests.cases import close

C = np.array([1.0, -2, 3])
MODELS = {
    "squares": lambda x: (cp.sum_squares(x - C) + dccdf.MCP(0.1)(x), [cp.sum(x) <= 1]),
    "linear": lambda x: (C @ x, [cp.abs(x) <= 2]),
    "kinks": lambda x: (cp.max(x - C) + cp.norm1(x) / 9, [cp.sum(x) >= 1]),
    "smooth": lambda x: (cp.log_sum_exp(x) + cp.sum(cp.inv_pos(x + 9)) - C @ x / 9, [x >= -3]),
    "cone": lambda x: (C @ x, [cp.SOC(cp.Constant(2), x)]),
    "concave": lambda x: (cp.sum_squares(x - C) - cp.norm(x), [x <= 2]),
}


def model(name):
    objective, constraints = MODELS[name](cp.Variable(3))
    return cp.Problem(cp.Minimize(objective), constraints)


def spoil_engines(monkeypatch, spoil, engines=(*choice.SPECIALISTS, choice.ConicEngine)):
    for engine in engines:
        monkeypatch.setattr(
            engine, "solve", lambda *args, honest=engine.solve: spoil(honest(*args))
        )


def fails(problem, reason):
    with pytest.warns(dccdf.ConvergenceWarning, match=f"solver_error.*{reason}"):
        return dccdf.solve(problem)


@pytest.mark.parametrize("name", MODELS)
def test_a_feasible_answer_that_is_not_optimal(name, monkeypatch):
    def nearer_to_a_feasible_point(solution):
        return replace(solution, x=0.98 * solution.x + 0.02 / 3)

    assert dccdf.solve(model(name)).status == "converged"
    spoil_engines(monkeypatch, nearer_to_a_feasible_point)
    assert fails(model(name), "duality gap").violation < 1e-7


def test_a_wrong_engine_is_replaced_by_the_next(monkeypatch, capsys):
    right = dccdf.solve(model("squares"))
    spoil_engines(monkeypatch, lambda s: replace(s, x=0.9 * s.x), [choice.ActiveSetEngine])
    result = dccdf.solve(model("squares"), verbose=True)
    assert (right.solver, result.solver) == ("active_set", "semismooth")
    close(result.value, right.value, 1e-8)
    assert "fallback from active_set: its answer fails the check" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("objective", "limit", "reason"),
    [
        (lambda x: cp.sum_squares(cp.multiply(C, x) - 1), lambda x: x <= 9, "objective"),
        (lambda x: -cp.sum(x), lambda x: cp.multiply(abs(C), x) <= 1, "misread"),
        (lambda x: -cp.sum(x), lambda x: x / abs(C) <= 1, "violated"),
    ],
)
def test_a_model_that_was_misread(objective, limit, reason, monkeypatch):
    """Every engine then solves another problem, and has a perfect proof for it."""
    honest = linear.Combination.scaled
    monkeypatch.setattr(linear.Combination, "scaled", lambda self, by: honest(self, by * abs(by)))
    x = cp.Variable(3)
    fails(cp.Problem(cp.Minimize(objective(x)), [limit(x)]), reason)


@pytest.mark.parametrize("name", ["linear", "kinks", "smooth", "cone"])
def test_a_unit_that_hides_an_entry_from_the_solver(name, monkeypatch):
    right = dccdf.solve(model(name)).value
    tiny = Scaling(np.zeros(3), np.array([1, 1e-13, 1]))
    monkeypatch.setattr(scaling, "with_scaling", lambda form, _: replace(form, scaling=tiny))
    close(dccdf.solve(model(name), engine="cvxpy").value, right)


@pytest.mark.parametrize("name", MODELS)
def test_claims_without_proof(name, monkeypatch):
    def no_point(solution):
        raise InfeasibleError(Solution(solution.x, "", solution.noise, solution.multipliers))

    def no_bound(solution):
        raise UnboundedError([solution.x - length * C for length in (1e3, 1e6, 1e9)])

    for claim in (no_point, no_bound):
        with monkeypatch.context() as patch:
            spoil_engines(patch, claim)
            fails(model(name), "no proof")


def test_a_distant_minimum_is_not_called_unbounded():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.abs(x[0] - 1) - x[1]), [x[1] <= 1e13 * x[0], x[0] <= 2])
    assert dccdf.solve(problem).value == pytest.approx(-2e13)


def test_a_distant_feasible_point_is_found():
    x, y = cp.Variable(), cp.Variable()
    assert dccdf.solve(
        cp.Problem(cp.Minimize(y), [cp.exp(x) <= y, x >= 25])
    ).value == pytest.approx(np.exp(25), rel=1e-5)


def test_iterates_that_diverge_and_a_logarithm_of_zero():
    u = cp.Variable()
    assert (
        dccdf.solve(cp.Problem(cp.Minimize(cp.square(u) - 2 * cp.square(u)))).status == "unbounded"
    )
    assert dccdf.solve(cp.Problem(cp.Minimize(cp.log(u)), [u <= 1])).status == "unbounded"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_a_model_beyond_the_memory_limit_is_refused_before_any_solver_runs():
    script = """
import resource, cvxpy as cp, numpy as np, dccdf, pytest
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
z, A = cp.Variable(2000), np.random.default_rng(0).normal(size=(3000, 2000))
with pytest.raises(ValueError, match="needs about 1.8 GB: the limit is 1.1 GB"):
    dccdf.solve(cp.Problem(cp.Minimize(cp.norm(A @ z - 1, 3))))
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("solver", "option"), [("CLARABEL", "time_limit"), ("SCS", "time_limit_secs")]
)
def test_the_first_subproblem_is_given_the_time_limit(solver, option, monkeypatch):
    solve, limits = cp.Problem.solve, []

    def spy(problem, **options):
        limits.append(options[option])
        return solve(problem, **options)

    monkeypatch.setattr(cp.Problem, "solve", spy)
    dccdf.solve(model("cone"), solver=solver, time_limit=500)
    assert 0 < limits[0] <= 500
