"""The generalised null space property: whether J recovers every sparse signal."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dccdf.penalties import Penalty
from dccdf.penalties.checks import Array
from dccdf.pickling.fields import Stored
from dccdf.recovery.problem import checked_penalty
from dccdf.theory import evidence
from dccdf.theory.checks import as_matrix, check_exact, check_sparsity
from dccdf.theory.kernel import Kernel
from dccdf.theory.origin import origin_of
from dccdf.theory.programs import program_excess
from dccdf.theory.subsets import subset_excess
from dccdf.theory.witness import Refuter, largest

#: The entries of all the linear programs in one test. Solving them takes up to a minute.
BUDGET = 2**24

Test = Callable[[Kernel, Penalty, int], evidence.Evidence]


@dataclass(frozen=True, eq=False)
class NullSpaceCheck(Stored):
    """The outcome of `check_gnsp`. It has no truth value, since it may be undecided.

    Attributes
    ----------
    holds : bool or None
        True if the property is proved, False if it is refuted, and None if neither.
    reason : str
        The proof, the violation, or what stood in the way.
    witness : ndarray or None
        If refuted: a nonzero v, in Ker A to rounding, with J(v_S) ≥ J(v_Sᶜ).
    support : ndarray or None
        If refuted: S, the indices of the witness's s largest magnitudes.
    """

    holds: bool | None
    reason: str
    witness: Array | None = field(default=None, repr=False)
    support: NDArray[np.intp] | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        raise TypeError("Read .holds, which is True, False, or None for undecided.")


def check_gnsp(A: Any, J: Penalty, s: int, *, exact: bool | None = None) -> NullSpaceCheck:
    """Prove or refute that J(v_S) < J(v_Sᶜ) for all nonzero v in Ker A and all |S| ≤ s.

    For subadditive J, and so for concave F, this holds exactly when every x with at most s nonzeros
    is the only minimiser of J(z) subject to Az = Ax (Theorem 1). For any J, a witness v gives a
    signal v_S that is not: −v_Sᶜ has the same measurements, and costs no more.

    Parameters
    ----------
    A : array_like or sparse matrix
        Real, of shape (m, N).
    J : Penalty
    s : int
        From 1 to N.
    exact : bool, optional
        Whether to enumerate sets of columns and signs. By default that is done if it is within the
        limits. Even then, a near tie or an F with an infinite slope at 0 may stay undecided.

    Returns
    -------
    NullSpaceCheck

    Raises
    ------
    ValueError
        At once, if `exact` is True and every enumeration exceeds its limit.

    Examples
    --------
    The kernel of this matrix is spanned by (1, −3, 1).

    >>> from dccdf import Exponential, Weibull
    >>> A = [[2, 1, 1], [1, 1, 2]]
    >>> check_gnsp(A, Weibull(shape=0.5), s=1).holds  # √3 < 1 + 1
    True
    >>> check = check_gnsp(A, Exponential(), s=1)
    >>> check.holds, check.support, check.witness / check.witness[0]
    (False, array([1]), array([ 1., -3.,  1.]))
    """
    A, J, exact = as_matrix(A), checked_penalty(J), check_exact(exact)
    s, kernel = check_sparsity(s, A.shape[1]), Kernel(A)
    if not kernel.dimension:
        return NullSpaceCheck(True, "The kernel is trivial.")
    tests, obstacle = _plan(kernel, J, s, exact)
    refuter = Refuter(kernel, J, s)
    for test in tests:
        proof, guesses = test(kernel, J, s)
        if proof:
            caveat = " F is not concave, so recovery needs a proof of subadditivity too."
            return NullSpaceCheck(True, proof if J.is_concave else proof + caveat)
        for guess in guesses:
            if (v := refuter.witness(guess)) is not None:
                S = largest(v, s)
                reason = f"The witness has J = {J(v[S]):.6g} on S, and {J(v[~S]):.6g} off it."
                return NullSpaceCheck(False, reason, v, np.flatnonzero(S))
    return NullSpaceCheck(None, f"Neither a proof nor a witness was found. {obstacle}")


def _plan(kernel: Kernel, J: Penalty, s: int, exact: bool | None) -> tuple[list[Test], str]:
    """Return the tests within their limits, cheapest first, and why they may not suffice."""
    N, size = kernel.N, kernel.rank + 1
    if 2 * s >= size:
        return [evidence.by_projection], "The rank of A is in doubt."
    # Each test, with the reason why it is too large, if it is.
    quick: dict[Test, str | None] = {
        evidence.by_projection: None,
        evidence.by_climbing: program_excess(kernel, evidence.GUESSES * evidence.STEPS, BUDGET),
        evidence.by_coordinates: program_excess(kernel, N, BUDGET),
    }
    full: dict[Test, str | None] = {evidence.by_circuits: subset_excess(kernel, size)}
    if full[evidence.by_circuits]:
        if origin_of(J).power == 0:
            full[evidence.by_spark] = subset_excess(kernel, 2 * s)
        else:
            patterns = math.comb(N, s) * 2 ** (s - 1)
            full[evidence.by_patterns] = program_excess(kernel, patterns, BUDGET)
    obstacle = "A is too near a tie, or no finite test is known for this F."
    if exact is False:
        full, obstacle = {}, "With exact=False nothing is enumerated."
    elif all(full.values()):
        obstacle = f"A is too large for an exact check: {'; or '.join(map(str, full.values()))}."
        if exact:
            raise ValueError(f"{obstacle} Omit exact=True for a check that may stay undecided.")
    ordered = full | quick if math.comb(N, size) <= N**2 else quick | full
    return [test for test, excess in ordered.items() if not excess], obstacle
