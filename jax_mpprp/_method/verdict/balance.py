"""A scale in which many variables respond alike: Ruiz's equilibration, from a few probes.

A run that is far from its end when the verdict comes may be crawling in a bad scale.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import vectors
from ..run import Settings
from ..vectors import Vector
from . import probe as probes
from .probe import Probe, Site

# The first probes each halve the spread, in decades. The others average out the luck of the signs.
PROBES, FULL_STEPS = 24, 5
# The run's scale stands unless the new one differs by this many decades (a standard deviation):
# the first after all those probes, and the second without them.
SPREAD, ROUGH_SPREAD = 0.3, 0.6


class Balance(NamedTuple):
    scale: Vector
    probes: Array


def begin(site: Site, response: Vector) -> Balance:
    """`response` is that of each variable's gradient, in the variables x / size."""
    return Balance(_step(site.sizes, response, 0.5), jnp.int32(0))


def next_move(balance: Balance, site: Site, settings: Settings) -> Vector:
    signs = tuple(vectors.irregular(block, 1 + balance.probes) for block in site.x)
    longest = vectors.max_norm(vectors.divide(balance.scale, site.sizes))
    return vectors.scale(probes.reach(settings) / longest, vectors.multiply(balance.scale, signs))


def absorb(balance: Balance, probe: Probe) -> Balance:
    response = vectors.magnitudes(vectors.multiply(balance.scale, probe.y))
    power = 1 / jnp.maximum(balance.probes - FULL_STEPS + 3, 2).astype(probe.rise.dtype)
    return Balance(_step(balance.scale, response, power), balance.probes + 1)


def better(old: Vector, balance: Balance) -> Vector:
    _, spread = _moments(vectors.divide(balance.scale, old))
    wide = spread > jnp.where(balance.probes > 0, SPREAD, ROUGH_SPREAD)
    return vectors.select(wide, balance.scale, old)


def _step(scale: Vector, response: Vector, power: Array | float) -> Vector:
    """A variable that does not respond is taken for an ordinary one."""
    usual = 10 ** _moments(response)[0]
    return jax.tree.map(
        lambda s, r: jnp.where((r > 0) & (r < jnp.inf), s * (usual / r) ** power, s),
        scale,
        response,
    )


def _moments(sizes: Vector) -> tuple[Array, Array]:
    """The mean and the standard deviation of the finite logarithms."""
    decades = tuple(map(jnp.log10, sizes))
    counts = tuple(jnp.isfinite(block).astype(block.dtype) for block in decades)
    decades = tuple(jnp.where(jnp.isfinite(block), block, 0) for block in decades)
    count, total, squares = vectors.measure(
        [(counts, counts), (counts, decades), (decades, decades)]
    )
    return total / count, jnp.sqrt(jnp.maximum(squares / count - (total / count) ** 2, 0))
