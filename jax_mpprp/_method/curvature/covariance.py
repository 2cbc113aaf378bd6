"""H⁻¹ at a minimum, for standard errors: also beside bounds, and where H is singular.

With H = LDLᵀ, the rows z of L⁻¹ give H⁻¹ = Σ zzᵀ/d. Leaving out the null directions makes that a
generalized inverse, which is right for each variable that has no part in them.
"""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, control, xp
from .. import box as boxes
from .. import vectors
from ..box import Box
from ..run import Covariance, Question, Task
from ..status import Detail
from ..vectors import Vector, where
from . import factor as factors
from . import site as sites
from .factor import Factor
from .krylov import LEAST_SIZE
from .site import Site

# H is measured at most this often. Once is enough, unless a pivot is in doubt or products fail.
MOST_ROUNDS = 4
# The verdict's H serves if Newton's last step, and the doubt in each pivot, are below this share.
SAME = 1e-6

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


def measure(question: Question, blank: Covariance, wanted: Array, task: Task) -> Found:
    """For the `wanted` runs. Trailing axes may hold many."""
    point, box = question.point, task.box
    exact = wanted & (task.differentiate is not None)
    verified = question.status & Detail.VERIFIED > 0
    end = sites.make_site(point, question.evidence.start, question.scale, point.value, exact, task)
    end = factors.sized(end, task.settings)._replace(active=box and boxes.touching(box, point.x))
    end = sites.checked(end, task)

    def round_(old: _Round) -> _Round:
        guarded = task.only_where(lambda: (old.again, point.x))
        grad = control.cond_any(
            old.again & (old.count > 0), lambda _: guarded.evaluate(old.x)[1], old.grad
        )
        site = end._replace(
            x=old.x, grad=boxes.without(end.active, grad), sizes=old.sizes, exact=old.exact
        )
        return _read(factors.whole(site, guarded), site, old, verified, task)

    count = xp.full(wanted, wanted.shape, 0, np.int32)
    first = _Round(
        point.x, point.grad, end.sizes, end.exact, count, wanted, (blank, blank.deviations < 0)
    )
    return control.while_any(lambda state: state.again, round_, first).found


def reused(
    factor: Factor, doubt: Array, site: Site, distance: Array, x: Vector, task: Task
) -> Covariance:
    """From the verdict's factor, made a relative `distance` from x. It serves plain minima."""
    tolerance = max(SAME, 100 * sites.curvature_noise(task.settings))
    clear = doubt < tolerance * factor.pivots
    if task.box is not None:
        clear = clear & ~vectors.flatten(boxes.touching(task.box, x), distance.ndim)
    plain = site.exact & (distance <= tolerance) & ~xp.some(~clear)
    roots = xp.rsqrt(factor.pivots)[:, None] * factor.directions
    found = from_roots(roots, factors.units(site), plain)._replace(measured=plain)
    return completed(found, vectors.FALSE, x, None)


def from_roots(roots: Array, units: Array, known: Array) -> Covariance:
    """H⁻¹ = rootsᵀroots, for the variables x / `units`."""
    lengths = xp.sqrt(xp.combine(xp.full_like(units, 1), roots * roots))
    deviations = where(known, units * lengths, np.nan)
    root = roots * where(lengths > 0, 1 / lengths, 0)[None]
    none = (known & vectors.FALSE).astype(np.int32)
    return Covariance(deviations, root, known | vectors.TRUE, root, nullity=none)


def nullity(real: Array, held: Vector | None, lanes: int) -> Array:
    """How many of the variables that no bound holds have no real pivot."""
    null = (~real if held is None else ~(real | vectors.flatten(held, lanes))).astype(np.float32)
    return vectors.dot((null,), (null,), lanes).astype(np.int32)


def completed(found: Covariance, open_: Array, x: Vector, box: Box | None) -> Covariance:
    """With the correlation, and with no error for a variable on a bound."""
    deviations, lanes = where(open_, np.inf, found.deviations), found.measured.ndim
    if box is not None:
        active, lower, upper = (vectors.flatten(v, lanes) for v in (boxes.touching(box, x), *box))
        deviations = where(lower == upper, 0, where(active, np.nan, deviations))
    marks, ones = 0 * deviations, xp.diagonal(xp.full_like(deviations, 1))
    correlation = where(ones > 0, ones, xp.gram(found.root) + xp.outer(marks, marks))
    return found._replace(deviations=deviations, correlation=correlation)


def _read(factor: Factor, site: Site, old: _Round, verified: Array, task: Task) -> _Round:
    """The covariance that this factorization gives, and where to measure if that is in doubt."""
    known = factors.rank(factor, site, old.again, task)
    lanes, factor, pivots = site.value.ndim, known.factor, known.factor.pivots
    # Where the verdict has found nothing lower, a concave direction is one that f hardly feels.
    concave = vectors.max_norm((where(known.real & (pivots < 0), pivots, 0),), lanes) > 0
    known = known._replace(real=known.real & (pivots > 0))
    roots = where(known.real, xp.rsqrt(pivots), 0)[:, None] * factor.directions
    open_ = factors.entangled(factor.directions, pivots, known.real, known.doubt)
    finite = xp.isfinite(vectors.dot((pivots,), (xp.full_like(pivots, 0),), lanes))
    sound = finite & (verified | ~concave) & ~known.blurred

    # Newton's step removes the gradient, and with it the doubt about a pivot above rounding.
    doubtful = ~known.real & (abs(pivots) > sites.curvature_noise(task.settings) * factor.lengths)
    steps = where(known.real & finite, -known.slopes / pivots, 0)
    move = vectors.only_if(finite, *factors.combined(steps, factor, site))
    longer = _for_differences(factor, site, known.stiffness, finite)
    peaks = [(where(doubtful, pivots, 0),), (longer / vectors.flatten(site.sizes, lanes),)]
    doubt, growth = vectors.measure(peaks=peaks, lane_axes=lanes)
    again = ((doubt > 0) | (growth > 10) | site.exact & ~finite) & (old.count < MOST_ROUNDS - 1)
    found = from_roots(roots, factors.units(site), sound)
    found = found._replace(nullity=nullity(known.real, site.active, lanes)), open_ & sound
    x, sizes = boxes.walk(task.box, site.x, move), vectors.unflatten(longer, site.x)
    return _Round(x, site.grad, sizes, site.exact & finite, old.count + 1, again, found)


def _for_differences(factor: Factor, site: Site, stiffness: Array, finite: Array) -> Array:
    """Sizes over which the gradient changes by more than its rounding, also where x is near 0."""
    sizes, height = vectors.flatten(site.sizes, finite.ndim), abs(site.value) + stiffness
    least = LEAST_SIZE * factors.units(site) * xp.sqrt(height / factor.diagonal)
    least = where(factor.diagonal > 0, least, 1)
    return where(finite & ~site.exact, xp.maximum(sizes, least), sizes)
