"""Run independent tasks, in order or through joblib, so that one failure loses no other."""

import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, TypeVar

from dccdf.extras import require

Item = TypeVar("Item")
Output = TypeVar("Output")

#: Tasks are sent in batches of BATCH for each worker: enough to even out their lengths, and few
#: enough that a caller who stops early wastes little.
BATCH = 4


def workers(n_jobs: int | None) -> int:
    """Return how many tasks run at once. None is 1, unless joblib is configured otherwise."""
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        return 1
    return int(require("joblib", "parallel").effective_n_jobs(n_jobs))


def run_tasks(
    task: Callable[[Item], Output],
    items: Sequence[Item],
    n_jobs: int | None = None,
    progress: str | None = None,
) -> Generator[Output | Exception]:
    """Yield `task(item)` for each item in order, or the exception that it raised.

    `progress` labels a progress bar. Closing the generator skips the tasks not yet begun.
    """
    return with_progress(_outputs(task, items, n_jobs), progress, len(items))


def with_progress(items: Iterable[Item], label: str | None, count: int) -> Generator[Item]:
    """Yield the items, under a progress bar if there is a label."""
    if label is None:
        yield from items
        return
    from tqdm.auto import tqdm

    with tqdm(items, label, count) as bar:
        yield from bar


def _outputs(
    task: Callable[[Any], Any], items: Sequence[Any], n_jobs: int | None
) -> Generator[Any]:
    count = workers(n_jobs)
    if count == 1:
        yield from (_catching(task, item) for item in items)
        return
    joblib = require("joblib", "parallel")

    def run(batch: Sequence[Any]) -> list[Any]:
        try:
            return list(joblib.Parallel(n_jobs)(joblib.delayed(_catching)(task, i) for i in batch))
        except Exception as error:  # a worker died, and took its batch along
            return [error] if len(batch) == 1 else [run([item])[0] for item in batch]

    # Closing joblib's own generator kills its workers, and not every backend offers one.
    for first in range(0, len(items), BATCH * count):
        yield from run(items[first : first + BATCH * count])


def _catching(task: Callable[[Any], Any], item: Any) -> Any:
    try:
        return task(item)
    except Exception as error:
        return error
