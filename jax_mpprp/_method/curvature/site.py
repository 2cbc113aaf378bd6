"""The point at which curvature is measured, and what a measurement finds there."""

from collections.abc import Callable
from typing import NamedTuple

from ..._backend import Array, xp
from .. import box as boxes
from .. import vectors
from ..run import Point, Settings, Task
from ..vectors import Vector, blockwise, where

# A variable that ends near 0 has no size, and borrows this share of the way that it has come.
ZERO_SHARE = 1e-4
# A long move stops this short of a whole reach: at 0, an f that normalizes x is singular.
LONG_SHARE = 0.95
# A quantity counts as measured when it is this many times its rounding error.
MARGIN = 8
# A product is wrong if a difference of gradients departs from it by this share.
MISMATCH = 0.05


class Site(NamedTuple):
    x: Vector
    value: Array
    grad: Vector  # Of the free variables.
    held: Vector | None  # The variables that bounds hold.
    journey: Vector  # x − x₀
    sizes: Vector  # |x|, or a share of the journey where that is more.
    reach: Vector  # The length of a long move: the size, or the whole journey.
    scale: Vector | None  # The run's own.
    fall: Array  # f(x₀) − f(x)
    exact: Array | bool  # Products are by autodiff. If not, they are differences of gradients.


class Curvature(NamedTuple):
    newton: Vector  # −H⁻¹g, less what is flat. Where H is concave, its sign is turned.
    gain: Array  # The fall in f that this step promises.
    solved: Array | bool  # It cancels the gradient, as far as rounding allows.
    flat: Vector  # A long move along the null space of H, or 0.
    indefinite: Array
    concave: Vector  # If so, a long move along negative curvature. If empty, `flat` is that.
    widths: Vector  # 1/√Hᵢᵢ, which balances H. Infinite where f has no curvature.
    stiffness: Array  # Σ Hᵢᵢxᵢ²
    noise: Array  # The rounding error of f.
    scale: Vector | None  # A scale for the run to go on in...
    inverse: Callable[[], Array] | None  # ...and a positive definite H⁻¹ in that scale.


def make_site(
    point: Point, start: Vector, scale: Vector | None, fall: Array, exact: Array | bool, task: Task
) -> Site:
    held = task.box and boxes.held(task.box, point.x, point.grad)
    journey = vectors.subtract(point.x, boxes.project(task.box, start))

    def size(x: Array, way: Array) -> Array:
        return xp.maximum(abs(x), ZERO_SHARE * abs(way))

    sizes = blockwise(size, point.x, journey)
    grad = boxes.without(held, point.grad)
    return Site(point.x, point.value, grad, held, journey, sizes, sizes, scale, fall, exact)


def with_sizes(site: Site, sizes: Vector) -> Site:
    reach = blockwise(xp.maximum, vectors.magnitudes(site.journey), sizes)
    return site._replace(sizes=sizes, reach=reach)


def product(site: Site, v: Vector, task: Task) -> Vector:
    """H·v, for a v that leaves the held variables alone. It is one evaluation."""
    return _product(site, v, task, v)


def products(site: Site, first: Vector, task: Task) -> Callable[[Vector], Vector]:
    """`product`, with the work at x done once. A difference is always that along `first`.

    That halves the verdict's time on a small network, and on a cluster of atoms.
    """
    return xp.hoisted(lambda v: _product(site, v, task, first), first)


def _product(site: Site, v: Vector, task: Task, shift: Vector) -> Vector:
    if site.exact is True and task.differentiate is not None:
        return boxes.without(site.held, task.differentiate(site.x, v)[1])
    # Forward differences, over the length that balances rounding against nonlinearity.
    longest = vectors.max_norm(vectors.divide(shift, site.sizes), site.value.ndim)
    h = where(site.exact | (longest == 0), 0, 2 * task.settings.x_eps**0.5 / longest)
    h = boxes.roomier(task.box, site.x, shift, h)
    x = boxes.project(task.box, vectors.add(site.x, h, shift))
    grad, y = task.differentiate(x, v) if task.differentiate else (task.evaluate(x)[1], v)
    difference = vectors.scale(where(h == 0, 0, 1 / h), vectors.subtract(grad, site.grad))
    y = xp.select(site.exact, y, difference)
    return boxes.without(site.held, y)


def checked(site: Site, task: Task) -> Site:
    """The site, with differences for its products if an exact one disagrees with the gradient.

    A rule of the user's can give the right gradient from steps that have no slope, as a bisection.
    """
    if not task.settings.own_slopes or task.differentiate is None:
        return site
    lanes, root = site.value.ndim, 2 * task.settings.x_eps**0.5
    move = (
        root * r * vectors.irregular(x, 0, lanes) for r, x in zip(site.reach, site.x, strict=True)
    )
    move = boxes.inward(task.box, site.x, boxes.without(site.held, tuple(move)))
    x = boxes.project(task.box, vectors.add(site.x, 1.0, move))
    move = vectors.subtract(x, site.x)
    (_, first), (grad, last) = (task.differentiate(end, move) for end in (site.x, x))
    change = vectors.subtract(grad, site.grad)
    # The change should lie between the products at the two ends. All is in units of f.
    whole, error, spread = (
        vectors.multiply(site.reach, vectors.magnitudes(boxes.without(site.held, v)))
        for v in (
            vectors.add(change, 1.0, last),
            *(vectors.subtract(u, last) for u in (change, first)),
        )
    )
    error = vectors.subtract(error, spread)
    height = vectors.max_norm(whole, lanes) + root * abs(site.value)
    allowed = (MISMATCH / 2 * w + MARGIN * root * xp.sqrt(w) * xp.sqrt(height) for w in whole)
    excess = tuple(xp.maximum(e - a, 0) for e, a in zip(error, allowed, strict=True))
    return site._replace(exact=site.exact & ~(vectors.max_norm(excess, lanes) > 0))


def tolerance(settings: Settings) -> float:
    """The share of its size within which a Newton step counts as negligible."""
    return max(min(settings.x_eps**0.5, 3e-5), settings.x_eps)


def curvature_noise(settings: Settings) -> float:
    """Below this share of the diagonal's curvature, a product is all rounding."""
    return MARGIN * max(settings.x_eps, settings.value_eps)


def least_bend(settings: Settings) -> float:
    """Below this share of the diagonal's curvature, rounding alone makes Newton's step too long."""
    return min(settings.x_eps / tolerance(settings), 0.01)


def value_noise(value: Array, stiffness: Array, settings: Settings) -> Array:
    """The rounding error of f. Its residuals are each off by eps·√stiffness, and then squared."""
    height, error = abs(value), settings.x_eps * xp.sqrt(stiffness)
    return 4 * (settings.value_eps * height + error * (xp.sqrt(height) + error))


def is_flat(
    curvature: Array, length: Array, gain: Array, noise: Array, settings: Settings
) -> Array:
    """Whether Newton's step along a direction is only rounding, and f has nothing to gain by it.

    `length` is the curvature that the diagonal of H alone would give it.
    """
    return (abs(curvature) <= least_bend(settings) * length) & (gain <= noise)


def balanced(v: Vector, widths: Vector) -> Vector:
    return blockwise(lambda block, w: where(w > 0, block / w, 0), v, widths)


def lengthened(v: Vector, site: Site) -> Vector:
    """v, stretched until the first variable has gone nearly its whole reach."""
    longest = vectors.max_norm(vectors.divide(v, site.reach), site.value.ndim)
    return vectors.scale(where(longest > 0, LONG_SHARE / longest, 0), v)
