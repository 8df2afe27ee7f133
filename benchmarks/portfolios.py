"""Least-variance portfolios with a limit on the assets and a minimum holding, on OR-Library's data.

The minimum holding is written in both of its usual ways. All options are the defaults.
"""

from itertools import product

import numpy as np

from benchmarks.common import data_folder, header, row, timed
from examples.portfolio import read_market
from tests.judges.portfolios import OPTIMA, SPELLINGS, variance

RESTARTS = 5


def market(number):
    return read_market(data_folder() / "orlib" / f"port{number}.txt")


def against_optima():
    header(
        "market",
        "assets",
        "floor",
        "optimum",
        *(f"{s}: {x}" for s in SPELLINGS for x in ("gap", "s")),
    )
    gaps = []
    for floor, cases in OPTIMA.items():
        for number, (target, best) in enumerate(cases, 1):
            data, cells = market(number), []
            for spelling in SPELLINGS:
                value, seconds = timed(variance, *data, target, 10, floor, spelling)
                gaps.append(value / best - 1)
                cells += [f"{gaps[-1]:z.3%}", f"{seconds:.2f}"]
            row(number, data[0].size, floor, best, *cells)
    print(f"\nMean gap {np.mean(gaps):z.4%}, largest {max(gaps):z.4%}.")


def against_longer_search():
    print(
        f"\nThree other targets in each market. Gaps are to restarts={RESTARTS}, with another seed."
    )
    header("assets", "floor", "models", "mean gap", "largest gap", "mean s")
    markets = [market(number) for number in range(1, 6)]
    for count, floor in ((3, 0.2), (5, 0.05), (15, 0.05), (20, 0.02)):
        gaps, times = [], []
        for (means, covariance), level in product(markets, (0.3, 0.7, 0.95)):
            known = means, covariance, np.quantile(means, level), count, floor
            value, seconds = timed(variance, *known)
            gaps.append(value / min(value, variance(*known, restarts=RESTARTS, seed=1)) - 1)
            times.append(seconds)
        row(
            count,
            floor,
            len(gaps),
            f"{np.mean(gaps):.3%}",
            f"{max(gaps):.3%}",
            f"{np.mean(times):.2f}",
        )


if __name__ == "__main__":
    against_optima()
    against_longer_search()
