"""Constraints as the user states them, and their limits as arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._data.arrays import Refused, is_labelled, read
from .._data.each import Each, as_rows, as_vector, is_each, module_for
from .._data.inputs import is_numeric, is_traced
from .._method.run import Leaf, PyTree

_LIMITS = ("lower", "upper", "equal")


@jax.tree_util.register_pytree_with_keys_class
class Constraint:
    """Limits on `fun(x, *args)`, or in `fit` on `fun(params)`. A pytree of its limits.

    Args:
        fun: A smooth function written in JAX that returns a number or an array.
        lower: The least that it may be: one number, or one for each entry. In a batch it may be
            an `each`, and so may the other limits.
        upper: The most that it may be.
        equal: What it must be, in the place of both.

    Examples:
        >>> whole = mp.Constraint(jnp.sum, equal=1)
        >>> result = mp.minimize(lambda w: w[0] ** 2 + 3 * w[1] ** 2, [0, 0], constraints=whole)
        >>> print(f"{result.x[0]:.3f}, {result.x[1]:.3f}; {result.multipliers[0]:.3f}")
        0.750, 0.250; 1.500
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        *,
        lower: PyTree = None,
        upper: PyTree = None,
        equal: PyTree = None,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"Constraint needs a function fun(x, *args), got {type(fun).__name__}.")
        self.fun = fun
        self.lower, self.upper, self.equal = map(_as_array, (lower, upper, equal), _LIMITS)
        _check(self, "Constraint")

    def __repr__(self) -> str:
        given = [f"{name}={v!r}" for name in _LIMITS if (v := getattr(self, name)) is not None]
        return f"Constraint({getattr(self.fun, '__name__', self.fun)}, {', '.join(given)})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, PyTree]], object]:
        return [(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in _LIMITS], self.fun

    @classmethod
    def tree_unflatten(cls, fun: object, limits: Sequence[PyTree]) -> "Constraint":
        constraint = object.__new__(cls)
        vars(constraint).update(zip(_LIMITS, limits, strict=True), fun=fun)
        return constraint


def as_list(given: PyTree) -> list[Constraint]:
    constraints = [] if given is None else [*given] if type(given) in (list, tuple) else [given]
    for i, constraint in enumerate(constraints):
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"constraints takes an mp.Constraint or a list of them, got "
                f"{type(constraint).__name__}. SciPy's forms are for mp.scipy_method."
            )
        _check(constraint, f"constraints[{i}]")
    return constraints


def limits(constraints: Sequence[Constraint], batch: tuple[int, ...] | None = None) -> list[Leaf]:
    """The lower and the upper one of each. In a `batch` they have a row for each run."""

    def array(limit: PyTree, name: str) -> Leaf:
        if batch is None and is_each(limit):
            raise TypeError(f"{name} holds an each, which is for a batch. Use minimize_each.")
        return limit if batch is None else as_rows(_marked(limit), name, batch)

    return [array(v, f"constraints[{i}]") for i, c in enumerate(constraints) for v in _sides(c)]


def _sides(constraint: Constraint) -> list[PyTree]:
    pairs = (constraint.lower, -np.inf), (constraint.upper, np.inf)
    sides = [np.array(default) if limit is None else limit for limit, default in pairs]
    sides = sides if constraint.equal is None else [constraint.equal] * 2
    return [read(side) if is_labelled(side) else side for side in sides]


def _marked(limit: PyTree) -> Each:
    return limit if is_each(limit) else Each(module_for(limit).asarray(limit)[None], 1)


def _as_array(limit: PyTree, name: str) -> PyTree:
    if limit is None:
        return None
    if is_each(limit := as_vector(limit, name)):
        return limit.holding(jax.tree.map(lambda a: _as_array(a, name), limit.array))
    try:
        array = module_for(limit).asarray(read(limit, as_floats=True))
    except (Refused, ValueError) as error:
        raise ValueError(f"A constraint's {name} is no array of numbers: {error}") from None
    if not is_numeric(array) or array.dtype.kind in "bc":
        raise TypeError(f"A constraint's {name} must be a real number or array, got {limit!r}.")
    if is_labelled(limit):  # Its labels are still to be checked.
        return limit.astype(float)
    return array.astype(float) if array.dtype.kind in "iu" else array


def _check(constraint: Constraint, name: str) -> None:
    """Of traced limits only the presence. If those cross, the run ends NONFINITE."""
    lower, upper, equal = (getattr(constraint, side) for side in _LIMITS)
    if lower is None and upper is None and equal is None:
        raise ValueError(f"{name} has no limit. Give it lower, upper or equal.")
    if equal is not None and not (lower is None and upper is None):
        raise ValueError(f"{name} takes either equal, or lower and upper, but not both.")
    sides = [*map(_marked, _sides(constraint))]
    if is_traced(sides) or any(side.is_ragged for side in sides):
        return
    rank = max(np.ndim(side.array) - side.axes for side in sides)
    low, high = (
        np.expand_dims(s.array, (*range(s.axes, s.axes + rank - np.ndim(s.array) + s.axes),))
        for s in sides
    )
    try:
        crossed = np.any(low > high)
    except ValueError:
        raise ValueError(f"{name} has a lower and an upper whose shapes do not fit.") from None
    if crossed:
        raise ValueError(f"{name} has a lower limit above its upper limit.")
    if not (np.all(low < np.inf) and np.all(high > -np.inf)):
        raise ValueError(f"{name} has a limit that is NaN, or an infinity that nothing can meet.")
