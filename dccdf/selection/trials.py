"""The problems on which candidates are scored: folds of the rows, or examples of the signal."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dccdf.algorithms.options import Options
from dccdf.linalg.affine import product, selection
from dccdf.linalg.least_squares import System
from dccdf.numerics import Array
from dccdf.penalties.checks import as_numbers
from dccdf.pickling.fields import Stored
from dccdf.recovery.problem import Recovery
from dccdf.tolerances import ROUGH_TOL

#: A fold is one row in FOLDS. Holding out more would favour what suits fewer measurements.
FOLDS = 10
#: Folds are added until they hold ROWS rows, which tells scores apart to about 0.3 dB. One
#: fold needs no more than twice as many.
ROWS = 160
#: A comparison goes on until FIRST_ROWS rows have been held out, or all of them.
FIRST_ROWS = 32
#: An error this small, relative to the data, is exact. Such scores tie, at 120 dB.
EXACT = 1e-6
#: A scale that suits signals UNLIKE times larger or smaller does not suit the real one.
UNLIKE = 10.0
DECIBELS = 10 / np.log(10)


@dataclass(frozen=True, eq=False)
class Fold(Stored):
    """Solve without some rows, and predict those."""

    whole: Recovery
    held: Array

    @cached_property
    def problem(self) -> Recovery:
        whole, (A, y) = self.whole, (self.whole.system.A, self.whole.system.y)
        kept = np.setdiff1d(np.arange(y.size), self.held)
        rows = product(selection(kept, y.size), A) if whole.system.is_operator else A[kept]
        fewer, share = replace(whole, system=System(rows, y[kept])), kept.size / y.size
        if whole.noise is None:
            return replace(fewer, weights=share * whole.weights)
        return replace(fewer, noise=np.sqrt(share) * whole.noise)

    def losses(self, z: Array) -> Array:
        system = self.whole.system
        return system.y.size * abs(system.residual(z)[self.held] / system.norm) ** 2 + EXACT**2

    @staticmethod
    def influences(losses: Array) -> Array:
        """Return values whose mean is the score, and whose spread gives its standard error."""
        return -DECIBELS * (np.log(losses.mean()) + losses / losses.mean() - 1)


@dataclass(frozen=True, eq=False)
class Example(Stored):
    """Measure a known signal, and recover it."""

    whole: Recovery
    x: Array
    noise: Array

    @cached_property
    def problem(self) -> Recovery:
        A = self.whole.system.A
        return replace(self.whole, system=System(A, A @ self.x + self.noise))

    def losses(self, z: Array) -> Array:
        return np.array([(np.linalg.norm(z - self.x) / np.linalg.norm(self.x)) ** 2 + EXACT**2])

    @staticmethod
    def influences(losses: Array) -> Array:
        """Each signal has a score of its own, so that the hardest does not hide the others."""
        return -DECIBELS * np.log(losses)


Trial = Fold | Example


def testable(whole: Recovery) -> Recovery:
    """Return the problem with rows that can be held out, or raise ValueError if it has too few.

    An equality has no units, so it is scaled to length 1. One that others imply would test nothing.
    """
    count = whole.system.y.size
    if whole.noise == 0:
        whole = replace(whole, system=whole.system.equilibrated()[0].independent())
    if (m := whole.system.y.size) < FOLDS:
        raise ValueError(
            f"A has {m}{' independent' * (m < count)} rows, too few to hold any out: "
            f"that takes {FOLDS}. Pass examples as signals=, or call recover."
        )
    return whole


def folds(whole: Recovery, rng: np.random.Generator, count: int = FOLDS) -> list[Fold]:
    """Split a `testable` problem's rows at random into `count` folds, and return enough of them."""
    m = whole.system.y.size
    parts = np.array_split(rng.permutation(m), count)[: -(-ROWS * count // m)]
    return [Fold(whole, held[: 2 * ROWS]) for held in parts]


def examples(whole: Recovery, signals: Any, rng: np.random.Generator) -> list[Example]:
    """Return a trial for each signal, with normal noise of the length that the problem allows."""
    (m, N), kind = whole.system.A.shape, whole.system.y.dtype
    shapes = list(map(np.shape, signals)) if isinstance(signals, list | tuple) else []
    if any(shapes) and (wrong := [shape for shape in shapes if shape != (N,)]):
        raise ValueError(f"Each of signals needs the length {N}, not the shape {wrong[0]}.")
    X = np.atleast_2d(as_numbers(signals, "signals"))
    if not X.size:
        raise ValueError("signals is empty.")
    if X.ndim > 2 or X.shape[1] != N:
        hint = " It looks transposed: pass a signal in each row." * (len(X) == N)
        raise ValueError(f"Each of signals needs the length {N}, but its shape is {X.shape}.{hint}")
    if not X.any(axis=1).all():
        raise ValueError(
            f"signals[{X.any(axis=1).argmin()}] is zero, and so has no relative error."
        )
    if X.dtype.kind == "c" != kind.kind:
        raise TypeError("signals is complex, but A and y are real.")
    ratio = np.median([np.linalg.norm(whole.system.A @ x) for x in X]) / whole.system.norm
    if whole.system.y.any() and not 1 / UNLIKE < ratio < UNLIKE:
        message = f"A @ signals is {ratio:.2g} times as large as y. Are they in the same units?"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    noises = rng.standard_normal((len(X), m * (1 + (kind.kind == "c")))).view(kind)
    noises *= (whole.noise or 0.0) / np.linalg.norm(noises, axis=1, keepdims=True)
    return [Example(whole, x, noise) for x, noise in zip(X, noises, strict=True)]


def scoring_options(options: Options) -> Options:
    """Return the options of a solve that is only scored: rough, silent, and without restarts."""
    return replace(options, tol=max(options.tol, ROUGH_TOL), restarts=0, callback=None, n_jobs=1)
