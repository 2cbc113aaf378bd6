"""Solving with the Hessian at a minimum, for the derivatives of the solution."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from .._method import box as boxes
from .._method import scaling, vectors
from .._method.curvature import factor, krylov
from .._method.curvature import site as sites
from .._method.curvature.site import Site
from .._method.run import Task
from .._method.vectors import Vector, where

# H counts as singular if rounding and the remaining gradient could move x by this share of itself.
UNCERTAINTY = 1e-2


def inverse(site: Site, task: Task) -> Callable[[Vector], Vector]:
    """b -> H⁻¹b for the free variables. It is NaN if H is singular, or the solve fails."""
    settings = task.settings
    if settings.factored:
        widths, solve = factor.solver(factor.sized(site, settings), task)
    else:
        widths, solve = _by_conjugate_gradients(krylov.sized(site, settings), task)

    # b may happen to avoid the null space of H. An irregular vector does not.
    free = tuple(w > 0 for w in widths)
    noise = jax.tree.map(lambda x, w: where(w > 0, vectors.irregular(x) / w, 0), site.x, widths)
    balanced = (sites.balanced(v, widths) for v in (solve(noise), site.x, site.journey))
    peaks = [*balanced, vectors.multiply(widths, site.grad)]
    response, size, journey, slope = vectors.measure(peaks=peaks)
    reach = jnp.maximum(jnp.maximum(size, journey), jnp.sqrt(jnp.abs(site.value)))
    regular = response * (settings.value_eps + where(slope > 0, slope / reach, 0)) <= UNCERTAINTY
    regular &= vectors.max_norm(boxes.without(site.held, tuple(1.0 - f for f in free))) == 0
    return lambda b: vectors.scale(where(regular, jnp.ones_like(size), jnp.nan), solve(b))


def _by_conjugate_gradients(site: Site, task: Task) -> tuple[Vector, Callable[[Vector], Vector]]:
    eps, n = task.settings.value_eps, sum(block.size for block in site.x)
    widths = scaling.measure(
        boxes.without(site.held, site.sizes), site.x, lambda v: sites.product(site, v, task)
    )

    def hessian(v: Vector) -> Vector:
        return vectors.multiply(widths, sites.product(site, vectors.multiply(widths, v), task))

    def estimate(r: Vector) -> Vector:
        if task.precondition is None:
            return r
        return sites.balanced(task.precondition(site.x, sites.balanced(r, widths)), widths)

    def on_reals(function: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
        return lambda v: vectors.as_real(function(vectors.from_real(v, site.x)))

    def norm(v: Vector) -> Array:
        return jnp.sqrt(vectors.dot(v, v))

    def solve(b: Vector) -> Vector:
        b = vectors.multiply(widths, b)
        peak = vectors.max_norm(b)
        b = vectors.scale(where(peak > 0, 1 / peak, 0), b)
        p, _ = cg(
            on_reals(hessian),
            vectors.as_real(b),
            tol=eps**0.85,
            maxiter=100 + 20 * n,
            M=on_reals(estimate),
        )
        p = vectors.from_real(p, site.x)
        solved = norm(vectors.subtract(hessian(p), b)) <= eps**0.4 * norm(b)
        return vectors.scale(where(solved, peak, jnp.nan), vectors.multiply(widths, p))

    return widths, solve
