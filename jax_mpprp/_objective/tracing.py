"""Tracing the user's functions once, with errors that name the cause."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp

from .._method.run import Settings
from .inputs import Skeleton


class Traced(NamedTuple):
    """A function as a jaxpr. What it closed over is explicit, so it can be differentiated."""

    jaxpr: Any
    outputs: Any  # Shapes and dtypes.

    def __call__(self, closure: Sequence[Any], *args: Any) -> Any:
        flat = jax.core.eval_jaxpr(self.jaxpr, [], *closure, *jax.tree.leaves(args))
        return jax.tree.structure(self.outputs).unflatten(flat)


def trace(function: Callable[..., Any], name: str, *specs: Any) -> tuple[Traced, list[Any]]:
    """The traced function, and the values that it closes over."""
    try:
        closed, outputs = jax.make_jaxpr(function, return_shape=True)(*specs)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} hands a JAX value to NumPy, SciPy or another library that cannot be traced. "
            "Write it with jax.numpy (jnp) in place of numpy (np)."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} needs a Python value where it has a traced one (in an if, float(), math.* or "
            "a shape). Use jax.numpy and jnp.where, and bind sizes with functools.partial: "
            "numbers in args are traced."
        ) from error
    jaxpr, closure = closed.jaxpr, list(closed.consts)
    if closure:  # In newer JAX a jaxpr holds on to its constants, so make them arguments.
        jaxpr = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, jaxpr))(
            closure, *jax.tree.leaves(specs)
        ).jaxpr
    return Traced(jaxpr, outputs), closure


def value_and_gradient(
    fun: Callable[..., Any], x: Skeleton, args: Skeleton, settings: Settings
) -> Callable[..., Any]:
    """(variables, data in x, data in args) -> (value, gradient leaves, aux)."""

    def split(output: Any) -> tuple[Any, Any]:
        if not settings.has_aux:
            return _scalar(output), None
        value, aux = _pair(output, "has_aux=True", "(value, aux)")
        return _scalar(value), aux

    def evaluate(variables: list[Any], fixed: list[Any], data: list[Any]) -> tuple[Any, Any, Any]:
        def call(variables: list[Any]) -> Any:
            return fun(x.fill(variables, fixed), *args.fill(data=data))

        if settings.value_and_grad:
            form = "((value, aux), gradient)" if settings.has_aux else "(value, gradient)"
            output, gradient = _pair(call(variables), "value_and_grad=True", form)
            value, aux = split(output)
            return value, like_variables(gradient, x, variables, "The gradient from fun"), aux
        (value, aux), gradient = jax.value_and_grad(lambda v: split(call(v)), has_aux=True)(
            variables
        )
        return value, gradient, aux

    return evaluate


def like_variables(tree: Any, x: Skeleton, variables: list[Any], what: str) -> list[Any]:
    """The leaves of a gradient or the like, checked against the variables."""
    try:
        leaves = [jnp.asarray(leaf) for leaf in x.variables(tree)]
    except (ValueError, TypeError) as error:
        raise TypeError(f"{what} must have the structure of x: {error}") from error
    for leaf, variable in zip(leaves, variables, strict=True):
        if leaf.shape != variable.shape:
            raise ValueError(f"{what} has shape {leaf.shape} where x has {variable.shape}.")
    return leaves


def _pair(output: Any, option: str, form: str) -> Sequence[Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With {option}, fun must return {form}.")
    return output


def _scalar(value: Any) -> jax.Array:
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
