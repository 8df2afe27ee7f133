"""Pickle every kind of public object with a release, beside the numbers that it gives there.

From the project's folder, with the release checked out in RELEASE:

    PYTHONPATH=RELEASE:. python tests/stored/write.py tests/stored/COMMIT.zip

Use the oldest Python and dependencies that dccdf supports, since newer ones read what those wrote.
"""

import dataclasses
import inspect
import json
import math
import pickle
import sys
import warnings
import zipfile
from contextlib import suppress
from functools import partial, singledispatch

import cvxpy as cp
import numpy as np
from scipy import stats

import dccdf
from dccdf import estimators, experiments, theory
from tests.stored import user_code

PACKAGES = (dccdf, estimators, experiments, theory)
MAGNITUDES = np.array([0.0, 0.1, 0.7, 3.0])

# NumPy promises that the streams of RandomState never change.
A = np.random.RandomState(0).normal(size=(12, 6))
SIGNAL = np.array([0.0, 2.0, 0.0, 0.0, 1.0, 0.0])
Y = A @ SIGNAL + 0.01 * np.random.RandomState(1).normal(size=12)
WIDE = A[:5]


def penalties():
    """Return new penalties of every kind."""
    public = (getattr(dccdf, name) for name in dccdf.penalties.__all__)
    catalogue = [cls for cls in public if dataclasses.is_dataclass(cls)]
    catalogue = [cls for cls in catalogue if cls.__name__ != "Tabulated"]
    found = {
        cls.__name__: cls(*[0.5, 2.5, 1.5, 2.0][: len(dataclasses.fields(cls))])
        for cls in catalogue
    }
    found |= {
        "from_cdf_ufunc": dccdf.from_cdf(np.tanh),
        "from_cdf_scalar": dccdf.from_cdf(math.erf),
        "from_cdf_with_pdf": dccdf.from_cdf(user_code.saturating, pdf=user_code.saturating_slope),
        "from_cdf_distribution": dccdf.from_cdf(stats.gamma(2)),
        "from_pdf_function": dccdf.from_pdf(user_code.saturating_slope),
        "from_pdf_method": dccdf.from_pdf(dccdf.Rayleigh(2).pdf),
        "folded_function": dccdf.folded(user_code.logistic),
        "folded_distribution": dccdf.folded(stats.cauchy()),
        "from_sample": dccdf.from_sample([0, 1, -1, 1, 2, 5]),
        "subclass": user_code.Tanh(0.5),
    }
    if hasattr(dccdf, "stretched"):
        found["stretched"] = dccdf.stretched(dccdf.from_cdf(np.tanh), 3)
    if hasattr(dccdf, "Tabulated"):
        found["Tabulated"] = dccdf.Tabulated([0, 1, 3], [1, 2, 0], name="table")
    if "name" in inspect.signature(dccdf.from_cdf).parameters:
        found["from_cdf_named"] = dccdf.from_cdf(np.tanh, name="tanh")
        found["from_sample_named"] = dccdf.from_sample([1, 2, 5], name="sample")
    return found


def results():
    iterates = []
    methods = {"l1": dccdf.L1(), "gives up": user_code.gives_up}
    with warnings.catch_warnings(action="ignore"):
        sweep = experiments.sweep(methods, [4, 6], 8, [1, 3], trials=1)
    found = {
        "Result": dccdf.recover(WIDE, WIDE @ SIGNAL, dccdf.MCP(1), callback=iterates.append),
        "Status": list(dccdf.Status),
        "Iterate": iterates[0],
        "Path": dccdf.path(A, Y, dccdf.MCP(1), n_lams=3),
        "Sweep": sweep,
        "Instance": experiments.gaussian(3, 5, 1),
        "ErrorBound": theory.error_bound(WIDE, dccdf.Exponential(), 1),
        "NullSpaceCheck": theory.check_gnsp(WIDE, dccdf.L1(), 3),
        "SphericalSection": theory.spherical_section(WIDE),
        "DCError": dccdf.DCError("Outside the rules."),
        "ConvergenceWarning": dccdf.ConvergenceWarning("Fell short."),
    }
    if hasattr(dccdf, "select"):
        found["Selection"] = dccdf.select(A, Y, dccdf.from_cdf(np.tanh), scales=[2], noise=0.05)
    if hasattr(dccdf, "Tabulated"):
        found["Selection_learnt"] = dccdf.select(A, Y, groups=SIGNAL > 0, noise=0.05)
    return found


def models():
    regressor = estimators.CDFRegressor(dccdf.MCP(0.5), 0.01, constraints=user_code.nonnegative)
    search = estimators.CDFRegressorCV([dccdf.L1(), dccdf.from_cdf(np.tanh)], [0.1, 0.01], cv=2)
    classifier = estimators.CDFClassifier(dccdf.L1(), 0.05)
    return {
        "CDFRegressor": regressor.fit(A, Y),
        "CDFRegressorCV": search.fit(A, Y),
        "CDFRegressorCV_unfitted": estimators.CDFRegressorCV(),
        "CDFClassifier": classifier.fit(A, Y > 0),
    }


def problem():
    """Return a model with both kinds of atom, whose optimum is z = SIGNAL and X = 1."""
    z, X = cp.Variable(6, name="z"), cp.Variable((2, 2), name="X")
    weights = cp.Parameter(6, name="weights", nonneg=True, value=np.full(6, 2.0))
    objective = dccdf.from_cdf(np.tanh)(z, weights) + dccdf.Exponential(2).spectral(X)
    constraints = [WIDE @ z == WIDE @ SIGNAL, X[0] == 1, X[1, 0] == 1]
    return cp.Problem(cp.Minimize(objective), constraints)


def expressions():
    solved = problem()
    dccdf.solve(solved)
    z = cp.Variable(4, name="z", value=MAGNITUDES)
    found = {
        "expression": dccdf.SCAD(1)(z, [1, 2, 3, 4]),
        "owned_expression": user_code.Owner(2.0),
        "Problem": problem(),
        "Problem_solved": solved,
    }
    with suppress(ValueError):  # the earliest releases split only arrays
        found["dc_parts"] = dccdf.Weibull(1.5, 2).dc_parts(cp.abs(z))
    return found


def objects():
    """Return every kind of object by name, with the penalties both new and used."""
    used = penalties()
    for penalty in used.values():
        numbers(penalty)
    names = [getattr(package, name) for package in PACKAGES for name in package.__all__]
    return {
        **penalties(),
        **{f"{name}_used": penalty for name, penalty in used.items()},
        **results(),
        **models(),
        **expressions(),
        "public_names": names,
        "partial": partial(dccdf.recover, penalty=dccdf.L0()),
    }


@singledispatch
def numbers(value):
    """Return what a user can read from an object, as nested lists and dictionaries."""
    if isinstance(value, estimators.CDFClassifier):
        return attributes(value) | {"predict_proba": value.predict_proba(A).tolist()}
    if hasattr(value, "coef_"):
        return attributes(value) | {"predict": value.predict(A).tolist()}
    if hasattr(value, "__name__"):
        return value.__name__
    return attributes(value) if hasattr(value, "__dict__") else value


def attributes(value):
    """Return the public attributes and properties."""
    members = vars(type(value)).items()
    names = [*vars(value), *(name for name, member in members if isinstance(member, property))]
    found = {name: numbers(getattr(value, name)) for name in names if not name.startswith("_")}
    return found | {"type": type(value).__name__}


@numbers.register
def _(value: dccdf.Penalty):
    return {
        "repr": repr(value),
        "cdf": value.cdf(MAGNITUDES).tolist(),
        "pdf": value.pdf(MAGNITUDES).tolist(),
        "median": float(value.ppf(0.5)),
        "natural_scale": value.natural_scale,
        "is_concave": bool(value.is_concave),
    }


@numbers.register
def _(value: cp.Expression):
    return {"name": value.name(), "value": numbers(value.value)}


@numbers.register
def _(value: cp.Problem):
    return {"status": value.status, "value": value.value, "of": numbers(value.objective.expr)}


@numbers.register
def _(value: partial):
    return [numbers(value.func), numbers(value.keywords)]


@numbers.register
def _(value: Exception):
    return repr(value)


@numbers.register
def _(value: str):
    return repr(value)


@numbers.register
def _(value: np.ndarray | np.generic):
    return value.tolist()


@numbers.register
def _(value: list | tuple):
    return [numbers(item) for item in value]


@numbers.register
def _(value: dict):
    return {key: numbers(item) for key, item in value.items()}


def write(target):
    """Write each distinct pickle. That of a used penalty may equal the new one's."""
    seen, recorded = set(), {}
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, value in objects().items():
            if (pickled := pickle.dumps(value)) not in seen:
                seen.add(pickled)
                archive.writestr(f"{name}.pickle", pickled)
                recorded[name] = numbers(value)
        archive.writestr("numbers.json", json.dumps(recorded))


if __name__ == "__main__":
    write(sys.argv[1])
    print(f"Wrote {sys.argv[1]} with {dccdf.__file__}")
