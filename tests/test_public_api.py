"""What a release made public stays: names and keyword parameters may be added, and no more."""

from inspect import signature
from operator import attrgetter
from pathlib import Path

import pytest

import dccdf

LINES = Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines()
PINNED = [line for line in LINES if line and not line.startswith("#")]


def parsed(parameters):
    return eval(f"lambda {parameters}: None", {"inf": float("inf"), **vars(dccdf.experiments)})


def keeps(old, new):
    """Whether `new` begins with the parameters of `old`, and any others are optional."""
    old, new = (signature(function).parameters for function in (old, new))
    kept = [(p.name, p.kind, p.default) for p in new.values() if p.name in old]
    positional = [p.name for p in old.values() if p.kind <= p.VAR_POSITIONAL]
    added = [p for p in new.values() if p.name not in old]
    return (
        kept == [(p.name, p.kind, p.default) for p in old.values()]
        and list(new)[: len(positional)] == positional
        and all(p.default is not p.empty or p.kind == p.VAR_KEYWORD for p in added)
    )


@pytest.mark.parametrize("line", PINNED, ids=lambda line: line.partition("(")[0])
def test_is_still_there(line):
    path, called, parameters = line.removesuffix(")").partition("(")
    found = attrgetter(path)(dccdf)
    assert not called or keeps(parsed(parameters), found), signature(found)
    parent, _, name = path.rpartition(".")
    owner = attrgetter(parent)(dccdf) if parent else dccdf
    assert isinstance(owner, type) or name in owner.__all__
    if owner is dccdf.penalties:
        assert name in dccdf.__all__
        assert getattr(dccdf, name) is found


def test_statuses_keep_their_values():
    values = "converged max_iters time_limit solver_error infeasible unbounded no_feasible_point"
    for value in [*values.split(), "interrupted"]:
        assert dccdf.Status[value.upper()] == value


@pytest.mark.parametrize(
    ("new", "kept"),
    [
        ("a, b=1, e=0, *, f=0, c=2, d=3, **more", True),
        ("a, *, c=2, d=3", False),
        ("a, b=1, *, d=3, c=2", False),
        ("a, b=2, *, c=2, d=3", False),
        ("a, e=0, b=1, *, c=2, d=3", False),
        ("a, *, b=1, c=2, d=3", False),
        ("a, b=1, *, c=2, d=3, e", False),
    ],
)
def test_only_additions_pass(new, kept):
    assert keeps(parsed("a, b=1, *, c=2, d=3"), parsed(new)) == kept
