"""Random recovery problems, and sweeps that measure how often a method solves them."""

from dccdf.experiments.problems import Instance, correlated, gaussian, oversampled_dct

__all__ = ["Instance", "correlated", "gaussian", "oversampled_dct"]
