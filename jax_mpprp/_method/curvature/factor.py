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
from ..stopping import value_noise
from ..vectors import Vector, blockwise, where
from . import hessian
from .hessian import BasePoint, Curvature
from .krylov import LEAST_SIZE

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
    in_rank: Array  # The pivot is larger, or a move has confirmed it.
    blurred: Array  # Of the run: a real pivot is so near the null space that they cannot be parted.
    stiffness: Array
    evaluations: Array


def sized(base: BasePoint, _: Settings) -> BasePoint:
    sizes = tuple(where(size > 0, size, 1) for size in base.sizes)
    if base.scale is None:
        return hessian.with_sizes(base, sizes)
    # A variable that starts and ends at 0 is too small for a difference to show anything.
    largest = vectors.max_norm(vectors.divide(base.x, base.scale), base.value.ndim)
    least = vectors.scale(where(base.exact, 0, LEAST_SIZE * largest), base.scale)

    def raised(size: Array, x: Array, way: Array, least: Array) -> Array:
        return where(x == way, xp.maximum(size, least), size)

    return hessian.with_sizes(base, blockwise(raised, sizes, base.x, base.journey, least))


def units(base: BasePoint) -> Array:
    """They only keep the numbers in the dtype's range."""
    return _flat(blockwise(xp.maximum, base.reach, base.scale or base.reach), base)


def begin(base: BasePoint, *_: Array) -> Factor:
    ones = _flat(boxes.without(base.active, tuple(xp.full_like(b, 1) for b in base.sizes)), base)
    zeros = xp.full_like(ones, 0)
    return Factor(xp.diagonal(ones), zeros, zeros, zeros, vectors.ZERO)


def is_complete(factor: Factor, products: Array) -> Array:
    return products >= len(factor.pivots)


def next_direction(factor: Factor, base: BasePoint) -> Vector:
    return vectors.unflatten(units(base) * xp.row(factor.directions, factor.count), base.x)


def extend(factor: Factor, product: Vector, base: BasePoint, task: Task) -> Factor:
    """Takes in H times the next direction, and makes the later ones conjugate to it."""
    j, lanes = factor.count, base.value.ndim
    z, y = xp.row(factor.directions, j), units(base) * vectors.flatten(product, lanes)
    couplings = xp.times(factor.directions, y)
    curvature, index = xp.row(couplings, j), xp.iota(z.shape, 0)
    later = where(index > j, couplings, 0)
    length, coupling = vectors.reduce([((z * factor.diagonal,), (z,))], [(later,)], lanes)
    length += abs(curvature)
    # A pivot of 0 is raised, as in Gill and Murray's modified Cholesky.
    raised = xp.maximum(hessian.curvature_noise(task.settings) * length, coupling)
    pivot = where(_exceeds(curvature, NULL, length, task.settings), curvature, raised)
    weights = where(later == 0, 0, later / pivot)
    return Factor(
        xp.add_outer(factor.directions, (-weights, z)),
        xp.with_row(factor.pivots, curvature, j),
        factor.diagonal + abs(where(index == j, 1, weights) * couplings),
        xp.with_row(factor.lengths, length, j),
        j + 1,
    )


def whole(base: BasePoint, task: Task) -> Factor:
    def extended(factor: Factor) -> Factor:
        return extend(factor, hessian.hvp(base, next_direction(factor, base), task), base, task)

    return xp.while_loop(lambda f: ~is_complete(f, f.count), extended, begin(base))


class _Balanced(NamedTuple):
    """What each direction's variables come to, where H has a unit diagonal."""

    size: Array
    radius: Array  # The same, where a variable near 0 has a size too.
    slope: Array
    effect: Array  # What a long move along it changes f by.


def rank(factor: Factor, base: BasePoint, wanted: Array, task: Task) -> Rank:
    """Which pivots are real. If any is in doubt, one evaluation decides."""
    settings, unit, height = task.settings, units(base), abs(base.value)
    pivots, lengths, bends = factor.pivots, factor.lengths, abs(factor.pivots)
    grad, least = unit * vectors.flatten(base.grad, height.ndim), hessian.curvature_noise(settings)
    own, stiffness = _balance(factor, grad, base, settings)
    drift = where(own.slope > 0, xp.minimum(DRIFT * own.slope / own.radius, hessian.MOST_DRIFT), 0)
    doubt = lengths * xp.maximum(drift, least)
    # Without any curvature, a slope is 0 if it changes f by a few roundings over x's size.
    felt = (abs(grad) * (_flat(base.sizes, base) / unit) > least * height) | (factor.diagonal > 0)
    grad = where(felt, grad, 0)
    slopes = xp.times(factor.directions, grad)
    rounding = settings.value_eps * xp.sqrt(lengths) * xp.sqrt(height)
    rounding += settings.x_eps * xp.sqrt(bends) * own.size

    # The faintest pivot is tested, and vouches for the others. A blurred one comes last.
    nonzero, sharp = (_exceeds(pivots, count, lengths, settings) for count in (NULL, BLURRED))
    faint = bends <= 4 * BLURRED * settings.value_eps * lengths
    doubtful = nonzero & ((bends <= doubt) | faint)
    doubtful &= sharp | ~xp.some(doubtful & sharp)
    faintness = where(doubtful, lengths / bends, 0)
    tested = doubtful & (faintness == vectors.max_norm((faintness,), height.ndim))
    visible = 4 * hessian.MARGIN * rounding / bends
    weak, short = _weak(factor, own.effect, visible, base, settings)
    weak &= nonzero & ~xp.some(doubtful)
    # That move is long enough to rise above rounding, and to leave a curved orbit.
    long = xp.maximum(visible, ORBIT * own.size * xp.sqrt(bends) / lengths)
    steps = where(tested, xp.maximum(long, xp.sqrt(RISE * height / bends)), 0)
    steps = where(weak, where(slopes < 0, -short, short), steps)
    needed = wanted & xp.some(doubtful | weak)
    ratios = _response(factor, steps, base, needed, task)

    agrees, noise = (ratios > 1 / AGREEMENT) & (ratios < AGREEMENT), value_noise(height, settings)
    confirmed, refuted = doubtful & xp.some(tested & agrees), weak & ~agrees & needed
    # If f cannot feel it at all, nor its slope, f does not depend on that variable.
    void = refuted & (xp.maximum(own.effect, slopes * slopes / bends) <= noise)
    # Any other may be the foot of a penalty, which the probes can tell; unless its slope falls.
    erratic = refuted & ~void & ~(ratios > -AGREEMENT)
    open_ = refuted & ~erratic
    in_rank = nonzero & (bends > doubt) & ~open_ | confirmed
    grad, *kept = vectors.only_if(~void, grad, pivots, factor.diagonal, lengths)
    factor = Factor(where(void[None] & ~void[:, None], 0, factor.directions), *kept, factor.count)  # pyright: ignore
    slopes = xp.times(factor.directions, grad)
    slopes = where(open_ & (slopes * slopes <= SHORT * bends * noise), 0, slopes)
    # Pivots that fade one by one, as those of powers do, end in rounding and not in a symmetry.
    fading = xp.some(confirmed & faint) & xp.some(~in_rank & (factor.lengths > 0))
    blurred = xp.some(confirmed & ~sharp | erratic) | fading
    count = needed.astype(np.int32)
    return Rank(factor, grad, slopes, rounding, doubt, in_rank, blurred, stiffness, count)


def _balance(
    factor: Factor, grad: Array, base: BasePoint, settings: Settings
) -> tuple[_Balanced, Array]:
    """And Σ Hᵢᵢxᵢ²."""
    unit, roots, lengths = units(base), xp.sqrt(factor.diagonal), factor.lengths
    shares = factor.directions * roots[None] * where(lengths > 0, xp.rsqrt(lengths), 0)[:, None]
    x, g = vectors.flatten(base.x, base.value.ndim), where(roots > 0, grad / roots, 0)
    x, sizes, reach = (
        roots * (v / unit) for v in (x, _flat(base.sizes, base), _flat(base.reach, base))
    )
    size, radius, slope, effect = (xp.times(shares * shares, v * v) for v in (x, sizes, g, reach))
    if settings.constraints:  # They often hold x at 0, which is then no orbit's centre.
        radius = xp.maximum(radius, abs(base.value))
    own = _Balanced(*map(xp.sqrt, (size, radius, slope)), effect * (abs(factor.pivots) / lengths))  # pyright: ignore
    return own, vectors.squared(x)


def _weak(
    factor: Factor, effect: Array, visible: Array, base: BasePoint, settings: Settings
) -> tuple[Array, Array]:
    """The directions that f hardly feels, and the short move that tests each.

    Such a pivot may be the rounding of terms that cancel. The slope then changes by far more than
    it says, or not at all.
    """
    height, bends = abs(base.value), abs(factor.pivots)
    # A penalty has a kink at each limit, which the move would take for rounding.
    faintest = value_noise(height, settings) if settings.constraints else WEAK * height
    short = xp.sqrt(xp.minimum(settings.value_eps / 4 * height, SHORT**2 * effect) / bends)
    short = xp.maximum(short, visible)
    testable = (factor.pivots > 0) | (short * short * bends <= effect)  # A probe tries the others.
    return (effect <= faintest) & base.exact & testable, short


def _response(factor: Factor, steps: Array, base: BasePoint, needed: Array, task: Task) -> Array:
    """How much each slope changes over these steps, as a share of what its pivot predicts."""

    def evaluate(_: Array) -> Array:
        move = combined(steps, factor, base)
        sign = boxes.feasible_side(task.box, base.x, move, xp.full_like(base.value, 1))
        x = boxes.project(task.box, vectors.add(base.x, sign, move))
        there = boxes.without(base.active, task.only_where(lambda: (needed, base.x)).evaluate(x)[1])
        change = units(base) * vectors.flatten(vectors.subtract(there, base.grad), sign.ndim)
        return xp.times(factor.directions, change) / (sign * steps * factor.pivots)

    return control.cond_any(needed, evaluate, xp.full_like(steps, 0))


def report(factor: Factor, base: BasePoint, wanted: Array, task: Task) -> tuple[Curvature, Array]:
    """The curvature, and the evaluations that it took besides the products."""
    known, lanes, unit = rank(factor, base, wanted, task), base.value.ndim, units(base)
    factor, slopes, in_rank = known.factor, known.slopes, known.in_rank
    noise = hessian.value_noise(base.value, known.stiffness, task.settings)
    steps, firm = _newton_steps(known, base)
    valley, resolved = _valleys(known, steps, noise, base, task.settings)
    flat = ~(in_rank | valley) & (-steps * slopes <= noise)
    steps = where(flat, 0, steps)

    # A trust region: no direction takes a variable beyond its reach.
    spans = factor.directions * (unit / _flat(base.reach, base))[None]
    spans = xp.sqrt(xp.times(spans * spans, xp.full_like(steps, 1)))
    excess = xp.maximum(abs(steps) * spans, 1)
    excess = where(-steps * slopes > VISIBLE * noise * excess, excess, 1)

    way = vectors.flatten(base.journey, lanes) / unit
    unseen = ~in_rank | (abs(factor.pivots) * way * way <= noise)
    # The concave directions, each weighted by how plainly it is so, and pointing downhill.
    concavity = where(in_rank & (factor.pivots < 0), factor.pivots / factor.lengths, 0)
    weights = where(concavity < 0, concavity / where(slopes > 0, spans, -spans), 0)
    jacobi, scale, reach = _scales(known, base)

    def inverse() -> Array:
        # A flat direction gets the curvature of its variables, lest rounding drive the steps.
        assumed = where(flat, factor.lengths, firm * excess)
        roots = where(assumed > 0, xp.rsqrt(assumed), 0)[:, None] * factor.directions
        return xp.gram(roots * (unit / _flat(scale, base))[None])

    return Curvature(
        newton=combined(steps, factor, base),
        cautious=combined(steps / excess, factor, base),
        reduction=-vectors.dot((steps,), (slopes,), lanes) / 2,
        resolved=resolved,
        flat=combined(where(unseen, way, 0), factor, base),
        concavity=vectors.max_norm((concavity,), lanes),
        concave=hessian.lengthened(combined(weights, factor, base), base._replace(reach=reach)),
        jacobi=jacobi,
        stiffness=known.stiffness,
        entangled=entangled(factor.directions, factor.pivots, in_rank, known.doubt),
        null=where(in_rank[:, None], 0, factor.directions * unit[None]),
        scale=scale,
        inverse=inverse,
    ), known.evaluations


def _newton_steps(known: Rank, base: BasePoint) -> tuple[Array, Array]:
    """−slope/|pivot| along each direction, and the curvature that this has assumed.

    Without a pivot it is Polyak's step: no direction promises more than f has to give.
    """
    slopes, in_rank, height, lanes = known.slopes, known.in_rank, abs(base.value), base.value.ndim
    x = vectors.flatten(base.x, lanes) / units(base)
    most = 4 * xp.maximum(height, vectors.max_norm((known.grad * x,), lanes))
    longest = where(most > 0, most / abs(slopes), np.inf)
    firm = xp.maximum(where(in_rank, abs(known.factor.pivots), known.doubt), abs(slopes) / longest)
    steps = where(slopes == 0, 0, xp.clip(-slopes / firm, -longest, longest))
    slight = ~in_rank | (-steps * slopes <= LOST * (height + base.fall))
    return where(slight & (abs(slopes) <= 2 * known.rounding), 0, steps), firm


def _valleys(
    known: Rank, steps: Array, noise: Array, base: BasePoint, settings: Settings
) -> tuple[Array, Array]:
    """The directions with a slope and no curvature, and whether the dtype resolves all.

    Those are valleys too gentle for it. Along a symmetry there is only rounding, and what an error
    in the direction lets in.
    """
    lengths, height = known.factor.lengths, abs(base.value)
    reduction = -vectors.dot((steps,), (known.slopes,), height.ndim) / 2
    error = settings.value_eps * xp.sqrt(lengths) * xp.sqrt(height)
    error += xp.sqrt(known.doubt / lengths) * xp.sqrt(known.doubt * reduction)
    error += where(height > 4 * noise, 0, known.rounding / 2)
    valley = ~known.in_rank & (abs(known.slopes) > LEVEL_SLOPE * error)
    # An f that falls to 0 is all noise there, but has nothing to hide.
    coarse = (height - reduction > noise) & (noise > COARSE * height)
    return valley, ~(xp.some(valley | coarse & ~known.in_rank & (lengths > 0)) | known.blurred)


def _scales(known: Rank, base: BasePoint) -> list[Vector]:
    """For each variable: 1/√Hᵢᵢ, a scale to go on in, and how far a probe may move it."""
    unit, height, diagonal = units(base), abs(base.value), known.factor.diagonal
    jacobi, x = unit * xp.rsqrt(diagonal), vectors.flatten(base.x, height.ndim) / unit
    # A variable's scale is its size, or the move in it that would change f by as much as f.
    natural = xp.minimum(jacobi * xp.sqrt(height), height * unit / abs(known.grad))
    scale = xp.maximum(_flat(base.sizes, base), where(natural < np.inf, natural, 0))
    # A variable that rests at 0 has no reach, and would hide the way down from a saddle. One whose
    # effect has faded is as small for its scale, but its slope would vanish long before 0.
    at_zero, own = abs(known.grad) >= AT_ZERO * diagonal * abs(x), _flat(base.reach, base)
    reach = where(at_zero & (own < scale / 1000), scale / 10, own)
    return [vectors.magnitudes(vectors.unflatten(v, base.x)) for v in (jacobi, scale, reach)]


def entangled(directions: Array, pivots: Array, in_rank: Array, doubt: Array) -> Array:
    """For each variable, whether the directions without a real pivot would outweigh the others."""
    bends = where(in_rank, abs(pivots), xp.maximum(doubt, np.finfo(doubt.dtype).tiny))
    variances = (directions * xp.rsqrt(bends)[:, None]) ** 2
    return xp.combine(where(in_rank, -1, xp.full_like(bends, 1)), variances) > 0


def combined(weights: Array, factor: Factor, base: BasePoint) -> Vector:
    """Σ weightⱼ·directionⱼ, as a move."""
    return vectors.unflatten(units(base) * xp.combine(weights, factor.directions), base.x)


def _exceeds(pivots: Array, roundings: float, lengths: Array, settings: Settings) -> Array:
    eps = max(settings.x_eps, settings.value_eps)
    return abs(pivots) > min(roundings * eps, 0.1) ** 2 * lengths


def _flat(sizes: Vector, base: BasePoint) -> Array:
    """Both parts of a complex variable have its size."""
    both = blockwise(lambda a, b: xp.complex(a, a) if np.iscomplexobj(b) else a, sizes, base.x)
    return vectors.flatten(both, base.value.ndim)
