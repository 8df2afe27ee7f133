"""Sparse linear regression with correlated features."""

import numpy as np


def regression(seed, rho, snr, nonzeros=10, n=500, p=1000):
    """Return X, y and a function of a fit's test error over Bayes's, for unit coefficients.

    The set-up is that of Hastie, Tibshirani and Tibshirani (2020): the first coefficients are 1,
    and features i and j have the correlation rho^|i − j|.
    """
    rng, truth = np.random.default_rng(seed), 1.0 * (np.arange(p) < nonzeros)
    covariance = rho ** abs(np.subtract.outer(np.arange(p), np.arange(p)))
    X = rng.normal(size=(n, p)) @ np.linalg.cholesky(covariance).T
    noise = truth @ covariance @ truth / snr

    def error(coef, intercept):
        return 1 + ((coef - truth) @ covariance @ (coef - truth) + intercept**2) / noise

    return X, X @ truth + np.sqrt(noise) * rng.normal(size=n), error
