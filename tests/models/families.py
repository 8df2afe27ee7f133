"""The families of random models that `tests.judges.judge` can judge, and their mixture."""

from tests.models import big_m, grammar, operators, rays

FAMILIES = {
    "plain": grammar.model,
    "operators": operators.model,
    "big-m": big_m.model,
    "rays": rays.model,
}


def model(seed, family=None):
    """Return a family's model. Without a family, the seeds take the families in turn."""
    return FAMILIES[family or list(FAMILIES)[seed % len(FAMILIES)]](seed)
