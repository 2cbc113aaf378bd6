"""The losses of a fit, for one point each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Terms(NamedTuple):
    """Of the residual u = (model − y)/σ. For squares they are u², u and 1."""

    loss: Array
    pull: Array  # Half the loss's slope.
    weight: Array  # It stands for half the curvature, and is never negative.
    bend: Array | None = None  # Half the curvature itself, if the loss is robust.


def squares(u: Array, *_: Array) -> Terms:
    return Terms(u * u, u, jnp.ones((), u.dtype))


def huber(u: Array, *_: Array) -> Terms:
    pull = jnp.clip(u, -1, 1)
    return Terms(
        pull * (2 * u - pull), pull, 1 / jnp.maximum(abs(u), 1), (pull == u).astype(u.dtype)
    )


def cauchy(u: Array, *_: Array) -> Terms:
    weight = 1 / (1 + u * u)
    return Terms(jnp.log1p(u * u), u * weight, weight, (2 * weight - 1) * weight)


def poisson(u: Array, y: Array, mean: Array) -> Terms:
    """The deviance, in a form that keeps its digits where the model is near the count."""
    counted = y > 0
    count, divisor = jnp.where(counted, y, 1), jnp.where(counted | (mean > 0), mean, 1)
    log = jnp.where(
        2 * abs(u) < y, jnp.log1p(u / count), jnp.log(jnp.where(counted, mean, 1) / count)
    )
    loss = jnp.where(mean < 0, jnp.nan, 2 * (u - y * log))
    return Terms(loss, jnp.where(counted, u / divisor, 1), 1 / divisor)


LOSSES = {"squares": squares, "huber": huber, "cauchy": cauchy, "poisson": poisson}
ROBUST = ("huber", "cauchy")
