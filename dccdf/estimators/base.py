"""What the estimators share: checking their input, predicting, and warning."""

import warnings
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from inspect import signature
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from dccdf import errors
from dccdf.algorithms.options import Options, check_amount, check_count
from dccdf.estimators.losses import Loss
from dccdf.estimators.problem import Fitted, Problem
from dccdf.estimators.sample import Sample
from dccdf.inputs import as_shape, check_labels
from dccdf.numerics import Array
from dccdf.penalties.checks import as_numbers
from dccdf.recovery.problem import checked_function, checked_penalty, checked_weights


class ConvergenceWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either library's warning catches this one."""


class LinearModel(BaseEstimator):
    """A model that predicts from ``X @ coef_ + intercept_``."""

    penalty: Any
    constraints: Any
    feature_weights: Any
    fit_intercept: bool
    max_iter: int
    tol: float
    options: Any
    coef_: Array
    intercept_: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give each parameter that was added after the model was pickled its default."""
        super().__setstate__(state)
        # A user's subclass need not list all the parameters of the estimator that it extends.
        for cls in type(self).__mro__:
            if issubclass(cls, LinearModel):
                for name, parameter in signature(cls.__init__).parameters.items():
                    if parameter.default is not parameter.empty and not hasattr(self, name):
                        setattr(self, name, parameter.default)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``penalty__scale=2`` replaces the penalty with one of that scale."""
        prefix = "penalty__"
        inner = {
            k.removeprefix(prefix): params.pop(k) for k in list(params) if k.startswith(prefix)
        }
        super().set_params(**params)
        if inner:
            known = [f.name for f in fields(self.penalty)] if is_dataclass(self.penalty) else []
            if not inner.keys() <= set(known):
                raise ValueError(f"The penalty {self.penalty!r} does not take {sorted(inner)}.")
            self.penalty = replace(self.penalty, **inner)
        return self

    def _sample(self, X: Any, y: Any, sample_weight: Any, *, numeric: bool) -> tuple[Sample, Array]:
        """Return the checked data, and each feature's weight."""
        X, y = _as_array(X, "X"), _as_array(y, "y")
        if isinstance(y, np.ndarray) and y.ndim == 2 and y.shape[0] == 1 and len(np.shape(X)) == 2:
            y = y[0] if y.size == np.shape(X)[0] else y  # a row, as `loadmat` returns a vector
        check_labels(X, "index", y, "X's rows and y")
        check_labels(X, "index", sample_weight, "X's rows and sample_weight")
        table = X
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=float, y_numeric=numeric)
        weights = as_numbers(1.0 if sample_weight is None else sample_weight, "sample_weight")
        weights = as_shape(weights, y.shape if weights.ndim else (), "sample_weight")
        if weights.min() < 0 or not weights.any():
            raise ValueError("sample_weight must be nonnegative, and not all zero.")
        X = sp.csr_array(X, copy=True) if sp.issparse(X) else X
        sample = Sample(X, y.astype(float) if numeric else y, weights + np.zeros(y.size))
        return sample, checked_weights(table, self.feature_weights, X.shape[1])

    def _problem(self, sample: Sample, weights: Array, loss: Loss, penalty: Any) -> Problem:
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise TypeError(f"fit_intercept must be True or False, not {self.fit_intercept!r}.")
        if not isinstance(self.options, Mapping | None):
            raise TypeError(f"options must be a dict of solve's options, not {self.options!r}.")
        own = {"max_iters": check_count(self.max_iter, "max_iter", 1), "tol": self.tol}
        return Problem(
            *(sample.weighty(), loss, checked_penalty(penalty), weights),
            checked_function(self.constraints),
            bool(self.fit_intercept),
            Options.of({**own, **(self.options or {})}),
        )

    def _linear(self, X: Any) -> Array:
        check_is_fitted(self, "coef_")
        X = validate_data(self, _as_array(X, "X"), accept_sparse="csr", dtype=float, reset=False)
        return X @ self.coef_.T + self.intercept_


def fitted(problem: Problem, alpha: Any) -> Fitted:
    """Return the fit at a caller's alpha, or for None the one that the extended BIC chooses."""
    return problem.by_ebic() if alpha is None else problem.at(check_amount(alpha, "alpha"))


def warn(message: str) -> None:
    """Warn the caller of `fit`."""
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _as_array(values: Any, name: str) -> Any:
    """scikit-learn refuses `np.matrix`, and would drop a mask and use whatever lies under it."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill them or drop them.")
    return np.asarray(values) if isinstance(values, np.matrix) else values
