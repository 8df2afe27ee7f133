"""`result.trace`, `result.run`, `verbose` and the convergence plot tell the same story."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from matplotlib.figure import Figure

import dccdf
from dccdf.experiments import gaussian
from tests.cases import close, denoising, slow, two_minima

each = pytest.mark.parametrize
A, X, Y = gaussian(20, 50, 13, seed=0)

SOLVES = {
    "guess": lambda **options: dccdf.recover(A, Y, dccdf.Weibull(1, 1), **options),
    "restarts": lambda **options: dccdf.recover(A, Y, dccdf.MCP(1), lam=0.1, restarts=3, **options),
    "search": lambda **options: dccdf.recover(A, Y, lam=0.1, **options),
    "budget": lambda **options: dccdf.recover(A, Y, n_nonzero=5, restarts=1, **options),
    "convex": lambda **options: dccdf.recover(A, Y, dccdf.L1(), **options),
    "plain": lambda **options: dccdf.solve(denoising()[1], heuristics=False, **options),
}


@each("name", SOLVES)
def test_every_subproblem_is_listed_printed_and_drawn(name, capsys):
    result = SOLVES[name](verbose=True)
    assert len(result.trace) == result.n_iter
    rows = [row.split(maxsplit=5) for row in capsys.readouterr().out.splitlines()]
    rows = [row for row in rows if row[0].isdigit()]
    assert [int(row[0]) for row in rows] == list(range(1, result.n_iter + 1))
    assert [(row[5], int(row[1])) for row in rows] == [step[:2] for step in result.trace]
    close([float(row[2]) for row in rows], [step.value for step in result.trace], 1e-5)
    assert result.run in {step.run for step in result.trace}

    ax = dccdf.plots.convergence(result, ax=Figure().add_subplot())
    points = np.vstack([line.get_xydata() for line in ax.lines])
    points = points[np.isfinite(points[:, 0])]
    assert sorted(map(tuple, points)) == [(i, s.value) for i, s in enumerate(result.trace, 1)]
    assert f"{result.run} (the answer)" in ax.get_legend_handles_labels()[1]


@each("name", ["guess", "restarts", "convex", "plain"])
def test_the_trace_has_what_the_callback_saw(name):
    seen = []
    result = SOLVES[name](callback=seen.append)
    assert [step[1:] for step in result.trace] == [(i.stage, i.value, i.violation) for i in seen]
    own = [step.value for step in result.trace if step.run == result.run]
    close(own[-len(result.history) :], result.history)
    close(own[-1], result.value)


def test_a_second_run_is_named_when_it_gives_the_answer():
    results = (
        dccdf.recover(*gaussian(20, 50, 9, seed=i)[::2], dccdf.Weibull(1, 1)) for i in range(40)
    )
    result = next(result for result in results if result.run == "guess")
    assert min(step.value for step in result.trace if step.run != "guess") > result.value


@each("n_jobs", [1, slow(2)])
def test_a_restart_is_named(n_jobs):
    x, problem = two_minima()
    result = dccdf.solve(problem, start={x: [1 / 3, 0, 1 / 3]}, restarts=8, n_jobs=n_jobs)
    assert result.run.startswith("restart")
    runs = list(dict.fromkeys(step.run for step in result.trace))
    assert runs == ["dca", *(f"restart {index}" for index in range(1, 9))]


def test_a_maximum_is_traced_with_its_own_sign():
    x = cp.Variable()
    problem = cp.Problem(cp.Maximize(cp.square(x) + 1), [cp.abs(x) <= 2])
    result = dccdf.solve(problem, start={x: 1})
    close([result.trace[-1].value, result.history[-1]], 5)


def test_a_trace_holds_no_points_and_survives_a_pickle():
    result = SOLVES["guess"]()
    assert result.trace[0]._fields == ("run", "stage", "value", "violation")
    assert pickle.loads(pickle.dumps(result)).trace == result.trace


@each("name", SOLVES)
def test_a_callback_may_stop_a_solve_with_stop_iteration(name):
    def stop(at):
        raise StopIteration

    with pytest.raises(StopIteration) as caught:
        SOLVES[name](callback=stop)
    assert caught.value.result.status == "interrupted"


def test_the_plot_rings_the_steps_that_are_not_feasible():
    trace = [dccdf.Step("dca", 1, 1.0, 0.5), dccdf.Step("dca", 2, 3.0, 1e-9)]
    result = dccdf.Result(dccdf.Status.CONVERGED, 3.0, [3.0], 2, 0.0, None, trace=trace, run="dca")
    rings = dccdf.plots.convergence(result, ax=Figure().add_subplot()).collections[0]
    assert rings.get_offsets().tolist() == [[1, 1]]
