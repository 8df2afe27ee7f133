"""The law of J(x) for a random x."""

import math
from typing import Any

from scipy import stats

from dccdf.algorithms.options import check_count


def penalty_distribution(N: int, *, normal: bool = False) -> Any:
    """Return the law of J(x) when the N magnitudes |xⱼ| are independent draws from F itself.

    Each F(|xⱼ|) is then uniform on [0, 1], so their sum has the Irwin–Hall law, with mean N/2 and
    variance N/12 (Proposition 1). F must be a continuous CDF, which rules out `L0` and the
    unbounded baselines.

    Parameters
    ----------
    N : int
        The length of x.
    normal : bool
        Whether to return the normal limit. The exact law costs about N² operations a value.

    Returns
    -------
    frozen SciPy distribution

    Examples
    --------
    >>> round(float(penalty_distribution(3).cdf(1)), 6)  # the volume of a simplex, 1/3!
    0.166667
    >>> float(penalty_distribution(48, normal=True).std())
    2.0
    """
    N = check_count(N, "N", 1)
    return stats.norm(N / 2, math.sqrt(N / 12)) if normal else stats.irwinhall(N)
