"""The seeded models. They use only public names, so that any release can be given them."""

from benchmarks.releases.families import (
    counts,
    estimators,
    general_dc,
    judged,
    operators,
    paths,
    programs,
    recovery,
)
from benchmarks.releases.families.trial import Family

FAMILIES = {
    "grammar": Family(judged.PLAIN_KINDS, seeds=300),
    "extended_grammar": Family(judged.EXTENDED_KINDS, seeds=30),
    "atoms": Family(judged.ATOM_KINDS, seeds=1),
    "programs": Family(programs.KINDS, seeds=1),
    "general_dc": Family(general_dc.KINDS, seeds=3),
    "counts": Family(counts.KINDS, seeds=6),
    "recovery": Family(recovery.KINDS, seeds=3),
    "operators": Family(operators.KINDS, seeds=2),
    "paths": Family(paths.KINDS, seeds=2),
    "estimators": Family(estimators.KINDS, seeds=2),
}
