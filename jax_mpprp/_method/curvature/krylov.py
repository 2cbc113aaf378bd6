"""Many variables: H is balanced by Ruiz's equilibration, and solved by conjugate gradients."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, control, xp
from .. import box as boxes
from .. import scaling, vectors
from ..run import Leaf, Settings, Task
from ..vectors import Vector, blockwise, where
from ..watch import step_tolerance
from . import site as sites
from .site import Curvature, Site

# The solve ends once each residual is this share of what the run's own tolerance in x would cause.
REMAINDER = 1e-2
# Variables count as having this share of the largest one's size, in the run's scale. Those that
# are small by chance would otherwise slow the solve.
LEAST_SIZE = 3e-2


class Solve(NamedTuple):
    widths: Vector  # An estimate of 1/√Hᵢᵢ. 0 for a variable whose gradient does not respond.
    step: Vector
    residual: Vector
    direction: Vector
    rh: Array  # The residual's square, in the preconditioner's norm.
    rounds: Array  # Of equilibration. With only one, the run's scale is the preconditioner.
    count: Array  # pyright: ignore
    most: Array
    bend: Array  # The last direction's curvature, as a share of what the diagonal would give it.
    solved: Array


def sized(site: Site, settings: Settings) -> Site:
    least = LEAST_SIZE * vectors.max_norm(vectors.divide(site.sizes, site.scale), site.value.ndim)
    least = vectors.multiply(site.scale, (where(least > 0, least, 1),) * len(site.sizes))
    if settings.lean:  # XLA keeps what depends on two vectors in memory.
        sizes = blockwise(xp.maximum, vectors.magnitudes(site.x), least)
        return site._replace(sizes=sizes, reach=sizes)

    def raised(size: Array, way: Array, least: Array) -> Array:
        reach = xp.maximum(size, abs(way)) / LEAST_SIZE
        return xp.maximum(size, where((reach > 0) & (reach < least), reach, least))

    return sites.with_sizes(site, blockwise(raised, site.sizes, site.journey, least))


def begin(site: Site, thorough: Array, budget: Array) -> Solve:
    widths, zeros = boxes.without(site.held, site.sizes), vectors.zeros_like(site.grad)
    rounds, one = where(thorough, np.int32(scaling.ROUNDS), 1), xp.full_like(site.value, 1)
    count, direction = xp.full_like(rounds, 0), scaling.probe(widths, 0, site.x, one.ndim)
    return Solve(
        widths, zeros, site.grad, direction, one, rounds, count, rounds + budget, one, one < 0
    )


def is_complete(solve: Solve, products: Array) -> Array:
    return solve.solved | ~(solve.bend > 0) | (solve.count >= solve.most)


def next_direction(solve: Solve, _: Site) -> Vector:
    return solve.direction


def extend(solve: Solve, y: Vector, site: Site, task: Task) -> Solve:
    """One round of equilibration, or else one iteration, from the product y of the direction."""
    settings, lanes, d = task.settings, site.value.ndim, solve.direction
    count = solve.count + 1
    balancing, iterating = solve.count < solve.rounds, count >= solve.rounds
    branch = control.when if settings.lean and not lanes else control.cond_any
    widths = branch(balancing, lambda w: scaling.equilibrate(w, y, solve.count), solve.widths)

    balanced = sites.balanced(d, widths)
    curvature, length = vectors.measure([(d, y), (balanced, balanced)], lane_axes=lanes)
    noise = sites.curvature_noise(settings) * length
    convex = curvature > noise
    alpha = where(convex & ~balancing, solve.rh / curvature, 0)
    step = vectors.add(solve.step, alpha, d)
    # A gradient can miss the way down from a saddle. A negligible irregular part of x cannot.
    kick = step_tolerance(settings) / vectors.max_norm(vectors.divide(d, site.sizes), lanes)
    kick = where((count == solve.rounds) & (kick < np.inf), kick, 0)
    residual = vectors.add(solve.residual, where(balancing, kick, alpha), y)

    h = _precondition(residual, widths, solve.rounds > 1, site, task)
    jacobi = blockwise(lambda r, w, size: r * w * (w / size), residual, widths, site.sizes)
    rh, left = vectors.measure([(residual, h)], [jacobi], lanes)
    turned = vectors.subtract(vectors.scale(where(balancing, 0, rh / solve.rh), d), h)
    following = xp.select(iterating, turned, scaling.probe(widths, count, site.x, lanes))
    stops = ~balancing & ~convex
    return solve._replace(
        widths=widths,
        step=step,
        residual=residual,
        direction=xp.select(stops, d, following),
        rh=rh,
        count=count,
        bend=where(stops, xp.minimum(curvature / length, 0), 1),
        solved=iterating & (left <= REMAINDER * step_tolerance(settings)),
    )


def report(solve: Solve, site: Site, task: Task) -> Curvature:
    settings, lanes, widths = task.settings, site.value.ndim, solve.widths
    # A variable that does not respond has no curvature. If it has a slope, it moves by its size.
    inert = boxes.without(site.held, tuple(w == 0 for w in widths))
    step = blockwise(
        lambda i, g, size, p: where(i, -xp.sign(g) * size, p),
        inert,
        site.grad,
        site.sizes,
        solve.step,
    )
    x, p, d = (sites.balanced(v, widths) for v in (site.x, step, solve.direction))
    pairs = [(x, x), (p, p), (site.grad, step), (site.grad, solve.direction)]
    stiffness, length, slope, last_slope = vectors.measure(pairs, lane_axes=lanes)
    gain = abs(slope) / 2
    noise = sites.value_noise(site.value, stiffness, settings)
    flat = sites.is_flat(2 * gain, length, gain, noise, settings)
    concave = solve.bend < -sites.least_bend(settings)
    null = (solve.bend <= 0) & ~concave
    downhill = vectors.scale(where(last_slope > 0, xp.full_like(gain, -1), 1), solve.direction)
    way = xp.select(solve.bend <= 0, downhill, vectors.only_if(flat, *step))
    way = sites.lengthened(way, site)
    unseen = tuple(abs(b) ** 2 <= noise for b in sites.balanced(site.journey, widths))
    # One direction serves for both kinds of probe, which saves a vector.
    way = blockwise(lambda u, come, v: where(u & ~concave, come, v), unseen, site.journey, way)
    return Curvature(
        newton=vectors.only_if(~flat, *step),
        gain=gain,
        solved=solve.solved | null,
        flat=way,
        indefinite=concave,
        concave=way,
        widths=tuple(where(w > 0, w, np.inf) for w in widths),
        stiffness=stiffness,
        noise=noise,
        scale=site.scale and scaling.mended(site.scale, widths, solve.rounds > 1),
        inverse=None,
    )


def _precondition(r: Vector, widths: Vector, balanced: Array, site: Site, task: Task) -> Vector:
    if task.precondition is not None:
        return boxes.without(site.held, task.precondition(site.x, r))
    scale: Leaf = site.scale or (1,) * len(r)
    weights = blockwise(lambda w, own: where(balanced | (w == 0), w, own), widths, scale)
    return vectors.multiply(weights, vectors.multiply(weights, r))
