"""What `verbose` shows of a solve: a table of its steps, and a bar once it has taken a while."""

import sys
import time
from collections.abc import Callable
from typing import Any

from dccdf.algorithms.result import Step

#: The seconds after which the bar appears.
DELAY = 1.0
_HEADER = f"{'iter':>5} {'stage':>5} {'objective':>15} {'violation':>10}  {'solver':<13} run"


class Progress:
    """Numbers the steps of all the runs in one table. It shows nothing unless it `is_on`.

    `reported` turns the model's objective into the value that the caller is told.
    """

    def __init__(self, is_on: bool, reported: Callable[[float], float] = float) -> None:
        self._is_on, self._reported, self._began = is_on, reported, time.time()
        self._rows = 0
        self._bar: Any = None

    def step(self, step: Step, solver: str | None) -> None:
        """Add a row to the table."""
        if not self._is_on:
            return
        self._rows += 1
        value = self._reported(step.value)
        numbers = f"{self._rows:5} {step.stage:5} {value:15.8g} {step.violation:10.1e}"
        row = f"{numbers}  {solver!s:<13} {step.run}"
        write = print if self._bar is None else self._bar.write
        write(f"{_HEADER}\n{row}" if self._rows == 1 else row)
        sys.stdout.flush()

    def advance(self, label: str, done: float) -> None:
        """Show how much of some work is done, from 0 to 1."""
        if not self._is_on or time.time() < self._began + DELAY:
            return
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=1.0, miniters=0, bar_format="{l_bar}{bar}| {elapsed}")
        self._bar.set_description(label, refresh=False)
        self._bar.update(min(max(done, 0.0), 1.0) - self._bar.n)

    def close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
