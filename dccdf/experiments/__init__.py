"""Random recovery problems, and sweeps that measure how often a method solves them."""

from dccdf.experiments.problems import Instance, correlated, gaussian, oversampled_dct
from dccdf.experiments.result import Failure, Sweep
from dccdf.experiments.sweep import sweep
from dccdf.pickling.public_paths import publish

__all__ = ["Failure", "Instance", "Sweep", "correlated", "gaussian", "oversampled_dct", "sweep"]
publish(__name__)
