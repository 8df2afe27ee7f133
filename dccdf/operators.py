"""`Operator`: a linear map that is known only by its products, in a CVXPY model."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from dccdf.cvxpy_api import OperatorProduct
from dccdf.numerics import Array
from dccdf.penalties.checks import as_numbers
from dccdf.probing import ProbedOperator, RealLinearMap


class Operator:
    """A linear operator that can multiply a CVXPY expression, and is never made dense.

    ``Operator(op) @ e``, for a vector e, is affine. It can stand in a penalty, a loss, a linear
    constraint or a ball. Either may be complex, and a real e stays real.

    Parameters
    ----------
    op : scipy.sparse.linalg.LinearOperator or pylops.LinearOperator
        Anything with a ``shape``, a ``matvec`` and an ``rmatvec``, which is its adjoint. It may
        work in place, and be linear over the reals only, as a conjugation or a real FFT is.
        One with a real ``dtype`` that drops an imaginary part is applied to the two parts in turn.

    Raises
    ------
    ValueError, TypeError
        If products with random vectors show a wrong length, a value that is not finite, a map
        that is not linear, or an adjoint that is missing or wrong.

    Examples
    --------
    >>> import dccdf
    >>> from scipy.sparse.linalg import LinearOperator
    >>> sums = LinearOperator((4, 4), np.cumsum, lambda y: np.cumsum(y[::-1])[::-1])
    >>> z = cp.Variable(4)
    >>> seen = (dccdf.Operator(sums) @ z)[[1, 2]] == [0, 3]
    >>> dccdf.solve(cp.Problem(cp.Minimize(dccdf.L0()(z)), [seen])).value
    1.0
    """

    #: NumPy then leaves ``array @ operator`` alone, where it would make an array of objects.
    __array_ufunc__ = None

    def __init__(self, op: Any) -> None:
        self._given = op
        op = aslinearoperator(op) if isinstance(op, np.ndarray) or sp.issparse(op) else op
        is_probed = isinstance(op, RealLinearMap)  # as `recover` passes it
        self._operator = op.source if is_probed else ProbedOperator(op, "The operator")

    def __reduce__(self) -> tuple[Any, ...]:
        return Operator, (self._given,)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open what cloudpickle stored with c18d2e5, which held a SciPy operator."""
        Operator.__init__(self, state["_operator"])

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self._operator.shape

    def matvec(self, x: Any) -> Array:
        """Return the product with an array."""
        return self._operator.matvec(np.asarray(x))

    def rmatvec(self, y: Any) -> Array:
        """Return the adjoint's product with an array."""
        return self._operator.rmatvec(np.asarray(y))

    def __repr__(self) -> str:
        return f"Operator({self.shape[0]} × {self.shape[1]})"

    def __matmul__(self, e: Any) -> Any:
        """Return the product: an expression for an expression, and else an array."""
        if hasattr(e, "matvec"):
            raise TypeError("Write F @ (G @ e), or combine the operators before wrapping them.")
        is_expression = isinstance(e, cp.Expression)
        e, count = e if is_expression else as_numbers(e, "The operator's argument"), self.shape[1]
        if e.shape != (count,):
            hint = ' Flatten it, as by cp.vec(X, order="C").' * (e.size == count)
            hint += " Did you mean its adjoint?" * (e.size == self.shape[0] != count)
            raise ValueError(
                f"{self!r} multiplies a vector of {count} entries, not the shape {e.shape}.{hint}"
            )
        if not is_expression:
            return self.matvec(e)
        if not e.is_affine():
            raise ValueError(f"{self!r} multiplies an affine expression, and {e} is not.")
        return OperatorProduct(self, self._operator.on(complex_vectors=bool(e.is_complex())), e)
