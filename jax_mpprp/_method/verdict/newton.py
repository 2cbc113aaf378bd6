"""What Newton's step says of a point, before and after it is taken.

Every test compares a variable with its own size, or a change in f with another, so none has units.
"""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, xp
from .. import box as boxes
from .. import stopping, vectors
from ..curvature import hessian
from ..curvature.hessian import BasePoint, Curvature
from ..run import Evidence, Point, Settings
from ..vectors import Vector, blockwise, where
from . import probes
from .probes import Tolerances

# A run is sent on while it makes progress, up to this often.
MAX_VERDICTS = 40
# A reduction of so many roundings of f is negligible.
FEW = 120
# A step is long beyond this share of a variable's size.
LONG = 1e-3
# Beyond this share of its reach, x is not found, however coarse f is.
ASTRAY = 1e-2
# Conjugate gradients leave errors in a direction, which climb by up to this share of a wall.
KRYLOV_ERROR = 1e-3
# In each variable they may miss by this share of the step's longest part, or of a rounding.
STEP_ERROR = 0.1


class Newton(NamedTuple):
    tol: Tolerances
    step: Array  # As a share of the variable that it changes most.
    converged: Array  # The step and its reduction are negligible.
    level: Array  # f can hardly fall.
    tolerable: Array  # f is too coarse to show a lower point.
    progressing: Array
    cancelled: Array  # Once progress has stopped: the rounding of terms as large as f's fall.
    lines: Array  # Those on which the Hessian proves nothing.


def read(evidence: Evidence, base: BasePoint, curvature: Curvature, settings: Settings) -> Newton:
    reduction, height = curvature.reduction, abs(base.value)
    balanced = hessian.balanced(curvature.newton, curvature.jacobi)
    shares = [vectors.divide(curvature.newton, whole) for whole in (base.sizes, base.reach)]
    length, step, stray, flat = vectors.reduce(
        [(balanced, balanced)], [*shares, curvature.flat], height.ndim
    )
    converged = _is_negligible(step, reduction, base.value, curvature.stiffness, settings)

    falling = stopping.is_lower(base.value, evidence.judged_value, settings)
    last = evidence.judged_reduction
    progressing = falling | (4 * reduction < last) | (reduction > 4 * last)
    progressing &= (step < np.inf) & (evidence.verdicts < MAX_VERDICTS)

    # Terms that cancel in f are no larger than its fall, or than its curvature makes them.
    own = hessian.value_noise(base.value, curvature.stiffness, settings)
    roundings = where(progressing, 0, xp.full_like(own, stopping.ROUNDINGS * settings.value_eps))
    noise = own + roundings * xp.minimum(base.fall, curvature.stiffness)
    fall, rest = xp.maximum(height, base.fall), 10 * stopping.level(height, settings)
    level = reduction <= noise + rest
    tolerable = level & (step <= LONG) | (reduction <= xp.minimum(own, LONG * fall))
    tolerable &= stray <= ASTRAY
    if settings.constraints:  # A penalty magnifies their rounding, which is no progress.
        progressing &= ~tolerable | (evidence.verdicts == 0)
    # On a tail that falls to 0, f never becomes level.
    level |= converged | (reduction <= stopping.VANISHED * base.fall)

    soft = reduction < hessian.curvature_noise(settings) * length
    lines = where((step > LONG) | soft, np.int32(probes.NEWTON), 0)
    lines += where(flat > 0, np.int32(probes.FLAT), 0)
    lines += where(curvature.concavity > 0, np.int32(probes.CONCAVE), 0)
    wall = settings.value_eps**stopping.NOISE_EXPONENT
    tol = Tolerances(
        noise, reduction, rest, fall, wall if settings.factored else KRYLOV_ERROR, wall
    )
    return Newton(tol, step, converged, level, tolerable, progressing, roundings * base.fall, lines)


def aim(
    base: BasePoint, curvature: Curvature, newton: Newton, settings: Settings
) -> tuple[Vector, Array]:
    """Newton's step, and whether it may be the last.

    Where f falls to 0 as variables do, the step takes those all the way.
    """

    def block(x: Array, size: Array, step: Array) -> Array:
        near = 0.9 * abs(x)
        if not settings.factored:
            near = near + STEP_ERROR * xp.maximum(newton.step, settings.x_eps) * size
        towards_zero = (abs(x) < size) & (abs(x + step) < near)
        return where(towards_zero & (curvature.reduction > newton.tol.rest), -x, step)

    step = blockwise(block, base.x, base.sizes, curvature.newton)
    # Rounding may have left f above 0 and taken its slope.
    vanished = (base.value > 0) & (base.value <= settings.value_eps**2 * base.fall)
    lost = vanished & (curvature.reduction == 0)
    step = xp.select(lost, vectors.subtract(without_remnants(base.x, base, settings), base.x), step)
    # The run would go on with the cautious step, so another one is tried at once.
    differs = vectors.max_norm(vectors.subtract(step, curvature.cautious), newton.step.ndim) > 0
    return step, (newton.level | (newton.step <= LONG) | differs) & (
        ~newton.converged | lost & differs
    )


def without_remnants(x: Vector, base: BasePoint, settings: Settings) -> Vector:
    """With 0 for each variable that is only the rounding of the way that it has come."""
    return blockwise(
        lambda x, way: where(abs(x) <= settings.x_eps * abs(way), 0, x), x, base.journey
    )


def read_end(
    end: Point, base: BasePoint, curvature: Curvature, newton: Newton, settings: Settings
) -> tuple[Array, Array]:
    """Whether the end of the step is a better point, and whether it is the minimum."""
    jacobi = tuple(where(w < np.inf, w, 0) for w in curvature.jacobi)
    slopes = [vectors.multiply(jacobi, boxes.without(base.active, p.grad)) for p in (base, end)]
    x, rise = hessian.balanced(end.x, curvature.jacobi), end.value - base.value
    blind = boxes.without(tuple(w < np.inf for w in curvature.jacobi), curvature.newton)
    stiffness, before, after, unknown = vectors.reduce([(x, x)], [*slopes, blind], rise.ndim)
    left = after / before
    predicted = curvature.reduction
    noise = newton.tol.noise + newton.cancelled
    better = (rise < -noise - predicted / 2) | (rise <= noise) & (left < 0.25)
    if settings.factored and curvature.inverse:  # A stiff direction may have hidden a soft one.
        slope = vectors.multiply(curvature.scale, boxes.without(base.active, end.grad))
        following = xp.times(curvature.inverse(), vectors.flatten(slope, rise.ndim))
        following = vectors.multiply(curvature.scale, vectors.unflatten(following, base.x))
        share = vectors.max_norm(vectors.divide(following, base.sizes), rise.ndim) / newton.step
        left = where(share > left, xp.minimum(share, 1), left)
    # On a parabola, the next step would be as much shorter as the gradient is.
    left = where(abs(rise + predicted) <= predicted / 10 + noise, left, 1)
    negligible = is_near(left, end.value, stiffness, base, newton, settings)
    # The slope that is left may lie along a direction that looked flat, or has no curvature.
    hidden = (newton.lines & probes.FLAT > 0) & (predicted > noise) | (unknown > 0)
    return better, better & negligible & ~hidden


def is_near(
    left: Array | float,
    value: Array,
    stiffness: Array,
    base: BasePoint,
    newton: Newton,
    settings: Settings,
) -> Array:
    """Whether the share of the step that is `left` is negligible, once it has led to `value`."""
    # Where the minimum is flatter than a parabola, the run's own tolerance in x must do.
    spare = 10 * stopping.step_tolerance(settings) ** 2 * xp.minimum(stiffness, base.fall)
    remaining = newton.tol.reduction * left * left - where(value < base.value, spare, 0)
    return _is_negligible(left * newton.step, remaining, value, stiffness, settings)


def _is_negligible(
    step: Array, reduction: Array, value: Array, stiffness: Array, settings: Settings
) -> Array:
    """Whether the step is within √eps of x, and its reduction within what x's rounding causes."""
    tolerance = max(min(settings.x_eps**0.5, 3e-5), settings.x_eps)
    rounding = (2 * settings.x_eps) ** 2 * stiffness
    return (step <= tolerance) & (reduction <= FEW * settings.value_eps * abs(value) + rounding)
