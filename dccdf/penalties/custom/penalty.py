"""A penalty from any CDF, density or distribution."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from dccdf.penalties.base import NATURAL_LEVEL, Penalty
from dccdf.penalties.checks import Array
from dccdf.penalties.custom.cdf_table import SAFETY, CdfTable, check_monotone, tabulate_cdf
from dccdf.penalties.custom.density import Density
from dccdf.penalties.custom.functions import Vectorised, describe, is_distribution
from dccdf.penalties.custom.quadrature import Integral

# Quantiles are found by cutting brackets at about this many points a round: below it, a call of
# the user's function costs the same however few points it gets.
CUTS = 64

_FRACTIONS = np.linspace(0, 1, CUTS)
_LINE = np.concatenate([-(2.0 ** np.arange(44, -45, -1)), [0.0], 2.0 ** np.arange(-44, 45)])


def from_cdf(cdf: Any, *, pdf: Any = None) -> Penalty:
    """Return the penalty J(x) = Σ F(|xⱼ|) of a continuous CDF F on [0, ∞).

    The density, the quantiles, the concavity and the DC split are worked out numerically.

    Parameters
    ----------
    cdf : callable or SciPy distribution
        F, for arrays or for single numbers. It must rise from F(0) = 0 to 1 without jumps.
    pdf : callable, optional
        F′. Without it, a function is differentiated numerically, to about nine digits.

    Raises
    ------
    ValueError
        If F is no such CDF. The check samples F, so it can miss a narrow fault.

    Examples
    --------
    >>> J = from_cdf(lambda t: np.tanh(t / 4))
    >>> round(J([10, 1, 0]), 4), round(float(J.pdf(0)), 6), J.is_concave
    (1.2315, 0.25, True)
    """
    label = f"from_cdf({describe(cdf)}{'' if pdf is None else f', pdf={describe(pdf)}'})"
    if is_distribution(cdf):
        cdf, pdf = cdf.cdf, getattr(cdf, "pdf", None) if pdf is None else pdf
    return _checked(CustomPenalty(label, "cdf", cdf, pdf))


def from_pdf(pdf: Any) -> Penalty:
    """Return the penalty of a density f on [0, ∞): F(t) = ∫₀ᵗ f / ∫₀^∞ f.

    Parameters
    ----------
    pdf : callable or SciPy distribution
        f, for arrays or for single numbers. It need not integrate to 1, and is never called at
        t ≤ 0.

    Raises
    ------
    ValueError
        If f is negative or NaN, or its integral is 0 or infinite.

    Examples
    --------
    >>> J = from_pdf(lambda t: 1 / (1 + t**2))
    >>> round(J([0, 1]), 6)
    0.5
    """
    label = f"from_pdf({describe(pdf)})"
    if is_distribution(pdf):
        return _checked(CustomPenalty(label, "cdf", pdf.cdf, getattr(pdf, "pdf", None)))
    return _checked(CustomPenalty(label, "pdf", None, pdf))


def folded(distribution: Any) -> Penalty:
    """Return the penalty of |X|, for X on the whole line: F(t) = P(X ≤ t) − P(X ≤ −t).

    Parameters
    ----------
    distribution : SciPy distribution or callable
        The law of X, or its CDF. It must be continuous.

    Examples
    --------
    >>> from scipy import stats
    >>> round(folded(stats.norm())([1.96]), 3)
    0.95
    """
    label = f"folded({describe(distribution)})"
    known = is_distribution(distribution)
    cdf = Vectorised(distribution.cdf if known else distribution, "cdf")
    if not known:
        with np.errstate(all="ignore"):
            # Folding could hide a fault on one side.
            F = cdf.probe(_LINE)
            check_monotone("cdf", _LINE[~np.isnan(F)], F[~np.isnan(F)])
    pdf = getattr(distribution, "pdf", None)
    return _checked(CustomPenalty(label, "folded", cdf.function, pdf))


def _fold(function: Any, sign: int, t: Any) -> Any:
    mirrored = -t
    return function(t) + sign * function(mirrored)


def _checked(penalty: CustomPenalty) -> Penalty:
    """Return the penalty, once tabulating its functions has found no fault in them."""
    _ = penalty._density
    return penalty


@dataclass(frozen=True, eq=False, repr=False)
class CustomPenalty(Penalty):
    """A penalty from a user's function. Functions cannot be compared, so it equals only itself."""

    _label: str
    #: Whether F is the given CDF, the integral of the given density, or the given law folded.
    _kind: Literal["cdf", "pdf", "folded"]
    _given_cdf: Any
    _given_pdf: Any

    def __post_init__(self) -> None:
        """The fields are not parameters, and are checked as they are tabulated."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Any CDF makes an object of this class, to take the fields. The user's own cannot be called
        # during loading: it may be a method of an object that is not yet restored.
        return from_cdf, (np.tanh,), self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).clear()
        vars(self).update(_fields_from_tables(state) if "_table" in state else state)

    def __repr__(self) -> str:
        return self._label

    def __deepcopy__(self, memo: dict[int, Any]) -> CustomPenalty:
        return self

    def _functions(self) -> tuple[Any, Any]:
        """Return F, and f or None."""
        cdf, pdf = self._given_cdf, self._given_pdf
        if self._kind == "pdf":
            integral = Integral(Vectorised(pdf, "pdf"))
            return integral.cdf, integral.pdf
        if self._kind == "folded":
            return partial(_fold, cdf, -1), pdf and partial(_fold, pdf, 1)
        return cdf, pdf

    @cached_property
    def _density(self) -> Density:
        with np.errstate(all="ignore"):
            cdf, pdf = self._functions()
            function = Vectorised(cdf, "cdf")
            given = None if pdf is None else Vectorised(pdf, "pdf")
            return Density(tabulate_cdf(function), given)

    @property
    def _table(self) -> CdfTable:
        return self._density.table

    @cached_property
    def is_concave(self) -> bool:
        """Whether F is concave on a table of several hundred points, up to its rounding error."""
        with np.errstate(all="ignore"):
            return self._table.is_concave()

    @cached_property
    def natural_scale(self) -> float:
        """The magnitude at which F reaches 1 − 1/e."""
        # Every solve asks for it, and two cuts and a chord cost a quarter of an exact quantile.
        t, F = self._table.t, self._table.F
        for _ in range(2):
            end = np.searchsorted(F[1:-1], NATURAL_LEVEL) + 1
            t = t[end - 1] + (t[end] - t[end - 1]) * _FRACTIONS
            with np.errstate(all="ignore"):
                F = self._table(t)
        return float(np.interp(NATURAL_LEVEL, F, t))

    @property
    def _cdf_error(self) -> float:
        return SAFETY * self._table.rounding

    def _cdf(self, t: Array) -> Array:
        return np.where(t > 0, self._table(t), t)

    def _pdf(self, t: Array) -> Array:
        return self._density(t)

    def _ppf(self, p: Array) -> Array:
        # SciPy's find_root is no faster, and where F is flat it need not return the first t.
        # The 0-quantile is where the mass begins.
        level = np.clip(p.ravel(), np.finfo(float).smallest_subnormal, self._table.F[-1])
        cell = np.searchsorted(self._table.F, level)
        # Positive floats are ordered like their bit patterns, so cutting those ends exactly.
        nodes = np.append(0.0, self._table.t).view(np.int64)
        low, high = nodes[cell], nodes[cell + 1]
        cuts = np.arange(1, max(4, CUTS // max(p.size, 1)))
        while (high - low > 1).any():
            step = (high - low + cuts.size) // (cuts.size + 1)
            trial = np.minimum(low[:, None] + step[:, None] * cuts, high[:, None])
            passed = np.cumprod(self._table(trial.view(float)) < level[:, None], axis=1).sum(1)
            low, high = (np.minimum(low + step * (passed + k), high) for k in (0, 1))
        t = high.view(float).reshape(p.shape)
        return np.where((p == 0) & (self._density.power < np.inf), 0.0, t)


def _fields_from_tables(state: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a penalty that an earlier release pickled together with its tables."""
    # The first release held F in a partial, and the second in the table.
    vectorised = state["_function"].args[0] if "_function" in state else state["_table"].function
    given = state["_density"].given
    kind, cdf, pdf = "cdf", vectorised.function, given and given.function
    if isinstance(integral := getattr(cdf, "__self__", None), Integral):
        kind, cdf, pdf = "pdf", None, integral.density.function
    elif isinstance(cdf, partial) and cdf.func is _fold:
        kind, cdf, pdf = "folded", cdf.args[0], pdf and pdf.args[0]
    return {"_label": state["_label"], "_kind": kind, "_given_cdf": cdf, "_given_pdf": pdf}
