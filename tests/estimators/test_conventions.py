import pytest
from sklearn.utils.estimator_checks import check_estimator

import dccdf
from dccdf.estimators import CDFClassifier, CDFRegressor, CDFRegressorCV


# The checks make hundreds of fits, so two of the estimators get short searches.
@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [CDFRegressor(), CDFClassifier(alpha=0.02), CDFRegressorCV(dccdf.MCP(1), [1, 0.01], cv=2)],
    ids=lambda estimator: type(estimator).__name__,
)
def test_scikit_learns_checks(estimator):
    check_estimator(estimator, on_skip=None)
