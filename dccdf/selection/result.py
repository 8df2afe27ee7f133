"""What `select` reports."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from dccdf.algorithms.result import Result
from dccdf.numerics import Array
from dccdf.penalties import L1, Penalty
from dccdf.pickling.fields import Stored
from dccdf.tables import markdown

#: The number of candidates in a printed table, besides ℓ1.
SHOWN = 6

#: Penalties, each with what it is called.
Names = tuple[tuple[Any, str], ...]


class Score(NamedTuple):
    """How well one candidate did. Each figure is in decibels, and higher is better.

    Attributes
    ----------
    penalty : Penalty, or dict of Penalty
        The CDFs that were learnt for groups are scored together.
    family, scale : Penalty, float
        In a search of scales, `penalty` is ``stretched(family, scale)``. Otherwise both are None.
    snr, error : float
        The power of what was to be predicted over that of the misfit, and its standard error.
    gain, gain_error : float
        The same less ℓ1's on the same rows or signals, which has a smaller error.
    count : int
        How many held-out rows or signals it was scored on.
    """

    penalty: Any
    family: Penalty | None
    scale: float | None
    snr: float
    error: float
    gain: float
    gain_error: float
    count: int  # type: ignore[assignment]


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Stored):
    """The outcome of `select`. It prints as a ranked table.

    Attributes
    ----------
    penalty : Penalty, or dict of Penalty
        The one chosen. With ``groups=``, each label has one, and the objective is their sum.
    result : Result
        Of the solve with it on all the rows.
    scores : tuple of Score
        Each candidate's and ℓ1's, the best first. Those that were dropped early
        come after the others.
    failures : tuple of (Penalty, str)
        The candidates that were left out, and why.
    complete : bool
        False if Ctrl-C cut the scoring short.
    is_learnt : bool
        Whether the penalty was learnt from the measurements, and not picked from candidates.
    message : str
        If no candidates were given: that the CDF was learnt, or why it was not.
    """

    penalty: Any
    result: Result
    scores: tuple[Score, ...]
    failures: tuple[tuple[Penalty, str], ...] = ()
    complete: bool = True
    _unit: str = "rows"
    is_learnt: bool = False
    message: str = ""
    _names: Names = ()

    @property
    def x(self) -> Array | None:
        """The solution on all the rows."""
        return self.result.x

    @property
    def baseline(self) -> Score | None:
        """ℓ1's score."""
        return next((score for score in self.scores if score.penalty == L1()), None)

    def name_of(self, penalty: Any) -> str:
        """Return what the table calls a penalty, such as its key in a dict of candidates."""
        return name_in(self._names, penalty)

    def table(self, limit: int | None = None) -> str:
        """Return the first `limit` scores, or all, and ℓ1's, as a Markdown table."""
        rows = [["", "penalty", "score, dB", "over l1, dB", self._unit]]
        for rank, score in enumerate(self.scores):
            if limit is None or rank < limit or score is self.baseline:
                gain = "" if score is self.baseline else _figure(score.gain, score.gain_error, "+")
                snr = _figure(score.snr, score.error)
                name = self.name_of(score.penalty)
                rows.append([str(rank + 1), name, snr, gain, str(score.count)])
        return markdown(rows)

    def __repr__(self) -> str:
        is_exact = self.result.likely_exact
        notes = [f"Chosen: {self.name_of(self.penalty)}{', whose fit is likely exact' * is_exact}."]
        notes += [self.message] * bool(self.message)
        if len(self.scores) > SHOWN + 1:
            notes.append(f"{len(self.scores)} were scored: .table() shows them all.")
        if self.scores and self.scores[:SHOWN][-1].count < self.scores[0].count:
            notes.append(
                f"Those with fewer {self._unit} fell behind early, and compare only roughly."
            )
        notes += [f"Left out: {self.name_of(J)}: {reason}" for J, reason in self.failures]
        notes += ["The scoring was interrupted."] * (not self.complete)
        return "\n".join([self.table(SHOWN if len(self.scores) > SHOWN + 1 else None), "", *notes])


def name_in(names: Names, penalty: Any) -> str:
    """Return the penalty's name among these, or else its own."""
    return next((name for named, name in names if named == penalty), repr(penalty))


def first_failure(failures: tuple[tuple[Penalty, str], ...], names: Names) -> str:
    """Return a sentence on the first candidate that was left out, or "" if none was."""
    return "".join(f"First, {name_in(names, J)}: {reason}" for J, reason in failures[:1])


def _figure(value: float, error: float, sign: str = "") -> str:
    """Its characters are ASCII, which every console takes. One signal gives no error."""
    return f"{value:{sign}.1f}" + ("" if math.isnan(error) else f" +/- {error:.1f}")
