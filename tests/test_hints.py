"""An error says what to write instead."""

import cvxpy as cp
import pytest

import dccdf
from tests.solving import status

L1 = dccdf.L1()
each = pytest.mark.parametrize


@each(
    ("term", "name"),
    [
        (lambda x: cp.sqrt(cp.abs(x)), "Lp"),
        (lambda x: cp.power(cp.abs(x), 0.3), "Lp"),
        (lambda x: cp.log(1 + cp.abs(x)), "LogSum"),
        (lambda x: cp.log1p(cp.abs(x) / 2), "LogSum"),
        (lambda x: cp.minimum(cp.abs(x), 1), "CappedL1"),
        (lambda x: cp.minimum(2, cp.abs(x)), "CappedL1"),
        (lambda x: 1 - cp.exp(-cp.abs(x)), "Exponential"),
        (lambda x: 1 - cp.exp(-3 * cp.abs(x)), "Exponential"),
    ],
)
def test_a_penalty_written_out_is_named(term, name):
    with pytest.raises(dccdf.DCError, match=name):
        status(cp.sum(term(cp.Variable(3))))


@each(
    ("keyword", "hint"),
    [
        ("max_iter", "max_iters"),
        ("ep", r"\btol\b"),
        ("k_ccp", "restarts"),
        ("max_slack", "violation"),
    ],
)
def test_a_keyword_of_dccp_is_translated(keyword, hint):
    with pytest.raises(TypeError, match=hint):
        status(L1(cp.Variable(3)), **{keyword: 1})
