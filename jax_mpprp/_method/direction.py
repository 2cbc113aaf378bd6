"""Search directions. Equation numbers are those of Huang, Wan and Deng (2013).

g is the gradient, g₋ and d₋ the previous gradient and direction, s = x − x₋ and y = g − g₋.
With a preconditioner H, h = Hg. Without one h = g, which gives the paper's formulas.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import vectors
from .vectors import Vector


class Products(NamedTuple):
    """The inner products that direction (2.5) is made of."""

    gh: Array
    previous_gh: Array
    hy: Array
    hs: Array
    gd: Array
    yd: Array


def theta(products: Products, t: Array) -> Array:
    """The weight of the previous direction in (2.5): θ = hᵀ(y − t·s) / D."""
    p = products
    denominator = p.previous_gh + jnp.where(p.yd >= 0, t * p.gd, 0)
    return (p.hy - t * p.hs) / denominator


def project(h: Vector, previous_direction: Vector, weight: Array, products: Products) -> Vector:
    """d = −h + θ·(d₋ − (gᵀd₋ / gᵀh)·h), for which gᵀd = −gᵀh whatever θ is."""
    orthogonal = vectors.add(previous_direction, -products.gd / products.gh, h)
    return vectors.subtract(vectors.scale(weight, orthogonal), h)


def mpprp_direction(
    g: Vector, previous_grad: Vector, previous_direction: Vector, s: Vector, t: Array
) -> Vector:
    """Direction (2.5)."""
    y, d = vectors.subtract(g, previous_grad), previous_direction
    pairs = [(g, g), (previous_grad, previous_grad), (g, y), (g, s), (g, d), (y, d)]
    products = Products(*vectors.measure(pairs))
    return project(g, d, theta(products, t), products)


def mprp_direction(g: Vector, previous_grad: Vector, previous_direction: Vector) -> Vector:
    """The baseline (1.3): d = −g + (gᵀy / ‖g₋‖²)·d₋ − (gᵀd₋ / ‖g₋‖²)·y."""
    y, d = vectors.subtract(g, previous_grad), previous_direction
    gy, gd, previous_gg = vectors.measure([(g, y), (g, d), (previous_grad, previous_grad)])
    return vectors.add(vectors.add(vectors.scale(-1, g), gy / previous_gg, d), -gd / previous_gg, y)
