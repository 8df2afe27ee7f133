"""MCP and SCAD least squares beside skglm, on real data with more features than samples.

Both minimise ‖y − Xb‖²/(2n) plus the textbook penalty, on centred y and standardised X. skglm is
compiled before it is timed, and is asked for `ACCURACY`. dccdf keeps its default tolerance, and the
table shows the accuracy that each reached.
"""

import subprocess
import sys
import warnings

import numpy as np
from skglm import GeneralizedLinearEstimator, penalties
from skglm.datafits import Quadratic
from skglm.solvers import AndersonCD

import dccdf
from benchmarks.common import geometric_mean, header, regression_data, row, timed

DATA = ("riboflavin", "eyedata", "gasoline_nir")
#: lam, as shares of the least that makes b = 0 stationary.
SHARES = (0.5, 0.2, 0.1, 0.05, 0.02)
#: The largest distance from the gradient to the subdifferential, relative to that least lam.
ACCURACY = 1e-7
PENALTIES = {
    "MCP": (dccdf.MCP, penalties.MCPenalty, 3.0),
    "SCAD": (dccdf.SCAD, penalties.SCAD, 3.7),
}

FIRST_FIT = """
import time, numpy as np
rng = np.random.default_rng(0)
X, y = rng.normal(size=(100, 400)), rng.normal(size=100)
start = time.process_time()
{}
print(time.process_time() - start)
"""
FIRST_FITS = {
    "dccdf": "import dccdf; dccdf.recover(X, y, dccdf.MCP(0.1), lam=1.5, continuation=False)",
    "skglm": "import skglm; skglm.MCPRegression(0.1, fit_intercept=False).fit(X, y)",
}


def ours(X, y, J, **options):
    return dccdf.recover(X, y, J, lam=len(y) * J.classic_weight, **options).x


def theirs(X, y, penalty, tol):
    solver = AndersonCD(tol=tol, max_iter=500, fit_intercept=False)
    return GeneralizedLinearEstimator(Quadratic(), penalty, solver).fit(X, y).coef_


def judge(X, y, J, b):
    """Return the objective, and how far b is from stationary."""
    residual = y - X @ b
    gradient, slope = X.T @ residual / len(y), J.classic_weight * J.pdf(abs(b))
    distance = np.where(b == 0, np.maximum(abs(gradient) - slope, 0), gradient - np.sign(b) * slope)
    return np.mean(residual**2) / 2 + J.classic_weight * J(b), abs(distance).max()


def median_time(function, *args, **options):
    runs = [timed(function, *args, **options) for _ in range(5)]
    return runs[0][0], np.median([seconds for _, seconds in runs])


def compare(X, y, name, share):
    """Return our objective and time over skglm's, the same with continuation, and both errors."""
    largest = abs(X.T @ y).max() / len(y)
    our_type, their_type, gamma = PENALTIES[name]
    J, penalty = our_type(share * largest, gamma), their_type(share * largest, gamma)
    by_column = np.asfortranarray(X)
    theirs(by_column, y, penalty, 1.0)
    peer, peer_time = median_time(theirs, by_column, y, penalty, ACCURACY * largest)
    b, seconds = median_time(ours, X, y, J, continuation=False)
    narrowed, longer = timed(ours, X, y, J)
    (value, error), (peer_value, peer_error) = judge(X, y, J, b), judge(X, y, J, peer)
    return (
        *(value / peer_value, seconds / peer_time),
        *(judge(X, y, J, narrowed)[0] / peer_value, longer / peer_time),
        *(error / largest, peer_error / largest, seconds),
    )


def report(label, results):
    results = np.array(results)
    row(
        label,
        *(f"{results[:, 0].mean():.4f}", f"{geometric_mean(results[:, 1]):.2f}"),
        *(f"{results[:, 2].mean():.4f}", f"{geometric_mean(results[:, 3]):.1f}"),
        *(f"{results[:, 4].max():.0e}", f"{results[:, 5].max():.0e}"),
        f"{1e3 * np.median(results[:, 6]):.1f}",
    )


def main():
    warnings.simplefilter("ignore")
    header(
        *("data", "objective ÷ skglm's", "time ÷ skglm's", "objective, with continuation"),
        *("time, with continuation", "worst error", "skglm's", "median ms"),
    )
    everything = []
    for data in DATA:
        X, y = regression_data(data)
        X, y = (X - X.mean(axis=0)) / X.std(axis=0), y - y.mean()
        for name in PENALTIES:
            results = [compare(X, y, name, share) for share in SHARES]
            report(f"{data}, {name}", results)
            everything += results
    report("all", everything)
    header("first fit in a new process, import included", "seconds")
    for name, code in FIRST_FITS.items():
        output = subprocess.check_output([sys.executable, "-c", FIRST_FIT.format(code)], text=True)
        row(name, f"{float(output):.1f}")


if __name__ == "__main__":
    main()
