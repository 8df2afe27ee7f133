"""Find the ends of the grid of lam, for a path of loss + lam·J.

The *top* is where the sparsest solution begins to change, and the *bottom* is where new entries
only fit noise. Both are found by solving, because under constraints no formula gives them: on the
simplex the sparsest point is a vertex, and ℓ1 is constant.

An entry of size t lowers the loss by about ½·curvature·t², and costs lam·F(t). The *threshold* of a
lam is the t at which these are equal, so that larger entries enter the support.

The loss is nonnegative, so losses are compared by their ratio. A *rough* solution, or *probe*, has
a loose tolerance and is not checked, which is enough to see its support. A *warm* solve begins at
another lam's solution, and a *cold* one from nothing. f = F′ is the penalty's slope.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dccdf.algorithms.options import check_amount, check_count
from dccdf.algorithms.outcome import Outcome
from dccdf.algorithms.regularization_path import RegularizationPath
from dccdf.problem.form import Point
from dccdf.tolerances import PRECISION

#: The bottom's threshold over the top's, in the default grid. For ℓ1, lam falls as much.
DEFAULT_THRESHOLD_RATIO = 1e-3
#: The search for the grid's largest lam begins at BRACKET_FACTOR times an estimate of it, and
#: divides lam by BRACKET_FACTOR until the solution changes.
BRACKET_FACTOR = 10.0
#: The most divisions of lam. A solution that is still the same is taken not to depend on lam.
MAX_BRACKET_STEPS = 12
#: Geometric bisections of the bracket, which find the top to within 2%.
BISECTIONS = 7
#: A solution differs from the sparsest one if the ratio of their losses is below
#: 1 − MIN_LOSS_DECREASE. Probes are too rough to resolve less.
MIN_LOSS_DECREASE = 1e-2
#: The least ratio of one lam to the next, and of their thresholds, in the search for the grid's
#: smallest lam.
MIN_STEP_FACTOR = 1.5
#: The lowest threshold, in standard errors of an entry. It leaves room for correlated entries.
MIN_THRESHOLD_IN_ERRORS = 0.03


class RoughSolution(NamedTuple):
    """A rough solution on the way from the top to the bottom."""

    lam: float
    point: Point
    nonzeros: int
    #: Whether the threshold is below the largest entry that pure noise is expected to give.
    admits_noise: bool
    #: Whether the loss fell by more than it would have if the new entries only fitted noise.
    is_significant: bool


def check_grid(count: int, min_ratio: float | None) -> None:
    """Check what the caller asks of an automatic grid."""
    check_count(count, "The length of the grid", 1)
    if min_ratio is not None and not 0 < check_amount(min_ratio, "min_ratio") < 1:
        raise ValueError(f"min_ratio must lie between 0 and 1, not {min_ratio}.")


def top_of(path: RegularizationPath, *, cold: bool) -> float:
    """Return about the least lam whose solution is still the sparsest one.

    A cold start may find entries that a warm one misses. With `cold`, lam is doubled until a cold
    solve adds none either.
    """
    term = path.term
    if not term.weights.any():
        return 1.0
    cheapest_entry = term.weights[term.weights > 0].min() * (term.penalty.cdf(term.size) or 1.0)
    prohibitive = BRACKET_FACTOR * (path.model.form.loss_size or 1.0) / cheapest_entry
    sparsest = _rough_solution(path, prohibitive, None)
    if sparsest is None:
        return prohibitive

    def has_more_nonzeros(point: Point | None) -> bool:
        if point is None:
            return False
        has_grown = np.count_nonzero(point.magnitudes[0]) > np.count_nonzero(sparsest.magnitudes[0])
        return bool(has_grown and term.penalty.pdf(0.0) > 0)  # if f(0) = 0, zeros are accidents

    def changes_at(lam: float) -> bool:
        point = _rough_solution(path, lam, sparsest) or sparsest
        return has_more_nonzeros(point) or point.loss < (1 - MIN_LOSS_DECREASE) * sparsest.loss

    high = prohibitive
    for _ in range(MAX_BRACKET_STEPS):
        low = high / BRACKET_FACTOR
        if changes_at(low):
            break
        high = low
    else:
        return prohibitive
    for _ in range(BISECTIONS):
        middle = np.sqrt(low * high)
        if changes_at(middle):
            low = middle
        else:
            high = middle
    while cold and high < prohibitive and has_more_nonzeros(_point_of(path.cold(high))):
        high *= 2
    return float(high)


def usual_bottom(path: RegularizationPath, top: float) -> float:
    """Return the lam whose threshold is `DEFAULT_THRESHOLD_RATIO` times that of the top.

    The lam with the threshold t is proportional to t²/F(t). The result is at most that ratio times
    the top.
    """
    ratio = DEFAULT_THRESHOLD_RATIO
    if not path.term.weights.any():
        return ratio * top
    top_cost, bottom_cost = path.term.penalty.cdf(path.size_at(top) * np.array([1, ratio]))
    if not bottom_cost:
        return top * ratio
    return top * min(ratio**2 * top_cost / bottom_cost, ratio)


def bottom_of(path: RegularizationPath, top: float, rows: float) -> float:
    """Return the lam at which new entries only fit noise, or the nonzeros exceed `rows` / 2."""
    lam = DEFAULT_THRESHOLD_RATIO * top
    for solution in rough_path(path, top, rows):
        lam = solution.lam
        fits_noise = solution.admits_noise and not solution.is_significant
        if 2 * solution.nonzeros > rows or fits_noise:
            break
    return lam


def rough_path(path: RegularizationPath, top: float, rows: float) -> Iterator[RoughSolution]:
    """Yield rough solutions from the top down to far below the noise, or to rounding.

    The noise is estimated from the loss, which is a sum over `rows` observations.
    """
    if not path.term.weights.any():
        return
    previous = _rough_solution(path, top, None)
    if previous is None:
        return
    # The largest of N squared standard normals is about 2·log N.
    max_chi_square = 2 * np.log(max(path.term.weights.size, 2))
    top_loss = previous.loss
    lam = top
    threshold = path.size_at(top)
    previous_nonzeros = _count_nonzeros(path, previous, threshold)
    standard_error = 0.0
    while (
        previous.loss > PRECISION**2 * top_loss
        and threshold > MIN_THRESHOLD_IN_ERRORS * standard_error
    ):
        # No entry outside the support can gain more than the whole loss.
        largest_possible_entry = np.sqrt(2 * previous.loss / path.curvature)
        threshold = min(threshold / MIN_STEP_FACTOR, largest_possible_entry / MIN_STEP_FACTOR)
        lam = min(path.lam_at(threshold), lam / MIN_STEP_FACTOR)
        point = _rough_solution(path, lam, previous)
        if point is None or threshold < PRECISION * path.size_at(top):
            return

        nonzeros = _count_nonzeros(path, point, threshold)
        # The loss per degree of freedom is what an entry gains on average by fitting noise.
        noise_gain = point.loss / max(rows - nonzeros, 1)
        standard_error = np.sqrt(2 * noise_gain / path.curvature)
        n_new = max(nonzeros - previous_nonzeros, 1)
        yield RoughSolution(
            lam=lam,
            point=point,
            nonzeros=nonzeros,
            admits_noise=threshold**2 < max_chi_square * standard_error**2,
            is_significant=previous.loss - point.loss > max_chi_square * noise_gain * n_new,
        )
        previous = point
        previous_nonzeros = nonzeros


def _count_nonzeros(path: RegularizationPath, point: Point, threshold: float) -> int:
    """Count the nonzeros. If f(0) = 0 no entry is zero, so count those above the threshold."""
    cutoff = 0.0 if path.term.penalty.pdf(0.0) else threshold
    return int(np.count_nonzero(point.magnitudes[0] > cutoff))


def _rough_solution(path: RegularizationPath, lam: float, start: Point | None) -> Point | None:
    return _point_of(path.probe(lam, start))


def _point_of(outcome: Outcome) -> Point | None:
    """Return a solve's best point, if it has one. An error that ended the solve is raised."""
    if outcome.error is not None:
        raise outcome.error
    return None if outcome.best is None else outcome.best.point
