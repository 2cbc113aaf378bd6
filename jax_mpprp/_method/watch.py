"""Telling progress from a stall, or from a fall without bound."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import vectors
from .compiler import once
from .run import FLOAT32_EPS, Point, Settings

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


class Watch(NamedTuple):
    """The records that tell progress from wandering."""

    first_value: Array
    lowest_value: Array
    lowest_grad_norm: Array
    last_progress: Array  # The iteration of the last record.
    floor: Array  # Below this value the objective counts as unbounded.
    size: Array  # The larger of ‖x₀‖∞ and the longest move.


def start(x: vectors.Vector) -> Watch:
    size = vectors.max_norm(x)
    infinity = jnp.full_like(size, jnp.inf)
    return Watch(infinity, infinity, infinity, jnp.int32(0), -infinity, size)


def observe(
    watch: Watch, point: Point, move: Array, nit: Array, first: Array, settings: Settings
) -> Watch:
    """Takes note of the best point after `nit` iterations. The `first` is the start."""
    lower = is_lower(point.value, watch.lowest_value, settings)
    flatter = point.grad_norm < FLATTER * watch.lowest_grad_norm
    progress = once(lower | flatter | (move > settings.x_eps**MOVE_EXPONENT * watch.size))
    # A fall this far beyond anything that the start suggests has no bottom.
    expected = 1 + jnp.abs(point.value) + point.grad_norm * jnp.maximum(watch.size, 1)
    floor = -expected * min(settings.value_eps, FLOAT32_EPS) ** -1.5
    return Watch(
        jnp.where(first, point.value, watch.first_value),
        jnp.where(lower, point.value, watch.lowest_value),
        jnp.where(progress, point.grad_norm, watch.lowest_grad_norm),
        jnp.where(progress, nit, watch.last_progress),
        jnp.where(first, floor, watch.floor),
        jnp.maximum(watch.size, move),
    )


def restart(watch: Watch, point: Point, nit: Array, settings: Settings) -> Watch:
    """Forgets the records, which belong to another objective."""
    blank = watch._replace(lowest_value=jnp.full_like(watch.size, jnp.inf))
    return observe(blank, point, jnp.zeros_like(watch.size), nit, jnp.bool(True), settings)


def stalled(watch: Watch, nit: Array) -> Array:
    return PATIENCE_SHARE * (nit - watch.last_progress - PATIENCE) > watch.last_progress


def is_lower(value: Array, other: Array, settings: Settings) -> Array:
    return value + ROUNDINGS * settings.value_eps * jnp.abs(value) < other


def value_noise(value: Array, settings: Settings) -> Array:
    """Changes in f below this are not trusted."""
    return settings.value_eps**NOISE_EXPONENT * jnp.abs(value)
