"""Few variables: the LDLᵀ factorization of H, by Gram–Schmidt in its inner product.

Each product is taken along a direction that is conjugate to the earlier ones. So a gentle valley
is measured along its floor, where the rounding of its steep walls cannot drown it: for a fit, that
is as accurate as a QR factorization of the Jacobian.
"""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, control, xp
from .. import box as boxes
from .. import vectors
from ..run import Settings, Task
from ..vectors import Vector, blockwise, where
from ..watch import value_noise
from . import site as sites
from .krylov import LEAST_SIZE
from .site import Curvature, Site

# A pivot's root, as a share of its length's, in roundings: below the first it is 0, and below the
# second it has too few digits to fit along.
NULL, BLURRED = 4, 100
# Beside the orbit of a symmetry, the remaining gradient gives it a curvature of some |g/x|.
DRIFT = 4
# A pivot is real if a move along it changes the slope as predicted, to within this factor.
AGREEMENT = 4
# That move is this many times as long as one on which a curved orbit would double the pivot, and
# should raise f by this share.
ORBIT, RISE = 10, 1e-2
# A direction is weak if a long move along it changes f by less than this many times f. It is tested
# over this share of that move at most.
WEAK, SHORT = 10, 1e-3
# A step is cut to the trust region only if its fall is still this many times the noise of f.
VISIBLE = 1e3
# A slope within its rounding is 0, unless it promises more than this share of f and its fall.
LOST = 1e-2
# Along a symmetry, the slope is at most this many times the error that is expected.
LEVEL_SLOPE = 4
# An f whose noise is over this share of it is too coarse to tell a symmetry from a valley.
COARSE = 1e-3
# A variable rests at 0 if its slope is at least this share of the one that it would have there.
AT_ZERO = 0.1


class Factor(NamedTuple):
    """In the variables x / `units`. Lanes, if any, are on the trailing axes."""

    directions: Array  # One in each row: the rows of L⁻¹.
    pivots: Array  # The curvature along each: D.
    diagonal: Array  # Of H, as the sum of the curvatures that each variable has a part in.
    lengths: Array  # The curvature that this diagonal alone would give each direction.
    count: Array  # The rows that are finished.  # pyright: ignore


class Rank(NamedTuple):
    """What is known of each direction."""

    factor: Factor  # With no curvature where that has proved to be rounding.
    grad: Array  # In these variables, and 0 where it is all rounding.
    slopes: Array
    rounding: Array  # Of the slope.
    doubt: Array  # Rounding, or a symmetry, could cause a pivot as large as this.
    real: Array  # The pivot is larger, or a move has confirmed it.
    blurred: Array  # Of the run: a real pivot is so near the null space that they cannot be parted.
    stiffness: Array
    evaluations: Array


def sized(site: Site, _: Settings) -> Site:
    sizes = tuple(where(size > 0, size, 1) for size in site.sizes)
    if site.scale is None:
        return sites.with_sizes(site, sizes)
    # A variable that starts and ends at 0 is too small for a difference to show anything.
    largest = vectors.max_norm(vectors.divide(site.x, site.scale), site.value.ndim)
    least = vectors.scale(where(site.exact, 0, LEAST_SIZE * largest), site.scale)

    def raised(size: Array, x: Array, way: Array, least: Array) -> Array:
        return where(x == way, xp.maximum(size, least), size)

    return sites.with_sizes(site, blockwise(raised, sizes, site.x, site.journey, least))


def units(site: Site) -> Array:
    """They only keep the numbers in the dtype's range."""
    return _flat(blockwise(xp.maximum, site.reach, site.scale or site.reach), site)


def begin(site: Site, *_: Array) -> Factor:
    ones = _flat(boxes.without(site.active, tuple(xp.full_like(b, 1) for b in site.sizes)), site)
    zeros = xp.full_like(ones, 0)
    return Factor(xp.diagonal(ones), zeros, zeros, zeros, vectors.NONE)


def is_complete(factor: Factor, products: Array) -> Array:
    return products >= len(factor.pivots)


def next_direction(factor: Factor, site: Site) -> Vector:
    return vectors.unflatten(units(site) * xp.row(factor.directions, factor.count), site.x)


def extend(factor: Factor, product: Vector, site: Site, task: Task) -> Factor:
    """Takes in H times the next direction, and makes the later ones conjugate to it."""
    j, lanes = factor.count, site.value.ndim
    z, y = xp.row(factor.directions, j), units(site) * vectors.flatten(product, lanes)
    couplings = xp.times(factor.directions, xp.stored(y))
    curvature, index = xp.row(couplings, j), xp.iota(z.shape, 0)
    later = where(index > j, couplings, 0)
    length, coupling = vectors.measure([((z * factor.diagonal,), (z,))], [(later,)], lanes)
    length += abs(curvature)
    # A pivot of 0 is raised, as in Gill and Murray's modified Cholesky.
    raised = xp.maximum(sites.curvature_noise(task.settings) * length, coupling)
    pivot = where(_exceeds(curvature, NULL, length, task.settings), curvature, raised)
    weights = where(later == 0, 0, later / pivot)
    return Factor(
        xp.add_outer(factor.directions, (-weights, z)),
        xp.with_row(factor.pivots, curvature, j),
        factor.diagonal + abs(where(index == j, 1, weights) * couplings),
        xp.with_row(factor.lengths, length, j),
        j + 1,
    )


def whole(site: Site, task: Task) -> Factor:
    def extended(factor: Factor) -> Factor:
        return extend(factor, sites.hvp(site, next_direction(factor, site), task), site, task)

    return xp.while_loop(lambda f: ~is_complete(f, f.count), extended, begin(site))


def rank(factor: Factor, site: Site, wanted: Array, task: Task) -> Rank:
    """Which pivots are real. If any is in doubt, one evaluation decides."""
    settings, lanes, unit = task.settings, site.value.ndim, units(site)
    z, pivots, lengths, bends = factor.directions, factor.pivots, factor.lengths, abs(factor.pivots)
    grad, roots = unit * vectors.flatten(site.grad, lanes), xp.sqrt(factor.diagonal)
    # The size and the slope of each direction's variables, with H balanced.
    x, g = roots * (vectors.flatten(site.x, lanes) / unit), where(roots > 0, grad / roots, 0)
    shares = (z * roots[None] * where(lengths > 0, xp.rsqrt(lengths), 0)[:, None]) ** 2
    sizes = roots * (_flat(site.sizes, site) / unit)
    size, radius, slope = (xp.sqrt(xp.times(shares, v * v)) for v in (x, sizes, g))
    if settings.constraints:  # They often hold x at 0, which is then no orbit's centre.
        radius = xp.maximum(radius, xp.sqrt(abs(site.value)))
    drift = where(slope > 0, xp.minimum(DRIFT * slope / radius, sites.MOST_DRIFT), 0)
    least, height = sites.curvature_noise(settings), abs(site.value)
    doubt = lengths * xp.maximum(drift, least)
    # Without any curvature, a slope is 0 if it changes f by a few roundings over x's size.
    felt = abs(grad) * (_flat(site.sizes, site) / unit) > least * height
    grad_felt = where(felt | (roots > 0), grad, 0)
    stiffness, slopes = vectors.dot((x,), (x,), lanes), xp.times(z, grad_felt)
    rounding = settings.value_eps * xp.sqrt(lengths) * xp.sqrt(height)
    rounding += settings.x_eps * xp.sqrt(bends) * size

    # The faintest pivot is tested, and vouches for the others. A blurred one comes last.
    nonzero, sharp = (_exceeds(pivots, count, lengths, settings) for count in (NULL, BLURRED))
    faint = bends <= 4 * BLURRED * settings.value_eps * lengths
    doubtful = nonzero & ((bends <= doubt) | faint)
    doubtful &= sharp | ~xp.some(doubtful & sharp)
    faintness = where(doubtful, lengths / bends, 0)
    tested = doubtful & (faintness == vectors.max_norm((faintness,), lanes))
    # The move is long enough to rise above rounding, and to leave a curved orbit.
    steps = xp.maximum(4 * sites.MARGIN * rounding / bends, ORBIT * size * xp.sqrt(bends) / lengths)
    steps = where(tested, xp.maximum(steps, xp.sqrt(RISE * height / bends)), 0)
    # Where f hardly feels a direction, its pivot may be the rounding of terms that cancel. A short
    # move uphill then changes the slope by far more than the pivot says, or not at all.
    reach = _flat(site.reach, site) / unit
    effect = xp.times(shares, (roots * reach) ** 2) * (bends / lengths)
    # A penalty has a kink at each limit, which the move would take for rounding.
    faintest = value_noise(height, settings) if settings.constraints else WEAK * height
    weak = nonzero & (effect <= faintest) & site.exact & ~xp.some(doubtful)
    short = xp.sqrt(xp.minimum(settings.value_eps / 4 * height, SHORT**2 * effect) / bends)
    short = xp.maximum(short, 4 * sites.MARGIN * rounding / bends)
    weak &= (pivots > 0) | (short * short * bends <= effect)  # A probe will try the others.
    steps = where(weak, where(slopes < 0, -short, short), steps)
    needed = wanted & xp.some(doubtful | weak)

    def confirm(_: Array) -> Array:
        move = combined(steps, factor, site)
        sign = boxes.roomier(task.box, site.x, move, xp.full_like(site.value, 1))
        x = boxes.project(task.box, vectors.add(site.x, sign, move))
        there = task.only_where(lambda: (needed, site.x)).evaluate(x)[1]
        change = unit * vectors.flatten(boxes.without(site.active, there), lanes) - grad
        return xp.times(z, change) / (sign * steps * pivots)

    ratios = control.cond_any(needed, confirm, xp.full_like(steps, 0))
    agrees = (ratios > 1 / AGREEMENT) & (ratios < AGREEMENT)
    confirmed, refuted = doubtful & xp.some(tested & agrees), weak & ~agrees & needed
    # If f cannot feel it at all, nor its slope, f does not depend on that variable.
    void = refuted & (xp.maximum(effect, slopes * slopes / bends) <= value_noise(height, settings))
    # A slope that rises far faster may be the foot of a penalty, which the probes can tell.
    steep = refuted & (ratios > AGREEMENT**4)
    real = nonzero & (bends > doubt) & ~void & ~steep | confirmed
    kept = vectors.only_if(~void, grad_felt, pivots, factor.diagonal, lengths)
    grad_felt, pivots, diagonal, lengths = kept
    z = where(void[None] & ~void[:, None], 0, z)
    factor, slopes = Factor(z, pivots, diagonal, lengths, factor.count), xp.times(z, grad_felt)
    unfelt = slopes * slopes <= SHORT * bends * value_noise(height, settings)
    slopes = where(steep & unfelt, 0, slopes)
    # Pivots that fade one by one, as those of powers do, end in rounding and not in a symmetry.
    fading = xp.some(confirmed & faint) & xp.some(~real & (lengths > 0))
    erratic = refuted & ~void & ~steep
    blurred, count = xp.some(confirmed & ~sharp | erratic) | fading, needed.astype(np.int32)
    return Rank(factor, grad_felt, slopes, rounding, doubt, real, blurred, stiffness, count)


def report(factor: Factor, site: Site, wanted: Array, task: Task) -> tuple[Curvature, Array]:
    """The curvature, and the evaluations that it took besides the products."""
    known, lanes, unit = rank(factor, site, wanted, task), site.value.ndim, units(site)
    factor, slopes, real, height = known.factor, known.slopes, known.real, abs(site.value)
    noise = sites.value_noise(site.value, known.stiffness, task.settings)
    # Without curvature, Polyak's step: no direction promises more than f has to give.
    x, way = (vectors.flatten(v, lanes) / unit for v in (site.x, site.journey))
    most = 4 * xp.maximum(height, vectors.max_norm((known.grad * x,), lanes))
    longest = where(most > 0, most / abs(slopes), np.inf)
    firm = xp.maximum(where(real, abs(factor.pivots), known.doubt), abs(slopes) / longest)
    steps = where(slopes == 0, 0, xp.clip(-slopes / firm, -longest, longest))
    slight = ~real | (-steps * slopes <= LOST * (height + site.fall))
    steps = where(slight & (abs(slopes) <= 2 * known.rounding), 0, steps)
    # A slope without a curvature is that of a valley which is too gentle for the dtype. Along a
    # symmetry there is only rounding, and what an error in the direction lets in.
    reduction = -vectors.dot((steps,), (slopes,), lanes) / 2
    error = task.settings.value_eps * xp.sqrt(factor.lengths) * xp.sqrt(height)
    error += xp.sqrt(known.doubt / factor.lengths) * xp.sqrt(known.doubt * reduction)
    error += where(height > 4 * noise, 0, known.rounding / 2)
    valley = ~real & (abs(slopes) > LEVEL_SLOPE * error)
    # An f that falls to 0 is all noise there, but has nothing to hide.
    coarse = (height - reduction > noise) & (noise > COARSE * height)
    doubtful = valley | coarse & ~real & (factor.lengths > 0)
    flat = ~(real | valley) & (-steps * slopes <= noise)
    steps = where(flat, 0, steps)
    # A trust region: no direction takes a variable beyond its reach.
    spans = factor.directions * (unit / _flat(site.reach, site))[None]
    spans = xp.sqrt(xp.times(spans * spans, xp.full_like(steps, 1)))
    excess = xp.maximum(abs(steps) * spans, 1)
    excess = where(-steps * slopes > VISIBLE * noise * excess, excess, 1)
    unseen = ~real | (abs(factor.pivots) * way * way <= noise)
    # The concave directions, each weighted by how plainly it is so, and pointing downhill.
    concavity = where(real & (factor.pivots < 0), factor.pivots / factor.lengths, 0)
    weights = where(concavity < 0, concavity / where(slopes > 0, spans, -spans), 0)
    jacobi = unit * xp.rsqrt(factor.diagonal)
    # A variable's scale is its size, or the move in it that would change f by as much as f.
    natural = xp.minimum(jacobi * xp.sqrt(height), height * unit / abs(known.grad))
    scale = xp.maximum(_flat(site.sizes, site), where(natural < np.inf, natural, 0))
    # A variable that rests at 0 has no reach, and would hide the way down from a saddle. One whose
    # effect has faded is as small for its scale, but its slope would vanish long before 0.
    at_zero = abs(known.grad) >= AT_ZERO * factor.diagonal * abs(x)
    own = _flat(site.reach, site)
    reach = where(at_zero & (own < scale / 1000), scale / 10, own)
    scale, reach = (vectors.magnitudes(vectors.unflatten(v, site.x)) for v in (scale, reach))

    def inverse() -> Array:
        # A flat direction gets the curvature of its variables, lest rounding drive the steps.
        assumed = where(flat, factor.lengths, firm * excess)
        roots = where(assumed > 0, xp.rsqrt(assumed), 0)[:, None] * factor.directions
        return xp.gram(roots * (unit / _flat(scale, site))[None])

    return Curvature(
        newton=combined(steps, factor, site),
        cautious=combined(steps / excess, factor, site),
        reduction=-vectors.dot((steps,), (slopes,), lanes) / 2,
        resolved=~(xp.some(doubtful) | known.blurred),
        flat=combined(where(unseen, way, 0), factor, site),
        concavity=vectors.max_norm((concavity,), lanes),
        concave=sites.lengthened(combined(weights, factor, site), site._replace(reach=reach)),
        jacobi=vectors.magnitudes(vectors.unflatten(jacobi, site.x)),
        stiffness=known.stiffness,
        doubt=known.doubt,
        entangled=entangled(factor.directions, factor.pivots, real, known.doubt),
        null=where(real[:, None], 0, factor.directions * unit[None]),
        scale=scale,
        inverse=inverse,
    ), known.evaluations


def entangled(directions: Array, pivots: Array, real: Array, doubt: Array) -> Array:
    """For each variable, whether the directions without a real pivot would outweigh the others."""
    bends = where(real, abs(pivots), xp.maximum(doubt, np.finfo(doubt.dtype).tiny))
    variances = (directions * xp.rsqrt(bends)[:, None]) ** 2
    return xp.combine(where(real, -1, xp.full_like(bends, 1)), variances) > 0


def combined(weights: Array, factor: Factor, site: Site) -> Vector:
    """Σ weightⱼ·directionⱼ, as a move."""
    return vectors.unflatten(units(site) * xp.combine(weights, factor.directions), site.x)


def _exceeds(pivots: Array, roundings: float, lengths: Array, settings: Settings) -> Array:
    eps = max(settings.x_eps, settings.value_eps)
    return abs(pivots) > min(roundings * eps, 0.1) ** 2 * lengths


def _flat(sizes: Vector, site: Site) -> Array:
    """Both parts of a complex variable have its size."""
    both = blockwise(lambda a, b: xp.complex(a, a) if np.iscomplexobj(b) else a, sizes, site.x)
    return vectors.flatten(both, site.value.ndim)
