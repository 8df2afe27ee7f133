"""Penalties J(x) = Σ F(|xⱼ|): the catalogue, and the ways to make your own."""

from dccdf.penalties.base import Penalty
from dccdf.penalties.catalogue.baselines import L1, LogSum, Lp
from dccdf.penalties.catalogue.beta_prime import TL1, Arctan, FoldedT, GeneralizedBetaPrime
from dccdf.penalties.catalogue.gamma import (
    GERF,
    Chi,
    ChiSquared,
    Exponential,
    FoldedNormal,
    GeneralizedGamma,
    Rayleigh,
    Weibull,
)
from dccdf.penalties.catalogue.piecewise import L0, MCP, SCAD, CappedL1, UQuadratic
from dccdf.penalties.custom.penalty import folded, from_cdf, from_pdf
from dccdf.penalties.custom.sample import from_sample
from dccdf.penalties.scales import stretched
from dccdf.penalties.tabulated import Tabulated

__all__ = [
    "GERF",
    "L0",
    "L1",
    "MCP",
    "SCAD",
    "TL1",
    "Arctan",
    "CappedL1",
    "Chi",
    "ChiSquared",
    "Exponential",
    "FoldedNormal",
    "FoldedT",
    "GeneralizedBetaPrime",
    "GeneralizedGamma",
    "LogSum",
    "Lp",
    "Penalty",
    "Rayleigh",
    "Tabulated",
    "UQuadratic",
    "Weibull",
    "folded",
    "from_cdf",
    "from_pdf",
    "from_sample",
    "stretched",
]
