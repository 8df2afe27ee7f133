"""The optimum of a convex twin whose integers are Booleans, by trying every choice of them."""

from itertools import product

import numpy as np

from tests.judges.judge import Step, total


def best_point(model):
    """Return the best u, with exact Booleans, and its value. That is None and inf if infeasible."""
    step, best, least = Step(model), None, np.inf
    for choice in product([0.0, 1.0], repeat=model.integers.size):
        status, u, _ = step.solve(model.u[model.integers] == np.array(choice))
        if status == "infeasible":
            continue
        if status != "optimal":
            raise ArithmeticError(f"The twin is {status} with its Booleans at {choice}.")
        u[model.integers] = choice
        value = float(total(model.terms, u, {})[0])
        if value < least:
            best, least = u, value
    return best, least
