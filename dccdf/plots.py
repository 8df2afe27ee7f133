"""Pictures of penalties, solves, paths, selections and sweeps. They need the ``plot`` extra.

Each function draws on `ax` and returns it. Without one, it opens a new pyplot figure. None shows
or saves a figure, or changes a Matplotlib setting.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dccdf.algorithms.options import check_amount
from dccdf.algorithms.result import Result, Step
from dccdf.experiments import Sweep
from dccdf.extras import require
from dccdf.numerics import Array
from dccdf.penalties import Penalty
from dccdf.recovery import Path
from dccdf.selection import Selection
from dccdf.tables import distinct_label
from dccdf.tolerances import LOOSEST_TOLERANCE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "cdf",
    "convergence",
    "dc_parts",
    "path",
    "pdf",
    "phase_diagram",
    "scores",
    "success_curves",
]

#: The points of a curve, enough for a jump to look vertical and a corner sharp.
POINTS = 1001
#: By default t runs just past this quantile, but a heavy tail is cut at a few natural scales.
QUANTILE, SCALES = 0.99, 4.0
#: A density with a pole is cut at this percentile of its values, so that the rest stays legible.
CEILING = 98
#: A legend names every run of a solve that has no more runs than this.
_MOST_LABELS = 6


def cdf(
    J: Penalty | Mapping[Any, Penalty],
    *,
    upto: float | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw F(t).

    Parameters
    ----------
    J : Penalty, or a dict of them by label
    upto : float, optional
        The largest t. By default the curve covers where F rises.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.
    **style
        Passed to ``ax.plot``.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from dccdf import L0, MCP
    >>> ax = Figure().add_subplot()
    >>> for J in (L0(), MCP(1)):
    ...     ax = cdf(J, upto=4, ax=ax)
    >>> ax.get_legend_handles_labels()[1]
    ['L0()', 'MCP(lam=1.0, gamma=3.0)']
    """
    if isinstance(J, Mapping):
        return _each(cdf, J, upto, ax, style)
    t = _magnitudes(J, upto)
    ax = _axes(ax, "$t$", "$F(t)$")
    ax.plot(t, J.cdf(t), **{"label": _label(J, ax), **style})
    return ax


def pdf(
    J: Penalty | Mapping[Any, Penalty],
    *,
    upto: float | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw f(t), the weight of an entry of size t. An arrowhead at the top marks a pole.

    Parameters
    ----------
    J : Penalty, or a dict of them by label
    upto : float, optional
        The largest t. By default the curve covers where F rises.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.
    **style
        Passed to ``ax.plot``.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from dccdf import Weibull
    >>> ax = pdf(Weibull(0.5), ax=Figure().add_subplot())
    """
    if isinstance(J, Mapping):
        return _each(pdf, J, upto, ax, style)
    t = _magnitudes(J, upto)
    f = J.pdf(t)
    if (poles := t[np.isinf(f)]).size:
        f = np.where(f <= np.percentile(f[np.isfinite(f)], CEILING), f, np.nan)
    ax = _axes(ax, "$t$", "$f(t)$")
    (line,) = ax.plot(t, f, **{"label": _label(J, ax), **style})
    for pole in poles:
        ax.axvline(pole, ymax=0.97, color=line.get_color(), ls=":", marker="^", markevery=[1])
    return ax


def dc_parts(J: Penalty, *, upto: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw F with the convex G and H whose difference it is. See `Penalty.dc_parts`.

    Parameters
    ----------
    J : Penalty
    upto : float, optional
        The largest t. By default the curve covers where F rises.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from dccdf import Weibull
    >>> ax = dc_parts(Weibull(2), ax=Figure().add_subplot())
    """
    t = _magnitudes(J, upto)
    G, H = J.dc_parts(t)
    ax = _axes(ax, "$t$", repr(J))
    ax.plot(t, G - H, label="$F = G - H$")
    ax.plot(t, G, "--", label="$G$")
    ax.plot(t, H, ":", label="$H$")
    ax.legend()
    return ax


def convergence(result: Result, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a result's `trace`: the stated objective after each subproblem of the whole solve.

    Each run is a line, and the legend marks the one that gave the answer. A tick on the horizontal
    axis shows where a stage begins, and a ring marks a point that is not feasible, whose objective
    may be below the answer's. A result without a trace is drawn by its `history`.

    Parameters
    ----------
    result : Result
        From `solve` or `recover`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.
    **style
        Passed to ``ax.plot``. A ``label`` names the run that gave the answer, and no other.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from dccdf import MCP, recover
    >>> result = recover([[1]], [2], MCP(1), lam=1.5, start=[0])
    >>> convergence(result, ax=Figure().add_subplot()).get_legend_handles_labels()[1]
    ['dca (the answer)']
    """
    _check(result, Result)
    trace = result.trace or [Step("", 1, value, 0.0) for value in result.history]
    if not trace:
        raise ValueError(f"This result has no steps to draw: its status is {result.status!r}.")
    ax = _axes(ax, "subproblem", "objective")
    runs = list(dict.fromkeys(step.run for step in trace))
    for run in runs:
        own = np.flatnonzero([step.run == run for step in trace])
        is_answer = run == result.run or len(runs) == 1
        label = f"{run} (the answer)" if run == result.run else run
        if "label" in style:
            label = style["label"] if is_answer else ""
        elif not is_answer and len(runs) > _MOST_LABELS:
            label = ""
        # A run that is taken up again later has a gap in its line.
        gaps = np.flatnonzero(np.diff(own) > 1) + 1
        values = np.insert([trace[index].value for index in own], gaps, np.nan)
        (line,) = ax.plot(
            np.insert(own + 1.0, gaps, np.nan), values, **{"marker": ".", **style, "label": label}
        )
        if infeasible := [index for index in own if trace[index].violation > LOOSEST_TOLERANCE]:
            places = np.add(infeasible, 1), [trace[index].value for index in infeasible]
            ax.scatter(*places, facecolors="none", edgecolors=line.get_color())
    stages = [(step.run, step.stage) for step in trace]
    firsts = [index + 1 for index in range(1, len(trace)) if stages[index] != stages[index - 1]]
    if firsts:
        ax.vlines(firsts, 0, 0.03, color="gray", linewidth=0.8, transform=ax.get_xaxis_transform())
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    ax.locator_params("x", integer=True, min_n_ticks=1)
    return ax


def path(result: Path, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw each coefficient that is ever nonzero, as λ falls. A dashed line marks the best λ.

    Parameters
    ----------
    result : Path
        From `dccdf.path`. Complex coefficients are drawn as magnitudes.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.
    **style
        Passed to ``ax.plot``.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import dccdf
    >>> result = dccdf.path(np.eye(3), [3, -2, 0], dccdf.MCP(1), n_lams=10)
    >>> path(result, ax=Figure().add_subplot()).get_legend_handles_labels()[1]
    ['z[0]', 'z[1]']
    """
    _check(result, Path)
    order = np.argsort(result.lams)
    lams, coefs = result.lams[order], result.coefs[order]
    coefs = abs(coefs) if np.iscomplexobj(coefs) else coefs
    ax = _axes(ax, "λ", "coefficient")
    if lams[0] > 0:
        ax.set_xscale("log")
    elif lams[-1] > 0:  # a logarithmic axis has no place for λ = 0
        ax.set_xscale("symlog", linthresh=lams[lams > 0][0])
    for j in np.flatnonzero((abs(coefs) > 0).any(axis=0)):
        ax.plot(lams, coefs[:, j], **{"label": f"z[{j}]", **style})
    ax.axvline(result.lams[result.best_index], color="black", linestyle="--", linewidth=1)
    ax.xaxis.set_inverted(True)
    return ax


def scores(result: Selection, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw each family's score over ℓ1's against its scale, with standard errors.

    A hollow point fell behind early, and was scored on fewer rows. A ring marks the one chosen.
    A candidate that has no scale is a level line, which is solid if it was chosen. If none has a
    scale, they are drawn by rank.

    Parameters
    ----------
    result : Selection
        From `select`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.
    **style
        Passed to ``ax.errorbar``.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import dccdf
    >>> A = np.random.default_rng(0).normal(size=(20, 40))
    >>> chosen = dccdf.select(A, A @ 0.7 ** np.arange(40), dccdf.TL1(), scales=[0.1, 1])
    >>> ax = scores(chosen, ax=Figure().add_subplot())
    """
    _check(result, Selection)
    has_scales, most = any(s.family for s in result.scores), result.scores[0].count
    ax = _axes(ax, "scale" if has_scales else "rank", "score over ℓ1's, dB")
    ax.set_xscale("log") if has_scales else ax.locator_params("x", integer=True)
    chosen = result.name_of(result.penalty)
    curves: dict[int, list[tuple[float, ...]]] = {}
    for rank, s in enumerate(result.scores, 1):
        marks = s.count < most, result.name_of(s.penalty) == chosen, rank - 1
        curves.setdefault(id(s.family or s.penalty), []).append(
            (s.scale or rank, s.gain, s.gain_error, *marks)
        )
    for index, points in enumerate(curves.values()):
        x, gain, error, is_early, is_chosen, places = np.transpose(sorted(points))
        first, color = result.scores[int(places[0])], f"C{index}"
        label = re.sub(r"(, )?scale=1\.0\)$", ")", result.name_of(first.family or first.penalty))
        if has_scales and first.family is None:
            ax.axhline(gain[0], color=color, ls="-" if is_chosen[0] else "--", label=label)
            continue
        bars = ax.errorbar(
            x, gain, error, **{"label": label, "marker": "o", "color": color, **style}
        )
        ax.plot(x[is_early > 0], gain[is_early > 0], "wo", mec=bars[0].get_color(), zorder=3)
        ax.plot(x[is_chosen > 0], gain[is_chosen > 0], "ko", markersize=13, fillstyle="none")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), fontsize="small", frameon=False)
    return ax


def success_curves(
    result: Sweep,
    methods: Any = None,
    *,
    confidence: float | None = 0.95,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw success rates against s, or against m if only that varies, with confidence bands.

    Parameters
    ----------
    result : Sweep
        From `sweep`. Where both m and s vary, each m has its own curve.
    methods : str, Penalty or list of them, optional
        Which of the sweep's methods to draw. By default, all.
    confidence : float or None
        The level of the bands. None leaves them out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.
    **style
        Passed to ``ax.plot``.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from dccdf import L1
    >>> from dccdf.experiments import sweep
    >>> result = sweep(L1(), m=10, N=20, s=[1, 4, 8], trials=3)
    >>> ax = success_curves(result, ax=Figure().add_subplot())
    """
    names = _names(result, methods)
    bands = None if confidence is None else result.intervals(confidence)
    by_m = result.s.size == 1 and result.m.size > 1
    sizes = (result.m if by_m else result.s).ravel()
    order = np.argsort(sizes)
    ax = _axes(ax, "measurements, $m$" if by_m else "nonzeros, $s$", "success rate")
    for name in names:
        curves = np.stack([result.rates[name], *(bands[name] if bands else ())], axis=-1)
        curves = curves.reshape(-1, sizes.size, curves.shape[-1])[:, order]
        for m, curve in zip(result.m.flat, curves, strict=False):
            rate, *band = curve.T
            label = f"{name}, m = {m}" if len(curves) > 1 else name
            (line,) = ax.plot(sizes[order], rate, **{"label": label, "marker": ".", **style})
            if band:
                ax.fill_between(sizes[order], *band, color=line.get_color(), alpha=0.15, lw=0)
    ax.set_ylim(-0.02, 1.02)
    ax.locator_params("x", integer=True)
    ax.legend()
    return ax


def phase_diagram(
    result: Sweep,
    method: str | None = None,
    *,
    colorbar: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Colour one method's success rate over m and s, with a line where it crosses one half.

    Parameters
    ----------
    result : Sweep
        From `sweep`, with several m and several s.
    method : str, optional
        It may be left out if the sweep has only one.
    colorbar : bool
        Whether to add one to the figure.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.
    **style
        Passed to ``ax.pcolormesh``.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from dccdf import L1
    >>> from dccdf.experiments import sweep
    >>> result = sweep(L1(), m=[5, 15], N=20, s=[1, 4], trials=3)
    >>> ax = phase_diagram(result, ax=Figure().add_subplot())
    """
    name, *others = _names(result, method)
    if others:
        raise ValueError(f"A phase diagram shows one method. Name one of {[name, *others]}.")
    if min(result.m.size, result.s.size) < 2:
        raise ValueError("A phase diagram needs several m and several s. Use success_curves.")
    m, s = np.sort(result.m), np.sort(result.s)
    rates = result.rates[name][np.ix_(result.m.argsort(), result.s.argsort())].T
    ax = _axes(ax, "measurements, $m$", "nonzeros, $s$")
    mesh = ax.pcolormesh(m, s, rates, **{"vmin": 0, "vmax": 1, "shading": "nearest", **style})
    if (rates < 0.5).any() and (rates > 0.5).any():
        ax.contour(m, s, rates, [0.5], colors="white")
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label="success rate")
    ax.locator_params(integer=True)
    ax.set_title(name)
    return ax


def _each(
    draw: Callable[..., Axes],
    penalties: Mapping[Any, Penalty],
    upto: float | None,
    ax: Axes | None,
    style: dict[str, Any],
) -> Axes:
    """Draw every penalty over the same range, with a legend of the labels."""
    if not penalties:
        raise ValueError("The dict of penalties is empty.")
    upto = max(_magnitudes(J, upto)[-1] for J in penalties.values())
    for label, J in penalties.items():
        ax = draw(J, upto=upto, ax=ax, **{"label": str(label), **style})
    assert ax is not None
    ax.legend()
    return ax


def _label(J: Penalty, ax: Axes) -> str:
    """Return the penalty's name, with a number if another curve has that label."""
    return distinct_label(repr(J), ax.get_legend_handles_labels()[1])


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").figure(layout="constrained").add_subplot()
    _check(ax, require("matplotlib.axes", "plot").Axes)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _magnitudes(J: Penalty, upto: float | None) -> Array:
    _check(J, Penalty)
    if upto is None:
        upto = float(np.fmin(1.25 * J.ppf(QUANTILE), SCALES * J.natural_scale)) or 1.0
    if check_amount(upto, "upto") == 0:
        raise ValueError("upto must be positive, not 0.")
    return np.linspace(0, upto, POINTS)


def _names(result: Sweep, methods: Any) -> list[str]:
    _check(result, Sweep)
    known = list(result.errors)
    chosen = (
        known if methods is None else methods if isinstance(methods, list | tuple) else [methods]
    )
    names = [str(method) for method in chosen]
    if not names or not set(names) <= set(known):
        raise ValueError(f"The sweep's methods are {known}, not {names}.")
    return names


def _check(value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"Expected one {kind.__name__}, not {value!r}.")
