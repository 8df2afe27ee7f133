"""Choose an engine by a problem's structure and size, and refuse what an engine cannot take."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from dccdf.engines.active_set import ActiveSetEngine
from dccdf.engines.admm import AdmmEngine
from dccdf.engines.backends import ActiveSet, Backend, InteriorPoint, Simplex, Splitting
from dccdf.engines.dual import MAX_ENTRIES, MAX_ROWS
from dccdf.engines.plain import CvxpyEngine
from dccdf.engines.protocol import Engine, SolverError, WithFallback
from dccdf.engines.warm import WarmEngine
from dccdf.model.compiled import Compiled, NotQuadraticError, Quadratic
from dccdf.model.fit import Fit
from dccdf.model.model import Model
from dccdf.model.reading import copy_of

ENGINES = ("auto", "cvxpy", "active_set", "admm")
#: Up to this many rows, or above this share of nonzeros, dense linear algebra is the faster.
FEW_ROWS, DENSE = 100, 0.05
#: CVXPY and its solvers need about 300 bytes for each nonzero of the data.
MAX_CVXPY_NONZEROS = 2e7
#: Up to this many entries an interior-point solve takes a fraction of a second.
SMALL = 2e4
#: From this many columns on, OSQP's speed is worth a try before Clarabel's robustness.
LARGE = 2_000
#: With more equalities than this, a cold simplex solve can take minutes.
MAX_SIMPLEX_ROWS = 600


def model_engine(
    model: Model,
    surrogate: str,
    solver: Any = None,
    options: Mapping[str, Any] | None = None,
    engine: str = "auto",
) -> Engine:
    """Return the engine for a CVXPY model."""

    def plain() -> Engine:
        return CvxpyEngine(model, solver, options)

    if solver is not None or engine == "cvxpy" or surrogate == "dc":
        return plain()
    try:
        compiled = Compiled(model)
    except NotQuadraticError:
        if engine == "active_set":
            raise ValueError(
                "engine='active_set' takes only linear constraints, and no noise= beside them. "
                "Use engine='auto' or 'cvxpy'."
            ) from None
        return plain()
    backends = _sparse_backends(compiled.quadratic)
    if engine == "active_set" or _is_dense(compiled.quadratic):
        backends.insert(0, ActiveSet)

    def chain(first: int) -> Engine:
        if first == len(backends):
            return plain()
        try:
            fast = WarmEngine(compiled, backends[first](compiled.quadratic))
        except SolverError:  # too many rows for the active-set method
            return chain(first + 1)
        return WithFallback(fast, lambda: chain(first + 1))

    return chain(0)


def fit_engine(fit: Fit, engine: str) -> Engine:
    """Return the engine "admm" or "active_set" for a fit."""
    if engine == "admm":
        return AdmmEngine(fit)
    return WithFallback(ActiveSetEngine(fit), lambda: CvxpyEngine(Model(copy_of(fit.problem()))))


def choose(fit: Fit, engine: str, constrained: bool, solver: Any, surrogate: str) -> str:
    """Return the engine to use. It stays "auto" for constraints, which `model_engine` inspects."""
    if not isinstance(engine, str) or engine not in ENGINES:
        raise ValueError(f"engine must be one of {ENGINES}, not {engine!r}.")
    m, N = fit.A.shape
    nonzeros = 0 if fit.is_operator else fit.A.nnz if sp.issparse(fit.A) else m * N
    rows = m if fit.noise == 0 else min(m, N)
    named = (solver is not None, "a named solver, which is one of CVXPY's")
    dc = (surrogate == "dc", "surrogate='dc'")
    operator = (fit.is_operator, "an operator, which it would have to make dense (pass a matrix)")
    obstacles = {
        "active_set": [
            *(named, dc, operator),
            (fit.is_complex, "complex data"),
            (not fit.penalty.is_concave, "a penalty that is not concave"),
            (
                rows > MAX_ROWS or m * N > MAX_ENTRIES,
                f"a {m} × {N} matrix: its limit is {MAX_ROWS} rows and {MAX_ENTRIES:.0e} entries",
            ),
        ],
        "admm": [named, dc, (constrained, "constraints")],
        "cvxpy": [
            operator,
            (
                nonzeros > MAX_CVXPY_NONZEROS,
                f"a matrix with {nonzeros} nonzeros: its limit is {MAX_CVXPY_NONZEROS:.0e}",
            ),
        ],
    }
    refusals = {
        name: f"engine={name!r} cannot take {reasons[0]}"
        for name, pairs in obstacles.items()
        if (reasons := [reason for applies, reason in pairs if applies])
    }
    able = [name for name in obstacles if name not in refusals]
    if not able:
        raise ValueError(f"No engine takes this problem: {'; '.join(refusals.values())}.")
    if engine in refusals:
        raise ValueError(f"{refusals[engine]}. Use engine={able[-1 if constrained else 0]!r}.")
    if engine != "auto" or constrained:
        return engine
    if able[0] == "active_set" and (rows <= 5 * FEW_ROWS or nonzeros >= DENSE * m * N):
        return "active_set"
    return "cvxpy" if "admm" not in able or ("cvxpy" in able and m * N <= SMALL) else "admm"


def _sparse_backends(quadratic: Quadratic) -> list[Callable[[Quadratic], Backend]]:
    """Return the backends to try on sparse data, in order."""
    if not quadratic.P.nnz:
        is_small = quadratic.n_equalities <= MAX_SIMPLEX_ROWS and quadratic.q.size <= 5 * LARGE
        return [Simplex] if is_small else [InteriorPoint]
    # OSQP swaps the process's signal handler, which only the main thread can do safely.
    is_main = threading.current_thread() is threading.main_thread()
    return [Splitting, InteriorPoint] if is_main and quadratic.q.size > LARGE else [InteriorPoint]


def _is_dense(quadratic: Quadratic) -> bool:
    """Return whether the active-set method suits the program. Bounds cost it next to nothing."""
    counts = np.diff(quadratic.A.indptr)
    inequalities = int(np.count_nonzero(counts[quadratic.n_equalities :] > 1))
    rows = inequalities + max(quadratic.n_equalities, int(np.count_nonzero(quadratic.P.diagonal())))
    columns = max(quadratic.penalised.size, quadratic.q.size - quadratic.n_equalities)
    if min(rows, columns + inequalities) > MAX_ROWS or rows * columns > MAX_ENTRIES:
        return False
    return rows <= FEW_ROWS or quadratic.A.nnz >= DENSE * rows * columns
