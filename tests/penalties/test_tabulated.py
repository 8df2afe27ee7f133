import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dccdf
from dccdf import Tabulated
from dccdf.experiments import gaussian


@pytest.mark.parametrize(
    ("knots", "density", "peer"),
    [
        ([0, 2], [7, 7], stats.uniform(0, 2)),
        ([0, 1, 4], [0, 3, 0], stats.triang(0.25, 0, 4)),
        ([0, 1, 2, 4, 5, 6], [0, 0, 1, 1, 0, 0], stats.trapezoid(0.25, 0.75, 1, 4)),
    ],
)
def test_matches_scipy(knots, density, peer):
    J, t = Tabulated(knots, density), np.append(np.linspace(0.01, 7, 50), np.inf)
    levels = [0, 1e-9, 0.3, 0.999, 1]
    assert_allclose([J.cdf(t), J.pdf(t)], [peer.cdf(t), peer.pdf(t)], atol=1e-15)
    assert_allclose(J.ppf(levels), peer.ppf(levels))
    assert np.isnan([J.cdf(np.nan), J.pdf(np.nan), J.ppf(2)]).all()
    assert J.is_concave == (len(knots) == 2)


def test_it_solves_as_its_twin_in_the_catalogue_does():
    A, _, y = gaussian(20, 40, 4, noise=0.1)
    penalties = Tabulated([0, 0.5, 1.5], [1, 1, 0]), dccdf.SCAD(0.5, 3)
    ours, twins = (dccdf.recover(A, y, J, lam=0.1).x for J in penalties)
    assert_allclose(ours, twins, atol=1e-6)


def test_it_keeps_its_name_and_not_the_callers_arrays():
    knots = np.array([0.0, 1.0])
    J = Tabulated(knots, [1, 0], name="ramp")
    knots[1] = 5
    twin = pickle.loads(pickle.dumps(J))
    assert (twin, repr(twin), twin.cdf(0.5)) == (J, "ramp", 0.75)
    assert dccdf.stretched(J, 2).cdf(1) == 0.75


@pytest.mark.parametrize(
    ("knots", "density", "cause"),
    [
        ([0, 1], [1], "one length"),
        ([1, 2], [1, 0], "begin at 0"),
        ([0, 1, 1], [1, 1, 0], "larger than the last"),
        ([0, 1], [1, -1], "nonnegative"),
        ([0, 1], [0, 0], "positive somewhere"),
        ([0, np.inf], [1, 0], "infinite"),
    ],
)
def test_bad_tables(knots, density, cause):
    with pytest.raises(ValueError, match=cause):
        Tabulated(knots, density)
