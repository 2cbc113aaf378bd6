"""The solver as a custom method of `scipy.optimize.minimize`."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data.arrays import is_sparse
from .._engine.cache import Joined
from .._method.run import PyTree
from .._method.status import Status
from .._objective.constraints import Constraint, limits
from .._objective.inspection import parameters_of
from .._objective.objective import Function
from .._objective.settings import MAX_BUDGET
from .._solver.minimize import minimize
from .._solver.options import Options
from .._solver.result import Result

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_KNOWN = {*Options.__annotations__, "time_limit", "progress", "engine"} - {"constraints"}
_SYNONYMS = {"maxfun": "maxfev", "maxcor": "memory"}


def scipy_method(
    fun: Function,
    x0: PyTree,
    args: tuple[PyTree, ...] = (),
    *,
    jac: Function | None = None,
    hess: object = None,
    hessp: object = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    tol: float | None = None,
    disp: bool = False,
    **options: Any,
) -> "OptimizeResult":
    """Pass this as `method=` to `scipy.optimize.minimize`, for an objective written in JAX.

    `tol` sets `gtol`, and `options` takes those of `minimize`. Without `jac`, autodiff gives the
    gradient. A callback, of either form, is called after each iteration and may raise
    StopIteration. `bounds` and `constraints` take SciPy's forms. As with SciPy's own methods, a
    Hessian or an unknown option gets a warning.

    Examples:
        >>> from scipy.optimize import minimize
        >>> result = minimize(lambda x: jnp.cosh(x[0] - 2), [0], method=mp.scipy_method)
        >>> result.success, result.x.round(3).tolist()
        (True, [2.0])
    """
    from scipy.optimize import OptimizeWarning  # Slow to import, and few programs need it.

    if hess is not None or hessp is not None:
        warnings.warn("mp.scipy_method does not use hess or hessp.", RuntimeWarning, stacklevel=3)
    options = {_SYNONYMS.get(name, name): value for name, value in options.items()}
    if unknown := [name for name in options if name not in _KNOWN]:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
        options = {name: value for name, value in options.items() if name not in unknown}
    sides = _limits(bounds)
    if sides and any(options.get(name) is not None for name in sides):
        raise ValueError("Pass either bounds, or the options lower and upper, but not both.")
    constraints = _as_constraints(constraints)
    options |= sides | {"constraints": constraints}
    for name in ("maxiter", "maxfev"):  # In SciPy a huge number stands for no limit.
        if isinstance(options.get(name), Real):
            options[name] = min(options[name], MAX_BUDGET)
    if tol is not None:
        options.setdefault("gtol", tol)
    if jac is not None:
        fun, options["value_and_grad"] = _with_gradient(fun, jac), True

    # SciPy spreads any tuple, a named one too.
    x0, args = np.asarray(x0, float), tuple(args) if isinstance(args, tuple) else (args,)
    watch = None if callback is None else _as_our_callback(callback, constraints)
    result = _as_theirs(minimize(fun, x0, args, callback=watch, **options), constraints)
    if disp:
        print(result)
    return result


def _limits(bounds: Any) -> dict[str, np.ndarray]:
    """`lower` and `upper` from `Bounds` or from pairs, unless they bound nothing."""
    if bounds is None:
        return {}
    if hasattr(bounds, "lb"):
        lower, upper = bounds.lb, bounds.ub
    else:
        pairs = list(bounds)
        lower = [-np.inf if low is None else np.squeeze(low) for low, _ in pairs]
        upper = [np.inf if high is None else np.squeeze(high) for _, high in pairs]
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    free = np.all(lower == -np.inf) and np.all(upper == np.inf)
    return {} if free else {"lower": lower, "upper": upper}


def _as_our_callback(
    callback: Callable[..., object], constraints: list[Constraint]
) -> Callable[[Result], None]:
    """SciPy ignores what a callback returns."""
    try:
        wants_result = set(parameters_of(callback)) == {"intermediate_result"}
    except ValueError:  # Many built-in functions have no signature.
        wants_result = False

    def call(result: Result) -> None:
        theirs = _as_theirs(result, constraints)
        callback(intermediate_result=theirs) if wants_result else callback(theirs.x)

    return call


def _as_theirs(result: Result, constraints: list[Constraint]) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult  # Slow to import, and few programs need it.

    extras = {name: jax.device_get(getattr(result, name)) for name in ("aux", "history")}
    if result.violation is not None:
        extras |= {
            "maxcv": float(result.violation),
            "multipliers": _as_slsqp(constraints, result.multipliers),
        }
    stopped = int(result.status) == Status.STOPPED
    return OptimizeResult(
        x=np.array(result.x, float),
        fun=float(result.fun),
        jac=np.array(result.jac, float),
        nit=int(result.nit),
        nfev=int(result.nfev),
        njev=int(result.njev),
        status=int(Status.INTERRUPTED if stopped else result.status),
        success=bool(result.success),
        message="`callback` raised `StopIteration`." if stopped else result.message,
        **{name: value for name, value in extras.items() if value is not None},
    )


def _with_gradient(fun: Any, jac: PyTree) -> Function:
    """A function that returns both, and is the same to the solver's cache at every call."""
    # For jac=True SciPy wraps fun in a new NumPy cache each time, with jac as its method.
    if getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac":
        return fun.fun
    return Joined(fun, jac)


def _as_constraints(given: Any) -> list[Constraint]:
    """Their functions do not get the objective's `args`."""
    many = isinstance(given, Iterable) and not isinstance(given, Mapping)
    return [*map(_as_constraint, given if many else [] if given is None else [given])]


def _as_slsqp(constraints: Sequence[Constraint], multipliers: Sequence[Any]) -> np.ndarray:
    """In one array: the equalities, and then each finite limit of the inequalities, as c ≥ 0.

    SciPy splits a constraint of both kinds, and puts its inequalities last.
    """
    equal, unequal, last = [], [], []
    for constraint, own in zip(constraints, multipliers, strict=True):
        own = np.ravel(own).astype(float)
        low, high = (np.broadcast_to(np.ravel(a), own.shape) for a in limits([constraint]))
        same = low == high
        equal.append(own[same])
        sides = [
            np.maximum(own, 0)[~same & (low > -np.inf)],
            np.maximum(-own, 0)[~same & (high < np.inf)],
        ]
        (last if same.any() else unequal).extend(sides)
    return np.concatenate([*equal, *unequal, *last])


def _as_constraint(given: Any) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(f'A constraint needs the "type" "eq" or "ineq", and a "fun": {given}.')
        fun = _of_x(given["fun"], given.get("jac"), given.get("args", ()))
        return Constraint(fun, lower=0, upper=0 if kind == "eq" else None)
    if not hasattr(given, "keep_feasible") or not (hasattr(given, "A") or hasattr(given, "fun")):
        raise TypeError(
            "A constraint must be a dict, a LinearConstraint or a NonlinearConstraint, got "
            f"{type(given).__name__}."
        )
    if np.any(given.keep_feasible):
        raise ValueError("keep_feasible cannot be honoured: only bounds hold at every evaluation.")
    fun = _linear(given.A) if hasattr(given, "A") else _of_x(given.fun, given.jac, ())
    return Constraint(fun, lower=given.lb, upper=given.ub)


def _linear(matrix: Any) -> Function:
    if not is_sparse(matrix):
        return lambda x, *_: np.asarray(matrix) @ x
    entries = matrix.tocoo()
    return lambda x, *_: jax.ops.segment_sum(
        entries.data * x[entries.col], entries.row, entries.shape[0]
    )


def _of_x(fun: Function, jac: Any, args: tuple[Any, ...]) -> Function:
    def values(x: jax.Array) -> jax.Array:
        return jnp.asarray(fun(x, *args)).ravel()

    if not callable(jac):
        return lambda x, *_: values(x)

    def with_slope(x: tuple[jax.Array], v: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        c = with_jac(*x)
        rows: Any = jac(*x, *args)
        rows = rows.todense() if hasattr(rows, "todense") else rows
        return c, (jnp.asarray(rows).reshape(c.size, -1) @ v[0]).astype(c.dtype)

    with_jac = jax.custom_jvp(values)
    with_jac.defjvp(with_slope)
    return lambda x, *_: with_jac(x)
