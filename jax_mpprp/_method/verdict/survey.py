"""The curvature in every direction, from one probe for each variable.

Each direction is made conjugate to those before it, so a gentle valley is probed along its floor,
where the steep walls cannot drown it. This is a Cholesky factorization by finite differences.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import box as boxes
from .. import vectors
from ..compiler import once
from ..run import Settings
from ..vectors import Vector
from ..watch import value_noise
from . import probe as probes
from . import section
from .probe import VAST_GROWTH, Bowl, Gauge, Probe, Site
from .section import Earlier, Finding, Section

# A probe that is too short to measure, or too long to be linear, is repeated this often at most.
RETRIES = 4
# So is one that owes this share of its curvature to the earlier directions.
ASKEW = 0.5
# A variable that has grown vastly marks a direction even with this share of it.
LEAST_SHARE = 1e-4
# A bowl has its bottom within this share of the journey. On a tail the bottom seems further ahead.
CENTRED = 1e-3


class Survey(NamedTuple):
    directions: Array  # One in each column. Those from `column` on are still to be probed.
    cancelled: Array  # The curvature that conjugation has taken from each.
    sizes: Array
    column: Array
    stretch: Array  # The length of the next probe, as a multiple of the usual one.
    earlier: Earlier
    retries: Array
    bowl: Bowl  # So far, in flat vectors.


def fill_in(sizes: Vector, scale: Vector | None) -> Vector:
    return tuple(map(probes.or_one, sizes))


def begin(site: Site, gauge: Gauge, settings: Settings, most_probes: Array) -> Survey:
    sizes = _flat_sizes(site.sizes, site.x)
    zeros, zero, no = jnp.zeros_like(sizes), jnp.zeros_like(site.unit), jnp.bool(False)
    bowl = Bowl(
        passed=~no,
        tolerable=~no,
        gain=zero,
        newton=(zeros,),
        flat=(zeros,),
        has_flat=no,
        symmetric=no,
        cancelled=zero,
        drift=zero,
        concave=(zeros,),
        has_concave=no,
        response=zero,
        lapsed=no,
        edge=no,
        noise=zero,
        contradicted=no,
        scale=None,
        inverse=vectors.outer(zeros, zeros),
    )
    return Survey(
        directions=jnp.where(jnp.eye(len(sizes), dtype=bool), sizes, 0),
        cancelled=zeros,
        sizes=sizes,
        column=jnp.int32(0),
        stretch=zero + 1,
        earlier=Earlier.none(zero),
        retries=jnp.int32(0),
        bowl=bowl,
    )


def is_complete(survey: Survey, site: Site, settings: Settings) -> Array:
    return survey.column >= len(survey.sizes)


def next_move(survey: Survey, site: Site, settings: Settings) -> Vector:
    """Downhill, unless only the other way stays inside the bounds."""
    direction, factor = _direction(survey, settings)
    uphill = jnp.sum(vectors.flatten(site.grad) * direction) > 0
    move = vectors.unflatten(jnp.where(uphill, -factor, factor) * direction, site.x)
    if site.box is None:
        return move
    back = vectors.scale(-1, move)
    pressures = [
        boxes.pressure(site.box, site.x, boxes.without(site.held, v)) for v in (move, back)
    ]
    forth_pressure, back_pressure = vectors.measure(peaks=pressures)
    return vectors.select(forth_pressure > jnp.maximum(back_pressure, 1), back, move)


def absorb(survey: Survey, probe: Probe, site: Site, gauge: Gauge, settings: Settings) -> Survey:
    """Repeats the probe at a better length, or takes it in and goes on to the next direction."""
    s, y, g = (vectors.flatten(v) for v in (probe.s, probe.y, site.grad))
    response = jnp.abs(vectors.flatten(gauge.response))
    pairs = [(g, s), (y, s), (jnp.abs(s), response), (jnp.abs(y), _flat_sizes(site.sizes, site.x))]
    slope, curvature, *leverages = vectors.measure([((u,), (v,)) for u, v in pairs])
    factor = _direction(survey, settings)[1]
    uncancelled = jnp.abs(curvature) + factor * (factor * _entry(survey.cancelled, survey.column))
    earlier = survey.stretch, survey.earlier, survey.bowl.noise
    line = Section(*earlier, probe.rise, slope, curvature, uncancelled, *leverages)
    found = section.judge(line, site, gauge, settings)
    held = site.held is not None and _entry(vectors.flatten(site.held), survey.column)
    steep = found.steep & (_entry(_flat_sizes(probes.travelled(site), site.x), survey.column) > 0)
    correction, borrowed = _correction(survey, y, curvature, site)
    askew = once(steep & found.resolved & borrowed)
    anew = askew | (found.noise > 0)
    retry = (anew | (found.resize != 1)) & (survey.retries < RETRIES) & jnp.logical_not(held)
    retry, finite = once(retry), jnp.isfinite(curvature)
    s, y = vectors.only_if(finite, s, y)

    couplings = vectors.matrix_product(survey.directions, y)
    open_ended = found.flat & (found.valley | ~_closes(survey, s, line, found, site, settings))
    # Rounding noise divided by next to no curvature would turn every later direction into this one.
    noise = settings.x_eps * vectors.matrix_product(jnp.abs(survey.directions), response)
    drowned = open_ended & ~found.valley & (found.tail | (abs(couplings) < probes.MARGIN * noise))
    weights = jnp.where(found.resolved & ~retry & ~drowned, couplings / curvature, 0)
    # A variable that needed a longer probe is larger than it looked.
    grown = (jnp.arange(len(s)) == survey.column) & ~found.flat & ~retry
    # Only a curvature of the line's own can excuse a steep slope.
    excused = ~(askew | steep & ~found.resolved)
    found = found._replace(passed=found.passed & excused, tolerable=found.tolerable & excused)
    measured = _with_line(survey, s, line, found, held, site)
    flatter = _with_flat_part(measured, survey, s, weights, line, site)
    measured = vectors.select(open_ended, flatter, measured)
    concave = found.resolved & (curvature < 0) & ~survey.bowl.has_concave
    whole_size = probes.LONG_SHARE * s / (probes.reach(settings) * jnp.minimum(survey.stretch, 1))
    bowl = vectors.select(retry, survey.bowl, measured)._replace(
        concave=vectors.select(concave, (whole_size,), survey.bowl.concave),
        has_concave=survey.bowl.has_concave | concave,
        edge=survey.bowl.edge | ~finite & (survey.stretch <= 1),
        noise=jnp.maximum(survey.bowl.noise, found.noise),
        contradicted=survey.bowl.contradicted | found.contradicts,
    )
    resized = once(retry & ~anew)
    directions = survey.directions - vectors.outer(s, weights)
    redirected = (jnp.arange(len(s)) == survey.column) & askew & retry
    return Survey(
        directions=jnp.where(redirected, ((s - correction) / factor)[:, None], directions),
        cancelled=survey.cancelled + jnp.abs(weights * couplings),
        sizes=jnp.maximum(survey.sizes, jnp.where(grown, jnp.abs(s) / probes.reach(settings), 0)),
        column=jnp.where(retry, survey.column, survey.column + 1),
        stretch=jnp.where(resized, survey.stretch * found.resize, 1),
        earlier=vectors.select(resized, found.earlier, Earlier.none(jnp.zeros_like(slope))),
        retries=jnp.where(retry, survey.retries + 1, 0),
        bowl=bowl,
    )


def _correction(survey: Survey, y: Array, curvature: Array, site: Site) -> tuple[Array, Array]:
    """The part of a probe along the earlier directions, and whether it lends the curvature.

    There should be none. But between walls that narrow, conjugation goes by the wrong amounts.
    """
    assert survey.bowl.inverse is not None
    sizes, y = _flat_sizes(site.sizes, site.x), jnp.where(jnp.isfinite(y), y, 0)
    part = sizes * vectors.matrix_product(survey.bowl.inverse, sizes * y)
    return part, jnp.sum(part * y) > ASKEW * jnp.abs(curvature)


def _own_journey(survey: Survey, s: Array, site: Site) -> Array:
    """The way that this line's variable has come, as a multiple of the probe."""
    way, own = (_entry(v, survey.column) for v in (vectors.flatten(site.journey), s))
    return jnp.where(own != 0, way / own, 0)


def _closes(
    survey: Survey, s: Array, line: Section, found: Finding, site: Site, settings: Settings
) -> Array:
    """A variable that ends near 0 is flat over its own size, but a bowl over the way it came."""
    way = jnp.abs(_own_journey(survey, s, site))
    visible = len(s) * way * (way * line.curvature) > value_noise(site.height, settings)
    return found.resolved & visible & _is_centred(survey, s, line, site)


def _is_centred(survey: Survey, s: Array, line: Section, site: Site) -> Array:
    return jnp.abs(line.slope) < CENTRED * jnp.abs(_own_journey(survey, s, site)) * line.curvature


def _with_flat_part(
    bowl: Bowl, survey: Survey, s: Array, weights: Array, line: Section, site: Site
) -> Bowl:
    """The journey is a sum of the conjugate directions. This adds the line's term to the flat ones.

    Taking the other terms from the journey would leave their errors, which climb on both sides.
    """
    journey = vectors.flatten(site.journey) / _flat_sizes(site.sizes, site.x)
    later = jnp.where(jnp.arange(len(s)) > survey.column, weights * journey, 0)
    part = _own_journey(survey, s, site) + jnp.sum(later)
    # A short probe is rounded to the grid of x, and would point a long one astray.
    direction = _column(survey)
    unrounded = direction * (_entry(s, survey.column) / _entry(direction, survey.column))
    term, curvature = vectors.only_if(part != 0, part * unrounded, part * (part * line.uncancelled))
    return bowl._replace(flat=(bowl.flat[0] + term,), cancelled=bowl.cancelled + curvature)


def _with_line(
    survey: Survey,
    s: Array,
    line: Section,
    found: Finding,
    held: Array | bool,
    site: Site,
) -> Bowl:
    """The bowl with one more of its conjugate directions."""
    bowl, sizes = survey.bowl, _flat_sizes(site.sizes, site.x)
    assert bowl.inverse is not None
    inverse_root = jnp.where(found.assumed > 0, lax.rsqrt(found.assumed), 0)
    newton = jnp.where(inverse_root > 0, line.slope * inverse_root * inverse_root, 0)
    # A held variable may come free, and must then have a place in the metric.
    root = jnp.where(held, 1e-2 * (jnp.arange(len(s)) == survey.column), inverse_root * s / sizes)
    shares = jnp.square(s / (line.stretch * survey.sizes))
    shares, growth = shares / jnp.sum(shares), _flat_sizes(site.growth, site.x)
    vast = (shares > LEAST_SHARE) & (growth > VAST_GROWTH)
    drift = jnp.maximum(jnp.sum(shares * growth), jnp.max(jnp.where(vast, growth, 0)))
    moved = _entry(vectors.flatten(site.moved), survey.column) != 0
    on_tail = found.tail & ~_is_centred(survey, s, line, site)
    return bowl._replace(
        passed=bowl.passed & (found.passed | held),
        tolerable=bowl.tolerable & (found.tolerable | held),
        gain=bowl.gain + found.gain,
        newton=(bowl.newton[0] - newton * s,),
        has_flat=bowl.has_flat | found.flat & jnp.logical_not(held),
        symmetric=bowl.symmetric | found.flat & jnp.logical_not(held) & found.valley,
        drift=jnp.fmax(bowl.drift, jnp.where(found.soft | found.flushed & vast.any(), drift, 0)),
        response=jnp.fmax(bowl.response, found.response),
        lapsed=bowl.lapsed | moved & (on_tail | ~(found.resolved & (line.curvature > 0))),
        inverse=bowl.inverse + vectors.outer(root, root),
    )


def report(survey: Survey, site: Site, gauge: Gauge, settings: Settings) -> Bowl:
    bowl = survey.bowl
    newton, flat, concave = (
        vectors.unflatten(v[0], site.x) for v in (bowl.newton, bowl.flat, bowl.concave)
    )
    scale = vectors.magnitudes(site.sizes)
    return bowl._replace(newton=newton, flat=flat, concave=concave, scale=scale)


def _direction(survey: Survey, settings: Settings) -> tuple[Array, Array]:
    """The direction to probe, and the factor that makes it the right length."""
    direction, length = _column(survey), probes.reach(settings) * survey.stretch
    return direction, length / jnp.max(jnp.abs(direction) / survey.sizes)


def _column(survey: Survey) -> Array:
    return lax.dynamic_index_in_dim(survey.directions, survey.column, 1, keepdims=False)


def _entry(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, keepdims=False)


def _flat_sizes(sizes: Vector, x: Vector) -> Array:
    """Both parts of a complex variable have its size."""
    pairs = zip(sizes, x, strict=True)
    return vectors.flatten(tuple(lax.complex(a, a) if jnp.iscomplexobj(b) else a for a, b in pairs))
