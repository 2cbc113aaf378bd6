"""Derivatives of the solution, by the implicit function theorem.

At a minimum ∇f(x, p) = 0, so H·dx = −∂ₚ∇f·dp and df = ∂ₚf·dp. Where that does not hold, the
derivative is NaN. A variable on a bound moves with it, and the equations are those of the others.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from .._engine.loop import succeeded
from .._method import box as boxes
from .._method import vectors
from .._method.curvature.site import Site, checked, make_site
from .._method.run import Leaf, Point, PyTree, Run, Task
from .._method.vectors import Vector
from .._objective.objective import Data, Objective
from .inverse import inverse


def detach(tree: PyTree) -> PyTree:
    """Hides the inputs from autodiff, which must not look into the iteration."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if _is_float(leaf) else leaf, tree)


def attach(objective: Objective, outcome: Run[None], start: Vector, data: Data) -> Run[None]:
    """Makes the point of one run a differentiable function of `data`. Computes nothing itself."""
    point, ok = outcome.point, succeeded(outcome.status, objective.settings)
    x, value, aux = _solution(objective, (point.x, point.value, point.aux), ok, start, data)
    return outcome._replace(point=point._replace(x=x, value=value, aux=aux))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(objective: Objective, found: PyTree, ok: Array, start: Vector, data: Data) -> PyTree:
    return found


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(objective: Objective, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    _, ok, start, data = primals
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
        active = boxes.active_set(detach(box), detach(x), grad)
        _, moves = jax.jvp(lambda p: with_leaves(p).box, (p,), (dp,))
        dx = jax.tree.map(
            lambda a, g, dl, du: jnp.where(a, jnp.where(g >= 0, dl, du), 0), active, grad, *moves
        )
        (_, grad, _), (dvalue, dgrad, _) = jax.jvp(evaluate, (x, p), (dx, dp))
    else:
        (_, grad, _), (dvalue, dgrad, _) = jax.jvp(lambda p: evaluate(x, p), (p,), (dp,))
    site, task = _site(objective, *detach((Point(x, found[1], grad, found[1], None), start, data)))
    free = _solve_hessian(lambda x: evaluate(x, p)[1], x, dgrad, site, ok, task)
    dx = vectors.subtract(dx, free)
    daux = jax.jvp(lambda x, p: evaluate(x, p)[2], (x, p), (dx, dp))[1]

    # Where a run failed, its end depends on everything, the start included.
    total = _generic_total(tangents[2:], dvalue.dtype)

    def flag(tangent: Leaf) -> Leaf:
        if not _is_float(tangent):
            return tangent
        spread = jnp.broadcast_to(total.astype(tangent.dtype), tangent.shape)
        return jnp.where(ok, tangent, _poison(jnp.where(ok, 0, spread)))

    return found, jax.tree.map(flag, (dx, dvalue, daux))


@jax.custom_jvp
def unknown_function_of(inputs: PyTree, array: Array) -> Array:
    """The array, with a derivative of NaN rather than a silent 0."""
    return array


@functools.partial(unknown_function_of.defjvp, symbolic_zeros=True)
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    array = unknown_function_of(*primals)
    return array, _poison(jnp.broadcast_to(_generic_total(tangents[0], array.dtype), array.shape))


def _solve_hessian(
    gradient: Callable[[Vector], Vector],
    x: Vector,
    right_side: Vector,
    site: Site,
    ok: Array,
    task: Task,
) -> Vector:
    """H⁻¹·right_side. `gradient` and `x` carry the higher derivatives, and `site` none."""
    free = functools.partial(boxes.without, site.active)

    def hessian(v: Vector) -> Vector:
        return vectors.as_real(free(jax.jvp(gradient, (x,), (free(vectors.from_real(v, x)),))[1]))

    # Where H disagrees with the gradient, so may the right side, and there is no derivative.
    sound = checked(site, task).exact
    apply = inverse(site, task)

    def solve(_: object, b: Vector) -> Vector:
        b = free(vectors.from_real(b, site.x))
        wanted = ok & (vectors.max_norm(b) != 0)
        solution = apply(vectors.only_if(wanted, *b))
        solution = tuple(vectors.where(sound, block, jnp.nan) for block in solution)
        return vectors.as_real(vectors.only_if(wanted, *solution))

    b = vectors.as_real(free(right_side))
    return vectors.from_real(lax.custom_linear_solve(hessian, b, solve, symmetric=True), x)


def _site(objective: Objective, point: Point, start: Vector, data: Data) -> tuple[Site, Task]:
    def differentiate(x: Vector, v: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(lambda x: objective.evaluate(x, data)[1], (x,), (v,))

    task = objective.task(data, None)._replace(differentiate=differentiate)  # pyright: ignore[reportArgumentType]
    return make_site(point, start, None, point.value, True, task), task


def _poison(tangent: Array) -> Array:
    """A linear map that sends 0 to 0 and all else to NaN, in forward and in reverse mode."""
    return lax.custom_linear_solve(
        lambda v: v, tangent, lambda _, b: jnp.where(b == 0, b, jnp.nan), symmetric=True
    )


def _generic_total(tangents: PyTree, dtype: DTypeLike) -> Array:
    moving = filter(_is_nonzero, jax.tree.leaves(tangents))
    return sum((_generic_sum(t).astype(dtype) for t in moving), jnp.zeros((), dtype))


def _generic_sum(tangent: Array) -> Array:
    """A weighted sum in which a tangent such as (1, −1) does not cancel."""
    parts = jnp.stack([tangent.real, tangent.imag]) if jnp.iscomplexobj(tangent) else tangent
    return jnp.sum(parts * vectors.irregular(parts))


def _is_float(leaf: Leaf) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def _is_nonzero(tangent: Leaf) -> bool:
    return not isinstance(tangent, jax.custom_derivatives.SymbolicZero) and _is_float(tangent)
