"""A CVXPY problem, the *form* that is read from it, and the maps between the two.

The form is the standard problem that the algorithms work on (see `form`). Its unknown is one real
vector x, which holds the caller's variables and then any auxiliary ones that reading added.

`Model` reads the form, checks it against the DC rules and scales it. It then translates x into the
variables' values and back, and the form's multipliers into CVXPY's dual values. It also evaluates
the caller's own expressions, so that an answer can be checked without trusting the reading.
"""

import copy
import weakref
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from dccdf.cvxpy_api import OperatorProduct
from dccdf.expressions import Evaluation, domains, nodes, variables_of
from dccdf.numerics import Array
from dccdf.penalties import Penalty
from dccdf.penalties.surrogates import bends
from dccdf.problem import rules, scaling
from dccdf.problem.composite import Cone
from dccdf.problem.form import Form
from dccdf.problem.reading.canonicalize import Canonicalizer
from dccdf.problem.reading.from_cvxpy import FormReader, Link
from dccdf.problem.reading.linear import LinearReader
from dccdf.problem.reading.variables import Layout
from dccdf.problem.subproblem import Multipliers
from dccdf.tolerances import FEASIBLE, PRECISION

#: For each problem with Parameters, `LinearReader`'s cache of the nodes that depend on none of
#: them. Solving it again, for other values, reads only the other nodes.
_READER_CACHES: weakref.WeakKeyDictionary[cp.Problem, dict[int, Any]] = weakref.WeakKeyDictionary()


class Model:
    """The caller's `problem`, which is never changed, and the `form` that was read from it.

    `precision` is the relative error of the data, and `tolerance` is the relative violation that a
    feasible point may have. `parameters` has pairs of a Parameter and a value to use in place of
    its own. With `rules_only`, the model serves only to check the DC rules: Parameters may be
    unset, the data is not checked, and nothing is scaled.
    """

    def __init__(
        self,
        problem: cp.Problem,
        precision: float = PRECISION,
        tolerance: float = FEASIBLE,
        parameters: tuple[tuple[cp.Parameter, float], ...] = (),
        *,
        rules_only: bool = False,
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
        self.problem = problem
        self.parameters = parameters
        #: -1 if the problem maximises, and the form minimises its negative; else 1.
        self.sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        stated_nodes = list(nodes([problem.objective, *problem.constraints]))

        #: Each variable object in the trees, such as a pickled copy, with the one it is read as.
        self.aliases = _aliases(stated_nodes)
        self._read_as = {id(alias): variable for alias, variable in self.aliases}
        #: The caller's distinct variables.
        self.variables = [variable for alias, variable in self.aliases if alias is variable]

        parameter_values = {id(parameter): value for parameter, value in parameters}
        #: Called on one of the caller's trees, it returns the rewritten tree that was read.
        self.canonical = Canonicalizer(parameter_values, self._read_as, guess=rules_only)
        objective = self.canonical(problem.objective.expr)
        stated = [self.canonical(constraint) for constraint in problem.constraints]
        from_attributes = [self.canonical(c) for v in self.variables for c in v.domain]
        implied = from_attributes + self.canonical.constraints
        if not rules_only:
            _check_finite(objective, stated, implied)

        #: Each auxiliary variable, with the caller's expression that it stands for, or None.
        self._auxiliary = self.canonical.variables
        if not any(variable.size for variable in self.variables):
            self._auxiliary.append((cp.Variable(), None))  # solvers need an unknown
        self.layout = Layout([*self.variables, *(variable for variable, _ in self._auxiliary)])

        cache = dict(_READER_CACHES.get(problem, {}))
        reader = FormReader(LinearReader(self.layout, cache), self.canonical.implicit)
        form = reader.form(objective if self.sign > 0 else -objective, stated, implied)
        #: Which rows of the form come from each of the caller's constraints.
        self.links = reader.links
        if not parameters and any(isinstance(node, cp.Parameter) for node in stated_nodes):
            # A node above a Parameter was rewritten, so a stated node in the cache has none.
            _READER_CACHES[problem] = {
                id(node): cache[id(node)] for node in stated_nodes if id(node) in cache
            }

        products = [node for node in stated_nodes if isinstance(node, OperatorProduct)]
        precision = max([precision, *(node.operator.precision for node in products)])
        self.form = replace(
            form,
            precision=precision,
            tolerance=max(tolerance, precision),
            is_defined=self._is_in_domain,
            sources=form.sources | {node.operator: node for node in products},
        )
        rules.check_subtracted(form)
        if not rules_only:
            rules.check_constants(form)
            self.form = scaling.with_scaling(self.form, self.layout.starts)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the trees, and not what CVXPY has cached on the problem. They are read anew."""
        problem, form = self.problem, self.form
        settings = (form.precision, form.tolerance, self.parameters, form.is_large)
        return _unpickled, (problem.objective, problem.constraints, *settings)

    def weighted(self, lam: float) -> "Model":
        """Return the model at the weight λ = `lam` of the objective's penalties.

        This model must have been read with λ = 1 as the only one of its `parameters`.
        """
        ((parameter, _),) = self.parameters
        terms = tuple(
            replace(term, weights=lam * term.weights) if term.coefficients is None else term
            for term in self.form.terms
        )
        new = self.changed(terms=terms)
        new.parameters = ((parameter, lam),)
        return new

    def with_penalty(self, penalty: Penalty, objective: cp.Minimize) -> "Model":
        """Return the model with the objective's one penalty at another scale, without reading it.

        `objective` is the same change as a CVXPY objective, for the check of the answer.
        """
        terms = tuple(
            replace(term, penalty=penalty) if term.coefficients is None else term
            for term in self.form.terms
        )
        new = self.changed(terms=terms)
        new.problem = cp.Problem(objective, self.problem.constraints)
        return new

    def changed(self, **fields: Any) -> "Model":
        """Return a shallow copy with some fields of the form replaced.

        The form's cached properties, such as `bounds` and `atoms`, are kept. So only fields that
        they do not depend on may change: the terms (but not their arguments), the tolerance and
        `is_large`. The cached `loss_size` and `conditions` are evaluated on the original before it
        is copied, so that a path's many copies do not each compute them.
        """
        form = copy.copy(self.form)
        # The form is frozen, and `replace` would drop its caches.
        vars(form).update(fields, loss_size=self.form.loss_size)
        # `copy.copy` would go through `__reduce__`, and read the problem again.
        new = object.__new__(Model)
        vars(new).update(vars(self), conditions=self.conditions, form=form)
        return new

    def restated(self, form: Form, links: list[Link]) -> "Model":
        """Return the model with another form. Answers are still checked against `problem`."""
        new = self.changed()
        new.form, new.links = form, links
        return new

    def values(self, x: Array) -> list[Array]:
        """Return the value of each of the caller's variables."""
        return self.layout.unpack(x)[: len(self.variables)]

    def nonconvex_variables(self) -> list[cp.Variable]:
        """Return the caller's variables on which a concave part or a nonlinear penalty depends.

        These are the ones whose values decide where the problem is linearised.
        """
        form = self.form
        atoms = [atom for _, atom in form.objective.concave + form.dc_constraints.concave]
        atoms += [term.argument for term in form.terms if bends(term.penalty)]
        column_sums = np.zeros(form.size)
        for atom in atoms:
            column_sums += atom.inputs.absolute.adjoint(np.ones(len(atom.inputs)))
        sums_by_variable = np.split(column_sums, self.layout.starts[1:-1])
        needed = {
            id(variable)
            for variable, sums in zip(self.layout.variables, sums_by_variable, strict=True)
            if sums.any()
        }
        # An auxiliary variable gets its value from the variables in the expression behind it.
        expressions = [e for v, e in self._auxiliary if id(v) in needed and e is not None]
        needed |= {id(self._read_as[id(alias)]) for alias in variables_of(expressions)}
        return [variable for variable in self.variables if id(variable) in needed]

    def evaluation(self, values: list[Any]) -> Evaluation:
        """Return an evaluator of the caller's expressions, given a value for each variable."""
        pairs = (*zip(self.variables, values, strict=True), *self.parameters)
        leaves = {id(leaf): np.asarray(value) for leaf, value in pairs}
        aliased = {id(alias): leaves[id(variable)] for alias, variable in self.aliases}
        return Evaluation(leaves | aliased)

    def pack(self, values: Mapping[int, Array]) -> Array:
        """Return the x for the values of the caller's variables, by `id`.

        A variable that is left out is put at the centre of the form's scaling.
        """
        all_values = self.layout.unpack(self.form.scaling.centre)
        for index, variable in enumerate(self.variables):
            if id(variable) in values:
                all_values[index] = values[id(variable)]
        return self.completed(self.layout.pack(all_values))

    def completed(self, x: Array) -> Array:
        """Return x, with each auxiliary variable that stands for an expression set to its value."""
        if not self._auxiliary:
            return x
        values, n_stated = self.layout.unpack(x), len(self.variables)
        evaluation = self.evaluation(values[:n_stated])
        for index, (_, expression) in enumerate(self._auxiliary, start=n_stated):
            if expression is not None:
                values[index] = evaluation.value(expression)
        return self.layout.pack(values)

    @cached_property
    def conditions(self) -> list[cp.Constraint]:
        """All that a feasible point must satisfy, in the caller's own expressions.

        That is the constraints, those inside indicators and partial optimisations too, the
        variables' attributes and the atoms' domains.
        """
        roots = [self.problem.objective, *self.problem.constraints]
        conditions = [node for node in nodes(roots) if isinstance(node, cp.Constraint)]
        conditions += [c for variable in self.variables for c in variable.domain] + self._domains
        return [c for c in conditions if all(argument.size for argument in c.args)]

    def duals(self, multipliers: Multipliers) -> dict[int, list[Array]]:
        """Return CVXPY's dual values for each of the caller's constraints, by its index."""
        duals: dict[int, list[Array]] = {}
        for link in self.links:
            if isinstance(link.block, Cone):
                cone = link.block
                y = multipliers.get(cone, np.zeros(len(cone.inputs)))
                # CVXPY's are in the dual cone, which is −y. Subtraction gives no −0.0.
                duals[link.place] = list(cone.split(0.0 - y).values())
            else:  # a nonlinear equality has two links, whose shares add up
                earlier = duals[link.place][0] if link.place in duals else 0.0
                duals[link.place] = [earlier + self._dual_of_rows(link, multipliers)]
        return duals

    def _dual_of_rows(self, link: Link, multipliers: Multipliers) -> Array:
        """Return the multipliers of a link's rows, in the shape of the caller's constraint."""
        rows = getattr(self.form, link.block)
        expression = self.problem.constraints[link.place].expr
        of_block = multipliers.get(rows, np.zeros(len(rows)))
        y = link.sign * of_block[link.first : link.first + link.entries.size]
        if link.block == "equalities" and expression.is_complex():
            dual = y[::2] + 1j * y[1::2]
        else:  # an entry may have several rows, as |e| ≤ t has two
            dual = np.bincount(link.entries, y, expression.size)
        return dual.reshape(expression.shape, order="F")

    def _is_in_domain(self, x: Array) -> bool:
        """Return whether the domains' inequalities hold exactly, in the caller's expressions."""
        evaluation = self.evaluation(self.values(x))
        bounds = (c for c in self._domains if isinstance(c, cp.constraints.Inequality))
        return all((evaluation.value(bound.expr) <= 0).all() for bound in bounds)

    @cached_property
    def _domains(self) -> list[cp.Constraint]:
        return domains([self.problem.objective, *self.problem.constraints])


def _aliases(stated_nodes: list[Any]) -> list[tuple[cp.Variable, cp.Variable]]:
    """Pair each variable object with the first one that is the same variable.

    CVXPY takes variables with one `.id` for the same. But those ids begin anew in each process, so
    the name and the shape have to agree too.
    """
    first_seen: dict[Any, cp.Variable] = {}
    return [
        (node, first_seen.setdefault((node.id, node.name(), node.shape), node))
        for node in stated_nodes
        if isinstance(node, cp.Variable)
    ]


def _check_finite(objective: cp.Expression, stated: list[Any], implied: list[Any]) -> None:
    """Refuse data that is not finite. A constraint that rewriting has replaced is None."""
    rules.check_finite(objective, "the objective")
    for place, constraint in enumerate(stated):
        if constraint is not None:
            rules.check_finite(constraint, f"constraint {place}")
    for constraint in implied:
        if constraint is not None:
            rules.check_finite(constraint, "a bound or an inner problem")


def _unpickled(
    objective: Any,
    constraints: list[Any],
    precision: float,
    tolerance: float,
    parameters: tuple[tuple[cp.Parameter, float], ...],
    is_large: bool,
) -> Model:
    model = Model(cp.Problem(objective, constraints), precision, tolerance, parameters)
    return model.changed(is_large=is_large)
