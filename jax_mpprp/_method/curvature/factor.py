"""Few variables: the LDLᵀ factorization of H, by Gram–Schmidt in its inner product.

Each product is taken along a direction that is conjugate to the earlier ones. So a gentle valley
is measured along its floor, where the rounding of its steep walls cannot drown it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backend import Array, xp
from .. import box as boxes
from .. import vectors, watch
from ..run import Settings, Task
from ..vectors import Vector, where
from . import site as sites
from .krylov import LEAST_SIZE
from .site import Curvature, Site

# Beside the orbit of a symmetry, H is off by about |gᵢ/xᵢ|, and Newton's step is wild. So this
# multiple of it is added to the diagonal, as in the regularized Newton method.
DAMPING = 4
# Along a symmetry, the slope over a variable's whole size is below this share of f.
LEVEL_SLOPE = 1e-4


class Factor(NamedTuple):
    """In the variables x / size. Lanes, if any, are on the trailing axes."""

    directions: Array  # One in each row: the rows of L⁻¹.
    pivots: Array  # The curvature along each: D.
    diagonal: Array  # Of H, as the sum of the curvatures that each variable has a part in.
    lengths: Array  # The curvature that this diagonal alone would give each direction.
    count: Array  # The rows that are finished.  # pyright: ignore


def sized(site: Site, _: Settings) -> Site:
    sizes = tuple(where(size > 0, size, 1) for size in site.sizes)
    if site.scale is None:
        return sites.with_sizes(site, sizes)
    # A variable that starts and ends at 0 is too small for a difference to show anything.
    largest = vectors.max_norm(vectors.divide(site.x, site.scale), site.value.ndim)
    least = vectors.multiply(site.scale, (where(site.exact, 0, LEAST_SIZE * largest),) * len(sizes))

    def raised(size: Array, x: Array, way: Array, least: Array) -> Array:
        return where(x == way, xp.maximum(size, least), size)

    return sites.with_sizes(site, tuple(map(raised, sizes, site.x, site.journey, least)))


def begin(site: Site, *_: Array) -> Factor:
    ones = _flat(boxes.without(site.held, tuple(xp.full_like(b, 1) for b in site.sizes)), site)
    zeros = xp.full_like(ones, 0)
    return Factor(xp.diagonal(ones), zeros, zeros, zeros, vectors.NONE)


def is_complete(factor: Factor, products: Array) -> Array:
    return products >= len(factor.pivots)


def next_direction(factor: Factor, site: Site) -> Vector:
    z = xp.row(factor.directions, factor.count)
    return vectors.unflatten(_flat(site.sizes, site) * z, site.x)


def extend(factor: Factor, product: Vector, site: Site, task: Task) -> Factor:
    """Takes in H times the next direction, and makes the later ones conjugate to it."""
    j, sizes = factor.count, _flat(site.sizes, site)
    z = xp.row(factor.directions, j)
    y, g = (vectors.flatten(v, z.ndim - 1) for v in (product, site.grad))
    damping = DAMPING * abs(g) * (sizes / _flat(site.reach, site))
    couplings = xp.times(factor.directions, xp.stored(sizes * (y + damping * z)))
    curvature, index = xp.row(couplings, j), xp.iota(z.shape, 0)
    later = where(index > j, couplings, 0)
    length, coupling = vectors.measure([((z * z,), (factor.diagonal,))], [(later,)], z.ndim - 1)
    length += abs(curvature)
    # A pivot that is lost in rounding is raised, as in Gill and Murray's modified Cholesky.
    noise = sites.curvature_noise(task.settings) * length
    pivot = where(abs(curvature) > noise, curvature, xp.maximum(noise, coupling))
    weights = where(index == j, 1, where(later == 0, 0, later / pivot))
    return Factor(
        xp.add_outer(factor.directions, (where(index == j, 0, -weights), z)),
        xp.with_row(factor.pivots, curvature, j),
        factor.diagonal + abs(weights * couplings),
        xp.with_row(factor.lengths, length, j),
        j + 1,
    )


def report(factor: Factor, site: Site, task: Task) -> Curvature:
    settings, lanes, sizes = task.settings, site.value.ndim, _flat(site.sizes, site)
    x, grad, way = (vectors.flatten(v, lanes) for v in (site.x, site.grad, site.journey))
    x, way = x / sizes, way / sizes
    stiffness = vectors.dot((x * x,), (factor.diagonal,), lanes)
    slopes, bends = xp.times(factor.directions, grad * sizes), abs(factor.pivots)
    # Without any curvature, a step changes the variable by its own size.
    firm = xp.maximum(bends, sites.curvature_noise(settings) * factor.lengths)
    firm = where(firm > 0, firm, abs(slopes))
    steps = where(slopes == 0, 0, -slopes / firm)
    noise = sites.value_noise(site.value, stiffness, settings)
    flat = sites.is_flat(bends, factor.lengths, -steps * slopes / 2, noise, settings)
    # A curvature that is all error, beside a slope, is that of a valley too gentle for the dtype.
    error = 2 * DAMPING * xp.times(factor.directions**2, abs(grad) * sizes)
    null = bends <= error + sites.curvature_noise(settings) * factor.lengths
    valley = flat & null & ~_is_level(slopes, site, noise)
    flat &= ~valley
    steps = where(flat, 0, steps)
    probed = flat | (bends * way * way <= noise)
    # The concave directions, each weighted by how plainly it is so, and pointing downhill.
    concavity = where(~flat & (factor.pivots < 0), factor.pivots / factor.lengths, 0)

    def combine(weights: Array) -> Vector:
        return vectors.unflatten(sizes * xp.combine(weights, factor.directions), site.x)

    def inverse() -> Array:
        # A flat direction gets the curvature of its variables, lest rounding drive the steps.
        assumed = where(flat, factor.lengths, firm)
        roots = where(assumed > 0, xp.rsqrt(assumed), 0)[:, None] * factor.directions
        return xp.gram(roots)

    return Curvature(
        newton=combine(steps),
        gain=-vectors.dot((steps,), (slopes,), lanes) / 2,
        solved=vectors.max_norm((where(valley, slopes, 0),), lanes) == 0,
        flat=combine(where(probed, way, 0)),
        indefinite=vectors.max_norm((concavity,), lanes) > 0,
        concave=sites.lengthened(combine(where(slopes > 0, concavity, -concavity)), site),
        widths=vectors.magnitudes(vectors.unflatten(sizes * xp.rsqrt(factor.diagonal), site.x)),
        stiffness=stiffness,
        noise=noise,
        scale=site.sizes,
        inverse=inverse,
    )


def _is_level(slopes: Array, site: Site, noise: Array) -> Array:
    """Whether each slope is as good as 0, as it is along a symmetry."""
    height = abs(site.value)
    # An f that is all rounding says little of how large its slopes may be.
    rounding = where(height > 4 * noise, noise / 10, 100 * noise)
    least = rounding + LEVEL_SLOPE * height + watch.VANISHED**0.5 * site.fall
    return (4 * height <= noise) | (abs(slopes) <= least)


def undamped(site: Site, task: Task) -> Factor:
    """The whole factorization, of H itself."""
    site = site._replace(reach=tuple(xp.full_like(block, np.inf) for block in site.reach))

    def extended(factor: Factor) -> Factor:
        return extend(factor, sites.product(site, next_direction(factor, site), task), site, task)

    return xp.while_loop(lambda f: ~is_complete(f, f.count), extended, begin(site))


def solver(site: Site, task: Task) -> tuple[Vector, Callable[[Vector], Vector]]:
    """The widths, 0 where there are none; and b -> H⁻¹b."""
    factor, sizes = undamped(site, task), _flat(site.sizes, site)

    def solve(b: Vector) -> Vector:
        slopes = xp.times(factor.directions, sizes * vectors.flatten(b))
        steps = where(slopes == 0, 0, slopes / factor.pivots)
        return vectors.unflatten(sizes * xp.combine(steps, factor.directions), site.x)

    widths = where(factor.diagonal > 0, sizes * xp.rsqrt(factor.diagonal), 0)
    return vectors.magnitudes(vectors.unflatten(widths, site.x)), solve


def _flat(sizes: Vector, site: Site) -> Array:
    """Both parts of a complex variable have its size."""
    pairs = zip(sizes, site.x, strict=True)
    both = tuple(xp.complex(a, a) if np.iscomplexobj(b) else a for a, b in pairs)
    return vectors.flatten(both, site.value.ndim)
