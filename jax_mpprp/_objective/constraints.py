"""Constraints as the user states them, and as the terms of an augmented Lagrangian."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data.arrays import Refused, is_labelled, read
from .._data.each import Each, as_rows, as_vector, is_each, module_for
from .._data.frames import first_that_works
from .._data.inputs import Skeleton, is_numeric, is_traced
from .._method.lagrangian import Measured, split_weights
from .._method.run import Leaf, Linear, PyTree, Settings
from . import explaining, fitting, gradient, inspection, tracing
from .layout import Layout, cast, working_dtype
from .tracing import Traced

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


Function = Callable[..., PyTree]


def trace(
    functions: Sequence[Function],
    x: Skeleton,
    args: Skeleton,
    settings: Settings,
    joined: bool,
    *specs: list[Leaf],
) -> tuple[Traced, list[Leaf]]:
    """As `gradient.trace`, of the objective and then the constraints' functions.

    The data in x ends with the limits. The traced function takes the weights after them.
    """
    fun, *constraints = functions
    plain, closure = gradient.trace(fun, x, args, settings, *specs)
    if any(leaf.dtype.kind == "c" for leaf in specs[0]):
        raise TypeError("constraints need real variables. Split complex ones into their parts.")
    dtype = working_dtype([plain.outputs[0].dtype, *(leaf.dtype for leaf in specs[0])])
    layout = Layout([jax.ShapeDtypeStruct(v.shape, v.dtype) for v in specs[0]], dtype, joined)

    def values(variables: list[Leaf], fixed: list[Leaf], data: list[Leaf]) -> list[Leaf]:
        at, given = x.fill(variables, fixed), () if settings.loss else args.fill(data=data)
        found = [first_that_works(lambda a, c=c: c(at, *a), given) for c in constraints]
        return [_checked(value, i).astype(dtype) for i, value in enumerate(found)]

    trace = tracing.untraced if tracing.is_live() else tracing.trace
    alone, its_closure = trace(values, *specs)
    if not (settings.loss or tracing.is_live()):
        explaining.check_pandas(alone.jaxpr, its_closure, args, len(specs[2]))
    shapes = tuple(value.shape for value in alone.outputs)

    def whole(variables: list[Leaf], fixed: list[Leaf], data: list[Leaf]) -> PyTree:
        *fixed, weights = fixed
        share, multipliers, penalties = split_weights(weights)
        sides = fixed[len(fixed) - 2 * len(shapes) :]
        low, high = (_joined(_spread(sides[k::2], shapes), dtype) for k in (0, 1))

        def flat(variables: list[Leaf]) -> Leaf:
            return _joined(values(variables, fixed, data), dtype)

        def term(variables: list[Leaf]) -> PyTree:
            c = flat(variables)
            value, *found = _rockafellar(c, low, high, multipliers, penalties)
            return value, (c, *found)

        value, grad, aux = plain(closure, variables, fixed, data)
        extra, slopes, found = gradient.with_gradient(term, settings.forward, variables)
        total = [cast(share * g + h, g.dtype) for g, h in zip(grad, slopes, strict=True)]
        own = aux.aux if settings.loss else aux
        measured = Measured(own, cast(value, dtype), layout.pack(grad), *found)
        if settings.loss:
            stiff = jnp.sqrt(jnp.where(measured.active, penalties, 0))
            measured = _with_rows(aux, flat, variables, share, stiff)._replace(aux=measured)
        return cast(share * value + extra, value.dtype), total, measured

    size = 1 + 2 * sum(int(np.prod(shape)) for shape in shapes)
    weights = (np.zeros if tracing.is_live() else jax.ShapeDtypeStruct)((size,), dtype)
    traced, constants = trace(whole, specs[0], [*specs[1], weights], specs[2])
    own_slopes = plain.own_slopes or inspection.has_own_slopes(alone.jaxpr)
    return traced._replace(own_slopes=own_slopes, constraints=shapes), constants


def _rockafellar(
    c: Leaf, low: Leaf, high: Leaf, multipliers: Leaf, penalties: Leaf
) -> tuple[Leaf, ...]:
    """The sum of w²/2μ, whose slope in c is w = λ + μ·gap; then the last fields of `Measured`.

    Without a penalty the term is λ·c, which serves to measure a constraint's gradient.
    """
    penalized = penalties > 0
    below, above = (multipliers + penalties * (c - limit) for limit in (low, high))
    active = penalized & ((below < 0) | (above >= 0))
    nearest = jnp.clip(c, low, high)
    limit = jnp.where(active, jnp.where(below < 0, low, high), nearest)
    gap = jnp.where(low <= high, c - limit, np.nan)
    w = jnp.where(active, multipliers + penalties * gap, 0)
    terms = jnp.where(penalized, w * (w / jnp.where(penalized, 2 * penalties, 1)), multipliers * c)
    return jnp.sum(terms + 0 * gap), abs(c - nearest), gap, w, active


def _with_rows(
    linear: Linear, flat: Function, variables: list[Leaf], share: Leaf, stiff: Leaf
) -> Linear:
    """A fit's Jacobian, with a further point for each constraint."""
    if linear.columns is None:
        return linear
    slopes = (jax.jacfwd if linear.costly is None else jax.jacrev)(flat)(variables)
    rows = jnp.concatenate([leaf.reshape(len(stiff), -1) for leaf in slopes], axis=1)
    columns = [linear.columns * (share * linear.units)[:, None], rows.T * stiff[None]]
    columns, units = fitting.normalized(jnp.concatenate(columns, axis=1))
    return linear._replace(columns=columns, units=units)


def _checked(value: PyTree, number: int) -> jax.Array:
    name = f"The function of constraints[{number}]"
    try:
        value = jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must return one array, got {type(value).__name__}.") from None
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"{name} must return real floats, got {value.dtype}. Return the quantity, and give its "
            "limit: for x[0] <= 1, write Constraint(lambda x: x[0], upper=1)."
        )
    if not value.size:
        raise ValueError(f"{name} returns an empty array. Leave that constraint out.")
    return value


def _spread(limits: Sequence[Leaf], shapes: Sequence[tuple[int, ...]]) -> list[Leaf]:
    for i, (limit, shape) in enumerate(zip(limits, shapes, strict=True)):
        pairs = zip(limit.shape[::-1], shape[::-1], strict=False)
        if limit.ndim > len(shape) and limit.size > 1 or any(a not in (1, b) for a, b in pairs):
            raise ValueError(
                f"The function of constraints[{i}] returns the shape {shape}, but its limit has "
                f"{limit.shape}. (In a batch, mark a limit that differs between runs with mp.each.)"
            )
    pairs = zip(limits, shapes, strict=True)
    return [jnp.broadcast_to(a.reshape(()) if a.size == 1 else a, shape) for a, shape in pairs]


def _joined(arrays: Sequence[Leaf], dtype: np.dtype) -> Leaf:
    return jnp.concatenate([cast(array, dtype).ravel() for array in arrays])
