"""Where a profile first crosses its level, from its values and slopes at some distances.

The search steps outwards along the root of the rise, which is nearly linear, by a bounded factor.
It then brackets the level and solves for it, as R's `profile.nls` and MINOS do.
"""

import functools
import operator
from typing import NamedTuple

import numpy as np

from .._backend import Array, xp
from .run import first_case
from .vectors import where

MOST_TRIALS = 40
# A rise within this share of its target is near enough for a last step of Newton's method.
NEAR = 2e-3
# The first trial goes this share of the way that the parabola gives.
FIRST = 0.5
# Without a bracket the distance grows by at most this factor.
GROWTH = 4
# Where the profile falls again it grows by this one, lest it pass over a lower minimum.
DOWNHILL = 1.5
# A hump between two trials is halved this often, in search of a place above the level.
HALVINGS = 5
# The profile has levelled off once so many trials in a row leave this many times the room that its
# fading slope could still use.
LEVEL_TRIALS, LEVEL_MARGIN = 3, 2
# A slope that fades as a lower power of the distance may never end.
LEAST_FADING = 0.3
# A bracket of this share of its distance holds a jump, or the edge of the domain.
NARROW = 1e-4
# The minimum lies on that edge if so many ever shorter trials have been beyond it.
AT_AN_EDGE = 4


class Trial(NamedTuple):
    """A fit at some distance from the minimum."""

    distance: Array
    risen: Array
    slope: Array  # Of the rise, outwards.
    valid: Array  # f is finite there, and the constraints are met.
    ended: Array  # At a minimum or a limit. If not, it still shows that the profile is no higher.


class Search(NamedTuple):
    distance: Array  # Of the next trial, or the answer.
    inner: Trial  # The profile is below the level up to here.
    outer: Trial  # It is above here, or a hump lies before; or the distance is infinite.
    retried: Array  # The outer fit has started from nearby.
    halvings: Array
    level: Array  # Trials in a row that have shown the profile to level off.
    trials: Array  # That are left.


def begin(guess: Array, slope: Array, room: Array, needed: Array) -> Search:
    """The answer is the `guess` where no search is `needed`. `slope` is that at the minimum."""
    zero, yes, none = xp.full_like(room, 0), needed | True, 0 * needed.astype(np.int32)
    return Search(
        distance=xp.minimum(where(needed, FIRST * guess, guess), room),
        inner=Trial(zero, zero, slope, yes, yes),
        outer=Trial(zero + np.inf, zero, zero, ~yes, ~yes),
        retried=~yes,
        halvings=none,
        level=none,
        trials=where(needed, none + MOST_TRIALS, 0),
    )


def follow(old: Search, new: Trial, rise: Array, room: Array, noise: Array) -> tuple[Search, Array]:
    """Takes in a trial. It also says whether that is the new `inner`."""
    inside, turned = new.valid & (new.risen < rise), _has_turned(old.inner, new, rise)
    advances = inside & ~(new.ended & turned & (old.halvings < HALVINGS))
    search = _bracketed(old, new, advances, rise)
    levels = _levels_off(old.inner, new, rise, noise)
    # A profile that has not risen at all must show that over more decades.
    count = where(levels, old.level + 2 - (new.risen < NEAR * rise).astype(np.int32), 0)
    search = search._replace(level=where(advances, count, old.level))

    low, high, at = search.inner.distance, search.outer.distance, new.distance
    aim, is_hump = _newton(new, search, rise), _is_hump(search.outer, rise)
    # A fit from far away may have ended in another valley, or at no minimum.
    doubted = ~(search.retried | is_hump) & advances & (aim >= high) & (high - low <= high / 3)
    inwards = where(doubted, high, _between(search, aim, new.ended | advances, rise))
    outwards = xp.minimum(xp.minimum(aim, _growth(new, levels, rise) * low), room)

    # A fit that crawls along a valley will do, if it confirms the last.
    hits = [abs(trial.risen - rise) <= NEAR * rise + noise for trial in (new, old.inner)]
    near = new.valid & hits[0] & (new.ended | hits[1]) & ~turned
    # Far out on a level profile, the fits fail as the model saturates.
    lost = ~inside & ~(new.valid & new.ended) & (old.level > 2)
    narrow = (high - low <= NARROW * low) & ~is_hump & ~doubted
    answers = [
        (new.valid & (new.risen < -NEAR * rise - noise), np.nan),
        (low >= room, room),
        ((low == 0) & ~new.valid & (old.trials <= MOST_TRIALS - AT_AN_EDGE), low),
        (near, where(abs(aim - at) < 0.1 * at, xp.minimum(aim, room), at)),
        ((search.level >= 2 * LEVEL_TRIALS) & (high == np.inf) | lost, room),
        (narrow, where(search.outer.ended | ~search.outer.valid, low, np.nan)),
        (old.trials == 1, np.nan),
    ]
    distance = first_case(*answers, default=where(high < np.inf, inwards, outwards))
    done = functools.reduce(operator.or_, (holds for holds, _ in answers))
    return search._replace(distance=distance, trials=where(done, 0, old.trials - 1)), advances


def _has_turned(before: Trial, new: Trial, rise: Array) -> Array:
    """If the rise is not what the slopes at both ends allow, the profile has a hump between."""
    least = xp.minimum(before.slope, new.slope) * (new.distance - before.distance)
    falls = (before.slope > 0) & (new.slope * new.distance < -NEAR * rise)
    return falls | (new.risen - before.risen < least / 2 - NEAR * rise) & (least > 0)


def _bracketed(old: Search, new: Trial, advances: Array, rise: Array) -> Search:
    at, before = new.distance, old.inner.distance
    passed, outer = advances & (at >= old.outer.distance), xp.select(advances, old.outer, new)
    outer = outer._replace(distance=where(passed, np.inf, outer.distance))
    return old._replace(
        inner=xp.select(advances, new, old.inner),
        outer=outer,
        halvings=where(
            passed & (at > GROWTH * before / 2), 0, old.halvings + _is_hump(outer, rise)
        ),
        retried=where(advances, old.retried, (at - before <= at / 8) | (at == old.outer.distance)),
    )


def _is_hump(outer: Trial, rise: Array) -> Array:
    return outer.valid & (outer.risen < rise) & (outer.distance < np.inf)


def _levels_off(before: Trial, new: Trial, rise: Array, noise: Array) -> Array:
    """A rise like c − a/dᵖ has slope·d/p left, and the last two slopes give p."""
    push, last = new.slope * new.distance, before.slope * before.distance
    fading = xp.log(last / push) / xp.log(new.distance / before.distance)
    left = where(fading > LEAST_FADING, abs(push) / fading, np.inf)
    left = where(abs(push) <= xp.clip(abs(last), noise + NEAR**3 * rise, NEAR * rise), 0, left)
    limit = new.risen + LEVEL_MARGIN * xp.sign(push) * left
    return (limit < rise) & ((push > 0) | (limit > -NEAR * rise))


def _newton(trial: Trial, search: Search, rise: Array) -> Array:
    """Newton's step for the root of the rise; from far above, for its log against that of d."""
    d, risen = trial.distance, trial.risen
    plain = d + 2 * (xp.sqrt(rise * risen) - risen) / trial.slope
    power = d * xp.exp(xp.log(rise / risen) * risen / (trial.slope * d))
    step = where((risen > 4 * rise) & (search.inner.distance == 0), power, plain)
    return where(trial.valid & (trial.slope > 0) & (risen > 0), step, np.inf)


def _between(search: Search, aim: Array, trusted: Array, rise: Array) -> Array:
    """Inside the bracket: by Newton's step from either end, or else by bisection."""
    low, high = search.inner.distance, search.outer.distance
    middle, from_inside = (low + high) / 2, _newton(search.inner, search, rise)
    return first_case(
        (_is_hump(search.outer, rise), where(search.halvings < HALVINGS, middle, high)),
        ((aim > low) & (aim < high) & (trusted | (low == 0)), aim),
        ((from_inside > low) & (from_inside < high), from_inside),
        (high > GROWTH**2 * low, xp.maximum(high / GROWTH**2, xp.sqrt(low * high))),
        default=middle,
    )


def _growth(new: Trial, levels: Array, rise: Array) -> Array:
    push, usual = new.slope * new.distance, xp.full_like(rise, GROWTH)
    growth = where((push < -NEAR * rise) & ~levels, DOWNHILL, usual)
    return where((new.risen < NEAR * rise) & (push > -NEAR * rise), GROWTH**3, growth)
