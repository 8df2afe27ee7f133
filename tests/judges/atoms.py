"""Judge the model of an atom or an attribute, and excuse what plain CVXPY cannot solve either."""

from tests.judges import judge
from tests.models.atoms import model


def verdict(name, mode, seed=0):
    """Return the `Verdict` on one of `tests.models.atoms.CASES`."""
    found = judge.solve_and_judge(model(name, mode, seed))
    if found.status == "raised":
        convex = model(name, "alone", seed).problem
        _, error = judge.attempt(convex.solve, None if convex.is_mixed_integer() else "CLARABEL")
        if error:
            return judge.Verdict("raised, as CVXPY does", doubt=f"beyond CVXPY: {error}")
    return found
