"""What a penalty guarantees for a matrix, after Z. Zhou, arXiv:2106.06123."""

from dccdf.pickling.public_paths import publish
from dccdf.theory.bounds import ErrorBound, error_bound
from dccdf.theory.distribution import penalty_distribution
from dccdf.theory.gnsp import NullSpaceCheck, check_gnsp
from dccdf.theory.section import SphericalSection, spherical_section

__all__ = [
    "ErrorBound",
    "NullSpaceCheck",
    "SphericalSection",
    "check_gnsp",
    "error_bound",
    "penalty_distribution",
    "spherical_section",
]
publish(__name__)
