"""`select`: its scores against hand-made solves, its choice against the truth, and bad input."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

import dccdf
from dccdf import L0, L1, TL1, Exponential, select, stretched
from dccdf.experiments import gaussian
from tests.cases import close, slow

RIDGE = dccdf.Rayleigh(1e3)  # nearly a sum of squares, which is the worst for a sparse signal


def compressible(seed=0, m=40, N=100):
    return gaussian(m, N, 8, seed=seed, amplitudes="compressible")


def snr(z, x):
    return 20 * np.log10(np.linalg.norm(x) / np.linalg.norm(z - x))


@pytest.fixture(scope="module")
def default():
    A, x, y = compressible()
    return A, x, y, select(A, y, scales="auto")


def test_the_default_families_beat_l1_and_end_no_higher_than_recover(default):
    A, x, y, chosen = default
    assert snr(chosen.x, x) > snr(dccdf.recover(A, y, L1()).x, x) + 2
    assert chosen.penalty is chosen.scores[0].penalty
    assert chosen.penalty(chosen.x) <= dccdf.recover(A, y, chosen.penalty).value
    close(A @ chosen.x, y, 1e-7)
    assert {score.penalty.is_concave for score in chosen.scores} == {True, False}
    assert all(stretched(s.family, s.scale) == s.penalty for s in chosen.scores if s.family)


def test_the_table_and_the_plot(default):
    chosen = default[-1]
    shown, lines = str(chosen), chosen.table().splitlines()
    assert len(lines) == len(chosen.scores) + 2 > len(shown.splitlines())
    assert repr(chosen.penalty) in lines[2]
    assert f"{chosen.baseline.snr:.1f} +/- {chosen.baseline.error:.1f}" in shown
    assert shown.isascii()
    assert str(pickle.loads(pickle.dumps(chosen))) == shown
    ax = dccdf.plots.scores(chosen, ax=Figure().add_subplot())
    drawn = {tuple(point) for bars in ax.containers for point in bars[0].get_xydata()}
    assert drawn == {(s.scale, s.gain) for s in chosen.scores if s.family}


@pytest.mark.slow
def test_units_do_not_matter(default):
    A, _, y, chosen = default
    rows = 1024.0 ** (np.arange(40) % 3)
    close(select(rows[:, None] * A, rows * y, scales="auto").x, chosen.x, 1e-6)
    larger, smaller = (select(A, unit * y, TL1(), scales="auto").scores for unit in (1e4, 1e-4))
    widest = [max(score.scale or 0 for score in scores) for scores in (larger, smaller)]
    assert widest[0] == pytest.approx(1e8 * widest[1])


def test_a_held_out_score_is_that_of_leaving_each_row_out():
    A, _, y = compressible(m=10, N=20)
    A, y = (part / np.linalg.norm(A, axis=1) for part in (A.T, y))
    A, rows = A.T, np.arange(10)
    fits = [dccdf.recover(A[rows != i], y[rows != i], L1()).x for i in rows]
    squares = (y - np.sum(A * fits, axis=1)) ** 2
    score = select(A, y, L1()).baseline
    assert score.snr == pytest.approx(10 * np.log10(np.mean(y**2) / squares.mean()), abs=1e-3)
    assert score.error == pytest.approx(4.343 * stats.sem(squares) / squares.mean(), rel=1e-3)
    assert (score.gain, score.count) == (0, 10)


def test_a_score_on_examples_is_that_of_recovering_them():
    (A, _, y), signals = compressible(), [compressible(seed).x for seed in (1, 2, 3)]
    chosen = select(A[:9], y[:9], [RIDGE, J := TL1(0.3)], signals=signals, tol=1e-3)
    for score in chosen.scores:
        each = [snr(dccdf.recover(A[:9], A[:9] @ x, score.penalty, tol=1e-3).x, x) for x in signals]
        close([score.snr, score.error, score.count], [np.mean(each), stats.sem(each), 3], 1e-3)
    assert select(A, y, [RIDGE, J], signals=signals[0]).penalty is J


def test_a_sparse_signal_comes_back_exact_from_few_solves():
    A, x, y = gaussian(64, 256, 22)
    chosen = select(A, y)
    close(chosen.x, x, 1e-10)
    assert (chosen.penalty, chosen.result.likely_exact) == (L0(), True)
    assert {score.penalty for score in chosen.scores} == {L0(), L1()}


@pytest.mark.parametrize("scales", [slow("auto"), [1e3, 0.3, 0.03]])
def test_the_scale_of_ones_own_cdf_is_searched(scales):
    (A, x, y), J = compressible(m=50), dccdf.from_cdf(lambda t: np.tanh(t) ** 2)
    chosen = select(A, y, J, scales=scales)
    assert 0.01 < chosen.scores[0].scale < 1
    assert chosen.penalty.cdf(chosen.scores[0].scale) == pytest.approx(np.tanh(1) ** 2)
    assert snr(chosen.x, x) > snr(dccdf.recover(A, y, L1()).x, x)


def test_rows_that_others_imply_are_not_held_out():
    A, _, y = compressible(m=30)
    mixing = np.random.default_rng(1).normal(size=(60, 30))
    score = select(mixing @ A, mixing @ y, L1()).baseline
    assert score.count == 30
    assert score.snr < 40


def test_too_small_a_noise_is_judged_on_all_the_rows():
    A, _, y = gaussian(40, 10, 3, noise=1.0)
    least = np.sqrt(np.linalg.lstsq(A, y)[1][0])
    with pytest.raises(ValueError, match=f"the least is {least:.6g}"):
        select(A, y, noise=0.99 * least)


def test_examples_in_other_units_are_warned_of():
    A, x, y = compressible()
    with pytest.warns(RuntimeWarning, match="1e.03 times as large as y"):
        select(A, y, L1(), signals=1e3 * x)


def test_it_is_a_method_for_a_sweep():
    assert dccdf.experiments.sweep(select, m=20, N=40, s=2, trials=2).rates["select"] == 1


def test_candidates_are_called_by_their_keys():
    (A, _, y), J = compressible(m=20, N=40), TL1()
    with pytest.warns(dccdf.ConvergenceWarning, match=r"First, stretched\(faulty, 0.3\)"):
        chosen = select(A, y, {"mine": J, "faulty": Broken(), "lasso": L1()}, scales=[0.3])
    assert {chosen.name_of(s.penalty) for s in chosen.scores} == {"stretched(mine, 0.3)", "lasso"}
    assert "Left out: stretched(faulty, 0.3)" in str(pickle.loads(pickle.dumps(chosen)))
    ax = dccdf.plots.scores(chosen, ax=Figure().add_subplot())
    assert set(ax.get_legend_handles_labels()[1]) == {"mine", "lasso"}


def test_unnamed_penalties_get_labels_that_differ():
    twins = [dccdf.from_cdf(lambda t, s=s: np.tanh(t / s)) for s in (0.3, 1)]
    labels = [repr(twins[0]), f"{twins[0]!r} #2"]
    A, _, y = compressible(m=10, N=20)
    chosen = select(A, y, twins)
    assert list(map(chosen.name_of, twins)) == labels
    assert list(dccdf.experiments.sweep(twins, m=4, N=8, s=1, trials=1).rates) == labels
    ax = Figure().add_subplot()
    for J in twins:
        dccdf.plots.cdf(J, ax=ax)
    assert ax.get_legend_handles_labels()[1] == labels


def test_a_score_at_a_scale_is_that_of_solving_from_the_wider_one():
    (A, _, y), x = compressible(), compressible(1).x
    scores = select(A, y, TL1(), scales=[1, 0.2], signals=x).scores
    z = dccdf.recover(A, A @ x, L1()).x
    for scale in (1, 0.2):
        z = dccdf.recover(A, A @ x, TL1(scale), start=z, continuation=scale == 1, tol=1e-3).x
        (score,) = (s for s in scores if s.scale == scale)
        assert score.snr == pytest.approx(snr(z, x), abs=1e-3)


def test_only_a_candidate_is_chosen():
    A, _, y = compressible()
    chosen = select(A, y, RIDGE)
    assert (chosen.penalty, chosen.scores[0].penalty) == (RIDGE, L1())


@pytest.mark.parametrize(
    "kind", [slow("operator"), "sparse", slow("complex"), "noise", "lam", "constraints"]
)
def test_every_kind_of_problem(kind):
    A, x, y = gaussian(30, 60, 4, noise=0.1 * (kind in ("noise", "lam")))
    A = A + 1j * A[::-1, ::-1] if kind == "complex" else A
    x = abs(x) if kind == "constraints" else x
    y = A @ x if kind in ("complex", "constraints") else y
    A = {"operator": aslinearoperator, "sparse": csr_array}.get(kind, np.array)(A)
    given = {"noise": 0.1, "lam": 0.01, "constraints": lambda z: [z >= 0]}
    options = {kind: given[kind]} if kind in given else {}
    chosen = select(A, y, [RIDGE, J := Exponential(0.3)], **options)
    assert chosen.penalty is J
    close(chosen.x, dccdf.recover(A, y, J, **options).x, 1e-9)
    assert snr(chosen.x, x) > 25


@pytest.mark.slow
def test_the_seed_alone_decides(capsys):
    A, _, y = compressible()
    one, two, other = (
        select(A, y, TL1(), scales=[1, 0.1], **options).scores
        for options in ({"verbose": True}, {"n_jobs": 2}, {"seed": 1})
    )
    close([s.snr for s in one], [s.snr for s in two], 1e-6)
    assert one[0].snr != other[0].snr
    printed = capsys.readouterr()
    assert "100%" in printed.err
    assert not printed.out


@dataclass(frozen=True, eq=False)
class Broken(Exponential):
    error = ZeroDivisionError

    def _pdf(self, t):
        raise self.error


class Interrupting(Broken):
    error = KeyboardInterrupt


@pytest.mark.slow
@pytest.mark.parametrize("scales", [None, "auto"])
def test_a_candidate_that_fails_is_left_out(scales):
    A, _, y = compressible()
    with pytest.warns(dccdf.ConvergenceWarning, match="Broken.*ZeroDivisionError"):
        chosen = select(A, y, [Broken(), TL1()], scales=scales)
    assert isinstance(chosen.penalty, TL1)
    assert "Left out: Broken" in str(chosen)
    with pytest.raises(ValueError, match=r"No candidate could be scored.*ZeroDivisionError"):
        select(A, y, Broken(), scales=scales)


def test_ctrl_c_keeps_the_scores_so_far():
    A, _, y = compressible()
    with pytest.warns(RuntimeWarning, match="interrupted"):
        chosen = select(A, y, [TL1(), Interrupting(), Exponential()])
    assert {score.penalty for score in chosen.scores} == {L1(), TL1()}
    assert (chosen.penalty, chosen.complete, chosen.result.status) == (TL1(), False, "converged")


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"rows": 9}, ValueError, "9 rows, too few"),
        ({"penalties": []}, ValueError, "penalties is empty"),
        ({"penalties": [np.tanh]}, TypeError, "from_cdf"),
        ({"penalties": Exponential}, TypeError, "is a Penalty"),
        ({"signals": np.ones((100, 3))}, ValueError, "length 100.*transposed"),
        ({"signals": [np.ones(100), np.ones(99)]}, ValueError, "length 100"),
        ({"signals": []}, ValueError, "signals is empty"),
        ({"signals": np.zeros(100)}, ValueError, "is zero"),
        ({"signals": np.ones(100) * 1j}, TypeError, "complex"),
        ({"scales": []}, ValueError, "scales is empty"),
        ({"scales": [0]}, ValueError, "scales"),
        ({"scales": "all"}, TypeError, "'auto'"),
        ({"noise": 1, "lam": 1}, ValueError, "exclude"),
        ({"n_nonzero": 3}, TypeError, "Pass it to recover"),
        ({"penalty": L1()}, TypeError, "'penalties'"),
        ({"constraints": lambda z: 3}, TypeError, "constraints must"),
        ({"constraints": lambda z: [z >= 1, z <= 0]}, ValueError, "infeasible"),
    ],
)
def test_bad_input(options, error, cause):
    (A, _, y), options = compressible(), dict(options)
    rows = slice(options.pop("rows", None))
    with pytest.raises(error, match=cause):
        select(A[rows], y[rows], **options)


@pytest.mark.parametrize(
    "J",
    [
        *(dccdf.SCAD(2), dccdf.LogSum(2), dccdf.UQuadratic(1, 2), dccdf.Weibull(0.5)),
        *(dccdf.from_cdf(stats.lognorm(1)), dccdf.from_sample([1, 2, 4])),
    ],
    ids=repr,
)
def test_a_stretched_penalty(J):
    t, wide = np.linspace(0, 3, 8), pickle.loads(pickle.dumps(stretched(J, 5)))
    close(wide.cdf(5 * t), J.cdf(t), 1e-12)
    close(5 * wide.pdf(5 * t), J.pdf(t), 1e-9)
    close([wide.ppf(0.3), wide.natural_scale], [5 * J.ppf(0.3), 5 * J.natural_scale], 1e-6)
    assert wide.is_concave == J.is_concave
