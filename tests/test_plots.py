"""What is drawn is what was computed, on the axes that were given."""

import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import dccdf
from dccdf import plots
from dccdf.experiments import Sweep

# Each with its F and f on t > 0.
PENALTIES = [
    (dccdf.L0(), np.ones_like, np.zeros_like),
    (dccdf.L1(), lambda t: t, np.ones_like),
    (dccdf.Lp(0.5), np.sqrt, lambda t: 0.5 / np.sqrt(t)),
    (dccdf.LogSum(), np.log1p, lambda t: 1 / (1 + t)),
    (dccdf.Weibull(0.01), stats.weibull_min(0.01).cdf, stats.weibull_min(0.01).pdf),
    (dccdf.Rayleigh(1e-6), stats.rayleigh(0, 1e-6).cdf, stats.rayleigh(0, 1e-6).pdf),
    (dccdf.from_cdf(np.tanh), np.tanh, lambda t: np.cosh(t) ** -2),
]


@pytest.fixture
def ax():
    """Axes outside pyplot, whose use must leave pyplot and the settings alone."""
    settings, figures = matplotlib.rcParams.copy(), plt.get_fignums()
    yield Figure().add_subplot()
    assert plt.get_fignums() == figures
    assert dict.items(matplotlib.rcParams) == dict.items(settings)


def made_up_sweep(m, s, successes):
    """Return a sweep of 4 trials, with these successes for "a" and the other trials' for "b"."""
    misses = np.arange(4) >= np.array(successes)[..., None]
    return Sweep(np.array(m), np.array(s), {"a": 1.0 * misses, "b": 1.0 - misses}, 1e-3)


@pytest.mark.parametrize(("J", "F", "f"), PENALTIES)
def test_a_penalty_is_drawn_over_where_it_rises(ax, J, F, f):
    assert plots.cdf(J, ax=ax) is plots.pdf(J, ax=ax) is ax
    t, drawn = ax.lines[0].get_xydata()[1:].T
    assert drawn == pytest.approx(F(t))
    assert drawn[-1] > 0.63
    assert F(t[len(t) // 4]) < 0.9 or dccdf.L0() == J
    t, drawn = ax.lines[1].get_xydata()[1:].T
    shown = np.isfinite(drawn)
    assert shown.mean() > 0.95
    assert drawn[shown] == pytest.approx(f(t[shown]), rel=1e-6)


@pytest.mark.parametrize(("J", "F", "f"), PENALTIES)
def test_dc_parts_differ_by_the_cdf(ax, J, F, f):
    (t, drawn), (_, G), (_, H) = (line.get_data() for line in plots.dc_parts(J, ax=ax).lines)
    assert drawn[1:] == pytest.approx(F(t[1:]))
    assert drawn == pytest.approx(G - H)
    assert min(np.diff(G, 2).min(), np.diff(H, 2).min()) > -1e-9


@pytest.mark.parametrize(
    ("J", "marks"), [(dccdf.L0(), 1), (dccdf.Weibull(0.5), 1), (dccdf.Weibull(1), 0)]
)
def test_a_pole_is_marked_and_leaves_the_rest_legible(ax, J, marks):
    plots.pdf(J, upto=2, ax=ax, color="red")
    assert [line.get_color() for line in ax.lines] == ["red"] * (1 + marks)
    assert ax.lines[0].get_xdata()[-1] == 2
    assert ax.get_ylim()[1] < 3


def test_without_axes_a_new_figure_is_opened():
    existing = plt.figure().add_subplot()
    try:
        assert plots.cdf(dccdf.L1()).figure is not existing.figure
        assert not existing.lines
    finally:
        plt.close("all")


def test_convergence(ax):
    result = dccdf.Result(dccdf.Status.CONVERGED, 1.0, [4.0, 2.0, 1.0], 9, 0.0, None)
    (line,) = plots.convergence(result, ax=ax).lines
    assert line.get_xydata().tolist() == [[1, 4], [2, 2], [3, 1]]


@pytest.mark.parametrize(("lams", "unit"), [([1, 4, 2.5], 1), ([1, 0, 4], 1), ([4, 1], 1j)])
def test_the_lasso_path_of_the_identity_is_soft_thresholding(ax, lams, unit):
    result = dccdf.path(np.eye(3), unit * np.array([3, 0, 2]), dccdf.L1(), lams)
    *lines, best = plots.path(result, ax=ax).lines
    for line, size in zip(lines, [3, 2], strict=True):
        assert line.get_xdata().tolist() == sorted(lams)
        assert line.get_ydata() == pytest.approx(np.maximum(size - np.sort(lams), 0), abs=1e-6)
    assert best.get_xdata()[0] == lams[result.best_index]
    left, right = ax.get_xlim()
    assert left >= max(lams) > min(lams) >= right > -1


@pytest.mark.parametrize(("m", "s", "label"), [(9, [6, 2], "nonzeros"), ([6, 2], [1], "measure")])
def test_success_curves_run_along_what_varies(ax, m, s, label):
    result = made_up_sweep(m, s, np.reshape([1, 4], np.shape(m) + np.shape(s)))
    a, b = plots.success_curves(result, confidence=0.9, ax=ax).lines
    assert a.get_xydata().tolist() == [[2, 1], [6, 0.25]]
    assert b.get_xydata().tolist() == [[2, 0], [6, 0.75]]
    assert label in ax.get_xlabel()
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert np.unique(y[x == 6]) == pytest.approx(stats.binomtest(1, 4).proportion_ci(0.9))


def test_each_m_has_a_curve(ax):
    result = made_up_sweep([5, 9], [1, 2], [[2, 0], [4, 3]])
    plots.success_curves(result, "a", confidence=None, ax=ax)
    curves = {line.get_label(): line.get_ydata().tolist() for line in ax.lines}
    assert curves == {"a, m = 5": [0.5, 0], "a, m = 9": [1, 0.75]}
    assert not ax.collections


def test_phase_diagram(ax):
    result = made_up_sweep([9, 5], [1, 2, 3], [[4, 4, 4], [0, 0, 1]])
    mesh, half = plots.phase_diagram(result, "a", ax=ax).collections
    assert mesh.get_array().tolist() == [[0, 1], [0, 1], [0.25, 1]]
    crossings = sorted(half.get_paths()[0].vertices.tolist(), key=lambda point: point[1])
    assert crossings == pytest.approx(np.array([[7, 1], [7, 2], [5 + 4 / 3, 3]]))


@pytest.mark.parametrize("draw", [plots.success_curves, plots.phase_diagram])
def test_an_unfinished_sweep_is_drawn(ax, draw):
    errors = np.array([[[0.0], [1.0]], [[np.nan], [np.nan]]])
    draw(Sweep(np.array([5, 9]), np.array([1, 2]), {"a": errors}, 1e-3), ax=ax)
    ax.figure.draw_without_rendering()
    assert ax.has_data()


INFEASIBLE = dccdf.Result(dccdf.Status.INFEASIBLE, np.inf, [], 0, np.inf, None)
GRID, CURVE = made_up_sweep([5, 9], [1, 2], [[2, 0], [4, 3]]), made_up_sweep(9, [1, 2], [4, 3])


@pytest.mark.usefixtures("ax")
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: plots.cdf(np.tanh), TypeError, "Expected one Penalty"),
        (lambda: plots.pdf(dccdf.L1(), upto=0), ValueError, "upto must be positive"),
        (lambda: plots.cdf(dccdf.L1(), ax=Figure().subplots(2)), TypeError, "Expected one Axes"),
        (lambda: plots.path(GRID), TypeError, "Expected one Path"),
        (lambda: plots.convergence(INFEASIBLE), ValueError, "infeasible"),
        (lambda: plots.success_curves(GRID, "c"), ValueError, r"methods are \['a', 'b'\]"),
        (lambda: plots.phase_diagram(GRID), ValueError, "shows one method"),
        (lambda: plots.phase_diagram(CURVE, "a"), ValueError, "several m and several s"),
    ],
)
def test_bad_input_opens_no_figure(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        plots.cdf(dccdf.L1())
