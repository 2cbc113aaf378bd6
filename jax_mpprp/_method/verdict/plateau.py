"""Long probes along a direction that is flat or concave, where short ones prove nothing.

One goes ahead and one behind. If only one of them climbs, the point is on a plateau, and bisection
towards its edge looks for a dip, and at how the slope dies out: a penalty that is switched off ends
as a power of the distance, while a limit that is never reached fades.

If f has stopped responding to every variable, two more probes change each by its own size. Around a
minimum of high order both climb. On a plateau they do not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import box as boxes
from .. import vectors
from ..box import Box
from ..compiler import once
from ..run import Settings
from ..vectors import Vector
from ..watch import value_noise
from . import probe as probes
from .probe import MARGIN, Bowl, Gauge, Probe, Site

# Bisections towards the edge of a plateau; and probes, each 4 times shorter, beside a saddle.
BISECTIONS = 7
# A side is flat if it climbs by less than this share of what the other does.
FLAT_SHARE = 1e-3
# A slope has faded if it is below this share of the steepest one, and yet not 0.
FADED_SHARE = 1e-4
# Over a smaller fall than this, a pole can pass for an exponential.
TAIL_FALL = 2
# If this share of the journey is flat, the run has leapt too far for its tail's shape to be seen.
LEAP_SHARE = 0.95
# f has stopped responding below this share of its fall, or eps. A minimum at 0 shows ZERO_SHARE².
DEAD_SHARE = 1e-9
# The powers at which a smooth penalty ends. A power of 1 may be a sharp tail seen from afar.
LEAST_POWER, MOST_POWER = 1.5, 4.5
# How far two probes may be from a shape, and still fit it.
MISFIT = 0.1
# A concave direction is as long as its probe suggests, which on a plateau is far too long. While it
# meets no slope, it shrinks by this factor.
FAR_OFF_SHRINKAGE = 32


class Plateau(NamedTuple):
    concave: Array  # The probes follow the bowl's concave direction...
    flat: Array  # ...or else its flat one, or else the journey.
    symmetric: Array  # It may be a symmetry.
    visible: Array  # The least change in f that counts.
    climbs: Array  # The least rise that does: errors in the direction leave it some curvature.
    probes: Array
    ahead: Array  # The rise at +1 times the direction.
    flat_rise: Array  # The lower of that and the rise at −1 times.
    flat_end: Array  # The bracket, in multiples of the direction.
    high_end: Array
    high_rise: Array
    high_slope: Array
    switched_off: Array  # The last two probes that climbed lie on a penalty's power...
    fading: Array  # ...or on an exponential.
    exponential: Array  # Some two, far enough apart to be sure, lie on one...
    straight: Array  # ...or on a line, as the far side of a logistic loss does.
    steepest: Array
    gentlest: Array  # Of the slopes that are not 0.
    lower: Array  # The last probe found a lower value...
    position: Array  # ...at this multiple of the direction. If not, the next one goes there.
    one_sided: Array
    dead: Array  # f has stopped responding.
    second: Array  # This is a second round, for a flat direction after a concave one...
    by_sizes: Array  # ...or for a dead f, which changes each variable by its own size.
    over: Array


def begin(bowl: Bowl, site: Site, gauge: Gauge, settings: Settings, second: Array) -> Plateau:
    # Where f dwindles to nothing, every direction may have curvature, and x still run away.
    dwindling = ~bowl.tolerable & _has_vanished(site, settings)
    concave, flat = once(bowl.has_concave & ~dwindling & ~second), bowl.has_flat & ~dwindling
    dead = _is_dead(bowl, site, gauge, settings) & settings.surveyed
    by_sizes = second & dead
    way = _direction(concave, flat, by_sizes, bowl, site, settings)
    slope = jnp.abs(vectors.dot(site.grad, way))
    visible = value_noise(site.height, settings) + MARGIN * probes.rounding_in_value(
        site, gauge, settings
    )
    astray = jnp.minimum(value_noise(bowl.cancelled, settings), probes.too_much(site))
    climbs = visible + jnp.where(dwindling, 0, astray)
    climbs = jnp.where(concave, jnp.minimum(climbs, MARGIN * visible), climbs)
    wanted = (concave | bowl.has_flat | dwindling | dead) & (vectors.max_norm(way) > 0)
    zero, no = jnp.zeros_like(slope), jnp.bool(False)
    # Beside a penalty that is switched off, a slope remains that is only the tolerance in x.
    gentlest = jnp.where(
        (slope > 0) & ~probes.at_zero(site, gauge.stiffness, settings), slope, jnp.inf
    )
    return Plateau(
        concave=concave,
        flat=flat,
        symmetric=bowl.symmetric & ~dwindling & ~by_sizes,
        visible=visible,
        climbs=climbs,
        probes=jnp.int32(0),
        ahead=zero,
        flat_rise=zero,
        flat_end=zero,
        high_end=zero,
        high_rise=zero,
        high_slope=zero,
        switched_off=no,
        fading=no,
        exponential=no,
        straight=no,
        steepest=zero,
        gentlest=gentlest,
        lower=no,
        position=zero + 1,
        one_sided=no,
        dead=dead,
        second=second,
        by_sizes=by_sizes,
        over=~wanted,
    )


def direction(plateau: Plateau, bowl: Bowl, site: Site, settings: Settings) -> Vector:
    """Made anew wherever it is read, so that it takes no memory."""
    return _direction(plateau.concave, plateau.flat, plateau.by_sizes, bowl, site, settings)


def absorb(plateau: Plateau, probe: Probe, site: Site, settings: Settings) -> Plateau:
    position, count = plateau.position, plateau.probes + 1
    rise = jnp.where(jnp.isnan(probe.rise), jnp.inf, probe.rise)
    slope = jnp.abs(vectors.dot(vectors.add(site.grad, 1, probe.y), probe.s) / position)
    climbs = plateau.climbs
    # An f that falls to next to nothing again, after all its fall so far, only dwindles.
    vanished = _has_vanished(site, settings)
    dwindles = vanished & (rise >= -2 * site.height)
    lower = (rise < -plateau.visible) & (rise > -jnp.inf) & (plateau.concave | ~dwindles)

    highest, lowest = jnp.maximum(rise, plateau.ahead), jnp.minimum(rise, plateau.ahead)
    # What is left of a dwindling f may be all rounding.
    allowed = jnp.where(vanished, FLAT_SHARE**3 * jnp.minimum(highest, site.fall), climbs)
    one_sided = (highest > climbs) & (
        lowest <= jnp.maximum(plateau.visible, jnp.minimum(allowed, FLAT_SHARE * highest))
    )
    one_sided = jnp.where(count == 2, one_sided, plateau.one_sided)
    one_sided, lower, high = map(once, (one_sided, lower, rise > climbs))
    bisecting = count > 2
    narrows = once(jnp.where(bisecting, high | ~one_sided, (count == 1) | (rise >= plateau.ahead)))
    shapes = _shape(plateau, rise, slope)
    on_power, on_tail, on_line = (bisecting & one_sided & fits for fits in shapes)
    # What errors in the direction cause on the flat side, a ray magnifies on its way to 0.
    clear = plateau.high_rise > jnp.maximum(TAIL_FALL * rise, MARGIN * plateau.flat_rise)
    finite = jnp.isfinite(slope) & jnp.isfinite(rise)
    plateau = plateau._replace(
        probes=count,
        ahead=jnp.where(count == 1, rise, plateau.ahead),
        flat_rise=jnp.where(count == 2, lowest, plateau.flat_rise),
        flat_end=jnp.where(bisecting & ~high & one_sided, position, plateau.flat_end),
        high_end=jnp.where(narrows, position, plateau.high_end),
        high_rise=jnp.where(narrows, rise, plateau.high_rise),
        high_slope=jnp.where(narrows, slope, plateau.high_slope),
        switched_off=jnp.where(narrows, on_power, plateau.switched_off),
        fading=jnp.where(narrows, on_tail, plateau.fading),
        exponential=plateau.exponential | on_tail & clear,
        straight=plateau.straight | on_line & high,
        steepest=jnp.where(finite & high, jnp.maximum(plateau.steepest, slope), plateau.steepest),
        gentlest=jnp.where(
            finite & (slope > 0), jnp.minimum(plateau.gentlest, slope), plateau.gentlest
        ),
        lower=lower,
        one_sided=one_sided,
        over=lower | (count >= jnp.where(one_sided | plateau.concave, 2 + BISECTIONS, 2)),
    )
    return plateau._replace(position=jnp.where(lower, position, _next_position(plateau)))


def runs_away(plateau: Plateau) -> Array:
    faded = (plateau.gentlest < FADED_SHARE * plateau.steepest) & ~plateau.switched_off
    # The edge is too near for the bisections, and a line that curves down has no minimum here.
    brink = plateau.concave & (plateau.flat_end == 0) & ~plateau.switched_off
    # An f that normalizes its variables is one-sided too: flat along a ray, until that passes 0.
    leapt = ~plateau.concave & (jnp.abs(plateau.flat_end) > LEAP_SHARE)
    ray = plateau.symmetric & ~(plateau.exponential | plateau.straight | leapt)
    tail = plateau.fading | (plateau.exponential & ~plateau.switched_off)
    return plateau.one_sided & ~plateau.lower & (faded | tail | brink) & ~ray


def wants_second(plateau: Plateau) -> Array:
    explained = plateau.lower | plateau.switched_off | runs_away(plateau)
    open_question = plateau.dead | plateau.concave & plateau.flat
    return plateau.over & open_question & ~(plateau.second | explained)


def shows_minimum(plateau: Plateau) -> Array:
    return (plateau.ahead > plateau.climbs) & ~plateau.one_sided | plateau.switched_off


def is_walled(plateau: Plateau, way: Vector, site: Site, box: Box) -> Array:
    """Whether the flat side ends at a bound, so that the limit is reached after all."""
    ahead = vectors.scale(-jnp.sign(plateau.high_end), way)
    shares = vectors.divide(ahead, site.sizes)
    unbounded = jax.tree.map(
        lambda v, low, high: jnp.isinf(jnp.where(v < 0, low, high)), ahead, *box
    )
    return vectors.max_norm(boxes.without(unbounded, shares)) > vectors.max_norm(shares) / 10


def _direction(
    concave: Array, flat: Array, by_sizes: Array, bowl: Bowl, site: Site, settings: Settings
) -> Vector:
    way = vectors.select(concave, bowl.concave, vectors.select(flat, bowl.flat, site.journey))
    return vectors.select(by_sizes, _own_sizes(site), way) if settings.surveyed else way


def _shape(plateau: Plateau, rise: Array, slope: Array) -> tuple[Array, Array, Array]:
    """Whether this probe and the high end fit a c·uᵖ that has ended by x, an exponential, a line.

    For the first, rise ÷ slope is u ÷ p. For the second it is constant.
    """
    far, near = plateau.high_rise / plateau.high_slope, rise / slope
    gap, fall = jnp.abs(plateau.high_end - plateau.position), jnp.log(plateau.high_rise / rise)
    power = gap / (far - near)
    off_power = jnp.abs(fall / jnp.log(far / near) - power)
    off_exponential = jnp.abs(fall * (far + near) / (2 * gap) - 1)
    off_line = jnp.abs(power - 1) + jnp.abs(slope / plateau.high_slope - 1)
    ended = power * near < (1 + MISFIT) * jnp.abs(plateau.position)
    return (
        (off_power < MISFIT) & ended & (power > LEAST_POWER) & (power < MOST_POWER),
        (off_exponential < MISFIT) & (jnp.abs(power) > 2 * MOST_POWER),
        off_line < 2 * MISFIT,
    )


def _is_dead(bowl: Bowl, site: Site, gauge: Gauge, settings: Settings) -> Array:
    """A run that starts at a minimum near 0 has no sizes to go by, but has curvature to show."""
    fell = site.fall > value_noise(site.height, settings)
    change = jnp.where(fell, jnp.minimum(site.height, site.fall), site.height)
    response = jnp.minimum(gauge.stiffness, bowl.response)  # Either may have met a wall.
    share = jnp.where(bowl.lapsed, settings.value_eps, min(DEAD_SHARE, settings.value_eps))
    return (fell | bowl.lapsed | bowl.has_concave) & (response < share * change)


def _own_sizes(site: Site) -> Vector:
    """Most of each variable that has moved, but not to 0. If there is none, the journey."""
    kept = jax.tree.map(
        lambda x, moved: jnp.where((moved != 0) & (jnp.abs(moved) < 10 * jnp.abs(x)), 0.9 * x, 0),
        site.x,
        site.moved,
    )
    return vectors.select(vectors.max_norm(kept) > 0, kept, site.journey)


def _has_vanished(site: Site, settings: Settings) -> Array:
    return site.height <= value_noise(site.fall, settings)


def _next_position(plateau: Plateau) -> Array:
    far_off = plateau.concave & (plateau.flat_end == 0) & (plateau.high_slope == 0)
    between = (plateau.flat_end + plateau.high_end) / jnp.where(far_off, FAR_OFF_SHRINKAGE, 2)
    inside = jnp.where(plateau.one_sided, between, -plateau.high_end / 4)
    return jnp.where(plateau.probes == 1, -1, inside)
