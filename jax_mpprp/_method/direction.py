"""Search directions. Equation numbers are those of Huang, Wan and Deng (2013).

g is the gradient, g₋ and d₋ the previous gradient and direction, s = x − x₋ and y = g − g₋.
With a preconditioner H, h = Hg. Without one h = g, which gives the paper's formulas.
"""

from typing import NamedTuple

import numpy as np

from .._backend import Array, xp
from . import box as boxes
from . import vectors
from .run import Task
from .vectors import Vector, where

# Powell's restart: successive gradients this far from orthogonal mean that conjugacy is lost.
POWELL_THRESHOLD = 0.5
# In a metric, the last direction has a part in the next while |hᵀy| is below this share of gᵀh.
CONJUGATE = 0.25


class Previous(NamedTuple):
    """What `guarded_direction` keeps of the last iteration."""

    gradient: Vector
    direction: Vector
    gh: Array  # 0 before the first.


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
    denominator = p.previous_gh + vectors.where(p.yd >= 0, t * p.gd, 0)
    return (p.hy - t * p.hs) / denominator


def project(h: Vector, previous_direction: Vector, weight: Array, products: Products) -> Vector:
    """d = −h + θ·(d₋ − (gᵀd₋ / gᵀh)·h), for which gᵀd = −gᵀh whatever θ is."""
    orthogonal = vectors.add(previous_direction, -products.gd / products.gh, h)
    return vectors.subtract(vectors.scale(weight, orthogonal), h)


def has_lost_conjugacy(products: Products) -> Array:
    return abs(products.gh - products.hy) > POWELL_THRESHOLD * products.gh


def mpprp_direction(
    g: Vector, previous_grad: Vector, previous_direction: Vector, s: Vector, t: Array
) -> Vector:
    """Direction (2.5)."""
    y, d = vectors.subtract(g, previous_grad), previous_direction
    pairs = [(g, g), (previous_grad, previous_grad), (g, y), (g, s), (g, d), (y, d)]
    products = Products(*vectors.reduce(pairs))
    return project(g, d, theta(products, t), products)


def mprp_direction(g: Vector, previous_grad: Vector, previous_direction: Vector) -> Vector:
    """The baseline (1.3): d = −g + (gᵀy / ‖g₋‖²)·d₋ − (gᵀd₋ / ‖g₋‖²)·y."""
    y, d = vectors.subtract(g, previous_grad), previous_direction
    gy, gd, previous_gg = vectors.reduce([(g, y), (g, d), (previous_grad, previous_grad)])
    return vectors.add(vectors.add(vectors.scale(-1, g), gy / previous_gg, d), -gd / previous_gg, y)


def scale_free_products(gh: Array, previous_gh: Array, hy: Array, gd: Array) -> Products:
    """The products of the default method, which has gᵀd₋ = gᵀs/α in place of the paper's gᵀs.

    That gives t·s the units of y, at any scale of f and under any preconditioner.
    """
    return Products(gh, previous_gh, hy, hs=gd, gd=gd, yd=gd + previous_gh)


def in_a_metric(
    previous: tuple[Vector, Array],
    x: Vector,
    g: Vector,
    h: Vector,
    y: Vector,
    curved: Array,
    task: Task,
) -> tuple[Vector, Array]:
    """Direction (2.5) and its descent −gᵀd, from the `previous` two. It is −h unless `curved`."""
    box, lanes, (last, descent) = task.box, curved.ndim, previous
    if box is not None:
        last = boxes.without(tuple(b == 0 for b in g), last)
    gh, hy, gd = vectors.reduce([(g, h), (h, y), (g, last)], lane_axes=lanes)
    products = scale_free_products(gh, descent, hy, gd)
    weight = theta(products, task.tuning.t)
    # As in PRP+ a negative θ restarts. So does a large hᵀy: both would undo what H has learned.
    conjugate = curved & (weight > 0) & (weight < np.inf) & (abs(hy) < CONJUGATE * gh)
    d = xp.select(conjugate, project(h, last, weight, products), vectors.scale(-1, h))
    if box is None:
        return d, gh
    # What points out of the box would climb, so without it the descent is steeper.
    d = boxes.without(boxes.blocked(box, x, d), d)
    return d, -vectors.dot(g, d, lanes)


def no_previous(x: Vector) -> Previous:
    return Previous(vectors.zeros_like(x), vectors.zeros_like(x), vectors.number(x))


def guarded_direction(
    g: Vector, h: Vector, previous: Previous, t: Array, most: Array | float
) -> Previous:
    """Direction (2.5) where no line search vouches for the last step.

    Under noise or a fixed learning rate d can grow without bound, so beyond `most` times the
    length of h it is −h.
    """
    y = vectors.subtract(g, previous.gradient)
    gh, hy, gd, hh = vectors.reduce([(g, h), (h, y), (g, previous.direction), (h, h)])
    defined = (previous.gh > 0) & (gh != 0)
    # A 0/0 that is never selected would still make a derivative NaN.
    safe_gh, safe_previous_gh = (where(defined, divisor, 1) for divisor in (gh, previous.gh))
    products = scale_free_products(safe_gh, safe_previous_gh, hy, gd)
    d = project(h, previous.direction, theta(products, t), products)
    sound = defined & (vectors.dot(d, d) / most**2 < hh)
    return Previous(g, xp.select(sound, d, vectors.scale(-1, h)), gh)
