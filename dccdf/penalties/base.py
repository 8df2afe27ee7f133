"""What every penalty can do."""

import dataclasses
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from dccdf.penalties.atom import PenaltyAtom, SpectralAtom
from dccdf.penalties.checks import (
    Array,
    as_floats,
    as_numbers,
    as_parameter,
    as_weights,
    check_labels,
    check_magnitude,
)
from dccdf.penalties.split import ConvexPart, derive_convex_part
from dccdf.penalties.split_atom import SubtractedPart

# F at the natural scale.
NATURAL_LEVEL = -math.expm1(-1)


class Penalty(ABC):
    """The sparsity penalty J(x) = Σ F(|xⱼ|), where F is the CDF of a distribution on [0, ∞).

    Take one from the catalogue, or make one with `from_cdf`. Penalties are immutable.

    Examples
    --------
    >>> from dccdf.penalties import CappedL1
    >>> J = CappedL1(scale=2)
    >>> J([0, -1, 5])
    1.5
    >>> J(cp.Variable(3, name="z")).name()
    'CappedL1(scale=2.0)(z)'
    """

    # F(∞), which is infinite for the baselines that come from no distribution.
    _supremum: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            name = f"{type(self).__name__}'s {field.name}"
            value = as_parameter(getattr(self, field.name), name, **field.metadata)
            object.__setattr__(self, field.name, value)

    def __getstate__(self) -> dict[str, Any]:
        # Without what is cached, a pickle is the same before and after use. scikit-learn checks so.
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields}

    @abstractmethod
    def _cdf(self, t: Array) -> Array:
        """F on [0, ∞]. NumPy's warnings are off here, and in the next two."""

    @abstractmethod
    def _pdf(self, t: Array) -> Array:
        """The right derivative of F on [0, ∞]."""

    @abstractmethod
    def _ppf(self, p: Array) -> Array:
        """The inverse of F on [0, F(∞)]."""

    @property
    @abstractmethod
    def is_concave(self) -> bool:
        """Whether F is concave, that is, whether f is non-increasing."""

    @cached_property
    def natural_scale(self) -> float:
        """The magnitude at which F reaches 1 − 1/e, so that ``Exponential(σ)`` has σ.

        It is 0 for `L0`, ``scale`` for `LogSum`, and infinite for `L1` and `Lp`.
        """
        return float(self.ppf(NATURAL_LEVEL))

    def __call__(self, x: Any, weights: Any = None) -> Any:
        """Return Σ weightsⱼ F(|xⱼ|).

        Parameters
        ----------
        x : array_like, sparse matrix or cvxpy.Expression
            Real or complex, of any shape.
        weights : array_like or cvxpy.Parameter, optional
            Nonnegative, and broadcast to the shape of `x`.

        Returns
        -------
        float or cvxpy.Expression
            A scalar expression if either argument is an expression.
        """
        check_labels(x, weights)
        if not (isinstance(x, cp.Expression) or scipy.sparse.issparse(x)):
            x = as_numbers(x, "x")
        weights = 1.0 if weights is None else as_weights(weights, x.shape)
        if isinstance(x, cp.Expression) or isinstance(weights, cp.Expression):
            return PenaltyAtom(x, weights, self)
        if scipy.sparse.issparse(x):
            # F(0) = 0, so only the stored entries count.
            stored = x.tocoo(copy=True)
            stored.sum_duplicates()
            weights = np.broadcast_to(weights, x.shape)[stored.coords]
            x = as_numbers(stored.data, "x")
        return float(np.sum(weights * self.cdf(np.abs(x))))

    def spectral(self, X: Any) -> Any:
        """Return Σ F(σᵢ(X)), which penalises the rank of a matrix. F must be concave.

        The result is a float for an array, and a scalar expression for an expression.

        Examples
        --------
        >>> from dccdf.penalties import L0
        >>> L0().spectral([[1, 2], [2, 4]])
        1.0
        """
        if isinstance(X, cp.Expression):
            return SpectralAtom(X, self)
        return float(SpectralAtom(as_numbers(X, "X"), self).value)

    def cdf(self, t: ArrayLike) -> Any:
        """Return F(t), entry by entry. It is 0 for t ≤ 0."""
        with np.errstate(all="ignore"):
            return self._cdf(np.maximum(as_floats(t, "cdf"), 0.0))[()]

    def pdf(self, t: ArrayLike) -> Any:
        """Return f(t), the right derivative of F, entry by entry.

        It is 0 for t < 0. At 0 it is the limit from the right, which may be infinite.
        """
        t = as_floats(t, "pdf")
        with np.errstate(all="ignore"):
            # Outside the domain the heaviside is 0, or NaN for NaN.
            return np.where(t >= 0, self._pdf(np.abs(t)), np.heaviside(t, 0))[()]

    def ppf(self, p: ArrayLike) -> Any:
        """Return the quantile F⁻¹(p), entry by entry. It is NaN where F never reaches p."""
        p = as_floats(p, "ppf")
        valid = (p >= 0) & (p <= self._supremum)
        with np.errstate(all="ignore"):
            return np.where(valid, self._ppf(np.where(valid, p, 0.5)), np.nan)[()]

    def dc_parts(self, t: ArrayLike | cp.Expression) -> tuple[Any, Any]:
        """Return G(t) and H(t), both convex and non-decreasing on t ≥ 0, with F = G − H.

        For concave F, G = f(0)·t. For `Weibull` with shape ≥ 1, G = (t/scale)^shape. Otherwise G
        adds to f(0)·t a power of t that outgrows every rise in f, and a hinge at each upward jump.

        If f has a pole at 0, no such pair exists. For an array, G then leaves out f(0)·t, so that
        both parts are convex for t > 0, but H decreases near 0.

        Parameters
        ----------
        t : array_like or cvxpy.Expression
            Magnitudes, of any shape. An expression must be convex and nonnegative, such as
            ``cp.abs(z)``, row norms or ``cp.pos(e)``.

        Returns
        -------
        G, H : ndarray or cvxpy.Expression
            Entry by entry. As expressions, both are convex. G is made of CVXPY's own atoms. H has
            a ``value`` and a ``grad`` but no conic form, so it has to be subtracted, and then
            linearised by `solve`, by dccp or by hand.

        Raises
        ------
        DCError
            If t is an expression that is not convex and nonnegative.
        ValueError
            If f has a pole at some t > 0, where no convex function has an infinite slope, or if it
            has one at 0 and t is an expression.

        References
        ----------
        Z. Zhou (2021), arXiv:2106.06123, section IV.

        Examples
        --------
        >>> from dccdf.penalties import CappedL1
        >>> CappedL1(1).dc_parts([0.5, 3])
        (array([0.5, 3. ]), array([0., 2.]))
        >>> z = cp.Variable(2, value=[0.5, -3])
        >>> G, H = CappedL1(1).dc_parts(cp.abs(z))
        >>> H.curvature, H.value, H.grad[z].diagonal()
        ('CONVEX', array([0., 2.]), array([ 0., -1.]))
        """
        if isinstance(t, cp.Expression):
            return self._dc_expressions(t)
        t = np.maximum(as_floats(t, "dc_parts"), 0.0)
        G = self._convex_part()(t)
        return G, G - self.cdf(t)

    def _dc_expressions(self, t: cp.Expression) -> tuple[cp.Expression, cp.Expression]:
        check_magnitude(t)
        if self._first_slope == np.inf:
            raise ValueError(
                f"{self!r} has no convex parts on an expression: its density has a pole at 0, and "
                "no convex G is infinitely steep. Write J(z) in the model, and call "
                "dccdf.convexify(problem) for the convex subproblem of one step"
            )
        return self._convex_part().expression(t), SubtractedPart(t, self)

    @cached_property
    def _first_slope(self) -> float:
        """f(0), which every stage of a solve asks for."""
        return float(self.pdf(0.0))

    @property
    def _cdf_error(self) -> float:
        """The error that stays in F as it goes to 0, as it does in a user's 1 − exp(−t)."""
        return 0.0

    def _convex_part(self) -> ConvexPart:
        """G, for a penalty to override if it has a split of its own."""
        return derive_convex_part(self, self.is_concave)
