"""The driver's options, checked once."""

import difflib
import numbers
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dccdf.algorithms.result import Iterate
from dccdf.engines.base import Settings
from dccdf.engines.choice import NAMES
from dccdf.engines.conic.solvers import accuracy_asked, checked_solver
from dccdf.numerics import Array
from dccdf.parallel import workers
from dccdf.penalties import L1
from dccdf.penalties.surrogates import check_kind
from dccdf.tolerances import FEASIBLE

#: What to write for the keywords of dccp.
_FROM_DCCP = {
    "max_iter": "Write max_iters=.",
    "ep": "Write tol=, which limits the relative step.",
    "k_ccp": "Write restarts=, which is one less.",
    "parallel": "Write n_jobs=-1.",
    "max_workers": "Write n_jobs=.",
    "max_slack": "Leave it out: a violation is allowed only to 1e-7 of a constraint's terms.",
    **dict.fromkeys(
        ("tau", "tau_ini", "tau_max", "mu", "k_ini", "max_iter_damp", "verify_dccp"),
        "Leave it out: dccdf takes that from the data.",
    ),
}


@dataclass(frozen=True)
class Options:
    """`solve` documents these."""

    surrogate: str = "auto"
    continuation: bool | None = None
    restarts: int = 0
    seed: Any = 0
    solver: Any = None
    solver_options: Mapping[str, Any] | None = None
    max_iters: int = 1000
    tol: float = 1e-7
    time_limit: float | None = None
    n_jobs: int | None = None
    callback: Callable[[Iterate], object] | None = None
    verbose: bool = False
    engine: str = "auto"
    heuristics: bool = True

    @classmethod
    def of(cls, given: Mapping[str, Any], also: tuple[str, ...] = ()) -> "Options":
        """Check keyword arguments. `also` has the caller's own names, to suggest after a slip."""
        names = [field.name for field in fields(cls)]
        for name in given.keys() - names:
            close = difflib.get_close_matches(name, [*names, *also], n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The options are {[*also, *names]}."
            if not close:
                hint += " A solver's own options go in solver_options=."
            raise TypeError(f"Unknown option {name!r}. {_FROM_DCCP.get(name, hint)}")
        return cls(**given)

    @property
    def narrows(self) -> bool:
        """Whether continuation is on for a start that the caller did not give."""
        return bool(self.heuristics if self.continuation is None else self.continuation)

    @property
    def settings(self) -> Settings:
        return Settings(self.engine, self.surrogate, self.solver, self.solver_options)

    @property
    def tolerance(self) -> float:
        """The relative violation to allow. A solver's limit is on a norm, and so is looser."""
        return max(FEASIBLE, 10 * accuracy_asked(self.solver_options))

    @property
    def wider_searches(self) -> str:
        """The options to suggest to a caller for whom no feasible point was found."""
        return "restarts= or start=" if self.heuristics else "heuristics=True, restarts= or start="

    def deadline(self) -> float:
        """Return when a solve that begins now runs out of time."""
        return time.time() + (np.inf if self.time_limit is None else self.time_limit)

    def showing(self, convert: Callable[[Array], Array]) -> "Options":
        """Return the options with a callback that is shown `convert(x)` in place of x."""
        if (callback := self.callback) is None:
            return self
        return replace(self, callback=lambda at: callback(replace(at, x=convert(at.x))))

    def __post_init__(self) -> None:
        check_kind(L1(), self.surrogate)
        if not isinstance(self.engine, str) or self.engine not in NAMES:
            raise ValueError(f"engine must be one of {NAMES}, not {self.engine!r}.")
        for name in ("continuation", "verbose"):
            if not isinstance(value := getattr(self, name), int | np.bool_ | None):
                raise TypeError(f"{name} must be True or False, not {value!r}.")
        if not isinstance(self.heuristics, int | np.bool_):
            raise TypeError(f"heuristics must be True or False, not {self.heuristics!r}.")
        check_count(self.restarts, "restarts", 0)
        check_count(self.max_iters, "max_iters", 1)
        check_amount(self.tol, "tol")
        if self.time_limit is not None and self.time_limit != np.inf:
            check_amount(self.time_limit, "time_limit")
        if self.n_jobs is not None:
            if check_count(self.n_jobs, "n_jobs", -np.inf) == 0:
                raise ValueError("n_jobs must not be 0. Use 1, or -1 for every core.")
            workers(self.n_jobs)
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback must be a function of one Iterate, not {self.callback!r}.")
        if not isinstance(self.solver_options, Mapping | None):
            raise TypeError(f"solver_options must be a dict, not {self.solver_options!r}.")
        if self.solver_options and self.solver is None:
            raise ValueError("solver_options belong to one solver: name it with solver=.")
        object.__setattr__(self, "solver", checked_solver(self.solver))
        if self.seed is None or isinstance(self.seed, np.random.Generator):
            object.__setattr__(self, "seed", int(np.random.default_rng(self.seed).integers(2**63)))
        check_count(self.seed, "seed", 0)


def check_count(value: Any, name: str, least: float) -> int:
    """Return an integer that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def check_amount(value: Any, name: str) -> float:
    """Return a finite number that is at least 0."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be finite and nonnegative, not {value}.")
    return float(value)
