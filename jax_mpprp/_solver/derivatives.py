"""Derivatives of the solution, by the implicit function theorem.

At a minimum ∇f(x, p) = 0, so H·dx = −∂ₚ∇f·dp and df = ∂ₚf·dp. Where that does not hold, the
derivative is NaN. A variable on a bound moves with it, and the equations are those of the others.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from .._method import box as boxes
from .._method import vectors
from .._method.run import Leaf, PyTree, Run
from .._method.vectors import Vector
from .._objective.objective import Data, Objective
from .result import public_status, succeeded

# The Hessian counts as singular if the remaining gradient could move x by this share of its size.
UNCERTAINTY = 1e-2


def detach(tree: PyTree) -> PyTree:
    """Hides the inputs from autodiff, which must not look into the iteration."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if _is_float(leaf) else leaf, tree)


def attach(objective: Objective, outcome: Run[None], start: Vector, data: Data) -> Run[None]:
    """Makes the point of one run a differentiable function of `data`. Computes nothing itself."""
    point, ok = outcome.point, succeeded(public_status(outcome.status, objective), objective)
    x, value, aux = _solution(objective, (point.x, point.value, point.aux), ok, start, data)
    return outcome._replace(point=point._replace(x=x, value=value, aux=aux))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(objective: Objective, found: PyTree, ok: Array, start: Vector, data: Data) -> PyTree:
    return found


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(objective: Objective, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    _, ok, _, data = primals
    found = _solution(objective, *primals)  # Through the rule again, for higher derivatives.
    x = found[0]
    leaves, treedef = jax.tree.flatten(data)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents[3])) if _is_nonzero(t)}
    p = {i: leaves[i] for i in moving}
    # A failed run may sit on NaN, which must not reach the other runs of its batch.
    dp = jax.tree.map(lambda t: jnp.where(ok, t, 0), moving)

    def with_leaves(p: dict[int, Leaf]) -> Data:
        return treedef.unflatten(p.get(i, v) for i, v in enumerate(leaves))

    def evaluate(x: Vector, p: dict[int, Leaf]) -> tuple[Array, Vector, PyTree]:
        return objective.evaluate(x, with_leaves(p))

    box, active, dx = with_leaves(p).box, None, vectors.zeros_like(x)
    if box is not None:
        grad = detach(evaluate(x, p)[1])
        active = boxes.held(detach(box), detach(x), grad)
        _, moves = jax.jvp(lambda p: with_leaves(p).box, (p,), (dp,))
        dx = jax.tree.map(
            lambda a, g, dl, du: jnp.where(a, jnp.where(g >= 0, dl, du), 0), active, grad, *moves
        )
        (_, grad, _), (dvalue, dgrad, _) = jax.jvp(evaluate, (x, p), (dx, dp))
    else:
        (_, grad, _), (dvalue, dgrad, _) = jax.jvp(lambda p: evaluate(x, p), (p,), (dp,))
    free = _solve_hessian(objective, lambda x: evaluate(x, p)[1], x, grad, dgrad, active, ok, data)
    dx = vectors.subtract(dx, free)
    daux = jax.jvp(lambda x, p: evaluate(x, p)[2], (x, p), (dx, dp))[1]

    # Where a run failed, its end depends on everything, the start included.
    inputs = [t for t in jax.tree.leaves(tangents[2:]) if _is_nonzero(t)]
    total = sum((_generic_sum(t).astype(dvalue.dtype) for t in inputs), jnp.zeros_like(dvalue))

    def flag(tangent: Leaf) -> Leaf:
        if not _is_float(tangent):
            return tangent
        spread = jnp.broadcast_to(total.astype(tangent.dtype), tangent.shape)
        return jnp.where(ok, tangent, _poison(jnp.where(ok, 0, spread)))

    return found, jax.tree.map(flag, (dx, dvalue, daux))


def _solve_hessian(
    objective: Objective,
    gradient: Callable[[Vector], Vector],
    x: Vector,
    grad: Vector,
    right_side: Vector,
    active: Vector | None,
    ok: Array,
    data: Data,
) -> Vector:
    """H⁻¹·right_side by conjugate gradients, or NaN if H is singular or the solve fails."""
    eps = objective.settings.value_eps
    free = functools.partial(boxes.without, active)
    at, grad, right_side = detach(x), free(detach(grad)), free(right_side)
    precondition = objective.task(detach(data), None).precondition  # pyright: ignore[reportArgumentType]

    # The Hessian of a function of complex variables is linear over the reals only.
    def as_real(v: Vector) -> Vector:
        return tuple(jnp.stack([b.real, b.imag]) if jnp.iscomplexobj(b) else b for b in v)

    def from_real(v: Vector) -> Vector:
        pairs = zip(v, at, strict=True)
        return tuple(lax.complex(*b) if jnp.iscomplexobj(like) else b for b, like in pairs)

    def hessian(v: Vector) -> Vector:
        return as_real(free(jax.jvp(gradient, (x,), (free(from_real(v)),))[1]))

    def inverse_estimate(v: Vector) -> Vector:
        return v if precondition is None else as_real(free(precondition(at, from_real(v))))

    def norm(v: Vector) -> Array:
        return jnp.sqrt(sum(jnp.sum(block * block) for block in v))

    def checked_cg(matvec: Callable[[Vector], Vector], b: Vector) -> tuple[Vector, Array]:
        steps = 100 + 20 * objective.layout.size
        solution, _ = cg(matvec, b, tol=eps**0.85, maxiter=steps, M=inverse_estimate)
        return solution, norm(vectors.subtract(matvec(solution), b)) <= eps**0.4 * norm(b)

    def solve(matvec: Callable[[Vector], Vector], b: Vector) -> Vector:
        b = free(b)
        peak = vectors.max_norm(b)
        wanted = ok & (peak != 0)
        zeros = vectors.zeros_like(b)
        solution, solved = checked_cg(
            matvec, vectors.select(wanted, vectors.scale(1 / peak, b), zeros)
        )
        # b may happen to avoid the null space of H. An irregular vector does not.
        probe = vectors.select(wanted, free(tuple(map(vectors.irregular, b))), zeros)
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
    return jnp.sum(parts * vectors.irregular(parts))


def _is_float(leaf: Leaf) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def _is_nonzero(tangent: Leaf) -> bool:
    return not isinstance(tangent, jax.custom_derivatives.SymbolicZero) and _is_float(tangent)
