"""Read the point that a caller gives, or that the variables hold."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from dccdf import cvxpy_api as api
from dccdf.inputs import as_shape
from dccdf.numerics import Array, dense
from dccdf.problem.model import Model


def read_start(model: Model, start: Any, warm_start: bool, name: str = "start") -> Array | None:
    """Return the caller's start as a point. Only the nonconvex terms need theirs to be given.

    `name` is what messages call it.
    """
    if not isinstance(warm_start, int | np.bool_):
        raise TypeError(f"warm_start must be True or False, not {warm_start!r}.")
    if start is None and not warm_start:
        return None
    held = {v: dense(value) for v, _ in model.aliases if (value := api.leaf_value(v)) is not None}
    given = held if start is None or (isinstance(start, str) and start == "current") else start
    if not isinstance(given, Mapping):
        kind = ValueError if isinstance(start, str) else TypeError
        raise kind(
            f"{name} must be None, 'current' or a dict {{variable: array}}, "
            f"not {reprlib.repr(start)}."
        )
    values = {}
    for key, value in given.items():
        variable = next((v for v in model.variables if v.id == getattr(key, "id", None)), None)
        if isinstance(key, str):
            raise ValueError(f"{name} has the key {key!r}. Use the variable itself, not its name.")
        if variable is None:
            raise ValueError(f"{name} has the key {key}, which is not a variable of this problem.")
        label = f"The {'start' if name == 'start' else 'value'} of {variable.name()}"
        values[id(variable)] = as_shape(
            value, variable.shape, label, real=not variable.is_complex()
        )
    missing = [variable for variable in model.nonconvex_variables() if id(variable) not in values]
    if missing and start is not None:
        raise ValueError(f"{name} needs a value for the variable {missing[0].name()}.")
    return None if missing or not (values or start is not None) else model.pack(values)
