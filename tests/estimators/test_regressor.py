import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize, nnls
from scipy.special import huber
from sklearn import exceptions
from sklearn.linear_model import Lasso, QuantileRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dccdf
from dccdf.estimators import CDFRegressor
from tests.cases import close, data_file

RNG = np.random.default_rng(0)
X = RNG.normal(size=(50, 8)) + 1
Y = 5 + 2 * X[:, 1] - X[:, 4] + 0.2 * RNG.normal(size=50)
WEIGHTS = RNG.uniform(size=50)


def same_model(ours, theirs, atol=1e-5):
    close(ours.coef_, theirs.coef_, atol)
    close(ours.intercept_, theirs.intercept_, atol)


@pytest.mark.parametrize("intercept", [True, False])
def test_l1_is_the_lasso(intercept):
    ours = CDFRegressor(dccdf.L1(), 0.1, fit_intercept=intercept).fit(X, Y, WEIGHTS)
    theirs = Lasso(0.1, fit_intercept=intercept, tol=1e-12).fit(X, Y, WEIGHTS)
    same_model(ours, theirs)
    assert ((ours.coef_ == 0) == (theirs.coef_ == 0)).all()


def test_large_sparse_input_is_the_lasso():
    rng = np.random.default_rng(1)
    S = sp.random_array((600, 500), density=0.02, rng=rng, format="csr")
    y = 3 + S[:, :3] @ [5, -5, 5] + 0.05 * rng.normal(size=600)
    same_model(CDFRegressor(dccdf.L1(), 2e-3).fit(S, y), Lasso(2e-3, tol=1e-12).fit(S, y))


def test_l1_quantile_is_the_quantile_regressor():
    ours = CDFRegressor(dccdf.L1(), 0.05, loss="quantile", quantile=0.7).fit(X, Y, WEIGHTS)
    same_model(ours, QuantileRegressor(quantile=0.7, alpha=0.05).fit(X, Y, WEIGHTS))


def test_huber_loss():
    def loss(b):
        return WEIGHTS @ huber(0.1, Y - X @ b[1:] - b[0])

    ours = CDFRegressor(dccdf.L1(), 0, loss="huber", delta=0.1).fit(X, Y, WEIGHTS)
    close([ours.intercept_, *ours.coef_], minimize(loss, np.zeros(9), tol=1e-9).x, 1e-4)


def test_mcp_matches_ncvreg():
    data = np.loadtxt(data_file("prostate.csv"), delimiter=",", skiprows=1)
    J, scaler = dccdf.MCP(0.016946422442224125, 3), StandardScaler()
    model = CDFRegressor(J, J.classic_weight).fit(scaler.fit_transform(data[:, 1:]), data[:, 0])
    expected = [0.569546, 0.614420, -0.020913, 0.097353, 0.752397, -0.104959, 0, 0.005324]
    close(model.coef_ / scaler.scale_, expected)


def test_default_is_least_squares_on_the_true_features_in_any_units():
    units = 10.0 ** np.arange(-4, 4)
    expected = np.linalg.lstsq(np.c_[np.ones(50), X[:, [1, 4]]], Y)[0]
    model = CDFRegressor().fit(X * units, 1e3 * Y)
    assert list(np.flatnonzero(model.coef_)) == [1, 4]
    close([model.intercept_, *(model.coef_ * units)[[1, 4]]], 1e3 * expected)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "quantile"])
def test_robust_defaults_ignore_outliers(loss):
    model = CDFRegressor(loss=loss).fit(X, Y + 100 * (np.arange(50) < 4))
    assert list(np.flatnonzero(model.coef_)) == [1, 4]
    close(model.coef_[[1, 4]], [2, -1], 0.2)


def test_constraints_are_on_the_coefficients_alone():
    model = CDFRegressor(alpha=0, constraints=lambda b: [b >= 0]).fit(X, Y - 50)
    close(model.coef_, nnls(X - X.mean(axis=0), Y - Y.mean())[0])
    model = CDFRegressor(alpha=0.01, loss="quantile", constraints=lambda b: cp.sum(b) == 3)
    close(model.fit(10 * X, Y).coef_.sum(), 3)


def test_feature_weights_rescale_the_lasso():
    weights = np.linspace(0.5, 4, 8)
    ours = CDFRegressor(dccdf.L1(), 0.02, feature_weights=weights).fit(X, Y)
    close(ours.coef_, Lasso(0.02, tol=1e-12).fit(X / weights, Y).coef_ / weights)


def test_constant_features_and_targets():
    assert CDFRegressor().fit(np.c_[X, np.full(50, 0.1)], Y).coef_[-1] == 0
    close(CDFRegressor(alpha=1).fit(np.ones((50, 2)), Y).intercept_, Y.mean())
    assert not CDFRegressor().fit(X, np.full(50, 0.1)).coef_.any()


def test_grid_search_in_a_pipeline_with_names():
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), CDFRegressor())
    penalties = [dccdf.MCP(0.2), dccdf.from_cdf(lambda t: np.tanh(t / 0.1))]
    grid = {"cdfregressor__alpha": [100, 0.05], "cdfregressor__penalty": penalties}
    model = GridSearchCV(pipeline, grid, cv=2).fit(frame, Y).best_estimator_[-1]
    assert list(model.feature_names_in_[model.coef_ != 0]) == ["b", "e"]


@pytest.mark.parametrize("category", [dccdf.ConvergenceWarning, exceptions.ConvergenceWarning])
def test_a_fit_that_stops_early_warns(category):
    with pytest.warns(category, match="max_iters"):
        CDFRegressor(dccdf.MCP(1), 0.1, max_iter=1).fit(X, Y)


@pytest.mark.parametrize(
    ("parameters", "error", "message"),
    [
        ({"constraints": lambda b: [b >= 1, b <= 0]}, ValueError, "infeasible"),
        ({"constraints": lambda b: [b >= 1, b <= 0], "alpha": 1}, ValueError, "infeasible"),
        ({"constraints": []}, TypeError, "function"),
        ({"alpha": -1}, ValueError, "alpha"),
        ({"penalty": "l1"}, TypeError, "Penalty"),
        ({"loss": "hinge"}, ValueError, "loss must be"),
        ({"quantile": 1}, ValueError, "quantile"),
        ({"delta": 0}, ValueError, "delta"),
        ({"feature_weights": [1, 2]}, ValueError, "shape"),
        ({"fit_intercept": "no"}, TypeError, "fit_intercept"),
        ({"options": {"restart": 1}}, TypeError, "restarts"),
    ],
)
def test_bad_parameters(parameters, error, message):
    with pytest.raises(error, match=message):
        CDFRegressor(**parameters).fit(X, Y)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((pd.DataFrame(X), pd.Series(Y)[::-1]), "indexes of X's rows and y disagree"),
        ((pd.DataFrame(X), Y, pd.Series(WEIGHTS)[::-1]), "sample_weight disagree"),
        ((np.ma.masked_greater(X, 2), Y), "X has masked"),
        ((X, np.ma.masked_greater(Y, 7)), "y has masked"),
        ((X, Y, -WEIGHTS), "nonnegative"),
    ],
)
def test_ambiguous_data(data, message):
    with pytest.raises(ValueError, match=message):
        CDFRegressor().fit(*data)


@pytest.mark.slow
def test_missing_scikit_learn_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import dccdf.estimators"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "'sklearn' extra" in run.stderr


def test_coefficients_of_unlike_size_are_all_found():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 10))
    y = features[:, :3] @ [1000, 1, 1] + 0.01 * rng.normal(size=200)
    assert np.flatnonzero(CDFRegressor().fit(features, y).coef_).tolist() == [0, 1, 2]


def test_a_ridge_with_a_count_is_ridge_regression_on_the_support():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(40, 8))
    y = features[:, :2] @ [3, -2] + 0.1 * rng.normal(size=40)
    model = CDFRegressor(alpha=0.2, ridge=0.5).fit(features, y)
    close(model.coef_, [*Ridge(40 * 0.5).fit(features[:, :2], y).coef_, *6 * [0]])
