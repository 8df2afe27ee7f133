"""Tell what a user has passed for a penalty, and what to call it."""

from typing import Any

import numpy as np

# Classes are known by name, since SciPy does not export all of them.
_DISCRETE = {"rv_discrete", "rv_discrete_frozen", "DiscreteDistribution"}
_EMPIRICAL = {"ECDFResult", "EmpiricalDistributionFunction"}


def check_name(name: Any) -> None:
    """Raise unless name is None, or text that a table can show."""
    if not isinstance(name, str | None):
        raise TypeError(f"name must be a string, not {name!r}")
    if name is not None and not name.strip():
        raise ValueError("name must not be blank")


def subject(name: str | None, part: str) -> str:
    """Return what a message calls a part of a penalty, such as its cdf."""
    return part if name is None else f"{name}: {part}"


def is_distribution(source: Any, name: str | None) -> bool:
    """Whether source is a distribution object. Raise if it is one that gives no penalty."""
    classes = {base.__name__ for base in type(source).__mro__}
    distribution = subject(name, "the distribution")
    if classes & _EMPIRICAL:
        raise ValueError(
            f"{distribution} is empirical: its CDF jumps at each point of the sample, but a "
            "penalty must be continuous. Pass the sample itself to from_sample"
        )
    if not hasattr(source, "cdf"):
        return False
    if isinstance(source, type) or getattr(source, "numargs", 0) > 0:
        family = subject(name, getattr(source, "name", None) or source.__name__)
        raise TypeError(f"{family} is a family of distributions; call it with its parameters first")
    if classes & _DISCRETE:
        raise ValueError(
            f"{distribution} is discrete: its CDF jumps at t = {source.median()}, and has no "
            "slope elsewhere to steer a solver. Use a continuous one"
        )
    with np.errstate(all="ignore"):
        if np.size(source.cdf(1.0)) != 1:
            raise ValueError(f"{distribution} has array parameters; a penalty needs scalar ones")
    return True


def describe(source: Any) -> str:
    """Return a short text for a function or a distribution, as near to its source as possible."""
    if hasattr(source, "dist") and hasattr(source, "kwds"):
        arguments = [*map(str, source.args), *(f"{k}={v}" for k, v in source.kwds.items())]
        return f"{source.dist.name}({', '.join(arguments)})"
    if hasattr(getattr(source, "__self__", None), "cdf"):
        return f"{describe(source.__self__)}.{source.__name__}"
    name = getattr(source, "__name__", None) or getattr(source, "name", None)
    return name if isinstance(name, str) else " ".join(repr(source).split())
