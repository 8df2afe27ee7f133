import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, Lasso, LassoCV, LinearRegression, QuantileRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GroupKFold, KFold, cross_val_score

import dccdf
from dccdf.estimators import CDFRegressorCV
from tests.cases import close

RNG = np.random.default_rng(0)
X = RNG.normal(size=(45, 20))
Y = 5 + 2 * X[:, 1] - X[:, 4] + 0.2 * RNG.normal(size=45)
ALPHAS = [0.01, 1, 0.001, 0.1, 0.03]
FOLDS = list(KFold(3).split(X))


def test_l1_is_lasso_cv():
    weights = np.random.default_rng(1).uniform(size=45)
    ours = CDFRegressorCV(dccdf.L1(), ALPHAS).fit(X, Y, weights)
    theirs = LassoCV(alphas=ALPHAS, tol=1e-12, max_iter=100_000).fit(X, Y, sample_weight=weights)
    close(2 * ours.loss_path_[0], theirs.mse_path_)
    assert ours.alpha_ == theirs.alpha_
    close(ours.predict(X), theirs.predict(X))


def test_folds_are_scored_by_the_models_loss():
    train, test = FOLDS[0]
    ours = CDFRegressorCV(dccdf.L1(), [0.05], cv=FOLDS[:1], loss="quantile", quantile=0.75)
    theirs = QuantileRegressor(quantile=0.75, alpha=0.05).fit(X[train], Y[train])
    expected = mean_pinball_loss(Y[test], theirs.predict(X[test]), alpha=0.75)
    close(ours.fit(X, Y).loss_path_.item(), expected)


def test_the_unbiased_penalty_wins_with_the_loss_of_the_true_features():
    cv, groups = GroupKFold(3), np.arange(45) // 5
    model = CDFRegressorCV([dccdf.L1(), dccdf.MCP(0.2)], [3, 0.1], cv=cv).fit(X, Y, groups=groups)
    scores = cross_val_score(
        LinearRegression(), X[:, [1, 4]], Y, groups=groups, cv=cv, scoring="neg_mean_squared_error"
    )
    close(model.loss_path_[1, 1], -scores / 2)
    assert model.penalty_ == dccdf.MCP(0.2)
    assert list(np.flatnonzero(model.coef_)) == [1, 4]


@pytest.mark.slow
def test_default_does_not_depend_on_the_units():
    first = CDFRegressorCV(alphas=8, cv=3).fit(X, Y)
    close(first.coef_[[1, 4]], [2, -1], 0.1)
    close(CDFRegressorCV(alphas=8, cv=3).fit(X / 1e3, 1e2 * Y).coef_ / 1e5, first.coef_, 1e-3)


def test_ridges_are_tuned_as_in_the_elastic_net():
    ridges = [0.0, 0.05, 2.0]
    model = CDFRegressorCV(dccdf.L1(), [0.1], cv=FOLDS, ridge=ridges).fit(X, Y)
    nets = [ElasticNet(alpha=0.1 + r, l1_ratio=0.1 / (0.1 + r), tol=1e-12) for r in ridges]
    scores = [
        cross_val_score(net, X, Y, cv=FOLDS, scoring="neg_mean_squared_error") for net in nets
    ]
    close(2 * model.loss_path_[:, 0], -np.array(scores))
    assert model.ridges_.tolist() == ridges
    best = np.mean(scores, axis=1).argmax()
    assert model.ridge_ == ridges[best]
    close(model.coef_, nets[best].fit(X, Y).coef_)


def test_the_one_standard_error_rule():
    alphas = np.geomspace(1, 0.003, 20)
    errors = LassoCV(alphas=alphas, tol=1e-10).fit(X, Y).mse_path_
    means, best = errors.mean(axis=1), errors.mean(axis=1).argmin()
    expected = alphas[means <= means[best] + errors[best].std(ddof=1) / np.sqrt(5)].max()
    assert expected > alphas[best]
    assert CDFRegressorCV(dccdf.L1(), alphas, rule="1se").fit(X, Y).alpha_ == expected


@pytest.mark.slow
def test_the_sparse_rule_charges_each_feature():
    rng, alphas = np.random.default_rng(0), np.geomspace(0.3, 0.05, 40)
    A = rng.normal(size=(100, 60))
    y = A[:, :4].sum(axis=1) + rng.normal(size=100)
    fits = [[(Lasso(a, tol=1e-10).fit(A[i], y[i]), j) for i, j in KFold().split(A)] for a in alphas]
    errors = np.mean([[np.mean((f.predict(A[j]) - y[j]) ** 2) for f, j in row] for row in fits], 1)
    sizes = np.mean([[np.count_nonzero(f.coef_) for f, _ in row] for row in fits], axis=1)
    expected = alphas[np.argmin(errors * 1.001**sizes)]
    assert expected > alphas[errors.argmin()]
    assert CDFRegressorCV(dccdf.L1(), alphas, rule="sparse").fit(A, y).alpha_ == expected


@pytest.mark.slow
def test_the_grid_reaches_coefficients_of_unlike_size():
    y = 1e4 * X[:, 0] + X[:, 1] + X[:, 2] + 0.01 * np.random.default_rng(1).normal(size=45)
    close(CDFRegressorCV(dccdf.L0(), 12, cv=3).fit(X, y).coef_[:3], [1e4, 1, 1], 0.01)
    close(CDFRegressorCV(alphas=12, cv=3).fit(X, y).coef_[:3], [1e4, 1, 1], 0.01)


def test_a_failed_fold_is_reported_and_the_others_are_used():
    broken = (np.arange(0), np.arange(45))
    with pytest.warns(dccdf.ConvergenceWarning, match="1 of 4 paths.*fold 1 of L1"):
        model = CDFRegressorCV(dccdf.L1(), ALPHAS, cv=[FOLDS[0], broken, *FOLDS[1:]]).fit(X, Y)
    assert np.isnan(model.loss_path_[:, :, 1]).all()
    close(model.coef_, LassoCV(alphas=ALPHAS, cv=FOLDS, tol=1e-10).fit(X, Y).coef_)


@pytest.mark.parametrize(
    ("parameters", "error", "message"),
    [
        ({"constraints": lambda b: [b >= 1, b <= 0]}, ValueError, "infeasible"),
        ({"penalty": []}, ValueError, "at least one"),
        ({"alphas": [-1]}, ValueError, "nonnegative"),
        ({"alphas": 0}, ValueError, "at least 1"),
        ({"ridge": [-1]}, ValueError, "ridge must hold"),
        ({"rule": "one"}, ValueError, "rule must be one of"),
        ({"cv": []}, ValueError, "no folds"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
    ],
)
def test_bad_parameters(parameters, error, message):
    with pytest.raises(error, match=message):
        CDFRegressorCV(**{"penalty": dccdf.L1(), "alphas": 2, "cv": 2} | parameters).fit(X, Y)


def test_only_verbose_prints(capsys):
    CDFRegressorCV(dccdf.L1(), ALPHAS).fit(X, Y)
    assert capsys.readouterr() == ("", "")
    CDFRegressorCV(dccdf.L1(), ALPHAS, verbose=True).fit(X, Y)
    assert "5/5" in capsys.readouterr().err
