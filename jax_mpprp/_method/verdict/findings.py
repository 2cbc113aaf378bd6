"""From the curvature, Newton's step and the probes to the findings, and from those to a status."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, xp
from .. import box as boxes
from .. import stopping, vectors
from ..curvature import hessian
from ..curvature.hessian import BasePoint, Curvature
from ..run import Question, Settings, first_case
from ..status import Detail, Status
from ..vectors import Vector, blockwise, where
from . import probes
from .newton import Newton, without_remnants
from .probes import Profile

# On its way to infinity a variable is this many times its start, and still grows by this factor.
FAR, DRIFT = 100, 1.5
# Along a true symmetry, the terms of a slope cancel to less than this share.
CANCELLED = 0.05
# Up to this many variables are named one by one, as the bits of a float32's integer.
MOST_NAMED = 24


class Findings(NamedTuple):
    """Each is true or false. None has units, and the start only ever speaks against a point."""

    # The Hessian.
    converged: Array  # Newton's step, and the reduction that it predicts, are negligible.
    tolerable: Array  # They are not, but f is too coarse to show a lower point.
    resolved: Array  # The dtype tells each direction's curvature, or that it has none.
    underflows: Array  # f and its curvature are at the end of the dtype's range.
    coarse: Array  # x's rounding keeps f visibly above its minimum.
    concave: Array  # Some direction has negative curvature.
    # The probes.
    lower: Array  # One has found a lower point.
    tail: Array  # f levels off towards a limit.
    plateau: Array  # f responds to no variable.
    contradicted: Array  # f rises where its gradient says that it falls.
    edge: Array  # Next to x, f is not finite...
    broken: Array  # ...or only its gradient is not.
    rough: Array  # f jumps by more than its rounding.
    saturated: Array  # Some direction is flat only because a function has saturated.
    cancelled: Array  # f is the rounding of terms that are far larger than f is without them.
    # The run.
    progressing: Array  # The last verdict has led somewhere, and the run may have another.
    drifting: Array  # x has gone on growing since f became level.
    faded: Array  # f and its curvature are lost in the rounding of the terms that it began with.


def decide(found: Findings) -> Array:
    """The first rule that holds gives the status."""
    unsettled, sound = ~found.converged, ~(found.lower | found.rough | found.concave)
    return first_case(
        (found.tail & found.resolved, Status.STALLED | Detail.RUNAWAY),
        (found.progressing & (found.lower | unsettled), Status.RUNNING),
        (found.underflows, Status.STALLED | Detail.UNDERFLOW),
        (unsettled & found.contradicted, Status.LINE_SEARCH_FAILED),
        (found.broken, Status.LINE_SEARCH_FAILED | Detail.BROKEN),
        (found.edge, Status.LINE_SEARCH_FAILED | Detail.EDGE),
        (found.saturated, Status.STALLED | Detail.SATURATED),
        (found.cancelled, Status.STALLED | Detail.UNRESOLVED | Detail.RUNAWAY),
        (found.faded & ~found.resolved, Status.STALLED | Detail.RUNAWAY),
        (~found.resolved, Status.STALLED | Detail.UNRESOLVED),
        (found.drifting, Status.STALLED | Detail.RUNAWAY),
        (found.plateau, Status.STALLED | Detail.FLAT),
        (found.converged & sound & ~found.coarse, Status.CONVERGED | Detail.VERIFIED),
        ((found.converged | found.tolerable) & sound, Status.PRECISION_LIMIT | Detail.VERIFIED),
        (found.faded, Status.STALLED | Detail.RUNAWAY),
        default=Status.STALLED,
    )


class Probed(NamedTuple):
    """What the lines have shown so far."""

    lines: Array  # Those that are left.
    lower: Array
    move: Vector  # To that point, or else Newton's.
    tail: Array
    enclosed: Array  # f climbs on both sides of x, or a penalty ends there.
    check: Profile  # Of the last line, which is the check unless one before it has decided.
    evaluations: Array


def read(
    question: Question,
    base: BasePoint,
    curvature: Curvature,
    newton: Newton,
    probed: Probed,
    end: Vector,
    settings: Settings,
) -> tuple[Findings, Array]:
    """All findings, and the growth of x for the evidence. Newton's step has led to `end`."""
    evidence, tol, lanes, height = question.evidence, newton.tol, base.value.ndim, abs(base.value)
    jacobi, eps = curvature.jacobi, settings.value_eps
    peaks = [
        blockwise(lambda x, x0: where(x0 == 0, 0, x / x0), base.x, evidence.start),
        tuple(where(w < np.inf, w, 0) for w in jacobi),
        hessian.balanced(without_remnants(end, base, settings), jacobi),
    ]
    growth, softest, root = vectors.reduce(peaks=peaks, lane_axes=lanes)
    undetermined, sloped = newton.lines > probes.CHECK, question.point.grad_norm > 0

    # In a curved valley to infinity, x goes on growing after f has become level.
    stayed = evidence.judged_value - base.value <= 0.1 * height + tol.noise
    first_growth = where(stayed, evidence.growth, np.inf)
    # Or it grows until its square overflows, and the exact products with it.
    least = float(np.finfo(height.dtype).tiny) ** 0.5
    farthest = where(base.exact, np.inf, xp.full_like(height, 0.1 / least))
    drifting = growth > xp.clip(DRIFT * first_growth, FAR, farthest)
    faint = (root > 0) & (xp.maximum(root, xp.sqrt(height)) < least / min(eps**0.5, 1e-3))

    checked = ~(probed.lower | probed.tail)
    check = probes.read_check(probed.check, tol, eps)
    enclosed, edge = probed.enclosed | check.bowl, checked & check.edge
    rough = checked & ~edge & (check.jump > tol.noise + stopping.level(tol.fall, settings))
    rough |= (edge | ~enclosed) & (tol.noise > tol.fall)
    wrong, edge = checked & check.wrong_slope, edge & (undetermined | ~newton.converged)

    # An f that has fallen to 0 may be constant there.
    plateau = ((height > 0) | (base.fall == 0)) & (curvature.stiffness <= eps * height)
    plateau &= ~enclosed & (undetermined | (softest == 0))
    if base.active is not None:
        plateau &= vectors.max_norm(tuple(b.astype(height.dtype) for b in base.active), lanes) == 0
    if settings.constraints:
        plateau &= ~xp.some(question.point.aux.active)
    findings = Findings(
        converged=newton.converged & curvature.resolved,
        tolerable=newton.tolerable,
        resolved=vectors.TRUE & curvature.resolved,
        underflows=faint | (softest > 0.1 / least),
        coarse=(settings.x_eps**2 * curvature.stiffness > eps * tol.fall) & sloped,
        concave=curvature.concavity > hessian.MOST_DRIFT,
        lower=probed.lower,
        tail=probed.tail,
        plateau=plateau,
        contradicted=wrong | evidence.contradicted,
        edge=edge,
        broken=edge & check.finite_values,
        rough=rough,
        saturated=vectors.FALSE,
        cancelled=vectors.FALSE,
        progressing=newton.progressing & ~(wrong | rough & newton.level),
        drifting=drifting,
        faded=~enclosed & (height + curvature.stiffness <= stopping.level(base.fall, settings)),
    )
    return findings, where(newton.level, xp.minimum(growth, first_growth), np.inf)


def revives(change: Vector, base: BasePoint, curvature: Curvature, noise: Array) -> Array:
    """Whether this change of the gradient gives a slope to an idle variable or a null direction."""
    lanes, effects = noise.ndim, vectors.multiply(base.reach, change)
    idle = blockwise(lambda w, effect: where(w < np.inf, 0, effect), curvature.jacobi, effects)
    found = vectors.max_norm(idle, lanes) > noise
    if curvature.null is None:
        return found
    flat, felt = vectors.flatten(change, lanes), abs(vectors.flatten(effects, lanes)) > noise
    slopes, terms = xp.times(curvature.null, flat), xp.times(abs(curvature.null), abs(flat))
    seen = xp.times(abs(curvature.null), where(felt, abs(flat), 0))
    return found | xp.some((abs(slopes) > CANCELLED * terms) & (2 * seen > terms))


def name(base: BasePoint, curvature: Curvature, settings: Settings) -> tuple[Array, Array]:
    """Which variables f does not depend on, or else cannot tell apart: a `Detail` and their code.

    Of few variables the code has a bit for each. Of many, it counts from the end to the first.
    """
    lanes = base.value.ndim
    idle = boxes.without(
        base.active, tuple((w == np.inf).astype(w.dtype) for w in curvature.jacobi)
    )
    some_idle = vectors.max_norm(idle, lanes) > 0
    if not settings.in_order:
        return where(some_idle, np.int32(Detail.IDLE), 0), 0 * some_idle.astype(np.int32)
    marks = vectors.flatten(idle, lanes)
    n, index = len(marks), xp.iota(marks.shape, 0)
    if curvature.entangled is not None:
        marks = where(some_idle, marks, curvature.entangled.astype(marks.dtype))
    if n <= MOST_NAMED:
        code = vectors.dot((marks,), ((1 << index).astype(marks.dtype),), lanes)
    else:
        code = vectors.max_norm((marks * (n - index).astype(marks.dtype),), lanes)
    detail = where(some_idle, Detail.IDLE, where(code > 0, np.int32(Detail.ENTANGLED), 0))
    return detail, code.astype(np.int32)
