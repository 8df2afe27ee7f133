"""The semismooth engine beside maintained QP solvers, on the subproblems of one solve.

With the tight surrogate each is a quadratic program in z, t ≥ |z| and s ≥ t − knee. Every method
solves them in turn to full accuracy, from its last answer where it can.
"""

import warnings

import cvxpy as cp
import numpy as np
import piqp
import proxsuite
import qpalm
import scipy.sparse as sp

import dccdf
from benchmarks.common import header, row, timed
from dccdf.engines.semismooth.engine import SemismoothEngine
from dccdf.penalties.surrogates import majorise
from dccdf.problem.model import Model
from dccdf.problem.splitting.translation import split
from dccdf.problem.subproblem import Majorant
from tests.models import signals

J, ACCURACY = dccdf.Weibull(2, 0.3), 1e-7


def by_piqp(A, y, G, programs):
    solver = piqp.SparseSolver()
    solver.settings.eps_abs, solver.settings.eps_rel = ACCURACY, 0.0
    for index, (P, q, h) in enumerate(programs):
        solver.update(P=P, c=q, h_u=h) if index else solver.setup(P, q, A, y, G, None, h)
        solver.solve()
        yield solver.result.x.copy()


def by_proxqp(A, y, G, programs):
    solver = proxsuite.proxqp.sparse.QP(A.shape[1], A.shape[0], G.shape[0])
    solver.settings.eps_abs, solver.settings.max_iter = ACCURACY, 100
    for index, (P, q, h) in enumerate(programs):
        (solver.update if index else solver.init)(P, q, A, y, G, 0 * h - 1e20, h)
        solver.solve()
        solver.settings.initial_guess = proxsuite.proxqp.WARM_START_WITH_PREVIOUS_RESULT
        yield solver.results.x.copy()


def by_qpalm(A, y, G, programs):
    rows, settings, last = sp.vstack([A, G], format="csc"), qpalm.Settings(), ()
    settings.eps_abs, settings.eps_rel, settings.verbose = ACCURACY, 0.0, 0
    for P, q, h in programs:
        data = qpalm.Data(*rows.shape[::-1])
        data.Q, data.q, data.A = P, q, rows
        data.bmin, data.bmax = np.append(y, 0 * h - 1e20), np.append(y, h)
        solver = qpalm.Solver(data, settings)
        if last:
            solver.warm_start(*last)
        solver.solve()
        last = solver.solution.x.copy(), solver.solution.y.copy()
        yield last[0]


def main():
    warnings.simplefilter("ignore")
    A, x = signals.planted(np.random.default_rng(0), 64, 20 / 64)
    y, z, n, iterates = A @ x, cp.Variable(x.size), x.size, []
    problem = cp.Problem(cp.Minimize(J(z)), [A @ z == y])
    dccdf.solve(problem, continuation=False, callback=iterates.append)
    surrogates = [majorise(J, abs(at.x), "tight") for at in iterates[:10]]
    engine = SemismoothEngine(split(Model(problem).form))
    ours, baseline = timed(lambda: [engine.solve(Majorant((S,))).x for S in surrogates])

    eye, zeros = sp.eye(n), np.zeros(n)
    G = sp.bmat([[eye, -eye, None], [-eye, -eye, None], [None, eye, -eye]], format="csc")
    programs = [
        (
            sp.diags(np.concatenate([zeros, zeros, S.curvature]) + 1e-12, format="csc"),
            np.concatenate([zeros, S.slope, zeros]),
            np.concatenate([zeros, zeros, S.knee]),
        )
        for S in surrogates
    ]
    padded = sp.csc_matrix(np.pad(A, ((0, 0), (0, 2 * n))))
    header("solver", "ms a subproblem", "time ÷ the engine's", "largest relative gap in value")
    row("semismooth", f"{1e3 * baseline / len(ours):.2g}", 1, "")
    for name, method in {"PIQP": by_piqp, "ProxQP": by_proxqp, "QPALM": by_qpalm}.items():
        points, seconds = timed(list, method(padded, y, G, programs))
        triples = zip(surrogates, ours, points, strict=True)
        gap = max(abs(S(abs(v[:n])).sum() / S(abs(u)).sum() - 1) for S, u, v in triples)
        row(name, f"{1e3 * seconds / len(ours):.3g}", f"{seconds / baseline:.0f}", f"{gap:.0e}")


if __name__ == "__main__":
    main()
