"""Smaller sizes for variables that have ended far below their start, and still matter.

Such a variable is first taken for 0, and measured against a share of its start. But the height of
a steep exponential is tiny and not 0. At the larger size its stiffness would excuse every slope.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .. import vectors
from ..vectors import Vector
from .probe import Gauge, Site, or_one

# A borrowed size may make a variable this many times as stiff as f is high...
ROOM = 30
# ...or give it this share of the stiffness that all have at their own sizes, which it inflates.
STIFFNESS_SHARE = 1e-3
# A size that shrinks by this factor is worth a new gauge.
SHRINKAGE = 3


def to_zero(site: Site) -> Vector:
    """The move that sets those variables to 0. If f is then 0 too, their sizes stand."""
    return jax.tree.map(lambda x, size: jnp.where(jnp.abs(x) < size, -x, 0), site.x, site.sizes)


def trim(site: Site, gauge: Gauge) -> tuple[Vector, Array]:
    """The sizes that the gauge suggests, and whether they are new."""
    own = vectors.magnitudes(site.x)
    parts = vectors.multiply(site.sizes, vectors.magnitudes(gauge.response))
    shares = vectors.divide(own, site.sizes)
    own_stiffness = vectors.dot(vectors.multiply(parts, shares), shares)
    allowed = jnp.maximum(ROOM * site.height, STIFFNESS_SHARE * own_stiffness)

    def smaller(size: Array, own: Array, part: Array) -> Array:
        new = jnp.maximum(own, size * (jnp.sqrt(allowed) / jnp.sqrt(part)))
        dominates, in_range = part > own_stiffness, or_one(new) == new
        return jnp.where(dominates & in_range & (SHRINKAGE * new < size), new, size)

    sizes = jax.tree.map(smaller, site.sizes, own, parts)
    return sizes, (vectors.max_norm(vectors.subtract(sizes, site.sizes)) > 0) & (site.height > 0)
