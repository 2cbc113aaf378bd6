"""Solving with the Hessian at a minimum, for the derivatives of the solution."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from .._backend import xp
from .._method import box as boxes
from .._method import scaling, vectors
from .._method.curvature import factor, krylov
from .._method.curvature.hessian import BasePoint, balanced, hvp
from .._method.run import Task
from .._method.vectors import Vector, where

# H counts as singular if rounding and the remaining gradient could move x by this share of itself.
UNCERTAINTY = 1e-2


def inverse(base: BasePoint, task: Task) -> Callable[[Vector], Vector]:
    """b -> H⁻¹b for the free variables. It is NaN if H is singular, or the solve fails."""
    settings = task.settings
    if settings.factored:
        jacobi, solve = _by_factor(factor.sized(base, settings), task)
    else:
        jacobi, solve = _by_conjugate_gradients(krylov.sized(base, settings), task)

    # b may happen to avoid the null space of H. An irregular vector does not.
    free = tuple(w > 0 for w in jacobi)
    noise = jax.tree.map(lambda x, w: where(w > 0, vectors.irregular(x) / w, 0), base.x, jacobi)
    weighted = (balanced(v, jacobi) for v in (solve(noise), base.x, base.journey))
    peaks = [*weighted, vectors.multiply(jacobi, base.grad)]
    response, size, journey, slope = vectors.reduce(peaks=peaks)
    reach = jnp.maximum(jnp.maximum(size, journey), jnp.sqrt(jnp.abs(base.value)))
    regular = response * (settings.value_eps + where(slope > 0, slope / reach, 0)) <= UNCERTAINTY
    regular &= vectors.max_norm(boxes.without(base.active, tuple(1.0 - f for f in free))) == 0
    return lambda b: vectors.scale(where(regular, jnp.ones_like(size), jnp.nan), solve(b))


def by_schur_complement(
    product: Callable[[tuple[Vector, Array]], tuple[Vector, Array]],
    right_side: tuple[Vector, Array],
    solve: Callable[[Vector], Vector],
    penalties: Array,
) -> tuple[Vector, Array]:
    """Solves H·u + Aᵀv = b and A·u = c, given the `product` with that matrix, and H⁻¹.

    H holds the penalties μ, which makes A·H⁻¹Aᵀ nearly 1/μ: a few conjugate gradients suffice.
    """
    (b, c), root, eps = right_side, jnp.sqrt(penalties), jnp.finfo(penalties.dtype).eps

    def across(u: Vector) -> Array:
        return root * product((u, jnp.zeros_like(c)))[1]

    def back(v: Array) -> Vector:
        return solve(product((vectors.zeros_like(b), root * v))[0])

    u = solve(b)
    terms = across(u), root * c
    size = jnp.linalg.norm(terms[0]) + jnp.linalg.norm(terms[1])
    target = (terms[0] - terms[1]) * where(size > 0, 1 / size, 0)
    tolerance = float(eps) ** 0.7
    v = cg(lambda v: across(back(v)), target, tol=0, atol=tolerance, maxiter=20 + 2 * len(c))[0]
    # Redundant constraints that move apart leave no solution.
    move = back(v)
    size = where(jnp.linalg.norm(across(move) - target) <= eps**0.4, size, jnp.nan)
    return vectors.add(u, -size, move), where(penalties > 0, size * root * v, c)


def _by_factor(base: BasePoint, task: Task) -> tuple[Vector, Callable[[Vector], Vector]]:
    """The Jacobi scaling, 0 where there is none; and b -> H⁻¹b."""
    whole, units = factor.whole(base, task), factor.units(base)

    def solve(b: Vector) -> Vector:
        slopes = xp.times(whole.directions, units * vectors.flatten(b))
        return factor.combined(where(slopes == 0, 0, slopes / whole.pivots), whole, base)

    jacobi = where(whole.diagonal > 0, units * xp.rsqrt(whole.diagonal), 0)
    return vectors.magnitudes(vectors.unflatten(jacobi, base.x)), solve


def _by_conjugate_gradients(
    base: BasePoint, task: Task
) -> tuple[Vector, Callable[[Vector], Vector]]:
    eps, n = task.settings.value_eps, sum(block.size for block in base.x)
    jacobi = scaling.jacobi_scaling(
        boxes.without(base.active, base.sizes), base.x, lambda v: hvp(base, v, task)
    )

    def hessian(v: Vector) -> Vector:
        return vectors.multiply(jacobi, hvp(base, vectors.multiply(jacobi, v), task))

    def estimate(r: Vector) -> Vector:
        if task.precondition is None:
            return r
        return balanced(task.precondition(base.x, balanced(r, jacobi)), jacobi)

    def on_reals(function: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
        return lambda v: vectors.as_real(function(vectors.from_real(v, base.x)))

    def norm(v: Vector) -> Array:
        return jnp.sqrt(vectors.dot(v, v))

    def solve(b: Vector) -> Vector:
        b = vectors.multiply(jacobi, b)
        peak = vectors.max_norm(b)
        b = vectors.scale(where(peak > 0, 1 / peak, 0), b)
        p, _ = cg(
            on_reals(hessian),
            vectors.as_real(b),
            tol=eps**0.85,
            maxiter=100 + 20 * n,
            M=on_reals(estimate),
        )
        p = vectors.from_real(p, base.x)
        solved = norm(vectors.subtract(hessian(p), b)) <= eps**0.4 * norm(b)
        return vectors.scale(where(solved, peak, jnp.nan), vectors.multiply(jacobi, p))

    return jacobi, solve
