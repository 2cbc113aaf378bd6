"""Noticing a term that an earlier link of a chain adds, and that a line search cannot honour."""

import warnings

import jax
from jax import Array

from .._method import control, vectors
from .._method.vectors import Vector

# Two vectors are parallel if the square of their cosine is above this.
PARALLEL = 0.999


def warn_of_added_terms(x: Vector, grad: Vector, steer: Vector, eps: float) -> None:
    """Clipping, scaling and freezing vanish with the gradient. Weight decay and its kin do not."""
    added = vectors.subtract(steer, grad)
    pairs = [(steer, steer), (grad, grad), (steer, grad), (added, added), (added, x), (x, x)]
    uu, gg, ug, aa, ax, xx = vectors.measure(pairs)
    turned = ug * (ug / gg) < PARALLEL * uu
    decays = turned & (aa > eps * gg) & (ax * (ax / xx) > PARALLEL * aa)
    dropped = decays | turned & (ug <= 0) | (eps * uu > gg)
    control.cond(dropped, lambda: jax.debug.callback(_warn, dropped), lambda: None)


def _warn(dropped: Array) -> None:
    if dropped.any():  # Under vmap, both branches run.
        warnings.warn(
            "An earlier link of the chain adds something to the gradient, as weight decay does. "
            "mp.mpprp minimizes value_fn alone, and ends where that is lowest. Put the term into "
            "the loss instead: loss(p) + decay / 2 * optax.tree.norm(p, squared=True).",
            stacklevel=1,
        )
