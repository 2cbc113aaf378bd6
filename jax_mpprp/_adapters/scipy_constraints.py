"""SciPy's three forms of a constraint."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data.arrays import is_sparse
from .._objective.constraints import Constraint, limits
from .._objective.objective import Function


def converted(given: Any) -> list[Constraint]:
    """Their functions do not get the objective's `args`."""
    many = isinstance(given, Iterable) and not isinstance(given, Mapping)
    return [*map(_converted, given if many else [] if given is None else [given])]


def as_slsqp(constraints: Sequence[Constraint], multipliers: Sequence[Any]) -> np.ndarray:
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


def _converted(given: Any) -> Constraint:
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
