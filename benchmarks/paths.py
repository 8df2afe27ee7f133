"""How far a path's points are above cold solves at the same lam, and what closing the gap costs."""

from itertools import product

import numpy as np

import dccdf
from benchmarks.common import header, row, timed
from examples.lorenz import measurements
from tests.models.regression import regression


def problems():
    _, library, derivatives = measurements()
    yield "Lorenz, 1000 × 20", library / library.std(axis=0).clip(1), derivatives[1]
    for n, p in ((100, 40), (60, 150)):
        yield f"correlation 0.8, {n} × {p}", *regression(0, 0.8, 10, 6, n, p)[:2]


def main():
    header("data", "penalty", "cold_starts", "points 1% above cold", "largest excess", "s")
    for (name, A, y), J in product(problems(), (dccdf.L0(), dccdf.MCP(0.1), dccdf.Lp(0.5))):
        lams = dccdf.path(A, y, J).lams
        cold = np.array([dccdf.recover(A, y, J, lam=lam).value for lam in lams])
        for cold_starts in (True, False):
            found, seconds = timed(dccdf.path, A, y, J, lams, cold_starts=cold_starts)
            excess = np.array([result.value for result in found.results]) / cold - 1
            above = f"{np.sum(excess > 0.01)} of {lams.size}"
            row(name, J, cold_starts, above, f"{excess.max():z.1%}", f"{seconds:.1f}")


if __name__ == "__main__":
    main()
