"""`CDFClassifier`: sparse logistic regression."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from dccdf.algorithms.options import Options
from dccdf.estimators.base import LinearModel, fitted, warn
from dccdf.estimators.losses import Logistic
from dccdf.numerics import Array
from dccdf.penalties import LogSum, Penalty
from dccdf.recovery.problem import Constraints
from dccdf.tolerances import FEASIBLE

#: The default penalty, on standardised coefficients. It is unbounded, so that a minimiser exists
#: even where the classes can be separated, and it bends at a modest change in the log-odds.
DEFAULT_PENALTY = LogSum(0.25)


class CDFClassifier(ClassifierMixin, LinearModel):
    """Logistic regression that minimises  mean log(1 + exp(∓(X·coef + intercept))) + alpha·J(coef).

    The fit is a stationary point, which for a nonconvex J need not be the global minimum. With
    three or more classes, each is fitted against the rest, and the probabilities are normalised.

    Parameters
    ----------
    penalty : Penalty, optional
        J. The default is ``LogSum(0.25)`` of each coefficient times its feature's standard
        deviation, which does not depend on the features' units. A bounded J has no minimiser if a
        few features separate the classes; the fit then warns.
    alpha : float, optional
        J's weight. By default it is chosen along a path, by the extended BIC.
    constraints, feature_weights, fit_intercept, max_iter, tol, options
        As for `CDFRegressor`. The constraints hold for each row of `coef_`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_features) for two classes, or else (n_classes, n_features)
    intercept_, alpha_, n_iter_ : ndarray
        For each row of `coef_`, as in `CDFRegressor`.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 30))
    >>> y = np.where(3 * X[:, 4] - 2 * X[:, 9] > rng.logistic(size=200), "yes", "no")
    >>> np.flatnonzero(CDFClassifier().fit(X, y).coef_)
    array([4, 9])
    """

    def __init__(
        self,
        penalty: Penalty | None = None,
        alpha: float | None = None,
        *,
        constraints: Constraints | None = None,
        feature_weights: Any = None,
        fit_intercept: bool = True,
        max_iter: int = Options.max_iters,
        tol: float = Options.tol,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.penalty, self.alpha = penalty, alpha
        self.constraints, self.feature_weights = constraints, feature_weights
        self.fit_intercept = fit_intercept
        self.max_iter, self.tol, self.options = max_iter, tol, options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. It warns if it did not converge, and raises for infeasible constraints."""
        sample, weights = self._sample(X, y, sample_weight, numeric=False)
        check_classification_targets(sample.y)
        sample = sample.weighty()
        classes = np.unique(sample.y)
        if classes.size < 2:
            raise ValueError(f"y must have two or more classes, but has one class: {classes[0]}.")
        loss, default, fits = Logistic(), self.penalty is None, []
        for label in classes[1:] if classes.size == 2 else classes:
            signed = replace(sample, y=np.where(sample.y == label, 1.0, -1.0))
            problem = self._problem(
                signed, weights, loss, DEFAULT_PENALTY if default else self.penalty
            )
            fits.append(fit := fitted(replace(problem, standardise=default), self.alpha))
            if loss.deviance(signed, sample.X @ fit.coef + fit.intercept) < FEASIBLE:
                warn(
                    f"Class {label} is separated from the rest, so the size of its coefficients is "
                    "arbitrary. Bound them with constraints, or use LogSum or a larger alpha."
                )
            elif fit.failure:
                warn(f"The fit of class {label} fell short: {fit.failure}")
        self.classes_ = classes
        self.alpha_, self.coef_, self.intercept_, self.n_iter_, _ = map(
            np.array, zip(*fits, strict=True)
        )
        return self

    def decision_function(self, X: Any) -> Array:
        """Return the log-odds of the second class, or of each class against the rest."""
        scores = self._linear(X)
        return scores[:, 0] if self.classes_.size == 2 else scores

    def predict(self, X: Any) -> Array:
        """Return the likeliest class."""
        likeliest = self._scores(X).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class."""
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> Array:
        """Return the logarithm of each class's probability."""
        return log_softmax(log_expit(self._scores(X)), axis=1)

    def _scores(self, X: Any) -> Array:
        scores = self._linear(X)
        return np.hstack([-scores, scores]) if self.classes_.size == 2 else scores
