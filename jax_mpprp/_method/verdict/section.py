"""What one probe of the survey shows of the line that it lies on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..compiler import once
from ..run import Settings
from ..watch import value_noise
from . import probe as probes
from .probe import MARGIN, VISIBLE_FALL, Gauge, Site

# A probe should move the gradient by this share of what the gauge did.
LEAST_RESPONSE = 0.03
# Along a curved valley, a probe longer than this share of x would meet the wall.
LONGEST = 1e-2
# The minimum must lie within this share of a probe. Across a kink it would seem to lie near half.
NEAR, TOLERABLY_NEAR = 0.03, 0.25
# The terms of f may be as large as its curvature over all of x, and this many roundings off.
CANCELLED_ROUNDINGS = 8
# One sample of the noise may happen to be small.
NOISE_PER_MISFIT = 4
# A line runs along a valley if conjugation has cut its curvature by this factor.
CANCELLATION = 100


class Earlier(NamedTuple):
    """What the earlier probes of a line have shown."""

    most_bend: Array  # The most curvature at the usual length that they allow.
    overshot: Array  # One of them was too long...
    jumped: Array  # ...and f changed grossly, by far more than the slopes at its ends explain.
    curvature: Array  # That of the last...
    misfit: Array  # ...and how far its rise was off, if it had the usual length. Else 0.

    @classmethod
    def none(cls, zero: Array) -> "Earlier":
        return cls(zero + jnp.inf, jnp.bool(False), jnp.bool(False), zero, zero)


class Section(NamedTuple):
    """The line through a probe s, with s as its unit of length."""

    stretch: Array  # The length of s, as a multiple of the usual one.
    earlier: Earlier
    seen_noise: Array  # The noise in f that probes have shown, on any line.
    rise: Array
    slope: Array  # gᵀs
    curvature: Array  # yᵀs
    uncancelled: Array  # What the curvature would be without conjugation.
    gauged: Array  # How much the slope changes with all of x, by the gauge...
    felt: Array  # ...and by this probe.


class Finding(NamedTuple):
    resize: Array  # The factor on the probe's length that would measure it better, or 1.
    earlier: Earlier  # For the next probe of this line.
    noise: Array  # The noise in f, if this probe reveals it. The line then starts over. Else 0.
    resolved: Array  # The curvature stands out from its rounding errors.
    response: Array  # The curvature over a move as large as x, before conjugation.
    contradicts: Array  # f has another slope than the gradient says.
    passed: Array
    tolerable: Array
    flat: Array  # Even a move as large as x would show no curvature in f, or no gain.
    tail: Array  # It is flat, and yet the minimum seems to lie well ahead.
    valley: Array  # Curvatures cancel along it, as they do in a symmetry.
    soft: Array  # It would show very little curvature, or that of a bend in a valley that goes on.
    flushed: Array  # The gradient is exactly 0, and sets in at once.
    steep: Array  # Without its curvature, the line would lower f visibly.
    gain: Array  # How far f could fall. Infinite at a kink, where that is not known.
    assumed: Array  # The curvature to take a Newton step with.


class _Curvature(NamedTuple):
    """How well a probe has measured the curvature."""

    resolved: Array  # It stands out from its rounding errors...
    convex: Array  # ...and is positive.
    noise: Array  # Those errors.
    leverage: Array  # Rounding x moves the slope by eps times this.
    misfit: Array  # How far the rise is from that of a parabola.
    cancellation: Array  # What rounding may have added to the rise.
    too_long: Array  # The line is no parabola over this length.
    most_bend: Array


class _Minimum(NamedTuple):
    """What a probe says of the minimum along its line."""

    passed: Array
    tolerable: Array
    distance: Array  # As a share of the probe, or 1 if that is not known.
    gain: Array
    no_lower: Array  # Wherever it seems to lie, f would not show it.
    at_zero: Array


def judge(line: Section, site: Site, gauge: Gauge, settings: Settings) -> Finding:
    length, long = probes.reach(settings) * line.stretch, line.stretch > 1
    slope, bend = jnp.abs(line.slope), jnp.abs(line.curvature)
    curvature = _measure(line, site, gauge, settings)
    minimum = _locate(line, curvature, site, gauge, settings)
    revealed, contradicts = _explain_misfit(line, curvature.misfit, site, gauge, settings)

    distant = minimum.distance > TOLERABLY_NEAR
    kinked = curvature.too_long | (line.stretch < 1) & distant
    explained = probes.too_much(site) + curvature.cancellation + MARGIN * (bend + slope)
    jumped = line.earlier.jumped | ~long & (curvature.misfit > explained)
    # A narrow bowl is smooth to a shorter probe. A dip in gross noise never is.
    rough = jumped & kinked
    gentle = bend <= length**2 * probes.reach(settings) * site.height
    # Errors of conjugation alone can leave this much.
    residual = bend <= probes.level(line.uncancelled, settings)
    soft, valley = gentle | residual, line.uncancelled > CANCELLATION * bend
    invisible = bend <= length**2 * value_noise(site.height, settings)
    # Far out on a tail, the minimum seems to lie well ahead, and yet no lower.
    on_tail = soft & minimum.no_lower & distant
    # Further out, a factor of the gradient underflows, while f still has its slope.
    sudden = (jnp.abs(line.rise - bend) < bend / 8) | long & (line.earlier.curvature == 0)
    # Where the curvature is of no use, a step goes nowhere, or half as far as x is large.
    assumed = jnp.where(minimum.passed, length**2 * (gauge.stiffness + 1), 2 * slope * length)
    return Finding(
        resize=_resize(line, curvature.noise, curvature.too_long, settings),
        earlier=Earlier(
            curvature.most_bend,
            line.earlier.overshot | curvature.too_long,
            jumped,
            line.curvature,
            jnp.where(line.stretch == 1, curvature.misfit, 0),
        ),
        noise=revealed,
        contradicts=contradicts,
        resolved=curvature.resolved,
        response=jnp.where(curvature.resolved | ~long, line.uncancelled / length**2, 0),
        passed=minimum.passed & ~rough,
        tolerable=minimum.tolerable & ~rough,
        flat=once(~curvature.resolved | invisible | on_tail | residual),
        tail=on_tail,
        valley=valley,
        soft=(soft | valley & distant) & ~minimum.at_zero,
        steep=slope / length > probes.too_much(site),
        flushed=(slope == 0) & sudden,
        gain=jnp.where(kinked, jnp.inf, jnp.where(curvature.convex, minimum.gain, 0)),
        assumed=jnp.where(curvature.convex, bend, jnp.maximum(assumed, bend)),
    )


def _measure(line: Section, site: Site, gauge: Gauge, settings: Settings) -> _Curvature:
    eps, long = settings.x_eps, line.stretch > 1
    slope, bend = jnp.abs(line.slope), jnp.abs(line.curvature)
    coupled = jnp.sqrt(gauge.stiffness) * jnp.sqrt(bend)
    leverage = jnp.minimum(jnp.maximum(line.gauged, line.felt), coupled)
    noise = MARGIN * (eps * leverage + settings.value_eps * slope)
    misfit = jnp.abs(line.rise - line.slope - line.curvature / 2)
    cancellation = MARGIN * probes.rounding_in_value(site, gauge, settings)
    # A lengthened probe may have met a wall, whose curvature would excuse any slope. So it is
    # allowed for rounding only where f is nothing else.
    residue = jnp.where(probes.at_zero(site, gauge.stiffness, settings), MARGIN * site.height, 0)
    rounding = jnp.where(long, jnp.minimum(residue, cancellation), cancellation)
    error = value_noise(site.height, settings) + line.seen_noise + rounding
    walled = long & (bend > 4 * line.earlier.most_bend * line.stretch**2)
    too_long = once(~(misfit <= (bend + slope) / 8 + error) | walled)
    most_bend = jnp.where(bend > 0, (bend + noise) / line.stretch**2, jnp.inf)
    most_bend = jnp.minimum(line.earlier.most_bend, most_bend)
    stands_out = bend > jnp.maximum(noise, MARGIN * eps * line.uncancelled)
    resolved = once(stands_out & ~(long & too_long))
    convex = once(resolved & (line.curvature > 0))
    return _Curvature(resolved, convex, noise, leverage, misfit, cancellation, too_long, most_bend)


def _locate(
    line: Section, curvature: _Curvature, site: Site, gauge: Gauge, settings: Settings
) -> _Minimum:
    """Either the minimum lies inside the probe, or the slope is no more than the tolerance in the
    other variables causes, or the line is level, or f is 0 and can fall no more."""
    tolerance, noise_in_f = probes.x_tolerance(settings), value_noise(site.height, settings)
    length, convex = probes.reach(settings) * line.stretch, curvature.convex
    slope, bend = jnp.abs(line.slope), jnp.abs(line.curvature)
    distance = jnp.where(convex, slope / bend * jnp.maximum(line.stretch, 1), 1)
    rounding = 4 * settings.value_eps * jnp.sqrt(site.height) * jnp.sqrt(bend)
    balanced = convex & (slope <= tolerance * curvature.leverage + rounding)
    gain = jnp.where(convex, slope * (slope / bend) / 2, slope / jnp.minimum(length, 1))
    # But a smooth slope that steepens leads off a plateau, even where f cannot show it yet.
    moved = jnp.maximum(line.gauged, line.felt)
    sloping = slope > jnp.maximum(8 * bend, MARGIN * tolerance * moved)
    slides = curvature.resolved & ~convex & sloping
    level = ~slides & (gain <= probes.level(jnp.minimum(site.height, site.fall), settings))

    # A sum of squares has a slope of at most √(2f) times the root of its curvature.
    stiff = jnp.maximum(line.uncancelled, length**2 * gauge.stiffness)
    most = 2 * jnp.sqrt(site.height) * jnp.sqrt(stiff) + length * tolerance * gauge.stiffness
    # The gauge too may have met a wall, so the line must bear it out.
    stiffness = jnp.minimum(gauge.stiffness, 1e4 * line.uncancelled / length**2)
    at_zero = once(probes.at_zero(site, stiffness, settings) & (slope <= most))

    # None of that counts if the probe itself has lowered f, as the slope promised.
    visible = VISIBLE_FALL * site.fall + noise_in_f + curvature.cancellation
    falls = (-line.rise > visible) & (curvature.misfit < slope / 8)
    passed = once(~falls & ((distance <= NEAR) | balanced | ~convex & (at_zero | level)))
    drowned = jnp.maximum(probes.level(site.height, settings), line.seen_noise / MARGIN**2)
    unseen = ~slides & (gain <= jnp.where(convex, noise_in_f, drowned))
    tolerable = passed | (distance <= TOLERABLY_NEAR) | at_zero & ~falls | unseen
    return _Minimum(passed, tolerable, distance, gain, unseen | balanced, at_zero)


def _explain_misfit(
    line: Section, misfit: Array, site: Site, gauge: Gauge, settings: Settings
) -> tuple[Array, Array]:
    """The noise in f that made the last probe look too long, or 0; and whether the gradient did.

    At a wall or a kink, a shorter probe finds another curvature. If it finds the same, a small
    misfit was the rounding of terms that cancel, and one that shrinks with the probe a wrong slope.
    """
    last = line.earlier
    change = jnp.abs(line.curvature / line.stretch**2 - last.curvature)
    linear = (line.stretch < 1) & (last.misfit > 0) & (change < last.curvature / 8)
    worst = jnp.maximum(misfit, last.misfit)
    small = worst <= CANCELLED_ROUNDINGS * settings.value_eps * gauge.stiffness
    shrinks = (jnp.abs(misfit / line.stretch - last.misfit) < last.misfit / 8) & (line.rise != 0)
    matters = ~small & (last.misfit > probes.reach(settings) * probes.level(site.fall, settings))
    # Where the terms cancel to 0 at x = 0, only the fall shows how large they are.
    small |= jnp.maximum(worst, site.height) <= CANCELLED_ROUNDINGS * settings.value_eps * site.fall
    return jnp.where(linear & small, NOISE_PER_MISFIT * worst, 0), linear & shrinks & matters


def _resize(line: Section, noise: Array, too_long: Array, settings: Settings) -> Array:
    reach, bend = probes.reach(settings), jnp.abs(line.curvature)
    length = reach * line.stretch
    faint = LEAST_RESPONSE * reach * line.gauged / line.uncancelled
    # Where conjugation has cancelled the curvature, the probe runs along a valley.
    in_valley = line.uncancelled > 2 * bend
    unclear = jnp.fmin(noise / bend, jnp.where(in_valley, LONGEST / length, jnp.inf))
    growth = jnp.where(line.uncancelled > 0, jnp.maximum(faint, unclear), jnp.inf)
    longer = jnp.minimum(3 * growth, settings.x_eps**-0.4)
    shorter = jnp.where(length > MARGIN * settings.x_eps, 1 / MARGIN, 1)
    return jnp.where(too_long, shorter, jnp.where((growth > 1) & ~line.earlier.overshot, longer, 1))
