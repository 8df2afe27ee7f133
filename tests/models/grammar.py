"""Small random models from a recursive grammar of atoms, penalties and attributes."""

import warnings
from functools import reduce
from operator import add, neg

import cvxpy as cp
import numpy as np

from tests.judges.judge import PENALTIES, Row, Term, value
from tests.models.twins import Block, Draft, both, constant

LINEAR, QUADRATIC, ANY = range(3)
SOLVERS = cp.installed_solvers()


def form(x):
    return cp.quad_form(x, np.eye(x.size) + 0.5)


def half_norm(x):
    return cp.pnorm(x, 0.5)


# A rule is (the cones that it needs, the kinds of its arguments, the atom). A kind with "+" is
# shifted to be positive at the witness. One with "!" is too, and the atom has a pole at its edge.
ENTRYWISE = {
    "nonneg": [
        (LINEAR, "affine", cp.abs),
        (LINEAR, "convex", cp.pos),
        (LINEAR, "concave", cp.neg),
        (LINEAR, "affine", lambda x: cp.scalene(x, 0.3, 0.7)),
        (QUADRATIC, "size", cp.square),
        (QUADRATIC, "size", lambda x: cp.huber(x, 0.5)),
        (ANY, "size", lambda x: cp.power(x, 4)),
        (ANY, "affine+", lambda x: cp.power(x, 3)),
        (ANY, "affine+", lambda x: cp.power(x, 1.5)),
        (ANY, "nonneg", lambda x: cp.power(x, 1.5)),
        (ANY, "affine", cp.exp),
        (ANY, "convex", lambda x: cp.exp(x / 3)),
        (ANY, "convex", cp.logistic),
        (ANY, "concave!", cp.inv_pos),
        (ANY, "concave!", lambda x: cp.power(x, -0.5)),
        (ANY, "affine+ affine!", cp.kl_div),
    ],
    "convex": [
        (LINEAR, "nonneg", lambda x: x),
        (LINEAR, "convex convex", cp.maximum),
        (LINEAR, "convex convex", add),
        (LINEAR, "concave", neg),
        (ANY, "affine+ concave!", cp.rel_entr),
    ],
    "concave": [
        (LINEAR, "convex", neg),
        (LINEAR, "concave concave", cp.minimum),
        (ANY, "concave+", cp.sqrt),
        (ANY, "concave+", lambda x: cp.power(x, 0.75)),
        (ANY, "concave!", cp.log),
        (ANY, "concave!", lambda x: cp.log1p(x - 1)),
        (ANY, "affine+", cp.entr),
    ],
}
SCALAR = {
    "nonneg": [
        (LINEAR, "size", cp.norm1),
        (LINEAR, "size", cp.norm_inf),
        (LINEAR, "affine", cp.tv),
        (QUADRATIC, "size", cp.sum_squares),
        (QUADRATIC, "affine", form),
        (ANY, "size", cp.norm2),
        (ANY, "size", lambda x: cp.pnorm(x, 3)),
        (ANY, "affine", cp.std),
        (ANY, "affine concave!", lambda x, y: cp.quad_over_lin(x, y[0])),
        (ANY, "matrix", cp.sigma_max),
        (ANY, "matrix", cp.normNuc),
        (ANY, "matrix", lambda X: cp.mixed_norm(X, 2, 1)),
        (ANY, "affine symmetric!", lambda x, P: cp.matrix_frac(x[:2], P)),
    ],
    "convex": [
        (LINEAR, "nonneg", cp.sum),
        (LINEAR, "convex", cp.sum),
        (LINEAR, "convex", cp.max),
        (LINEAR, "convex", lambda x: cp.sum_largest(x, 2)),
        (LINEAR, "affine", lambda x: cp.dotsort(x, np.array([1, -0.5]))),
        (ANY, "convex", cp.log_sum_exp),
        (ANY, "symmetric", cp.lambda_max),
    ],
    "concave": [
        (LINEAR, "concave", cp.sum),
        (LINEAR, "concave", cp.min),
        (LINEAR, "concave", lambda x: cp.sum_smallest(x, 2)),
        (ANY, "concave+", cp.geo_mean),
        (ANY, "concave!", cp.harmonic_mean),
        (ANY, "concave+", half_norm),
        (ANY, "symmetric", cp.lambda_min),
        (ANY, "symmetric!", cp.log_det),
    ],
}


class Grammar(Draft):
    """Draws one model of the plain family."""

    def __init__(self, seed):
        super().__init__(seed)
        self.cones = self.rng.choice(3, p=[0.15, 0.3, 0.55])
        self.scaled, self.shifted, self.factors = self.rng.random(3) < [0.5, 0.3, 0.5]
        self.linearised = False
        blocks, points, size = [], [], int(self.rng.integers(2, 9))
        while room := size - sum(block.size for block in blocks):
            block, point = self.block(room)
            blocks.append(block)
            points.append(point)
        self.declare(blocks, np.concatenate(points))
        self.integer = any(block.whole.any() for block in self.blocks)

    def block(self, room):
        n = room if self.chance(0.6) else int(self.rng.integers(1, room + 1))
        shape = () if n == 1 else (2, n // 2) if n % 2 == 0 and self.chance(0.2) else (n,)
        choices = [(shape, None)] * 12 + [(shape, a) for a in ("nonneg", "nonpos", "bounds") * 2]
        if self.cones == LINEAR or (self.cones == QUADRATIC and "ECOS_BB" in SOLVERS):
            choices += [((min(n, 2),), "integer"), ((min(n, 2),), "boolean")]
        if room >= 3:
            choices += [((2, 2), a) for a in ["symmetric", "diag"] + ["PSD"] * (self.cones == ANY)]
        if room >= 4 and self.cones == ANY:
            choices += [((2,), "complex"), ((2, 2), "hermitian")]
        shape, name = self.pick(choices)
        block = Block(shape, **({name: (-1.5, 2) if name == "bounds" else True} if name else {}))
        n = block.size
        point = self.rng.uniform(-1, 1, n).round(2) * (self.rng.random(n) < 0.7)
        if name in ("nonneg", "nonpos", "PSD"):
            point = (abs(point) + 0.1) * {"nonneg": 1, "nonpos": -1, "PSD": np.array([1, 0, 1])}[
                name
            ]
        if block.whole.any():
            point = abs(point).round()
        elif self.scaled:
            block.unit = 10 ** self.rng.uniform(-6, 6, n if self.chance(0.7) else 1) * np.ones(n)
            if name == "PSD":
                block.unit[1] = np.sqrt(block.unit[0] * block.unit[2])
        if self.shifted and name not in ("nonneg", "nonpos", "PSD", "boolean"):
            steps = (self.numbers(n) * 10 ** self.rng.uniform(0, 5.7, n)).round()
            block.offset = block.unit * steps * (self.rng.random(n) < 0.7)
        return block, point

    def dense(self, m, blocks=None):
        """Return A u + b. For dccdf, units and offsets may be folded into A and b."""
        blocks = blocks or [block for block in self.blocks if self.chance(0.8)] or self.blocks
        fold, b = self.chance(0.5), self.numbers(m) * self.chance(0.8)
        twins, givens, shift = [], [], b
        for block in blocks:
            A = self.numbers(m, block.size) * (self.rng.random((m, block.size)) < 0.8)
            A[:, self.rng.integers(block.size)] += ~A.any(axis=1)
            twins.append(A @ block.flat.twin)
            givens.append(A / block.unit @ block.x if fold else A @ block.flat.given)
            shift = shift - fold * A @ (block.offset / block.unit)
        if self.chance(0.1):
            shift = cp.Parameter(m, value=shift)
        return Term(reduce(add, twins) + b, reduce(add, givens) + shift)

    def affine(self, m):
        block = self.pick(self.blocks)
        if block.size < m or self.chance(0.5):
            return self.dense(m)
        if block.size > m and self.chance(0.3):
            return both(lambda x: cp.diff(x, block.size - m), block.flat)
        first, shift = int(self.rng.integers(block.size - m + 1)), self.numbers(m)
        x = block.flat if block.size == m else both(lambda x: x[first : first + m], block.flat)
        return both(lambda x: x - shift, x) if self.chance(0.5) else x

    def length(self):
        return max(2, self.pick(self.blocks).size) if self.chance(0.5) else self.pick([2, 3, 4])

    def argument(self, kind, m, depth):
        base = kind.rstrip("+!")
        if base == "matrix":
            return both(lambda x: cp.reshape(x, (2, 2), order="C"), self.affine(4))
        if base == "symmetric":
            e = both(lambda x: cp.bmat([[x[0], x[1]], [x[1], x[2]]]), self.affine(3))
            if kind == base:
                return e
            lift = (self.positive() - np.linalg.eigvalsh(value(e.twin, self.witness))[0]).round(2)
            e = both(lambda X: X + lift * np.eye(2), e)
            edge = both(cp.lambda_min, e)
        else:
            e = self.vector(base, m, depth)
            if kind == base:
                return e
            lift = (self.positive(m) - value(e.twin, self.witness)).round(2)
            if value(e.twin, self.witness).min() < 0.15:
                e = both(lambda x: x + lift, e)
            edge = e
        if kind.endswith("!") and self.linearised:
            # A pole on the wrong side would leave no minimum.
            self.constrain([both(neg, edge)], -0.05)
        return e

    def apply(self, rules, m, depth):
        _, kinds, atom = self.pick([rule for rule in rules if rule[0] <= self.cones])
        if atom is half_norm and any(block.variable.is_complex() for block in self.blocks):
            atom = cp.geo_mean  # CVXPY cannot compile a concave p-norm in a complex model
        e = both(atom, *(self.argument(kind, m, depth - 1) for kind in kinds.split()))
        size = abs(value(e.twin, self.witness)).max()
        return both(lambda x: x / size.round(), e) if size > 4 else e

    def vector(self, kind, m, depth):
        if kind == "size":
            kind = "nonneg" if depth > 0 and self.chance(0.5) else "affine"
        if kind == "affine" or (kind != "nonneg" and (depth <= 0 or self.chance(0.15))):
            return self.affine(m)
        if depth > 1 and m <= 3 and self.chance(0.15):
            parts = [self.scalar(kind, depth - 1) for _ in range(m)]
            return both(lambda *xs: cp.hstack(xs), *parts)
        rules = ENTRYWISE[kind]
        return self.apply([r for r in rules if depth > 0 or r[1] != "nonneg"], m, depth)

    def scalar(self, kind, depth):
        kind = "nonneg" if kind == "convex" and self.chance(0.5) else kind
        return self.apply(SCALAR[kind], self.length(), depth)

    def curved(self, sign):
        """Return a convex term for a sign of 1, and a concave one for -1."""
        self.linearised, weight, depth = sign < 0, float(self.positive()), self.pick([1, 2, 2, 3])
        kind, weight = ("convex", weight) if self.chance(0.7) else ("concave", -weight)
        e = both(lambda x: sign * weight * x, self.scalar(kind, depth))
        self.linearised = False
        return e

    def penalty(self, convex=False):
        names = [name for name in PENALTIES if name != "Rayleigh" or not self.integer]
        name = "L1" if convex else self.pick([*names, "L0", "L0", "MCP"])
        m, kind = self.length(), self.rng.random()
        if kind < 0.4:
            e = self.pick(self.blocks).flat
        elif kind < 0.75:
            e = self.affine(m)
        elif kind < 0.87 and self.cones == ANY:
            e = both(lambda X: cp.norm(X, 2, axis=1), self.argument("matrix", 4, 0))
        elif PENALTIES[name][2]:
            e = both(cp.pos, self.affine(m))
        else:
            e = self.vector("nonneg", m, 2)
        weights = self.positive(e.twin.size) * (self.rng.random(e.twin.size) < 0.85)
        weights = weights if self.chance(0.2) else float(self.positive() * self.pick([0.2, 1]))
        return e._replace(penalty=name, weights=weights)

    def cone(self):
        factor = self.factor()
        if self.chance(0.5):
            e = self.argument("symmetric!", 3, 0)
            self.constraints.append(factor * e.given >> 0)
            level = both(lambda X: -cp.lambda_min(X), e)
        else:
            x, t = self.affine(2), both(cp.sum, self.affine(1))
            gap = value(cp.norm(x.twin) - t.twin, self.witness) + self.positive()
            self.constraints.append(cp.SOC(factor * (t.given + gap), factor * x.given))
            level = both(lambda x, t: cp.norm(x) - t - gap, x, t)
        self.rows.append(Row([level], factor=factor, cone=True))

    def constraint(self, convex):
        kinds = ["equal", "linear", "linear", "convex", "convex"] + ["cone"] * (self.cones == ANY)
        kind = self.pick(kinds + ["budget", "budget", "reverse", "mixed", "sphere"] * (not convex))
        if kind == "equal" and not any(row.equal for row in self.rows):
            self.constrain([self.affine(int(self.rng.integers(1, self.u.size)))], equal=True)
        elif kind == "sphere" and self.cones > LINEAR and not any(r.equal for r in self.rows):
            atom = self.pick([cp.sum_squares, cp.square] + [cp.norm2] * (self.cones == ANY))
            e = self.argument("affine+", 1 if atom is cp.square else 2, 0)
            self.constrain([both(atom, e)], equal=True)
        elif kind == "convex":
            rows = self.chance(0.4)
            self.constrain([self.vector("convex", self.length(), 2) if rows else self.curved(1)])
        elif kind == "cone":
            self.cone()
        elif kind == "budget":
            self.constrain([self.penalty()])
        elif kind in ("reverse", "mixed"):
            self.constrain([self.curved(-1)] + ([self.curved(1)] if kind == "mixed" else []))
        else:
            self.constrain([self.affine(self.pick([1, 2, 3]))])

    def contradict(self):
        """Add rows that no point meets, by a clear margin."""
        e = self.affine(2)
        atom = self.pick([cp.norm1, cp.sum_squares, cp.norm2][: self.cones + 1])
        self.constrain([both(atom, e)], 1.0)
        self.constrain([both(lambda x: -cp.sum(x), e)], -1.5 - float(self.positive()))

    def model(self):
        convex = self.chance(0.3)
        concave = not convex and self.chance(0.5)
        terms = [self.curved(1) for _ in range(self.pick([0, 1, 1, 2]))]
        terms += [self.curved(-1) for _ in range(concave * self.pick([1, 1, 2]))]
        count = self.pick([0, 0, 1] if convex or concave else [1, 1, 2])
        terms += [self.penalty(convex) for _ in range(count)]
        if self.cones > LINEAR and self.chance(0.6):
            residual = self.dense(self.u.size + self.pick([-1, 0, 3]), self.blocks)
            terms.append(both(cp.sum_squares, residual))
        if not terms or self.chance(0.4):
            terms.append(both(cp.sum, self.dense(1, self.blocks)))
        if self.chance(0.1):
            terms.append(constant(self.numbers()))
        for _ in range(self.pick([0, 1, 1, 2, 3])):
            self.constraint(convex)
        bounded = self.integer or self.chance(0.9 if concave else 0.5)
        for block in self.blocks:
            used = [*self.constraints, *(term.given for term in terms)]
            if bounded or all(v is not block.variable for e in used for v in e.variables()):
                for atom in self.pick([[cp.abs], [cp.norm_inf], [neg, lambda x: x]]):
                    self.constrain([both(atom, block.flat)], 3.0)
        feasible = self.chance(0.96)
        if not feasible:
            self.contradict()
        return self.finish(terms, feasible, bounded)


def model(seed):
    with warnings.catch_warnings(action="ignore"):
        return Grammar(seed).model()
