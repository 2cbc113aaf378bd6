"""Derivatives of the solution, by the implicit function theorem.

At a minimum ∇f(x, p) = 0, so H·dx = −∂ₚ∇f·dp and df = ∂ₚf·dp. Where that does not hold, the
derivative is NaN. A variable on a bound moves with it, and the equations are those of the others.
With constraints, f is the augmented Lagrangian, and the active ones' gaps stay 0.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from .._engine.loop import succeeded
from .._method import box as boxes
from .._method import vectors
from .._method.curvature.hessian import BasePoint, base_point, checked
from .._method.run import Leaf, Point, PyTree, Run, Task
from .._method.vectors import Vector
from .._objective.objective import Data, Objective
from .inverse import by_schur_complement, inverse


def detach(tree: PyTree) -> PyTree:
    """Hides the inputs from autodiff, which must not look into the iteration."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if _is_float(leaf) else leaf, tree)


def attach(objective: Objective, outcome: Run[None], start: Vector, data: Data) -> Run[None]:
    """Makes the point of one run a differentiable function of `data`. Computes nothing itself."""
    point, ok = outcome.point, succeeded(outcome.status, objective.settings)
    duals = outcome.duals
    found = point.x, point.value, point.aux, duals and duals.multipliers
    x, value, aux, multipliers = _solution(
        objective, found, (ok, duals and duals.penalties), start, data
    )
    duals = duals and duals._replace(multipliers=multipliers)
    return outcome._replace(point=point._replace(x=x, value=value, aux=aux), duals=duals)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(
    objective: Objective, found: PyTree, end: PyTree, start: Vector, data: Data
) -> PyTree:
    return found


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(objective: Objective, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    _, (ok, penalties), start, data = primals
    found = _solution(objective, *primals)  # Through the rule again, for higher derivatives.
    x, multipliers = found[0], found[3]
    leaves, treedef = jax.tree.flatten(data)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents[3])) if _is_nonzero(t)}
    p = {i: leaves[i] for i in moving}
    # A failed run may sit on NaN, which must not reach the other runs of its batch.
    dp = jax.tree.map(lambda t: jnp.where(ok, t, 0), moving)

    def with_leaves(p: dict[int, Leaf]) -> Data:
        return treedef.unflatten(p.get(i, v) for i, v in enumerate(leaves))

    def weights(multipliers: Array | None) -> Vector:
        if multipliers is None:
            return ()
        return (jnp.concatenate([jnp.ones_like(penalties[:1]), multipliers, penalties]),)

    def evaluate(x: Vector, p: dict[int, Leaf], duals: Leaf = multipliers) -> PyTree:
        return objective.evaluate((*x, *weights(duals)), with_leaves(p))

    box, active, dx = with_leaves(p).box, None, vectors.zeros_like(x)
    if box is not None:
        grad = detach(evaluate(x, p)[1])
        active = boxes.active_set(detach(box), detach(x), grad)
        _, moves = jax.jvp(lambda p: with_leaves(p).box, (p,), (dp,))
        dx = jax.tree.map(
            lambda a, g, dl, du: jnp.where(a, jnp.where(g >= 0, dl, du), 0), active, grad, *moves
        )
        (_, grad, aux), (dvalue, dgrad, daux) = jax.jvp(evaluate, (x, p), (dx, dp))
    else:
        (_, grad, aux), (dvalue, dgrad, daux) = jax.jvp(lambda p: evaluate(x, p), (p,), (dp,))
    point = Point(x, found[1], grad, found[1], None)
    base, task = _base(objective, *detach((point, start, data, weights(multipliers))))
    solve, dmultipliers = _hessian_solver(base, ok, task), None
    if multipliers is None:
        free = _solve_hessian(lambda x: evaluate(x, p)[1], x, dgrad, base, solve)
    else:

        def conditions(x: Vector, multipliers: Array) -> tuple[Vector, Array]:
            _, grad, measured = evaluate(x, p, multipliers)
            return grad, jnp.where(aux.active, measured.gap, multipliers)

        right_side = dgrad, jnp.where(aux.active, daux.gap, 0)
        stiff = jnp.where(aux.active & ok, penalties, 0)
        free, change = _solve_kkt(conditions, (x, multipliers), right_side, stiff, base, solve)
        dmultipliers = -change
    dx = vectors.subtract(dx, free)
    daux = jax.jvp(lambda x, p: evaluate(x, p)[2], (x, p), (dx, dp))[1]
    daux = daux if multipliers is None else daux.aux

    # Where a run failed, its end depends on everything, the start included.
    total = _generic_total(tangents[2:], dvalue.dtype)

    def flag(tangent: Leaf) -> Leaf:
        if not _is_float(tangent):
            return tangent
        spread = jnp.broadcast_to(total.astype(tangent.dtype), tangent.shape)
        return jnp.where(ok, tangent, _poison(jnp.where(ok, 0, spread)))

    return found, jax.tree.map(flag, (dx, dvalue, daux, dmultipliers))


@jax.custom_jvp
def unknown_function_of(inputs: PyTree, array: Array) -> Array:
    """The array, with a derivative of NaN rather than a silent 0."""
    return array


@functools.partial(unknown_function_of.defjvp, symbolic_zeros=True)
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    array = unknown_function_of(*primals)
    return array, _poison(jnp.broadcast_to(_generic_total(tangents[0], array.dtype), array.shape))


def _hessian_solver(base: BasePoint, ok: Array, task: Task) -> Callable[[Vector], Vector]:
    """b -> H⁻¹b in the free variables. It has no derivative."""
    # Where H disagrees with the gradient, so may the right side, and there is no derivative.
    sound, apply = checked(base, task).exact, inverse(base, task)

    def solve(b: Vector) -> Vector:
        b = boxes.without(base.active, b)
        wanted = ok & (vectors.max_norm(b) != 0)
        solution = apply(vectors.only_if(wanted, *b))
        solution = tuple(vectors.where(sound, block, jnp.nan) for block in solution)
        return vectors.only_if(wanted, *solution)

    return solve


def _solve_hessian(
    gradient: Callable[[Vector], Vector],
    x: Vector,
    right_side: Vector,
    base: BasePoint,
    solve: Callable[[Vector], Vector],
) -> Vector:
    """H⁻¹·right_side. `gradient` and `x` carry the higher derivatives, and `base` none."""
    free = functools.partial(boxes.without, base.active)

    def hessian(v: Vector) -> Vector:
        return vectors.as_real(free(jax.jvp(gradient, (x,), (free(vectors.from_real(v, x)),))[1]))

    def on_reals(_: object, b: Vector) -> Vector:
        return vectors.as_real(solve(vectors.from_real(b, base.x)))

    b = vectors.as_real(free(right_side))
    return vectors.from_real(lax.custom_linear_solve(hessian, b, on_reals, symmetric=True), x)


def _solve_kkt(
    conditions: Callable[[Vector, Array], tuple[Vector, Array]],
    at: tuple[Vector, Array],
    right_side: tuple[Vector, Array],
    penalties: Array,
    base: BasePoint,
    solve: Callable[[Vector], Vector],
) -> tuple[Vector, Array]:
    """The same for x and the multipliers. `penalties` are 0 where a constraint does not act."""

    def free(pair: tuple[Vector, Array]) -> tuple[Vector, Array]:
        return boxes.without(base.active, pair[0]), pair[1]

    def product(v: tuple[Vector, Array]) -> tuple[Vector, Array]:
        return free(jax.jvp(conditions, at, free(v))[1])

    # JAX cannot transpose a solve if a leaf of its right side is known to be 0.
    b, unravel = ravel_pytree(free(right_side))

    def inverted(flat_product: Callable[[Array], Array], b: Array) -> Array:
        def times(v: tuple[Vector, Array]) -> tuple[Vector, Array]:
            return unravel(flat_product(ravel_pytree(v)[0]))

        return ravel_pytree(by_schur_complement(times, unravel(b), solve, detach(penalties)))[0]

    def flat_product(v: Array) -> Array:
        return ravel_pytree(product(unravel(v)))[0]

    return unravel(lax.custom_linear_solve(flat_product, b, inverted, symmetric=True))


def _base(
    objective: Objective, point: Point, start: Vector, data: Data, weights: Vector
) -> tuple[BasePoint, Task]:
    task = objective.task(data, None).at(lambda x: (*x, *weights))  # pyright: ignore[reportArgumentType]

    def differentiate(x: Vector, v: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(lambda x: evaluate(x)[1], (x,), (v,))

    evaluate, task = task.evaluate, task._replace(differentiate=differentiate)
    return base_point(point, start, None, point.value, True, task), task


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
