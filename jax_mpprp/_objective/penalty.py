"""Tracing the augmented Lagrangian: the objective as it is, plus a term for each constraint."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._data.frames import first_that_works
from .._data.inputs import Skeleton
from .._method.lagrangian import Measured, split_weights
from .._method.run import Leaf, Linear, PyTree, Settings
from . import fitting, gradient, pandas_meaning, provenance, tracing
from .layout import Layout, cast, working_dtype
from .tracing import Traced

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
        pandas_meaning.check(alone.jaxpr, its_closure, args, len(specs[2]))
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
    own_slopes = plain.own_slopes or provenance.has_own_slopes(alone.jaxpr)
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
