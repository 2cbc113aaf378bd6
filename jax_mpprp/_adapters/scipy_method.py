"""The solver as a custom method of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._engine.cache import Joined
from .._method.status import Status
from .._solver.minimize import minimize
from .._solver.result import Result
from .._solver.stepping import Solver

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    disp: bool = False,
    **options: Any,
) -> "OptimizeResult":
    """Pass this as `method=` to `scipy.optimize.minimize`, for an objective written in JAX.

    `tol` sets `gtol`, and `options` takes those of `minimize`. Without `jac`, autodiff gives the
    gradient. A callback, of either form, is called after each iteration and may raise
    StopIteration. Bounds, constraints and Hessians are refused.

    Examples:
        >>> from scipy.optimize import minimize
        >>> result = minimize(lambda x: jnp.cosh(x[0] - 2), [0], method=mp.scipy_method)
        >>> result.success, result.x.round(3).tolist()
        (True, [2.0])
    """
    if bounds is not None or constraints:
        raise ValueError(
            "mp.scipy_method is unconstrained and cannot honour bounds or constraints. "
            'Use method="L-BFGS-B" or "SLSQP", or change variables.'
        )
    if hess is not None or hessp is not None:
        raise ValueError(
            "mp.scipy_method has no use for hess or hessp. Try options={'memory': 10}."
        )
    if tol is not None:
        options.setdefault("gtol", tol)
    if jac is not None:
        fun, options["value_and_grad"] = _with_gradient(fun, jac), True

    x0 = np.asarray(x0, float)
    if callback is None:
        result = _converted(minimize(fun, x0, args, **options))
    else:
        result = _run_with_callback(Solver(fun, **options), x0, args, callback)
    if disp:
        print(result)
    return result


def _run_with_callback(
    solver: Solver, x0: Any, args: tuple[Any, ...], callback: Callable[..., Any]
) -> "OptimizeResult":
    wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    state = solver.init(x0, *args)
    while state.status == Status.RUNNING:
        before, state = state, solver.step(state, *args)
        if state.nit > before.nit:
            result = _converted(state)
            try:
                callback(intermediate_result=result) if wants_result else callback(result.x)
            except StopIteration:
                message = "`callback` raised `StopIteration`."
                result.update(status=int(Status.INTERRUPTED), success=False, message=message)
                return result
    return _converted(state)


def _converted(result: Result) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult  # Slow to import, and few programs need it.

    extras = {name: jax.device_get(getattr(result, name)) for name in ("aux", "history")}
    return OptimizeResult(
        x=np.array(result.x, float),
        fun=float(result.fun),
        jac=np.array(result.jac, float),
        nit=int(result.nit),
        nfev=int(result.nfev),
        njev=int(result.njev),
        status=int(result.status),
        success=bool(result.success),
        message=result.message,
        **{name: value for name, value in extras.items() if value is not None},
    )


def _with_gradient(fun: Any, jac: Any) -> Callable[..., Any]:
    """A function that returns both, and is the same to the solver's cache at every call."""
    # For jac=True SciPy wraps fun in a new NumPy cache each time, with jac as its method.
    if getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac":
        return fun.fun
    return Joined(fun, jac)
