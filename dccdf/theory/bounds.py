"""How far a minimiser of J can be from the sparse signal."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from dccdf.algorithms.options import check_amount
from dccdf.penalties import Penalty
from dccdf.pickling.fields import Stored
from dccdf.recovery.problem import checked_penalty
from dccdf.theory.checks import as_matrix, check_norm, check_sparsity
from dccdf.theory.section import SphericalSection, spherical_section


@dataclass(frozen=True, eq=False)
class ErrorBound(Stored):
    """Proved bounds on ‖x̂ − x‖_q, from `error_bound`.

    Attributes
    ----------
    bound : float or None
        The bound of Proposition 2, or None if one of its hypotheses is not established.
    sharp_bound : float or None
        A smaller bound from the same argument. It needs only F ≤ 1 and 2s < Δ.
    level : float or None
        `bound` covers every z with Az = Ax and J(z) ≤ level, be it a minimiser or not.
        For `sharp_bound` the level is s.
    alpha : float
        F⁻¹(1 − 1/N).
    reason : str
        Which hypotheses failed, or that all hold.
    section : SphericalSection
        The bounds on Δ_q. Only the lower one is used.
    penalty : Penalty
        J.
    """

    bound: float | None
    sharp_bound: float | None
    level: float | None
    alpha: float
    reason: str
    section: SphericalSection = field(repr=False)
    penalty: Penalty = field(repr=False)

    def scale_for(self, error: float, *, sharp: bool = False) -> float:
        """Return the largest scale of the penalty at which the bound is at most `error`.

        Both bounds are proportional to the scale (Theorem 2). The result is a value for the
        penalty's ``scale``, or for ``lam`` in `SCAD` and `MCP`. For a penalty with neither it is
        the c to use in F(t/c). It is infinite if the bound is 0.

        Parameters
        ----------
        error : float
            The wanted bound on ‖x̂ − x‖_q.
        sharp : bool
            Whether to go by `sharp_bound`, which allows a larger scale.

        Raises
        ------
        ValueError
            If there is no bound. No scale mends a hypothesis that fails.
        """
        error, bound = check_amount(error, "error"), self.sharp_bound if sharp else self.bound
        if bound is None:
            raise ValueError(f"No scale gives a bound. {self.reason}")
        scale = getattr(self.penalty, "scale", getattr(self.penalty, "lam", 1.0))
        return scale * error / bound if bound else math.inf


def error_bound(A: Any, J: Penalty, s: int, q: float | None = None) -> ErrorBound:
    """Bound ‖x̂ − x‖_q, where x has at most s nonzeros and x̂ minimises J(z) subject to Az = Ax.

    With α = F⁻¹(1 − 1/N), θ = 1 − 1/q and a proved Δ ≤ Δ_q(A), Propositions 2 and 3 give

        ‖x̂ − x‖_q ≤ N α / (Δ^θ − ⌈Δ − 1⌉^θ),  if s < 2^(−1/θ) Δ and J is subadditive.

    The same argument gives the sharper (N − 2s) α / (Δ^θ − (2s)^θ), if 2s < Δ. Both are about a
    global minimiser, which `dccdf.solve` does not promise. They also cover any feasible point at
    which J is small enough, and that can be checked: see `ErrorBound.level`.

    Parameters
    ----------
    A : array_like, sparse matrix or SphericalSection
        The real matrix; or its `spherical_section`, to save computing that again.
    J : Penalty
    s : int
        From 1 to N.
    q : float, optional
        In (1, ∞]. The default is ∞, or the q of a given section.

    Returns
    -------
    ErrorBound

    Examples
    --------
    The differences of 5 entries have the constant vectors as their kernel, so Δ = 5.

    >>> import numpy as np
    >>> from dccdf import CappedL1
    >>> A = np.diff(np.eye(5), axis=0)
    >>> result = error_bound(A, CappedL1(0.1), s=1)
    >>> round(result.alpha, 6), round(result.bound, 6), round(result.sharp_bound, 6)
    (0.08, 0.4, 0.08)
    >>> round(result.scale_for(0.01), 6)
    0.0025
    >>> error_bound(A, CappedL1(0.1), s=3).reason
    's = 3 is too large: it must be below 2^(q/(1 − q))·Δ_q, which is at most 2.5.'
    """
    J = checked_penalty(J)
    if isinstance(A, SphericalSection):
        if q is not None and check_norm(q) != A.q:
            raise ValueError(f"q is {q}, but the section was computed for q = {A.q}.")
        s, section = check_sparsity(s, A.N), A
    else:
        A = as_matrix(A)
        s = check_sparsity(s, A.shape[1])
        section = spherical_section(A, math.inf if q is None else q)
    N, delta, theta = section.N, section.lower, 1 - 1 / section.q
    alpha = float(J.ppf(1 - 1 / N))
    result = ErrorBound(None, None, None, alpha, "", section, J)
    if delta == math.inf:
        reason = "The kernel is trivial, so x is the only feasible point."
        return replace(result, bound=0.0, sharp_bound=0.0, level=math.inf, reason=reason)
    if J.cdf(math.inf) > 1:
        return replace(result, reason=f"{J} is unbounded, and the bounds need a CDF: F ≤ 1.")
    if 2 * s < delta:
        result = replace(result, sharp_bound=(N - 2 * s) * alpha / _gap(delta, 2 * s, theta))
    if failures := _failures(section, J, s):
        return replace(result, reason=" ".join(failures))
    k = math.ceil(delta - 1)
    reason = f"The hypotheses hold, with Δ_q ≥ {delta:.6g}."
    return replace(result, bound=N * alpha / _gap(delta, k, theta), level=k - s, reason=reason)


def _gap(delta: float, k: int, theta: float) -> float:
    """Return Δ^θ − k^θ, without the cancellation when Δ is just above k."""
    return k**theta * math.expm1(theta * math.log1p((delta - k) / k))


def _failures(section: SphericalSection, J: Penalty, s: int) -> list[str]:
    """Return a sentence for each hypothesis of Proposition 2 that is not established."""
    failures = []
    if not J.is_concave:
        failures.append(f"{J} is not concave, so its subadditivity is not established.")
    factor = 2 ** (-1 / (1 - 1 / section.q))
    low, high = factor * section.lower, factor * section.upper
    if s >= low:
        rule = "it must be below 2^(q/(1 − q))·Δ_q, which"
        failures.append(
            f"s = {s} is too large: {rule} is at most {high:.6g}."
            if s >= high or section.is_exact
            else f"s = {s} may be too large: {rule} lies between {low:.6g} and {high:.6g}."
        )
    return failures
