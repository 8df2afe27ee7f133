"""The rules for comparing the working tree with a release."""

from dataclasses import replace
from math import inf, nan
from types import SimpleNamespace

import pytest

from benchmarks.releases import solves
from benchmarks.releases.__main__ import failures, parse_arguments
from tests.judges.releases import Explanation, Finding, Outcome, family_findings, standing


def converged(value, seconds=1.0):
    return Outcome("converged", value, seconds)


def findings(*pairs):
    named = {f"model {index}": pair for index, pair in enumerate(pairs)}
    return [(finding.name, finding.kind) for finding in family_findings("family", named)]


INFEASIBLE = Outcome("infeasible", inf, 1.0)
UNBOUNDED = Outcome("unbounded", -inf, 1.0)
FALSE = Outcome("converged", 0.0, 1.0, fault="a violation of 0.3")


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (converged(100), converged(100.9), "equal"),
        (converged(100), converged(101.1), "higher"),
        (converged(-100), converged(-99.1), "equal"),
        (converged(-100), converged(-98.9), "higher"),
        (converged(100), converged(98), "lower"),
        (converged(1e-12), converged(1e-7), "equal"),
        (converged(0), converged(1e-3), "higher"),
        (converged(1), Outcome("solver_error", 1.0), "lost"),
        (converged(1), FALSE, "lost"),
        (INFEASIBLE, Outcome("no_feasible_point"), "lost"),
        (INFEASIBLE, INFEASIBLE, "equal"),
        (UNBOUNDED, UNBOUNDED, "equal"),
        (UNBOUNDED, converged(1), "higher"),
        (converged(1), UNBOUNDED, "lower"),
        (FALSE, converged(1), "gained"),
        (FALSE, Outcome("max_iters"), "neither"),
    ],
)
def test_standing(old, new, expected):
    assert standing(old, new) == expected
    listed = [("model 0", expected)] if expected in ("lost", "higher") else []
    assert findings((old, new)) == listed


def test_twice_as_long_is_listed():
    pairs = [(converged(1), converged(1, seconds)) for seconds in (0.5, 1.9, 2.1)]
    assert findings(*pairs) == [("model 2", "slower")]


def test_short_solves_count_as_a_family():
    slower, same = [(converged(1, 0.01), converged(1, seconds)) for seconds in (0.03, 0.01)]
    assert findings(slower, same) == []  # √3
    assert findings(slower, slower, same) == [("family", "slower")]  # ∛9


def test_a_quick_false_answer_sets_no_time():
    assert findings((FALSE, converged(1, 10.0))) == []


def test_an_explanation_covers_one_case_up_to_its_limit():
    explanation = Explanation(["model 1"], "higher", "another local minimum", up_to=2.5)
    finding = Finding("model 1", "higher", "2, now 2.4", 2.4)
    assert explanation.covers(finding)
    for change in [{"name": "model 10"}, {"name": "model"}, {"kind": "slower"}, {"size": 2.6}]:
        assert not explanation.covers(replace(finding, **change))


def test_an_explanation_does_not_cover_another_error():
    explanation = Explanation(["test_a"], "failed", "now accepted", detail="DID NOT RAISE")
    assert explanation.covers(Finding("test_a", "failed", "Failed: DID NOT RAISE ValueError"))
    assert not explanation.covers(Finding("test_a", "failed", "KeyError: 0"))


@pytest.mark.parametrize(
    ("fields", "missing"),
    [
        ({"kind": "lost"}, "detail"),
        ({"kind": "higher"}, "up_to"),
        ({"kind": "slower", "up_to": inf}, "up_to"),
        ({"kind": "slower", "up_to": 3, "reason": ""}, "reason"),
        ({"kind": "slower", "up_to": 3, "names": "model 1"}, "list of names"),
    ],
)
def test_a_blanket_explanation_is_refused(fields, missing):
    with pytest.raises(ValueError, match=missing):
        Explanation(**{"names": ["model 1"], "reason": "a cause"} | fields)


def side(*outcomes, is_confirmed=False):
    """Return a stand-in for a worker, which gives these outcomes in turn."""
    replies = iter(outcomes)
    return SimpleNamespace(solve=lambda _: next(replies), confirms=lambda *_: is_confirmed)


def compare(cached, tree, release=None):
    """Return the kinds of the findings on one model."""
    cache = SimpleNamespace(outcomes={"model": cached})
    pairs = solves.solve_on_both({"model": ("family", "kind", 0)}, release, tree, cache)
    return [finding.kind for finding in family_findings("family", pairs)]


@pytest.mark.parametrize("new", [UNBOUNDED, INFEASIBLE, converged(nan)])
def test_a_converged_model_is_lost_to_an_unconfirmed_claim(new):
    assert compare(converged(1), side(new)) == ["lost"]


def test_a_confirmed_or_unchanged_claim_is_not_lost():
    assert compare(converged(1), side(UNBOUNDED, is_confirmed=True)) == []
    assert compare(UNBOUNDED, side(UNBOUNDED)) == []


def test_a_time_of_zero_has_a_ratio():
    assert compare(converged(1, 0.0), side(converged(1, 0.0))) == []
    assert compare(converged(1, 0.5), side(converged(1, 0.0))) == []


@pytest.mark.parametrize("again", [Outcome("killed", fault="SIGSEGV"), Outcome("solver_error")])
def test_a_failure_while_retiming_is_listed(again):
    assert compare(converged(1), side(converged(1, 3.0), again), side(converged(1))) == ["lost"]


def test_a_selection_without_models_is_refused(capsys):
    assert parse_arguments(["HEAD", "--only", "knapsack"]).only == "knapsack"
    with pytest.raises(SystemExit, match="2"):
        parse_arguments(["HEAD", "--only", "napsak"])
    assert "no model is selected" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("release", "tree", "listed", "excused"),
    [
        ({"b": "error", "c": ""}, {"a": "", "b": "error", "c": "error"}, ["c"], ["b"]),
        ({"a": "error"}, {"a": "error"}, ["part"], ["a"]),
        ({}, {}, ["part"], []),
    ],
)
def test_excused_checks_are_named_and_something_must_pass(release, tree, listed, excused):
    _, found, shared = failures("part", lambda errors, only=None: errors, release, tree)
    assert [finding.name for finding in found] == listed
    assert [finding.name for finding in shared] == excused
