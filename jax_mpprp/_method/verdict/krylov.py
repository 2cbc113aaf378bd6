"""The Newton step of many variables, by linear conjugate gradients on differences of gradients.

The point is a minimum if a tiny step cancels the gradient of every variable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import vectors
from ..compiler import after
from ..run import Settings
from ..vectors import Vector
from ..watch import value_noise
from . import balance as balancing
from . import probe as probes
from .balance import Balance
from .probe import MARGIN, VAST_GROWTH, Bowl, Gauge, Probe, Site

# A variable's gradient is cancelled at this share of what the tolerance in x would cause.
REMAINDER = 1e-2
# If the probes run out first, this share of the whole gradient may be left.
TOLERABLE_REMAINDER = 3e-3
# Variables are probed as if they had at least this share of the largest one's size, in the run's
# scale. Those that are small by chance would otherwise slow the solve.
LEAST_SIZE = 3e-2


class Solve(NamedTuple):
    step: Vector
    residual: Vector
    direction: Vector
    response: Vector  # The largest that each variable's gradient has shown.
    rr: Array
    gain: Array
    left: Array  # Σ |residualᵢ|·sizeᵢ, over the variables whose gradient is not yet cancelled.
    length: Array  # Of the step, as a share of x.
    convex: Array
    probes_left: Array
    balance: (
        Balance | None
    )  # Of a scaled run. It has probes of its own, once the solve is hopeless.


def fill_in(sizes: Vector, scale: Vector | None) -> Vector:
    least = probes.or_one(LEAST_SIZE * vectors.max_norm(vectors.divide(sizes, scale)))
    return jax.tree.map(jnp.maximum, sizes, vectors.multiply(scale, (least,) * len(sizes)))


def begin(site: Site, gauge: Gauge, settings: Settings, most_probes: Array) -> Solve:
    # With no gradient to cancel, a made-up one still finds negative curvature.
    kick = vectors.scale(probes.x_tolerance(settings), gauge.response)
    residual = vectors.select(vectors.max_norm(site.grad) > 0, site.grad, kick)
    residual = vectors.multiply(site.sizes, residual)
    response = vectors.magnitudes(vectors.multiply(site.sizes, gauge.response))
    zero = jnp.zeros_like(site.unit)
    return Solve(
        step=vectors.zeros_like(residual),
        residual=residual,
        direction=vectors.scale(-1, residual),
        response=response,
        rr=vectors.dot(residual, residual),
        gain=zero,
        left=_left(residual, response, REMAINDER, settings),
        length=zero,
        convex=jnp.bool(True),
        probes_left=most_probes,
        balance=balancing.begin(site, response) if settings.scaled else None,
    )


def is_complete(solve: Solve, site: Site, settings: Settings) -> Array:
    hopeless = _hopeless(solve, site, settings)
    solved = _cancelled(solve, site, settings) | ~solve.convex | (solve.probes_left <= 0)
    balanced = solve.balance is None or solve.balance.probes >= balancing.PROBES
    return jnp.where(hopeless, balanced, solved)


def next_move(solve: Solve, site: Site, settings: Settings) -> Vector:
    length = probes.reach(settings) / vectors.max_norm(solve.direction)
    move = vectors.scale(length, vectors.multiply(site.sizes, solve.direction))
    if solve.balance is None:
        return move
    other = balancing.next_move(solve.balance, site, settings)
    return vectors.select(_hopeless(solve, site, settings), other, move)


def absorb(solve: Solve, probe: Probe, site: Site, gauge: Gauge, settings: Settings) -> Solve:
    new = _iterate(solve, probe, site, settings)
    if solve.balance is None:
        return new
    return vectors.select(
        _hopeless(solve, site, settings),
        solve._replace(balance=balancing.absorb(solve.balance, probe)),
        new._replace(balance=balancing.begin(site, new.response)),
    )


def _iterate(solve: Solve, probe: Probe, site: Site, settings: Settings) -> Solve:
    """Works in the variables x / size."""
    reach, d = probes.reach(settings), solve.direction
    y = vectors.scale(1 / reach, vectors.multiply(site.sizes, probe.y))
    dy, peak = vectors.measure([(d, y)], [d])
    convex = dy > 0
    alpha = jnp.where(convex, solve.rr / dy, 0)
    step = vectors.add(solve.step, alpha / peak, d)
    residual = vectors.select(convex, vectors.add(solve.residual, alpha, y), solve.residual)
    response = jax.tree.map(jnp.fmax, solve.response, vectors.magnitudes(y))
    rr, length = vectors.measure([(residual, residual)], [step])
    turned = vectors.subtract(vectors.scale(after(length, rr / solve.rr), d), residual)
    return Solve(
        step=step,
        residual=residual,
        direction=vectors.select(convex, turned, d),
        response=response,
        rr=rr,
        gain=solve.gain + alpha / peak * solve.rr / 2,
        left=_left(residual, response, REMAINDER, settings),
        length=length,
        convex=convex,
        probes_left=solve.probes_left - 1,
        balance=solve.balance,
    )


def report(solve: Solve, site: Site, gauge: Gauge, settings: Settings) -> Bowl:
    cancelled = _cancelled(solve, site, settings)
    whole = vectors.dot(site.sizes, vectors.magnitudes(site.grad))
    nearly = (solve.left <= TOLERABLE_REMAINDER * whole) & (
        _left(solve.residual, solve.response, 1, settings) == 0
    )
    level = solve.left <= probes.level(site.height, settings)
    nothing_left = probes.at_zero(site, gauge.stiffness, settings) & (
        whole <= MARGIN * probes.x_tolerance(settings) * gauge.stiffness
    )
    # Across a kink the gradient jumps by about its own size, which makes a step near `reach`.
    tiny = (solve.length < probes.reach(settings) / 4) | _negligible(solve, site, settings)
    unseen = solve.gain <= settings.value_eps * site.height
    tolerable = (tiny | unseen) & (cancelled | nearly | level)
    tolerable |= nothing_left & (solve.gain <= 2 * site.height)
    # Between walls that narrow, a variable's response is theirs, and excuses no slope.
    slopes = vectors.multiply(probes.travelled(site), vectors.multiply(site.x, site.grad))
    steep = vectors.max_norm(slopes) > probes.too_much(site)
    direction = vectors.multiply(site.sizes, solve.direction)
    newton = vectors.select(solve.gain > 0, vectors.multiply(site.sizes, solve.step), direction)
    # A variable whose gradient has not responded to any probe.
    visible = value_noise(site.height, settings)
    flat = jax.tree.map(
        lambda r, way: jnp.where(r <= visible, way, 0), solve.response, site.journey
    )
    growth = jax.tree.map(lambda way, g: jnp.where(way != 0, g, 0), flat, site.growth)
    longest, drift = vectors.measure(peaks=[flat, growth])
    has_flat = longest > 0
    return Bowl(
        passed=tiny & cancelled & ~steep,
        tolerable=tolerable & ~steep,
        gain=solve.gain,
        newton=newton,
        flat=flat,
        symmetric=~has_flat,
        has_flat=has_flat,
        cancelled=jnp.zeros_like(solve.gain),
        drift=jnp.where(drift > VAST_GROWTH, drift, 0),
        concave=vectors.scale(probes.LONG_SHARE / vectors.max_norm(solve.direction), direction),
        has_concave=~solve.convex,
        response=vectors.max_norm(solve.response),
        contradicted=jnp.bool(False),
        lapsed=jnp.bool(False),
        edge=gauge.edge,
        noise=jnp.zeros_like(solve.gain),
        scale=solve.balance and site.scale and balancing.better(site.scale, solve.balance),
        inverse=None,
    )


def _left(residual: Vector, response: Vector, share: float, settings: Settings) -> Array:
    bound = share * probes.x_tolerance(settings)
    sizes = vectors.magnitudes(residual)
    return jnp.asarray(
        sum(jnp.sum(jnp.where(r <= bound * b, 0, r)) for r, b in zip(sizes, response, strict=True))
    )


def _negligible(solve: Solve, site: Site, settings: Settings) -> Array:
    return solve.gain <= settings.value_eps * jnp.minimum(site.height, site.fall)


def _cancelled(solve: Solve, site: Site, settings: Settings) -> Array:
    return solve.left <= settings.value_eps * jnp.minimum(site.height, site.fall)


def _hopeless(solve: Solve, site: Site, settings: Settings) -> Array:
    """A step that is only too long to pass is still worth finishing, for the run to take."""
    return ~(solve.length < probes.reach(settings) ** 0.5) & ~_negligible(solve, site, settings)
