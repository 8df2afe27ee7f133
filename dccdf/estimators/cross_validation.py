"""`CDFRegressorCV`: choose alpha and the penalty by cross-validation."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.model_selection import check_cv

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

#: The default candidates' scales, as multiples of the coefficient with which one typical feature
#: would span y: from nearly the lasso to nearly a count.
SCALES = (10.0, 1.0, 0.1)


class CDFRegressorCV(RegressorMixin, LinearModel):
    """`CDFRegressor`, with the alpha and the penalty that have the least held-out loss.

    Each fold follows a warm-started path for each penalty. The final fit follows the best
    penalty's path on all the data, down to the best alpha.

    Parameters
    ----------
    penalty : Penalty or list of Penalty, optional
        The candidates, such as ``[Weibull(k, s) for k in (0.5, 1) for s in (0.1, 1)]``. The
        default is `Exponential` at three scales taken from the data.
    alphas : int or array_like
        The length of an automatic grid for each penalty, or one grid for all.
    min_ratio : float, optional
        An automatic grid's last alpha over its first, as in `dccdf.path`.
    cv : int, splitter or iterable, optional
        As in scikit-learn. The default is five folds, not shuffled.
    n_jobs : int, optional
        How many paths run at once, through joblib. The result does not depend on it.
    verbose : bool
        Whether to show a progress bar.
    loss, delta, quantile, constraints, feature_weights, fit_intercept, max_iter, tol, options
        As for `CDFRegressor`.

    Attributes
    ----------
    penalty_ : Penalty
    alpha_ : float
    coef_, intercept_, n_iter_, n_features_in_, feature_names_in_
        Of the final fit, as in `CDFRegressor`.
    penalties_ : list of Penalty
        The candidates.
    alphas_ : ndarray of shape (n_penalties, n_alphas)
        Each candidate's grid, decreasing.
    loss_path_ : ndarray of shape (n_penalties, n_alphas, n_folds)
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
    ) -> None:
        self.penalty, self.alphas, self.min_ratio = penalty, alphas, min_ratio
        self.cv, self.n_jobs, self.verbose = cv, n_jobs, verbose
        self.loss, self.delta, self.quantile = loss, delta, quantile
        self.constraints, self.feature_weights = constraints, feature_weights
        self.fit_intercept = fit_intercept
        self.max_iter, self.tol, self.options = max_iter, tol, options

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
        penalties = self._penalties(base)
        grids = np.array([self._grid(replace(base, penalty=J)) for J in penalties])

        task = partial(_held_out, replace(base, sample=sample))
        items = list(product(zip(penalties, grids, strict=True), splits))
        outputs = list(run_tasks(task, items, self.n_jobs, "folds" if self.verbose else None))
        losses, faults = _tabulated(outputs, penalties, grids.shape[1])
        which, last = _best(losses, outputs)

        fits = list(replace(base, penalty=penalties[which]).along(grids[which, : last + 1]))
        self.penalties_, self.alphas_, self.loss_path_ = penalties, grids, losses
        self.penalty_, self.n_iter_ = penalties[which], sum(fit.n_iter for fit in fits)
        self.alpha_, self.coef_, self.intercept_, _, failure = fits[-1]
        if faults:
            warn(f"{len(faults)} of {len(items)} paths failed or fell short. First, {faults[0]}")
        if failure:
            warn(f"The final fit fell short: {failure}")
        return self

    def predict(self, X: Any) -> Array:
        """Return ``X·coef_ + intercept_``."""
        return self._linear(X)

    def _penalties(self, base: Problem) -> list[Penalty]:
        if self.penalty is None:
            span = base.loss.spread(base.sample) / base.design.size
            return [Exponential(scale * span) for scale in SCALES]
        given = self.penalty if isinstance(self.penalty, list | tuple) else [self.penalty]
        if not given:
            raise ValueError("penalty must hold at least one candidate.")
        return [checked_penalty(penalty) for penalty in given]

    def _grid(self, problem: Problem) -> Array:
        if isinstance(self.alphas, numbers.Integral):
            return problem.grid(int(self.alphas), self.min_ratio)
        return np.sort(checked_grid(self.alphas, "alphas"))[::-1]


def _held_out(whole: Problem, item: Any) -> tuple[list[Any], str]:
    """Return one fold's loss along one penalty's path, and why a solve fell short, if one did."""
    (penalty, alphas), (train, test) = item
    held = whole.sample.rows(test)
    fits = list(replace(whole, sample=whole.sample.rows(train), penalty=penalty).along(alphas))
    losses = [held.shares @ whole.loss(held.y, held.X @ f.coef + f.intercept) for f in fits]
    return losses, next((fit.failure for fit in fits if fit.failure), "")


def _tabulated(outputs: list[Any], penalties: list[Penalty], count: int) -> tuple[Array, list[str]]:
    """Return the losses by penalty, alpha and fold, and what went wrong."""
    folds = len(outputs) // len(penalties)
    losses, faults = np.full((len(penalties), count, folds), np.nan), []
    for (which, fold), output in zip(np.ndindex(len(penalties), folds), outputs, strict=True):
        failed = isinstance(output, Exception)
        losses[which, :, fold], fault = (np.nan, repr(output)) if failed else output
        if fault:
            faults.append(f"fold {fold} of {penalties[which]}: {fault}")
    return losses, faults


def _best(losses: Array, outputs: list[Any]) -> tuple[int, int]:
    """Return the best penalty and alpha, on the folds that every surviving penalty completed."""
    done = ~np.isnan(losses[:, 0])
    shared = done[done.any(axis=1)].all(axis=0) & done.any()
    if not shared.any():
        error = next(output for output in outputs if isinstance(output, Exception))
        error.add_note("No fold was completed for every penalty. This is the first failure.")
        raise error
    means = losses[:, :, shared].mean(axis=2)
    which, last = np.unravel_index(np.nanargmin(means), means.shape)
    return int(which), int(last)
