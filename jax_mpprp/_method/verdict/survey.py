"""The curvature in every direction, from one probe for each variable.

Each direction is made conjugate to those before it, so a gentle valley is probed along its floor,
where the steep walls cannot drown it. This is a Cholesky factorization by finite differences.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import vectors
from ..run import Settings
from ..vectors import Vector
from ..watch import value_noise
from . import probe as probes
from .probe import MARGIN, Bowl, Gauge, Probe, Site

# A probe that is too short to measure, or too long to be linear, is repeated this often at most.
RETRIES = 4
# A probe should move the gradient by this share of what the gauge did.
LEAST_RESPONSE = 0.03
# Along a curved valley, a probe longer than this share of x would meet the wall.
LONGEST = 1e-2
# The minimum must lie within this share of a probe. Across a kink it would seem to lie near half.
NEAR, TOLERABLY_NEAR = 0.03, 0.25


class Survey(NamedTuple):
    directions: Array  # One in each column. Those from `index` on are still to be probed.
    cancelled: Array  # The curvature that conjugation has taken from each.
    sizes: Array
    index: Array
    stretch: Array  # The length of the next probe, as a multiple of the usual one.
    retries: Array
    bowl: Bowl  # So far, in flat vectors.


def begin(site: Site, gauge: Gauge, settings: Settings, most_probes: Array) -> Survey:
    sizes = _flat_sizes(site.sizes, site.x)
    zeros, zero, no = jnp.zeros_like(sizes), jnp.zeros_like(site.unit), jnp.bool(False)
    inverse = vectors.outer(zeros, zeros) if settings.memory == "dense" else None
    journey = vectors.flatten(site.journey)
    bowl = Bowl(
        ~no, ~no, zero, (zeros,), (journey,), no, zero, zero, (zeros,), no, no, no, None, inverse
    )
    directions = jnp.where(jnp.eye(len(sizes), dtype=bool), sizes, 0)
    return Survey(directions, zeros, sizes, jnp.int32(0), zero + 1, jnp.int32(0), bowl)


def is_complete(survey: Survey, site: Site, settings: Settings) -> Array:
    return survey.index >= len(survey.sizes)


def next_move(survey: Survey, site: Site, settings: Settings) -> Vector:
    direction, factor = _direction(survey, settings)
    uphill = jnp.sum(vectors.flatten(site.grad) * direction) > 0
    return vectors.unflatten(jnp.where(uphill, -factor, factor) * direction, site.x)


def absorb(survey: Survey, probe: Probe, site: Site, gauge: Gauge, settings: Settings) -> Survey:
    s, y, g = (vectors.flatten(v) for v in (probe.s, probe.y, site.grad))
    eps, length = settings.x_eps, probes.reach(settings) * survey.stretch
    response = jnp.abs(vectors.flatten(gauge.response))
    pairs = [(g, s), (y, s), (jnp.abs(s), response), (jnp.abs(y), _flat_sizes(site.sizes, site.x))]
    slope, curvature, gauged, felt = vectors.measure([((u,), (v,)) for u, v in pairs])
    bend = jnp.abs(curvature)
    factor = _direction(survey, settings)[1]
    uncancelled = bend + factor * (factor * _entry(survey.cancelled, survey.index))

    # How much this slope would change if every variable changed by its own size.
    leverage = jnp.minimum(jnp.maximum(gauged, felt), jnp.sqrt(gauge.stiffness) * jnp.sqrt(bend))
    rounding = settings.value_eps * (jnp.abs(slope) + jnp.sqrt(site.height) * jnp.sqrt(bend))
    noise = MARGIN * (eps * leverage + settings.value_eps * jnp.abs(slope))
    resolved = bend > jnp.maximum(noise, MARGIN * eps * uncancelled)

    value_error = MARGIN * probes.rounding_in_value(site, gauge, settings)
    misfit = jnp.abs(probe.rise - slope - curvature / 2)
    too_long = ~(
        misfit <= (bend + jnp.abs(slope)) / 8 + value_error + value_noise(site.height, settings)
    )
    faint = LEAST_RESPONSE * probes.reach(settings) * gauged / uncancelled
    # Where conjugation has cancelled the curvature, the probe runs along a valley.
    unclear = jnp.where(
        uncancelled > 2 * bend, jnp.fmin(noise / bend, LONGEST / length), noise / bend
    )
    growth = jnp.where(uncancelled > 0, jnp.maximum(faint, unclear), jnp.inf)
    change = jnp.where(too_long, 1 / MARGIN, jnp.minimum(3 * growth, eps**-0.4))
    retry = jnp.where(too_long, length > MARGIN * eps, (growth > 1) & (survey.stretch >= 1))
    retried = survey._replace(stretch=survey.stretch * change, retries=survey.retries + 1)

    convex = resolved & (curvature > 0)
    inside = jnp.where(convex, jnp.abs(slope) / curvature * jnp.maximum(survey.stretch, 1), 1)
    balanced = convex & (jnp.abs(slope) <= probes.x_tolerance(settings) * leverage + 4 * rounding)
    own = jnp.minimum(length, 1)
    gain = jnp.where(convex, slope * (slope / curvature) / 2, jnp.abs(slope) / own)
    # A sum of squares has a slope of at most √(2f) times the root of its curvature.
    bound = (
        2 * jnp.sqrt(site.height) * jnp.sqrt(jnp.maximum(uncancelled, length**2 * gauge.stiffness))
    )
    nothing_left = probes.at_zero(site, gauge, settings) & (
        jnp.abs(slope) <= bound + length * probes.x_tolerance(settings) * gauge.stiffness
    )
    least = jnp.minimum(site.height, site.fall)
    passed = (
        (inside <= NEAR)
        | balanced
        | ~convex & (nothing_left | (gain <= probes.level(least, settings)))
    )
    allowed = jnp.where(
        convex, value_noise(site.height, settings), probes.level(site.height, settings)
    )
    tolerable = passed | (inside <= TOLERABLY_NEAR) | nothing_left | (gain <= allowed)
    resolved, convex, passed, tolerable = map(vectors.once, (resolved, convex, passed, tolerable))
    flat = ~resolved | (bend <= length**2 * value_noise(site.height, settings))

    kinked = too_long | (survey.stretch < 1) & (inside > TOLERABLY_NEAR)

    # Where the curvature is of no use, a step goes half as far as x is large, or nowhere.
    assumed = jnp.where(passed, length**2 * (gauge.stiffness + 1), 2 * jnp.abs(slope) * length)
    assumed = jnp.where(convex, curvature, jnp.maximum(assumed, bend))
    flat, too_long = vectors.once(flat), vectors.once(too_long)
    bowl, finite = survey.bowl, jnp.isfinite(curvature)
    s, y = vectors.select(finite, (s, y), (0, 0))
    sizes = jnp.where(
        (jnp.arange(len(s)) == survey.index) & ~flat,
        jnp.maximum(survey.sizes, jnp.abs(s) / probes.reach(settings)),
        survey.sizes,
    )
    couplings, _ = vectors.matrix_products(survey.directions, y, g)
    weights = jnp.where(resolved, couplings / curvature, 0)
    along = jnp.sum(bowl.flat[0] * y)
    part = jnp.where(flat, 0, along / curvature)
    concave = resolved & (curvature < 0) & ~bowl.has_concave
    inverse_root = jnp.where(assumed > 0, lax.rsqrt(assumed), 0)
    root = inverse_root * s / _flat_sizes(site.sizes, site.x)
    shares = jnp.square(s / (length * survey.sizes))
    drift = jnp.sum(shares * _flat_sizes(site.growth, site.x)) / jnp.sum(shares)
    soft = (bend <= probes.level(uncancelled, settings)) | (
        bend <= length**2 * probes.reach(settings) * site.height
    )
    bowl = bowl._replace(
        drift=jnp.fmax(bowl.drift, jnp.where(soft & ~nothing_left, drift, 0)),
        passed=bowl.passed & passed,
        tolerable=bowl.tolerable & tolerable,
        gain=bowl.gain + jnp.where(kinked, jnp.inf, jnp.where(convex, gain, 0)),
        newton=(bowl.newton[0] - jnp.where(finite, slope * inverse_root * inverse_root, 0) * s,),
        flat=(bowl.flat[0] - part * s,),
        has_flat=bowl.has_flat | flat,
        cancelled=bowl.cancelled + jnp.abs(part * along),
        responded=bowl.responded | (uncancelled > 0),
        inverse=None if bowl.inverse is None else bowl.inverse + vectors.outer(root, root),
    )
    advanced = Survey(
        directions=survey.directions,
        cancelled=survey.cancelled + jnp.abs(weights * couplings),
        sizes=sizes,
        index=survey.index + 1,
        stretch=jnp.ones_like(length),
        retries=jnp.int32(0),
        bowl=bowl,
    )
    retry = vectors.once(retry & (survey.retries < RETRIES))
    directions = survey.directions - vectors.outer(s, jnp.where(retry, 0, weights))
    survey = vectors.select(retry, retried, advanced)
    bowl = survey.bowl._replace(
        concave=vectors.select(
            concave, (s / jnp.minimum(length, probes.reach(settings)),), bowl.concave
        ),
        has_concave=bowl.has_concave | concave,
        edge=bowl.edge | ~finite & (survey.stretch <= 1),
    )
    return survey._replace(directions=directions, bowl=bowl)


def report(survey: Survey, site: Site, gauge: Gauge, settings: Settings) -> Bowl:
    bowl = survey.bowl
    newton, flat, concave = (
        vectors.unflatten(v[0], site.x) for v in (bowl.newton, bowl.flat, bowl.concave)
    )
    scale = vectors.magnitudes(site.sizes)
    return bowl._replace(newton=newton, flat=flat, concave=concave, scale=scale)


def _direction(survey: Survey, settings: Settings) -> tuple[Array, Array]:
    """The direction to probe, and the factor that makes it the right length."""
    direction = lax.dynamic_index_in_dim(survey.directions, survey.index, 1, keepdims=False)
    length = probes.reach(settings) * survey.stretch
    return direction, length / jnp.max(jnp.abs(direction) / survey.sizes)


def _entry(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, keepdims=False)


def _flat_sizes(sizes: Vector, x: Vector) -> Array:
    """Both parts of a complex variable have its size."""
    pairs = zip(sizes, x, strict=True)
    return vectors.flatten(tuple(lax.complex(a, a) if jnp.iscomplexobj(b) else a for a, b in pairs))
