"""The combinatorial part of a model: quantities that are zero or not, which we call *switches*.

A *count* is an `L0` penalty. Its *magnitudes* are the absolute values or group norms that it
counts, and its *inputs* the affine rows inside those. A *budget* is a constraint on a weighted
count alone, such as `L0(x) <= k`. A *floor* is a minimum holding: an entry is zero, or at least
that far from zero, which leaves a *gap*.

Each magnitude of a count is a switch, and so is each entry with a floor. A *state* says which
switches are off, and on which side of its gap each of the others lies. At a state the counts are
constants and the floors are bounds. So a local search can move among states, and solve at each a
model without budgets or floors, the *relaxed* model.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dccdf.linalg.affine import Affine, selection, stack
from dccdf.numerics import Array, norm_inf, positive
from dccdf.penalties import L0
from dccdf.penalties.surrogates import bends
from dccdf.problem.atoms import Norms
from dccdf.problem.floors import Floors, floors_of
from dccdf.problem.form import Form, Function, Point, Term
from dccdf.problem.model import Model
from dccdf.tolerances import ROUNDING


@dataclass(frozen=True, eq=False)
class Switches:
    """A model's switches. A state has 0 for each that is off, and else 1, or -1 below a gap."""

    #: The model without its budgets and floors, whose penalties begin with those with switches.
    relaxed: Model
    #: For each of those penalty terms, the switch of each magnitude, or -1.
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
        is_budget = _is_budget(form)
        is_kept = ~(is_budget | floors.rows)

        # Every switch is in a term of the objective, whose weights can then hold it at zero.
        floor_terms = [_floor_term(form, floors)] if n_floors else []
        objective_terms = floor_terms + [_in_objective(term) for term in counts]
        stated_terms = floor_terms + counts
        is_counted = np.concatenate([term.weights > 0 for term in stated_terms])
        is_counted[:n_floors] = True
        labels, first_places = _label_switches(form, objective_terms, is_counted)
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
        is_wanted = np.repeat(is_first, group_sizes)
        inputs, rows, factors = _scaled_inputs(form, objective_terms, is_wanted)
        distances = np.zeros((2, first_places.size))
        distances[:, :n_floors] = floors.distances / form.scaling.unit[floors.columns]
        return cls(
            relaxed=_relaxed(model, is_kept, relaxed_terms),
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
        """The number of switches."""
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
        inputs = self.inputs
        ranges = np.tile([[-np.inf], [np.inf]], len(inputs))
        if inputs.is_operator or not (singles := inputs.singles).size:
            return ranges
        single_rows = inputs[singles] if singles.size < len(inputs) else inputs
        if single_rows.picks is not None:
            columns, coefficients = single_rows.picks
            at_lower = coefficients * (self.relaxed.form.bounds.lower[columns] - single_rows.roots)
            at_upper = coefficients * (self.relaxed.form.bounds.upper[columns] - single_rows.roots)
            ranges[:, singles] = np.sort([at_lower, at_upper], axis=0)
        return ranges

    @cached_property
    def forced(self) -> Array:
        """Which switches their bounds keep from zero."""
        return np.bincount(self.owners, (self.bounds[0] > 0) | (self.bounds[1] < 0)) > 0

    @cached_property
    def sides(self) -> Array:
        """Whether each switch may have the state -1, in row 0, and the state 1, in row 1."""
        first_rows = np.searchsorted(self.owners, np.arange(self.count))
        lower, upper = self.bounds[:, first_rows]
        room = np.array([-lower, upper]) * (1 + ROUNDING)  # a floor may lie exactly on a bound
        fits = (room > 0) & (room >= self.floors) & (self.floors < np.inf)
        return np.where(self.has_floor, fits, [[False], [True]])  # without a floor, on is always 1

    @cached_property
    def has_floor(self) -> Array:
        """Which switches have a gap on some side of zero."""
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
        terms_without_switches = form.terms[len(self.labels) :]
        return not (form.linearised or any(bends(t.penalty) for t in terms_without_switches))

    @cached_property
    def objective_scale(self) -> float:
        """The objective's typical size: its loss, plus each penalty on one typical magnitude."""
        terms = (t for t in self.relaxed.form.terms if t.coefficients is None)
        penalties = sum(norm_inf(t.weights) * t.penalty.cdf(t.size) for t in terms)
        return (self.relaxed.form.loss_size + penalties) or 1.0

    def cost(self, state: Array) -> float:
        """Return what a state adds to the objective."""
        return float(self.costs @ (state != 0))

    def by_term(self, values: Array) -> list[Array]:
        """Return an array for each objective term, with each switch's value at its first place."""
        sizes = [term.weights.size for term in self.objective_terms]
        return np.split(np.bincount(self.first_places, values, sum(sizes)), np.cumsum(sizes[:-1]))

    def budget_slack(self, state: Array) -> Array:
        """Return what a state leaves of each budget."""
        limits = self.budget_limits + ROUNDING * abs(self.budget_limits)
        return limits - self.budget_weights @ (state != 0)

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
        while True:  # each pass takes the longest run from the queue's head that fits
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
        magnitudes = np.concatenate(point.magnitudes[: len(self.objective_terms)])
        is_on = magnitudes[self.first_places] > 0
        return is_on[self.owners] * self.inputs(point.x)

    def trimmed(self, state: Array, v: Array) -> Array:
        """Turn off the switches whose rows have the values 0, if they cost or are at a bound.

        Any other stays on: under an equality, it may become nonzero once another one is on.
        """
        has_bound_at_zero = np.bincount(self.owners, (self.bounds == 0).any(axis=0)) > 0
        is_zero = np.bincount(self.owners, v != 0) == 0
        trimmed = state.copy()
        trimmed[is_zero & (has_bound_at_zero | (self.costs > 0)) & ~self._is_in_constraint] = 0
        return trimmed

    def floor_rows(self, state: Array) -> Affine:
        """Return the rows that are at most 0 where a state's floors are met."""
        # The switches with floors come first and have one row each, so their indices are rows too.
        on = np.flatnonzero(state * self.has_floor)
        if not on.size:
            return stack([], self.relaxed.form.size)
        rows = self.inputs[on].rescaled(-state[on].astype(float))
        floors = np.where(state[on] > 0, self.floors[1, on], self.floors[0, on])
        return Affine(rows.matrix, rows.offset + floors)

    def floored(self, state: Array) -> Model:
        """Return the relaxed model, with the floors of a state as bounds."""
        form = self.relaxed.form
        inequalities = stack([form.inequalities, self.floor_rows(state)], form.size)
        return self.relaxed.restated(replace(form, inequalities=inequalities), self.relaxed.links)


def is_count(term: Term) -> bool:
    """Return whether a term is `L0` of the entries or groups of an affine expression."""
    return term.penalty.natural_scale == 0 and isinstance(term.argument, Norms)


def _is_budget(form: Form) -> Array:
    """Return which nonconvex rows only hold counts and a constant."""
    other_summands = form.dc_constraints.variation(*form.scaling)
    for term in form.terms:
        if term.coefficients is not None and not is_count(term):
            other_summands = other_summands + term.coefficients
    return other_summands == 0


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
        # The shift puts the label -1 into bin 0, which is dropped.
        per_switch = np.bincount(labels + 1, term.weights, n_switches + 1)[1:]
        if term.coefficients is None:
            costs += per_switch
            continue
        weights += sp.csr_array(term.coefficients[:, None]) @ sp.csr_array(per_switch[None])
        # A magnitude that is a nonzero constant has no switch, and is always counted.
        is_always_on = (labels < 0) & (term.magnitudes(form.scaling.centre) > 0)
        limits = limits - (term.weights @ is_always_on) * term.coefficients
    return costs, weights, limits


def _scaled_inputs(form: Form, terms: list[Term], is_wanted: Array) -> tuple[Affine, Array, Array]:
    """Return the terms' wanted inputs that vary, scaled to size 1, their indices and factors."""
    inputs = stack([term.argument.inputs for term in terms], form.size)
    sizes = inputs.reach(form.scaling.unit)
    rows = np.flatnonzero(is_wanted & (sizes > 0))
    if rows.size < len(inputs):
        inputs = inputs[rows]
    signs = 1.0 if inputs.picks is None else np.sign(inputs.picks[1])
    factors = signs / sizes[rows]
    return inputs.rescaled(factors), rows, factors


def _label_switches(form: Form, terms: list[Term], is_wanted: Array) -> tuple[Array, Array]:
    """Return each magnitude's switch, or -1, and where each switch is first found.

    Magnitudes are one switch if they are multiples of each other, as |x| and |2x| are. That is
    tested by their ratios between three random points. A constant magnitude has no switch.
    """
    rng = np.random.default_rng(0)
    atoms = [term.argument for term in terms]
    points = (form.scaling.invert(rng.standard_normal(form.size)) for _ in range(3))
    values = np.array([np.concatenate([a.value(a.inputs(x)) for a in atoms]) for x in points])
    wanted = np.flatnonzero(is_wanted & (np.ptp(values, axis=0) > 0))
    # Ten decimals drop the rounding errors. A complex key lets `unique` compare both ratios.
    log_ratios = np.diff(np.log(positive(values[:, wanted])), axis=0).round(10)
    keys = log_ratios[0] + 1j * log_ratios[1]
    _, first_places, key_indices = np.unique(keys, return_index=True, return_inverse=True)
    switch_of_key = np.argsort(np.argsort(first_places))  # in the order of first appearance
    labels = np.full(is_wanted.size, -1)
    labels[wanted] = switch_of_key[key_indices]
    return labels, wanted[np.sort(first_places)]


def _relaxed(model: Model, is_kept: Array, terms: list[Term]) -> Model:
    """Return the model with these terms, and only the kept nonconvex rows."""
    if is_kept.all():
        return model.changed(terms=tuple(terms))
    rows = model.form.dc_constraints
    kept = np.flatnonzero(is_kept)
    convex = tuple((C[kept], atom) for C, atom in rows.convex if abs(C[kept]).sum())
    concave = tuple((C[kept], atom) for C, atom in rows.concave if abs(C[kept]).sum())
    kept_rows = Function(rows.affine[kept], convex, concave)
    terms = [
        t if t.coefficients is None else replace(t, coefficients=t.coefficients[is_kept])
        for t in terms
    ]
    # A link ties rows to one of the caller's constraints, and has to follow their new numbering.
    links = []
    for link in model.links:
        if link.block != "dc_constraints":
            links.append(link)
            continue
        entries = link.entries[is_kept[link.first : link.first + link.entries.size]]
        if entries.size:
            links.append(link._replace(first=int(is_kept[: link.first].sum()), entries=entries))
    return model.restated(replace(model.form, terms=tuple(terms), dc_constraints=kept_rows), links)
