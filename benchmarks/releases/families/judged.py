"""The grammar's models, and each atom and attribute, assessed by the grammar's judge."""

from dataclasses import replace
from functools import partial

import numpy as np

import dccdf
from benchmarks.releases.families.trial import Trial
from tests.judges import judge
from tests.judges.releases import Outcome
from tests.models import atoms, families


def assess(model, result):
    """Return the outcome in the twin's units. Only a false status counts as a fault."""
    value = result.value / model.factor
    if result.status == "converged" and np.isfinite(value):
        # A misreported value would end the judge's work before it had checked the point.
        least, most, _ = judge.stated(model.terms)
        value = np.clip(value, least, most)
        result = replace(result, value=value * model.factor)
    verdict = judge.judge(model, result)
    fault = verdict.fault if verdict.fault.startswith("false") else ""
    return Outcome(verdict.status, float(value), fault=fault)


def trial_of(model):
    return Trial(partial(dccdf.solve, model.problem, **model.options), partial(assess, model))


def from_grammar(family, seed):
    return trial_of(families.model(seed, family))


def from_atom(name, seed):
    """Any three seeds in a row put an atom in each of its three modes."""
    mode = atoms.MODES[(seed + sum(name.encode())) % len(atoms.MODES)]
    return trial_of(atoms.model(name, mode, seed))


PLAIN_KINDS = {"plain": partial(from_grammar, "plain")}
EXTENDED_KINDS = {
    name: partial(from_grammar, name) for name in families.FAMILIES if name != "plain"
}
ATOM_KINDS = {name: partial(from_atom, name) for name in [*atoms.ATOMS, *atoms.ATTRIBUTES]}
