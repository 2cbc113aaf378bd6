"""Why a run ended, and what to try next."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """Why a run ended. `Result.status` holds these values as integers.

    Examples:
        >>> result = mp.minimize(lambda x: (x - 1) ** 2, 0.0, maxiter=0)
        >>> mp.Status(int(result.status)).name
        'MAXITER'
    """

    CONVERGED = 0
    PRECISION_LIMIT = 1
    MAXITER = 2
    MAXFEV = 3
    LINE_SEARCH_FAILED = 4
    NONFINITE = 5
    UNBOUNDED = 6
    INTERRUPTED = 7
    STALLED = 8
    RUNNING = 9
    SMALL_DECREASE = 10
    TIME_LIMIT = 11
    STOPPED = 12
    INFEASIBLE = 13

    @property
    def message(self) -> str:
        """What happened, and what to try. `Result.message` fits this to the run."""
        return explain(self)


# Inside a run, the bits of its status above these hold `Detail`s.
STATUS_BITS = 0xFF


class Detail:
    """What is known of a run's end besides its status, as bits. They are stored in results."""

    DUE = 1 << 8  # The status is only proposed, and awaits the verdict.
    VERIFIED = 1 << 9  # The verdict found a minimum.
    SADDLE = 1 << 10  # Up to format 4, a run stayed on a saddle that it started on.
    RUNAWAY = 1 << 11
    EDGE = 1 << 12  # Next to x, the objective is not finite.
    DOUBLE = 1 << 13  # The run was in float64...
    METRIC = 1 << 14  # ...and had a learned metric, or its method takes none.
    FLAT = 1 << 15
    ERROR = 1 << 16  # The objective raised one.
    DIFFERENCES = 1 << 17  # With DUE: exact Hessian products were not finite here.
    BROKEN = 1 << 18  # Next to x, the objective is finite and its gradient is not.
    UNDERFLOW = 1 << 19
    UNRESOLVED = 1 << 20  # The dtype has too few digits for the fit.
    IDLE = 1 << 21  # f does not depend on some variables...
    ENTANGLED = 1 << 22  # ...or cannot tell some apart.
    LOWER = 1 << 23  # A profile has found a lower point.
    FEW = 1 << 24  # A fit has fewer points than variables.
    VIOLATED = 1 << 25  # x does not meet the constraints.
    # With NONFINITE, a number in the next three bits says what is wrong with a fit's data.
    INFINITE_Y, NEGATIVE_COUNT, BAD_SIGMA, MISSING_X, NO_MEAN = (n << 26 for n in range(1, 6))
    SATURATED = 1 << 29
    UNFOUND = 1 << 30  # The search for an end of an interval has given up.


_FLOAT64 = 'float64 (jax.config.update("jax_enable_x64", True))'
_PAIRS = "memory=10"

# What happened and what to do; then remedies, which the run may have used already.
_MESSAGES: dict[int, tuple[str, ...]] = {
    Status.CONVERGED: ("The gradient test holds.",),
    Status.CONVERGED | Detail.VERIFIED: ("A minimum is reached, in every variable.",),
    Status.CONVERGED | Detail.SADDLE: (
        "The gradient is zero at the start, but it is a saddle or a maximum: there are lower "
        "values beside it. Start a little to one side.",
    ),
    Status.PRECISION_LIMIT: (
        "Rounding (or a kink in fun) allows no further progress, and the gradient is still above "
        "the tolerance. Use a larger gtol.",
        _FLOAT64,
    ),
    Status.PRECISION_LIMIT | Detail.VERIFIED: (
        "The minimum is reached as closely as the dtype can resolve.",
        _FLOAT64,
    ),
    Status.MAXITER: ("The iteration budget is spent. Raise maxiter.", _PAIRS),
    Status.MAXFEV: ("The evaluation budget is spent. Raise maxfev.", _PAIRS),
    Status.LINE_SEARCH_FAILED: (
        "No acceptable step was found: fun does not fall where its gradient says it should. Check "
        "the gradient (jax.test_util.check_grads), and that a preconditioner is positive definite.",
    ),
    Status.LINE_SEARCH_FAILED | Detail.EDGE: (
        "The run has reached the edge of the domain: a little further on, fun or its gradient is "
        "NaN or infinite. Keep x inside the domain, with bounds or a change of variables.",
    ),
    Status.LINE_SEARCH_FAILED | Detail.BROKEN: (
        "A little further on, fun is finite but its gradient is not, as for a power or a root of "
        "0. If a data point is the cause, keep it out of the formula, and write in its value: "
        "jnp.where(t > 0, jnp.where(t > 0, t / k, 1) ** b, 0) for (t / k) ** b.",
    ),
    Status.NONFINITE: (
        "The point, its value or its gradient is NaN or infinite. Look for NaN or inf in the data, "
        "start inside the domain of fun, and look for sqrt, log or a norm at 0, also in the "
        "unused branch of a where.",
    ),
    Status.NONFINITE | Detail.INFINITE_Y: ("y is infinite. To leave a point out, make it NaN.",),
    Status.NONFINITE | Detail.NEGATIVE_COUNT: ('loss="poisson" needs counts, but y is negative.',),
    Status.NONFINITE | Detail.BAD_SIGMA: (
        "sigma is 0, negative or not finite at a point that counts. To leave the point out, make "
        "its y NaN.",
    ),
    Status.NONFINITE | Detail.MISSING_X: (
        "x is NaN at a point that counts. To leave the point out, make its y NaN too.",
    ),
    Status.NONFINITE | Detail.NO_MEAN: (
        "The deviance is not finite at the start. A Poisson model must be positive wherever there "
        "are counts: start where it is. If it is, look for sqrt, log or a norm at 0.",
    ),
    Status.UNBOUNDED: (
        "The value falls without bound. Check the sign of fun, or add a penalty that confines x.",
    ),
    Status.INTERRUPTED: ("The run was interrupted before it ended. Start again from x.",),
    Status.INTERRUPTED | Detail.ERROR: ("fun raised an error. x is the best point before it.",),
    Status.SMALL_DECREASE: ("Over several iterations, fun fell by less than ftol of itself.",),
    Status.TIME_LIMIT: ("The time is up. Raise time_limit, or start again from x.",),
    Status.STOPPED: ("The callback stopped the run.",),
    Status.STALLED: (
        "Progress stopped at a point that could not be confirmed as a minimum. Here fun is too "
        "ill-conditioned for its rounding errors, or is not smooth. Start from another point.",
        _FLOAT64,
        _PAIRS,
    ),
    Status.STALLED | Detail.RUNAWAY: (
        "x runs away: fun levels off towards a limit, so there is no minimum in this direction. "
        "Start from another point, or add a penalty that confines x (separable classes need one).",
    ),
    Status.STALLED | Detail.FLAT: (
        "fun does not change anywhere near x, so this is a plateau, where its terms have "
        "underflowed or do not depend on x. Start where fun responds to the variables.",
    ),
    Status.STALLED | Detail.SATURATED: (
        "This is a plateau and no minimum: the effect of {names} is lost, as an exponential has "
        "underflowed or a sigmoid has saturated. Start where every variable matters, as with a "
        "peak or a step among the data and as wide as a few points, and stay there with bounds.",
    ),
    Status.STALLED | Detail.UNRESOLVED: (
        "The precision cannot resolve this minimum: some variables have nearly the same effect. "
        "Centre and scale the data, as in (t - t.mean()) / t.std().",
        _FLOAT64,
    ),
    Status.STALLED | Detail.UNRESOLVED | Detail.RUNAWAY: (
        "This is no minimum: huge terms cancel, and fun is only their rounding. Start from values "
        "of a plausible size, or confine them with bounds.",
    ),
    Status.STALLED | Detail.UNDERFLOW: (
        "The terms of fun are so small that they underflow. Scale the data or fun up.",
        _FLOAT64,
    ),
    Status.STALLED | Detail.FEW: (
        "There are too few points: fewer of them count than there are free variables. A point "
        "whose y is NaN or masked is missing.",
    ),
    Status.INFEASIBLE: (
        "The violation has a local minimum above 0 in {names}. The constraints and bounds "
        "contradict each other, or can be met only from another start. x has the least violation "
        "that was found.",
    ),
    Status.RUNNING: ("The run has not ended. Continue it with Solver.step or Solver.run.",),
}


def split_code(code: Any) -> tuple[Any, Any]:
    """The `Status` and the `Detail`s of a run's status."""
    return code & STATUS_BITS, code & ~STATUS_BITS


def explain(code: int, names: str = "", ends: str = "") -> str:
    """The message for a status with its details. It leaves out advice that is already taken.

    `names` are the variables or constraints that it speaks of, and `ends` those of the intervals
    that are NaN.
    """
    taken = {_FLOAT64: code & Detail.DOUBLE, _PAIRS: code & Detail.METRIC}
    remarks = Detail.IDLE | Detail.ENTANGLED | Detail.LOWER | Detail.VIOLATED | Detail.UNFOUND
    finding = code & ~(Detail.DOUBLE | Detail.METRIC | remarks)
    text, *remedies = _MESSAGES.get(finding, _MESSAGES[code & STATUS_BITS])
    if code & STATUS_BITS == Status.INFEASIBLE:
        return text.format(names=names or "some constraints")
    names = names or "some variables"
    text = text.format(names=names)
    text += " x does not meet the constraints." * bool(code & Detail.VIOLATED)
    code &= ~(Detail.IDLE | Detail.ENTANGLED) if code & Detail.SATURATED else code
    if code & (Detail.IDLE | Detail.ENTANGLED):
        text = text.replace(", in every variable", "")
    if code & Detail.IDLE:
        text += f" Here fun does not depend on {names}. If it should, start from another point."
    elif code & Detail.ENTANGLED:
        text += f" Here fun cannot tell apart {names}."
        if code & Detail.VERIFIED:
            text += (
                " If that is no symmetry, centre the data"
                + " or use float64" * (not taken[_FLOAT64])
                + "."
            )
            remedies = []
    if code & (Detail.LOWER | Detail.UNFOUND):
        text += f" But {ends or 'an end of an interval'} could not be found, and is NaN."
    if code & Detail.LOWER:
        text += " A profile has found a lower minimum. Start further to that side."
    if code & Detail.UNFOUND:
        text += (
            " The fits along a profile did not settle within their budget, or no points are left "
            "to estimate the scatter. Bounds that keep the other variables plausible may help."
        )
    remedies = [remedy for remedy in remedies if not taken[remedy]]
    return f"{text} To get further, try {' or '.join(remedies)}." if remedies else text
