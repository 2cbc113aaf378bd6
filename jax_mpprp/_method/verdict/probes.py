"""Values of f along the lines on which the Hessian proves nothing.

One probe goes ahead and one behind. If f is level ahead and climbs behind, bisection finds the foot
of that wall. If f should fall at first but climbs, bisection looks for the dip.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backend import Array, control, xp
from ..vectors import where

# The lines, as bits in the order of probing. The last is a short check on f's values.
CONCAVE, NEWTON, FLAT, CHECK = 1, 2, 4, 8
# Probes on one line at most.
MOST_PROBES = 18
# A rise counts as a wall at this many times the least fall that counts.
WALL = 40
# rise·curvature/slope² is (p − 1)/p on a penalty c·uᵖ, which ends. It is 1 on an exponential tail,
# and more beside a pole.
LEAST_SHAPE, MOST_SHAPE, POLE_SHAPE = 0.3, 0.8, 1.2
# A wall beyond this share of the way back lies where the run began.
AT_START = 0.98


class Tolerances(NamedTuple):
    """The changes in f that probes are compared with."""

    noise: Array
    reduction: Array  # By Newton's step.
    rest: Array  # What a tail may have left to give.
    fall: Array  # Since the start, or |f| if that is more.
    error: float  # The share of a wall that errors in a line's direction can cause.
    wall: float  # The share of a wall at which its foot is looked for.


class Probe(NamedTuple):
    """At t times the line's direction. The slope is per unit of t."""

    t: Array
    rise: Array
    slope: Array


class Profile(NamedTuple):
    """f along one line."""

    count: Array  # pyright: ignore
    slope: Array  # At x.
    ahead: Probe
    behind: Probe
    low: Probe  # The ends of the bracket, once there is one.
    high: Probe
    lower: Array  # The last probe was clearly below x.
    last: Array  # Its t...
    following: Array  # ...and that of the next, or 0.


class Check(NamedTuple):
    """What the two short probes say of f's values."""

    bowl: Array  # The slopes show one, though rounding may hide it.
    jump: Array  # The change in f that no slope explains.
    wrong_slope: Array
    edge: Array  # One probe is not finite...
    finite_values: Array  # ...but only in its gradient.


def blank(like: Array, count: Array) -> Profile:
    zero, one = (xp.full_like(like, value) for value in (0, 1))
    origin = Probe(zero, zero, zero)
    return Profile(
        xp.full_like(count, 0), zero, origin, origin, origin, origin, count < 0, zero, one
    )


def follow(
    line: Array, evaluate: Callable[[Array, Array], tuple[Array, ...]], most: Array, tol: Tolerances
) -> Profile:
    """`evaluate(t, going)` gives the rise at t, and the slopes at x and there."""

    def going(profile: Profile) -> Array:
        return (profile.following != 0) & (profile.count < most)

    def extended(old: Profile) -> Profile:
        t, first, second = old.following, old.count == 0, old.count == 1
        rise, slope, end_slope = evaluate(t, going(old))
        finite = xp.isfinite(rise + end_slope)
        # An infinite rise has the slope NaN if only the gradient was not finite.
        slopes = where(finite | xp.isfinite(rise), end_slope / t, 0)
        new = Probe(t, where(finite, rise, np.inf), slopes)
        ahead, behind = xp.select(first, new, old.ahead), xp.select(second, new, old.behind)
        climbs = new.rise > where(t < 0, _wall(behind, tol), tol.noise)
        opening = xp.select(_is_one_sided(ahead, behind, tol), behind, ahead)
        high = xp.select(second, opening, xp.select(climbs, new, old.high))
        low = xp.select(first | second | climbs, old.low, new)
        profile = Profile(
            old.count + 1, slope / t, ahead, behind, low, high, _is_lower(line, new, tol), t, t
        )
        return profile._replace(following=_next(line, profile, tol))

    return control.while_any(going, extended, blank(tol.noise, line))


def _next(line: Array, profile: Profile, tol: Tolerances) -> Array:
    ahead, behind, low, high = profile[2:6]
    should_fall = (line == CONCAVE) | (line == FLAT) & (-profile.slope > _visible(tol))
    bisects = _is_one_sided(ahead, behind, tol) | should_fall & (ahead.rise > tol.noise)
    bisects &= (line != CHECK) & ~_is_resolved(profile) & (profile.count <= MOST_PROBES)
    t = where(profile.count > 1, where(bisects, (low.t + high.t) / 2, 0), -1)
    return where(profile.lower | is_parabola(line, profile, tol), 0, t)


def is_parabola(line: Array, profile: Profile, tol: Tolerances) -> Array:
    """A check that fits a parabola around x needs no second probe."""
    error = 5 * (_misfit(profile.ahead, profile) + tol.noise) + 2 * abs(profile.slope)
    return (line == CHECK) & (error < profile.ahead.rise)


def _misfit(probe: Probe, profile: Profile) -> Array:
    """By how much the rise is not what the slopes at both ends explain."""
    return abs(probe.rise - probe.t * (profile.slope + probe.slope) / 2)


def read_check(check: Profile, tol: Tolerances, eps: float) -> Check:
    ahead, behind = check.ahead, check.behind
    misfits = [_misfit(probe, check) for probe in (ahead, behind)]
    rises, slopes = ahead.rise + behind.rise, ahead.slope + behind.slope
    # A misfit that changes its sign with the move is an error in the slope.
    even = abs(rises - (ahead.slope - behind.slope) / 2)
    allowed = (abs(behind.slope - check.slope) + abs(check.slope)) / 16
    allowed += WALL * (tol.noise + eps * tol.fall)
    # One probe may happen to end where f is level.
    steepest = xp.maximum(abs(ahead.slope), abs(behind.slope))
    sides = zip(misfits, (ahead, behind), strict=True)
    return Check(
        bowl=2 * abs(slopes) < -behind.slope,
        jump=xp.maximum(*(m - xp.maximum(abs(p.slope), steepest / 2) for m, p in sides)),
        wrong_slope=misfits[1] > xp.maximum(20 * even, allowed),
        edge=rises == np.inf,
        finite_values=xp.isnan(slopes),
    )


def wall_behind(line: Array, profile: Profile) -> tuple[Array, Array]:
    """Whether it is that of a tail, along which f only approaches a limit; or of a penalty."""
    low, high, resolved = profile.low, profile.high, _is_resolved(profile)
    slope, width = high.slope + low.slope, high.t - low.t
    shape = 2 * (high.rise + low.rise) / (slope * width) * ((high.slope - low.slope) / slope)
    ends = resolved & (shape > LEAST_SHAPE) & (shape < MOST_SHAPE)
    # Along a ray, an f that normalizes its variables jumps or has a pole where they pass 0.
    no_ray = (line == NEWTON) | (high.t < -AT_START) | resolved & (shape < POLE_SHAPE)
    bisected = (profile.count > 2) & (high.t < 0) & (high.rise < np.inf)
    return bisected & no_ray & ~ends, ends


def _is_resolved(profile: Profile) -> Array:
    """Once the slope changes little across the bracket, it shows the shape of the wall."""
    return (profile.high.t < 0) & (2 * profile.low.slope < xp.minimum(profile.high.slope, 0))


def _is_lower(line: Array, probe: Probe, tol: Tolerances) -> Array:
    """On a concave line the slope may tell, where f is lost in rounding."""
    falls = (probe.rise <= tol.noise) & (probe.t * probe.slope < -8 * tol.reduction)
    lower = probe.rise + where(line == NEWTON, tol.rest, 0) < -_visible(tol)
    return lower | (line == CONCAVE) & (falls | (probe.rise < -WALL * tol.noise))


def _is_one_sided(ahead: Probe, behind: Probe, tol: Tolerances) -> Array:
    level = tol.noise + tol.error * xp.minimum(behind.rise, tol.fall)
    return (behind.rise > _wall(behind, tol)) & (xp.maximum(ahead.rise, ahead.slope) <= level)


def _wall(behind: Probe, tol: Tolerances) -> Array:
    return WALL * _visible(tol) + tol.wall * xp.minimum(behind.rise, tol.fall)


def _visible(tol: Tolerances) -> Array:
    return tol.noise + 4 * tol.reduction
