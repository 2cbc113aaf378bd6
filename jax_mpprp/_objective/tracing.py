"""Tracing the user's functions once, and checking what they return."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Jaxpr

from .._data.frames import first_that_works
from .._data.inputs import Skeleton
from .._method.run import Leaf, PyTree, Settings


class Traced(NamedTuple):
    """A function as a jaxpr. What it closed over is explicit, so it can be differentiated."""

    jaxpr: Jaxpr
    outputs: PyTree  # Shapes and dtypes.
    live: Callable[..., PyTree] | None = None  # Under `jax.disable_jit`, the function itself.
    own_slopes: bool = False  # Not JAX alone has made its gradient.
    constraints: tuple[tuple[int, ...], ...] = ()  # Their shapes.

    def __call__(self, closure: Sequence[Leaf], *args: PyTree) -> PyTree:
        if self.live is not None:
            return self.live(*args)
        flat = jax.core.eval_jaxpr(self.jaxpr, [], *closure, *jax.tree.leaves(args))
        return jax.tree.structure(self.outputs).unflatten(flat)


def slots() -> Callable[[Hashable], list[Any]]:
    """A cache of what was used last: a list for each key, which is empty until it is filled."""
    return functools.lru_cache(64)(lambda _: [])


def trace(function: Callable[..., PyTree], *specs: PyTree) -> tuple[Traced, list[Leaf]]:
    """The traced function, and the values that it closes over."""
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(*specs)
    jaxpr, closure = closed.jaxpr, list(closed.consts)
    if any(isinstance(constant, jax.Ref) for constant in closure):
        raise TypeError("The function closes over a jax.Ref. Pass its value, ref[...], in args.")
    if closure:  # In newer JAX a jaxpr holds on to its constants, so make them arguments.
        jaxpr = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, jaxpr))(
            closure, *jax.tree.leaves(specs)
        ).jaxpr
    return Traced(jaxpr, outputs), closure


@jax.tree_util.register_static
class _Context:
    pass


_new_context = jax.jit(lambda: _Context())


def current_context() -> Hashable:
    """Another object whenever JAX itself would trace again: under other switches, for one."""
    return _new_context.eval_shape()


def jit_epoch() -> object:
    """Another object once any jitted function's `clear_cache()` has been called.

    Only speed needs JAX's private name: without it, each call gives a new object.
    """
    return getattr(_new_context.trace(), "_params", None) or object()


def is_live() -> bool:
    """Whether the user has switched jit off, to see numbers inside the objective."""
    return jax.config.jax_disable_jit  # pyright: ignore[reportAttributeAccessIssue]


def untraced(function: Callable[..., PyTree], *sample: PyTree) -> tuple[Traced, list[Leaf]]:
    """As `trace`, but the function only ever sees numbers."""
    output = function(*jax.tree.map(jnp.asarray, sample))
    outputs = jax.tree.map(lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)), output)
    return Traced(jax.make_jaxpr(tuple)().jaxpr, outputs, function), []


def checked(
    fun: Callable[..., PyTree], x: Skeleton, args: Skeleton, settings: Settings
) -> Callable[..., PyTree]:
    """(variables, data in x, data in args) -> (value, aux), with `fun`'s own gradient between."""

    def split(output: PyTree) -> tuple[PyTree, PyTree]:
        if not settings.has_aux:
            return _scalar(output), None
        value, aux = pair(output, "has_aux=True", "(value, aux)")
        return _scalar(value), aux

    def call(variables: list[Leaf], fixed: list[Leaf], data: list[Leaf]) -> tuple[PyTree, ...]:
        output = first_that_works(lambda a: fun(x.fill(variables, fixed), *a), args.fill(data=data))
        if not settings.value_and_grad:
            return split(output)
        form = "((value, aux), gradient)" if settings.has_aux else "(value, gradient)"
        output, gradient = pair(output, "value_and_grad=True", form)
        value, aux = split(output)
        return value, like_variables(gradient, x, variables, "The gradient from fun"), aux

    return call


def like_variables(tree: PyTree, x: Skeleton, variables: list[Leaf], what: str) -> list[Leaf]:
    """The leaves of a gradient or the like, checked against the variables."""
    try:
        leaves = [jnp.asarray(leaf) for leaf in x.variables(tree)]
    except (ValueError, TypeError) as error:
        raise TypeError(f"{what} must have the structure of x: {error}") from error
    for leaf, variable in zip(leaves, variables, strict=True):
        if leaf.shape != variable.shape and not leaf.size == variable.size == 1:
            raise ValueError(f"{what} has shape {leaf.shape} where x has {variable.shape}.")
    return [leaf.reshape(v.shape) for leaf, v in zip(leaves, variables, strict=True)]


def pair(output: PyTree, option: str, form: str) -> Sequence[Leaf]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With {option}, fun must return {form}.")
    return output


def _scalar(value: PyTree) -> jax.Array:
    if not isinstance(value, int | float | complex) and not hasattr(value, "dtype"):
        raise TypeError(
            f"fun must return a real scalar, got {type(value).__name__}. For (value, aux) pass "
            "has_aux=True; for (value, gradient) pass value_and_grad=True."
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"fun must return a scalar, got shape {value.shape}. Reduce it, for example with "
            "jnp.sum(residuals**2)."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"fun must return a real floating-point scalar, got dtype {value.dtype}. "
            "Of a complex value, take jnp.abs or jnp.real."
        )
    return value.reshape(())
