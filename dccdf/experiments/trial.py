"""One trial: draw an instance, and score every method on it."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dccdf.algorithms.result import Result, Status
from dccdf.experiments.problems import Instance
from dccdf.inputs import as_shape
from dccdf.numerics import Array
from dccdf.recovery import recover
from dccdf.recovery.problem import checked_constraints, checked_penalty
from dccdf.selection import Selection
from dccdf.tolerances import FEASIBLE

#: Takes A and y, and returns an estimate of x or a `Result` that holds one.
Method = Callable[[Any, Any], Any]
#: The instance's m, s and trial number.
Key = tuple[int, int, int]


class Mark(NamedTuple):
    """An answer's relative error, and its objective less the signal's."""

    error: float
    excess: float


@dataclass(frozen=True)
class Trial:
    """What a worker needs to run any trial of a sweep."""

    methods: dict[str, Method]
    problem: Callable[..., Any]
    N: int
    seed: int

    def __call__(self, key: Key) -> list[Mark | str]:
        """Return each method's mark, or else why it failed."""
        instance = self.instance(key)
        # Each method gets a copy, so that one that works in place cannot spoil it for the next.
        return [_score(method, deepcopy(instance)) for method in self.methods.values()]

    def instance(self, key: Key) -> Instance:
        """Draw from a seed that depends neither on the rest of the grid nor on the worker."""
        m, s, _ = key
        A, x, y = self.problem(m, self.N, s, seed=(self.seed, *key))
        if np.shape(x) != (self.N,) or not np.any(x):
            raise ValueError(f"problem must return (A, x, y), with a nonzero x of length {self.N}.")
        return Instance(A, x, y)


def _score(method: Method, instance: Instance) -> Mark | str:
    A, x, y = instance
    try:
        z = method(A, y)
        z = z.result if isinstance(z, Selection) else z
        if isinstance(z, Result):
            if z.status != Status.CONVERGED:
                return f"{z.status}: {z.message}"
            z = z.x
        z = as_shape(z, np.shape(x), "The method's answer", real=False)
        excess = _excess(method, instance, z)
    except Exception as error:  # the user's method: whatever it raises costs this trial only
        return repr(error)
    return Mark(float(np.linalg.norm(z - x) / np.linalg.norm(x)), excess)


def _excess(method: Method, instance: Instance, z: Array) -> float:
    """Compare z with the signal by what `recover` minimised. Other methods do not tell that."""
    function, given = (
        (method.func, method.keywords) if isinstance(method, partial) else (method, {})
    )
    if function is not recover or given.get("n_nonzero") is not None:
        return np.nan
    (A, x, y), J, lam = instance, checked_penalty(given.get("penalty")), given.get("lam")
    ours, true = (J(v, given.get("weights")) for v in (z, x))
    misfits = [float(np.linalg.norm(A @ v - np.ravel(y))) for v in (z, x)]
    if lam is not None:
        ours, true = lam * ours + misfits[0] ** 2 / 2, lam * true + misfits[1] ** 2 / 2
    elif misfits[1] > (given.get("noise") or 0) + FEASIBLE * np.linalg.norm(y):
        return -np.inf
    if any(np.max(c.violation()) > FEASIBLE for c in _stated(given.get("constraints"), x)):
        return -np.inf
    return 0.0 if np.isclose(ours, true, FEASIBLE, 0) else ours - true


def _stated(constraints: Any, x: Array) -> list[cp.Constraint]:
    """Return the constraints on x, but for those with variables of their own."""
    return [c for c in checked_constraints(constraints, cp.Constant(x)) if not c.variables()]
