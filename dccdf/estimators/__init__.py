"""scikit-learn estimators. Each minimises a mean loss plus alpha·J(coef)."""

from dccdf.extras import require
from dccdf.pickling.public_paths import publish

require("sklearn", "sklearn")

from dccdf.estimators.classifier import CDFClassifier  # noqa: E402
from dccdf.estimators.cross_validation import CDFRegressorCV  # noqa: E402
from dccdf.estimators.regressor import CDFRegressor  # noqa: E402

__all__ = ["CDFClassifier", "CDFRegressor", "CDFRegressorCV"]
publish(__name__)
