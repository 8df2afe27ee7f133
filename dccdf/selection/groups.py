"""The groups of entries that get a CDF each."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dccdf.inputs import check_labels
from dccdf.numerics import Array


class Groups(NamedTuple):
    """The distinct labels, in the order in which they appear, and each entry's place among them."""

    labels: list[Hashable]
    places: Array

    @classmethod
    def of(cls, A: Any, groups: Any, count: int) -> "Groups":
        """Check the caller's labels for the `count` columns of A."""
        if isinstance(groups, str | Mapping | set) or not np.iterable(groups):
            kind = type(groups).__name__
            raise TypeError(f"groups must list a label for each entry of z, but is of type {kind}.")
        check_labels(A, "columns", groups, "A's columns and groups")
        if (dimensions := getattr(groups, "ndim", 1)) > 1:
            raise ValueError(f"groups has {dimensions} dimensions. Flatten it in the order of z.")
        given = [label.item() if isinstance(label, np.generic) else label for label in groups]
        for label in given:
            if not isinstance(label, Hashable):
                raise TypeError(
                    f"groups must have a label for each entry of z, such as a number or a string, "
                    f"not a {type(label).__name__} of entries."
                )
        if len(given) != count:
            raise ValueError(f"groups needs a label for each of {count} entries, not {len(given)}.")
        places = {label: place for place, label in enumerate(dict.fromkeys(given))}
        # NaN is not equal to itself, and pandas' NA does not know whether it is.
        if any((label == label) is not True for label in places):
            raise ValueError("groups has missing labels. Give those entries a label of their own.")
        return cls(list(places), np.array([places[label] for label in given]))

    def members(self) -> list[Array]:
        """Return the indices of each group's entries."""
        return [np.flatnonzero(self.places == place) for place in range(len(self.labels))]
