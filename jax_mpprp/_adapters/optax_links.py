"""Noticing a term that an earlier link of a chain adds, and that a line search cannot honour."""

import warnings
from collections.abc import Sequence

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .._method import vectors
from .._method.vectors import Vector

# Two vectors are parallel if the square of their cosine is above this.
PARALLEL = 0.999


def warn_of_added_terms(x: Vector, grad: Vector, steer: Vector, eps: float) -> Array:
    """Clipping, scaling and freezing vanish with the gradient. Weight decay and its kin do not.

    Returns True. JAX drops the warning unless that is used.
    """
    added = vectors.subtract(steer, grad)
    pairs = [(steer, steer), (grad, grad), (steer, grad), (added, added), (added, x), (x, x)]
    uu, gg, ug, aa, ax, xx = vectors.reduce(pairs)
    turned = ug * (ug / gg) < PARALLEL * uu
    decays = turned & (aa > eps * gg) & (ax * (ax / xx) > PARALLEL * aa)
    dropped = decays | turned & (ug <= 0) | (eps * uu > gg)
    return _notice.bind(dropped) == dropped


def _lower(context: mlir.LoweringRuleContext, dropped: mlir.ir.Value) -> Sequence[mlir.ir.Value]:
    """`jax.export` refuses a host callback, and only the lowering knows that it is for export."""
    if context.module_context.lowering_parameters.for_export:
        return [dropped]
    return mlir.lower_fun(_call_back, multiple_results=False)(context, dropped)


def _call_back(dropped: Array) -> Array:
    jax.lax.cond(dropped.any(), lambda: jax.debug.callback(_warn), lambda: None)
    return dropped


def _warn() -> None:
    warnings.warn(
        "An earlier link of the chain adds something to the gradient, as weight decay does. "
        "mp.mpprp minimizes value_fn alone, and ends where that is lowest. Put the term into "
        "the loss instead: loss(p) + decay / 2 * optax.tree.norm(p, squared=True).",
        stacklevel=1,
    )


_notice = Primitive("notice_added_terms")
_notice.def_abstract_eval(lambda dropped: dropped)
_notice.def_impl(_call_back)
batching.defvectorized(_notice)
mlir.register_lowering(_notice, _lower, cacheable=False)
