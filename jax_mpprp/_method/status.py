"""Why a run ended, and what to try next."""

import enum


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

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_FLOAT64 = 'float64 (jax.config.update("jax_enable_x64", True))'
_MESSAGES = {
    Status.CONVERGED: "The gradient test holds.",
    Status.PRECISION_LIMIT: (
        "Rounding (or a kink in fun) allows no further progress, and the gradient is still above "
        f"the tolerance. Use a larger gtol, or for more digits use {_FLOAT64}."
    ),
    Status.MAXITER: (
        "The iteration budget is spent. Raise maxiter, or try memory=10 or a preconditioner."
    ),
    Status.MAXFEV: (
        "The evaluation budget is spent. Raise maxfev, or try memory=10 or a preconditioner."
    ),
    Status.LINE_SEARCH_FAILED: (
        "No acceptable step was found. Check the gradient (jax.test_util.check_grads), that fun "
        "is smooth here, and that a preconditioner is positive definite. If all is well, "
        f"try {_FLOAT64}."
    ),
    Status.NONFINITE: (
        "The point, its value or its gradient is NaN or infinite. Start inside the domain of "
        "fun, and look for sqrt, log or a norm at 0, also in the unused branch of a jnp.where."
    ),
    Status.UNBOUNDED: (
        "The value falls without bound. Check the sign of fun, or add a penalty that confines x."
    ),
    Status.INTERRUPTED: "The batch was interrupted before this run ended. Run this start again.",
    Status.STALLED: (
        "Progress stopped at a point that could not be confirmed as a minimum. Rescale the "
        f"variables, or try memory=10, a preconditioner or {_FLOAT64}."
    ),
    Status.RUNNING: "The run has not ended. Continue it with Solver.step or Solver.run.",
}
