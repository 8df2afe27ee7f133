"""Every convex or concave atom, and every attribute: alone, beside a penalty, and linearised.

The transforms that hide a problem, such as `perspective`, are in tests/test_cvxpy_conventions.py.
"""

import warnings
from functools import partial
from itertools import combinations, product

import cvxpy as cp
import numpy as np

from tests.judges import judge
from tests.judges.judge import Model, Row
from tests.models.twins import Block, both, constant, written

MODES = ("alone", "beside a penalty", "linearised")
P = np.array([[2, 0.5, 0], [0.5, 1, 0.3], [0, 0.3, 1.5]])
H = P + 0.3j * np.array([[0, 1, 0], [-1, 0, 1], [0, -1, 0]])

#: The arguments: a shape, and attributes. "Positive" ones lie near a positive, or definite, point.
ARGUMENTS = {
    "vector": ((3,), {}),
    "matrix": ((2, 3), {}),
    "tensor": ((2, 2, 2), {}),
    "symmetric": ((3, 3), {"symmetric": True}),
    "pair": ((4, 4), {"symmetric": True}),
    "batch": ((2, 2, 2), {"symmetric": True}),
    "complex": ((3,), {"complex": True}),
    "complex matrix": ((2, 3), {"complex": True}),
    "hermitian": ((3, 3), {"hermitian": True}),
}


def named(*names):
    return {name: getattr(cp, name) for name in names}


def powers(atom, *exponents, **options):
    tag = "".join(f", {key}={option}" for key, option in options.items())
    return {f"{atom.__name__}({p}{tag})": partial(atom, p=p, **options) for p in exponents}


def along_axes(atoms, axes=(0, 1)):
    return {
        f"{name}[axis={axis}, keepdims={keep}]": partial(atom, axis=axis, keepdims=keep)
        for (name, atom), axis, keep in product(atoms.items(), axes, (False, True))
    }


NORMS = {
    **named("norm1", "norm_inf", "sum_squares"),
    **powers(cp.pnorm, 2),
    "quad_over_lin(2)": partial(cp.quad_over_lin, y=2),
}
REDUCTIONS = {
    **named("max", "min", "log_sum_exp", "ptp"),
    "sum_largest": partial(cp.sum_largest, k=2),
    "sum_smallest": partial(cp.sum_smallest, k=1.5),
}
ENTRYWISE = {
    **named("abs", "pos", "neg", "square", "exp", "logistic", "huber", "log_normcdf"),
    **powers(cp.power, 4),
    "xexp": lambda x: cp.xexp(cp.pos(x)),
    "huber(0.3)": partial(cp.huber, M=0.3),
    "scalene": partial(cp.scalene, alpha=0.3, beta=2),
    "maximum": lambda x: cp.maximum(x, 1 - x, 0.6),
    "minimum": lambda x: cp.minimum(x, 0.2 - 2 * x[0]),
}
POSITIVE = {
    **named("sqrt", "log", "log1p", "entr", "inv_pos", "loggamma"),
    **powers(cp.power, 3, 1.5, 0.3, -1, -0.5),
    **powers(cp.power, 2.7, 0.3, -0.7, approx=False),
    "kl_div": lambda x: cp.kl_div(x, x[::-1] + 0.5),
    "rel_entr": lambda x: cp.rel_entr(x, x[::-1] + 0.5),
}
VECTOR = {
    **named("tv", "std", "var", "cummax"),
    **powers(cp.pnorm, 1.5, 3),
    **powers(cp.pnorm, 2.5, approx=False),
    "cvar": partial(cp.cvar, beta=0.5),
    "dotsort": partial(cp.dotsort, W=np.array([2, -1])),
    "quad_form": partial(cp.quad_form, P=P),
    "quad_form(-P)": partial(cp.quad_form, P=-P),
    "quad_form(singular)": partial(cp.quad_form, P=np.ones((3, 3))),
    "matrix_frac(P)": partial(cp.matrix_frac, P=P),
}
MEANS = {
    **named("geo_mean", "harmonic_mean", "inv_prod"),
    **powers(cp.pnorm, 0.5, -1),
    **powers(cp.geo_mean, [1, 2, 3], [0, 1, 1]),
    **powers(cp.geo_mean, [1, 2, 3], approx=False),
    "quad_over_lin": lambda x: cp.quad_over_lin(x[1:], x[0]),
}
MATRIX = {
    **named("sigma_max", "normNuc", "mixed_norm"),
    **{f"norm({p})": partial(cp.norm, p=p) for p in (1, "inf", "fro")},
}
EIGENVALUES = {
    **named("lambda_max", "lambda_min"),
    "lambda_sum_largest": partial(cp.lambda_sum_largest, k=2),
    "lambda_sum_smallest": partial(cp.lambda_sum_smallest, k=1.5),
}
DEFINITE = {
    **named("log_det", "von_neumann_entr"),
    "matrix_frac": lambda X: cp.matrix_frac(np.array([1.0, -1, 2]), X),
}
QUANTUM = {
    "quantum_rel_entr": lambda X: cp.quantum_rel_entr(
        *map(cp.symmetric_wrap, [X[:2, :2], X[2:, 2:]])
    ),
    "quantum_cond_entr": partial(cp.quantum_cond_entr, dims=(2, 2)),
}
#: (argument, whether it is positive, atoms)
GROUPS = [
    ("vector", False, ENTRYWISE | NORMS | REDUCTIONS | VECTOR),
    ("vector", True, POSITIVE | MEANS),
    ("matrix", False, ENTRYWISE | NORMS | REDUCTIONS | MATRIX | along_axes(NORMS | REDUCTIONS)),
    ("matrix", False, named("tv", "cummax") | {"cummax(1)": partial(cp.cummax, axis=1)}),
    ("matrix", False, along_axes(named("std"))),
    ("matrix", True, POSITIVE | along_axes(named("geo_mean"))),
    ("tensor", False, named("abs", "exp", "huber", "sum_squares", "max", "norm1")),
    ("tensor", False, along_axes(named("max", "sum_squares", "log_sum_exp"), (1, (0, 2)))),
    ("symmetric", False, EIGENVALUES | MATRIX),
    ("symmetric", True, DEFINITE | named("tr_inv")),
    ("symmetric", True, {"matrix_frac(both)": lambda X: cp.matrix_frac(X[:2, 2], X[:2, :2])}),
    ("pair", True, QUANTUM),
    ("batch", False, EIGENVALUES),
    ("complex", False, NORMS | named("abs") | powers(cp.pnorm, 3)),
    ("complex", False, {"huber": lambda z: cp.huber(cp.abs(z))}),
    (
        "complex",
        False,
        {name: partial(getattr(cp, name), P=H) for name in ("quad_form", "matrix_frac")},
    ),
    ("complex matrix", False, MATRIX | along_axes(named("norm1", "norm_inf", "pnorm"))),
    ("hermitian", False, EIGENVALUES | MATRIX),
    ("hermitian", True, DEFINITE),
]
ATOMS = {
    f"{name} of {argument}": (atom, argument, positive)
    for argument, positive, atoms in GROUPS
    for name, atom in atoms.items()
}


def supported(names):
    """Whether CVXPY honours these attributes together. Beside complex ones, it drops most."""
    if names & {"complex", "imag", "hermitian"}:
        allowed = {"imag"} if "imag" in names else {"complex", "hermitian", "PSD", "NSD"}
        return names <= allowed or names == {"complex", "sparsity"}
    if names & {"some integer", "some boolean"} and names & {"symmetric", "diag", "sparsity"}:
        return False
    return not (
        names & {"PSD", "NSD"} and any(name.endswith(("integer", "boolean")) for name in names)
    )


def attribute_sets():
    """Yield each attribute, and each pair that CVXPY supports, with a name and a shape."""
    plain = ["nonneg", "nonpos", "pos", "neg", "complex", "imag", "integer", "boolean"]
    every = {
        flag: (flag, True) for flag in [*plain, "symmetric", "diag", "PSD", "NSD", "hermitian"]
    }
    every |= {
        "bounds": ("bounds", (-0.4, 1.6)),
        "sparsity": ("sparsity", ([0, 0, 1], [0, 1, 1])),
        "some integer": ("integer", ([0, 1], [0, 1])),
        "some boolean": ("boolean", ([0], [1])),
    }
    cases = list(product([*combinations(every, 1), *combinations(every, 2)], [(2, 2)]))
    cases += product(combinations([*plain, "bounds"], 1), [(), (3,), (2, 2, 2)])
    cases += product(combinations(["symmetric", "PSD", "NSD"], 1), [(2, 2, 2)])
    for names, shape in cases:
        attributes = dict(map(every.get, names))
        _, refusal = judge.attempt(cp.Variable, shape, **attributes)
        if len(attributes) == len(names) and supported(set(names)) and not refusal:
            yield f"{' and '.join(names)} {shape}", (shape, attributes)


ATTRIBUTES = dict(attribute_sets())
CASES = list(product([*ATOMS, *ATTRIBUTES], MODES))


def assemble(block, terms, mode, witness, limits=()):
    u = block.flat.twin
    if mode == "beside a penalty":
        terms = [*terms, block.natural._replace(penalty="MCP", weights=0.3)]
    rows = block.rows + [Row(limit, factor=1.0) for limit in limits]
    problem = cp.Problem(cp.Minimize(written(terms)), [written(limit) <= 0 for limit in limits])
    return Model(problem, u, [block], terms, rows, witness, bounded=True)


def atom_model(name, mode, rng):
    atom, argument, positive = ATOMS[name]
    shape, attributes = ARGUMENTS[argument]
    block = Block(shape, **attributes)
    block.attach(cp.Variable(block.size))
    centre = rng.normal(size=block.size)
    if positive and attributes:
        centre = 0.1 * centre + 2 * np.real(np.eye(shape[0]).ravel() @ block.basis)
    elif positive:
        centre = rng.uniform(0.7, 1.5, block.size)
    e = both(atom, block.natural)
    weights = rng.uniform(0.5, 1, e.twin.shape) * (1 if e.twin.is_convex() else -1)
    weights = -0.5 * weights if mode == "linearised" else weights
    term = both(lambda e: cp.sum(cp.multiply(weights, cp.real(e) if e.is_complex() else e)), e)
    move = both(lambda u: u - centre, block.flat)
    if mode == "linearised":
        # The square keeps the answer off the box's corners, where a wrong gradient would not show.
        other, radius = both(lambda d: 2 * cp.sum_squares(d), move), 0.3 if positive else 1
    else:
        # The wide box reaches the edge of the atom's domain.
        slope = rng.normal(size=block.size)
        other, radius = both(lambda d: slope @ d, move), 0.3 if argument == "pair" else 2
    return assemble(block, [term, other], mode, centre, [[both(cp.abs, move), constant(-radius)]])


def attribute_model(name, mode, rng):
    shape, attributes = ATTRIBUTES[name]
    block = Block(shape, **attributes)
    block.attach(cp.Variable(block.size))

    def distance(weight, atom):
        target = 1.5 * rng.normal(size=shape)
        target = target + 1j * rng.normal(size=shape) if block.variable.is_complex() else target
        return both(lambda X: weight * atom(cp.vec(X - target, order="C")), block.natural)

    terms = [distance(1, cp.norm1 if block.whole.any() else cp.sum_squares)]
    if mode == "linearised":
        terms.append(distance(-0.5, cp.norm2))
    return assemble(block, terms, mode, np.zeros(block.size))


def model(name, mode, seed=0):
    rng = np.random.default_rng([seed, *name.encode()])
    with warnings.catch_warnings(action="ignore"):
        return (atom_model if name in ATOMS else attribute_model)(name, mode, rng)
