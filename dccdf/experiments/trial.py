"""One trial: draw an instance, and score every method on it."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from dccdf.algorithms.result import Result, Status
from dccdf.experiments.problems import Instance
from dccdf.inputs import as_shape

#: Takes A and y, and returns an estimate of x or a `Result` that holds one.
Method = Callable[[Any, Any], Any]
#: The instance's m, s and trial number.
Key = tuple[int, int, int]


@dataclass(frozen=True)
class Trial:
    """What a worker needs to run any trial of a sweep."""

    methods: dict[str, Method]
    problem: Callable[..., Any]
    N: int
    seed: int

    def __call__(self, key: Key) -> list[float | str]:
        """Return each method's relative error, or else why it failed."""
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


def _score(method: Method, instance: Instance) -> float | str:
    A, x, y = instance
    try:
        z = method(A, y)
        if isinstance(z, Result):
            if z.status != Status.CONVERGED:
                return f"{z.status}: {z.message}"
            z = z.x
        z = as_shape(z, np.shape(x), "The method's answer", real=False)
    except Exception as error:  # the user's method: whatever it raises costs this trial only
        return repr(error)
    return float(np.linalg.norm(z - x) / np.linalg.norm(x))
