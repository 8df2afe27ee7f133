"""Held-out error, number of features and time of CDFRegressorCV beside LassoCV.

Both have their default settings, and see the same standardised features and the same five inner
folds. The outer loop is five-fold cross-validation, repeated with new shuffles.
"""

import argparse
import warnings

import numpy as np
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold, RepeatedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.common import header, regression_data, row, timed
from dccdf.estimators import CDFRegressorCV

FOLDS = 5


def measure(model, X, y, train, test):
    """Return the held-out squared error, the features, the time, and whether the fit warned."""
    pipeline = make_pipeline(StandardScaler(), model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _, seconds = timed(pipeline.fit, X[train], y[train])
    error = np.mean((pipeline.predict(X[test]) - y[test]) ** 2)
    return error, np.count_nonzero(model.coef_), seconds, bool(caught)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2)
    outer = RepeatedKFold(n_splits=FOLDS, n_repeats=parser.parse_args().repeats, random_state=0)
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


if __name__ == "__main__":
    main()
