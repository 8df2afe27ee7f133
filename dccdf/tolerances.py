"""The tolerances of the solvers and the check: when a number is zero, and when a method stops.

Each is relative to the scale of the data, so that no result depends on the caller's units.

The *form* is the problem as dccdf holds it, and the *trees* are the caller's CVXPY expressions. The
*check* judges an answer by both. A *unit* is the typical size of an unknown.
"""

# The data

#: A constraint is met if its violation is at most FEASIBLE·(the size of its own terms). That is
#: above what first-order solvers deliver, and below what a user would notice.
FEASIBLE = 1e-7
#: The violation that a solver is asked for. It leaves the check a wide margin.
NEGLIGIBLE_VIOLATION = FEASIBLE / 100
#: The relative error of data that was computed in double precision, or printed with ten digits.
PRECISION = 1e-9
#: A sum is zero if it is at most ROUNDING·Σ|terms|. Thousands of terms leave less rounding than
#: that, and no solver resolves so small a difference.
ROUNDING = 1e-12
#: The relative error of one short computation in double precision, about 50 times its epsilon.
MACHINE_ERROR = 1e-14
#: A result is off by up to ROUNDING_GROWTH times the rounding of one operation.
ROUNDING_GROWTH = 30

# The check

#: The allowed duality gap is GAP_PER_TOLERANCE·tolerance·(objective's size). It is above 1 because
#: the gap adds up the errors of feasibility, of stationarity and of complementarity.
GAP_PER_TOLERANCE = 10.0
#: A proof of infeasibility must hold for x up to INFEASIBILITY_RADIUS units away, since units are
#: only estimates.
INFEASIBILITY_RADIUS = 1e3
#: Rounding excuses a gap of at most MAX_ROUNDING_TOLERANCES·tolerance·(objective's size). Without a
#: cap, a huge point or huge multipliers would excuse any gap.
MAX_ROUNDING_TOLERANCES = 100.0
#: The largest (descent that errors in the data could explain)/(objective's size) that is left out
#: of the gap. Far out on an unbounded ray that ratio is about 1, and the point must not pass.
MAX_EXCUSED_DESCENT = 1e-2
#: The relative difference allowed between the form's and the trees' objectives at the answer. It is
#: loose, because they differ in which small entries they round to zero.
OBJECTIVE_MISMATCH = 1e-4
#: The relative error in the trees' leaves that may explain a difference at a random point. It is
#: well above rounding, because the form multiplies and sums in another order.
READING_ERROR = 1e3 * ROUNDING
#: The largest (rounding of a constraint)/(its penalty) at which the penalty can be judged. It
#: leaves the penalty two digits.
MAX_PENALTY_ROUNDING = 1e-2
#: A change below RAY_STEP_NOISE·(the length of a step) is taken for the solver's error, and so for
#: 0.
RAY_STEP_NOISE = 1e-5
#: The relative error of a solver's multipliers. A smaller contribution to a proof of infeasibility
#: may be only noise, and a multiplier may be negative by as much.
MULTIPLIER_NOISE = 1e-6
#: The relative residual of a row that needs no correction, well within what is read as zero.
POLISHED_RESIDUAL = ROUNDING / 10
#: An input that is outside its domain by less than EDGE_TOLERANCE·(its size) is taken to be on the
#: edge. First-order solvers meet their constraints to about this accuracy.
EDGE_TOLERANCE = 1e-4

# The driver

#: The largest relative rise of the objective in a step that is taken. It is the solver's rounding.
TOLERATED_RISE = 1e-10
#: The relative step at which the objective is near enough its end to be compared with another.
ROUGH_TOL = 1e-3
#: Two objectives f and g belong to the same minimum if |f − g| ≤ SAME_OBJECTIVE·|g|.
SAME_OBJECTIVE = 1e-9
#: Two scaled points u and v are the same if ‖u − v‖∞ ≤ SAME_POINT_TOLERANCES · tolerance · ‖u‖∞.
SAME_POINT_TOLERANCES = 100
#: A large model's tolerance over `tol`. A first-order engine takes too long over the last digits.
LARGE_TOL_FACTOR = 1e3
#: The loosest tolerance on a relative violation that a large model is given.
LOOSEST_TOLERANCE = 1e-4
#: The relative step at which a rough solve along a path ends.
ROUGH_PATH_TOL = 1e-2
#: The accuracy of one iterative least-squares solve for an exact fit. It can be loose, since later
#: ones refine it.
LEAST_SQUARES_TOLERANCE = 1e-5
#: The relative change of the mean at which expectation propagation stops. A start needs no more
#: accuracy.
PROPAGATION_TOL = 1e-4
#: The error of HiGHS's mixed-integer solutions, in units.
SOLVER_NOISE = 1e-6
#: The largest value that a steep ℓ1 cost leaves to an entry that should be zero.
ELASTIC_REMNANT = 1e-5

# Linear algebra

#: The least σᵢ / σ₁ that counts towards the rank. The rank is read from a Gram matrix, which holds
#: σᵢ², so the square of this has to stand well above rounding.
SIGNIFICANT_SINGULAR_VALUE = 1e-6
#: δ in `least_norm`'s MMᵀ + δI. On rows of length 1, it damps only the directions that rounding has
#: made out of dependent rows.
LEAST_NORM_RIDGE = 1e-13
#: The σᵢ / σ₁ below which `least_norm`'s dense QR drops a direction. The ridge damps those below
#: √δ, but refinement wins some of them back, so this is lower.
LEAST_NORM_RANK_CUTOFF = LEAST_NORM_RIDGE**0.5 / 1e3
#: The largest ‖A(iv) − iA(v)‖∞ / ‖A(v)‖∞ of an operator that counts as complex-linear. It allows
#: for one that computes in single precision.
COMPLEX_LINEARITY_TOLERANCE = 1e-5
#: δ in G + δI, so that the Gram matrix G of dependent columns can be factorised. G has a unit
#: diagonal, so this is well above its rounding errors.
GRAM_RIDGE = 1e-11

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
#: The least diagonal of a band, relative to its border. Woodbury's identity then keeps five digits.
WOODBURY_RIDGE = 1e-11

# ADMM

#: The residual at which a subproblem that only leads to another may end.
ROUGH_RESIDUAL_TOL = 1e-3
#: A singular value below this, relative to the largest, is rounding.
NULL_SINGULAR_VALUE = 1e-13
#: The same for an eigenvalue of a Gram matrix, or the squared length of an operator's row.
NULL_EIGENVALUE = 1e-10
#: Lanczos's method ends at an off-diagonal entry below this, relative to the first diagonal one.
#: That allows for an operator in single precision.
LANCZOS_TOL = 1e-5

# The conic engine

#: The largest |k − round(k)| at which k counts as an integer. It is HiGHS's default too.
INTEGRALITY_TOLERANCE = 1e-6
#: A node is pruned unless its bound is below incumbent − gap. The objective has the size 1, so a
#: smaller gap would be near the continuous solver's error.
BRANCH_AND_BOUND_GAP = 1e-7
#: A node is pruned unless its bound is below incumbent − gap·max(|incumbent|, 1). The bounds come
#: from different solvers, whose own tolerances are a little smaller.
REFIT_GAP = 1e-6
#: A mixed-integer solver may drop a coefficient, or never pivot on it, if |aᵢⱼ|·unitⱼ / reachᵢ is
#: below this, which is the usual feasibility tolerance.
MIP_COEFFICIENT_TOLERANCE = 1e-7
