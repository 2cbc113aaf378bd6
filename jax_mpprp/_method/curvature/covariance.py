"""H⁻¹ at a minimum, for standard errors: also beside bounds, and where H is singular.

With H = LDLᵀ, the rows z of L⁻¹ give H⁻¹ = Σ zzᵀ/d. Leaving out the null directions makes that a
generalized inverse, which is right for each variable that has no part in them.
"""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, control, xp
from .. import box as boxes
from .. import vectors
from ..run import Question, Spread, Task
from ..vectors import Vector, where
from . import factor as factors
from . import site as sites
from .factor import DAMPING, Factor
from .krylov import LEAST_SIZE
from .site import Site

# H is measured at most this often. Once is enough, unless a pivot is in doubt or products fail.
MOST_ROUNDS = 4
# A pivot above this share of the diagonal's curvature is never in doubt.
PLAIN_BEND = 1e-2


class _Round(NamedTuple):
    x: Vector
    grad: Vector
    sizes: Vector
    exact: Array | bool
    count: Array  # pyright: ignore
    again: Array
    spread: Spread


def spread(question: Question, blank: Spread, wanted: Array, task: Task) -> Spread:
    """For the `wanted` runs. Trailing axes may hold many."""
    point, box = question.point, task.box
    exact = wanted & (task.differentiate is not None)
    end = sites.make_site(point, question.evidence.start, None, point.value, exact, task)
    end = factors.sized(end, task.settings)._replace(held=box and boxes.touching(box, point.x))
    end = sites.checked(end, task)

    def round_(old: _Round) -> _Round:
        guarded = task.only_where(lambda: (old.again, point.x))
        grad = control.cond_any(
            old.again & (old.count > 0), lambda _: guarded.evaluate(old.x)[1], old.grad
        )
        site = end._replace(
            x=old.x, grad=boxes.without(end.held, grad), sizes=old.sizes, exact=old.exact
        )
        return _read(factors.undamped(site, guarded), site, old.count + 1, task)

    count = xp.full(wanted, wanted.shape, 0, np.int32)
    first = _Round(point.x, point.grad, end.sizes, end.exact, count, wanted, blank)
    found = control.while_any(lambda state: state.again, round_, first).spread
    if box is None:
        return found
    lanes = wanted.ndim
    held, lower, upper = (vectors.flatten(v, lanes) for v in (end.held or (), *box))
    deviations = where(held & wanted, np.nan, found.deviations)
    deviations = where((lower == upper) & wanted, 0, deviations)
    return found._replace(deviations=deviations, correlation=_marked(found.correlation, deviations))


def _read(factor: Factor, site: Site, count: Array, task: Task) -> _Round:
    """The spread that this factorization gives, and where to measure if that is in doubt."""
    lanes, eps = count.ndim, max(task.settings.x_eps, task.settings.value_eps)
    sizes, reach, grad = (vectors.flatten(v, lanes) for v in (site.sizes, site.reach, site.grad))
    z, pivots, lengths, grad = factor.directions, factor.pivots, factor.lengths, grad * sizes
    rounding = sites.MARGIN * where(site.exact, xp.full_like(site.value, eps), eps**0.75)

    # Beside the orbit of a symmetry, the remaining gradient gives it a curvature of about |g/x|.
    squares, peak = z * z, vectors.max_norm((factor.diagonal,), lanes)
    slopes = xp.times(squares, (grad / peak) ** 2)

    def drift(length: Array | float) -> Array:
        bends = xp.times(squares, (length * factor.diagonal / peak) ** 2)
        return where(bends > 0, DAMPING * xp.sqrt(slopes / bends), 0)

    doubt = lengths * xp.maximum(xp.minimum(drift(1.0), PLAIN_BEND), rounding)
    null = lengths * xp.maximum(xp.minimum(drift(reach / sizes), PLAIN_BEND), rounding)

    roots = where(pivots > null, xp.rsqrt(pivots), 0)[:, None] * z
    variances = xp.combine(xp.full_like(pivots, 1), roots * roots)
    # A variable is open if a null direction, however curved it may be, outweighs all the others.
    least = xp.maximum(null, np.finfo(z.dtype).tiny)
    hidden = xp.combine(where(pivots > null, 0, 1 / least), squares)
    deviations = where(hidden > variances, np.inf, sizes * xp.sqrt(variances))
    finite = xp.isfinite(vectors.dot((pivots,), (xp.full_like(pivots, 0),), lanes))
    concave = vectors.max_norm((where(pivots < -null, pivots, 0),), lanes) > 0
    deviations = where(finite & ~concave, deviations, np.nan)
    correlation = xp.gram(roots * where(variances > 0, xp.rsqrt(variances), 0)[None])

    # Newton's step removes the gradient, and the doubt with it.
    bends = abs(pivots)
    doubtful = where((bends > rounding * lengths) & (bends <= doubt), bends, 0)
    steps = where((pivots > doubt) & finite, -xp.times(z, grad) / pivots, 0)
    move = where(finite, sizes * xp.combine(steps, z), 0)
    x = boxes.project(task.box, vectors.add(site.x, 1.0, vectors.unflatten(move, site.x)))
    longer = _for_differences(factor, site, sizes, finite)
    short = vectors.max_norm((longer / sizes,), lanes) > 10
    again = (vectors.max_norm((doubtful,), lanes) > 0) | short | site.exact & ~finite
    again &= count < MOST_ROUNDS
    found = Spread(deviations, _marked(correlation, deviations), again | True)
    sizes = vectors.unflatten(longer, site.x)
    return _Round(x, site.grad, sizes, site.exact & finite, count, again, found)


def _for_differences(factor: Factor, site: Site, sizes: Array, finite: Array) -> Array:
    """Sizes over which the gradient changes by more than its rounding, also where x is near 0."""
    lanes = finite.ndim
    x = vectors.flatten(site.x, lanes) / sizes
    height = abs(site.value) + vectors.dot((x * x,), (factor.diagonal,), lanes)
    least = LEAST_SIZE * sizes * xp.sqrt(height / factor.diagonal)
    least = where(factor.diagonal > 0, least, 1)
    return where(finite & ~site.exact, xp.maximum(sizes, least), sizes)


def _marked(correlation: Array, deviations: Array) -> Array:
    """NaN for a variable whose deviation is not finite, and 1 on the diagonal."""
    marks = 0 * deviations
    ones = xp.diagonal(xp.full_like(deviations, 1))
    return where(ones > 0, ones, correlation + xp.outer(marks, marks))
