"""Least squares over at most K nonzeros: the driver proposes supports, and swaps improve them."""
