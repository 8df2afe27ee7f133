import joblib
import numpy as np
import pytest

import dccdf
from dccdf.estimators import CDFRegressor
from tests.cases import planted


@pytest.mark.parametrize("J", [dccdf.GERF(2), dccdf.Rayleigh(), dccdf.from_cdf(np.tanh)], ids=repr)
def test_fitting_does_not_change_the_penalty(J):
    before = joblib.hash(J)
    CDFRegressor(J, 0.1).fit(*planted(0)[::2])
    assert joblib.hash(J) == before
