import joblib
import numpy as np
import pytest
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV

import dccdf
from dccdf.estimators import CDFRegressor
from tests.cases import close, planted


@pytest.mark.parametrize("J", [dccdf.GERF(2), dccdf.Rayleigh(), dccdf.from_cdf(np.tanh)], ids=repr)
def test_fitting_does_not_change_the_penalty(J):
    before = joblib.hash(J)
    CDFRegressor(J, 0.1).fit(*planted(0)[::2])
    assert joblib.hash(J) == before


def test_a_grid_over_the_penaltys_parameters():
    A, _, y = planted(0, 60, 20, 3)
    model = CDFRegressor(dccdf.Exponential(), 0.1)
    search = GridSearchCV(model, {"penalty__scale": [1e3, 0.1]}, cv=2).fit(A, y)
    assert search.best_estimator_.penalty == dccdf.Exponential(
        search.best_params_["penalty__scale"]
    )
    with pytest.raises(ValueError, match="does not take"):
        model.set_params(penalty__shape=2)


def test_matlab_style_data():
    A, _, y = planted(0)
    model = CDFRegressor(dccdf.L0(), 1e-3)
    expected = model.fit(A, y).predict(A)
    close(
        model.fit(A.view(np.matrix), y[None].view(np.matrix)).predict(A.view(np.matrix)), expected
    )


def test_an_interrupted_fit_keeps_its_best_point():
    def stop(iterate):
        raise KeyboardInterrupt

    A, _, y = planted(0)
    with pytest.raises(KeyboardInterrupt) as raised:
        CDFRegressor(dccdf.L1(), 0.1, options={"callback": stop}).fit(A, y)
    close(raised.value.result.x, Lasso(0.1, tol=1e-10).fit(A, y).coef_, 1e-4)
