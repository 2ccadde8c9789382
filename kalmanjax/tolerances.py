"""Every tolerance that decides a result, with its reason. None depends on a unit.

One that follows the precision is called: `ROUNDING(x)` in that of `x`, `ROUNDING()` in JAX's.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.dtypes import canonicalize_dtype


def _of(multiple: float = 1, eps: float = 1, tiny: float = 0) -> Callable[..., float]:
    """A multiple of powers of the rounding unit and of the smallest normal number."""

    def tolerance(like: Any = None) -> float:
        limits = jnp.finfo(canonicalize_dtype(float) if like is None else like.dtype)
        return multiple * float(limits.eps) ** eps * float(limits.tiny) ** tiny

    return tolerance


def _by_precision(double: float, single: float) -> Callable[[], float]:
    return lambda: double if canonicalize_dtype(float) == jnp.float64 else single


# Rounding, as a share of the terms that went into a number.
EPSILON = _of()
FEW_ROUNDINGS = _of(4)  # Of one time or step, and for each variable of an elimination
ROUNDING = _of(16)  # A difference this small carries no information
SOLVE_ROUNDING = _of(64)  # What a solve or a factorisation leaves
HALF_DIGITS = _of(eps=0.5)  # Too few digits are left to go on with: as good as equal, or as zero
NEGLIGIBLE = _of(eps=-1, tiny=1)  # So near underflow that its reciprocal would overflow
UNDERFLOW = _of(16, eps=0, tiny=1)  # A few of the smallest normal numbers
ROOT_OF_TINY = _of(eps=0, tiny=0.5)  # Its square would underflow

# What counts as known exactly.
CANCELLED_SPREAD = _of(eps=0.7)  # What may be left of the spread of a variable that cancels
CANCELLED_ENTRY = _of(eps=1 / 3)  # And of any one entry, after all the earlier steps
# In roundings: what all the earlier steps may leave of an infinite variance that has cancelled.
DIFFUSE_LEEWAY = _by_precision(1e3, 2e2)
AS_GOOD_AS_KNOWN = 1e-4  # A spread this far below its state's rounding asks for no update
STRAY_SLOPE = 2e-15  # A few roundings in float64, in which users compute their matrices
PROBE = _of(eps=0.25)  # The step of a second difference, which balances rounding and truncation
DIFFERENCE = _of(eps=1 / 3)  # Likewise, of a first one
NEAR_SINGULAR = _of(eps=0.6)  # A correlation stays this far from one, so that a volume is left

# What users may pass.
FLOAT32_COPY = 2e-7  # A value that was stored in float32 is still the same
SUMS_TO_ONE = 1e-5  # Probabilities, as typed
STORED_CORRELATION = 1e-6  # The asymmetry of a saved covariance
TIME_RESOLUTION = 1e-3  # The share of a gap that the rounding of times may take
COARSEST_GRID = 0.05  # And the most that single precision is granted, as a share of a period
EVEN_GAPS = 1e-2  # Rows whose gaps differ by less count as evenly spaced
EVEN_LABELS = 1e-9  # Dates count as a linear function of the times
SAME_RUN = _by_precision(1e-5, 1e-2)  # A stored run's scores, under another solver or compiler
LOST_VARIATION = 0.02  # The share of a column's spread that rounding it to float32 may take
FLAT_LINE = 1e-10  # A plot shows a change of less than this share of a value as none
UNIT_LENGTH = 2e-2  # A quaternion, as typed with two decimals
RETRACTION = 1e-2  # `minus` undoes `plus`

# ODEs.
ODE_RTOL = _by_precision(1e-7, 1e-5)  # The default error of a step
LEEWAY = (
    16.0  # Gathered noise, or a tangent that only probes, needs a digit less than the state itself
)
FADED = _of(eps=0.5)  # A spread this far below its state is not followed to relative accuracy
INSTANT = _of(4)  # The share of a gap that its time cannot resolve
BRIEF = _of(eps=2 / 3)  # In this share of a gap, a path crosses the rounding of a switch's level
IMPLICIT_ROUNDING = 16.0  # An implicit step's error estimate takes up this much more rounding
STAGE_SHARE = 0.03  # The share of a step's tolerance that an implicit stage may use
STAGE_ROUNDING = _of(eps=0.6)  # The least that it is allowed
TRIGGER = _of(64)  # A file's event fires this share early, and so before a row at its time
FROM_ZERO = (
    1e-4  # In a lone path, a state that leaves zero is exact to rtol of this share of others
)
FAINT_PROBE = 1e-2  # The share of a lone path's state by which its probe moves it
CALM = 1e-3  # The share by which a state may still change once Newton's method takes over
AT_REST = _of(16, eps=0.5)  # And by which a step of that may then move it, as rounding can
PERIODIC = 100.0  # In the solver's tolerances: a period of dosing leads back to the same state
PERIODIC_STEP = 1e-3  # And the share of it that a further step may take: an endless sum takes more

# Iterations inside a filter. Plain numbers are in standard deviations.
UPDATE_SETTLED = 0.1  # The last full step of an iterated update
STEADY = _of(eps=0.75)  # A covariance equals the steady one, which it nears geometrically
SCAN_AGREES = _of(eps=1 / 3)  # A parallel scan equals a sequential step
SCAN_ROUNDING = _of(128)  # And the share of a state by which it may differ in any case
HORIZON = _of(eps=0.4)  # How near a moving horizon's path comes to its optimum
NOISE_SOLVED = 1e-3  # The misfit at which non-additive noise explains a measurement
FLAT_LIKELIHOOD = 1e-3  # A measurement changes a variance so little that a series serves
VAGUE_LINK = 100.0  # A variance of a log or logit that no Gaussian can bound on one side alone
MODE_GAIN = 1e-3  # The least rise of a log density that is worth another step
EQUAL_WEIGHTS = 1e-5  # An effective size this near the number of particles never resamples
SPLIT = 0.1  # A component is split if linearising errs by more
SPLIT_SHARPEST = 1e-4  # The share of an output's spread below which its noise asks no finer split
LEAST_NOISE = 1e-3  # The jackknife puts no R below this share of the left-out mean square
AT_END = 1e-3  # A jackknife fit has run to the end of its range

# Predictive distributions, in standard deviations.
QUANTILE = _by_precision(1e-9, 1e-5)  # The end of an interval
PANEL_EDGE = 0.1  # A quantile that only parts the range of an integral
SHARPEST = _by_precision(1e-5, 1e-3)  # Less noise than this share of the spread counts as so much
SKEWED = 16.0  # With this variance of its log, a lognormal's mean is past its 95% interval
NEARLY_LINEAR = 0.15  # An output's even part, as a share of its odd one, that hardly skews it

# Fits. Gains are in log-likelihood.
CONVERGED = _by_precision(1e-5, 2e-3)  # The most that a converged fit may leave ungained
SAME_MAXIMUM = 0.01  # Two starts have reached the same one
HAND_OVER = 1e-2  # Once L-BFGS gains less than this in a step, scoring is the faster
CORNER = 1e-3  # In the noise's scale: a search rounds the peak of a Laplace density over this
NEAR_A_KINK = 0.5  # The most that the gradient may promise at a kink that counts as the maximum
LEVELS_OFF = _by_precision(1e-3, 5e-3)  # A loss that rises less far out has no finite optimum
FAINT = _by_precision(1e-2, 0.3)  # In standard errors: an entry this small may have no effect
LOSS_ROUNDING = _of(8)  # The share of a loss, or of an entry, that may be rounding
CURVATURE_STEP = _by_precision(1e-3, 5e-2)  # In standard errors: balances rounding and truncation
DOUBTFUL = _by_precision(1e-6, 1e-3)  # A scaled singular value may be a solver's error
EXACT_FIT = _of(eps=1.5)  # The squared share of the outputs that is left of an exact fit
RIDGE = _by_precision(1e-4, 2e-2)  # What differences may leave of a scaled curvature of zero
ON_RIDGE = _by_precision(2e-3, 0.1)  # The least share of an entry in the direction of a ridge
SENSITIVITY_ROUNDING = _of(100)  # A sensitivity, or a singular value, beside the largest
INSIDE_BOUND = _of(eps=0, tiny=0.9)  # The least distance from a bound at zero
AT_BOUND = 1e-6  # In standard errors: a profile has reached a bound
PROFILE_END = 1e-4  # The share of its last step to which a profile's end is found
MODE_FOUND = _by_precision(1e-14, 1e-7)  # The squared step, in standard errors, to a subject's mode
MODE_NEAR = 0.1  # From this one on, the steps tell the curvature better than Fisher's information
MODE_BLUR = _by_precision(1e-7, 1e-5)  # The share of a subject's log-likelihood that a solver blurs
PINNED = 1e-3  # The squared slope, per standard deviation, that is left where a mode is at a kink
OFF_A_KINK = 1e-3  # In standard deviations: such a mode is taken this far to one side
UNSEEN = _by_precision(1e-10, 1e-5)  # A variance this far below a squared standard error is as zero
R_HAT = 1.01  # The most at which chains count as mixed
DIVERGENT = 1e-3  # The share of transitions that may diverge: too few to move a 99% interval much
HIDDEN = 1e-4  # A singular value, or a squared share in its direction, that the outputs miss
