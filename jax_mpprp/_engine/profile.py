"""Profile intervals: where the minimum over all other variables has first risen by a given amount.

Each trial of the search is a fit, with one variable held, that starts from the last one inside.
"""

import functools
from typing import NamedTuple

import numpy as np

from .._backend import Array, control, xp
from .._method import box as boxes
from .._method import crossing, lagrangian, vectors
from .._method.box import Box
from .._method.crossing import NEAR, Search
from .._method.run import Interval, Run, Task
from .._method.status import STATUS_BITS, Detail, Status
from .._method.vectors import where
from .._objective.objective import Objective
from . import loop

# The trials for an end get the evaluations of so many typical fits: in all, and each.
FITS_IN_ALL, FITS_IN_ONE = 10, 2
# A first trial that starts this many times above the level is not worth a fit.
FAR_ABOVE = 1e4


class _Ray(NamedTuple):
    """One variable, on its way from the minimum to one side."""

    own: Array  # Marks it among all.
    sign: Array
    centre: Array
    bound: Array
    low: Array  # The bounds of all.
    high: Array

    @property
    def room(self) -> Array:
        return self.sign * (self.bound - self.centre)

    def at(self, distance: Array) -> Array:
        return where(distance >= self.room, self.bound, self.centre + self.sign * distance)


class _Way(NamedTuple):
    """The search, and the fits at its last two inner trials."""

    search: Search
    x: Array
    lean: Array  # How x moves with the distance.
    evaluations: Array  # That are left.
    lower: Array  # A fit has ended below the minimum.


def search(objective: Objective, run: Run, task: Task, wanted: Array = vectors.TRUE) -> Run:
    """Makes the next search of each `wanted` run: for each variable, down and then up."""
    assert (old := run.interval) is not None and task.settings.intervals is not None
    counted = wanted = wanted & loop.awaits_interval(run, task.settings)
    for skipped in task.settings.intervals[2:]:
        wanted = wanted & (old.searches // 2 != skipped)
    ray, rise = _ray(run, old.searches, task), _rise(run, task)
    trial = functools.partial(_trial, objective, run, ray, rise, task)
    first = _first_way(run, ray, rise, wanted, task)
    last = control.while_any(lambda way: way.search.trials > 0, trial, first)
    end, found = ray.at(last.search.distance), wanted & ray.own
    low = where(found & (ray.sign < 0), end, old.low)
    high = where(found & (ray.sign > 0), end, old.high)
    why = where(last.lower, np.int32(Detail.LOWER), Detail.UNFOUND)
    status = where(wanted & xp.isnan(end), run.status | why, run.status)
    return run._replace(interval=Interval(low, high, old.searches + counted), status=status)


def _ray(run: Run, number: Array, task: Task) -> _Ray:
    x, lanes = run.point.x, number.ndim
    best = vectors.flatten(x, lanes)
    sign = where(number % 2 == 0, xp.full_like(run.point.value, -1), 1)
    box = task.box or Box(*(tuple(xp.full_like(b, v) for b in x) for v in (-np.inf, np.inf)))
    low, high = (vectors.flatten(side, lanes) + xp.full_like(best, 0) for side in box)
    own = xp.iota(best.shape, 0) == number // 2
    return _Ray(own, sign, _entry(own, best), _entry(own, where(sign > 0, high, low)), low, high)


def _entry(own: Array, entries: Array) -> Array:
    return vectors.total(where(own, entries, 0))


def _first_way(run: Run, ray: _Ray, rise: Array, wanted: Array, task: Task) -> _Way:
    """By the parabola of the covariance; or on a bound, by the slope."""
    assert (found := run.covariance) is not None
    best, grad = (vectors.flatten(v, rise.ndim) for v in (run.point.x, run.point.grad))
    deviation = _entry(ray.own, found.deviations)
    pressure = where(xp.isnan(deviation), abs(_entry(ray.own, grad)), 0)
    guess = where(pressure > 0, rise / pressure, where(ray.centre == 0, 1, abs(ray.centre)))
    guess = where((deviation > 0) & (deviation < np.inf), xp.sqrt(2 * rise) * deviation, guess)
    lean = xp.combine(where(ray.own, xp.full_like(best, 1), 0), _finite(found.correlation))
    lean = _finite(ray.sign * lean * found.deviations / deviation)
    # An interval within the rounding of x is that of the parabola.
    wide = (guess > 100 * task.settings.x_eps * abs(ray.centre)) & (rise > 0)
    first = crossing.begin(guess + 0 * rise, pressure, ray.room, wanted & (ray.room > 0) & wide)
    return _Way(first, best, lean, FITS_IN_ALL * _typical_evaluations(run, task), ray.sign == 0)


def _trial(objective: Objective, run: Run, ray: _Ray, rise: Array, task: Task, old: _Way) -> _Way:
    distance, going, point = old.search.distance, old.search.trials > 0, run.point
    sides = (where(ray.own, ray.at(distance), side) for side in (ray.low, ray.high))
    held = task._replace(box=Box(*(vectors.unflatten(side, point.x) for side in sides)))
    start, value = _predicted(old, run, held.only_where(lambda: (going, point.x)))
    wild = (old.search.inner.distance == 0) & (value - point.value > FAR_ABOVE * rise)
    budget = xp.minimum(FITS_IN_ONE * _typical_evaluations(run, task), old.evaluations)
    tuning = task.tuning._replace(maxfev=where(wild, 1, xp.minimum(budget, task.tuning.maxfev)))
    start = xp.select(going, vectors.unflatten(start, point.x), point.x)
    end = loop.solve_anew(objective, start, held._replace(tuning=tuning), going)

    new = _as_trial(end, distance, _risen(run, end, rise, going, task), ray, rise, task)
    left, noise = old.evaluations - end.nfev, 16 * task.settings.value_eps * abs(point.value)
    state = old.search._replace(trials=where(left > 0, old.search.trials, 1))
    state, advances = crossing.follow(state, new, rise, ray.room, xp.minimum(noise, NEAR * rise))
    x = vectors.flatten(end.point.x, rise.ndim)
    lean = where(advances, (x - old.x) / (distance - old.search.inner.distance), old.lean)
    lower = xp.isnan(state.distance) & new.valid & (new.risen < 0)
    return _Way(state, where(advances, x, old.x), lean, left, lower)


def _as_trial(
    end: Run, distance: Array, risen: Array, ray: _Ray, rise: Array, task: Task
) -> crossing.Trial:
    valid = (end.status & STATUS_BITS != Status.NONFINITE) & (end.status & Detail.EDGE == 0)
    if end.rounds:
        valid &= ~xp.some(end.point.aux.violation > end.rounds.allowed)
    # Far above the level, a model that has died out says nothing of the profile.
    dead = end.status & (Detail.FLAT | Detail.SATURATED | Detail.UNDERFLOW) > 0
    limit = (end.status & Detail.RUNAWAY > 0) | dead & (risen < (1 + NEAR) * rise)
    slope = ray.sign * _entry(ray.own, vectors.flatten(end.point.grad, rise.ndim))
    ended = loop.succeeded(end.status, task.settings) | limit
    return crossing.Trial(distance, risen, slope, valid, ended)


def _typical_evaluations(run: Run, task: Task) -> Array:
    """Of a fit with its verdict. The run's own may have begun at the minimum."""
    settings = task.settings
    alone = (25 if settings.memory == "jacobian" else 50) + 4 * settings.size
    return xp.maximum(run.nfev, alone * (4 if settings.constraints else 1))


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

    return xp.repeat(3, consider, (vectors.ZERO, old.x, xp.full_like(distance, np.inf)))[1:]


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
        return xp.repeat(len(nodes), add_node, (vectors.ZERO, xp.full_like(risen, 0)))[1]

    integral = control.cond_any(coarse, integrate, risen)
    return where(abs(integral - risen) <= noise, integral, risen)


def _finite(array: Array) -> Array:
    return where(xp.isfinite(array), array, 0)


def _rise(run: Run, task: Task) -> Array:
    """Wilks's rise; or that of an F-test, as in R's `confint`, where the scatter is estimated."""
    assert task.settings.intervals is not None and run.covariance is not None
    (level, kind, *_), value = task.settings.intervals, lagrangian.value_of(run)
    coefficients = _log_quantile(level)
    if kind != "squares":
        return xp.full_like(value, np.exp(2 * coefficients[0]) / (1 + (kind == "nll")))
    held = run.covariance.nullity + (run.rounds.held if run.rounds else 0)
    if task.box is not None:
        held += vectors.count(vectors.flatten(boxes.touching(task.box, run.point.x), value.ndim))
    dof = task.tuning.observations - task.settings.size + held.astype(value.dtype)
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
