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
    """The deviance, in a form that keeps its digits where the model is near the count.

    The best model may touch 0 in an empty bin. Below that the loss is a steep wall, and not NaN.
    """
    counted, unit = y > 0, jnp.mean(y)
    stiffness = float(jnp.finfo(y.dtype).eps) ** -0.5 / jnp.where(unit > 0, unit, 1)
    count, divisor = jnp.where(counted, y, 1), jnp.where(counted, mean, 1)
    log = jnp.where(2 * abs(u) < y, jnp.log1p(u / count), jnp.log(divisor / count))
    below = jnp.where(counted, 0, jnp.minimum(mean, 0))
    pull = jnp.where(counted, u / divisor, 1 + stiffness * below)
    weight = 1 / jnp.where(counted, mean, jnp.maximum(mean, 1 / stiffness))
    return Terms(2 * (u - y * log) + stiffness * below * below, pull, weight)


LOSSES = {"squares": squares, "huber": huber, "cauchy": cauchy, "poisson": poisson}
ROBUST = ("huber", "cauchy")
