"""Profile intervals: where the minimum over all other variables has risen by a given amount.

A search follows the root of that rise, which is nearly linear in the fixed variable, by Newton's
method within a bracket. Each of its trials is a fit that starts from the last.
"""

import functools
from typing import NamedTuple

import numpy as np

from .._backend import Array, control, xp
from .._method import lagrangian, vectors
from .._method.box import Box, touching
from .._method.run import Interval, Run, Task
from .._method.status import STATUS_BITS, Detail, Status
from .._method.vectors import where
from .._objective.objective import Objective
from . import loop

MOST_FITS = 40
# A root within this share of its target is near enough for a last step of Newton's method.
NEAR = 1e-3
# Without a bracket the distance grows by at most this factor, and the end is infinite beyond
# eps to this power times the first distance.
MOST_GROWTH, FARTHEST = 4, -0.6
# Where the profile falls again it grows by this one, lest it pass over a lower minimum.
DOWNHILL = 1.25
# A bracket of this share of its distance holds a jump, or the edge of the domain.
NARROW = 1e-5


class _Search(NamedTuple):
    distance: Array  # Of the next trial, or the answer.
    inner: Array  # The farthest that is known to be inside...
    x: Array  # ...the fit there...
    lean: Array  # ...and how that moves with the distance.
    outer: Array
    sure: Array  # The fit there has ended for a reason.
    fits: Array  # That are left.
    lower: Array  # One of them has ended below the minimum.


def search(objective: Objective, run: Run, task: Task, wanted: Array = vectors.TRUE) -> Run:
    """Makes the next search of each `wanted` run: for each variable, down and then up."""
    interval, found, point, lanes = run.interval, run.covariance, run.point, run.nit.ndim
    assert interval is not None and found is not None
    best, eps = vectors.flatten(point.x, lanes), task.settings.x_eps
    value = lagrangian.value_of(run)
    wanted = wanted & loop.awaits_interval(run, task.settings)
    own = xp.iota(best.shape, 0) == interval.searches // 2
    sign = where(interval.searches % 2 == 0, xp.full_like(point.value, -1), 1)
    box = task.box or Box(*(tuple(xp.full_like(b, v) for b in point.x) for v in (-np.inf, np.inf)))
    low, high = (vectors.flatten(side, lanes) + xp.full_like(best, 0) for side in box)

    def of_own(entries: Array) -> Array:
        return vectors.dot((where(own, entries, 0),), (xp.full_like(best, 1),), lanes)

    def as_vector(flat: Array) -> vectors.Vector:
        return vectors.unflatten(flat, point.x)

    rise, deviation, centre = _rise(run, task), of_own(found.deviations), of_own(best)
    bound = of_own(where(sign > 0, high, low))
    room, target = sign * (bound - centre), xp.sqrt(rise)
    pressure = where(xp.isnan(deviation), abs(of_own(vectors.flatten(point.grad, lanes))), 0)
    guess = where(pressure > 0, rise / pressure, where(centre == 0, 1, abs(centre)))
    guess = where((deviation > 0) & (deviation < np.inf), xp.sqrt(2 * rise) * deviation, guess)
    noise = 16 * task.settings.value_eps * abs(point.value)

    def trial(old: _Search) -> _Search:
        fixed = where(old.distance < room, centre + sign * old.distance, bound)
        start = where(own, fixed, old.x + old.lean * (old.distance - old.inner))
        held = Box(*(as_vector(where(own, fixed, side)) for side in (low, high)))
        going = old.fits > 0
        end = loop.solve_anew(
            objective, as_vector(where(going, start, best)), task._replace(box=held), going
        )
        x, risen = vectors.flatten(end.point.x, lanes), lagrangian.value_of(end) - value
        root, status = xp.sqrt(xp.maximum(risen, 0)), end.status & STATUS_BITS
        slope = sign * of_own(vectors.flatten(end.point.grad, lanes)) / (2 * root)

        # A fit that has not ended at a minimum can still show that the profile is no higher.
        invalid = (status == Status.NONFINITE) | (end.status & Detail.EDGE > 0)
        if end.rounds:
            invalid |= xp.some(end.point.aux.violation > end.rounds.allowed)
        limit = end.status & (Detail.RUNAWAY | Detail.FLAT) > 0
        ended = loop.succeeded(end.status, task.settings) | limit
        inside, lower = ~invalid & (risen < rise), ~invalid & (risen < -NEAR * rise - noise)
        again = invalid & (vectors.max_norm((where(own, 0, old.lean),), lanes) > 0)
        inner = where(inside, old.distance, old.inner)
        outer = where(inside | again, old.outer, old.distance)
        sure = where(inside | again, old.sure, ended | invalid)

        newton = where(ended & (slope > 0), old.distance + (target - root) / slope, np.inf)
        between = where((newton > inner) & (newton < outer), newton, (inner + outer) / 2)
        growth = where(slope * inner < -NEAR * target, xp.full_like(slope, DOWNHILL), MOST_GROWTH)
        farther = xp.minimum(xp.minimum(newton, growth * inner), room)
        following = where(again, old.distance, where(outer < np.inf, between, farther))
        near = ended & (abs(risen - rise) <= 2 * NEAR * rise + noise)
        narrow = outer - inner <= NARROW * xp.maximum(inner, guess)
        answers = [
            (lower, np.nan),
            (inner >= room, room),
            (near, where(abs(newton - old.distance) < 0.1 * old.distance, newton, old.distance)),
            (narrow, where(sure, inner, np.nan)),
            (inner > eps**FARTHEST * guess, np.inf),
            (old.fits == 1, np.nan),
        ]
        for holds, answer in reversed(answers):
            following = where(holds, answer, following)
        done = functools.reduce(lambda a, b: a | b, (holds for holds, _ in answers))
        lean = where(inside, (x - old.x) / (inner - old.inner), where(again, 0, old.lean))
        fits = where(done, 0, old.fits - 1)
        return _Search(following, inner, where(inside, x, old.x), lean, outer, sure, fits, lower)

    lean = sign * xp.combine(where(own, xp.full_like(best, 1), 0), _finite(found.correlation))
    lean = _finite(lean * found.deviations / deviation)
    # An interval within the rounding of x is that of the parabola.
    needed = wanted & (room > 0) & (guess > 100 * eps * abs(centre)) & (rise > 0)
    fits, zero, no = where(needed, np.int32(MOST_FITS), 0), 0 * sign, sign == 0
    first = _Search(
        xp.minimum(guess, room) + 0 * rise, zero, best, lean, zero + np.inf, no, fits, no
    )
    last = control.while_any(lambda state: state.fits > 0, trial, first)

    end = where(last.distance >= room, bound, centre + sign * last.distance)
    low, high = [
        where(wanted & own & (s * sign > 0), end, old)
        for s, old in ((-1, interval.low), (1, interval.high))
    ]
    status = where(last.lower, run.status | Detail.LOWER, run.status)
    return run._replace(interval=Interval(low, high, interval.searches + wanted), status=status)


def complete(objective: Objective, run: Run, task: Task) -> Run:
    """One run, with its errors and all its intervals."""
    run = loop.with_covariance(objective, run, task)
    if run.interval is None:
        return run
    awaits = functools.partial(loop.awaits_interval, settings=task.settings)
    return xp.while_loop(awaits, lambda run: search(objective, run, task), run)


def _finite(array: Array) -> Array:
    return where(xp.isfinite(array), array, 0)


def _rise(run: Run, task: Task) -> Array:
    """Wilks's rise; or that of an F-test, as in R's `confint`, where the scatter is estimated."""
    assert task.settings.intervals is not None and run.covariance is not None
    (level, kind), value, lanes = task.settings.intervals, lagrangian.value_of(run), run.nit.ndim
    coefficients = _log_quantile(level)
    if kind != "squares":
        return xp.full_like(value, np.exp(2 * coefficients[0]) / (1 + (kind == "nll")))
    free = tuple(xp.full_like(block, 1) for block in run.point.x)
    if task.box is not None:
        free = tuple(
            where(held, 0, ones)
            for held, ones in zip(touching(task.box, run.point.x), free, strict=True)
        )
    dof = task.tuning.observations - vectors.dot(free, free, lanes)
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
