"""What the parts of the verdict share: the point in question, its yardsticks, and one probe."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import box as boxes
from .. import vectors
from ..box import Box
from ..run import Question, Settings
from ..vectors import Vector

# A variable that ends near 0 has no size, and is measured against this share of its start.
ZERO_SHARE = 1e-4
# A quantity counts as measured when it is this many times its rounding error.
MARGIN = 30
# A direction is level if a move as large as x changes f by less than eps ** 0.6 of itself.
LEVEL_EXPONENT = 0.6
# A concave direction is this share of x. At 0, an f that normalizes its variables is singular.
LONG_SHARE = 0.7
# This share of the whole fall in f is too much to leave.
VISIBLE_FALL = 1e-3
# A variable that has grown by this many decades, and lost its hold on f, is running away.
VAST_GROWTH = 6


class Probe(NamedTuple):
    """A move s from the point, and the changes y in the gradient and `rise` in the value."""

    s: Vector
    y: Vector
    rise: Array


class Site(NamedTuple):
    """The point in question. Values and gradients are multiplied by `unit`, to stay in range."""

    x: Vector
    grad: Vector
    unit: Array
    height: Array  # |f|
    fall: Array  # How far f has fallen since the start.
    sizes: Vector
    scale: Vector | None  # The run's own.
    journey: Vector  # The way that x has come, or x itself where it has hardly moved.
    moved: Vector  # x − x₀
    growth: Vector  # The decades by which each variable has outgrown its start.
    box: Box | None
    held: Vector | None  # The variables that bounds hold. They are not probed.


class Gauge(NamedTuple):
    """How the gradient responds when every variable changes by its own size."""

    response: Vector
    stiffness: Array  # Σ sizeᵢ·|responseᵢ|
    edge: Array  # The probe was not finite.


class Bowl(NamedTuple):
    """What probes of the curvature have found around the point."""

    passed: Array  # It is a minimum, to the tolerance in x.
    tolerable: Array  # What may be left to gain is lost in the rounding of f.
    gain: Array  # How far f could still fall.
    newton: Vector  # The step that would get there.
    flat: Vector  # The journey's parts along flat directions.
    has_flat: Array
    symmetric: Array  # A direction is flat because curvatures cancel, as in a symmetry.
    cancelled: Array  # The curvature that those parts would have without conjugation.
    drift: Array  # The decades by which x has grown along a direction with next to no curvature.
    concave: Vector  # A direction of negative curvature...
    has_concave: Array  # ...if there is one.
    response: Array  # The most curvature over a variable's own size. Distant walls do not count.
    lapsed: Array  # A variable that the run has moved shows no bowl around it.
    edge: Array  # Some probe was not finite.
    noise: Array  # The noise in f that probes have shown, where terms cancel.
    contradicted: Array  # They have shown f to have another slope than its gradient.
    scale: Vector | None  # A better scale for the variables, if the probes suggest one.
    inverse: Array | None  # The inverse Hessian in that scale, if it was measured.


def x_tolerance(settings: Settings) -> float:
    """The share of its size within which a run tries to place each variable.

    That is a few roundings in float32. Half precision has none to spare.
    """
    return max(1e-10, min(8 * settings.x_eps, max(1e-6, settings.x_eps / 4)))


def reach(settings: Settings) -> float:
    """The relative length of a probe, which balances rounding against nonlinearity."""
    return 2 * settings.x_eps**0.5


def or_one(size: Array) -> Array:
    """A size, or 1 where there is none."""
    return jnp.where(size > float(jnp.finfo(size.dtype).tiny) ** 0.8, size, 1)


def site(
    question: Question, box: Box | None, fill_in: Callable[[Vector, Vector | None], Vector]
) -> Site:
    """`fill_in(sizes, scale)` gives a size to the variables that have none."""
    point, start, scale, first_value, _ = question

    def size(x: Array, x0: Array) -> Array:
        return jnp.maximum(jnp.abs(x), ZERO_SHARE * jnp.abs(x0))

    def journey(x: Array, x0: Array) -> Array:
        return jnp.where(jnp.abs(x - x0) > 0.1 * jnp.abs(x), x - x0, 0.9 * x)

    def growth(x: Array, x0: Array) -> Array:
        return jnp.where(x0 != 0, jnp.log10(jnp.maximum(jnp.abs(x / x0), 1)), 0)

    held = box and boxes.held(box, point.x, point.grad)
    point, start = point._replace(grad=boxes.without(held, point.grad)), boxes.project(box, start)
    sizes = fill_in(jax.tree.map(size, point.x, start), scale)
    height, fall = jnp.abs(point.value), jnp.maximum(first_value - point.value, 0)
    typical = jnp.maximum(height, vectors.max_norm(vectors.multiply(sizes, point.grad)))
    typical = jnp.where(typical > 0, typical, jnp.where(fall > 0, fall, 1))
    info = jnp.finfo(typical.dtype)
    # Where f has fallen to nothing, it is no measure of what the probes will meet.
    unit = 1 / jnp.maximum(typical, jnp.maximum(fall * float(info.eps) ** 2, float(info.tiny)))
    return Site(
        x=point.x,
        grad=vectors.scale(unit, point.grad),
        unit=unit,
        height=unit * height,
        fall=unit * fall,
        sizes=sizes,
        scale=scale,
        journey=boxes.without(held, jax.tree.map(journey, point.x, start)),
        moved=vectors.subtract(point.x, start),
        growth=jax.tree.map(growth, point.x, start),
        box=box,
        held=held,
    )


def gauging(site: Site, settings: Settings) -> Vector:
    """The first probe. It moves every variable at once."""
    signs = tuple(vectors.irregular(block) for block in site.x)
    return vectors.scale(reach(settings), vectors.multiply(site.sizes, signs))


def gauge(site: Site, probe: Probe, settings: Settings) -> Gauge:
    response = vectors.scale(1 / reach(settings), probe.y)
    response = tuple(jnp.where(jnp.isfinite(block), block, 0) for block in response)
    return Gauge(
        response, vectors.dot(site.sizes, vectors.magnitudes(response)), ~jnp.isfinite(probe.rise)
    )


def rounding_in_value(site: Site, gauge: Gauge, settings: Settings) -> Array:
    """An estimate that allows for residuals, whose digits cancel before they are squared."""
    root = jnp.sqrt(gauge.stiffness) * settings.x_eps
    return settings.value_eps * site.height + root * (jnp.sqrt(site.height) + root)


def at_zero(site: Site, stiffness: Array, settings: Settings) -> Array:
    """Whether f is 0, as nearly as the tolerance in x allows."""
    return site.height <= (2 * x_tolerance(settings)) ** 2 * stiffness


def travelled(site: Site) -> Vector:
    """1 for the variables that have come a long way, else 0. A short fall in f is no yardstick."""
    pairs = zip(vectors.magnitudes(site.moved), vectors.magnitudes(site.x), strict=True)
    return tuple((move > 0.1 * size).astype(size.dtype) for move, size in pairs)


def too_much(site: Site) -> Array:
    """A change in f that is too large to overlook."""
    return VISIBLE_FALL * jnp.maximum(site.height, site.fall)


def level(height: Array, settings: Settings) -> Array:
    return settings.value_eps**LEVEL_EXPONENT * height
