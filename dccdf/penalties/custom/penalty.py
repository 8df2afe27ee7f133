"""A penalty from any CDF, density or distribution."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from dccdf.penalties.base import Penalty
from dccdf.penalties.checks import Array
from dccdf.penalties.custom.cdf_table import CdfTable, tabulate_cdf
from dccdf.penalties.custom.density import Density
from dccdf.penalties.custom.faults import check_monotone
from dccdf.penalties.custom.formula import read_formula
from dccdf.penalties.custom.functions import Vectorised, check_unchanged
from dccdf.penalties.custom.guesses import warn_of_guesses
from dccdf.penalties.custom.noise import SAFETY
from dccdf.penalties.custom.power_law import PowerLaw
from dccdf.penalties.custom.quadrature import Integral
from dccdf.penalties.custom.scan import NODES, USUAL, anchor
from dccdf.penalties.custom.sources import check_name, describe, is_distribution, subject

# Quantiles are found by cutting brackets at about CUTS points a round: below it, a call of
# the user's function costs the same however few points it gets.
CUTS = 64


def from_cdf(cdf: Any, *, pdf: Any = None, name: str | None = None) -> Penalty:
    """Return the penalty J(x) = Σ F(|xⱼ|) of a continuous CDF F on [0, ∞).

    The density, the quantiles, the concavity and the DC split are worked out numerically.

    Parameters
    ----------
    cdf : callable or SciPy distribution
        F, for arrays or for single numbers. It must rise from 0 to 1 without jumps. It need not
        have a value at t = 0, nor hold once it has reached 1. It must not change afterwards.
    pdf : callable, optional
        F′. Without it, a function is differentiated numerically, to about nine digits. Its
        value at 0 is taken for the slope there, if the values near 0 bear it out.
    name : str, optional
        What tables, legends and errors call the penalty.

    Raises
    ------
    ValueError
        If F is no such CDF. The check samples F, so it can miss a narrow fault.

    Warns
    -----
    RuntimeWarning
        If F passes 1 while it still rises, or its values do not show how it leaves 0.

    Examples
    --------
    >>> J = from_cdf(lambda t: np.tanh(t / 4))
    >>> round(J([10, 1, 0]), 4), round(float(J.pdf(0)), 6), J.is_concave
    (1.2315, 0.25, True)
    """
    check_name(name)
    label = f"from_cdf({describe(cdf)}{'' if pdf is None else f', pdf={describe(pdf)}'})"
    if is_distribution(cdf, name):
        cdf, pdf = cdf.cdf, getattr(cdf, "pdf", None) if pdf is None else pdf
    return _checked(CustomPenalty(label, "cdf", cdf, pdf, name))


def from_pdf(pdf: Any, *, name: str | None = None) -> Penalty:
    """Return the penalty of a density f on [0, ∞): F(t) = ∫₀ᵗ f / ∫₀^∞ f.

    Parameters
    ----------
    pdf : callable or SciPy distribution
        f, for arrays or for single numbers. It need not integrate to 1, and is never called at
        t ≤ 0.
    name : str, optional
        What tables, legends and errors call the penalty.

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
    check_name(name)
    label = f"from_pdf({describe(pdf)})"
    if is_distribution(pdf, name):
        return _checked(CustomPenalty(label, "cdf", pdf.cdf, getattr(pdf, "pdf", None), name))
    return _checked(CustomPenalty(label, "pdf", None, pdf, name))


def folded(distribution: Any, *, name: str | None = None) -> Penalty:
    """Return the penalty of |X|, for X on the whole line: F(t) = P(X ≤ t) − P(X ≤ −t).

    Parameters
    ----------
    distribution : SciPy distribution or callable
        The law of X, or its CDF. It must be continuous.
    name : str, optional
        What tables, legends and errors call the penalty.

    Examples
    --------
    >>> from scipy import stats
    >>> round(folded(stats.norm())([1.96]), 3)
    0.95
    """
    check_name(name)
    label = f"folded({describe(distribution)})"
    known = is_distribution(distribution, name)
    cdf = Vectorised(distribution.cdf if known else distribution, subject(name, "cdf"))
    if not known:
        _check_both_sides(cdf)
    pdf = getattr(distribution, "pdf", None)
    return _checked(CustomPenalty(label, "folded", cdf.function, pdf, name))


def _fold(function: Any, sign: int, t: Any) -> Any:
    # The function may overwrite its argument, so −t is taken before the first call.
    mirrored = -t
    return function(t) + sign * function(mirrored)


def _check_both_sides(cdf: Vectorised) -> None:
    """Refuse a CDF on the whole line with a fault on one side, which folding could hide."""
    octaves = NODES[np.abs(np.log2(NODES)) <= USUAL]
    with np.errstate(all="ignore"):
        left, right = cdf.probe(np.stack([-octaves, octaves]))
        start = anchor(right - left)
        t = np.append(-octaves[start:][::-1], octaves[start:])
        F = np.append(left[start:][::-1], right[start:])
        check_monotone(cdf.name, t[~np.isnan(F)], F[~np.isnan(F)])


def _checked(penalty: CustomPenalty) -> Penalty:
    """Return the penalty, once tabulating its functions has found no fault in them."""
    with np.errstate(all="ignore"):
        warn_of_guesses(penalty._density, stacklevel=3)
        t = penalty._table.witnesses
        object.__setattr__(penalty, "_fingerprint", (t.tolist(), penalty._table(t).tolist()))
    return penalty


@dataclass(frozen=True, eq=False, repr=False)
class CustomPenalty(Penalty):
    """A penalty from a user's function. Functions cannot be compared, so it equals only itself."""

    _label: str
    #: Whether F is the given CDF, the integral of the given density, or the given law folded.
    _kind: Literal["cdf", "pdf", "folded"]
    _given_cdf: Any
    _given_pdf: Any
    _name: str | None = None
    #: The witnesses and F there. Each `Vectorised` watches its own function between calls, but
    #: is not pickled, so these tell a loaded penalty whether F is still the same.
    _fingerprint: tuple[list[float], list[float]] | None = None

    def __post_init__(self) -> None:
        """The fields are not parameters, and are checked as they are tabulated."""

    def __reduce__(self) -> tuple[Any, ...]:
        if "_density" in vars(self):
            # A function that has changed is an error here, and not only where it is loaded.
            self.cdf(1.0)
            self.pdf(1.0)
        # A pickle names only public functions, so that it still opens after this class has moved.
        # So loading makes a stand-in with from_cdf, and __setstate__ replaces its fields. The
        # user's CDF cannot serve: it may be a method of an object that is not yet restored.
        return from_cdf, (np.tanh,), self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).clear()
        vars(self).update(_fields_from_tables(state) if "_table" in state else state)

    def __repr__(self) -> str:
        return self._name or self._label

    def __deepcopy__(self, memo: dict[int, Any]) -> CustomPenalty:
        return self

    @cached_property
    def _density(self) -> Density:
        with np.errstate(all="ignore"):
            if self._kind == "pdf":
                integral = Integral(self._vectorised(self._given_pdf, "pdf"))
                cdf = self._vectorised(integral.cdf, "cdf")
                pdf = self._vectorised(integral.pdf, "pdf")
                return self._tabulate(cdf, pdf, [integral.density], integral.near_zero)
            F, f, F_name, f_name = self._given_cdf, self._given_pdf, "cdf", "pdf"
            if self._kind == "folded":
                F, F_name = partial(_fold, F, -1), "cdf(t) - cdf(-t)"
                f, f_name = f and partial(_fold, f, 1), "pdf(t) + pdf(-t)"
            cdf = self._vectorised(F, F_name)
            if f is None:
                return self._tabulate(cdf, None, [cdf])
            pdf = self._vectorised(f, f_name)
            return self._tabulate(cdf, pdf, [cdf, pdf])

    def _vectorised(self, function: Any, part: str) -> Vectorised:
        return Vectorised(function, subject(self._name, part))

    def _tabulate(
        self,
        cdf: Vectorised,
        pdf: Vectorised | None,
        watched: list[Vectorised],
        near_zero: PowerLaw | None = None,
    ) -> Density:
        """Return the density with its table, and from now on watch the user's own functions."""
        table = tabulate_cdf(read_formula(cdf))
        if self._fingerprint:
            t, F = np.array(self._fingerprint)
            check_unchanged(cdf.name, t, F, table(t))
        density = Density(table, pdf, near_zero)
        for function in watched:
            function.remember(table.witnesses)
        return density

    @property
    def _table(self) -> CdfTable:
        return self._density.table

    @cached_property
    def is_concave(self) -> bool:
        """Whether F is concave on a table of several hundred points, up to its rounding error."""
        with np.errstate(all="ignore"):
            return self._density.is_non_increasing()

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
        return np.where((p == 0) & (self._density.lower.power < np.inf), 0.0, t)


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
