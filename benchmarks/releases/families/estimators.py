"""The scikit-learn estimators. A fit has converged unless it warns that it has not.

With a given `alpha`, the value is the objective. Where the estimator chooses `alpha`, two versions
minimise different objectives, and the value is the error on new data over Bayes's.
"""

import warnings

import numpy as np
import scipy.sparse as sp

import dccdf
from benchmarks.releases.families.trial import Trial, outcome_of
from dccdf.estimators import CDFClassifier, CDFRegressor, CDFRegressorCV
from tests.models.regression import regression


def data(seed):
    return regression(seed, rho=0.35, snr=6, nonzeros=5, n=150, p=60)


def trial_of(estimator, X, y, measure):
    def fit():
        with warnings.catch_warnings(record=True, action="always") as caught:
            estimator.fit(X, y)
        return any(issubclass(warning.category, dccdf.ConvergenceWarning) for warning in caught)

    def assess(has_warned):
        status = "ConvergenceWarning" if has_warned else "converged"
        return outcome_of(status, measure)

    return Trial(fit, assess)


def by_objective(estimator, X, y, loss):
    """`loss` takes the linear predictions. The only constraints here are signs."""

    def measure():
        coef = estimator.coef_.ravel()
        cost = estimator.alpha * np.sum(estimator.penalty.cdf(abs(coef)))
        violation = -coef.min() if estimator.constraints else 0
        return np.mean(loss(X @ coef + estimator.intercept_)) + cost, violation

    return trial_of(estimator, X, y, measure)


def by_test_error(estimator, seed):
    X, y, error = data(seed)
    return trial_of(estimator, X, y, lambda: (error(estimator.coef_, estimator.intercept_), 0))


def squared(seed):
    X, y, _ = data(seed)
    estimator = CDFRegressor(dccdf.MCP(0.1), 0.015)
    return by_objective(estimator, X, y, lambda fitted: (y - fitted) ** 2 / 2)


def squared_with_signs(seed):
    X, y, _ = data(seed)
    estimator = CDFRegressor(dccdf.SCAD(0.1), 0.02, constraints=lambda coef: [coef >= 0])
    return by_objective(estimator, X, y, lambda fitted: (y - fitted) ** 2 / 2)


def squared_on_sparse_features(seed):
    X, y, _ = data(seed)
    X = sp.csr_array(X * (abs(X) > 1))
    estimator = CDFRegressor(dccdf.L0(), 0.03)
    return by_objective(estimator, X, y, lambda fitted: (y - fitted) ** 2 / 2)


def huber(seed):
    def loss(fitted):
        size = abs(y - fitted)
        return np.where(size <= 1, size**2 / 2, size - 0.5)

    X, y, _ = data(seed)
    return by_objective(CDFRegressor(dccdf.Exponential(0.5), 0.05, loss="huber"), X, y, loss)


def quantile(seed):
    def loss(fitted):
        return np.maximum(0.7 * (y - fitted), -0.3 * (y - fitted))

    X, y, _ = data(seed)
    estimator = CDFRegressor(dccdf.TL1(1), 0.05, loss="quantile", quantile=0.7)
    return by_objective(estimator, X, y, loss)


def logistic(seed, constraints=None):
    X, y, _ = data(seed)
    signs = np.sign(y)
    estimator = CDFClassifier(dccdf.LogSum(0.25), 0.02, constraints=constraints)
    return by_objective(estimator, X, signs, lambda fitted: np.logaddexp(0, -signs * fitted))


def logistic_with_signs(seed):
    return logistic(seed, lambda coef: [coef >= 0])


def default_regressor(seed):
    return by_test_error(CDFRegressor(), seed)


def default_huber_regressor(seed):
    return by_test_error(CDFRegressor(loss="huber"), seed)


def cross_validated(seed):
    return by_test_error(CDFRegressorCV(alphas=10, cv=3), seed)


KINDS = {
    kind.__name__: kind
    for kind in (
        squared,
        squared_with_signs,
        squared_on_sparse_features,
        huber,
        quantile,
        logistic,
        logistic_with_signs,
        default_regressor,
        default_huber_regressor,
        cross_validated,
    )
}
