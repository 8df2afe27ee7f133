"""A whole solve: the first run, then guesses and restarts until one is certified."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dccdf.dca.options import Options
from dccdf.dca.restarts import restart
from dccdf.dca.result import Status
from dccdf.dca.routes import follow, from_guess, from_l1, from_random, from_start
from dccdf.dca.run import Certify, Outcome, Run
from dccdf.engines.protocol import Engine
from dccdf.model.program import Array
from dccdf.penalties.surrogates import check_kind


@dataclass(frozen=True)
class Search:
    """What is to be searched. It is sent to workers, so all of it can be pickled."""

    #: Makes a new engine. Each restart has its own, so that no result depends on their order.
    make_engine: Callable[[], Engine]
    certify: Certify | None = None
    #: Guesses a start: its best one for None, which is tried even without restarts.
    guess: Callable[[np.random.Generator | None], Array] | None = None


def search(what: Search, engine: Engine, options: Options, start: Array | None = None) -> Outcome:
    """Return the best outcome of all the runs, with the count of their subproblems."""
    for term in engine.program.terms:
        check_kind(term.penalty, options.surrogate)
    deadline = options.deadline()
    run = Run(engine, options, deadline=deadline, certify=what.certify)
    best = follow(run, from_l1 if start is None else partial(from_start, x=start))
    guessing = what.guess is not None and start is None and options.narrows
    indices = range(0 if guessing and best.status == Status.CONVERGED else 1, options.restarts + 1)
    around = 0 * engine.program.spread if best.best is None else best.best.point.x
    restart(partial(_attempt, what, deadline, around), indices, options, best)
    return best


def _attempt(what: Search, deadline: float, around: Array, options: Options, index: int) -> Outcome:
    def route(run: Run) -> None:
        run.check_time()
        if what.guess is not None and index % 2 == 0:
            from_guess(run, what.guess(run.rng if index else None))
        else:
            from_random(run, around, index)

    engine = what.make_engine()
    return follow(
        Run(engine, options, deadline=deadline, certify=what.certify, index=index + 1), route
    )
