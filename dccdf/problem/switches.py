"""The combinatorial part of a model: quantities that are zero or not, which we call switches.

Each entry or group that `L0` counts is one, and so is each entry with a floor. Once it is settled
which are off, and on which side of its gap each of the others lies, the counts are constants and
the floors are bounds.

A *floor* is a minimum holding: the entry is zero, or at least that far from it. A *budget* is a
constraint on a weighted count alone, such as `L0(x) <= k`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dccdf.linalg.affine import Affine, selection, stack
from dccdf.numerics import ROUNDING, Array, norm_inf, positive
from dccdf.penalties import L0
from dccdf.penalties.surrogates import bends
from dccdf.problem.atoms import Norms
from dccdf.problem.floors import Floors, floors_of
from dccdf.problem.form import Form, Function, Point, Term
from dccdf.problem.model import Model


@dataclass(frozen=True, eq=False)
class Switches:
    """A state has 0 for each switch that is off, and else 1, or -1 below a gap."""

    #: The model without its budgets and floors, whose terms begin with those that have switches.
    relaxed: Model
    #: For each of those terms, the switch of each magnitude, or -1.
    labels: tuple[Array, ...]
    #: The affine rows that are zero when their switch is off, in the order of the switches. Each
    #: is scaled to a typical size of 1.
    inputs: Affine
    #: The switch of each row.
    owners: Array
    #: Where each switch is first found among the terms' magnitudes.
    first_places: Array
    #: Where each row is found among the terms' inputs.
    rows: Array
    #: What each row was multiplied by.
    factors: Array
    #: What each switch adds to the objective when it is on.
    costs: Array
    #: What each switch adds to each budget, with a row for each budget.
    budget_weights: Array
    #: What each switch adds to each nonconvex constraint of the relaxed model.
    constraint_weights: sp.csr_array
    #: The right-hand side of each budget.
    budget_limits: Array
    #: Each switch's least distance from zero when on: below zero in row 0, and above in row 1.
    floors: Array

    @classmethod
    def of(cls, model: Model) -> "Switches | None":
        """Return a model's switches, if it has any."""
        form = model.form
        counts = [term for term in form.terms if is_count(term)]
        floors = floors_of(form)
        n_floors = floors.columns.size
        if not (counts or n_floors):
            return None
        is_budget = _budgets(form)
        is_kept = ~(is_budget | floors.rows)

        # Every switch is in a term of the objective, whose surrogate can hold it at zero.
        floor_terms = [_floor_term(form, floors)] if n_floors else []
        objective_terms = floor_terms + [_in_objective(term) for term in counts]
        stated_terms = floor_terms + counts
        is_counted = np.concatenate([term.weights > 0 for term in stated_terms])
        is_counted[:n_floors] = True
        labels, first_places = _distinct(form, objective_terms, is_counted)
        if not first_places.size:
            return None
        term_labels = np.split(
            labels, np.cumsum([term.weights.size for term in objective_terms[:-1]])
        )
        costs, weights, limits = _coefficients(form, stated_terms, term_labels, first_places.size)

        # A count stays in each nonconvex constraint that is not a budget.
        relaxed_terms = list(objective_terms)
        relaxed_labels = list(term_labels)
        for term, its_labels in zip(stated_terms, term_labels, strict=True):
            if term.coefficients is not None and term.coefficients[is_kept].any():
                relaxed_terms.append(term)
                relaxed_labels.append(its_labels)
        relaxed_terms += [term for term in form.terms if not is_count(term)]

        group_sizes = np.concatenate(
            [np.full(t.weights.size, t.argument.group) for t in objective_terms]  # type: ignore[attr-defined]
        )
        is_first = np.isin(np.arange(group_sizes.size), first_places)
        inputs, rows, factors = _unit_rows(form, objective_terms, np.repeat(is_first, group_sizes))
        distances = np.zeros((2, first_places.size))
        distances[:, :n_floors] = floors.distances / form.scaling.unit[floors.columns]
        return cls(
            relaxed=_without(model, is_kept, relaxed_terms),
            labels=tuple(relaxed_labels),
            inputs=inputs,
            owners=np.repeat(labels, group_sizes)[rows],
            first_places=first_places,
            rows=rows,
            factors=factors,
            costs=costs,
            budget_weights=weights[is_budget].toarray(),
            constraint_weights=weights[is_kept],
            budget_limits=limits[is_budget],
            floors=distances,
        )

    @property
    def count(self) -> int:
        return self.costs.size

    @property
    def are_constrained(self) -> bool:
        """Whether there are budgets or floors."""
        return bool(self.budget_limits.size or self.floors.any())

    @cached_property
    def objective_terms(self) -> list[Term]:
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
    def _is_in_constraint(self) -> Array:
        return abs(self.constraint_weights).sum(axis=0) > 0

    @cached_property
    def can_be_on(self) -> Array:
        """Which switches have room for their floor on some side of zero."""
        return self.sides[0] | self.sides[1]

    @cached_property
    def may_pay_to_drop(self) -> Array:
        """Which switches it could pay to turn off, though no budget asks for that."""
        return (self.costs > 0) | self._is_in_constraint | self.has_floor

    @cached_property
    def is_convex_at_state(self) -> bool:
        """Whether what is left of the model at a state is convex, but for integers."""
        form = self.relaxed.form
        return not (
            form.linearised or any(bends(t.penalty) for t in form.terms[len(self.labels) :])
        )

    @cached_property
    def objective_scale(self) -> float:
        """How large the objective is, going by the data."""
        others = (t for t in self.relaxed.form.terms if t.coefficients is None)
        penalties = sum(norm_inf(t.weights) * t.penalty.cdf(t.size) for t in others)
        return self.relaxed.form.loss_size + penalties or 1.0

    def cost(self, state: Array) -> float:
        """Return what a state adds to the objective."""
        return float(self.costs @ (state != 0))

    def by_term(self, values: Array) -> list[Array]:
        """Return an array for each objective term, with each switch's value at its first place."""
        sizes = [term.weights.size for term in self.objective_terms]
        return np.split(np.bincount(self.first_places, values, sum(sizes)), np.cumsum(sizes[:-1]))

    def budget_slack(self, state: Array) -> Array:
        """Return what a state leaves of each budget."""
        return (
            self.budget_limits
            + ROUNDING * abs(self.budget_limits)
            - self.budget_weights @ (state != 0)
        )

    def rounded(self, v: Array, weights: Array | float) -> Array:
        """Return the state nearest the rows' values v, within the budgets.

        Switches are taken greedily: the forced ones, and then by the norm of v·weights.
        """
        is_negative = self.sides[0] & ((np.bincount(self.owners, v) < 0) | ~self.sides[1])
        floor = np.where(is_negative, self.floors[0], self.floors[1])
        is_nearer_on = np.bincount(self.owners, abs(v)) > floor / 2
        is_wanted = self.forced | (is_nearer_on & self.can_be_on)
        priorities = np.where(self.forced, np.inf, np.bincount(self.owners, (v * weights) ** 2))
        queue = np.argsort(-priorities, kind="stable")
        queue = queue[is_wanted[queue]]
        state = np.zeros(self.count, dtype=np.int8)
        while True:
            slack = self.budget_slack(state)
            fits_alone = (slack >= self.budget_weights[:, queue].T).all(axis=1)
            queue = queue[fits_alone]
            if not queue.size:
                return state
            fits_in_turn = (np.cumsum(self.budget_weights[:, queue].T, axis=0) <= slack).all(axis=1)
            taken = queue[fits_in_turn]
            state[taken] = np.where(is_negative[taken], -1, 1)
            queue = queue[~fits_in_turn]

    def values(self, point: Point) -> Array:
        """Return the rows' values, with true zeros where the point's magnitudes have them."""
        is_on = np.concatenate(point.magnitudes[: len(self.objective_terms)])[self.first_places] > 0
        return is_on[self.owners] * self.inputs(point.x)

    def trimmed(self, state: Array, v: Array) -> Array:
        """Turn off the switches whose rows have the values 0, if they cost or are at a bound.

        Any other stays on: under an equality, it may only be waiting for a partner.
        """
        has_bound_at_zero = np.bincount(self.owners, (self.bounds == 0).any(axis=0)) > 0
        is_zero = np.bincount(self.owners, v != 0) == 0
        trimmed = state.copy()
        trimmed[is_zero & (has_bound_at_zero | (self.costs > 0)) & ~self._is_in_constraint] = 0
        return trimmed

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


def _floor_term(form: Form, floors: Floors) -> Term:
    """Return a count of the entries that have floors, with weights of zero."""
    entries = Norms(Affine(selection(floors.columns, form.size), -floors.roots))
    size = float(np.median(form.scaling.unit[floors.columns]))
    return Term(L0(), np.zeros(entries.size), entries, size=size)


def _in_objective(term: Term) -> Term:
    """Return a term of the objective as it is, and a constraint's as one with weights of zero."""
    if term.coefficients is None:
        return term
    return replace(term, weights=0 * term.weights, coefficients=None)


def _coefficients(
    form: Form, terms: list[Term], term_labels: list[Array], n_switches: int
) -> tuple[Array, sp.csr_array, Array]:
    """Return the switches' costs, their weights in the nonconvex rows, and those rows' limits."""
    costs = np.zeros(n_switches)
    weights = sp.csr_array((len(form.dc_constraints), n_switches))
    limits = -form.dc_constraints.affine.offset
    for term, labels in zip(terms, term_labels, strict=True):
        per_switch = np.bincount(labels + 1, term.weights, n_switches + 1)[1:]
        if term.coefficients is None:
            costs += per_switch
            continue
        weights += sp.csr_array(term.coefficients[:, None]) @ sp.csr_array(per_switch[None])
        # A magnitude that is a nonzero constant has no switch, and is always counted.
        is_always_on = (labels < 0) & (term.magnitudes(form.scaling.centre) > 0)
        limits = limits - (term.weights @ is_always_on) * term.coefficients
    return costs, weights, limits


def _unit_rows(form: Form, terms: list[Term], is_wanted: Array) -> tuple[Affine, Array, Array]:
    """Return the terms' wanted inputs that vary, scaled to size 1, their indices and factors."""
    inputs = stack([term.argument.inputs for term in terms], form.size)
    sizes = inputs.reach(form.scaling.unit)
    rows = np.flatnonzero(is_wanted & (sizes > 0))
    if rows.size < len(inputs):
        inputs = inputs[rows]
    signs = 1.0 if inputs.picks is None else np.sign(inputs.picks[1])
    factors = signs / sizes[rows]
    return inputs.rescaled(factors), rows, factors


def _distinct(form: Form, terms: list[Term], is_wanted: Array) -> tuple[Array, Array]:
    """Return each magnitude's switch, and where each switch is first found.

    Magnitudes are one switch if they are multiples of each other at three random points.
    """
    rng, atoms = np.random.default_rng(0), [term.argument for term in terms]
    points = (form.scaling.invert(rng.standard_normal(form.size)) for _ in range(3))
    values = np.array([np.concatenate([a.value(a.inputs(x)) for a in atoms]) for x in points])
    wanted = np.flatnonzero(is_wanted & (np.ptp(values, axis=0) > 0))
    keys = np.diff(np.log(positive(values[:, wanted])), axis=0).round(10)
    _, first_places, places = np.unique(
        keys[0] + 1j * keys[1], return_index=True, return_inverse=True
    )
    labels = np.full(is_wanted.size, -1)
    labels[wanted] = np.argsort(np.argsort(first_places))[places]
    return labels, wanted[np.sort(first_places)]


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
            if not link.entries.size:
                continue
        links.append(link)
    rest = Function(rows.affine[places], convex, concave)
    return model.restated(replace(model.form, terms=tuple(terms), dc_constraints=rest), links)
