"""`recover(n_nonzero=)` on 500 × 1000 regressions, beside abess and orthogonal matching pursuit.

Each method has its defaults, and the same count. `--baseline` adds another checkout of dccdf.
"""

import argparse
import sys
from itertools import product

import numpy as np

from benchmarks.common import geometric_mean, header, isolated, row, timed
from tests.models.regression import regression

#: How many coefficients are 1, and how many nonzeros are asked for.
COUNTS = ((10, 10), (10, 20), (30, 30), (50, 50))


def ours(X, y, count):
    import dccdf

    return dccdf.recover(X, y, n_nonzero=count).x


def abess(X, y, count):
    from abess import LinearRegression

    return LinearRegression(support_size=[count], fit_intercept=False, thread=1).fit(X, y).coef_


def omp(X, y, count):
    from sklearn.linear_model import orthogonal_mp

    lengths = np.linalg.norm(X, axis=0)
    return orthogonal_mp(X / lengths, y, n_nonzero_coefs=count) / lengths


def measured(method, seeds, folder=None):
    """Return the residual and the seconds for each count and problem."""
    sys.path[:0] = [folder] if folder else []
    method(*regression(0, 0.0, 1.0, n=20, p=20)[:2], 2)  # imports are not timed
    table = []
    for (nonzeros, count), *problem in product(COUNTS, seeds, (0.35, 0.7), (0.5, 2, 6)):
        X, y, _ = regression(*problem, nonzeros)
        z, seconds = timed(method, X, y, count)
        assert np.count_nonzero(z) <= count
        table.append((np.linalg.norm(X @ z - y), seconds))
    return np.reshape(table, (len(COUNTS), -1, 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--baseline", help="the folder of another checkout")
    options = parser.parse_args()
    methods = {"dccdf": (ours, None), "abess": (abess, None), "OMP": (omp, None)}
    methods |= {"baseline": (ours, options.baseline)} if options.baseline else {}
    tables = {
        name: isolated(measured, f, options.seeds, at)[0] for name, (f, at) in methods.items()
    }
    header(
        "true", "asked", "method", "residual ÷ dccdf's", "lower", "higher", "s", "time ÷ dccdf's"
    )
    for (index, counts), (name, table) in product(enumerate(COUNTS), tables.items()):
        errors, times = (table[index] / tables["dccdf"][index]).T
        row(
            *(*counts, name, f"{errors.mean():.4f}"),
            *(f"{np.sum(sign * (errors - 1) > 1e-9)} of {errors.size}" for sign in (-1, 1)),
            *(f"{geometric_mean(table[index, :, 1]):.3f}", f"{geometric_mean(times):.2g}"),
        )


if __name__ == "__main__":
    main()
