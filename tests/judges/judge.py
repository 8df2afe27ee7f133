"""Judge an answer from dccdf with NumPy and plain CVXPY, on a well-scaled twin of the model.

A point is at fault only when the judge holds a feasible point that is clearly better, and has
evaluated both. For a nonconvex model that point comes from one short convex step, which gains
nothing at a saddle or at another local minimum. Where a model's global optimum is known, the status
and the value are held to that.
"""

import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms import GeoMean, Pnorm, Power

import dccdf

DECIDED = ("converged", "infeasible", "unbounded")

# Each is in the twin's units, and relative to 1 plus the size of the terms.
FEASIBLE = 1e-5  # the violation allowed to dccdf
STRICT = 1e-8  # the violation allowed to the judge's own points
CLEAR, SLIGHT = 1e-4, 1e-5  # a gain that is a fault, and one that leaves doubt
RADIUS = 1e-2  # of the convex step

#: Each penalty with its F, which is written again here, and whether F is steep at 0.
PENALTIES = {
    "L1": (dccdf.L1(), lambda t: t, False),
    "L0": (dccdf.L0(), lambda t: 1.0 * (t > 0), True),
    "Lp": (dccdf.Lp(0.5), np.sqrt, True),
    "Weibull": (dccdf.Weibull(0.7, 1), lambda t: 1 - np.exp(-(t**0.7)), True),
    "MCP": (dccdf.MCP(0.4, 3), lambda t: 1 - np.maximum(1 - t / 1.2, 0) ** 2, False),
    "CappedL1": (dccdf.CappedL1(0.7), lambda t: np.minimum(t / 0.7, 1), False),
    "Exponential": (dccdf.Exponential(0.5), lambda t: 1 - np.exp(-2 * t), False),
    "LogSum": (dccdf.LogSum(0.3), lambda t: np.log1p(t / 0.3), False),
    "TL1": (dccdf.TL1(1), lambda t: t / (1 + t), False),
    "Arctan": (dccdf.Arctan(0.5), lambda t: np.arctan(2 * t) * 2 / np.pi, False),
    "Rayleigh": (dccdf.Rayleigh(0.7), lambda t: 1 - np.exp(-((t / 0.7) ** 2) / 2), False),
}


class Term(NamedTuple):
    """An expression in the twin's variable, and in dccdf's. With a penalty, it is the argument."""

    twin: cp.Expression
    given: cp.Expression | None = None
    penalty: str | None = None
    weights: float | np.ndarray = 1.0


class Row(NamedTuple):
    """A sum that is at most 0, or equal to 0. dccdf sees it times `factor`, or as an attribute."""

    terms: list[Term]
    equal: bool = False
    factor: float | np.ndarray | None = None
    cone: bool = False  # dccdf may measure its violation by another norm


@dataclass
class Model:
    """`problem` is for dccdf. Its twin minimises the sum of `terms` over `u`, subject to `rows`."""

    problem: cp.Problem
    u: cp.Variable
    blocks: list  # each ties a variable of the problem to its share of u
    terms: list[Term]
    rows: list[Row]
    witness: np.ndarray | None  # a feasible u, or None if the model was made infeasible
    factor: float = 1.0  # the problem's objective over the twin's; negative if it is maximised
    bounded: bool = False  # known from the way that it was made
    options: dict = field(default_factory=dict)
    optimum: float | None = None  # the twin's least value, if known; -inf if it is unbounded
    lower_bound: float = -np.inf  # on the value at a stationary point that nearly meets the rows

    def __post_init__(self):
        self.integers = np.flatnonzero(np.concatenate([block.whole for block in self.blocks]))
        every = self.terms + [term for row in self.rows for term in row.terms]
        self.domain = [c for term in every for c in term.twin.domain if c.is_dcp()]
        self.convex = all(map(is_convex, self.terms)) and all(map(is_convex_row, self.rows))


class Verdict(NamedTuple):
    """`fault` and `doubt` are empty, or a kind, a colon and the details."""

    status: str
    fault: str = ""
    doubt: str = ""


class Fault(Exception):
    pass


class Doubt(Exception):
    pass


def attempt(function, *args, **kwargs):
    """Return a call's result and None, or None and its error. A solver's panic is an error."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return function(*args, **kwargs), None
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        return None, " ".join(f"{type(error).__name__}: {error}".split())[:200]


def is_convex(term):
    return term.penalty in (None, "L1") and term.twin.is_convex()


def is_convex_row(row):
    if row.equal:
        return all(term.twin.is_affine() for term in row.terms)
    return all(map(is_convex, row.terms))


def value(e, u=None):
    """Evaluate at u, or else at the variables' values, with arguments moved into their domains."""
    if not e.args:
        leaf = u if u is not None and isinstance(e, cp.Variable) else e.value
        return leaf.toarray() if sp.issparse(leaf) else np.asarray(leaf)
    args = [value(arg, u) for arg in e.args]
    if (
        isinstance(e, cp.entr | cp.kl_div | cp.rel_entr | GeoMean)
        or (isinstance(e, Power) and float(e.p.value) % 1)
        or (isinstance(e, Pnorm) and e.p < 1)
    ):
        args = [np.maximum(arg, 0) for arg in args]
    result = e.numeric(args)
    return result.toarray() if sp.issparse(result) else np.asarray(result)


def bulk(e):
    """Return the sum of the absolute values of each entry's terms."""
    if not e.args:
        return abs(value(e))
    args = [bulk(arg) for arg in e.args]
    return args[0] if isinstance(e, cp.real | cp.imag) else abs(np.asarray(e.numeric(args)))


def stated(terms):
    """Return the least and the most that a sum may be said to be at dccdf's point, and its size."""
    low, high, size = 0, 0, 1
    for term in terms:
        least = most = value(term.given)
        if term.penalty:
            _, F, steep = PENALTIES[term.penalty]
            t, rounding = abs(least), 1e-12 * bulk(term.given)
            surely = (t <= rounding / 10) & (steep and term.given.is_affine())
            least = np.sum(term.weights * F(np.where(t <= 2 * rounding, 0, t)))
            most = np.sum(term.weights * F(np.where(surely, 0, t)))
        low, high, size = low + np.real(least), high + np.real(most), size + abs(most)
    return low, high, size


def total(terms, u, pins):
    """Return a sum in the twin at u, and its size. A pinned entry keeps its old cost."""
    parts = []
    for term in terms:
        part = value(term.twin, u)
        if term.penalty:
            held, old = pins.get(id(term), (False, 0))
            part = np.where(held & (abs(part) <= abs(old) + STRICT), old, part)
            part = np.sum(term.weights * PENALTIES[term.penalty][1](abs(part)))
        parts.append(np.real(part))
    return sum(parts), 1 + sum(map(abs, parts))


def excess(model, rows, u, pins):
    """Return the largest relative violation in the twin, of some rows, domains and integrality."""
    worst = [0, *abs(u - u.round())[model.integers]]
    for row in rows:
        level, size = total(row.terms, u, pins)
        worst.append(np.max((abs(level) if row.equal else level) / size))
    for c in model.domain:
        level = value(c.expr, u)
        if isinstance(c, cp.constraints.PSD):
            level = -np.linalg.eigvalsh(level)
        worst.append(np.max(abs(level) if isinstance(c, cp.constraints.Equality) else level))
    return np.max(np.real(worst))


class Step:
    """The convex model of the twin at a point. Without a point, the convex parts alone."""

    def __init__(self, model, point=None):
        self.model, self.point, self.pins, self.constraints = model, point, {}, list(model.domain)
        self.frozen = np.zeros(model.u.size, bool)
        self.objective = self.bound(model.terms)
        rows = [row for row in model.rows if point is not None or is_convex_row(row)]
        self.rows = [(row, self.bound(row.terms, row.equal)) for row in rows]

    def bound(self, terms, flat=False):
        parts = [cp.Constant(0)]
        for term in terms:
            if term.twin.is_affine() if flat else is_convex(term):
                parts.append(self.weighted(term, 1) if term.penalty else term.twin)
            elif self.point is not None:
                parts.append(self.reweighted(term) if term.penalty else self.tangent(term.twin))
        return sum(parts[1:], parts[0])

    def weighted(self, term, slopes):
        size = cp.abs(term.twin) if term.twin.is_affine() else term.twin
        return cp.sum(cp.multiply(term.weights * slopes, size))

    def tangent(self, e):
        """Linearise by differences. A coordinate with a kink or an edge in it is frozen."""
        u, h = self.point, 1e-5 * np.maximum(1, abs(self.point))
        here = np.real(value(e, u)).ravel()
        ahead, behind = (
            np.array([np.real(value(e, u + d)).ravel() - here for d in np.diag(side)]).T / side
            for side in (h, -h)
        )
        smooth = abs(ahead - behind) <= 1e-3 * (1 + np.minimum(abs(ahead), abs(behind)))
        self.frozen |= ~smooth.all(axis=0)
        slopes = np.where(smooth, (ahead + behind) / 2, 0)
        return cp.reshape(here + slopes @ (self.model.u - u), e.shape, order="C")

    def reweighted(self, term):
        """Linearise F. An entry at a pole or a kink of F is pinned."""
        _, F, steep = PENALTIES[term.penalty]
        old = value(term.twin, self.point)
        t = abs(old)
        h = np.minimum(1e-5, t / 1e4) if steep else 1e-5
        ahead, behind = (F(t + h) - F(t)) / h, (F(t) - F(t - h)) / h
        if steep:
            held = t <= 1e-7 + 1e-11 * max(block.reach for block in self.model.blocks)
        else:
            held = abs(ahead - behind) > 1e-3
        slopes = np.where(held, 0, np.maximum(ahead + behind, 0) / 2)
        if held.any():
            self.pins[id(term)] = held, old
            moved = cp.vec(term.twin - old, order="C")[held.ravel()]
            self.constraints.append(moved == 0 if term.twin.is_affine() else moved <= 0)
        return self.weighted(term, slopes) + np.sum(term.weights * (F(t) - slopes * t))

    def solve(self, *more, curved_at=None, whole=False):
        """Return the status, the point, and how much the solver's slack could be worth."""
        u, rows = self.model.u, []
        for row, level in self.rows:
            if row.equal and curved_at is not None:
                level = level + total(row.terms, curved_at, {})[0] - value(level, curved_at)
            rows.append(level == 0 if row.equal else level <= 0)
        if whole:
            rows.append(
                u[self.model.integers] == cp.Variable(self.model.integers.size, integer=True)
            )
        problem = cp.Problem(cp.Minimize(self.objective), [*rows, *self.constraints, *more])
        fine = {"tol_feas": 1e-9, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9}
        solvers = [("CLARABEL", fine), ("ECOS", {}), ("CLARABEL", {})]
        rough = "failed", None, 0
        for solver, options in [("HIGHS", {}), ("ECOS_BB", {})] if whole else solvers:
            u.value = None
            if attempt(problem.solve, solver=solver, warm_start=False, **options)[1]:
                continue
            duals = [c.dual_value for c in rows + self.constraints if c.dual_value is not None]
            found = problem.status, u.value, 10 * STRICT * sum(np.sum(np.abs(y)) for y in duals)
            if problem.status in ("optimal", "infeasible", "unbounded"):
                return found
            rough = found if problem.status == "optimal_inaccurate" else rough
        return rough


def check_report(model, result, u):
    """Check `value` and `violation`, and that a converged point is feasible."""
    reach = max(block.reach for block in model.blocks) + abs(u).max()
    low, high, size = stated(model.terms)
    slack = size * (1e-8 + 1e-14 * reach)
    if np.isfinite(size) and not low - slack <= result.value / model.factor <= high + slack:
        raise Fault(f"wrong value: {result.value:.10g}, not {high * model.factor:.10g}")

    attributes = [row for row in model.rows if row.factor is None]
    stray = max(excess(model, attributes, u, {}), *(block.stray() for block in model.blocks))
    # `violation` may take in attributes and domains, or leave them out.
    unit = max(1, *(block.unit.max() for block in model.blocks))
    least, most = 0, 10 * unit * (max(stray, 0) * (1 + abs(u).max()) + 1e-15 * reach)
    worst = stray / (1 + abs(u).max())
    for row in model.rows:
        if row.factor is not None:
            low, high, bigness = stated(row.terms)
            if row.equal:
                low = high = abs(low)
            slack = bigness * (1e-10 + 1e-14 * reach)
            least = max(least, np.max(row.factor * (low - slack)) / (2 if row.cone else 1))
            most = max(most, np.max(row.factor * (high + slack)) * (2 if row.cone else 1))
            worst = np.max([worst, np.max(low / (bigness + abs(u).max()))])
    if result.status == "converged" and worst > FEASIBLE:
        raise Fault(f"false converged: a relative violation of {worst:.3g}")
    if not np.isfinite(size + worst):
        raise Doubt("not finite: a term has no value at the point")
    if not 0.999 * least <= result.violation <= 1.001 * most:
        raise Fault(f"wrong violation: {result.violation:.6g}, not in [{least:.6g}, {most:.6g}]")


def compare(step, u, v, worth, foreseen=np.inf):
    """Raise unless v, the minimiser of a convex model, is no better than u."""
    model = step.model
    here, size = total(model.terms, u, step.pins)
    gain = min(foreseen, here - total(model.terms, v, step.pins)[0])
    if gain > CLEAR * size + worth and excess(model, model.rows, v, step.pins) <= STRICT:
        raise Fault(
            f"false converged: {float(here):.8g} falls by {float(gain):.3g} at {v.round(5)}"
        )
    if not (gain if model.convex else foreseen) <= SLIGHT * size:
        raise Doubt(f"unconfirmed gain: {float(gain):.3g} from {float(here):.8g}")


def falls_far(model):
    """Whether ever longer convex steps from the witness keep lowering the objective."""
    u, levels = model.witness, []
    for radius in (1, 10, 100, 1000):
        step = Step(model, u)
        _, v, _ = step.solve(cp.abs(model.u - u) <= radius)
        if v is None or not excess(model, model.rows, v, step.pins) <= 1e-7 * radius:
            return False
        levels.append(total(model.terms, u := v, step.pins)[0])
    return levels[2] - levels[3] > 0.9 * (levels[1] - levels[2]) > 0.01


def check_minimum(model, u):
    step = Step(model)
    status, v, worth = step.solve(whole=model.integers.size > 0)
    if status == "unbounded" and not model.bounded and falls_far(model):
        raise Fault("false converged: the model is unbounded")
    if v is None:
        status, v, worth = step.solve(cp.abs(model.u - u) <= 100, whole=model.integers.size > 0)
    if v is None:
        raise Doubt(f"no reference: {status}")
    compare(step, u, v, worth)


def check_optimum(model, result):
    """Hold a converged value to what is known. A nonconvex model may end above its optimum."""
    found, optimum = result.value / model.factor, model.optimum
    allowed = CLEAR * (1 + abs(found))
    if found < model.lower_bound - allowed:
        raise Fault(f"false converged: {found:.8g} is below the bound, {model.lower_bound:.8g}")
    if model.convex and found > optimum + allowed:
        raise Fault(f"false converged: {found:.8g} is above the optimum, {optimum:.8g}")


def check_stationary(model, u):
    step = Step(model, u)
    fixed = step.frozen.copy()
    fixed[model.integers] = True
    radius, move = RADIUS * np.maximum(1, abs(u)), model.u - u
    near = [move <= radius, move >= -radius, *([move[fixed] == 0] if fixed.any() else [])]
    status, v, worth = step.solve(*near)
    if v is None:
        raise Doubt(f"no reference: {status}")
    here, size = total(model.terms, u, step.pins)
    foreseen = here - np.real(value(step.objective, v))
    curved = any(row.equal and not is_convex_row(row) for row in model.rows)
    for _ in range(6 * (curved and foreseen > CLEAR * size)):
        if excess(model, model.rows, v, step.pins) > STRICT:
            _, back, worth = step.solve(*near, curved_at=v)
            v = v if back is None else back
    compare(step, u, v, worth, foreseen)
    if step.frozen.any():
        raise Doubt("kink: stationary in the coordinates in which linearised terms are smooth")


def check_unbounded(model):
    if model.bounded or model.witness is None:
        raise Fault("false unbounded: the model was made bounded or infeasible")
    if model.optimum == -np.inf:
        return
    if all(term.twin.is_convex() for term in model.terms):
        # Penalties are nonnegative, so the convex parts give a lower bound.
        status, v, _ = Step(model).solve()
        if status == "optimal" and abs(v).max() < 100:
            raise Fault(f"false unbounded: the convex parts are least at {v.round(5)}")
    if not falls_far(model):
        raise Doubt("no ray: unboundedness was neither confirmed nor refuted")


def check_converged(model, result, u):
    if model.witness is None:
        raise Fault("false converged: the model was made infeasible")
    if model.optimum is not None:
        check_optimum(model, result)
    if not model.convex:
        check_stationary(model, u)
    elif model.optimum is None:
        check_minimum(model, u)
    if abs(u).max() > 1e6:
        raise Doubt("far away: the twin is not well scaled at the point")


def check(model, result):
    if model.witness is not None and not excess(model, model.rows, model.witness, {}) <= STRICT:
        raise Doubt("bad witness: the model may be infeasible")
    if result.status in ("infeasible", "unbounded"):
        if result.value / model.factor != (np.inf if result.status == "infeasible" else -np.inf):
            raise Fault(f"wrong value: {result.value} beside {result.status}")
        if result.status == "unbounded":
            check_unbounded(model)
        elif model.witness is not None:
            raise Fault(f"false infeasible: {model.witness.round(5)} is feasible")
        return
    empty = any(block.variable.value is None for block in model.blocks)
    u = np.nan if empty else np.concatenate([block.read() for block in model.blocks])
    if not np.isfinite(u).all():
        if result.status == "converged":
            raise Fault("false converged: there is no finite point")
        return
    check_report(model, result, u)
    if result.status == "converged":
        check_converged(model, result, u)


def judge(model, result):
    """Judge a result, with the point that the problem's variables hold."""
    status = str(result.status)
    try:
        with warnings.catch_warnings(action="ignore"):
            check(model, result)
    except Fault as fault:
        return Verdict(status, fault=" ".join(str(fault).split()))
    except Doubt as doubt:
        return Verdict(status, doubt=str(doubt))
    except (ValueError, ArithmeticError) as error:
        return Verdict(status, doubt=f"the judge failed: {error!r}")
    return Verdict(status)


def solve(model):
    """Return dccdf's result and None, or None and its error."""
    return attempt(dccdf.solve, model.problem, **{"time_limit": 30} | model.options)


def solve_and_judge(model):
    result, error = solve(model)
    return Verdict("raised", fault=f"crash: {error}") if error else judge(model, result)
