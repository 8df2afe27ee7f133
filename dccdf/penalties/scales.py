"""Any penalty at another scale."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dccdf.penalties.base import Penalty
from dccdf.penalties.checks import Array, as_parameter
from dccdf.penalties.custom.sample import from_sample
from dccdf.penalties.surrogates import has_pole

#: The multiples of the natural scale at which two penalties are compared, or a knee is sought.
_PROBES = np.geomspace(1e-8, 1e2, 400)


def stretched(penalty: Penalty, scale: float) -> Penalty:
    """Return the penalty whose CDF is F(t / scale).

    One from the catalogue stays in its family. `L0`, `L1` and `Lp` have no scale, and are returned
    as they are.

    Examples
    --------
    >>> from dccdf import MCP, from_cdf
    >>> stretched(MCP(2), 10)
    MCP(lam=20.0, gamma=3.0)
    >>> round(stretched(from_cdf(np.tanh), 4)([4]), 4)
    0.7616
    """
    if not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be a Penalty, such as from_cdf(F), not {penalty!r}")
    if (scale := as_parameter(scale, "scale")) == 1 or not has_scale(penalty):
        return penalty
    own: Any = penalty
    fields = [field.name for field in dataclasses.fields(own) if field.init]
    t = penalty.natural_scale * _PROBES
    for name in (name for name in ("scale", "lam") if name in fields):
        twin = dataclasses.replace(own, **{name: float(f"{scale * getattr(own, name):.14g}")})
        if np.allclose(twin.cdf(scale * t), penalty.cdf(t), 1e-9, 1e-12):  # a name is no proof
            return twin
    return Stretched(penalty, scale)


def has_scale(penalty: Penalty) -> bool:
    return 0 < penalty.natural_scale < np.inf


def knee(penalty: Penalty) -> float:
    """Return where F levels off: past its peak, f has fallen to half. A pole has no such place.

    Under a heavy tail that is far below the natural scale, and much the better guide to a scale.
    """
    f = penalty.pdf(t := penalty.natural_scale * _PROBES)
    fallen = t[f.argmax() :][f[f.argmax() :] <= f.max() / 2]
    if has_pole(penalty) or not fallen.size:
        return penalty.natural_scale
    return max(float(fallen[0]), float(penalty.ppf(0.1)))  # a spike at 0 is no knee


@dataclass(frozen=True, repr=False)
class Stretched(Penalty):
    """F(t / scale), for an F that has no parameter for its scale."""

    penalty: Penalty
    scale: float

    def __post_init__(self) -> None:
        """`stretched` has checked the fields."""

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle names only public functions, so that it still opens after this class has moved.
        # So loading stretches a stand-in that has no parameter for its scale, and replaces the
        # result's fields.
        return stretched, (from_sample([1.0]), 2.0), self.__getstate__()

    def __repr__(self) -> str:
        return f"stretched({self.penalty!r}, {self.scale:g})"

    @property
    def is_concave(self) -> bool:
        return self.penalty.is_concave

    @cached_property
    def natural_scale(self) -> float:
        return self.scale * self.penalty.natural_scale

    @property
    def _supremum(self) -> float:  # type: ignore[override]
        return self.penalty._supremum

    @property
    def _cdf_error(self) -> float:
        return self.penalty._cdf_error

    def _cdf(self, t: Array) -> Array:
        return self.penalty._cdf(np.asarray(t / self.scale))

    def _pdf(self, t: Array) -> Array:
        return self.penalty._pdf(np.asarray(t / self.scale)) / self.scale

    def _ppf(self, p: Array) -> Array:
        return self.scale * self.penalty._ppf(p)
