"""The convex problems that CVXPY's installed tests solve, solved again by `dccdf.solve`.

The first run collects the problems into a folder, with an accurate answer to each. Later runs
only replay them. Left out are `nlp_tests`, solves with `gp`, `qcp`, `nlp` or `method`, problems
that cannot be pickled, and problems with over 5,000 scalar variables and constraints in all.
"""

import contextlib
import hashlib
import os
import pickle
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.lin_ops.lin_utils import ID_COUNTER

import dccdf
from tests.judges.judge import attempt

TESTS = Path(cp.__file__).parent / "tests"
LARGEST, TOLERANCE = 5_000, 1e-5


def fingerprint(problem):
    """Return a digest that two problems share if they differ only in their objects' numbers."""
    seen = {}
    text = re.sub(r"(var|param)\d+", lambda m: str(seen.setdefault(m[0], len(seen))), str(problem))
    digest = hashlib.sha256(text.encode())
    for leaf in problem.constants() + problem.parameters():
        value = leaf.value
        for part in sp.find(value) if sp.issparse(value) and value.ndim == 2 else [value]:
            digest.update(np.asarray(part.toarray() if sp.issparse(part) else part).tobytes())
    digest.update(repr([(v.shape, v.attributes) for v in problem.variables()]).encode())
    return digest.hexdigest()


def reference(pickled):
    """Return the status and value from the first solver that is sure of them, or two Nones."""
    mixed = pickle.loads(pickled).is_mixed_integer()
    exact = [("HIGHS", {"mip_rel_gap": 1e-9}), ("ECOS_BB", {"mi_rel_eps": 1e-7})]
    smooth = [("CLARABEL", {}), ("ECOS", {}), ("SCS", {"eps": 1e-9, "time_limit_secs": 10})]
    for solver, options in exact if mixed else smooth:
        problem = pickle.loads(pickled)
        _, error = attempt(problem.solve, solver=solver, **options)
        if not error and problem.status in ("optimal", "infeasible", "unbounded"):
            # A point a hair outside an atom's domain has no finite value of its own.
            finite = problem.value is not None and np.isfinite(problem.value)
            value = problem.value if finite else problem.solution.opt_val
            if value is not None:
                return problem.status, float(np.real(value))
    return None, None


def record(module, target):
    """Run one module of CVXPY's tests in this process, and store the problems that it solves."""
    import pytest

    found, depth, original = {}, [], cp.Problem.solve

    def solve(problem, *args, **kwargs):
        key = None
        if not depth and not any(map(kwargs.get, ("gp", "qcp", "nlp", "method"))):
            if sum(part.size for part in problem.variables() + problem.constraints) > LARGEST:
                pytest.skip("too large")
            with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
                if problem.is_dcp():
                    pickled = pickle.dumps(cp.Problem(problem.objective, problem.constraints))
                    pickle.loads(pickled)
                    key = fingerprint(problem)
        depth.append(problem)
        try:
            value = original(problem, *args, **kwargs)
        finally:
            depth.pop()
        if key:
            test = (
                os.environ.get("PYTEST_CURRENT_TEST", "").partition("::")[2].removesuffix(" (call)")
            )
            found.setdefault(key, (f"{module}::{test}", pickled))
        return value

    cp.Problem.solve = solve
    options = ["-q", "--tb=no", "-p", "no:cacheprovider", "-c", os.devnull, "--rootdir", "."]
    pytest.main([*options, str(TESTS / f"{module}.py")])
    cp.Problem.solve = original
    cases = {key: (name, pickled, *reference(pickled)) for key, (name, pickled) in found.items()}
    Path(target).write_bytes(pickle.dumps((ID_COUNTER.count, cases)))


def collect(cache, modules=None):
    """Return each distinct (test, pickle, status, value), running the modules not in the cache."""
    cache = Path(cache).resolve() / f"cvxpy-{cp.__version__}"
    cache.mkdir(parents=True, exist_ok=True)
    script = (
        "import os, sys; from tests.judges.cvxpy_suite import record;"
        "os.chdir(sys.argv[1]); record(*sys.argv[2:])"
    )
    cases = {}
    for module in modules or sorted(path.stem for path in TESTS.glob("test_*.py")):
        target = cache / f"{module}.pickle"
        if not target.exists():
            print(f"Collecting {module}", flush=True)
            with tempfile.TemporaryDirectory() as scratch:
                command = [sys.executable, "-c", script, scratch, module, target]
                done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
            if done.returncode:
                print(f"Could not collect {module}: {done.stderr.decode()[-300:]}")
                continue
        ids, found = pickle.loads(target.read_bytes())
        # Unpickled objects keep their ids, which new ones must not reuse.
        ID_COUNTER.count = max(ID_COUNTER.count, ids)
        for key, case in found.items():
            cases.setdefault(key, case)
    return list(cases.values())


def beats(problem, value, claimed):
    """Whether CVXPY finds the variables' point feasible, as claimed, and better than `value`."""
    gaps = [c.violation() for c in [*problem.constraints, *problem.objective.expr.domain]]
    gaps += [c.violation() for part in problem.constraints for e in part.args for c in e.domain]
    gaps += [v.value - v.project(v.value) for v in problem.variables()]
    gaps.append(problem.objective.value - claimed)
    better = claimed < value if isinstance(problem.objective, cp.Minimize) else claimed > value
    return better and all(np.all(abs(gap) <= 1e-8) for gap in gaps)


def replay(pickled, status, value):
    """Return an outcome and its details."""
    problem = pickle.loads(pickled)
    result, error = attempt(dccdf.solve, problem, time_limit=30)
    if error:
        return "crash", error
    details = f"{result.status} {result.value:.9g} against {status} {value} {result.message}"
    if result.status not in ("converged", "infeasible", "unbounded"):
        return str(result.status), details
    if status is None:
        return "no reference", details
    if result.status != status.replace("optimal", "converged"):
        return "another status", details
    if status == "optimal" and not abs(result.value - value) <= TOLERANCE * max(1, abs(value)):
        # ECOS_BB can stop early, and an infimum that is not attained has no accurate answer.
        better, _ = attempt(beats, problem, value, result.value)
        return "better than the reference" if better else "another value", details
    return "agrees", ""
