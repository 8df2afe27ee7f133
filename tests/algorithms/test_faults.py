"""Whatever goes wrong, the model stays usable, the best point is kept, and the status says so."""

import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import cvxpy as cp
import numpy as np
import pytest

import dccdf
from dccdf.engines.active_set.dual import DualActiveSet
from dccdf.engines.base import SolverError
from dccdf.engines.conic.engine import ConicEngine
from dccdf.engines.semismooth.engine import SemismoothEngine
from dccdf.engines.simplex import SimplexEngine
from tests.cases import (
    A_R,
    DENOISED,
    X_R,
    Y_R,
    close,
    denoising,
    planted,
    recovery,
    slow,
    two_minima,
)

L1_ANSWER = [8, 0, 1, 1]


def raise_error(problem):
    raise cp.SolverError("broken")


def crash(problem):
    raise RuntimeError("broken")


def give(change):
    def spoil(problem):
        for variable in problem.variables():
            variable.save_value(change(variable.value))

    return spoil


def spoil_solves(monkeypatch, fault, when):
    solve, calls = cp.Problem.solve, count(1)

    def spoilt(problem, *args, **options):
        solve(problem, *args, **options)
        if when(next(calls)):
            fault(problem)

    monkeypatch.setattr(cp.Problem, "solve", spoilt)


def assert_usable(x, problem):
    assert problem.status != "optimal"
    assert dccdf.solve(problem).status == "converged"
    close(x.value, X_R)


@pytest.mark.parametrize(
    "fault", [raise_error, crash, give(lambda v: v * np.nan), give(lambda v: v + 0.01)]
)
def test_a_solver_that_fails_at_step_two(fault, monkeypatch):
    x, problem = recovery()
    spoil_solves(monkeypatch, fault, lambda call: call >= 2)
    with pytest.warns(dccdf.ConvergenceWarning, match="solver_error"):
        result = dccdf.solve(problem, solver="CLARABEL")
    assert result.status == "solver_error"
    close(x.value, L1_ANSWER)
    close(result.value, dccdf.Exponential(4)(L1_ANSWER))
    assert result.violation <= 1e-7
    assert_usable(x, problem)


def test_a_solver_that_fails_at_once_leaves_no_stale_answer(monkeypatch):
    x, problem = recovery()
    dccdf.solve(problem)
    spoil_solves(monkeypatch, raise_error, lambda call: True)
    with pytest.warns(dccdf.ConvergenceWarning, match="broken"):
        result = dccdf.solve(problem, solver="CLARABEL")
    assert x.value is None
    assert np.isnan(result.value)
    assert_usable(x, problem)


def test_an_inaccurate_solver_is_not_converged():
    _, problem = denoising()
    with pytest.warns(UserWarning, match="inaccurate|worse"):
        result = dccdf.solve(problem, solver="SCS", solver_options={"max_iters": 3})
    assert result.status == "solver_error"


def test_the_defaults_fall_back_in_turn_and_say_why(monkeypatch, capsys):
    def fail(*args):
        raise SolverError("out of order")

    x, problem = recovery()
    for broken, expected in ((DualActiveSet, "HIGHS"), (SimplexEngine, "semismooth")):
        monkeypatch.setattr(broken, "solve", fail)
        assert dccdf.solve(problem).solver == expected
        close(x.value, X_R)
    monkeypatch.setattr(SemismoothEngine, "solve", fail)
    monkeypatch.setattr("clarabel.DefaultSolver", lambda *args: 1 / 0)
    assert dccdf.solve(problem, verbose=True).solver in ("ECOS", "SCS")
    close(x.value, X_R)
    shown = capsys.readouterr().out
    assert "fallback from active_set: out of order" in shown
    assert "CLARABEL raised ZeroDivisionError" in shown


@pytest.mark.parametrize("engine", [DualActiveSet, ConicEngine])
def test_a_bug_in_an_engine_is_not_taken_for_a_solvers_failure(engine, monkeypatch):
    monkeypatch.setattr(engine, "solve", lambda *args: undefined)  # noqa: F821
    with pytest.raises(NameError):
        dccdf.solve(recovery()[1], engine="cvxpy" if engine is ConicEngine else "auto")


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("restarts", [0, 5])
def test_a_callback_that_raises(error, restarts):
    x, problem = recovery()
    problem += cp.Problem(
        cp.Minimize(1e-9 * cp.sum(x))
    )  # with a loss, no exact fit ends the search
    calls, last = count(1), dccdf.solve(problem).n_iter + 1 if restarts else 1

    def callback(iterate):
        if next(calls) == last:
            raise error

    with pytest.raises(error) as raised:
        dccdf.solve(problem, callback=callback, restarts=restarts)
    assert raised.value.result.status == "interrupted"
    close(x.value, X_R if restarts else L1_ANSWER)
    close(raised.value.result.value, problem.value)
    assert_usable(x, problem)


def test_a_cdf_that_raises():
    broken = []

    def cdf(t):
        if broken:
            raise ZeroDivisionError
        return 1 - np.exp(-t / 4)

    J = dccdf.from_cdf(cdf)
    x, problem = recovery(J)
    with pytest.raises(ZeroDivisionError):
        dccdf.solve(problem, callback=broken.append)
    close(x.value, L1_ANSWER)
    broken.clear()
    with pytest.raises(ZeroDivisionError) as raised:
        dccdf.recover(A_R, Y_R, J, callback=broken.append)
    close(raised.value.result.x, L1_ANSWER)
    broken.clear()
    assert_usable(x, problem)


def test_a_failed_restart_is_reported_and_loses_no_other(monkeypatch):
    x, problem = two_minima()
    first = dccdf.solve(problem, solver="CLARABEL", continuation=False).n_iter
    spoil_solves(monkeypatch, crash, lambda call: first < call <= first + 3)  # under each scaling
    with pytest.warns(dccdf.ConvergenceWarning, match="1 restart.* failed"):
        result = dccdf.solve(problem, solver="CLARABEL", continuation=False, restarts=20)
    assert result.status == "converged"
    close(x.value, [0, 1, 0])


@pytest.mark.parametrize(
    "limit", [{"max_iters": 1}, {"time_limit": 0.01, "callback": lambda _: time.sleep(0.02)}]
)
def test_limits(limit):
    (x, problem), status = recovery(), next(iter(limit))
    with pytest.warns(dccdf.ConvergenceWarning, match=status):
        result = dccdf.solve(problem, **limit)
    assert (result.status, result.n_iter) == (status, 1)
    close(x.value, L1_ANSWER)
    assert_usable(x, problem)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_iter": 5}, TypeError, "max_iter"),
        ({"max_iters": 0}, ValueError, "max_iters"),
        ({"restarts": 1.5}, TypeError, "restarts"),
        ({"tol": -1}, ValueError, "tol"),
        ({"time_limit": np.nan}, ValueError, "time_limit"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
        ({"continuation": "no"}, TypeError, "continuation"),
        ({"callback": 3}, TypeError, "callback"),
        ({"surrogate": "tigth"}, ValueError, "tigth"),
        ({"solver": "ECSO"}, ValueError, "not installed"),
        ({"solver_options": {"eps": 1}}, ValueError, "solver="),
        ({"solver": "CLARABEL", "solver_options": {"epsilon": 1}}, ValueError, "epsilon"),
        ({"start": "l1"}, ValueError, "start"),
        ({"start": "current"}, ValueError, "needs a value"),
        ({"start": {cp.Variable(4): np.zeros(4)}}, ValueError, "not a variable of this problem"),
    ],
)
def test_bad_options(options, error, message):
    x, problem = recovery()
    with pytest.raises(error, match=message):
        dccdf.solve(problem, **options)
    assert x.value is None
    assert problem.status is None


def test_more_bad_input():
    x, problem = recovery(dccdf.Rayleigh(), constraints=lambda x: [cp.norm(x) <= 99])
    with pytest.raises(ValueError, match="needs a concave penalty"):
        dccdf.solve(problem, surrogate="l1")
    with pytest.raises(ValueError, match="OSQP cannot take"):
        dccdf.solve(problem, solver="OSQP")
    with pytest.raises(ValueError, match=r"shape \(4,\)"):
        dccdf.solve(problem, start={x: [1, 2]})
    with pytest.raises(TypeError, match=r"cvxpy\.Problem"):
        dccdf.solve(x)


@pytest.mark.parametrize("solver", [None, slow("CLARABEL")])
def test_threads(solver):
    def work(index):
        x, problem = denoising() if index % 2 else recovery()
        dccdf.solve(problem, solver=solver)
        A, planted_x, y = planted(index)
        close(dccdf.recover(A, y).x, planted_x)
        return x.value

    with ThreadPoolExecutor(4) as pool:
        close(list(pool.map(work, range(12))), [X_R, DENOISED] * 6)


def test_silent_and_without_side_effects(capfd):
    def state():
        return np.geterr(), list(warnings.filters), np.random.get_state()[1].tolist()  # noqa: NPY002

    before = state()
    for solver in (None, "OSQP", "HIGHS"):
        dccdf.solve(recovery()[1], solver=solver, restarts=1)
    dccdf.recover(*planted(0, s=20)[::2], restarts=2)
    assert state() == before
    assert capfd.readouterr() == ("", "")


def test_verbose_and_callback(capsys):
    seen = []
    result = dccdf.solve(denoising()[1], verbose=True, callback=seen.append)
    header, *rows, last = capsys.readouterr().out.splitlines()
    assert "objective" in header
    assert last.startswith("converged")
    assert [iterate.n_iter for iterate in seen] == list(range(1, result.n_iter + 1))
    close([float(row.split()[2]) for row in rows], [iterate.value for iterate in seen])
    dccdf.solve(denoising()[1], verbose=True, restarts=2)
    assert "restarts: 100%" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal as POSIX does")
@pytest.mark.parametrize(("solver", "limit"), [("SCS", "max_iters"), ("OSQP", "max_iter")])
def test_ctrl_c_inside_a_solver_that_catches_it(solver, limit):
    script = f"""
import os, signal, subprocess, pytest, dccdf
from tests.cases import planted
signal.signal(signal.SIGINT, signal.default_int_handler)
A, _, y = planted(1, 60, 200, 28)
endless = dict(eps_abs=1e-30, eps_rel=1e-30, **{{"{limit}": 10**9}})
subprocess.Popen(["sh", "-c", f"sleep 2; kill -INT {{os.getpid()}}"])
with pytest.raises(KeyboardInterrupt):
    dccdf.recover(A, y, lam=0.01, solver="{solver}", solver_options=endless)
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, timeout=60)


def test_a_path_reports_the_failed_restarts_of_every_cold_solve(monkeypatch):
    def fail(run, around):
        raise SolverError("broken")

    monkeypatch.setattr("dccdf.algorithms.multistart.from_random", fail)
    A, _, y = planted(0, 10, 20, 2)
    with pytest.warns(dccdf.ConvergenceWarning, match="3 of 3 solves.*restart 1.*broken"):
        dccdf.path(A, y, dccdf.MCP(1), [0.3, 0.2, 0.1], restarts=1)
