"""Track a stock index with a few of its stocks.

The weights are nonnegative and sum to 1, so their ℓ1 norm is constant and a lasso cannot make them
sparse. They are fitted on the first half of the weeks, and tested on the second.

The prices are simulated from a factor model, unless you give the path of an "indtrack" file from
OR-Library (Beasley, Meade and Chang, 2003).
"""

import argparse
import codecs
from pathlib import Path

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

import dccdf


def read_prices(path):
    """Return an OR-Library file's prices: a row for each week, and the index in column 0.

    The file holds N and T, then T + 1 prices of the index, then the same for each of N stocks.
    """
    raw = Path(path).read_bytes()
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    numbers = []
    for line, words in enumerate(text.splitlines(), 1):
        for word in words.split():
            try:
                numbers.append(float(word))
            except ValueError:
                raise ValueError(
                    f"{path}, line {line}: {word[:20]!r} is not a number. The file must be UTF-8 "
                    "text with only numbers such as 1234.5, and white space between them."
                ) from None
    if len(numbers) < 2 or not all(n.is_integer() and n > 0 for n in numbers[:2]):
        raise ValueError(f"{path} must begin with the number of stocks and the number of weeks.")
    stocks, weeks, prices = int(numbers[0]), int(numbers[1]), np.array(numbers[2:])
    if prices.size != (expected := (stocks + 1) * (weeks + 1)):
        raise ValueError(
            f"{path} has {prices.size} prices, but {stocks} stocks and their index over "
            f"{weeks} weeks need {expected}."
        )
    if (wrong := prices[~(np.isfinite(prices) & (prices > 0))]).size:
        raise ValueError(f"{path} has a price of {wrong[0]}. Prices must be positive and finite.")
    return prices.reshape(stocks + 1, weeks + 1).T


def simulated_prices(stocks=100, weeks=290, sectors=6):
    """Return prices driven by a market and by sectors, after those of a value-weighted index."""
    rng = np.random.default_rng(0)
    market = rng.normal(0.002, 0.02, (weeks, 1)) * rng.uniform(0.6, 1.4, stocks)
    sector = rng.normal(0, 0.012, (weeks, sectors))[:, rng.integers(sectors, size=stocks)]
    growth = 1 + market + sector + rng.normal(0, 0.02, (weeks, stocks))
    prices = np.vstack([np.ones(stocks), growth.cumprod(axis=0)])
    return np.column_stack([prices @ rng.lognormal(size=stocks), prices])


def weekly_returns(prices):
    """Return the simple returns in percent: the stocks', and the index's."""
    returns = 100 * (prices[1:] / prices[:-1] - 1)
    return returns[:, 1:], returns[:, 0]


def simplex(weights):
    return [weights >= 0, cp.sum(weights) == 1]


def track(A, y, count, **options):
    """Return the weights of a portfolio of at most `count` stocks."""
    return dccdf.recover(A, y, n_nonzero=count, constraints=simplex, **options).x


def keep_largest(A, y, count):
    """The usual shortcut: fit with every stock, keep the largest weights, and fit those again."""
    kept = np.argsort(track(A, y, A.shape[1]))[-count:]
    weights = np.zeros(A.shape[1])
    weights[kept] = track(A[:, kept], y, count)
    return weights


def tracking_error(A, y, weights):
    return float(np.sqrt(np.mean((A @ weights - y) ** 2)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="an OR-Library indtrack file")
    parser.add_argument("--stocks", type=int, default=10, help="how many to hold, at most")
    parser.add_argument("--output", type=Path, default="index_tracking.png", help="the plot's path")
    arguments = parser.parse_args()
    try:
        prices = simulated_prices() if arguments.file is None else read_prices(arguments.file)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    A, y = weekly_returns(prices)
    count, half = arguments.stocks, len(y) // 2
    if not 1 <= count <= A.shape[1]:
        parser.error(f"--stocks must be from 1 to {A.shape[1]}, not {count}.")
    if not half:
        parser.error("The file needs at least two weeks: one to fit on, and one to test on.")
    if not arguments.output.parent.is_dir():
        parser.error(f"The folder {arguments.output.parent} does not exist.")
    fitted, tested = (A[:half], y[:half]), (A[half:], y[half:])

    figure = Figure(figsize=(13, 4), layout="constrained")
    growth, errors, holdings = figure.subplots(1, 3, width_ratios=(3, 3, 2))
    growth.plot(prices[:, 0] / prices[0, 0], color="black", label="index")
    counts = sorted({max(count // 3, 1), max(2 * count // 3, 1), count, min(2 * count, A.shape[1])})
    chosen = {}
    for name, method, colour in (("dccdf", track, "C0"), ("keep the largest", keep_largest, "C1")):
        portfolios = {k: method(*fitted, k) for k in counts}
        weights = chosen[name] = portfolios[count]
        growth.plot(np.cumprod([1, *(1 + A @ weights / 100)]), color=colour, label=name)
        for period, data, style in (("fitted", fitted, "o-"), ("tested", tested, "o--")):
            curve = [tracking_error(*data, portfolios[k]) for k in counts]
            errors.plot(counts, curve, style, color=colour, label=f"{name}, {period}")
            print(f"{name}, {period} weeks: tracking error {tracking_error(*data, weights):.4f}%")

    growth.axvspan(half, len(y), color="0.92", zorder=0, label="tested weeks")
    growth.set(title=f"{count} of {A.shape[1]} stocks", xlabel="week", ylabel="value of 1 invested")
    growth.legend()
    errors.set(title="Tracking error", xlabel="stocks held", ylabel="root mean square, % a week")
    errors.set(xticks=counts, ylim=(0, None))
    errors.legend()
    weights = chosen["dccdf"]
    held = np.argsort(weights)[-np.count_nonzero(weights) :]
    holdings.barh([str(stock + 1) for stock in held], 100 * weights[held])
    holdings.set(title="dccdf's portfolio", xlabel="weight, %", ylabel="stock")
    figure.savefig(arguments.output, dpi=120)
    print(f"Saved {arguments.output}")


if __name__ == "__main__":
    main()
