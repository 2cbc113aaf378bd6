"""Profile intervals: where the minimum over all other variables has first risen by a given amount.

A search steps outwards along the root of that rise, which is nearly linear in the fixed variable,
by a bounded factor. It then brackets the level and solves for it, as R's `profile.nls` and MINOS
do. Each trial is a fit that starts from the last one inside.
"""

import functools
from typing import NamedTuple

import numpy as np

from .._backend import Array, control, xp
from .._method import box as boxes
from .._method import lagrangian, vectors
from .._method.box import Box
from .._method.run import Interval, Run, Task
from .._method.status import STATUS_BITS, Detail, Status
from .._method.vectors import where
from .._objective.objective import Objective
from . import loop

# An end may take so many trials. All together get the evaluations of the first number of typical
# fits, and each one those of the second.
MOST_TRIALS, FITS_IN_ALL, FITS_IN_ONE = 40, 10, 2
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
# A first trial that starts this many times above the level is not worth a fit.
FAR_ABOVE = 1e4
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


def follow(old: Search, new: Trial, rise: Array, room: Array, noise: Array) -> tuple[Search, Array]:
    """Takes in a trial. It also says whether that is the new `inner`."""
    before, at = old.inner, new.distance
    inside = new.valid & (new.risen < rise)
    # If the rise is not what the slopes at both ends allow, the profile has a hump between them.
    gain = new.risen - before.risen
    least = xp.minimum(before.slope, new.slope) * (at - before.distance)
    turned = (before.slope > 0) & (new.slope * at < -NEAR * rise)
    turned |= (gain < least / 2 - NEAR * rise) & (least > 0)
    hump = inside & new.ended & turned & (old.halvings < HALVINGS)
    advances = inside & ~hump
    passed = advances & (at >= old.outer.distance)
    inner = xp.select(advances, new, before)
    outer = xp.select(advances, old.outer, new)
    outer = outer._replace(distance=where(passed, np.inf, outer.distance))
    is_hump = outer.valid & (outer.risen < rise) & (outer.distance < np.inf)
    halvings = where(passed & (at > GROWTH * before.distance / 2), 0, old.halvings + is_hump)
    nearby = at - before.distance <= at / 8
    retried = where(advances, old.retried, nearby | (at == old.outer.distance))

    # A rise like c − a/dᵖ has slope·d/p left, and the last two slopes give p.
    push, last = new.slope * at, before.slope * before.distance
    fading = xp.log(last / push) / xp.log(at / before.distance)
    left = where(fading > LEAST_FADING, abs(push) / fading, np.inf)
    left = where(abs(push) <= xp.clip(abs(last), noise + NEAR**3 * rise, NEAR * rise), 0, left)
    limit = new.risen + LEVEL_MARGIN * xp.sign(push) * left
    levels = (limit < rise) & ((push > 0) | (limit > -NEAR * rise))
    # A profile that has not risen at all must show that over more decades.
    flat = new.risen < NEAR * rise
    level = where(advances, where(levels, old.level + 2 - flat.astype(np.int32), 0), old.level)

    def newton(trial: Trial) -> Array:
        """For the root of the rise, or from far above for its logarithm against that of d."""
        d, risen = trial.distance, trial.risen
        plain = d + 2 * (xp.sqrt(rise * risen) - risen) / trial.slope
        power = d * xp.exp(xp.log(rise / risen) * risen / (trial.slope * d))
        step = where((risen > 4 * rise) & (inner.distance == 0), power, plain)
        return where(trial.valid & (trial.slope > 0) & (risen > 0), step, np.inf)

    low, high, aim = inner.distance, outer.distance, newton(new)
    middle = where(
        high > GROWTH**2 * low, xp.maximum(high / GROWTH**2, xp.sqrt(low * high)), (low + high) / 2
    )
    aim_from_inside = newton(inner)
    between = where((aim_from_inside > low) & (aim_from_inside < high), aim_from_inside, middle)
    between = where((aim > low) & (aim < high) & (new.ended | advances | (low == 0)), aim, between)
    between = where(is_hump, where(halvings < HALVINGS, (low + high) / 2, high), between)
    # A fit from far away may have ended in another valley, or at no minimum.
    doubted = ~(retried | is_hump) & advances & (aim >= high) & (high - low <= high / 3)
    growth = where(push < -NEAR * rise, where(levels, GROWTH, xp.full_like(at, DOWNHILL)), GROWTH)
    growth = where(flat & (push > -NEAR * rise), GROWTH**3, growth)
    farther = xp.minimum(xp.minimum(aim, growth * low), room)
    following = where(high < np.inf, where(doubted, high, between), farther)

    # A fit that crawls along a valley will do, if it confirms the last.
    misses = [abs(trial.risen - rise) <= NEAR * rise + noise for trial in (new, before)]
    near = new.valid & misses[0] & (new.ended | misses[1]) & ~turned
    # Far out on a level profile, the fits fail as the model saturates.
    lost = ~inside & ~(new.valid & new.ended) & (old.level > 2)
    answers = [
        (new.valid & (new.risen < -NEAR * rise - noise), np.nan),
        (low >= room, room),
        ((low == 0) & ~new.valid & (old.trials <= MOST_TRIALS - AT_AN_EDGE), low),
        (near, where(abs(aim - at) < 0.1 * at, xp.minimum(aim, room), at)),
        ((level >= 2 * LEVEL_TRIALS) & (high == np.inf) | lost, room),
        (
            (high - low <= NARROW * low) & ~is_hump & ~doubted,
            where(outer.ended | ~outer.valid, low, np.nan),
        ),
        (old.trials == 1, np.nan),
    ]
    for holds, answer in reversed(answers):
        following = where(holds, answer, following)
    done = functools.reduce(lambda a, b: a | b, (holds for holds, _ in answers))
    trials = where(done, 0, old.trials - 1)
    return Search(following, inner, outer, retried, halvings, level, trials), advances


class _Way(NamedTuple):
    """The search, and the fits at its last two inner trials."""

    search: Search
    x: Array
    lean: Array  # How x moves with the distance.
    evaluations: Array  # That are left.
    lower: Array  # A fit has ended below the minimum.


def search(objective: Objective, run: Run, task: Task, wanted: Array = vectors.TRUE) -> Run:
    """Makes the next search of each `wanted` run: for each variable, down and then up."""
    interval, found, point, lanes = run.interval, run.covariance, run.point, run.nit.ndim
    assert interval is not None and found is not None
    best, settings = vectors.flatten(point.x, lanes), task.settings
    wanted = wanted & loop.awaits_interval(run, settings)
    own, counted = xp.iota(best.shape, 0) == interval.searches // 2, wanted
    for skipped in settings.intervals[2:] if settings.intervals else ():
        wanted = wanted & (interval.searches // 2 != skipped)
    sign = where(interval.searches % 2 == 0, xp.full_like(point.value, -1), 1)
    box = task.box or Box(*(tuple(xp.full_like(b, v) for b in point.x) for v in (-np.inf, np.inf)))
    low, high = (vectors.flatten(side, lanes) + xp.full_like(best, 0) for side in box)

    def of_own(entries: Array) -> Array:
        return vectors.dot((where(own, entries, 0),), (xp.full_like(best, 1),), lanes)

    def as_vector(flat: Array) -> vectors.Vector:
        return vectors.unflatten(flat, point.x)

    rise, deviation, centre = _rise(run, task), of_own(found.deviations), of_own(best)
    bound = of_own(where(sign > 0, high, low))
    room = sign * (bound - centre)
    pressure = where(xp.isnan(deviation), abs(of_own(vectors.flatten(point.grad, lanes))), 0)
    guess = where(pressure > 0, rise / pressure, where(centre == 0, 1, abs(centre)))
    guess = where((deviation > 0) & (deviation < np.inf), xp.sqrt(2 * rise) * deviation, guess)
    noise = 16 * settings.value_eps * abs(point.value)
    typical = xp.maximum(run.nfev, _typical_evaluations(task))

    def trial(old: _Way) -> _Way:
        distance, going = old.search.distance, old.search.trials > 0
        fixed = where(distance < room, centre + sign * distance, bound)
        held = task._replace(box=Box(*(as_vector(where(own, fixed, side)) for side in (low, high))))
        budget = xp.minimum(xp.minimum(FITS_IN_ONE * typical, old.evaluations), task.tuning.maxfev)
        start, value = _predicted(old, run, held.only_where(lambda: (going, point.x)))
        wild = (old.search.inner.distance == 0) & (value - point.value > FAR_ABOVE * rise)
        budget = where(wild, 1, budget)
        held = held._replace(tuning=task.tuning._replace(maxfev=budget))
        end = loop.solve_anew(objective, as_vector(where(going, start, best)), held, going)

        x, risen = vectors.flatten(end.point.x, lanes), _risen(run, end, rise, going, task)
        valid = (end.status & STATUS_BITS != Status.NONFINITE) & (end.status & Detail.EDGE == 0)
        if end.rounds:
            valid &= ~xp.some(end.point.aux.violation > end.rounds.allowed)
        # Far above the level, a model that has died out says nothing of the profile.
        dead = end.status & (Detail.FLAT | Detail.SATURATED | Detail.UNDERFLOW) > 0
        limit = (end.status & Detail.RUNAWAY > 0) | dead & (risen < (1 + NEAR) * rise)
        slope = sign * of_own(vectors.flatten(end.point.grad, lanes))
        new = Trial(distance, risen, slope, valid, loop.succeeded(end.status, settings) | limit)
        left = old.evaluations - end.nfev
        state = old.search._replace(trials=where(left > 0, old.search.trials, 1))
        state, advances = follow(state, new, rise, room, xp.minimum(noise, NEAR * rise))
        lean = where(advances, (x - old.x) / (distance - old.search.inner.distance), old.lean)
        lower = xp.isnan(state.distance) & valid & (risen < 0)
        return _Way(state, where(advances, x, old.x), lean, left, lower)

    lean = sign * xp.combine(where(own, xp.full_like(best, 1), 0), _finite(found.correlation))
    lean = _finite(lean * found.deviations / deviation)
    # An interval within the rounding of x is that of the parabola.
    needed = wanted & (room > 0) & (guess > 100 * settings.x_eps * abs(centre)) & (rise > 0)
    zero, no, none = 0 * sign, sign == 0, 0 * run.nfev
    first = Search(
        distance=xp.minimum(where(needed, FIRST * guess, guess), room) + 0 * rise,
        inner=Trial(zero, zero, pressure, ~no, ~no),
        outer=Trial(zero + np.inf, zero, zero, no, no),
        retried=no,
        halvings=none,
        level=none,
        trials=where(needed, none + MOST_TRIALS, 0),
    )
    first = _Way(first, best, lean, FITS_IN_ALL * typical, no)
    last = control.while_any(lambda way: way.search.trials > 0, trial, first)

    end = where(last.search.distance >= room, bound, centre + sign * last.search.distance)
    low, high = [
        where(wanted & own & (s * sign > 0), end, old)
        for s, old in ((-1, interval.low), (1, interval.high))
    ]
    why = where(last.lower, np.int32(Detail.LOWER), Detail.UNFOUND)
    status = where(wanted & xp.isnan(end), run.status | why, run.status)
    return run._replace(interval=Interval(low, high, interval.searches + counted), status=status)


def _typical_evaluations(task: Task) -> int:
    """Of a fit with its verdict. The run's own may have begun at the minimum."""
    settings = task.settings
    alone = (25 if settings.memory == "jacobian" else 50) + 4 * settings.size
    return alone * (4 if settings.constraints else 1)


def _predicted(old: _Way, run: Run, task: Task) -> tuple[Array, Array]:
    """The start of a trial, and f there.

    It is the lowest of the last fit, and of its way ahead as a line and as an exponential.
    """
    distance, last = old.search.distance, old.search.inner.distance
    ahead, lanes = old.lean * (distance - last), distance.ndim
    rate = _finite(ahead / old.x)
    weighted = lagrangian.task_of(run, task)

    def consider(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, start, lowest = state
        x = where(number == 0, old.x, where(number == 1, old.x + ahead, old.x * xp.exp(rate)))
        at = boxes.project(task.box, vectors.unflatten(_finite(x), run.point.x))
        value = weighted.evaluate(at)[0]
        better = value < lowest
        return (
            number + 1,
            where(better, vectors.flatten(at, lanes), start),
            where(better, value, lowest),
        )

    return xp.repeat(3, consider, (vectors.NONE, old.x, xp.full_like(distance, np.inf)))[1:]


def _risen(run: Run, end: Run, rise: Array, going: Array, task: Task) -> Array:
    """How much higher f is at the end.

    Where its rounding would show, that is the integral of its gradient, by Gauss's rule.
    """
    risen, lanes = lagrangian.value_of(end) - lagrangian.value_of(run), rise.ndim
    if task.settings.double_precision:
        return risen
    noise = 16 * task.settings.value_eps * abs(run.point.value)
    way, coarse = vectors.subtract(end.point.x, run.point.x), going & (noise > NEAR * rise)
    nodes, weights = (xp.stack([*a.astype(rise.dtype)]) for a in np.polynomial.legendre.leggauss(6))
    own = lagrangian.task_of(run, task).only_where(lambda: (coarse, run.point.x))

    def add_node(state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = (1 + xp.row(nodes, state[0])) / 2
        _, grad, aux = own.evaluate(vectors.add(run.point.x, share, way))
        slope = vectors.dot(aux.grad if run.rounds else grad, way, lanes)
        return state[0] + 1, state[1] + xp.row(weights, state[0]) / 2 * slope

    def integrate(_: Array) -> Array:
        return xp.repeat(len(nodes), add_node, (vectors.NONE, xp.full_like(risen, 0)))[1]

    integral = control.cond_any(coarse, integrate, risen)
    return where(abs(integral - risen) <= noise, integral, risen)


def _finite(array: Array) -> Array:
    return where(xp.isfinite(array), array, 0)


def _rise(run: Run, task: Task) -> Array:
    """Wilks's rise; or that of an F-test, as in R's `confint`, where the scatter is estimated."""
    assert task.settings.intervals is not None and run.covariance is not None
    (level, kind, *_), value, lanes = (
        task.settings.intervals,
        lagrangian.value_of(run),
        run.nit.ndim,
    )
    coefficients = _log_quantile(level)
    if kind != "squares":
        return xp.full_like(value, np.exp(2 * coefficients[0]) / (1 + (kind == "nll")))
    free = tuple(xp.full_like(block, 1) for block in run.point.x)
    if task.box is not None:
        free = tuple(
            where(held, 0, ones)
            for held, ones in zip(boxes.touching(task.box, run.point.x), free, strict=True)
        )
    dof = (
        task.tuning.observations
        - vectors.dot(free, free, lanes)
        + run.covariance.nullity.astype(value.dtype)
    )
    dof = dof + run.rounds.held.astype(dof.dtype) if run.rounds else dof
    log = functools.reduce(lambda total, c: total / dof + c, coefficients[::-1])
    scatter = value if run.covariance.scatter is None else run.covariance.scatter
    return where(dof >= 1, xp.exp(2 * log) * scatter / dof, np.nan)


@functools.lru_cache(16)
def _log_quantile(level: float) -> list[float]:
    """Of Student's t, as a polynomial in 1/dof that is right to five digits."""
    from scipy.special import stdtrit  # Slow to import, and few programs need it.

    def exact(inverse: np.ndarray) -> np.ndarray:
        return np.log(stdtrit(1 / inverse, (1 + level) / 2))

    nodes = np.append(1e-12, (1 - np.cos(np.linspace(0, np.pi, 9)[1:])) / 2)
    return np.polynomial.polynomial.polyfit(nodes, exact(nodes), len(nodes) - 1).tolist()
