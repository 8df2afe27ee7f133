"""What a sweep reports."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from dccdf.algorithms.options import check_amount
from dccdf.numerics import Array
from dccdf.pickling.fields import Stored
from dccdf.tables import markdown


class Failure(NamedTuple):
    """A trial in which a method raised, gave no usable answer, or did not converge."""

    method: str
    m: int
    s: int
    trial: int
    message: str


@dataclass(frozen=True, eq=False)
class Sweep(Stored):
    """The outcome of `sweep`. It prints as a table of the successes, and the cause of the misses.

    The grid has an axis for `m` and then one for `s`, unless that was a single number. Each
    dictionary maps a method's name to an array over the grid.

    Attributes
    ----------
    m, s : ndarray
        The numbers of measurements and of nonzeros.
    errors : dict of ndarray
        ‖z − x‖₂ / ‖x‖₂, with a last axis for the trials. It is infinite for a failed trial, and
        NaN for one that was not run.
    tol : float
        The largest error that is a success. `dataclasses.replace` rescores with another.
    failures : tuple of Failure
        They count as misses.
    excesses : dict of ndarray
        The objective at the answer less that at the signal, for each trial. It is −∞ if the signal
        is not feasible, and NaN unless the method is a penalty or a partial of `recover`.

    Examples
    --------
    >>> errors = {"mine": np.array([[0, 0, 1e-9], [0, 0.5, np.nan]])}
    >>> result = Sweep(np.array(20), np.array([4, 8]), errors, tol=1e-3)
    >>> result.rates["mine"], result.complete
    (array([1. , 0.5]), False)
    >>> print(result)
    | method | m  | s = 4 | s = 8 |
    |--------|----|-------|-------|
    | mine   | 20 | 3/3   | 1/2   |
    """

    m: Array
    s: Array
    errors: dict[str, Array] = field(repr=False)
    tol: float
    failures: tuple[Failure, ...] = field(default=(), repr=False)
    excesses: dict[str, Array] = field(default_factory=dict, repr=False)

    @property
    def trials(self) -> Array:
        """The number of finished trials over the grid, which is the same for every method."""
        return self._finished.sum(axis=-1)

    @property
    def complete(self) -> bool:
        """Whether every trial was run."""
        return bool(self._finished.all())

    @property
    def successes(self) -> dict[str, Array]:
        """The number of trials with an error of at most `tol`."""
        return {name: (errors <= self.tol).sum(axis=-1) for name, errors in self.errors.items()}

    @property
    def rates(self) -> dict[str, Array]:
        """The share of the finished trials that succeeded, or NaN where none finished."""
        trials = np.where(self.trials > 0, self.trials, np.nan)
        return {name: count / trials for name, count in self.successes.items()}

    @property
    def penalty_misses(self) -> dict[str, Array]:
        """The number of misses whose objective is no higher than the signal's.

        No search could mend these: the signal is not the one minimiser.
        """
        return self._misses(np.less_equal)

    @property
    def search_misses(self) -> dict[str, Array]:
        """The number of misses whose objective is higher than the signal's.

        These are local minima, which `restarts` may leave. The signal need not be the global one.
        """
        return self._misses(np.greater)

    def intervals(self, confidence: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Return the lower and upper ends of each rate's exact (Clopper–Pearson) interval."""
        if not 0 < check_amount(confidence, "confidence") < 1:
            raise ValueError(f"confidence must lie between 0 and 1, as 0.95 does: {confidence}.")

        # scipy.stats.binomtest gives the same, but refuses a cell with no trials, and is slower.
        def lower(count: Array) -> Array:
            end = betaincinv(np.maximum(count, 1), self.trials - count + 1, (1 - confidence) / 2)
            return end * (count > 0)

        return {name: (lower(k), 1 - lower(self.trials - k)) for name, k in self.successes.items()}

    def __str__(self) -> str:
        rows = [["method", "m", *(f"s = {s}" for s in self.s.flat)]]
        for name, successes in self.successes.items():
            counts = np.stack([successes, self.trials], axis=-1).reshape(self.m.size, -1, 2)
            for m, row in zip(self.m.flat, counts, strict=True):
                rows.append([name, str(m), *(f"{k}/{n}" for k, n in row)])
        blame = [
            f"{name}: the penalty is at fault in {own} misses, and the search in {other}."
            for name, counts in self.penalty_misses.items()
            if (own := counts.sum()) + (other := self.search_misses[name].sum())
        ]
        return "\n".join([markdown(rows), *[""] * bool(blame), *blame])

    def _misses(self, compare: np.ufunc) -> dict[str, Array]:
        return {
            name: (compare(excess, 0) & (self.errors[name] > self.tol)).sum(axis=-1)
            for name, excess in self.excesses.items()
        }

    @property
    def _finished(self) -> Array:
        return ~np.isnan(next(iter(self.errors.values())))
