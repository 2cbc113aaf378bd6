"""Tracing the objective with its gradient."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._data.inputs import Skeleton
from .._method.run import Leaf, PyTree, Settings
from . import fitting, pandas_meaning, provenance, tracing
from .fingerprint import fingerprint
from .recent import Recent
from .tracing import Traced

_gradients: Recent[tuple[Traced, list[Leaf]]] = Recent()


def trace(
    fun: Callable[..., PyTree], x: Skeleton, args: Skeleton, settings: Settings, *specs: list[Leaf]
) -> tuple[Traced, list[Leaf]]:
    """(variables, data in x, data in args) -> (value, gradient, aux), and what it closes over."""
    if settings.loss:
        call = fitting.predicting(fun, x, args, settings.has_aux)
    else:
        call = tracing.checked(fun, x, args, settings)
    whole = call if settings.value_and_grad else _differentiated(call, settings)
    if tracing.is_live():
        return tracing.untraced(whole, *specs)
    traced, closure = tracing.trace(call, *specs)
    pandas_meaning.check(traced.jaxpr, closure, args, len(specs[2]))
    if not settings.value_and_grad:
        # A rule of the user's may close over traced values, and then works only in one trace.
        if not provenance.has_own_slopes(traced.jaxpr):
            traced, constants = _gradient_of(traced, settings, *specs)
            return traced, [*constants, *closure]
        traced, closure = tracing.trace(whole, *specs)
    return traced._replace(own_slopes=True), closure


def _gradient_of(
    plain: Traced, settings: Settings, *specs: list[Leaf]
) -> tuple[Traced, list[Leaf]]:
    """Differentiating takes several times as long as tracing, so the outcome is kept."""
    outputs, counts = jax.tree.structure(plain.outputs), (*map(len, specs),)
    how = settings.forward, settings.loss and (settings.loss, settings.errors)
    key = fingerprint(plain.jaxpr), outputs, counts, how, tracing.current_context()

    def both(closure: list[Leaf], *inputs: list[Leaf]) -> PyTree:
        return _differentiated(functools.partial(plain, closure), settings)(*inputs)

    closure = [v.aval for v in plain.jaxpr.invars[: len(plain.jaxpr.invars) - sum(counts)]]
    return _gradients.keep(key, _gradients.get(key) or tracing.trace(both, closure, *specs))


def _differentiated(call: Callable[..., PyTree], settings: Settings) -> Callable[..., PyTree]:
    if settings.loss:
        return fitting.differentiated(call, settings)

    def evaluate(variables: list[Leaf], *others: list[Leaf]) -> tuple[PyTree, PyTree, PyTree]:
        return with_gradient(lambda v: call(v, *others), settings.forward, variables)

    return evaluate


def with_gradient(function: Callable[..., PyTree], forward: bool, variables: list[Leaf]) -> PyTree:
    """(value, gradient, aux) of a function that returns (value, aux)."""
    differentiate = _forward_value_and_grad if forward else jax.value_and_grad
    (value, aux), gradient = differentiate(function, has_aux=True)(variables)
    return value, gradient, aux


def _forward_value_and_grad(
    function: Callable[..., PyTree], has_aux: bool
) -> Callable[..., PyTree]:
    """As `jax.value_and_grad`, with one tangent for each real variable."""

    def both(variables: list[jax.Array]) -> PyTree:
        def of_parts(parts: list[tuple[jax.Array, ...]]) -> PyTree:
            value, aux = function([jax.lax.complex(*p) if len(p) == 2 else p[0] for p in parts])
            return value, (value, aux)

        parts = [(v.real, v.imag) if jnp.iscomplexobj(v) else (v,) for v in variables]
        slopes, output = jax.jacfwd(of_parts, has_aux=has_aux)(parts)
        return output, [jax.lax.complex(s[0], -s[1]) if len(s) == 2 else s[0] for s in slopes]

    return both
