"""The package as a whole: what it imports, and a slice of the differential benchmark."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import dccdf
from tests.cases import slow
from tests.judges.grid_search import brute_force, check
from tests.models.few_variables import Case

LAYERS = [
    {"errors", "extras", "numerics", "pickling", "tables", "threads", "tolerances"},
    {"parallel", "cvxpy_api", "cones"},
    {"expressions"},
    {"penalties", "linalg"},
    {"functions"},
    {"problem"},
    {"engines"},
    {"algorithms"},
    {"inputs", "operators", "probing", "start", "solving", "recovery"},
    {"convexification", "selection"},
    {"__init__"},
    {"estimators", "experiments", "theory"},
    {"plots"},
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}


def test_imports_point_down():
    root = Path(dccdf.__file__).parent
    for file in root.rglob("*.py"):
        level = LEVELS[file.relative_to(root).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dccdf."):
                assert LEVELS[node.module.split(".")[1]] <= level, (file, node.module)


def test_no_extra_is_loaded_and_a_missing_one_is_named():
    script = """
import sys, dccdf, pytest
extras = ["sklearn", "matplotlib", "joblib", "pandas", "pywt", "pylops", "dask"]
assert dccdf.recover([[1, 2]], [4], restarts=2).status == "converged"
assert not sys.modules.keys() & extras
sys.modules.update(dict.fromkeys(extras))
with pytest.raises(ImportError, match=r"\\[sklearn\\]"):
    import dccdf.estimators
with pytest.raises(ImportError, match=r"\\[plot\\]"):
    import dccdf.plots
    dccdf.plots.cdf(dccdf.L1())
with pytest.raises(ImportError, match=r"\\[parallel\\]"):
    dccdf.recover([[1, 2]], [4], restarts=2, n_jobs=2)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("first", [0, slow(25), slow(50), slow(75)])
def test_random_models_against_brute_force(first):
    cases = map(Case, range(first, first + 25))
    _, faults, reached = zip(*(check(case, brute_force(case)) for case in cases), strict=True)
    assert not any(faults), {first + i: own for i, own in enumerate(faults) if own}
    assert sum(reached) >= 20
