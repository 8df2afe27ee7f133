"""The spherical section constant: how spread out every kernel vector is."""

import math
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf.penalties.checks import Array
from dccdf.pickling.fields import Stored
from dccdf.solving import solve
from dccdf.theory.checks import as_matrix, check_exact, check_norm
from dccdf.theory.kernel import Kernel
from dccdf.theory.programs import maximise, program_excess
from dccdf.theory.subsets import find_circuits, subset_excess

#: The entries of all N linear programs together. This admits 256 × 1024, which takes minutes.
BUDGET = 2**28
#: Bounds this close, relatively, differ only by their allowance for rounding.
AGREEMENT = 1e-6
#: The search runs from the STARTS best vertices. Later ones seldom end any lower.
STARTS = 8
#: The search keeps q in this range, beyond which CVXPY rounds it to 1 or its powers underflow.
SEARCHED = (1.05, 32.0)


@dataclass(frozen=True, eq=False)
class SphericalSection(Stored):
    """Bounds on Δ_q(A), from `spherical_section`.

    Attributes
    ----------
    lower : float
        A proved lower bound. Only this one can support a guarantee.
    upper : float
        The value at `vector`. Both bounds are infinite if the kernel is trivial.
    q : float
        The norm.
    N : int
        The number of A's columns.
    vector : ndarray or None
        The most concentrated kernel vector found, with a largest magnitude of 1.
    """

    lower: float
    upper: float
    q: float
    N: int
    vector: Array | None = field(default=None, repr=False)

    @property
    def is_exact(self) -> bool:
        """Whether the bounds agree to six digits, so that Δ_q is known."""
        return self.lower >= (1 - AGREEMENT) * self.upper


def spherical_section(
    A: Any, q: float = math.inf, *, exact: bool | None = None
) -> SphericalSection:
    """Bound Δ_q(A), the least (‖v‖₁/‖v‖_q)^(q/(q − 1)) over the nonzero v in Ker A.

    Δ_∞ comes from N linear programs, whose dual solutions prove it. For finite q, a small matrix
    has all its kernel vectors of minimal support enumerated, and one of them attains Δ_q. For a
    larger one, Δ_∞ is the lower bound, and a local search with `dccdf.solve` gives the upper one.

    Parameters
    ----------
    A : array_like or sparse matrix
        Real, of shape (m, N).
    q : float
        In (1, ∞].
    exact : bool, optional
        Whether to enumerate, for finite q. By default that is done if it is within the limit.

    Returns
    -------
    SphericalSection

    Raises
    ------
    ValueError
        At once, if the linear programs, or an enumeration that was asked for, exceed their limit.

    Examples
    --------
    The kernel of this matrix is spanned by (2, 1, −1, −1).

    >>> A = [[1, 0, 2, 0], [0, 1, 1, 0], [0, 0, 1, -1]]
    >>> round(spherical_section(A).lower, 6)  # 5/2
    2.5
    >>> section = spherical_section(A, q=2)
    >>> round(section.lower, 6), round(section.upper, 6), section.is_exact  # 25/7
    (3.571429, 3.571429, True)
    """
    q, exact, kernel = check_norm(q), check_exact(exact), Kernel(as_matrix(A))
    if not kernel.dimension:
        return SphericalSection(math.inf, math.inf, q, kernel.N)
    lower, vectors = 1.0, [kernel.short_vector()]
    excess = subset_excess(kernel, kernel.rank + 1)
    if exact and excess and q < math.inf:
        raise ValueError(f"A is too large for an exact Δ_q: {excess}. Omit exact=True for bounds.")
    # With a line for a kernel there is one circuit, which is far cheaper than N programs.
    if kernel.dimension == 1 or (q < math.inf and exact is not False and not excess):
        lower, best = _enumerate(kernel, q)
        vectors.append(best)
        if (section := _section(kernel, q, lower, vectors)).is_exact:
            return section
    if excess := program_excess(kernel, kernel.N, BUDGET):
        raise ValueError(f"A is too large for Δ_∞: {excess}.")
    vertices, certificates = maximise(kernel, np.eye(kernel.N))
    vertices = vertices[vertices.any(axis=1)]
    vectors.extend(vertices[np.argsort(_norm_ratio(vertices, q))[:STARTS]])
    if q < math.inf:
        vectors.extend(_search(kernel, q, vectors))
    return _section(kernel, q, max(lower, 1 / certificates.max()), vectors)


def _norm_ratio(vectors: Array, q: float) -> Array:
    """Return (‖v‖₁/‖v‖_q)^(q/(q − 1)) for each row, in a form that is stable for every q."""
    sizes = np.abs(vectors) / np.abs(vectors).max(axis=-1, keepdims=True)
    total = sizes.sum(axis=-1)
    if q == math.inf:
        return total
    with np.errstate(divide="ignore", over="ignore"):
        deficit = np.sum(sizes * np.expm1((q - 1) * np.log(sizes)), axis=-1)
    return total * np.exp(-np.log1p(deficit / total) / (q - 1))


def _enumerate(kernel: Kernel, q: float) -> tuple[float, Array]:
    """Return the least norm ratio that any circuit can have, and the best circuit."""
    circuits = find_circuits(kernel)
    ratios = _norm_ratio(circuits.values, q)
    # Each of the two norms is at least 1, and is off by no more than the errors' sum.
    trusted = np.maximum(1 - 2 * circuits.errors.sum(axis=1), 0.0)
    lowest = np.maximum(
        ratios * trusted ** (1 / (1 - 1 / q)), _norm_ratio(circuits.values, math.inf) * trusted
    )
    return max(1.0, lowest.min()), circuits.vector(ratios.argmin())


def _search(kernel: Kernel, q: float, starts: list[Array]) -> list[Array]:
    """Return local maximisers of ‖v‖_q over the kernel's unit ℓ1 ball."""
    v = cp.Variable(kernel.N)
    objective = cp.Maximize(cp.pnorm(v, float(np.clip(q, *SEARCHED))))
    problem = cp.Problem(objective, [kernel.basis @ v == 0, cp.norm1(v) <= 1])
    ends = []
    for start in starts:
        solve(problem, start={v: start / np.abs(start).sum()})
        if v.value is not None:
            ends.append(v.value)
    return ends


def _section(kernel: Kernel, q: float, lower: float, vectors: list[Array]) -> SphericalSection:
    """Take the upper bound from the best of the vectors, once each is truly in the kernel."""
    snapped = np.array([v for v in map(kernel.snap, vectors) if v is not None])
    ratios = _norm_ratio(snapped, q)
    upper = float(ratios.min())
    return SphericalSection(min(float(lower), upper), upper, q, kernel.N, snapped[ratios.argmin()])
