"""The combinatorial part of a model: quantities that are zero or not, which we call switches.

Each entry or group that `L0` counts is one, and so is each entry with a floor. Once it is settled
which are off, and on which side of its gap each of the others lies, the counts are constants and
the floors are bounds.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dccdf.numerics import ROUNDING, Array, norm_inf, positive
from dccdf.penalties import L0
from dccdf.penalties.surrogates import bends
from dccdf.problem.affine import Affine, selection, stack
from dccdf.problem.atoms import Norms
from dccdf.problem.floors import floors_of
from dccdf.problem.form import Form, Function, Point, Term
from dccdf.problem.model import Model


@dataclass(frozen=True, eq=False)
class Switches:
    """A state has 0 for each switch that is off, and else 1, or -1 below a gap."""

    #: The model without its budgets and floors, whose terms begin with those that have switches.
    relaxed: Model
    #: For each of those terms, the switch of each magnitude, or -1.
    labels: tuple[Array, ...]
    #: Each switch's rows in turn, which have the size 1, and the switch of each row.
    inputs: Affine
    owners: Array
    #: Where each switch is first found among the terms' magnitudes, and each row in their inputs.
    firsts: Array
    rows: Array
    #: What each row was multiplied by.
    factors: Array
    #: What a switch adds to the objective, to each budget, and to each other nonconvex row.
    costs: Array
    loads: Array
    tolls: sp.csr_array
    #: How much each budget can hold.
    limits: Array
    #: The least distances from zero of a switch's row, below it and above.
    floors: Array

    @classmethod
    def of(cls, model: Model) -> "Switches | None":
        """Return a model's switches, if it has any."""
        form = model.form
        counts, floors = [term for term in form.terms if is_count(term)], floors_of(form)
        if not (counts or floors.columns.size):
            return None
        is_budget = _budgets(form)
        kept = ~(is_budget | floors.rows)
        # Every switch is in a term of the objective, whose surrogate can hold it at zero.
        holders = [
            t if t.coefficients is None else replace(t, weights=0 * t.weights, coefficients=None)
            for t in counts
        ]
        if floors.columns.size:
            held = Norms(Affine(selection(floors.columns, form.size), -floors.roots))
            size = float(np.median(form.scaling.unit[floors.columns]))
            holders.insert(0, Term(L0(), np.zeros(held.size), held, size=size))
        sources = holders[: bool(floors.columns.size)] + counts
        weights = np.concatenate([term.weights for term in sources])
        weights[: floors.columns.size] = 1.0
        labels, firsts = _distinct(form, holders, weights > 0)
        if not firsts.size:
            return None
        parts = np.split(labels, np.cumsum([term.weights.size for term in holders[:-1]]))

        costs, loads = np.zeros(firsts.size), sp.csr_array((kept.size, firsts.size))
        limits, others, their_labels = -form.dc_constraints.affine.offset, [], []
        for term, own in zip(sources, parts, strict=True):
            shares = np.bincount(own + 1, term.weights, firsts.size + 1)[1:]
            if term.coefficients is None:
                costs += shares
                continue
            loads += sp.csr_array(term.coefficients[:, None]) @ sp.csr_array(shares[None])
            constants = term.weights @ ((own < 0) & (term.magnitudes(form.scaling.centre) > 0))
            limits = limits - constants * term.coefficients
            if term.coefficients[kept].any():
                others.append(term)
                their_labels.append(own)
        others += [term for term in form.terms if not is_count(term)]

        sizes = np.concatenate([np.full(t.weights.size, t.argument.group) for t in holders])  # type: ignore[attr-defined]
        is_first = np.isin(np.arange(sizes.size), firsts)
        inputs = stack([term.argument.inputs for term in holders], form.size)
        reach = inputs.reach(form.scaling.unit)
        rows = np.flatnonzero(np.repeat(is_first, sizes) & (reach > 0))
        inputs = inputs[rows] if rows.size < len(inputs) else inputs
        factors = (1.0 if inputs.picks is None else np.sign(inputs.picks[1])) / reach[rows]
        distances = np.zeros((2, firsts.size))
        distances[:, : floors.columns.size] = floors.distances / form.scaling.unit[floors.columns]
        relaxed = _without(model, kept, holders + others)
        return cls(
            *(relaxed, (*parts, *their_labels), inputs.rescaled(factors)),
            *(np.repeat(labels, sizes)[rows], firsts, rows, factors),
            *(costs, loads[is_budget].toarray(), loads[kept], limits[is_budget], distances),
        )

    @property
    def count(self) -> int:
        return self.costs.size

    @property
    def are_constrained(self) -> bool:
        """Whether there are budgets or floors."""
        return bool(self.limits.size or self.floors.any())

    @cached_property
    def holders(self) -> list[Term]:
        """The terms of the relaxed objective that have switches."""
        terms = self.relaxed.form.terms[: len(self.labels)]
        return [term for term in terms if term.coefficients is None]

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest value that the bounds on x leave each row."""
        form, inputs = self.relaxed.form, self.inputs
        ends = np.tile([[-np.inf], [np.inf]], len(inputs))
        if inputs.is_operator or not (single := inputs.singles).size:
            return ends
        own = inputs[single] if single.size < len(inputs) else inputs
        if own.picks is not None:
            columns, coefficients = own.picks
            ends[:, single] = np.sort(
                [coefficients * (bound[columns] - own.roots) for bound in form.bounds[:2]], axis=0
            )
        return ends

    @cached_property
    def forced(self) -> Array:
        """Which switches their bounds keep from zero."""
        return np.bincount(self.owners, (self.bounds[0] > 0) | (self.bounds[1] < 0)) > 0

    @cached_property
    def sides(self) -> Array:
        """Whether each switch may have the state -1, and 1."""
        lower, upper = self.bounds[:, np.searchsorted(self.owners, np.arange(self.count))]
        room = np.array([-lower, upper]) * (1 + ROUNDING)
        fits = (room > 0) & (room >= self.floors) & (self.floors < np.inf)
        return np.where(self.has_floor, fits, [[False], [True]])

    @cached_property
    def has_floor(self) -> Array:
        return self.floors.max(axis=0) > 0

    @cached_property
    def _has_toll(self) -> Array:
        return abs(self.tolls).sum(axis=0) > 0

    @cached_property
    def can_join(self) -> Array:
        return self.sides[0] | self.sides[1]

    @cached_property
    def are_charged(self) -> Array:
        """Which switches it could pay to turn off, though no budget asks for that."""
        return (self.costs > 0) | self._has_toll | self.has_floor

    @cached_property
    def leave_convex(self) -> bool:
        """Whether what is left of the model at a state is convex, but for integers."""
        form = self.relaxed.form
        return not (
            form.linearised or any(bends(t.penalty) for t in form.terms[len(self.labels) :])
        )

    @cached_property
    def worth(self) -> float:
        """How large the objective is, going by the data."""
        others = (t for t in self.relaxed.form.terms if t.coefficients is None)
        penalties = sum(norm_inf(t.weights) * t.penalty.cdf(t.size) for t in others)
        return self.relaxed.form.loss_size + penalties or 1.0

    def cost(self, state: Array) -> float:
        """Return what a state adds to the objective."""
        return float(self.costs @ (state != 0))

    def spread(self, values: Array) -> list[Array]:
        """Return an array for each holder, with a switch's value where it is first found."""
        sizes = [term.weights.size for term in self.holders]
        return np.split(np.bincount(self.firsts, values, sum(sizes)), np.cumsum(sizes[:-1]))

    def spare(self, state: Array) -> Array:
        """Return what a state leaves of each budget."""
        return self.limits + ROUNDING * abs(self.limits) - self.loads @ (state != 0)

    def rounded(self, v: Array, effects: Array | float) -> Array:
        """Return the state nearest the rows' values v. Budgets keep those of the most effect."""
        falls = self.sides[0] & ((np.bincount(self.owners, v) < 0) | ~self.sides[1])
        is_large = (
            np.bincount(self.owners, abs(v)) > np.where(falls, self.floors[0], self.floors[1]) / 2
        )
        sizes = np.where(self.forced, np.inf, np.bincount(self.owners, (v * effects) ** 2))
        order = np.argsort(-sizes, kind="stable")
        order = order[(self.forced | (is_large & self.can_join))[order]]
        state = np.zeros(self.count, dtype=np.int8)
        while True:
            spare = self.spare(state)
            if not (order := order[(spare >= self.loads[:, order].T).all(axis=1)]).size:
                return state
            fits = (np.cumsum(self.loads[:, order].T, axis=0) <= spare).all(axis=1)
            state[order[fits]], order = np.where(falls[order[fits]], -1, 1), order[~fits]

    def values(self, point: Point) -> Array:
        """Return the rows' values, with true zeros where the point's magnitudes have them."""
        is_on = np.concatenate(point.magnitudes[: len(self.holders)])[self.firsts] > 0
        return is_on[self.owners] * self.inputs(point.x)

    def trimmed(self, state: Array, v: Array) -> Array:
        """Turn off the switches whose rows have the values 0, if they cost or are at a bound.

        Any other stays on: under an equality, it may only be waiting for a partner.
        """
        is_held = np.bincount(self.owners, (self.bounds == 0).any(axis=0)) > 0
        is_zero = np.bincount(self.owners, v != 0) == 0
        return state * ~(is_zero & (is_held | (self.costs > 0)) & ~self._has_toll)

    def floor_rows(self, state: Array) -> Affine:
        """Return the rows that are at most 0 where a state's floors are met."""
        own = np.flatnonzero(state * self.has_floor)  # these switches come first, with a row each
        if not own.size:
            return stack([], self.relaxed.form.size)
        rows = self.inputs[own].rescaled(-state[own].astype(float))
        return Affine(rows.matrix, rows.offset + self.floors[(state[own] > 0).astype(int), own])

    def floored(self, state: Array) -> Model:
        """Return the relaxed model, with the floors of a state as bounds."""
        form = self.relaxed.form
        inequalities = stack([form.inequalities, self.floor_rows(state)], form.size)
        return self.relaxed.restated(replace(form, inequalities=inequalities), self.relaxed.links)


def is_count(term: Term) -> bool:
    """Return whether a term is `L0` of the entries or groups of what is affine."""
    return term.penalty.natural_scale == 0 and isinstance(term.argument, Norms)


def _budgets(form: Form) -> Array:
    """Return which nonconvex rows only hold counts and a constant."""
    others = (t.coefficients for t in form.terms if t.coefficients is not None and not is_count(t))
    return sum(others, form.dc_constraints.variation(*form.scaling)) == 0


def _distinct(form: Form, terms: list[Term], is_wanted: Array) -> tuple[Array, Array]:
    """Return each magnitude's switch, and where each switch is first found.

    Magnitudes are one switch if they are multiples of each other at three random points.
    """
    rng, atoms = np.random.default_rng(0), [term.argument for term in terms]
    points = (form.scaling.invert(rng.standard_normal(form.size)) for _ in range(3))
    values = np.array([np.concatenate([a.value(a.inputs(x)) for a in atoms]) for x in points])
    wanted = np.flatnonzero(is_wanted & (np.ptp(values, axis=0) > 0))
    keys = np.diff(np.log(positive(values[:, wanted])), axis=0).round(10)
    _, firsts, places = np.unique(keys[0] + 1j * keys[1], True, True)
    labels = np.full(is_wanted.size, -1)
    labels[wanted] = np.argsort(np.argsort(firsts))[places]
    return labels, wanted[np.sort(firsts)]


def _without(model: Model, kept: Array, terms: list[Term]) -> Model:
    """Return the model with these terms, and only the `kept` nonconvex rows."""
    rows, places = model.form.dc_constraints, np.flatnonzero(kept)
    if kept.all():
        return model.changed(terms=tuple(terms))
    convex, concave = (
        tuple((C[places], atom) for C, atom in pairs if abs(C[places]).sum())
        for pairs in (rows.convex, rows.concave)
    )
    terms = [
        t if t.coefficients is None else replace(t, coefficients=t.coefficients[kept])
        for t in terms
    ]
    links = []
    for link in model.links:
        if link.block == "dc_constraints":
            own = kept[link.first : link.first + link.entries.size]
            link = link._replace(first=int(kept[: link.first].sum()), entries=link.entries[own])
        links += [link] * (link.block != "dc_constraints" or link.entries.size > 0)
    rest = Function(rows.affine[places], convex, concave)
    return model.restated(replace(model.form, terms=tuple(terms), dc_constraints=rest), links)
