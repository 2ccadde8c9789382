"""How a numerical failure travels, and what it tells the user."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

Code = Int[Array, ""]


class Status(enum.IntEnum):
    """Why a run failed. `Estimate.status` holds one of these numbers."""

    OK = 0
    INVALID_DATA = 1
    INVALID_COVARIANCE = 2
    PREDICTION_NOT_FINITE = 3
    UPDATE_NOT_FINITE = 4
    SOLVER_OUT_OF_STEPS = 5
    SOLVER_STALLED = 6
    IMPOSSIBLE_OBSERVATION = 7
    NEGATIVE_VARIANCE = 8
    WEIGHTS_COLLAPSED = 9
    NOT_CONVERGED = 10
    NO_STEADY_STATE = 11
    INPUT_NOT_OBSERVABLE = 12
    INFEASIBLE = 13
    PRECISION_LOST = 14
    OUTSIDE_FAMILY = 15
    GAIN_DIVERGES = 16
    CHATTERING = 17
    SWITCH_NOT_LOCATED = 18
    INVALID_DOSE = 19
    DOSES_NOT_STEADY = 20
    NO_EQUILIBRIUM = 21
    OFF_THE_GRID = 22
    ROW_TOO_LATE = 23
    PRIOR_TOO_VAGUE = 24

    @property
    def explanation(self) -> str:
        """The likely cause, and a remedy."""
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.OK: "Nothing failed.",
    Status.INVALID_DATA: (
        "The row has an infinite y, a t or u that is not finite, or a time before the previous "
        "one. Mark missing values of y with NaN, fill the inputs, and sort the rows by time."
    ),
    Status.INVALID_COVARIANCE: (
        "Q, R or the prior's covariance is negative, asymmetric, indefinite or not finite here. "
        "Check the functions and traced values that give them. A diffuse prior needs its inf as a "
        "plain number, not a traced one."
    ),
    Status.PREDICTION_NOT_FINITE: (
        "The dynamics or their derivative gave NaN or overflowed. Look for a log, root or division "
        "at a state outside its range; keep positive states positive with log_states=, or narrow "
        "the prior and Q. With a fixed steps=, take more steps."
    ),
    Status.UPDATE_NOT_FINITE: (
        "The observation function or its derivative gave NaN or overflowed. Look for a log, root "
        "or division at a state outside its range; keep positive states positive with "
        "log_states=, or narrow the prior and Q."
    ),
    Status.SOLVER_OUT_OF_STEPS: (
        "The ODE solver ran out of steps. Raise max_steps=, loosen rtol=, or give an atol= below "
        "which states do not matter. If the model is stiff and you chose the solver, or it has "
        "over 128 states, use kj.ODE(f, solver=kj.Rosenbrock())."
    ),
    Status.CHATTERING: (
        "A switch or an event of the ODE fires without end: both sides push the state back onto "
        "it (a sliding mode), or events pile up, as a ball's bounces do (Zeno behaviour). Smooth "
        "the switch, as with jnp.tanh, or write the motion that follows into the model. If the "
        "stops are only many, raise max_steps=."
    ),
    Status.SWITCH_NOT_LOCATED: (
        "A quantity that the ODE compares changes sign without passing through zero, as at a pole "
        "or at the cut of arctan2, so the switch has no derivative. Compare a continuous "
        "quantity, or pass switches=False."
    ),
    Status.INVALID_DOSE: (
        "A route's lag or fraction is negative, its duration or rate is not positive, or a dose "
        "has a time, amount or interval that is not valid. Bound the parameters that the route "
        "reads with kj.Param(value, lower=0)."
    ),
    Status.DOSES_NOT_STEADY: (
        "A dose with steady= leads to no steady state: the doses outrun a saturated elimination, "
        "or a state only accumulates, as an area under the curve does. Leave such a state out, or "
        "give the doses one by one with repeats=."
    ),
    Status.NO_EQUILIBRIUM: (
        "The model does not come to rest, as a pre-equilibration or a measurement at time inf "
        "needs: it oscillates, or a state grows without end. Check the parameters."
    ),
    Status.OFF_THE_GRID: (
        "The time since the last row is no whole number of the dynamics' period=, or is over "
        "65,536 of them. Check the unit of t, or round the times to the grid."
    ),
    Status.ROW_TOO_LATE: (
        "The row came more rows late than the stream's history holds, and was left out. The "
        "stream is as it was. Start it with a longer history=."
    ),
    Status.PRIOR_TOO_VAGUE: (
        "A count of zero, or a like measurement, bounds its mean on one side only. Under a diffuse "
        "or very vague prior a Gaussian filter would lose it, and put later estimates too high. "
        "Give the log of the mean a finite prior that says what is plausible, such as "
        "kj.Gaussian(0.0, 1.0), or start the data at the first positive count."
    ),
    Status.SOLVER_STALLED: (
        "The ODE solver could not go on: the solution blows up, or leaves the range where the "
        "model is finite. Check the parameters and signs, and keep positive states positive with "
        "log_states=."
    ),
    Status.IMPOSSIBLE_OBSERVATION: (
        "The data is impossible under the model: an output that is known exactly differs from its "
        "measurement, or has density zero. Give R or Q a positive variance, or mark the value NaN."
    ),
    Status.NEGATIVE_VARIANCE: (
        "A sigma-point rule with negative weights gave a negative variance, or a UKF's kappa is "
        "not above minus the number of states. Use kj.UKF() with its "
        "default settings or kj.CKF(), or narrow the prior."
    ),
    Status.WEIGHTS_COLLAPSED: (
        "The weights collapsed: no particle or component explains this row. Use more particles or "
        "a Kalman proposal, or raise R or Q."
    ),
    Status.NOT_CONVERGED: (
        "The method's inner iteration did not converge. Allow it more iterations, or start nearer "
        "the truth."
    ),
    Status.NO_STEADY_STATE: (
        "No stabilising steady state exists: an unstable or drifting state is not observed, or "
        "gets no noise. Use kj.KF(), or observe that state."
    ),
    Status.INPUT_NOT_OBSERVABLE: (
        "The outputs observed in this row do not determine the unknown input. Observe more, or "
        "model the input as a random walk with kj.Joint."
    ),
    Status.PRECISION_LOST: (
        "The parallel scan disagrees with a sequential step here: its products overflowed or lost "
        "their digits, or the update is not linear. Run the method without kj.Parallel."
    ),
    Status.GAIN_DIVERGES: (
        "The observer's gain moves an output away from its measurement. Change the sign of that "
        "output's column of the gain."
    ),
    Status.INFEASIBLE: (
        "No estimate meets the method's constraints or bound. Loosen them, or raise Q or R."
    ),
    Status.OUTSIDE_FAMILY: (
        "An output's family is not defined here: the mean of a count is negative, a probability "
        "is outside [0, 1], k, df or a Student-t's R is not positive, or a log density gave NaN. "
        "Keep the mean positive with log_states= or exp, and bound parameters with kj.Param."
    ),
}


class EstimationError(RuntimeError):
    """A run failed numerically.

    Attributes:
        status: The kind of failure.
        failed_at: The first bad row, counted from 0.
    """

    def __init__(self, status: int, failed_at: int, time: float | None = None) -> None:
        super().__init__(status, failed_at, time)
        self.status, self.failed_at, self.time = Status(status), failed_at, time

    def __str__(self) -> str:
        when = "" if self.time is None else f" (t = {self.time:.10g})"
        return f"{self.status.name} at row {self.failed_at}{when}. {self.status.explanation}"


def fails(condition: ArrayLike, status: Status) -> Code:
    """`status` where `condition` holds, else OK."""
    return jnp.where(condition, jnp.int32(status), jnp.int32(Status.OK))


def first_failure(*codes: Code | int) -> Code:
    """The first of `codes` that is not OK."""
    result = jnp.int32(Status.OK)
    for code in reversed(codes):
        result = jnp.where(code != Status.OK, jnp.asarray(code, jnp.int32), result)
    return result
