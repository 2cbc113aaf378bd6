"""Many variables: H is balanced by Ruiz's equilibration, and solved by conjugate gradients."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, control, xp
from .. import box as boxes
from .. import scaling, vectors
from ..run import Leaf, Settings, Task
from ..stopping import step_tolerance
from ..vectors import Vector, blockwise, where
from . import hessian
from .hessian import BasePoint, Curvature

# The solve ends once each residual is this share of what the first guess causes.
REMAINDER = 1e-2
# Variables count as having this share of the largest one's size, in the run's scale. Those that
# are small by chance would otherwise slow the solve.
LEAST_SIZE = 3e-2


class Solve(NamedTuple):
    jacobi: Vector  # An estimate of 1/√Hᵢᵢ. 0 for a variable whose gradient does not respond.
    step: Vector
    residual: Vector
    direction: Vector
    rh: Array  # The residual's square, in the preconditioner's norm.
    first: Array  # The first guess, as a share of x: the gradient's own step, within tolerance.
    rounds: Array  # Of equilibration. With only one, the run's scale is the preconditioner.
    count: Array  # pyright: ignore
    most: Array
    bend: Array  # The last direction's curvature, as a share of what the diagonal would give it.
    solved: Array


def sized(base: BasePoint, settings: Settings) -> BasePoint:
    least = LEAST_SIZE * vectors.max_norm(vectors.divide(base.sizes, base.scale), base.value.ndim)
    least = vectors.multiply(base.scale, (where(least > 0, least, 1),) * len(base.sizes))
    if settings.lean:  # XLA keeps what depends on two vectors in memory.
        sizes = blockwise(xp.maximum, vectors.magnitudes(base.x), least)
        return base._replace(sizes=sizes, reach=sizes)

    def raised(size: Array, way: Array, least: Array) -> Array:
        reach = xp.maximum(size, abs(way)) / LEAST_SIZE
        return xp.maximum(size, where((reach > 0) & (reach < least), reach, least))

    return hessian.with_sizes(base, blockwise(raised, base.sizes, base.journey, least))


def begin(base: BasePoint, thorough: Array, budget: Array) -> Solve:
    jacobi, zeros = boxes.without(base.active, base.sizes), vectors.zeros_like(base.grad)
    rounds, one = where(thorough, np.int32(scaling.ROUNDS), 1), xp.full_like(base.value, 1)
    count, direction = xp.full_like(rounds, 0), scaling.probe(jacobi, 0, base.x, one.ndim)
    return Solve(
        jacobi, zeros, base.grad, direction, one, one, rounds, count, rounds + budget, one, one < 0
    )


def is_complete(solve: Solve, products: Array) -> Array:
    return solve.solved | ~(solve.bend > 0) | (solve.count >= solve.most)


def next_direction(solve: Solve, _: BasePoint) -> Vector:
    return solve.direction


def extend(solve: Solve, y: Vector, base: BasePoint, task: Task) -> Solve:
    """One round of equilibration, or else one iteration, from the product y of the direction."""
    settings, lanes, d = task.settings, base.value.ndim, solve.direction
    count = solve.count + 1
    balancing, iterating = solve.count < solve.rounds, count >= solve.rounds
    branch = control.when if settings.lean and not lanes else control.cond_any
    jacobi = branch(balancing, lambda w: scaling.equilibrate(w, y, solve.count), solve.jacobi)

    balanced = hessian.balanced(d, jacobi)
    curvature, length = vectors.reduce([(d, y), (balanced, balanced)], lane_axes=lanes)
    noise = hessian.curvature_noise(settings) * length
    convex = curvature > noise
    alpha = where(convex & ~balancing, solve.rh / curvature, 0)

    def shares(residual: Vector) -> Vector:
        """Of each variable's size, the move that would cause it."""
        return blockwise(lambda r, w, size: r * w * (w / size), residual, jacobi, base.sizes)

    # A gradient can miss the way down from a saddle. An irregular first guess cannot.
    peaks = [vectors.divide(d, base.sizes), shares(solve.residual)]
    longest, due = vectors.reduce(peaks=peaks, lane_axes=lanes)
    first = where(balancing, xp.clip(due, settings.x_eps, step_tolerance(settings)), solve.first)
    alpha = where((count == solve.rounds) & (longest > 0), first / longest, alpha)
    step, residual = vectors.add(solve.step, alpha, d), vectors.add(solve.residual, alpha, y)

    h = _precondition(residual, jacobi, solve.rounds > 1, base, task)
    rh, left = vectors.reduce([(residual, h)], [shares(residual)], lanes)
    turned = vectors.subtract(vectors.scale(where(balancing, 0, rh / solve.rh), d), h)
    following = xp.select(iterating, turned, scaling.probe(jacobi, count, base.x, lanes))
    stops = ~balancing & ~convex
    return solve._replace(
        jacobi=jacobi,
        step=step,
        residual=residual,
        direction=xp.select(stops, d, following),
        rh=rh,
        first=first,
        count=count,
        bend=where(stops, xp.minimum(curvature / length, 0), 1),
        solved=iterating & (left <= REMAINDER * first),
    )


def report(solve: Solve, base: BasePoint, _: Array, task: Task) -> tuple[Curvature, int]:
    """The curvature, which takes no evaluation besides the products."""
    settings, lanes, jacobi = task.settings, base.value.ndim, solve.jacobi
    # A variable that does not respond has no curvature. If it has a slope, it moves by its size.
    inert = boxes.without(base.active, tuple(w == 0 for w in jacobi))
    step = blockwise(
        lambda i, g, size, p: where(i, -xp.sign(g) * size, p),
        inert,
        base.grad,
        base.sizes,
        solve.step,
    )
    x, p, d = (hessian.balanced(v, jacobi) for v in (base.x, step, solve.direction))
    pairs = [(x, x), (p, p), (base.grad, step), (base.grad, solve.direction)]
    stiffness, length, slope, last_slope = vectors.reduce(pairs, lane_axes=lanes)
    reduction = abs(slope) / 2
    noise = hessian.value_noise(base.value, stiffness, settings)
    # Below this share of the diagonal's curvature, rounding alone makes Newton's step too long.
    least_bend = min(max(settings.x_eps**0.5, settings.x_eps / 3e-5), 0.01)
    flat = (2 * reduction <= least_bend * length) & (reduction <= noise)
    concave = solve.bend < -least_bend
    null = (solve.bend <= 0) & ~concave
    downhill = vectors.scale(where(last_slope > 0, xp.full_like(reduction, -1), 1), solve.direction)
    way = xp.select(solve.bend <= 0, downhill, vectors.only_if(flat, *step))
    way = hessian.lengthened(way, base)
    unseen = tuple(abs(b) ** 2 <= noise for b in hessian.balanced(base.journey, jacobi))
    # One direction serves for both kinds of probe, which saves a vector.
    way = blockwise(lambda u, come, v: where(u & ~concave, come, v), unseen, base.journey, way)
    return Curvature(
        newton=(newton := vectors.only_if(~flat, *step)),
        cautious=newton,
        reduction=reduction,
        resolved=solve.solved | null,
        flat=way,
        concavity=where(concave, -solve.bend, 0),
        concave=way,
        jacobi=tuple(where(w > 0, w, np.inf) for w in jacobi),
        stiffness=stiffness,
        entangled=None,
        null=None,
        scale=base.scale
        and scaling.rescaled(base.scale, jacobi, solve.rounds > 1, solve.bend >= 0),
        inverse=None,
    ), 0


def _precondition(
    r: Vector, jacobi: Vector, balanced: Array, base: BasePoint, task: Task
) -> Vector:
    if task.precondition is not None:
        return boxes.without(base.active, task.precondition(base.x, r))
    scale: Leaf = base.scale or (1,) * len(r)
    weights = blockwise(lambda w, own: where(balanced | (w == 0), w, own), jacobi, scale)
    return vectors.multiply(weights, vectors.multiply(weights, r))
