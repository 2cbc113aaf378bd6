"""H⁻¹ at a minimum, for standard errors: also beside bounds, and where H is singular.

With H = LDLᵀ, the rows z of L⁻¹ give H⁻¹ = Σ zzᵀ/d. Leaving out the null directions makes that a
generalized inverse, which is right for each variable that has no part in them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._backend import Array, control, xp
from .. import box as boxes
from .. import qr, vectors
from ..box import Box
from ..run import Covariance, Question, Task
from ..status import Detail
from ..vectors import Vector, where
from . import factor, hessian
from . import factor as factors
from .factor import Factor
from .hessian import BasePoint
from .krylov import LEAST_SIZE

# H is measured at most this often. Once is enough, unless a pivot is in doubt or products fail.
MOST_ROUNDS = 4

Found = tuple[Covariance, Array]
"""A generalized inverse, and the variables that the data leave open."""


class _Round(NamedTuple):
    x: Vector
    grad: Vector
    sizes: Vector
    exact: Array | bool
    count: Array  # pyright: ignore
    again: Array
    found: Found


def of_a_hessian(question: Question, blank: Covariance, wanted: Array, task: Task) -> Found:
    """For the `wanted` runs. Trailing axes may hold many."""
    point, box = question.point, task.box
    exact = wanted & (task.differentiate is not None)
    verified = question.status & Detail.VERIFIED > 0
    end = hessian.base_point(
        point, question.evidence.start, question.scale, point.value, exact, task
    )
    end = factors.sized(end, task.settings)._replace(active=box and boxes.touching(box, point.x))
    end = hessian.checked(end, task)

    def round_(old: _Round) -> _Round:
        guarded = task.only_where(lambda: (old.again, point.x))
        grad = control.cond_any(
            old.again & (old.count > 0), lambda _: guarded.evaluate(old.x)[1], old.grad
        )
        base = end._replace(
            x=old.x, grad=boxes.without(end.active, grad), sizes=old.sizes, exact=old.exact
        )
        return _read(factors.whole(base, guarded), base, old, verified, task)

    count = xp.full(wanted, wanted.shape, 0, np.int32)
    first = _Round(
        point.x, point.grad, end.sizes, end.exact, count, wanted, (blank, blank.deviations < 0)
    )
    return control.while_any(lambda state: state.again, round_, first).found


def from_roots(roots: Array, units: Array, known: Array) -> Covariance:
    """H⁻¹ = rootsᵀroots, for the variables x / `units`."""
    lengths = xp.sqrt(xp.combine(xp.full_like(units, 1), roots * roots))
    deviations = where(known, units * lengths, np.nan)
    root = roots * where(lengths > 0, 1 / lengths, 0)[None]
    none = (known & vectors.FALSE).astype(np.int32)
    return Covariance(deviations, root, known | vectors.TRUE, root, nullity=none)


def nullity(in_rank: Array, held: Vector | None, lanes: int) -> Array:
    """How many of the variables that no bound holds have no real pivot."""
    return vectors.count(~in_rank if held is None else ~(in_rank | vectors.flatten(held, lanes)))


def completed(found: Covariance, open_: Array, x: Vector, box: Box | None) -> Covariance:
    """With the correlation, and with no error for a variable on a bound."""
    deviations, lanes = where(open_, np.inf, found.deviations), found.measured.ndim
    if box is not None:
        active, lower, upper = (vectors.flatten(v, lanes) for v in (boxes.touching(box, x), *box))
        deviations = where(lower == upper, 0, where(active, np.nan, deviations))
    marks, ones = 0 * deviations, xp.diagonal(xp.full_like(deviations, 1))
    correlation = where(ones > 0, ones, xp.gram(found.root) + xp.outer(marks, marks))
    return found._replace(deviations=deviations, correlation=correlation)


def _read(factor: Factor, base: BasePoint, old: _Round, verified: Array, task: Task) -> _Round:
    """The covariance that this factorization gives, and where to measure if that is in doubt."""
    known = factors.rank(factor, base, old.again, task)
    lanes, factor, pivots = base.value.ndim, known.factor, known.factor.pivots
    # Where the verdict has found nothing lower, a concave direction is one that f hardly feels.
    concave = vectors.max_norm((where(known.in_rank & (pivots < 0), pivots, 0),), lanes) > 0
    known = known._replace(in_rank=known.in_rank & (pivots > 0))
    roots = where(known.in_rank, xp.rsqrt(pivots), 0)[:, None] * factor.directions
    open_ = factors.entangled(factor.directions, pivots, known.in_rank, known.doubt)
    finite = xp.isfinite(vectors.total(0 * pivots))
    sound = finite & (verified | ~concave) & ~known.blurred

    # Newton's step removes the gradient, and with it the doubt about a pivot above rounding.
    doubtful = ~known.in_rank & (
        abs(pivots) > hessian.curvature_noise(task.settings) * factor.lengths
    )
    steps = where(known.in_rank & finite, -known.slopes / pivots, 0)
    move = vectors.only_if(finite, *factors.combined(steps, factor, base))
    longer = _for_differences(factor, base, known.stiffness, finite)
    peaks = [(where(doubtful, pivots, 0),), (longer / vectors.flatten(base.sizes, lanes),)]
    doubt, growth = vectors.reduce(peaks=peaks, lane_axes=lanes)
    again = ((doubt > 0) | (growth > 10) | base.exact & ~finite) & (old.count < MOST_ROUNDS - 1)
    found = from_roots(roots, factors.units(base), sound)
    found = found._replace(nullity=nullity(known.in_rank, base.active, lanes)), open_ & sound
    x, sizes = boxes.walk(task.box, base.x, move), vectors.unflatten(longer, base.x)
    return _Round(x, base.grad, sizes, base.exact & finite, old.count + 1, again, found)


def _for_differences(factor: Factor, base: BasePoint, stiffness: Array, finite: Array) -> Array:
    """Sizes over which the gradient changes by more than its rounding, also where x is near 0."""
    sizes, height = vectors.flatten(base.sizes, finite.ndim), abs(base.value) + stiffness
    least = LEAST_SIZE * factors.units(base) * xp.sqrt(height / factor.diagonal)
    least = where(factor.diagonal > 0, least, 1)
    return where(finite & ~base.exact, xp.maximum(sizes, least), sizes)


def of_a_jacobian(question: Question, blank: Covariance, wanted: Array, task: Task) -> Found:
    """(JᵀJ)⁻¹ of the variables that are on no bound. It takes one evaluation."""
    assert task.linearize is not None
    x, lanes, settings = question.point.x, wanted.ndim, task.settings
    linear = task.linearize(x)[2]
    root = qr.triangular(linear.columns)
    if held := task.box and boxes.touching(task.box, x):
        root = where(vectors.flatten(held, lanes)[:, None], 0, root)
    eps = max(settings.x_eps, settings.value_eps)
    solved = qr.conjugate(root, xp.full_like(question.point.value, 0), eps)
    roots = solved.weights[:, None] * solved.directions
    open_ = factor.entangled(solved.directions, solved.pivots, solved.in_rank, solved.doubt)
    found = from_roots(roots, 1 / linear.units, wanted)
    found = found._replace(nullity=nullity(solved.in_rank, held, lanes))
    if linear.moments is None:
        return found, open_
    if settings.loss == "poisson":
        return found._replace(scatter=linear.moments[0]), open_
    free = vectors.total(solved.in_rank.astype(root.dtype))
    inflation, scatter = robust_correction(linear.moments, free)
    return found._replace(deviations=inflation * found.deviations, scatter=scatter), open_


def robust_correction(moments: Sequence[Array], free: Array) -> tuple[Array, Array]:
    """Huber's: a factor on the errors, and what stands for the sum of squares."""
    count, scatter, bend, bend_squared, weight = moments
    spread = xp.maximum(bend_squared * count / (bend * bend) - 1, 0)
    inflation = (1 + free / count * spread) * xp.sqrt(where(bend > 0, weight / bend, np.nan))
    return inflation, scatter * count / bend
