"""`CDFRegressorCV`: choose alpha and the penalty by cross-validation."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.model_selection import check_cv

from dccdf.algorithms.grid import check_grid
from dccdf.algorithms.options import Options
from dccdf.estimators.base import LinearModel, warn
from dccdf.estimators.losses import regression_loss
from dccdf.estimators.problem import N_ALPHAS, Problem
from dccdf.inputs import check_labels
from dccdf.numerics import Array
from dccdf.parallel import run_tasks
from dccdf.penalties import L1, Exponential, Penalty
from dccdf.recovery.path import checked_grid
from dccdf.recovery.problem import Constraints, checked_penalty

#: The default candidates: nearly a count, for a few clear effects, and a narrow penalty with a
#: ridge, for weak or correlated ones. A scale is a multiple of the coefficient with which one
#: typical feature would span y, and a ridge is one of that feature's curvature.
CANDIDATES = ((0.03, 0.0), (0.08, 0.3))
#: The grid's end is sought on the first folds, which together hold out PILOT_ROWS rows.
PILOT_ROWS = 100
#: It is where the held-out loss has risen by RISEN times its least value.
RISEN = 0.05
#: Or else it is where the features that are selected number SATURATED times the rows.
SATURATED = 0.75
#: The factor on that number with a ridge, under which more features can still be estimated.
WITH_RIDGE = 2.5
RULES = ("min", "1se", "sparse")
#: Under "sparse", each feature has to lower the held-out loss by the first share over the number of
#: rows, a fifth of AIC's charge, or by the second if that is less. In simulations that removes most
#: of the false features at the flat bottom of the curve, for 0.3% of the test error.
CHARGE, MOST_CHARGE = 0.4, 1e-3


class CDFRegressorCV(RegressorMixin, LinearModel):
    """`CDFRegressor`, with the alpha and the penalty that have the least held-out loss.

    Each fold follows a path for each candidate, which is a penalty with a ridge. The final fit
    follows the chosen one's path on all the data, and is no worse than a cold solve at its alpha.

    Parameters
    ----------
    penalty : Penalty or list of Penalty, optional
        Such as ``[Weibull(k, s) for k in (0.5, 1) for s in (0.1, 1)]``. The default is a narrow
        `Exponential`, and a wider one with a ridge. Their sizes are taken from the data.
    alphas : int or array_like
        The length of an automatic grid for each penalty, or one grid for all.
    min_ratio : float, optional
        An automatic grid's last alpha over its first. By default the grid ends where more
        features have begun to raise the held-out loss.
    cv : int, splitter or iterable, optional
        As in scikit-learn. The default is five folds, not shuffled.
    n_jobs : int, optional
        How many paths run at once, through joblib. The result does not depend on it.
    verbose : bool
        Whether to show a progress bar.
    loss, delta, quantile, constraints, feature_weights, fit_intercept, max_iter, tol, options
        As for `CDFRegressor`.
    ridge : float or list of float, optional
        Values of `CDFRegressor`'s ridge, each of which is tried with each penalty. Penalties
        that you give have none by default.
    rule : {"min", "1se", "sparse"}, optional
        Choose the least held-out loss; the fewest features within one standard error of it; or
        the least after a charge for each feature, of 0.1% or 40%/n_samples if that is less. The
        default is "sparse" for the default penalties, and "min" for those that you give.

    Attributes
    ----------
    penalty_ : Penalty
    alpha_, ridge_ : float
    coef_, intercept_, n_iter_, n_features_in_, feature_names_in_
        Of the final fit, as in `CDFRegressor`.
    penalties_ : list of Penalty
    ridges_ : ndarray of shape (n_candidates,)
        Each candidate's penalty and ridge.
    alphas_ : ndarray of shape (n_candidates, n_alphas)
        Each candidate's grid, decreasing.
    loss_path_ : ndarray of shape (n_candidates, n_alphas, n_folds)
        The mean held-out loss. It is NaN where a fold failed; the fit then warns, and compares
        the candidates on the other folds.

    Examples
    --------
    >>> from dccdf import MCP
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(60, 20))
    >>> y = 2 * X[:, 3] - X[:, 7] + 0.1 * rng.normal(size=60)
    >>> model = CDFRegressorCV([MCP(0.1), MCP(1)]).fit(X, y)
    >>> model.coef_[[3, 7]].round(1), model.loss_path_.shape
    (array([ 2., -1.]), (2, 30, 5))
    """

    def __init__(
        self,
        penalty: Penalty | Sequence[Penalty] | None = None,
        alphas: Any = N_ALPHAS,
        *,
        min_ratio: float | None = None,
        cv: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        loss: str = "squared",
        delta: float = 1.0,
        quantile: float = 0.5,
        constraints: Constraints | None = None,
        feature_weights: Any = None,
        fit_intercept: bool = True,
        max_iter: int = Options.max_iters,
        tol: float = Options.tol,
        options: Mapping[str, Any] | None = None,
        ridge: Any = None,
        rule: str | None = None,
    ) -> None:
        self.penalty, self.alphas, self.min_ratio = penalty, alphas, min_ratio
        self.ridge, self.rule = ridge, rule
        self.cv, self.n_jobs, self.verbose = cv, n_jobs, verbose
        self.loss, self.delta, self.quantile = loss, delta, quantile
        self.constraints, self.feature_weights = constraints, feature_weights
        self.fit_intercept = fit_intercept
        self.max_iter, self.tol, self.options = max_iter, tol, options

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A model that was fitted before ridges were offered has none."""
        if "penalties_" in state:
            state = {"ridge_": 0.0, "ridges_": np.zeros(len(state["penalties_"])), **state}
        super().__setstate__(state)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose and fit the model. `groups` is for a splitter that needs it."""
        Options(n_jobs=self.n_jobs, verbose=self.verbose)  # checks them
        loss = regression_loss(self.loss, self.delta, self.quantile)
        check_labels(X, "index", groups, "X's rows and groups")
        sample, weights = self._sample(X, y, sample_weight, numeric=True)
        splits = list(check_cv(self.cv).split(sample.X, sample.y, groups))
        if not splits:
            raise ValueError("cv gave no folds.")
        base = self._problem(sample, weights, loss, L1())
        rule = ("sparse" if self.penalty is None else "min") if self.rule is None else self.rule
        if not isinstance(rule, str) or rule not in RULES:
            raise ValueError(f"rule must be one of {RULES}, not {rule!r}.")
        candidates = [replace(base, penalty=J, ridge=ridge) for J, ridge in self._candidates(base)]
        wholes = [replace(candidate, sample=sample) for candidate in candidates]
        grids = np.array(
            [self._grid(*pair, splits) for pair in zip(candidates, wholes, strict=True)]
        )

        task = partial(_held_out, rough=self.penalty is None)
        items = list(product(zip(wholes, grids, strict=True), splits))
        outputs = list(run_tasks(task, items, self.n_jobs, "folds" if self.verbose else None))
        losses, counts, faults = _tabulated(outputs, candidates, grids.shape[1])
        which, last, error = _chosen(losses, counts, outputs, rule, sample.count)

        self.penalties_ = [candidate.penalty for candidate in candidates]
        self.ridges_ = np.array([candidate.ridge for candidate in candidates])
        self.alphas_, self.loss_path_ = grids, losses
        self.penalty_, self.ridge_ = self.penalties_[which], candidates[which].ridge
        fit = candidates[which].down_to(grids[which], last, error)
        self.alpha_, self.coef_, self.intercept_, self.n_iter_, failure = fit
        if faults:
            warn(f"{len(faults)} of {len(items)} paths failed or fell short. First, {faults[0]}")
        if failure:
            warn(f"The final fit fell short: {failure}")
        return self

    def predict(self, X: Any) -> Array:
        """Return ``X·coef_ + intercept_``."""
        return self._linear(X)

    def _candidates(self, base: Problem) -> list[tuple[Penalty, float]]:
        """Return each penalty with each ridge, or else the default pairs."""
        if self.penalty is None:
            span = base.loss.spread(base.sample) / base.design.size
            curvature = base.loss.curvature(base.sample) * base.design.size**2
            pairs: Any = [(Exponential(s * span), r * curvature) for s, r in CANDIDATES]
        else:
            given = self.penalty if isinstance(self.penalty, list | tuple) else [self.penalty]
            pairs = [(checked_penalty(penalty), 0.0) for penalty in given]
        if not pairs:
            raise ValueError("penalty must hold at least one candidate.")
        if self.ridge is None:
            return pairs
        ridges = checked_grid(np.atleast_1d(self.ridge), "ridge").tolist()
        return [(penalty, ridge) for penalty, _ in pairs for ridge in ridges]

    def _grid(self, candidate: Problem, whole: Problem, splits: list[Any]) -> Array:
        if not isinstance(self.alphas, numbers.Integral):
            return np.sort(checked_grid(self.alphas, "alphas"))[::-1]
        check_grid(int(self.alphas), self.min_ratio)
        top = candidate.top()
        bottom = top * self.min_ratio if self.min_ratio else _bottom(whole, top, splits)
        return np.geomspace(top, bottom or candidate.usual_bottom(top), int(self.alphas))


def _fold(whole: Problem, split: Any) -> tuple[Problem, Callable[[Array, float], float]]:
    """Return the problem on the training rows, and what gives a fit's loss on the others."""
    train, held = (whole.sample.rows(rows) for rows in split)

    def loss(coef: Array, intercept: float) -> float:
        return float(held.shares @ whole.loss(held.y, held.X @ coef + intercept))

    return replace(whole, sample=train), loss


def _bottom(whole: Problem, top: float, splits: list[Any]) -> float | None:
    """Return the least alpha down to which more features help in one of the first folds."""
    bottoms, rows = [], 0
    for split in splits:
        # A fold that cannot be fitted is reported once its path fails too.
        with suppress(ValueError):
            (problem, loss), least = _fold(whole, split), np.inf
            most = problem.rows * SATURATED * (WITH_RIDGE if whole.ridge else 1)
            for solution, coef, intercept in problem.rough_path(top):
                bottoms.append(solution.lam)
                least = min(least, held := loss(coef, intercept))
                is_overfitted = solution.admits_noise and held > (1 + RISEN) * least
                if solution.nonzeros > most or is_overfitted:
                    break
            if (rows := rows + whole.sample.y[split[1]].size) >= PILOT_ROWS:
                break
    return min(bottoms, default=None)


def _held_out(item: Any, *, rough: bool) -> tuple[list[float], list[int], str]:
    """Return one fold's losses and counts of features along a path, and why a solve fell short."""
    (whole, alphas), split = item
    problem, loss = _fold(whole, split)
    fits = list(problem.along(alphas, rough=rough))
    losses = [loss(fit.coef, fit.intercept) for fit in fits]
    counts = [int(np.count_nonzero(fit.coef)) for fit in fits]
    return losses, counts, next((fit.failure for fit in fits if fit.failure), "")


def _tabulated(
    outputs: list[Any], candidates: list[Problem], count: int
) -> tuple[Array, Array, list[str]]:
    """Return the losses and the counts by candidate, alpha and fold, and what went wrong."""
    shape = len(candidates), len(outputs) // len(candidates)
    (losses, counts), faults = np.full((2, shape[0], count, shape[1]), np.nan), []
    for (which, fold), output in zip(np.ndindex(shape), outputs, strict=True):
        output = (np.nan, np.nan, repr(output)) if isinstance(output, Exception) else output
        losses[which, :, fold], counts[which, :, fold], fault = output
        if fault:
            faults.append(f"fold {fold} of {candidates[which].penalty}: {fault}")
    return losses, counts, faults


def _chosen(
    losses: Array, counts: Array, outputs: list[Any], rule: str, rows: float
) -> tuple[int, int, float]:
    """Return the candidate, the alpha, and the standard error of the least held-out loss.

    Only the folds that every surviving candidate completed are used.
    """
    done = ~np.isnan(losses[:, 0])
    shared = done[done.any(axis=1)].all(axis=0) & done.any()
    if not shared.any():
        error = next(output for output in outputs if isinstance(output, Exception))
        error.add_note("No fold was completed for every penalty. This is the first failure.")
        raise error
    means, sizes = (values[:, :, shared].mean(axis=2) for values in (losses, counts))
    charge = min(CHARGE / rows, MOST_CHARGE) * (rule == "sparse")
    which, last = np.unravel_index(np.nanargmin(means * (1 + charge) ** sizes), means.shape)
    spread = losses[which, last, shared].std() / np.sqrt(max(shared.sum() - 1, 1))
    if rule == "1se":
        limit = means[which, last] + spread
        firsts = [
            (i, np.argmax(means[i] <= limit)) for i in np.flatnonzero((means <= limit).any(1))
        ]
        which, last = min(firsts, key=lambda place: (sizes[place], means[place]))
    return int(which), int(last), float(spread)
