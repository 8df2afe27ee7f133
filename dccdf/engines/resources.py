"""The limits on memory and time that all the engines keep."""

import os
import time
from contextlib import suppress

#: No engine or solver that we choose gets a problem that is estimated to need more bytes.
MEMORY_LIMIT = 6e9
#: The least number of seconds that a solver gets, so that a small problem always has a point.
MIN_SOLVER_SECONDS = 0.1


def too_large(memory: float) -> str:
    """Return why a number of bytes is too large, or "" if it is not.

    The limit is `MEMORY_LIMIT`, or half of what the process can get if that is less.
    """
    limit = MEMORY_LIMIT
    with suppress(ImportError):  # Windows has no such module
        import resource

        caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        caps.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limit = min(limit, *(cap / 2 for cap in caps if cap > 0))
    if memory <= limit:
        return ""
    return f"a problem that needs about {memory / 1e9:.2g} GB: the limit is {limit / 1e9:.2g} GB"


def seconds_left(deadline: float) -> float:
    """Return the time limit for a solver, given a deadline by `time.time`."""
    return max(deadline - time.time(), MIN_SOLVER_SECONDS)
