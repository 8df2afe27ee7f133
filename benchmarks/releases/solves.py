"""Solve a family's models on both sides, in turn, so that both meet the same load."""

import math
from dataclasses import replace

from tqdm import tqdm

from benchmarks.releases.families import FAMILIES
from benchmarks.releases.worker import UNSTATED
from tests.judges.releases import is_slower

RETIMINGS = 2  # how often a model that looks slower is solved again, before it is listed
MIN_SECONDS = 1e-3  # a coarse clock can give a quick solve the time 0, which has no ratio


def models_of(family, first_seed, seeds=None, only=""):
    """Return (family, kind, seed) by the name of each model whose name contains `only`."""
    seeds = range(first_seed, first_seed + (seeds or FAMILIES[family].seeds))
    models = {
        f"{family}/{kind}/{seed}": (family, kind, seed)
        for kind in FAMILIES[family].kinds
        for seed in seeds
    }
    return {name: model for name, model in models.items() if only in name}


def comparable(outcome):
    """Return the outcome with a positive time, and with a fault if its answer has no value."""
    if outcome.seconds < MIN_SECONDS:
        outcome = replace(outcome, seconds=MIN_SECONDS)
    if outcome.is_answer and math.isnan(outcome.value):
        outcome = replace(outcome, fault="the objective is nan")
    return outcome


def solve_in_tree(model, tree, old):
    """Return the tree's outcome. Where the release converged, another claim needs evidence."""
    new = comparable(tree.solve(model))
    has_converged = old.is_answer and old.status == "converged"
    contradicts_release = has_converged and new.is_answer and new.status != "converged"
    if contradicts_release and not tree.confirms(model, new.status):
        return replace(new, fault="the judge does not vouch for it")
    return new


def retime(model, release, tree, old, new):
    """Return both outcomes with their least times in further solves, made side by side.

    The first times are set aside, since a cached one may come from a quieter moment. If the
    tree now fails, that failure is its outcome.
    """
    old_times, new_times = [], []
    for _ in range(RETIMINGS):
        old_again = comparable(release.solve(model))
        new_again = solve_in_tree(model, tree, old)
        if not new_again.is_answer:
            fault = f"{new_again.fault or 'no answer'}, when it was solved again"
            return old, replace(new_again, fault=fault)
        if not old_again.is_answer:
            break
        old_times.append(old_again.seconds)
        new_times.append(new_again.seconds)
        old = replace(old, seconds=min(old_times))
        new = replace(new, seconds=min(new_times))
        if not is_slower(old, new):
            break
    return old, new


def solve_on_both(models, release, tree, cache):
    """Return (old, new) by the name of each model that the release can state."""
    pairs = {}
    for name, model in tqdm(models.items(), leave=False, disable=None):
        if name not in cache.outcomes:
            cache.store(name, release.solve(model))
        old = comparable(cache.outcomes[name])
        if old.status == UNSTATED:
            continue
        new = solve_in_tree(model, tree, old)
        if is_slower(old, new):
            old, new = retime(model, release, tree, old, new)
        pairs[name] = old, new
    return pairs
