"""Every tolerance of the solvers and the check: when a number is zero, and when a method stops.

Each is relative to the scale of the data, so that no result depends on the caller's units.
"""

# Proximal operators

#: A scalar equation inside a prox is solved once Newton's step is below this, relative to the
#: unknown. That is a thousand roundings, so that the engines can treat the prox as exact.
PROX_TOL = 1e-13

# What an engine's answer leaves of a zero, relative to its largest entry

#: An interior-point solver's: about the square root of what its duality gap could show.
INTERIOR_NOISE = 1e-8
#: A simplex or active-set solver's, which is only the rounding of its linear algebra.
VERTEX_NOISE = 1e-11

# The active-set engine

#: An entry, or a gradient's excess over its weight, below this is the rounding of one solve.
ACTIVE_SET_ZERO = 1e-14
#: How far DAQP may miss the dual's bounds, of which the largest is 1. It takes bounds that are
#: closer than a tenth of this for an equality.
DAQP_TOL = 1e-10
#: The residual that is accepted once the method of multipliers stalls. The check allows five times
#: as much.
STALLED_ROUNDS_TOL = 2e-8
#: Added to EEᵀ, so that whitening amplifies no rounding by more than 1/√WHITENING_RIDGE.
WHITENING_RIDGE = 1e-8

# The proximal Newton engine

#: A step whose squared decrement is below this is the last, for the next would gain its square.
NEWTON_DECREMENT_TOL = 1e-11
#: The same for a subproblem that only leads to another.
ROUGH_NEWTON_DECREMENT_TOL = 1e-4

# The semismooth engine

#: The error of an answer's optimality conditions, relative to the largest slope.
STATIONARITY_TOL = 1e-9
#: The same for a subproblem that only leads to another.
ROUGH_STATIONARITY_TOL = 1e-2
#: An answer also balances each linear cost to this, relative to that cost, however faint it is.
FAINT_COST_TOL = 1e-3
#: The residual of the rows, relative to the largest entry. It is a hundredth of the noise.
SEMISMOOTH_RESIDUAL_TOL = 1e-11
#: What an answer leaves of a zero, relative to its largest entry.
SEMISMOOTH_NOISE = 1e-9
#: A proximal step that is not the last may miss its optimum by this, relative to its proximal term.
INEXACT_STEP_TOL = 1e-2
#: A diagonal is multiplied by 1 + CHOLESKY_LIFT, which covers the rounding of a singular matrix.
CHOLESKY_LIFT = 1e-14
#: The least diagonal of a band, relative to its border. Woodbury's identity then keeps five digits.
WOODBURY_RIDGE = 1e-11

# ADMM

#: The residual at which a subproblem that only leads to another may end.
ROUGH_RESIDUAL_TOL = 1e-3
#: A singular value below this, relative to the largest, is rounding.
NULL_SINGULAR_VALUE = 1e-13
#: The same for an eigenvalue of a Gram matrix, or the squared length of an operator's row.
NULL_EIGENVALUE = 1e-10
#: Lanczos's method has found an invariant subspace, even of an operator in single precision.
LANCZOS_TOL = 1e-5
