"""Telling progress from a stall, or from a fall without bound."""

import math
from typing import NamedTuple

import numpy as np

from .._backend import Array, xp
from . import vectors
from .run import FLOAT32_EPS, Point, Settings
from .vectors import where

# Values that differ by this many rounding errors count as equal.
ROUNDINGS = 4
# A run may go this many iterations without progress, plus a share of those it has made:
# on a hard problem the gradient norm wanders for long stretches.
PATIENCE, PATIENCE_SHARE = 4, 4
# The gradient norm sets a record by falling to this share of the last.
FLATTER = 0.7
# Where f is flat to rounding, a move above eps ** 0.4 of the size of x still counts as progress.
MOVE_EXPONENT = 0.4
# Sums lose digits, so a value is trusted to eps ** 0.7 of its size.
NOISE_EXPONENT = 0.7
# Terms that cancel lose more. A jump in f that the slopes cannot explain shows how many: this
# multiple of it is allowed for, and fades with each iteration.
NOISE_PER_JUMP, NOISE_DECAY = 2, 0.9
# A jump above eps ** 0.35 of the whole fall in f is a discontinuity, not noise.
JUMP_EXPONENT = 0.35
# A fall below eps ** 0.6 of f leaves it level.
LEVEL_EXPONENT = 0.6
# f counts as 0 below this share of its fall.
VANISHED = 1e-28
# A run that takes this many iterations may be crawling in a bad scale, which a verdict mends.
OVERDUE = 200


class Watch(NamedTuple):
    """The records that tell progress from wandering."""

    first_value: Array
    lowest_value: Array
    lowest_grad_norm: Array
    last_progress: Array  # The iteration of the last record.
    floor: Array  # Below this value the objective counts as unbounded.
    size: Array  # The larger of ‖x₀‖∞ and the longest move.


def start(x: vectors.Vector) -> Watch:
    zero, infinity, lowest = (vectors.number(x, value) for value in (0, math.inf, -math.inf))
    return Watch(infinity, infinity, infinity, vectors.NONE, lowest, zero)


def observe(
    watch: Watch, point: Point, move: Array, nit: Array, first: Array, settings: Settings
) -> Watch:
    """Takes note of the best point after `nit` iterations. The `first` is the start.

    Its `move` is the size of x.
    """
    lower = is_lower(point.value, watch.lowest_value, settings)
    flatter = point.grad_norm < FLATTER * watch.lowest_grad_norm
    progress = xp.once(lower | flatter | (move > settings.x_eps**MOVE_EXPONENT * watch.size))
    # A fall this far beyond anything that the start suggests has no bottom.
    expected = 1 + abs(point.value) + point.grad_norm * xp.maximum(move, 1)
    floor = -expected * min(settings.value_eps, FLOAT32_EPS) ** -1.5
    return Watch(
        where(first, point.value, watch.first_value),
        where(lower, point.value, watch.lowest_value),
        where(progress, point.grad_norm, watch.lowest_grad_norm),
        where(progress, nit, watch.last_progress),
        where(first, floor, watch.floor),
        xp.maximum(watch.size, move),
    )


def restart(watch: Watch, point: Point, size: Array, nit: Array, settings: Settings) -> Watch:
    """Forgets the records, which belong to another objective."""
    blank = watch._replace(lowest_value=xp.full_like(watch.size, np.inf))
    return observe(blank, point, size, nit, vectors.TRUE, settings)


def stalled(watch: Watch, nit: Array) -> Array:
    return PATIENCE_SHARE * (nit - watch.last_progress - PATIENCE) > watch.last_progress


def is_lower(value: Array, other: Array, settings: Settings) -> Array:
    return value + ROUNDINGS * settings.value_eps * abs(value) < other


def value_noise(value: Array, settings: Settings) -> Array:
    """Changes in f below this are not trusted."""
    return settings.value_eps**NOISE_EXPONENT * abs(value)


def allowance(watch: Watch, value: Array, move: Array, size: Array, settings: Settings) -> Array:
    """The rise in f that a move may show by rounding alone.

    Terms as large as the whole fall may cancel in f. Only a short move is given that doubt.
    """
    short = move <= settings.x_eps**0.25 * xp.maximum(size, watch.size)
    cancelled = where(short, 2 * ROUNDINGS * settings.value_eps * (watch.first_value - value), 0)
    return xp.maximum(value_noise(value, settings), cancelled)


def shown_noise(jump: Array, first_value: Array, value: Array, settings: Settings) -> Array:
    """The noise that such a jump in f shows."""
    most = settings.value_eps**JUMP_EXPONENT * (first_value - value + abs(value))
    return where(jump <= most, NOISE_PER_JUMP * jump, 0)


def ceiling(watch: Watch, noise: Array, settings: Settings) -> Array:
    """No point is kept above the lowest by more than the noise, or above the start."""
    start = watch.first_value + 2 * ROUNDINGS * settings.value_eps * abs(watch.first_value)
    return xp.minimum(watch.lowest_value + noise, start)


def level(height: Array, settings: Settings) -> Array:
    return settings.value_eps**LEVEL_EXPONENT * height


def step_tolerance(settings: Settings) -> float:
    """The share of its size within which a run tries to place x.

    That is a few roundings in float32. Half precision has none to spare.
    """
    return max(1e-10, min(8 * settings.x_eps, max(1e-6, settings.x_eps / 4)))
