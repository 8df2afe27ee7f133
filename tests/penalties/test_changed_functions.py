"""A function that has changed since it was tabulated is an error, however the penalty is used."""

import math
import pickle

import cloudpickle
import numpy as np
import pytest
from scipy.interpolate import interp1d

import dccdf
from dccdf import folded, from_cdf, from_pdf
from tests.cases import A_R, Y_R, recovery

CHANGED = r"has changed since the penalty was made.*lambda t, s=s"
SCALE = 1.0

MAKERS = {
    "arrays": lambda s: from_cdf(lambda t: np.tanh(t / s[0]), name="mine"),
    "scalars": lambda s: from_cdf(lambda t: math.tanh(t / s[0]), name="mine"),
    "table": lambda s: from_cdf(lambda t: interp1d([0, s[0]], [0, 1])(t), name="mine"),
    "with pdf": lambda s: from_cdf(
        lambda t: t / (s[0] + t), pdf=lambda t: s[0] / (s[0] + t) ** 2, name="mine"
    ),
    "from_pdf": lambda s: from_pdf(lambda t: np.exp(-t / s[0]), name="mine"),
    "folded": lambda s: folded(lambda t: (1 + np.tanh(t / s[0])) / 2, name="mine"),
}
USES = [
    lambda J: J([0, 1]),
    lambda J: J.pdf(0),
    lambda J: J.ppf(0.5),
    lambda J: dccdf.stretched(J, 2)([1]),
    lambda J: dccdf.recover(A_R, Y_R, J),
    lambda J: dccdf.solve(recovery(J)[1]),
    cloudpickle.dumps,
]


@pytest.mark.parametrize("kind", MAKERS)
def test_every_use_says_so(kind):
    scale = [1.0]
    J = MAKERS[kind](scale)
    before = J([0.5])
    dccdf.recover(A_R, Y_R, J)
    scale[0] = 0.9
    for use in USES:
        with pytest.raises(ValueError, match=f"^mine: .df.* {CHANGED}"):
            use(J)
    scale[0] = 1.0
    assert J([0.5]) == before


def test_a_family_made_in_a_loop():
    late = [from_cdf(lambda t: np.tanh(t / s)) for s in (0.1, 10)]  # noqa: B023
    with pytest.raises(ValueError, match=CHANGED):
        late[0]([1])
    bound = [from_cdf(lambda t, s=s: np.tanh(t / s)) for s in (0.1, 10)]
    assert [bound[0]([1]), late[1]([1])] == pytest.approx(np.tanh([10, 0.1]))


def test_a_density_that_changes_alone():
    factor = [1.0]
    J = from_cdf(np.tanh, pdf=lambda t: factor[0] / np.cosh(t) ** 2)
    factor[0] = 2.0
    with pytest.raises(ValueError, match=f"pdf {CHANGED}"):
        dccdf.recover(A_R, Y_R, J)


def reads_a_global(t):
    return np.tanh(t / SCALE)


def test_a_function_that_means_something_else_where_it_is_loaded(monkeypatch):
    pickled = pickle.dumps(from_cdf(reads_a_global))
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    with pytest.raises(ValueError, match=CHANGED):
        pickle.loads(pickled)([1])
