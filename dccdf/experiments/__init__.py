"""Random recovery problems, and sweeps that measure how often a method solves them."""

from dccdf.experiments.entry import sweep
from dccdf.experiments.problems import Instance, correlated, gaussian, oversampled_dct
from dccdf.experiments.result import Failure, Sweep

__all__ = ["Failure", "Instance", "Sweep", "correlated", "gaussian", "oversampled_dct", "sweep"]
