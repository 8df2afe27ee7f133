"""Prediction, number of features and time of CDFRegressorCV beside LassoCV.

Both have their default settings, and the same five inner folds. Simulated data has a known test
error. On real data the outer loop is five-fold cross-validation, repeated with new shuffles, and
the features are standardised.
"""

import argparse
import warnings
from itertools import product

import numpy as np
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold, RepeatedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.common import header, regression_data, row, timed
from dccdf.estimators import CDFRegressorCV
from tests.models.regression import regression

FOLDS = 5


def measure(model, X, y, train, test):
    """Return the held-out squared error, the features, the time, and whether the fit warned."""
    pipeline = make_pipeline(StandardScaler(), model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _, seconds = timed(pipeline.fit, X[train], y[train])
    error = np.mean((pipeline.predict(X[test]) - y[test]) ** 2)
    return error, np.count_nonzero(model.coef_), seconds, bool(caught)


def simulated(seeds):
    header("correlation", "SNR", "model", "test error ÷ Bayes's", "true", "false features", "s")
    models = {
        "CDFRegressorCV": CDFRegressorCV(),
        'rule="1se"': CDFRegressorCV(rule="1se"),
        "LassoCV": LassoCV(),
    }
    tables = {name: [] for name in models}

    def show(first, second, rows):
        for name, table in tables.items():
            error, true, false, seconds = np.mean(table[-rows:], axis=0)
            row(
                first, second, name, f"{error:.3f}", f"{true:.1f}", f"{false:.1f}", f"{seconds:.2f}"
            )

    for rho, snr in product((0.35, 0.7), (0.5, 2, 6)):
        for seed, (name, model) in product(seeds, models.items()):
            X, y, error = regression(seed, rho, snr)
            seconds = timed(model.fit, X, y)[1]
            counts = (np.count_nonzero(part) for part in np.split(model.coef_, [10]))
            tables[name].append((error(model.coef_, model.intercept_), *counts, seconds))
        show(rho, snr, len(seeds))
    show("all", "", 6 * len(seeds))


def real(repeats):
    outer = RepeatedKFold(n_splits=FOLDS, n_repeats=repeats, random_state=0)
    inner = KFold(FOLDS, shuffle=True, random_state=0)
    sets = {name: regression_data(name) for name in ("riboflavin", "eyedata", "gasoline_nir")}

    header("data", "model", "held-out MSE", "splits won", "features", "s a fit", "fits that warned")
    for name, (X, y) in sets.items():
        tables = {
            kind.__name__: np.array([measure(kind(cv=inner), X, y, *s) for s in outer.split(X)])
            for kind in (CDFRegressorCV, LassoCV)
        }
        lowest = np.min([table[:, 0] for table in tables.values()], axis=0)
        for model, table in tables.items():
            errors, features, seconds, warned = table.T
            row(
                *(name, model, f"{errors.mean():.4g}"),
                f"{np.sum(errors == lowest)} of {errors.size}",
                *(f"{features.mean():.1f}", f"{seconds.mean():.2f}", int(warned.sum())),
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="for each simulation")
    parser.add_argument("--repeats", type=int, default=2, help="of the outer folds of real data")
    options = parser.parse_args()
    if options.seeds:
        simulated(range(options.seeds))
    if options.repeats:
        real(options.repeats)


if __name__ == "__main__":
    main()
