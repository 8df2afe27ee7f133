import numpy as np
import pytest
from numpy.testing import assert_allclose

from dccdf.penalties import from_sample


def test_is_the_least_concave_majorant():
    sample = np.sort(np.random.default_rng(0).rayleigh(size=25))
    t, F = np.append(0, sample), np.linspace(0, 1, 26)
    highest_chord = [
        max(np.interp(t[k], t[[i, j]], F[[i, j]]) for i in range(k) for j in range(k, 26))
        for k in range(1, 26)
    ]
    assert_allclose(from_sample(sample).cdf(sample), highest_chord)


def test_approaches_the_law_it_was_drawn_from():
    J, t = from_sample(np.random.default_rng(0).laplace(size=20_000)), np.linspace(0.2, 3, 9)
    assert_allclose(J.cdf(t), 1 - np.exp(-t), atol=0.01)
    assert_allclose(J.pdf(t), np.exp(-t), atol=0.06)
    assert J.natural_scale == pytest.approx(1, rel=0.03)


def test_zeros_and_signs_do_not_count():
    assert from_sample([[0, -1], [3j, 0]]) == from_sample([1, 3])
    assert from_sample([2]).pdf([0, 2, np.inf]).tolist() == [0.5, 0, 0]


@pytest.mark.parametrize(
    ("sample", "cause"), [([], "nonzero"), ([0], "nonzero"), ([np.nan], "NaN")]
)
def test_bad_samples(sample, cause):
    with pytest.raises(ValueError, match=cause):
        from_sample(sample)
