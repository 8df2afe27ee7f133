"""How F starts from 0. Short kernel vectors see nothing else of it."""

from typing import NamedTuple

from dccdf import penalties
from dccdf.penalties import Penalty
from dccdf.penalties.catalogue.families import SpecialCase
from dccdf.penalties.custom.sample import PiecewiseLinear


class Origin(NamedTuple):
    """What a penalty's formula shows of F(t)/t^power. Samples of F could prove none of it."""

    #: The ratio is positive and never rises. None if no such power is known.
    power: float | None
    #: The ratio falls strictly, from t = 0 on.
    falls: bool = False
    #: The ratio is constant up to some t > 0.
    constant: bool = False


def origin_of(J: Penalty) -> Origin:
    """Return the least power that is known to serve. For any concave F, 1 does."""
    match J:
        case SpecialCase():
            return origin_of(J._general)
        case penalties.GeneralizedGamma():
            return Origin(J.d, falls=True)
        case penalties.GeneralizedBetaPrime():
            return Origin(J.alpha * J.p, falls=True)
        case penalties.Weibull():
            return Origin(J.shape, falls=True)
        case penalties.Exponential() | penalties.FoldedNormal() | penalties.MCP():
            return Origin(1.0, falls=True)
        case penalties.TL1() | penalties.Arctan() | penalties.LogSum():
            return Origin(1.0, falls=True)
        case penalties.L1() | penalties.CappedL1() | penalties.SCAD() | PiecewiseLinear():
            return Origin(1.0, constant=True)
        case penalties.Lp():
            return Origin(J.p, constant=True)
        case penalties.L0():
            return Origin(0.0, constant=True)
    return Origin(1.0 if J.is_concave else None)
