"""Run BLAS on one thread for a while.

NumPy and SciPy each bring a BLAS with its own threads, which spin while they wait for work. Code
that alternates between the two on small matrices can then be ten times slower than on one thread.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


class _Limit:
    """The limit holds for the whole process, so the last Python thread to leave lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._restoring = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._restoring.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._restoring.close()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


#: A context in which BLAS has one thread. The caller's setting is back afterwards.
one_blas_thread = _Limit()
