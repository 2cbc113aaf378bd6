"""Derivatives of the solution, by the implicit function theorem.

At a minimum ∇f(x, p) = 0, so H·dx = −∂ₚ∇f·dp and df = ∂ₚf·dp. Where that does not hold, the
derivative is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from .._method import vectors
from .._method.vectors import Vector
from .loop import Outcome
from .problem import Data, Problem
from .result import succeeded

# The Hessian counts as singular if the remaining gradient could move x by this share of its size.
UNCERTAINTY = 1e-2


def detach(tree: Any) -> Any:
    """Hides the inputs from autodiff, which must not look into the iteration."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if _is_float(leaf) else leaf, tree)


def attach(problem: Problem, outcome: Outcome, start: Vector, data: Data) -> Outcome:
    """Makes the point of one run a differentiable function of `data`. Computes nothing itself."""
    point, ok = outcome.point, succeeded(outcome.status, problem)
    x, value, aux = _solution(problem, (point.x, point.value, point.aux), ok, start, data)
    return outcome._replace(point=point._replace(x=x, value=value, aux=aux))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(problem: Problem, found: Any, ok: Array, start: Vector, data: Data) -> Any:
    return found


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(problem: Problem, primals: Any, tangents: Any) -> tuple[Any, Any]:
    _, ok, _, data = primals
    found = _solution(problem, *primals)  # Through the rule again, for higher derivatives.
    x = found[0]
    leaves, treedef = jax.tree.flatten(data)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents[3])) if _is_nonzero(t)}
    p = {i: leaves[i] for i in moving}
    # A failed run may sit on NaN, which must not reach the other runs of its batch.
    dp = jax.tree.map(lambda t: jnp.where(ok, t, 0), moving)

    def evaluate(x: Vector, p: dict[int, Any]) -> Any:
        return problem.evaluate(x, treedef.unflatten(p.get(i, v) for i, v in enumerate(leaves)))

    (_, grad, _), (dvalue, dgrad, _) = jax.jvp(lambda p: evaluate(x, p), (p,), (dp,))
    dx = _solve_hessian(problem, lambda x: evaluate(x, p)[1], x, grad, dgrad, ok, data)
    dx = vectors.scale(-1, dx)
    daux = jax.jvp(lambda x, p: evaluate(x, p)[2], (x, p), (dx, dp))[1]

    # Where a run failed, its end depends on everything, the start included.
    inputs = [t for t in jax.tree.leaves(tangents[2:]) if _is_nonzero(t)]
    total = sum((_generic_sum(t).astype(dvalue.dtype) for t in inputs), jnp.zeros_like(dvalue))

    def flag(tangent: Any) -> Any:
        if not _is_float(tangent):
            return tangent
        spread = jnp.broadcast_to(total.astype(tangent.dtype), tangent.shape)
        return jnp.where(ok, tangent, _poison(jnp.where(ok, 0, spread)))

    return found, jax.tree.map(flag, (dx, dvalue, daux))


def _solve_hessian(
    problem: Problem,
    gradient: Callable[[Vector], Vector],
    x: Vector,
    grad: Vector,
    right_side: Vector,
    ok: Array,
    data: Data,
) -> Vector:
    """H⁻¹·right_side by conjugate gradients, or NaN if H is singular or the solve fails."""
    eps = problem.rules.value_eps
    at, grad = detach((x, grad))
    precondition = problem.task(detach(data), None).precondition  # pyright: ignore[reportArgumentType]

    # The Hessian of a function of complex variables is linear over the reals only.
    def as_real(v: Vector) -> Vector:
        return tuple(jnp.stack([b.real, b.imag]) if jnp.iscomplexobj(b) else b for b in v)

    def from_real(v: Vector) -> Vector:
        pairs = zip(v, at, strict=True)
        return tuple(lax.complex(*b) if jnp.iscomplexobj(like) else b for b, like in pairs)

    def hessian(v: Vector) -> Vector:
        return as_real(jax.jvp(gradient, (x,), (from_real(v),))[1])

    def inverse_estimate(v: Vector) -> Vector:
        return v if precondition is None else as_real(precondition(at, from_real(v)))

    def norm(v: Vector) -> Array:
        return jnp.sqrt(sum(jnp.sum(block * block) for block in v))

    def checked_cg(matvec: Callable[[Vector], Vector], b: Vector) -> tuple[Vector, Array]:
        steps = 100 + 20 * problem.layout.size
        solution, _ = cg(matvec, b, tol=eps**0.85, maxiter=steps, M=inverse_estimate)
        return solution, norm(vectors.subtract(matvec(solution), b)) <= eps**0.4 * norm(b)

    def solve(matvec: Callable[[Vector], Vector], b: Vector) -> Vector:
        peak = vectors.max_norm(b)
        wanted = ok & (peak != 0)
        zeros = vectors.zeros_like(b)
        solution, solved = checked_cg(
            matvec, vectors.select(wanted, vectors.scale(1 / peak, b), zeros)
        )
        # b may happen to avoid the null space of H. An irregular vector does not.
        probe = vectors.select(wanted, tuple(map(_irregular, b)), zeros)
        response, regular = checked_cg(matvec, probe)
        drift = norm(as_real(grad)) * norm(response) / norm(probe)
        regular &= drift <= UNCERTAINTY * jnp.maximum(norm(as_real(at)), 1)
        solution = vectors.scale(jnp.where(solved & regular, peak, jnp.nan), solution)
        return vectors.select(wanted, solution, zeros)

    return from_real(lax.custom_linear_solve(hessian, as_real(right_side), solve, symmetric=True))


def _poison(tangent: Array) -> Array:
    """A linear map that sends 0 to 0 and all else to NaN, in forward and in reverse mode."""
    return lax.custom_linear_solve(
        lambda v: v, tangent, lambda _, b: jnp.where(b == 0, b, jnp.nan), symmetric=True
    )


def _generic_sum(tangent: Array) -> Array:
    """A weighted sum in which a tangent such as (1, −1) does not cancel."""
    parts = jnp.stack([tangent.real, tangent.imag]) if jnp.iscomplexobj(tangent) else tangent
    return jnp.sum(parts * _irregular(parts))


def _irregular(like: Array) -> Array:
    """Numbers in ±[0.5, 1.5] with no pattern that a symmetry of the objective could share."""
    index = jnp.arange(1, like.size + 1, dtype=jnp.uint32).reshape(like.shape)
    hashed = index * index * np.uint32(2654435761)  # Knuth's multiplicative hash.
    uniform = (hashed >> 8).astype(jnp.float32) * 2.0**-23 - 1
    return (uniform + jnp.where(uniform < 0, -0.5, 0.5)).astype(like.dtype)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def _is_nonzero(tangent: Any) -> bool:
    return not isinstance(tangent, jax.custom_derivatives.SymbolicZero) and _is_float(tangent)
