import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.datasets import load_iris

import dccdf
from dccdf.estimators import CDFClassifier
from tests.cases import close

RNG = np.random.default_rng(0)
X = RNG.normal(size=(150, 6))
Y = 1 + 3 * X[:, 1] - 2 * X[:, 4] > RNG.logistic(size=150)
WEIGHTS = RNG.uniform(size=150)


def l1_logistic(alpha, negative=None):
    """Minimise over the intercept and the positive and negative parts, the last up to a bound."""

    def objective(v):
        margins = (2 * Y - 1) * (v[0] + X @ (v[1:7] - v[7:]))
        return np.average(np.logaddexp(0, -margins), weights=WEIGHTS) + alpha * v[1:].sum()

    bounds = [(None, None)] + 6 * [(0, None)] + 6 * [(0, negative)]
    v = minimize(objective, np.zeros(13), bounds=bounds, tol=1e-14).x
    return v[0], v[1:7] - v[7:]


@pytest.mark.parametrize(
    ("parameters", "negative"),
    [
        ({}, None),
        ({"options": {"solver": "CLARABEL"}}, None),
        ({"constraints": lambda b: b >= 0}, 0),
    ],
)
def test_l1_is_the_convex_optimum(parameters, negative):
    model = CDFClassifier(dccdf.L1(), 0.03, **parameters).fit(sp.csr_array(X), Y, WEIGHTS)
    intercept, coef = l1_logistic(0.03, negative)
    close(model.coef_, [coef], 1e-4)
    close(model.intercept_, [intercept], 1e-4)
    assert ((model.coef_ == 0) == (coef == 0)).all()
    close(model.predict_proba(X)[:, 1], expit(X @ coef + intercept), 1e-4)


@pytest.mark.parametrize("penalty", [dccdf.L0(), dccdf.MCP(0.2)], ids=repr)
def test_flat_penalty_gives_maximum_likelihood_on_the_true_features(penalty):
    model = CDFClassifier(penalty, 0.03).fit(X, Y)
    assert list(np.flatnonzero(model.coef_)) == [1, 4]
    close((model.predict_proba(X)[:, 1] - Y) @ np.c_[np.ones(150), X[:, [1, 4]]], 0)


@pytest.mark.slow
def test_default_selects_in_any_units():
    model = CDFClassifier().fit(X * 10.0 ** np.arange(-3, 3), Y)
    assert list(np.flatnonzero(model.coef_)) == [1, 4]


def test_each_class_is_fitted_against_the_rest():
    flowers, kinds = load_iris(return_X_y=True)
    model = CDFClassifier(alpha=0.01).fit(flowers, np.array(list("abc"))[kinds])
    close(model.coef_[2:], CDFClassifier(alpha=0.01).fit(flowers, kinds == 2).coef_)
    odds = expit(model.decision_function(flowers))
    close(model.predict_proba(flowers), odds / odds.sum(axis=1, keepdims=True))
    assert list(model.predict(flowers[[0, 60, 140]])) == ["a", "b", "c"]


def test_separation_warns_only_under_a_bounded_penalty():
    assert CDFClassifier(alpha=0.02).fit(X, X[:, 0] > 0).score(X, X[:, 0] > 0) > 0.95
    with pytest.warns(dccdf.ConvergenceWarning, match="separated"):
        model = CDFClassifier(dccdf.MCP(0.3), 0.02).fit(X, X[:, 0] > 0)
    assert model.score(X, X[:, 0] > 0) == 1


def test_one_class_is_refused():
    with pytest.raises(ValueError, match="one class"):
        CDFClassifier().fit(X, Y, sample_weight=Y)
