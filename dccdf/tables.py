"""Tables for results that are printed."""

from collections.abc import Container
from itertools import chain, count


def markdown(rows: list[list[str]]) -> str:
    """Return a table with aligned columns, whose first row is the header."""
    rows = [[cell.replace("|", r"\|") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows]
    lines.insert(1, "|" + "|".join("-" * (width + 2) for width in widths) + "|")
    return "\n".join(lines)


def distinct_label(label: str, taken: Container[str]) -> str:
    """Return the label, with a number after it if it is taken already."""
    numbered = (f"{label} #{number}" for number in count(2))
    return next(own for own in chain([label], numbered) if own not in taken)
