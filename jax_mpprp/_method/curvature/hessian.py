"""The point at which curvature is measured, Hessian-vector products there, and what they find."""

from collections.abc import Callable
from typing import NamedTuple

from ..._backend import Array, xp
from .. import box as boxes
from .. import scaling, vectors
from ..run import Point, Settings, Task
from ..vectors import Vector, blockwise, where

# A variable that ends near 0 has no size, and borrows this share of the way that it has come.
ZERO_SHARE = 1e-4
# A long move stops this short of a whole reach: at 0, an f that normalizes x is singular.
LONG_SHARE = 0.95
# A quantity counts as measured when it is this many times its rounding error.
MARGIN = 8
# Beside its orbit a symmetry has some curvature, but never this share of the diagonal's.
MOST_DRIFT = 1e-2
# A product is wrong if a difference of gradients departs from it by this share.
MISMATCH = 0.05


class BasePoint(NamedTuple):
    x: Vector
    value: Array
    grad: Vector  # Of the free variables.
    active: Vector | None  # The variables that bounds hold.
    journey: Vector  # x − x₀
    sizes: Vector  # |x|, or a share of the journey where that is more.
    reach: Vector  # The length of a long move: the size, or the whole journey.
    scale: Vector | None  # The run's own.
    fall: Array  # f(x₀) − f(x)
    exact: Array | bool  # Products are by autodiff. If not, they are differences of gradients.


class Curvature(NamedTuple):
    newton: Vector  # −H⁻¹g, less what is flat. Where H is concave, its sign is turned.
    reduction: Array  # The fall in f that this step predicts.
    cautious: Vector  # The step within a trust region, for where the whole one fails.
    resolved: Array | bool  # The dtype, and the budget of products, sufficed for it.
    flat: Vector  # A long move along which H predicts no change in f, or 0.
    concavity: Array  # The most negative curvature, as a share of the diagonal's; or 0.
    concave: Vector  # A long move along it.
    jacobi: Vector  # 1/√Hᵢᵢ, which balances H. Infinite where f has no curvature.
    stiffness: Array  # Σ Hᵢᵢxᵢ²
    entangled: Array | None  # The flat variables that have a part in the null space, if known.
    null: Array | None  # The moves that span it, as rows among rows of 0.
    scale: Vector | None  # A scale for the run to go on in...
    inverse: Callable[[], Array] | None  # ...and a positive definite H⁻¹ in that scale.


def base_point(
    point: Point, start: Vector, scale: Vector | None, fall: Array, exact: Array | bool, task: Task
) -> BasePoint:
    active = task.box and boxes.active_set(task.box, point.x, point.grad)
    journey = vectors.subtract(point.x, boxes.project(task.box, start))
    sizes = blockwise(lambda x, way: xp.maximum(abs(x), ZERO_SHARE * abs(way)), point.x, journey)
    grad = boxes.without(active, point.grad)
    return BasePoint(point.x, point.value, grad, active, journey, sizes, sizes, scale, fall, exact)


def with_sizes(base: BasePoint, sizes: Vector) -> BasePoint:
    reach = blockwise(xp.maximum, vectors.magnitudes(base.journey), sizes)
    return base._replace(sizes=sizes, reach=reach)


def hvp(base: BasePoint, v: Vector, task: Task, shift: Vector | None = None) -> Vector:
    """H·v, for a v that leaves the active variables alone. It is one evaluation.

    A difference is taken along `shift`, which by default is v.
    """
    if base.exact is True and task.differentiate is not None:
        return boxes.without(base.active, task.differentiate(base.x, v)[1])
    # Forward differences, over the length that balances rounding against nonlinearity.
    shift = shift or v
    longest = vectors.max_norm(vectors.divide(shift, base.sizes), base.value.ndim)
    h = where(base.exact | (longest == 0), 0, 2 * task.settings.x_eps**0.5 / longest)
    h = boxes.feasible_side(task.box, base.x, shift, h)
    x = boxes.project(task.box, vectors.add(base.x, h, shift))
    grad, y = task.differentiate(x, v) if task.differentiate else (task.evaluate(x)[1], v)
    difference = vectors.scale(where(h == 0, 0, 1 / h), vectors.subtract(grad, base.grad))
    return boxes.without(base.active, xp.select(base.exact, y, difference))


def checked(base: BasePoint, task: Task) -> BasePoint:
    """The point, with differences for its products if an exact one disagrees with the gradient.

    A rule of the user's can give the right gradient from steps that have no slope, as a bisection.
    """
    if not task.settings.own_slopes or task.differentiate is None:
        return base
    lanes, root = base.value.ndim, 2 * task.settings.x_eps**0.5
    move = scaling.probe(vectors.scale(root, base.reach), 0, base.x, lanes)
    move = boxes.inward(task.box, base.x, boxes.without(base.active, move))
    x = boxes.project(task.box, vectors.add(base.x, 1.0, move))
    move = vectors.subtract(x, base.x)
    (_, first), (grad, last) = (task.differentiate(end, move) for end in (base.x, x))
    change = vectors.subtract(grad, base.grad)

    def in_f(v: Vector) -> Vector:
        return vectors.multiply(base.reach, vectors.magnitudes(boxes.without(base.active, v)))

    def excess(whole: Array, error: Array, span: Array) -> Array:
        """The change should lie between the products at the two ends."""
        allowed = MISMATCH / 2 * whole + MARGIN * root * xp.sqrt(whole) * xp.sqrt(height)
        return xp.maximum(error - span - allowed, 0)

    whole = in_f(vectors.add(change, 1.0, last))
    height = vectors.max_norm(whole, lanes) + root * abs(base.value)
    errors = blockwise(excess, whole, *(in_f(vectors.subtract(u, last)) for u in (change, first)))
    return base._replace(exact=base.exact & ~(vectors.max_norm(errors, lanes) > 0))


def curvature_noise(settings: Settings) -> float:
    """Below this share of the diagonal's curvature, a product may be all rounding."""
    return MARGIN * max(settings.x_eps, settings.value_eps)


def value_noise(value: Array, stiffness: Array, settings: Settings) -> Array:
    """The rounding error of f. Its residuals are each off by eps·√stiffness, and then squared."""
    height, error = abs(value), settings.x_eps * xp.sqrt(stiffness)
    return 4 * (settings.value_eps * height + error * (xp.sqrt(height) + error))


def balanced(v: Vector, jacobi: Vector) -> Vector:
    return blockwise(lambda block, w: where(w > 0, block / w, 0), v, jacobi)


def lengthened(v: Vector, base: BasePoint) -> Vector:
    """v, stretched until the first variable has gone nearly its whole reach."""
    longest = vectors.max_norm(vectors.divide(v, base.reach), base.value.ndim)
    return vectors.scale(where(longest > 0, LONG_SHARE / longest, 0), v)
