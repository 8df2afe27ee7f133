"""Random recovery problems, and sweeps that measure how often a method solves them."""

from dccdf.experiments.problems import Instance, correlated, gaussian, oversampled_dct
from dccdf.experiments.result import Failure, Sweep
from dccdf.experiments.sweep import sweep

__all__ = ["Failure", "Instance", "Sweep", "correlated", "gaussian", "oversampled_dct", "sweep"]
